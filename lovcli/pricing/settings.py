"""Settings of Monte Carlo pricing."""

from pydantic import Field

from lovcli.section import Section


class PricingSettings(Section):
    """The `pricing` section."""

    paths: int = Field(default=8192, ge=64, multiple_of=2)
