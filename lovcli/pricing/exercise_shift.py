"""A model's shift of a Bermudan or an American from local vol, with no payoff sampled.

With G = ½X²·∂²V/∂X² from the contract's PDE, D the discount, and A one until it is exercised under
local vol's rule,

    shift = E[Σ D·A·G·(σ² − σ²_loc)·Δt].

That has a small part of a raw payoff's noise, and no path's value jumps when it is bumped. So it
gives the shift's Greeks, and raw payoffs give the price.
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
from lovcli.pricing.controlled import gamma_integral
from lovcli.pricing.observations import SimulatedObservations
from lovcli.products.product import Product
from lovcli.products.vanilla import Vanilla
from lovcli.readers.books.terms import OfStartSpot


def _while_alive(
    gamma: Tensor, survival: Tensor, paths: SimulatedObservations, first: int = 0
) -> Tensor:
    """Return `gamma_integral` from step `first` on, of tensors (steps, paths)."""
    assert paths.excess_variance is not None
    by_step = zip(gamma, paths.excess_variance, survival, strict=False)
    return gamma_integral(reversed([*by_step][first:]))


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
    The `paths` must discount at its funding spread already.
    """
    grid, european = paths.grid, replace(contract, american=False, funding_spread=0.0)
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
