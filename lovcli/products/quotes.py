"""A price that a row gives for its own contract, in the unit of `lov_price`."""

from lovcli.products.row import Row
from lovcli.products.trade import Trade

# On a notional of 1, a price above these was written in points: a note's coupons stay under 2, and
# nothing else pays more than 1 with any likelihood.
_HIGHEST_NOTE, _HIGHEST_OTHER = 3.0, 1.0


def read_price(row: Row, field: str, trade: Trade) -> float:
    """With a percent sign it is a share of the notional, which for an option is the start spot."""
    price, product, terms = row.number(field), trade.product, trade.terms
    is_percent = row.text(field).endswith("%")
    if product.pays_in_shares and not (trade.is_on_a_notional_of_shares and row.starts_later):
        if is_percent and (row.starts_later or not product.is_on_the_spot):
            raise row.refuse(field, "No spot is known that it could be a share of. Give money")
        return price * row.start_spot() if is_percent else price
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
