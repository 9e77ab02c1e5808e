"""The models that `--bounds` ranges over, and how far the data let them move.

Each source that a run was fitted to gives limits on some figures that are linear in the move.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy.optimize import OptimizeResult, linprog
from torch import Generator, Tensor

from lovcli.arrays import Floats
from lovcli.engine.batches import Batches, antithetic_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.interpolation import hat_weights
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities import Knots, KnotTable
from lovcli.engine.settings import SENSITIVITY_CEILING, Architecture
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.vanillas import ROUNDING, PdePrices, Quotes
from lovcli.market.calendar import TRADING_DAYS
from lovcli.pricing.controlled import build_controls, controlled_shift
from lovcli.pricing.gradients import linearise, slopes_along_shapes
from lovcli.pricing.pricer import Pricer

# Dynamics drift, and prices carry a premium for risk, so older closes make the limit no tighter.
_MOST_DAYS = 4 * TRADING_DAYS

_USABLE = 0.85  # of the slack, leaving some for noise and for curvature
# Each costs a simulation of every quote. Were the quotes linear in the move, two would do.
_MAX_BACKTRACKS = 4


class CandidateModels:
    """The calibrated model with any bounded, multiplicative values on the knots.

    Where slopes come from bumps, moves are confined to `shapes`, along which those are known.
    """

    def __init__(self, calibrated: VolatilityModel, device: torch.device, by_bumps: bool) -> None:
        self.calibrated, self._device = calibrated, device
        self.knots = Knots(calibrated.corridors.scales, False, Architecture()).to(device)
        by_bumps = by_bumps or calibrated.dynamics is not None
        self.shapes = to_numpy(self.knots.smooth_shapes()) if by_bumps else None
        self.centre = np.zeros(np.prod(self.knots.shape))
        if isinstance(calibrated, Lov):
            values = calibrated.strength * self.knots.coefficients(calibrated.sensitivity)
            values = calibrated.relative(values)
            self.centre = to_numpy(values).ravel().clip(-SENSITIVITY_CEILING, SENSITIVITY_CEILING)
        self.start = self.moved_by(0.0)

    def moved_by(self, move: Floats | float) -> Lov:
        values = torch.tensor(self.centre + move, dtype=torch.float32, device=self._device)
        if self.calibrated.dynamics is not None:
            assert isinstance(self.calibrated, Lov)
            return self.calibrated.with_knot_values(self.knots, values)
        table = KnotTable(self.knots, values)
        return Lov(self.calibrated.corridors, table, self.knots, additive=False).to(self._device)


class SimulatedQuotes(Protocol):
    """Quotes that calibration fitted by simulation."""

    def on_common_shocks(
        self, model: VolatilityModel, n_paths: int, generator: Generator
    ) -> Callable[[VolatilityModel], Floats]: ...

    def allowed(self, prices: Floats) -> tuple[Floats, Floats]: ...


class Limit(NamedTuple):
    """Figures that may each fall and rise only so far from the calibrated model's: (figures,)."""

    fall: Floats
    rise: Floats
    slopes: Floats
    """(figures, knots)."""
    change: Callable[[Floats], Floats]
    """What a move of the knots' values really does to them, on fresh paths."""


@dataclass(frozen=True)
class Limits:
    """The sources that a run was fitted to."""

    listed: Quotes
    listed_local: PdePrices
    simulated: Sequence[SimulatedQuotes] = ()
    returns: Floats | None = None
    """Daily log-returns, NaN where one is unknown."""

    def around(self, candidates: CandidateModels, pricer: Pricer) -> list[Limit]:
        limits = [_of_simulated(quotes, candidates, pricer) for quotes in self.simulated]
        movable = candidates.start.can_move(self.listed.options, pricer.grid.local_vol.carry)
        if movable.any():
            local = self.listed_local.price[movable]
            limits.append(_of_listed(self.listed[movable], local, candidates, pricer))
        if self.returns is not None:
            limits.append(_of_history(self.returns, candidates))
        return limits


def _of_listed(quotes: Quotes, local: Floats, candidates: CandidateModels, pricer: Pricer) -> Limit:
    """Each quote that the calibrated model prices between bid and ask stays there."""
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

    fresh = shocks(1)
    slopes = shocks(0).mean(lambda batch: to_numpy(linearise(start, grid, blocks, batch).jacobian))
    prices = local + shifts_under(candidates.calibrated)
    # The knots cannot hold every sensitivity exactly. So a move counts from where they start, as it
    # does for the contracts, lest that gap alone use up the slack of a tight quote.
    kept, shifts = quotes.inside(prices), shifts_under(start)
    return Limit(
        fall=(prices - quotes.bid + ROUNDING)[kept],
        rise=(quotes.ask - prices + ROUNDING)[kept],
        slopes=slopes[kept],
        change=lambda move: (shifts_under(candidates.moved_by(move)) - shifts)[kept],
    )


def _of_simulated(quotes: SimulatedQuotes, candidates: CandidateModels, pricer: Pricer) -> Limit:
    def on_paths(n_paths: int, index: int) -> Callable[[Lov], Floats]:
        generator = seeded(pricer.seed, Stream.SEARCH, index)
        return quotes.on_common_shocks(candidates.start, n_paths, generator)

    shapes, slopes = slopes_along_shapes(candidates.start, on_paths(pricer.settings.paths, 3))
    prices_under = on_paths(2 * pricer.settings.paths, 4)
    prices = prices_under(candidates.start)
    low, high = quotes.allowed(prices)
    return Limit(
        fall=prices - low,
        rise=high - prices,
        slopes=slopes @ np.linalg.pinv(shapes.T),
        change=lambda move: prices_under(candidates.moved_by(move)) - prices,
    )


def _of_history(returns: Floats, candidates: CandidateModels) -> Limit:
    """No slice of ℓ may change the log-variance of past days by more than their closes can hide.

    A log-variance measured from n days has a standard error of √(2/n). Each principal way in which
    ∫ℓ·O varied over those days is held to that, in root mean square.
    """
    knots, kappa = candidates.knots, candidates.start.corridors.kappa
    log_spots = torch.from_numpy(np.nan_to_num(returns[-_MOST_DAYS:]).cumsum()).float()
    n_lags = min(TRADING_DAYS // 2, len(log_spots) // 2)
    windows = log_spots.unfold(0, n_lags + 1, 1)
    weights = torch.softmax(kappa / TRADING_DAYS * torch.arange(n_lags), dim=0)
    features = weights @ hat_weights(windows[:, :-1] - windows[:, -1:], knots.offsets.cpu())
    variances, ways = np.linalg.eigh(np.cov(to_numpy(features).T))
    one_slice = np.sqrt(variances.clip(min=0))[:, None] * ways.T
    slopes = np.kron(np.eye(knots.shape[0] * knots.shape[1]), one_slice)
    noise = np.full(len(slopes), np.sqrt(2 / len(windows)))
    return Limit(noise, noise, slopes, change=lambda move: slopes @ move)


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
