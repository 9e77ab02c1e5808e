"""A book's P&L under stresses, by repricing every row in each stressed market."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.engine.shocks import N_REPLICATES, mean_and_error
from lovcli.errors import InputError
from lovcli.localvol.greeks.bumps import DAY, VOL_POINT
from lovcli.localvol.matching import Matched
from lovcli.localvol.model import require_finite
from lovcli.market import calendar
from lovcli.market.fixings import Market, Markets
from lovcli.market.shocks import Stress, factor
from lovcli.pricing.scenario import TODAY, Scenario
from lovcli.pricing.trades import Trades
from lovcli.products.book import Book
from lovcli.products.vanilla import Vanilla
from lovcli.products.vix import VixFuture
from lovcli.progress import as_part, with_progress
from lovcli.readers.tables.headers import listed
from lovcli.risk.explain.closes import StillMarket, exercise_day
from lovcli.risk.explain.positions import cash_received, resolved
from lovcli.risk.greeks import SCENARIO_REFINEMENT, changes
from lovcli.risk.scenarios.markets import NOTABLE_MISS, ShockedMarkets
from lovcli.risk.scenarios.steps import Step, on_common_paths
from lovcli.risk.universe import Universe

# Stresses are priced in lots of this many, which bounds the memory. Each lot values today again.
_LOT = 50
# A trade has little vega in expiries shorter than this share of its life.
_SHORTEST_FELT = 0.25
_NOTABLE_SHORTFALL = 0.005  # of a correlation

_Markets = Mapping[str, Matched]
"""By symbol, the markets that a stress changes."""


class Repriced(NamedTuple):
    table: pd.DataFrame
    """`name`, `pnl`, `std_error` and `vol_miss`, a row a stress."""
    warnings: list[str]


class StressedBook:
    """`groups` are the book's trades, with the exercise rules that priced them."""

    def __init__(self, universe: Universe, book: Book, groups: Sequence[Trades]) -> None:
        self._universe, self._book, self._groups = universe, book, groups
        self._shocked = {
            symbol: ShockedMarkets.of(universe.simulator(symbol), symbol, book.horizon(symbol))
            for symbol in book.symbols
        }

    def repriced(self, stresses: Sequence[Stress]) -> Repriced:
        """Every stress is on the same random numbers, so a P&L has far less noise than a value."""
        pnl, misses = np.zeros((len(stresses), N_REPLICATES)), np.zeros(len(stresses))
        done, days = 0, np.array([stress.days for stress in stresses])
        for places in (np.flatnonzero(days == count) for count in np.unique(days)):
            for lot in np.array_split(places, math.ceil(len(places) / _LOT)):
                chosen = [stresses[n] for n in lot]
                with as_part(done, len(stresses)):
                    markets = with_progress(self._markets, chosen, "surfaces")
                    reprice = self._after_days if chosen[0].days else self._at_once
                    pnl[lot] = reprice(chosen, markets)
                misses[lot], done = [*map(self._miss, markets)], done + len(lot)
        has_vix = any(isinstance(contract, VixFuture) for contract in self._book.contracts)
        require_finite("The scenarios' values", pnl[~(has_vix & (days > 0))])
        mean, error = mean_and_error(pnl.T)
        names = [stress.name for stress in stresses]
        figures = {"name": names, "pnl": mean + 0.0, "std_error": error, "vol_miss": misses}
        warnings = [*self._about_misses(names, misses), *self._about_unmet_shocks(stresses)]
        if blank := [name for name, pnl in zip(names, mean, strict=True) if np.isnan(pnl)]:
            warnings.append(
                f"The P&L of {listed(blank, 3)} is blank, since a row on VIX settles within its "
                "days, on a fixing that no shock gives. Give fewer days, or leave that row out."
            )
        return Repriced(pd.DataFrame(figures), warnings)

    def about_moved_spots(self) -> dict[str, Any]:
        """What the summary says of the spots that the book was priced at, in place of its runs'."""
        moved = self._universe.moved
        misses = np.array([self._miss({symbol: matched}) for symbol, matched in moved.items()])
        rows = [
            {"underlying": symbol, "spot": matched.model.carry.spot}
            | {"spot_move": self._universe.spot_moves[symbol], "vol_miss": miss}
            for (symbol, matched), miss in zip(moved.items(), misses, strict=True)
        ]
        return {"moved_spots": rows, "warnings": [*self._about_misses([*moved], misses)]}

    def _markets(self, stress: Stress) -> _Markets:
        markets = {}
        for symbol in self._book.symbols:
            if (shocks := stress.shocks_to(symbol)) or stress.days:
                try:
                    markets[symbol] = self._shocked[symbol].after(shocks, stress.days * DAY)
                except InputError as error:
                    raise InputError(f"For {symbol} in '{stress.name[:40]}', {error}") from None
        return markets

    def _at_once(self, stresses: Sequence[Stress], markets: Sequence[_Markets]) -> Floats:
        """The P&L by replicate: (stresses, replicates)."""
        pnl, sizes = np.zeros((len(stresses), N_REPLICATES)), np.array(self._book.quantities)
        for trades in self._groups:
            scenarios = []
            for stress, by_symbol in zip(stresses, markets, strict=True):
                moved = {name: x.model for name, x in by_symbol.items() if name in trades.pricers}
                shift = stress.correlation * (len(trades.pricers) > 1)
                scenarios.append(
                    Scenario(moved, correlation_shift=shift) if moved or shift else TODAY
                )
            pnl += changes(trades, scenarios) @ sizes[trades.rows]
        return pnl

    def _after_days(self, stresses: Sequence[Stress], markets: Sequence[_Markets]) -> Floats:
        """The same for stresses of one number of days, with the cash that is received in them."""
        book, universe, years = self._book, self._universe, stresses[0].days * DAY
        pnl, today = np.zeros((len(stresses), N_REPLICATES)), book.positions
        later = [*map(self._held, stresses, markets)]
        for key, rows in (book.rows_by_symbol | book.rows_by_basket).items():
            names = (key,) if isinstance(key, str) else key
            simulators = {name: universe.simulator(name) for name in names}
            held, correlation = [[today[row] for row in rows]], universe.correlation(names)
            steps = [
                Step.of(rows, held[0], [book.underlyings[n] for n in rows], simulators, correlation)
            ]
            for stress, by_symbol, (then, fixings) in zip(stresses, markets, later, strict=True):
                positions, underlyings = resolved(then, rows, fixings)
                moved = {x: simulators[x].seen_later(years, by_symbol[x].model) for x in names}
                shifted = correlation.shifted(stress.correlation)
                steps.append(Step.of(rows, positions, underlyings, moved, shifted))
                held.append(positions)
            values = on_common_paths(steps, years, 1, 2 * SCENARIO_REFINEMENT)
            pnl += (values[1:] - values[0] + cash_received(held)[1:, None]).sum(axis=-1)
        return pnl

    def _held(self, stress: Stress, markets: _Markets) -> tuple[Book, Markets]:
        """The book with any options that are exercised in its days, and the fixings by then."""
        book, universe = self._book, self._universe
        date = {"quote_date": universe.markets.today + stress.days * calendar.DAY}
        facts = {name: x.model_copy(update=date) for name, x in universe.markets.facts.items()}

        @cache
        def still(symbol: str) -> Market:
            spot, scale = (
                markets[symbol].model.carry.spot,
                factor(stress.shocks_to(symbol), "dividends"),
            )
            return StillMarket.after(universe.market(symbol), facts[symbol], spot, scale)

        trades = list(book.trades)
        for symbol, rows in book.rows_by_symbol.items():
            earlier, model = universe.market(symbol), universe.simulator(symbol).local_vol
            for row in rows:
                if isinstance(option := book.contracts[row], Vanilla) and option.american:
                    day = exercise_day(option, earlier, still(symbol), model)
                    trades[row] = replace(trades[row], exercised_on=day)
        return replace(book, trades=tuple(trades)), Markets(facts, still)

    def _miss(self, markets: _Markets) -> float:
        """The most by which the vols are missed at any expiry that the trades depend on."""
        worst = 0.0
        for trades in self._groups:
            lives = trades.lives[~trades.is_certain]
            for matched in (markets[x] for x in trades.pricers if x in markets and lives.any()):
                ends = _SHORTEST_FELT * lives[lives > 0].min(), lives.max()
                first, last = matched.model.surface.expiries[:-1].searchsorted(ends)
                worst = max(worst, matched.misses[first : last + 1].max())
        return float(worst)

    @staticmethod
    def _about_misses(names: Sequence[str], misses: Floats) -> Iterator[str]:
        worst_first = np.argsort(-misses, kind="stable")[: (misses > NOTABLE_MISS).sum()]
        if len(worst_first):
            shown = [f"'{names[n][:40]}' by {misses[n] / VOL_POINT:.1f}" for n in worst_first[:3]]
            more = f", and {len(worst_first) - 3} more by less" * (len(worst_first) > 3)
            yield (
                "No arbitrage-free surface was found with the vols that some shocks ask for, so "
                f"the nearest is used. In vol points it misses {', '.join(shown)}{more}. Each size "
                "is given as vol_miss."
            )

    def _about_unmet_shocks(self, stresses: Sequence[Stress]) -> Iterator[str]:
        for symbol in self._book.symbols:
            simulator = self._universe.simulator(symbol)
            shocks = [shock for stress in stresses for shock in stress.shocks_to(symbol)]
            moves_vols = any(shock.vol or shock.skew or shock.vol_ratios for shock in shocks)
            if moves_vols and not simulator.model.reads_surface:
                kind = simulator.settings.model.kind
                yield f"No vol of {symbol} is moved, as model.kind {kind} ignores the surface."
        for names in self._book.rows_by_basket:
            correlation = self._universe.correlation(names)
            shortfalls = {x.name: correlation.shortfall(x.correlation) for x in stresses}
            if capped := [name for name, gap in shortfalls.items() if gap > _NOTABLE_SHORTFALL]:
                yield (
                    f"The correlations of {listed(names, 10)} cannot move as far as "
                    f"{listed(capped, 3)} asks, and stop {max(shortfalls.values()):.2f} short."
                )
