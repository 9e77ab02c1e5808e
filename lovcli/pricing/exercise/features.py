"""The paper's regressors for the continuation value."""

import math

import numpy as np
import torch
from torch import Tensor

from lovcli.engine.simulation import Paths
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.exercise.regression import Features

# A time value is counted in this share of the strike, to be of a size with the other features.
_PRICE_UNIT = 0.02
# Typical spreads across paths of a band's share of time, and of the vol over the local vol's mean.
_BAND_UNIT, _VOL_UNIT = 0.3, 0.15


class PaperFeatures:
    """For a block of options, on one date: the paper's features, in a basis that float32 can solve.

    The paper has Laguerre polynomials of X/X₀ to degree 3, σ·√(T − t), the occupation of five bands
    and their products by X, and the Black-Scholes price at σ. Here the same space is spanned by
    powers of the standardised spot z, σ, the bands and their products by z, and the time value.
    """

    def __init__(self, paths: Paths, options: Vanillas) -> None:
        grid = paths.grid
        self._paths, self._bands = paths, paths.bands
        self._sign = grid.tensor(options.sign)
        self._spot_over_strike = grid.tensor(grid.spot / options.strike)
        time_left = np.maximum(options.t - grid.timeline.times[:, None], 1e-6)
        self._signed_root_time = grid.tensor(options.sign * np.sqrt(time_left))
        at_expiry = grid.timeline.index(options.t)
        self._discount = grid.tensor(grid.discount[at_expiry] / grid.discount[:, None])
        # log(forward / strike) is this plus the path's log-spot.
        drift = grid.log_forward[at_expiry] - grid.log_forward[:, None]
        self._moneyness = grid.tensor(drift) + self._spot_over_strike.log()

    def __call__(self, n: int) -> Features:
        paths, grid = self._paths, self._paths.grid
        log_spot, vol = paths.log_spot[n, :, None], paths.variance[n, :, None].sqrt()
        z = (log_spot - float(grid.log_forward[n])).expm1() / float(grid.deviation[max(n, 1)])
        relative_vol = (vol / grid.variance[n, grid.spot_grid.origin].sqrt() - 1) / _VOL_UNIT
        bands = self._bands[n] / _BAND_UNIT
        shared = [torch.ones_like(z), z, z**2 / 2, z**3 / 6, relative_vol, bands, z * bands]

        moneyness, deviation = log_spot + self._moneyness[n], vol * self._signed_root_time[n]
        d1 = torch.addcdiv(deviation / 2, moneyness, deviation)
        black = moneyness.exp_().mul_(_normal_cdf(d1)).sub_(_normal_cdf(d1 - deviation))
        time_value = black.mul_(self._discount[n]).sub_(log_spot.exp() * self._spot_over_strike - 1)
        return Features(torch.cat(shared, dim=1), time_value.mul_(self._sign / _PRICE_UNIT))


def _normal_cdf(x: Tensor) -> Tensor:
    return x.mul(math.sqrt(0.5)).erf_().add_(1).mul_(0.5)
