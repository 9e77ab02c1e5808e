"""How far the quotes let the sensitivity move."""

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.device import to_numpy
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.settings import SENSITIVITY_CEILING
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.prices import PdePrices
from lovcli.localvol.vanillas import ROUNDING, Quotes
from lovcli.pricing.controlled import build_controls, controlled_shift
from lovcli.pricing.linearisation import linearise
from lovcli.pricing.pricer import Pricer
from lovcli.risk.bounds.candidates import CandidateModels

_USABLE = 0.85  # of the slack, leaving some for noise and for curvature
_PULL_BACKS = 4


class QuoteSlack:
    """The distance to bid and ask of each quote that the calibrated model prices between them."""

    def __init__(
        self, candidates: CandidateModels, quotes: Quotes, local: PdePrices, pricer: Pricer
    ) -> None:
        grid, start = pricer.grid, candidates.moved_by(0.0)
        movable = start.can_move(quotes.options, grid.local_vol.carry)
        quotes = quotes[movable]
        self._candidates, self._grid, self._n_quotes = candidates, grid, len(quotes)
        self._blocks = list(build_controls(grid, quotes.options))

        def shocks(index: int) -> Tensor:
            generator = seeded(pricer.seed, Stream.SEARCH, index)
            return draw_shocks(start, grid, 2 * pricer.n_side_paths, generator)

        self._fresh_shocks = shocks(1)
        self._calibrated_shifts = self._shifts(candidates.calibrated)
        prices = local.price[movable] + self._calibrated_shifts
        self._kept = quotes.inside(prices)
        # Each quote gives two rows: its rise against the ask, and its fall against the bid.
        self._slack = np.hstack([(quotes.ask - prices), (prices - quotes.bid)]) + ROUNDING
        self._slack = self._slack[np.tile(self._kept, 2)]
        self._slopes = np.zeros((0, len(candidates.centre)))
        if self._blocks:
            jacobian = to_numpy(linearise(start, grid, self._blocks, shocks(0)).jacobian)
            self._slopes = np.vstack([jacobian[self._kept], -jacobian[self._kept]])

    def best_move(self, wanted: Floats) -> Floats:
        """The move with the largest product with `wanted`, were prices linear."""
        box = (
            np.array([-SENSITIVITY_CEILING, SENSITIVITY_CEILING]) - self._candidates.centre[:, None]
        )
        # Most quotes are too wide to be reached from anywhere in the box.
        binding = np.abs(self._slopes).sum(axis=1) * 2 * SENSITIVITY_CEILING > _USABLE * self._slack
        limits = _USABLE * self._slack[binding]
        solved = linprog(-wanted / np.abs(wanted).max(), self._slopes[binding], limits, bounds=box)
        return np.zeros_like(wanted) if solved.x is None else solved.x

    def allowed_share(self, move: Floats) -> float:
        """A share of the move at which fresh paths keep all the quotes inside."""
        share = 1.0
        for _ in range(_PULL_BACKS):
            change = self._shifts(self._candidates.moved_by(share * move)) - self._calibrated_shifts
            used = np.hstack([change[self._kept], -change[self._kept]])
            worst = float((used / np.maximum(self._slack, 1e-12)).max(initial=0.0))
            if worst <= 1:
                return share
            share *= _USABLE / worst
        return 0.0

    @torch.no_grad()
    def _shifts(self, model: VolatilityModel) -> Floats:
        shifts = np.zeros(self._n_quotes)
        if self._blocks:
            paths = simulate(model, self._grid, self._fresh_shocks)
            for rows, controls in self._blocks:
                shifts[rows] = to_numpy(controlled_shift(controls, paths, centred=True).mean(dim=0))
        return shifts
