"""What the trainer asks of each kind of quote that it fits."""

from collections.abc import Callable
from typing import Protocol

from torch import Generator, Tensor

from lovcli.arrays import Flags, Floats
from lovcli.engine.models.lov import Lov

ShiftsAt = Callable[[Tensor], Tensor]
"""From a model's coefficients to each quote's price less the target's base for it: (quotes,)."""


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
