"""What the names on a row say: whose it is, which option, and whether it settles at the open."""

import math

from lovcli.market import roots
from lovcli.market.fixings import Markets
from lovcli.products.row import Row
from lovcli.readers.books.vocabulary import LISTED, SETTLEMENTS
from lovcli.readers.tables.cells import word_of
from lovcli.readers.vendors.names import parse_name

_NAMING = ("underlying", "root", "contract")
_MEASURED_BY = {
    "VIX": ("SPX", "XSP", "SPY"),
    "VXN": ("NDX", "XND", "QQQ"),
    "RVX": ("RUT", "MRUT", "IWM"),
    **dict.fromkeys(("V2X", "V2TX", "VSTOXX", "OVS2"), ("SX5E",)),
}


def other_underlying(row: Row) -> str | None:
    """The row's, if it names one and that is not the run's."""
    named = roots_of(row)
    others = [field for field, root in named.items() if not _is_the_runs(row, root)]
    if others and len(others) < len(named):
        raise row.refuse(others[0], f"This run is of {row.market.facts.symbol}, as is the row")
    return named[others[0]] if others else None


def symbol_for(name: str, markets: Markets) -> str | None:
    """That of the run which prices it. For VIX that is the index's, with VIX options if any has."""
    if not _is_vix(name):
        return next(
            (s for s in markets.facts if s == roots.UNNAMED or roots.is_same(s, name)), None
        )
    indices = _MEASURED_BY[roots.family(name)]
    found = [s for index in indices for s in markets.facts if roots.is_same(s, index)]
    fitted = (s for s in found or markets.facts if markets.of(s).vix_futures)
    return next(fitted, found[0] if found else None)


def is_on_vix(row: Row) -> bool:
    return any(map(_is_vix, roots_of(row).values()))


def names_an_option(row: Row) -> bool:
    return any(parse_name(row.text(field)) for field in filter(row.has, _NAMING))


def take_in_contract_name(row: Row) -> None:
    """Fill in, or check, the terms that a contract's name holds."""
    for field in filter(row.has, _NAMING):
        if (name := parse_name(row.text(field))) is None:
            continue
        given = row.peek()
        disagrees = {
            "expiry": given.has("expiry") and given.date("expiry") != name.expiry,
            "type": given.has("type") and (given.sign() > 0) != (name.type == "call"),
            "strike": given.has("strike") and not math.isclose(given.number("strike"), name.strike),
        }
        for term, differs in disagrees.items():
            if differs:
                raise row.refuse(term, f"{row.text(field)} says otherwise: correct one of them")
            row.cells[term] = getattr(name, term)


def read_settlement(row: Row, is_vanilla: bool) -> str:
    """`open` or `close`. Only a listed option takes it from its root."""
    if row.has("settlement"):
        if (settlement := SETTLEMENTS.get(word_of(row.text("settlement")))) is None:
            raise row.refuse("settlement", "Give the time of the last fixing, open or close")
        return settlement
    named, symbol = roots_of(row), row.market.facts.symbol
    root = [symbol, *named.values()][-1]
    if not roots.settles_at_open(root, root, row.exchange.is_monthly(row.expiry)):
        return "close"
    if "root" in named or names_an_option(row) or word_of(row.text("product")) in LISTED:
        return "open"
    if is_vanilla and named and row.expiry >= row.today:
        row.warnings.append(
            f"It is taken to settle at the close, though the listed {root} option of that day "
            "settles at the open. Say which under settlement."
        )
    return "close"


def roots_of(row: Row) -> dict[str, str]:
    """By column, the most exact last."""
    named = {}
    for field in filter(row.has, _NAMING):
        name = parse_name(row.text(field))
        if name is None and field == "contract":
            raise row.refuse(field, "Give an OCC name, or list the column in input.ignored_columns")
        named[field] = name.root if name else row.text(field)
    return named


def _is_the_runs(row: Row, root: str) -> bool:
    symbol = row.market.facts.symbol
    if symbol == roots.UNNAMED or roots.is_same(root, symbol):
        return True
    if not _is_vix(root):
        return False
    if row.market.vix_futures or roots.family(symbol) in _MEASURED_BY.get(roots.family(root), ()):
        return True
    if not word_of(row.text("product")).startswith("vix"):
        return False
    row.warnings.append(f"{root} is priced as the volatility index of {symbol}'s own options.")
    return True


def _is_vix(root: str) -> bool:
    return roots.family(root) in roots.VOLATILITY_INDICES
