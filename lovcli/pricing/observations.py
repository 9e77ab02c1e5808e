"""Simulated paths, as a product's payoff sees them.

Between dates a path is a Brownian bridge with the step's variance, which is what makes continuous
monitoring exact at flat vol and keeps the payoffs smooth enough to bump.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.simulation import walk

# Further from the spot than any path goes, in log-spot; an open corridor ends here.
_FAR = 50.0


@dataclass(frozen=True)
class SimulatedObservations:
    """Answers `products.product.Observations` from one simulation.

    `seed` drives the extremes between dates, so that they are alike on paths that are compared.
    """

    grid: SimulationGrid
    log_spot: Tensor
    """(dates, paths)."""
    variance: Tensor
    """(steps, paths)."""
    seed: int

    @classmethod
    @torch.no_grad()
    def of(cls, model: VolatilityModel, grid: SimulationGrid, shocks: Tensor, seed: int) -> Self:
        """Simulate, and keep only what payoffs need."""
        n_steps, n_paths = shocks.shape[1:]
        log_spot = shocks.new_full((n_steps + 1, n_paths), grid.start)
        variance = shocks.new_empty(n_steps, n_paths)
        for n, step in enumerate(walk(model, grid, shocks)):
            log_spot[n + 1], variance[n] = step.next_log_spot, step.variance
        return cls(grid, log_spot, variance, seed)

    def spot(self, t: float) -> Tensor:
        return self.grid.spot * self.log_spot[self._date(t)].exp()

    def fixings(self, times: tuple[float, ...]) -> Tensor:
        grid = self.grid
        return (
            grid.spot
            * self.log_spot[grid.tensor(grid.timeline.index(np.array(times))).long()].exp()
        )

    def pay(self, amount: Tensor, t: float) -> Tensor:
        return float(self.grid.discount[self._date(t)]) * amount

    def chance_untouched(self, level: float, side: int, t: float) -> Tensor:
        """A bridge from a to b stays on its side with probability 1 − exp(−2ab/σ²Δt)."""
        gap = (side * (self._log_level(level) - self._log_spots(t))).clamp(min=0)
        exponent = (-2 * gap[:-1] * gap[1:] / self._step_variances(t)).clamp(min=-30)
        return (1 - exponent.exp()).prod(dim=0)

    def extreme(self, side: int, t: float) -> Tensor:
        """A bridge from a to b peaks at (a + b + √((b − a)² − 2σ²Δt·log U)) / 2, U uniform."""
        height, variances = side * self._log_spots(t), self._step_variances(t)
        generator = torch.Generator().manual_seed(self.seed)
        uniforms = torch.rand(variances.shape, generator=generator).to(height.device)
        span = (height.diff(dim=0) ** 2 - 2 * variances * uniforms.neg().log1p()).sqrt()
        highest = (height[:-1] + height[1:] + span).amax(dim=0) / 2
        return self.grid.spot * (side * highest).exp()

    def time_average(self, t: float) -> Tensor:
        spots, weights = self.grid.spot * self._log_spots(t).exp(), self._steps(t) / (2 * t)
        return weights @ spots[:-1] + weights @ spots[1:]

    def time_inside(self, lower: float, upper: float, t: float) -> Tensor:
        return self._steps(t) @ self._inside_midway(lower, upper, t)

    def variance_inside(self, lower: float, upper: float, t: float) -> Tensor:
        return (self._step_variances(t) * self._inside_midway(lower, upper, t)).sum(dim=0)

    def _inside_midway(self, lower: float, upper: float, t: float) -> Tensor:
        """The chance that the bridge is in the corridor half-way through each step."""
        log_spots, scale = self._log_spots(t), (self._step_variances(t) / 2).sqrt()
        middle = (log_spots[:-1] + log_spots[1:]) / 2
        below, above = (torch.erf((self._log_level(x) - middle) / scale) for x in (lower, upper))
        return (above - below) / 2

    def _date(self, t: float) -> int:
        return int(self.grid.timeline.index(np.array([t]))[0])

    def _log_level(self, level: float) -> float:
        return min(math.log(level / self.grid.spot), _FAR) if level > 0 else -_FAR

    def _log_spots(self, t: float) -> Tensor:
        return self.log_spot[: self._date(t) + 1]

    def _steps(self, t: float) -> Tensor:
        grid = self.grid
        return grid.tensor(grid.timeline.steps[: self._date(t)])

    def _step_variances(self, t: float) -> Tensor:
        """σ²·Δt: (steps, paths)."""
        return self.variance[: self._date(t)] * self._steps(t)[:, None]
