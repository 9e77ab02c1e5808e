"""Read a file of scenarios, and the spots of `--spot`.

A size that could be a fraction or a percentage is refused, since the two are a hundredfold apart.
"""

import datetime as dt
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.calendar import YEAR
from lovcli.market.dates import Order, parse_date
from lovcli.market.settings import InputSettings
from lovcli.market.shocks import MAX_STRESSES, SPOT_MOVES, Shock, Stress
from lovcli.readers.books.terms import MAX_YEARS
from lovcli.readers.tables.cells import (
    Cell,
    Mark,
    distinct,
    is_error,
    is_missing,
    parse_number,
    text_of,
    without_percent,
)
from lovcli.readers.tables.columns import read_columns
from lovcli.readers.tables.headers import header_word, listed
from lovcli.readers.tables.source import Source
from lovcli.readers.tenors import tenor_in_years


class _Range(NamedTuple):
    low: float
    high: float
    bare: float
    """A number with no unit is a fraction if it is smaller than this, and is else refused."""
    example: str


_RANGES = {
    "spot": _Range(*SPOT_MOVES, 1.0, "-10%"),
    "vol": _Range(-1.0, 2.0, 0.5, "+5% for five points"),
    "skew": _Range(-0.5, 0.5, 0.2, "+2% for two points"),
    "rate": _Range(-0.2, 0.2, 0.1, "+1% or +100bp"),
    "dividends": _Range(-1.0, 5.0, 1.0, "-50%"),
    "correlation": _Range(-2.0, 2.0, 1.0, "+10% for ten points"),
}
_BY_TENOR = ("vol", "skew", "rate")
_OTHER_NAMES = {
    "name": ["scenario", "scenarioname", "stress"],
    "underlying": ["symbol", "ticker"],
    "tenor": ["expiry", "maturity"],
    "days": [],
    "vol": ["vols", "volatility", "impliedvol"],
    "rate": ["rates"],
    "dividends": ["dividend"],
    "correlation": ["corr"],
}
_HEADERS = {
    field: [
        name + suffix
        for suffix in ("", "move", "shock", "shift", "pct", "percent", "bp", "bps")
        for name in (field, *_OTHER_NAMES.get(field, ()))
    ]
    for field in (*_OTHER_NAMES, *_RANGES)
}
_REMARKS = ("description", "comment", "comments", "note", "notes", "remark", "remarks", "unnamed0")
_BASIS_POINTS = re.compile(r"\s*bps?\)?$", re.IGNORECASE)
_PERCENT = re.compile(r"\s*(%|pct|percent)[)\]]?$", re.IGNORECASE)
# A spot of 90% may mean a fall of a tenth. So a rise as large as this needs its plus sign.
_LEAST_SIGNED_RISE = 0.5
_ROWS_A_STRESS = 20  # for the limit on rows: enough for a few names at a few tenors


def read_scenarios(
    source: Source, input: InputSettings, symbols: Sequence[str], today: dt.date
) -> list[Stress]:
    """Return them in the order in which their names first come. `symbols` are those of the runs."""
    most_rows = MAX_STRESSES * _ROWS_A_STRESS
    columns = read_columns(
        source, input.for_another_file(), _HEADERS, ["name"], most_rows + 1, names_suffice=True
    )
    cells = columns.cells
    unknown = [str(x) for x in cells if x not in _HEADERS and header_word(x) not in _REMARKS]
    if unknown or cells.empty:
        raise InputError(
            f"{source.name} has {f'the unknown column {listed(unknown)}' if unknown else 'no rows'}"
            f". A scenario has a name and any of {listed([*_HEADERS][1:])}, and a description."
        )
    # Names that differ only in case or by a full stop are one, spelled as it first comes.
    names = cells["name"].map(text_of)
    names = names.groupby([name.casefold().rstrip(".") for name in names]).transform("first")
    if len(cells) > most_rows or names.nunique() > MAX_STRESSES:
        raise InputError(f"{source.name} has over {MAX_STRESSES:,} scenarios. Split the file.")
    numbers = distinct(*(cells[field] for field in (*_RANGES, "days") if field in cells))
    mark = columns.decimal_mark([*map(_without_unit, numbers)], input)
    order = columns.date_order(distinct(cells["tenor"]) if "tenor" in cells else [], input)
    by_name = dict[str, list[dict[str, Any]]]()
    for line, row in zip(cells.index, cells.to_dict("records"), strict=True):
        given = {str(x): cell for x, cell in row.items() if is_error(cell) or not is_missing(cell)}
        try:
            if not names[line]:
                raise InputError("it has no name. Name every row, also the second of one scenario.")
            if names[line].casefold() == "total":
                raise InputError("shocks have no total. Remove the row, or give it another name.")
            values = {
                field: _size(field, cell, columns.headers[field], mark)
                for field, cell in given.items()
                if field in _RANGES
            }
            values |= _labels(given, symbols, today, mark, order)
            _check_row(values, by_name.setdefault(names[line], []))
        except InputError as error:
            raise InputError(f"{source.name}, line {line}: {error}") from None
        by_name[names[line]].append(values)
    return [_stress(name, rows) for name, rows in by_name.items()]


def _without_unit(cell: Cell) -> Cell:
    cell = without_percent(cell)
    return _BASIS_POINTS.sub("", cell) if isinstance(cell, str) else cell


def _size(field: str, cell: Cell, header: str, mark: Mark) -> float:
    """Return the cell as a fraction. Its unit is its own, or else its header's."""
    text, limits = text_of(cell), _RANGES[field]
    units = [
        unit
        for where in (text, header)
        for pattern, unit in ((_PERCENT, 1e-2), (_BASIS_POINTS, 1e-4))
        if pattern.search(where)
    ]
    size = parse_number(_without_unit(cell), mark) * (units[0] if units else 1.0)
    is_level = field == "spot" and size >= _LEAST_SIGNED_RISE and not text.startswith("+")
    if not limits.low <= size <= limits.high or is_level or not (units or abs(size) < limits.bare):
        raise InputError(
            f"{field} is '{text[:40]}'. Write a change from {limits.low:+.0%} to {limits.high:+.0%}"
            f" with its sign and its unit, as {limits.example}."
        )
    return size


def _labels(
    given: Mapping[str, Cell], symbols: Sequence[str], today: dt.date, mark: Mark, order: Order
) -> dict[str, Any]:
    """Return those of `underlying`, `tenor` and `days` that the row gives."""
    labels: dict[str, Any] = {}
    if "underlying" in given:
        labels["underlying"] = _symbol(text_of(given["underlying"]), symbols)
    if "tenor" in given:
        date = parse_date(given["tenor"], order)
        labels["tenor"] = tenor_in_years(given["tenor"]) or (date and (date - today) / YEAR)
        if not 0 < (labels["tenor"] or 0) <= MAX_YEARS:
            raise InputError(
                f"tenor is '{text_of(given['tenor'])[:40]}'. Write 1m, 2y or a date after {today}."
            )
    if "days" in given:
        days = parse_number(given["days"], mark)
        if not (0 <= days <= 365 * MAX_YEARS and days.is_integer()):
            raise InputError(f"days is '{text_of(given['days'])[:40]}'. Count whole calendar days.")
        labels["days"] = int(days)
    return labels


def _symbol(name: str, symbols: Sequence[str]) -> str:
    if matches := [symbol for symbol in symbols if roots.is_same(name, symbol)]:
        return matches[0]
    raise InputError(f"there is no run of '{name[:40]}'. The runs are of {listed(symbols)}.")


def _check_row(row: Mapping[str, Any], earlier: Sequence[Mapping[str, Any]]) -> None:
    """Refuse what could be read in two ways, given the earlier rows of the same name."""
    if "tenor" in row and not row.keys() & _BY_TENOR:
        raise InputError("a tenor places a vol, a skew or a rate, and it has none. Give one.")
    if row.get("correlation") and "underlying" in row:
        raise InputError("a correlation is for every pair. Give it a row with no underlying.")
    for other in earlier:
        for field in (field for field in row if row[field] and other.get(field)):
            if field in ("days", "correlation"):
                is_repeat = row[field] != other[field]
            else:
                places = ("underlying", "tenor") if field in _BY_TENOR else ("underlying",)
                is_repeat = field in _RANGES and all(row.get(x) == other.get(x) for x in places)
            if is_repeat:
                raise InputError(
                    f"an earlier row of this name already gives its {field}. Give that once, or "
                    "give the row another name."
                )


def _stress(name: str, rows: Sequence[dict[str, Any]]) -> Stress:
    shared = {x: row.pop(x) for row in rows for x in ("correlation", "days") if row.get(x)}
    fields = Shock.__dataclass_fields__
    shocks = (Shock(**{key: x for key, x in row.items() if key in fields}) for row in rows)
    return Stress(name, tuple(x for x in shocks if x != Shock(x.underlying)), **shared)


def read_spots(
    texts: Sequence[str], symbols: Sequence[str], spot_of: Callable[[str], float]
) -> dict[str, float]:
    """Return the relative move of each spot that is given, by its run's symbol.

    A text is a price or a signed percentage, after `SYMBOL=` if it is not for every name.
    """
    given: dict[str | None, float] = {}
    for text in texts:
        name, _, size = (part.strip() for part in text.rpartition("="))
        number, is_move = parse_number(without_percent(size), "point"), size.endswith("%")
        try:
            if math.isnan(number) or is_move != size.startswith(("+", "-")):
                raise InputError("write a price, as 103, or a move with its sign, as +2%.")
            if not name and not is_move and symbols[1:]:
                raise InputError(f"there are several runs. Write SYMBOL={size}.")
            symbol = _symbol(name, symbols) if name else None if symbols[1:] else symbols[0]
            if symbol in given:
                raise InputError("that spot is given twice. Give it once.")
            given[symbol] = number / 100 if is_move else number / spot_of(symbol or "") - 1
            if not SPOT_MOVES[0] <= given[symbol] <= SPOT_MOVES[1]:
                raise InputError(
                    f"that is a move of {given[symbol]:+.0%}, and the most is {SPOT_MOVES[0]:+.0%} "
                    f"to {SPOT_MOVES[1]:+.0%}. Write a price, as 103, or a move, as +2%."
                )
        except InputError as error:
            raise InputError(f"--spot {text[:60]}: {error}") from None
    return {x: move for x in symbols if (move := given.get(x, given.get(None))) is not None}
