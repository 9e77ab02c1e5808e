"""The listed quotes that path dependence can move: those that may be exercised early."""

from functools import cached_property

import numpy as np
import torch
from torch import Generator, Tensor

from lovcli.arrays import Flags, Floats
from lovcli.calibration.targets.target import ShiftsAt
from lovcli.engine.device import check_differentiable, check_quote_steps
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.lov import Lov
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.black import black_vega, implied_vol
from lovcli.localvol.vanillas import PdePrices, Quotes
from lovcli.pricing.controlled import ControlBlocks, build_controls
from lovcli.pricing.exercise.in_sample import in_sample_prices
from lovcli.pricing.linearisation import linearise
from lovcli.settings import CalibrationSettings

_PAPER_VEGA_FLOOR = 0.01  # the paper's own
# The edge penalty starts this many half-spreads from the mid, to leave room for noise. Its weight
# makes it as large at the bid or ask as the pull toward the mid.
_EDGE_STARTS = 0.8
_EDGE_WEIGHT = 1 / (1 - _EDGE_STARTS) ** 2
# The loss grows only as a log past at least this much, which is a miss by 0.3 of a half-spread.
_LEAST_OUTLIER = 8.0
# On 300 quotes, an ℓ of cost 0.1, such as a tanh of amplitude 0.35, must cut the misfit by a tenth.
# It multiplies the misfit, so it shrinks more where the quotes are noisier.
_SHRINKAGE = 300.0


class AmericanQuotes:
    """A `Target`, priced under the local-vol exercise rule.

    The paper's loss is L = rms(w·(price − mid)) with w = 1/(vega·spread), and its threshold α is L
    with every price on its bid. A few quotes with floored vegas dominate both. So the robust
    objective floors vega at its median, adds a steep penalty near the bid and ask, limits the
    influence of outliers, and shrinks ℓ toward zero:

        mean[c·log(1 + (ω·z² + 25·(|z| − 0.8)₊²)/c)]·(1 + 300·shrinkage·cost(ℓ) / quotes),

    with z in half-spreads.
    """

    is_noisy = False

    def __init__(
        self, quotes: Quotes, local: PdePrices, grid: SimulationGrid, settings: CalibrationSettings
    ) -> None:
        check_quote_steps(int(grid.timeline.index(quotes.options.t).sum()))
        self.grid = grid
        carry, half_spread = grid.local_vol.carry, quotes.half_spread
        vol = implied_vol(carry, quotes.options, local.european)
        vega = np.maximum(np.nan_to_num(black_vega(carry, quotes.options, vol)), _PAPER_VEGA_FLOOR)
        self._settings, self._quotes, self._local = settings, quotes, local.price
        self._half_spread = grid.tensor(half_spread)
        self._local_errors = grid.tensor((local.price - quotes.mid) / half_spread)
        self._paper_weight = grid.tensor(1 / (2 * vega))
        self._robust_weight = grid.tensor(np.minimum(np.median(vega) / vega, 1.0) ** 2)
        self.threshold = float(np.sqrt(np.mean(1 / (2 * vega) ** 2)))
        typical = np.quantile(self._squares(self._local_errors).cpu().numpy(), 0.85)
        self._outlier_loss = max(_LEAST_OUTLIER, 4 * float(typical))

    def __len__(self) -> int:
        return len(self._quotes)

    @cached_property
    def controls(self) -> ControlBlocks:
        return list(build_controls(self.grid, self._quotes.options))

    def shifts(self, model: Lov, n_paths: int, generator: Generator) -> Tensor:
        if model.is_local_vol:
            return model.strength.new_zeros(len(self))
        shocks = draw_shocks(model, self.grid, n_paths, generator)
        return linearise(model, self.grid, self.controls, shocks, with_jacobian=False).shifts

    def differentiable_shifts(self, model: Lov, n_paths: int, generator: Generator) -> ShiftsAt:
        """Linear in the coefficients or, by the plain method, simulated anew at every call."""
        grid, settings = self.grid, self._settings
        if settings.method == "plain":
            most_paths = max(settings.initial_paths, settings.final_paths)
            check_differentiable(most_paths, grid.timeline.n_steps, model.corridors.count)
        shocks = draw_shocks(model, grid, n_paths, generator)
        if settings.method == "controlled":
            return linearise(model, grid, self.controls, shocks).shifts_at

        def simulated_anew(_: Tensor) -> Tensor:
            paths = simulate(model, grid, shocks)
            return in_sample_prices(self._quotes.options, paths) - grid.tensor(self._local)

        return simulated_anew

    def paper_loss(self, shifts: Tensor) -> Tensor:
        """L."""
        weighted = self._paper_weight * self._errors(shifts)
        return (weighted.square().mean() + 1e-20).sqrt()

    def misfit(self, shifts: Tensor, cost: Tensor | float) -> Tensor:
        if self._settings.objective == "paper":
            return self.paper_loss(shifts)
        scale = self._outlier_loss
        losses = scale * torch.log1p(self._squares(self._errors(shifts)) / scale)
        return losses.mean() * (1 + _SHRINKAGE * self._settings.shrinkage * cost / len(self))

    def prices(self, shifts: Tensor) -> Floats:
        return np.asarray(self._local + shifts.detach().cpu().numpy())

    def inside(self, shifts: Tensor) -> Flags:
        return self._quotes.inside(self.prices(shifts))

    def _errors(self, shifts: Tensor) -> Tensor:
        return self._local_errors + shifts / self._half_spread

    def _squares(self, z: Tensor) -> Tensor:
        return (
            self._robust_weight * z**2 + _EDGE_WEIGHT * (z.abs() - _EDGE_STARTS).clamp(min=0) ** 2
        )
