"""Simulated paths, as a product's payoff sees them.

Between dates a path is a Brownian bridge with the step's variance, which is what makes continuous
monitoring exact at flat vol and keeps the payoffs smooth enough to bump.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, reduce
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Indices
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import Cells, constant
from lovcli.engine.simulation import can_compile
from lovcli.localvol.greeks.bumps import with_funding
from lovcli.localvol.pde.grids import Timeline
from lovcli.products.conditions import smooth_step
from lovcli.products.product import Product
from lovcli.products.timetable import Corridor

if TYPE_CHECKING:
    from lovcli.engine.compiled.integrals import Bridge

Shared = TypeVar("Shared")
Level = float | Tensor
VixLevels = Callable[[float, float | None, bool], Tensor]

# Further from the spot than any path goes, in log-spot; an open corridor ends here.
_FAR = 50.0
# The width of a smoothed indicator, in deviations of the move between two dates. Its bias goes as
# the fourth power of this, and a narrower one makes Greeks noisier.
_SMOOTHING = 0.35
_SMOOTHING_REACH = 4.5  # widths, beyond which it is within 0.00004 of the indicator
# Call spreads that serve as control variates, in standard deviations from the forward. They reach
# further below it, where a skew puts more paths.
_RAMP_WIDTH = 0.5
_RAMP_STARTS = np.arange(-3.0, 2.0, _RAMP_WIDTH)


class NamePaths(NamedTuple):
    log_performance: Tensor
    """The log of each name's spot over its start: (names, dates, paths)."""
    variance: Tensor
    """(names, steps, paths)."""


@dataclass(frozen=True)
class SimulatedObservations:
    """Answers `products.observations.Paths` from one simulation, for any number of contracts.

    `seed` drives the extremes between dates, so that they are alike on paths that are compared.
    """

    grid: SimulationGrid
    log_spot: Tensor
    """(dates, paths)."""
    variance: Tensor
    """(steps, paths)."""
    seed: int
    vix_levels: VixLevels | None = None
    calendar: Timeline | None = None
    """The dates as contracts count them, if the grid's first steps were cut short by a delay."""
    excess_variance: Tensor | None = None
    """σ² − σ²_loc, like `variance`."""
    smoothed: bool = False
    """Whether `reached` is a smooth step, so that no cash flow jumps when a path is bumped."""
    vix_by_replicate: bool = False
    """Whether each replicate sees the index that it alone would have fitted."""
    names: "NamePaths | None" = None
    """The names of a basket, whose level the other paths are."""
    _shared: dict[Hashable, object] = field(default_factory=dict)

    def spot(self, t: float) -> Tensor:
        return self.grid.spot * self.log_spot[self.date(t)].exp()

    def fixings(self, times: tuple[float, ...]) -> Tensor:
        return self.grid.spot * self.log_spot.index_select(0, self._dates(times)).exp_()

    def performances(self, t: float) -> Tensor:
        return (
            self.names.log_performance[:, self.date(t)].exp() if self.names else self.log_spot[:0]
        )

    def recent_variances(self, since: float, t: float) -> Tensor:
        steps = slice(self.date(since), self.date(t))
        variance = self.names.variance if self.names else self.variance[None]
        return self.grid.tensor(self._calendar.steps[steps] / (t - since)) @ variance[:, steps]

    def funded(self, spread: float) -> Self:
        def funded_grid() -> SimulationGrid:
            grid, waits = self.grid, self.grid.timeline.times - self.grid.timeline.times[0]
            discount = grid.discount * np.exp(-spread * waits)
            return replace(grid, local_vol=with_funding(grid.local_vol, spread), discount=discount)

        return replace(self, grid=self.shared(("funded", spread), funded_grid)) if spread else self

    def sharpness(self, times: tuple[float, ...]) -> Tensor | None:
        return self._smoothing(times)[1] if self.smoothed else None

    def log_returns(self, times: tuple[float, ...]) -> Tensor:
        return self._with_dividends.index_select(0, self._dates(times)).diff(dim=0)

    def pay(self, amount: Tensor, t: float) -> Tensor:
        """What falls due during a delay is kept as cash."""
        now = self.grid.timeline.times[0]
        today, then = self.grid.local_vol.carry.discount(np.array([now, max(t, now)]))
        return float(then / today) * amount

    def reached(self, side: int, level: Level, times: tuple[float, ...]) -> Tensor:
        return self._reached(side, level, times, slice(None))

    def stayed_between(self, lower: Level, upper: Level, times: tuple[float, ...]) -> Tensor:
        if self.smoothed and (isinstance(lower, Tensor) or isinstance(upper, Tensor)):
            return self._inside(lower, upper, times, slice(None)).prod(dim=0)

        def extremes() -> tuple[Tensor, Tensor]:
            spots = self.fixings(times)
            return spots.amin(dim=0), spots.amax(dim=0)

        lowest, highest = self.shared(("extremes", times), extremes)
        stayed = ((lowest > lower) & (highest < upper)).float()
        if not self.smoothed:
            return stayed
        # Only the paths whose extreme is near a level are changed by smoothing.
        reach = _SMOOTHING_REACH / math.sqrt(2) / self._smoothing(times)[1].amin(dim=0)
        gap = torch.minimum((lowest / lower).log(), (upper / highest).log())
        near = (gap.abs() < reach).nonzero()[:, 0]
        stayed[near] = self._inside(lower, upper, times, near).prod(dim=0)
        return stayed

    def chance_untouched(self, lower: Level, upper: Level, start: float, end: float) -> Tensor:
        first, last = self.date(start), self.date(end)
        if isinstance(lower, Tensor) or isinstance(upper, Tensor) or not can_compile(self.log_spot):
            return self.survival(lower, upper, first, last).prod(dim=0)
        from lovcli.engine.compiled.integrals import chance_untouched

        return torch.from_numpy(chance_untouched(self.bridge(lower, upper, first, last)))

    def one_at_the_touch(
        self, lower: Level, upper: Level, start: float, end: float, delay: float
    ) -> Tensor:
        alive = self.survival(lower, upper, self.date(start), self.date(end)).cumprod(dim=0)
        times, discount = self.grid.timeline.times, self.grid.local_vol.carry.discount
        paid = times[self.date(start) : self.date(end) + 1] + delay
        discounts = discount(paid) / discount(times[:1])
        midway = np.append(discounts[0], (discounts[:-1] + discounts[1:]) / 2)
        return self.grid.tensor(midway) @ -alive.diff(dim=0, prepend=torch.ones_like(alive[:1]))

    def extreme(self, side: int, start: float, end: float) -> Tensor:
        first, last = self.date(start), self.date(end)
        if first == last:
            return self.spot(start)

        def highest() -> Tensor:
            return self.shared(("peaks", side), lambda: self._peaks(side))[first:last].amax(dim=0)

        return self.grid.spot * (side * self.shared(("highest", side, first, last), highest)).exp()

    def time_integral(self, start: float, end: float, of_log: bool) -> Tensor:
        first, last = self.date(start), self.date(end)
        steps = self._calendar.steps[first:last]
        weights = self.grid.tensor((np.append(steps, 0) + np.append(0, steps)) / 2)
        if of_log:
            return weights @ self.log_spot[first : last + 1] + math.log(self.grid.spot) * (
                end - start
            )
        return weights @ self._spots[first : last + 1]

    def time_inside(self, lower: Level, upper: Level, start: float, end: float) -> Tensor:
        steps = slice(self.date(start), self.date(end))
        return self.grid.tensor(self._calendar.steps[steps]) @ self._inside_midway(
            lower, upper, steps
        )

    def variance_inside(self, lower: Level, upper: Level, start: float, end: float) -> Tensor:
        steps = slice(self.date(start), self.date(end))
        if not self._sides(lower, upper):
            return self._step_variances[steps].sum(dim=0)
        return (self._step_variances[steps] * self._inside_midway(lower, upper, steps)).sum(dim=0)

    def exercised(
        self, sign: int, strike: Level, start: float, end: float, times: tuple[float, ...] | None
    ) -> Tensor:
        every = np.arange(self.date(start), self.date(end) + 1)
        allowed = self._calendar.index(np.array([*(times or ()), end]))
        dates = every if times is None else np.intersect1d(every, allowed)
        return exercise_by_local_rule(self.grid, self._spots, sign, strike, dates)

    def vix(self, t: float, future: float | None) -> Tensor:
        assert self.vix_levels is not None
        return self.vix_levels(t, future, self.vix_by_replicate)

    def date(self, t: float) -> int:
        """The row of `log_spot` for one of a product's times."""
        return int(self._calendar.index(np.array([t]))[0])

    def survival_on_closes(self, corridor: Corridor) -> Tensor:
        """The chance of passing each date, given that the last was passed: (dates, paths)."""
        assert corridor.closes
        inside = self._inside(corridor.lower, corridor.upper, corridor.closes, slice(None))
        return torch.ones_like(self.log_spot).index_copy_(0, self._dates(corridor.closes), inside)

    def shared(self, key: Hashable, make: Callable[[], Shared]) -> Shared:
        """What several contracts need of these paths, made once."""
        if key not in self._shared:
            self._shared[key] = make()
        return cast(Shared, self._shared[key])

    def control_variates(self, contract: Product) -> Tensor:
        """Call spreads at expiry, and the contract's own call or put: (controls, paths).

        The last makes a knock-in and a knock-out add up to their option exactly.
        """
        grid, n = self.grid, self.date(contract.t)

        def call_spreads() -> Tensor:
            deviations = (self.log_spot[n] - float(grid.log_forward[n])) / float(grid.deviation[n])
            return ((deviations - grid.tensor(_RAMP_STARTS)[:, None]) / _RAMP_WIDTH).clamp(0, 1)

        ramps, option = self.shared(("ramps", n), call_spreads), contract.option
        return torch.cat([ramps, option.held_to_expiry(self)[None]]) if option else ramps

    def _inside(
        self, lower: Level, upper: Level, times: tuple[float, ...], paths: Tensor | slice
    ) -> Tensor:
        one = constant(1.0, self.log_spot.device)
        ends = ((side, (lower, upper)[side > 0]) for side, _ in self._sides(lower, upper))
        return reduce(torch.sub, (self._reached(side, x, times, paths) for side, x in ends), one)

    def _reached(
        self, side: int, level: Level, times: tuple[float, ...], paths: Tensor | slice
    ) -> Tensor:
        if not self.smoothed:
            return (side * (self.fixings(times) - level) >= 0).float()
        log_spots, per_width = self._smoothing(times)
        gaps = (log_spots[:, paths] - self._log_level(level)).mul_(side)
        return smooth_step(gaps.mul_(per_width[:, paths]))

    def _smoothing(self, times: tuple[float, ...]) -> tuple[Tensor, Tensor]:
        """Log-spots, and 1/√2 over the width in log-spot: each (times, paths).

        The width is from a path's variance over the shorter adjoining period.
        """

        def make() -> tuple[Tensor, Tensor]:
            ends = self._calendar.index(np.array([0.0, *times])).tolist()
            steps = self.grid.tensor(self.grid.timeline.steps)
            periods = torch.stack([steps[a:b] @ self.variance[a:b] for a, b in pairwise(ends)])
            periods = torch.minimum(periods, torch.cat([periods[1:], periods[-1:]]))
            per_width = periods.clamp(min=1e-20).rsqrt() / (math.sqrt(2) * _SMOOTHING)
            return self.log_spot.index_select(0, self._dates(times)), per_width

        return self.shared(("smoothing", times), make)

    def bridge(self, lower: float, upper: float, first: int, last: int) -> "Bridge":
        """What a compiled loop needs for `survival`."""
        from lovcli.engine.compiled.integrals import Bridge

        levels = dict(self._sides(lower, upper))
        return Bridge(
            self.log_spot[first : last + 1].numpy(),
            self.variance[first:last].numpy(),
            self.grid.timeline.steps[first:last].astype(np.float32),
            np.float32(levels.get(-1, -math.inf)),
            np.float32(levels.get(1, math.inf)),
        )

    def survival(self, lower: Level, upper: Level, first: int, last: int) -> Tensor:
        """The chance of starting inside, then of staying so on each step: (1 + steps, paths).

        The steps are those from date `first` to date `last`.
        A bridge from a to b, both short of a level, reaches it with probability exp(−2ab/σ²Δt).
        """
        log_spots, rates = self.log_spot[first : last + 1], self._bridge_rates[first:last]

        def on_side(side: int, level: Level) -> Tensor:
            gap = (level - log_spots if side > 0 else log_spots - level).relu_()
            touches = (gap[:-1] * gap[1:]).mul_(rates).clamp_(min=-30).exp_()
            return torch.cat([gap[:1].sign(), 1 - touches])

        sides = [on_side(*each) for each in self._sides(lower, upper)]
        return reduce(torch.mul, sides) if sides else torch.ones_like(log_spots)

    def _peaks(self, side: int) -> Tensor:
        """A bridge from a to b peaks at (a + b + √((b − a)² − 2σ²Δt·log U)) / 2, U uniform."""
        height, variances = side * self.log_spot, self._step_variances
        logs = _log_uniforms(self.seed, self._calendar.n_steps, height.shape[1], height.device)
        span = height.diff(dim=0).square_().addcmul_(variances, logs[: len(variances)], value=-2)
        return (height[:-1] + height[1:]).add_(span.sqrt_()).mul_(0.5)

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

    def _dates(self, times: tuple[float, ...]) -> Tensor:
        return self.grid.tensor(self._calendar.index(np.array(times))).long()

    def _log_level(self, level: Level) -> Level:
        if isinstance(level, Tensor):
            return (level / self.grid.spot).log()
        return min(math.log(level / self.grid.spot), _FAR) if level > 0 else -_FAR

    @property
    def _calendar(self) -> Timeline:
        return self.calendar or self.grid.timeline

    @cached_property
    def _spots(self) -> Tensor:
        return self.grid.spot * self.log_spot.exp()

    @cached_property
    def _with_dividends(self) -> Tensor:
        """Log-spot as if nothing were paid. A dividend's step has no other move."""
        pays = self.grid.timeline.dividends[: len(self.variance)] > 0
        if not pays.any():
            return self.log_spot
        drops = (self.log_spot.diff(dim=0) * self.grid.tensor(pays)[:, None]).cumsum(dim=0)
        return torch.cat([self.log_spot[:1], self.log_spot[1:] - drops])

    @cached_property
    def _step_variances(self) -> Tensor:
        """σ²·Δt: (steps, paths)."""
        steps = self.grid.timeline.steps[: len(self.variance)]
        return self.variance * self.grid.tensor(steps)[:, None]

    @cached_property
    def _bridge_rates(self) -> Tensor:
        """−2 / σ²Δt: (steps, paths)."""
        return -2 / self._step_variances

    @cached_property
    def _midway(self) -> tuple[Tensor, Tensor]:
        """A bridge's mean half-way through each step, and √2 times its deviation there."""
        return (self.log_spot[:-1] + self.log_spot[1:]) / 2, (self._step_variances / 2).sqrt()


@lru_cache(maxsize=1)
def _log_uniforms(seed: int, n_steps: int, n_paths: int, device: torch.device) -> Tensor:
    """The latest are kept, since every scenario and model of a batch takes the same."""
    uniforms = torch.rand(n_steps, n_paths, generator=torch.Generator().manual_seed(seed))
    return (1 - uniforms).log().to(device)


def exercise_by_local_rule(
    grid: SimulationGrid, spots: Tensor, sign: int, strike: float | Tensor, dates: Indices
) -> Tensor:
    """Today's value on each path, from spots (dates, paths). The last of `dates` is the expiry.

    Under another model, local vol's rule gives a lower bound that is wrong only to second order.
    Where each path has a strike of its own, it follows the mean strike's rule in spot over strike.
    """
    usual = strike.mean().item() if isinstance(strike, Tensor) else strike
    payoff = np.maximum(sign * (grid.spot_grid.nodes - usual), 0.0)
    value, allowed = payoff[None], set(dates.tolist())

    def paid(n: int) -> Tensor:
        return float(grid.discount[n]) * (sign * (spots[n] - strike)).clamp(min=0)

    cash = paid(dates[-1])
    for n in reversed(range(dates[0], dates[-1])):
        step = grid.pde_steps[n]
        value = step.discount * step.expectation(step.before_drop(value))
        if n in allowed:
            position = grid.position((spots[n] * (usual / strike) / grid.spot).log())
            gain = Cells.locate(position, len(payoff)).read(grid.tensor(payoff - value[0]))
            now = paid(n)
            cash, value = torch.where((gain > 0) & (now > 0), now, cash), np.maximum(value, payoff)
    return cash
