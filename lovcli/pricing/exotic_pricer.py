"""Exotic prices: local vol by PDE or Sobol paths, plus the model's difference on common shocks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.lattice import Lattice
from lovcli.engine.limits import check_paths
from lovcli.engine.models.local import Local
from lovcli.engine.moment import VolatilityModel
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.engine.sobol import N_REPLICATES, replicate_mean_and_error, sobol_normals
from lovcli.localvol.backward import ExpiryGrids
from lovcli.localvol.barrier import knock_out
from lovcli.localvol.greeks import Greeks, greeks_on_grids
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.contract import BARRIERS, CORRIDOR_PRODUCTS, Contract
from lovcli.pricing.exotics import samples
from lovcli.pricing.pricer import Pricer, PricerFactory
from lovcli.pricing.scenarios import Scenarios

_SOBOL_PATHS_A_PATH = 4
# A contract shorter than this many years still gets enough steps for its path to be averaged.
_SHORT, _LEAST_STEPS = 0.1, 25
_SPOT_BUMP_DEVIATIONS = 0.25
_SPOT_BUMPS = (0.002, 0.005, 0.015, 0.03)
_CONTINUITY_CORRECTION = 0.5826
_WORTHLESS = 1e-12  # of the spot


def exotic_dates(contracts: Sequence[Contract]) -> Floats:
    """The dates that a simulation of these contracts must land on."""
    expiries = np.unique([contract.t for contract in contracts])
    early = np.linspace(0, expiries[0], _LEAST_STEPS if expiries[0] < _SHORT else 0)[1:-1]
    return np.hstack([expiries, early, *(contract.closes or () for contract in contracts)])


def depends_on_path_dependence(contract: Contract, model: VolatilityModel) -> bool:
    """A centred model keeps the law of each X_t and E[σ² | X], which fix the corridor products."""
    by_marginals = contract.product == "range_accrual" or (
        contract.product in CORRIDOR_PRODUCTS and contract.closes is None
    )
    return not (model.centred and by_marginals)


def price_exotics(
    contracts: Sequence[Contract], local_vol: LocalVol, pricer_for: PricerFactory
) -> pd.DataFrame:
    """Prices, errors and Greeks. Those of a barrier option are of its share of the vanilla."""
    # A short contract or a near barrier needs a small bump, which would be noise for the others.
    bumps = np.array([_spot_bump(contract, local_vol) for contract in contracts])
    tables = []
    for bump in np.unique(bumps):
        rows = np.flatnonzero(bumps == bump).tolist()
        group = [contracts[row] for row in rows]
        tables.append(_price_group(group, pricer_for(exotic_dates(group)), bump).set_axis(rows))
    return pd.concat(tables).sort_index()


def _price_group(contracts: Sequence[Contract], pricer: Pricer, spot_bump: float) -> pd.DataFrame:
    model, lattice, seed = pricer.model, pricer.lattice, pricer.seed
    scenarios = Scenarios(lattice, spot_bump)
    markets = (lattice, *scenarios.lattices())

    local, local_error = np.zeros((2, len(contracts)))
    greeks = np.zeros((4, len(contracts)))
    by_pde = np.array([c.product in BARRIERS for c in contracts])
    for row in np.flatnonzero(by_pde).tolist():
        local[row], greeks[:, row] = _barrier_share(contracts[row], lattice.local_vol)
    if simulated := [c for c, solved in zip(contracts, by_pde, strict=True) if not solved]:
        sobol = _sobol_shocks(pricer)
        found = np.array([_local_prices(simulated, model, m, sobol, seed) for m in markets])
        local[~by_pde], local_error[~by_pde] = found[0]
        greeks[:, ~by_pde] = scenarios.greeks(found[:, 0])

    shocks = draw_shocks(model, lattice, pricer.settings.paths, seeded(seed, Stream.PRICE))
    smooth = [_smoothed(contract, lattice.local_vol) for contract in contracts]
    shifts = np.array([_shifts(smooth, model, market, shocks, seed) for market in markets])
    greeks += scenarios.greeks(shifts[:, 0])
    shift, shift_error = (
        shifts[0] if smooth == contracts else _shifts(contracts, model, lattice, shocks, seed)
    )
    # Noise in the difference must not make a price negative, or a share larger than the whole.
    ceiling = np.where([contract.product in BARRIERS for contract in contracts], 1.0, np.inf)
    table = {
        "lv_price": np.clip(local, 0.0, ceiling),
        "lv_std_error": local_error,
        "lov_price": np.clip(local + shift, 0.0, ceiling),
        "std_error": np.hypot(local_error, shift_error),
    }
    return pd.DataFrame(table | dict(zip(Greeks._fields, greeks, strict=True)))


def _barrier_share(contract: Contract, local_vol: LocalVol) -> tuple[float, Floats]:
    """A barrier's local-vol share of its vanilla, and that share's Greeks."""
    option = Vanillas.from_contracts([contract])
    value, greeks = knock_out(local_vol, contract)
    # The same scheme prices the vanilla, so that its error cancels in a small knock-in.
    whole, whole_greeks = greeks_on_grids(local_vol, option, ExpiryGrids(local_vol, contract.t))
    vanilla = max(whole[0], _WORTHLESS * local_vol.carry.spot)
    share = value[0] / vanilla
    # The quotient rule, where gamma has a cross term.
    share_greeks = (np.ravel(greeks) - share * np.ravel(whole_greeks)) / vanilla
    share_greeks[1] -= 2 * share_greeks[0] * whole_greeks.delta[0] / vanilla
    return (share, share_greeks) if contract.product.endswith("out") else (1 - share, -share_greeks)


def _sobol_shocks(pricer: Pricer) -> Tensor:
    lattice = pricer.lattice
    each = 2 ** int(np.log2(_SOBOL_PATHS_A_PATH * pricer.settings.paths / N_REPLICATES))
    check_paths(N_REPLICATES * each, lattice.timeline.n_steps, n_corridors=2)
    generator = seeded(pricer.seed, Stream.SOBOL)
    return sobol_normals(generator, lattice.timeline.times, N_REPLICATES * each, lattice.device)


def _shifts(
    contracts: Sequence[Contract],
    model: VolatilityModel,
    lattice: Lattice,
    shocks: Tensor,
    seed: int,
) -> Floats:
    """The model's prices less local vol's, and their standard errors: (2, contracts)."""
    found = np.zeros((2, len(contracts)))
    moved = [
        n for n, contract in enumerate(contracts) if depends_on_path_dependence(contract, model)
    ]
    if moved and not model.is_local_vol:
        own, local = (simulate(each, lattice, shocks) for each in (model, Local.beside(model)))
        for n in moved:
            difference = samples(contracts[n], own, seed) - samples(contracts[n], local, seed)
            found[:, n] = torch.stack(mean_and_error(difference)).cpu().numpy()
    return found


def _local_prices(
    contracts: Sequence[Contract],
    model: VolatilityModel,
    lattice: Lattice,
    sobol: Tensor,
    seed: int,
) -> Floats:
    paths = simulate(Local.beside(model), lattice, sobol)
    found = [torch.stack(replicate_mean_and_error(samples(c, paths, seed))) for c in contracts]
    return torch.stack(found).T.cpu().numpy().astype(float)


def _spot_bump(contract: Contract, local_vol: LocalVol) -> float:
    """The widest bump that is small beside the contract's spread and stays short of its barrier."""
    limit = _SPOT_BUMP_DEVIATIONS * local_vol.deviation(contract.t)
    if contract.product in BARRIERS:
        limit = min(limit, abs(contract.barrier / local_vol.carry.spot - 1) / 2)
    return max((bump for bump in _SPOT_BUMPS if bump <= limit), default=_SPOT_BUMPS[0])


def _smoothed(contract: Contract, local_vol: LocalVol) -> Contract:
    """A daily barrier jumps and bumps badly, so Greeks use its continuous twin.

    The twin's barrier lies a little further out (Broadie, Glasserman and Kou, 1997).
    """
    if contract.product not in BARRIERS or contract.closes is None:
        return contract
    side = 1 if contract.product.startswith("up") else -1
    if side * (contract.barrier - local_vol.carry.spot) <= 0:
        return contract
    a_day = local_vol.deviation(contract.t) / len(contract.closes) ** 0.5
    barrier = contract.barrier * np.exp(side * _CONTINUITY_CORRECTION * a_day)
    return replace(contract, barrier=barrier, closes=None)
