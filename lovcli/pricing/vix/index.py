"""VIX on a future date, as a function of a path's state then:

    VIX² = 100²·E[∫σ² dt over the next 30 days | state] / (30 days).

Under local vol that is a PDE's solution v(X). Under any other model it is v(X)·exp(β·terms),
regressed on the variance that simulated paths go on to realise. Gains from hedging have mean zero
in every state, so they serve as control variates for that variance.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lovcli.engine.memory.vix_tables import Polynomial, least_squares_inverse
from lovcli.engine.shocks import N_REPLICATES
from lovcli.pricing.vix.windows import WindowSample

# From the fit in logs, each step removes most of the error that is left.
_NEWTON_STEPS = 4
# One crash in a small sample would otherwise bend the whole function. In multiples of its mean.
_LARGEST_RESIDUAL = 20.0
# The most that one path may move its own log forecast in a step. Far in the tails, where its
# leverage is near one, Newton's steps would otherwise overshoot.
_LARGEST_INFLUENCE = 0.5
# VIX is capped at this multiple of the highest in the regression's sample. Where the polynomial
# extrapolates it can give thousands of points, and one such path would dominate a Greek. Other
# paths seldom come near the cap.
_EXTRAPOLATION_LIMIT = 2.0


@dataclass(frozen=True)
class IndexFunction:
    """VIX from a state. Its own noise is kept as one more set of coefficients a replicate."""

    polynomial: Polynomial
    coefficients: Tensor
    """β: (terms,)."""
    deviations: Tensor
    """(replicates, terms): how far from β each replicate alone would have been."""
    ceiling: Tensor
    """The cap on VIX, in index points."""

    @classmethod
    def fit(cls, sample: WindowSample) -> "IndexFunction":
        """Solve Σ terms·(realised / forecast − 1) = 0, which leaves no bias from the log."""
        polynomial = Polynomial.over(sample.state)
        terms = polynomial.terms(sample.state)
        inverse = least_squares_inverse(terms)
        coefficients = inverse @ (terms @ (sample.realised / sample.local).log())
        forecast = sample.local * (coefficients @ terms).exp()
        # The best hedge depends on how far the tables have moved the path, which is known last.
        hedges = torch.cat([sample.hedges, sample.hedges * terms[len(sample.state)]])
        hedged = sample.realised - _hedge_sizes(sample.realised, hedges, forecast) @ hedges
        leverage = (inverse @ terms).mul_(terms).sum(dim=0)
        limit = (_LARGEST_INFLUENCE / leverage.abs()).clamp(max=_LARGEST_RESIDUAL)
        for _ in range(_NEWTON_STEPS):
            residual = (hedged / forecast - 1).clamp(-limit, limit)
            coefficients = coefficients + inverse @ (terms @ residual)
            forecast = sample.local * (coefficients @ terms).exp()
        scores = (terms * residual).view(len(terms), N_REPLICATES, -1).sum(dim=2).T
        deviations = N_REPLICATES * (scores - scores.mean(dim=0)) @ inverse
        ceiling = _EXTRAPOLATION_LIMIT * 100 * forecast.max().sqrt()
        return cls(polynomial, coefficients, deviations, ceiling)

    def __call__(self, sample: WindowSample) -> Tensor:
        """VIX in points: (paths,)."""
        terms = self.polynomial.terms(sample.state)
        index = 100 * (sample.local * (self.coefficients @ terms).exp()).sqrt()
        return torch.minimum(index, self.ceiling)

    def replicates(self, sample: WindowSample) -> Tensor:
        """The same with each replicate's own coefficients: (replicates, paths in one)."""
        change = self._own_deviations(self.polynomial.terms(sample.state))
        return self(sample).view(N_REPLICATES, -1) * (1 + change.clamp(-1, 1) / 2)

    def out_of_sample(self, sample: WindowSample) -> tuple[Tensor, Tensor]:
        """VIX on the sample that was fitted on, leaving out each path's own replicate: (paths,).

        It also gives the change of log VIX² for each of the `deviations`: (replicates, paths).
        """
        terms = self.polynomial.terms(sample.state)
        own = self._own_deviations(terms).flatten() / (N_REPLICATES - 1)
        index = 100 * (sample.local * (self.coefficients @ terms - own).exp()).sqrt()
        return index, self.deviations @ terms

    def _own_deviations(self, terms: Tensor) -> Tensor:
        return torch.einsum("rf,frp->rp", self.deviations, terms.view(len(terms), N_REPLICATES, -1))


def _hedge_sizes(realised: Tensor, hedges: Tensor, forecast: Tensor) -> Tensor:
    """Least squares in relative terms, with the most extreme paths weighted down: (hedges,)."""
    hedges = hedges / forecast
    size = (hedges.square() / (hedges.abs().mean(dim=1, keepdim=True).square() + 1e-20)).sum(dim=0)
    weighted = hedges / (1 + size / (_LARGEST_RESIDUAL * size.mean() + 1e-12))
    gram = weighted @ hedges.T
    gram = gram + torch.diag(1e-4 * gram.diagonal() + 1e-12)
    sizes: Tensor = torch.linalg.solve(gram, weighted @ (realised / forecast - 1))
    return sizes
