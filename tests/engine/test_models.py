"""What each volatility model promises."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lovcli.engine.shocks import Stream, mean_and_error, pair_means, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.pde.prices import pde_prices
from lovcli.pricing.diagnostics import behaviour_of, compare_dynamics, european_shifts
from tests.support import PUT, flat, grid_for, model_on, options, paths_of, skewed, tanh

CENTRED = {
    "tanh": tanh(0.45),
    "calendar time": tanh(0.45, kappa=0),
    "hats": tanh(-0.45, partition="hat"),
    "one factor": {"sensitivity": {"kind": "one_factor", "amplitude": 0.45}},
    "ema": {"sensitivity": {"kind": "ema", "amplitude": 0.3}},
    "running max": {"kind": "running_max", "running": {"beta": 2}},
    "running average": {"kind": "running_average", "running": {"beta": 2}},
    "lsv": {"kind": "lsv"},
    "pdv": {"kind": "pdv"},
}
MARKET = skewed((0.1, 0.25))
LATTICE = grid_for(MARKET, [0.1, 0.25])
PUTS = options(0.25, [85, 100, 115], PUT, american=False)


def european_errors(model_settings):
    """Raw payoffs less the PDE's prices, in standard errors."""
    paths = paths_of(model_on(MARKET, model_settings), LATTICE, 32768)
    assert (paths.variance / paths.local_variance).std() > 0.03
    payoffs = LATTICE.discount[-1] * (torch.tensor(PUTS.strike) - paths.spot(-1)[:, None]).clamp(
        min=0
    )
    mean, error = (value.numpy() for value in mean_and_error(pair_means(payoffs)))
    return np.abs(mean - pde_prices(MARKET, PUTS).price) / error


@pytest.mark.parametrize("name", CENTRED)
def test_a_centred_model_reprices_europeans_from_raw_payoffs(name):
    assert european_errors(CENTRED[name]).max() < 4


def test_the_uncentred_model_does_not():
    assert european_errors(tanh(0.45, kind="uncentred")).max() > 4


@pytest.mark.parametrize("name", CENTRED)
def test_the_leak_falls_as_paths_grow(name):
    few, many = (
        np.abs(
            european_shifts(paths_of(model_on(MARKET, CENTRED[name]), LATTICE, n), np.array([0.25]))
        ).max()
        for n in (256, 16384)
    )
    assert many < few / 2
    assert many < 0.01


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    kind=st.sampled_from(["tanh", "one_factor", "neural"]),
    amplitude=st.floats(-0.49, 0.49),
    steepness=st.floats(1, 1000),
    kappa=st.sampled_from([0, 12, 500]),
    corridors=st.integers(2, 80),
    seed=st.integers(0, 1000),
)
def test_the_multiplicative_form_needs_no_floor(kind, amplitude, steepness, kappa, corridors, seed):
    sensitivity = {"kind": kind, "amplitude": amplitude, "steepness": steepness}
    model = model_on(MARKET, {"kappa": kappa, "corridors": corridors, "sensitivity": sensitivity})
    if kind == "neural":
        for weights in model.parameters():
            torch.nn.init.normal_(weights, std=3.0, generator=seeded(seed, Stream.NETWORK))
    paths = paths_of(model, grid_for(MARKET, 0.25, steps_per_year=60), 256, seed)
    bound = 2 * (0.49 if kind == "neural" else abs(amplitude))
    assert (paths.variance / paths.local_variance - 1).abs().max() <= bound + 1e-5
    assert paths.n_floored == 0


@pytest.mark.parametrize("partition", ["indicator", "hat"])
def test_guyons_model_converges_to_a_direct_moving_average(partition):
    local_vol = flat(horizon=0.25)
    grid, dt = grid_for(local_vol, 0.25), 0.25 / 63
    models = [
        model_on(
            local_vol,
            {"kind": "guyon", "corridors": count, "partition": partition, "corridor_reach": 10},
        )
        for count in (31, 125, 501)
    ]
    shocks = draw_shocks(models[0], grid, 512, seeded(0, Stream.PRICE))
    spot, average, total, mass = torch.ones(512), torch.ones(512), 0.0, 0.0
    for n in range(63):
        vol = (2.05 * (spot / average) ** -1.2 - 2.1 / 1.2).clamp(min=0.03)
        total, mass = total + math.exp(12 * n * dt) * spot, mass + math.exp(12 * n * dt)
        spot, average = (
            spot * torch.exp(vol * dt**0.5 * shocks[0, n] + (0.05 - vol**2 / 2) * dt),
            total / mass,
        )
    errors = [(simulate(m, grid, shocks).spot(-1) / 100 - spot).abs().median() for m in models]
    assert errors[2] < errors[1] / 2 < errors[0] / 4
    assert errors[2] < 0.001


def test_a_rising_sensitivity_strengthens_the_leverage_effect():
    lv, rising, falling = (
        behaviour_of(paths_of(model_on(MARKET, settings), LATTICE, 8192)).figures
        for settings in ({"sensitivity": {"kind": "zero"}}, tanh(0.3), tanh(-0.3))
    )
    for figure in ("spot_vol_correlation", "forward_skew"):
        assert rising[figure] < lv[figure] < falling[figure]


def test_the_forward_smile_of_a_flat_vol_is_flat():
    paths = paths_of(
        model_on(flat(), {"sensitivity": {"kind": "zero"}}), grid_for(flat(), 0.3), 32768
    )
    comparison = compare_dynamics(behaviour_of(paths), behaviour_of(paths))
    # A vol from 32,768 payoffs has a relative standard error of about 0.6%.
    assert comparison.forward_smile["lv_vol"].to_numpy() == pytest.approx(0.3, rel=0.025)
    assert abs(comparison.figures[0]["spot_vol_correlation"]) < 0.01
