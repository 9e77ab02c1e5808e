"""A model's shift of a barrier or a touch from local vol, by the vanillas' control variate.

With G = ½X²·∂²U/∂X² of the knock-out claim, D the discount and A the survival probability,

    shift = E[Σ D·A·G·(σ² − σ²_loc)·Δt].

No payoff is sampled, so it has a small part of the noise. It is first order in the time step, which
shows near the barrier at expiry; so it gives the shift's Greeks, and raw payoffs give the price.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lovcli.engine.interpolation import Cells, asinh
from lovcli.localvol.pde.barrier import KnockPde
from lovcli.localvol.pde.scheme import apply_stencil
from lovcli.pricing.observations import SimulatedObservations
from lovcli.products.knock import Knock


def barrier_shift(
    contract: Knock, paths: SimulatedObservations, centred: bool, refinement: float
) -> Tensor:
    """In money on each path, with G from a PDE of this refinement: (paths,)."""
    assert paths.excess_variance is not None
    knock, alive = KnockPde(paths.grid.local_vol, contract), paths.alive_on_each_date(contract)[:-1]
    excess, shift = paths.excess_variance[: len(alive)], torch.zeros_like(alive[0])
    if not knock.is_touched:
        if centred:
            alive = alive - _bridge_survival(knock.distances, paths, len(alive))
        shift = _integral(knock, refinement, paths, alive * excess)
    if not contract.knocks_in:
        return shift
    if centred or not knock.option:
        return -shift
    unbarred = replace(contract, lower=0.0, upper=math.inf, closes=None, rebate=0.0)
    return _integral(KnockPde(paths.grid.local_vol, unbarred), refinement, paths, excess) - shift


def _bridge_survival(
    distances: tuple[float, float], paths: SimulatedObservations, n_steps: int
) -> Tensor:
    """Π over the barriers of 1 − exp(−2·b·(b − x) / variance so far): (steps, paths).

    That is the survival probability of a Brownian bridge from today to log-spot x, with a barrier
    at b. It depends on the spot alone, so centring makes it a control variate of mean zero.
    """
    log_spot = paths.log_spot[:n_steps]
    rates = paths.grid.tensor(-2 / paths.grid.deviation[:n_steps].clip(min=1e-6) ** 2)[:, None]
    alive = torch.ones_like(log_spot)
    for side, distance in zip((-1, 1), distances, strict=True):
        if distance < math.inf:
            gaps = (distance - side * log_spot).clamp(min=0)
            alive *= 1 - (gaps * rates * max(distance, 0.0)).clamp(min=-30).exp()
    return alive


def _integral(
    knock: KnockPde, refinement: float, paths: SimulatedObservations, weights: Tensor
) -> Tensor:
    """Σ D·G·weights·Δt over the simulation's steps, with G from the PDE's own dates and nodes."""
    simulated, n_steps = paths.grid, len(weights)
    grid, timeline = knock.grids(refinement)
    starts, values = zip(
        *list(knock.layers(simulated.local_vol, grid, timeline))[::-1], strict=True
    )
    gammas = apply_stencil(grid.convexity_stencil, np.vstack(values))
    position = np.interp(simulated.timeline.times[:n_steps], starts, np.arange(len(starts)))
    before = np.minimum(position.astype(int), max(len(starts) - 2, 0))
    after = np.minimum(before + 1, len(starts) - 1)
    table = gammas[before] + (position - before)[:, None] * (gammas[after] - gammas[before])
    table *= (simulated.discount[:-1] * simulated.timeline.steps)[:n_steps, None]

    offsets = asinh(paths.log_spot[:n_steps] / grid.core)
    nodes = offsets.clamp(min=0) / grid.pitch + offsets.clamp(max=0) / grid.pitch_below
    left, share = Cells.locate(nodes + grid.origin, grid.size)
    on_device = simulated.tensor(table)
    gamma = torch.lerp(on_device.gather(1, left), on_device[:, 1:].gather(1, left), share)
    return (gamma * weights).sum(dim=0)
