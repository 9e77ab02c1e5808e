"""Settings of the volatility model and of its simulation."""

from typing import Literal

from pydantic import Field

from lovcli.section import Section


class SensitivitySettings(Section):
    """The `model.sensitivity` section."""

    kind: Literal["neural", "zero", "tanh", "one_factor", "ema"] = "neural"


class ModelSettings(Section):
    """The `model` section."""

    kappa: float = Field(default=12.0, ge=0)
    corridors: int = Field(default=63, ge=2, le=1024)
    sensitivity: SensitivitySettings = SensitivitySettings()

    @property
    def needs_calibration(self) -> bool:
        """Whether the model has no usable parameters until it is trained."""
        return self.sensitivity.kind == "neural"


class SimulationSettings(Section):
    """The `simulation` section."""

    steps_per_year: int = Field(default=252, ge=4)
