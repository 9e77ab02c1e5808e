"""From one row of a book to a position, with every term either used or refused."""

import math
from dataclasses import replace
from typing import NamedTuple

from lovcli.market import roots
from lovcli.market.tables.cells import word_of
from lovcli.market.vendors.names import parse_name
from lovcli.products.product import Product
from lovcli.products.registry import PRODUCTS
from lovcli.products.settled import Settled
from lovcli.products.terms import Terms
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


class Position(NamedTuple):
    contract: Product
    size: float
    """side × quantity × multiplier."""


def read_position(terms: Terms) -> Position:
    name = _product_name(terms)
    _take_in_contract_name(terms, name)
    size = _size(terms)
    if terms.expiry < terms.today:
        return Position(Settled.from_terms(terms), size)
    name = _with_its_side(terms, name)
    contract = PRODUCTS[name].from_terms(terms)
    for field in sorted((terms.cells.keys() & HEADERS.keys()) - terms.read):
        if terms.has(field) and word_of(terms.cells[field]) not in _NEUTRAL.get(field, ()):
            raise terms.refuse(field, _why_unused(field, name))
    if contract.status == "live" and terms.expiry == terms.today:
        contract = replace(contract, status="expires_today")
    return Position(contract, size)


def _why_unused(field: str, name: str) -> str:
    if field == "exercise":
        return f"Only vanillas can be exercised early: write european for {name}"
    if field.startswith("running") or field in ("realised_vol", "start_spot", "barrier_hit"):
        return f"This {name} has no use for it: clear it, or check start_date and the product"
    return f"A {name} has none: clear it, or name a product that has one"


def _product_name(terms: Terms) -> str:
    shorthand = SHORTHAND.get(word_of(terms.text("product")))
    return shorthand or terms.choice("product", tuple(PRODUCTS), "vanilla")


def _with_its_side(terms: Terms, name: str) -> str:
    """A bare KO or KI is up or down by where its barrier lay at the start."""
    if name not in ("in", "out"):
        return name
    if not terms.has("barrier") and terms.has("lower") and terms.has("upper"):
        return f"double_knock_{name}"
    level = terms.as_of_today(terms.level("barrier"))
    began = terms.market.spot if terms.starts_later else terms.start_spot()
    return f"{'up' if level > began else 'down'}_and_{name}"


def _size(terms: Terms) -> float:
    quantity, multiplier = terms.number("quantity", 1.0), terms.number("multiplier", 1.0)
    side = -1 if terms.text("side") == "-1" else _SIDES.get(word_of(terms.text("side")) or "buy")
    if side is None:
        raise terms.refuse("side", "Give buy or sell")
    if terms.has("side") and quantity < 0:
        raise terms.refuse("quantity", "With a side, which gives the sign, it must be positive")
    if multiplier <= 0:
        raise terms.refuse("multiplier", "Give a positive number")
    return side * quantity * multiplier


def _take_in_contract_name(terms: Terms, product: str) -> None:
    """Check the underlying, and fill in or check the terms that a contract's name holds."""
    symbol = terms.market.facts.symbol
    for field in filter(terms.has, ("underlying", "contract")):
        name = parse_name(terms.text(field))
        if name is None and field == "contract":
            raise terms.refuse(field, "Give an OCC name, or call the column note_contract")
        root = name.root if name else terms.text(field)
        on_vix = product.startswith("vix") and roots.family(root) in roots.VOLATILITY_INDICES
        if not (on_vix or symbol == roots.UNNAMED or roots.is_same(root, symbol)):
            raise terms.refuse(field, f"This run is of {symbol}: price the row in a run of its own")
        if name is None:
            continue
        disagrees = {
            "expiry": terms.has("expiry") and terms.date("expiry") != name.expiry,
            "type": terms.has("type") and (terms.sign() > 0) != (name.type == "call"),
            "strike": terms.has("strike") and not math.isclose(terms.number("strike"), name.strike),
        }
        for term, differs in disagrees.items():
            if differs:
                raise terms.refuse(term, f"{terms.text(field)} says otherwise: correct one of them")
            terms.cells[term] = getattr(name, term)
        terms.read.difference_update(("type", "strike"))
