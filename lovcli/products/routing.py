"""What the names on a row say: its run or basket, which option it is, and when that settles."""

import datetime as dt
import math
import re
from dataclasses import replace
from typing import NamedTuple

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.fixings import Markets
from lovcli.products.basket import KINDS, Basket, Underlying
from lovcli.products.trade import Trade
from lovcli.readers.books.row import Row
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

_MOST_NAMES = 10
_ROUNDING = 2e-3  # of the weights' sum: three of 33.3% pass, and three of 33% do not
# As in "Worst-of Autocall".
_IN_PRODUCT = re.compile(r"(?i)(?:(worst|best)[\W_]*of|basket)[\W_]*")
_SPELLINGS = {"worstof": "worst", "bestof": "best", "weighted": "average"}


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


class Routed(NamedTuple):
    row: Row
    """In the market of its underlying."""
    underlying: Underlying
    other: str | None = None
    """If there is one run and the row is not of it: what the row names."""


def route(row: Row, markets: Markets, known: Trade | None = None) -> Routed:
    """Among several runs, a row that has none is refused. `known` is the row as read before."""
    if known and known.basket:
        basket = known.basket.started(markets, has_ended=known.expiry < row.today)
        return Routed(replace(row, market=basket.market(markets)), basket)
    first, names = next(iter(markets.facts)), _basket_names(row, markets)
    if len(markets.facts) == 1:
        row = replace(row, market=markets.of(first))
        if not names:
            return Routed(row, first, other_underlying(row))
        if not all(symbol_for(name, markets) for name in names):
            return Routed(row, first, row.text("underlying"))
    if names:
        return _on_basket(row, tuple(_required(name, markets) for name in names), markets)
    if not (named := roots_of(row)):
        raise row.refuse("underlying", "With several runs, every row must name its own")
    symbol = _required([*named.values()][-1], markets)
    row = replace(row, market=markets.of(symbol))
    other_underlying(row)  # which refuses columns that disagree
    return Routed(row, symbol)


def on_basket(trade: Trade, row: Row, basket: Underlying) -> Trade:
    """The trade of a routed row, with its basket if it has one and has a meaning on it."""
    if not isinstance(basket, Basket):
        return trade
    if not (trade.product.has_expiry and trade.product.is_on_the_spot):
        raise row.refuse("product", "It cannot be on a basket. Give each name a row of its own")
    return replace(trade, basket=basket)


def _required(name: str, markets: Markets) -> str:
    if (symbol := symbol_for(name, markets)) is None:
        raise InputError(f"there is no run of {name[:40]}. Add its --run-dir, or remove the row.")
    return symbol


def _basket_names(row: Row, markets: Markets) -> list[str]:
    """Empty unless the row is on a basket."""
    names = [each.text("underlying") for each in row.each("underlying")]
    given = [field for field in ("basket", "weights") if row.has(field)]
    has_kind = _kind_in_product(row) or _kind_in_column(row) in KINDS
    parts = [part.strip() for part in names[0].split("/")]
    # A slash parts names, but not the class from its stock, as in BRK/B.
    is_list = all(len(part) > 1 or symbol_for(part, markets) for part in parts)
    if len(names) == 1 and (has_kind or given) and is_list:
        names = parts
    if len(names) == 1 and not has_kind:  # a book may have its own use for these headers
        row.warnings.extend(
            f"{field} is not used, as the row is on one underlying. If that is right, list it in "
            "input.ignored_columns."
            for field in given
        )
        return []
    if not all(names):
        raise row.refuse("underlying", "Give the basket's symbols, separated by ;")
    return names


def _kind_in_column(row: Row) -> str:
    word = word_of(row.text("basket"))
    return _SPELLINGS.get(word, word)


def _kind_in_product(row: Row) -> str | None:
    found = _IN_PRODUCT.match(row.text("product"))
    return (found[1] or "average").lower() if found else None


def _on_basket(row: Row, names: tuple[str, ...], markets: Markets) -> Routed:
    if len(names) > _MOST_NAMES:
        raise row.refuse("underlying", f"Give a basket at most {_MOST_NAMES} names")
    if len(set(names)) < len(names):
        row.warnings.append("It names a stock twice, and both follow the same path.")
    if row.has("root") or row.has("contract"):
        raise row.refuse("root" if row.has("root") else "contract", "A basket is no listed option")
    kind = _read_kind(row)
    averaged = replace(row, market=markets.of(min(names))).averaging_in
    first = row.date("start_date", row.date("trade_date", min(averaged, default=row.today)))
    start, weights = max(averaged, default=first), _read_weights(row, kind, len(names))
    basket = Basket(names, kind, weights, start, averaging_dates=averaged)
    has_ended = row.has("expiry") and row.date("expiry") < row.today
    if row.has("start_spot") and start > row.today:
        raise row.refuse("start_spot", "The trade has not started: check start_date")
    if row.has("start_spot") or not row.is_dated:
        spots = _read_start_spots(row, names, start, markets)
        basket = replace(basket, start_spots=spots, shares_of=row.today)
    basket = basket.started(markets, has_ended)
    cells = row.cells | {"underlying": None, "start_date": first}
    cells["product"] = _IN_PRODUCT.sub("", row.text("product"), count=1)
    cells["start_spot"] = 1.0 if basket.start_spots else None
    # Of what was looked at here, only these count as used whatever the product is.
    read = {"basket", "weights", "start_spot"}
    return Routed(replace(row, cells=cells, read=read, market=basket.market(markets)), basket)


def _read_start_spots(
    row: Row, names: tuple[str, ...], start: dt.date, markets: Markets
) -> tuple[float, ...]:
    """Return them in today's shares. A row without a date is struck at the models' spots."""
    if not row.has("start_spot"):
        return tuple(markets.of(name).spot for name in names)
    spots = []
    for name, item in zip(names, _one_each(row, "start_spot", len(names)), strict=True):
        market = markets.of(name)
        spot = float(replace(item, market=market).past_spot("start_spot"))
        try:
            shares_of = market.shares_of(start, spot) if start < row.today else start
        except InputError as error:
            raise InputError(f"for {name}, {error}") from None
        spots.append(spot / market.factor_since(shares_of))
    return tuple(spots)


def _read_kind(row: Row) -> str:
    implied = _kind_in_product(row)
    if not row.has("basket") and (implied or row.has("weights")):
        return implied or "average"
    kind = _kind_in_column(row)
    if kind not in KINDS:
        raise row.refuse("basket", f"Give one of {', '.join(KINDS)}")
    if implied not in (None, kind) and not row.text("product").lower().startswith("basket"):
        raise row.refuse("basket", "The product's name says otherwise: correct one of them")
    return kind


def _read_weights(row: Row, kind: str, n_names: int) -> tuple[float, ...]:
    if not row.has("weights"):
        return (1 / n_names,) * n_names
    if kind != "average":
        raise row.refuse("weights", f"The {kind} of a basket has none")
    weights = [each.number("weights") for each in _one_each(row, "weights", n_names)]
    if min(weights) < 0 or not math.isclose(sum(weights), 1, abs_tol=_ROUNDING):
        raise row.refuse("weights", "Give shares that add up to 100%, none of them negative")
    return tuple(weight / sum(weights) for weight in weights)


def _one_each(row: Row, field: str, n_names: int) -> list[Row]:
    if len(items := row.each(field)) != n_names:
        raise row.refuse(field, f"Give one for each of the {n_names} names, separated by ;")
    return items
