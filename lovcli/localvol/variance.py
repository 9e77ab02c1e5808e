"""The variance that local vol is expected to accrue, by the backward PDE."""

import numpy as np

from lovcli.localvol.grids import SpotGrid, Timeline
from lovcli.localvol.model import LocalVol
from lovcli.localvol.scheme import build_steps

_NODES, _STEPS = 401, 200


def expected_variance(
    model: LocalVol, lower: float, upper: float, start: float, end: float
) -> float:
    """E[∫σ²·1{lower < X < upper} dt] from `start` to `end`, which solves ∂v/∂t + L·v + σ² = 0."""
    grid = SpotGrid.covering(model, end / 8, end, _NODES)
    times = np.hstack([end * np.linspace(0, 1, _STEPS) ** 2, np.linspace(start, end, _STEPS // 4)])
    timeline, cells = Timeline.through(times, model.carry), np.gradient(grid.nodes)
    inside = np.subtract(
        *(np.clip((grid.nodes - edge) / cells + 0.5, 0, 1) for edge in (lower, upper))
    )
    variances = model.surface.variance(timeline.times[:-1], timeline.times[1:], grid.nodes)
    accrued = np.zeros((1, grid.size))
    for step, variance in zip(
        build_steps(model, grid, timeline)[::-1], variances[::-1], strict=True
    ):
        half = inside * variance * step.length / 2 * (step.start + step.length / 2 > start)
        accrued = step.expectation(step.before_drop(accrued) + half) + half
    return float(accrued[0, grid.origin])
