"""A model's shift of a plain barrier from local vol, by the control that vanillas have.

With G = ½X²·∂²V/∂X² of the knock-out under local vol, and A the chance of being still alive,

    shift = E[Σ D·A·G·(σ² − σ²_loc)·Δt].

No payoff is sampled, so it has a small part of the noise. It is first order within each step, which
a barrier's sharp corner makes felt; so it gives the shift's Greeks, and raw payoffs give the price.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lovcli.engine.interpolation import Cells, asinh
from lovcli.localvol.backward import ExpiryGrids, sweep
from lovcli.localvol.barrier import KnockOut
from lovcli.localvol.grids import SpotGrid
from lovcli.localvol.scheme import PdeStep, apply_stencil, build_steps
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.observations import SimulatedObservations
from lovcli.products.barrier import Barrier


def barrier_shift(
    contract: Barrier, paths: SimulatedObservations, centred: bool, refinement: float
) -> Tensor:
    """On each path, with G from a PDE of this refinement: (paths,)."""
    assert paths.excess_variance is not None
    local_vol, out = paths.grid.local_vol, KnockOut(paths.grid.local_vol, contract)
    alive = paths.alive_on_each_date(contract)[:-1]
    excess, shift = paths.excess_variance[: len(alive)], torch.zeros_like(alive[0])
    if out.distance > 0:
        if centred:
            alive = alive - _roughly_alive(contract, out.distance, paths, len(alive))
        grid, timeline = out.grids(refinement)
        steps = out.steps(local_vol, grid, timeline)
        shift = _integral(grid, steps, out.option, paths, alive * excess)
    if not contract.knocks_in:
        return shift
    if centred:
        return -shift
    grid, timeline = ExpiryGrids(local_vol, contract.t)(refinement)
    return (
        _integral(grid, build_steps(local_vol, grid, timeline), out.option, paths, excess) - shift
    )


def _roughly_alive(
    contract: Barrier, distance: float, paths: SimulatedObservations, n_steps: int
) -> Tensor:
    """A function of the spot alone, by Brownian bridge. Centring makes its part of the sum zero."""
    gaps = (distance - contract.side * paths.log_spot[:n_steps]).clamp(min=0)
    rates = -2 * distance / paths.grid.deviation[:n_steps].clip(min=1e-6) ** 2
    return 1 - (gaps * paths.grid.tensor(rates)[:, None]).clamp(min=-30).exp()


def _integral(
    grid: SpotGrid,
    steps: Sequence[PdeStep],
    option: Vanillas,
    paths: SimulatedObservations,
    weights: Tensor,
) -> Tensor:
    """Σ D·G·weights·Δt over the simulation's steps, with G from the PDE's own dates and nodes."""
    simulated, n_steps = paths.grid, len(weights)
    layers = zip(reversed(steps), sweep(grid, steps, option), strict=True)
    starts, values = zip(
        *[(s.start, x.values[0]) for s, x in layers if s.drop is None][::-1], strict=True
    )
    gammas = apply_stencil(grid.convexity_stencil, np.array(values))
    position = np.interp(simulated.timeline.times[:n_steps], starts, np.arange(len(starts)))
    before = np.minimum(position.astype(int), len(starts) - 2)
    table = gammas[before] + (position - before)[:, None] * (gammas[before + 1] - gammas[before])
    table *= (simulated.discount[:-1] * simulated.timeline.steps)[:n_steps, None]

    nodes = asinh(paths.log_spot[:n_steps] / grid.core) / grid.pitch + grid.origin
    left, share = Cells.locate(nodes, grid.size)
    on_device = simulated.tensor(table)
    gamma = torch.lerp(on_device.gather(1, left), on_device[:, 1:].gather(1, left), share)
    return (gamma * weights).sum(dim=0)
