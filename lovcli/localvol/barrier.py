"""Knock-out options under local vol, by the backward PDE."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from lovcli.arrays import Floats
from lovcli.localvol.backward import ExpiryGrids, values_today
from lovcli.localvol.greeks import BackwardProblem
from lovcli.localvol.grids import SpotGrid, Timeline
from lovcli.localvol.model import LocalVol
from lovcli.localvol.scheme import PdeStep, build_steps
from lovcli.localvol.vanillas import Vanillas
from lovcli.products.barrier import Barrier
from lovcli.products.product import Option

_DAILY_DENSITY = 3.0


class KnockOut:
    """The European option that dies, with no rebate, at a barrier that the spot is short of."""

    def __init__(self, model: LocalVol, contract: Barrier) -> None:
        self._model, self._contract = model, contract
        self._usual, self._closes = ExpiryGrids(model, contract.t), np.array(contract.closes or ())
        self.option = Vanillas.of([Option(contract.t, contract.strike, contract.sign)])
        self.distance = float(np.log(contract.barrier / model.carry.spot) * contract.side)

    @property
    def problem(self) -> BackwardProblem:
        def solve(market: LocalVol, grid: SpotGrid, timeline: Timeline) -> Floats:
            return values_today(grid, self.steps(market, grid, timeline), self.option)

        return BackwardProblem(self.grids, solve)

    def grids(self, refinement: float) -> tuple[SpotGrid, Timeline]:
        (grid, timeline), closes = self._usual(refinement), self._closes
        if self._contract.closes is None:
            return _ending_at(grid, self.distance, self._contract.side > 0), timeline
        # Each close cuts the value off afresh, so the grid must resolve a day's move.
        n_steps = max(round(refinement), timeline.n_steps // len(closes))
        times = np.linspace(np.append(0.0, closes[:-1]), closes, n_steps + 1).ravel()
        return grid.denser(_DAILY_DENSITY), Timeline.through(times, self._model.carry)

    def steps(self, market: LocalVol, grid: SpotGrid, timeline: Timeline) -> list[PdeStep]:
        """At a close, a node's cell survives by the share of it that lies short of the barrier."""
        steps, closes = build_steps(market, grid, timeline), self._closes
        room = (self._contract.barrier - grid.nodes) * self._contract.side / np.gradient(grid.nodes)
        cut = csr_array(diags_array(np.clip(room + 0.5, 0.0, 1.0)))
        for n in timeline.index(closes[closes > timeline.times[0]])[::-1].clip(min=1):
            steps.insert(n, steps[n - 1]._replace(start=steps[n - 1].end - 1e-10, drop=cut))
        return steps


def _ending_at(grid: SpotGrid, distance: float, up: bool) -> SpotGrid:
    """The grid with its last node on one side moved onto the barrier, if it reaches that far."""
    below, above = grid.origin, grid.size - 1 - grid.origin
    # A barrier close to the spot needs a fine core, or the few nodes between would set every gap.
    core = min(grid.core, distance)
    own_end, other_end = (above, below) if up else (below, above)
    own_reach, other_reach = grid.core * np.sinh(grid.pitch * np.array([own_end, other_end]))
    if distance > own_reach:
        return grid
    n_own = int(np.ceil(np.arcsinh(distance / core) / grid.pitch))
    pitch = float(np.arcsinh(distance / core)) / n_own
    n_other = int(np.ceil(np.arcsinh(other_reach / core) / pitch))
    return replace(
        grid,
        core=core,
        pitch=pitch,
        origin=n_other if up else n_own,
        size=n_own + n_other + 1,
        barrier_node=-1 if up else 0,
    )
