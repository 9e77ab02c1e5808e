"""Whether a chain's 01/02/2026 is day first or month first, from all that the file shows."""

import datetime as dt

import pandas as pd

from lovcli.market.tables.cells import Cell, are_missing, distinct, map_cells
from lovcli.market.tables.dates import (
    USUAL_ORDERS,
    DateOrder,
    Order,
    choose_date_order,
    day_numbers,
    parse_date,
)
from lovcli.market.vendors.names import DAYS_FROM_NAME, named_contracts
from lovcli.market.vendors.records import Records
from lovcli.market.vendors.titles import title_dates

DAYS_LISTED_AFTER_EXPIRY = 7
SHARE_DAMAGED = 0.02
"""A few rows that make no sense are damage, and say nothing of the order of dates."""


def chain_date_order(
    records: Records, setting: DateOrder, title: str | None, wanted: dt.date | None
) -> Order | None:
    """None if no date that will be used depends on the order. `title` dates the quotes."""
    cells = records.cells
    quote_dates = distinct(cells.quote_date)
    written = distinct(cells.expiry) + quote_dates
    if title is not None and wanted is None:
        written += [title, *title_dates(records.notes)]
        cells = cells.assign(quote_date=title)
    elif are_missing(cells.quote_date).all():
        written += distinct(cells.last_trade)
    return choose_date_order(
        written,
        setting,
        lambda order: _is_coherent(cells, order),
        lambda order: _suits_flag(quote_dates, order, wanted),
    )


def _is_coherent(cells: pd.DataFrame, order: Order) -> bool:
    """Whether, read so, expiries agree with the contract names and do not precede the quotes."""
    expiry, quoted = (
        day_numbers(map_cells(cells[field], lambda cell: parse_date(cell, order)))
        for field in ("expiry", "quote_date")
    )
    named = day_numbers(named_contracts(cells).expiry)
    is_misnamed = (expiry - named).abs() > DAYS_FROM_NAME
    is_long_expired = quoted - expiry.fillna(named) > DAYS_LISTED_AFTER_EXPIRY
    return bool((is_misnamed | is_long_expired).mean() < SHARE_DAMAGED)


def _suits_flag(quote_dates: list[Cell], order: Order, wanted: dt.date | None) -> bool:
    """An order is ruled out if only the other one finds the day that the user asks for."""
    finding = [
        each
        for each in USUAL_ORDERS
        if wanted and any(parse_date(cell, each) == wanted for cell in quote_dates)
    ]
    return not finding or order in finding
