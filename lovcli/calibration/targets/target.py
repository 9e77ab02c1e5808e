"""What the trainer asks of each kind of quote, and the kinds that only a simulation can price."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np
from torch import Generator, Tensor

from lovcli.arrays import Flags, Floats
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import Array
from lovcli.pricing.linearisation import Linearisation
from lovcli.settings import CalibrationSettings

ShiftsAt = Callable[[Tensor], Tensor]
"""From a model's coefficients to each quote's price less the target's base for it: (quotes,)."""

PricesUnder = Callable[[VolatilityModel], Floats]

PATH_MULTIPLE = 8
"""These quotes have no PDE as a control variate, so they get this many times a put's paths."""
# Past this many tolerances, an error counts in proportion to its size and not to its square.
_OUTLIER = 2.0
# An ℓ of cost 0.1, such as a tanh of amplitude 0.35, counts as one quote missed by its tolerance.
_PRIOR_WEIGHT = 10.0


class Target(Protocol):
    """Quotes that a model's path dependence can move. `shifts` are as `ShiftsAt` gives them."""

    is_noisy: bool
    """Whether one epoch's paths leave an error in its prices that is as large as their spreads."""

    def __len__(self) -> int:
        """The number of quotes."""

    def shifts(self, model: Lov, n_paths: int, generator: Generator) -> Tensor:
        """The model's shifts on new paths."""

    def differentiable_shifts(self, model: Lov, n_paths: int, generator: Generator) -> ShiftsAt:
        """The same near the model's present coefficients, with a gradient in them."""

    def misfit(self, shifts: Tensor, cost: Tensor | float) -> Tensor:
        """What training minimises, a quote, given the `cost` of the sensitivity."""

    def prices(self, shifts: Tensor) -> Floats:
        """The base plus the shifts."""

    def inside(self, shifts: Tensor) -> Flags:
        """Which of those lie between bid and ask."""


class SimulatedQuotes(ABC):
    """A `Target` with noisy prices. It keeps nothing from one epoch to the next.

    `base` is what shifts are taken from, and `tolerance` the error that counts as one.
    """

    is_noisy = True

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

    @abstractmethod
    def on_common_shocks(
        self, model: VolatilityModel, n_paths: int, generator: Generator
    ) -> PricesUnder:
        """Prices under any model like this one, all from one set of shocks."""

    @abstractmethod
    def jacobian(self, model: Lov, n_paths: int, generator: Generator) -> Floats:
        """∂prices/∂(the model's coefficients): (quotes, coefficients)."""

    @abstractmethod
    def allowed(self, prices: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest prices that fit the quotes as well as these do."""

    def __len__(self) -> int:
        return len(self.bid)

    def errors(self, prices: Floats) -> Floats:
        """From the mid, in tolerances."""
        return (prices - (self.bid + self.ask) / 2) / self.tolerance

    def shifts(self, model: Lov, n_paths: int, generator: Generator) -> Tensor:
        prices = self.on_common_shocks(model, PATH_MULTIPLE * n_paths, generator)(model)
        return self.grid.tensor(prices - self.base)

    def differentiable_shifts(self, model: Lov, n_paths: int, generator: Generator) -> ShiftsAt:
        """A Jacobian's noise matters less than a price's, so it takes a quarter of the paths."""
        shifts = self.shifts(model, n_paths, generator)
        jacobian = self.grid.tensor(self.jacobian(model, PATH_MULTIPLE * n_paths // 4, generator))
        return Linearisation(shifts, jacobian, model.coefficients().detach()).shifts_at

    def misfit(self, shifts: Tensor, cost: Tensor | float) -> Tensor:
        """The cost is added, so that it still determines ℓ when a few quotes are met exactly."""
        errors = self.grid.tensor(self.errors(self.base)) + shifts / self.grid.tensor(
            self.tolerance
        )
        prior = _PRIOR_WEIGHT * self._settings.shrinkage * cost
        return (robust_squares(errors).sum() + prior) / len(self)

    def prices(self, shifts: Tensor) -> Floats:
        return self.base + to_numpy(shifts)

    def inside(self, shifts: Tensor) -> Flags:
        prices = self.prices(shifts)
        return (self.bid <= prices) & (prices <= self.ask)


def robust_squares(errors: Array) -> Array:
    """The pseudo-Huber loss ρ(e) = 2k²·(√(1 + e²/k²) − 1), which is e² for small errors."""
    return 2 * _OUTLIER**2 * ((1 + (errors / _OUTLIER) ** 2) ** 0.5 - 1)


def robust_weights(errors: Floats) -> Floats:
    """ρ'(e) / 2e: the weights under which least squares has the same optimum."""
    return 1 / np.hypot(1, errors / _OUTLIER)
