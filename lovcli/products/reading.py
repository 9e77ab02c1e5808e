"""From one row of a book to a trade, with every term either used or refused."""

import datetime as dt
import math
from contextlib import suppress
from dataclasses import replace

from lovcli.errors import InputError
from lovcli.products import routing
from lovcli.products.product import Product, Settled
from lovcli.products.solve import fill_unknown, unknown_term
from lovcli.products.trade import Trade
from lovcli.readers.books.row import Row
from lovcli.readers.books.schedule import PaymentSchedule
from lovcli.readers.books.terms import (
    MAX_FUNDING_SPREAD,
    MAX_PARTICIPATION,
    Price,
    Terms,
    values_of,
)
from lovcli.readers.books.vocabulary import LISTED, NO, SHORTHAND, SIDES
from lovcli.readers.tables.cells import text_of, word_of

_NOTIONALS = ("notional", "vega_notional")

# Values that say that a term does not apply.
_NEUTRAL = {
    "exercise": ("european", "e"),
    "monitoring": ("continuous", "c"),
    "settlement": ("close", "pm"),
    "call_type": NO,
    **dict.fromkeys(("barrier", "rebate", "barrier_hit", "memory", "step_down"), NO),
    **dict.fromkeys(("notional", "vega_notional", "vol_cap", "expected_n", "called_on"), NO),
    **dict.fromkeys(("call_premium", "maturity_coupon", "cap", "digital_return", "buffer"), NO),
    **dict.fromkeys(("absolute_return", "floor", "payment_lag", "barrier_shift", "gearing"), NO),
}
# What each of a note's terms needs beside it.
_NEEDS = {
    **dict.fromkeys(("autocall_level", "step_down", "call_premium"), "the call_type automatic"),
    **dict.fromkeys(("first_call_date", "last_call_date", "call_monitoring"), "a call_type"),
    "called_on": "the call_type issuer",
    **dict.fromkeys(("coupon_barrier", "memory"), "a coupon"),
    "barrier_shift": "a barrier",
}
_OF_THE_PAST = ("realised_vol", "start_spot", "barrier_hit")
# A level is taken to be in other shares than start_spot if it is this many times nearer to what the
# start spot is in those. After a 2 for 1 split, 70% of the old start passes and 60% does not.
_NEARER = 2.0
_LEAST_TELLING = 1.2  # a smaller factor leaves levels of both shares among the usual ones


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
    if not product.is_note and row.number("participation", 1.0) != 1:  # a note reads its own
        terms["participation"] = row.fraction("participation", most=MAX_PARTICIPATION)
        if terms["participation"] <= 0:
            raise row.refuse("participation", "Give a positive factor, as 0.8 or 80%")
    return terms


def read_trade(row: Row) -> Trade:
    routing.take_in_contract_name(row)
    name, quantity = _product_name(row), read_quantity(row)
    # A bare KO or KI is not yet a product, but every barrier answers these questions alike.
    product = row.products.get(name, row.products["up_and_out"])
    is_vanilla = name == "vanilla" and not (row.market.is_basket or _has_dates(row.peek()))
    row = replace(row, product=name, is_listed=is_vanilla or not product.is_on_the_spot)
    if not product.has_expiry:
        return _trade(row, name, quantity, {})
    settlement = "open"
    if product.is_on_the_spot or row.has("settlement"):
        settlement = routing.read_settlement(row, is_vanilla=name == "vanilla")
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
    _start_at_trade_date(row, row.products.get(name))
    fill_unknown(row, name)
    name = _with_its_side(row, name)
    product, start_date = row.products[name], row.start_date
    terms = {**terms, **product.read(row), **read_scale(row, product)}
    terms |= row.optional("funding_spread", lambda field: _read_spread(row))
    row.read.add("annualisation")  # a convention, which an export gives on every row
    if "trade_price" not in terms and row.has("trade_price"):
        terms["dealt_at"] = row.text("trade_price")
    expiry, paid = (row.expiry, row.payment_date) if product.has_expiry else (dt.date.max,) * 2
    trade = Trade(
        product=product,
        name=name,
        terms=terms,
        quantity=quantity,
        start_date=start_date,
        expiry=expiry,
        payment_date=paid,
        payments=row.payments(terms.get("observation_dates"))
        if product.has_expiry
        else PaymentSchedule(),
        start_spot=None,
        as_of=(row.today, row.market.facts.quote_time),
        shares_of=row.today,
    )
    if not row.starts_later and (trade.rests_on_start or row.is_dated):
        row.read.add("start_spot")
    for field in sorted(row.cells.keys() - row.read - {"bid", "ask"}):
        if row.has(field) and word_of(row.cells[field]) not in _NEUTRAL.get(field, ()):
            raise _unused(row, field, name)
    if product.has_expiry:
        row.warnings.extend(row.exchange.holiday_warnings(expiry))
    if not product.is_on_the_spot:
        return trade
    trade = replace(trade, start_spot=_start_spot(row, trade), shares_of=_shares_of(row, trade))
    return trade.in_todays_shares(row.market)


def _read_spread(row: Row) -> float:
    if abs(spread := row.number("funding_spread")) > MAX_FUNDING_SPREAD:
        remedy = f"Give a rate within {MAX_FUNDING_SPREAD:.0%}, as 0.005, 0.5% or 50bp"
        raise row.refuse("funding_spread", remedy)
    return spread


def _start_spot(row: Row, trade: Trade) -> float | None:
    """Return it if it is known. If it is needed and is not, resolving the trade says so."""
    if row.starts_later or row.averaging_in:
        return None
    if row.has("start_spot") or not row.is_seasoned:
        return float(row.start_spot())
    close = row.market.close(trade.start_date) if trade.rests_on_start else None
    return close.price if close else None


def _shares_of(row: Row, trade: Trade) -> dt.date:
    """Return the day in whose shares the row is written, or refuse if it could be in either."""
    market, since = row.market, min(trade.start_date, row.today)
    with suppress(InputError):  # a trade date that cannot be read is only a remark
        since = min(since, row.date("trade_date", since))
    if since == row.today or market.is_basket:
        return row.today
    prices = dict(values_of(trade.terms, Price))
    if not (row.has("start_spot") and not row.starts_later):
        is_in_shares = trade.product.pays_in_shares and "notional" not in trade.terms
        unclear = [
            *prices.values(),
            *(["quantity"] if is_in_shares and row.has("quantity") else []),
        ]
        actions = [action for action, _ in market.adjustments_since(since)] if unclear else []
        if actions := [x for x in actions if trade.product.has_expiry or not x.dividend]:
            raise row.refuse(
                unclear[0],
                f"That could be from before or after {actions[0]}. Give start_date, and start_spot "
                "in the same shares as the row's prices and quantity",
            )
        return row.today
    start_spot = row.start_spot()
    day = market.shares_of(trade.start_date, start_spot) if row.is_seasoned else row.today
    in_todays = start_spot / market.factor_since(day)
    for other in in_todays, in_todays * market.factor_since(trade.start_date):
        if abs(math.log(other / start_spot)) < math.log(_LEAST_TELLING):
            continue
        for price, field in prices.items():
            gaps = (abs(math.log(price / spot)) for spot in (other, start_spot))
            if field != "rebate" and _NEARER * next(gaps) < next(gaps):
                remedy = "Write it in those of start_spot, or as a percentage"
                raise row.refuse(field, f"That could be in other shares than start_spot. {remedy}")
    return day


def _has_dates(row: Row) -> bool:
    """Return whether a vanilla has dates of its own, which no listed option has."""
    starts_later = row.date("start_date", row.today) > row.today
    return starts_later or word_of(row.text("exercise")) in ("bermudan", "b")


def _ended_trade(row: Row, name: str, quantity: float, terms: Terms) -> Trade:
    """It is worth nothing, so it need not be complete. If it is, it can tell what it paid."""
    if row.has("solve"):
        raise row.refuse("solve", "The trade has expired")
    with suppress(InputError):
        trade = _trade(replace(row, warnings=[]), name, quantity, terms)
        if row.has("start_date") or row.averaging_in or not trade.rests_on_start:
            return trade
    return _settled(row, quantity, terms, row.expiry, row.payment_date)


def _settled(row: Row, quantity: float, terms: Terms, expiry: dt.date, paid: dt.date) -> Trade:
    return Trade(
        product=Settled,
        name="contract that has ended",
        payments=PaymentSchedule(),
        terms=terms,
        quantity=quantity,
        start_date=expiry,
        expiry=expiry,
        payment_date=paid,
        start_spot=None,
        as_of=(row.today, row.market.facts.quote_time),
        shares_of=dt.date.max,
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
    if row.products[name].is_note and field in _NEEDS:
        return row.refuse(field, f"It has no effect without {_NEEDS[field]}")
    if field.startswith("running") or field in _OF_THE_PAST:
        return row.refuse(field, f"This {name} has no use for it: check start_date and the product")
    return row.refuse(field, f"{one} has none. Name the product that has one")


def _product_name(row: Row) -> str:
    word = word_of(row.text("product"))
    if routing.is_on_vix(row) and not word.startswith("vix"):
        if word not in ("", "future", "futures", "vanilla", "option", *LISTED):
            raise row.refuse("product", "On a volatility index, give vix_future or vix_option")
        return "vix_future" if word.startswith("future") else "vix_option"
    if not word and _is_a_holding(row.peek()):
        row.warnings.append("It names the underlying and no option, so it is priced as stock.")
        return "stock"
    return SHORTHAND.get(word) or row.choice("product", tuple(row.products), "vanilla")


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
    if routing.names_an_option(row) or word_of(row.text("product")) in LISTED:
        row.warnings.append(
            "No multiplier is given, so value and totals count one share a contract. Give a listed "
            "option's, such as 100, in a column multiplier."
        )
