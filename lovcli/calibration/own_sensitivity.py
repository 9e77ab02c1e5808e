"""Calibrate a sensitivity that a script brings. It is code, so no run directory can hold it."""

import copy

from torch import Tensor, nn

from lovcli.calibration.evidence import Evidence
from lovcli.calibration.simulator import Simulator
from lovcli.calibration.targets.target import Target
from lovcli.calibration.trainer import Trainer
from lovcli.calibration.values import Fit
from lovcli.engine.models.lov import Lov
from lovcli.errors import InputError
from lovcli.settings import Settings


class Calibrated(nn.Module):
    """The trained `sensitivity` times the `strength` that fresh paths allowed it."""

    def __init__(self, sensitivity: nn.Module, strength: float) -> None:
        super().__init__()
        self.sensitivity, self.strength = sensitivity, strength

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        values: Tensor = self.sensitivity(t, log_spot, log_level)
        return self.strength * values


def calibrate_own(fit: Fit, settings: Settings, sensitivity: nn.Module) -> Calibrated:
    if not any(parameter.requires_grad for parameter in sensitivity.parameters()):
        raise InputError("The sensitivity has nothing to learn. Give it a torch.nn.Parameter.")
    simulator = Simulator.with_own_sensitivity(fit, settings, copy.deepcopy(sensitivity))
    model, evidence = simulator.model, Evidence(fit, simulator)
    assert isinstance(model, Lov)
    targets: list[Target] = [
        *filter(None, [evidence.american]),
        *evidence.sensitivity_targets.values(),
    ]
    if not targets:
        raise InputError(
            "No quote can be exercised early, so none says anything about the sensitivity. Pass "
            "it to `price` as it is."
        )
    trainer = Trainer(model, targets, settings.calibration, settings.seed)
    for _ in trainer.train():
        pass
    trainer.average()
    return Calibrated(model.sensitivity, trainer.validate().strength)
