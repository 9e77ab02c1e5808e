"""Every term of a note at flat vol, against a term sheet that is followed literally."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

from lovcli.errors import InputError
from tests.pricing import test_baskets as baskets
from tests.products import literal_note as literal
from tests.products.books import YEAR, KnownPath, price, read
from tests.support import flat

NOTE = {"product": "note"}
QUARTERLY = NOTE | {"observation_dates": literal.QUARTERS}
INCOME = QUARTERLY | {"coupon": "3%", "coupon_barrier": "85%", "barrier": "75%"}
AUTOCALL = INCOME | {"call_type": "automatic"}
DAILY = {"barrier_monitoring": "daily"}
FIRST_WEEKS, LAST_MONTHS = "2025-09-15;2025-10-15;2025-11-14", "2026-06-15;2026-07-15;2026-09-15"
TERMS = {
    "nothing but a principal": NOTE,
    "a fixed coupon": INCOME | {"coupon_barrier": 0},
    "memory": INCOME | {"memory": "yes", "coupon": "2%;3%;4%;5%"},
    "an automatic call": AUTOCALL | {"memory": "yes", "step_down": "5%"},
    "a last call": AUTOCALL | {"first_call_date": "2026-03-16", "last_call_date": "2026-03-16"},
    "a daily call": AUTOCALL | {"call_monitoring": "daily", "autocall_level": "110%"},
    "a daily call with memory and a premium": AUTOCALL
    | {"call_monitoring": "daily", "first_call_date": "2026-01-15", "memory": "yes"}
    | {"call_premium": "2%"},
    "a premium": QUARTERLY | {"call_type": "automatic", "call_premium": "4%", "barrier": "70%"},
    "listed premiums": AUTOCALL | {"call_premium": "1%;2%;6%;12%", "autocall_level": "95%"},
    "a maturity coupon": AUTOCALL | DAILY | {"maturity_coupon": "12%"},
    "a maturity coupon over a barrier": NOTE | {"barrier": "80%", "maturity_coupon": "12%"},
    "participation": NOTE | {"participation": "60%", "barrier": "70%"},
    "a cap": NOTE | {"participation": "200%", "cap": "25%"},
    "a cap alone": NOTE | {"cap": "25%"},
    "a digital return": NOTE | {"digital_return": "10%", "participation": "80%", "cap": "30%"},
    "a buffer": NOTE | {"buffer": "15%"},
    "a geared buffer": NOTE | {"strike": "85%"},
    "a buffer behind a barrier": NOTE | DAILY | {"buffer": "10%", "barrier": "80%"},
    "an absolute return": NOTE | {"buffer": "20%", "absolute_return": "yes", "cap": "15%"},
    "an absolute return until a knock-in": NOTE
    | DAILY
    | {"barrier": "70%", "absolute_return": "yes"},
    "a floor": NOTE | {"floor": "90%", "participation": "50%"},
    "a floor over par": NOTE | {"floor": "103%", "cap": "20%"},
    "a call and a rise": AUTOCALL | {"last_call_date": "2025-12-15", "participation": "150%"},
    "averaging in": AUTOCALL | DAILY | {"averaging_in_dates": FIRST_WEEKS},
    "averaging out": INCOME | {"averaging_out_dates": LAST_MONTHS, "participation": "50%"},
    "a lag": AUTOCALL | {"payment_lag": 15},
    "payment dates": AUTOCALL | {"payment_dates": "2026-01-15;2026-03-16;2026-09-01;2026-12-15"},
    "a funding spread": AUTOCALL | {"funding_spread": "3%", "payment_lag": 5},
    "a barrier shift": INCOME | {"barrier_shift": "-5%"},
    "a daily barrier's shift": INCOME | DAILY | {"barrier_shift": "4%"},
}
TWO_VOLS, CORRELATION = (0.2, 0.3), 0.6


class Closes(KnownPath):
    """The literal note's paths, as a payoff sees those of one stock at 100."""

    def __init__(self, closes, rate=0.05):
        self.closes, self.rate = closes, rate

    def spot(self, t):
        times = np.array([*map(literal.years, literal.DAYS)])
        return 100 * torch.tensor(self.closes[np.abs(times - t).argmin(), 0], dtype=torch.float64)

    def funded(self, spread):
        return Closes(self.closes, self.rate + spread)

    def pay(self, amount, t):
        return amount * math.exp(-self.rate * t)


@pytest.mark.parametrize("row", TERMS.values(), ids=TERMS)
def test_on_each_path_a_note_pays_what_its_term_sheet_says(row):
    closes = literal.performances(2000, seed=1).astype(float)
    found = read(row).contracts[0].cash_flows(Closes(closes)).numpy()
    assert found == pytest.approx(literal.value(row, closes), abs=1e-6)


@pytest.fixture(scope="module")
def one_name():
    return literal.performances(400_000, seed=34)


@pytest.fixture(scope="module")
def two_names():
    return literal.performances(400_000, 35, TWO_VOLS, CORRELATION)


def check(found, error, row, closes):
    expected, expected_error = literal.estimate(literal.value(row, closes))
    assert abs(found - expected) < min(3 * math.hypot(error, expected_error), 0.001)


@pytest.mark.slow
@pytest.mark.parametrize("row", TERMS.values(), ids=TERMS)
def test_a_notes_price_on_one_name_is_the_literal_simulations(row, one_name):
    check(*price(read(row)).loc[0, ["lov_price", "std_error"]], row, one_name)


@pytest.mark.slow
@pytest.mark.parametrize("row", TERMS.values(), ids=TERMS)
def test_a_notes_price_on_the_worst_of_two_is_the_literal_simulations(row, two_names):
    names = [flat(vol, spot=spot) for vol, spot in zip(TWO_VOLS, (100.0, 40.0), strict=True)]
    book = baskets.read([row | {"underlying": "A;B", "basket": "worst", "expiry": YEAR}], names)
    trades = baskets.simulation(baskets.on_baskets(book, [0]), names, CORRELATION, steps=12)
    check(*baskets.price_baskets(trades)[:, 0], row, two_names)


def black_call(strike):
    d2 = (math.log(100 / strike) + 0.05 - 0.045) / 0.3
    return norm.cdf(d2 + 0.3) - strike / 100 * math.exp(-0.05) * norm.cdf(d2)


def test_a_buffered_note_with_a_cap_is_a_bond_less_a_put_plus_a_call_spread():
    put = black_call(85) - 1 + 0.85 * math.exp(-0.05)
    expected = math.exp(-0.05) - put + 2 * (black_call(100) - black_call(112.5))
    row = NOTE | {"buffer": "15%", "participation": "200%", "cap": "25%"}
    assert price(read(row))["lov_price"][0] == pytest.approx(expected, abs=2e-5)


DESK = {"observation_dates": literal.QUARTERS, "coupon": "3%", "barrier": "75%"}
ACCRUING = QUARTERLY | {"call_type": "automatic", "call_premium": "3%", "barrier": "75%"}


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("reverse_convertible", NOTE | DESK),
        ("autocallable", AUTOCALL | {"coupon_barrier": "100%"}),
        ("Phoenix", AUTOCALL | {"coupon_barrier": "75%"}),
        ("FCN", AUTOCALL | {"coupon_barrier": 0}),
        ("athena", ACCRUING),
        ("snowball", ACCRUING | DAILY | {"maturity_coupon": "12%"}),
    ],
)
def test_a_desks_name_is_a_note_with_its_defaults(name, meant):
    closes = literal.performances(2000, seed=2).astype(float)
    found = read(DESK | {"product": name}).contracts[0].cash_flows(Closes(closes)).numpy()
    assert found == pytest.approx(literal.value(meant, closes), abs=1e-6)


def test_quarterly_calls_fall_on_monthly_coupon_dates_and_step_down_once_each():
    row = AUTOCALL | {"observation_dates": None, "monitoring": "monthly", "step_down": "5%"}
    timetable = read(row | {"call_monitoring": "quarterly"}).contracts[0].timetable
    calls = [(x.paid, x.lower) for date in timetable.dates for x in date.pays if x.kind == "call"]
    quarters = map(literal.years, literal.dates(literal.QUARTERS))
    assert calls == [*map(pytest.approx, zip(quarters, (100, 95, 90), strict=False))]


def test_a_participation_of_one_is_a_rise_only_on_the_product_note():
    book = read(*(DESK | {"product": x, "participation": 1} for x in ("note", "autocallable")))
    assert [contract.participation for contract in book.contracts] == [1, 0]
    assert "row 1: A participation of 100% is read as none" in book.warnings[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (INCOME | {"autocall_level": "100%"}, "no effect without the call_type automatic"),
        (INCOME | {"call_type": "issuer", "call_premium": "1%"}, "without the call_type automatic"),
        (INCOME | {"first_call_date": "2026-03-16"}, "no effect without a call_type"),
        (AUTOCALL | {"called_on": "2025-12-15"}, "no effect without the call_type issuer"),
        (INCOME | {"call_type": "issuer", "called_on": "2026-01-05"}, "on which it was called"),
        (
            INCOME | {"call_type": "issuer", "first_call_date": YEAR},
            "a call date before the expiry",
        ),
        (INCOME | {"call_type": "holder"}, "automatic, issuer or none"),
        (AUTOCALL | {"last_call_date": "2025-10-01"}, "No date is left"),
        (AUTOCALL | {"call_monitoring": "continuous"}, "Give one of daily"),
        (NOTE | {"coupon": "2%"}, "monitoring is missing"),
        (NOTE | {"coupon_barrier": "70%"}, "no effect without a coupon"),
        (NOTE | {"memory": "yes"}, "no effect without a coupon"),
        (NOTE | {"barrier_shift": "-1%"}, "no effect without a barrier"),
        (INCOME | {"barrier_shift": -2}, "as -0.02 or -2%"),
        (NOTE | {"cap": 15}, "write 15%"),
        (NOTE | {"cap": 0, "participation": 2}, "blank for no cap"),
        (NOTE | {"buffer": "-10%"}, "share of the notional"),
        (NOTE | {"floor": 90}, "write 90%"),
        (NOTE | {"absolute_return": "yes"}, "No fall is protected"),
        (INCOME | {"averaging_in_dates": "2025-09-15;2026-01-15"}, "only those after the start"),
        (NOTE | {"averaging_in_dates": FIRST_WEEKS, "start_spot": 100}, "If it is their mean"),
        (NOTE | {"averaging_out_dates": "2026-09-15;2026-09-16"}, "up to the expiry"),
        (INCOME | {"payment_dates": "2026-09-18"}, "It lists 1 for 4 dates"),
        (INCOME | {"payment_dates": "2025-12-01;2026-03-16;2026-06-15;2026-09-15"}, "none before"),
        (INCOME | {"payment_dates": literal.QUARTERS, "payment_lag": 2}, "Clear one of them"),
        (INCOME | {"payment_lag": 1.5}, "whole trading days"),
        (INCOME | {"funding_spread": 50}, "0.5% or 50bp"),
        (DESK | {"product": "athena", "call_premium": "1%"}, "paid with an automatic call"),
        ({"type": "call", "strike": "100%", "averaging_in_dates": FIRST_WEEKS}, "vanilla has none"),
        ({"type": "call", "strike": 100, "cap": "10%"}, "vanilla has none"),
    ],
)
def test_terms_that_do_not_go_together_are_refused(row, message):
    with pytest.raises(InputError, match=message):
        read(row)
