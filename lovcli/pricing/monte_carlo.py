"""Simulated prices of any product: local vol's on Sobol paths, and a model's shift from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.limits import check_paths
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.local import Local
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.engine.simulation import Paths, draw_shocks, simulate
from lovcli.engine.sobol import N_REPLICATES, replicate_mean_and_error, sobol_normals
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.pricer import Pricer
from lovcli.products.product import Product

_SOBOL_PATHS_A_PATH = 4
# A contract shorter than this many years still gets enough steps for its path to be averaged.
_SHORT, _LEAST_STEPS = 0.1, 25


class Estimates(NamedTuple):
    """Means and their standard errors: (contracts,)."""

    mean: Floats
    std_error: Floats


def simulation_dates(contracts: Sequence[Product]) -> Floats:
    """The dates that a simulation of these contracts must land on."""
    first = min(contract.t for contract in contracts)
    early = np.linspace(0, first, _LEAST_STEPS if first < _SHORT else 0)[1:-1]
    return np.hstack([early, *(contract.dates for contract in contracts)])


def can_move(model: VolatilityModel, contract: Product) -> bool:
    """Whether the contract's price under such a model can differ from local vol's."""
    return not (model.centred and contract.is_fixed_by_smiles)


def units_held(contract: Product, paths: Paths, seed: int) -> Tensor:
    """Samples (paths,) whose mean is the contract's price in units of its numeraire.

    The numeraire is `contract.option` if there is one, and else one unit of money. The ratio
    E[cash] / E[option] cancels most of the noise, and makes a knock-in plus a knock-out exactly the
    option. It is linearised, so that the spread of the samples gives its error.
    """
    observations = SimulatedObservations(paths, seed)
    cash = contract.cash_flows(observations)
    if contract.option is None:
        return cash
    option = contract.option.held_to_expiry(observations)
    # Where no path pays, the option is worth next to nothing and the ratio does not matter.
    worth = option.mean() + 1e-12
    ratio = cash.mean() / worth
    return ratio + (cash - ratio * option) / worth


def local_vol_units(
    contracts: Sequence[Product], pricer: Pricer, grid: SimulationGrid
) -> Estimates:
    """`units_held` under local vol, on the pricer's dates in the market of `grid`."""
    each = 2 ** int(np.log2(_SOBOL_PATHS_A_PATH * pricer.settings.paths / N_REPLICATES))
    check_paths(N_REPLICATES * each, grid.timeline.n_steps, n_corridors=2)
    generator = seeded(pricer.seed, Stream.SOBOL)
    shocks = sobol_normals(generator, grid.timeline.times, N_REPLICATES * each, grid.device)
    paths = simulate(Local.beside(pricer.model), grid, shocks)
    found = [replicate_mean_and_error(units_held(c, paths, pricer.seed)) for c in contracts]
    return Estimates(*to_numpy(torch.stack([torch.stack(pair) for pair in found])).T)


def model_shifts(contracts: Sequence[Product], pricer: Pricer, grid: SimulationGrid) -> Estimates:
    """The model's `units_held` less local vol's, on common shocks."""
    model, seed = pricer.model, pricer.seed
    found = np.zeros((2, len(contracts)))
    moved = [row for row, contract in enumerate(contracts) if can_move(model, contract)]
    if moved and not model.is_local_vol:
        shocks = draw_shocks(model, grid, pricer.settings.paths, seeded(seed, Stream.PRICE))
        own, local = (simulate(each, grid, shocks) for each in (model, Local.beside(model)))
        for row in moved:
            shift = units_held(contracts[row], own, seed) - units_held(contracts[row], local, seed)
            found[:, row] = to_numpy(torch.stack(mean_and_error(shift)))
    return Estimates(*found)
