"""Whether a column holds what its header suggests, judged by a sample of its cells."""

import datetime as dt
import re
from collections.abc import Callable, Mapping, Sequence

from lovcli.market.tables.cells import (
    Cell,
    is_missing,
    parse_flag,
    parse_option_type,
    parse_style,
    text_of,
    word_of,
)
from lovcli.market.tables.dates import could_be_date, parse_time
from lovcli.market.vendors.names import parse_name
from lovcli.market.vendors.symbols import are_codes

SAMPLE_ROWS = 40
_SOME, _NEARLY_ALL = 0.25, 0.9
"""Shares of the cells. A sample may hold titles and damage, so a header needs little support."""
_IS_MORNING = {
    **dict.fromkeys(["a", "am", "open", "opening", "morning"], True),
    **dict.fromkeys(["p", "pm", "close", "closing", "afternoon", "evening"], False),
}


def parse_morning(cell: Cell) -> bool | None:
    """Whether a cell says that a contract settles in the morning."""
    return _IS_MORNING.get(word_of(cell), parse_flag(cell))


def parse_time_of_day(cell: Cell) -> dt.time | None:
    """Also as a whole number: 1300, 130000, or seconds or milliseconds since midnight.

    From six in the morning on, no two of those ranges meet.
    """
    if not (match := re.fullmatch(r"(\d{3,8})(\.0*)?", text_of(cell))):
        return parse_time(cell)
    number = int(match[1])
    if 600 <= number < 2400:
        return parse_time(f"{number // 100}:{number % 100:02}")
    if 86_400 <= number < 240_000:
        return parse_time(f"{number // 10_000}:{number // 100 % 100:02}:{number % 100:02}")
    seconds = number if number < 86_400 else number // 1000
    is_daytime = 6 * 3600 <= seconds < 86_400
    return dt.time(seconds // 3600, seconds // 60 % 60, seconds % 60) if is_daytime else None


def _is_number(cell: Cell) -> bool:
    return re.fullmatch(r"\D{0,4}\d[\d.,' ]*([eE][+-]?\d+)?\D{0,4}", text_of(cell)) is not None


def _is_ticker(cell: Cell) -> bool:
    return not re.fullmatch(r"\d+[.,]\d+|true|false", text_of(cell).lower())


_TESTS: dict[str, Callable[[Cell], object]] = {
    **dict.fromkeys(["strike", "bid", "ask", "spot", "spot_bid", "spot_ask"], _is_number),
    **dict.fromkeys(["expiry", "quote_date", "last_trade"], could_be_date),
    "quote_time": parse_time_of_day,
    "type": parse_option_type,
    "symbol": _is_ticker,
    "contract": parse_name,
    "exercise": parse_style,
    "am_settled": lambda cell: parse_morning(cell) is not None,
}
# Cells that say what they are under any header. A C, an AM or an EUR could be anything.
_SELF_EVIDENT: dict[str, Callable[[Cell], object]] = {
    "contract": parse_name,
    "type": lambda cell: len(word_of(cell)) > 1 and parse_option_type(cell),
    "exercise": lambda cell: word_of(cell) == parse_style(cell),
}


def could_hold(field: str, header: Cell, cells: Sequence[Cell]) -> bool:
    """Whether the cells do not speak against the field. Blank ones speak for nothing."""
    given = [cell for cell in cells if not is_missing(cell) and text_of(cell) != "0"]
    if field == "quote_date" and word_of(header) in ("t", "time", "quotetime"):
        # Seconds since midnight look like a spreadsheet's dates.
        given = [cell for cell in given if not re.fullmatch(r"\d{5}(\.\d*)?", text_of(cell))] or [
            ""
        ]
    if field == "am_settled" and word_of(header) == "settlement":  # more often a price
        return any(word_of(cell) in _IS_MORNING and len(word_of(cell)) > 1 for cell in given)
    if field == "symbol" and len(set(map(text_of, given))) == len(given) and are_codes(given):
        return False
    return field not in _TESTS or not given or _share(_TESTS[field], given) >= _SOME


def self_evident(columns: Mapping[int, Sequence[Cell]], lacking: set[str]) -> dict[str, list[int]]:
    """The columns, by position, that can only be one of the fields that no header names."""
    found: dict[str, list[int]] = {}
    for at, cells in columns.items():
        given = [cell for cell in cells if not is_missing(cell)]
        for field in lacking.intersection(_SELF_EVIDENT) if given else ():
            if (
                _SELF_EVIDENT[field](given[0])
                and _share(_SELF_EVIDENT[field], given) >= _NEARLY_ALL
            ):
                found.setdefault(field, []).append(at)
    return found


def _share(test: Callable[[Cell], object], cells: Sequence[Cell]) -> float:
    return sum(bool(test(cell)) for cell in cells) / len(cells)
