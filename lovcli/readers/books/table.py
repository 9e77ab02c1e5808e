"""A book's table: its cells under the names of their terms, and how its dates and numbers read."""

import datetime as dt
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.chain import ChainFacts
from lovcli.market.dates import Order, parse_date
from lovcli.market.fixings import Market
from lovcli.market.settings import InputSettings
from lovcli.readers.books.cells import bare_number, items_of
from lovcli.readers.books.row import Row
from lovcli.readers.books.terms import MAX_YEARS
from lovcli.readers.books.unused import about_unused, product_words
from lovcli.readers.books.vocabulary import DATES, HEADERS, QUOTED_HEADERS, SIDES, SIZES, WORDS
from lovcli.readers.tables.cells import (
    LIST_SEPARATOR,
    Cell,
    Mark,
    Percent,
    are_missing,
    distinct,
    is_missing,
    parse_option_type,
    text_of,
    word_of,
)
from lovcli.readers.tables.columns import Columns, name_columns, read_columns
from lovcli.readers.tables.headers import Vocabulary, header_word, listed
from lovcli.readers.tables.source import Frame, Source, row_word

if TYPE_CHECKING:
    from lovcli.products.product import Product

_MAX_CONTRACTS = 100_000  # far more than a desk holds on one name, and still read in seconds
_TWO_OR_MORE = re.compile(r"[-+]?([2-9]|[1-9]\d+)([.,]\d*)?")  # more than any fraction in a book
_TOTAL = re.compile("(grand|sub|account|portfolio)?totals?|sum")
# The dollar's sign is left out, since many currencies share it.
_CURRENCY_SIGNS = {"€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR", "US$": "USD", "HK$": "HKD"}
_CURRENCY_CODES = (
    "USD EUR GBP JPY CHF CAD AUD NZD HKD CNY CNH INR KRW SGD TWD SEK NOK DKK PLN BRL MXN ZAR ILS"
)
_CURRENCY = re.compile(
    "|".join(
        [
            *map(re.escape, _CURRENCY_SIGNS),
            *(f"(?<![A-Z]){x}(?![A-Z])" for x in _CURRENCY_CODES.split()),
        ]
    )
)


@dataclass(frozen=True)
class BookTable:
    name: str
    unit: str
    """What a message calls one of its rows."""
    columns: Columns
    """`skipped` includes the rows of totals."""
    fields: list[str]
    input: InputSettings
    warnings: list[str]
    products: "Mapping[str, type[Product]]"

    def rows(self, market: Market) -> Iterator[tuple[object, Row]]:
        cells, fields = self.columns.cells, self.fields
        order, unclear = self._date_order(DATES, market), {}
        try:
            order = self._date_order((*DATES, "trade_date"), market)
        except InputError as doubt:  # most trades have no use for their trade date
            unclear["trade_date"] = doubt
        blank = Row({}, order, self.mark, unclear=unclear, market=market, products=self.products)
        for label, values in zip(cells.index, cells[fields].itertuples(index=False), strict=True):
            by_field = dict(zip(fields, values, strict=True))
            yield label, replace(blank, cells=by_field, read=set(), warnings=[])

    @cached_property
    def mark(self) -> Mark:
        numbers = self._items(self._number_fields)
        return self.columns.decimal_mark([bare_number(cell) for cell in numbers], self.input)

    def check_currency(self, number: int, facts: ChainFacts) -> None:
        """Refuse a row, from 0, that names another currency than its run's or than other rows'."""
        own = roots.currency(facts.calendar)
        for header, codes in self._currencies.items():
            own = own if own in _CURRENCY_CODES else next(filter(None, codes))
            if codes[number] not in (None, own):
                raise InputError(
                    f"{header[:40]} says {codes[number]}, but {facts.symbol} is priced in {own}, "
                    "and no amount is converted. Remove the row; or fit the run with its own "
                    "market.calendar; or list that column in input.ignored_columns."
                )

    @cached_property
    def _currencies(self) -> dict[str, list[str | None]]:
        """Each row's currency, by every column of currencies or of amounts that name one."""
        ignored, by_column = {header_word(name) for name in self.input.ignored_columns}, {}
        for name, column in self.columns.cells.items():
            header, texts = self.columns.headers.get(str(name), str(name)), column.map(text_of)
            is_remark = name not in self.fields and header_word(header) not in ignored
            filled = {text.upper() for text in set(texts) if not is_missing(text)}
            if name in self._number_fields:
                texts = (texts + " " + header).where(~are_missing(column), "")
            elif not (is_remark and all(map(_CURRENCY.fullmatch, filled))):
                continue
            named = {text: _CURRENCY.search(text.upper()) for text in set(texts)}
            codes = {text: _CURRENCY_SIGNS.get(x[0], x[0]) for text, x in named.items() if x}
            if codes:
                by_column[header] = [codes.get(text) for text in texts]
        return by_column

    @property
    def _number_fields(self) -> set[str]:
        return set(self.fields) - {*DATES, *WORDS, "trade_date"}

    def _items(self, fields: Iterable[str]) -> list[Cell]:
        columns = [self.columns.cells[field] for field in self.fields if field in fields]
        return [item for cell in distinct(*columns) for item in items_of(cell)]

    def _date_order(self, fields: tuple[str, ...], market: Market) -> Order:
        """26/06/18 can only be day first or year first, so the file alone cannot tell."""
        dates, today = self._items(fields), market.facts.quote_date
        short = [d for d in dates if re.fullmatch(r"\d\d[-/.]\d\d?[-/.]\d\d?", text_of(d))]
        expiries = [parse_date(d, "year_first") for d in self._items(["expiry"]) if d in short]
        year = dt.timedelta(365)
        could_be = all(parse_date(d, "year_first") for d in short) and all(
            day and today - year < day < today + MAX_YEARS * year for day in expiries
        )
        if short and could_be and self.input.date_order == "year_first":
            return "year_first"
        if expiries and could_be and self.input.date_order == "auto":
            raise InputError(
                f"{self.name}: dates such as {text_of(short[0])} could begin with the year or with "
                "the day. Say which with --set input.date_order=year_first or day_first."
            )
        return self.columns.date_order(dates, self.input)


def read_table(
    source: Source | pd.DataFrame,
    input: InputSettings,
    quoted: bool,
    products: "Mapping[str, type[Product]]",
) -> BookTable:
    """The `products` are those that the book can hold, by name."""
    is_exotic = product_words(products)
    own = [column for product in products.values() for column in product.own_columns()]
    vocabulary, input = _vocabulary(input, quoted, own), input.for_another_file()
    ignored = {header_word(header) for header in input.ignored_columns}
    if isinstance(source, pd.DataFrame):
        columns = _from_frame(source, vocabulary, ignored)
        source = Frame("The contracts", source)
    else:
        required, most = ["bid", "ask"] if quoted else [], _MAX_CONTRACTS + 1
        columns = read_columns(source, input, vocabulary, required, most, ignored=ignored)
    name = source.name
    cells, warnings = _by_content(_with_list_names(columns, name, is_exotic), ignored)
    cells, totals = _without_totals(cells)
    for field in [f for f in vocabulary if f in cells and "%" in columns.headers.get(f, "")]:
        cells, doubts = _in_percent(cells, field, name)
        warnings += doubts
    warnings += about_unused(cells, vocabulary, ignored, name, is_exotic)
    warnings += [] if quoted else _about_blank_quantities(cells, name, row_word(source))
    _check_shape(cells, name)
    warnings += [
        f"{name} has no column '{header}', which input.contract_columns gives for {term}."
        for term, header in input.contract_columns.items()
        if term not in cells and not quoted
    ]
    columns = replace(columns, cells=cells, skipped=(*columns.skipped, *totals))
    fields = [field for field in vocabulary if field in cells]
    return BookTable(name, row_word(source), columns, fields, input, warnings, products)


def _vocabulary(input: InputSettings, quoted: bool, own: list[str]) -> Vocabulary:
    """The user's own header comes first, and its term is the first to claim a column."""
    if unknown := sorted(input.contract_columns.keys() - {*QUOTED_HEADERS, *own}):
        raise InputError(
            f"input.contract_columns.{unknown[0]}: a book has no such term. Its terms are "
            f"{', '.join(sorted(HEADERS))}."
        )
    usual = QUOTED_HEADERS if quoted else HEADERS
    added = {term: term for term in own if term not in usual}
    usual = {**usual, **dict.fromkeys(added, ())}
    headers = added | input.contract_columns
    mapped = {term: header_word(header) for term, header in headers.items() if term in usual}
    taken = set(mapped.values())
    rest = {term: [word for word in words if word not in taken] for term, words in usual.items()}
    return rest | {term: [word, *rest[term]] for term, word in mapped.items()}


def _from_frame(frame: pd.DataFrame, vocabulary: Vocabulary, ignored: set[str]) -> Columns:
    """With its own index and types, which the priced table keeps."""
    titles = list(frame.columns)
    frame = frame.set_axis(name_columns(titles, vocabulary, ignored), axis=1)
    for header in frame.columns:
        if frame[header].dtype == object and frame[header].map(_is_list).any():
            frame[header] = [
                LIST_SEPARATOR.join(map(str, cell)) if _is_list(cell) else cell
                for cell in frame[header]
            ]
    return Columns(frame, ",", headers=dict(zip(frame.columns, map(str, titles), strict=True)))


def _is_list(cell: Cell) -> bool:
    return isinstance(cell, list | tuple | np.ndarray | pd.Index)


def _with_list_names(columns: Columns, name: str, is_exotic: dict[str, bool]) -> pd.DataFrame:
    """What the levels of JSON above a contract say of it."""
    if twice := [field for field in SIZES if field in columns.overridden]:
        raise InputError(
            f"{name} gives {twice[0]} both for a contract and for the trade that holds it. Give "
            "each contract its whole signed quantity, the two multiplied, and the trade none."
        )
    cells = columns.cells
    if products := [word for word in columns.list_names if is_exotic.get(word_of(word))]:
        given = cells.get("product", pd.Series(None, cells.index, object))
        cells = cells.assign(product=given.where(~are_missing(given), products[-1]))
    return cells


def _by_content(cells: pd.DataFrame, ignored: set[str]) -> tuple[pd.DataFrame, list[str]]:
    """`side` and `type` mean too many things for their headers alone to tell."""

    def holds_types(field: str) -> bool:
        return field in cells and any(map(parse_option_type, distinct(cells[field])))

    if "type" in cells and not holds_types("type") and not {"strike", "expiry"} & set(cells):
        cells = cells.rename(columns={"type": "type_unused"})  # a broker's Margin or Cash
    if holds_types("side") and "type" not in cells:
        cells = cells.rename(columns={"side": "type"})
    sizes = distinct(*(cells[field] for field in SIZES if field in cells))
    if "side" in cells or any(text_of(bare_number(size)).startswith("-") for size in sizes):
        return cells, []
    for header in cells:
        if header in QUOTED_HEADERS or header_word(header) in ignored:
            continue
        words = {word_of(cell) for cell in distinct(cells[header]) if not is_missing(cell)}
        if words <= SIDES.keys() and any(SIDES[word] < 0 for word in words):
            warning = (
                f"The column '{header}' says buy or sell, so it is read as side. If it is not, "
                "list it in input.ignored_columns."
            )
            return cells.rename(columns={header: "side"}), [warning]
    return cells, []


def _in_percent(cells: pd.DataFrame, field: str, name: str) -> tuple[pd.DataFrame, list[str]]:
    """A column whose header has a percent sign. It may hold 100 for 100%, or 1."""

    def is_plain(item: Cell) -> bool:
        return not (is_missing(item) or text_of(item).endswith("%"))

    def with_sign(cell: Cell) -> Cell:
        if not isinstance(cell, str):
            return Percent(f"{cell}%") if is_plain(cell) else cell
        return LIST_SEPARATOR.join(f"{x}%" if is_plain(x) else x for x in items_of(cell))

    plain = [text_of(x) for cell in distinct(cells[field]) for x in items_of(cell) if is_plain(x)]
    if any(map(_TWO_OR_MORE.fullmatch, plain)):
        return cells.assign(**{field: cells[field].map(with_sign)}), []
    return cells, [
        f"{name}: the header of {field} says percent, but its {number} is read as it stands. If "
        f"that is a percentage, write {number}%."
        for number in plain[:1]
    ]


def _about_blank_quantities(cells: pd.DataFrame, name: str, unit: str) -> list[str]:
    """Among positions that have a size, one without is likelier a gap than a single contract."""
    if "quantity" not in cells or cells.empty:
        return []
    is_blank = cells["quantity"].isna() | (cells["quantity"].map(text_of) == "")
    sizes = [field for field in ("notional", "vega_notional") if field in cells]
    lacks = is_blank & cells[sizes].map(is_missing).all(axis=1)
    if is_blank.all() or not lacks.any():
        return []
    lines = listed(cells.index[lacks], most=5)
    return [f"{name}: quantity is blank on {unit} {lines}, and is taken as 1. Fill it in."]


def _without_totals(cells: pd.DataFrame) -> tuple[pd.DataFrame, list[int]]:
    """A row of totals says so, and names no contract."""
    says_total = cells.map(lambda c: isinstance(c, str) and bool(_TOTAL.fullmatch(word_of(c))))
    is_total = says_total.any(axis=1)
    for field in {"expiry", "contract"} & set(cells) or {"underlying"} & set(cells):
        is_total &= says_total[field] | are_missing(cells[field])
    return cells[~is_total], list(cells.index[is_total])


def _check_shape(cells: pd.DataFrame, name: str) -> None:
    if not {"expiry", "contract", "underlying", "product"} & set(cells):
        raise InputError(
            f"{name}: there is no column for expiry. Give expiry, type and strike, or name the "
            "file's own header with --set input.contract_columns.expiry=HEADER."
        )
    if not 0 < len(cells) <= _MAX_CONTRACTS:
        found = f"over {_MAX_CONTRACTS:,}" if len(cells) else "0"
        raise InputError(
            f"{name}: found {found} contracts. Give 1 to {_MAX_CONTRACTS:,} at a time."
        )
