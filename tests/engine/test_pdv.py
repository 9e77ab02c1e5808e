"""The model with two speeds of memory, against its equations."""

import numpy as np
import pytest
import torch

from lovcli.engine.dynamics import START
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate, walk
from tests.support import flat, grid_for, model_on, paths_of, skewed, tanh

MARKET = flat(vol=0.2, horizon=0.25)
GRID = grid_for(MARKET, 0.25)
WEIGHTS = {"base": 0.3, "fast_trend": -1.0, "slow_trend": -0.3, "fast_mass": 0.4, "slow_mass": 0.3}


def test_variance_is_the_ratio_of_the_memorys_to_its_mean_at_that_spot():
    paths = paths_of(
        model_on(MARKET, {"kind": "pdv", "pdv": WEIGHTS | {"slow_bend": 0.5}}), GRID, 16384
    )
    x, variance = paths.log_spot[:-1].double().numpy(), paths.variance.double().numpy()
    times = GRID.timeline.times[:-1]

    def average(kappa, over_steps, before):
        weights = np.diff(np.exp(-kappa * (times[-1] - times)))
        return weights @ over_steps + (1 - weights.sum()) * before

    fast, slow = (x[-1] - average(kappa, (x[1:] + x[:-1]) / 2, 0.0) for kappa in (55, 10))
    recent, old = (average(kappa, variance[:-1], 0.04) ** 0.5 for kappa in (20, 3))
    m = (0.06 - fast - 0.3 * slow + 0.4 * recent + 0.3 * old) ** 2
    m *= np.exp(0.5 * np.tanh(slow / (0.2 / 20**0.5)) ** 2)
    near = np.abs(x[-1]) < 0.12
    expected = m[near] / np.polyval(np.polyfit(x[-1][near], m[near], 5), x[-1][near])
    ratio = variance[-1][near] / 0.04
    assert np.abs(ratio - expected).mean() < 0.05 * np.abs(ratio - 1).mean()


def test_the_starting_memory_matters_though_it_is_the_same_on_every_path():
    def spread_of_variance(start):
        model = model_on(MARKET, {"kind": "pdv", "pdv": WEIGHTS})
        model.dynamics = model.dynamics.with_values(
            dict(zip(START, map(float, start), strict=True))
        )
        return paths_of(model, GRID, 2048).variance[8].log().std()

    assert spread_of_variance([0, 0, -1, -1]) > 1.5 * spread_of_variance([-1, -1, 0.5, 0.5])


@pytest.mark.parametrize(("tilt", "where"), [("spot_tilt", 0.05), ("time_tilt", 0.0)])
def test_a_tilt_raises_the_memory_to_a_power(tilt, where):
    def spread(size):
        paths = paths_of(
            model_on(MARKET, {"kind": "pdv", "pdv": WEIGHTS | {tilt: size}}), GRID, 8192
        )
        return paths.variance[10][(paths.log_spot[10] - where).abs() < 0.005].log().std()

    assert 1.2 < spread(0.5) / spread(0.0) < 1.6


def test_the_sensitivity_multiplies_on_top():
    idle = dict.fromkeys(("fast_trend", "slow_trend", "fast_mass", "slow_mass"), 0.0)
    ratio, linear = (
        paths_of(model_on(MARKET, settings), GRID, 4096).variance[-1] / 0.04 - 1
        for settings in (tanh(0.2, kind="pdv", pdv=idle), tanh(0.2))
    )
    assert (ratio - linear).abs().mean() < 0.15 * linear.abs().mean()


def test_corridors_cover_paths_that_outlive_the_chain():
    local_vol = skewed((0.1, 0.25))
    model, grid = model_on(local_vol, tanh(0.3)), grid_for(local_vol, 3.0, steps_per_year=24)
    *_, last = walk(model, grid, draw_shocks(model, grid, 2048, seeded(0, Stream.PRICE)))
    state = last.state
    assert (state.log_spot.abs() > model.corridors.reach).float().mean() > 0.4
    assert (state.log_spot.abs() > state.corridors.reach).float().mean() < 0.1
    assert state.corridors.spacing == pytest.approx(model.corridors.spacing)


def test_saved_weights_bring_their_dynamics():
    fitted, fresh = (model_on(MARKET, {"kind": "pdv", "pdv": pdv}) for pdv in (WEIGHTS, {}))
    fresh.load_state_dict(fitted.state_dict())
    shocks = draw_shocks(fitted, GRID, 64, seeded(0, Stream.PRICE))
    assert torch.equal(*(simulate(each, GRID, shocks).variance for each in (fitted, fresh)))


@pytest.mark.parametrize("name", ["fast_trend", "slow_bend", "log_fast_mass_speed", "spot_tilt"])
def test_a_parameters_gradient_matches_a_bump(name):
    model = model_on(MARKET, {"kind": "pdv", "pdv": WEIGHTS | {"spot_tilt": 0.1}})
    shocks = draw_shocks(model, GRID, 2048, seeded(0, Stream.PRICE))

    def vol_swap(model):
        return simulate(model, GRID, shocks).variance.mean(dim=0).sqrt().double().mean()

    (gradient,) = torch.autograd.grad(vol_swap(model), model.get_parameter(f"dynamics.{name}"))
    value = model.dynamics.values[name]
    with torch.no_grad():
        up, down = (
            vol_swap(model.with_dynamics(model.dynamics.with_values({name: value + step})))
            for step in (0.02, -0.02)
        )
    assert gradient.item() == pytest.approx((up - down).item() / 0.04, rel=0.03)
