"""The error that the simulation's time steps leave in an exotic's price.

Log-Euler steps of length h err by about c·h. So with P(h) the price on the same Brownian paths,

    bias = 2·(P(h) − P(h/2)).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from lovcli.arrays import Flags, Floats
from lovcli.engine.batches import sobol_batch_sizes
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.shocks import N_REPLICATES, Stream, mean_and_error, seeded
from lovcli.pricing.book import SortedBook
from lovcli.pricing.exotics import Exotics
from lovcli.pricing.monte_carlo import CommonPaths, simulation_dates
from lovcli.pricing.pricer import PricerFactory
from lovcli.pricing.rounds import sample_in_rounds
from lovcli.products.product import Product
from lovcli.progress import report

# Sixteen years of daily steps. Twice as many as any more would not fit the memory of one batch.
_MOST_STEPS = 4096
# In standard errors. Rounds are added while a bias that is over its aim lies between the two. Noise
# alone passes the second in about one row of a thousand.
_SUSPECTED, _CERTAIN, _MAX_ROUNDS = 2.0, 4.0, 4


class StepBias(NamedTuple):
    """Each is (contracts,). Figures are NaN for a plain call or put, and past `_MOST_STEPS`."""

    bias: Floats
    """The price less its limit with ever shorter steps, in money."""
    std_error: Floats
    is_over_aim: Flags
    """Whether it is larger than the aim, and too large to be noise."""


@torch.no_grad()
def step_bias(contracts: Sequence[Product], aims: Floats, pricer_for: PricerFactory) -> StepBias:
    """`aims` are the errors that would be tolerated, in money."""
    book, (bias, error) = SortedBook(contracts), np.full((2, len(contracts)), np.nan)
    if book.exotics:
        timeline = pricer_for(simulation_dates(book.exotics)).grid.timeline
        n_steps = timeline.index(np.array([contract.t for contract in book.exotics]))
        if len(rows := np.array(book.exotic_rows)[n_steps <= _MOST_STEPS]):
            replicates = _replicates([contracts[row] for row in rows], aims[rows], pricer_for)
            bias[rows], error[rows] = mean_and_error(replicates)
    return StepBias(bias + 0.0, error, np.abs(bias) > np.maximum(aims, _CERTAIN * error))


def _replicates(contracts: Sequence[Product], aims: Floats, pricer_for: PricerFactory) -> Floats:
    exotics, pricer = Exotics(contracts), pricer_for(simulation_dates(contracts))
    model, grid, halved = pricer.model, pricer.grid, pricer.grid.halved()
    n_paths = sobol_batch_sizes(model, halved, pricer.settings.paths)[0]

    def simulated_part(on: SimulationGrid, number: int, rows: Flags) -> Floats:
        generator = seeded(pricer.seed, Stream.STEP_BIAS, number)
        paths = CommonPaths(contracts, model, on, n_paths, generator)
        replicates, local = np.zeros((N_REPLICATES, len(rows))), rows & exotics.simulated
        replicates[:, rows] = paths.shifts(exotics.chosen(rows), model)
        replicates[:, local] += exotics.local_remainder(paths, local)
        return replicates

    def simulate(number: int, wanted: dict[str, Flags]) -> dict[str, Floats]:
        report(number, _MAX_ROUNDS, "rounds of paths for the step bias, at most")
        coarse, fine = (simulated_part(each, number, wanted["bias"]) for each in (grid, halved))
        return {"bias": 2 * (coarse - fine)}

    def undecided(n_rounds: int, means: dict[str, Floats]) -> dict[str, Flags]:
        bias, error = np.abs(mean_and_error(means["bias"]))
        return {"bias": (bias > np.maximum(aims, _SUSPECTED * error)) & (bias <= _CERTAIN * error)}

    every = {"bias": np.ones(len(contracts), bool)}
    return sample_in_rounds(every, simulate, undecided, _MAX_ROUNDS)["bias"]
