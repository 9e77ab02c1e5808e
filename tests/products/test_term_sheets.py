"""The terms of a term sheet at flat vol, against QuantLib or a slow simulation of the sheet."""

import datetime as dt
import math
from functools import cache

import numpy as np
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.fixings import Market
from lovcli.pricing.book import prices
from lovcli.pricing.cashflows import (
    cashflow_residual,
    cashflow_table,
    expected_lives,
    expected_payments,
)
from lovcli.pricing.solver import solve_terms
from lovcli.pricing.trades import Models, grouped, on_one_name
from tests import quantlib
from tests.products.books import CALL, ZERO, OnePath, history, price, read
from tests.quantlib import ql
from tests.support import QUOTE_DATE, book_risk, facts, flat, model_on, pricer_factory, tanh

EXPIRY, T = "2026-03-16", 182 / 365
HOLIDAYS = ["2025-11-27", "2025-12-25", "2026-01-01", "2026-01-19", "2026-02-16"]
DAYS = pd.bdate_range(QUOTE_DATE, EXPIRY, freq="C", holidays=HOLIDAYS)
TIMES = (DAYS - DAYS[0]).days.to_numpy() / 365
DATES = ["2025-10-16", "2025-11-17", "2025-12-16", "2026-01-16", "2026-02-17", EXPIRY]
MONTHS, DISCOUNTS = DAYS.get_indexer(pd.to_datetime(DATES)), np.exp(-0.05 * TIMES)
NOTE = {"product": "autocallable", "monitoring": "monthly", "coupon": "1%", "barrier": "80%"}
CONVERTIBLE = NOTE | {"product": "reverse_convertible"}
SWAP = {"product": "variance_swap", "strike": "20%"}
RISING = [0.01, 0.01, 0.02, 0.02, 0.03, 0.04]


@cache
def spots():
    """On every close: (days, paths)."""
    steps = np.diff(TIMES)[:, None]
    moves = 0.005 * steps + 0.3 * steps**0.5 * np.random.default_rng(0).standard_normal(
        (len(steps), 80_000)
    )
    return 100 * np.exp(np.vstack([0 * moves[0], moves.cumsum(axis=0)]))


def note(calls=100, coupons=0.01, pays_at=None, memory=False, knocked=None):
    """Each payment as (kind, day's number, amounts)."""
    calls, coupons = np.broadcast_to(calls, 6), np.broadcast_to(coupons, 6)
    pays_at = calls if pays_at is None else np.broadcast_to(pays_at, 6)
    alive, owed = np.ones(spots().shape[1], bool), 0.0
    for day, call, coupon, level in zip(MONTHS, calls, coupons, pays_at, strict=True):
        spot, owed = spots()[day], owed + coupon
        yield "coupon", day, alive * (spot >= level) * owed
        if day != MONTHS[-1]:
            yield "call", day, 1.0 * (alive & (spot >= call))
            alive, owed = alive & (spot < call), owed * (spot < level) * memory
    loss = (spot < 80 if knocked is None else knocked) * (spot < call) * (1 - spot / 100).clip(0)
    yield "expiry", day, alive * (1 - loss)


def note_value(**terms):
    return sum(DISCOUNTS[day] * amounts for _, day, amounts in note(**terms))


def variance():
    return 252 * (np.diff(np.log(spots()), axis=0) ** 2).mean(axis=0)


def by(engine, option):
    option.setPricingEngine(engine(quantlib.flat_process(100.0, 0.05, 0.3)))
    return option.NPV()


def call(t=T):
    return by(
        ql.AnalyticEuropeanEngine, ql.VanillaOption(quantlib.payoff(1, 100), quantlib.exercise(t))
    )


def barrier(kind, level, rebate, sign):
    option = ql.BarrierOption(kind, level, rebate, quantlib.payoff(sign, 100), quantlib.exercise(T))
    return by(ql.AnalyticBarrierEngine, option)


def touch(kind, level):
    option = ql.VanillaOption(ql.CashOrNothingPayoff(kind, level, 1.0), quantlib.exercise(T, True))
    return by(ql.AnalyticDigitalAmericanEngine, option)


def touch_on_closes():
    hit = spots() >= 115
    return hit.any(axis=0) * DISCOUNTS[hit.argmax(axis=0)]


STEPS, AT_HIT = [105, 102, 99, 96, 93, 90], {"product": "one_touch", "rebate_at": "hit"}
CASES = {
    "levels by date": (
        NOTE | {"autocall_level": "105%;102%;99%;96%;93%;90%"},
        lambda: note_value(calls=STEPS),
    ),
    "step down": (
        NOTE | {"autocall_level": "105%", "step_down": "3%"},
        lambda: note_value(calls=STEPS),
    ),
    "first call": (
        NOTE | {"first_call_date": DATES[2], "step_down": "5%", "coupon_barrier": "85%"},
        lambda: note_value(calls=[np.inf, np.inf, 100, 95, 90, 85], pays_at=85),
    ),
    "coupons by date": (
        NOTE | {"coupon": RISING, "coupon_barrier": "99;95;95;90;90;85", "memory": "yes"},
        lambda: note_value(coupons=RISING, pays_at=[99, 95, 95, 90, 90, 85], memory=True),
    ),
    "daily knock-in": (
        NOTE | {"barrier_monitoring": "daily"},
        lambda: note_value(knocked=spots().min(axis=0) <= 80),
    ),
    "knocked in": (
        NOTE | {"barrier_monitoring": "daily", "barrier_hit": "yes"},
        lambda: note_value(knocked=True),
    ),
    "convertible": (
        CONVERTIBLE | {"notional": 1e6},
        lambda: 1e6 * note_value(calls=np.inf, pays_at=0),
    ),
    "continuous convertible": (
        CONVERTIBLE | {"barrier_monitoring": "continuous"},
        lambda: (
            0.01 * DISCOUNTS[MONTHS].sum()
            + DISCOUNTS[-1]
            - barrier(ql.Barrier.DownIn, 80, 0, -1) / 100
        ),
    ),
    "average on dates": (
        CALL | {"product": "asian", "observation_dates": DATES[:4]},
        lambda: DISCOUNTS[-1] * (spots()[MONTHS[:4]].mean(axis=0) - 100).clip(0),
    ),
    "vega notional": (
        SWAP | {"vega_notional": 100_000},
        lambda: DISCOUNTS[-1] * 2500 * (1e4 * variance() - 400),
    ),
    "capped": (
        SWAP | {"annualisation": 252, "vol_cap": "30%", "participation": "50%"},
        lambda: DISCOUNTS[-1] * (variance().clip(max=0.09) - 0.04) / 2,
    ),
    "vol swap in points": (
        {"product": "volatility_swap", "strike": 20, "vega_notional": -5000, "vol_cap": 31},
        lambda: DISCOUNTS[-1] * -5000 * ((100 * variance() ** 0.5).clip(max=31) - 20),
    ),
    "notional of an option": (CALL | {"notional": 5e4, "participation": 0.8}, lambda: 400 * call()),
    "notional of a forward start": (
        CALL | {"strike": "100%", "start_date": DATES[2], "notional": 5e4},
        lambda: 500 * call(90 / 365) * math.exp(-0.05 * 92 / 365),
    ),
    "at the open": (
        CALL | {"expiry": "2025-09-17", "settlement": "open"},
        lambda: quantlib_black((2 - 6.5 / 24) / 365),
    ),
    "rebate in percent": (
        CALL | {"product": "UO", "barrier": "110%", "rebate": "2%"},
        lambda: barrier(ql.Barrier.UpOut, 110, 2, 1),
    ),
    "touch up": (AT_HIT | {"barrier": 115}, lambda: touch(ql.Option.Call, 115)),
    "touch down": (AT_HIT | {"barrier": "90%"}, lambda: touch(ql.Option.Put, 90)),
    "touch on closes": (AT_HIT | {"barrier": 115, "monitoring": "daily"}, touch_on_closes),
    "future's move": (
        {"product": "vix_future", "expiry": "2025-11-19", "trade_price": 32, "multiplier": 1000},
        lambda: -2000,
    ),
    "stock": (
        {"product": "stock", "expiry": None, "quantity": 75, "trade_price": 90},
        lambda: 7500,
    ),
}


def quantlib_black(t):
    return ql.blackFormula(
        ql.Option.Call, 100, 100 * math.exp(0.05 * t), 0.3 * t**0.5, math.exp(-0.05 * t)
    )


def sheet(*rows, **more):
    return read(*({"expiry": EXPIRY} | row for row in rows), **more)


@pytest.fixture(scope="module")
def values():
    book = sheet(*(row for row, _ in CASES.values()))
    table = price(book, paths=8192)[["lov_price", "std_error"]].mul(list(book.quantities), axis=0)
    return table.set_axis(list(CASES))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_value(values, name):
    (found, error), expected = values.loc[name], np.asarray(CASES[name][1]())
    error = math.hypot(error, expected.std() / expected.size**0.5)
    # A PDE has no standard error, and is good to a tenth of a percent.
    assert abs(found - expected.mean()) < max(3 * error, 0.001 * abs(found))


MARKET = Market(facts(), 100.0)


def with_payments(book, model=ZERO, paths=4096):
    pricer_for = pricer_factory(flat(), model_on(flat(), model), paths=paths)
    groups = grouped(*on_one_name(book.contracts, pricer_for))
    return [prices(trades, paying=trades.rows) for trades in groups]


def expected_of(groups):
    return pd.concat([expected_payments(priced, MARKET) for priced in groups], ignore_index=True)


def cashflows(*rows, model=ZERO, **more):
    """The prices, the table of --cashflows and the expected lives."""
    book = sheet(*rows, **more)
    groups = with_payments(book, model)
    table, expected = pd.concat([x.table for x in groups]).sort_index(), expected_of(groups)
    return table, cashflow_table(book, expected), expected_lives(book, expected)["expected_life"]


def assert_is_mean_of(found, error, samples):
    assert abs(found - samples.mean()) <= 4 * math.hypot(error, samples.std() / samples.size**0.5)


def test_a_notes_cash_flows_and_life_are_those_of_the_simulation():
    _, table, [life] = cashflows(CASES["coupons by date"][0])
    expected = list(note(coupons=RISING, pays_at=[99, 95, 95, 90, 90, 85], memory=True))
    for found, (kind, day, amounts) in zip(table.itertuples(), expected, strict=True):
        assert (found.kind, found.date, found.paid) == (kind, DAYS[day].date(), False)
        assert_is_mean_of(found.probability, found.probability_std_error, amounts > 0)
        assert_is_mean_of(found.expected_amount, found.std_error, amounts)
        assert found.present_value == pytest.approx(found.expected_amount * DISCOUNTS[day], 1e-5)
    ends = sum(TIMES[day] * (amounts > 0) for kind, day, amounts in expected if kind != "coupon")
    assert_is_mean_of(life, 0.0005, ends)  # a day is 0.0027


def test_the_cash_flows_of_options_and_rebates_are_those_of_the_simulation():
    knock = CALL | {"product": "UO", "barrier": 115, "rebate": 2, "observation_dates": DATES}
    geared = CALL | {"participation": "50%", "payment_date": "2026-03-20"}
    _, table, _ = cashflows(knock, geared)
    hit, payoff = spots()[MONTHS] >= 115, (spots()[-1] - 100).clip(0)
    first_hits = hit & (hit.cumsum(axis=0) == 1)
    expected = [payoff * ~hit.any(axis=0), *(2.0 * first_hits), payoff / 2]
    assert list(map(str, table["date"])) == [*DATES[:-1], EXPIRY, EXPIRY, "2026-03-20"]
    in_order = table.sort_values(["row", "kind"], kind="stable")
    for found, amounts in zip(in_order.itertuples(), expected, strict=True):
        assert_is_mean_of(found.probability, found.probability_std_error, amounts > 0)
        assert_is_mean_of(found.expected_amount, found.std_error, amounts)


@pytest.mark.slow
def test_under_a_model_all_cash_flows_add_up_to_the_price_and_certain_ones_stay_exact():
    rows = [CONVERTIBLE, *(row for row, _ in CASES.values() if "participation" not in row)]
    rows += [CALL | {"type": "put", "exercise": "american"}, CALL | {"strike": 900}]
    book = sheet(*rows)
    groups = with_payments(book, tanh(0.4))
    priced, expected = pd.concat([x.table for x in groups]).sort_index(), expected_of(groups)
    table, (_, warnings) = cashflow_table(book, expected), cashflow_residual(book, expected)
    sums = table.groupby("row")["present_value"].sum()
    assert list(sums) == pytest.approx(list(priced["lov_price"]), abs=1e-9)
    # What lies under that sum: the payments as simulated give the price too.
    assert not warnings
    assert list(table["expected_amount"][:6]) == pytest.approx([0.01] * 6)
    for _, note_ in table[table["kind"].isin(["call", "expiry"])].groupby("row"):
        assert len(note_) == 1 or note_["probability"].sum() == pytest.approx(1)


def test_what_is_allocated_to_cash_flows_is_reported_and_warned_of_beyond_noise():
    touch = {"product": "one_touch", "barrier": 110, "rebate_at": "hit", "participation": 2}
    book = sheet(CONVERTIBLE, touch)
    [priced] = with_payments(book, paths=1024)

    def against(errors):
        table = priced.table.assign(lov_price=priced.table["lov_price"] + errors)
        expected = expected_of([priced._replace(table=table)])
        return cashflow_table(book, expected), *cashflow_residual(book, expected)

    table, noise, warnings = against(0.0)
    assert not warnings
    assert 0 < abs(noise["largest"]) < 4 * noise["std_error"]
    wrong, found, [warning] = against([0, 0.05])
    assert "For row 2," in warning
    assert (found["row"], found["largest"]) == (2, pytest.approx(0.1, abs=4 * found["std_error"]))
    simulated = [each["present_value"] - each["residual"] for each in (table, wrong)]
    assert list(simulated[0]) == pytest.approx(list(simulated[1]))


def test_no_call_is_listed_before_the_first_call_date():
    _, table, _ = cashflows(NOTE | {"first_call_date": DATES[2]})
    assert list(map(str, table["date"][table["kind"] == "call"])) == DATES[2:-1]


def test_a_knocked_out_trade_lists_only_the_rebate_that_it_owes():
    out = CALL | {"product": "UO", "barrier": 95}
    _, table, _ = cashflows(out, out | {"rebate": 2, "rebate_at": "expiry"})
    [owed] = table.itertuples()
    assert (owed.row, str(owed.date), owed.kind, owed.expected_amount) == (2, EXPIRY, "rebate", 2)
    assert owed.present_value == pytest.approx(2 * DISCOUNTS[-1])


def test_past_payments_are_listed_and_worth_nothing():
    days = pd.bdate_range("2025-06-16", "2025-09-12").date
    closes = history(days, np.interp(range(len(days)), [0, 30, 45, 64], [100, 90, 105, 100]))
    row = NOTE | {"start_date": "2025-06-16", "expiry": "2025-12-16", "coupon_barrier": "85%"}
    _, table, lives = cashflows(row, row | {"autocall_level": "110%"}, closes=closes)
    past = table[table["paid"]].astype({"date": str})
    assert past[["row", "date", "kind", "expected_amount"]].to_numpy().tolist() == [
        [1, "2025-07-16", "coupon", 0.01],
        [1, "2025-08-18", "coupon", 0.01],
        [1, "2025-08-18", "call", 1.0],
        [2, "2025-07-16", "coupon", 0.01],
        [2, "2025-08-18", "coupon", 0.01],
    ]
    assert (set(past["present_value"]), set(past["probability"])) == ({0}, {1})
    assert set(table[~table["paid"]]["row"]) == {2}
    assert lives[0] == 0 < lives[1]


@pytest.mark.slow
def test_stock_has_a_delta_of_one_and_no_other_greek():
    contracts = sheet(CASES["stock"][0]).contracts
    risk = book_risk(contracts, flat(dividend_yield=0.03), {"kind": "pdv"}, paths=256)
    greeks = risk.table.iloc[0]
    assert list(greeks[["lov_price", "delta", "model_delta"]]) == pytest.approx([100, 1, 1])
    assert list(greeks[["gamma", "vega", "theta", "rho"]]) == pytest.approx([0] * 4, abs=1e-6)
    assert risk.ladder(np.ones(1), [(-0.1, 0.02)])["pnl"][0] == pytest.approx(-10)


def test_a_seasoned_note_keeps_its_place_in_its_lists_and_its_knock_in():
    days = pd.bdate_range("2025-06-16", "2025-09-12").date
    closes = history(days, np.interp(range(len(days)), [0, 20, 30, 64], [110, 95, 87, 100]))
    row = NOTE | {"start_date": "2025-06-16", "expiry": "2025-12-16", "coupon": RISING}
    row |= {"step_down": "2%", "coupon_barrier": "84%", "barrier_monitoring": "daily"}
    book = sheet(
        row, row | {"barrier": "70%"}, row | {"coupon_barrier": "86%", "memory": 1}, closes=closes
    )
    hit, clear, in_arrears = book.contracts
    assert (hit.status, clear.status) == ("knocked_in", "live")
    assert hit.autocall_level[2:] == pytest.approx([105.6, 103.4, 101.2, 99.0])
    # The third coupon brings the two that were missed.
    third = next(in_arrears.payments(OnePath(dict.fromkeys((0.0, *in_arrears.dates), 100.0))))
    assert (third.kind, float(third.amount)) == ("coupon", pytest.approx(0.04))
    assert book.paid[0] == tuple(
        (dt.date(2025, *day), "coupon", 0.01) for day in [(7, 16), (8, 18)]
    )


def test_realised_vol_is_annualised_as_the_swap_is():
    days = pd.bdate_range("2025-09-08", "2025-09-15").date
    closes = history(days, [101, 99, 102, 98, 99, 100])
    row = SWAP | {"vega_notional": 1, "start_date": days[0]}
    realised = math.sqrt(252 * (closes["log_return"] ** 2).mean())
    from_closes, stated = sheet(row, row | {"realised_vol": realised}, closes=closes).contracts
    assert stated.on_variance_to_come(0.0) == pytest.approx(from_closes.on_variance_to_come(0.0))


UNKNOWNS = [
    (CALL, "strike", 104.0),
    (CALL | {"start_date": DATES[1]}, "strike", "104%"),
    (CALL | {"product": "UO"}, "barrier", 130.0),
    (CALL | {"product": "DI"}, "barrier", 85.0),
    ({"product": "no_touch", "lower": 80}, "upper", 125.0),
    ({"product": "range_accrual", "upper": 125}, "lower", 105.0),
    ({"product": "cliquet", "monitoring": "monthly", "local_floor": 0}, "local_cap", 0.02),
    (SWAP | {"vega_notional": 1000}, "strike", 0.31),
    (NOTE, "coupon", 0.02),
    (NOTE, "barrier", 75.0),
    (NOTE, "autocall_level", 104.0),
    (NOTE, "step_down", 0.02),
    (CALL, "participation", 0.7),
]


@pytest.mark.parametrize(("row", "term", "cell"), UNKNOWNS, ids=[each[1] for each in UNKNOWNS])
def test_a_term_to_solve_for_gives_the_trade_that_its_value_would(row, term, cell):
    blank, filled = (
        sheet(row | {term: None, "solve": term, "target_price": 0.5}),
        sheet(row | {term: cell}),
    )
    value, unknown = 1.04 if cell == "104%" else cell, blank.unknowns[0]
    assert unknown.bracket[0] < value < unknown.bracket[1]
    for end in unknown.bracket:
        assert unknown.position_at(end).contract.status == "live"
    solved = blank.solved({0: value})
    assert (solved.contracts, solved.quantities) == (filled.contracts, filled.quantities)
    assert (solved.terms, solved.unknowns) == (filled.terms, {})


def solve(*rows, model=ZERO, paths=2048):
    """Each is a row, its unknown term and its target."""
    book = sheet(*(row | {term: None, "solve": term, "target_price": x} for row, term, x in rows))
    local_vol = flat()
    pricer_for = pricer_factory(local_vol, model_on(local_vol, model), paths=paths)
    return book, solve_terms(book, Models(lambda symbol: pricer_for))


@pytest.mark.slow
def test_a_solved_term_is_the_one_that_gave_the_independent_price():
    fair_vol = 0.3 * math.sqrt(252 * T / (len(DAYS) - 1))
    _, found = solve(
        (CALL, "strike", call()),
        (CALL | {"product": "DI", "type": "put"}, "barrier", barrier(ql.Barrier.DownIn, 80, 0, -1)),
        (CALL, "participation", 0.8 * call()),
        (SWAP | {"vega_notional": 1000}, "strike", 0),
        (CONVERTIBLE, "coupon", note_value(calls=np.inf, pays_at=0).mean()),
    )
    values = [solution.value for solution in found.values()]
    assert values[:4] == pytest.approx([100, 80, 0.8, fair_vol], rel=5e-4)
    own_error = note_value(calls=np.inf, pays_at=0).std() / 80_000**0.5 / 6
    assert abs(values[4] - 0.01) < 3 * math.hypot(own_error, found[4].std_error) < 0.0005


@pytest.mark.slow
def test_every_solved_term_gives_its_target_on_fresh_paths():
    model, filled = tanh(0.4), sheet(*(row | {term: cell} for row, term, cell in UNKNOWNS))
    targets = price(filled, model=model, seed=1, paths=2048)["lov_price"] * [*filled.participations]
    rows = [(row, term, x) for (row, term, _), x in zip(UNKNOWNS, targets, strict=True)]
    book, found = solve(*rows, model=model)
    book = book.solved({row: solution.value for row, solution in found.items()})
    fresh = price(book, model=model, seed=2, paths=2048)
    misses = (fresh["lov_price"] * [*book.participations] - targets).abs()
    # The solver's own error is half a price's, and a PDE's price is met to five figures.
    assert (misses <= 3 * math.hypot(1, 0.5) * fresh["std_error"] + 1e-5 * targets.abs()).all()


def test_a_target_out_of_reach_is_refused_and_a_second_root_is_told():
    with pytest.raises(InputError, match=r"row 0: No strike gives a price of 90\. From 20 to 300"):
        solve((CALL, "strike", 90))
    # A near barrier pays its rebate, and a far one leaves the call: both are worth about 10.
    _, found = solve((CALL | {"product": "UO", "rebate": 10}, "barrier", 8))
    assert found[0].value < 120
    assert "another lies near" in found[0].warnings[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (NOTE | {"solve": "coupon", "target_price": 1}, "leave it blank"),
        (NOTE | {"solve": "strike"}, "target_price is missing"),
        (NOTE | {"solve": None, "target_price": 1}, "Name the term"),
        (NOTE | {"solve": "strike", "target_price": 98}, "write 98%"),
        (CALL | {"solve": "coupon", "target_price": 1}, "vanilla has no such term"),
        (CALL | {"product": "KO", "solve": "barrier", "target_price": 1}, "up or down"),
        (NOTE | {"gearing": 2}, "autocallable has none"),
        (SWAP | {"vol_cap": 0}, "blank for no cap"),
        (NOTE | {"notional": 1e6, "quantity": 1000}, "given twice"),
        (CALL | {"vega_notional": 1000}, "vanilla has none"),
        (SWAP | {"vol_cap": 2.5}, "not a multiple"),
        (SWAP | {"annualisation": 252, "monitoring": "continuous"}, "counts returns"),
        (CALL | {"settlement": "cash"}, "open or close"),
    ],
)
def test_terms_that_do_not_go_together_are_refused(row, message):
    with pytest.raises(InputError, match=message):
        sheet(row)
