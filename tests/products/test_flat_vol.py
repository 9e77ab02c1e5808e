"""Every product and term at flat vol, against QuantLib, a closed form or a slow simulation."""

import datetime as dt
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

from lovcli.localvol.pde.prices import pde_prices
from lovcli.market.calendar import Exchange
from lovcli.readers.books.schedule import monitored_dates
from tests import quantlib
from tests.products.books import CALL, YEAR, ZERO, KnownPath, history, price, read
from tests.quantlib import ql
from tests.support import (
    QUOTE_DATE,
    book_risk,
    flat,
    option_grid,
    skewed,
    with_dividends,
)

PUT, DISCOUNT = CALL | {"type": "put"}, math.exp(-0.05)
# Counted back from 2026-09-15, with Sunday 2026-03-15 moved on a day.
QUARTERS = np.array([91, 182, 273, 365]) / 365
QUARTERLY, LAST_YEAR, IN_SIX_MONTHS = {"monitoring": "quarterly"}, "2024-09-15", "2026-03-16"


def by(engine, option, *more):
    option.setPricingEngine(engine(quantlib.flat_process(100.0, 0.05, 0.3), *more))
    return option.NPV()


def barrier(kind, level, rebate=0.0, sign=1, t=1.0):
    option = ql.BarrierOption(kind, level, rebate, quantlib.payoff(sign, 100), quantlib.exercise(t))
    return by(ql.AnalyticBarrierEngine, option)


def double(kind):
    option = ql.DoubleBarrierOption(kind, 80, 130, 0, quantlib.payoff(1, 100), quantlib.exercise(1))
    return by(ql.AnalyticDoubleBarrierEngine, option)


def put_with(exercise):
    return by(
        ql.FdBlackScholesVanillaEngine,
        ql.VanillaOption(quantlib.payoff(-1, 100), exercise),
        400,
        400,
    )


def touch_chance(level):
    drift, b = 0.05 - 0.045, math.log(level / 100)
    side = np.sign(b)
    return norm.cdf(side * (drift - b) / 0.3) + math.exp(2 * drift * b / 0.09) * norm.cdf(
        -side * (drift + b) / 0.3
    )


def seasoned_asian():
    """Half a call at 70 on the year to come: its forward, and a small put by simulation."""
    moves = 0.005 / 100 + 0.03 * np.random.default_rng(0).standard_normal((100, 50_000))
    average = 100 * np.exp(moves.cumsum(axis=0) - moves / 2).mean(axis=0)
    return DISCOUNT * (100 * math.expm1(0.05) / 0.05 - 70 + (70 - average).clip(0).mean()) / 2


def quarterly(payoff):
    """The mean of a function of the spots on today and four quarters: (5, paths)."""
    steps = np.diff(QUARTERS, prepend=0)[:, None]
    half = np.random.default_rng(0).standard_normal((4, 1_000_000))
    moves = 0.005 * steps + 0.3 * steps**0.5 * np.hstack([half, -half])
    return payoff(100 * np.exp(np.vstack([0 * moves[0], moves.cumsum(axis=0)]))).mean()


def autocall(spots, memory):
    cash, alive, owed = 0.0, True, 0.0
    for t, spot in zip(QUARTERS, spots[1:], strict=True):
        owed = owed + 0.03
        cash = cash + alive * math.exp(-0.05 * t) * (owed * (spot >= 90) + (spot >= 105))
        alive, owed = alive & (spot < 105), np.where(spot >= 90, 0, owed) * memory
    return cash + alive * DISCOUNT * np.where(spot < 70, spot / 100, 1)


def squared_returns(spots):
    return (np.diff(np.log(spots), axis=0) ** 2).sum(axis=0)


def rebate_on_quarters(spots):
    hit = spots[1:] >= 120
    first = np.exp(-0.05 * QUARTERS)[hit.argmax(axis=0)]
    return np.where(hit.any(axis=0), 20 * first, DISCOUNT * (spots[-1] - 100).clip(0))


NOTE = QUARTERLY | {
    "product": "autocallable",
    "coupon": "3%",
    "coupon_barrier": "90%",
    "autocall_level": "105%",
    "barrier": "70%",
}
CLIQUET = QUARTERLY | {
    "product": "cliquet",
    "local_cap": 0.08,
    "local_floor": "-5%",
    "global_floor": 0,
}
LATE, HALF = {"start_date": IN_SIX_MONTHS, "strike": "100%"}, 183 / 365
CASES = {
    "rebate at the hit": (CALL | {"product": "UO", "barrier": 130, "rebate": 5}, lambda: 3.394),
    "rebate at expiry": (
        CALL | {"product": "Up & Out", "barrier": "130%", "rebate": 20, "rebate_at": "expiry"},
        lambda: barrier(ql.Barrier.UpOut, 130) + 20 * DISCOUNT * touch_chance(130),
    ),
    "knock-in's rebate": (
        PUT | {"product": "KI", "barrier": 80, "rebate": 3},
        lambda: barrier(ql.Barrier.DownIn, 80, 3, -1),
    ),
    "rebate on dates": (
        CALL | QUARTERLY | {"product": "KO", "barrier": 120, "rebate": 20},
        lambda: quarterly(rebate_on_quarters),
    ),
    "barrier at expiry": (
        CALL | {"product": "DO", "barrier": 110, "monitoring": "expiry"},
        lambda: quarterly(lambda x: DISCOUNT * (x[-1] - 100) * (x[-1] > 110)),
    ),
    "double out": (
        CALL | {"product": "DKO", "lower_barrier": 80, "upper_barrier": 130},
        lambda: double(ql.DoubleBarrier.KnockOut),
    ),
    "double in": (
        CALL | {"product": "DKI", "lower_barrier": 80, "upper_barrier": 130},
        lambda: double(ql.DoubleBarrier.KnockIn),
    ),
    "knocked in": (PUT | {"product": "DI", "barrier": 80, "barrier_hit": "yes"}, lambda: 9.354),
    "running max": (CALL | {"product": "lookback", "running_max": 140}, lambda: 44.24),
    "seasoned asian": (
        CALL | {"product": "asian", "start_date": LAST_YEAR, "running_average": 130},
        seasoned_asian,
    ),
    "geometric": (CALL | {"product": "asian", "averaging": "geometric"}, lambda: 7.496),
    "forward start": (
        CALL | LATE,
        lambda: by(
            ql.AnalyticEuropeanEngine,
            ql.VanillaOption(quantlib.payoff(1, 100), quantlib.exercise(HALF)),
        ),
    ),
    "forward barrier": (
        PUT | LATE | {"product": "DI", "barrier": "90%"},
        lambda: barrier(ql.Barrier.DownIn, 90, 0, -1, HALF),
    ),
    "forward american": (
        PUT | LATE | {"exercise": "american"},
        lambda: put_with(quantlib.exercise(HALF, True)),
    ),
    "paid late": (CALL | {"payment_date": "2027-09-15"}, lambda: 13.537),
    "bermudan": (
        PUT | QUARTERLY | {"exercise": "bermudan"},
        lambda: put_with(ql.BermudanExercise([quantlib.date_at(t) for t in QUARTERS])),
    ),
    "digital": (PUT | {"product": "digital"}, lambda: DISCOUNT * norm.cdf(-0.005 / 0.3)),
    "one touch": ({"product": "one_touch", "barrier": 125}, lambda: DISCOUNT * touch_chance(125)),
    "no touch": ({"product": "no touch", "barrier": 80}, lambda: DISCOUNT * (1 - touch_chance(80))),
    "variance": ({"product": "variance_swap", "strike": 0.35}, lambda: DISCOUNT * (0.09 - 0.35**2)),
    "seasoned variance": (
        {"product": "var swap", "strike": "20%", "start_date": LAST_YEAR, "realised_vol": 0.5},
        lambda: DISCOUNT * ((0.25 + 0.09) / 2 - 0.04),
    ),
    "volatility": (
        QUARTERLY | {"product": "volatility_swap", "strike": 0.1},
        lambda: quarterly(lambda x: DISCOUNT * (squared_returns(x) ** 0.5 - 0.1)),
    ),
    "cliquet": (
        CLIQUET,
        lambda: quarterly(
            lambda x: DISCOUNT * (x[1:] / x[:-1] - 1).clip(-0.05, 0.08).sum(0).clip(0)
        ),
    ),
    "autocallable": (NOTE, lambda: quarterly(lambda x: autocall(x, False))),
    "with memory": (NOTE | {"memory": "yes"}, lambda: quarterly(lambda x: autocall(x, True))),
    "vix future": ({"product": "vix_future", "expiry": "2025-11-19"}, lambda: 30.0),
    "vix option": (
        {"product": "vix_option", "expiry": "2025-11-19", "type": "put", "strike": 34},
        lambda: 4 * math.exp(-0.05 * 65 / 365),
    ),
}


@pytest.fixture(scope="module")
def priced():
    return price(read(*(row for row, _ in CASES.values()))).set_axis(list(CASES))


@pytest.mark.parametrize("name", CASES)
def test_price(priced, name):
    found, expected = priced.loc[name], CASES[name][1]()
    # The slow simulations have an error of about 0.1% themselves.
    assert abs(found["lov_price"] - expected) < 4 * found["std_error"] + 0.002 * abs(expected)
    notional = 100 if "type" in CASES[name][0] else 1
    assert found["std_error"] <= max(0.0025 * abs(expected), 1e-4 * notional)


def test_a_bermudan_has_a_premium_over_the_european(priced):
    assert priced.loc["bermudan", "european_price"] == pytest.approx(9.354, abs=0.002)


def test_greeks_of_new_terms_match_bumps_of_their_closed_forms():
    def digital(spot=100.0, vol=0.3):
        return DISCOUNT * norm.cdf((math.log(spot / 100) + 0.05 - vol**2 / 2) / vol)

    rows = [CALL | {"product": "digital"}, CALL | LATE, {"product": "variance_swap", "strike": 0.3}]
    book = book_risk(read(*rows).contracts, flat(), ZERO).table
    binary, forward_start, swap = (book.loc[row] for row in range(3))
    assert binary["delta"] == pytest.approx((digital(101) - digital(99)) / 2, rel=0.03)
    assert forward_start["delta"] == pytest.approx(forward_start["lov_price"] / 100, rel=0.01)
    assert swap["vega"] == pytest.approx(DISCOUNT * 2 * 0.3 * 0.01, rel=0.02)
    assert swap["theta"] == pytest.approx(-DISCOUNT * 0.09 / 365, rel=0.02)


def test_dividends_are_not_returns():
    swap = {"product": "variance_swap", "strike": 0, "monitoring": "weekly"}
    found = price(read(swap), with_dividends(flat(), [0.3], [15.0]), paths=8192).iloc[0]
    assert (
        abs(found["lov_price"] - DISCOUNT * 0.09) < 4 * found["std_error"] < 0.005 * DISCOUNT * 0.09
    )


@pytest.mark.parametrize(
    "model", [{"sensitivity": {"kind": "zero"}}, {"kind": "pdv"}], ids=["lv", "pdv"]
)
def test_a_variance_swap_matches_its_replication_from_vanillas(model):
    local_vol, t = skewed(), 31 / 365
    # As steep as an index's, so that daily steps alone would miss.
    steep = np.log(0.16) - 0.9 * local_vol.surface.knots.clip(max=0.3) * np.ones((3, 1))
    local_vol = replace(local_vol, surface=replace(local_vol.surface, log_vols=steep, width=0.16))
    swap = {"product": "variance_swap", "strike": 0, "monitoring": "daily", "expiry": "2025-10-16"}
    found = price(read(swap), local_vol, model, paths=8192).iloc[0]
    forward = local_vol.carry.forward(np.array([t]))[0]
    strikes = forward * np.exp(np.linspace(-2, 2, 2001))
    calls, puts = pde_prices(local_vol, option_grid([t], strikes, american=False)).price.reshape(
        2, -1
    )
    replicated = 2 / t * np.trapezoid(np.minimum(calls, puts) / strikes**2, strikes)
    assert found["lov_price"] == pytest.approx(replicated, rel=0.01)


@pytest.mark.parametrize(
    "row",
    [
        CALL | {"product": "asian"},
        CALL | {"product": "asian", "averaging": "geometric"},
        {"product": "lookback", "type": "put"},
        PUT | {"product": "down_and_in", "barrier": "90%"},
        {"product": "one_touch", "barrier": 110},
        {"product": "range_accrual", "lower": 90, "upper": 110},
        {"product": "corridor_variance", "upper": 105},
        {"product": "volatility_swap", "strike": 0},
        CLIQUET,
        NOTE | {"memory": "yes", "autocall_level": "500%"},
    ],
    ids=lambda row: row["product"],
)
def test_a_trade_seasoned_along_a_path_pays_what_it_would_have_from_its_start(row):
    """On each path, so that the two prices agree on average. The dates are in mid-period."""
    row, today, expiry = (
        row | {"monitoring": "monthly"},
        dt.date(2026, 3, 4),
        dt.date.fromisoformat(YEAR),
    )
    days = [QUOTE_DATE, *monitored_dates("daily", QUOTE_DATE, expiry, Exchange())]
    [new] = read(row).contracts
    for seed in range(6):
        spots = 100 * np.exp(
            np.append(0, np.random.default_rng(seed).normal(0, 0.02, len(days) - 1).cumsum())
        )
        n = days.index(today)
        known = {
            "closes": history(days[: n + 1], spots[: n + 1]),
            "spot": spots[n],
            "quote_date": today,
        }
        [seasoned] = read(row | {"start_date": QUOTE_DATE}, **known).contracts
        from_start = new.cash_flows(OnePath(days, spots, paid_after=today)).item()
        assert seasoned.cash_flows(OnePath(days[n:], spots[n:], today)).item() == pytest.approx(
            from_start, rel=1e-4, abs=1e-7
        )


class OnePath(KnownPath):
    """Known spots at no rate, where only what is paid after a date counts."""

    def __init__(self, days, spots, paid_after):
        self.spots = {(day - days[0]).days: spot for day, spot in zip(days, spots, strict=True)}
        self.counts_after = (paid_after - days[0]).days

    def spot(self, t):
        return torch.tensor([self.spots[round(365 * t)]])

    def pay(self, amount, t):
        return amount * (round(365 * t) > self.counts_after)
