"""Continuously monitored knock-out options under local vol, by the backward PDE."""

from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.backward import ExpiryGrids
from lovcli.localvol.greeks import Greeks, greeks_on_grids
from lovcli.localvol.grids import SpotGrid, Timeline
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import Vanillas


def knock_out(model: LocalVol, option: Vanillas, barrier: float, up: bool) -> tuple[Floats, Greeks]:
    """The price and Greeks of one European option that dies, with no rebate, at the barrier."""
    distance = np.log(barrier / model.carry.spot) * (1 if up else -1)
    if distance <= 0:
        return np.zeros(1), Greeks(*np.zeros((4, 1)))

    usual = ExpiryGrids(model, option.t[0])

    def grids(refinement: float) -> tuple[SpotGrid, Timeline]:
        grid, timeline = usual(refinement)
        return _ending_at(grid, distance, up), timeline

    return greeks_on_grids(model, option, grids)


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
