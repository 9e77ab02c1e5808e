"""The terms on which each row's contract is listed: its exchange, settlement and exercise style."""

import re

import pandas as pd

from lovcli.market import roots
from lovcli.market.calendar import Exchange
from lovcli.market.schedules import ALWAYS_OPEN, NEW_YORK, exchange_name
from lovcli.market.settings import MarketSettings
from lovcli.market.tables.cells import Column, distinct, map_cells, parse_style, text_of, word_of
from lovcli.market.valuation import QuoteMoment
from lovcli.market.vendors.content import parse_morning

_CODE = re.compile(r"X[A-Z]{3}|BVMF|B3|NSE")
"""Short names such as BSE and ICE mean different exchanges to different vendors."""


def exchange_of(symbol: str | None, cells: pd.DataFrame, setting: str) -> Exchange:
    """As the user says, else the symbol, else the file; else New York."""
    if setting != "auto":
        return Exchange(setting)
    venues = [text_of(cell).upper() for cell in distinct(cells.exchange)]
    return Exchange(
        roots.home_exchange(symbol or "")
        or (exchange_name(venues[0]) if len(venues) == 1 and _CODE.fullmatch(venues[0]) else None)
        or (roots.INDIA if _has_indian_types(cells) else NEW_YORK)
    )


def with_terms(
    rows: pd.DataFrame,
    cells: pd.DataFrame,
    symbols: Column,
    symbol: str | None,
    moment: QuoteMoment,
    market: MarketSettings,
) -> pd.DataFrame:
    """Give every row its `root`, its `exercise`, and `t`, the years until its payoff is fixed."""
    exchange = moment.exchange
    root = rows.root.fillna(symbols).fillna(roots.plain(symbol or roots.UNNAMED))
    by_root = map_cells(root, lambda name: roots.settles_at_open(name, symbol or name)).astype(bool)
    if by_root.any():
        by_root &= map_cells(rows.expiry, exchange.is_monthly, null=False).astype(bool)
    by_root |= roots.family(symbol or "") in roots.VOLATILITY_INDICES
    flagged = map_cells(cells.am_settled, parse_morning)
    # Some vendors flag the whole index, though its weekly and PM roots settle at the close.
    is_am = flagged.where(flagged.notna() & ~root.isin(roots.PM_SETTLED), by_root).astype(bool)

    def years(at_open: bool) -> Column:
        expiries = rows.expiry.where(is_am == at_open)
        return map_cells(
            expiries, lambda day: exchange.years_between(moment.date, moment.time, day, at_open)
        ).astype(float)

    t = years(at_open=False).mask(is_am, years(at_open=True))
    return rows.assign(root=root, t=t, exercise=_styles(cells, symbol, exchange, market))


def _styles(
    cells: pd.DataFrame, symbol: str | None, exchange: Exchange, market: MarketSettings
) -> Column | str:
    if market.exercise != "auto":
        return market.exercise
    stated = map_cells(cells.exercise, parse_style)
    is_european = roots.is_european(symbol or "") or exchange.name in (roots.INDIA, ALWAYS_OPEN)
    usual = "european" if is_european else "american"
    return stated.where(stated.notna(), stated.dropna().iloc[0] if stated.nunique() == 1 else usual)


def _has_indian_types(cells: pd.DataFrame) -> bool:
    """CE and PE, for call and put European, are written in India alone."""
    types = {word_of(cell) for cell in distinct(cells.type)}
    return bool(types) and types <= {"ce", "pe"}
