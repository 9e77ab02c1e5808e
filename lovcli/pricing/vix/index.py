"""VIX on a future date, as a function of a path's state then:

    VIX² = 100²·E[∫σ² dt over the next 30 days | state] / (30 days).

Under local vol that is a PDE's solution v(X). Under any other model it is v(X)·exp(β·features),
fitted to the variance that simulated paths go on to realise. Gains from hedging have mean zero in
every state, so taking them out of that variance removes most of its noise and no part of its mean.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import Cells, asinh
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.projection import ProjectionTables
from lovcli.engine.simulation import walk
from lovcli.engine.sobol import N_REPLICATES
from lovcli.localvol.pde.scheme import apply_stencil
from lovcli.products.vix import WINDOW

_RIDGE = 1e-4
_NEWTON_STEPS = 4
# One crash in a small sample would otherwise bend the whole function. In multiples of its mean.
_LARGEST_SURPRISE = 20.0


def vix_dates(expiries: Floats) -> Floats:
    """The dates that a simulation of VIX at these times must land on."""
    return np.append(expiries, expiries + WINDOW)


class IndexSample(NamedTuple):
    """The paths on one VIX date, and what they did in the 30 days after it."""

    local: Tensor
    """v(X), in variance a year: (paths,)."""
    state: Tensor
    """(k, paths)."""
    realised: Tensor
    """In variance a year: (paths,)."""
    hedges: Tensor
    """(3, paths)."""


class VixWindows:
    """The 30 days after each of some dates on a grid, with local vol's forecast through them."""

    def __init__(self, grid: SimulationGrid, expiries: Floats) -> None:
        self.grid = grid
        self._spans = grid.timeline.index(vix_dates(expiries)).reshape(2, -1).T.tolist()
        self._tables = [self._solve(first, end) for first, end in self._spans]

    def _solve(self, first: int, end: int) -> tuple[Tensor, Tensor]:
        """v on the first date (nodes,), and X·∂v/∂X of what remains after each step."""
        grid, slopes = self.grid, []
        times = grid.timeline.times[first : end + 1]
        variances = grid.local_vol.surface.variance(times[:-1], times[1:], grid.spot_grid.nodes)
        forecast = np.zeros((1, grid.spot_grid.size))
        for step, variance in zip(grid.pde_steps[first:end][::-1], variances[::-1], strict=True):
            half = variance * step.length / (2 * (times[-1] - times[0]))
            forecast = step.before_drop(forecast) + half
            slopes.append(apply_stencil(grid.spot_grid.slope_stencil, forecast)[0])
            forecast = step.expectation(forecast) + half
        return grid.tensor(forecast[0]), grid.tensor(np.array(slopes[::-1]))

    def sample(
        self,
        model: VolatilityModel,
        shocks: Tensor,
        in_full: bool = True,
        tables: ProjectionTables | None = None,
    ) -> list[IndexSample]:
        """One simulation. Unless it is wanted `in_full`, only the states are filled in."""
        grid, times, samples = self.grid, self.grid.timeline.times, {}
        last = max(end - 1 if in_full else first for first, end in self._spans)
        for n, step in zip(range(last + 1), walk(model, grid, shocks, tables=tables), strict=False):
            state, variance = step.state, step.variance
            live = [w for w, (a, b) in enumerate(self._spans) if a == n or (in_full and a < n < b)]
            if not live:
                continue
            cells, ratio = (
                Cells.locate(state.position, grid.spot_grid.size),
                variance / state.local_variance,
            )
            vol, boost = variance.sqrt(), ratio.sqrt()
            move = vol * state.shocks[0] * state.dt**0.5
            for window in live:
                (first, end), (forecast, slopes) = self._spans[window], self._tables[window]
                if n == first:
                    known = torch.cat(
                        [torch.stack([state.log_spot, ratio.log()]), model.regressors(state)]
                    )
                    zeros = vol.new_zeros(4, len(vol))
                    samples[window] = IndexSample(cells.read(forecast), known, zeros[0], zeros[1:])
                realised, hedges = samples[window].realised, samples[window].hedges
                realised.add_(variance, alpha=state.dt / (times[end] - times[first]))
                gain = cells.read(slopes[n - first]) * move
                hedges[0].add_(gain)
                hedges[1].addcmul_(gain, boost)
                hedges[2].addcmul_(vol, move, value=(end - n - 1) / (end - first))
        return [samples[window] for window in range(len(self._spans))]


@dataclass(frozen=True)
class IndexFunction:
    """VIX from a state. Its own noise is kept as one more set of coefficients a replicate."""

    centre: Tensor
    spread: Tensor
    coefficients: Tensor
    """(features,)."""
    deviations: Tensor
    """(replicates, features): how far from them each replicate alone would have been."""

    @classmethod
    def fit(cls, sample: IndexSample) -> "IndexFunction":
        """Solve Σ features·(realised / forecast − 1) = 0, which leaves no bias from the log."""
        centre, spread = (f(sample.state, dim=1, keepdim=True) for f in (torch.mean, torch.std))
        features = _features(sample.state, centre, spread)
        ridge = _RIDGE * features.shape[1] * torch.eye(len(features), device=features.device)
        solver = torch.linalg.inv(features @ features.T + ridge)
        coefficients = solver @ (features @ (sample.realised / sample.local).log())
        forecast = sample.local * (coefficients @ features).exp()
        hedged = sample.realised - _hedge_sizes(sample, forecast) @ sample.hedges
        for _ in range(_NEWTON_STEPS):
            surprise = (hedged / forecast - 1).clamp(-_LARGEST_SURPRISE, _LARGEST_SURPRISE)
            coefficients = coefficients + solver @ (features @ surprise)
            forecast = sample.local * (coefficients @ features).exp()
        scores = (features * surprise).view(len(features), N_REPLICATES, -1).sum(dim=2).T
        deviations = N_REPLICATES * (scores - scores.mean(dim=0)) @ solver
        return cls(centre, spread, coefficients, deviations)

    def __call__(self, sample: IndexSample) -> Tensor:
        """VIX in points: (paths,)."""
        features = _features(sample.state, self.centre, self.spread)
        return 100 * (sample.local * (self.coefficients @ features).exp()).sqrt()

    def replicates(self, sample: IndexSample) -> Tensor:
        """The same with each replicate's own coefficients: (replicates, paths in one)."""
        features = _features(sample.state, self.centre, self.spread)
        by_replicate = features.view(len(features), N_REPLICATES, -1)
        change = torch.einsum("rf,frp->rp", self.deviations, by_replicate)
        return self(sample).view(N_REPLICATES, -1) * (1 + change.clamp(-1, 1) / 2)


def _features(state: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    """Quadratic in the state and quartic in the spot, after an asinh that tames the tails."""
    u = asinh((state - centre) / spread.clamp(min=1e-4))
    products = [u[row:] * u[row] for row in range(len(u))]
    return torch.cat([torch.ones_like(u[:1]), u, *products, u[:1] ** 3, u[:1] ** 4])


def _hedge_sizes(sample: IndexSample, forecast: Tensor) -> Tensor:
    """Least squares in relative terms, with the wildest paths weighted down: (3,)."""
    hedges = sample.hedges / forecast
    size = hedges.square().sum(dim=0)
    weighted = hedges / (1 + size / (20 * size.median() + 1e-12))
    gram = weighted @ hedges.T
    gram += torch.diag(1e-4 * gram.diagonal() + 1e-12)
    sizes: Tensor = torch.linalg.solve(gram, weighted @ (sample.realised / forecast - 1))
    return sizes
