"""Least squares for many options at once, each on its own subset of the same paths."""

from typing import NamedTuple

import torch
from torch import Tensor

# The paper's features are always collinear, so the normal equations need this much ridge in
# float32. It is about a hundred times that type's rounding error.
_RIDGE = 1e-5


class Features(NamedTuple):
    """Regressors that all options share (paths, features), and one each (paths, options)."""

    shared: Tensor
    own: Tensor


class Regression(NamedTuple):
    """One least-squares fit for each option."""

    coefficients: Tensor
    """(options, features + 1). Zero where the solver failed."""
    usable: Tensor
    """(options,). There were enough paths, and the solver succeeded."""
    failed: Tensor
    """(options,). There were enough paths, but the equations were singular or not finite."""

    @classmethod
    def fit(
        cls, features: Features, target: Tensor, chosen: Tensor, shrinkage: float
    ) -> "Regression":
        """Minimise Σ chosen·(target − features·β)² + shrinkage·|β|² for each option."""
        shared, own = features
        weight = chosen.float()
        weighted_own, weighted_target = weight * own, weight * target
        n_shared = shared.shape[1]
        outer = (shared[:, :, None] * shared[:, None, :]).flatten(1)
        gram = shared.new_empty(own.shape[1], n_shared + 1, n_shared + 1)
        gram[:, :-1, :-1] = (weight.T @ outer).view(-1, n_shared, n_shared)
        gram[:, -1, :-1] = gram[:, :-1, -1] = weighted_own.T @ shared
        own_square = (weighted_own * own).sum(dim=0)
        gram[:, -1, -1] = own_square
        moments = torch.cat(
            [weighted_target.T @ shared, (weighted_target * own).sum(dim=0)[:, None]], dim=1
        )
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += _RIDGE * diagonal + (shrinkage + 1e-9)
        # Unlike `solve`, this reports each option's status without reading it back from the device.
        coefficients, status = torch.linalg.solve_ex(gram, moments)
        solved = (status == 0) & coefficients.isfinite().all(dim=1)
        enough = weight.sum(dim=0) >= n_shared + (own_square > 0)
        return cls(coefficients.where(solved[:, None], 0.0), enough & solved, enough & ~solved)

    def predict(self, features: Features) -> Tensor:
        """(paths, options)."""
        common = features.shared @ self.coefficients[:, :-1].T
        return common.addcmul_(features.own, self.coefficients[:, -1])
