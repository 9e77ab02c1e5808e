"""From one row of a book to a trade, with every term either used or refused."""

import math
from contextlib import suppress
from dataclasses import replace

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.tables.cells import word_of
from lovcli.market.vendors.names import parse_name
from lovcli.products.registry import PRODUCTS
from lovcli.products.row import Row
from lovcli.products.sentence import rests_on_start
from lovcli.products.settled import Settled
from lovcli.products.trade import Trade
from lovcli.products.vocabulary import HEADERS, SHORTHAND

_SIDES = {
    **dict.fromkeys(("buy", "b", "long", "l", "1"), 1),
    **dict.fromkeys(("sell", "s", "short"), -1),
}
# Values that say that a term does not apply, as a book of mixed products often has.
_NEUTRAL = {
    "exercise": ("european", "e"),
    "monitoring": ("continuous", "c"),
    **dict.fromkeys(
        ("barrier", "rebate", "barrier_hit", "memory"), ("0", "00", "no", "n", "false")
    ),
}


def read_trade(row: Row) -> Trade:
    name = _product_name(row)
    _take_in_contract_name(row, name)
    quantity, facts = _size(row), row.market.facts
    if facts.years_to(row.expiry, at_open=name.startswith("vix")) < 0:
        return _ended_trade(row, name, quantity)
    return _trade(row, name, quantity)


def _trade(row: Row, name: str, quantity: float) -> Trade:
    name = _with_its_side(row, name)
    product, payment_date, start_date = PRODUCTS[name], row.payment_date, row.start_date
    terms = product.read(row)
    for field in sorted((row.cells.keys() & HEADERS.keys()) - row.read):
        if row.has(field) and word_of(row.cells[field]) not in _NEUTRAL.get(field, ()):
            raise row.refuse(field, _why_unused(field, name))
    start_spot = None
    if not row.starts_later and (start_date == row.today or row.has("start_spot")):
        start_spot = row.start_spot()
    return Trade(
        product=product,
        terms=terms,
        quantity=quantity,
        start_date=start_date,
        expiry=row.expiry,
        payment_date=payment_date,
        start_spot=start_spot,
        as_of=(row.today, row.market.facts.quote_time),
    )


def _ended_trade(row: Row, name: str, quantity: float) -> Trade:
    """It is worth nothing, so it need not be complete. If it is, it can tell what it paid."""
    with suppress(InputError):
        trade = _trade(replace(row, warnings=[]), name, quantity)
        if row.has("start_date") or not rests_on_start(trade.terms):
            return trade
    return Trade(
        product=Settled,
        terms={},
        quantity=quantity,
        start_date=row.expiry,
        expiry=row.expiry,
        payment_date=row.date("payment_date", row.expiry),
        start_spot=None,
        as_of=(row.today, row.market.facts.quote_time),
    )


def _why_unused(field: str, name: str) -> str:
    if field == "exercise":
        return f"Only vanillas can be exercised early: write european for {name}"
    if field.startswith("running") or field in ("realised_vol", "start_spot", "barrier_hit"):
        return f"This {name} has no use for it: clear it, or check start_date and the product"
    return f"A {name} has none: clear it, or name a product that has one"


def _product_name(row: Row) -> str:
    shorthand = SHORTHAND.get(word_of(row.text("product")))
    return shorthand or row.choice("product", tuple(PRODUCTS), "vanilla")


def _with_its_side(row: Row, name: str) -> str:
    """A bare KO or KI is up or down by where its barrier lay at the start."""
    if name not in ("in", "out"):
        return name
    if not row.has("barrier") and row.has("lower") and row.has("upper"):
        return f"double_knock_{name}"
    level = row.as_price(row.level("barrier"))
    return f"{'up' if level > row.start_spot() else 'down'}_and_{name}"


def _size(row: Row) -> float:
    quantity, multiplier = row.number("quantity", 1.0), row.number("multiplier", 1.0)
    side = -1 if row.text("side") == "-1" else _SIDES.get(word_of(row.text("side")) or "buy")
    if side is None:
        raise row.refuse("side", "Give buy or sell")
    if row.has("side") and quantity < 0:
        raise row.refuse("quantity", "With a side, which gives the sign, it must be positive")
    if multiplier <= 0:
        raise row.refuse("multiplier", "Give a positive number")
    return side * quantity * multiplier


def _take_in_contract_name(row: Row, product: str) -> None:
    """Check the underlying, and fill in or check the terms that a contract's name holds."""
    symbol = row.market.facts.symbol
    for field in filter(row.has, ("underlying", "contract")):
        name = parse_name(row.text(field))
        if name is None and field == "contract":
            raise row.refuse(field, "Give an OCC name, or call the column note_contract")
        root = name.root if name else row.text(field)
        on_vix = product.startswith("vix") and roots.family(root) in roots.VOLATILITY_INDICES
        if not (on_vix or symbol == roots.UNNAMED or roots.is_same(root, symbol)):
            raise row.refuse(field, f"This run is of {symbol}: price the row in a run of its own")
        if name is None:
            continue
        disagrees = {
            "expiry": row.has("expiry") and row.date("expiry") != name.expiry,
            "type": row.has("type") and (row.sign() > 0) != (name.type == "call"),
            "strike": row.has("strike") and not math.isclose(row.number("strike"), name.strike),
        }
        for term, differs in disagrees.items():
            if differs:
                raise row.refuse(term, f"{row.text(field)} says otherwise: correct one of them")
            row.cells[term] = getattr(name, term)
        row.read.difference_update(("type", "strike"))
