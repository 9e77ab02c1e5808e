"""Settings of Monte Carlo pricing."""

from typing import Annotated, Literal

from pydantic import Field

from lovcli.section import Fraction, Section

MAX_PATHS = 10_000_000  # a limit on work, not on memory: paths run in batches


class PricingSettings(Section):
    """The `pricing` section."""

    paths: int = Field(
        default=8192,
        ge=64,
        le=MAX_PATHS,
        multiple_of=2,
        description="Paths, antithetic ones included.",
    )
    seed: int | None = Field(
        default=None,
        ge=0,
        lt=2**63,
        description="Seed of simulate and price alone, to reprice one calibration on new paths.",
    )
    method: Literal["controlled", "plain"] = Field(
        default="controlled",
        description="Simulate the difference from local vol, or raw payoffs as the paper does.",
    )
    learn_exercise: bool = Field(
        default=True, description="Let LSMC try to improve on the local-vol exercise rule."
    )
    upper_bound: bool = Field(
        default=False, description="Add a duality upper bound on each American price."
    )
    spot_moves: tuple[Annotated[Fraction, Field(ge=-0.9, le=1)], ...] = Field(
        default=(-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2),
        min_length=1,
        max_length=41,
        description="The moves of the spot in --ladder, as fractions of it.",
    )
    vol_moves: tuple[Annotated[Fraction, Field(ge=-0.5, le=0.9)], ...] = Field(
        default=(-0.05, 0.0, 0.05),
        min_length=1,
        max_length=41,
        description="What --ladder adds to the local vol: 0.05 is five points.",
    )
