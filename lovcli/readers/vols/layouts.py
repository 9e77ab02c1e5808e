"""Find the vols among a file's rows: one a row, or in a matrix that lies either way round."""

from itertools import zip_longest
from typing import NamedTuple

import pandas as pd

from lovcli.errors import InputError
from lovcli.readers.tables.cells import Cell, Row, is_missing, text_of
from lovcli.readers.tables.headers import Vocabulary, header_word, listed, match_headers, meanings
from lovcli.readers.vendors.header import CHAIN_HEADERS, SAMPLE_ROWS, could_hold
from lovcli.readers.vols.labels import is_expiry, is_strike, split_strike, unit_named_in

_OF_VOLS = {
    "implied_vol": "impliedvol impliedvolatility midvol volmid midiv ivmid ivol iv impvol implvol "
    "implvolatility markiv markvol blackvol atmvol flatvol volatility sigma vols vol",
    "expiry": f"{' '.join(CHAIN_HEADERS['expiry'])} tenor tenors term expiries days dte "
    "daystoexpiry tenordays months tenormonths termmonths years tenoryears ttm timetoexpiry t",
    "strike": f"strikepillar {' '.join(CHAIN_HEADERS['strike'])} moneyness strikepct strikepercent "
    "delta calldelta putdelta",
    "strike_type": "striketype",
    "forward": "forward fwd impfwd impliedforward forwardprice fwdprice forwards",
    "discount": "discount discountfactor df",
    "t": "t",
}
VOL_HEADERS = {field: words.split() for field, words in _OF_VOLS.items()} | {
    field: CHAIN_HEADERS[field] for field in ("type", "quote_date", "quote_time", "spot", "symbol")
}
_BESIDE_VOLUME = {"last", "lastprice", "ltp", "close", "oi", "openint", "openinterest"}
"""Beside any of these headers, Vol is the volume."""


class Layout(NamedTuple):
    is_matrix: bool
    cells: pd.DataFrame
    """A row for each vol, unparsed: every field of `VOL_HEADERS`, and `line`."""
    titles: dict[str, str]
    """The file's own header for each field that it has."""
    unused: list[Cell]
    """The headers of the other columns that hold numbers."""


def read_layout(header: Row, below: list[Row], vocabulary: Vocabulary, name: str) -> Layout | None:
    """Read the rows under this one, if it is a header of vols. Rows with no number are remarks."""
    rows = [row for row in below if row.cells != header.cells and any(map(is_strike, row.cells))]
    if not rows:
        return None
    as_matrix, turned = _matrix(header.cells, rows, vocabulary), None
    if sum(map(is_expiry, header.cells)) > 1 and not all(map(is_expiry, header.cells)):
        rows_of_table = [header, *(row for row in below if sum(map(_is_filled, row.cells)) > 1)]
        columns = list(map(list, zip_longest(*(row.cells for row in rows_of_table))))
        labels = columns.pop([*map(is_expiry, header.cells)].index(False))
        by_expiry = [Row(header.line, cells) for cells in columns if any(map(is_strike, cells))]
        turned = _matrix(labels, by_expiry, vocabulary, [row.line for row in rows_of_table])
    if as_matrix and turned:
        raise InputError(
            f"In {name}, {listed(header.cells[1:], most=3)} may be expiries, or else strikes or "
            "deltas. Write the expiries as 1M or 2026-09-18, or the deltas as 25P and 25C."
        )
    return as_matrix or turned or _long_table(header.cells, rows, vocabulary, name)


def _long_table(header: list[Cell], rows: list[Row], words: Vocabulary, name: str) -> Layout | None:
    places = _find_fields(header, rows, words)
    is_title = sum(map(_is_filled, header)) < sum(map(_is_filled, rows[0].cells)) / 2
    if "implied_vol" not in places or is_title or any(map(is_strike, header)):
        return None
    if repeated := [field for field, positions in places.items() if len(positions) > 1]:
        raise InputError(f"{name} has several columns for {repeated[0]}. Keep one.")
    return _layout(header, rows, {field: at for field, [at] in places.items()}, [])


def _matrix(
    header: list[Cell], rows: list[Row], vocabulary: Vocabulary, lines: list[int] | None = None
) -> Layout | None:
    """Read a matrix that has a row for each expiry. If it was turned, `lines` are its columns'."""
    strikes = [at for at, cell in enumerate(header) if is_strike(cell)]
    if not (strikes and rows) or any(is_expiry(cell) and not is_strike(cell) for cell in header):
        return None
    named = _find_fields(header, rows, vocabulary)
    places = {field: named[field][0] for field in named if field not in ("implied_vol", "strike")}
    if "expiry" in places:  # a bare number may count days or years, but 90% and 25P do not
        labels = [cell for row in rows for cell in row.cells[places["expiry"] :][:1]]
        if any(split_strike(cell)[1] and not is_expiry(cell) for cell in labels):
            return None
    elif strikes[0] and is_expiry(rows[0].cells[0]):
        places = {field: at for field, at in places.items() if at} | {"expiry": 0}
    else:
        return None
    layout = _layout(header, rows, places, strikes)
    if lines:
        layout.cells["line"] = [lines[at] for at in strikes for _ in rows]
    return layout


def _layout(
    header: list[Cell], rows: list[Row], places: dict[str, int], strikes: list[int]
) -> Layout:
    grid = pd.DataFrame(zip_longest(header, *(row.cells for row in rows)), dtype=object).T[1:]
    cells = pd.DataFrame({field: grid.get(places.get(field)) for field in VOL_HEADERS})
    cells["line"] = [row.line for row in rows]
    titles = {field: text_of(header[at]) for field, at in places.items()}
    if strikes:
        columns = (cells.assign(implied_vol=grid[at], strike=header[at]) for at in strikes)
        cells = pd.concat(column.astype({"strike": object}) for column in columns)
        # The corner may name the unit, though Strike stands over shares of the spot as well.
        titles["strike"] = unit_named_in(titles["expiry"]).replace("price", "")
    others = sorted(set(range(len(header))) - {*strikes, *places.values()})
    unused = [header[at] for at in others if any(map(is_strike, grid[at][:SAMPLE_ROWS]))]
    return Layout(bool(strikes), cells.reset_index(drop=True), titles, unused)


def _find_fields(header: list[Cell], rows: list[Row], words: Vocabulary) -> dict[str, list[int]]:
    written = [header_word(cell) for cell in header]

    def fits(field: str, at: int) -> bool:
        if field in _OF_VOLS:
            return written[at] != "vol" or _BESIDE_VOLUME.isdisjoint(written)
        sample = [cell for row in rows[:SAMPLE_ROWS] for cell in row.cells[at : at + 1]]
        return could_hold(field, header[at], sample)

    return match_headers(written, words, [meanings(cell) for cell in header], fits)


def _is_filled(cell: Cell) -> bool:
    return not is_missing(cell)
