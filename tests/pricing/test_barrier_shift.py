"""A barrier's shift against its formula written out slowly, on the same paths."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from lovcli.localvol.pde.barrier import KnockPde
from lovcli.localvol.pde.scheme import apply_stencil
from lovcli.pricing import observations
from lovcli.pricing.gamma_shifts import barrier_shift
from lovcli.pricing.observations import SimulatedObservations
from tests.support import contract, grid_for, model_on, paths_of, skewed

T = 0.2
KNOCKS = {
    "up": contract("up_and_out", T, barrier=115.0),
    "near": contract("down_and_out", T, barrier=99.0),
    "both": contract("double_knock_out", T, lower=88.0, upper=112.0),
}


def literal_shift(knock, paths):
    pde, grid = KnockPde(paths.grid.local_vol, knock), paths.grid
    nodes, timeline = pde.grids(2.0)
    starts, values = zip(*list(pde.layers(grid.local_vol, nodes, timeline))[::-1], strict=True)
    gammas = apply_stencil(nodes.convexity_stencil, np.vstack(values))
    axes = starts, np.log(nodes.nodes / 100)
    gamma_at = RegularGridInterpolator(axes, gammas, bounds_error=False, fill_value=0.0)
    levels = [math.log(level / 100) for level in (knock.lower, knock.upper) if 0 < level < math.inf]
    x, variance = paths.log_spot.double().numpy(), paths.variance.double().numpy()
    excess, alive, total = variance - paths.local_variance.numpy(), 1.0, 0.0
    for n, (t, dt) in enumerate(zip(grid.timeline.times, grid.timeline.steps, strict=False)):
        bridge, stays = 1.0, 1.0
        for level in levels:
            now, then = (np.maximum(np.sign(level) * (level - x[n + k]), 0) for k in (0, 1))
            bridge *= 1 - np.exp(-2 * abs(level) * now / max(grid.deviation[n] ** 2, 1e-12))
            stays *= 1 - np.exp(-2 * now * then / (variance[n] * dt))
        total += grid.discount[n] * (alive - bridge) * gamma_at((t, x[n])) * excess[n] * dt
        alive *= stays
    return total


@pytest.mark.parametrize("knock", KNOCKS.values(), ids=KNOCKS)
def test_each_paths_shift_is_the_formulas(knock):
    local_vol = skewed()
    grid = grid_for(local_vol, T)
    paths = paths_of(model_on(local_vol, {"kind": "pdv"}), grid, 2048)
    excess = paths.variance - paths.local_variance
    seen = SimulatedObservations(grid, paths.log_spot, paths.variance, 0, excess_variance=excess)
    found, expected = barrier_shift(knock, seen, True, 2.0).numpy(), literal_shift(knock, paths)
    assert np.std(found - expected) < 0.01 * np.std(expected)
    assert abs(np.mean(found - expected)) < 0.001 * np.std(expected)


@pytest.mark.parametrize("closes", [None, (0.1, T)])
@pytest.mark.parametrize("centred", [True, False])
def test_long_paths_give_the_same_in_blocks(monkeypatch, closes, centred):
    knock = replace(contract("down_and_in", T, barrier=92.0), closes=closes)
    local_vol = skewed()
    grid = grid_for(local_vol, [0.1, T])
    paths = paths_of(model_on(local_vol, {"kind": "pdv"}), grid, 512)
    excess = paths.variance - paths.local_variance
    seen = SimulatedObservations(
        grid, paths.log_spot, paths.variance, 0, excess_variance=excess, smoothed=True
    )
    whole = barrier_shift(knock, seen, centred, 2.0).numpy()
    monkeypatch.setattr(observations, "_LARGEST_WHOLE", 0)
    monkeypatch.setattr(observations, "_BLOCK", 200 * len(paths.log_spot))
    assert [len(block.variance[0]) for block in seen.in_blocks()] == [200, 200, 112]
    in_blocks = barrier_shift(knock, seen, centred, 2.0).numpy()
    assert in_blocks == pytest.approx(whole, abs=1e-4 * float(whole.std()))
