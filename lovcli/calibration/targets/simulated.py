"""Quotes that only a simulation can price, whatever the product."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Generator, Tensor

from lovcli.arrays import Flags, Floats
from lovcli.calibration.settings import CalibrationSettings
from lovcli.calibration.targets.target import ShiftsAt, shrunk
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.pricing.linearisation import Linearisation, slopes_along_shapes

PricesUnder = Callable[[VolatilityModel], Floats]

PATHS_A_PATH = 8
"""These quotes have no PDE as a control, so they get this many paths for each that a put gets."""
# Past this many tolerances, an error counts in proportion to its size and not to its square.
_OUTLIER = 2.0


class SimulatedQuotes(ABC):
    """A `Target` whose gradient comes from bumps on common shocks, so that payoffs may jump.

    `base` is what shifts are taken from, and `tolerance` the error that counts as one.
    """

    def __init__(
        self,
        grid: SimulationGrid,
        bid: Floats,
        ask: Floats,
        tolerance: Floats,
        base: Floats,
        settings: CalibrationSettings,
    ) -> None:
        self.grid, self.bid, self.ask, self.tolerance, self.base = grid, bid, ask, tolerance, base
        self._settings = settings
        self._jacobian: Tensor | None = None

    @abstractmethod
    def on_common_shocks(
        self, model: VolatilityModel, n_paths: int, generator: Generator
    ) -> PricesUnder:
        """Prices under any model like this one, all from one set of shocks."""

    @abstractmethod
    def allowed(self, prices: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest prices that fit the quotes as well as these do."""

    def __len__(self) -> int:
        return len(self.bid)

    def residuals(self, prices: Floats) -> Floats:
        """Numbers whose mean square is the misfit."""
        errors = (prices - (self.bid + self.ask) / 2) / self.tolerance
        return np.sign(errors) * to_numpy(_robust_squares(torch.from_numpy(errors)).sqrt())

    def shifts(self, model: Lov, n_paths: int, generator: Generator) -> Tensor:
        prices = self.on_common_shocks(model, PATHS_A_PATH * n_paths, generator)(model)
        return self.grid.tensor(prices - self.base)

    def differentiable_shifts(self, model: Lov, n_paths: int, generator: Generator) -> ShiftsAt:
        """The Jacobian costs a dozen simulations and changes little, so the first one is kept."""
        shifts = self.shifts(model, n_paths, generator)
        if self._jacobian is None:
            n_paths = PATHS_A_PATH * self._settings.initial_paths
            shapes, slopes = slopes_along_shapes(
                model, self.on_common_shocks(model, n_paths, generator)
            )
            self._jacobian = self.grid.tensor(slopes @ np.linalg.pinv(shapes.T))
        return Linearisation(shifts, self._jacobian, model.coefficients().detach()).shifts_at

    def misfit(self, shifts: Tensor, cost: Tensor | float) -> Tensor:
        gaps = shifts + self.grid.tensor(self.base - (self.bid + self.ask) / 2)
        squares = _robust_squares(gaps / self.grid.tensor(self.tolerance))
        return shrunk(squares, self._settings.shrinkage * cost)

    def prices(self, shifts: Tensor) -> Floats:
        return self.base + to_numpy(shifts)

    def inside(self, shifts: Tensor) -> Flags:
        prices = self.prices(shifts)
        return (self.bid <= prices) & (prices <= self.ask)


def _robust_squares(errors: Tensor) -> Tensor:
    return 2 * _OUTLIER**2 * ((1 + (errors / _OUTLIER).square()).sqrt() - 1)
