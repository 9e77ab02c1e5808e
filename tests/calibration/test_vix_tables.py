"""The VIX tables: their step, their Jacobian, their fit, and what they must leave alone."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from lovcli.calibration import vix_tables
from lovcli.calibration.simulator import FitNoise
from lovcli.calibration.targets import VixQuotes, robust_squares
from lovcli.calibration.vix_tables import NORMAL_SCORES, gauss_newton
from lovcli.engine.shocks import Stream, mean_and_error, replicate_means, seeded
from lovcli.engine.simulation import draw_sobol_shocks, simulate
from lovcli.localvol.pde.prices import pde_prices
from lovcli.pricing.gradients import ModelShifts
from lovcli.pricing.vix.pricer import VixPricer
from lovcli.pricing.vix.windows import vix_dates
from lovcli.products.vix import WINDOW
from lovcli.settings import CalibrationSettings
from sample_data.make_index import true_local_vol
from tests.planted_tables import BENT, planted_tables, vix_options
from tests.support import contract, grid_for, model_on, option_grid, pricer_factory

MARKET, EXPIRIES = true_local_vol(), np.array([0.04, 0.08])
GRID = grid_for(MARKET, vix_dates(EXPIRIES))
LISTED = vix_options(EXPIRIES, (13.0, 15.0, 17.0, 20.0, 24.0, 30.0), future=17.0)
PDV = {"kind": "pdv", "sensitivity": {"kind": "zero"}}
BRIEF = CalibrationSettings(final_paths=1024, max_rounds=8)


def quotes_from(model, half_spread):
    prices = VixPricer(LISTED, GRID).prices(model, 2**15, seed=7).price
    return VixQuotes(LISTED, prices - half_spread, prices + half_spread, GRID, BRIEF)


def fitted(quotes, seed=0):
    return vix_tables.fit_tables(model_on(MARKET, PDV), quotes, BRIEF, seed, lambda *_: None)


def test_the_steps_reach_the_optimum_of_the_stated_objective():
    random, n_knots = np.random.default_rng(0), len(NORMAL_SCORES)
    knots, jacobian = 0.3 * NORMAL_SCORES[None], 10 * random.normal(size=(21, n_knots))
    jacobian -= jacobian.mean(axis=1, keepdims=True)  # a constant has no effect
    # Its middle falls faster than y rises, and the last row, a slope, ends over its limit.
    wanted = -0.5 * np.tanh(2 * NORMAL_SCORES)
    start = -jacobian @ wanted + np.append(random.normal(size=20), 30)

    def objective(rises):
        values = np.append(0, rises.cumsum())
        errors, slopes = start + jacobian @ values, rises / 0.5
        roughness = 0.3**2 * np.sum(slopes**2) + np.sum((np.diff(slopes) / 0.5) ** 2)
        return robust_squares(np.append(errors[:-1], max(errors[-1], 0))).sum() + 0.5 * roughness

    limits = [(-0.15, None)] * (n_knots - 1)
    best = minimize(objective, np.zeros(n_knots - 1), method="SLSQP", bounds=limits, tol=1e-13).x
    values = np.zeros((1, n_knots))
    for _ in range(150):
        [values] = gauss_newton(values, knots, start + values @ jacobian.T, jacobian)
    assert np.diff(values[0]) == pytest.approx(best, abs=1e-3)
    assert best.min() == pytest.approx(-0.15)
    assert start[-1] + jacobian[-1] @ values[0] > 0


@pytest.mark.parametrize("n_index_only", [0, 1])
def test_the_jacobian_gives_the_effect_of_a_change_on_common_paths(n_index_only):
    pricer = VixPricer(LISTED, GRID)
    change = np.outer([n_index_only, 1 - n_index_only], 0.03 * NORMAL_SCORES)
    model, moved = (
        planted_tables(model_on(MARKET, PDV), GRID, EXPIRIES, values) for values in (0.0, change)
    )
    for each in (model, moved):
        each.vix_tables = replace(each.vix_tables, n_index_only=n_index_only)
    before = pricer.batches(model, 8192, seeded(0, Stream.VIX_FIT), vix_tables._parameters(model))
    after = pricer.batches(moved, 8192, seeded(0, Stream.VIX_FIT))
    figures = [np.vstack([np.hstack(each[:2]) for each in run]).mean(0) for run in (before, after)]
    feedback = vix_tables._STRONG_FEEDBACK if n_index_only else vix_tables._FEEDBACK
    jacobian = feedback * np.mean([batch.jacobian for batch in before], axis=0)
    real = figures[1] - figures[0]
    # Gauss-Newton steps converge so long as this is well under one.
    assert np.linalg.norm(jacobian @ change.ravel() - real) < 0.3 * np.linalg.norm(real)


@pytest.mark.slow
def test_planted_tables_are_recovered_and_price_the_quotes_on_fresh_paths():
    plain = model_on(MARKET, PDV)
    quotes = quotes_from(planted_tables(plain, GRID, EXPIRIES), half_spread=0.025)
    tables = fitted(quotes).tables

    def errors(model):
        return np.abs(quotes.errors(quotes.pricer.prices(model, 2**15, seed=1).price))

    assert errors(plain).mean() > 5
    assert errors(plain.with_vix_tables(tables)).max() < 1
    middle = np.abs(NORMAL_SCORES) <= 1.5
    found = tables.values[-1].numpy()
    assert found[middle] == pytest.approx(BENT[middle], abs=0.08)


@torch.no_grad()
def test_a_table_on_the_index_alone_moves_its_own_options_and_no_path():
    pricer, plain = VixPricer(LISTED, GRID), model_on(MARKET, PDV)
    tables = planted_tables(plain, GRID, EXPIRIES, np.stack([BENT, 0 * BENT])).vix_tables
    model = plain.with_vix_tables(replace(tables, n_index_only=1))
    shocks = draw_sobol_shocks(model, GRID, 1024, seeded(0, Stream.PRICE))
    with_table, without = (simulate(each, GRID, shocks).log_spot for each in (model, plain))
    assert with_table == pytest.approx(without, abs=1e-3)

    flat = plain.with_vix_tables(tables.with_values(np.zeros(tables.values.shape)))
    before, after = (pricer.prices(each, 8192, seed=1).price for each in (flat, model))
    is_own, at_the_money = LISTED.options.t == EXPIRIES[0], LISTED.options.strike == 17
    assert after[is_own & at_the_money] > 1.2 * before[is_own & at_the_money]
    assert after[~is_own] == pytest.approx(before[~is_own], abs=0.003)
    assert model.vix_tables.seen_later(0.05).n_index_only == 0


@torch.no_grad()
def test_tables_move_the_variance_in_their_windows_alone_and_no_european_price():
    end = EXPIRIES[-1] + WINDOW
    plain = model_on(MARKET, PDV)
    shocks = draw_sobol_shocks(plain, GRID, 2**15, seeded(0, Stream.PRICE))
    models = plain, planted_tables(plain, GRID, EXPIRIES, 2 * BENT)
    without, paths = (simulate(model, GRID, shocks) for model in models)
    first = GRID.timeline.index(EXPIRIES)[0]
    assert torch.equal(paths.variance[:first], without.variance[:first])
    assert (paths.variance[first] / without.variance[first]).log().std() > 0.05

    listed = option_grid([end], [920.0, 1000.0, 1040.0], signs=[1.0], american=False)
    payoffs = torch.from_numpy(listed.payoff(1000 * paths.log_spot[-1].exp().numpy()))
    mean, error = mean_and_error(replicate_means(payoffs.T).numpy())
    # Daily steps have a bias of their own. A tenth is under a tenth of a vol point at the money.
    exact = pde_prices(MARKET, listed).price / MARKET.carry.discount(listed.t)
    assert (np.abs(mean - exact) < 3 * error + 0.1).all()


@pytest.mark.slow
def test_the_fits_standard_error_matches_the_spread_over_seeds():
    plain = model_on(MARKET, PDV)
    quotes = quotes_from(planted_tables(plain, GRID, EXPIRIES), half_spread=0.06)
    call = [contract("vix_option", EXPIRIES[-1], strike=20.0, future=17.0)]
    shifts_under = ModelShifts(call, GRID).on_common_shocks(plain, 2**14, seeded(0, Stream.PRICE))
    prices, claimed = [], []
    for seed in range(16):
        tables, estimates = fitted(quotes, seed)
        model = plain.with_vix_tables(tables)
        prices.append(shifts_under(model).mean())
        pricer = pricer_factory(MARKET, model, paths=4096)(vix_dates(EXPIRIES))
        claimed.append(FitNoise(estimates).std_errors(call, lambda _, same=pricer: same)[0])
    ratio = np.std(prices, ddof=1) / np.sqrt(np.mean(np.square(claimed)))
    assert ratio == pytest.approx(1, abs=3 / np.sqrt(2 * len(prices)))
