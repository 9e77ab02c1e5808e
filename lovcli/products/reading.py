"""From one row of a book to a trade, with every term either used or refused."""

import datetime as dt
from contextlib import suppress
from dataclasses import replace

from lovcli.errors import InputError
from lovcli.products import underlying
from lovcli.products.product import Product
from lovcli.products.registry import PRODUCTS
from lovcli.products.row import Row
from lovcli.products.sentence import rests_on_start
from lovcli.products.settled import Settled
from lovcli.products.size import read_quantity, read_scale
from lovcli.products.solve import fill_unknown, unknown_term
from lovcli.products.trade import Trade
from lovcli.readers.books.terms import Terms
from lovcli.readers.books.vocabulary import HEADERS, LISTED, SHORTHAND
from lovcli.readers.tables.cells import word_of

# Values that say that a term does not apply, as a book of mixed products often has.
_NONE = ("0", "00", "000", "no", "n", "false")
_NEUTRAL = {
    "exercise": ("european", "e"),
    "monitoring": ("continuous", "c"),
    "settlement": ("close", "pm"),
    **dict.fromkeys(("barrier", "rebate", "barrier_hit", "memory", "step_down"), _NONE),
    **dict.fromkeys(("notional", "vega_notional", "vol_cap"), _NONE),
}
_OF_THE_PAST = ("realised_vol", "start_spot", "barrier_hit")


def read_trade(row: Row) -> Trade:
    underlying.take_in_contract_name(row)
    name, quantity = _product_name(row), read_quantity(row)
    # A bare KO or KI is not yet a product, but every barrier answers these questions alike.
    product = PRODUCTS.get(name, PRODUCTS["up_and_out"])
    if not product.has_expiry:
        return _trade(row, name, quantity, {})
    settlement = "open"
    if product.is_on_the_spot or row.has("settlement"):
        settlement = underlying.read_settlement(row, is_vanilla=name == "vanilla")
    if settlement == "close" and not product.is_on_the_spot:
        raise row.refuse("settlement", "VIX settles at the open")
    if row.market.facts.years_to(row.expiry, at_open=settlement == "open") < 0:
        return _ended_trade(row, name, quantity, {"settlement": settlement})
    if name == "vanilla" and row.has("quantity") and not row.has("multiplier"):
        _warn_of_lot_size(row)
    return _trade(row, name, quantity, {"settlement": settlement})


def unpriced(row: Row) -> Trade:
    """What stands in for a row that is not read: none of a contract that has ended."""
    yesterday = row.today - dt.timedelta(1)
    return _settled(row, 0.0, {}, yesterday, yesterday)


def _trade(row: Row, name: str, quantity: float, terms: Terms) -> Trade:
    _start_at_trade_date(row, PRODUCTS.get(name))
    fill_unknown(row, name)
    name = _with_its_side(row, name)
    product, start_date = PRODUCTS[name], row.start_date
    terms = {**terms, **product.read(row), **read_scale(row, product)}
    row.read.add("annualisation")  # a convention, which an export gives on every row
    if "trade_price" not in terms and row.has("trade_price"):
        terms["premium"] = row.text("trade_price")
    expiry, paid = (row.expiry, row.payment_date) if product.has_expiry else (dt.date.max,) * 2
    uses_start_spot = "start_spot" in row.read
    for field in sorted((row.cells.keys() & HEADERS.keys()) - row.read):
        if row.has(field) and word_of(row.cells[field]) not in _NEUTRAL.get(field, ()):
            raise _unused(row, field, name)
    start_spot = None
    if not row.starts_later and (start_date == row.today or row.has("start_spot")):
        start_spot = row.start_spot()
    elif uses_start_spot and row.is_seasoned and (then := row.market.at_close_of(start_date)):
        start_spot = then.spot  # so that its terms can show it
    return Trade(
        product=product,
        terms=terms,
        quantity=quantity,
        start_date=start_date,
        expiry=expiry,
        payment_date=paid,
        start_spot=start_spot,
        as_of=(row.today, row.market.facts.quote_time),
    )


def _ended_trade(row: Row, name: str, quantity: float, terms: Terms) -> Trade:
    """It is worth nothing, so it need not be complete. If it is, it can tell what it paid."""
    if row.has("solve"):
        raise row.refuse("solve", "The trade has expired")
    with suppress(InputError):
        trade = _trade(replace(row, warnings=[]), name, quantity, terms)
        if row.has("start_date") or not rests_on_start(trade):
            return trade
    return _settled(row, quantity, terms, row.expiry, row.date("payment_date", row.expiry))


def _settled(row: Row, quantity: float, terms: Terms, expiry: dt.date, paid: dt.date) -> Trade:
    return Trade(
        product=Settled,
        terms=terms,
        quantity=quantity,
        start_date=expiry,
        expiry=expiry,
        payment_date=paid,
        start_spot=None,
        as_of=(row.today, row.market.facts.quote_time),
    )


def _start_at_trade_date(row: Row, product: type[Product] | None) -> None:
    """Where the start bears on the payoff, a trade that gives no other began when it was dealt."""
    row.read.add("trade_date")
    given = row.peek()
    if given.has("start_date") or not given.has("trade_date"):
        return
    has_shares = given.text("strike").endswith("%") or given.number("notional", 0.0)
    if product is None or product.is_path_dependent or has_shares or given.has("observation_dates"):
        dealt = row.date("trade_date")
        if dealt != row.today:
            row.cells["start_date"] = dealt
            if row.peek().has("expiry") and dealt >= row.expiry:
                raise row.refuse("trade_date", "It must be before the expiry")


def _unused(row: Row, field: str, name: str) -> InputError:
    one = f"{'An' if name[0] in 'aeiu' else 'A'} {name}"
    if field == unknown_term(row):
        return row.refuse("solve", f"{one} has no such term")
    if field == "exercise":
        return row.refuse(field, f"Only vanillas can be exercised early. {one} cannot")
    if field.startswith("running") or field in _OF_THE_PAST:
        return row.refuse(field, f"This {name} has no use for it: check start_date and the product")
    return row.refuse(field, f"{one} has none. Name the product that has one")


def _product_name(row: Row) -> str:
    word = word_of(row.text("product"))
    if underlying.is_on_vix(row) and not word.startswith("vix"):
        if word not in ("", "future", "futures", "vanilla", "option", *LISTED):
            raise row.refuse("product", "On a volatility index, give vix_future or vix_option")
        return "vix_future" if word.startswith("future") else "vix_option"
    if not word and _is_a_holding(row.peek()):
        row.warnings.append("It names the underlying and no option, so it is priced as stock.")
        return "stock"
    return SHORTHAND.get(word) or row.choice("product", tuple(PRODUCTS), "vanilla")


def _is_a_holding(row: Row) -> bool:
    """As a broker lists shares among the options."""
    is_option = any(map(row.has, ("expiry", "type", "strike")))
    return row.has("underlying") and row.has("quantity") and not is_option


def _with_its_side(row: Row, name: str) -> str:
    """A bare KO or KI is up or down by where its barrier lay at the start."""
    if name not in ("in", "out"):
        return name
    if not row.has("barrier") and row.has("lower") and row.has("upper"):
        return f"double_knock_{name}"
    level = row.as_price(row.level("barrier"))
    return f"{'up' if level > row.start_spot() else 'down'}_and_{name}"


def _warn_of_lot_size(row: Row) -> None:
    if underlying.names_an_option(row) or word_of(row.text("product")) in LISTED:
        row.warnings.append(
            "No multiplier is given, so value and totals count one share a contract. Give a listed "
            "option's, such as 100, in a column multiplier."
        )
