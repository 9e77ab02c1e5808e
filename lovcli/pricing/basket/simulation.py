"""The contracts on one set of names, valued on common random numbers in any nearby market."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags, Floats
from lovcli.engine.batches import sobol_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.joint import (
    JointShocks,
    NamePaths,
    around_dividends,
    kept_paths,
    on_common_dates,
)
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import N_REPLICATES, Stream, replicate_means, seed_from, seeded
from lovcli.localvol.pde.grids import Timeline
from lovcli.market.correlation import square_root
from lovcli.pricing.basket.level import level_grid, level_paths
from lovcli.pricing.monte_carlo import simulation_dates
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.pricer import Pricer, PricerFactory
from lovcli.pricing.vix.windows import vix_dates
from lovcli.products.basket import Basket
from lovcli.products.product import Product

# Today's paths are kept up to this size, so that a bump of one name simulates that name alone.
_KEPT_BYTES = 2**29


class OnBasket(NamedTuple):
    contract: Product
    basket: Basket


class Round(NamedTuple):
    """One set of random numbers."""

    stream: Stream
    number: int
    n_paths: int


@dataclass(frozen=True)
class Change:
    """From today's market. The grids, by the number of the name, have today's steps."""

    grids: Mapping[int, SimulationGrid] = field(default_factory=dict)
    correlation: Floats | None = None
    shocks: Callable[[Tensor], Tensor] | None = None
    """Applied to every name's."""


def joint_pricers(pricers_for: Sequence[PricerFactory], dates: Floats) -> list[Pricer]:
    """Each name's own model, on dates that all of them share."""
    own = [pricer_for(dates) for pricer_for in pricers_for]
    tables = [each.model.vix_tables for each in own if each.model.vix_tables]
    required = np.hstack([dates, *(vix_dates(np.array(each.expiries)) for each in tables)])
    grids = on_common_dates([each.grid for each in own], required[required <= dates.max()])
    settings = max((each.settings for each in own), key=lambda each: each.paths)
    return [Pricer(p.model, g, settings, own[0].seed) for p, g in zip(own, grids, strict=True)]


class BasketSimulation:
    """Names are numbered as in `Basket.symbols`. Values are in money: (replicates, contracts).

    On a later day, `shock_times` are the first day's dates, whose last shocks it then takes.
    """

    def __init__(
        self,
        trades: Sequence[OnBasket],
        pricers: Sequence[Pricer],
        correlation: Floats,
        shock_times: Floats | None = None,
    ) -> None:
        self.trades, self.pricers, self.correlation = trades, pricers, correlation
        timeline = pricers[0].grid.timeline
        self._shock_times = timeline.times if shock_times is None else shock_times
        dividends = np.sum([each.grid.timeline.dividends for each in pricers], axis=0)
        self._timeline = Timeline(timeline.times, dividends)
        self._kept = _dates_observed([trade.contract for trade in trades], self._timeline)
        self._todays: OrderedDict[tuple[Round, int, int], NamePaths] = OrderedDict()
        self._shocks = lru_cache(1)(self._draw)
        self._own_shocks = lru_cache(1)(self._todays_shocks)

    @classmethod
    def of(
        cls, trades: Sequence[OnBasket], pricers_for: Sequence[PricerFactory], correlation: Floats
    ) -> "BasketSimulation":
        dates = simulation_dates([trade.contract for trade in trades])
        return cls(trades, joint_pricers(pricers_for, dates), correlation)

    @property
    def n_paths(self) -> int:
        return self.pricers[0].settings.paths

    def values(
        self, rows: Flags, paths: Round, change: Change | None = None, smoothed: bool = False
    ) -> Floats:
        """Of the contracts that `rows` flags."""

        def of(row: int, observed: SimulatedObservations) -> Floats:
            return to_numpy(replicate_means(self.trades[row].contract.cash_flows(observed)))

        if not rows.any():
            return np.zeros((N_REPLICATES, 0))
        batches = self.observations(np.flatnonzero(rows).tolist(), paths, change, smoothed)
        found = [dict(sorted((row, of(row, each)) for row, each in batch)) for batch in batches]
        return np.asarray(np.mean([[*each.values()] for each in found], axis=0).T)

    def prepare(self, paths: Round, name: int) -> None:
        """Simulate what all the bumps of a name share, before they go to other processes."""
        for each in range(len(self.pricers)):
            self._paths(paths, 0, each, Change())
        self._own_shocks(paths, 0, name)

    def observations(
        self, rows: Sequence[int], paths: Round, change: Change | None, smoothed: bool
    ) -> Iterator[Iterator[tuple[int, SimulatedObservations]]]:
        """For each batch of paths, each row with what its payoff may observe."""
        for batch in range(len(self._batch_sizes(paths))):
            yield self._observed(rows, paths, batch, change or Change(), smoothed)

    def _observed(
        self, rows: Sequence[int], paths: Round, batch: int, change: Change, smoothed: bool
    ) -> Iterator[tuple[int, SimulatedObservations]]:
        grids = [change.grids.get(n, each.grid) for n, each in enumerate(self.pricers)]
        names = [self._paths(paths, batch, n, change) for n in range(len(grids))]
        correlation = self.correlation if change.correlation is None else change.correlation
        kept = np.flatnonzero(self._kept)
        calendar = Timeline(self._timeline.times[kept], self._timeline.dividends[kept[:-1]])
        timeline = replace(calendar, times=grids[0].timeline.times[kept])
        seed, by_basket = seed_from(self._generator(paths, batch)), dict[Basket, list[int]]()
        for row in rows:
            by_basket.setdefault(self.trades[row].basket, []).append(row)
        for basket, own in by_basket.items():
            start = max(self.trades[row].contract.start for row in own)
            level = level_paths(basket, names, correlation, calendar.index(np.array([start]))[0])
            grid = level_grid(grids, timeline, level.spot)
            variance = level.variance / grid.tensor(timeline.steps)[:, None]
            observed = SimulatedObservations(
                grid, level.log_spot, variance, seed, calendar=calendar, smoothed=smoothed
            )
            yield from ((row, observed) for row in own)

    @torch.no_grad()
    def _paths(self, paths: Round, batch: int, name: int, change: Change) -> NamePaths:
        model, today, key = self.pricers[name].model, self.pricers[name].grid, (paths, batch, name)
        is_todays = name not in change.grids and change.correlation is None and not change.shocks
        if is_todays and key in self._todays:
            return self._todays[key]
        if change.correlation is None:
            shocks = self._own_shocks(*key)
        else:
            shocks = self._shocks(paths, batch).of(
                name, square_root(change.correlation), model, today
            )
        shocks = change.shocks(shocks) if change.shocks else shocks
        found = kept_paths(model, change.grids.get(name, today), shocks, self._kept)
        if is_todays:
            self._todays[key] = found
            most = max(_KEPT_BYTES // (2 * found.log_spot.nbytes), len(self.pricers))
            while len(self._todays) > most:
                self._todays.popitem(last=False)
        return found

    def _todays_shocks(self, paths: Round, batch: int, name: int) -> Tensor:
        model: VolatilityModel = self.pricers[name].model
        root = square_root(self.correlation)
        return self._shocks(paths, batch).of(name, root, model, self.pricers[name].grid)

    def _draw(self, paths: Round, batch: int) -> JointShocks:
        n_paths, generator = self._batch_sizes(paths)[batch], self._generator(paths, batch)
        return JointShocks(len(self.pricers), self._shock_times, n_paths, generator)

    def _generator(self, paths: Round, batch: int) -> torch.Generator:
        of_round = seed_from(seeded(self.pricers[0].seed, paths.stream, paths.number))
        return seeded(of_round, paths.stream, batch)

    def _batch_sizes(self, paths: Round) -> list[int]:
        """As few as fit, since only the latest batch's shocks are kept from bump to bump."""
        first, n_names = self.pricers[0], len(self.pricers)
        n_shocks, n_kept = (len(self._shock_times) - 1) * n_names, int(self._kept.sum()) * n_names
        return sobol_batch_sizes(first.model, first.grid, paths.n_paths, n_shocks, n_kept)


def _dates_observed(contracts: Sequence[Product], timeline: Timeline) -> Flags:
    """Today, the contracts' own, and those around each dividend, whose drop is no return."""
    kept = around_dividends(timeline)
    for contract in contracts:
        kept[timeline.index(np.array([0.0, *contract.dates]))] = True
        if contract.is_watched_between_dates:
            kept[: timeline.index(np.array([contract.t]))[0]] = True
    kept[1] |= kept.sum() == 1  # contracts that have all ended still need a step
    return kept
