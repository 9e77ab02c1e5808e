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
    is_am = pd.Series(market.settlement == "open", rows.index)
    if market.settlement == "auto":
        is_am = _settles_at_open(rows.expiry, root, cells.am_settled, symbol, exchange)

    def years(at_open: bool) -> Column:
        expiries = rows.expiry.where(is_am == at_open)
        return map_cells(
            expiries, lambda day: exchange.years_between(moment.date, moment.time, day, at_open)
        ).astype(float)

    t = years(at_open=False).mask(is_am, years(at_open=True))
    return rows.assign(root=root, t=t, exercise=_styles(cells, symbol, exchange, market))


def _settles_at_open(
    expiry: Column, root: Column, flags: Column, symbol: str | None, exchange: Exchange
) -> "pd.Series[bool]":
    """As each row says, else as its root does."""

    def by_root(is_monthly: bool) -> Column:
        return map_cells(root, lambda name: roots.settles_at_open(name, symbol or name, is_monthly))

    usual = by_root(is_monthly=True)
    if usual.any():
        is_monthly = map_cells(expiry, exchange.is_monthly, null=False).astype(bool)
        usual = usual.where(is_monthly, by_root(is_monthly=False))
    flagged = map_cells(flags, parse_morning)
    # Some vendors flag the whole index, though its weekly and PM roots settle at the close.
    return flagged.where(flagged.notna() & ~root.isin(list(roots.PM_SETTLED)), usual).astype(bool)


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
