"""Read the user's own contracts. A row that cannot be priced stops the book: none is left out."""

import math
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.chain import ChainFacts
from lovcli.market.settings import InputSettings
from lovcli.market.tables.cells import (
    distinct,
)
from lovcli.market.tables.columns import Columns, read_columns
from lovcli.market.tables.dates import choose_date_order
from lovcli.market.tables.headers import header_word, match_headers
from lovcli.market.tables.numbers import choose_decimal_mark
from lovcli.market.vendors.vocabulary import CHAIN_HEADERS
from lovcli.products.product import Product
from lovcli.products.registry import PRODUCTS
from lovcli.products.terms import Terms

_HEADERS = {
    **{field: CHAIN_HEADERS[field] for field in ("expiry", "type", "strike", "exercise")},
    "product": ["product", "producttype", "payoff"],
    "barrier": ["barrier", "barrierlevel"],
    "monitoring": ["monitoring", "observation"],
    "lower": ["lower", "lowerbarrier"],
    "upper": ["upper", "upperbarrier"],
    "quantity": ["quantity", "qty", "position"],
}
_QUOTED = _HEADERS | {field: CHAIN_HEADERS[field] for field in ("bid", "ask")}
_NUMBERS = ("strike", "barrier", "lower", "upper", "quantity")
_MAX_CONTRACTS = 100_000
_PROBLEMS_SHOWN = 10


@dataclass(frozen=True)
class Book:
    """The rows as the user wrote them, and what each means."""

    cells: pd.DataFrame
    contracts: tuple[Product, ...]
    quantities: tuple[float, ...]
    quotes: tuple[tuple[float, float], ...]
    """Each contract's bid and ask, if the book was read as `quoted`."""

    @property
    def unused_columns(self) -> list[str]:
        """Those that have no bearing on a quoted contract's fit."""
        return [str(name) for name in self.cells if name not in _QUOTED or name == "quantity"]


def read_book(
    source: Path | pd.DataFrame, input: InputSettings, facts: ChainFacts, quoted: bool = False
) -> Book:
    """Contracts from a file in any form that a chain may take, or from a table."""
    if isinstance(source, pd.DataFrame):
        columns, name, unit = _from_frame(source), "The contracts", "row"
    else:
        input = input.for_another_file()
        required = ["expiry", "bid", "ask"] if quoted else ["expiry", "type", "strike"]
        columns = read_columns(source, input, _QUOTED if quoted else _HEADERS, required)
        name, unit = source.name, "line"
    cells = columns.cells
    if not 0 < len(cells) <= _MAX_CONTRACTS:
        raise InputError(f"{name}: found {len(cells):,} contracts. Give 1 to {_MAX_CONTRACTS:,}.")
    order = choose_date_order(distinct(cells["expiry"]), input.date_order) or "month_first"
    numbers = distinct(
        *(cells[field] for field in _NUMBERS + ("bid", "ask") * quoted if field in cells)
    )
    mark = choose_decimal_mark(numbers, input.decimal, columns.separator)
    contracts, quantities, quotes, problems = [], [], [], []
    for label, values in zip(cells.index, cells.itertuples(index=False), strict=True):
        try:
            terms = Terms(dict(zip(cells.columns, values, strict=True)), order, mark, facts)
            contracts.append(_parse(terms))
            quantities.append(terms.number("quantity", 1.0))
            quotes += [_bid_and_ask(terms)] if quoted else []
        except InputError as problem:
            problems.append(f"{unit} {label}: {problem}")
    if problems:
        more = len(problems) - _PROBLEMS_SHOWN
        shown = problems[:_PROBLEMS_SHOWN] + [f"and {more} more."] * (more > 0)
        raise InputError(f"{name} cannot be priced until this is mended:\n" + "\n".join(shown))
    return Book(cells, tuple(contracts), tuple(quantities), tuple(quotes))


def _from_frame(frame: pd.DataFrame) -> Columns:
    found = match_headers([header_word(name) for name in frame.columns], _HEADERS)
    if "expiry" not in found:
        raise InputError("The contracts have no expiry column. Give expiry, type and strike.")
    return Columns(frame.rename(columns={frame.columns[at[0]]: f for f, at in found.items()}), ",")


def _parse(terms: Terms) -> Product:
    name = terms.choice("product", tuple(PRODUCTS), "vanilla")
    contract = PRODUCTS[name].from_terms(terms)
    if not hasattr(contract, "american") and terms.is_american(usually="european"):
        raise terms.refuse("exercise", f"Only vanillas can be American: write european for {name}")
    if not hasattr(contract, "barrier") and terms.level("barrier", 0.0):
        raise terms.refuse("barrier", f"A {name} has none: clear it, or name a barrier product")
    return contract


def _bid_and_ask(terms: Terms) -> tuple[float, float]:
    bid, ask = terms.number("bid", math.nan), terms.number("ask", math.nan)
    if ask < bid:
        raise terms.refuse("ask", "It must be at least the bid")
    return bid, ask
