"""From a file to a cleaned chain."""

import datetime as dt
from pathlib import Path

import pandas as pd

from lovcli.errors import InputError
from lovcli.market import cleaning, roots
from lovcli.market.chain import CashDividend, Chain, ChainFacts
from lovcli.market.clock import years_between
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings

FLAT = ["symbol", "quote_date", "spot", "expiry", "type", "strike", "bid", "ask"]


def _read(path: Path) -> pd.DataFrame:
    rows = pd.read_parquet(path) if Path(path).suffix == ".parquet" else pd.read_csv(path)
    if missing := [name for name in FLAT if name not in rows]:
        raise InputError(f"{path} has no column {missing[0]}: add it.")
    dates = {name: pd.to_datetime(rows[name]).dt.date for name in ("quote_date", "expiry")}
    return rows.assign(**dates, line=rows.index + 2, reason="", root=rows.symbol)


def list_chains(path: Path, input: InputSettings) -> list[tuple[str | None, dt.date | None]]:
    rows = _read(path)
    return sorted(set(zip(rows.symbol, rows.quote_date, strict=True)))


def load_chain(
    path: Path, input: InputSettings, market: MarketSettings, filters: FilterSettings
) -> Chain:
    rows = _read(path)
    symbol, day = market.symbol or rows.symbol[0], market.date or rows.quote_date[0]
    rows = rows[(rows.symbol == symbol) & (rows.quote_date == day)]
    usual = "european" if roots.family(symbol) in roots.EUROPEAN else "american"
    facts = ChainFacts(
        symbol=symbol,
        quote_date=day,
        spot=market.spot or rows.spot.median(),
        spot_source="flag" if market.spot else "file",
        rate=market.rate,
        dividend_yield=market.dividend_yield,
        exercise=usual if market.exercise == "auto" else market.exercise,
        dividends=tuple(
            CashDividend(**cash.model_dump(), t=years_between(day, None, cash.ex_date))
            for cash in sorted(market.dividends, key=lambda cash: cash.ex_date)
            if cash.ex_date > day
        ),
    )
    rows = cleaning.reject_dead(rows.assign(t=rows.expiry.map(facts.years_to)), day)
    rows = cleaning.reject_filtered(cleaning.reject_stale(rows, facts), facts, filters)
    contract = ["expiry", "type", "strike", "bid", "ask"]
    quotes = cleaning.kept(rows).sort_values(["t", "type", "strike"], ignore_index=True)
    rejected = rows[rows.reason != ""][["line", "reason", "root", *contract]]
    understood = {"layout": "one contract a row"}
    return Chain(
        facts, quotes[[*contract, "t", "root", "line"]], rejected, len(rows), understood, ()
    )
