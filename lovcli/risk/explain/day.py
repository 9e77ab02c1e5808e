"""One day of a book that is held over several."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import pandas as pd

from lovcli.calibration.results import Fit
from lovcli.errors import InputError
from lovcli.localvol.rolling import INSTANT
from lovcli.market import roots
from lovcli.market.fixings import Market
from lovcli.products.book import Book, HeldBook
from lovcli.products.payoff import Payoffs
from lovcli.products.vanilla import Vanilla
from lovcli.readers.books.vocabulary import STATED_PAST
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.source import Source
from lovcli.risk.book.solve import solve_book
from lovcli.risk.explain.closes import closes_between, exercise_day, with_run_closes, years_between
from lovcli.risk.universe import Member, Run, Universe


class Day(Universe):
    """A day's runs, and the `book` as it stands then.

    Its fixings come from the history and then from the runs `before` it. `latest` is the last day
    of an explanation: it holds any history that was given, which also starts the models' memories,
    and both days take their closes and corporate actions from it.
    """

    def __init__(
        self,
        runs: Universe,
        held: HeldBook,
        before: "Day | None" = None,
        latest: Universe | None = None,
    ) -> None:
        super().__init__(runs.members, runs.reading, correlation=runs.given_correlation)
        self.run, self._latest = runs.run, latest or runs
        self._before = before
        if not self.is_several:
            self.market(next(iter(self.members)))  # so that an error in the run names no row
        if before:
            held.exercise(self._exercised_since(before))
        book = held.on(self.markets, lambda unsolved: solve_book(unsolved, self)[0])
        warnings = [*book.warnings, *self.check(book), *self.warnings]
        warnings += self._about_gaps(before, book) if before else _about_the_past(book)
        self.book = replace(book, warnings=tuple(warnings))
        self._before = None  # which would keep every earlier day in memory

    def _closes(self, symbol: str) -> pd.DataFrame | None:
        return None if self._latest.closes(symbol) is None else self.market(symbol).known_closes

    def _market(self, symbol: str) -> Market:
        market, before = self.run(symbol)[0].market(), self._before
        sources = [self._latest.market(symbol), replace(market, actions=self.actions(symbol))]
        if before:
            check_follows(before.run(symbol)[0], self.run(symbol)[0])
            sources.append(before.market(symbol))
        history = next((source for source in sources if source.closes is not None), market)
        actions = {(x.date, x.dividend > 0): x for source in sources[::-1] for x in source.actions}
        market = replace(
            market,
            closes=history.closes,
            read_on=history.read_on or history.today,
            actions=tuple(actions.values()),
            funding_spread=self.run(symbol)[1].pricing.funding_spread,
        )
        if before is None:
            return market
        return with_run_closes(market, before.market(symbol), before.run(symbol)[0].local.model)

    def _exercised_since(self, before: "Day") -> dict[int, dt.date]:
        days = {}
        for symbol, rows in before.book.rows_by_symbol.items():
            markets, fit = (before.market(symbol), self.market(symbol)), before.run(symbol)[0]
            for row in rows:
                option = before.book.contracts[row]
                if not (isinstance(option, Vanilla) and option.american):
                    continue
                if day := exercise_day(option, *markets, fit.local.model):
                    days[row] = day
        return days

    def _about_gaps(self, before: "Day", book: Book) -> list[str]:
        warnings = []
        for symbol in book.symbols:
            earlier, market = before.market(symbol), self.market(symbol)
            gaps = closes_between(earlier, market.facts)[earlier.is_at_the_close :]
            if days := [day for day in market.estimates_read() if day in gaps]:
                warnings.append(
                    f"There is no close for {listed(days, most=5)}"
                    f"{f' of {symbol}' * self.is_several}, so the one before stands in for it in "
                    "any fixing. Give --history to use the real ones."
                )
        return warnings


def open_days(
    earlier: Mapping[str, Member],
    later: Universe,
    contracts: Source | pd.DataFrame,
    payoffs: Payoffs | None = None,
) -> tuple[Day, Day]:
    """The book on two days, with every warning about the inputs. `later` holds the history."""
    if len(earlier) == len(later.members) == 1:
        [then], [now] = earlier.values(), later.members.values()
        if not roots.is_same(then.facts.symbol, now.facts.symbol):
            raise InputError(
                f"The earlier run is of {then.facts.symbol} and the later one of "
                f"{now.facts.symbol}. Give two runs of one underlying."
            )
    symbols = {roots.key(symbol): symbol for symbol in (*earlier, *later.members)}.values()
    first = Universe(
        {symbol: _member(earlier, symbol, "--since") for symbol in symbols},
        later.reading,
        correlation=later.given_correlation,
    )
    last = later.with_members({name: _member(later.members, name, "--run-dir") for name in symbols})
    if last.markets.today < first.markets.today:
        raise _backwards(first.markets.today, last.markets.today)

    held = HeldBook(contracts, later.reading, last.markets.today, payoffs)
    before = Day(first, held, latest=last)
    after = Day(last, held, before)
    own = []
    for symbol in after.book.symbols:
        holder = last if last.run(symbol)[0].data.closes is not None else first
        own += after.about_own_closes(symbol, holder.run(symbol))
    before.book = replace(before.book, warnings=(*own, *last.warnings, *before.book.warnings))
    return before, after


def check_follows(earlier: Fit, later: Fit) -> None:
    then, now = earlier.data.facts, later.data.facts
    if years_between(then, now) < 0:
        raise _backwards(then.quote_date, now.quote_date)
    if years_between(then, now) + INSTANT >= earlier.data.quotes["t"].max():
        raise InputError(
            f"Every option in the run of {then.symbol} on {then.quote_date} has expired by "
            f"{now.quote_date}, so its vols say nothing of that day. Give two runs that are closer "
            "together."
        )


def _member(members: Mapping[str, Member], symbol: str, flag: str) -> Member:
    """One that only the other day has is refused if a row needs it."""

    def refuse(symbol: str) -> Run:
        raise InputError(f"{flag} has no run of {symbol}. Add it, or remove the row.")

    missing = next(iter(members.values()))._replace(open=partial(refuse, symbol))
    return next((each for name, each in members.items() if roots.is_same(name, symbol)), missing)


def _backwards(then: dt.date, now: dt.date) -> InputError:
    return InputError(
        f"The run to explain, of {now}, was quoted before the one to start from, of {then}. Give "
        "--since the earlier of the two."
    )


def _about_the_past(book: Book) -> list[str]:
    stated = {
        row + 1: term
        for row, trade in enumerate(book.trades)
        for term in STATED_PAST
        if trade.terms.get(term)
    }
    if not stated:
        return []
    day = book.trades[0].as_of[0]
    return [
        f"For row {listed(stated, most=5)}, {listed(dict.fromkeys(stated.values()))} is read as of "
        f"the first day, {day}. If it is of a later one, clear it and give --history."
    ]
