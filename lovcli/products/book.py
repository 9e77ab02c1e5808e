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
from lovcli.products.product import Product
from lovcli.products.row import read_position
from lovcli.products.terms import Market, Terms
from lovcli.products.vocabulary import DATES, HEADERS, QUOTED_HEADERS, WORDS, likely_term

_MAX_CONTRACTS = 100_000
_PROBLEMS_SHOWN = 10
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

    @classmethod
    def of(cls, contract: Product) -> "Book":
        """One of a contract that came from no table."""
        return cls(pd.DataFrame(index=[0]), (contract,), (1.0,), (), (), ())


def read_book(
    source: Path | pd.DataFrame, input: InputSettings, market: Market, quoted: bool = False
) -> Book:
    """Contracts from a file in any form that a chain may take, or from a table."""
    vocabulary, input = QUOTED_HEADERS if quoted else HEADERS, input.for_another_file()
    if isinstance(source, pd.DataFrame):
        columns, name, unit = _from_frame(source, vocabulary), "The contracts", "row"
    else:
        required = ["bid", "ask"] * quoted
        columns = read_columns(source, input, vocabulary, required, most_rows=_MAX_CONTRACTS + 1)
        name, unit = source.name, "line"
    cells, totals = _without_totals(_with_type_from_side(columns.cells))
    _check_shape(cells, vocabulary, name)
    fields = [field for field in vocabulary if field in cells]
    order = columns.date_order(distinct(*(cells[f] for f in fields if f in DATES)), input)
    numbers = distinct(*(cells[f] for f in fields if f not in DATES + WORDS))
    mark = columns.decimal_mark([bare_number(cell) for cell in numbers], input)

    positions, quotes, problems, remarks = [], [], [], dict[str, list[object]]()
    for label, values in zip(cells.index, cells[fields].itertuples(index=False), strict=True):
        terms = Terms(dict(zip(fields, values, strict=True)), order, mark, market=market)
        try:
            positions.append(read_position(terms))
            quotes += [_bid_and_ask(terms)] if quoted else []
        except InputError as problem:
            problems.append(f"{unit} {label}: {problem}")
        for warning in dict.fromkeys(terms.warnings):
            remarks.setdefault(warning, []).append(label)
    if problems:
        more = len(problems) - _PROBLEMS_SHOWN
        shown = problems[:_PROBLEMS_SHOWN] + [f"and {more} more."] * (more > 0)
        raise InputError(f"{name} cannot be priced until this is mended:\n" + "\n".join(shown))
    if skipped := [*columns.skipped, *totals]:
        remarks = {"It is a total or a remark, and is not priced.": skipped, **remarks}
    warnings = [f"{name}, {unit} {listed(labels, 5)}: {text}" for text, labels in remarks.items()]
    more = len(warnings) - _PROBLEMS_SHOWN
    return Book(
        cells,
        tuple(position.contract for position in positions),
        tuple(position.size for position in positions),
        tuple(quotes),
        unused_columns=tuple(str(header) for header in cells if header not in vocabulary),
        warnings=(
            *warnings[:_PROBLEMS_SHOWN],
            *[f"{name} draws {more} more such warnings."] * (more > 0),
        ),
    )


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


def _bid_and_ask(terms: Terms) -> tuple[float, float]:
    bid, ask = terms.number("bid"), terms.number("ask")
    if ask < bid:
        raise terms.refuse("ask", "It must be at least the bid")
    return bid, ask
