"""A book's risk to one underlying, from its own rows and from those on baskets that hold it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats, Indices
from lovcli.calibration.results import MarketData
from lovcli.engine.shocks import mean_and_error, sobol_count
from lovcli.localvol.greeks.bumps import STICKY_STRIKE_GAMMA, Bumps
from lovcli.pricing.book import Prices, prices
from lovcli.pricing.pricer import PricerFactory
from lovcli.pricing.settings import MAX_PATHS
from lovcli.pricing.trades import grouped, on_one_name
from lovcli.products.product import Product
from lovcli.products.vanilla import Vanilla
from lovcli.readers.tables.headers import listed
from lovcli.risk.greeks import (
    HEDGE_DELTA,
    STICKY_STRIKE,
    Replicates,
    error_aim,
    greeks,
)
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


@dataclass(frozen=True)
class Exposure:
    """Greeks are for one of each contract, and are kept by replicate so that totals have errors.

    Their last axis has an entry for each of `rows`. `sizes` has one for each row of the book.
    """

    symbol: str
    priced: Sequence[Prices]
    """The groups of trades that depend on the underlying."""
    rows: Indices
    """Their rows in the book, from 0 and in order."""
    greeks: Replicates

    def greek(self, name: str) -> Floats:
        return np.asarray(self.greeks[name].mean(axis=0))

    def total(self, name: str, sizes: Floats) -> tuple[float, float]:
        """The whole book's Greek, and its standard error."""
        return estimate(self.greeks[name] @ sizes[self.rows])

    def missed_aims(self) -> list[str]:
        """A warning, if any Greek's standard error is still over its aim after the last round."""
        missed, worst = [], 0.0
        for name in (name for name in GREEKS if name in self.greeks):
            (greek, error), ratios = mean_and_error(self.greeks[name]), np.zeros(len(self.rows))
            for priced in self.priced:
                at = self.rows.searchsorted(priced.trades.rows)
                ratios[at] = error[at] / error_aim(priced, self.symbol, name, greek[at])
            if ratios.max() > _CLEAR_MISS:
                where = self._rows_named(ratios > _CLEAR_MISS)
                missed.append(f"{name} in row {where} (up to {ratios.max():.1f} times)")
                worst = max(worst, ratios.max())
        if not missed:
            return []
        # An error falls at least as the root of the paths.
        needed = math.ceil(self.priced[0].trades.pricer.settings.paths * worst**2)
        paths = min(sobol_count(needed), MAX_PATHS)
        return [
            f"These Greeks have standard errors over their aims: {'; '.join(missed)}. Read them "
            f"with their _std_error columns, or price those rows with --set pricing.paths={paths}."
        ]

    def vega_in_buckets(self, names: Sequence[str]) -> Floats:
        """The Greeks of bumps that add up to a parallel one: (replicates, contracts, buckets).

        What they leave of a contract's `market_vega` is spread in proportion to their sizes.
        """
        parts, residual = self._bucketed_vega(names)
        shares = np.abs(parts.mean(axis=0))
        shares[~shares.any(axis=-1)] = 1.0
        return np.asarray(parts + residual[..., None] * shares / shares.sum(axis=-1, keepdims=True))

    def vega_by_expiry(
        self, expiries: Sequence[object], sizes: Floats
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A row for each contract and listed expiry, and the whole book's for each expiry."""
        parts = self.vega_in_buckets([*map(vega_name, expiries)])

        def table(replicates: Floats, **labels: Sequence[object]) -> pd.DataFrame:
            vega, error = (figures.ravel() + 0.0 for figures in mean_and_error(replicates))
            index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
            return pd.DataFrame({"market_vega": vega, "std_error": error}, index).reset_index()

        by_row = table(parts, row=(self.rows + 1).tolist(), expiry=expiries)
        return by_row, table(sizes[self.rows] @ parts, expiry=expiries)

    def vega_residual(
        self, expiries: Sequence[object], sizes: Floats
    ) -> tuple[dict[str, float], list[str]]:
        """The parallel bump's vega less the sum of the single expiries' bumps, and any warning.

        It comes from sampling noise and from the bumps' curvature. `market_vega` and `std_error`
        are the whole book's, in money a point. `largest_share` is the most that any contract's
        residual is of its gross vega, and `row` is that contract's, from 1.
        """
        parts, residual = self._bucketed_vega([*map(vega_name, expiries)])
        by_contract, errors = mean_and_error(residual)
        whole = np.abs(self.greeks["market_vega"].mean(axis=0))
        gross = np.maximum(np.abs(parts.mean(axis=0)).sum(axis=-1), whole)
        shares = np.abs(by_contract) / gross.clip(min=_NEGLIGIBLE_VEGA * gross.max() or 1.0)
        total, total_error = estimate(residual @ sizes[self.rows])
        figures = {
            "market_vega": total,
            "std_error": total_error,
            "largest_share": float(shares.max()),
            "row": int(self.rows[shares.argmax()]) + 1,
        }
        notable = (shares > _NOTABLE_RESIDUAL) & (
            np.abs(by_contract) > _SIGNIFICANT_ERRORS * errors
        )
        if not notable.any():
            return figures, []
        return figures, [
            f"For row {self._rows_named(notable)}, bumps of one expiry at a "
            f"time miss market_vega by up to {shares[notable].max():.0%}. --risk spreads that "
            "residual over the expiries, so its split by expiry is only approximate."
        ]

    def _bucketed_vega(self, names: Sequence[str]) -> tuple[Floats, Floats]:
        """As bumped (replicates, contracts, buckets), and the residual (replicates, contracts)."""
        parts = np.stack([self.greeks[name] for name in names], axis=-1)
        return parts, self.greeks["market_vega"] - parts.sum(axis=-1)

    def _rows_named(self, flags: Flags) -> str:
        return listed((self.rows[flags] + 1).tolist())


def exposures(groups: Sequence[Prices], bumps: Mapping[str, Bumps]) -> dict[str, Exposure]:
    """The risk to each symbol that has `bumps`."""
    by_group, by_symbol = [(priced, greeks(priced, bumps)) for priced in groups], {}
    for symbol in bumps:
        priced, parts = zip(*((p, x[symbol]) for p, x in by_group if symbol in x), strict=True)
        rows = np.hstack([group.trades.rows for group in priced])
        order, whole = rows.argsort(), Replicates()
        for name in dict.fromkeys(name for part in parts for name in part):
            whole[name] = np.hstack([x.get(name, np.zeros_like(x["delta"])) for x in parts])[
                :, order
            ]
        by_symbol[symbol] = Exposure(symbol, priced, rows[order], whole)
    return by_symbol


def exposure_of(contracts: Sequence[Product], pricer_for: PricerFactory, bumps: Bumps) -> Exposure:
    """The risk of contracts that come from no book, to their one underlying."""
    groups = grouped(*on_one_name(contracts, pricer_for))
    return exposures([prices(trades) for trades in groups], {"": bumps})[""]


def listed_contracts(data: MarketData, rows: Indices | Flags) -> list[Vanilla]:
    """These of a chain's quotes, as contracts."""
    options, dates = data.listed.options[rows], data.quotes["expiry"].iloc[rows]
    terms = zip(dates, options.t, options.sign, options.strike, options.american, strict=True)
    return [
        Vanilla(expiry=date, t=t, sign=int(sign), strike=strike, american=bool(american))
        for date, t, sign, strike, american in terms
    ]


def greek_columns(replicates: Replicates) -> dict[str, Floats]:
    """Each Greek's mean over its replicates, and then each one's standard error."""
    estimates = {name: mean_and_error(greek) for name, greek in replicates.items()}
    means = {name: greek + 0.0 for name, (greek, _) in estimates.items()}  # never minus zero
    return means | {f"{name}_std_error": error for name, (_, error) in estimates.items()}


def estimate(replicates: Floats) -> tuple[float, float]:
    """The mean of one figure's replicates, and its standard error."""
    mean, error = mean_and_error(replicates)
    return float(mean) + 0.0, float(error)
