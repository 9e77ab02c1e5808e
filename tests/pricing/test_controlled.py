"""The controlled estimator, by checks that it can fail: with a zero sensitivity it cannot."""

import numpy as np
import pytest

from lovcli.engine.simulation import draw_shocks
from lovcli.localvol.pde.prices import pde_prices
from lovcli.pricing.diagnostics import european_shifts
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.settings import PricingSettings
from tests.support import (
    CALL,
    PUT,
    ScaledVariance,
    flat,
    grid_for,
    model_on,
    model_prices,
    option_grid,
    options,
    skewed,
    tanh,
    with_dividends,
)

STRIKES = np.arange(80, 131, 10)


@pytest.mark.parametrize("dividends", [[], [4.0]])
def test_simulating_more_variance_recovers_the_pde_price_at_that_variance(dividends):
    control, truth = (
        with_dividends(flat(vol), [0.3] * len(dividends), dividends)
        for vol in (0.3, 0.3 * 1.1**0.5)
    )
    contracts, model = (
        option_grid([0.5], [85, 100, 115]),
        ScaledVariance(model_on(control, {}).corridors),
    )
    found, expected = model_prices(control, model, contracts), pde_prices(truth, contracts)
    shift = expected.price - pde_prices(control, contracts).price
    assert shift.min() > 0.15
    # Checking for exercise only daily leaves some paths alive too long: a few percent of it.
    assert (np.abs(found.price - expected.price) < 4 * found.std_error + 0.03 * shift).all()
    assert found.european == pytest.approx(expected.european, abs=0.01)


# From an independent prototype on 393,216 paths: spot 100, rate 5%, vol 33%, one year.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("amplitude", "shifts"),
    [
        (-0.45, [-0.0175, -0.0368, -0.0650, -0.0996, -0.1333, -0.1533]),
        (0.45, [0.0157, 0.0343, 0.0617, 0.0959, 0.1295, 0.1501]),
    ],
)
def test_tanh_premium_shifts_match_the_reference(amplitude, shifts):
    local_vol, puts = flat(0.33), options(1.0, STRIKES, PUT)
    local = pde_prices(local_vol, puts).price
    assert local == pytest.approx([3.3817, 6.5374, 11.0093, 16.7668, 23.6950, 31.6437], abs=0.002)
    found = model_prices(local_vol, model_on(local_vol, tanh(amplitude)), puts)
    assert found.price - local == pytest.approx(shifts, abs=0.015)


@pytest.mark.slow
def test_it_agrees_with_raw_payoffs_with_a_far_smaller_error():
    local_vol, puts = skewed((0.1, 0.25), rate=0.1), options(0.25, [90, 100, 110], PUT)
    model = model_on(local_vol, tanh(0.45, kind="uncentred"))
    controlled = model_prices(local_vol, model, puts)
    raw = model_prices(local_vol, model, puts, seed=1, method="plain", paths=65536)
    assert (
        np.abs(controlled.price - pde_prices(local_vol, puts).price).max() > 4 * raw.std_error.max()
    )
    assert (np.abs(controlled.price - raw.price) < 4 * raw.std_error).all()
    assert (controlled.std_error < raw.std_error / 5).all()


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_seeds():
    local_vol, puts, n_seeds = skewed((0.1, 0.25)), options(0.25, [90, 100, 110, 120], PUT), 60
    model = model_on(local_vol, tanh(0.45))
    runs = [
        model_prices(local_vol, model, puts, s, paths=1024, learn_exercise=False)
        for s in range(n_seeds)
    ]
    ratio = np.std([run.price for run in runs], axis=0, ddof=1) / np.mean(
        [r.std_error for r in runs], 0
    )
    assert ratio == pytest.approx(1, abs=3 / np.sqrt(2 * n_seeds))


def test_a_centred_model_leaves_calls_and_exercised_puts_where_they_are():
    contracts = options(0.25, [100, 170, 105], [CALL, PUT, PUT])
    found = model_prices(skewed(), model_on(skewed(), tanh(0.45)), contracts, paths=1024)
    shift = found.price - pde_prices(skewed(), contracts).price
    assert not shift[:2].any()
    assert not found.std_error[:2].any()
    assert shift[2] > 3 * found.std_error[2] > 0


def test_a_learned_rule_is_used_where_it_wins_and_duality_bounds_it():
    local_vol, puts = flat(rate=0.1), options(0.5, [100, 110, 115], PUT)
    model = model_on(local_vol, {"kind": "lsv"})
    usual = model_prices(local_vol, model, puts, learn_exercise=False)
    learned = model_prices(local_vol, model, puts, upper_bound=True)
    assert learned.learned_rule.any()
    assert (learned.price > usual.price)[learned.learned_rule].all()
    assert (learned.price == usual.price)[~learned.learned_rule].all()
    assert (learned.upper_bound > learned.price).all()


def test_the_duality_bound_lies_above_a_known_price_and_near_it():
    puts, model = options(0.5, [90, 100, 110], PUT), ScaledVariance(model_on(flat(), {}).corridors)
    found = model_prices(flat(), model, puts, upper_bound=True)
    gap = found.upper_bound - pde_prices(flat(0.3 * 1.1**0.5), puts).price
    assert (gap > -3 * found.upper_std_error).all()
    assert gap.max() < 0.05


def test_the_shift_is_discounted():
    control, put = flat(rate=0.3), options(1.0, 130, PUT, american=False)
    model = ScaledVariance(model_on(control, {"corridors": 2}).corridors)
    expected = (
        pde_prices(flat(0.3 * 1.1**0.5, rate=0.3), put).price - pde_prices(control, put).price
    )
    assert model_prices(control, model, put).controlled_shift == pytest.approx(expected, rel=0.03)


def test_the_kernels_bias_is_cancelled():
    """With no rate an American put is European, so all that a wide kernel adds to it is bias."""
    local_vol, put = flat(rate=1e-6, horizon=0.25), options(0.25, 100, PUT)
    grid, model = grid_for(local_vol, 0.25, bandwidth=10), model_on(local_vol, tanh(0.45))
    pricer = Pricer(model, grid, PricingSettings(paths=1024, learn_exercise=False), seed=0)
    bias = np.abs(european_shifts(pricer.paths, put.t)).max()
    assert abs(pricer.prices(put, pde_prices(local_vol, put)).controlled_shift[0]) < bias / 20


def test_rules_are_fitted_chosen_and_priced_on_three_sets_of_paths(monkeypatch):
    drawn = []

    def recording(model, grid, n_paths, generator):
        drawn.append(generator.initial_seed())
        return draw_shocks(model, grid, n_paths, generator)

    monkeypatch.setattr("lovcli.pricing.pricer.draw_shocks", recording)
    local_vol = flat(rate=0.1)
    model_prices(local_vol, model_on(local_vol, {"kind": "lsv"}), options(0.2, 110, PUT), paths=512)
    assert len(set(drawn)) == len(drawn) == 3
