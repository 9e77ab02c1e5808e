"""Prices that a row gives: a quote, or the target from which a blank term is to be found."""

import math
from dataclasses import dataclass

from lovcli.market.fixings import Market
from lovcli.products.accumulator import Accumulator
from lovcli.products.knock import Barrier, Knock
from lovcli.products.trade import Position, Trade
from lovcli.readers.books.row import Row
from lovcli.readers.books.terms import MAX_FUNDING_SPREAD, OfStartSpot
from lovcli.readers.books.vocabulary import HEADERS
from lovcli.readers.tables.headers import header_word

# On a notional of 1, a price above these was written in points: a note's coupons stay under 2, and
# nothing else pays more than 1 with any likelihood.
_HIGHEST_NOTE, _HIGHEST_OTHER = 3.0, 1.0

# Where a term is sought: wide enough for any that is traded. Levels are multiples of the spot.
_LEVELS = ("strike", "barrier", "lower", "upper", "autocall_level", "coupon_barrier")
_LEVEL_RANGE, _VOL_RANGE, _VIX_RANGE = (0.2, 3.0), (0.01, 2.0), (1.0, 150.0)
_RANGES = {
    **dict.fromkeys(("coupon", "call_premium"), (0.0, 0.5)),
    **dict.fromkeys(("maturity_coupon", "digital_return"), (0.0, 1.0)),
    "cap": (0.0, 2.0),
    "buffer": (0.0, 0.95),
    "floor": (0.0, 1.5),
    "gearing": (0.01, 10.0),
    "funding_spread": (-MAX_FUNDING_SPREAD, MAX_FUNDING_SPREAD),
    "rebate": (0.0, 1.0),
    "step_down": (0.0, 0.2),
    "participation": (0.01, 10.0),
    "vol_cap": _VOL_RANGE,
    **dict.fromkeys(("local_floor", "global_floor", "local_cap", "global_cap"), (-1.0, 1.0)),
}
_PAIRS = (("lower", "upper"), ("local_floor", "local_cap"), ("global_floor", "global_cap"))
# A barrier stays this far from the spot, as a share of it: on the spot it would be hit.
_CLEARANCE = 1e-3


def read_price(row: Row, field: str, trade: Trade) -> float:
    """With a percent sign it is a share of the notional, which for an option is the start spot."""
    price, product, terms = row.number(field), trade.product, trade.terms
    is_percent = row.text(field).endswith("%")
    if product.pays_in_shares and not (trade.is_on_a_notional_of_shares and row.starts_later):
        if is_percent and (row.starts_later or not product.is_on_the_spot):
            raise row.refuse(field, "No spot is known that it could be a share of. Give money")
        return price * (trade.start_spot or row.start_spot()) if is_percent else price
    highest = _HIGHEST_NOTE if product.is_note else max(_HIGHEST_OTHER, terms.get("rebate", 0.0))
    if abs(price) > highest * max(terms.get("participation", 1.0), 1.0) and not is_percent:
        raise row.refuse(field, f"Its notional is 1. If that is in percent, write {price:g}%")
    return price


def read_quote(row: Row, trade: Trade) -> tuple[float, float]:
    if row.has("solve"):
        raise row.refuse("solve", "A quote needs all its terms")
    if trade.participation != 1:
        raise row.refuse("participation", "Divide the bid and the ask by it, and clear it")
    bid, ask = (read_price(row, field, trade) for field in ("bid", "ask"))
    if ask < bid:
        raise row.refuse("ask", "It must be at least the bid")
    return bid, ask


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
        """Return the trade with this value, in the unit that the term was read in."""
        return self.trade.with_term(self.term, type(self.trade.terms[self.term])(value))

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
    """Fill the blank with a value that the product can read, whatever its other terms are."""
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
        # A cap is tried high and a floor low, so that neither crosses the other.
        low, high = _RANGES[term]
        initial_guess = high / 2 if term.endswith(("cap", "participation")) else low / 2
        row.cells[term] = initial_guess
    elif product.endswith("swap"):
        row.cells[term] = _VOL_RANGE[0]
    else:
        share = {"lower": 0.05, "upper": 20.0}.get(term, 1.0)
        row.cells[term] = f"{100 * share:.0f}%" if row.starts_later else share * row.market.spot


def read_unknown(row: Row, trade: Trade, place: str) -> Unknown | None:
    if (term := unknown_term(row)) is None:
        return None
    if trade.adjusted_for:
        remedy = f"Write the row in today's shares, as adjusted for {trade.adjusted_for[0]}"
        raise row.refuse("solve", remedy)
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
    if issubclass(product, Accumulator) and term == "barrier":
        strike = row.as_price(terms["strike"]) * unit / spot
        return (strike, high) if product.sign > 0 else (low, strike)
    if product.is_note and term == "barrier":  # above the strike it would have no effect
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
    share = row.as_price(level) / row.start_spot()
    return 0.9 * share / max(len(trade.terms["observation_dates"]) - 1, 1)
