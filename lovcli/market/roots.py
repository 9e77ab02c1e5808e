"""What the name of an underlying or an option root says about its contracts."""

import re
from collections.abc import Iterable

from lovcli.market.calendar import ALWAYS_OPEN, NEW_YORK

UNNAMED = "UNKNOWN"
INDIA = "XBOM"

_AM_MONTHLIES = ("SPX", "NDX", "RUT", "DJX", "SMI")
"""Indices whose monthly contracts settle on the opening prices."""
PM_SETTLED = {index + mark: index for index in _AM_MONTHLIES[:4] for mark in ("W", "P", "Q", "PM")}
"""The roots, such as SPXW and NDXP, under which the US ones settle at the close all the same."""
_ALWAYS_AM = ("NKY", "TPX", "XJO", "FTSEMIB")
"""Indices whose contracts all settle on the opening prices."""

SAME_INDEX = {
    **PM_SETTLED,
    **{"GSPC": "SPX", "SP500": "SPX", "NASDAQ100": "NDX", "TOPIX": "TPX"},
    **dict.fromkeys(["VIXW", "VIXCLS"], "VIX"),
    **dict.fromkeys(["STOXX50E", "OESX", "ESTX50"], "SX5E"),
    **dict.fromkeys(["GDAXI", "ODAX"], "DAX"),
    **dict.fromkeys(["SSMI", "OSMI"], "SMI"),
    **dict.fromkeys(["N225", "NK225", "NI225", "NIKKEI", "NIKKEI225", "NIKKEI 225"], "NKY"),
    **dict.fromkeys(["NSEI", "NIFTY 50", "NIFTY50"], "NIFTY"),
    **dict.fromkeys(["NSEBANK", "NIFTY BANK"], "BANKNIFTY"),
    **{"FTSE": "UKX", "FCHI": "CAC", "HSCE": "HSCEI", "KS200": "KOSPI200", "TWII": "TAIEX"},
    **{"AXJO": "XJO", "BVSP": "IBOV", "BSESN": "SENSEX", "FTSEMIB.MI": "FTSEMIB", "OMX": "OMXS30"},
}
"""Other names and roots of an index, whose contracts belong in one chain with its own."""

_HOMES = {
    NEW_YORK: "SPX XSP NANOS XEO NDX XND NQX RUT MRUT DJX VIX MXEA MXEF",
    "XETR": "SX5E SX7E SXXP DAX V2X V2TX VSTOXX OVS2",
    "XLON": "UKX",
    "XPAR": "CAC",
    "XAMS": "AEX",
    "XSWX": "SMI",
    "XMAD": "IBEX",
    "XMIL": "FTSEMIB",
    "XSTO": "OMXS30",
    "XTKS": "NKY TPX",
    "XHKG": "HSI HSCEI HSTECH",
    "XKRX": "KOSPI200",
    "XTAI": "TAIEX",
    "XASX": "XJO",
    "BVMF": "IBOV",
    INDIA: "NIFTY BANKNIFTY FINNIFTY MIDCPNIFTY NIFTYNXT50 SENSEX BANKEX",
    ALWAYS_OPEN: "BTC ETH",
}
EUROPEAN = {symbol: home for home, symbols in _HOMES.items() for symbol in symbols.split()}
"""Underlyings whose options are European, and the exchange whose days they keep."""

_ALSO_INDICES = frozenset({"OEX", "SPY", "QQQ", "IWM", "DIA"})
"""An index and the funds that track one, whose options are American."""

_LOTS = {
    **{"NANOS": 1, "SX5E": 10, "SX7E": 50, "SXXP": 50, "DAX": 5, "UKX": 10, "CAC": 10, "AEX": 100},
    **{"SMI": 10, "IBEX": 1, "FTSEMIB": 2.5, "OMXS30": 100, "NKY": 1000, "TPX": 10_000, "XJO": 10},
    **{"HSI": 50, "HSCEI": 50, "HSTECH": 50, "KOSPI200": 250_000, "TAIEX": 50},
}
"""The multipliers of the standard contracts. India's are revised too often to be listed."""
_LOTS_OF_COINS = {"BTC": 0.1, "ETH": 1}  # Deribit's least sizes
_HUNDRED_SHARES = (NEW_YORK, "XNAS", "XTSE")
"""Exchanges on which every standard option is on 100 shares."""

_CURRENCIES = {
    "USD": (NEW_YORK, ALWAYS_OPEN, "XNAS", "XCBF", "CMES", "IEPA"),
    "EUR": (
        *("XETR", "XEUR", "XFRA", "XPAR", "XAMS", "XBRU", "XMAD"),
        *("XMIL", "XLIS", "XDUB", "XHEL", "XWBO", "ASEX"),
    ),
}

_SUFFIXES = {
    **{"DE": "XETR", "L": "XLON", "PA": "XPAR", "AS": "XAMS", "SW": "XSWX", "MI": "XMIL"},
    **{"MC": "XMAD", "ST": "XSTO", "T": "XTKS", "HK": "XHKG", "KS": "XKRX", "AX": "XASX"},
    **{"TO": "XTSE", "SA": "BVMF", "NS": INDIA, "BO": INDIA},
}
"""Yahoo's, as in SAP.DE."""
_COIN = re.compile(r"([A-Z]{2,})([-_/]USD[CT]?|USD[CT])")

VOLATILITY_INDICES = frozenset({"VIX", "VXN", "RVX", "V2X", "V2TX", "VSTOXX", "OVS2"})
"""Indices that cannot be held, so that their options are options on futures."""

_DECORATION = re.compile(r"^[\^$._]|^I:|\.X?$|(\s+[A-Z]{2})?\s+(EQUITY|INDEX)$")
_ADJUSTED = re.compile(r"(\D+)\d")


def plain(name: str) -> str:
    """A name without its vendor's decoration: ^SPX, $SPX.X and SPX Index are all SPX."""
    return _DECORATION.sub("", name.strip().upper())


def family(name: str) -> str:
    """The name that all the standard roots of one underlying share."""
    coin = _COIN.fullmatch(plain(name))
    return coin[1] if coin else SAME_INDEX.get(plain(name), plain(name))


def underlyings(names: Iterable[str]) -> dict[str, str]:
    """The underlying of each name. AMD1 counts as AMD's only beside AMD: PETR4 is a ticker."""
    families = {name: family(name) for name in names}
    present = set(families.values())
    # A root has five characters at most, so the digit takes the place of a ticker's fifth letter.
    stems = {name[:4]: name for name in sorted(present) if len(name) == 5 and name.isalpha()}
    stems |= {name: name for name in present}
    return {name: stems.get(_without_digit(own), own) for name, own in families.items()}


def is_same(name: str, other: str) -> bool:
    return key(name) == key(other)


def key(name: str) -> str:
    """What all names of one underlying share. Roots drop a share class's mark: BRK.B has BRKB."""
    return re.sub(r"\W", "", family(name))


def is_adjusted(root: str, symbol: str, exchange: str = NEW_YORK) -> bool:
    """Whether the root ends in the digit that marks a non-standard deliverable.

    In the US the letters may be a former ticker, or one cut short. Elsewhere a digit after other
    letters than the symbol's marks a weekly series.
    """
    if is_same(root, symbol) or not _ADJUSTED.fullmatch(plain(root)):
        return False
    return exchange == NEW_YORK or is_same(_without_digit(plain(root)), symbol)


def home_exchange(name: str) -> str | None:
    """The exchange that a name shows: a known index, a coin against the dollar, or a suffix."""
    if _COIN.fullmatch(plain(name)):
        return ALWAYS_OPEN
    _, dot, suffix = plain(name).rpartition(".")
    return EUROPEAN.get(family(name)) or _SUFFIXES.get(suffix if dot else "")


def is_european(name: str) -> bool:
    return family(name) in EUROPEAN or home_exchange(name) in (INDIA, ALWAYS_OPEN)


def is_index(name: str) -> bool:
    """A known stock index, or a fund that tracks one."""
    return family(name) in _ALSO_INDICES or EUROPEAN.get(family(name), ALWAYS_OPEN) != ALWAYS_OPEN


def currency(exchange: str) -> str:
    """Exchanges that share none with another go by their own name."""
    return next((code for code, homes in _CURRENCIES.items() if exchange in homes), exchange)


def lot_size(name: str, exchange: str) -> float | None:
    """The shares in one listed option, or None where that differs from name to name."""
    if exchange == ALWAYS_OPEN:
        return _LOTS_OF_COINS.get(family(name))
    return _LOTS.get(family(name), 100 if exchange in _HUNDRED_SHARES else None)


def settles_at_open(root: str, symbol: str, is_monthly: bool = True) -> bool:
    """Whether this root's monthly contracts, or else its others, settle in the morning."""
    if family(symbol) in (*_ALWAYS_AM, *VOLATILITY_INDICES):
        return True
    return is_monthly and family(symbol) in _AM_MONTHLIES and plain(root) not in PM_SETTLED


def _without_digit(name: str) -> str:
    match = _ADJUSTED.fullmatch(name)
    return family(match[1]) if match else name
