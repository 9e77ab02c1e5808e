"""A model's shift of a Bermudan or a late-starting American, by the vanillas' control variates.

With G = ½X²·∂²V/∂X², D the discount, and A = 1 until local vol's rule exercises and 0 after,

    shift = E[Σ D·(A·G − G_european)·(σ² − σ²_loc)·Δt] + the European's shift.

No decision to exercise then makes a path's cash jump. As with `barrier_shift`, this gives the
shift's Greeks, and raw payoffs give the price.
"""

from dataclasses import replace
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.interpolation import Cells
from lovcli.localvol.pde.exercise import exercise_layers
from lovcli.localvol.pde.scheme import apply_stencil
from lovcli.pricing.observations import SimulatedObservations
from lovcli.products.product import Product
from lovcli.products.vanilla import Vanilla
from lovcli.readers.books.terms import OfStartSpot


def has_exercise_shift(contract: Product) -> TypeGuard[Vanilla]:
    """G is a function of the spot alone only if the strike is known today."""
    return _may_be_exercised(contract) and not isinstance(contract.strike, OfStartSpot)


def has_smoothed_cash(contract: Product) -> TypeGuard[Vanilla]:
    """Any other that may be exercised early."""
    return _may_be_exercised(contract) and isinstance(contract.strike, OfStartSpot)


def exercise_shift(contract: Vanilla, paths: SimulatedObservations, centred: bool) -> Tensor:
    """In money on each path: (paths,). A centred model does not shift the European."""
    assert paths.excess_variance is not None
    _, gamma = _until_exercise(contract, paths, paths.log_spot)
    if centred:
        gamma -= _until_exercise(replace(contract, american=False), paths, paths.log_spot)[1]
    return (gamma * paths.excess_variance[: len(gamma)]).sum(dim=0)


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
    (values, gamma), (european_values, european_gamma) = (
        _until_exercise(replace(each, strike=strike), paths, paths.log_spot - log_scale)
        for each in (contract, european)
    )
    at_start = np.interp(forward, grid.spot_grid.nodes, values[start] - european_values[start])
    premium = torch.full_like(log_scale, float(grid.discount[start] * at_start))
    if paths.excess_variance is not None:
        excess = paths.excess_variance[: len(gamma)]
        premium += ((gamma - european_gamma) * excess)[start:].sum(dim=0)
    return european.cash_flows(paths) + log_scale.exp() * premium


def _may_be_exercised(contract: Product) -> TypeGuard[Vanilla]:
    return isinstance(contract, Vanilla) and contract.american and contract.t > 0


def _until_exercise(
    option: Vanilla, paths: SimulatedObservations, log_spot: Tensor
) -> tuple[Floats, Tensor]:
    """V (steps, nodes), and D·A·G·Δt along `log_spot` (steps, paths), for a known strike."""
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
    return values, gamma_on_paths * (margin_on_paths >= 0).cumprod(dim=0)
