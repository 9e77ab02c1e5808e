"""A trade that is read once holds on every later day, and knows what it has paid."""

import datetime as dt
import math

import numpy as np
import pytest

from lovcli.errors import InputError
from lovcli.market.calendar import Exchange
from lovcli.market.fixings import Market
from lovcli.readers.books.schedule import monitored_dates
from tests.products.books import CALL, YEAR, history, read
from tests.support import QUOTE_DATE, facts

EXPIRY = dt.date.fromisoformat(YEAR)
DAYS = [QUOTE_DATE, *monitored_dates("daily", QUOTE_DATE, dt.date(2026, 9, 30), Exchange())]
MONTHS = monitored_dates("monthly", QUOTE_DATE, EXPIRY, Exchange())
MONTHLY = {"monitoring": "monthly"}
NOTE = MONTHLY | {"product": "autocallable", "coupon": "1%", "coupon_barrier": "95%"}
NOTE |= {"autocall_level": "115%", "barrier": "80%", "memory": "yes"}
ROWS = {
    "vanilla": CALL | {"strike": "95%"},
    "digital": CALL | {"product": "digital"},
    "asian": CALL | MONTHLY | {"product": "asian"},
    "geometric": CALL | {"product": "asian", "averaging": "geometric", "monitoring": "daily"},
    "lookback": MONTHLY | {"product": "lookback", "type": "put"},
    "knock-out": CALL | MONTHLY | {"product": "UO", "barrier": "110%", "rebate": 2},
    "knock-in": CALL | {"product": "KI", "type": "put", "barrier": 90},
    "touch": {"product": "one_touch", "barrier": 110, "monitoring": "daily"},
    "range": MONTHLY | {"product": "range_accrual", "lower": "90%", "upper": "110%"},
    "variance": {"product": "variance_swap", "strike": 0.2, "monitoring": "daily"},
    "volatility": MONTHLY | {"product": "volatility_swap", "strike": 0.2},
    "cliquet": MONTHLY | {"product": "cliquet", "local_cap": 0.03, "global_floor": -0.1},
    "note": NOTE,
}


def path(seed):
    moves = np.random.default_rng(seed).normal(0, 0.015, len(DAYS) - 1)
    return 100 * np.exp(np.append(0, moves.cumsum()))


def known(spots, n):
    return {"closes": history(DAYS[: n + 1], spots[: n + 1]), "spot": spots[n]}


def market(spots, n):
    return Market(facts(quote_date=DAYS[n], spot=spots[n]), spots[n], known(spots, n)["closes"])


@pytest.mark.parametrize("name", ROWS)
def test_on_a_later_day_it_is_the_seasoned_row_of_that_day(name):
    [trade] = read(ROWS[name]).trades
    for spots in map(path, range(2)):
        for n in (10, DAYS.index(MONTHS[3]), 200, DAYS.index(EXPIRY), len(DAYS) - 1):
            row = ROWS[name] | {"start_date": QUOTE_DATE}
            seasoned = read(row, quote_date=DAYS[n], **known(spots, n))
            later = trade.resolve(market(spots, n))
            assert (later.contract, later.paid) == (*seasoned.contracts, *seasoned.paid)


def by_hand(name, spots):
    """Every payment of the trade's life, as (date, kind, amount)."""
    daily, monthly = spots[1 : DAYS.index(EXPIRY) + 1], spots[[DAYS.index(d) for d in MONTHS]]
    last, paid, owed = daily[-1], [], 0.0
    for date, spot in zip(MONTHS, monthly, strict=True):
        owed += 0.01
        if name == "knock-out" and spot >= 110:
            return [(date, "rebate", 2)]
        if name == "note" and spot >= 95:
            paid, owed = [*paid, (date, "coupon", owed)], 0.0
        if name == "note" and spot >= 115 and date < EXPIRY:
            return [*paid, (date, "call", 1)]
    returns = np.diff(np.log([100, *monthly]))
    amount = {
        "vanilla": max(last - 95, 0),
        "digital": last > 100,
        "asian": max(monthly.mean() - 100, 0),
        "geometric": max(math.exp(np.log(daily).mean()) - 100, 0),
        "lookback": max(100, *monthly) - last,
        "knock-out": max(last - 100, 0),
        "knock-in": max(100 - last, 0) * (daily.min() <= 90),
        "touch": daily.max() >= 110,
        "range": (abs(monthly - 100) <= 10).mean(),
        "variance": (np.diff(np.log([100, *daily])) ** 2).sum() - 0.04,
        "volatility": math.sqrt(returns @ returns) - 0.2,
        "cliquet": max(np.expm1(returns).clip(max=0.03).sum(), -0.1),
        "note": last / 100 if last < 80 else 1,
    }[name]
    return [*paid, (EXPIRY, "expiry", float(amount))] if amount else paid


@pytest.mark.parametrize("name", ROWS)
def test_what_it_has_paid_once_it_has_ended(name):
    [trade] = read(ROWS[name]).trades
    for spots in map(path, range(8)):
        paid = trade.resolve(market(spots, len(DAYS) - 1)).paid
        assert list(paid) == [(*when, pytest.approx(sum)) for *when, sum in by_hand(name, spots)]


SO_FAR = {
    "asian": ("running_average", lambda x: x[[DAYS.index(d) for d in MONTHS[:4]]].mean()),
    "geometric": ("running_average", lambda x: math.exp(np.log(x[1:]).mean())),
    "range": (
        "running_average",
        lambda x: (abs(x[[DAYS.index(d) for d in MONTHS[:4]]] - 100) <= 10).mean(),
    ),
    "lookback": ("running_max", lambda x: max(100, *x[[DAYS.index(d) for d in MONTHS[:4]]])),
    "variance": (
        "realised_vol",
        lambda x: math.sqrt((np.diff(np.log(x)) ** 2).sum() * 365 / (DAYS[100] - DAYS[0]).days),
    ),
}


@pytest.mark.parametrize("name", SO_FAR)
def test_a_stated_past_is_carried_forward_by_the_closes_since(name):
    column, so_far = SO_FAR[name]
    for spots in map(path, range(4)):
        row = ROWS[name] | {"start_date": QUOTE_DATE, column: so_far(spots[:101])}
        if name in ("range", "lookback"):
            row["start_spot"] = 100
        [trade] = read(row, quote_date=DAYS[100], spot=spots[100]).trades
        end = market(spots, len(DAYS) - 1)
        paid = trade.resolve(Market(end.facts, end.spot, end.closes[100:])).paid
        assert list(paid) == [(*when, pytest.approx(sum)) for *when, sum in by_hand(name, spots)]


@pytest.mark.parametrize("name", SO_FAR)
def test_a_stated_past_that_the_closes_contradict_is_refused(name):
    (column, so_far), spots = SO_FAR[name], path(3)
    row = ROWS[name] | {"start_date": QUOTE_DATE, column: so_far(spots[:101])}
    read(row, quote_date=DAYS[100], **known(spots, 100))
    row[column] *= 0.8 if name != "lookback" else 0.97
    with pytest.raises(InputError, match=f"{column} is .* Correct {column}, or clear it"):
        read(row, quote_date=DAYS[100], **known(spots, 100))


def test_an_expired_trade_is_worth_what_it_has_yet_to_pay():
    spots = np.linspace(100, 120, len(DAYS))
    [trade] = read(CALL | {"payment_date": "2026-10-15"}).trades
    position = trade.resolve(market(spots, len(DAYS) - 1))
    owed = pytest.approx(spots[DAYS.index(EXPIRY)] - 100)
    assert (position.contract.owed, position.paid) == ((("expiry", 15 / 365, owed),), ())


def test_an_expired_row_need_not_tell_what_it_paid():
    [[payment]] = read({"expiry": "2025-09-12", "product": "asian"}).paid
    assert math.isnan(payment.amount)


def test_a_term_can_be_replaced_and_the_trade_says_so():
    [trade] = read(NOTE | {"quantity": -5}).trades
    richer = trade.with_term("coupon", 0.02)
    assert [richer] == list(read(NOTE | {"quantity": -5, "coupon": "2%"}).trades)
    assert trade.terms["coupon"] == 0.01
    assert richer.describe().startswith("Short 5 autocallable called at 115%, with a coupon of 2%")
