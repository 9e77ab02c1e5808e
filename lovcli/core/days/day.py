"""One day of a book that is held over several."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from lovcli.core.book.price import book_simulator, solve_book
from lovcli.core.days.closes import Spot, closes_until, market_with_spots
from lovcli.core.settings import Settings
from lovcli.core.values import Fit
from lovcli.errors import InputError
from lovcli.localvol.rolling import INSTANT
from lovcli.market import roots
from lovcli.market.history import read_history
from lovcli.market.settings import InputSettings
from lovcli.market.tables.headers import listed
from lovcli.market.tables.source import Source
from lovcli.products.book import Book
from lovcli.products.held_book import HeldBook
from lovcli.products.terms import Market

if TYPE_CHECKING:
    from lovcli.core.simulator import Simulator

# The smallest usual split is three for two, and few real moves between two runs are as large.
SPLIT_LIKE = 1.4
_OF_THE_PAST = ("barrier_hit", "running_average", "running_min", "running_max", "realised_vol")

Run = tuple[Fit, Settings]


@dataclass(frozen=True)
class Day:
    """A run, and the book as it stands on its date."""

    fit: Fit
    settings: Settings
    market: Market
    book: Book
    spots: Mapping[dt.date, Spot]
    """Of this run and of those before it."""
    memory: pd.DataFrame | None = None
    """Closes that start the model's memory in place of the run's own."""

    @property
    def simulator(self) -> "Simulator":
        return book_simulator(self.fit, self.settings, None, self.memory)


def open_day(
    run: Run,
    held: HeldBook,
    closes: pd.DataFrame | None,
    before: Day | None = None,
    starts_memory: bool = False,
) -> Day:
    """`closes` may run on past the day. Where they end early, the runs' spots carry them on."""
    (fit, settings), guessed = run, list[dt.date]()
    facts, spot, closes = fit.data.facts, fit.local.model.carry.spot, closes_until(closes, fit)
    if before is None:
        spots, market = {facts.quote_date: Spot(spot)}, replace(fit.market(), closes=closes)
    else:
        spots = {**before.spots, facts.quote_date: Spot(spot, dividends_between(before.fit, fit))}
        market, guessed = market_with_spots(fit, closes, spots)
    memory = closes if starts_memory else None
    book = held.on(market, lambda b: solve_book(b, book_simulator(fit, settings, None, memory))[0])
    warnings = [*book.warnings, *([] if before else _about_the_past(book, facts.quote_date))]
    if guessed and market.has_read_closes:
        warnings.append(
            f"There is no close for {listed(guessed, most=5)}, so the one before stands in for it "
            "in any fixing. Give --history to use the real ones."
        )
    return Day(fit, settings, market, replace(book, warnings=tuple(warnings)), spots, memory)


def open_days(
    earlier: Run,
    later: Run,
    contracts: Source | pd.DataFrame,
    history: Source | None,
    reading: InputSettings,
) -> tuple[Day, Day]:
    """The book on the dates of two runs, with every warning about the inputs."""
    then, now = earlier[0].data, later[0].data
    check_follows(earlier[0], later[0])
    given = None if history is None else read_history(history, reading, now.facts)
    closes = given.closes if given else then.closes if now.closes is None else now.closes
    held = HeldBook(contracts, reading, now.facts.quote_date)
    before = open_day(earlier, held, closes, starts_memory=given is not None)
    after = open_day(later, held, closes, before, starts_memory=given is not None)
    warnings = (*(given.warnings if given else ()), *before.book.warnings)
    return replace(before, book=replace(before.book, warnings=warnings)), after


def check_follows(earlier: Fit, later: Fit) -> None:
    then, now = earlier.data.facts, later.data.facts
    if not roots.is_same(then.symbol, now.symbol):
        raise InputError(
            f"The earlier run is of {then.symbol} and the later one of {now.symbol}. Give two runs "
            "of one underlying."
        )
    if years_between(earlier, later) < 0:
        raise InputError(
            f"The run to explain, of {now.quote_date}, was quoted before the one to start from, of "
            f"{then.quote_date}. Give --since the earlier of the two."
        )
    if years_between(earlier, later) + INSTANT >= earlier.data.quotes["t"].max():
        raise InputError(
            f"Every option in the run of {then.quote_date} has expired by {now.quote_date}, so its "
            "vols say nothing of that day. Give two runs that are closer together."
        )


def years_between(earlier: Fit, later: Fit) -> float:
    then, now = earlier.data.facts, later.data.facts
    return then.years_to(now.quote_date) - now.years_to(now.quote_date)


def dividends_between(earlier: Fit, later: Fit) -> float:
    """The cash for one share that the earlier run has going ex by the later one."""
    carry = earlier.local.model.carry
    gone = carry.dividend_times <= years_between(earlier, later) + INSTANT
    return float(carry.dividends[gone].sum())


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
