"""Read a rate curve: zero rates by tenor or date, or a table of par yields with a row a day."""

import datetime as dt
import math
import re
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market.calendar import DAY, YEAR
from lovcli.market.dates import Order, parse_date
from lovcli.market.settings import InputSettings, ZeroRate
from lovcli.readers.tables.cells import (
    Cell,
    Mark,
    are_missing,
    distinct,
    is_missing,
    map_cells,
    parse_number,
    text_of,
    without_percent,
    word_of,
)
from lovcli.readers.tables.columns import Columns, read_columns
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.workbook import refuse_unsaved_formulas
from lovcli.readers.tenors import YEARS_IN, tenor_in_years

_PERCENT = re.compile(r"%|pct|per ?cent|prozent")
_BASIS_POINTS = re.compile(r"(?<![a-z])(bps?|basis ?points?)(?![a-z])", re.IGNORECASE)
_SETTINGS = {"percent": 100.0, "fraction": 1.0}
# No currency has paid under −2% or, in a market with listed options, over 60%. Few pay over 15%.
_LOWEST_FRACTION, _USUAL_FRACTION, _HIGHEST_FRACTION = -0.02, 0.15, 0.6


class RateCells:
    """Reads the cells of some columns. A unit in the cell, % or bp, overrides its header's."""

    def __init__(
        self, columns: Columns, names: list[str], input: InputSettings, file_name: str
    ) -> None:
        self._file_name = file_name
        self._by_header = {name: _stated_divisor(columns.headers[name]) for name in names}
        cells = [(name, cell) for name in names for cell in distinct(columns.cells[name])]
        self.mark = _decimal_mark(columns, [_without_sign(cell) for _, cell in cells], input)
        numbers = np.array([parse_number(_without_sign(cell), self.mark) for _, cell in cells])
        divisors = np.array([self._divisor(name, cell) or np.nan for name, cell in cells])
        bare, stated = numbers[np.isnan(divisors)], numbers / divisors
        self._usual = _SETTINGS.get(input.rate_unit) or self._bare_divisor(
            bare[np.isfinite(bare)], stated[np.isfinite(stated)], is_table=len(names) > 1
        )

    def rate(self, name: str, cell: Cell, line: int) -> float:
        """Return the rate in a cell as a fraction."""
        number = parse_number(_without_sign(cell), self.mark)
        rate = number / (self._divisor(name, cell) or self._usual)
        if not -0.1 <= rate <= _HIGHEST_FRACTION:
            raise InputError(
                f"Line {line} of {self._file_name} has the rate '{text_of(cell)[:40]}'. Write one "
                "between -10% and 60% a year, as 0.037 or 3.7%."
            )
        return rate

    def _divisor(self, name: str, cell: Cell) -> float | None:
        return _stated_divisor(text_of(cell)) or self._by_header[name]

    def _bare_divisor(self, bare: Floats, stated: Floats, is_table: bool) -> float:
        """Return what to divide by for the numbers that state no unit: 100 or 1."""
        if not bare.any():
            return 1.0
        if bare.min() < _LOWEST_FRACTION or bare.max() >= _HIGHEST_FRACTION:
            return 100.0
        if len(stated):
            return min(1.0, 100.0, key=lambda by: abs(np.median(bare) / by - np.median(stated)))
        # Tables by tenor are published in percent, to two or three decimals. So 0.05 in one may be
        # either, and only more decimals show a fraction.
        may_be_published = is_table and np.allclose(bare, bare.round(3), rtol=0, atol=1e-8)
        if bare.max() > _USUAL_FRACTION or may_be_published:
            raise InputError(
                f"The rates in {self._file_name}, up to {bare.max():g}, could be percent or "
                "fractions. Write them with a sign, as 3.7%, or say which with "
                "--set input.rate_unit=percent or input.rate_unit=fraction."
            )
        return 1.0


def _decimal_mark(columns: Columns, cells: list[Cell], input: InputSettings) -> Mark:
    """Find the decimal mark. No rate is in the thousands, so the mark in 4.312 groups nothing."""
    marks = {mark for cell in cells if isinstance(cell, str) for mark in ".," if mark in cell}
    if len(marks) == 1:
        return "comma" if "," in marks else "point"
    return columns.decimal_mark(cells, input)


def _stated_divisor(text: str) -> float | None:
    text = text.lower()
    return 100.0 if _PERCENT.search(text) else 1e4 if _BASIS_POINTS.search(text) else None


def _without_sign(cell: Cell) -> Cell:
    cell = without_percent(cell)
    return _BASIS_POINTS.sub("", cell).strip() if isinstance(cell, str) else cell


def _terms_in(unit: str) -> str:
    """List the headers of a term in this unit, such as days, term (days) and days to expiry."""
    forms = ("{0}{1}s", "{0}{1}", "{0}in{1}s", "{1}sto{0}")
    terms = ("tenor", "term", "maturity", "expiry", "expiration", "horizon", "period")
    return " ".join([f"{unit}s", *(form.format(term, unit) for term in terms for form in forms)])


_RATE_WORDS = (
    ("zero", "zerocoupon", "spot", "", "interest", "riskfree"),
    ("rate", "rates", "yield", "yields"),
    ("", "pct", "percent", "bp", "bps"),
)
_SYNONYMS = {
    "tenor": "tenor term maturity maturitydate enddate pillar pillardate expiry expirydate "
    f"expiration tenors terms maturities pillars timetomaturity ttm laufzeit "
    f"{_terms_in('year')} year t",
    "days": f"{_terms_in('day')} dte",
    "weeks": _terms_in("week"),
    "months": _terms_in("month"),
    "date": "date asof asofdate curvedate observationdate newdate recorddate effectivedate datum",
    "rate": " ".join(map("".join, product(*_RATE_WORDS))) + " zero r zins",
}
_HEADERS = {field: words.split() for field, words in _SYNONYMS.items()}
_COUNTED = ("days", "weeks", "months")

_NAMES_A_CURVE = re.compile(
    r"currency|ccy|curr?|crncy|wahrung|devise|country|curve(name|id|type)?|index|benchmark|scenario"
)
_CURRENCY = re.compile(r"\b(USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|HKD|CNY|INR|KRW|BRL|MXN|SEK|NOK|DKK)")
_BANK_DISCOUNT = re.compile(r"(bank[ _]?)?discount(?![ _]?factor)", re.IGNORECASE)
_SAYS_YIELD = re.compile(
    r"(coupon|bond)[ _]?equivalent|yields?|rates?|par|treasury|(t-?)?bills?|percent|pct|bps?|[%()]",
    re.IGNORECASE,
)
OLDEST = 7 * DAY
"""The bond market has holidays of its own, so a curve may be a few days older than the chain."""
_OTHER_UNIT, _LEAST_JUMP, _NEIGHBOURS = 30, 0.015, 2
"""A rate of this size and so many times another is in another unit, or mistyped, if their terms
are within so many years. Over longer spans, curves have risen that much from zero."""


def read_rates(path: Path, input: InputSettings, date: dt.date) -> tuple[ZeroRate, ...]:
    """Read the zero curve of the valuation date, with times counted from that date."""
    path, input = Path(path), input.for_another_file()
    columns = read_columns(path, input, _HEADERS, by_gist=True)
    cells = columns.cells
    tenors = _tenor_columns(columns)
    refuse_unsaved_formulas(cells[list(tenors)], path.name)
    is_wide = len(tenors) > 1 and "date" in cells
    terms = [name for name in ("tenor", *_COUNTED, "date") if name in cells]
    if cells.empty or not (is_wide or ("rate" in cells and terms)):
        raise InputError(
            f"{path.name} holds no rate curve. Give it the header tenor,rate with rows such as "
            "3M,0.037, or give the US Treasury's daily par yields as saved."
        )
    _check_one_curve(cells, path)
    order = columns.date_order(distinct(*(cells[name] for name in terms)), input)
    as_of = None
    if is_wide or (terms[0] != "date" and "date" in cells):
        cells, as_of = _of_the_day(cells, list(tenors) if is_wide else ["rate"], order, date, path)
    written = RateCells(columns, list(tenors) if is_wide else ["rate"], input, path.name)
    if is_wide:
        years, rates = _par_curve(written, cells, tenors, path)
    else:
        years, rates = _zero_curve(written, columns, cells, terms[0], order, date, path)
    return tuple(
        ZeroRate(years=round(t, 10), rate=round(rate, 10), as_of=as_of)
        for t, rate in sorted(zip(years.tolist(), rates.tolist(), strict=True))
    )


def bootstrap(years: Floats, par_yields: Floats) -> tuple[Floats, Floats]:
    """Turn sorted bond-equivalent yields into times and continuously compounded zero rates.

    Up to half a year there is one payment: D = 1 / (1 + y·t). A longer bond pays y/2 every half
    year and is worth par: 1 = y/2·ΣD + D(T), with y linear between the given tenors. A bill of
    six to twelve months earns interest on its first half year's: 1/D = (1 + y/2)·(1 + y·(t − ½)).
    """
    is_bill = (years < 1) & (years != 0.5)
    first_half = np.minimum(years, 0.5)
    growth = (1 + par_yields * first_half) * (1 + par_yields * (years - first_half))
    halves = np.arange(1, math.floor(2 * years[-1]) + 1) / 2
    discounts: list[float] = []
    for coupon in np.interp(halves, years, par_yields) / 2:
        discounts.append((1 - coupon * sum(discounts)) / (1 + coupon))
    t = np.append(years[is_bill], halves)
    discount = np.append(1 / growth[is_bill], discounts)
    is_kept = (t <= 3) | np.isin(t, years)  # few options live longer
    return t[is_kept], -np.log(discount[is_kept]) / t[is_kept]


def _of_the_day(
    cells: pd.DataFrame, rates: list[str], order: Order, date: dt.date, path: Path
) -> tuple[pd.DataFrame, dt.date]:
    """Return the rows of the latest day up to the valuation date, and that day."""
    cells = cells[~cells[rates].apply(are_missing).all(axis=1)]
    days = map_cells(cells["date"], lambda cell: parse_date(cell, order))
    if days.isna().any():
        line = days.isna().idxmax()
        raise InputError(f"Line {line} of {path.name} has no date that can be read. Correct it.")
    held = sorted(distinct(days))
    recent = [day for day in held if date - OLDEST <= day <= date]
    if not recent:
        span = f"from {held[0]} to {held[-1]}" if held else "of no day"
        raise InputError(
            f"{path.name} has rates {span}, and none in the week up to {date}. Give --rates a "
            "file that covers the chain's date."
        )
    return cells[days == recent[-1]], recent[-1]


def _tenor_columns(columns: Columns) -> dict[str, float]:
    """Return the years of each column headed by a tenor. A bill's yield beats its discount."""
    yields, discounts = dict[str, float](), dict[str, float]()
    for name in map(str, columns.cells.columns):
        words, is_discount = _BANK_DISCOUNT.subn("", _SAYS_YIELD.sub("", name))
        if years := tenor_in_years(words.strip(" _-,")):
            (discounts if is_discount else yields)[name] = years
    return yields or discounts


def _check_one_curve(cells: pd.DataFrame, path: Path) -> None:
    for name in cells.columns:
        labels = {text_of(cell).upper() for cell in distinct(cells[name]) if not is_missing(cell)}
        is_named = _NAMES_A_CURVE.fullmatch(word_of(name))
        # An index that merely numbers the rows names no curve.
        curves = {label for label in labels if is_named and re.search("[A-Z]{2}", label)}
        curves = {match[1] for label in labels if (match := _CURRENCY.search(label))} or curves
        if len(curves) > 1:
            raise InputError(
                f"{path.name} holds several curves: its column {listed([name])} has "
                f"{listed(sorted(curves), most=5)}. Keep the rows of the chain's currency or, if "
                "they are one curve, remove that column."
            )


def _check_one_unit(points: dict[float, tuple[float, int]], path: Path) -> None:
    """Refuse neighbouring rates in different units. `points` has each term's rate and line."""
    for near, far in pairwise(sorted(points)):
        (low, line), (high, _) = sorted([points[near], points[far]], key=lambda at: abs(at[0]))
        if far - near <= _NEIGHBOURS and abs(high) > max(_OTHER_UNIT * abs(low), _LEAST_JUMP):
            raise InputError(
                f"Line {line} of {path.name} has a rate of {low:.3%} beside one of {high:.3%}. "
                "Write all the rates in one unit, and leave out a term that has none."
            )


def _par_curve(
    written: RateCells, day: pd.DataFrame, tenors: dict[str, float], path: Path
) -> tuple[Floats, Floats]:
    if len(day[list(tenors)].drop_duplicates()) > 1:
        raise InputError(f"Lines {listed(day.index)} of {path.name} are of one day. Keep one.")
    row, line = day.iloc[0], day.index[0]
    points: dict[float, tuple[float, int]] = {}
    for name in (name for name in tenors if not is_missing(row[name])):
        point = written.rate(name, row[name], line), line
        if points.setdefault(tenors[name], point) != point:
            raise InputError(f"The column {name} of {path.name} repeats a term. Keep one for each.")
    _check_one_unit(points, path)
    years, quoted = np.array([(t, points[t][0]) for t in sorted(points)]).T
    with np.errstate(invalid="ignore", divide="ignore"):
        if _BANK_DISCOUNT.search(next(iter(tenors))):  # D = 1 − discount · days / 360
            rates = -np.log1p(-quoted * years * 365 / 360) / years
        else:
            years, rates = bootstrap(years, quoted)
    if not np.isfinite(rates).all():
        raise InputError(f"No curve fits the yields on line {line} of {path.name}. Check them.")
    return years, rates


def _zero_curve(
    written: RateCells,
    columns: Columns,
    cells: pd.DataFrame,
    term: str,
    order: Order,
    date: dt.date,
    path: Path,
) -> tuple[Floats, Floats]:
    mark = written.mark
    in_years = term != "tenor" or re.search(r"y(ea)?r|^t$", columns.headers[term].lower())
    # Bare terms are years if some are fractions. Whole ones may as well be days or months.
    are_whole = not any(parse_number(cell, mark) % 1 > 0 for cell in distinct(cells[term]))
    points: dict[float, tuple[float, int]] = {}
    for line, term_cell, rate_cell in cells[[term, "rate"]].itertuples():
        years = _years(term_cell, term, order, mark, date)
        if not in_years and are_whole and years == parse_number(term_cell, mark):
            raise InputError(
                f"Line {line} of {path.name} has a term without a unit. Write it as 30D, 3M or 2Y, "
                "or call the column days, months or years."
            )
        if not 0 <= years <= 100:
            raise InputError(
                f"Line {line} of {path.name} has the term '{text_of(term_cell)[:40]}'. Write a "
                f"tenor such as 3M or 2Y, or a date after {date}."
            )
        rate = written.rate("rate", rate_cell, line)
        if points.setdefault(years or YEARS_IN["d"], (rate, line))[0] != rate:
            raise InputError(f"Line {line} of {path.name} repeats a term. Keep one rate for each.")
    _check_one_unit(points, path)
    return np.array(list(points)), np.array([rate for rate, _ in points.values()])


def _years(cell: Cell, term: str, order: Order, mark: Mark, date: dt.date) -> float:
    """Convert a term to years. A bare number is in its header's unit, or else in years."""
    if (tenor := tenor_in_years(cell)) is not None:
        return tenor
    if day := parse_date(cell, order):
        return (day - date) / YEAR
    return parse_number(cell, mark) * YEARS_IN[term[0] if term in _COUNTED else "y"]
