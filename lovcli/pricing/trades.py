"""A book's rows, in the groups that share their dates and their paths."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch

from lovcli.arrays import Flags, Floats, Indices
from lovcli.engine.grid import SimulationGrid, on_common_dates
from lovcli.engine.shocks import N_REPLICATES
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.correlation import Correlation
from lovcli.pricing.basket_level import level_grid
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.pde import solvable_part
from lovcli.pricing.pricer import Pricer, PricerFactory
from lovcli.pricing.scenario import TODAY, Scenario
from lovcli.pricing.timetable_shift import GammaTables
from lovcli.pricing.vix.windows import vix_dates
from lovcli.products.basket import Basket, Underlying
from lovcli.products.knock import Knock
from lovcli.products.product import Product, Settled
from lovcli.products.vanilla import Stock, Vanilla

# Daily steps give 25 in a tenth of a year. A shorter contract gets as many, to resolve its path.
_SHORT_YEARS, _LEAST_STEPS = 0.1, 25
_OF_ONE_NAME = Correlation(np.eye(1))

Claims = Mapping[int, tuple[Product, Underlying]]
"""By the book's row from 0, a contract and what it is written on."""


class Models(NamedTuple):
    """Today's model of each underlying, by its symbol, and the correlations of any of them."""

    pricer_for: Callable[[str], PricerFactory]
    correlation: Callable[[tuple[str, ...]], Correlation] = lambda symbols: _OF_ONE_NAME


@dataclass(frozen=True, eq=False)
class Trades:
    """Contracts on one underlying, or on baskets of one set of names, with today's models.

    Every array has an entry for each of `rows`, in that order.
    """

    rows: Indices
    """Their rows in the book, from 0."""
    contracts: Sequence[Product]
    pricers: Mapping[str, Pricer]
    """By symbol, each name's model on the dates that they all share."""
    baskets: Sequence[Basket] = ()
    """What each contract is written on. Empty if they are on a single underlying."""
    correlation: Correlation = _OF_ONE_NAME
    gamma_tables: GammaTables = field(default_factory=GammaTables)

    @classmethod
    def of(cls, claims: Claims, models: Models, dates: Floats | None = None) -> "Trades":
        """The claims, which are all on the same names, on these dates or else on their own."""
        contracts, underlyings = zip(*claims.values(), strict=True)
        symbols, rows = symbols_of(underlyings[0]), np.array(list(claims))
        if dates is None:
            are_listed = all(is_listed(*claim) for claim in claims.values())
            dates = (
                np.array([c.t for c in contracts]) if are_listed else simulation_dates(contracts)
            )
        pricers = [models.pricer_for(symbol)(dates) for symbol in symbols]
        if not isinstance(underlyings[0], Basket):
            return cls(rows, contracts, {symbols[0]: pricers[0]})
        joint = dict(zip(symbols, _on_common_dates(pricers, dates), strict=True))
        return cls(rows, contracts, joint, underlyings, models.correlation(symbols))

    def __len__(self) -> int:
        return len(self.contracts)

    @property
    def claims(self) -> Claims:
        underlyings: Sequence[Underlying] = self.baskets or list(self.pricers) * len(self)
        pairs = zip(self.contracts, underlyings, strict=True)
        return dict(zip(self.rows.tolist(), pairs, strict=True))

    def only(self, chosen: Flags) -> "Trades":
        """Some of the trades, on the same dates."""
        places = np.flatnonzero(chosen).tolist()
        contracts = [self.contracts[n] for n in places]
        baskets = [self.baskets[n] for n in places if self.baskets]
        return replace(self, rows=self.rows[places], contracts=contracts, baskets=baskets)

    def on_grids(self, changed: Callable[[SimulationGrid], SimulationGrid]) -> "Trades":
        pricers = {
            symbol: Pricer(pricer.model, changed(pricer.grid), pricer.settings, pricer.seed)
            for symbol, pricer in self.pricers.items()
        }
        return replace(self, pricers=pricers)

    @property
    def pricer(self) -> Pricer:
        """The first name's. Its dates, settings and seed are those of all."""
        return next(iter(self.pricers.values()))

    def grids(self, scenario: Scenario) -> list[SimulationGrid]:
        """Each name's market in a scenario. They are kept for as long as the scenario is."""
        if scenario not in self._grids:
            pricers = self.pricers.items()
            self._grids[scenario] = [scenario.grid(name, pricer.grid) for name, pricer in pricers]
        return self._grids[scenario]

    def unmoved_paths(self, scenario: Scenario = TODAY) -> SimulatedObservations:
        """All that an `is_certain` contract reads: today's spot and the discounts, by replicate."""
        grids = self.grids(scenario)
        grid = level_grid(grids, grids[0].timeline, 1.0) if self.baskets else grids[0]
        log_spot = torch.zeros(1, N_REPLICATES, dtype=torch.float64)
        return SimulatedObservations(grid, log_spot, log_spot[1:], seed=0)

    @cached_property
    def is_listed(self) -> Flags:
        return np.array([not self.baskets and is_listed(c, "") for c in self.contracts], bool)

    @cached_property
    def is_certain(self) -> Flags:
        return np.array([is_certain(contract) for contract in self.contracts], bool)

    def options(self, chosen: Flags) -> Vanillas:
        """The chosen contracts, which are listed. Those never worth exercising are European."""
        contracts = [self.contracts[n] for n in np.flatnonzero(chosen).tolist()]
        terms = [c.listed_like for c in contracts if isinstance(c, Vanilla) and c.listed_like]
        return Vanillas.of(terms).with_exercise_that_matters(self.pricer.grid.local_vol.carry)

    @cached_property
    def solvable(self) -> list[Product | None]:
        """Each contract if it has a PDE, or else any similar one that has. A basket has none."""
        return [None if self.baskets else solvable_part(c) for c in self.contracts]

    @cached_property
    def parts(self) -> Flags:
        """Whether each value has a solved part, a remainder and a shift: (3, trades)."""
        pairs = zip(self.solvable, self.contracts, strict=True)
        can_shift = not (self.baskets or self.pricer.model.is_local_vol)
        return np.array(
            [
                (part is not None, part != contract, can_shift and not is_certain(contract))
                for part, contract in pairs
            ],
            bool,
        ).T

    def can_move(self, centred: bool) -> Flags:
        """Whether each price under a model can differ from local vol's."""
        can = np.array([c.t > 0 and not (centred and c.is_fixed_by_smiles) for c in self.contracts])
        if centred:
            can[self.is_listed] = self.options(self.is_listed).american
        return np.asarray(can & ~self.is_certain)

    @cached_property
    def lives(self) -> Floats:
        """Years until nothing is left to happen to each."""
        return np.array(
            [
                max((payment.t for payment in c.payments(self.unmoved_paths())), default=0.0)
                if is_certain(c)
                else max(*c.dates, c.paid or 0.0)
                for c in self.contracts
            ]
        )

    @cached_property
    def levels(self) -> Floats:
        """Today's spot, or the level of each one's basket."""
        if not self.baskets:
            return np.full(len(self), self.pricer.grid.spot)
        spots = {symbol: pricer.grid.spot for symbol, pricer in self.pricers.items()}
        return np.array([basket.level_at(spots) for basket in self.baskets])

    @cached_property
    def notionals(self) -> Floats:
        """The sum against which an error in each price is judged."""
        spot = 1.0 if self.baskets else self.pricer.grid.spot
        return np.array([contract.notional(spot) for contract in self.contracts])

    def sharing_paths(self, chosen: Flags) -> Flags:
        """The chosen trades, and those that must get more paths with them for parities to hold."""
        return np.isin(self._parity, self._parity[chosen])

    @cached_property
    def _parity(self) -> Indices:
        """A knock-in and its knock-out have one number, and so have all trades on baskets."""
        if self.baskets:
            return np.zeros(len(self), np.intp)
        keys = [
            (c.option, c.lower, c.upper) if isinstance(c, Knock) and c.option else c.option or n
            for n, c in enumerate(self.contracts)
        ]
        return pd.factorize(pd.Series(keys))[0]

    @cached_property
    def _grids(self) -> WeakKeyDictionary[Scenario, list[SimulationGrid]]:
        return WeakKeyDictionary()


def grouped(claims: Claims, models: Models) -> list[Trades]:
    """A group for each set of names. Listed options have their own, which needs fewer dates."""
    groups: dict[object, dict[int, tuple[Product, Underlying]]] = {}
    for row, (contract, underlying) in claims.items():
        names = underlying.symbols if isinstance(underlying, Basket) else underlying
        key = names, is_listed(contract, underlying)
        groups.setdefault(key, {})[row] = contract, underlying
    return [Trades.of(group, models) for group in groups.values()]


def on_one_name(contracts: Sequence[Product], pricer_for: PricerFactory) -> tuple[Claims, Models]:
    """Contracts that come from no book, as rows from 0 on an underlying whose symbol is empty."""
    claims = {row: (contract, "") for row, contract in enumerate(contracts)}
    return claims, Models(lambda symbol: pricer_for)


def symbols_of(underlying: Underlying) -> tuple[str, ...]:
    return underlying.symbols if isinstance(underlying, Basket) else (underlying,)


def is_listed(contract: Product, underlying: Underlying) -> bool:
    """Whether it is a plain call or put, of which one PDE and one table can value many."""
    is_plain = isinstance(contract, Vanilla) and contract.listed_like is not None
    return is_plain and not isinstance(underlying, Basket)


def is_certain(contract: Product) -> bool:
    """Whether today's spot and discounts give its value, so that no path is simulated for it."""
    return isinstance(contract, Stock | Settled)


def simulation_dates(contracts: Sequence[Product]) -> Floats:
    """The dates that a simulation of these contracts must land on."""
    contracts = [contract for contract in contracts if not is_certain(contract)]
    # A day stands in for a book whose contracts have all ended.
    first = min((contract.t for contract in contracts if contract.t), default=1 / 365)
    early = np.linspace(0, first, _LEAST_STEPS if first < _SHORT_YEARS else 0)
    # A period that starts later needs its own steps, if it is short.
    late = [
        np.linspace(c.start, c.t, _LEAST_STEPS)
        for c in contracts
        if c.start and c.t - c.start < _SHORT_YEARS / 4
    ]
    dates = np.hstack([first, early, *late, *(contract.dates for contract in contracts)])
    return np.unique(dates[dates > 0].round(12))


def _on_common_dates(pricers: Sequence[Pricer], dates: Floats) -> list[Pricer]:
    """Each name keeps its model. They take the most paths that any asks for, and one seed."""
    tables = [pricer.model.vix_tables for pricer in pricers if pricer.model.vix_tables]
    required = np.hstack([dates, *(vix_dates(np.array(table.expiries)) for table in tables)])
    grids = on_common_dates([pricer.grid for pricer in pricers], required[required <= dates.max()])
    settings = max((pricer.settings for pricer in pricers), key=lambda settings: settings.paths)
    seed = pricers[0].seed
    return [Pricer(p.model, grid, settings, seed) for p, grid in zip(pricers, grids, strict=True)]
