"""How far the limits let the sensitivity move."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from lovcli.arrays import Floats
from lovcli.engine.settings import SENSITIVITY_CEILING
from lovcli.risk.bounds.candidates import CandidateModels
from lovcli.risk.bounds.limits import Limit

_USABLE = 0.85  # of the slack, leaving some for noise and for curvature
_PULL_BACKS = 4


class Slack:
    """Every limit as two rows: a figure's rise, and its fall."""

    def __init__(self, candidates: CandidateModels, limits: Sequence[Limit]) -> None:
        self._candidates, self._limits = candidates, limits
        self._slack = np.hstack([[], *(side for each in limits for side in (each.rise, each.fall))])
        rows = (sign * each.slopes for each in limits for sign in (1, -1))
        self._slopes = np.vstack([np.zeros((0, len(candidates.centre))), *rows])

    def best_move(self, wanted: Floats) -> Floats:
        """The move with the largest product with `wanted`, were prices linear."""
        box = (
            np.array([-SENSITIVITY_CEILING, SENSITIVITY_CEILING]) - self._candidates.centre[:, None]
        )
        # Most quotes are too wide to be reached from anywhere in the box.
        binding = np.abs(self._slopes).sum(axis=1) * 2 * SENSITIVITY_CEILING > _USABLE * self._slack
        slopes, slack = self._slopes[binding], _USABLE * self._slack[binding]
        cost, shapes = -wanted / np.abs(wanted).max(), self._candidates.shapes
        if shapes is None:
            move = linprog(cost, slopes, slack, bounds=box).x
        else:
            rows = np.vstack([slopes @ shapes.T, shapes.T, -shapes.T])
            ends = np.hstack([slack, box[:, 1], -box[:, 0]])
            amounts = linprog(shapes @ cost, rows, ends, bounds=(None, None)).x
            move = None if amounts is None else amounts @ shapes
        return np.zeros_like(wanted) if move is None else move

    def allowed_share(self, move: Floats) -> float:
        """A share of the move at which fresh paths keep every figure within its limit."""
        share = 1.0
        for _ in range(_PULL_BACKS):
            changes = [each.change(share * move) for each in self._limits]
            used = np.hstack([[], *(sign * change for change in changes for sign in (1, -1))])
            worst = float((used / np.maximum(self._slack, 1e-12)).max(initial=0.0))
            if worst <= 1:
                return share
            share *= _USABLE / worst
        return 0.0
