"""Settings of the calibration."""

from pydantic import Field

from lovcli.section import Section


class CalibrationSettings(Section):
    """The `calibration` section."""

    min_inside: float | None = Field(default=None, ge=0, le=1)
