"""The runs of one day that a book is priced with, and what ties them together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lovcli.calibration.results import HISTORY, Fit
from lovcli.errors import InputError
from lovcli.localvol.matching import Matched
from lovcli.market import roots
from lovcli.market.chain import ChainFacts
from lovcli.market.correlation import (
    Correlation,
    Pairs,
    estimated_correlation,
    given_correlation,
)
from lovcli.market.fixings import Action, Market, Markets, given_actions
from lovcli.market.settings import InputSettings, Split
from lovcli.market.shocks import Shock
from lovcli.products.book import Book, book_of
from lovcli.products.payoff import Payoffs
from lovcli.products.registry import products_with
from lovcli.readers.books.table import read_table
from lovcli.readers.closes.history import OTHER_SPLITS, NoClosesError, names_symbols, read_history
from lovcli.readers.scenarios import read_spots
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.source import Source
from lovcli.risk.scenarios.markets import ShockedMarkets
from lovcli.settings import Settings, resolve_settings

if TYPE_CHECKING:
    from torch import nn

    from lovcli.calibration.simulator import Simulator

Run = tuple[Fit, Settings]

# Between the rates that a basket's names imply. Beyond it their mean is no longer a safe discount.
_NOTABLE_RATE_GAP = 0.01


class Member(NamedTuple):
    """A run, which is opened only if the book has a row for it."""

    facts: ChainFacts
    label: str
    """What a message calls it."""
    open: Callable[[], Run]
    hashes: Mapping[str, str] = MappingProxyType({})
    """Of what it was made from, by name."""

    @classmethod
    def of(cls, fit: Fit, settings: Settings) -> "Member":
        return cls(fit.data.facts, f"the model of {fit.data.facts.symbol}", lambda: (fit, settings))


class Universe:
    """`run`, `closes`, `market` and `simulator` take a symbol, and each is worked out once."""

    def __init__(
        self,
        members: Mapping[str, Member],
        reading: InputSettings,
        history: Source | None = None,
        correlation: float | Pairs | None = None,
        sensitivity: "nn.Module | None" = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        """Of the `overrides`, only history.splits is taken here. The members have the rest."""
        self._splits = _of_splits(overrides or {})
        self.members, self.reading, self.given_correlation = members, reading, correlation
        self._history, self._sensitivity = history, sensitivity
        self.warnings: list[str] = []
        """About the history and the correlations, as far as they have been asked for."""
        self._correlations: dict[tuple[str, ...], Correlation] = {}
        self.run: Callable[[str], Run] = cache(lambda symbol: members[symbol].open())
        self.closes, self.market = cache(self._closes), cache(self._market)
        self.simulator = cache(self._simulator)
        self.spot_moves, self._horizons = dict[str, float](), dict[str, float]()
        self.moved: dict[str, Matched] = {}
        """The markets at those moves, as far as their simulators have been asked for."""
        self.markets = Markets({name: each.facts for name, each in members.items()}, self.market)
        if history and self.is_several and not names_symbols(history, reading, members):
            raise InputError(
                f"{history.name} does not say whose closes it holds. With several runs, give it a "
                "column symbol."
            )

    @property
    def is_several(self) -> bool:
        return len(self.members) > 1

    def with_members(self, members: Mapping[str, Member]) -> "Universe":
        """Return these runs with the same history, correlations and settings."""
        given = self._history, self.given_correlation, self._sensitivity, self._splits
        return Universe(members, self.reading, *given)

    def move_spots(self, texts: Sequence[str], book: Book) -> None:
        """Take the texts of `--spot`, before any simulator is asked for. No fixing moves."""
        moves = read_spots(texts, [*self.members], lambda name: self.market(name).spot)
        for symbol in (symbol for symbol in book.symbols if symbol in moves):
            self.spot_moves[symbol], self._horizons[symbol] = moves[symbol], book.horizon(symbol)

    def read(self, contracts: Source | pd.DataFrame, payoffs: Payoffs | None = None) -> Book:
        """The book, with every warning about the inputs."""
        if not self.is_several:
            self.market(next(iter(self.members)))  # so that an error in the run names no row
        table = read_table(contracts, self.reading, False, products_with(payoffs))
        book = book_of(table, self.markets)
        warnings = self.check(book)
        if self._splits and all(self.market(name).closes is None for name in book.symbols):
            warnings.append("history.splits is not used, since no --history was given.")
        if self._history and not self._uses_history(book):
            warnings.append(
                "The history was not used: no trade needs its past, and no model starts with a "
                "memory. Give --history to `lovcli calibrate` to learn from it."
            )
        own = [
            text for name in book.symbols for text in self.about_own_closes(name, self.run(name))
        ]
        return replace(book, warnings=(*own, *self.warnings, *book.warnings, *warnings))

    def about_own_closes(self, symbol: str, run: Run) -> list[str]:
        """The warnings that a run's history drew, if no other was given and a price rests on it."""
        fit, settings = run
        is_read = self.market(symbol).has_read_closes or self._estimates_correlations
        if self.closes(symbol) is not None or not (is_read or settings.model.has_dynamics):
            return []
        whose = f"{symbol}: " if self.is_several else ""
        return [whose + text for text in fit.summary.get(HISTORY, {}).get("warnings", ())]

    def check(self, book: Book) -> list[str]:
        """Refuse mixed currencies, find the correlations, and give any warning about baskets."""
        by_currency, warnings = dict[str, list[str]](), list[str]()
        for symbol in book.symbols:
            by_currency.setdefault(roots.currency(self.members[symbol].facts.calendar), []).append(
                symbol
            )
        if len(by_currency) > 1:
            each = "; ".join(f"{listed(names, 5)} ({code})" for code, names in by_currency.items())
            raise InputError(
                f"The book's underlyings trade in different currencies: {each}. No amount is "
                "converted, so price each currency's rows on their own."
            )
        for names, rows in book.rows_by_basket.items():
            self.correlation(names)
            warnings += self._about_basket(names, max(book.contracts[row].t for row in rows))
        if self.given_correlation is not None and not self.correlations():
            warnings.append("--correlation was not used: no row is on a basket of several names.")
        return warnings

    def correlation(self, names: tuple[str, ...]) -> Correlation:
        if len(names) == 1:
            return Correlation(np.eye(1))
        if names not in self._correlations:
            self._correlations[names] = self._correlation(names)
            self.warnings += self._correlations[names].warnings
        return self._correlations[names]

    def correlations(self) -> list[dict[str, Any]]:
        """Those that have been used, a row a pair. An estimate may differ from basket to basket."""
        rows = []
        for names, found in self._correlations.items():
            vol = np.mean([self.run(name)[0].local.model.deviation(1.0) for name in names])
            falls = {"correlation": found.fall, "at_peak": 0.0, "down_20": -np.log(0.8) / vol}
            rows += [
                {"pair": f"{one}, {other}"}
                | {name: found.after(fall)[i, j] for name, fall in falls.items()}
                | {"skew": found.skew, "source": found.source}
                for (i, one), (j, other) in combinations(enumerate(names), 2)
            ]
        return [row for number, row in enumerate(rows) if row not in rows[:number]]

    def _simulator(self, symbol: str) -> "Simulator":
        from lovcli.calibration.history import Closes
        from lovcli.calibration.simulator import Simulator

        (fit, settings), closes = self.run(symbol), self.closes(symbol)
        if self._sensitivity is None:
            simulator = Simulator.calibrated(fit, settings)
        else:
            simulator = Simulator.with_own_sensitivity(fit, settings, self._sensitivity)
        if closes is not None and simulator.model.dynamics is not None:
            simulator = simulator.starting_from(Closes(closes, fit.data.facts))
        simulator = simulator.for_pricing()
        if (move := self.spot_moves.get(symbol)) is None:
            return simulator
        shocks, horizon, plain = (
            [Shock(spot=move)],
            self._horizons[symbol],
            simulator.plain_local_vol,
        )
        self.moved[symbol] = ShockedMarkets.of(simulator, symbol, horizon).after(shocks)
        if plain:
            stickiness = settings.pricing.skew_stickiness_of(symbol)
            plain = ShockedMarkets(plain, stickiness, horizon).after(shocks).model
        return replace(simulator, local_vol=self.moved[symbol].model, plain_local_vol=plain)

    def _closes(self, symbol: str) -> pd.DataFrame | None:
        """Those that were given, which start the model's memory in place of the run's own."""
        fit, settings = self.run(symbol)
        splits = self._splits_of(symbol)
        if self._history is None:
            if splits != settings.history.splits and fit.data.closes is not None:
                raise InputError(OTHER_SPLITS)
            return None
        try:
            given = read_history(self._history, self.reading, self.members[symbol].facts, splits)
        except NoClosesError:
            if not self.is_several:
                raise
            self.warnings.append(f"{self._history.name} has no closes of {symbol}.")
            return None
        whose = f"{symbol}: " if self.is_several else ""
        self.warnings += [whose + text for text in given.warnings]
        return given.closes

    def _market(self, symbol: str) -> Market:
        fit, settings = self.run(symbol)
        market, spread = fit.market(self.closes(symbol)), settings.pricing.funding_spread
        return replace(market, actions=self.actions(symbol), funding_spread=spread)

    def actions(self, symbol: str) -> tuple[Action, ...]:
        """Return the splits and the dividends that the run or this call gives."""
        fit, settings = self.run(symbol)
        return given_actions(fit.data.facts, self._splits_of(symbol), settings.market.dividends)

    def _splits_of(self, symbol: str) -> Sequence[Split] | None:
        settings = resolve_settings(self._splits) if self._splits else self.run(symbol)[1]
        return settings.history.splits

    def _correlation(self, names: tuple[str, ...]) -> Correlation:
        skews = {self.run(name)[1].pricing.correlation_skew for name in names} - {None}
        if len(skews) > 1:
            raise InputError(
                f"The runs of {listed(names, 10)} differ in pricing.correlation_skew. Give one for "
                "the book, with --set."
            )
        skew = next(iter(skews), None)
        if self.given_correlation is not None:
            return given_correlation(names, self.given_correlation, skew or 0.0)
        known = {name: self.market(name).known_closes for name in names}
        closes = {name: table for name, table in known.items() if table is not None}
        if missing := [name for name in names if name not in closes]:
            raise InputError(
                f"A basket of {listed(names, 10)} needs their correlation. Give --correlation, or "
                f"--history with a column symbol and the closes of {listed(missing, 10)}."
            )
        return estimated_correlation(closes, skew)

    @property
    def _estimates_correlations(self) -> bool:
        return self.given_correlation is None and bool(self._correlations)

    def _uses_history(self, book: Book) -> bool:
        return self._estimates_correlations or any(
            self.market(name).has_read_closes or self.run(name)[1].model.has_dynamics
            for name in book.symbols
        )

    def _about_basket(self, names: tuple[str, ...], life: float) -> list[str]:
        carries, t = [self.run(name)[0].local.model.carry for name in names], np.array([life or 1])
        rates, warnings = [carry.mean_rate(t)[0] for carry in carries], []
        if max(rates) - min(rates) > _NOTABLE_RATE_GAP:
            warnings.append(
                f"The runs of {listed(names, 10)} have rates from {min(rates):.2%} to "
                f"{max(rates):.2%}, and their basket is discounted at the mean. Give them all the "
                "same --rates."
            )
        if len({self.members[name].facts.quote_time for name in names}) > 1:
            warnings.append(
                f"The chains of {listed(names, 10)} were quoted at different times of day. Their "
                "basket takes those spots to be of one moment."
            )
        return warnings


def by_symbol(members: Sequence[Member]) -> dict[str, Member]:
    """Provided that they are of one day, and that each underlying has one."""
    if not members:
        raise InputError("There is no run to price with. Give at least one.")
    first, seen = members[0], dict[str, Member]()
    for each in members:
        symbol, day = each.facts.symbol, each.facts.quote_date
        if day != first.facts.quote_date:
            raise InputError(
                f"{first.label} is of {first.facts.quote_date}, and {each.label} of {day}. Give "
                "runs of one date."
            )
        if symbol == roots.UNNAMED and len(members) > 1:
            raise InputError(f"{each.label} names no underlying. Fit it again with --symbol.")
        if (other := seen.setdefault(roots.key(symbol), each)) is not each:
            raise InputError(f"{other.label} and {each.label} are both of {symbol}. Give one.")
    return {each.facts.symbol: each for each in members}


def settings_for_a_book(saved: Mapping[str, Any], overrides: Mapping[str, Any]) -> Settings:
    """Those to price with. How a book and its history are read leaves the run alone."""
    own = {key: value for key, value in overrides.items() if key != "input"}
    if _of_splits(own):
        own["history"] = {key: value for key, value in own["history"].items() if key != "splits"}
    return resolve_settings(saved, own)


def _of_splits(overrides: Mapping[str, Any]) -> dict[str, Any]:
    history = overrides.get("history")
    is_given = isinstance(history, Mapping) and "splits" in history
    return {"history": {"splits": overrides["history"]["splits"]}} if is_given else {}


def reading_for_a_book(
    saved: Sequence[Mapping[str, Any]], overrides: Mapping[str, Any]
) -> InputSettings:
    """Of the first run that has saved a book's columns, or else of the first run."""
    each = [resolve_settings(own).input for own in saved]
    says = [bool(own.contract_columns or own.ignored_columns) for own in each]
    return resolve_settings(saved[says.index(True) if any(says) else 0], overrides).input
