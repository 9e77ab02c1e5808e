"""Read a long table or a matrix of vols as records, one a vol."""

import math
import re
from collections.abc import Iterator
from itertools import product, zip_longest

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.tables.cells import (
    Cell,
    Column,
    Mark,
    Row,
    are_missing,
    choose_decimal_mark,
    distinct,
    is_missing,
    map_cells,
    parse_number,
    parse_option_type,
    text_of,
    without_percent,
)
from lovcli.readers.tables.headers import (
    HEADER_WITHIN,
    Vocabulary,
    header_word,
    header_words,
    listed,
    match_headers,
    meanings,
)
from lovcli.readers.tables.source import Frame, Source
from lovcli.readers.tables.table import best_table, read_tables
from lovcli.readers.vendors.header import CHAIN_HEADERS, FIELDS, Header, Side, could_hold
from lovcli.readers.vendors.records import Records
from lovcli.readers.vendors.titles import title_spot
from lovcli.readers.vols.labels import is_expiry, is_strike, split_strike, unit_named_in

_OWN_HEADERS = {
    "implied_vol": "impliedvol impliedvolatility midvol volmid midiv ivmid ivol iv impvol implvol "
    "implvolatility markiv markvol blackvol atmvol flatvol volatility sigma vols vol",
    "expiry": f"{' '.join(CHAIN_HEADERS['expiry'])} tenor tenors term expiries days dte "
    "daystoexpiry tenordays months tenormonths termmonths years tenoryears ttm timetoexpiry t",
    "strike": f"strikepillar {' '.join(CHAIN_HEADERS['strike'])} moneyness strikepct strikepercent "
    "pctstrike relativestrike delta calldelta putdelta",
    "strike_type": "striketype",
    "forward": "forward fwd impfwd impliedforward forwardprice fwdprice forwards",
    "discount": "discount discountfactor df",
    "t": "t",
}
_HEADERS = {field: words.split() for field, words in _OWN_HEADERS.items()} | {
    field: CHAIN_HEADERS[field] for field in ("type", "quote_date", "quote_time", "spot", "symbol")
}
_BESIDE_VOLUME = {"last", "lastprice", "ltp", "close", "oi", "openint", "openinterest"}
"""Beside any of these headers, Vol is the volume."""
_LEAST_VOL, _MOST_VOL = 0.01, 5.0
_FRACTIONS_UNDER, _PERCENT_OVER = 1.5, 4.0
"""The median of a file's vols, as written: no surface is usually under 1.5%, or over 400%."""
_FLAT_GRID = list(product(["1m", "3m", "6m", "1y", "2y", "3y", "5y", "10y"], ["10p", "atm", "10c"]))

Places = dict[str, int]


def read_vols(path: Source, input: InputSettings) -> Records | None:
    """Return the file's vols, or None if it has neither a column nor a matrix of them."""
    vocabulary = _HEADERS | {
        str(field): [header_word(title)]
        for field, title in input.columns.items()
        if field in _HEADERS
    }
    if isinstance(path, Frame) and path.table.index.names == [None]:
        if path.table.index.dtype.kind not in "iu":  # the index holds a matrix's labels
            path = Frame(path.name, path.table.rename_axis("").reset_index())
    table = best_table(read_tables(path, input, vocabulary), path.name)
    rows = list(table.rows)
    for at, header in enumerate(rows[:HEADER_WITHIN]):
        if read := next(_readings(header, rows[at + 1 :], vocabulary), None):
            break
    else:
        return None
    layout, titles, cells, unused = read
    if ragged := [row.line for row in rows[at + 1 :] if table.is_ragged(row, header)]:
        raise InputError(
            f"Line {ragged[0]} of {path.name} has more cells than the header. Give each column a "
            "header, and put quotation marks around any value that holds the separator."
        )
    numbers = distinct(*(cells[name] for name in ("implied_vol", "strike", "forward", "spot")))
    mark = choose_decimal_mark(map(without_percent, numbers), input.decimal, table.separator)
    if len(cells) == 1:
        layout = "one vol, which is taken to hold at every strike and expiry"
        grid = pd.DataFrame(_FLAT_GRID, columns=["expiry", "strike"], dtype=object)
        shared = cells.drop(columns=["expiry", "strike", "forward", "discount", "t"])
        is_dated = not is_missing(cells.expiry[0])
        cells = pd.concat([cells] * is_dated + [grid.merge(shared, "cross")], ignore_index=True)
    cells, unit = _parsed(cells, titles, mark, input, path.name)
    cells["spot"] = cells.spot.fillna(title_spot(rows[:at], mark) or math.nan)
    understood = {
        "format": table.format,
        "layout": layout,
        "columns": ", ".join(f"{field} = {title}" for field, title in titles.items() if title),
        **({"not used": listed(unused)} if unused else {}),
        "vols": unit,
    }
    warnings = [f"{path.name} has numbers under {listed(unused)}, which are not used."]
    return Records(
        path.name,
        cells.assign(**{field: None for field in [*FIELDS, "side"] if field not in cells}),
        Header(
            Row(header.line, [*titles.values()]),
            [Side(dict(zip(titles, range(len(titles)), strict=True)))],
        ),
        rows[:at],
        table.separator,
        understood,
        table.sheet or path.name,
        tuple(warnings if unused and "matrix" in layout else ()),
    )


def _readings(
    header: Row, rows: list[Row], vocabulary: Vocabulary
) -> Iterator[tuple[str, dict[str, str], pd.DataFrame, list[Cell]]]:
    """Yield each way in which the row heads vols: its name, the fields' headers, a row of cells
    for each vol, and the headers of the columns that are left over.
    """
    filled = [row for row in rows if sum(not is_missing(cell) for cell in row.cells) > 1]
    corner, *others = header.cells
    if sum(map(is_expiry, others)) > 1 and not is_strike(corner) and not is_expiry(corner):
        top, *turned = zip_longest(header.cells, *(row.cells for row in filled))
        if len(turned) and sum(map(is_strike, top)) > len(top) / 3:
            columns = [Row(header.line, list(cells)) for cells in turned if text_of(cells[0])]
            lines = [header.line, *(row.line for row in filled)]
            yield from _matrix(list(top), columns, vocabulary, lines)
    yield from _matrix(header.cells, filled, vocabulary)
    places = _find_fields(header.cells, rows, vocabulary)
    if "implied_vol" in places and not any(map(is_strike, header.cells)):
        is_wide = sum(bool(text_of(cell)) for cell in header.cells) > 1
        rows = [row for row in (filled if is_wide else rows) if row.cells != header.cells]
        cells = _cells(rows, places)
        if len(cells) and is_strike(
            cells.implied_vol[~are_missing(cells.implied_vol)].iloc[:1].squeeze()
        ):
            titles = {field: text_of(header.cells[at]) for field, at in places.items()}
            unused = [
                c for at, c in enumerate(header.cells) if text_of(c) and at not in places.values()
            ]
            yield "one vol a row", titles, cells, unused


def _matrix(
    header: list[Cell], rows: list[Row], vocabulary: Vocabulary, lines: list[int] | None = None
) -> Iterator[tuple[str, dict[str, str], pd.DataFrame, list[Cell]]]:
    """Read a matrix with a row an expiry, if it is one. `lines` are those of a turned one's columns."""
    strikes = [at for at, cell in enumerate(header) if at and is_strike(cell)]
    if not (strikes and rows) or any(is_expiry(c) for c in header if not is_strike(c)):
        return
    places = _find_fields(header, rows, {k: v for k, v in vocabulary.items() if k != "implied_vol"})
    if "expiry" not in places:
        places = {field: at for field, at in places.items() if at} | {"expiry": 0}
        if not all(is_expiry(row.cells[0]) for row in rows[:1]):
            return
    places.pop("strike", None)
    rows = [row for row in rows if row.cells != header]
    columns = [
        _cells(rows, places | {"implied_vol": at}).assign(
            strike=pd.Series([header[at]] * len(rows), dtype=object),
            **({"line": lines[at]} if lines else {}),
        )
        for at in strikes
    ]
    if not any(is_strike(column.implied_vol[0]) for column in columns):
        return
    titles = {field: text_of(header[at]) for field, at in places.items()}
    unused = [
        cell
        for at, cell in enumerate(header)
        if at not in {*strikes, *places.values()}
        and any(is_strike(c) and not is_expiry(c) for row in rows for c in row.cells[at : at + 1])
    ]
    layout = f"a matrix of {len(rows)} expiries by {len(strikes)} strikes"
    yield (
        layout,
        titles | {"strike": text_of(header[0])},
        pd.concat(columns, ignore_index=True),
        unused,
    )


def _find_fields(header: list[Cell], rows: list[Row], vocabulary: Vocabulary) -> Places:
    words = [header_word(cell) for cell in header]

    def fits(field: str, at: int) -> bool:
        if field == "implied_vol":
            return words[at] != "vol" or _BESIDE_VOLUME.isdisjoint(words)
        sample = [cell for row in rows[:HEADER_WITHIN] for cell in row.cells[at : at + 1]]
        return field in _OWN_HEADERS or could_hold(field, header[at], sample)

    places = match_headers(words, vocabulary, [meanings(cell) for cell in header], fits)
    if repeated := [field for field, positions in places.items() if len(positions) > 1]:
        if "implied_vol" in places and not any(map(is_strike, header)):
            raise InputError(
                f"The header {listed(header)} has several columns for {repeated[0]}. Keep one."
            )
    return {field: positions[0] for field, positions in places.items()}


def _cells(rows: list[Row], places: Places) -> pd.DataFrame:
    table = pd.DataFrame([row.cells for row in rows], dtype=object)
    table = table.reindex(columns=list(places.values())).set_axis(list(places), axis=1)
    table = table.reindex(columns=list(_HEADERS)).astype(object)
    return table.where(table.notna(), None).assign(line=[row.line for row in rows], ragged=False)


def _parsed(
    cells: pd.DataFrame, titles: dict[str, str], mark: Mark, input: InputSettings, file_name: str
) -> tuple[pd.DataFrame, str]:
    """Return the cells with their numbers read, and in words the unit of the vols."""

    def require(field: str, is_sound: "pd.Series[bool]", remedy: str) -> None:
        if (is_wrong := ~is_sound & ~are_missing(cells[field])).any():
            row = cells[is_wrong].iloc[0]
            raise InputError(
                f"Line {row.line} of {file_name} has '{text_of(row[field])[:40]}' for the "
                f"{field.replace('_', ' ')}. {remedy}"
            )

    def numbers(field: str) -> Column:
        return map_cells(cells[field], lambda c: parse_number(without_percent(c), mark)).astype(
            float
        )

    def has_percent(field: str) -> "pd.Series[bool]":
        return map_cells(cells[field], lambda cell: text_of(cell).endswith("%")).eq(True)

    vols, unit = numbers("implied_vol"), input.vol_unit
    usual = vols[~has_percent("implied_vol") & (vols > 0)].median()
    if unit == "auto":
        unit = "fraction" if usual < _FRACTIONS_UNDER else "percent"
    remedy = "Write 24.1% or 0.241, or pass --set input.vol_unit=percent or fraction."
    if input.vol_unit == "auto" and _FRACTIONS_UNDER <= usual <= _PERCENT_OVER:
        raise InputError(f"The vols in {file_name}, around {usual:g}, may be in percent. {remedy}")
    vols = vols.mask(has_percent("implied_vol") | (unit == "percent"), vols / 100)
    require(
        "implied_vol",
        vols.between(_LEAST_VOL, _MOST_VOL) | (vols == 0),
        f"A vol is from 1% to 500%, and all are in one unit. {remedy}",
    )
    for field in ("forward", "spot"):
        require(field, (numbers(field) > 0) & ~has_percent(field), "Give it as a price.")
    require("discount", numbers("discount").between(0.01, 1.5), "Give a factor such as 0.96.")

    labels = cells.strike if "strike" in titles else cells.strike.fillna("atm")
    strikes, signs = zip(*(split_strike(cell, mark) for cell in labels), strict=True)
    require("strike", pd.Series(strikes).notna(), "Write it as 250, 90%, 25P or ATM.")
    heading = titles.get("strike", "")
    named = "" if header_word(heading) == "strikepillar" else unit_named_in(heading)
    parsed = cells.assign(
        **{field: numbers(field) for field in ("forward", "discount", "spot", "t")},
        implied_vol=vols.fillna(0.0),
        strike=strikes,
        strike_sign=signs,
        strike_unit=[unit_named_in(cell) or named for cell in cells.strike_type],
        is_put=map_cells(cells.type, parse_option_type).eq("put")
        | ("put" in header_words(heading)),
        expiry=_with_units(cells.expiry, titles.get("expiry", ""), mark, file_name),
    )
    return parsed, "in percent" if unit == "percent" else "as fractions"


def _with_units(expiries: Column, header: str, mark: Mark, file_name: str) -> Column:
    """Turn bare numbers into tenors. Without a unit in the header, only years have fractions."""
    counts = map_cells(expiries, lambda c: None if is_expiry(c) else parse_number(c, mark)).astype(
        float
    )
    if counts.isna().all():
        return expiries
    if re.search("day|dte|month", header, re.IGNORECASE):
        unit = "m" if "month" in header.lower() else "d"
    elif re.search("year|^t$|ttm", header, re.IGNORECASE) or (counts % 1 > 0).any():
        counts, unit = (365 * counts).round(), "d"
    else:
        raise InputError(
            f"The expiries in {file_name}, such as {counts.max():g}, have no unit. Write them as "
            "30d, 3M or 1Y, or head their column days, months or years."
        )
    return expiries.mask(counts.notna(), counts.map(lambda count: f"{count:g}{unit}"))
