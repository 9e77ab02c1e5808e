"""Simulated paths, as a product's payoff sees them.

Between dates a path is a Brownian bridge with the step's variance, which is what makes continuous
monitoring exact at flat vol and keeps the payoffs smooth enough to bump.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.simulation import walk
from lovcli.pricing.exercise.local_rule import exercise_by_local_rule

Level = float | Tensor
VixLevels = Callable[[float, float | None, bool], Tensor]

# Further from the spot than any path goes, in log-spot; an open corridor ends here.
_FAR = 50.0
# A bridge that ends this many deviations short of a level touches it once in millions.
_OUT_OF_REACH = 2.7


@dataclass(frozen=True)
class SimulatedObservations:
    """Answers `products.product.Observations` from one simulation, for any number of contracts.

    `seed` drives the extremes between dates, so that they are alike on paths that are compared.
    """

    grid: SimulationGrid
    log_spot: Tensor
    """(dates, paths)."""
    variance: Tensor
    """(steps, paths)."""
    seed: int
    vix_levels: VixLevels | None = None
    vix_by_replicate: bool = False
    """Whether each replicate sees the index that it alone would have fitted."""
    _shared: dict[tuple[str, int], Tensor] = field(default_factory=dict)

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        model: VolatilityModel,
        grid: SimulationGrid,
        shocks: Tensor,
        seed: int,
        vix_levels: VixLevels | None = None,
    ) -> Self:
        """Simulate, and keep only what payoffs need."""
        n_steps, n_paths = shocks.shape[1:]
        log_spot = shocks.new_full((n_steps + 1, n_paths), grid.start)
        variance = shocks.new_empty(n_steps, n_paths)
        for n, step in enumerate(walk(model, grid, shocks)):
            log_spot[n + 1], variance[n] = step.next_log_spot, step.variance
        return cls(grid, log_spot, variance, seed, vix_levels)

    def spot(self, t: float) -> Tensor:
        return self._spots[self._date(t)]

    def fixings(self, times: tuple[float, ...]) -> Tensor:
        return self._spots.index_select(0, self._dates(times))

    def log_returns(self, times: tuple[float, ...]) -> Tensor:
        return self._with_dividends.index_select(0, self._dates(times)).diff(dim=0)

    def pay(self, amount: Tensor, t: float) -> Tensor:
        """Past the grid's date for t, or past its end, the rate curve discounts the rest."""
        grid = self.grid
        n = min(self._date(t), grid.timeline.n_steps)
        on_grid, wanted = grid.local_vol.carry.discount(np.array([grid.timeline.times[n], t]))
        return float(grid.discount[n] * wanted / on_grid) * amount

    def chance_untouched(self, lower: Level, upper: Level, start: float, end: float) -> Tensor:
        if start or self.log_spot.requires_grad or not end:
            return self._survival(lower, upper, start, end).prod(dim=0)
        # Most paths have either crossed on a date or never come near, and need no bridge.
        unsure = torch.zeros_like(self.log_spot[0], dtype=torch.bool)
        clear = ~unsure
        for side, level in self._sides(lower, upper):
            clear = clear & (self._highest("date", side)[self._date(end) - 1] < side * level)
            unsure = unsure | (self._highest("reach", side)[self._date(end) - 1] > side * level)
        chance, near = clear.float(), (clear & unsure).nonzero()[:, 0]
        chance[near] = self._survival(lower, upper, start, end, near).prod(dim=0)
        return chance

    def one_at_the_touch(self, lower: Level, upper: Level, start: float, end: float) -> Tensor:
        alive = self._survival(lower, upper, start, end).cumprod(dim=0)
        discounts = self.grid.discount[self._date(start) : self._date(end) + 1]
        midway = np.append(discounts[0], (discounts[:-1] + discounts[1:]) / 2)
        return self.grid.tensor(midway) @ -alive.diff(dim=0, prepend=torch.ones_like(alive[:1]))

    def extreme(self, side: int, start: float, end: float) -> Tensor:
        first, last = self._date(start), self._date(end)
        if first == last:
            return self.spot(start)
        highest = (
            self._peaks(side)[first:last].amax(dim=0)
            if start
            else self._highest("peak", side)[last - 1]
        )
        return self.grid.spot * (side * highest).exp()

    def time_integral(self, start: float, end: float, of_log: bool) -> Tensor:
        first, last = self._date(start), self._date(end)
        steps = self.grid.timeline.steps[first:last]
        weights = self.grid.tensor((np.append(steps, 0) + np.append(0, steps)) / 2)
        if of_log:
            return weights @ self.log_spot[first : last + 1] + math.log(self.grid.spot) * (
                end - start
            )
        return weights @ self._spots[first : last + 1]

    def time_inside(self, lower: Level, upper: Level, start: float, end: float) -> Tensor:
        steps = slice(self._date(start), self._date(end))
        return self.grid.tensor(self.grid.timeline.steps[steps]) @ self._inside_midway(
            lower, upper, steps
        )

    def variance_inside(self, lower: Level, upper: Level, start: float, end: float) -> Tensor:
        steps = slice(self._date(start), self._date(end))
        if not self._sides(lower, upper):
            return self._step_variances[steps].sum(dim=0)
        return (self._step_variances[steps] * self._inside_midway(lower, upper, steps)).sum(dim=0)

    def exercised(
        self, sign: int, strike: Level, start: float, end: float, times: tuple[float, ...] | None
    ) -> Tensor:
        timeline = self.grid.timeline
        every = np.arange(self._date(start), self._date(end) + 1)
        dates = every if times is None else timeline.index(np.array(times))
        return exercise_by_local_rule(self.grid, self._spots, sign, strike, dates)

    def vix(self, t: float, future: float | None) -> Tensor:
        assert self.vix_levels is not None
        return self.vix_levels(t, future, self.vix_by_replicate)

    def _survival(
        self, lower: Level, upper: Level, start: float, end: float, paths: Tensor | None = None
    ) -> Tensor:
        """The chance of starting inside, then of staying so on each step: (1 + steps, paths).

        A bridge from a to b, both short of a level, reaches it with probability exp(−2ab/σ²Δt).
        """
        first, last = self._date(start), self._date(end)
        log_spots, variances = self.log_spot[first : last + 1], self._step_variances[first:last]
        if paths is not None:
            log_spots, variances = (
                log_spots.index_select(1, paths),
                variances.index_select(1, paths),
            )
        survival = torch.ones_like(log_spots)
        for side, level in self._sides(lower, upper):
            gap = (side * (level - log_spots)).clamp(min=0)
            stays = 1 - (-2 * gap[:-1] * gap[1:] / variances).clamp(min=-30).exp()
            survival = survival * torch.cat([gap[:1] > 0, stays])
        return survival

    def _peaks(self, side: int) -> Tensor:
        """A bridge from a to b peaks at (a + b + √((b − a)² − 2σ²Δt·log U)) / 2, U uniform."""
        height, variances = side * self.log_spot, self._step_variances
        generator = torch.Generator().manual_seed(self.seed)
        uniforms = torch.rand(variances.shape, generator=generator).to(height.device)
        span = (height.diff(dim=0) ** 2 - 2 * variances * (1 - uniforms).log()).sqrt()
        return (height[:-1] + height[1:] + span) / 2

    def _highest(self, of: str, side: int) -> Tensor:
        """The running maximum of side × log-spot after each step: by `date`, `reach` or `peak`."""
        if (of, side) not in self._shared:
            if of == "peak":
                heights = self._peaks(side)
            else:
                heights = torch.maximum(side * self.log_spot[:-1], side * self.log_spot[1:])
                heights += _OUT_OF_REACH * self._step_variances.sqrt() if of == "reach" else 0
            # Torch's cummax is many times slower than this along a first axis.
            self._shared[of, side] = torch.stack(list(accumulate(heights, torch.maximum)))
        return self._shared[of, side]

    def _inside_midway(self, lower: Level, upper: Level, steps: slice) -> Tensor:
        """The chance that the bridge is in the corridor half-way through each step."""
        middle, scale = self._midway[0][steps], self._midway[1][steps]
        below, above = (torch.erf((self._log_level(x) - middle) / scale) for x in (lower, upper))
        return (above - below) / 2

    def _sides(self, lower: Level, upper: Level) -> list[tuple[int, Level]]:
        """The ends of a corridor that are closed, each with its level in log-spot."""
        ends = ((-1, lower), (1, upper))
        return [
            (side, self._log_level(x))
            for side, x in ends
            if isinstance(x, Tensor) or 0 < x < math.inf
        ]

    def _date(self, t: float) -> int:
        return int(self.grid.timeline.index(np.array([t]))[0])

    def _dates(self, times: tuple[float, ...]) -> Tensor:
        return self.grid.tensor(self.grid.timeline.index(np.array(times))).long()

    def _log_level(self, level: Level) -> Level:
        if isinstance(level, Tensor):
            return (level / self.grid.spot).log()
        return min(math.log(level / self.grid.spot), _FAR) if level > 0 else -_FAR

    @cached_property
    def _spots(self) -> Tensor:
        return self.grid.spot * self.log_spot.exp()

    @cached_property
    def _with_dividends(self) -> Tensor:
        """Log-spot as if nothing were paid. A dividend's step has no other move."""
        pays = self.grid.timeline.dividends > 0
        if not pays.any():
            return self.log_spot
        drops = (self.log_spot.diff(dim=0) * self.grid.tensor(pays)[:, None]).cumsum(dim=0)
        return torch.cat([self.log_spot[:1], self.log_spot[1:] - drops])

    @cached_property
    def _step_variances(self) -> Tensor:
        """σ²·Δt: (steps, paths)."""
        return self.variance * self.grid.tensor(self.grid.timeline.steps)[:, None]

    @cached_property
    def _midway(self) -> tuple[Tensor, Tensor]:
        """A bridge's mean half-way through each step, and √2 times its deviation there."""
        return (self.log_spot[:-1] + self.log_spot[1:]) / 2, (self._step_variances / 2).sqrt()
