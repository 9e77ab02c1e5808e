"""How far the market lets a candidate of `--bounds` move: limits on figures that it must keep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.calibration.targets import SimulatedQuotes, robust_squares
from lovcli.engine.batches import Batches, antithetic_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.settings import SENSITIVITY_CEILING
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.vanillas import ROUNDING, PdePrices, Quotes
from lovcli.pricing.controlled import build_controls, controlled_shift
from lovcli.pricing.gradients import linearise
from lovcli.pricing.pricer import Pricer
from lovcli.risk.bounds.candidates import MOST_DYNAMICS_WEIGHT, Candidates, Move

_USABLE = 0.85  # of the slack, leaving some for noise and for curvature
# Each costs a simulation of every quote. Were the quotes linear in the move, two would do.
_MAX_BACKTRACKS = 4
# Tables fit as well as the run's own if their mean squared error, in half-spreads, is no more than
# this much higher.
_MORE_ERROR = 1.0


class Limit(NamedTuple):
    """Figures that may each fall and rise only so far from the calibrated model's: (figures,)."""

    fall: Floats
    rise: Floats
    slopes: Floats
    """(figures, directions)."""
    change: Callable[[Move], Floats]
    """What a move really does to them, on fresh paths."""


@dataclass(frozen=True)
class Limits:
    """What every candidate must go on fitting."""

    listed: Quotes
    listed_local: PdePrices
    simulated: Sequence[SimulatedQuotes] = ()
    """Quoted contracts, the market's stickiness, and any VIX options that have no tables."""
    vix_with_tables: SimulatedQuotes | None = None
    """VIX options, to which each candidate's tables are fitted again."""

    def around(self, candidates: Candidates, pricer: Pricer) -> list[Limit]:
        limits = [_of_simulated(quotes, candidates, pricer) for quotes in self.simulated]
        movable = candidates.start.can_move(self.listed.options, pricer.grid.local_vol.carry)
        if movable.any() and candidates.shapes.any():
            local = self.listed_local.price[movable]
            limits.append(_of_listed(self.listed[movable], local, candidates, pricer))
        if self.vix_with_tables:
            limits.append(_of_vix_with_tables(self.vix_with_tables, candidates, pricer))
        return limits


def _of_listed(quotes: Quotes, local: Floats, candidates: Candidates, pricer: Pricer) -> Limit:
    """Each quote that the calibrated model prices between bid and ask stays there.

    Only ℓ counts. Under other dynamics, `calibrate` would fit the surface to the quotes again.
    """
    grid, start = pricer.grid, candidates.start
    blocks = list(build_controls(grid, quotes.options))

    def shocks(index: int) -> Batches[Tensor]:
        sizes = antithetic_batch_sizes(start, grid, 2 * pricer.n_auxiliary_paths)
        generator = seeded(pricer.seed, Stream.SEARCH, index)
        return Batches(sizes, partial(draw_shocks, start, grid), generator)

    @torch.no_grad()
    def batch_shifts(model: VolatilityModel, batch: Tensor) -> Floats:
        shifts, paths = np.zeros(len(quotes)), simulate(model, grid, batch)
        for rows, controls in blocks:
            shifts[rows] = to_numpy(controlled_shift(controls, paths, centred=True).mean(dim=0))
        return shifts

    def shifts_under(model: VolatilityModel) -> Floats:
        return fresh.mean(partial(batch_shifts, model))

    def with_its_shapes(move: Move) -> VolatilityModel:
        return candidates.moved_by(Move(move.weights * candidates.shapes.any(axis=1)))

    fresh = shocks(1)
    slopes = shocks(0).mean(lambda batch: to_numpy(linearise(start, grid, blocks, batch).jacobian))
    prices = local + shifts_under(candidates.calibrated)
    # The knots cannot hold every sensitivity exactly. So a move counts from where they start, as it
    # does for the contracts, lest that gap alone use up the slack of a tight quote.
    kept, shifts = quotes.inside(prices), shifts_under(start)
    return Limit(
        fall=(prices - quotes.bid + ROUNDING)[kept],
        rise=(quotes.ask - prices + ROUNDING)[kept],
        slopes=slopes[kept] @ candidates.shapes.T,
        change=lambda move: (shifts_under(with_its_shapes(move)) - shifts)[kept],
    )


def _of_simulated(quotes: SimulatedQuotes, candidates: Candidates, pricer: Pricer) -> Limit:
    def on_paths(n_paths: int, index: int) -> Callable[[VolatilityModel], Floats]:
        generator = seeded(pricer.seed, Stream.SEARCH, index)
        return quotes.on_common_shocks(candidates.start, n_paths, generator)

    slopes = candidates.slopes(on_paths(pricer.settings.paths, 3))
    prices_under = on_paths(4 * pricer.settings.paths, 4)
    prices = prices_under(candidates.start)
    low, high = quotes.allowed(prices)
    return Limit(
        fall=prices - low,
        rise=high - prices,
        slopes=slopes,
        change=lambda move: prices_under(candidates.moved_by(move)) - prices,
    )


def _of_vix_with_tables(quotes: SimulatedQuotes, candidates: Candidates, pricer: Pricer) -> Limit:
    """The tables can offset any small move, so only the check on fresh paths limits it."""
    generator = seeded(pricer.seed, Stream.SEARCH, 5)
    prices_under = quotes.on_common_shocks(candidates.start, 4 * pricer.settings.paths, generator)

    def misfit(model: VolatilityModel) -> Floats:
        return np.array([robust_squares(quotes.errors(prices_under(model))).mean()])

    own, slopes = misfit(candidates.start), np.zeros((1, len(candidates.names)))
    return Limit(
        own + 1,
        np.array([_MORE_ERROR]),
        slopes,
        lambda move: misfit(candidates.moved_by(move)) - own,
    )


class UnsolvedProgrammeError(Exception):
    """The linear programme ended without an optimum. The message is the solver's."""


class Slack:
    """Every limit as two rows: a figure's rise, and its fall."""

    def __init__(self, candidates: Candidates, limits: Sequence[Limit]) -> None:
        self._candidates, self._limits = candidates, limits
        self._slack = np.hstack([[], *(side for each in limits for side in (each.rise, each.fall))])
        rows = (sign * each.slopes for each in limits for sign in (1, -1))
        self._slopes = np.vstack([np.zeros((0, len(candidates.names))), *rows])

    def best_weights(self, wanted: Floats) -> Floats:
        """Maximise wanted·weights within the slack, ℓ's ceiling and the dynamics' weight.

        Each weight is a positive part less a negative one, which makes its size linear.
        """
        candidates = self._candidates
        shapes, is_dynamic = candidates.shapes.T, np.arange(len(wanted)) < candidates.n_dynamics
        rows = np.vstack([self._slopes, shapes, -shapes])
        room = SENSITIVITY_CEILING - np.outer([1, -1], candidates.centre).ravel()
        solved = linprog(
            np.append(-wanted, wanted) / np.abs(wanted).max(),
            np.vstack([np.hstack([rows, -rows]), np.tile(is_dynamic, 2)]),
            np.hstack([_USABLE * self._slack, room, MOST_DYNAMICS_WEIGHT]),
            bounds=(0, 1),
        )
        if not solved.success or solved.x is None:
            raise UnsolvedProgrammeError(solved.message)
        return np.asarray(np.subtract(*solved.x.reshape(2, -1)))

    def allowed_share(self, move: Move) -> float:
        """A share of the move at which fresh paths keep every figure within its limit."""
        share = 1.0
        for _ in range(_MAX_BACKTRACKS):
            changes = [each.change(move.scaled(share)) for each in self._limits]
            used = np.hstack([[], *(sign * change for change in changes for sign in (1, -1))])
            worst = float((used / np.maximum(self._slack, 1e-12)).max(initial=0.0))
            if worst <= 1:
                return share
            share *= _USABLE / worst
        return 0.0
