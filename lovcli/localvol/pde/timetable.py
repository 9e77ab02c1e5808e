"""Barriers, touches and notes under local vol: the backward PDE of a `Timetable`.

Between dates each state's value V solves the pricing PDE. On a date,

    V(state) = Σ pays + Σ moves' weight·V(to),    each within its range of the spot.

On an issuer's call date it is the lesser of the call's payment and the state's value if not called.

A watched state is worth what a knock leads to, plus any rebate R, plus a claim U that knocks out
with nothing. The sweep carries U, which costs r·R a year if the rebate is paid at the hit.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.localvol.greeks.bumps import paying
from lovcli.localvol.greeks.from_pde import BackwardProblem
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.backward import ExpiryGrids
from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.prices import REFINEMENT
from lovcli.localvol.pde.scheme import (
    PdeStep,
    Side,
    apply_stencil,
    cell_mean_of_positive_part,
    steps_in_turn,
)
from lovcli.products.timetable import Corridor, Date, Moves, Pays, Timetable

# Grids have this many times a vanilla's nodes: to resolve one day's move at a barrier, and to place
# the jumps of a note, which are far from the spot, to within 0.2 basis points of its notional.
_DENSITY_FOR_CLOSES, _DENSITY_FOR_DATES = 3.0, 2.0
_NO_CORRIDOR = Corridor(0.0, math.inf, None, False, ())
_NEGLIGIBLE_CHANCE = 1e-9  # of being at a node: no path gets there, and the scheme may go negative

Payments = dict[tuple[str, float], Floats]
"""By kind and time, in the order of the dates: a payment's chance, mean amount and value."""


@dataclass(frozen=True, kw_only=True)
class BarrierGrid(SpotGrid):
    """Each side has a pitch of its own, so that a node can lie on a level."""

    pitch_below: float

    @classmethod
    def through(cls, grid: SpotGrid, distances: Floats) -> "BarrierGrid":
        """With nodes at these log-distances below and above the spot, where it reaches so far."""
        counts = np.array([grid.origin, grid.size - 1 - grid.origin])
        reaches = grid.core * np.sinh(grid.pitch * counts)
        # A level close to the spot needs a fine core, or the few nodes between would set every gap.
        core = min(grid.core, *distances)
        spans = np.arcsinh(np.minimum(distances, reaches) / core)
        pitches = spans / np.ceil(spans / grid.pitch - 1e-9)
        below, above = np.ceil(np.arcsinh(reaches / core) / pitches - 1e-9).astype(int).tolist()
        return cls(grid.spot, core, pitches[1], below, below + above + 1, pitch_below=pitches[0])

    @cached_property
    def nodes(self) -> Floats:
        offsets = np.arange(self.size) - self.origin
        pitches = np.where(offsets < 0, self.pitch_below, self.pitch)
        return np.asarray(self.spot * np.exp(self.core * np.sinh(offsets * pitches)))


class Gammas(NamedTuple):
    """G = ½S²·∂²U/∂S² of each state's claim U, at the start of each step."""

    grid: BarrierGrid
    times: Floats
    """(steps + 1,), with the end of the last step."""
    is_fixed_at_end: Flags
    """Whether a date or a close falls at the end of each step, where G is then not continuous."""
    table: Floats
    """(steps, states, nodes)."""


class TimetablePde:
    """Its grids are laid out for one market, and serve any that is near it."""

    def __init__(self, model: LocalVol, timetable: Timetable) -> None:
        self._model, self._timetable = model, timetable
        self._corridor = corridor = timetable.corridor or _NO_CORRIDOR
        self._times = np.array([date.t for date in timetable.dates])
        self._is_touched = corridor.is_touched_at(model.carry.spot)
        self._closes = np.array(() if self._is_touched else corridor.closes or ())
        self._usual = ExpiryGrids(model, timetable.t, dates=self._times.tolist())

    @property
    def problem(self) -> BackwardProblem:
        """The value of what is held today, without any option `besides`."""

        def solve(market: LocalVol, grid: SpotGrid, timeline: Timeline) -> Floats:
            claims = deque(self._sweep(market, grid, timeline), maxlen=1).pop()
            values = self._values(claims, market, timeline.times[0])
            # A date that has passed before the timeline starts saw the spot unmoved, at a point.
            for date in reversed(self._dates_by_step(timeline)[0]):
                values = _before(date, values, market, _Ranges(grid, at_points=True))
            return np.asarray(np.array(self._timetable.start)[None] @ values)

        return BackwardProblem(self.grids, solve)

    def grids(self, refinement: float) -> tuple[BarrierGrid, Timeline]:
        (grid, timeline), distances = self._usual(refinement), np.full(2, math.inf)
        if len(self._closes):
            # Each close cuts the value off afresh, so the grid must resolve a day's move.
            ends = np.union1d(self._closes, self._times)
            n_steps = max(round(refinement), timeline.n_steps // len(ends))
            times = np.linspace(np.append(0.0, ends[:-1]), ends, n_steps + 1).ravel()
            timeline = Timeline.through(times, self._model.carry)
            # With a node on each level, the error hardly changes as the spot moves. One that is
            # very near the spot has dense nodes around it already, and would call for many more.
            distances = _log_distances(grid.spot, self._corridor.lower, self._corridor.upper)
            distances[distances < grid.core / 4] = math.inf
            return BarrierGrid.through(grid.denser(_DENSITY_FOR_CLOSES), distances), timeline
        if not self._is_touched:
            distances = _log_distances(grid.spot, *self._timetable.always_between)
        density = _DENSITY_FOR_DATES if len(self._times) > 1 else 1.0
        return BarrierGrid.through(grid.denser(density), distances), timeline

    def gammas(self, market: LocalVol, grid: BarrierGrid, timeline: Timeline) -> Gammas:
        timeline = paying(timeline, market.carry)
        claims = np.array([*self._sweep(market, grid, timeline)][::-1])
        table = apply_stencil(grid.convexity_stencil, claims)
        table[:, : self._timetable.n_watched] *= self._alive(grid)
        fixed = timeline.index(np.append(self._times, self._closes)) - 1
        return Gammas(grid, timeline.times, np.isin(np.arange(len(table)), fixed), table)

    def holdings(self, grid: BarrierGrid, timeline: Timeline) -> Floats:
        """The mean holding of each claim U given the spot, at each step: (steps, states, nodes)."""
        densities = np.array(
            [density for date, density in self._forward(grid, timeline) if not date]
        )
        whole, start = densities[:, -1:].clip(min=0), self._claims_held_today()[:, None]
        held = densities[:, :-1] + _NEGLIGIBLE_CHANCE * start
        return np.asarray((held / (whole + _NEGLIGIBLE_CHANCE)).clip(0.0, 1.0))

    def payments(self) -> Payments:
        """Those on its dates. Their values add up to `problem`'s, less any rebate."""
        timetable, payments = self._timetable, Payments()
        for refinement, weight in (REFINEMENT, -1.0), (2 * REFINEMENT, 2.0):  # Richardson's rule
            grid, timeline = self.grids(refinement)
            ranges = _Ranges(grid)
            for date, density in self._forward(grid, timeline):
                held = density[:-1] - timetable.knock_matrix.T @ density[:-1]
                for pays in date.pays if date else ():
                    chance = held[pays.state] @ ranges.share(pays)
                    amount = held[pays.state] @ ranges.amount(pays)
                    value = amount * self._model.carry.discount(np.array([pays.paid]))[0]
                    figures = chance * (pays.state not in timetable.ledgers), amount, value
                    key = pays.kind, pays.paid
                    payments[key] = payments.get(key, 0.0) + weight * np.array(figures)
        return payments

    def issuers_gains(self) -> tuple[Floats, dict[float, Floats]]:
        """The nodes, and by date what the issuer saves if it calls there: (states, nodes)."""
        (grid, timeline), gains = self.grids(2 * REFINEMENT), dict[float, Floats]()
        deque(self._sweep(self._model, grid, timeline, gains), maxlen=0)
        return grid.nodes, gains

    def _sweep(
        self,
        market: LocalVol,
        grid: SpotGrid,
        timeline: Timeline,
        gains: dict[float, Floats] | None = None,
    ) -> Iterator[Floats]:
        """Yield the claims U at the start of each step, the last first: (states, nodes).

        If `gains` is given, it is filled in as `issuers_gains` returns it.
        """
        n_watched, corridor, ranges = self._timetable.n_watched, self._corridor, _Ranges(grid)
        dates, closes, alive = (
            self._dates_by_step(timeline),
            self._closes_on(timeline),
            self._alive(grid),
        )
        claims, survives = np.zeros((len(self._timetable.start), grid.size)), ranges.share(corridor)
        at_hit = corridor.rebate if corridor.rebate_paid is None else 0.0
        for n, step in steps_in_turn(market, grid, timeline, backward=True):
            for date in reversed(dates[n + 1]):
                after = self._values(claims, market, date.t)
                values = _before(date, after, market, ranges)
                if date.is_issuers_choice and gains is not None:
                    gains[date.t] = after - _paid(date, after, market, ranges)
                claims = values - self._timetable.knock_matrix @ values
                claims[:n_watched] -= self._rebate(market, date.t)
                claims[:n_watched] *= alive
            if n + 1 in closes:
                claims = np.vstack([claims[:n_watched] * survives, claims[n_watched:]])
            claims = step.discount * step.before_drop(claims)
            if at_hit:
                claims[:n_watched] -= (interest := alive * at_hit * (1 - step.discount) / 2)
            claims = self._expectation(step, claims, alive)
            if at_hit:
                claims[:n_watched] -= interest
            yield claims

    def _forward(self, grid: SpotGrid, timeline: Timeline) -> Iterator[tuple[Date | None, Floats]]:
        """The sweep's transpose: the holding of each claim at each node, (states + 1, nodes).

        It yields them before each step and each date. The last row is the chance of the node alone.
        """
        n_watched, matrix = self._timetable.n_watched, self._timetable.knock_matrix
        dates, closes, alive = (
            self._dates_by_step(timeline),
            self._closes_on(timeline),
            self._alive(grid),
        )
        density, ranges = np.zeros((len(matrix) + 1, grid.size)), _Ranges(grid)
        density[:, grid.origin] = *self._claims_held_today(), 1.0
        for n, step in steps_in_turn(self._model, grid, timeline, backward=False):
            yield None, density
            density = step.after_drop(self._expectation(step, density, alive, "T"))
            density[:n_watched] *= ranges.share(self._corridor) if n + 1 in closes else alive
            for date in dates[n + 1]:
                yield date, density
                held, after = density[:-1] - matrix.T @ density[:-1], np.zeros_like(density[:-1])
                for move in date.moves:
                    after[move.to] += move.weight * ranges.share(move) * held[move.state]
                density = np.vstack([after + matrix.T @ after, density[-1]])

    def _expectation(self, step: PdeStep, rows: Floats, alive: Floats, side: Side = "N") -> Floats:
        """One step, in which a barrier that is always watched holds the first rows at zero."""
        n_watched = self._timetable.n_watched
        if len(self._closes) or not n_watched:
            return step.expectation(rows, side)
        watched = step.absorbing_outside(alive).expectation(rows[:n_watched] * alive, side)
        if n_watched == len(rows):
            return watched
        return np.vstack([watched, step.expectation(rows[n_watched:], side)])

    def _alive(self, grid: SpotGrid) -> Floats:
        """One at each node but those on or beyond a barrier that is always watched: (nodes,)."""
        (lower, upper), rounding = self._timetable.always_between, 1 + 1e-12
        is_inside = (grid.nodes > lower * rounding) & (grid.nodes * rounding < upper)
        return np.asarray(is_inside & (not self._is_touched), float)

    def _values(self, claims: Floats, market: LocalVol, t: float) -> Floats:
        values = claims + self._timetable.knock_matrix @ claims
        values[: self._timetable.n_watched] += self._rebate(market, t)
        return np.asarray(values)

    def _rebate(self, market: LocalVol, t: float) -> float:
        """Its value at a knock at time t."""
        rebate = self._corridor.rebate
        return rebate and rebate * wait_for_payment(t, self._corridor.rebate_paid, market)

    def _claims_held_today(self) -> Floats:
        start = np.array(self._timetable.start)
        return np.asarray(start + start @ self._timetable.knock_matrix)

    def _dates_by_step(self, timeline: Timeline) -> dict[int, list[Date]]:
        dates = defaultdict(list)
        for n, date in zip(
            timeline.index(self._times).tolist(), self._timetable.dates, strict=True
        ):
            dates[n].append(date)
        return dates

    def _closes_on(self, timeline: Timeline) -> set[int]:
        return set(
            timeline.index(self._closes[self._closes > timeline.times[0]]).clip(min=1).tolist()
        )


class _Ranges:
    """Means over each node's cell, so that the error is smooth in a level; or values at points."""

    def __init__(self, grid: SpotGrid, at_points: bool = False) -> None:
        self._nodes, self.at_points = grid.nodes, at_points
        self._half = np.gradient(grid.nodes) / 2 * (1e-9 if at_points else 1.0)

    def share(self, rule: Pays | Moves | Corridor) -> Floats:
        """The share of each cell that is within the rule's range: (nodes,)."""
        low, high = self._ends(rule)
        return np.asarray((high - low) / 2)

    def amount(self, pays: Pays) -> Floats:
        low, high = self._ends(pays)
        middle = self._nodes + self._half * (low + high) / 2
        return np.asarray((high - low) / 2 * (pays.cash + pays.shares * middle))

    def _ends(self, rule: Pays | Moves | Corridor) -> tuple[Floats, Floats]:
        """Where the range starts and ends in each cell, which runs from −1 to 1."""
        levels = np.array([[rule.lower or -math.inf], [rule.upper]])
        low, high = np.minimum(np.maximum((levels - self._nodes) / self._half, -1.0), 1.0)
        return low, high


def _log_distances(spot: float, lower: float, upper: float) -> Floats:
    return np.log([spot / lower if lower else math.inf, upper / spot])


def _before(date: Date, after: Floats, market: LocalVol, ranges: _Ranges) -> Floats:
    """Each state's value just before a date, from its value just after: (states, nodes)."""
    values = _paid(date, after, market, ranges)
    if date.is_issuers_choice:
        gain = after - values
        return after - (gain.clip(min=0) if ranges.at_points else cell_mean_of_positive_part(gain))
    for move in date.moves:
        values[move.state] += move.weight * ranges.share(move) * after[move.to]
    return values


def _paid(date: Date, like: Floats, market: LocalVol, ranges: _Ranges) -> Floats:
    """The value on a date of what it pays in each state: (states, nodes), as `like` is."""
    values, waits = np.zeros_like(like), cache(partial(wait_for_payment, date.t, model=market))
    for pays in date.pays:
        values[pays.state] += ranges.amount(pays) * waits(pays.paid)
    return values


def with_calls_decided(model: LocalVol, timetable: Timetable) -> Timetable:
    """Return it with the issuer's calls made automatic, in the ranges of the spot where they pay.

    That has the same value in this market. In one near it, it errs only to second order.
    """
    if not any(date.is_issuers_choice for date in timetable.dates):
        return timetable
    nodes, gains = TimetablePde(model, timetable).issuers_gains()

    def decided(date: Date) -> Date:
        pays, moves = list[Pays](), list[Moves]()
        for par, gain in zip(date.pays, gains[date.t], strict=True):
            left = np.flatnonzero(np.diff(gain > 0))
            roots = nodes[left] - gain[left] * np.diff(nodes)[left] / np.diff(gain)[left]
            for n, (lower, upper) in enumerate(pairwise([0.0, *roots.tolist(), math.inf])):
                if (gain[0] > 0) == (n % 2 == 0):
                    pays.append(par._replace(lower=lower, upper=upper))
                else:
                    moves.append(Moves(par.state, par.state, lower, upper))
        # A date on which the issuer never calls is still listed, with a chance of zero.
        return Date(date.t, tuple(pays or [date.pays[0]._replace(upper=0.0)]), tuple(moves))

    dates = [decided(date) if date.is_issuers_choice else date for date in timetable.dates]
    return replace(timetable, dates=tuple(dates))


def wait_for_payment(t: float, paid: float | None, model: LocalVol) -> float:
    """The value at t of 1 that is paid later."""
    if paid is None or paid == t:
        return 1.0
    at_expiry, then = model.carry.discount(np.array([t, paid]))
    return float(then / at_expiry)
