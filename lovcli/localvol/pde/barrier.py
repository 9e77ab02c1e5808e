"""Barriers and touches under local vol, by the backward PDE.

Each is a claim U that knocks out with no rebate, and one that has no barrier. With R the rebate:

    knock-out, R at expiry:   U pays payoff − R;                        V = U + R at expiry
    knock-out, R at the hit:  U pays payoff − R, and costs r·R a year;  V = U + R now
    knock-in:                 U pays payoff − R;                        V = the payoff's value − U
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.greeks.from_pde import BackwardProblem
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.backward import ExpiryGrids
from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.scheme import steps_backward
from lovcli.localvol.vanillas import Vanillas
from lovcli.products.knock import Knock

_DENSITY_FOR_CLOSES = 3.0  # times the nodes, to resolve one day's move at the barrier


@dataclass(frozen=True, kw_only=True)
class BarrierGrid(SpotGrid):
    """Each side has a pitch of its own, so that either end can lie on a level."""

    pitch_below: float
    absorbs: tuple[bool, bool] = (False, False)

    @classmethod
    def between(cls, grid: SpotGrid, distances: tuple[float, float]) -> "BarrierGrid":
        """Cut short at these log-distances below and above the spot, where it reaches so far."""
        counts = np.array([grid.origin, grid.size - 1 - grid.origin])
        reaches = grid.core * np.sinh(grid.pitch * counts)
        # A level close to the spot needs a fine core, or the few nodes between would set every gap.
        core = min(grid.core, *distances)
        spans = np.arcsinh(np.minimum(distances, reaches) / core)
        below, above = np.ceil(spans / grid.pitch - 1e-9).astype(int).tolist()
        return cls(
            *(grid.spot, core, spans[1] / above, below, below + above + 1),
            pitch_below=spans[0] / below,
            absorbs=(distances[0] <= reaches[0], distances[1] <= reaches[1]),
        )

    @cached_property
    def nodes(self) -> Floats:
        offsets = np.arange(self.size) - self.origin
        pitches = np.where(offsets < 0, self.pitch_below, self.pitch)
        return np.asarray(self.spot * np.exp(self.core * np.sinh(offsets * pitches)))

    @property
    def alive(self) -> Floats:
        alive = np.ones(self.size)
        alive[[0, -1]] = np.logical_not(self.absorbs)
        return alive


class KnockPde:
    """The PDE of a barrier or a touch whose monitoring has started."""

    def __init__(self, model: LocalVol, contract: Knock) -> None:
        self._model, self._contract = model, contract
        self._usual, self._closes = ExpiryGrids(model, contract.t), np.array(contract.closes or ())
        self.option = Vanillas.of([contract.option]) if contract.option else None
        spot = model.carry.spot
        below = math.log(spot / contract.lower) if contract.lower else math.inf
        self.distances = below, math.log(contract.upper / spot)
        """To the lower and the upper level, in log-spot."""

    @property
    def is_touched(self) -> bool:
        """Only a moved spot can make it so."""
        return self._contract.watches_start and min(self.distances) <= 0

    @property
    def problem(self) -> BackwardProblem:
        """V, less a knock-in's option. A touch has none: its payoff is cash."""

        def solve(market: LocalVol, grid: SpotGrid, timeline: Timeline) -> Floats:
            _, knock_out = deque(self.layers(market, grid, timeline), maxlen=1).pop()
            sign = -1 if self._contract.knocks_in else 1
            return sign * knock_out + self.cash(market, timeline.times[0])

        return BackwardProblem(self.grids, solve)

    def cash(self, market: LocalVol, since: float = 0.0) -> float:
        """The part of V that is certain."""
        contract = self._contract
        now, paid = market.carry.discount(np.array([since, contract.paid or contract.t]))
        if contract.knocks_in:
            return float(paid / now) if self.option is None else 0.0
        return contract.rebate * (1.0 if contract.rebate_at_hit else float(paid / now))

    def grids(self, refinement: float) -> tuple[BarrierGrid, Timeline]:
        (grid, timeline), closes = self._usual(refinement), self._closes
        if not len(closes):
            return BarrierGrid.between(grid, self.distances), timeline
        # Each close cuts the value off afresh, so the grid must resolve a day's move.
        n_steps = max(round(refinement), timeline.n_steps // len(closes))
        times = np.linspace(np.append(0.0, closes[:-1]), closes, n_steps + 1).ravel()
        dense = BarrierGrid.between(grid.denser(_DENSITY_FOR_CLOSES), (math.inf, math.inf))
        return dense, Timeline.through(times, self._model.carry)

    def layers(
        self, market: LocalVol, grid: SpotGrid, timeline: Timeline
    ) -> Iterator[tuple[float, Floats]]:
        """The start of each step, the last first, and U then: (1, nodes)."""
        contract, alive = self._contract, grid.alive
        wait = wait_for_payment(contract.t, contract.paid, market)
        payoff = grid.smoothed_payoff(self.option) if self.option else np.ones((1, grid.size))
        at_hit = contract.rebate if contract.rebate_at_hit else 0.0
        values = alive * (wait * (payoff - contract.rebate + at_hit) - at_hit)

        # At a close, a node's cell survives by the share of it that lies between the levels.
        levels = np.array([[contract.lower], [contract.upper]])
        edges = (levels - grid.nodes) / np.gradient(grid.nodes)
        survives = np.diff(np.clip(edges + 0.5, 0.0, 1.0), axis=0)
        closes = self._closes[self._closes > timeline.times[0]]
        watched = set(timeline.index(closes).clip(min=1).tolist())
        for n, step in steps_backward(market, grid, timeline):
            values = step.before_drop(values * survives if n + 1 in watched else values)
            if at_hit:
                interest = alive * at_hit * (1 - step.discount) / 2
                values = step.expectation(step.discount * values - interest) - interest
            else:
                values = step.expectation(step.discount * values)
            yield step.start, values


def wait_for_payment(t: float, paid: float | None, model: LocalVol) -> float:
    """The value at t of 1 that is paid later."""
    at_expiry, then = model.carry.discount(np.array([t, paid or t]))
    return float(then / at_expiry)
