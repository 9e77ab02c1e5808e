"""The polynomial in a path's state on which future variance is regressed."""

from typing import NamedTuple

import torch
from torch import Tensor

from lovcli.engine.interpolation import asinh

# A variable that varies by less is constant on these paths, and rounding must not pass for signal.
_LEAST_SPREAD = 1e-4
# The terms are nearly collinear, and this share of a unit variance keeps float32's inverse stable.
_RIDGE = 1e-4


class Polynomial(NamedTuple):
    """Quadratic in some variables and quartic in the first, which is the log-spot.

    Each is standardised by its `centre` and `spread` (k, 1), then passed through asinh so that a
    path far in the tails has bounded leverage.
    """

    centre: Tensor
    spread: Tensor

    @classmethod
    def over(cls, variables: Tensor) -> "Polynomial":
        """Scaled to a sample (k, paths)."""
        spread, centre = torch.std_mean(variables, dim=1, keepdim=True)
        return cls(centre, spread.clamp(min=_LEAST_SPREAD))

    def terms(self, variables: Tensor) -> Tensor:
        """From (k, paths) to (terms, paths)."""
        u = asinh((variables - self.centre) / self.spread)
        products = [u[row:] * u[row] for row in range(len(u))]
        return torch.cat([torch.ones_like(u[:1]), u, *products, u[:1] ** 3, u[:1] ** 4])


def least_squares_inverse(terms: Tensor) -> Tensor:
    """(F·Fᵀ + ridge)⁻¹ for terms F (terms, paths), so that coefficients are this times F·values."""
    ridge = _RIDGE * terms.shape[1] * torch.eye(len(terms), device=terms.device)
    inverse: Tensor = torch.linalg.inv(terms @ terms.T + ridge)
    return inverse
