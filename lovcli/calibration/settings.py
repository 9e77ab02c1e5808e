"""Settings of the calibration."""

from typing import Literal

from pydantic import Field

from lovcli.section import Fraction, Section


class CalibrationSettings(Section):
    """The `calibration` section."""

    objective: Literal["robust", "paper"] = Field(
        default="robust", description="What Adam minimises; paper is the paper's loss as it stands."
    )
    method: Literal["controlled", "plain"] = Field(
        default="controlled",
        description="How an epoch is priced; plain differentiates in-sample raw LSMC, at a "
        "simulation a step.",
    )
    always_train: bool = Field(
        default=False, description="Train even where a zero sensitivity has every quote inside."
    )
    shrinkage: float = Field(
        default=1.0,
        ge=0,
        le=1e30,
        description="Pull of the robust objective toward a zero sensitivity.",
    )
    learning_rate: float | None = Field(
        default=None, gt=0, le=1e30, description="Adam's; if unset, 0.005 for a network, else 0.03."
    )
    steps_per_epoch: int = Field(default=50, ge=1, description="Adam steps on one simulation.")
    max_epochs: int = Field(default=16, ge=1, description="Most simulations to train on.")
    max_rounds: int = Field(
        default=20,
        ge=0,
        description="Most rounds in fitting VIX options or quotes.",
    )
    patience: int = Field(
        default=2, ge=1, description="Epochs without gain that end training; half as many under α."
    )
    initial_paths: int = Field(default=1024, ge=64, multiple_of=2, description="Paths at first.")
    grow_after: int = Field(default=2, ge=0, description="Epochs before the paths grow.")
    final_paths: int = Field(
        default=4096, ge=64, multiple_of=2, description="Paths from then on, and for validation."
    )
    min_inside: Fraction | None = Field(
        default=None, ge=0, le=1, description="Exit with status 3 if a smaller share is inside."
    )
