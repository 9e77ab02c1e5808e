"""Each model's variance against its formula, worked out again from the paths that it made."""

import math

import numpy as np
import pytest
import torch

from lovcli.engine.shocks import (
    Stream,
    mean_and_error,
    pair_means,
    replicate_means,
    seeded,
    sobol_normals,
)
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.engine.state import Projection, kernel_range
from tests.support import CPU, flat, grid_for, model_on

MARKET, N_STEPS, N_PATHS = flat(horizon=0.25), 63, 2048
GRID, STEP = grid_for(MARKET, 0.25), 0.25 / N_STEPS


@torch.no_grad()
def last_step(model_settings):
    """Log-spots up to the last step, the shocks, that step's σ²/σ²_loc, and its projection."""
    model = model_on(MARKET, model_settings)
    shocks = draw_shocks(model, GRID, N_PATHS, seeded(0, Stream.PRICE))
    paths = simulate(model, GRID, shocks)
    x = paths.log_spot[:-1]
    project = Projection(x[-1], 0.0, 1.5, kernel_range(GRID, N_STEPS - 1, N_PATHS, False)[2])
    return x, shocks, paths.variance[-1] / paths.local_variance[-1], project


def assert_explains(expected, ratio, within=0.03):
    assert (ratio - expected).abs().mean() < within * (ratio - 1).abs().mean()


def test_lsv():
    lsv = {"vol_of_vol": 0.8, "mean_reversion": 6.0, "correlation": -0.6}
    _, shocks, ratio, project = last_step({"kind": "lsv", "lsv": lsv})
    ages = STEP * (torch.arange(N_STEPS - 1).flip(0) + 0.5)
    factor = 0.8 * STEP**0.5 * torch.exp(-6 * ages) @ (-0.6 * shocks[0] + 0.8 * shocks[1])[:-1]
    assert_explains((2 * factor).exp() / project((2 * factor).exp()), ratio)


@pytest.mark.parametrize(("kind", "reduce"), [("max", torch.amax), ("average", torch.mean)])
def test_running_features(kind, reduce):
    x, _, ratio, project = last_step({"kind": f"running_{kind}", "running": {"beta": 2}})
    feature = reduce(x.exp(), dim=0).log() - x[-1]
    assert_explains(1 + 2 * (feature - project(feature)), ratio)


@pytest.mark.parametrize(
    ("sensitivity", "of_path"),
    [
        ({"kind": "ema", "form": "multiplicative"}, lambda x: x[:-1] - x[-1]),
        (
            {"kind": "one_factor", "lower": 0.95, "upper": 1.08},
            lambda x: ((x[:-1] > math.log(0.95)) & (x[:-1] < math.log(1.08))).float(),
        ),
    ],
    ids=["ema", "one factor"],
)
def test_sensitivities(sensitivity, of_path):
    settings = {"corridors": 501, "corridor_reach": 5, "sensitivity": sensitivity}
    x, _, ratio, project = last_step(settings)
    signal = 0.25 * torch.softmax(12 * STEP * torch.arange(N_STEPS - 1), 0) @ of_path(x)
    assert_explains(1 + signal - project(signal), ratio, within=0.06)


def antithetic_estimate(seed):
    half = torch.randn(256, generator=seeded(seed, Stream.PRICE))
    return mean_and_error(pair_means(torch.cat([half, -half]).abs()))


def sobol_estimate(seed):
    shocks = sobol_normals(seeded(seed, Stream.SOBOL), np.linspace(0, 1, 5), 512, CPU)[0]
    return mean_and_error(replicate_means(shocks.cumsum(0).amax(0)))


@pytest.mark.parametrize("estimate", [antithetic_estimate, sobol_estimate])
def test_a_standard_error_is_the_spread_over_seeds(estimate):
    means, errors = np.array([estimate(seed) for seed in range(200)]).T
    assert means.std() / np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=3 / math.sqrt(400))
