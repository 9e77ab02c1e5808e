"""Properties of every product, alone and on a basket, along seeded random paths.

One side of each comparison is the payoff on paths, as the pricers run it. The other is the same
trade resolved against fixings, as a book is on a later day.
"""

import datetime as dt
import itertools
from collections import Counter
from functools import cache
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest

from lovcli.market.calendar import Exchange
from lovcli.market.fixings import Market, Markets
from lovcli.market.settings import InputSettings
from lovcli.products.book import HeldBook
from lovcli.products.registry import PRODUCTS
from lovcli.readers.books.schedule import monitored_dates
from tests.products.books import OnePath, history
from tests.support import QUOTE_DATE, facts

EXPIRY, LATER = dt.date(2025, 11, 14), dt.date(2025, 9, 29)
DAYS = [QUOTE_DATE, *monitored_dates("daily", QUOTE_DATE, dt.date(2025, 11, 20), Exchange())]
STARTS = {"ONE": 100.0, "TWO": 40.0}
CALL, PUT = {"type": "call", "strike": "98%"}, {"type": "put", "strike": "103%"}
WEEKLY, DAILY = {"monitoring": "weekly"}, {"monitoring": "daily"}
CORRIDOR = {"lower": "90%", "upper": "109%"}
NOTE = WEEKLY | {"coupon": "1%", "barrier": "91%"}
AUTOCALL = NOTE | {"product": "autocallable", "autocall_level": "107%", "coupon_barrier": "98%"}
ROWS = [
    CALL | {"product": "vanilla", "exercise": "european"},
    PUT | {"product": "vanilla", "exercise": "european", "payment_date": DAYS[-2]},
    CALL | {"product": "vanilla", "exercise": "european", "start_date": LATER, "notional": 50},
    PUT | {"product": "digital"},
    CALL | {"product": "up_and_out", "barrier": "108%", "rebate": "1%"} | DAILY,
    CALL | {"product": "up_and_out", "barrier": "108%", "rebate": "1%", "rebate_at": "expiry"},
    PUT | {"product": "down_and_out", "barrier": "92%", "start_date": LATER} | WEEKLY,
    CALL | {"product": "up_and_in", "barrier": "106%", "rebate": "2%"} | WEEKLY,
    PUT | {"product": "down_and_in", "barrier": "93%"},
    CALL | {"product": "double_knock_out", "rebate": "1%"} | CORRIDOR,
    PUT | {"product": "double_knock_in"} | CORRIDOR | DAILY,
    {"product": "one_touch", "barrier": "107%", "rebate_at": "hit"} | DAILY,
    {"product": "one_touch", "barrier": "94%"},
    {"product": "no_touch"} | CORRIDOR | WEEKLY,
    CALL | {"product": "asian"} | DAILY,
    PUT | {"product": "asian", "averaging": "geometric", "start_date": LATER} | WEEKLY,
    {"product": "lookback", "type": "put"},
    CALL | {"product": "lookback"} | WEEKLY,
    {"product": "range_accrual"} | CORRIDOR | DAILY,
    {"product": "corridor_variance"} | CORRIDOR | WEEKLY,
    {"product": "variance_swap", "strike": 0.3},
    {"product": "variance_swap", "strike": 0.3, "vol_cap": 0.33, "vega_notional": 1},
    {"product": "volatility_swap", "strike": 0.3, "start_date": LATER} | WEEKLY,
    {"product": "cliquet", "local_cap": 0.02, "global_floor": -0.1} | WEEKLY,
    AUTOCALL | {"memory": "yes", "step_down": "1%", "first_call_date": "2025-10-03"},
    AUTOCALL | {"barrier_monitoring": "daily", "start_date": LATER, "payment_date": DAYS[-2]},
    NOTE | {"product": "reverse_convertible", "barrier_monitoring": "continuous"},
    NOTE | {"product": "reverse_convertible", "payment_lag": 3},
    NOTE
    | {"product": "phoenix", "autocall_level": "104%", "call_monitoring": "daily"}
    | {"memory": "yes", "payment_lag": 2},
    NOTE | {"product": "athena", "autocall_level": "104%", "last_call_date": "2025-10-31"},
    NOTE | {"product": "fcn", "strike": "95%", "autocall_level": "108%", "floor": "92%"},
    NOTE
    | {"product": "snowball", "autocall_level": "106%", "call_monitoring": "daily"}
    | {"first_call_date": "2025-10-17"},
    {"product": "note", "participation": 2, "cap": "9%", "buffer": "5%", "absolute_return": "yes"},
    {"product": "note", "digital_return": "4%", "barrier": "95%", "maturity_coupon": "1%"},
    NOTE | {"product": "note", "averaging_out_dates": "2025-10-31;2025-11-07;2025-11-14"},
    AUTOCALL
    | {"averaging_in_dates": "2025-09-15;2025-09-17;2025-09-18", "barrier_monitoring": "daily"},
    {"product": "accumulator", "strike": "95%", "barrier": "105%", "gearing": 2, "payment_lag": 2}
    | {"guaranteed_until": "2025-10-03"}
    | WEEKLY,
    {"product": "decumulator", "strike": "104%", "barrier": "92%", "gearing": 2} | DAILY,
    CALL | {"product": "up_and_out", "barrier": "105%", "rebate": "1%", "payment_lag": 4} | DAILY,
]
UNDERLYINGS = {
    "alone": {"underlying": "ONE"},
    "worst": {"underlying": "ONE;TWO", "basket": "worst"},
    "average": {"underlying": "ONE;TWO", "basket": "average", "weights": "70%;30%"},
}
LEVELS = {
    "alone": lambda one, two: one,
    "worst": lambda one, two: np.minimum(one / one[0], two / two[0]),
    "average": lambda one, two: 0.7 * one / one[0] + 0.3 * two / two[0],
}


@cache
def closes(seed):
    moves = np.random.default_rng(seed).normal(0, 0.03, (len(STARTS), len(DAYS) - 1))
    growth = np.exp(np.pad(moves, [(0, 0), (1, 0)]).cumsum(axis=1))
    return dict(zip(STARTS, growth * [[start] for start in STARTS.values()], strict=True))


def markets(seed, n, splits):
    """Day n, with the closes as a history file of that day would show them."""
    by_name = {}
    for name, spots in closes(seed).items():
        day, ratio = splits.get(name, (len(DAYS), 1.0))
        table = history(DAYS[: n + 1], spots[: n + 1] / (ratio if day <= n else 1.0))
        table.loc[table.index == day, "split"] = ratio
        spot = table["close"].iloc[-1]
        by_name[name] = Market(facts(symbol=name, quote_date=DAYS[n], spot=spot), spot, table)
    return Markets({name: market.facts for name, market in by_name.items()}, by_name.get)


def level(kind, seed, n, book, row):
    """The row's underlying from day n on, in the units in which its contract is written then."""
    spots = closes(seed).values()
    if kind == "alone":
        return next(iter(spots))[n:]
    start = DAYS.index(book.trades[row].start_date)
    return LEVELS[kind](*(np.append(x[min(start, n)], x[n:]) for x in spots))[1:]


def walk(kind, rows, seed, days, splits=None):
    """Yield, on each day, every row's cash by kind: what it has paid, and what it goes on to."""
    table = pd.DataFrame([{"expiry": EXPIRY} | UNDERLYINGS[kind] | row for row in rows])
    held = HeldBook(table, InputSettings(), DAYS[-1])
    for n in days:
        today = markets(seed, n, splits or {})
        book, cash = held.on(today, solved=None), []
        times = [today.facts["ONE"].years_to(day) for day in DAYS[n:]]
        shares = today.of("ONE").spot / closes(seed)["ONE"][n] if kind == "alone" else 1.0
        for row, position in enumerate(book.positions):
            path = OnePath(dict(zip(times, shares * level(kind, seed, n, book, row), strict=True)))
            amounts = Counter()
            for payment in position.paid:
                amounts[payment.kind] += position.size * payment.amount
            for payment in position.contract.payments(path):
                amounts[payment.kind] += position.size * float(payment.value)
            cash.append({name: amount for name, amount in amounts.items() if abs(amount) > 1e-12})
        yield book, cash


def rows_for(kind):
    """A basket's level starts with its trade, so no one path of it serves a later start.

    Nor does one serve an average, which is of each name.
    """
    by_name = {"start_date", "averaging_in_dates", "averaging_out_dates"}
    return [row for row in ROWS if kind == "alone" or by_name.isdisjoint(row)]


def test_every_product_that_has_fixings_is_here():
    without_fixings = {"stock", "vix_future", "vix_option"}
    assert {row["product"] for row in ROWS} == PRODUCTS.keys() - without_fixings


@pytest.mark.parametrize("kind", UNDERLYINGS)
def test_walked_day_by_day_a_trade_pays_what_its_payoff_pays_on_that_path(kind):
    statuses = set()
    for seed in range(4):
        (_, at_the_start), *later = walk(kind, rows_for(kind), seed, range(len(DAYS)))
        for book, cash in later:
            assert cash == [pytest.approx(row, rel=1e-9) for row in at_the_start]
            statuses.update(contract.status for contract in book.contracts)
        assert all(contract.t == 0 and not contract.owed for contract in book.contracts)
    assert statuses == {"live", "knocked_in", "knocked_out", "expires_today", "expired"}


def paid_by(timetable, spots):
    """What a timetable pays on one path, `spots` by time, read as literally as it can be."""
    held, corridor, paid = np.array(timetable.start), timetable.corridor, Counter()
    for t, spot in spots.items():
        is_watched = corridor and (corridor.closes is None or t in corridor.closes)
        if is_watched and t <= timetable.t and not corridor.lower < spot < corridor.upper:
            for state, to in enumerate(corridor.leads_to):
                paid[corridor.rebate_paid or "at once"] += corridor.rebate * held[state]
                if to is not None:
                    held[to] += held[state]
                held[state] = 0.0
        for date in (date for date in timetable.dates if date.t == t):
            for pays in (pays for pays in date.pays if pays.lower <= spot < pays.upper):
                paid[pays.paid] += held[pays.state] * (pays.cash + pays.shares * spot)
            before, held = held, 0 * held
            for move in (move for move in date.moves if move.lower <= spot < move.upper):
                held[move.to] += move.weight * before[move.state]
    if option := timetable.besides:
        last = timetable.dates[-1].pays[-1].paid
        paid[last] += max(option.sign * (spots[option.t] - option.strike), 0.0)
    return {t: amount for t, amount in paid.items() if abs(amount) > 1e-12}


def test_a_timetable_pays_what_the_payoff_pays_on_any_path_and_after_any_past():
    rows = [*ROWS, AUTOCALL | {"memory": "yes", "barrier_monitoring": "daily", "strike": "95%"}]
    rows += [ROWS[7] | {"payment_date": DAYS[-2]}, ROWS[12] | {"rebate": 0.2}]
    n_compared, n_in_arrears = 0, 0
    for seed, n in itertools.product(range(8), range(0, DAYS.index(EXPIRY), 6)):
        _, (book, _) = walk("alone", rows, seed, [0, n])
        facts = markets(seed, n, {}).facts["ONE"]
        spots = dict(zip(map(facts.years_to, DAYS[n:]), closes(seed)["ONE"][n:], strict=True))
        for contract in filter(attrgetter("timetable"), book.contracts):
            expected, at_once = Counter(), getattr(contract, "rebate_at_hit", False)
            for payment in contract.payments(OnePath(spots)):
                t = "at once" if at_once and payment.kind == "rebate" else payment.t
                expected[t] += float(payment.value)
            expected = {t: amount for t, amount in expected.items() if abs(amount) > 1e-12}
            assert paid_by(contract.timetable, spots) == pytest.approx(expected, rel=1e-9)
            n_compared += 1
            n_in_arrears += any(contract.timetable.start[1:])
    assert n_compared > 300
    assert n_in_arrears > 10


@pytest.mark.parametrize("kind", UNDERLYINGS)
def test_a_split_at_any_date_changes_nothing_that_a_trade_pays(kind):
    rows, random = rows_for(kind), np.random.default_rng(31)
    if kind == "alone":
        in_money = {"strike": 97, "barrier": 109, "rebate": 1.5, "quantity": -7}
        rows += [
            ROWS[0] | {"strike": 97, "quantity": 3},
            ROWS[4] | in_money,
            AUTOCALL | {"autocall_level": 106, "coupon_barrier": 97, "barrier": 90, "strike": 95},
        ]
    expiry = DAYS.index(EXPIRY)
    for seed, day in enumerate([1, DAYS.index(LATER), *random.integers(2, expiry, 5), expiry]):
        ratios = random.choice([0.1, 1.05, 1.25, 2.0, 10.0], 2)
        splits = {"ONE": (day, ratios[0]), "TWO": (random.integers(1, expiry), ratios[1])}
        days = sorted({0, day - 1, day, day + 1, expiry, len(DAYS) - 1})
        [(_, unsplit)] = walk(kind, rows, seed, [0])
        for _, cash in walk(kind, rows, seed, days, splits):
            assert cash == [pytest.approx(row, rel=1e-9) for row in unsplit]
