"""Which run or runs a row of a book belongs to."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

from lovcli.errors import InputError
from lovcli.market.fixings import Markets
from lovcli.products.basket import KINDS, Basket, Underlying
from lovcli.products.row import Row
from lovcli.products.trade import Trade
from lovcli.products.underlying import other_underlying, roots_of, symbol_for
from lovcli.readers.tables.cells import word_of

_MOST_NAMES = 10
_ROUNDING = 2e-3  # of the weights' sum: three of 33.3% pass, and three of 33% do not
# As in "Worst-of Autocall".
_IN_PRODUCT = re.compile(r"(?i)(?:(worst|best)[\W_]*of|basket)[\W_]*")
_SPELLINGS = {"worstof": "worst", "bestof": "best", "weighted": "average"}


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
    if trade.terms.get("exercise", "european") != "european":
        raise row.refuse("exercise", "An option on a basket can only be European")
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
    for field in filter(row.has, ("root", "contract")):
        raise row.refuse(field, "A basket is no listed option")
    kind = _read_kind(row)
    start = row.date("start_date", row.date("trade_date", row.today))
    basket = Basket(names, kind, _read_weights(row, kind, len(names)), start)
    if row.has("start_spot"):
        spots = zip(_one_each(row, "start_spot", len(names)), names, strict=True)
        given = [replace(each, market=markets.of(n)).past_spot("start_spot") for each, n in spots]
        if start > row.today:
            raise row.refuse("start_spot", "The trade has not started: check start_date")
        basket = replace(basket, start_spots=tuple(given))
    basket = basket.started(markets, row.has("expiry") and row.date("expiry") < row.today)
    cells = row.cells | {"underlying": None, "start_date": start}
    cells["product"] = _IN_PRODUCT.sub("", row.text("product"), count=1)
    cells["start_spot"] = 1.0 if basket.start_spots else None
    # Of what was looked at here, only these count as used whatever the product is.
    read = {"basket", "weights", "start_spot"}
    return Routed(replace(row, cells=cells, read=read, market=basket.market(markets)), basket)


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
