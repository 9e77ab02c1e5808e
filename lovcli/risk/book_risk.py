"""Prices and risk of the user's own contracts."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd
import torch

from lovcli.arrays import Flags, Floats, Indices
from lovcli.engine.shocks import N_REPLICATES, mean_and_error, sobol_count
from lovcli.localvol.greeks.bumps import STICKY_STRIKE_GAMMA, Bumps
from lovcli.pricing.book import SortedBook
from lovcli.pricing.pricer import PricerFactory
from lovcli.pricing.settings import MAX_PATHS
from lovcli.products.product import Product
from lovcli.readers.tables.headers import listed
from lovcli.risk.differences import Replicates
from lovcli.risk.greeks import HEDGE_DELTA, STICKY_STRIKE, error_aim, group_greeks
from lovcli.risk.groups import ContractGroup, ExoticGroup, VanillaGroup
from lovcli.risk.ladder import group_changes
from lovcli.risk.quoted_vols import vega_name

HEDGING_GREEKS = HEDGE_DELTA, STICKY_STRIKE_GAMMA
GREEKS = (
    *HEDGING_GREEKS,
    *("delta", "gamma", "vega", "theta", "market_vega", STICKY_STRIKE, "model_delta"),
    *("rho", "dividend_risk", "overnight_theta"),
)

# A residual of vega by expiry is warned of beyond this share of the contract's gross vega, which is
# the error that each expiry's vega aims for, and beyond this many of its own standard errors.
_NOTABLE_RESIDUAL, _SIGNIFICANT_ERRORS = 0.05, 4.0
# Under this share of the book's largest gross vega, a contract's vega is taken to be rounding.
_NEGLIGIBLE_VEGA = 1e-4
# The replicates measure a standard error to 18%, so one within about twice that may meet its aim.
_CLEAR_MISS = 1.4


class BookRisk:
    """A priced book. Its simulated figures are kept by replicate, so totals have errors too."""

    @torch.no_grad()
    def __init__(
        self, contracts: Sequence[Product], pricer_for: PricerFactory, bumps: Bumps
    ) -> None:
        book, self._size, self._bumps = SortedBook(contracts), len(contracts), bumps
        self._groups: list[tuple[list[int], ContractGroup]] = []
        self._greeks_of: Callable[..., Replicates] = cache(partial(group_greeks, bumps=bumps))
        if book.vanilla_rows:
            self._groups += [(book.vanilla_rows, VanillaGroup(book.vanillas, pricer_for, bumps))]
        if book.exotic_rows:
            self._groups += [(book.exotic_rows, ExoticGroup(book.exotics, pricer_for, bumps))]

    def with_group(self, group: ContractGroup) -> "BookRisk":
        """With the group's contracts as further rows. No figure is simulated twice."""
        longer = copy(self)
        vars(longer).pop("_greeks", None)
        longer._size += len(group.lives)
        longer._groups = [*self._groups, (list(range(self._size, longer._size)), group)]
        return longer

    @property
    def table(self) -> pd.DataFrame:
        """A row a contract: both prices and the model's Greeks, with their standard errors."""
        prices = pd.concat([group.prices.set_axis(rows) for rows, group in self._groups])
        greeks = {name: self._greeks[name] for name in self._names}
        return prices.sort_index().assign(**greek_columns(greeks))

    @property
    def shortest_life(self) -> float:
        """Years, among the contracts that have any left."""
        lives = np.hstack([np.inf, *(group.lives for _, group in self._groups)])
        return float(lives[lives > 0].min())

    def has(self, name: str) -> bool:
        return name in self._greeks

    def replicates(self, name: str) -> Floats:
        """Of a Greek of one of each contract: (replicates, contracts)."""
        return self._greeks[name]

    def greek(self, name: str) -> Floats:
        """Of one of each contract, by the name of its bump: (contracts,)."""
        return np.asarray(self._greeks[name].mean(axis=0))

    def totals(self, sizes: Floats) -> dict[str, tuple[float, float]]:
        """Each Greek of the whole book, with its error."""
        return {name: self.total(name, sizes) for name in self._names}

    def total(self, name: str, sizes: Floats) -> tuple[float, float]:
        return _estimate(self._greeks[name] @ sizes)

    def missed_aims(self, numbers: Indices | None = None) -> list[str]:
        """A warning, if any Greek's standard error is still over its aim after the last round.

        `numbers` are the rows' in a larger book, from 0.
        """
        missed, worst = [], 0.0
        for name in self._names:
            greek, error = mean_and_error(self._greeks[name])
            ratios = np.zeros(self._size)
            for rows, group in self._groups:
                ratios[rows] = error[rows] / error_aim(group, name, greek[rows])
            if ratios.max() > _CLEAR_MISS:
                where = _rows_named(ratios > _CLEAR_MISS, numbers)
                missed.append(f"{name} in row {where} (up to {ratios.max():.1f} times)")
                worst = max(worst, ratios.max())
        if not missed:
            return []
        # An error falls at least as the root of the paths.
        needed = math.ceil(self._groups[0][1].pricer.settings.paths * worst**2)
        paths = min(sobol_count(needed), MAX_PATHS)
        return [
            f"These Greeks have standard errors over their aims: {'; '.join(missed)}. Read them "
            f"with their _std_error columns, or price those rows with --set pricing.paths={paths}."
        ]

    def vega_by_expiry(
        self, expiries: Sequence[object], sizes: Floats
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A row for each contract and listed expiry, and the whole book's for each expiry.

        The residual of `vega_residual` is allocated to the expiries in proportion to their absolute
        vegas, so that a contract's rows add up to its `market_vega`.
        """
        parts, residual = self._bucketed_vega(expiries)
        shares = np.abs(parts.mean(axis=0))
        shares[~shares.any(axis=-1)] = 1.0
        parts += residual[..., None] * (shares / shares.sum(axis=-1, keepdims=True))

        def table(replicates: Floats, **labels: Sequence[object]) -> pd.DataFrame:
            vega, error = (figures.ravel() + 0.0 for figures in mean_and_error(replicates))
            index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
            return pd.DataFrame({"market_vega": vega, "std_error": error}, index).reset_index()

        rows = range(1, self._size + 1)
        return table(parts, row=rows, expiry=expiries), table(sizes @ parts, expiry=expiries)

    def vega_residual(
        self, expiries: Sequence[object], sizes: Floats, numbers: Indices | None = None
    ) -> tuple[dict[str, float], list[str]]:
        """The parallel bump's vega less the sum of the single expiries' bumps, and any warning.

        It comes from sampling noise and from the bumps' curvature. `market_vega` and `std_error`
        are the whole book's, in money a point. `largest_share` is the most that any contract's
        residual is of its gross vega, and `row` is that contract's, from 1.
        """
        parts, residual = self._bucketed_vega(expiries)
        by_contract, errors = mean_and_error(residual)
        whole = np.abs(self._greeks["market_vega"].mean(axis=0))
        gross = np.maximum(np.abs(parts.mean(axis=0)).sum(axis=-1), whole)
        shares = np.abs(by_contract) / gross.clip(min=_NEGLIGIBLE_VEGA * gross.max() or 1.0)
        total, total_error = _estimate(residual @ sizes)
        figures = {
            "market_vega": total,
            "std_error": total_error,
            "largest_share": float(shares.max()),
            "row": int(shares.argmax() if numbers is None else numbers[shares.argmax()]) + 1,
        }
        notable = (shares > _NOTABLE_RESIDUAL) & (
            np.abs(by_contract) > _SIGNIFICANT_ERRORS * errors
        )
        if not notable.any():
            return figures, []
        return figures, [
            f"For row {_rows_named(notable, numbers)}, bumps of one expiry at a "
            f"time miss market_vega by up to {shares[notable].max():.0%}. --risk spreads that "
            "residual over the expiries, so its split by expiry is only approximate."
        ]

    @torch.no_grad()
    def ladder(self, sizes: Floats, moves: Sequence[tuple[float, float]]) -> pd.DataFrame:
        """The whole book's change in value for each move of the spot and of the local vol."""
        changes = self._gathered(lambda group: group_changes(group, moves))
        rows = [(*move, *_estimate(changes[str(move)] @ sizes)) for move in moves]
        return pd.DataFrame(rows, columns=["spot_move", "vol_move", "pnl", "std_error"])

    def _bucketed_vega(self, expiries: Sequence[object]) -> tuple[Floats, Floats]:
        """As bumped (replicates, contracts, expiries), and the residual (replicates, contracts)."""
        parts = np.stack([self._greeks[vega_name(expiry)] for expiry in expiries], axis=-1)
        return parts, self._greeks["market_vega"] - parts.sum(axis=-1)

    @property
    def _names(self) -> list[str]:
        return [name for name in GREEKS if name in self._greeks]

    @cached_property
    @torch.no_grad()
    def _greeks(self) -> Replicates:
        found = self._gathered(self._greeks_of)
        # These are zero unless something has found otherwise.
        names = [*self._bumps.slopes, "dividend_risk"]
        if self._bumps.next_close is not None:
            names.append("overnight_theta")
        if self._bumps.sticky_strike:
            names.append(STICKY_STRIKE_GAMMA)
        return {name: np.zeros((N_REPLICATES, self._size)) for name in names} | found

    def _gathered(self, of_group: Callable[[ContractGroup], Replicates]) -> Replicates:
        whole = Replicates()
        for rows, group in self._groups:
            for name, replicates in of_group(group).items():
                whole.setdefault(name, np.zeros((N_REPLICATES, self._size)))[:, rows] = replicates
        return whole


def greek_columns(greeks: Replicates) -> dict[str, Floats]:
    """Each Greek's mean over its replicates, and then each one's standard error."""
    found = {name: mean_and_error(replicates) for name, replicates in greeks.items()}
    means = {name: greek + 0.0 for name, (greek, _) in found.items()}  # never minus zero
    return means | {f"{name}_std_error": error for name, (_, error) in found.items()}


def _estimate(replicates: Floats) -> tuple[float, float]:
    mean, error = mean_and_error(replicates)
    return float(mean) + 0.0, float(error)


def _rows_named(flags: Flags, numbers: Indices | None) -> str:
    return listed(((np.flatnonzero(flags) if numbers is None else numbers[flags]) + 1).tolist())
