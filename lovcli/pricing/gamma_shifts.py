"""A model's shift of a barrier, a touch or a Bermudan from local vol, with no payoff sampled.

With G = ½X²·∂²V/∂X² from the contract's PDE, D the discount, and A the chance that it has been
neither knocked out nor exercised under local vol's rule,

    shift = E[Σ D·A·G·(σ² − σ²_loc)·Δt].

That has a small part of a raw payoff's noise, and no path's value jumps when it is bumped. It is
first order in the time step, which shows near a barrier at expiry. So it gives the shift's Greeks,
and raw payoffs give the price.
"""

import math
from dataclasses import replace
from typing import NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import Cells, affine, asinh
from lovcli.localvol.pde.barrier import KnockPde
from lovcli.localvol.pde.exercise import exercise_layers
from lovcli.localvol.pde.scheme import apply_stencil
from lovcli.pricing.controlled import gamma_integral
from lovcli.pricing.observations import SimulatedObservations
from lovcli.products.knock import Knock
from lovcli.products.product import Product
from lovcli.products.vanilla import Vanilla
from lovcli.readers.books.terms import OfStartSpot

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
    """Return the shift in money on each path, with G from a PDE of this refinement: (paths,)."""
    n_steps = paths.date(contract.t)

    def knock_out_shift(claim: Knock) -> Tensor:
        knock = KnockPde(paths.grid.local_vol, claim)
        if knock.is_touched:
            return torch.zeros_like(paths.log_spot[0])
        gammas, shifts = _gammas(knock, refinement, paths.grid, n_steps), []
        for block in paths.in_blocks():
            gamma = _on_paths(gammas, block)
            shift = _while_alive(gamma, block.survival_by_date(claim), block)
            if centred:
                assert block.excess_variance is not None
                terms = gamma * block.excess_variance[:n_steps]
                shift = shift - _times_bridge_survival(terms, knock.distances, block).sum(dim=0)
            shifts.append(shift)
        return torch.cat(shifts)

    if not contract.knocks_in:
        return knock_out_shift(contract)
    if centred or not contract.option:
        return -knock_out_shift(contract)
    unbarred = replace(contract, lower=0.0, upper=math.inf, closes=None, rebate=0.0)
    return knock_out_shift(unbarred) - knock_out_shift(contract)


def _while_alive(
    gamma: Tensor, survival: Tensor, paths: SimulatedObservations, first: int = 0
) -> Tensor:
    """Return `gamma_integral` from step `first` on, of tensors (steps, paths)."""
    assert paths.excess_variance is not None
    by_step = zip(gamma, paths.excess_variance, survival, strict=False)
    return gamma_integral(reversed([*by_step][first:]))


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


def _on_paths(gammas: _Gammas, paths: SimulatedObservations) -> Tensor:
    """Return D·G·Δt along the paths: (steps, paths)."""
    table, core = gammas
    cells = paths.shared(("common grid", core), lambda: _on_common_grid(paths, core))
    alive = Cells(*(part[: len(table)].view(-1) for part in cells))
    return alive.read(table.view(-1)).view(len(table), -1)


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


def has_exercise_shift(contract: Product) -> TypeGuard[Vanilla]:
    """Return whether it may be exercised early at a known strike, so that G needs only the spot."""
    return _may_be_exercised(contract) and not isinstance(contract.strike, OfStartSpot)


def has_smoothed_cash(contract: Product) -> TypeGuard[Vanilla]:
    """Return whether it may be exercised early, at a strike that is set later."""
    return _may_be_exercised(contract) and isinstance(contract.strike, OfStartSpot)


def exercise_shift(contract: Vanilla, paths: SimulatedObservations, centred: bool) -> Tensor:
    """Return the shift in money on each path: (paths,).

    A centred model does not shift the European, whose integral is then a control variate.
    """
    options = [contract, replace(contract, american=False)] if centred else [contract]
    shift, *control = (
        _while_alive(*_until_exercise(option, paths, paths.log_spot)[1:], paths)
        for option in options
    )
    return shift - sum(control)


def smoothed_cash(contract: Vanilla, paths: SimulatedObservations) -> Tensor:
    """The European's payoff, plus the exercise premium and its shift, in money: (paths,).

    It is for a strike that is set later. The premium is that of a start at the forward, scaled to
    each path's own start. That is exact at flat vol, and under a skew errs only in the premium.
    """
    grid, european = paths.grid, replace(contract, american=False)
    start = paths.date(contract.start)
    log_forward = float(grid.log_forward[start])
    forward, log_scale = grid.spot * np.exp(log_forward), paths.log_spot[start] - log_forward
    strike = float(contract.strike * forward)
    premium = torch.zeros_like(log_scale)
    for sign, option in (1, contract), (-1, european):
        struck = replace(option, strike=strike)
        values, gamma, is_held = _until_exercise(struck, paths, paths.log_spot - log_scale)
        at_start = np.interp(forward, grid.spot_grid.nodes, values[start])
        premium += sign * float(grid.discount[start] * at_start)
        if paths.excess_variance is not None:
            premium += sign * _while_alive(gamma, is_held, paths, start)
    return european.cash_flows(paths) + log_scale.exp() * premium


def _may_be_exercised(contract: Product) -> TypeGuard[Vanilla]:
    return isinstance(contract, Vanilla) and contract.american and contract.t > 0


def _until_exercise(
    option: Vanilla, paths: SimulatedObservations, log_spot: Tensor
) -> tuple[Floats, Tensor, Tensor]:
    """Return V (steps, nodes) for a known strike, and D·G·Δt and whether the option is held along
    `log_spot` (steps, paths)."""
    grid, nodes, n_steps = paths.grid, paths.grid.spot_grid, paths.date(option.t)
    calendar, steps = paths.calendar or grid.timeline, grid.pde_steps[:n_steps]
    layers = list(exercise_layers(option, np.array([option.strike]), nodes, calendar, steps))
    values, gain = (np.vstack(each) for each in zip(*layers[::-1], strict=True))
    # A path that is held past a Bermudan's date does not see the kink of that date.
    held, intrinsic = values - gain, option.sign * (nodes.nodes - option.strike)
    gamma = apply_stencil(nodes.convexity_stencil, held if option.closes else values)
    gamma *= (grid.discount[:-1] * grid.timeline.steps)[:n_steps, None]
    margin = np.where(gain.any(axis=1, keepdims=True), held - intrinsic, 1.0)

    # Read between nodes: with few dates, the nearest node's error would not average out.
    left, share = Cells.locate(grid.position(log_spot[:n_steps]), nodes.size)
    gamma_on_paths, margin_on_paths = (
        torch.lerp(table.gather(1, left), table[:, 1:].gather(1, left), share)
        for table in map(grid.tensor, (gamma, margin))
    )
    return values, gamma_on_paths, margin_on_paths >= 0
