"""Settings of Monte Carlo pricing."""

from typing import Literal

from pydantic import Field

from lovcli.section import Section


class PricingSettings(Section):
    """The `pricing` section."""

    paths: int = Field(
        default=8192,
        ge=64,
        le=10_000_000,
        multiple_of=2,
        description="Paths, antithetic twins included.",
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
