"""Settings of the local-volatility fit."""

from typing import Literal

from pydantic import Field

from lovcli.section import Section


class LocalVolSettings(Section):
    """The `localvol` section."""

    fit_to: Literal["all", "calls"] = Field(
        default="all", description="The quotes that shape the surface."
    )
    smoothness: float = Field(
        default=1.0, gt=0, description="Weight of the surface's roughness against the quotes."
    )
    knots: int = Field(default=21, ge=5, le=61, description="Spline knots in each expiry's slice.")
    deamericanise: Literal["model", "tree"] = Field(
        default="model",
        description="Take early-exercise premiums from the model itself or from a binomial tree.",
    )
    attribution: bool | None = Field(
        default=None,
        description="Also fit simpler models, to explain the fit; if unset, on a cold start only.",
    )

    @property
    def has_default_shape(self) -> bool:
        """If not, the user has chosen how smooth the surface is, and the fit must keep to that."""
        default = LocalVolSettings()
        return (self.smoothness, self.knots) == (default.smoothness, default.knots)
