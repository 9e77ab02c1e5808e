"""How much of a product a row holds."""

from lovcli.products.product import Product
from lovcli.products.row import Row
from lovcli.readers.books.terms import Terms
from lovcli.readers.books.vocabulary import SIDES
from lovcli.readers.tables.cells import text_of, word_of

_NOTIONALS = ("notional", "vega_notional")


def read_quantity(row: Row) -> float:
    """side × quantity × multiplier. A notional lends it its sign."""
    quantity, multiplier = row.number("quantity", 1.0), row.number("multiplier", 1.0)
    side = -1 if row.text("side") == "-1" else SIDES.get(word_of(row.text("side")) or "buy")
    if side is None:
        raise row.refuse("side", "Give buy or sell")
    if multiplier <= 0:
        raise row.refuse("multiplier", "Give a positive number")
    for field in ("quantity", *_NOTIONALS):
        if row.has("side") and row.number(field, 0.0) < 0:
            raise row.refuse(field, "With a side, which gives the sign, it must be positive")
    notionals = [field for field in _NOTIONALS if row.number(field, 0.0)]
    cell = row.cells.get("quantity")
    if not (row.has("quantity") or notionals):
        if any(map(row.has, _NOTIONALS)):  # its only size is a notional of zero
            quantity = 0.0
        elif isinstance(cell, str) and text_of(cell):
            row.warnings.append(f"quantity is '{text_of(cell)[:40]}', and is taken as 1.")
    if len(notionals) > 1 or (notionals and quantity * multiplier != 1):
        other = notionals[1] if len(notionals) > 1 else "a quantity or a multiplier"
        raise row.refuse(
            notionals[0],
            f"The row also has {other}, so its size is given twice. Keep the one that is the whole "
            "position's, and clear the other or list its column in input.ignored_columns",
        )
    row.read.difference_update(_NOTIONALS)  # not every product can take them
    if notionals and row.peek().number(notionals[0]) < 0:
        side = -1
    return side * quantity * multiplier


def read_scale(row: Row, product: type[Product]) -> Terms:
    """`notional` and `participation`, if the row has them and the product can."""
    terms = {}
    if product.is_on_the_spot and (notional := abs(row.number("notional", 0.0))):
        terms["notional"] = notional
        if product.pays_in_shares:
            row.uses_start_spot()
    if row.peek().number("participation", 1.0) == 1:  # which says "none", on a note too
        row.read.add("participation")
    elif not product.is_note:
        # Ten times the payoff is beyond any note's gearing, so it was meant in percent.
        terms["participation"] = row.fraction("participation", most=10.0)
        if terms["participation"] <= 0:
            raise row.refuse("participation", "Give a positive factor, as 0.8 or 80%")
    return terms
