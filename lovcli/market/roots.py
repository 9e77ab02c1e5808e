"""What the name of an underlying or an option root says about its contracts."""

import re
from collections.abc import Iterable

UNNAMED = "UNKNOWN"

SAME_INDEX = {
    "GSPC": "SPX",
    "SPXW": "SPX",
    "SPXQ": "SPX",
    "SPXPM": "SPX",
    "NDXP": "NDX",
    "RUTW": "RUT",
    "RUTQ": "RUT",
    "VIXW": "VIX",
}
"""Other names and roots of an index, whose contracts belong in one chain with its own."""

AM_SETTLED = frozenset({"SPX", "NDX", "RUT", "DJX"})
"""Indices whose monthly contracts settle on the opening prices, except under these roots:"""
PM_SETTLED = frozenset(SAME_INDEX) - {"GSPC", "VIXW"}

EUROPEAN = frozenset(
    {"SPX", "XSP", "NANOS", "XEO", "NDX", "XND", "NQX", "RUT", "MRUT", "DJX", "VIX", "MXEA", "MXEF"}
    | {"SX5E", "OESX", "DAX", "ODAX", "UKX", "SMI", "OSMI", "NKY", "HSI", "NIFTY", "BANKNIFTY"}
)

VOLATILITY_INDICES = frozenset({"VIX", "VXN", "RVX", "V2X", "V2TX", "VSTOXX", "OVS2"})
"""Indices that cannot be held, so that their options are options on futures."""

_DECORATION = re.compile(r"^[\^$._]|^I:|\.X?$|(\s+[A-Z]{2})?\s+(EQUITY|INDEX)$")
_ADJUSTED = re.compile(r"(\D+)\d")


def plain(name: str) -> str:
    """A name without its vendor's decoration: ^SPX, $SPX.X and SPX Index are all SPX."""
    return _DECORATION.sub("", name.strip().upper())


def family(name: str) -> str:
    """The name that all the standard roots of one underlying share."""
    return SAME_INDEX.get(plain(name), plain(name))


def underlyings(names: Iterable[str]) -> dict[str, str]:
    """The underlying of each name. AMD1 counts as AMD's only beside AMD: PETR4 is a ticker."""
    families = {name: family(name) for name in names}
    present = set(families.values())
    return {
        name: base if (base := _without_digit(own)) in present else own
        for name, own in families.items()
    }


def is_same(name: str, other: str) -> bool:
    """Whether two names mean one underlying. Roots drop a share class's mark: BRK.B has BRKB."""
    return re.sub(r"\W", "", family(name)) == re.sub(r"\W", "", family(other))


def is_adjusted(root: str, symbol: str) -> bool:
    """Whether `root` is the symbol and a digit: the mark of a non-standard deliverable."""
    return not is_same(root, symbol) and is_same(_without_digit(plain(root)), symbol)


def settles_at_open(root: str, symbol: str) -> bool:
    """Whether the monthly contracts of this root settle in the morning."""
    return family(symbol) in AM_SETTLED and plain(root) not in PM_SETTLED


def _without_digit(name: str) -> str:
    match = _ADJUSTED.fullmatch(name)
    return family(match[1]) if match else name
