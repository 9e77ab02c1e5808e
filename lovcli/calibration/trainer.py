"""The paper's Algorithm 2: simulate, price, step the sensitivity by Adam, repeat.

An epoch is one simulation on new paths and many Adam steps on its linearisation; the plain method
simulates again for each step. Each epoch is scored before it trains, so its figures are out of
sample.

With noisy targets every epoch ends at its own estimate of the optimum. Training then runs a set
number of epochs and averages the later half, whose spread is the fit's noise.

Adam through torch's functional form.

The arithmetic is torch's; only its state is kept here. Constructing `torch.optim.Adam` imports
torch's compiler, which costs every run as much as importing torch itself does
(`python -m benchmarks optimiser`).
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.optim.adam import adam

from lovcli.calibration.targets import AmericanQuotes, Target
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import Stream, seeded
from lovcli.settings import CalibrationSettings

# Adam moves each parameter by about its rate on each step. A network's thousands add up, while a
# closed form's one or two must cross their whole range within an epoch.
_NETWORK_RATE, _CLOSED_FORM_RATE = 0.005, 0.03
_FEW_PARAMETERS = 100
# A smaller fall of the objective is within the noise of an epoch's paths.
_LEAST_GAIN = 0.02
_STRENGTHS = (1.0, 0.5, 0.25)
# Noisy targets cost far more to simulate than to step on, and each epoch must reach its optimum.
_STEP_MULTIPLE = 4
# Four to reach the optimum, and four estimates of it.
_NOISY_EPOCHS = 8
# Training may bring one stale quote inside by chance. On real chains with many stale quotes, it
# removed under a tenth of a miss in all.
_REMOVED_BY_CHANCE = 1.0


class Adam:
    """Adam with torch's default moments, on the parameters that require a gradient."""

    def __init__(self, parameters: list[nn.Parameter], learning_rate: float) -> None:
        self._parameters: list[Tensor] = [p for p in parameters if p.requires_grad]
        self._learning_rate = learning_rate
        self._state: dict[str, Any] = {
            "exp_avgs": [torch.zeros_like(p) for p in self._parameters],
            "exp_avg_sqs": [torch.zeros_like(p) for p in self._parameters],
            "state_steps": [torch.zeros(()) for _ in self._parameters],
        }

    def step(self, loss: Tensor) -> None:
        """One step down the gradient of `loss`."""
        gradients = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
        with torch.no_grad():
            adam(
                self._parameters,
                list(gradients),
                max_exp_avg_sqs=[],
                foreach=True,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999,
                lr=self._learning_rate,
                weight_decay=0.0,
                eps=1e-8,
                maximize=False,
                **self._state,
            )

    def state_dict(self) -> dict[str, Any]:
        return dict(self._state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, tensors in self._state.items():
            for own, saved in zip(tensors, state[name], strict=True):
                own.copy_(saved)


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
    """The strength kept, and the shifts that fresh paths then give each target."""

    strength: float
    shifts: dict[Target, Tensor]


class Trainer:
    """Fits `model` in place to all the targets at once.

    A `warm` model was trained before.
    """

    def __init__(
        self,
        model: Lov,
        targets: Sequence[Target],
        settings: CalibrationSettings,
        seed: int,
        warm: bool = False,
    ) -> None:
        self.model, self.targets, self.settings = model, targets, settings
        self.history: list[Epoch] = []
        self._seed, self._warm = seed, warm
        self._averages = any(target.is_noisy for target in targets)
        self._weights_by_epoch: list[Tensor] = []
        few = sum(p.numel() for p in model.trained_parameters) < _FEW_PARAMETERS
        rate = settings.learning_rate or (_CLOSED_FORM_RATE if few else _NETWORK_RATE)
        self._adam = Adam(model.trained_parameters, rate)

    def train(self) -> Iterator[Epoch]:
        """Yield each epoch once it has trained, until there is a reason to stop."""
        while self.stop_reason is None:
            self.history.append(self._epoch(len(self.history)))
            if self._averages:
                weights = parameters_to_vector(self.model.trained_parameters)
                self._weights_by_epoch.append(weights.detach().cpu())
            yield self.history[-1]

    @property
    def max_epochs(self) -> int:
        settings = self.settings
        if self._averages:
            return min(settings.max_epochs, max(settings.max_rounds, 1), _NOISY_EPOCHS)
        return settings.max_epochs

    @property
    def steps_per_epoch(self) -> int:
        is_cheap = self._averages and self.settings.method == "controlled"
        return self.settings.steps_per_epoch * (_STEP_MULTIPLE if is_cheap else 1)

    @torch.no_grad()
    def average(self) -> list[Tensor]:
        """After training on noisy targets, take the mean weights of the later half of the epochs.

        It returns the coefficients that each of those epochs reached, and none for other targets.
        """
        later, estimates = self._weights_by_epoch[len(self._weights_by_epoch) // 2 :], []
        for weights in [*later, torch.stack(later).mean(dim=0)] if later else []:
            vector_to_parameters(
                weights.clone().to(self.model.strength), self.model.trained_parameters
            )
            estimates.append(self.model.coefficients().cpu())
        return estimates[:-1]

    def _epoch(self, number: int) -> Epoch:
        model, settings = self.model, self.settings
        n_paths = settings.final_paths if number >= settings.grow_after else settings.initial_paths
        shifts_at = {
            target: target.differentiable_shifts(
                model, n_paths, seeded(self._seed, Stream.TRAINING, number)
            )
            for target in self.targets
        }

        def evaluate() -> tuple[dict[Target, Tensor], Tensor]:
            coefficients = model.coefficients()
            shifts = {target: shifts_at[target](coefficients) for target in self.targets}
            return shifts, _objective(shifts, model.cost(coefficients))

        size = model.size(model.coefficients()).sqrt().item()
        shifts, objective = evaluate()
        before = objective.item()
        for step in range(self.steps_per_epoch):
            self._adam.step(evaluate()[1] if step else objective)
        after = math.nan if settings.method == "plain" else evaluate()[1].item()
        loss, threshold = paper_loss_and_threshold(shifts)
        return Epoch(number, n_paths, loss, threshold, before, _inside(shifts), size, after)

    @property
    def stop_reason(self) -> str | None:
        """`threshold`, `plateau` or `max_epochs`. Being under α alone is no reason to stop."""
        if self._averages:
            return "max_epochs" if len(self.history) >= self.max_epochs else None
        best, stalled = math.inf, 0
        for epoch in self.history:
            if epoch.objective < (1 - _LEAST_GAIN) * best:
                best, stalled = epoch.objective, 0
            elif epoch.epoch >= self.settings.grow_after:
                stalled += 1
        patience = 0 if self._has_settled else self.settings.patience
        if (
            self.history
            and stalled >= math.ceil(patience / 2)
            and self.history[-1].loss <= self.history[-1].threshold
        ):
            return "threshold"
        if stalled >= patience:
            return "plateau"
        return "max_epochs" if len(self.history) >= self.max_epochs else None

    @property
    def _has_settled(self) -> bool:
        """Whether the steps gain nothing even on their own paths, so that more paths cannot help.

        A cold network gets at least two epochs, since it starts slowly.
        """
        enough = 1 if self._warm else max(self.settings.patience, 2)
        latest = self.history[-enough:]
        if len(latest) < enough or latest[-1].inside > latest[0].inside:
            return False
        return all(each.trained_objective > (1 - _LEAST_GAIN) * each.objective for each in latest)

    def validate(self, by_evidence: bool = False) -> Validation:
        """Weaken the sensitivity, to nothing if need be, until it fits no worse than zero does.

        With `by_evidence`, it is weakened further to `supported_share` of that.
        """
        settled_early = self._has_settled and len(self.history) <= self.settings.grow_after
        n_paths = self.settings.initial_paths if settled_early else self.settings.final_paths

        def shifts_at(strength: float) -> dict[Target, Tensor]:
            self.model.strength.fill_(strength)
            return {
                target: target.shifts(self.model, n_paths, seeded(self._seed, Stream.VALIDATION))
                for target in self.targets
            }

        zero = shifts_at(0.0)
        for strength in _STRENGTHS:
            self.model.strength.fill_(strength)
            shifts = zero if self.model.has_no_sensitivity else shifts_at(strength)
            no_quote_lost = _listed_inside(shifts) >= _listed_inside(zero)
            if no_quote_lost and _objective(shifts, 0.0) <= _objective(zero, 0.0):
                share = supported_share(_misses(zero) - _misses(shifts)) if by_evidence else 1.0
                self.model.strength.fill_(share * strength)
                # Shifts are linear in the strength, to far less than their spreads.
                scaled = {target: zero[target].lerp(shifts[target], share) for target in zero}
                return Validation(share * strength, scaled)
        self.model.strength.zero_()
        return Validation(0.0, zero)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that it loads with `weights_only=True`."""
        return {
            "model": self.model.state_dict(),
            "optimiser": self._adam.state_dict(),
            "history": [epoch._asdict() for epoch in self.history],
            "weights_by_epoch": self._weights_by_epoch,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_trained(state["model"])
        self._adam.load_state_dict(state["optimiser"])
        self.history = [Epoch(**row) for row in state["history"]]
        self._weights_by_epoch = list(state["weights_by_epoch"])


def supported_share(misses_removed: float) -> float:
    """Return the share of a sensitivity to keep, if it removes so many misses of listed quotes.

    Training also draws prices to their mids, which is mostly noise, so only removed misses count
    as evidence. The share rises from zero without a jump, as James and Stein's estimate does.
    """
    return 1 - (_REMOVED_BY_CHANCE / max(misses_removed, _REMOVED_BY_CHANCE)) ** 2


def _misses(shifts: Mapping[Target, Tensor]) -> float:
    return sum(x.misses(own) for x, own in shifts.items() if isinstance(x, AmericanQuotes))


def paper_loss_and_threshold(shifts: Mapping[Target, Tensor]) -> tuple[float, float]:
    """The paper defines them for listed quotes alone, so they are NaN without those."""
    for target, own in shifts.items():
        if isinstance(target, AmericanQuotes):
            return target.paper_loss(own).item(), target.threshold
    return math.nan, math.nan


def _objective(shifts: Mapping[Target, Tensor], cost: Tensor | float) -> Tensor:
    """Each kind of quote counts alike, so that six barriers are not drowned by 500 puts."""
    return torch.stack([target.misfit(own, cost) for target, own in shifts.items()]).mean()


def _inside(shifts: Mapping[Target, Tensor]) -> float:
    return float(np.hstack([target.inside(own) for target, own in shifts.items()]).mean())


def _listed_inside(shifts: Mapping[Target, Tensor]) -> int:
    """Simulated quotes change sides by chance, so only the listed ones are counted."""
    return sum(
        target.n_consistent_inside(own)
        for target, own in shifts.items()
        if isinstance(target, AmericanQuotes)
    )
