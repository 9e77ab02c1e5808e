"""Several names' shocks, at a correlation that rises as they fall: see `market.correlation`."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.market.correlation import FALL_SCALE, ROUNDING, Correlation, square_root


class JointShocks(NamedTuple):
    by_name: Tensor
    """(names, steps, paths). Each name's are independent standard normals, so its smiles hold."""
    rises: Tensor
    """λ on each step: (steps, paths), or (steps, 1) if the correlation is constant."""


def joint_shocks(independent: Tensor, correlation: Correlation, years: Floats) -> JointShocks:
    """Correlate shocks ε (names, steps, paths) over steps of so many `years`.

    With A·Aᵀ = C₀ and f = u·ε, where u is the unit vector for which A·u = c·(all ones),

        z = k·A·ε + (√(k²c² + λ) − k·c)·f,    k = √(1 − λ),

    has the covariance (1 − λ)·C₀ + λ·(all ones). So the rise needs no further random factor.
    """
    root = square_root(correlation.at_peak)
    shocks = torch.tensordot(independent.new_tensor(root), independent, dims=1)
    if not correlation.skew:
        return JointShocks(shocks, shocks.new_zeros(len(years), 1))
    # If no such u exists, as for a pair of −1, this finds one that A does not use, and c is zero.
    values, vectors = np.linalg.eigh(correlation.at_peak)
    direction = vectors @ (vectors.sum(axis=0) / np.sqrt(values.clip(min=ROUNDING**2)))
    loading = 1 / float(np.linalg.norm(direction))
    factors = torch.tensordot(independent.new_tensor(loading * direction), independent, dims=1)

    rises, fall = torch.empty_like(factors), torch.full_like(factors[0], correlation.fall)
    for step, factor, rise, dt in zip(shocks.unbind(1), factors, rises, years, strict=True):
        torch.tanh(fall / FALL_SCALE, out=rise).mul_(correlation.skew)
        kept = (1 - rise).sqrt_()
        added = (rise * (1 - loading**2)).add_(loading**2).sqrt_().sub_(kept, alpha=loading)
        step.mul_(kept).addcmul_(added, factor)
        fall.mul_(math.exp(-dt)).sub_(step.mean(dim=0), alpha=math.sqrt(dt)).clamp_(min=0)
    return JointShocks(shocks, rises)
