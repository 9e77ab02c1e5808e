"""Read the user's own contracts. A row that cannot be priced stops the book: none is left out."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.market.tables.cells import are_missing, distinct, parse_option_type, word_of
from lovcli.market.tables.columns import Columns, read_columns, unique_names
from lovcli.market.tables.headers import Vocabulary, header_word, listed, match_headers
from lovcli.products.cells import bare_number
from lovcli.products.payments import Paid
from lovcli.products.product import Product
from lovcli.products.reading import read_trade
from lovcli.products.row import Row
from lovcli.products.terms import Market
from lovcli.products.trade import Trade
from lovcli.products.vocabulary import DATES, HEADERS, QUOTED_HEADERS, WORDS, likely_term

_MAX_CONTRACTS = 100_000  # far more than a desk holds on one name, and still read in seconds
_PROBLEMS_SHOWN = 10  # what fits on a screen
_TOTALS = ("total", "totals", "grandtotal", "subtotal", "sum")


@dataclass(frozen=True)
class Book:
    """The rows as the user wrote them, and what each means."""

    cells: pd.DataFrame
    contracts: tuple[Product, ...]
    quantities: tuple[float, ...]
    """Signed by the side, and times the multiplier."""
    quotes: tuple[tuple[float, float], ...]
    """Each contract's bid and ask, if the book was read as `quoted`."""
    unused_columns: tuple[str, ...]
    warnings: tuple[str, ...]
    trades: tuple[Trade, ...] = ()
    """What `contracts` were resolved from, and can be again on a later day."""
    paid: tuple[tuple[Paid, ...], ...] = ()
    """What one contract of each has paid so far."""

    @classmethod
    def of(cls, contract: Product) -> "Book":
        """One of a contract that came from no table."""
        return cls(pd.DataFrame(index=[0]), (contract,), (1.0,), (), (), (), paid=((),))


def read_book(
    source: Path | pd.DataFrame, input: InputSettings, market: Market, quoted: bool = False
) -> Book:
    """Contracts from a file in any form that a chain may take, or from a table."""
    vocabulary, input = QUOTED_HEADERS if quoted else HEADERS, input.for_another_file()
    if isinstance(source, pd.DataFrame):
        columns, name, unit = _from_frame(source, vocabulary), "The contracts", "row"
    else:
        required = ["bid", "ask"] if quoted else []
        columns = read_columns(source, input, vocabulary, required, most_rows=_MAX_CONTRACTS + 1)
        name, unit = source.name, "line"
    cells, totals = _without_totals(_with_type_from_side(columns.cells))
    _check_shape(cells, vocabulary, name)
    fields = [field for field in vocabulary if field in cells]
    order = columns.date_order(distinct(*(cells[f] for f in fields if f in DATES)), input)
    numbers = distinct(*(cells[f] for f in fields if f not in DATES + WORDS))
    mark = columns.decimal_mark([bare_number(cell) for cell in numbers], input)

    trades, positions, quotes, problems = [], [], [], []
    remarks: dict[str, list[object]] = {}
    if skipped := [*columns.skipped, *totals]:
        remarks["It is a total or a remark, and is not priced."] = skipped
    for label, values in zip(cells.index, cells[fields].itertuples(index=False), strict=True):
        row = Row(dict(zip(fields, values, strict=True)), order, mark, market=market)
        try:
            trades.append(read_trade(row))
            positions.append(trades[-1].resolve(market))
            quotes += [_bid_and_ask(row)] if quoted else []
        except InputError as problem:
            problems.append(f"{unit} {label}: {problem}")
            continue
        for warning in dict.fromkeys([*row.warnings, *positions[-1].warnings]):
            remarks.setdefault(warning, []).append(label)
    if problems:
        shown = "\n".join(_first_few(problems, "and {} more."))
        raise InputError(f"{name} cannot be priced until this is mended:\n{shown}")
    warnings = [f"{name}, {unit} {listed(labels, 5)}: {text}" for text, labels in remarks.items()]
    return Book(
        cells,
        tuple(position.contract for position in positions),
        tuple(position.size for position in positions),
        tuple(quotes),
        unused_columns=tuple(str(header) for header in cells if header not in vocabulary),
        warnings=_first_few(warnings, "The book draws {} more such warnings."),
        trades=tuple(trades),
        paid=tuple(position.paid for position in positions),
    )


def _first_few(messages: list[str], and_more: str) -> tuple[str, ...]:
    if len(messages) <= _PROBLEMS_SHOWN:
        return tuple(messages)
    return *messages[:_PROBLEMS_SHOWN], and_more.format(len(messages) - _PROBLEMS_SHOWN)


def _from_frame(frame: pd.DataFrame, vocabulary: Vocabulary) -> Columns:
    found = match_headers([header_word(name) for name in frame.columns], vocabulary)
    fields = {positions[0]: field for field, positions in found.items()}
    names = unique_names([fields.get(at, name) for at, name in enumerate(frame.columns)])
    return Columns(frame.set_axis(names, axis=1), ",")


def _with_type_from_side(cells: pd.DataFrame) -> pd.DataFrame:
    """Some vendors' `side` is call or put."""
    holds_types = "side" in cells and any(map(parse_option_type, distinct(cells["side"])))
    return cells.rename(columns={"side": "type"}) if holds_types and "type" not in cells else cells


def _without_totals(cells: pd.DataFrame) -> tuple[pd.DataFrame, list[object]]:
    """A row of totals says so, and names no contract."""
    says_total = cells.map(lambda cell: isinstance(cell, str) and word_of(cell) in _TOTALS)
    is_total = says_total.any(axis=1)
    for field in {"expiry", "contract"} & set(cells):
        is_total &= says_total[field] | are_missing(cells[field])
    return cells[~is_total], list(cells.index[is_total])


def _check_shape(cells: pd.DataFrame, vocabulary: Vocabulary, name: str) -> None:
    for header in cells:
        term = None if header in vocabulary else likely_term(str(header))
        if term and not are_missing(cells[header]).all():
            remedy = f"Merge it into {term}" if term in cells else f"Call it {term}"
            raise InputError(
                f"{name}: the column '{str(header)[:40]}' looks like the term {term}, and would be "
                f"ignored. {remedy} or, if it has no bearing on the price, begin its name with "
                "note."
            )
    if not {"expiry", "contract", "underlying"} & set(cells):
        raise InputError(f"{name}: there is no column for expiry. Give expiry, type and strike.")
    if not 0 < len(cells) <= _MAX_CONTRACTS:
        found = f"over {_MAX_CONTRACTS:,}" if len(cells) else "0"
        raise InputError(
            f"{name}: found {found} contracts. Give 1 to {_MAX_CONTRACTS:,} at a time."
        )


def _bid_and_ask(row: Row) -> tuple[float, float]:
    bid, ask = row.number("bid"), row.number("ask")
    if ask < bid:
        raise row.refuse("ask", "It must be at least the bid")
    return bid, ask
