"""The paper's Algorithm 2: simulate, price, step the sensitivity by Adam, repeat.

An epoch is one simulation on new paths and many Adam steps on its linearisation; the plain method
simulates again for each step. Each epoch is scored before it trains, so its figures are out of
sample.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.calibration.adam import Adam
from lovcli.calibration.linearise import linearise
from lovcli.calibration.loss import Loss
from lovcli.calibration.plain import in_sample_prices
from lovcli.calibration.settings import CalibrationSettings
from lovcli.engine.lattice import Lattice
from lovcli.engine.limits import check_differentiable, check_paths, check_quote_steps
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.prices import PdePrices
from lovcli.localvol.vanillas import Quotes
from lovcli.pricing.controls import build_controls

_NETWORK_RATE, _CLOSED_FORM_RATE = 0.005, 0.03
_FEW_PARAMETERS = 100
_LEAST_GAIN = 0.02
_STRENGTHS = (1.0, 0.5, 0.25)


class Epoch(NamedTuple):
    """A row of training.csv. `sensitivity` is the root mean square of ℓ over the local variance."""

    epoch: int
    paths: int
    loss: float
    threshold: float
    objective: float
    inside: float
    sensitivity: float
    trained_objective: float
    """What the epoch's own paths promised after its steps; NaN if that would cost a simulation."""


@dataclass(frozen=True)
class Validation:
    """The strength kept, with the prices and the paper's loss that fresh paths give it."""

    strength: float
    prices: Floats
    loss: float
    local_loss: float


class Trainer:
    """Fits `model` in place to quotes whose prices it can move.

    A `warm` model was trained before, and stops as soon as an epoch finds nothing more to gain.
    """

    def __init__(
        self,
        model: Lov,
        lattice: Lattice,
        quotes: Quotes,
        local: PdePrices,
        settings: CalibrationSettings,
        seed: int,
        warm: bool = False,
    ) -> None:
        self.model, self.lattice, self.settings = model, lattice, settings
        self.loss = Loss(quotes, local, lattice, settings)
        self._warm, self._options = warm, quotes.options
        self.history: list[Epoch] = []
        self._seed, self._local = seed, lattice.tensor(local.price)
        most_paths = max(settings.initial_paths, settings.final_paths)
        check_paths(most_paths, lattice.timeline.n_steps, model.corridors.count)
        if settings.method == "plain":
            check_differentiable(most_paths, lattice.timeline.n_steps, model.corridors.count)
        check_quote_steps(int(lattice.timeline.index(quotes.options.t).sum()))
        self._blocks = list(build_controls(lattice, quotes.options))
        few = sum(p.numel() for p in model.parameters()) < _FEW_PARAMETERS
        rate = settings.learning_rate or (_CLOSED_FORM_RATE if few else _NETWORK_RATE)
        self._adam = Adam(list(model.parameters()), rate)

    def train(self) -> Iterator[Epoch]:
        """Yield each epoch once it has trained, until there is a reason to stop."""
        while self.stop_reason is None:
            self.history.append(self._epoch(len(self.history)))
            yield self.history[-1]

    def _epoch(self, number: int) -> Epoch:
        model, loss, settings = self.model, self.loss, self.settings
        n_paths = settings.final_paths if number >= settings.grow_after else settings.initial_paths
        shifts_at = self._pricing_on(self._shocks(n_paths, Stream.TRAINING, number))

        def evaluate() -> tuple[Tensor, Tensor]:
            coefficients = model.coefficients()
            shifts = shifts_at(coefficients)
            return shifts.detach(), loss.objective(shifts, model.cost(coefficients))

        size = model.size(model.coefficients()).sqrt().item()
        shifts, objective = evaluate()
        before = objective.item()
        for step in range(settings.steps_per_epoch):
            self._adam.step(evaluate()[1] if step else objective)
        after = math.nan if settings.method == "plain" else evaluate()[1].item()
        return Epoch(
            number,
            n_paths,
            loss=loss.paper(shifts).item(),
            threshold=loss.threshold,
            objective=before,
            inside=loss.inside(shifts),
            sensitivity=size,
            trained_objective=after,
        )

    def _pricing_on(self, shocks: Tensor) -> Callable[[Tensor], Tensor]:
        """From the model's coefficients to the quotes' shifts from local vol, on these shocks."""
        if self.settings.method == "controlled":
            return linearise(self.model, self.lattice, self._blocks, shocks).shifts_at

        def simulated_anew(_: Tensor) -> Tensor:
            paths = simulate(self.model, self.lattice, shocks, with_bands=True)
            return in_sample_prices(self._options, paths) - self._local

        return simulated_anew

    @property
    def stop_reason(self) -> str | None:
        """`threshold`, `plateau` or `max_epochs`. Being under α alone is no reason to stop."""
        if self._warm and self.history:
            last = self.history[-1]
            if last.trained_objective > (1 - _LEAST_GAIN) * last.objective:
                return "plateau"
        best, stalled = math.inf, 0
        for epoch in self.history:
            if epoch.objective < (1 - _LEAST_GAIN) * best:
                best, stalled = epoch.objective, 0
            elif epoch.epoch >= self.settings.grow_after:
                stalled += 1
        patience = self.settings.patience
        if (
            stalled >= math.ceil(patience / 2)
            and self.history[-1].loss <= self.history[-1].threshold
        ):
            return "threshold"
        if stalled >= patience:
            return "plateau"
        return "max_epochs" if len(self.history) >= self.settings.max_epochs else None

    def validate(self) -> Validation:
        """Weaken the sensitivity, to nothing if need be, until it fits no worse than zero does."""
        loss, zero = self.loss, torch.zeros_like(self._local)
        settled_early = self._warm and len(self.history) <= self.settings.grow_after
        n_paths = self.settings.initial_paths if settled_early else self.settings.final_paths
        shocks = self._shocks(n_paths, Stream.VALIDATION)
        for strength in _STRENGTHS:
            self.model.strength.fill_(strength)
            shifts = linearise(self.model, self.lattice, self._blocks, shocks, False).shifts
            no_quote_lost = loss.inside(shifts) >= loss.inside(zero)
            if no_quote_lost and loss.objective(shifts, 0.0) <= loss.objective(zero, 0.0):
                break
        else:
            strength, shifts = 0.0, zero
            self.model.strength.zero_()
        return Validation(
            strength, loss.prices(shifts), float(loss.paper(shifts)), float(loss.paper(zero))
        )

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that it loads with `weights_only=True`."""
        return {
            "model": self.model.state_dict(),
            "optimiser": self._adam.state_dict(),
            "history": [epoch._asdict() for epoch in self.history],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self._adam.load_state_dict(state["optimiser"])
        self.history = [Epoch(**row) for row in state["history"]]

    def _shocks(self, n_paths: int, stream: Stream, index: int = 0) -> Tensor:
        return draw_shocks(self.model, self.lattice, n_paths, seeded(self._seed, stream, index))
