"""Grids in spot and in time, shared by the PDEs and the simulation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lovcli.arrays import Floats, Indices
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.calendar import AFTER_THE_CLOSE
from lovcli.market.curves import Carry

_DEVIATIONS = 5.0  # to each end of a grid: a normal tail beyond holds 3e-7
_MAX_LOG_REACH = 10.0  # a factor of 22,000 in spot, beyond which every price is linear
# A grid that spans more than this in asinh(log-spot / core), as one for both an expiry minutes away
# and another years away does, gets more nodes in proportion.
_USUAL_SPAN = 12.0
_MAX_DIVIDEND_WIDENING = 3.0  # unbounded as dividends near the spot, which would thin the nodes
_LENGTHS_PER_OCTAVE = 4  # rounding then changes a grid's reach by at most 9%
_SIDES = np.array([-1.0, 1.0])
_PROBES = np.sinh(np.linspace(-4.0, 4.0, 33))  # deviations at which the wings are read, to ±27


@dataclass(frozen=True)
class SpotGrid:
    """Nodes Sᵢ = spot·exp(core·sinh((i − origin)·pitch)), so node `origin` is the spot.

    Away from the spot the spacing grows in step with the distance, which gives every expiry about
    the same number of nodes a standard deviation.
    """

    spot: float
    core: float
    pitch: float
    origin: int
    size: int
    follows: LocalVol | None = None
    """The model with whose `grid_scale` the nodes move in time, if they do. `nodes` are today's."""

    @classmethod
    def covering(
        cls, model: LocalVol, first: float, last: float, size: int, follow_forward: bool = False
    ) -> "SpotGrid":
        """A grid that resolves the expiry `first` and holds the distribution at `last`.

        Fixed nodes suit a barrier or a look-up, but smear a distribution that drifts much faster
        than it spreads. Nodes that follow the forward do not.
        """
        core = float(_rounded(model.deviation(first)))
        times = _forward_sample_times(model, last)
        forwards = model.log_forward(times)
        followed = model.excess_distance(times, forwards) if follow_forward else np.zeros(1)
        # A cash dividend lowers the forward but not the spot's deviation, so log-spot's widens.
        widening = min(model.carry.growth(times)[-1] / np.exp(forwards[-1]), _MAX_DIVIDEND_WIDENING)
        reach = np.minimum(widening * _reach(model, last), _MAX_LOG_REACH)
        reach += np.outer(_SIDES, forwards - followed).max(axis=1)
        down, up = np.arcsinh(_rounded(reach) / core)
        size = round(size * max(1.0, (down + up) / _USUAL_SPAN))
        pitch = float(down + up) / (size - 1)
        follows = model if followed.any() else None
        return cls(model.carry.spot, core, pitch, round(down / pitch), size, follows=follows)

    def denser(self, factor: float) -> "SpotGrid":
        """The same range with that many times the nodes."""
        size, origin = round((self.size - 1) * factor) + 1, round(self.origin * factor)
        return replace(self, pitch=self.pitch / factor, origin=origin, size=size)

    @cached_property
    def nodes(self) -> Floats:
        offsets = (np.arange(self.size) - self.origin) * self.pitch
        return np.asarray(self.spot * np.exp(self.core * np.sinh(offsets)))

    @cached_property
    def slope_stencil(self) -> Floats:
        """Weights of the nodes below, at and above in S·∂/∂S: (3, size). One-sided at the ends."""
        below, above = self._gaps
        stencil = np.stack([-above / below, above / below - below / above, below / above])
        stencil /= below + above
        stencil[:, 0] = np.array([0, -1, 1]) / above[0]
        stencil[:, -1] = np.array([-1, 1, 0]) / below[-1]
        return stencil

    @cached_property
    def convexity_stencil(self) -> Floats:
        """The same for ½S²·∂²/∂S², which is zero at the ends, where prices are linear."""
        below, above = self._gaps
        stencil = np.stack([1 / below, -1 / below - 1 / above, 1 / above]) / (below + above)
        stencil[:, [0, -1]] = 0.0
        return stencil

    @property
    def spacing(self) -> Floats:
        """The wider gap beside each node, as a share of the node."""
        return np.maximum(*self._gaps)

    @cached_property
    def _gaps(self) -> tuple[Floats, Floats]:
        gaps = np.diff(self.nodes)
        return np.append(gaps[0], gaps) / self.nodes, np.append(gaps, gaps[-1]) / self.nodes

    @cached_property
    def _half_cells(self) -> Floats:
        return np.asarray(np.gradient(self.nodes) / 2)

    def scale(self, t: Floats) -> Floats:
        """The nodes at each time, over today's."""
        return np.ones(len(t)) if self.follows is None else self.follows.grid_scale(t)

    def smoothed_payoff(self, options: Vanillas) -> Floats:
        """The payoff averaged over each node's cell, so that the error is smooth in the strike."""
        scale = self.scale(options.t)[:, None]
        strike = options.strike[:, None] / scale
        payoff = self.nodes - strike
        payoff *= options.sign[:, None] * scale
        np.maximum(payoff, 0.0, out=payoff)
        beside, rounding = self._rounding(strike)
        payoff[np.arange(len(options))[:, None], beside] += scale * rounding
        return payoff

    def mean_payoffs(self, options: Vanillas, chances: Floats) -> Floats:
        """`smoothed_payoff` times the nodes' `chances`, by running sums in place of a matrix."""
        scale = self.scale(options.t)
        strike, moments = options.strike / scale, np.array([chances, chances * self.nodes])
        # Each side is summed from its own end, so that a far strike's price keeps its digits.
        below, above = np.zeros((2, 2, self.size + 1))
        below[:, 1:], above[:, 1:] = moments.cumsum(1), moments[:, ::-1].cumsum(1)
        n_below = np.searchsorted(self.nodes, strike)
        mass, mean = np.where(options.sign > 0, above[:, self.size - n_below], below[:, n_below])
        beside, rounding = self._rounding(strike[:, None])
        rounded = (chances[beside] * rounding).sum(axis=1)
        return np.asarray(scale * (options.sign * (mean - strike * mass) + rounded))

    def _rounding(self, strike: Floats) -> tuple[Indices, Floats]:
        """The two nodes beside each strike (options, 1), and what the cell's mean adds at each."""
        beside = np.searchsorted(self.nodes, strike).clip(1, self.size - 1) - np.arange(2)
        half_cell = self._half_cells[beside]
        overlap = np.maximum(half_cell - np.abs(self.nodes[beside] - strike), 0.0)
        return beside, overlap**2 / (4 * half_cell)


def _rounded(lengths: Floats | float) -> Floats:
    """Rounded on a log scale. Close models then share a grid, and so its error."""
    return np.asarray(
        np.exp2(np.round(_LENGTHS_PER_OCTAVE * np.log2(lengths)) / _LENGTHS_PER_OCTAVE)
    )


def _reach(model: LocalVol, t: float) -> Floats:
    """How far down and up log-spot may spread, by the vol half-way out in each wing."""
    distances = np.clip(model.surface.deviation(t) * _PROBES, -_MAX_LOG_REACH, _MAX_LOG_REACH)
    reaches = _DEVIATIONS * model.deviations(t, distances)
    least = float(np.interp(0.0, distances, reaches))
    reach = np.full(2, min(least, _MAX_LOG_REACH))
    for _ in range(2):
        wings = np.interp(_SIDES * reach / 2, distances, reaches)
        reach = np.minimum(np.maximum(wings, 0.6 * least), _MAX_LOG_REACH)
    return reach


def _forward_sample_times(model: LocalVol, t: float) -> Floats:
    """Times up to t, among which the forward is at its furthest from the spot."""
    ex_dates = model.carry.dividend_times
    return np.append(ex_dates[ex_dates < t], np.linspace(0.0, t, 9))


@dataclass(frozen=True)
class Timeline:
    """Dates from 0, and the cash dividend paid at the end of each step between them."""

    times: Floats
    dividends: Floats

    @classmethod
    def through(cls, times: Floats, carry: Carry) -> "Timeline":
        """The given dates, with 0 and every ex-date up to the last of them.

        A dividend is paid in a step of its own, three seconds long, so that the date before it
        offers the last chance to exercise.
        """
        due = carry.dividend_times <= times.max()
        ex_dates = carry.dividend_times[due]
        times = np.sort(
            np.hstack([0.0, times, ex_dates, np.maximum(ex_dates - AFTER_THE_CLOSE, 0)])
        )
        times = times[np.diff(times, append=np.inf) > AFTER_THE_CLOSE / 100]
        dividends = np.zeros(len(times) - 1)
        np.add.at(dividends, _index(times, ex_dates) - 1, carry.dividends[due])
        return cls(times, dividends)

    @property
    def n_steps(self) -> int:
        return len(self.dividends)

    @property
    def steps(self) -> Floats:
        return np.diff(self.times)

    def index(self, t: Floats) -> Indices:
        """Where each of the dates `t` stands in `times`."""
        return _index(self.times, t)


def _index(times: Floats, t: Floats) -> Indices:
    return np.searchsorted(times, t - AFTER_THE_CLOSE / 10)


def subdivide(dates: Floats, clock: Floats, reading: Floats) -> Floats:
    """Cut the gaps between 0 and `dates` into steps over which a function rises by at most one.

    The function is `reading` at the times `clock`, and linear in between.
    """
    marks = np.interp(np.append(0.0, dates), clock, reading)
    counts = np.ceil(np.diff(marks) - 1e-6).astype(int)
    ticks = [np.linspace(marks[i], marks[i + 1], n + 1)[1:-1] for i, n in enumerate(counts)]
    return np.sort(np.hstack([dates, np.interp(np.hstack(ticks), reading, clock)]))
