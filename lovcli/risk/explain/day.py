"""One day of a book that is held over several."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import pandas as pd

from lovcli.calibration.results import Fit
from lovcli.errors import InputError
from lovcli.localvol.rolling import INSTANT
from lovcli.market import roots
from lovcli.market.fixings import Market
from lovcli.products.book import Book, HeldBook
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.source import Source
from lovcli.risk.book.solve import solve_book
from lovcli.risk.explain.closes import Spot, closes_until, market_with_spots
from lovcli.risk.universe import Member, Run, Universe

# The smallest usual split is three for two, and few real moves between two runs are as large.
SPLIT_LIKE = 1.4
_OF_THE_PAST = ("barrier_hit", "running_average", "running_min", "running_max", "realised_vol")

ClosesOf = Callable[[str], pd.DataFrame | None]


class Day(Universe):
    """A day's runs, and the `book` as it stands then.

    Closes may run on past the day. Where they end early, the runs' spots carry them on. Those that
    are `given` also start the models' memories, and the `fitted` ones stand in for them.
    """

    def __init__(
        self,
        runs: Universe,
        held: HeldBook,
        fitted: ClosesOf,
        given: ClosesOf = lambda symbol: None,
        before: "Day | None" = None,
    ) -> None:
        super().__init__(runs.members, runs.reading, correlation=runs.given_correlation)
        self.run, self._fitted, self._given = runs.run, fitted, given
        self.spots: dict[str, Mapping[dt.date, Spot]] = {}
        """Of this run and of those before it, for each market that has been asked for."""
        # Not the day itself, which would keep every earlier one in memory.
        self._before = (before.run, before.spots) if before else None
        self._guessed: dict[str, list[dt.date]] = {}
        if not self.is_several:
            self.market(next(iter(self.members)))  # so that an error in the run names no row
        book = held.on(self.markets, lambda unsolved: solve_book(unsolved, self)[0])
        warnings = [*book.warnings, *self.check(book), *self.warnings]
        warnings += [] if before else _about_the_past(book, self.markets.today)
        warnings += [
            f"There is no close for {listed(days, most=5)}{f' of {symbol}' * self.is_several}, so "
            "the one before stands in for it in any fixing. Give --history to use the real ones."
            for symbol, days in self._guessed.items()
            if days and self.market(symbol).has_read_closes
        ]
        self.book = replace(book, warnings=tuple(warnings))

    def _closes(self, symbol: str) -> pd.DataFrame | None:
        return closes_until(self._given(symbol), self.run(symbol)[0])

    def _market(self, symbol: str) -> Market:
        fit, closes = self.run(symbol)[0], self.closes(symbol)
        closes = closes_until(self._fitted(symbol), fit) if closes is None else closes
        if self._before is None:
            self.spots[symbol] = _own_spot(fit)
            return replace(fit.market(), closes=closes)
        run_before, spots_before = self._before
        earlier = run_before(symbol)[0]
        spots = spots_before.get(symbol) or _own_spot(earlier)
        self.spots[symbol] = {**spots, **_own_spot(fit, dividends_between(earlier, fit))}
        market, self._guessed[symbol] = market_with_spots(fit, closes, self.spots[symbol])
        return market


def open_days(
    earlier: Mapping[str, Member], later: Universe, contracts: Source | pd.DataFrame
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
    last = Universe(
        {symbol: _member(later.members, symbol, "--run-dir") for symbol in symbols},
        later.reading,
        correlation=later.given_correlation,
    )
    if last.markets.today < first.markets.today:
        raise _backwards(first.markets.today, last.markets.today)

    def fitted(symbol: str) -> pd.DataFrame | None:
        then, now = first.run(symbol)[0], last.run(symbol)[0]
        return then.data.closes if now.data.closes is None else now.data.closes

    def given(symbol: str) -> pd.DataFrame | None:
        check_follows(first.run(symbol)[0], last.run(symbol)[0])
        return later.closes(symbol)

    held = HeldBook(contracts, later.reading, last.markets.today)
    before = Day(first, held, fitted, given)
    after = Day(last, held, fitted, given, before)
    own = []
    for symbol in after.book.symbols:
        holder = last if last.run(symbol)[0].data.closes is not None else first
        own += after.about_own_closes(symbol, holder.run(symbol))
    before.book = replace(before.book, warnings=(*own, *later.warnings, *before.book.warnings))
    return before, after


def check_follows(earlier: Fit, later: Fit) -> None:
    then, now = earlier.data.facts, later.data.facts
    if years_between(earlier, later) < 0:
        raise _backwards(then.quote_date, now.quote_date)
    if years_between(earlier, later) + INSTANT >= earlier.data.quotes["t"].max():
        raise InputError(
            f"Every option in the run of {then.symbol} on {then.quote_date} has expired by "
            f"{now.quote_date}, so its vols say nothing of that day. Give two runs that are closer "
            "together."
        )


def years_between(earlier: Fit, later: Fit) -> float:
    then, now = earlier.data.facts, later.data.facts
    return then.years_to(now.quote_date) - now.years_to(now.quote_date)


def dividends_between(earlier: Fit, later: Fit) -> float:
    """The cash for one share that the earlier run has going ex by the later one."""
    carry = earlier.local.model.carry
    gone = carry.dividend_times <= years_between(earlier, later) + INSTANT
    return float(carry.dividends[gone].sum())


def _own_spot(fit: Fit, dividends: float = 0.0) -> dict[dt.date, Spot]:
    return {fit.data.facts.quote_date: Spot(fit.local.model.carry.spot, dividends)}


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


def _about_the_past(book: Book, day: dt.date) -> list[str]:
    stated = {
        row + 1: term
        for row, trade in enumerate(book.trades)
        for term in _OF_THE_PAST
        if trade.terms.get(term)
    }
    if not stated:
        return []
    return [
        f"For row {listed(stated, most=5)}, {listed(dict.fromkeys(stated.values()))} is read as of "
        f"the first day, {day}. If it is of a later one, clear it and give --history."
    ]
