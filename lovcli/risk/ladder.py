"""Values after large moves of the spot and of the local vol: each point is a full repricing."""

from collections.abc import Sequence

import numpy as np

from lovcli.engine.shocks import N_REPLICATES
from lovcli.localvol.greeks.bumps import with_spot, with_vol_shift
from lovcli.pricing.scenario import Scenario
from lovcli.progress import with_progress
from lovcli.risk.differences import Difference, Replicates, evaluate
from lovcli.risk.groups import ContractGroup

# Each point is a difference from today on like grids and common random numbers. Their errors mostly
# cancel, so the grids may be coarser and the paths fewer than a price's.
_REFINEMENT = 1.0
_PATH_DIVISOR = 2


def group_changes(group: ContractGroup, moves: Sequence[tuple[float, float]]) -> Replicates:
    """The change in each contract's value, in money, under the name `str(move)`."""
    today = group.pricer.grid
    markets = {
        str((spot, vol)): with_vol_shift(with_spot(today.local_vol, today.spot * (1 + spot)), vol)
        for spot, vol in moves
        if spot or vol
    }
    solved_today, *solved = with_progress(
        lambda market: group.pde_values(market, _REFINEMENT),
        [today.local_vol, *markets.values()],
        "PDEs for the ladder",
    )
    unchanged = np.zeros((N_REPLICATES, len(solved_today)))
    changes = {
        name: values - solved_today + unchanged
        for name, values in zip(markets, solved, strict=True)
    }
    base, paths = (
        Scenario(today),
        group.simulated_parts(0, group.pricer.settings.paths // _PATH_DIVISOR),
    )
    weights = {name: {Scenario(today, market): 1.0, base: -1.0} for name, market in markets.items()}
    live = [
        rows & (group.smooth_ranges > 0) for rows in (group.has_local_remainder, group.has_shift)
    ]
    parts = [
        ([Difference(name, rows, weights[name]) for name in markets], values_in)
        for rows, values_in in zip(live, paths, strict=True)
    ]
    for found in evaluate(parts, "scenarios for the ladder"):
        changes = {name: change + found[name] for name, change in changes.items()}
    return {str(move): changes.get(str(move), unchanged) for move in moves}
