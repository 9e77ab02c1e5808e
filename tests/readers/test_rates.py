"""Rate curves: zero rates as they are, and par yields bootstrapped."""

import datetime as dt
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import QuantLib as ql  # noqa: N813

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.rates import read_rates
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


def test_par_yields_near_zero_are_percent_if_a_longer_one_shows_it(save):
    rates = points(save(PAR + "2026-03-02" + ",0.05" * 7 + ",0.8"))[:3, 1]
    assert rates == pytest.approx(5e-4, rel=1e-3)


@pytest.mark.parametrize(("unit", "rate"), [("percent", 0.0005), ("fraction", 0.05)])
def test_a_table_of_small_numbers_needs_its_unit(save, unit, rate):
    path = save(PAR + "2026-03-02" + ",0.05" * 8)
    with pytest.raises(InputError, match=r"input\.rate_unit"):
        points(path)
    last = read_rates(path, InputSettings(rate_unit=unit), TODAY)[-1]
    assert last.rate == pytest.approx(2 * np.log1p(rate / 2))


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("tenor,rate\n1M,5%\n1Y,5%", 0.05),
        ("tenor,rate (%)\n1M,0.05%\n1Y,0.05", 0.0005),
        ("tenor,rate\n1M,0.05%\n1Y,0.05", 0.0005),
        ("tenor,rate\n1M,5%\n1Y,0.05", 0.05),
        ("tenor;rate\n1M;0,25 %\n1Y;0,25 %", 0.0025),
        ("tenor;rate\n1M;4.312\n1Y;4.312", 0.04312),
        ("tenor;rate\n1M;4,312\n1Y;4,312", 0.04312),
        ("tenor,rate\n1M,-0.085\n1Y,-0.085", -0.00085),
        ("tenor,rate\n1M,-0.005\n1Y,-0.005", -0.005),
        ("tenor,rate (bp)\n1M,12\n1Y,12", 0.0012),
        ("tenor,rate\n1M,410 bps\n1Y,410bp", 0.041),
        ("Date,6M,1Y\n2026-03-02,-0.085,-0.085", 2 * np.log1p(-0.00085 / 2)),
        ("Date,6M,1Y\n2026-03-02,5%,5%", 2 * np.log1p(0.05 / 2)),
        ("Date,6M (%),1Y (%)\n2026-03-02,0.05,0.05", 2 * np.log1p(0.0005 / 2)),
        ("Date,6M,1Y\n2026-03-02,0.0431,0.0431", 2 * np.log1p(0.0431 / 2)),
    ],
)
def test_the_unit_is_what_the_file_shows(save, text, rate):
    assert points(save(text))[:, 1] == pytest.approx([rate, rate], abs=1e-9)


@pytest.mark.parametrize("rows", [[("tenor", "rate"), ("6M", 0.05), ("1Y", 0.05)], "table"])
def test_a_workbooks_percent_cells_mean_what_they_show(tmp_path, rows):
    is_table, book = rows == "table", openpyxl.Workbook()
    for row in [("Date", "6M", "1Y"), (TODAY, 0.05, 0.05)] if is_table else rows:
        book.active.append(row)
    for cell in (cell for row in book.active for cell in row if cell.value == 0.05):
        cell.number_format = "0.00%"
    book.save(path := tmp_path / "rates.xlsx")
    assert points(path)[:, 1] == pytest.approx(2 * np.log(1.025) if is_table else 0.05)


@pytest.mark.parametrize(
    ("header", "days"), [("term (days)", 1), ("Days to Expiry", 1), ("Tenor in weeks", 7)]
)
def test_a_header_gives_the_unit_of_the_terms(save, header, days):
    expected = np.array([(4 * days / 365, 0.043), (30 * days / 365, 0.041)])
    assert points(save(f"{header},rate\n4,4.3\n30,4.1")) == pytest.approx(expected)


@pytest.mark.parametrize("kinds", [["BANK DISCOUNT"], ["BANK DISCOUNT", "COUPON EQUIVALENT"]])
def test_bills_are_worth_their_price(save, kinds):
    days, prices = np.array([28, 182, 364]), np.array([0.9967, 0.979, 0.96])
    t, gain = days / 365, 1 / prices - 1
    # The Treasury's formula for a bill of over half a year.
    long = (np.sqrt(t[2] ** 2 + (2 * t[2] - 1) * gain[2]) - t[2]) / (t[2] - 0.5)
    quoted = {
        "BANK DISCOUNT": (1 - prices) * 360 / days,
        "COUPON EQUIVALENT": [*gain[:2] / t[:2], long],
    }
    row = {
        f"{n // 7} WEEKS {kind}": 100 * quoted[kind][at]
        for at, n in enumerate(days)
        for kind in kinds
    }
    years, rates = points(save(pd.DataFrame([{"Date": TODAY, **row}]))).T
    assert np.exp(-years * rates)[years != 0.5] == pytest.approx(prices, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "date", "rate"),
    [
        ("cases/rates/percent_cells.xlsx", TODAY, 0.0499),
        ("cases/rates/negative.csv", dt.date(2025, 9, 15), -0.00085),
        ("cases/rates/term_days.csv", TODAY, 0.043),
        ("public_files/treasury_bills.csv", dt.date(2024, 12, 31), 0.0428),
    ],
)
def test_the_first_rate_of_saved_files(market_data, name, date, rate):
    assert points(market_data / name, date)[0, 1] == pytest.approx(rate, rel=0.003)


def test_a_long_rate_may_be_far_above_a_short_one_near_zero(save):
    assert points(save("tenor,rate\n3M,0.01\n10Y,2"))[:, 1] == pytest.approx([1e-4, 0.02])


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
        ("currency,tenor,rate\nUSD,1M,4.1\nEUR,3M,2", "several curves.* EUR, USD"),
        ("name,tenor,rate\nUSD OIS,1M,4.1\nGBP OIS,3M,4", "several curves.* GBP, USD"),
        ("Curve,tenor,rate\nSOFR,1M,4.1\nESTR,3M,2", "several curves.* ESTR, SOFR"),
        ("tenor,rate\n1M,4.1\n3M,0.04\n1Y,3.9", "Line 3 .* one unit"),
        ("Date,3M,6M,1Y\n2026-03-02,4.1,0,3.9", "Line 2 .* one unit"),
        ("Date,3M,12M,1Y\n2026-03-02,4.1,4,3.9", "repeats"),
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


@pytest.mark.parametrize(
    "header", ["Maturity,Yields", "Maturities,Rates", "Time to maturity,Zero Coupon Yield"]
)
def test_headers_in_the_plural_or_in_full(save, header):
    points = read_rates(save(f"{header}\n0.25,0.0405\n2,0.0395\n"), InputSettings(), TODAY)
    assert [(point.years, point.rate) for point in points] == [(0.25, 0.0405), (2, 0.0395)]
