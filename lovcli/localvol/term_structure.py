"""The at-the-money variance that a chain quotes between each of its expiries and the next."""

from dataclasses import dataclass

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.black import black_vega, implied_vol
from lovcli.localvol.vanillas import Quotes
from lovcli.market.curves import Carry

# The strikes on either side of the forward must lie within this many standard deviations of it.
_NEAR = 1.5
_SKEW = 0.3  # the share by which vol may change in a standard deviation, past the last strike
_LEAST_ERROR = 0.002  # relative, in vol
# Variance that rises by less than this many errors says nothing, as from a morning to its evening.
_CLEAR_RISE = 2.0


@dataclass(frozen=True)
class TermStructure:
    """Periods that follow each other from today, each up to an expiry: (periods,)."""

    ends: Floats
    variances: Floats
    """The total variance σ²·T at the end, less that at the start. Always positive."""
    errors: Floats
    """Of `variances`, as a share of them."""

    @classmethod
    def quoted(cls, carry: Carry, quotes: Quotes) -> "TermStructure":
        """An expiry with no quote at the money, or none that adds variance, is passed over."""
        options = quotes.options
        vols = implied_vol(carry, options, quotes.mid)
        spreads = quotes.half_spread / np.maximum(black_vega(carry, options, vols), 1e-12)
        moneyness = np.log(options.strike / carry.forward(options.t))
        is_near = np.abs(moneyness) < _NEAR * vols * np.sqrt(options.t)
        points = [(0.0, 0.0, 0.0)]
        for rows in options.by_expiry():
            sides = (rows[is_near[rows] & (options.sign[rows] == sign)] for sign in (1, -1))
            t = options.t[rows[0]]
            found = [_at_the_money(t, moneyness[s], vols[s], spreads[s]) for s in sides if len(s)]
            if not found:
                continue
            # A wrong forward moves the call's vol and the put's in opposite ways.
            vol, spread = np.mean(found, axis=0)
            error = np.linalg.norm([spread / 2, (found[0][0] - vol) / 4, _LEAST_ERROR * vol])
            total, total_error = vol**2 * t, 2 * vol * float(error) * t
            if total - points[-1][1] > _CLEAR_RISE * np.hypot(total_error, points[-1][2]):
                points.append((t, total, total_error))
        times, totals, errors = np.array(points).T
        return cls(times[1:], np.diff(totals), np.hypot(errors[1:], errors[:-1]) / np.diff(totals))

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def edges(self) -> Floats:
        """Today, then the end of each period."""
        return np.append(0.0, self.ends)


def _at_the_money(
    t: float, moneyness: Floats, vols: Floats, spreads: Floats
) -> tuple[float, float]:
    """The vol at the forward, and its uncertainty, from calls alone or from puts alone."""
    order = np.argsort(moneyness)
    vol, spread = (np.interp(0.0, moneyness[order], each[order]) for each in (vols, spreads))
    beyond = max(moneyness.min(), -moneyness.max(), 0.0)
    return float(vol), float(spread + _SKEW * beyond / np.sqrt(t))
