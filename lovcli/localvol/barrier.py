"""Knock-out options under local vol, by the backward PDE."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from lovcli.arrays import Floats
from lovcli.localvol.backward import ExpiryGrids
from lovcli.localvol.greeks import Greeks, greeks_on_grids
from lovcli.localvol.grids import SpotGrid, Timeline
from lovcli.localvol.model import LocalVol
from lovcli.localvol.scheme import PdeStep, build_steps
from lovcli.localvol.vanillas import Vanillas
from lovcli.products.barrier import Barrier
from lovcli.products.product import Option

_DAILY_DENSITY = 3.0


def knock_out(model: LocalVol, contract: Barrier) -> tuple[Floats, Greeks]:
    """The price and Greeks of the European option that dies, with no rebate, at the barrier."""
    up = contract.side > 0
    distance = np.log(contract.barrier / model.carry.spot) * contract.side
    if distance <= 0:
        return np.zeros(1), Greeks.zeros(1)
    option, usual = (
        Vanillas.of([Option(contract.t, contract.strike, contract.sign)]),
        ExpiryGrids(model, contract.t),
    )
    closes = np.array(contract.closes or ())

    def continuous_grids(refinement: float) -> tuple[SpotGrid, Timeline]:
        grid, timeline = usual(refinement)
        return _ending_at(grid, distance, up), timeline

    def daily_grids(refinement: float) -> tuple[SpotGrid, Timeline]:
        # Each close cuts the value off afresh, so the grid must resolve a day's move.
        grid, timeline = usual(refinement)
        n_steps = max(round(refinement), timeline.n_steps // len(closes))
        times = np.linspace(np.append(0.0, closes[:-1]), closes, n_steps + 1).ravel()
        return grid.denser(_DAILY_DENSITY), Timeline.through(times, model.carry)

    def daily_steps(market: LocalVol, grid: SpotGrid, timeline: Timeline) -> list[PdeStep]:
        # A node's cell survives by the share of it that lies short of the barrier.
        room = (contract.barrier - grid.nodes) * contract.side / np.gradient(grid.nodes)
        cut = csr_array(np.diag(np.clip(room + 0.5, 0.0, 1.0)))
        steps = build_steps(market, grid, timeline)
        for n in timeline.index(closes)[::-1]:
            steps.insert(n, steps[n - 1]._replace(start=steps[n - 1].end - 1e-10, drop=cut))
        return steps

    if contract.closes is None:
        return greeks_on_grids(model, option, continuous_grids)
    return greeks_on_grids(model, option, daily_grids, daily_steps)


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
