"""Read the user's own contracts. A row that cannot be priced stops the book: none is left out."""

import datetime as dt
import math
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.chain import ChainFacts
from lovcli.market.clock import DAY, last_trading_day
from lovcli.market.contract import BARRIERS, CORRIDOR_PRODUCTS, Contract, Product
from lovcli.market.files.cells import (
    Cell,
    distinct,
    is_missing,
    parse_option_type,
    text_of,
    word_of,
)
from lovcli.market.files.columns import Columns, read_columns
from lovcli.market.files.dates import Order, choose_date_order, parse_date
from lovcli.market.files.headers import header_word, match_headers
from lovcli.market.files.numbers import Mark, choose_decimal_mark, parse_number
from lovcli.market.reading.vocabulary import CHAIN_HEADERS
from lovcli.market.settings import InputSettings

_HEADERS = {
    **{field: CHAIN_HEADERS[field] for field in ("expiry", "type", "strike", "exercise")},
    "product": ["product", "producttype", "payoff"],
    "barrier": ["barrier", "barrierlevel"],
    "monitoring": ["monitoring", "observation"],
    "lower": ["lower", "lowerbarrier"],
    "upper": ["upper", "upperbarrier"],
    "quantity": ["quantity", "qty", "position"],
}
_NUMBERS = ("strike", "barrier", "lower", "upper", "quantity")
_MAX_YEARS = 30
_MAX_CONTRACTS = 100_000
_PROBLEMS_SHOWN = 10


@dataclass(frozen=True)
class Book:
    """The rows as the user wrote them, and what each means."""

    cells: pd.DataFrame
    contracts: tuple[Contract, ...]


def read_book(source: Path | pd.DataFrame, input: InputSettings, facts: ChainFacts) -> Book:
    """Contracts from a file in any form that a chain may take, or from a table."""
    if isinstance(source, pd.DataFrame):
        columns, name, unit = _from_frame(source), "The contracts", "row"
    else:
        # The sheet and the separator describe the chain's file, which has another maker.
        input = input.model_copy(update={"sheet": None, "separator": None})
        columns = read_columns(source, input, _HEADERS, required=["expiry", "type", "strike"])
        name, unit = source.name, "line"
    cells = columns.cells
    if not 0 < len(cells) <= _MAX_CONTRACTS:
        raise InputError(f"{name}: found {len(cells):,} contracts. Give 1 to {_MAX_CONTRACTS:,}.")
    order = choose_date_order(distinct(cells["expiry"]), input.date_order) or "month_first"
    numbers = distinct(*(cells[field] for field in _NUMBERS if field in cells))
    mark = choose_decimal_mark(numbers, input.decimal, columns.separator)
    contracts, problems = [], []
    for label, values in zip(cells.index, cells.itertuples(index=False), strict=True):
        try:
            row = _Row(dict(zip(cells.columns, values, strict=True)), order, mark)
            contracts.append(_parse(row, facts))
        except InputError as problem:
            problems.append(f"{unit} {label}: {problem}")
    if problems:
        more = len(problems) - _PROBLEMS_SHOWN
        shown = problems[:_PROBLEMS_SHOWN] + [f"and {more} more."] * (more > 0)
        raise InputError(f"{name} cannot be priced until this is mended:\n" + "\n".join(shown))
    return Book(cells, tuple(contracts))


def _from_frame(frame: pd.DataFrame) -> Columns:
    found = match_headers([header_word(name) for name in frame.columns], _HEADERS)
    if "expiry" not in found:
        raise InputError("The contracts have no expiry column. Give expiry, type and strike.")
    return Columns(frame.rename(columns={frame.columns[at[0]]: f for f, at in found.items()}), ",")


@dataclass(frozen=True)
class _Row:
    cells: dict[str, Cell]
    order: Order
    mark: Mark

    def has(self, field: str) -> bool:
        return not is_missing(self.cells.get(field))

    def refuse(self, field: str, remedy: str) -> InputError:
        found = f"is '{text_of(self.cells[field])[:40]}'" if self.has(field) else "is missing"
        return InputError(f"{field} {found}. {remedy}.")

    def level(self, field: str, default: float | None = None) -> float:
        if default is not None and not self.has(field):
            return default
        value = parse_number(self.cells.get(field), self.mark)
        if not (value > 0 or value == default):
            raise self.refuse(field, "Give a positive price")
        return value

    def choice(self, field: str, names: tuple[str, ...], default: str) -> str:
        if not self.has(field):
            return default
        word = word_of(self.cells[field])
        for name in names:
            if word == word_of(name) or (len(names) == 2 and word == name[0]):
                return name
        raise self.refuse(field, f"Give one of {', '.join(names)}")


def _parse(row: _Row, facts: ChainFacts) -> Contract:
    expiry = parse_date(row.cells["expiry"], row.order)
    t = facts.years_to(expiry) if expiry else 0.0
    if expiry is None or not 0 < t <= _MAX_YEARS:
        raise row.refuse(
            "expiry", f"Give a date after {facts.quote_date}, within {_MAX_YEARS} years"
        )
    product = row.choice("product", get_args(Product), "vanilla")
    usual_exercise = facts.exercise if product == "vanilla" else "european"
    american = row.choice("exercise", ("american", "european"), usual_exercise) == "american"
    if american and product != "vanilla":
        raise row.refuse("exercise", f"Only vanillas can be American: write european for {product}")
    if row.has("barrier") and product not in BARRIERS and row.level("barrier", 0.0):
        raise row.refuse("barrier", f"A {product} has none: clear it, or name a barrier product")
    daily = row.choice("monitoring", ("continuous", "daily"), "continuous") == "daily"
    quantity = parse_number(row.cells["quantity"], row.mark) if row.has("quantity") else 1.0
    if math.isnan(quantity):
        raise row.refuse("quantity", "Give a number")
    closes = _closes(facts, expiry) if daily and product != "vanilla" else None
    terms = _terms(row, product)
    return Contract(
        expiry, t, product, american=american, closes=closes, quantity=quantity, **terms
    )


def _terms(row: _Row, product: str) -> dict[str, float]:
    if product in CORRIDOR_PRODUCTS:
        lower, upper = row.level("lower", 0.0), row.level("upper", math.inf)
        if upper <= lower:
            raise row.refuse("upper", "It must be above lower")
        if product == "range_accrual" and not (row.has("lower") or row.has("upper")):
            raise row.refuse("lower", "A range_accrual needs lower, upper or both")
        return {"sign": 1.0, "strike": math.nan, "lower": lower, "upper": upper}
    kind = parse_option_type(row.cells.get("type"))
    if kind is None:
        raise row.refuse("type", "Give call or put")
    return {
        "sign": 1.0 if kind == "call" else -1.0,
        "strike": row.level("strike", math.nan if product == "lookback" else None),
        "barrier": row.level("barrier") if product in BARRIERS else math.nan,
    }


def _closes(facts: ChainFacts, expiry: dt.date) -> tuple[float, ...]:
    """Every close of the exchange that is still to come, and the expiry."""
    days = (facts.quote_date + n * DAY for n in range((expiry - facts.quote_date).days + 1))
    times = (facts.years_to(day) for day in days if day == expiry or last_trading_day(day) == day)
    return tuple(t for t in times if t > 0)
