"""Read a file of vols as records, with their numbers parsed and their units settled."""

import re
from itertools import islice, product

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.tables.cells import (
    Column,
    Mark,
    Row,
    are_missing,
    choose_decimal_mark,
    distinct,
    map_cells,
    parse_numbers,
    parse_option_type,
    text_of,
    without_percent,
)
from lovcli.readers.tables.headers import HEADER_WITHIN, header_word, header_words, listed
from lovcli.readers.tables.source import Frame, Source, row_word
from lovcli.readers.tables.table import best_table, read_tables
from lovcli.readers.tables.workbook import refuse_unsaved_formulas
from lovcli.readers.vendors.header import FIELDS, Header, Side
from lovcli.readers.vendors.records import Records
from lovcli.readers.vendors.titles import title_spot
from lovcli.readers.vols.labels import is_expiry, split_strike, unit_named_in
from lovcli.readers.vols.layouts import VOL_HEADERS, read_layout

_NUMERIC = ("implied_vol", "forward", "discount", "spot", "t")
_FRACTIONS_UNDER, _PERCENT_OVER = 1.5, 4.0
"""The median of a file's vols, as written: no surface lies mostly under 1.5%, or over 400%."""
_UNIT_REMEDY = "Write 24.1% or 0.241, or pass --set input.vol_unit=percent or fraction."
_FLAT_GRID = list(
    product(["1w", "1m", "3m", "6m", "1y", "2y", "3y", "5y", "10y"], ["10p", "atm", "10c"])
)
"""A lone vol is repeated here, so that neither dividends nor events nor the long end bend it."""


def read_vols(path: Source, input: InputSettings) -> Records | None:
    """Return the file's vols, or None if it has neither a column nor a matrix of them."""
    mapped = {str(field): [header_word(title)] for field, title in input.columns.items()}
    vocabulary = {field: mapped.get(field, words) for field, words in VOL_HEADERS.items()}
    if isinstance(path, Frame) and path.table.index.inferred_type not in ("integer", "mixed"):
        index_name = str(path.table.index.name or "")  # a named index is read, as a matrix's labels
        path = Frame(path.name, path.table.rename_axis(index_name))
    table = best_table(read_tables(path, input, vocabulary), path.name)
    top = list(islice(table.rows, HEADER_WITHIN))
    heads = (
        at for at in range(len(top)) if read_layout(top[at], top[at + 1 :], vocabulary, path.name)
    )
    if (at := next(heads, None)) is None:
        return None
    header, rows = top[at], [*top[at + 1 :], *table.rows]
    if ragged := [row.line for row in rows if table.is_ragged(row, header)]:
        raise InputError(
            f"Line {ragged[0]} of {path.name} has more cells than the header. Give each column a "
            "header, and put quotation marks around any value that holds the separator."
        )
    if not (layout := read_layout(header, rows, vocabulary, path.name)):
        return None
    is_matrix, cells, titles, unused = layout
    refuse_unsaved_formulas(cells, path.name)
    numbers = map(without_percent, distinct(*(cells[field] for field in (*_NUMERIC, "strike"))))
    mark = choose_decimal_mark(numbers, input.decimal, table.separator)
    shape = "a matrix of vols" if is_matrix else "one vol a row"
    if "strike" not in titles:
        cells["strike"] = "atm"
    if len(cells) == 1:
        shape, cells = "one vol, which holds at every strike and expiry", _as_flat(cells)
    cells, unit = _parsed(cells, titles, mark, input, path)
    cells["spot"] = cells.spot.fillna(title_spot(top[:at], mark) or float("nan"))
    understood = {
        "format": table.format,
        "layout": f"{shape}, {unit}",
        "columns": ", ".join(f"{field} = {title}" for field, title in titles.items() if title),
        **({"not used": listed(unused)} if unused else {}),
    }
    # A long table has all sorts of columns, but in a matrix these may be vols.
    warning = f"{path.name} has numbers under {listed(unused)}, which are not used."
    return Records(
        path.name,
        cells.assign(
            ragged=False, **{name: None for name in (*FIELDS, "side") if name not in cells}
        ),
        Header(Row(header.line, [*titles.values()]), [Side({f: n for n, f in enumerate(titles)})]),
        top[:at],
        table.separator,
        understood,
        table.sheet or path.name,
        (warning,) if unused and is_matrix else (),
    )


def _as_flat(cells: pd.DataFrame) -> pd.DataFrame:
    grid = pd.DataFrame(_FLAT_GRID, columns=["expiry", "strike"], dtype=object)
    shared = cells.drop(columns=list(grid)).assign(forward=None, discount=None, t=None)
    return pd.concat(
        [cells[~are_missing(cells.expiry)], grid.merge(shared, "cross")], ignore_index=True
    )


def _parsed(
    cells: pd.DataFrame, titles: dict[str, str], mark: Mark, input: InputSettings, path: Source
) -> tuple[pd.DataFrame, str]:
    """Return the cells with their numbers read, and in words the unit of the vols."""

    def require(field: str, is_sound: "pd.Series[bool]", remedy: str) -> None:
        if (is_wrong := ~is_sound & ~are_missing(cells[field])).any():
            row = cells[is_wrong].iloc[0]
            raise InputError(
                f"{path.name} has '{text_of(row[field])[:40]}' for the {field.replace('_', ' ')} "
                f"on {row_word(path)} {row.line}. {remedy}"
            )

    numbers = {field: parse_numbers(cells[field], mark) for field in _NUMERIC}
    signed = parse_numbers(map_cells(cells.implied_vol, without_percent), mark)
    bare, unit = numbers["implied_vol"], input.vol_unit
    if unit == "auto":
        usual = bare[bare > 0].median()
        if _FRACTIONS_UNDER <= usual <= _PERCENT_OVER:
            raise InputError(f"{path.name} has vols around {usual:g}, in no unit. {_UNIT_REMEDY}")
        unit = "fraction" if usual < _FRACTIONS_UNDER else "percent"
    vols = (bare / (100 if unit == "percent" else 1)).fillna(signed / 100)
    rule = "Vols are from 1% to 500%, and all in one unit."
    require("implied_vol", vols.between(0.01, 5) | (vols == 0), f"{rule} {_UNIT_REMEDY}")
    require("forward", numbers["forward"] > 0, "Give it as a price.")
    require("spot", numbers["spot"] > 0, "Give it as a price.")
    require("discount", numbers["discount"].between(0.01, 1.5), "Give a factor such as 0.96.")
    strikes, signs = zip(*(split_strike(cell, mark) for cell in cells.strike), strict=True)
    require("strike", pd.Series(strikes).notna(), "Write it as 250, 90%, 25P or ATM.")

    heading = titles.get("strike", "")
    named = "" if header_word(heading) == "strikepillar" else unit_named_in(heading)
    parsed = cells.assign(
        **numbers | {"implied_vol": vols.fillna(0.0)},
        strike=strikes,
        strike_sign=signs,
        strike_unit=[unit_named_in(cell) or named for cell in cells.strike_type],
        is_put=map_cells(cells.type, parse_option_type).eq("put")
        | ("put" in header_words(heading)),
        expiry=_with_units(cells.expiry, titles.get("expiry", ""), mark, path.name),
    )
    return parsed, "in percent" if unit == "percent" else "as fractions"


def _with_units(expiries: Column, header: str, mark: Mark, file_name: str) -> Column:
    """Turn bare numbers into tenors. With no unit in the header, only years come in fractions."""
    counts = parse_numbers(expiries.mask(map_cells(expiries, is_expiry).eq(True)), mark)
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
