"""Every Greek under every model, against closed forms and bumps that share no code with it."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.greeks.bumps import DAY, Bumps, with_vol_shift
from lovcli.localvol.greeks.from_pde import pde_greeks
from lovcli.pricing.book import price_contracts
from lovcli.products.observations import Past
from lovcli.risk.exposure import GREEKS
from tests import quantlib
from tests.quantlib import ql
from tests.support import (
    PUT,
    ScaledVariance,
    book_risk,
    contract,
    flat,
    grid_for,
    model_on,
    option_grid,
    pricer_factory,
    skewed,
    tanh,
    with_dividends,
)

ZERO = {"sensitivity": {"kind": "zero"}}
OF_THE_QUOTES = ("market_vega", "sticky_strike_delta", "sticky_strike_gamma", "hedge_delta")
SIMULATED = [name for name in GREEKS if name not in OF_THE_QUOTES]


def black(spot=100.0, strike=100.0, vol=0.3, rate=0.05, dividend_yield=0.0, t=1.0):
    forward = spot * math.exp((rate - dividend_yield) * t)
    return ql.blackFormula(ql.Option.Call, strike, forward, vol * t**0.5, math.exp(-rate * t))


def geometric_asian(times, spot=100.0, vol=0.3, rate=0.05, dividend_yield=0.0, elapsed=0.0):
    """Kemna and Vorst's call at 100, once the spot has stood still for `elapsed` years."""
    left = np.maximum(np.array(times) - elapsed, 0.0)
    deviation = vol * np.minimum.outer(left, left).mean() ** 0.5
    drift = (rate - dividend_yield - vol**2 / 2) * left.mean() + deviation**2 / 2
    discount = math.exp(-rate * left[-1])
    return ql.blackFormula(ql.Option.Call, 100.0, spot * math.exp(drift), deviation, discount)


def bumped(price, next_close=DAY):
    """The Greeks of a price at a 30% vol, a rate of 5% and a yield of 2%."""

    def at(**changes):
        return price(**{"dividend_yield": 0.02} | changes)

    return {
        "delta": (at(spot=100.1) - at(spot=99.9)) / 0.2,
        "gamma": (at(spot=100.1) - 2 * at() + at(spot=99.9)) / 0.01,
        "vega": (at(vol=0.301) - at(vol=0.299)) * 5,
        "theta": (at(elapsed=1e-6) - at()) * 1e6 * DAY,
        "rho": (at(rate=0.0501) - at(rate=0.0499)) / 2,
        "dividend_risk": (at(dividend_yield=0.0202) - at(dividend_yield=0.0198)) / 2,
        "overnight_theta": at(elapsed=next_close) - at(),
    }


def assert_within_errors(found, expected, bias):
    for name, right in expected.items():
        slack = 4 * found[f"{name}_std_error"] + bias * abs(right)
        assert abs(found[name] - right) < slack < 0.3 * abs(right), name


MONTH = tuple(np.arange(1, 31) * DAY)
TEN_MINUTES = 10 / (24 * 60) * DAY


def european(t):
    return lambda elapsed=0.0, **market: black(t=t - elapsed, **market)


def digital(elapsed=0.0, **market):
    below, above = (black(strike=110.0 + h, t=0.5 - elapsed, **market) for h in (-0.01, 0.01))
    return (below - above) / 0.02


def one_date_autocall(elapsed=0.0, spot=100.0, vol=0.3, rate=0.05, dividend_yield=0.0):
    """A coupon of 5% over 110, and the spot's loss under 80."""
    t, forward = 0.5 - elapsed, spot * math.exp((rate - dividend_yield) * (0.5 - elapsed))
    coupon, loss = (np.log(forward / np.array([110, 80])) / vol - vol * t / 2) / t**0.5
    shares = forward / 100 * norm.cdf(-loss - vol * t**0.5)
    return math.exp(-rate * t) * (0.05 * norm.cdf(coupon) + norm.cdf(loss) + shares)


AUTOCALL = {"coupon": 0.05, "autocall_level": 110.0, "coupon_barrier": 110.0, "barrier": 80.0}
CLOSED_FORMS = {
    "call": (contract("vanilla", 0.5), european(0.5)),
    "digital": (contract("digital", 0.5, strike=110.0), digital),
    "asian": (
        contract("asian", MONTH[-1], closes=MONTH, geometric=True),
        lambda **market: geometric_asian(MONTH, **market),
    ),
    "autocallable": (
        contract("autocallable", 0.5, closes=(0.5,), strike=100.0, **AUTOCALL),
        one_date_autocall,
    ),
}


@pytest.mark.parametrize(("terms", "price"), CLOSED_FORMS.values(), ids=CLOSED_FORMS)
def test_each_greek_at_flat_vol(terms, price):
    found = book_risk([terms], flat(dividend_yield=0.02), ZERO).table.loc[0]
    assert_within_errors(found, bumped(price), bias=0.015)
    assert found["model_delta"] == found["delta"]


@pytest.mark.parametrize("name", ["call", "asian"])
def test_each_greek_under_a_model_that_is_simulated(name):
    (terms, price), local_vol = CLOSED_FORMS[name], flat(0.2, dividend_yield=0.02)
    model = ScaledVariance(model_on(local_vol, {"corridors": 2}).corridors, scale=1.5**2)
    found, expected = book_risk([terms], local_vol, model).table.loc[0], bumped(price)
    # A point on the local vol is a point and a half on the model's.
    expected |= {"vega": 1.5 * expected["vega"], "model_delta": expected["delta"]}
    assert_within_errors(found, expected, bias=0.02)


def test_a_cash_dividends_risk_is_quantlibs():
    def theirs(amount):
        process = quantlib.flat_process(100.0, 0.05, 0.3)
        dividends = ql.DividendVector([quantlib.exercise(73 * DAY).lastDate()], [amount])
        engine = ql.FdBlackScholesVanillaEngine(process, dividends, 400, 400)
        return quantlib.vanilla(146 * DAY, 100.0, PUT, True, engine).NPV()

    put = contract("vanilla", 146 * DAY, sign=-1, american=True)
    found = book_risk([put], with_dividends(flat(), [73 * DAY], [3.0]), ZERO).table.loc[0]
    assert found["dividend_risk"] == pytest.approx((theirs(3.03) - theirs(2.97)) / 2, rel=0.01)
    assert book_risk([put], flat(), ZERO).table["dividend_risk"][0] == 0


@pytest.mark.parametrize("simulated", [False, True])
def test_a_daily_barrier_near_its_level_jumps_up_when_it_survives_a_close(simulated, monkeypatch):
    if simulated:
        monkeypatch.setattr("lovcli.pricing.trades.solvable_part", lambda contract: None)

    def with_days(n_days):
        closes = tuple(np.arange(1, n_days + 1) * DAY)
        return contract("down_and_out", closes[-1], barrier=99.0, closes=closes)

    found = book_risk([with_days(20)], flat(), ZERO, paths=32768).table.loc[0]
    today, tomorrow = (down_and_out_by_quadrature(n_days) for n_days in (20, 19))
    expected = tomorrow - today
    assert abs(found["overnight_theta"] - expected) < 4 * found["overnight_theta_std_error"] + 0.001
    assert found["theta"] < 4 * expected < 0


def down_and_out_by_quadrature(n_days):
    log_spots = np.log(99.0) + (np.arange(1500) + 0.5) * 0.0004
    drift, deviation = (0.05 - 0.3**2 / 2) * DAY, 0.3 * DAY**0.5

    def day_before(starts):
        density = norm.pdf(log_spots - starts[:, None], drift, deviation)
        return math.exp(-0.05 * DAY) * 0.0004 * density

    values, step = np.maximum(np.exp(log_spots) - 100, 0), day_before(log_spots)
    for _ in range(n_days - 1):
        values = step @ values
    return (day_before(np.log([100.0])) @ values)[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_daily_asians_theta_ten_minutes_before_a_close(seed):
    closes = (TEN_MINUTES, *(TEN_MINUTES + t for t in MONTH))
    terms = contract("asian", closes[-1], closes=closes, geometric=True)
    risk = book_risk([terms], flat(dividend_yield=0.02), ZERO, TEN_MINUTES, seed=seed)
    expected = bumped(lambda **market: geometric_asian(closes, **market), TEN_MINUTES)
    thetas = {name: expected[name] for name in ("theta", "overnight_theta")}
    assert_within_errors(risk.table.loc[0], thetas, bias=0.01)


@pytest.mark.slow
def test_a_lookback_at_the_money_has_the_delta_of_its_maximum():
    found = book_risk([contract("lookback", 1.0)], flat(), ZERO).table.loc[0]
    assert found["delta"] == pytest.approx(1.233, abs=0.005)


def test_memory_moves_with_the_spot_so_a_floating_lookback_is_linear_in_it():
    model = {"kind": "running_max", "running": {"beta": 8.0}}
    terms = contract("lookback", 0.25, sign=-1, strike=None)
    found = book_risk([terms], flat(), model, paths=1024).table.loc[0]
    assert abs(found["lov_price"] - found["lv_price"]) > 10 * found["std_error"]
    on_the_greeks_steps = found["lov_price"] + found["step_bias"]
    assert found["delta"] == pytest.approx(on_the_greeks_steps / 100, rel=0.01)
    assert abs(found["gamma"]) < 2e-5


def test_shifts_of_the_vol_add():
    twice = with_vol_shift(with_vol_shift(flat(), 0.05), 0.01)
    assert twice.deviation(1.0) == pytest.approx(0.36)


@pytest.mark.slow
def test_the_models_own_delta_is_the_regression_of_the_payoff_on_the_first_move():
    local_vol, t = skewed(), 20 * DAY
    model = model_on(local_vol, {"kind": "pdv"})
    found = book_risk([contract("vanilla", t)], local_vol, model).table.loc[0]

    grid = grid_for(local_vol, [t], steps_per_year=365)
    paths = simulate(model, grid, draw_shocks(model, grid, 400_000, seeded(1, Stream.PRICE)))
    move, end = (paths.spot(n).detach().double().numpy() - 100 for n in (1, -1))
    # Half a share's gains take out most of the noise, and their own slope is known.
    samples = (np.maximum(end, 0) - end / 2) * (move - move.mean()) / move.var()
    expected = math.exp(-0.05 * t) * samples.mean() + 0.5
    noise = 3 * math.hypot(samples.std() / len(samples) ** 0.5, found["model_delta_std_error"])
    assert abs(found["model_delta"] - expected) < noise < abs(expected - found["delta"]) / 2


@pytest.mark.slow
def test_each_greeks_spread_over_seeds_is_its_stated_error(monkeypatch):
    monkeypatch.setattr("lovcli.pricing.book.MAX_ROUNDS", 1)  # the prices are not judged here
    t, local_vol = 9 * DAY, skewed(rate=0.2, dividend_yield=0.02)
    closes = (3 * DAY, 6 * DAY, t)
    levels = {"autocall_level": 102.0, "coupon_barrier": 98.0, "barrier": 95.0}
    contracts = [
        contract("up_and_out", t, barrier=110.0),
        contract("autocallable", t, closes=closes, coupon=0.01, strike=100.0, **levels),
        contract("vanilla", t, sign=-1, strike=104.0, american=True),
    ]
    tables = [
        book_risk(contracts, local_vol, tanh(0.4, kappa=50), paths=512, seed=seed).table
        for seed in range(20)
    ]
    greeks = np.array([table[SIMULATED] for table in tables])
    errors = np.array([table[[f"{name}_std_error" for name in SIMULATED]] for table in tables])
    ratios = greeks.std(axis=0, ddof=1) / (errors**2).mean(axis=0) ** 0.5
    # Twenty seeds measure one ratio to 16%, so each Greek is judged over the contracts.
    assert ((ratios.mean(axis=0) > 0.7) & (ratios.mean(axis=0) < 1.4)).all(), ratios


def test_a_totals_error_knows_that_a_long_and_a_short_cancel():
    asian = contract("asian", 0.1)
    risk = book_risk([asian, asian], flat(), ZERO, paths=256)
    [error, _] = risk.table["gamma_std_error"]
    assert risk.total("gamma", np.array([1.0, -1.0])) == (0, 0)
    assert risk.total("gamma", np.array([1.0, 2.0]))[1] == pytest.approx(3 * error)


MOVES = [(spot, vol) for spot in (-0.2, 0.0, 0.1) for vol in (-0.05, 0.0)]


def test_ladder_points_are_closed_forms_at_flat_vol():
    contracts, prices = zip(*CLOSED_FORMS.values(), strict=True)
    sizes = np.array([2.0, -30.0, 1.0, 100.0])
    ladder = book_risk(contracts, flat(), ZERO).ladder(sizes, MOVES)
    for point in ladder.itertuples():
        market = {"spot": 100 * (1 + point.spot_move), "vol": 0.3 + point.vol_move}
        expected = sizes @ [price(**market) - price() for price in prices]
        assert abs(point.pnl - expected) <= 4 * point.std_error + 0.002 * abs(expected) < 0.5


def test_ladder_points_are_full_repricings_under_a_model_even_past_a_barrier():
    contracts = [
        contract("down_and_in", 0.1, sign=-1, barrier=85.0),
        contract("up_and_out", 0.1, barrier=115.0),
        contract("lookback", 0.1, past=Past(0.1, None, 100.0, stated=(("running_max", 105.0),))),
    ]
    settings, sizes = tanh(0.45, kappa=30), np.array([1.0, 5.0, -1.0])
    today = book_risk(contracts, flat(), settings, paths=8192)
    for point in today.ladder(sizes, MOVES[::2]).itertuples():
        market = flat(0.3 + point.vol_move, spot=100 * (1 + point.spot_move))
        model = model_on(flat(), settings)
        then = price_contracts(contracts, pricer_factory(market, model, paths=8192))
        expected = sizes @ (then["lov_price"] - today.table["lov_price"])
        errors = [
            point.std_error,
            *(sizes * then["std_error"]),
            *(sizes * today.table["std_error"]),
        ]
        assert abs(point.pnl - expected) < 4 * math.hypot(*errors) < 0.3


def test_expiries_that_share_a_sweep_keep_their_prices_and_greeks():
    local_vol, days = with_dividends(skewed(), [0.15], [2.0]), np.arange(62, 91, 4)
    crowd = option_grid(days * DAY, [90.0, 100.0, 110.0])
    prices, greeks = pde_greeks(local_vol, crowd, Bumps.of(local_vol, DAY))
    rows = crowd.by_expiry()[0]
    alone, own = pde_greeks(local_vol, crowd[rows], Bumps.of(local_vol, DAY))
    assert (prices.price[rows] != alone.price).any(), "the sweep was not shared"
    assert prices.price[rows] == pytest.approx(alone.price, abs=0.001)
    assert ((greeks.iloc[rows].to_numpy() - own).abs().max() < 0.01 * own.abs().max()).all()


def test_an_option_has_the_same_greeks_in_a_sweep_of_many_blocks():
    local_vol, expiries = with_dividends(skewed(), [0.15], [2.0]), np.arange(62, 91, 6) * DAY
    crowd = option_grid(expiries, np.linspace(90.0, 110.0, 60), signs=[PUT])
    prices, greeks = pde_greeks(local_vol, crowd)
    rows = np.arange(59, len(crowd), 60)  # one of each expiry, so that the grids are the same
    few, own = pde_greeks(local_vol, crowd[rows])
    assert prices.price[rows] == pytest.approx(few.price, abs=1e-9)
    assert greeks.iloc[rows].to_numpy() == pytest.approx(own.to_numpy(), abs=1e-7)
