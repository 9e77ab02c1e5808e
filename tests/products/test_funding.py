"""Funding spreads, payment lags, barrier shifts and agreed counts, on products other than notes."""

import datetime as dt
import math

import numpy as np
import pytest

from lovcli.errors import InputError
from tests import quantlib
from tests.pricing import test_baskets as baskets
from tests.products import literal_note as literal
from tests.products.books import CALL, ZERO, history, price, read
from tests.products.test_flat_vol import barrier as black_barrier
from tests.quantlib import ql
from tests.support import book_risk, flat

PUT, SPREAD = CALL | {"type": "put"}, {"funding_spread": "4%"}
KNOCK_OUT = CALL | {"product": "up_and_out", "barrier": 130}
PAID_AT_EXPIRY = [
    CALL,
    KNOCK_OUT,
    PUT | {"product": "down_and_in", "barrier": 80},
    CALL | {"product": "digital"},
    CALL | {"product": "asian", "monitoring": "monthly"},
    CALL | {"strike": "100%", "start_date": "2026-03-16", "notional": 1},
    {"product": "variance_swap", "strike": 0.2},
    {"product": "vix_option", "type": "call", "strike": 20},
]


@pytest.mark.parametrize("row", PAID_AT_EXPIRY, ids=lambda row: row.get("product", "vanilla"))
def test_a_spread_and_a_lag_only_discount_what_is_paid_at_expiry(row):
    book = read(row, row | SPREAD, row | SPREAD | {"payment_lag": 10})
    plain, funded, late = price(book)["lov_price"]
    t, wait = book.contracts[0].t, 14 / 365
    assert funded / plain == pytest.approx(math.exp(-0.04 * t), rel=2e-4)
    assert late / funded == pytest.approx(math.exp(-0.09 * wait), rel=1e-4)


def test_a_spread_changes_when_an_american_is_exercised():
    option = ql.VanillaOption(quantlib.payoff(-1, 100), quantlib.exercise(1.0, american=True))
    process = quantlib.flat_process(100.0, 0.09, 0.3, dividend_yield=0.04)
    option.setPricingEngine(ql.QdFpAmericanEngine(process))
    found = price(read(PUT | SPREAD | {"exercise": "american"}))["lov_price"][0]
    assert found == pytest.approx(option.NPV(), abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("model", [ZERO, {"kind": "pdv"}], ids=["local vol", "pdv"])
@pytest.mark.parametrize("row", PAID_AT_EXPIRY[1:5:3], ids=["barrier", "asian"])
def test_theta_earns_the_spread_and_other_greeks_are_only_discounted(row, model):
    table = book_risk(read(row, row | {"funding_spread": "20%"}).contracts, flat(), model).table
    plain, funded = table.iloc[0], table.iloc[1]
    for name in ("lov_price", "delta", "vega", "rho", "theta", "overnight_theta"):
        earned = 0.2 * plain["lov_price"] / 365 * ("theta" in name)
        error = plain.get(f"{name}_std_error", plain["std_error"])
        expected = pytest.approx(math.exp(-0.2) * (plain[name] + earned), rel=0.005, abs=error)
        assert funded[name] == expected, name


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [
        PUT | {"exercise": "bermudan", "monitoring": "monthly"},
        PUT | {"exercise": "american", "strike": "100%", "start_date": "2026-03-16"},
        {"product": "phoenix", "monitoring": "quarterly", "coupon": "3%", "barrier": "80%"},
    ],
    ids=["bermudan", "forward american", "note"],
)
def test_under_pdv_a_spread_is_a_rise_of_the_rate_and_the_yield_together(row):
    def figures(spread, market):
        contracts = read(row | {"funding_spread": spread}).contracts
        table = book_risk(contracts, market, {"kind": "pdv"}, paths=2048).table
        return table.loc[0, ["lov_price", "delta", "vega", "theta"]].tolist()

    expected = figures(0, flat(rate=0.25, dividend_yield=0.2))
    assert figures("20%", flat()) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("monitoring", ["continuous", "daily"])
def test_a_rebate_at_the_hit_waits_for_its_lag(monitoring):
    row = {"product": "one_touch", "barrier": 110, "rebate_at": "hit", "monitoring": monitoring}
    at_once, late = price(read(row, row | {"payment_lag": 21}))["lov_price"]
    assert late / at_once == pytest.approx(math.exp(-0.05 / 12), abs=1.5e-4)


DAYS = [dt.date(2025, 9, day) for day in (10, 11, 12, 15)]


def test_cash_that_is_owed_stays_in_the_value_until_it_is_paid():
    row = {
        "product": "autocallable",
        "start_date": DAYS[0],
        "coupon": "2%",
        "coupon_barrier": "90%",
    }
    row |= {"observation_dates": "2025-09-12;2026-09-15", "funding_spread": "5%"}
    rows = [row | {"payment_lag": lag, "autocall_level": x} for x in (100, 110) for lag in (1, 3)]
    book = read(*rows, closes=history(DAYS, [100.0, 99.0, 101.0, 100.0]))
    assert [sum(x.amount for x in paid) for paid in book.paid] == [1.02, 0, 0.02, 0]
    called, called_and_owed, live, live_and_owed = price(book)["lov_price"]
    wait = math.exp(-0.1 * 2 / 365)
    assert (called, called_and_owed) == (0, pytest.approx(1.02 * wait))
    assert live_and_owed == pytest.approx((live + 0.02) * wait, abs=1e-6)


def test_an_issuer_has_called_only_if_the_row_says_so():
    row = {"product": "note", "call_type": "issuer", "start_date": DAYS[0], "coupon": "20%"}
    row |= {"observation_dates": "2025-09-12;2026-09-15", "payment_lag": 3}
    rows = [row | {"called_on": day} for day in (None, "no", "2025-09-12", "2025-09-17")]
    book = read(*rows, closes=history(DAYS, [100.0, 99.0, 101.0, 100.0]))
    assert [c.status for c in book.contracts] == ["live", "live", "knocked_out", "knocked_out"]
    assert price(book)["lov_price"][3] == pytest.approx(1.2 * math.exp(-0.05 * 2 / 365))
    assert "not called so far" in book.terms[0]


def test_a_call_that_is_announced_is_certain_and_one_further_ahead_is_not_known():
    row = {"product": "note", "call_type": "issuer", "coupon": "1%", "barrier": "70%"}
    row |= {"observation_dates": "2025-09-22;2025-12-15;2026-09-15"}
    rows = [row | {"called_on": day} for day in ("2025-09-22", "2025-12-15", None)]
    announced, later, unstated = price(read(*rows))["lov_price"]
    assert announced == pytest.approx(1.01 * math.exp(-0.05 * 7 / 365))
    assert later == unstated < 0.95


def test_a_payment_date_overrules_the_lag_of_the_last_payment():
    rows = [CALL | {"payment_lag": 20, "payment_date": "2026-09-15"}, CALL]
    assert np.diff(price(read(*rows))["lov_price"]) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("n_closes", [2, 4])
def test_on_a_basket_each_name_is_averaged_over_its_own_closes(n_closes):
    averaged = [*map(str, DAYS[-n_closes:]), *["2025-10-15", "2025-11-14"][: 4 - n_closes]]
    spots = {"A": [120.0, 116.0, 112.0, 100.0], "B": [30.0, 31.0, 50.0, 40.0]}
    row = {"product": "note", "underlying": "B;A", "basket": "worst", "expiry": "2026-09-15"}
    markets = [flat(0.2), flat(0.3, spot=40.0)]
    closes = {name: history(DAYS, x) for name, x in spots.items()}
    book = baskets.read([row | {"averaging_in_dates": ";".join(averaged)}], markets, closes)
    trades = baskets.simulation(baskets.on_baskets(book, [0]), markets, 0.6, steps=12)
    paths = literal.performances(100_000, 4, (0.2, 0.3), 0.6) * np.array([[100], [40]], "f4")
    later = [paths[literal.DAYS.index(day)] for day in literal.dates(";".join(averaged))[n_closes:]]
    start = (
        np.sum([*spots.values()], axis=1, where=np.arange(4) >= 4 - n_closes)[:, None] + sum(later)
    ) / 4
    expected, noise = literal.estimate(
        math.exp(-0.05) * (paths[-1] / start).min(axis=0).clip(max=1)
    )
    found, error = baskets.price_baskets(trades)[:, 0]
    assert abs(found - expected) < 3 * math.hypot(error, noise) < 0.002


def test_a_final_average_on_a_basket_takes_each_names_past_closes():
    row = {"product": "note", "underlying": "A;B", "basket": "worst", "start_date": DAYS[0]}
    row |= {"expiry": DAYS[3], "averaging_out_dates": ";".join(map(str, DAYS[1:]))}
    closes = {
        "A": history(DAYS, [100.0, 91.0, 100.0, 100.0]),
        "B": history(DAYS, [40.0, 40.0, 37.0, 40.0]),
    }
    [note] = baskets.read([row], [flat(), flat(spot=40.0)], closes).contracts
    assert note.owed == (("expiry", 0, pytest.approx(0.97)),)


@pytest.mark.parametrize("n_closes", [2, 4])
def test_an_averaged_start_takes_the_closes_that_have_been(n_closes):
    averaged = [*map(str, DAYS[-n_closes:]), *["2025-10-15", "2025-11-14"][: 4 - n_closes]]
    spots = [120.0, 116.0, 112.0, 100.0]
    row = {"product": "note", "participation": "50%", "averaging_in_dates": ";".join(averaged)}
    found, error = price(read(row, closes=history(DAYS, spots))).loc[0, ["lov_price", "std_error"]]
    paths = 100 * literal.performances(100_000, seed=3)[:, 0]
    later = [paths[literal.DAYS.index(day)] for day in literal.dates(";".join(averaged))[n_closes:]]
    level = 4 * paths[-1] / sum([*spots[-n_closes:], *later])
    expected, noise = literal.estimate(math.exp(-0.05) * np.minimum(level, (1 + level) / 2))
    assert abs(found - expected) < 3 * math.hypot(error, noise) < 0.002


def test_a_barrier_is_priced_at_its_shifted_level_and_its_past_judged_at_its_own():
    row = KNOCK_OUT | {"barrier": 104, "start_date": DAYS[0]}
    closes = history(DAYS, [100.0, 103.0, 101.0, 100.0])
    rows = [row | {"barrier_shift": x} for x in ("-2%", "20%")]
    book = read(*rows, row | {"barrier": 102, "barrier_shift": "20%"}, closes=closes)
    assert [c.status for c in book.contracts] == ["live", "live", "knocked_out"]
    expected = [black_barrier(ql.Barrier.UpOut, level) for level in (102, 124)]
    assert price(book)["lov_price"].tolist() == pytest.approx([*expected, 0], abs=5e-4)


def test_a_notes_last_fixing_is_judged_at_its_own_barrier():
    row = {"product": "note", "start_date": DAYS[0], "expiry": DAYS[3], "barrier": "90%"}
    book = read(row | {"barrier_shift": "5%"}, closes=history(DAYS, [108.0, 105.0, 101.0, 100.0]))
    assert price(book)["lov_price"][0] == 1


def test_a_swap_divides_by_its_agreed_number_of_returns():
    row = {"product": "variance_swap", "strike": 0, "expected_n": 260}
    found, error = price(read(row)).loc[0, ["lov_price", "std_error"]]
    assert abs(found - math.exp(-0.05) * 0.09 * 252 / 260) < 3 * error + 1e-5 < 3e-4


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (PUT | {"exercise": "american", "payment_lag": 2}, "payment_lag is '2'. Early exercise"),
        ({"product": "vix_future", "payment_lag": 2}, "margined daily"),
        ({"product": "accumulator", "strike": 90, "notional": 1e6}, "each date as quantity"),
        (CALL | {"barrier_shift": "1%"}, "vanilla has none"),
        (CALL | {"strike": "100bp"}, "Give a number or a percentage"),
        ({"product": "variance_swap", "strike": 0.2, "expected_n": 25}, "near that of its 251"),
        (
            {"product": "variance_swap", "strike": 0, "expected_n": 9, "annualisation": "act/365"},
            "as 252",
        ),
        (
            {"product": "accumulator", "strike": 90, "barrier": 80, "monitoring": "daily"},
            "over the strike",
        ),
    ],
)
def test_a_term_that_has_no_meaning_there_is_refused(row, message):
    with pytest.raises(InputError, match=message):
        read(row)
