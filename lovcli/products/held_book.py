"""A book that is held over several days."""

import datetime as dt
from collections.abc import Callable

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.market.tables.source import Source
from lovcli.products.book import Book, book_of
from lovcli.products.reading import read_trade
from lovcli.products.row import Row
from lovcli.products.table import read_table
from lovcli.products.terms import Markets
from lovcli.products.trade import Trade


class HeldBook:
    """Each row is read once, on the first day that it is held, and is that trade from then on.

    So a blank start, a level such as 100% and a term to solve for are all fixed on that day.
    """

    def __init__(self, source: Source | pd.DataFrame, input: InputSettings, until: dt.date) -> None:
        self._table, self._until = read_table(source, input, quoted=False), until
        self._trades: dict[int, Trade] = {}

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
