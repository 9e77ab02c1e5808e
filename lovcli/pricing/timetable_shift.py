"""A model's shift of a barrier, a touch or a note from local vol, with no payoff sampled.

With G = ½X²·∂²U/∂X² of each of the `Timetable`'s claims, a the path's holding of that claim, and D
the discount, Itô's formula gives

    shift = E[Σ D·a·G·(σ² − σ²_loc)·Δt].

That has a small part of a raw payoff's noise, and no path's value jumps when it is bumped. In a
centred model any function of the time and the spot can take the place of a·G, to a mean of zero. So
local vol's mean holding at each spot is taken from a, as a control variate.
"""

import math
from collections.abc import Hashable
from dataclasses import fields
from functools import cached_property
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats, Indices
from lovcli.engine.interpolation import Cells, asinh
from lovcli.engine.simulation import can_compile
from lovcli.localvol.greeks.bumps import with_funding
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.timetable import BarrierGrid, Gammas, TimetablePde, with_calls_decided
from lovcli.pricing.controlled import gamma_integral
from lovcli.pricing.observations import SimulatedObservations
from lovcli.products.conditions import Value, at_least
from lovcli.products.timetable import Date, Timetable, option_pays

# G is held constant over this last share of the steps before each of a note's dates. On a
# three-year note under PDV, that cuts the noise of the shift's vega to under a third, and moves the
# shift by 0.3%. A share of a half moves it by 2%.
_SHARP_SHARE = 0.25
# Each process caches this much of gamma tables: enough for 200 contracts in all their scenarios.
_KEPT_BYTES = 200 * 2**20


class GammaTables:
    """The PDEs behind the shifts of some contracts, kept for further scenarios and rounds."""

    def __init__(self) -> None:
        self._solvers: dict[Hashable, _Solver] = {}
        self._n_bytes = 0

    def of(
        self,
        timetable: Timetable,
        spread: float,
        today: LocalVol,
        market: LocalVol,
        refinement: float,
    ) -> tuple[Timetable, Gammas]:
        """The timetable with its calls decided, and G in a market at a funding spread.

        G has one more row: minus its mean over the holdings at each spot.

        A market near today's takes today's grids, which keeps differences between them smooth.
        """
        key = timetable, spread, id(today), refinement
        solver = self._solvers.get(key) or _Solver(timetable, spread, today, refinement)
        if not solver.serves(market.carry.spot):
            solver = _Solver(timetable, spread, market, refinement)
            return solver.timetable, solver.solve(market)
        market = today if _differs_in_spot_alone(market, today) else market
        if id(market) in solver.solved:
            return solver.timetable, solver.solved[id(market)][1]
        gammas = solver.solve(market)
        if self._n_bytes < _KEPT_BYTES:
            # Each market is kept with its table, so that no other can take its id.
            self._solvers[key], solver.solved[id(market)] = solver, (market, gammas)
            self._n_bytes += gammas.table.nbytes
        return solver.timetable, gammas


class _Solver:
    def __init__(
        self, timetable: Timetable, spread: float, today: LocalVol, refinement: float
    ) -> None:
        self._spread, self._today, funded = spread, today, with_funding(today, spread)
        self.timetable = with_calls_decided(funded, timetable)
        self._pde = TimetablePde(funded, self.timetable)
        self._grids, self._deviation = self._pde.grids(refinement), today.deviation(timetable.t)
        self.solved: dict[int, tuple[LocalVol, Gammas]] = {}

    def serves(self, spot: float) -> bool:
        """The grids reach five deviations, so they hold the paths from a spot within one."""
        corridor, own = self.timetable.corridor, self._today.carry.spot
        is_touched = corridor is not None and corridor.is_touched_at(own)
        return spot == own or (abs(math.log(spot / own)) < self._deviation and not is_touched)

    def solve(self, market: LocalVol) -> Gammas:
        gammas = self._pde.gammas(with_funding(market, self._spread), *self._grids)
        control = -(self._holdings * gammas.table).sum(axis=1, keepdims=True)
        return gammas._replace(table=np.concatenate([gammas.table, control], axis=1, dtype="f4"))

    @cached_property
    def _holdings(self) -> Floats:
        return self._pde.holdings(*self._grids).astype(np.float32)


def _differs_in_spot_alone(market: LocalVol, today: LocalVol) -> bool:
    curves = (field.name for field in fields(today.carry) if field.name != "spot")
    return market.surface is today.surface and all(
        np.array_equal(getattr(market.carry, name), getattr(today.carry, name)) for name in curves
    )


def timetable_shift(
    timetable: Timetable,
    paths: SimulatedObservations,
    centred: bool,
    tables: GammaTables,
    today: LocalVol,
    refinement: float,
    spread: float = 0.0,
) -> Tensor:
    """Return the shift in money on each path, with G from a PDE of this refinement: (paths,)."""
    timetable, gammas = tables.of(timetable, spread, today, paths.grid.local_vol, refinement)
    table = _on_simulated_steps(gammas, paths.funded(spread), _steps_read(timetable, paths))
    table, corridor = table if centred else table[:, :-1].contiguous(), timetable.corridor
    knocks, n_watched = paths.grid.tensor(timetable.knock_matrix.T), timetable.n_watched
    held = paths.grid.tensor(np.array(timetable.start))[:, None].repeat(1, paths.log_spot.shape[1])
    if corridor and corridor.is_touched_at(paths.grid.spot):
        held = _after_knocks(held, knocks, n_watched, 0.0)
    on_closes = paths.survival_on_closes(corridor) if corridor and corridor.closes else None

    shift, first = torch.zeros_like(held[0]), 0
    times = tuple(dict.fromkeys(date.t for date in timetable.dates))
    sharpness = paths.sharpness(times) if times[1:] else None
    for number, (t, dates) in enumerate(groupby(timetable.dates, key=lambda date: date.t)):
        steps = slice(first, first := paths.date(t))
        sums, alive = _sums(table, gammas.grid, timetable, paths, steps, on_closes)
        shift = shift + ((held + knocks @ held) * sums[: len(held)]).sum(dim=0)
        shift = shift + sums[-1] if centred else shift
        held = _after_knocks(held, knocks, n_watched, alive)
        for date in dates if t < timetable.t else ():
            held = _after_date(
                held, date, paths.spot(t), None if sharpness is None else sharpness[number]
            )
    if timetable.besides and not centred:
        pays = option_pays(timetable.besides, timetable.dates[-1].pays[-1].paid)
        option = Timetable((1.0,), (Date(timetable.t, (pays,)),))
        return shift + timetable_shift(option, paths, centred, tables, today, refinement, spread)
    return shift


def _steps_read(timetable: Timetable, paths: SimulatedObservations) -> Indices:
    """For each of the simulation's steps, the one whose G it takes: its own, but near a date.

    G is sharpest just before a note's date, and a bump that moves a path across it there makes most
    of a Greek's noise. So smoothed paths keep G from a little earlier.
    """
    steps, corridor = np.arange(paths.date(timetable.t)), timetable.corridor
    if not paths.smoothed or len(timetable.dates) == 1:
        return steps
    ends = np.array([0, *(paths.date(date.t) for date in timetable.dates)])
    # Closes as frequent as the steps would leave no step to hold G over.
    if corridor and corridor.closes and len(corridor.closes) < _SHARP_SHARE * len(steps):
        ends = np.append(ends, [paths.date(t) for t in corridor.closes])
    ends = np.unique(ends)
    last = np.minimum(ends[1:] - (_SHARP_SHARE * np.diff(ends)).astype(int), ends[1:] - 1)
    return np.asarray(np.minimum(steps, last[ends.searchsorted(steps, side="right") - 1]))


def _on_simulated_steps(gammas: Gammas, paths: SimulatedObservations, read: Indices) -> Tensor:
    """D·G·Δt on each of the simulation's steps, with G from those `read`: (steps, rows, nodes)."""
    grid, last, n_steps = paths.grid, len(gammas.table) - 1, len(read)
    position = np.interp(grid.timeline.times[read] + 1e-9, gammas.times, np.arange(last + 2))
    before = np.minimum(position.astype(int), last)
    share = np.where(gammas.is_fixed_at_end[before], 0.0, position - before)
    table = torch.from_numpy(gammas.table).to(grid.device)
    earlier, later = (table[torch.from_numpy(n)] for n in (before, np.minimum(before + 1, last)))
    shares, scales = grid.tensor(
        np.array([share, (grid.discount[:-1] * grid.timeline.steps)[:n_steps]])
    )
    return earlier.lerp_(later, shares[:, None, None]).mul_(scales[:, None, None])


def _sums(
    table: Tensor,
    nodes: BarrierGrid,
    timetable: Timetable,
    paths: SimulatedObservations,
    steps: slice,
    on_closes: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Return each row's Σ table·(σ² − σ²_loc) over some steps, and the chance of no knock in them.

    They are (rows, paths) and (paths,). A watched row's sum stops at the knock.
    """
    assert paths.excess_variance is not None
    n_watched, (lower, upper) = timetable.n_watched, timetable.always_between
    shift = math.log(paths.grid.spot / nodes.spot)
    table, excess = table[steps], paths.excess_variance[steps]
    log_spot = paths.log_spot[steps.start : steps.stop + 1]
    survival = None if on_closes is None else on_closes[steps.start + 1 : steps.stop + 1]
    if can_compile(log_spot):
        from lovcli.engine.compiled.integrals import Layout, gamma_sums

        numbers = shift, 1 / nodes.core, 1 / nodes.pitch_below, 1 / nodes.pitch, nodes.origin
        layout = Layout(*map(np.float32, numbers))
        bridge = paths.bridge(lower, upper, steps.start, steps.stop)
        given = (excess[:0] if survival is None else survival).numpy()
        sums, alive = gamma_sums(table.numpy(), n_watched, layout, bridge, excess.numpy(), given)
        return torch.from_numpy(sums), torch.from_numpy(alive)

    if survival is None:
        survival = paths.survival(lower, upper, steps.start, steps.stop)[1:]
    u = asinh((log_spot[:-1] + shift) / nodes.core)
    position = torch.where(u < 0, u / nodes.pitch_below, u / nodes.pitch) + nodes.origin
    left, share = Cells.locate(position, nodes.size)
    passed = torch.cat([torch.ones_like(survival[:1]), survival[:-1]])
    rows = []
    for number, row in enumerate(table.unbind(1)):
        gamma = torch.lerp(row.gather(1, left), row[:, 1:].gather(1, left), share)
        by_step = reversed([*zip(gamma, excess, passed, strict=True)])
        rows.append(gamma_integral(by_step) if number < n_watched else (gamma * excess).sum(dim=0))
    return torch.stack(rows), survival.prod(dim=0)


def _after_knocks(held: Tensor, knocks: Tensor, n_watched: int, alive: Tensor | float) -> Tensor:
    """The holdings (states, paths), once the watched ones have passed with this chance."""
    if not n_watched:
        return held
    kept = torch.cat([held[:n_watched] * alive, held[n_watched:]])
    return kept + knocks @ (held - kept)


def _after_date(held: Tensor, date: Date, spot: Tensor, sharpness: Tensor | None) -> Tensor:
    """The holdings after a date's moves."""
    over: dict[float, Value] = {0.0: 1.0}
    for level in {x for move in date.moves for x in (move.lower, move.upper)} - {0.0}:
        over[level] = at_least(spot, level, sharpness).chance
    after = [torch.zeros_like(held[0])] * len(held)
    for state, to, lower, upper, weight in date.moves:
        after[to] = after[to] + weight * (over[lower] - over[upper]) * held[state]
    return torch.stack(after)
