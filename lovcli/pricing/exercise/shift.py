"""A model's shift of a Bermudan or a late-starting American, by the vanillas' control variates.

With G = ½X²·∂²V/∂X², D the discount, and A = 1 until local vol's rule exercises and 0 after,

    shift = E[Σ D·(A·G − G_european)·(σ² − σ²_loc)·Δt].

The European term has mean zero in a centred model, and is left out in any other. As with
`barrier_shift`, this gives the shift's Greeks, and raw payoffs give the price.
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
from lovcli.products.terms import OfStartSpot
from lovcli.products.vanilla import Vanilla


def has_exercise_shift(contract: Product) -> TypeGuard[Vanilla]:
    """G is a function of the spot alone only if the strike is known today."""
    is_struck = isinstance(contract, Vanilla) and not isinstance(contract.strike, OfStartSpot)
    return is_struck and contract.t > 0 and contract.european_twin is not None


def exercise_shift(contract: Vanilla, paths: SimulatedObservations, centred: bool) -> Tensor:
    """In money on each path: (paths,)."""
    assert paths.excess_variance is not None
    grid, calendar = paths.grid, paths.calendar or paths.grid.timeline
    n_steps, nodes = int(calendar.index(np.array([contract.t]))[0]), grid.spot_grid
    left, share = Cells.locate(grid.position(paths.log_spot[:n_steps]), nodes.size)
    weights = (grid.discount[:-1] * grid.timeline.steps)[:n_steps, None]
    intrinsic = contract.sign * (nodes.nodes - contract.strike)

    def on_paths(table: Floats) -> Tensor:
        # Read between nodes: with few dates, the nearest node's error would not average out.
        on_device = grid.tensor(table)
        return torch.lerp(on_device.gather(1, left), on_device[:, 1:].gather(1, left), share)

    def gamma_until_exercise(option: Vanilla) -> Tensor:
        """D·A·G·Δt: (steps, paths)."""
        strikes, steps = np.array([option.strike]), grid.pde_steps[:n_steps]
        layers = list(exercise_layers(option, strikes, nodes, calendar, steps))[::-1]
        values, gain = (np.vstack(each) for each in zip(*layers, strict=True))
        # A path that is held past a Bermudan's date does not see the kink of that date.
        held = values - gain
        gamma = apply_stencil(nodes.convexity_stencil, held if option.closes else values)
        margin = np.where(gain.any(axis=1, keepdims=True), held - intrinsic, 1.0)
        return on_paths(weights * gamma) * (on_paths(margin) >= 0).cumprod(dim=0)

    gamma = gamma_until_exercise(contract)
    if centred:
        gamma -= gamma_until_exercise(replace(contract, american=False))
    return (gamma * paths.excess_variance[:n_steps]).sum(dim=0)
