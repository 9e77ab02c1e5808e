"""Settings of the volatility model and its simulation, and the constants behind its weights."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from lovcli.section import Section

# While |ℓ| stays under one half, the multiplicative form keeps the variance positive.
POSITIVITY_BOUND = 0.5
# A little under it, so that a sensitivity at its limit still stays clear of the variance floor.
SENSITIVITY_CEILING = 0.49
INDEX_SKEW_STICKINESS = 1.3
"""The one that hedged SPX best over the first half of 2019."""


class SensitivitySettings(Section):
    """The `model.sensitivity` section."""

    kind: Literal["neural", "zero", "tanh", "one_factor", "ema"] = Field(
        default="neural", description="The shape of the sensitivity."
    )
    form: Literal["auto", "multiplicative", "additive"] = Field(
        default="auto",
        description="Whether it scales the local variance or adds to it; auto adds only for ema.",
    )
    amplitude: float = Field(
        default=0.25, ge=-1e6, le=1e6, description="Size and sign of tanh, one_factor and ema."
    )
    steepness: float = Field(
        default=10.0, gt=0, le=1e9, description="Slope of tanh in log-moneyness."
    )
    lower: float = Field(
        default=1.0, gt=0, description="Bottom of one_factor's corridor, as a multiple of the spot."
    )
    upper: float | None = Field(default=None, gt=0, description="Its top; unbounded if unset.")
    time_homogeneous: bool = Field(default=False, description="The network does not see the time.")
    learn: bool = Field(
        default=True, description="Whether calibrate may move the sensitivity from these values."
    )

    @property
    def additive(self) -> bool:
        return self.kind == "ema" if self.form == "auto" else self.form == "additive"

    @property
    def bounded(self) -> bool:
        """Whether the amplitude is held under the bound that keeps the variance positive."""
        return self.kind in ("tanh", "one_factor") and not self.additive

    @model_validator(mode="after")
    def _is_a_model(self) -> Self:
        if self.bounded and abs(self.amplitude) >= POSITIVITY_BOUND:
            raise ValueError(
                "amplitude must lie between -0.5 and 0.5 to keep the variance positive"
            )
        if self.upper is not None and self.upper <= self.lower:
            raise ValueError("upper must be above lower")
        return self


class GuyonSettings(Section):
    """The `model.guyon` section: vol = −alpha/beta + gamma·(spot / moving average)^−beta."""

    alpha: float = Field(default=2.1, gt=0, description="With beta, sets the vol's lower limit.")
    beta: float = Field(default=1.2, gt=0, description="Power of the trend.")
    gamma: float = Field(default=2.05, gt=0, description="Weight of the trend.")


class RunningSettings(Section):
    """The `model.running` section, for running_max and running_average."""

    beta: float = Field(
        default=1.0,
        ge=-1e4,
        le=1e4,
        description="Relative change of variance for a unit of log(feature / spot).",
    )


class LsvSettings(Section):
    """The `model.lsv` section: the log of the vol's multiplier is an Ornstein-Uhlenbeck process."""

    vol_of_vol: float = Field(default=1.0, ge=0, le=5, description="Its volatility.")
    mean_reversion: float = Field(default=4.0, gt=0, description="Its speed, a year.")
    correlation: float = Field(default=-0.6, ge=-1, le=1, description="With the spot.")


class PdvSettings(Section):
    """The `model.pdv` section. The defaults are near a fit to the S&P 500's closes up to 2018."""

    base: float = Field(
        default=0.12,
        ge=0.01,
        le=10,
        description="Vol that needs no memory, as a share of the typical vol.",
    )
    fast_trend: float = Field(
        default=-2.5, ge=-50, le=50, description="Vol for a unit of the fast trend."
    )
    slow_trend: float = Field(
        default=-0.05, ge=-50, le=50, description="The same for the slow one."
    )
    fast_mass: float = Field(
        default=0.70, ge=0, le=10, description="Weight of the recent realised vol."
    )
    slow_mass: float = Field(
        default=0.18, ge=0, le=10, description="Weight of the long-run realised vol."
    )
    fast_bend: float = Field(
        default=0.0,
        ge=-5,
        le=5,
        description="Rise in log-variance after a large fast trend, up or down.",
    )
    slow_bend: float = Field(default=0.0, ge=-5, le=5, description="The same for the slow one.")
    fast_trend_speed: float = Field(default=55.0, ge=0.1, le=500, description="Its decay, a year.")
    slow_trend_speed: float = Field(default=10.0, ge=0.1, le=500, description="Its decay, a year.")
    fast_mass_speed: float = Field(default=20.0, ge=0.1, le=500, description="Its decay, a year.")
    slow_mass_speed: float = Field(default=3.0, ge=0.1, le=500, description="Its decay, a year.")
    spot_tilt: float = Field(
        default=0.0, ge=-1, le=1, description="How much more the memory counts at a high spot."
    )
    time_tilt: float = Field(
        default=0.0, ge=-1, le=1, description="How much more it counts in the next two months."
    )
    learn: bool = Field(
        default=True, description="Whether calibrate may move the dynamics from these values."
    )


class ModelSettings(Section):
    """The `model` section."""

    kind: Literal["lov", "pdv", "uncentred", "guyon", "running_max", "running_average", "lsv"] = (
        Field(
            default="lov",
            description="The volatility model; a history, VIX options or quotes select pdv.",
        )
    )
    kappa: float = Field(
        default=12.0, ge=0, le=1e9, description="Decay of the memory, a year; 0 is calendar time."
    )
    corridors: int = Field(
        default=63, ge=2, le=1024, description="Cells of the occupation measure."
    )
    corridor_reach: float | None = Field(
        default=None,
        ge=1e-6,
        le=10,
        description="Standard deviations that they span each way; if unset, 2, or 5 for guyon.",
    )
    partition: Literal["indicator", "hat"] = Field(
        default="indicator", description="Time goes to one corridor, or is shared by two."
    )
    skew_stickiness: float | Literal["none"] | None = Field(
        default=None,
        description="What the dynamics are fitted to, or none; if unset, 1.3 for an index under "
        "pdv, and else none.",
    )
    sensitivity: SensitivitySettings = SensitivitySettings()
    pdv: PdvSettings = PdvSettings()
    guyon: GuyonSettings = GuyonSettings()
    running: RunningSettings = RunningSettings()
    lsv: LsvSettings = LsvSettings()

    @property
    def has_sensitivity(self) -> bool:
        return self.kind in ("lov", "pdv", "uncentred")

    @property
    def has_dynamics(self) -> bool:
        """Whether the model has dynamics, which a price history fits and gives a memory."""
        return self.kind == "pdv"

    @property
    def has_bounds(self) -> bool:
        """Whether the model is centred and has a sensitivity for `--bounds` to vary."""
        return self.kind in ("lov", "pdv")

    @property
    def is_additive(self) -> bool:
        """Whether the sensitivity adds to the local variance. Beside dynamics it always scales."""
        return self.sensitivity.additive and not self.has_dynamics

    @property
    def is_local_vol(self) -> bool:
        return self.kind in ("lov", "uncentred") and self.sensitivity.kind == "zero"

    @property
    def is_trainable(self) -> bool:
        """Whether `calibrate` has anything to move."""
        return self.has_sensitivity and self.sensitivity.kind != "zero" and self.sensitivity.learn

    @property
    def needs_calibration(self) -> bool:
        """Whether the model has no usable parameters until it is trained."""
        return self.has_dynamics or (self.is_trainable and self.sensitivity.kind == "neural")

    @field_validator("skew_stickiness", mode="wrap")
    @classmethod
    def _is_a_stickiness(cls, given: Any, parse: ValidatorFunctionWrapHandler) -> Any:
        """YAML reads `off` as false, which must not pass for a stickiness of zero."""
        with suppress(ValidationError):
            value = parse(given)
            if not isinstance(given, bool) and (value in (None, "none") or 0 <= value <= 4):
                return value
        raise ValueError("it should be a number from 0 to 4, such as 1.3, or none")

    def skew_stickiness_for(self, is_index: bool) -> float | None:
        """Return the stickiness that the model is to be fitted to, if any."""
        if self.skew_stickiness is None and self.has_dynamics and self.pdv.learn:
            return INDEX_SKEW_STICKINESS if is_index else None
        return None if self.skew_stickiness == "none" else self.skew_stickiness

    @model_validator(mode="after")
    def _has_that_form(self) -> Self:
        if self.has_dynamics and self.sensitivity.form == "additive":
            raise ValueError("pdv scales the variance, so leave model.sensitivity.form at auto")
        return self


class SimulationSettings(Section):
    """The `simulation` section."""

    steps_per_year: int = Field(default=252, ge=4, le=100_000, description="Fewest time steps.")
    coarsen_after: float | None = Field(
        default=1.0, gt=0, description="Past this many years, steps grow with time; never if unset."
    )
    bandwidth: float = Field(
        default=1.5,
        ge=0.1,
        le=20,
        description="Kernel half-width, in standard deviations times paths^(-1/5).",
    )
    bandwidth_min_years: float = Field(
        default=0.0, ge=0, description="Before this time the kernel keeps the width it has then."
    )
    sample_paths: int = Field(default=16, ge=1, le=4096, description="Paths in paths.parquet.")


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """A checkpoint saves these beside its weights, so the defaults may change between releases."""

    time_knots: tuple[float, ...] = (0.0, (1 / 3) ** 1.5, (2 / 3) ** 1.5, 1.0)
    """As shares of the time to the last expiry."""
    spot_knots: tuple[float, ...] = (-2.0, -1.0, 0.0, 1.0, 2.0)
    """In standard deviations of log-spot at the last expiry."""
    offset_knots: tuple[float, ...] = (-3.5, -2.0, -1.0, -0.45, 0.0, 0.45, 1.0, 2.0, 3.5)
    """Of log(level / spot), in the distance that the spot typically covers within its memory."""
    hidden_units: int = 64
    network_ceiling: float = SENSITIVITY_CEILING
    amplitude_bound: float = POSITIVITY_BOUND
    corridor_reach: float = 2.0
    """Standard deviations that the corridors span each way, unless the settings give it."""
    guyon_corridor_reach: float = 5.0
    """Nothing centres Guyon's model, so an average stuck in an outer corridor would distort it."""
    adjustment_knots: tuple[float, ...] = tuple(half / 2 for half in range(-6, 7))
    """Of the uncentred model's local part, in standard deviations of log-spot on each date."""
    adjustment_unit: float = 0.1
    """Adam moves every parameter at about one rate, and that part moves prices far more than ℓ."""
    least_vol_share: float = 0.4
    """Of `pdv`: how far a rising spot can lower the vol."""
    ratio_limit: float = 20.0
    """Of `pdv`: the multiple of the local variance at which a path's variance is softly capped."""
