"""What a model must respect to count as fitting, each source as limits on some linear figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Generator, Tensor

from lovcli.arrays import Floats
from lovcli.engine.batches import Batches, antithetic_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.interpolation import hat_weights
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.vanillas import ROUNDING, PdePrices, Quotes
from lovcli.market.calendar import TRADING_DAYS
from lovcli.pricing.controlled import build_controls, controlled_shift
from lovcli.pricing.linearisation import linearise, slopes_along_shapes
from lovcli.pricing.pricer import Pricer
from lovcli.risk.bounds.candidates import CandidateModels

# Dynamics drift, and prices carry a premium for risk, so older closes make the limit no tighter.
_MOST_DAYS = 4 * TRADING_DAYS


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
