"""The book's market vega by listed expiry and strike.

A bucket is a strike at which one expiry's quoted vols rise by a point. The rise falls off as cos²
to nothing at the buckets on each side, so that an expiry's buckets add up to a parallel rise. A
rise with a corner would not do, since no local vol gives a smile with one.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.calibration.results import MarketData
from lovcli.engine.shocks import mean_and_error
from lovcli.localvol.greeks.bumps import Bump
from lovcli.localvol.model import LocalVol
from lovcli.risk.exposure import Exposure
from lovcli.risk.quoted_vols import QuotedVols

# By the largest standard deviation of log-spot that they serve, the buckets as shares of the spot.
# A surface cannot bend within much less than a deviation, so closer ones would share their vega.
_BUCKETS = {
    0.07: (0.7, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2),
    0.16: (0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.4),
    np.inf: (0.4, 0.6, 0.8, 1.0, 1.2, 1.6, 2.0),
}
# Beyond the quotes with this share of their expiry's largest vega, the surface hardly follows a
# bump. So the outermost bucket within them takes in the rest of the wing.
_LEAST_VEGA = 0.1


class StrikeBuckets:
    """Gives the `bumps` that a book's risk must hold, and then its table."""

    def __init__(self, data: MarketData, quoted: QuotedVols, model: LocalVol) -> None:
        options, spot = data.listed.options, model.carry.spot
        self.bumps, self._labels = dict[str, Bump](), list[tuple[object, float, float]]()
        moneyness, dates = options.strike / spot, data.quotes["expiry"].to_numpy()
        for expiry in sorted(set(dates)):
            vegas = quoted.vegas * (dates == expiry)
            felt = (vegas >= _LEAST_VEGA * vegas.max()) & (dates == expiry)
            peaks = _peaks_among(moneyness[felt], model.deviation(options.t[felt].max()))
            for peak, heights in zip(peaks, np.eye(len(peaks)), strict=True):
                nearness = np.interp(moneyness, peaks, heights) * (dates == expiry)
                points = np.sin(np.pi / 2 * nearness) ** 2
                self.bumps[f"market_vega {expiry} {peak}"] = quoted.bump(points)
                self._labels.append((expiry, peak * spot, peak))

    def table(self, risk: Exposure, sizes: Floats) -> pd.DataFrame:
        """As for `vega_by_expiry`, the buckets are made to add up to the book's `market_vega`."""
        vega, error = mean_and_error(sizes[risk.rows] @ risk.vega_in_buckets([*self.bumps]))
        table = pd.DataFrame(self._labels, columns=["expiry", "strike", "moneyness"])
        return table.assign(market_vega=vega + 0.0, std_error=error, underlying=risk.symbol)


def _peaks_among(moneyness: Floats, deviation: float) -> Sequence[float]:
    """The buckets that are nearest to any of these strikes, and those in between."""
    peaks = next(peaks for largest, peaks in _BUCKETS.items() if deviation <= largest)
    nearest = np.abs(np.subtract.outer(peaks, moneyness)).argmin(axis=0)
    return peaks[nearest.min() : nearest.max() + 1]
