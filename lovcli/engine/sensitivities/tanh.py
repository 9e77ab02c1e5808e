"""The paper's illustration of the leverage effect."""

import math

import torch
from torch import Tensor, nn

from lovcli.engine.architecture import Architecture
from lovcli.engine.sensitivities.amplitude import ScaledSensitivity
from lovcli.engine.settings import SensitivitySettings


class Tanh(ScaledSensitivity):
    """ℓ = amplitude·tanh(steepness·log(x / X)): time spent above the spot raises the variance."""

    def __init__(self, settings: SensitivitySettings, architecture: Architecture) -> None:
        super().__init__(settings, architecture)
        self.log_steepness = nn.Parameter(torch.tensor(math.log(settings.steepness)))

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        return self.amplitude * torch.tanh(self.log_steepness.exp() * (log_level - log_spot))

    def as_settings(self, strength: float) -> dict[str, float]:
        return super().as_settings(strength) | {"steepness": self.log_steepness.exp().item()}
