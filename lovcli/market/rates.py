"""Read a rate curve: zero rates by tenor or date, or a table of par yields with a row a day."""

import datetime as dt
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market.calendar import DAY, YEAR
from lovcli.market.settings import InputSettings, ZeroRate
from lovcli.market.tables.cells import (
    Cell,
    are_missing,
    distinct,
    is_missing,
    map_cells,
    text_of,
    without_percent,
)
from lovcli.market.tables.columns import Columns, read_columns
from lovcli.market.tables.dates import Order, parse_date
from lovcli.market.tables.headers import listed
from lovcli.market.tables.numbers import Mark, parse_number

_SYNONYMS = {
    "tenor": "tenor term maturity maturitydate enddate pillar pillardate expiry expirydate "
    "expiration laufzeit years year t tenoryears maturityyears",
    "days": "days tenordays maturitydays daystomaturity",
    "months": "months tenormonths",
    "date": "date asof asofdate curvedate observationdate newdate recorddate effectivedate datum",
    "rate": "zerorate zero spotrate rate zerorates zeroyield yield interestrate riskfreerate r "
    "ratepct ratepercent zeroratepct zins",
}
_HEADERS = {field: words.split() for field, words in _SYNONYMS.items()}

_TENOR = re.compile(
    r"(?:bc_)?(\d+(?:[._,]\d+)?)[ -]?(?:(d)(?:ays?)?|(w)(?:ks?|eeks?)?|(m)(?:os?|onths?)?"
    r"|(y)(?:rs?|ears?)?)\.?"
)
_YEARS_IN = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_OVERNIGHT = ("on", "o/n", "overnight")
OLDEST = 7 * DAY
"""The bond market has holidays of its own, so a curve may be a few days older than the chain."""
_SURELY_FRACTION, _SURELY_PERCENT = 0.15, 0.6


def read_rates(path: Path, input: InputSettings, date: dt.date) -> tuple[ZeroRate, ...]:
    """The zero curve on the valuation date, with times counted from that date."""
    path, input = Path(path), input.for_another_file()
    columns = read_columns(path, input, _HEADERS, required=[], by_gist=True)
    cells = columns.cells
    tenors = {name: t for name in cells.columns if (t := _tenor(name))}
    is_wide = len(tenors) > 1 and "date" in cells
    terms = [name for name in ("tenor", "days", "months", "date") if name in cells]
    if cells.empty or not (is_wide or ("rate" in cells and terms)):
        raise InputError(
            f"{path.name} holds no rate curve. Give it the header tenor,rate with rows such as "
            "3M,0.037, or give the US Treasury's daily par yields as saved."
        )
    order = columns.date_order(distinct(*(cells[name] for name in terms)), input)
    as_of = None
    if is_wide or (terms[0] != "date" and "date" in cells):
        cells, as_of = _of_the_day(cells, list(tenors) if is_wide else ["rate"], order, date, path)
    if is_wide:
        years, rates = _par_curve(columns, cells, tenors, input, path)
    else:
        years, rates = _zero_curve(columns, cells, terms[0], order, date, input, path)
    return tuple(
        ZeroRate(years=round(t, 10), rate=round(rate, 10), as_of=as_of)
        for t, rate in sorted(zip(years.tolist(), rates.tolist(), strict=True))
    )


def bootstrap(years: Floats, par_yields: Floats) -> tuple[Floats, Floats]:
    """Times and continuously compounded zero rates, from bond-equivalent yields in order.

    Up to half a year there is one payment: D = 1 / (1 + y·t). A longer bond pays y/2 every half
    year and is worth par: 1 = y/2·ΣD + D(T), with y linear between the given tenors.
    """
    is_bill = years < 0.5
    halves = np.arange(1, math.floor(2 * years[-1]) + 1) / 2
    discounts: list[float] = []
    for coupon in np.interp(halves, years, par_yields) / 2:
        discounts.append((1 - coupon * sum(discounts)) / (1 + coupon))
    t = np.append(years[is_bill], halves)
    discount = np.append(1 / (1 + par_yields * years)[is_bill], discounts)
    is_kept = (t <= 3) | np.isin(t, years)  # few options live longer
    return t[is_kept], -np.log(discount[is_kept]) / t[is_kept]


def _of_the_day(
    cells: pd.DataFrame, rates: list[str], order: Order, date: dt.date, path: Path
) -> tuple[pd.DataFrame, dt.date]:
    """The rows of the latest day up to the valuation date."""
    cells = cells[~cells[rates].apply(are_missing).all(axis=1)]
    days = map_cells(cells["date"], lambda cell: parse_date(cell, order))
    for line in days.index[days.isna()][:1]:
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


def _par_curve(
    columns: Columns, day: pd.DataFrame, tenors: dict[str, float], input: InputSettings, path: Path
) -> tuple[Floats, Floats]:
    if len(day[list(tenors)].drop_duplicates()) > 1:
        raise InputError(f"Lines {listed(day.index)} of {path.name} are of one day. Keep one.")
    written = distinct(*(columns.cells[name] for name in tenors))
    mark, row = (
        columns.decimal_mark([without_percent(cell) for cell in written], input),
        day.iloc[0],
    )
    # The Treasury writes percent. Fractions would be small, and have more than its two decimals.
    is_percent = any(
        parse_number(without_percent(cell), mark) > _SURELY_FRACTION for cell in written
    )
    is_percent = is_percent or not any(re.search(r"[.,]\d{3}", text_of(c)) for c in written)
    given = sorted((tenors[name], name) for name in tenors if not is_missing(row[name]))
    yields = [_rate(row[name], mark, is_percent, day.index[0], path) for _, name in given]
    with np.errstate(invalid="ignore", divide="ignore"):
        years, rates = bootstrap(np.array([years for years, _ in given]), np.array(yields))
    if not np.isfinite(rates).all():
        raise InputError(
            f"No curve fits the yields on line {day.index[0]} of {path.name}. Check them."
        )
    return years, rates


def _zero_curve(
    columns: Columns,
    cells: pd.DataFrame,
    term: str,
    order: Order,
    date: dt.date,
    input: InputSettings,
    path: Path,
) -> tuple[Floats, Floats]:
    numbers = [without_percent(cell) for cell in distinct(cells["rate"])]
    mark = columns.decimal_mark(numbers, input)
    is_percent = bool(re.search(r"%|pct|percent", columns.headers["rate"].lower()))
    is_percent = is_percent or _are_percent(distinct(cells["rate"]), mark, path)
    in_years = term != "tenor" or re.search(r"y(ea)?r|^t$", columns.headers[term].lower())
    # Bare terms are years if some are fractions. Whole ones may as well be days or months.
    are_whole = not any(parse_number(cell, mark) % 1 > 0 for cell in distinct(cells[term]))
    points: dict[float, float] = {}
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
        rate = _rate(rate_cell, mark, is_percent, line, path)
        if points.setdefault(years or _YEARS_IN["d"], rate) != rate:
            raise InputError(f"Line {line} of {path.name} repeats a term. Keep one rate for each.")
    return np.array(list(points)), np.array(list(points.values()))


def _are_percent(cells: list[Cell], mark: Mark, path: Path) -> bool:
    """Whether rates without a sign are percent. 0.2 could be a very low one, or 20%."""
    largest = np.nanmax([0, *(abs(parse_number(cell, mark)) for cell in cells)])
    if _SURELY_FRACTION < largest < _SURELY_PERCENT:
        raise InputError(
            f"The rates in {path.name}, up to {largest:g}, could be percent or fractions. Write "
            "them with a sign, as 3.7%."
        )
    return bool(largest >= _SURELY_PERCENT)


def _tenor(cell: Cell) -> float | None:
    """3M, 3 Mo and 1.5 Month in years."""
    text = text_of(cell).lower()
    if text in _OVERNIGHT:
        return _YEARS_IN["d"]
    if not (match := _TENOR.fullmatch(text)):
        return None
    count, *units = match.groups()
    return float(re.sub("[_,]", ".", count)) * _YEARS_IN[next(filter(None, units))]


def _years(cell: Cell, term: str, order: Order, mark: Mark, date: dt.date) -> float:
    """A bare number is in the unit of its header, and in years if that names none."""
    if (tenor := _tenor(cell)) is not None:
        return tenor
    if day := parse_date(cell, order):
        return (day - date) / YEAR
    return parse_number(cell, mark) * _YEARS_IN[term[0] if term in ("days", "months") else "y"]


def _rate(cell: Cell, mark: Mark, is_percent: bool, line: int, path: Path) -> float:
    rate = parse_number(without_percent(cell), mark) / (
        100 if is_percent or "%" in text_of(cell) else 1
    )
    if not -0.1 <= rate <= 0.6:
        raise InputError(
            f"Line {line} of {path.name} has the rate '{text_of(cell)[:40]}'. Write one between "
            "-10% and 60% a year, as 0.037 or 3.7%."
        )
    return rate
