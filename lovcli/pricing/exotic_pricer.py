"""Exotic prices: local vol on many Sobol paths, plus the model's difference on common shocks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.lattice import Lattice
from lovcli.engine.models.local import Local
from lovcli.engine.moment import VolatilityModel
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.engine.simulation import check_size, draw_shocks, simulate
from lovcli.engine.sobol import N_REPLICATES, replicate_mean_and_error, sobol_normals
from lovcli.market.book import BARRIERS, CORRIDOR_PRODUCTS, Contract
from lovcli.pricing.exotics import samples
from lovcli.pricing.pricer import PricerFactory
from lovcli.pricing.scenarios import Scenarios

_SOBOL_PATHS_A_PATH = 4
# A short contract still gets this many steps, or its path would be too coarse to average.
_LEAST_STEPS = 24
_SPOT_BUMP_DEVIATIONS = 0.1
_LEAST_SPOT_BUMP = 0.002


def exotic_dates(contracts: Sequence[Contract]) -> Floats:
    """The dates that a simulation of these contracts must land on."""
    expiries = np.unique([contract.t for contract in contracts])
    early = np.linspace(0, expiries[0], _LEAST_STEPS + 1)[1:-1]
    return np.hstack([expiries, early, *(contract.closes or () for contract in contracts)])


def depends_on_path_dependence(contract: Contract, model: VolatilityModel) -> bool:
    """A centred model keeps the law of each X_t and E[σ² | X], which fix the corridor products."""
    by_marginals = contract.product == "range_accrual" or (
        contract.product in CORRIDOR_PRODUCTS and contract.closes is None
    )
    return not (model.centred and by_marginals)


def price_exotics(contracts: Sequence[Contract], pricer_for: PricerFactory) -> pd.DataFrame:
    """Prices, errors and Greeks. Those of a barrier option are of its share of the vanilla."""
    pricer = pricer_for(exotic_dates(contracts))
    model, lattice, seed = pricer.model, pricer.lattice, pricer.seed
    n_sobol = N_REPLICATES << int(
        np.log2(_SOBOL_PATHS_A_PATH * pricer.settings.paths / N_REPLICATES)
    )
    check_size(n_sobol, lattice.timeline.n_steps, n_corridors=2)
    sobol = sobol_normals(
        seeded(seed, Stream.SOBOL), lattice.timeline.times, n_sobol, lattice.device
    )
    shocks = draw_shocks(model, lattice, pricer.settings.paths, seeded(seed, Stream.PRICE))

    scenarios = Scenarios(lattice, _spot_bump(contracts, lattice))
    markets = (lattice, *scenarios.lattices())
    local = np.array([_local_prices(contracts, model, market, sobol, seed) for market in markets])
    shift = np.array([exotic_shifts(contracts, model, market, shocks, seed) for market in markets])
    prices = local[:, 0] + shift[:, 0]
    # Noise in the difference must not make a price negative, or a share larger than the whole.
    ceiling = np.where([contract.product in BARRIERS for contract in contracts], 1.0, np.inf)
    table = {
        "lv_price": np.clip(local[0, 0], 0.0, ceiling),
        "lv_std_error": local[0, 1],
        "lov_price": np.clip(prices[0], 0.0, ceiling),
        "std_error": np.hypot(local[0, 1], shift[0, 1]),
    }
    return pd.DataFrame(table | scenarios.greeks(prices)._asdict())


def exotic_shifts(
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
        own, local = (simulate(each, lattice, shocks) for each in (model, _local(model)))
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
    paths = simulate(_local(model), lattice, sobol)
    found = [torch.stack(replicate_mean_and_error(samples(c, paths, seed))) for c in contracts]
    return torch.stack(found).T.cpu().numpy().astype(float)


def _local(model: VolatilityModel) -> Local:
    """Local vol needs no corridors, so it gets the fewest."""
    return Local(replace(model.corridors, count=2))


def _spot_bump(contracts: Sequence[Contract], lattice: Lattice) -> float:
    """Small beside the shortest contract's spread, and short of the nearest barrier."""
    local_vol = lattice.local_vol
    bump = _SPOT_BUMP_DEVIATIONS * local_vol.deviation(min(contract.t for contract in contracts))
    gaps = [abs(c.barrier / local_vol.carry.spot - 1) for c in contracts if c.product in BARRIERS]
    return max(min([bump, 0.02, *(gap / 2 for gap in gaps)]), _LEAST_SPOT_BUMP)
