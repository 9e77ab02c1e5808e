"""How far the limits let the sensitivity move."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import OptimizeResult, linprog

from lovcli.arrays import Floats
from lovcli.engine.settings import SENSITIVITY_CEILING
from lovcli.risk.bounds.candidates import CandidateModels
from lovcli.risk.bounds.limits import Limit

_USABLE = 0.85  # of the slack, leaving some for noise and for curvature
# Each costs a simulation of every quote. Were the quotes linear in the move, two would do.
_MAX_BACKTRACKS = 4


class UnsolvedProgrammeError(Exception):
    """The linear programme ended without an optimum. The message is the solver's."""


class Slack:
    """Every limit as two rows: a figure's rise, and its fall."""

    def __init__(self, candidates: CandidateModels, limits: Sequence[Limit]) -> None:
        self._candidates, self._limits = candidates, limits
        self._slack = np.hstack([[], *(side for each in limits for side in (each.rise, each.fall))])
        rows = (sign * each.slopes for each in limits for sign in (1, -1))
        self._slopes = np.vstack([np.zeros((0, len(candidates.centre))), *rows])

    def best_move(self, wanted: Floats) -> Floats:
        """Maximise wanted·move subject to slopes·move ≤ slack and |ℓ| ≤ its ceiling: (knots,)."""
        box = (
            np.array([-SENSITIVITY_CEILING, SENSITIVITY_CEILING]) - self._candidates.centre[:, None]
        )
        # Most quotes are too wide to be reached from anywhere in the box.
        binding = np.abs(self._slopes).sum(axis=1) * 2 * SENSITIVITY_CEILING > _USABLE * self._slack
        slopes, slack = self._slopes[binding], _USABLE * self._slack[binding]
        cost, shapes = -wanted / np.abs(wanted).max(), self._candidates.shapes
        if shapes is None:
            return _optimum(linprog(cost, slopes, slack, bounds=box))
        rows = np.vstack([slopes @ shapes.T, shapes.T, -shapes.T])
        ends = np.hstack([slack, box[:, 1], -box[:, 0]])
        return _optimum(linprog(shapes @ cost, rows, ends, bounds=(None, None))) @ shapes

    def allowed_share(self, move: Floats) -> float:
        """A share of the move at which fresh paths keep every figure within its limit."""
        share = 1.0
        for _ in range(_MAX_BACKTRACKS):
            changes = [each.change(share * move) for each in self._limits]
            used = np.hstack([[], *(sign * change for change in changes for sign in (1, -1))])
            worst = float((used / np.maximum(self._slack, 1e-12)).max(initial=0.0))
            if worst <= 1:
                return share
            share *= _USABLE / worst
        return 0.0


def _optimum(result: OptimizeResult) -> Floats:
    if not result.success:
        raise UnsolvedProgrammeError(result.message)
    return np.asarray(result.x)
