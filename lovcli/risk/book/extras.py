"""What may be asked of a book besides its prices and Greeks."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from lovcli.market.shocks import Stress

TABLES = ("risk", "ladder", "cashflows", "hedge", "exposures", "vega_by_strike", "stress")
OF_THE_GREEKS = ("risk", "hedge", "exposures", "vega_by_strike")
"""The tables that need them."""


class Scenarios(NamedTuple):
    stresses: Sequence[Stress]
    are_past_days: bool = False
    """Whether they are daily moves up to today, which give a value at risk."""
    warnings: Sequence[str] = ()


class Extras(NamedTuple):
    tables: Collection[str] = ()
    """Any of `TABLES`. There is a table `stress` whenever there are `scenarios`."""
    bounds: bool = False
    scenarios: Scenarios | None = None


def flag_of(table: str) -> str:
    return f"--{table.replace('_', '-')}"
