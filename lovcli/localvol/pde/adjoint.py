"""How American prices move with the parameters, from one more pass over the backward sweep.

With p the discounted density of paths that have not been exercised,

    dV = ∫∫ p·(dσ²·½S²·V_SS + (dr − dq)·S·V_S − dr·V) dS dt.

The exercise boundary moves too, but it is optimal, so that costs nothing to first order.
"""

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.backward import sweep
from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.scheme import (
    FIRST_WEIGHT,
    SECOND_WEIGHT,
    STAGE,
    apply_stencil,
    build_steps,
    step_points,
)
from lovcli.localvol.vanillas import Vanillas


def american_jacobian(
    model: LocalVol, options: Vanillas, grid: SpotGrid, timeline: Timeline
) -> Floats:
    """∂price/∂parameters of one expiry's options, up to the last slice that they depend on."""
    steps = build_steps(model, grid, timeline)
    gradients = list(model.surface.variance_gradients(*step_points(grid, timeline)))
    layers = list(sweep(grid, steps, options))[::-1]
    values = [layer.values for layer in layers] + [grid.smoothed_payoff(options)]
    jacobian = np.zeros((len(options), model.first_vol_column + gradients[-1][0].stop))
    jacobian[:, 0] = apply_stencil(grid.slope_stencil, values[0])[:, grid.origin] / grid.spot

    # The adjoints of V and of λ in the splitting, run in the order opposite to the sweep's.
    density, multiplier_adjoint = np.zeros_like(values[0]), np.zeros_like(values[0])
    density[:, grid.origin] = 1.0
    for n, step in enumerate(steps):
        exercised = layers[n].exercise_gain > 0
        if step.drop is not None:
            density, multiplier_adjoint = (
                step.after_drop(~exercised * density),
                0 * multiplier_adjoint,
            )
            continue
        held = np.where(exercised, -multiplier_adjoint / step.length, density)
        second = step.solve(SECOND_WEIGHT * held, "T")
        first = step.solve(FIRST_WEIGHT * held + second, "T")
        midway = STAGE * (first + second)
        density, multiplier_adjoint = step.discount * first, step.length * (midway - held)

        value = (values[n] + values[n + 1]) / 2
        by_drift = np.vecdot(midway, apply_stencil(grid.slope_stencil, value))
        by_discount = np.vecdot(density, values[n + 1])
        jacobian[:, model.rate_columns] += np.outer(by_drift - by_discount, step.exposure)
        jacobian[:, model.yield_columns] -= np.outer(by_drift, step.exposure)
        columns, gradient = gradients[n]
        by_variance = step.length * midway * apply_stencil(grid.convexity_stencil, value)
        jacobian[:, model.first_vol_column :][:, columns] += by_variance @ gradient.T
    return jacobian
