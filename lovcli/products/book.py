"""Read the user's own contracts. A row of the run's underlying that cannot be priced stops all."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market.fixings import Market, Markets
from lovcli.market.settings import InputSettings
from lovcli.products.basket import Basket, Underlying
from lovcli.products.payoff import Payoffs
from lovcli.products.product import Product, Settled
from lovcli.products.reading import read_trade, unpriced
from lovcli.products.registry import PRODUCTS, products_with
from lovcli.products.routing import on_basket, route
from lovcli.products.solve import Unknown, read_quote, read_unknown
from lovcli.products.trade import Paid, Position, Trade
from lovcli.readers.books.row import Row
from lovcli.readers.books.table import BookTable, read_table
from lovcli.readers.books.vocabulary import KEEP_THEIR_HEADERS, SIZES
from lovcli.readers.tables.cells import LIST_SEPARATOR, Mark, are_missing
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.source import Source

_MESSAGES_SHOWN = 10  # what fits on a screen

_STARTS = ("start_date", "start_spot")


@dataclass(frozen=True)
class Book:
    """The rows as the user wrote them, and what each means. Every tuple has an entry a row."""

    cells: pd.DataFrame
    contracts: tuple[Product, ...]
    quantities: tuple[float, ...]
    """What each contract's price is multiplied by to give the row's value: `Position.size`."""
    quotes: tuple[tuple[float, float], ...]
    """Each contract's bid and ask, if the book was read as `quoted`."""
    unused_columns: tuple[str, ...]
    warnings: tuple[str, ...]
    trades: tuple[Trade, ...] = ()
    """What `contracts` were resolved from, and can be again on a later day."""
    paid: tuple[tuple[Paid, ...], ...] = ()
    """What one contract of each has paid so far."""
    unknowns: Mapping[int, Unknown] = field(default_factory=dict)
    """By row from 0, the terms to solve for. Until `solved`, such a row holds a trial value."""
    other_underlyings: Mapping[int, str] = field(default_factory=dict)
    """By row from 0. Such a row holds none of an ended contract, so that all keep their numbers."""
    own_headers: Mapping[str, str] = field(default_factory=dict)
    """The columns of `cells` that are shown under another name."""
    not_yet_dealt: frozenset[int] = frozenset()
    """Rows from 0 of a `HeldBook` that it takes on later. They too hold none of a contract."""
    underlyings: tuple[Underlying, ...] = ()
    mark: Mark = "point"
    """The decimal mark of `cells`."""

    @classmethod
    def of(cls, contract: Product, symbol: str) -> "Book":
        """One of a contract that came from no table."""
        cells = pd.DataFrame(index=[0])
        return cls(cells, (contract,), (1.0,), (), (), (), paid=((),), underlyings=(symbol,))

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """Each trade as it was understood, in one sentence."""
        sentences = [
            trade.describe(contract.funding_spread)
            for trade, contract in zip(self.trades, self.contracts, strict=False)
        ] or [""] * len(self.contracts)
        for row, name in self.other_underlyings.items():
            sentences[row] = f"Not priced: its underlying is {name}."
        for row in self.not_yet_dealt:
            sentences[row] = "Not yet dealt."
        return tuple(sentences)

    @property
    def positions(self) -> list[Position]:
        return [
            Position(*each) for each in zip(self.contracts, self.quantities, self.paid, strict=True)
        ]

    @cached_property
    def rows_by_symbol(self) -> dict[str, list[int]]:
        """The rows, from 0, that are on a single underlying."""
        groups = dict[str, list[int]]()
        for row, each in enumerate(self.underlyings):
            if not isinstance(each, Basket):
                groups.setdefault(each, []).append(row)
        return groups

    @cached_property
    def rows_by_basket(self) -> dict[tuple[str, ...], list[int]]:
        """The other rows, by the symbols in their baskets."""
        groups = dict[tuple[str, ...], list[int]]()
        for row, each in enumerate(self.underlyings):
            if isinstance(each, Basket):
                groups.setdefault(each.symbols, []).append(row)
        return groups

    @cached_property
    def symbols(self) -> list[str]:
        """Of every run that it needs."""
        return sorted(
            {*self.rows_by_symbol, *(name for names in self.rows_by_basket for name in names)}
        )

    def horizon(self, symbol: str) -> float:
        """The years until the last row that depends on this underlying expires."""
        baskets = (rows for names, rows in self.rows_by_basket.items() if symbol in names)
        rows = chain(self.rows_by_symbol.get(symbol, ()), *baskets)
        return max((self.contracts[row].t for row in rows), default=0.0)

    def beside(self, figures: pd.DataFrame, outdated: Sequence[str] = ()) -> pd.DataFrame:
        """Its rows as they were given, then these columns, then `terms` unless they have it."""
        figures = figures.assign(terms=self.terms)
        last = []
        if "lov_price" in self.cells:
            # An earlier output can be read again. Its figures give way to the new, and so do the
            # `outdated` ones that would no longer agree with them.
            given = self.cells.drop(columns=[*figures, *outdated], errors="ignore")
            last = [name for name in self.cells.loc[:, "lov_price":] if name in _STARTS]
        else:
            given = self.cells.rename(columns={name: f"{name}_given" for name in figures})
        given = given.rename(columns=self.own_headers)
        parts = given.drop(columns=last), figures.set_axis(given.index), given[last]
        return self._with_starts(pd.concat(parts, axis=1))

    def _with_starts(self, table: pd.DataFrame) -> pd.DataFrame:
        """Fill in the start of each row that was struck as it was read, so that it stays struck."""
        starts: dict[str, list[object]] = {name: [] for name in _STARTS}
        for trade in self.trades:
            is_new = trade.start_date == trade.as_of[0] and trade.product is not Settled
            is_new = is_new and "averaging_in_dates" not in trade.terms
            spots = trade.basket.start_spots if trade.basket else (trade.start_spot,)
            is_struck = is_new and trade.rests_on_start and bool(spots and spots[0])
            text = LIST_SEPARATOR.join(f"{spot:.12g}" for spot in spots or () if spot)
            cell: object = text.replace(".", ",") if self.mark == "comma" else text
            if is_struck and self.mark != "comma" and not trade.basket:
                cell = float(text)
            starts["start_date"].append(str(trade.start_date) if is_struck else None)
            starts["start_spot"].append(cell if is_struck and not trade.adjusted_for else None)
        for name, cells in starts.items():
            if any(cells):
                new = pd.Series(cells, table.index, object)
                given = table[name].astype(object) if name in table else new
                table[name] = given.where(~are_missing(given) | new.isna(), new).infer_objects()
        return table

    @property
    def participations(self) -> tuple[float, ...]:
        """The factor on each payoff. It is in `quantities`, and not in `contracts`."""
        return tuple(trade.participation for trade in self.trades) or (1.0,) * len(self.contracts)

    @property
    def sizes(self) -> Floats:
        """Each row's signed number of contracts, without its participation. NaN if not priced."""
        factors = np.array(self.participations)
        factors[[*self.other_underlyings, *np.flatnonzero(factors == 0)]] = np.nan
        return np.asarray(self.quantities / factors)

    @property
    def notes(self) -> list[int]:
        """The rows, from 0, that repay a principal."""
        return [row for row, trade in enumerate(self.trades) if trade.product.is_note]

    @property
    def is_sized(self) -> bool:
        """Whether it says how much it holds, so that totals have a meaning."""
        return any(field in self.cells for field in SIZES)

    def solved(self, values: Mapping[int, float]) -> "Book":
        """With these values, by row, for its unknown terms."""
        trades, contracts = list(self.trades), list(self.contracts)
        sizes, paid = list(self.quantities), list(self.paid)
        for row, value in values.items():
            trades[row] = self.unknowns[row].trade_at(value)
            contracts[row], sizes[row], paid[row], _ = self.unknowns[row].position_at(value)
        return replace(
            self,
            trades=tuple(trades),
            contracts=tuple(contracts),
            quantities=tuple(sizes),
            paid=tuple(paid),
            unknowns={row: each for row, each in self.unknowns.items() if row not in values},
        )


def read_book(
    source: Source | pd.DataFrame, input: InputSettings, market: Market, quoted: bool = False
) -> Book:
    """Contracts from a file in any form that a chain may take, or from a table.

    A row of another underlying is not priced, and a warning names it. Among quotes it is refused.
    """
    return book_of(read_table(source, input, quoted, PRODUCTS), Markets.one(market), quoted)


def book_of(
    table: BookTable,
    markets: Markets,
    quoted: bool = False,
    known: Mapping[int, Trade] | None = None,
    read: Callable[[Row], Trade | None] = read_trade,
) -> Book:
    """The rows in `known`, from 0, are not read again. `read` gives None for one not yet dealt."""
    trades, positions, quotes = list[Trade](), list[Position](), list[tuple[float, float]]()
    unknowns, others, later = dict[int, Unknown](), dict[int, str](), set[int]()
    problems, remarks = list[str](), dict[str, list[object]]()
    if table.columns.skipped:
        remarks["It is a total or a remark, and is not priced."] = list(table.columns.skipped)
    facts, underlyings = next(iter(markets.facts.values())), list[Underlying]()
    for number, (label, row) in enumerate(table.rows(Market(facts, facts.spot))):
        try:
            row, underlying, other = route(row, markets, known.get(number) if known else None)
            if quoted and (other or isinstance(underlying, Basket)):
                raise InputError(f"This run is of {facts.symbol}. Give only its quotes.")
            if not other:
                table.check_currency(number, row.market.facts)
            if other:
                others[number], trade = other, unpriced(row)
            elif known and number in known:
                trade = on_basket(known[number], row, underlying).in_todays_shares(row.market)
            elif (new := read(row)) is None:
                later.add(number)
                trade = unpriced(row)
            else:
                new = on_basket(new, row, underlying)
                quotes += [read_quote(row, new)] if quoted else []
                if unknown := read_unknown(row, new, f"{table.name}, {table.unit} {label}"):
                    unknowns[number] = unknown
                trade = unknown.trade_at(sum(unknown.bracket) / 2) if unknown else new
            positions.append(trade.resolve(row.market))
            underlyings.append(underlying)
            trades.append(trade)
        except InputError as problem:
            problems.append(f"{table.unit} {label}: {problem}")
            continue
        for warning in dict.fromkeys([*row.warnings, *positions[-1].warnings]):
            remarks.setdefault(warning, []).append(label)
    if problems:
        shown = "\n".join([*_first_few(problems, "and {} more."), *table.warnings])
        raise InputError(f"{table.name} cannot be priced until this is mended:\n{shown}")
    left_out = _about_others(others, table, facts.symbol)
    if len(others) == len(trades):
        raise InputError(left_out[0])
    by_row = [f"{table.name}, {_lines(table, at)}: {text}" for text, at in remarks.items()]
    cells = table.columns.cells
    return Book(
        cells,
        tuple(position.contract for position in positions),
        tuple(position.size for position in positions),
        tuple(quotes),
        unused_columns=tuple(str(header) for header in cells if header not in table.fields),
        warnings=(*left_out, *table.warnings, *_first_few(by_row, "And {} more such warnings.")),
        trades=tuple(trades),
        paid=tuple(position.paid for position in positions),
        unknowns=unknowns,
        other_underlyings=others,
        own_headers={t: h for t, h in table.columns.headers.items() if t in KEEP_THEIR_HEADERS},
        not_yet_dealt=frozenset(later),
        underlyings=tuple(underlyings),
        mark=table.mark,
    )


def _about_others(others: Mapping[int, str], table: BookTable, symbol: str) -> list[str]:
    if not others:
        return []
    by_name = dict[str, list[object]]()
    for row, name in others.items():
        by_name.setdefault(name, []).append(table.columns.cells.index[row])
    each = [f"{name[:40]} ({_lines(table, labels)})" for name, labels in by_name.items()]
    return [
        f"{table.name}: This run is of {symbol}, so these are not priced and are in no total: "
        f"{'; '.join(_first_few(each, 'and {} more'))}. Price each on a run of its own underlying."
    ]


def _lines(table: BookTable, labels: list[object]) -> str:
    return f"{table.unit} {listed(labels, 5)}"


def _first_few(messages: list[str], and_more: str) -> tuple[str, ...]:
    if len(messages) <= _MESSAGES_SHOWN:
        return tuple(messages)
    return *messages[:_MESSAGES_SHOWN], and_more.format(len(messages) - _MESSAGES_SHOWN)


class HeldBook:
    """Each row is read once, on the first day that it is held, and is that trade from then on.

    So a blank start, a level such as 100% and a term to solve for are all fixed on that day.
    """

    def __init__(
        self,
        source: Source | pd.DataFrame,
        input: InputSettings,
        until: dt.date,
        payoffs: Payoffs | None = None,
    ) -> None:
        self._table, self._until = read_table(source, input, False, products_with(payoffs)), until
        self._trades: dict[int, Trade] = {}

    def exercise(self, days: Mapping[int, dt.date]) -> None:
        """Record that these rows, from 0, were exercised at those closes."""
        self._trades |= {n: replace(self._trades[n], exercised_on=day) for n, day in days.items()}

    def on(self, markets: Markets, solved: Callable[[Book], Book]) -> Book:
        """Days must come in order. `solved` finds the unknown terms of a book that has some."""
        book = book_of(self._table, markets, known=self._trades, read=self._if_held)
        book = solved(book) if book.unknowns else book
        left_out = book.not_yet_dealt.union(book.other_underlyings)
        self._trades |= {n: trade for n, trade in enumerate(book.trades) if n not in left_out}
        return book

    def _if_held(self, row: Row) -> Trade | None:
        """A row that starts later is a forward start, unless only its start can give its terms."""
        given = row.peek()
        if given.has("trade_date") and given.date("trade_date") > row.today:
            return None
        start = given.start_date
        try:
            return read_trade(row)
        except InputError:
            if row.today < start <= self._until:  # any other fault shows when it is read then
                return None
            raise
