"""Settings of Monte Carlo pricing."""

from typing import Annotated, Literal

from pydantic import Field

from lovcli.market import roots
from lovcli.market.shocks import SPOT_MOVES
from lovcli.readers.books.terms import MAX_FUNDING_SPREAD
from lovcli.section import Fraction, Section

MAX_PATHS = 10_000_000  # a limit on work, not on memory: paths run in batches
MAX_SUBSTEPS = 64  # which leave a step bias of 5% under a tenth of a percent
# Near the best for SPX over the first half of 2019, and on the side of Black's delta.
_INDEX_SKEW_STICKINESS = 1.2
# Black's delta. A stock's skew is too faint for any other value to hedge reliably better.
_STOCK_SKEW_STICKINESS = 1.0


class PricingSettings(Section):
    """The `pricing` section."""

    paths: int = Field(
        default=8192,
        ge=64,
        le=MAX_PATHS,
        multiple_of=2,
        description="Paths, antithetic ones included.",
    )
    substeps: int = Field(
        default=1,
        ge=1,
        le=MAX_SUBSTEPS,
        description="Parts that each time step is cut into, which divides step_bias by as much.",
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
    greeks: bool = Field(default=True, description="Give a book its Greeks, or only its prices.")
    funding_spread: Fraction = Field(
        default=0.0,
        ge=-MAX_FUNDING_SPREAD,
        le=MAX_FUNDING_SPREAD,
        description="Added to the rate that discounts each row of a book that gives none itself.",
    )
    skew_stickiness: float | None = Field(
        default=None,
        ge=-1,
        le=4,
        description="For hedge_delta and a moved spot: how far at-the-money vol moves with the "
        "spot, in skews; if unset, 1.2 for an index and 1 for a stock.",
    )
    correlation_skew: Fraction | None = Field(
        default=None,
        ge=0,
        lt=1,
        description="The share of the way to 1 that a deep fall takes a basket's correlations; if "
        "unset, fitted to closes, and 0 beside --correlation.",
    )
    spot_moves: tuple[Annotated[Fraction, Field(ge=SPOT_MOVES[0], le=SPOT_MOVES[1])], ...] = Field(
        default=(-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2),
        min_length=1,
        max_length=41,
        description="The moves of the spot in --ladder, as fractions of it.",
    )
    vol_moves: tuple[Annotated[Fraction, Field(ge=-0.5, le=0.9)], ...] = Field(
        default=(-0.05, 0.0, 0.05),
        min_length=1,
        max_length=41,
        description="What --ladder adds to the quoted vols: 0.05 is five points.",
    )
    var_level: Fraction = Field(
        default=0.95,
        ge=0.5,
        le=0.999,
        description="The confidence level of the value at risk and the expected shortfall.",
    )

    def skew_stickiness_of(self, symbol: str) -> float:
        if self.skew_stickiness is not None:
            return self.skew_stickiness
        return _INDEX_SKEW_STICKINESS if roots.is_index(symbol) else _STOCK_SKEW_STICKINESS
