"""A chain that comes in parts: calls and puts in two files or sheets, or one for each expiry."""

import datetime as dt
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.settings import InputSettings
from lovcli.readers.tables.cells import (
    are_missing,
    choose_decimal_mark,
    distinct,
    map_cells,
    parse_number,
)
from lovcli.readers.tables.headers import Vocabulary, header_words, listed
from lovcli.readers.tables.nested import Nested
from lovcli.readers.tables.source import Source, row_word
from lovcli.readers.tables.table import best_table, read_tables
from lovcli.readers.vendors.header import (
    NoPricesError,
    are_quotes,
    chain_vocabulary,
    mid_vocabulary,
)
from lovcli.readers.vendors.names import named_contracts, row_symbols
from lovcli.readers.vendors.records import (
    NUMERIC,
    Records,
    SymbolFilter,
    missing_pages,
    no_expiry,
    read_records,
)
from lovcli.readers.vendors.timing import is_vaguely_dated
from lovcli.readers.vendors.titles import expiry_in_name, title_quote_date, title_spot, title_symbol
from lovcli.readers.vols.table import read_vols

Part = Source | Records
"""Where some of a chain comes from. Records have been read already."""
Paths = Part | Sequence[Part]

_LEAST_KNOWN = 3
"""A sheet whose header names fewer fields holds no quotes."""


def read_parts(
    paths: Paths,
    input: InputSettings,
    wanted: SymbolFilter | None = None,
    expiry: dt.date | None = None,
) -> Records:
    """Read the records of all the files as one. The column `part` says where each came from."""
    given: Sequence[Part | str] = [paths] if isinstance(paths, str | Part) else paths
    files = [Path(file) if isinstance(file, str) else file for file in given]
    parts = list[Records]()
    for file in files:
        if isinstance(file, Records):
            parts.append(file)
        else:
            parts += [replace(p, row_word=row_word(file)) for p in _read_file(file, input, wanted)]
    parts.sort(key=lambda part: "implied_vol" in part.cells)  # the first one's header is kept
    _check_columns_read(parts, input)
    parts = _with_expiries([_with_type(part) for part in parts], expiry)
    cut_short = missing_pages([(part.file_name, part.page) for part in parts if part.page])
    parts[0] = replace(parts[0], warnings=(*parts[0].warnings, *cut_short), page=None)
    if len(parts) == 1:
        return replace(parts[0], cells=parts[0].cells.assign(part=parts[0].cells.get("part", "")))
    names = [part.file_name for part in parts]
    if len(set(names)) < len(names):  # files of one name in several folders
        names = [f"{name} ({number})" for number, name in enumerate(names, start=1)]
    cells = [
        _standing_alone(part, input).assign(part=n) for part, n in zip(parts, names, strict=True)
    ]
    readings = pd.DataFrame([part.understood for part in parts])
    understood = {str(subject): "; ".join(distinct(texts)) for subject, texts in readings.items()}
    whole = f"the chain in {listed([file.name for file in files], most=3)}"
    return replace(
        parts[0],
        file_name=whole if files[1:] else files[0].name,
        cells=pd.concat(cells, ignore_index=True),
        notes=[],
        understood={"parts": listed(names), **understood},
        warnings=tuple(warning for part in parts for warning in part.warnings),
    )


def _check_columns_read(parts: list[Records], input: InputSettings) -> None:
    for field, title in input.columns.items():
        if not any(p.header.titles(field) or f"is_{field}" in p.cells for p in parts):
            raise InputError(
                f"input.columns.{field} names the header {title}, which {parts[0].file_name} lacks "
                "or does not need: bids and asks come before mids and vols. Correct the setting."
            )


def _read_file(path: Source, input: InputSettings, wanted: SymbolFilter | None) -> list[Records]:
    """Read a file's bids and asks or, if it has neither, its mids or else its vols."""
    try:
        return _read_prices(path, input, chain_vocabulary(input), wanted)
    except NoPricesError:
        with suppress(NoPricesError):
            if not {"bid", "ask", "implied_vol"} & {*input.columns}:
                mids = _read_prices(path, input, mid_vocabulary(input), wanted)
                return [replace(part, cells=part.cells.assign(is_mid=True)) for part in mids]
        if vols := read_vols(path, input):
            return [vols]
        raise


def _read_prices(
    path: Source, input: InputSettings, vocabulary: Vocabulary, wanted: SymbolFilter | None
) -> list[Records]:
    """Read a file. Its sheets are parts of one chain if they have one symbol and no overlap."""
    is_record = partial(are_quotes, vocabulary=vocabulary)
    tables = read_tables(path, input, vocabulary, is_record=is_record)
    if isinstance(nested := tables[0].by_column, Nested) and not is_record(nested.headers, []):
        tables = read_tables(
            path, input, vocabulary, is_record=partial(is_record, named_above=True)
        )
    read = {0: read_records(tables[0], path.name, input, vocabulary, wanted)}
    for number, table in enumerate(tables[1:], start=1):
        try:
            if table.known >= _LEAST_KNOWN:
                read[number] = read_records(table, path.name, input, vocabulary)
        except InputError:
            if table.known == tables[0].known:
                raise
    sheets = list(read.values())
    if len(sheets) > 1 and _complement_each_other(sheets):
        return [replace(sheet, file_name=f"{path.name}, sheet {sheet.label}") for sheet in sheets]
    best_table([tables[number] for number in read], path.name)
    if len(sheets) == 1:
        return sheets
    others = listed(sheet.label for sheet in sheets[1:])
    unused = f"Only the sheet {sheets[0].label} is read, and not {others}."
    return [replace(sheets[0], warnings=(*sheets[0].warnings, unused))]


def _complement_each_other(sheets: list[Records]) -> bool:
    symbols, contracts = set[str](), []
    for sheet in map(_with_type, sheets):
        symbols |= {*distinct(row_symbols(sheet.cells))} or {title_symbol(sheet.notes) or ""}
        terms = sheet.cells[["contract", "symbol", "expiry", "type", "side", "strike"]]
        if not _has_expiry(sheet):
            terms = terms.assign(expiry=sheet.label)
        contracts.append(terms.astype(str).drop_duplicates())
    return (
        len({*roots.underlyings(symbols - {""}).values()}) < 2
        and not pd.concat(contracts).duplicated().any()
    )


def _with_type(part: Records) -> Records:
    """Take the type from a file or sheet called calls or puts, if nothing else gives it."""
    cells = part.cells
    named = {word.rstrip("s") for word in header_words(part.label)} & {"call", "put"}
    if len(named) != 1 or cells.side.notna().any() or not are_missing(cells.type).all():
        return part
    understood = part.understood | {"types": "from the name of the file or sheet"}
    return replace(part, cells=cells.assign(side=named.pop()), understood=understood)


def _has_expiry(part: Records) -> bool:
    cells = part.cells
    return not are_missing(cells.expiry).all() or bool(named_contracts(cells).expiry.notna().any())


def _with_expiries(parts: list[Records], given: dt.date | None) -> list[Records]:
    """Give parts that name no expiry the given one or, if their names differ in it, that one."""
    lacking = [at for at, part in enumerate(parts) if not _has_expiry(part)]
    in_names = {at: expiry_in_name(parts[at].label) for at in lacking}
    are_named = len(set(in_names.values())) > 1 and None not in in_names.values()
    if given and are_named:
        raise InputError(
            "--expiry gives one date, but the names of "
            f"{listed((parts[at].label for at in lacking), most=3)} "
            "hold several. Drop --expiry to use those."
        )
    parts = list(parts)
    for at in lacking if given or are_named else ():
        part, expiry = parts[at], given or in_names[at]
        warning = f"{part.file_name} names no expiry: {expiry} was taken from its name."
        parts[at] = replace(
            part,
            cells=part.cells.assign(expiry=expiry),
            understood=part.understood | {"expiry": "as given" if given else "from the names"},
            warnings=(*part.warnings, warning) if are_named else part.warnings,
        )
    if len(parts) > 1 and lacking and not (given or are_named):
        raise no_expiry(parts[lacking[0]])
    return parts


def _standing_alone(part: Records, input: InputSettings) -> pd.DataFrame:
    """Fill in what a part's own titles say, and read its numbers in its own format."""
    cells = part.cells.astype(object).astype({"line": int, "ragged": bool})
    written = distinct(*(cells[field] for field in NUMERIC))
    mark = choose_decimal_mark(written, input.decimal, part.separator)

    def as_number(cell: object) -> object:
        return cell if pd.isna(number := parse_number(cell, mark)) else number

    cells = cells.assign(**{field: map_cells(cells[field], as_number) for field in NUMERIC})
    if is_vaguely_dated(part) and title_quote_date(part.notes):
        cells = cells.assign(quote_date=None, quote_time=None)
    titles = {
        "symbol": None if row_symbols(cells).notna().any() else title_symbol(part.notes),
        "quote_date": title_quote_date(part.notes),
        "spot": title_spot(part.notes, mark),
    }
    lacking = [field for field in titles if titles[field] and are_missing(cells[field]).all()]
    return cells.assign(**{field: titles[field] for field in lacking})
