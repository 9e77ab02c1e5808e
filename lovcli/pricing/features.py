"""The paper's regressors for the value of holding on."""

import math

import numpy as np
import torch
from torch import Tensor

from lovcli.engine.simulation import Paths
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.regression import Features

# The Black-Scholes price is counted in this share of the strike, to be of a size with the rest.
_PRICE_UNIT = 0.1


class PaperFeatures:
    """On each date and path: Laguerre polynomials of X/X₀ to degree 3, the vol σ, the occupation
    of five bands with their products by X/X₀, and each option's Black-Scholes price at σ.

    Within one option's regression the paper's σ·√(T − t) is σ times a constant, so σ serves all.
    """

    def __init__(self, paths: Paths, standardised_like: "PaperFeatures | None" = None) -> None:
        assert paths.bands is not None, "simulate with_bands"
        self.paths = paths
        x = paths.log_spot[:-1].exp()
        laguerre = [1 - x, 1 - 2 * x + x**2 / 2, 1 - 3 * x + 3 * x**2 / 2 - x**3 / 6]
        smooth = torch.stack([torch.ones_like(x), *laguerre, paths.variance.sqrt()], dim=-1)
        self._shared = torch.cat([smooth, paths.bands, x[..., None] * paths.bands], dim=-1)
        varying = self._shared[..., 1:]
        if standardised_like is None:
            self._mean: Tensor = varying.mean(dim=1, keepdim=True)
            self._scale: Tensor = (varying - self._mean).square().mean(
                1, keepdim=True
            ).sqrt() + 1e-3
        else:
            self._mean, self._scale = standardised_like._mean, standardised_like._scale
        varying.sub_(self._mean).div_(self._scale)

    def of(self, options: Vanillas) -> "OptionFeatures":
        return OptionFeatures(self.paths, self._shared, options)


class OptionFeatures:
    """The features of a block of options, date by date."""

    def __init__(self, paths: Paths, shared: Tensor, options: Vanillas) -> None:
        lattice = paths.lattice
        carry, times = lattice.local_vol.carry, lattice.timeline.times
        self._paths, self._shared = paths, shared
        self._sign = lattice.tensor(options.sign)
        self._root_time = lattice.tensor(np.sqrt(np.maximum(options.t - times[:, None], 1e-6)))
        # log(forward / strike) is this plus the path's log-spot.
        at_expiry = lattice.log_forward[lattice.timeline.index(options.t)]
        drift = at_expiry - lattice.log_forward[:, None]
        self._moneyness = lattice.tensor(drift + np.log(carry.spot / options.strike))

    def __call__(self, n: int) -> Features:
        paths = self._paths
        moneyness = paths.log_spot[n, :, None] + self._moneyness[n]
        deviation = paths.variance[n, :, None].sqrt() * (self._root_time[n] * self._sign)
        d1 = torch.addcdiv(deviation / 2, moneyness, deviation)
        price = moneyness.exp_().mul_(_normal_cdf(d1)).sub_(_normal_cdf(d1 - deviation))
        return Features(self._shared[n], price.mul_(self._sign / _PRICE_UNIT))


def _normal_cdf(x: Tensor) -> Tensor:
    return x.mul(math.sqrt(0.5)).erf_().add_(1).mul_(0.5)
