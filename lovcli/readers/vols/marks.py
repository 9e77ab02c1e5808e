"""Give each vol of a chain its expiry, and its strike or delta."""

import datetime as dt

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.calendar import DAY
from lovcli.market.chain import ChainFacts
from lovcli.market.dates import Order, parse_date
from lovcli.readers.chain.cleaning import KEPT, reject
from lovcli.readers.chain.valuation import QuoteMoment
from lovcli.readers.tables.cells import Cell, map_cells, text_of
from lovcli.readers.tenors import is_tenor, tenor_end
from lovcli.readers.vols.labels import place_strikes

_MOST_YEARS = 50
_SAME_MOMENT = 1e-5  # years: five minutes


def dated_rows(cells: pd.DataFrame, order: Order, moment: QuoteMoment, name: str) -> pd.DataFrame:
    """Return a row for each vol, as `Contracts.rows` but with no strike or price yet."""

    def expiry(cell: Cell) -> dt.date | None:
        day = tenor_end(cell, moment.date) or parse_date(cell, order)
        if day is None or day.year > moment.date.year + _MOST_YEARS:
            return None
        if not is_tenor(cell):
            return moment.exchange.settlement_day(day)
        while "d" not in text_of(cell).lower() and not moment.exchange.is_open(day):
            day += DAY
        return day

    expiries = map_cells(cells.expiry, expiry)
    if (is_unplaced := expiries.isna() | cells.strike.isna()).any():
        row = cells[is_unplaced].iloc[0]
        raise InputError(
            f"Line {row.line} of {row.part or name} has a vol with no strike, or with no expiry "
            f"within {_MOST_YEARS} years. Write an expiry as 2026-09-18, 30d, 3M or 1Y, or give "
            "--expiry if the file names none."
        )
    rows = cells[["line", "part", "root"]].assign(
        reason=KEPT,
        expiry=expiries,
        type=cells.is_put.map({True: "put", False: "call"}),
        **dict.fromkeys(["strike", "bid", "ask"], float("nan")),
        **cells[["implied_vol", "forward", "discount"]].astype(float),
    )
    return reject(rows, "no_quote", rows.implied_vol == 0)


def with_strikes(
    rows: pd.DataFrame, cells: pd.DataFrame, facts: ChainFacts, strike_unit: str, name: str
) -> tuple[pd.DataFrame, str]:
    """Return the rows as `Chain.vols`, and in words how their strikes were read."""
    placed = [
        place_strikes(part, facts.spot, strike_unit, str(label) or name)
        for label, part in cells.groupby("part")
    ]
    strikes, deltas, readings = zip(*placed, strict=True)
    # The table of `lovcli surface` tells by its `t` which of a day's expiries settle at the open.
    stated, t = cells.t.astype(float), rows.t
    for at_open in (False, True):
        years = rows.expiry.map({day: facts.years_to(day, at_open) for day in set(rows.expiry)})
        t = t.mask((stated - years).abs() < _SAME_MOMENT, years)
    rows = rows.assign(t=t, exercise="european", strike=pd.concat(strikes), delta=pd.concat(deltas))
    return rows, "; ".join(dict.fromkeys(readings))
