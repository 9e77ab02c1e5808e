"""Grids in spot and in time, shared by the PDEs and the simulation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lovcli.arrays import Floats, Indices
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry

_DEVIATIONS = 5.0
_MAX_LOG_REACH = 10.0
# A dividend is paid in a step of its own, three seconds long, so that the date before it offers
# the last chance to exercise.
_EX_DATE_STEP = 1e-7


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
    barrier_node: int | None = None
    """The end, 0 or −1, at which options die, if there is one."""

    @classmethod
    def covering(cls, model: LocalVol, first: float, last: float, size: int) -> "SpotGrid":
        """A grid that resolves the expiry `first` and holds the distribution at `last`."""
        core = model.deviation(first)
        down, up = np.arcsinh(_reach(model, last) / core)
        pitch = float(down + up) / (size - 1)
        return cls(model.carry.spot, core, pitch, round(down / pitch), size)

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
        return stencil * self.alive

    @cached_property
    def convexity_stencil(self) -> Floats:
        """The same for ½S²·∂²/∂S², which is zero at the ends, where prices are linear."""
        below, above = self._gaps
        stencil = np.stack([1 / below, -1 / below - 1 / above, 1 / above]) / (below + above)
        stencil[:, [0, -1]] = 0.0
        return stencil

    @property
    def alive(self) -> Floats:
        """One at every node but a barrier's."""
        alive = np.ones(self.size)
        if self.barrier_node is not None:
            alive[self.barrier_node] = 0.0
        return alive

    @property
    def spacing(self) -> Floats:
        """The wider gap beside each node, as a share of the node."""
        return np.maximum(*self._gaps)

    @cached_property
    def _gaps(self) -> tuple[Floats, Floats]:
        gaps = np.diff(self.nodes)
        return np.append(gaps[0], gaps) / self.nodes, np.append(gaps, gaps[-1]) / self.nodes

    def smoothed_payoff(self, options: Vanillas) -> Floats:
        """The payoff averaged over each node's cell, so that the error is smooth in the strike."""
        half_cell = np.gradient(self.nodes) / 2
        overlap = np.maximum(half_cell - np.abs(self.nodes - options.strike[:, None]), 0.0)
        return np.asarray(self.alive * (options.payoff(self.nodes) + overlap**2 / (4 * half_cell)))


def _reach(model: LocalVol, t: float) -> Floats:
    """How far down and up in log-spot the grid must run, by the vol half-way out in each wing."""
    sides, least = np.array([-1.0, 1.0]), _DEVIATIONS * model.deviation(t)
    reach = np.full(2, min(least, _MAX_LOG_REACH))
    for _ in range(2):
        wings = _DEVIATIONS * model.deviations(t, sides * reach / 2)
        reach = np.minimum(np.maximum(wings, 0.6 * least), _MAX_LOG_REACH)
    forwards = model.carry.forward(np.linspace(0.0, t, 9)) / model.carry.spot
    return np.asarray(reach + np.outer(sides, np.log(np.maximum(forwards, 1e-3))).max(axis=1))


@dataclass(frozen=True)
class Timeline:
    """Dates from 0, and the cash dividend paid at the end of each step between them."""

    times: Floats
    dividends: Floats

    @classmethod
    def through(cls, times: Floats, carry: Carry) -> "Timeline":
        """The given dates, with 0 and every ex-date up to the last of them."""
        due = carry.dividend_times <= times.max()
        ex_dates = carry.dividend_times[due]
        times = np.sort(np.hstack([0.0, times, ex_dates, np.maximum(ex_dates - _EX_DATE_STEP, 0)]))
        times = times[np.diff(times, append=np.inf) > _EX_DATE_STEP / 100]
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
    return np.searchsorted(times, t - _EX_DATE_STEP / 10)


def subdivide(dates: Floats, clock: Floats, reading: Floats) -> Floats:
    """Cut the gaps between 0 and `dates` into steps of at most one tick of a stretched clock.

    The clock shows `reading` at the times `clock`, and is linear in between.
    """
    marks = np.interp(np.append(0.0, dates), clock, reading)
    counts = np.ceil(np.diff(marks) - 1e-6).astype(int)
    ticks = [np.linspace(marks[i], marks[i + 1], n + 1)[1:-1] for i, n in enumerate(counts)]
    return np.sort(np.hstack([dates, np.interp(np.hstack(ticks), reading, clock)]))
