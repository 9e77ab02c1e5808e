"""Settings of the local-volatility fit."""

from typing import Literal

from pydantic import Field

from lovcli.section import Section


class LocalVolSettings(Section):
    """The `localvol` section."""

    fit_to: Literal["all", "calls"] = "all"
    smoothness: float = Field(default=1.0, gt=0)
