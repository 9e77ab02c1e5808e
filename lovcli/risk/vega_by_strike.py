"""The book's market vega by listed expiry and strike.

A bucket is a strike at which one expiry's quoted vols rise by a point. The rise falls off linearly
to nothing at the buckets on each side, so that an expiry's buckets add up to a parallel rise.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.calibration.results import MarketData
from lovcli.engine.shocks import mean_and_error
from lovcli.localvol.greeks.bumps import Bump
from lovcli.risk.exposure import Exposure
from lovcli.risk.quoted_vols import QuotedVols

_SHARES_OF_THE_SPOT = np.array([0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2, 1.3, 1.5])
# Beyond the quotes with this share of their expiry's largest vega, the surface hardly follows a
# bump. So the outermost bucket within them takes in the rest of the wing.
_LEAST_VEGA = 0.1


class StrikeBuckets:
    """Gives the `bumps` that a book's risk must hold, and then its table."""

    def __init__(self, data: MarketData, quoted: QuotedVols, spot: float) -> None:
        self.bumps, self._labels = dict[str, Bump](), list[tuple[object, float, float]]()
        moneyness, dates = data.listed.options.strike / spot, data.quotes["expiry"].to_numpy()
        for expiry in sorted(set(dates)):
            vegas = quoted.vegas * (dates == expiry)
            peaks = _peaks_among(moneyness[vegas >= _LEAST_VEGA * vegas.max()])
            for peak, heights in zip(peaks, np.eye(len(peaks)), strict=True):
                points = np.interp(moneyness, peaks, heights) * (dates == expiry)
                self.bumps[f"market_vega {expiry} {peak}"] = quoted.bump(points)
                self._labels.append((expiry, peak * spot, peak))

    def table(self, risk: Exposure, sizes: Floats) -> pd.DataFrame:
        """As for `vega_by_expiry`, the buckets are made to add up to the book's `market_vega`."""
        vega, error = mean_and_error(sizes[risk.rows] @ risk.vega_in_buckets([*self.bumps]))
        table = pd.DataFrame(self._labels, columns=["expiry", "strike", "moneyness"])
        return table.assign(market_vega=vega + 0.0, std_error=error, underlying=risk.symbol)


def _peaks_among(moneyness: Floats) -> Sequence[float]:
    """The buckets that are nearest to any of these strikes, and those in between."""
    nearest = np.abs(_SHARES_OF_THE_SPOT[:, None] - moneyness).argmin(axis=0)
    return list(_SHARES_OF_THE_SPOT[nearest.min() : nearest.max() + 1])
