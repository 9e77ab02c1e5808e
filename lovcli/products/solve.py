"""A term that a row leaves blank, to be found from the price that the trade must have."""

import math
from dataclasses import dataclass

from lovcli.market.fixings import Market
from lovcli.products.barrier import Barrier
from lovcli.products.knock import Knock
from lovcli.products.quotes import read_price
from lovcli.products.row import Row
from lovcli.products.trade import Position, Trade
from lovcli.readers.books.terms import OfStartSpot
from lovcli.readers.books.vocabulary import HEADERS
from lovcli.readers.tables.headers import header_word

# Where a term is sought: wide enough for any that is traded. Levels are multiples of the spot.
_LEVELS = ("strike", "barrier", "lower", "upper", "autocall_level", "coupon_barrier")
_LEVEL_RANGE, _VOL_RANGE, _VIX_RANGE = (0.2, 3.0), (0.01, 2.0), (1.0, 150.0)
_RANGES = {
    "coupon": (0.0, 0.5),
    "rebate": (0.0, 1.0),
    "step_down": (0.0, 0.2),
    "participation": (0.01, 10.0),
    "vol_cap": _VOL_RANGE,
    **dict.fromkeys(("local_floor", "global_floor", "local_cap", "global_cap"), (-1.0, 1.0)),
}
_PAIRS = (("lower", "upper"), ("local_floor", "local_cap"), ("global_floor", "global_cap"))
# A barrier stays this far from the spot, as a share of it: on the spot it would be hit.
_CLEARANCE = 1e-3


@dataclass(frozen=True)
class Unknown:
    """A level is sought as a price or, if the trade starts later, as a share of the spot then."""

    term: str
    target: float
    """The price that one contract must have, times its participation."""
    bracket: tuple[float, float]
    """The least and the greatest value to try."""
    trade: Trade
    market: Market
    place: str
    """The file and the line, for a message."""

    @property
    def notional(self) -> float:
        return self.position_at(self.bracket[0]).contract.notional(self.market.spot)

    def as_cell(self, value: float) -> float | str:
        """As it would be written in the term's column."""
        is_share = isinstance(self.trade.terms[self.term], OfStartSpot)
        return f"{100 * value:.10g}%" if is_share else value

    def trade_at(self, value: float) -> Trade:
        is_share = isinstance(self.trade.terms[self.term], OfStartSpot)
        return self.trade.with_term(self.term, OfStartSpot(value) if is_share else float(value))

    def position_at(self, value: float) -> Position:
        return self.trade_at(value).resolve(self.market)


def unknown_term(row: Row) -> str | None:
    if not row.has("solve"):
        if row.has("target_price"):
            if "solve" in row.cells:
                raise row.refuse("solve", "Name the term that is to give target_price")
            row.warnings.append("target_price is not used, as no column solve names a term.")
        return None
    for term in (*_LEVELS, *_RANGES):
        if header_word(row.text("solve")) in HEADERS[term]:
            return term
    raise row.refuse("solve", f"Give one of {', '.join((*_LEVELS, *_RANGES))}")


def fill_unknown(row: Row, product: str) -> None:
    """With a value that the product can read, whatever its other terms are."""
    if (term := unknown_term(row)) is None:
        return
    row.read.add("target_price")
    if row.peek().has(term):
        raise row.refuse(term, "It is to be solved for, so leave it blank; or clear solve")
    if term == "barrier" and product in ("in", "out"):
        raise row.refuse("product", "To solve for its barrier, say whether it is up or down")
    if term == "barrier" and product.endswith("touch"):
        raise row.refuse("solve", "To give the side of a touch, solve for upper or lower")
    if term in _RANGES:
        row.cells[term] = _RANGES[term][term.endswith(("cap", "participation"))] / 2
    elif product.endswith("swap"):
        row.cells[term] = _VOL_RANGE[0]
    else:
        share = {"lower": 0.05, "upper": 20.0}.get(term, 1.0)
        row.cells[term] = f"{100 * share:.0f}%" if row.starts_later else share * row.market.spot


def read_unknown(row: Row, trade: Trade, place: str) -> Unknown | None:
    if (term := unknown_term(row)) is None:
        return None
    low, high = _bracket(term, trade, row)
    if not low < high:
        raise row.refuse("solve", "The other terms leave it no room")
    target = read_price(row, "target_price", trade)
    return Unknown(term, target, (low, high), trade, row.market, place)


def _bracket(term: str, trade: Trade, row: Row) -> tuple[float, float]:
    terms, product, spot = trade.terms, trade.product, row.market.spot
    unit = 1.0 if isinstance(terms[term], OfStartSpot) else spot
    if term == "step_down":
        return 0.0, _largest_step(trade, row)
    if term == "rebate" and product.pays_in_shares:
        return 0.0, spot
    if term == "strike" and "annualisation" in terms:
        return _VOL_RANGE
    if not product.is_on_the_spot and term == "strike":
        return _VIX_RANGE
    low, high = _RANGES.get(term) or (_LEVEL_RANGE[0] * unit, _LEVEL_RANGE[1] * unit)
    if issubclass(product, Knock) and term in ("barrier", "lower", "upper"):
        if term == "upper" or (issubclass(product, Barrier) and product.side > 0):
            return (1 + _CLEARANCE) * unit, high
        return low, (1 - _CLEARANCE) * unit
    if product.is_note and term == "barrier":  # above the strike it would repay more than 1
        return low, row.as_price(terms["strike"]) * unit / spot
    scale = unit / spot if term in _LEVELS else 1.0
    for lesser, greater in _PAIRS:
        if term == lesser:
            high = min(high, row.as_price(terms[greater]) * scale)
        elif term == greater:
            low = max(low, row.as_price(terms[lesser]) * scale)
    return low, high


def _largest_step(trade: Trade, row: Row) -> float:
    """That which leaves a tenth of the autocall level on the last date."""
    level = trade.terms["autocall_level"]
    if isinstance(level, tuple) or (row.starts_later and not isinstance(level, OfStartSpot)):
        return math.nan
    row.uses_start_spot()
    share = row.as_price(level) / row.start_spot()
    return 0.9 * share / max(len(trade.terms["observation_dates"]) - 1, 1)
