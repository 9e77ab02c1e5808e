"""Numbers, dates, contract names and settings, one value at a time."""

import datetime as dt
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from lovcli.errors import InputError
from lovcli.market.dates import choose_date_order, parse_date, parse_stamp
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.readers.tables.cells import choose_decimal_mark, parse_number
from lovcli.readers.vendors.names import parse_name

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
DAY = dt.date(2026, 9, 18)


@pytest.mark.parametrize(
    "cell",
    [
        *["2026-09-18", "2026/9/18", "20260918", "2026-Sep-18", "2026年9月18日", '="2026-09-18"'],
        *["18 SEP 26", "18-Sep-26", "18SEP2026", "Fri Sep 18 2026", "September 18th, 2026"],
        *["18 septembre 2026", "18. September 2026", "18 de septiembre de 2026", "18.09.2026"],
        *["Fri Sep 18 00:00:00 EDT 2026", "2026-09-18T16:00:00-04:00", "Sep 18 '26"],
        *[46283, "46283.0", 20260918, DAY, dt.datetime(2026, 9, 18)],
        *[1789689600, "1789689600000", 1789689600 * 10**9],
        *["2026-09-17 17:00:00-07:00", "2026-09-18 09:00:00+09:00", "2026-09-18T00:00:00Z"],
    ],
)
def test_spellings_of_one_date(cell):
    assert parse_date(cell, "day_first") == DAY


@pytest.mark.parametrize("cell", ["Sep 18", "Sep 2026", "28", "0.53", "2026-02-30", "9999-12-31"])
def test_no_part_of_a_date_is_made_up(cell):
    assert parse_date(cell, "month_first") is None


@pytest.mark.parametrize(
    "cell",
    [
        "September 18, 2026 at 2:35 PM EDT",
        "18 septembre 2026 à 14:35 UTC−4",
        "2026-09-18T18:35:00.000Z",
        "09-18-2026 01:35pm CDT",
    ],
)
def test_spellings_of_one_instant(cell):
    assert parse_stamp(cell, "month_first") == dt.datetime(2026, 9, 18, 18, 35, tzinfo=dt.UTC)


@seeded
@given(
    st.lists(st.dates(dt.date(1995, 1, 1), dt.date(2060, 1, 1)), min_size=1, max_size=3),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y"]),
)
def test_dates_are_read_right_or_refused(dates, form):
    cells = [day.strftime(form) for day in dates]
    if all(day.day <= 12 for day in dates) and any(day.day != day.month for day in dates):
        with pytest.raises(InputError, match=r"input\.date_order"):
            choose_date_order(cells, "auto")
    else:
        order = choose_date_order(cells, "auto") or "day_first"
        assert [parse_date(cell, order) for cell in cells] == dates


@seeded
@given(st.lists(st.integers(1, 10**9), min_size=1, max_size=4), st.sampled_from(
    [(",", "."), ("", "."), (".", ","), ("", ","), ("\u202f", ","), ("'", ".")]
))  # fmt: skip
def test_prices_are_read_right_in_any_locale(cents, marks):
    locale = str.maketrans({",": marks[0], ".": marks[1]})
    cells = [f"{amount / 100:,.2f}".translate(locale) for amount in cents]
    mark = choose_decimal_mark(cells, "auto", ";")
    assert [parse_number(cell, mark) for cell in cells] == [amount / 100 for amount in cents]


@pytest.mark.parametrize("cells", [["1,250", "30"], ["1.250"], ["1.25", "1,25"]])
def test_an_unclear_decimal_mark_is_asked_for(cells):
    with pytest.raises(InputError, match=r"input\.decimal"):
        choose_decimal_mark(cells, "auto", ";")


@pytest.mark.parametrize("cell", ["inf", "1e999", "12,34", "1.2.3", "5%", "about 3", "1_0", True])
def test_what_is_not_a_number(cell):
    assert math.isnan(parse_number(cell, "point"))


@pytest.mark.parametrize(
    ("name", "root"),
    [
        ("ACME260918P00102500", "ACME"),
        ("ACME  260918P00102500", "ACME"),
        ("O:ACME1260918P00102500", "ACME1"),
        (".ACME260918P102.5", "ACME"),
        ("ACME US 09/18/26 P102.5 Equity", "ACME"),
        ("26 Sep 102.50 (ACME2618U102.5-E)", "ACME"),
    ],
)
def test_contract_names(name, root):
    assert parse_name(name) == (root, DAY, "put", 102.5)


def test_a_rate_in_percent_is_refused_and_a_negative_one_accepted():
    with pytest.raises(ValidationError, match=r"write 0\.037 for 3\.7%"):
        MarketSettings(rate=3.7)
    assert MarketSettings(rate=-0.006, dividend_yield=0.6).rate == -0.006


@pytest.mark.parametrize(
    ("section", "values"),
    [
        (InputSettings, {"encoding": "klingon"}),
        (InputSettings, {"separator": ";;"}),
        (InputSettings, {"columns": {"bdi": "Geld"}}),
        (FilterSettings, {"min_days": 30, "max_days": 7}),
        (FilterSettings, {"min_moneyness": 1.2, "max_moneyness": 0.8}),
    ],
)
def test_senseless_settings_are_refused(section, values):
    with pytest.raises(ValidationError):
        section(**values)
