"""What a payoff may ask. The fixings answer for the past, and simulated paths for the future.

Times are years from today, so those of the past are not positive. A `side` is +1 for up and −1 for
down. An answer is a float if the past settles it, and else a tensor with a value for each path.
Without paths the future stands still, and the payoff then tells what the past alone has done.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import fmean
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

from lovcli.products.conditions import TIE, Value, greater
from lovcli.readers.books.terms import OfStartSpot

if TYPE_CHECKING:
    from torch import Tensor

    from lovcli.products.product import Product

NOW = 1e-9
"""The time of what happens at this moment: after the last fixing, and not yet paid."""
UNDATED = -math.inf
"""The time of a hit that a row reports without its day."""

# How far a stated past may be from the closes that it sums up, which allows for its rounding and
# for a figure of the day before. Extremes and averages are relative; shares and vols are absolute.
_EXTREME_SLACK, _AVERAGE_SLACK, _SHARE_SLACK, _VOL_SLACK = 0.001, 0.01, 0.05, 0.02
_BETWEEN_CLOSES = 4.0  # times the slack, where closes only sample a continuous past


class Paths(Protocol):
    """The questions that simulated paths answer. Each answer is (paths,) unless it says."""

    def spot(self, t: float) -> "Tensor":
        """The spot on one of the product's dates, or today."""

    def fixings(self, times: tuple[float, ...]) -> "Tensor":
        """The spot on several: (times, paths)."""

    def performances(self, t: float) -> "Tensor":
        """Each of a basket's spots over its start: (names, paths). A single name has no row."""

    def recent_variances(self, since: float, t: float) -> "Tensor":
        """Each name's mean σ² between two dates: (names, paths)."""

    def log_returns(self, times: tuple[float, ...]) -> "Tensor":
        """From each time to the next, without the drops of dividends: (times − 1, paths)."""

    def pay(self, amount: "Tensor", t: float) -> "Tensor":
        """Today's value of an amount paid at t."""

    def funded(self, spread: float) -> Self:
        """The same paths, with payments discounted at a rate that is so much higher."""

    def sharpness(self, times: tuple[float, ...]) -> "Tensor | None":
        """If steps are smoothed, 1/√2 over the relative width on each date: (times, paths)."""

    def reached(self, side: int, level: Value, times: tuple[float, ...]) -> "Tensor":
        """1 where the spot is at or past a level on each date, else 0: (times, paths)."""

    def stayed_between(self, lower: Value, upper: Value, times: tuple[float, ...]) -> "Tensor":
        """1 where it has reached neither level on any of the dates."""

    def chance_untouched(self, lower: Value, upper: Value, start: float, end: float) -> "Tensor":
        """The chance that the spot stays between two levels, between dates too."""

    def one_at_the_touch(
        self, lower: Value, upper: Value, start: float, end: float, delay: float
    ) -> "Tensor":
        """Today's value of 1 paid so long after the moment that it first does not."""

    def extreme(self, side: int, start: float, end: float) -> "Tensor":
        """The highest or the lowest spot, between dates too."""

    def time_integral(self, start: float, end: float, of_log: bool) -> "Tensor":
        """∫X ds, or ∫log X ds."""

    def time_inside(self, lower: Value, upper: Value, start: float, end: float) -> "Tensor":
        """The years that the spot spends between two levels."""

    def variance_inside(self, lower: Value, upper: Value, start: float, end: float) -> "Tensor":
        """∫σ² ds over those years."""

    def exercised(
        self, sign: int, strike: Value, start: float, end: float, times: tuple[float, ...] | None
    ) -> "Tensor":
        """Today's value of a call or put exercised at the best of the times, or at any if None."""

    def vix(self, t: float, future: float | None) -> "Tensor":
        """VIX in points, with the basis that gives this market future, if there is one."""


class Watch(NamedTuple):
    """When a contract looks at the spot."""

    past: tuple[float, ...]
    """The closes that have been. Under continuous monitoring it is every close."""
    closes: tuple[float, ...] | None
    """The closes to come, or None if monitoring is continuous."""
    counts_start: bool
    """Whether a spot that starts beyond a barrier has touched it."""

    @property
    def times(self) -> tuple[float, ...]:
        return *self.past, *(self.closes or ())


@dataclass(frozen=True)
class Past:
    """The fixings of a contract that has started, in today's shares. None is one not known."""

    elapsed: float
    start_spot: float | None
    spot: float
    """The latest price, which only continuous monitoring sees."""
    times: tuple[float, ...] = ()
    closes: tuple[float | None, ...] = ()
    dividends: tuple[float, ...] = ()
    """What dividends have added to the log-return from each of the times until now."""
    stated: tuple[tuple[str, float], ...] = ()
    """Columns such as `running_average`, which sum up the past as far as the time `as_of`."""
    as_of: float = 0.0
    performances: tuple[tuple[float, ...], ...] = ()
    """For a basket, each name's close over its start at each of the times."""

    @cached_property
    def rows(self) -> dict[float, int]:
        return {t: row for row, t in enumerate(self.times)}

    def close(self, t: float) -> float | None:
        return self.closes[self.rows[t]] if t in self.rows else None

    def dividends_since(self, t: float) -> float:
        return self.dividends[self.rows[t]] if t in self.rows else 0.0


class StartAverage(NamedTuple):
    """The fixings of a start spot that is an average, and is not yet complete."""

    closes: tuple[float, ...]
    times: tuple[float, ...]
    """The times of the fixings still to come."""


@dataclass
class UnknownFixingError(Exception):
    """The payoff needs the fixing at time `t`. The column `instead` would make it needless."""

    t: float
    instead: str | None = None


@dataclass
class ContradictionError(Exception):
    """The closes give `value` where a column states otherwise; at time `t`, if one close does."""

    column: str
    value: float = math.nan
    t: float | None = None


def is_open(level: Value) -> bool:
    """Return whether no spot can cross this level, which is 0 or infinite."""
    return isinstance(level, float | int) and not 0 < level < math.inf


def _has_reached(side: int, level: Value, spot: float) -> bool:
    return side * (spot * (1 + side * TIE) - float(level)) >= 0


class Observations:
    """The whole life of one contract's underlying, from its `start` to its `end`.

    A barrier is judged at its own level in the past, and with the contract's `barrier_shift` on
    the paths.
    """

    def __init__(self, paths: Paths | None, contract: "Product") -> None:
        self._contract, self._past = contract, contract.past
        self._start, self._end = contract.start, contract.t
        self._watch = Watch(contract.past_closes, contract.closes, contract.counts_start)
        self.future = paths if self._end > 0 or self._past is None else None
        self._stated = dict(self._past.stated) if self._past else {}
        self.misses_moves = False
        """Whether closes have stood in for a past that was monitored continuously."""

    @cached_property
    def start_spot(self) -> Value:
        if self._contract.basket and self._past is None:
            return 1.0
        if average := self._contract.start_average:
            spots = [*average.closes, *map(self.spot, average.times)]
            return sum(spots) / len(spots)
        if self._past is None:
            return self.spot(self._start)
        if self._past.start_spot is None:
            raise UnknownFixingError(-self._past.elapsed, "start_spot")
        return self._past.start_spot

    def level(self, level: float) -> Value:
        """Return a level as a price. Only one that starts later is still a share of the spot."""
        return level * self.start_spot if isinstance(level, OfStartSpot) else level

    def shifted(self, barrier: Value) -> Value:
        """Return the level at which a barrier is priced."""
        shift = self._contract.barrier_shift
        return barrier + self.level(shift) if shift and not is_open(barrier) else barrier

    def spot(self, t: float) -> Value:
        if self._past and t <= 0:
            return self._fixing(t)
        return self.future.spot(t) if self.future else self._still

    def spots(self) -> Iterator[Value]:
        """Yield the spot on each monitored close."""
        yield from map(self._fixing, self._watch.past)
        if self.future and self._watch.closes:
            yield from self.future.fixings(self._watch.closes)

    def performances(self, t: float) -> list[Value]:
        """Return each of a basket's spots over its start. A single underlying has none."""
        if self._past and t <= 0 and self._past.performances:
            self._fixing(t)
            return list(self._past.performances[self._past.rows[t]])
        if self.future:
            return list(self.future.performances(t))
        return [self._still] * len(basket.names) if (basket := self._contract.basket) else []

    def touched_at(self, lower: Value, upper: Value, watch: Watch | None = None) -> float | None:
        """Return the time at which the past first left (`lower`, `upper`), if it has."""
        past, watch, stated = self._past, watch or self._watch, self._stated.get("barrier_hit")
        if past is None:
            return None

        def is_outside(spot: float | None) -> bool:
            return bool(spot and (_has_reached(-1, lower, spot) or _has_reached(1, upper, spot)))

        start = -past.elapsed
        seen = [(start, past.start_spot), (start, past.close(start))] if watch.counts_start else []
        seen += [(t, past.close(t)) for t in watch.past]
        t, spot = next(((t, spot) for t, spot in seen if is_outside(spot)), (math.inf, None))
        if stated:
            covered = [past.close(t) for t in watch.past if t <= past.as_of]
            if t > past.as_of and watch.closes is not None and covered and None not in covered:
                raise ContradictionError("barrier_hit")
            return t if t <= past.as_of and past.elapsed else UNDATED
        # A stated "no" may be from before the latest close, but not from before any other.
        if spot and stated is not None and t < past.as_of:
            raise ContradictionError("barrier_hit", spot, t)
        if spot:
            return t if past.elapsed else NOW
        self._unstated("barrier_hit", watch)
        is_watched_now = watch.closes is None and self._end > 0
        return NOW if is_watched_now and is_outside(past.spot) else None

    def untouched(self, lower: Value, upper: Value) -> Value:
        """Return the chance that the spot stays between two levels whenever it is watched."""
        if self.touched_at(lower, upper) is not None:
            return 0.0
        return self.stays_between(lower, upper, self._watch, -math.inf, self._end)

    def stays_between(
        self, lower: Value, upper: Value, watch: Watch, since: float, until: float
    ) -> Value:
        """Return the chance of staying between two shifted levels, over a period's future part."""
        lower, upper = self.shifted(lower), self.shifted(upper)
        if self.future and watch.closes is None:
            return self.future.chance_untouched(lower, upper, max(since, self._start), until)
        times = tuple(t for t in self._closes_and_start(watch) if since < t <= until)
        return self.future.stayed_between(lower, upper, times) if self.future and times else 1.0

    def first_touch(
        self, lower: Value, upper: Value
    ) -> Iterator[tuple[float, Value, "Tensor | None"]]:
        """Yield each time at which the spot may first leave (`lower`, `upper`), and that chance.

        Between dates the time is only the latest, and a third item is today's value of 1 for it.
        """
        paths, end, hit = self.future, self._end, self.touched_at(lower, upper)
        lower, upper, lag = self.shifted(lower), self.shifted(upper), self._contract.lag
        if hit is not None:
            yield hit, 1.0, None
        elif paths and self._watch.closes is None:
            chance = 1 - paths.chance_untouched(lower, upper, self._start, end)
            yield end, chance, paths.one_at_the_touch(lower, upper, self._start, end, lag)
        elif paths and (times := self._closes_and_start(self._watch)):
            outside = paths.reached(-1, lower, times) + paths.reached(1, upper, times)
            alive: Value = 1.0
            for t, leaves in zip(times, outside, strict=True):
                yield t or NOW, alive * leaves, None
                alive = alive * (1 - leaves)

    def extreme(self, side: int) -> Value:
        """Return the highest or the lowest spot that is monitored. The start counts."""
        column, past = "running_max" if side > 0 else "running_min", self._past
        height: Value = -math.inf
        if past and column in self._stated:
            height = side * self._stated[column]
            known = (
                (-past.elapsed, past.start_spot),
                *((t, past.close(t)) for t in self._watch.past),
            )
            for t, spot in known:
                if spot and t < past.as_of and side * spot - height > _EXTREME_SLACK * spot:
                    raise ContradictionError(column, spot, t)
            height = max([height, *(side * spot for _, spot in known if spot)])
        elif past:
            height = side * self.start_spot
        for spot in self._unstated(column, self._watch):
            height = greater(height, side * spot)
        if self.future and self._watch.closes is None:
            height = greater(height, side * self.future.extreme(side, self._start, self._end))
        elif self.future:
            times = (*([] if past else [self._start]), *(self._watch.closes or ()))
            height = greater(height, (side * self.future.fixings(times)).amax(dim=0))
        return side * height

    def average(self, geometric: bool) -> Value:
        """Return the mean of the spot over the monitored time or closes."""
        paths, closes, stated = (
            self.future,
            self._watch.closes,
            self._stated.get("running_average"),
        )
        to_come: Value = 0.0
        if paths and closes is None:
            to_come = paths.time_integral(self._start, self._end, of_log=geometric)
        elif paths and closes:
            spots = paths.fixings(closes)
            to_come = (spots.log() if geometric else spots).sum(dim=0)
        if not geometric:
            return self._mean(to_come, float, float, stated, _AVERAGE_SLACK * (stated or 0.0))
        mean = self._mean(to_come, math.log, math.exp, stated and math.log(stated), _AVERAGE_SLACK)
        return math.exp(mean) if isinstance(mean, float | int) else mean.exp()

    def share_inside(self, lower: Value, upper: Value) -> Value:
        """Return the share of the monitored time or closes that is spent between two levels."""
        paths, closes = self.future, self._watch.closes
        to_come: Value = 0.0
        if paths and closes is None:
            to_come = paths.time_inside(lower, upper, self._start, self._end)
        elif paths and closes:
            to_come = _inside(paths, lower, upper, closes).sum(dim=0)

        def is_inside(spot: float) -> float:
            return float(_has_reached(1, lower, spot) and _has_reached(-1, upper, spot))

        stated = self._stated.get("running_average")
        return self._mean(to_come, is_inside, float, stated, _SHARE_SLACK)

    def squared_returns(self, lower: Value, upper: Value, a_year: float | None) -> Value:
        """Return Σ log(Xᵢ / Xᵢ₋₁)² over the periods that start between two levels.

        A dividend's drop is no return. A stated `realised_vol` has `a_year` returns to a year, or
        is by Actual/365 if that is None.
        """
        paths, closes = self.future, self._watch.closes
        total = self._past_squared_returns(lower, upper, a_year)
        # The running period needs its first fixing, whether or not there are paths.
        running = self._period_start(len(self._watch.past)) if self._past and closes else None
        if paths and closes is None:
            return total + paths.variance_inside(lower, upper, self._start, self._end)
        if not (paths and closes):
            return total
        times = (self._start, *closes)
        returns = paths.log_returns(times)
        if running:
            spot, dividends = running
            returns[0] += (paths.spot(0.0) / spot).log() + dividends
        if all(map(is_open, (lower, upper))):
            return total + returns.square().sum(dim=0)
        inside = _inside(paths, lower, upper, times[:-1])
        if running:
            inside[0] = _has_reached(1, lower, spot) and _has_reached(-1, upper, spot)
        return total + (returns.square() * inside).sum(dim=0)

    def exercised(self, sign: int, strike: Value) -> "Tensor | None":
        """Return today's value of a call or put that is exercised at its best, if time is left."""
        if self.future is None or not self._end:
            return None
        return self.future.exercised(sign, strike, self._start, self._end, self._watch.closes)

    def vix(self, future: float | None) -> Value:
        """Return VIX at the expiry. No history holds that."""
        if self.future is None:
            raise UnknownFixingError(self._end)
        return self.future.vix(self._end, future)

    @property
    def _still(self) -> float:
        return self._past.spot if self._past else math.nan

    def _fixing(self, t: float, instead: str | None = None) -> float:
        if self._past is None or (close := self._past.close(t)) is None:
            raise UnknownFixingError(t, None if instead in self._stated else instead)
        return close

    def _closes_and_start(self, watch: Watch) -> tuple[float, ...]:
        closes = watch.closes or ()
        return (self._start, *closes) if watch.counts_start and not self._past else closes

    def _n_covered(self, column: str, watch: Watch) -> int:
        """Return how many of the past closes this column sums up."""
        if self._past is None or column not in self._stated:
            return 0
        return sum(t <= self._past.as_of for t in watch.past)

    def _unstated(self, column: str, watch: Watch) -> list[float]:
        """Return the past closes that this column does not sum up."""
        times = watch.past[self._n_covered(column, watch) :]
        if watch.closes is None and self._past and self._past.elapsed:
            self.misses_moves |= bool(times) or column not in self._stated
        return [self._fixing(t, column) for t in times]

    def _mean(
        self,
        to_come: Value,
        of: Callable[[float], float],
        as_stated: Callable[[float], float],
        stated: float | None,
        slack: float,
    ) -> Value:
        """Return the mean of a function of the spot, from its sum or integral over the future.

        `stated` is that mean as far as the row's `as_of`, and `as_stated` writes one as it does.
        """
        past, watch, column = self._past, self._watch, "running_average"
        weight, later = float(len(watch.past)), float(len(watch.closes or ()))
        if watch.closes is None:
            later = max(self._end - self._start, 0.0)
            weight = past.elapsed + min(self._end, 0.0) if past else 0.0
        if not (past and weight):
            return to_come / later if later else of(self._fixing(self._end))
        since, n_covered = self._unstated(column, watch), self._n_covered(column, watch)
        if stated is None:
            mean = fmean(map(of, since or [float(self.start_spot)]))
            return (to_come + weight * mean) / (weight + later)
        covered = [spot for t in watch.past[:n_covered] if (spot := past.close(t))]
        if covered and len(covered) == n_covered:
            self._check(column, stated, fmean(map(of, covered)), slack, as_stated)
        share = (past.elapsed + past.as_of if watch.closes is None else n_covered) / weight
        mean = share * stated + (1 - share) * fmean(map(of, since)) if since else stated
        return (to_come + weight * mean) / (weight + later)

    def _check(
        self,
        column: str,
        stated: float,
        from_closes: float,
        slack: float,
        as_stated: Callable[[float], float] = float,
    ) -> None:
        slack *= _BETWEEN_CLOSES if self._watch.closes is None else 1.0
        if abs(stated - from_closes) > slack:
            raise ContradictionError(column, as_stated(from_closes))

    def _period_start(self, n: int, instead: str | None = None) -> tuple[float, float]:
        """Return the spot that period n starts from, and the dividends' log-return since then."""
        assert self._past is not None
        t = self._watch.past[n - 1] if n else -self._past.elapsed
        spot = self._fixing(t, instead) if n else float(self.start_spot)
        return spot, self._past.dividends_since(t)

    def _past_squared_returns(self, lower: Value, upper: Value, a_year: float | None) -> float:
        past, watch, column = self._past, self._watch, "realised_vol"
        if past is None:
            return 0.0

        def summed(first: int, last: int) -> float:
            if first == last:
                return 0.0
            # From the last close back, so that a refusal offers `realised_vol` where that helps.
            ends = [self._period_start(n, column) for n in range(last, first - 1, -1)]
            return sum(
                (math.log(end / spot) + dividends - later_dividends) ** 2
                for (end, later_dividends), (spot, dividends) in pairwise(ends)
                if _has_reached(1, lower, spot) and _has_reached(-1, upper, spot)
            )

        n_covered, total = self._n_covered(column, watch), 0.0
        if column in self._stated:
            years = past.elapsed + (-past.elapsed, *watch.past)[n_covered]
            years = past.elapsed + past.as_of if watch.closes is None else years
            years = n_covered / a_year if a_year else years
            total = self._stated[column] ** 2 * years
            if n_covered and past.start_spot and all(map(past.close, watch.past[:n_covered])):
                vol = math.sqrt(summed(0, n_covered) / years)
                self._check(column, self._stated[column], vol, _VOL_SLACK)
        return total + summed(n_covered, len(watch.past))


def _inside(paths: Paths, lower: Value, upper: Value, times: tuple[float, ...]) -> "Tensor":
    return paths.reached(1, lower, times) + paths.reached(-1, upper, times) - 1
