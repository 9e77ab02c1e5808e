"""VIX on a future date, as a function of a path's state then:

    VIX² = 100²·E[∫σ² dt over the next 30 days | state] / (30 days).

Under local vol that is a PDE's solution v(X). Under any other model it is v(X)·exp(β·terms),
regressed on the variance that simulated paths go on to realise. Gains from hedging have mean zero
in every state, so they serve as control variates for that variance.

The smiles of the underlying fix E[VIX²] whatever the dynamics, so no model that keeps them can
also match the market's futures. What is left is a basis, which each expiry adds in variance, as
would jumps that the smiles do not show:  settlement = √(VIX² + c).
"""

from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import N_REPLICATES
from lovcli.engine.simulation import draw_sobol_shocks
from lovcli.engine.state import ProjectionTables
from lovcli.engine.vix_tables import Polynomial, least_squares_inverse
from lovcli.pricing.observations import VixLevels
from lovcli.pricing.vix.windows import VixWindows, WindowSample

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

# The mean settlement is nearly linear in c, so these reach float32's precision.
_BASIS_STEPS = 5
# In squared points. It keeps the root real under a negative basis, far below any strike.
_LOWEST_SETTLEMENT = 1.0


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


def settlement(index: Tensor, added_variance: Tensor | float) -> Tensor:
    return (index.square() + added_variance).clamp(min=_LOWEST_SETTLEMENT).sqrt()


def variance_basis(index: Tensor, future: float) -> Tensor:
    """The c, in squared points, at which the mean over the last axis is the market's future."""
    added = future**2 - index.mean(dim=-1, keepdim=True).square()
    for _ in range(_BASIS_STEPS):
        level = settlement(index, added)
        slope = (0.5 / level).mean(dim=-1, keepdim=True)
        added = added - (level.mean(dim=-1, keepdim=True) - future) / slope
    return added


_Fitted = dict[float, tuple[IndexFunction, WindowSample]]


class VixOnPaths:
    """VIX at some times. The index is fitted on other shocks, drawn only if a contract asks."""

    def __init__(
        self, like: VolatilityModel, grid: SimulationGrid, times: Floats, n_paths: int, seed: int
    ) -> None:
        self._like, self._today, self._times = like, grid, times
        self._n_paths, self._seed = n_paths, seed
        self._fitted_today: dict[VolatilityModel, _Fitted] = {}

    def levels(
        self,
        model: VolatilityModel,
        grid: SimulationGrid,
        shocks: Tensor,
        tables: ProjectionTables | None,
    ) -> VixLevels:
        """The basis is that of today's market, so bumps leave it alone."""

        @cache
        def samples() -> tuple[_Fitted, dict[float, WindowSample]]:
            fresh = VixWindows(grid, self._times).sample(model, shocks, False, tables)
            return self._fitted(model, grid), dict(zip(self._times, fresh, strict=True))

        def at(t: float, future: float | None, by_replicate: bool) -> Tensor:
            def index(function: IndexFunction, sample: WindowSample) -> Tensor:
                return function.replicates(sample) if by_replicate else function(sample)

            fitted, fresh = samples()
            level = index(fitted[t][0], fresh[t])
            if future is not None:
                today = index(*self._fitted(model, self._today)[t])
                level = settlement(level, variance_basis(today, future))
            return level.flatten()

        return at

    def _fitted(self, model: VolatilityModel, grid: SimulationGrid) -> _Fitted:
        if grid is self._today and model in self._fitted_today:
            return self._fitted_today[model]
        samples = VixWindows(grid, self._times).sample(model, self._fitting)
        fitted = {
            t: (IndexFunction.fit(each), each) for t, each in zip(self._times, samples, strict=True)
        }
        if grid is self._today:
            self._fitted_today[model] = fitted
        return fitted

    @cached_property
    def _fitting(self) -> Tensor:
        generator = torch.Generator().manual_seed(self._seed + 1)
        return draw_sobol_shocks(self._like, self._today, self._n_paths, generator)
