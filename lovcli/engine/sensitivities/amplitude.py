"""The learnable size of a closed-form sensitivity."""

import math

import torch
from torch import Tensor, nn

from lovcli.engine.architecture import Architecture
from lovcli.engine.settings import SensitivitySettings


class ScaledSensitivity(nn.Module):
    """An amplitude that, where the form allows, training cannot push past the positivity bound."""

    def __init__(self, settings: SensitivitySettings, architecture: Architecture) -> None:
        super().__init__()
        self._bounded, self._bound = settings.bounded, architecture.amplitude_bound
        ratio = settings.amplitude / self._bound
        self.raw_amplitude = nn.Parameter(
            torch.tensor(math.atanh(ratio) if self._bounded else ratio)
        )

    @property
    def amplitude(self) -> Tensor:
        return self._bound * (self.raw_amplitude.tanh() if self._bounded else self.raw_amplitude)

    def as_settings(self, strength: float) -> dict[str, float]:
        """The settings that would give this sensitivity, scaled by `strength`."""
        return {"amplitude": strength * self.amplitude.item()}
