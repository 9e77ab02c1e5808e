"""What may be asked of a book besides its prices and Greeks."""

from typing import NamedTuple


class Extras(NamedTuple):
    """Each but `bounds` is a table of that name."""

    bounds: bool = False
    risk: bool = False
    ladder: bool = False
    cashflows: bool = False
    hedge: bool = False
    exposures: bool = False

    @property
    def of_risk(self) -> list[str]:
        """Those that were asked for and are part of the risk."""
        return [name for name in ("risk", "ladder", "hedge", "exposures") if getattr(self, name)]


TABLES = Extras._fields[1:]
