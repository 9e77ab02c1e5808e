"""One history serves one name or many, in any layout, and never gives another name's closes."""

import io

import numpy as np
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.closes.history import NoClosesError, names_symbols, read_history
from lovcli.readers.tables.source import FileContent, Frame
from tests.support import QUOTE_DATE, facts

DATES = pd.bdate_range(end=QUOTE_DATE, periods=40, name="Date")
# C, T and LOW are real tickers that are also a history's titles.
NAMES = ["AAA", "C", "T", "LOW"]
MOVES = np.random.default_rng(0).normal(0, 0.01, (len(DATES), len(NAMES)))
WIDE = pd.DataFrame((100 * np.exp(MOVES.cumsum(0) - MOVES.sum(0))).round(2), DATES, NAMES)


def stacked(wide):
    """The bars as yfinance downloads them, with a title above each ticker."""
    bars = {"Close": wide, "High": wide + 1, "Low": wide - 1, "Volume": wide * 0 + 45_000}
    return pd.concat(bars, axis=1, names=["Price", "Ticker"])


def by_ticker(wide):
    return stacked(wide).swaplevel(axis=1)[list(wide)]


def joined(form):
    def write(wide):
        bars = stacked(wide)
        return bars.set_axis([form.format(*column) for column in bars], axis=1).to_csv()

    return write


def long(wide, header="symbol"):
    return wide.reset_index().melt("Date", var_name=header, value_name="close")


def grouped(wide):
    rows = long(wide)
    return rows.assign(symbol=rows["symbol"].mask(rows["symbol"].duplicated())).to_csv(index=False)


def bloomberg(wide):
    """Each name has its own dates, which are not those of the name beside it."""
    parts = {}
    for n, name in enumerate(wide):
        closes = wide[name].rename("PX_LAST").iloc[:: (-1) ** n]
        parts[f"{name} US Equity"] = closes.reset_index()
    names = "".join(f"{name},," for name in parts)
    return f"{names}\n" + pd.concat(parts.values(), axis=1).to_csv(index=False)


def with_lines(at, lines, merged=False):
    """Write the stacked bars with more lines, and perhaps each title only over its first column."""

    def write(wide):
        rows = stacked(wide).to_csv().splitlines()
        titles = pd.Series(rows[0].split(","))
        rows[0] = ",".join(titles.mask(titles.duplicated() & merged, ""))
        return "\n".join([*rows[:at], lines, *rows[at:]])

    return write


def workbook(table):
    table.to_excel(saved := io.BytesIO())
    return saved.getvalue()


LAYOUTS = {
    "long": lambda wide: long(wide).to_csv(index=False),
    "long under Name": lambda wide: long(wide, "Name").to_csv(index=False),
    "long with each name once": grouped,
    "wide": lambda wide: wide.to_csv(),
    "wide with a title": lambda wide: "Closing prices\n\n" + wide.to_csv(sep=";", decimal=","),
    "wide with venues": lambda wide: wide.add_suffix(".US").rename_axis("Fecha").to_csv(),
    "wide JSON": lambda wide: wide.reset_index().to_json(orient="records", date_format="iso"),
    "wide frame": lambda wide: wide,
    "titles above": lambda wide: stacked(wide).to_csv(),
    "tickers above": lambda wide: by_ticker(wide).to_csv(),
    "unlabelled": lambda wide: stacked(wide).rename_axis(columns=[None, None]).to_csv(),
    "dates in a column": lambda wide: by_ticker(wide).reset_index().to_csv(),
    "under a title": with_lines(0, "Price report\n# Exported 2025-09-15"),
    "a note between the rows": with_lines(1, "# Exported 2025-09-15\nDetails,Values", merged=True),
    "units under the rows": with_lines(2, ",USD,USD,USD,USD"),
    "a column of remarks": lambda wide: stacked(wide).to_csv().replace("\n", ",checked\n"),
    "merged titles": lambda wide: workbook(stacked(wide)),
    "merged tickers": lambda wide: workbook(by_ticker(wide)),
    "stacked frame": stacked,
    "stacked Parquet": lambda wide: by_ticker(wide).to_parquet(),
    "quantmod": joined("{1}.{0}"),
    "joined": joined("{0}_{1}"),
    "Bloomberg": bloomberg,
}


def source_of(saved):
    if isinstance(saved, pd.DataFrame):
        return Frame("closes", saved)
    return FileContent("closes", saved.encode() if isinstance(saved, str) else saved)


def read(saved, symbol):
    return read_history(source_of(saved), InputSettings(), facts(symbol=symbol))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("names", [NAMES, ["AAA"]], ids=["many", "one"])
def test_each_name_gets_its_own_closes_and_another_gets_none(layout, names):
    saved = LAYOUTS[layout](WIDE[names])
    assert names_symbols(source_of(saved), InputSettings())
    for name in names:
        history = read(saved, name)
        assert list(history.closes["date"]) == list(DATES.date)
        assert list(history.closes["traded"]) == list(WIDE[name])
        assert history.warnings == ()
    with pytest.raises(NoClosesError, match=r"closes of AAA.*not ZZZ"):
        read(saved, "ZZZ")


@pytest.mark.parametrize("title", ["Ticker,AAA", "Symbol: AAA\nDaily", "AAA US Equity"])
def test_a_title_names_the_closes_under_it(title):
    saved = f"{title}\n" + WIDE["AAA"].rename("Close").to_csv()
    assert list(read(saved, "AAA").closes["traded"]) == list(WIDE["AAA"])
    with pytest.raises(NoClosesError):
        read(saved, "ZZZ")


@pytest.mark.parametrize(
    "header",
    ["Date,Close", "DATUM,STAND", "Date,Close (USD)", "Date,Close JPY", "Date,NAV", "Date,SP500"],
)
def test_a_file_that_names_nobody_serves_one_run_only(header):
    saved = f"{header}\n" + WIDE["AAA"].to_csv(header=False)
    assert list(read(saved, "ZZZ").closes["traded"]) == list(WIDE["AAA"])
    assert not names_symbols(source_of(saved), InputSettings(), ["AAA", "ZZZ"])


@pytest.mark.parametrize("lines", ["Exchange,NYSE", "FRED\nDaily", "Symbol,ZZZ\nSource,CBOE"])
def test_a_word_in_capitals_above_the_header_need_not_be_a_ticker(lines):
    saved = f"{lines}\n" + WIDE["AAA"].rename("Close").to_csv()
    assert list(read(saved, "ZZZ").closes["traded"]) == list(WIDE["AAA"])


def test_a_close_without_its_ticker_is_not_given_to_another_name():
    saved = "Price,Close,,\nTicker,AAA,AAA,BBB\n" + WIDE[NAMES[:3]].to_csv(header=False)
    with pytest.raises(InputError, match="Line 2 of closes lists tickers"):
        read(saved, "BBB")


def test_closes_that_look_like_a_spreadsheets_dates_are_closes():
    saved = stacked(400 * WIDE).to_csv()
    assert list(read(saved, "T").closes["traded"]) == pytest.approx(list(400 * WIDE["T"]))


def test_a_bar_in_letters_is_no_row_of_tickers():
    close = WIDE["AAA"].rename_axis("T")
    saved = pd.DataFrame({"O": close + 1, "H": close + 2, "L": close - 2, "C": close}).to_csv()
    assert list(read(saved, "O").closes["traded"]) == list(close)


def test_names_that_look_like_no_ticker_are_known_from_the_runs():
    saved = WIDE[["AAA", "LOW"]].set_axis(["aaa", "nikkei225"], axis=1).to_csv()
    assert names_symbols(source_of(saved), InputSettings(), ["AAA", "NKY"])
    assert list(read(saved, "NKY").closes["traded"]) == list(WIDE["LOW"])


def test_share_classes_stay_apart():
    with pytest.raises(NoClosesError):
        read(WIDE[["AAA"]].set_axis(["BRK.A"], axis=1).to_csv(), "BRK.B")


def test_the_days_before_a_listing_draw_no_warning():
    history = read(WIDE.assign(AAA=WIDE["AAA"][10:]).to_csv(), "AAA")
    assert (len(history.closes), history.warnings) == (30, ())


def test_a_chain_without_a_symbol_cannot_choose():
    with pytest.raises(InputError, match="--symbol"):
        read(WIDE.to_csv(), "UNKNOWN")
