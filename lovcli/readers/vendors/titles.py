"""Read the symbol, dates and spot from the lines around a table, or from its file's name."""

import datetime as dt
import math
import re
from collections.abc import Iterator

from lovcli.market import roots
from lovcli.market.dates import USUAL_ORDERS, could_be_date, parse_date, parse_time
from lovcli.readers.tables.cells import Cell, Mark, Row, parse_number, text_of, word_of
from lovcli.readers.vendors.header import CHAIN_HEADERS

_SYMBOL_LABELS = {*CHAIN_HEADERS["symbol"], "sousjacent"}
_SPOT_LABELS = {*CHAIN_HEADERS["spot"], "last", "lastprice", "price", "pxlast", "dernier"}
_TICKER = r"[$^.]?[A-Z][A-Z0-9./-]{0,9}"
_SYMBOL_IN_TEXT = re.compile(rf"\b(?:quotes?|chain|[Oo]ptions) for ({_TICKER})(?!\w)")
_SYMBOL_AND_NAME = re.compile(rf"({_TICKER}) \(.+\)")
_QUOTE_DATE_LABEL = re.compile(
    r"\b(date|as.?of|quoted?|quotes|export\w*|saved|generated|downloaded|snapshot)\b", re.IGNORECASE
)
_OTHER_DATE_LABEL = re.compile(r"expir|\bexp\b|matur|\bdiv|earning|\btheo", re.IGNORECASE)

_DATE_IN_NAME = re.compile(
    r"(?<!\d)(\d{4}[-.]\d\d[-.]\d\d|\d\d?[-.]\d\d?[-.]\d{4}|20\d{6}"
    r"|\d\d?-?[a-z]{3,9}-?(\d{4}|\d\d)|[a-z]{3,9}-\d\d?-+\d{4})(?!\d)"
)


def dates_the_quotes(text: str) -> bool:
    """Whether a date in this text would be when the quotes were taken, and not an expiry."""
    is_dated = _QUOTE_DATE_LABEL.search(text.replace("_", " ")) or parse_time(text)
    return bool(is_dated) and not _OTHER_DATE_LABEL.search(text)


def title_dates(notes: list[Row]) -> list[str]:
    """List every cell that holds a date, as evidence of how the file writes dates."""
    return [text for row in notes for text in map(text_of, row.cells) if _has_date(text)]


def title_quote_date(notes: list[Row]) -> str | None:
    """Find the text that dates the quotes: a date with a time, or with a label before it."""
    for row in notes:
        texts = ["", *map(text_of, row.cells), ""]
        for before, text, after in zip(texts, texts[1:], texts[2:], strict=False):
            # An unquoted comma splits 'August 20, 2023' over two cells.
            dated = text if _has_date(text) or _has_date(after) else f"{text}, {after}"
            label = "" if _has_date(before) else before
            if _has_date(dated) and dates_the_quotes(f"{label} {dated}"):
                return dated
    return None


def title_symbol(notes: list[Row]) -> str | None:
    for value in _labelled(notes, _SYMBOL_LABELS):
        if re.fullmatch(rf"{_TICKER}( \w+){{0,2}}", text_of(value)):
            return text_of(value)
    for text in (text_of(cell) for row in notes for cell in row.cells):
        if match := _SYMBOL_IN_TEXT.search(text) or _SYMBOL_AND_NAME.fullmatch(text):
            return match[1]
    return None


def title_spot(notes: list[Row], mark: Mark) -> float | None:
    after_name = [  # Cboe's old downloads open with 'SPX (S&P 500 INDEX),1290.59'
        row.cells[1]
        for row in notes
        if len(row.cells) > 1 and _SYMBOL_AND_NAME.fullmatch(text_of(row.cells[0]))
    ]
    for value in [*_labelled(notes, _SPOT_LABELS), *after_name]:
        spot = parse_number(value, mark)
        if math.isnan(spot):  # a title is free text, which saving in another locale leaves alone
            spot = parse_number(value, "comma" if mark == "point" else "point")
        if spot > 0:
            return spot
    return None


def _has_date(text: str) -> bool:
    is_price = re.fullmatch(r"[\d.]{1,7}|\d+\.\d+", text)  # which could pass for an Excel serial
    return not is_price and could_be_date(text)


def _labelled(notes: list[Row], labels: set[str]) -> Iterator[Cell]:
    """Yield what follows one of the labels: after its colon, in the next cell, or under it."""
    by_line = {row.line: row.cells for row in notes}
    for row in notes:
        texts = [text_of(cell) for cell in row.cells]
        is_header = sum(map(bool, texts)) > 2 and not any(re.search(r"[\d:]", t) for t in texts)
        for at, text in enumerate(texts):
            label, _, value = text.partition(":")
            if word_of(label) not in labels:
                continue
            if value.strip():
                yield value.strip()
            elif is_header:
                yield from by_line.get(row.line + 1, [])[at : at + 1]
            else:
                yield from row.cells[at + 1 : at + 2]


def expiry_in_name(name: str) -> dt.date | None:
    """Return the latest date in a name, since an earlier one is when the file was saved."""
    text, dates = re.sub(r"[ _,]", "-", name.lower()), []
    for match in _DATE_IN_NAME.finditer(text):
        readings = {parse_date(match[0], order) for order in USUAL_ORDERS} - {None}
        dates += [day for day in readings if day and len(readings) == 1]
    return max(dates, default=None)


def index_in_name(name: str) -> str | None:
    """Return the index that a name holds. Stocks are not sought: any short word could be one."""
    named = {word for word in re.split(r"[^A-Z0-9]+", name.upper()) if roots.is_european(word)}
    return named.pop() if len(named) == 1 else None
