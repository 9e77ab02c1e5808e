"""A model's shift of a barrier or a touch from local vol, by the vanillas' control variate.

With G = ½X²·∂²U/∂X² of the knock-out claim, D the discount and A the survival probability,

    shift = E[Σ D·A·G·(σ² − σ²_loc)·Δt].

No payoff is sampled, so it has a small part of the noise. It is first order in the time step, which
shows near the barrier at expiry; so it gives the shift's Greeks, and raw payoffs give the price.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import Cells, affine, asinh
from lovcli.localvol.pde.barrier import KnockPde
from lovcli.localvol.pde.scheme import apply_stencil
from lovcli.pricing.observations import SimulatedObservations
from lovcli.products.knock import Knock

# All contracts read G from one grid, so that the paths are placed on it once. Its nodes are this
# far apart in asinh(log-spot / core), which is closer than any PDE's, and it reaches as far as any.
_PITCH, _REACH = 0.01, 10.0


class _Gammas(NamedTuple):
    table: Tensor
    """D·G·Δt on the common grid: (steps, nodes)."""
    core: float


def barrier_shift(
    contract: Knock, paths: SimulatedObservations, centred: bool, refinement: float
) -> Tensor:
    """In money on each path, with G from a PDE of this refinement: (paths,)."""
    knock, n_steps = KnockPde(paths.grid.local_vol, contract), paths.date(contract.t)
    shift = torch.zeros_like(paths.log_spot[0])
    if not knock.is_touched:
        gammas, shifts = _gammas(knock, refinement, paths.grid, n_steps), []
        for block in paths.in_blocks():
            terms = _terms(gammas, block)
            own = _sum_while_alive(terms, block.survival_by_date(contract)[:-1])
            if centred:
                own -= _times_bridge_survival(terms, knock.distances, block).sum(dim=0)
            shifts.append(own)
        shift = torch.cat(shifts)
    if not contract.knocks_in:
        return shift
    if centred or not knock.option:
        return -shift
    unbarred = replace(contract, lower=0.0, upper=math.inf, closes=None, rebate=0.0)
    gammas = _gammas(KnockPde(paths.grid.local_vol, unbarred), refinement, paths.grid, n_steps)
    return torch.cat([_terms(gammas, block).sum(dim=0) for block in paths.in_blocks()]) - shift


def _sum_while_alive(terms: Tensor, survival: Tensor) -> Tensor:
    """Σ A·term by Horner's rule, since each date's A is the last one's times its `survival`."""
    total = torch.zeros_like(terms[0])
    for term, stays in zip(terms.unbind()[::-1], survival.unbind()[::-1], strict=True):
        total = (term + total).mul_(stays)
    return total


def _times_bridge_survival(
    terms: Tensor, distances: tuple[float, float], paths: SimulatedObservations
) -> Tensor:
    """Times Π over the barriers of 1 − exp(−2·b·(b − x) / variance so far): (steps, paths).

    That is the survival probability of a Brownian bridge from today to log-spot x, with a barrier
    at b. It depends on the spot alone, so centring makes it a control variate of mean zero.
    """
    grid, log_spot = paths.grid, paths.log_spot[: len(terms)]
    variances = grid.deviation[: len(terms), None].clip(min=1e-6) ** 2
    for side, distance in zip((-1, 1), distances, strict=True):
        if distance < math.inf:
            rates = grid.tensor(2 * max(distance, 0.0) / variances)
            exponent = torch.addcmul(-distance * rates, rates, log_spot, value=side)
            terms = torch.addcmul(terms, terms, exponent.clamp_(-30, 0).exp_(), value=-1)
    return terms


def _gammas(knock: KnockPde, refinement: float, simulated: SimulationGrid, n_steps: int) -> _Gammas:
    """From the PDE's own dates and nodes to the simulation's steps and the common grid."""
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

    core = 8.0 ** math.floor(math.log(grid.core, 8))
    half = _half_width(core)
    levels = core * np.sinh(_PITCH * np.arange(-half, half + 1))
    nodes = np.interp(levels, np.log(grid.nodes / grid.spot), np.arange(grid.size))
    common = Cells.locate(simulated.tensor(nodes), grid.size).read(simulated.tensor(table.T))
    return _Gammas(common.T.contiguous(), core)


def _terms(gammas: _Gammas, paths: SimulatedObservations) -> Tensor:
    """D·G·(σ² − σ²_loc)·Δt: (steps, paths)."""
    assert paths.excess_variance is not None
    table, core = gammas
    cells = paths.shared(("common grid", core), lambda: _on_common_grid(paths, core))
    own = Cells(*(each[: len(table)].view(-1) for each in cells))
    return own.read(table.view(-1)).view(len(table), -1) * paths.excess_variance[: len(table)]


def _on_common_grid(paths: SimulatedObservations, core: float) -> Cells:
    """The paths' cells (steps, paths) in a flattened table (steps, nodes)."""
    half = _half_width(core)
    position = affine(asinh(paths.log_spot[:-1] / core), 1 / _PITCH, half)
    left, share = Cells.locate(position, 2 * half + 1)
    rows = torch.arange(len(left), device=left.device)[:, None]
    return Cells(left.add_(rows, alpha=2 * half + 1).int(), share)


def _half_width(core: float) -> int:
    """The common grid's number of nodes on each side of the spot."""
    return math.ceil(math.asinh(_REACH / core) / _PITCH)
