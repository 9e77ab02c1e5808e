"""Rate curves: zero rates as they are, and par yields bootstrapped."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql  # noqa: N813

from lovcli.errors import InputError
from lovcli.market.rates import read_rates
from lovcli.market.settings import InputSettings
from tests.market.synthetic import TODAY, load

PAR = "Date,1 Mo,1.5 Month,3 Mo,6 Mo,1 Yr,2 Yr,3 Yr,5 Yr\n"


def points(path, date=TODAY):
    return np.array([(p.years, p.rate) for p in read_rates(path, InputSettings(), date)])


@pytest.mark.parametrize(
    "text",
    [
        "tenor,rate\n73D,0.03\n1Y,0.035\n2Y,0.04",
        "Term;Zero Rate (%)\r\n2 years;4,0\r\n12 Mo;3,5\r\n73 days;3,0",
        "years,zero_rate\n0.2,3%\n1,3.5%\n2,4%",
        "days,rate\n73,3\n365,3.5\n730,4",
        "date,rate\n14-May-2026,0.03\n02-Mar-2027,0.035\n01-Mar-2028,0.04",
        "date,tenor,rate\n2026-02-27,1Y,9\n2026-03-02,73d,3\n2026-03-02,1y,3.5\n2026-03-02,2y,4",
        json.dumps({"curve": {"years": [0.2, 1, 2], "zeroRate": [0.03, 0.035, 0.04]}}),
    ],
    ids=range(7),
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_zero_rates_in_any_spelling(save, text, encoding):
    expected = np.array([(0.2, 0.03), (1, 0.035), (2, 0.04)])
    assert points(save(text.encode(encoding))) == pytest.approx(expected)


def test_par_yields_give_quantlibs_zero_rates(save):
    years, rates = points(save(PAR + "03/02/2026,5,,4.5,4,3,5,6,7\n02/27/2026,1,1,1,1,1,1,1,1")).T
    start, basis = ql.Date(2, 3, 2026), ql.Thirty360(ql.Thirty360.BondBasis)
    halves = np.arange(1, 11) / 2
    helpers = [
        ql.FixedRateBondHelper(
            ql.makeQuoteHandle(100.0),
            0,
            100.0,
            ql.MakeSchedule(start, start + ql.Period(int(12 * t), ql.Months), ql.Period("6M")),
            [coupon / 100],
            basis,
        )
        for t, coupon in zip(
            halves, np.interp(halves, [0.5, 1, 2, 3, 5], [4, 3, 5, 6, 7]), strict=True
        )
    ]
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = start
        curve = ql.PiecewiseLogLinearDiscount(start, helpers, basis)
        expected = [curve.zeroRate(t, ql.Continuous).rate() for t in years[2:]]
    assert rates[2:] == pytest.approx(expected, abs=1e-8)
    assert np.exp(years[:2] * rates[:2]) == pytest.approx([1 + 0.05 / 12, 1 + 0.045 / 4])


def test_par_yields_near_zero_are_still_percent(save):
    assert points(save(PAR + "2026-03-02" + ",0.05" * 8))[:, 1] == pytest.approx(5e-4, rel=1e-3)


def test_a_curve_reaches_the_facts_and_an_older_one_is_called_so(save, chain):
    rates = read_rates(
        save(PAR + "2026-02-27,4,4,4,4,4,6,6,6\n2026-03-03" + ",9" * 8), InputSettings(), TODAY
    )
    read = load(save(chain), rates=rates)
    assert read.warnings == ("The rates are those of 2026-02-27, and the quotes of 2026-03-02.",)
    assert read.facts.zero_rate(1) == pytest.approx(2 * np.log(1.02))
    growth = [t * read.facts.zero_rate(t) for t in (1, 1.25, 1.5)]
    assert growth[1] == pytest.approx((growth[0] + growth[2]) / 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,close\n2026-03-02,100", "no rate curve"),
        (PAR + "2026-02-13" + ",4" * 8, "none in the week up to 2026-03-02"),
        ("tenor,rate\n1M,0.04\n1Y,", "Line 3 .* rate"),
        ("tenor,rate\nsoon,0.04", "Line 2 .* term"),
        ("date,rate\n2026-01-02,0.04", "a date after 2026-03-02"),
        ("tenor,rate\n12M,0.04\n1Y,0.05", "repeats"),
        ("tenor,rate\n1Y,400", "between -10% and 60%"),
        ("tenor,rate\n30,4\n90,4\n360,4", "Line 2 .* unit"),
        ("tenor,rate\n1M,0.10\n1Y,0.22", "percent or fractions"),
    ],
)
def test_no_rate_is_dropped_or_guessed(save, text, message):
    with pytest.raises(InputError, match=message):
        points(save(text))


@pytest.mark.parametrize(
    ("name", "date"),
    [("treasury_2022.csv", dt.date(2022, 5, 13)), ("treasury_2026.csv", dt.date(2026, 8, 21))],
)
def test_the_treasurys_bonds_are_worth_par(market_data, name, date):
    path = market_data / "rates" / name
    row = pd.read_csv(path, index_col="Date", parse_dates=True).loc[pd.Timestamp(date)]
    years, rates = points(path, date).T
    discounts = np.exp(-years * rates)[np.isin(years, [0.5, 1, 1.5, 2])]
    assert row["2 Yr"] / 200 * discounts.sum() + discounts[-1] == pytest.approx(1, abs=1e-9)
