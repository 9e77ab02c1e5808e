"""The local-volatility exercise boundary."""

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.backward import ExpiryGrids, sweep
from lovcli.localvol.pde.scheme import build_steps
from lovcli.localvol.vanillas import Vanillas

_EXPIRIES = 3  # the first, the middle and the last: as many as one figure can show
_REFINEMENT = 12.0  # the boundary is read between nodes, with no extrapolation to help it


def boundary_table(model: LocalVol, options: Vanillas) -> pd.DataFrame:
    """`type`, `strike`, `maturity`, `t`, `spot` of the at-the-money options of three expiries.

    A put is exercised below `spot` and a call above. Dates with no exercise have no row.
    """
    early = options[options.may_exercise_early(model.carry)]
    expiries = early.by_expiry()
    rows = []
    for position in np.unique(np.linspace(len(expiries) - 1, 0, _EXPIRIES).round().astype(int)):
        expiry = early[expiries[position]] if expiries else early
        for sign in np.unique(expiry.sign):
            side = expiry[expiry.sign == sign]
            option = side[np.abs(side.strike - model.carry.spot).argsort()[:1]]
            label = ("call" if sign > 0 else "put", option.strike[0], option.t[0])
            rows += [(*label, *point) for point in _boundary(model, option)]
    return pd.DataFrame(rows, columns=["type", "strike", "maturity", "t", "spot"])


def _boundary(model: LocalVol, option: Vanillas) -> list[tuple[float, float]]:
    grid, timeline = ExpiryGrids(model, option.t[0], follow_forward=True)(_REFINEMENT)
    steps = build_steps(model, grid, timeline)
    # Nodes are ordered from the deepest in the money, so that calls and puts read alike.
    order = slice(None, None, -int(option.sign[0]))
    points = []
    for step, layer in zip(reversed(steps), sweep(grid, steps, option), strict=True):
        nodes = step.scale * grid.nodes[order]
        payoff = option.payoff(nodes)[0]
        exercised = np.flatnonzero(((layer.exercise_gain[0, order] > 0) & (payoff > 0))[1:-3]) + 1
        if len(exercised):
            near = slice(exercised[-1], exercised[-1] + 3)
            points.append(
                (step.start, _contact(nodes[near], (layer.values[0, order] - payoff)[near]))
            )
    return points[::-1]


def _contact(nodes: Floats, time_value: Floats) -> float:
    """The boundary near the first of 3 nodes. By smooth pasting, √(time value) is linear there."""
    near, far = np.sqrt(np.maximum(time_value[1:], 0.0))
    gaps_back = np.clip(near / (far - near), 0.0, 2.0) if far > near else 1.0
    return float(nodes[1] - gaps_back * (nodes[2] - nodes[1]))
