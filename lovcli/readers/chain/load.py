"""Read a chain of options, on an underlying or on its volatility index, and clean it."""

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import cast

import pandas as pd

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.calendar import ALWAYS_OPEN, NEW_YORK, Exchange, exchange_name
from lovcli.market.chain import Chain, ChainFacts, are_vols
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.readers.chain import cleaning, notices, valuation
from lovcli.readers.chain.valuation import QuoteMoment
from lovcli.readers.tables.cells import Column, distinct, map_cells, parse_style, text_of, word_of
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.source import Source
from lovcli.readers.tables.workbook import refuse_unsaved_formulas
from lovcli.readers.vendors import names
from lovcli.readers.vendors.contracts import parse_contracts
from lovcli.readers.vendors.header import parse_morning
from lovcli.readers.vendors.parts import Paths, read_parts
from lovcli.readers.vendors.records import Records
from lovcli.readers.vendors.timing import Timing, date_rows, read_timing
from lovcli.readers.vendors.titles import index_in_name, title_symbol
from lovcli.readers.vols import marks

_CODE = re.compile(r"X[A-Z]{3}|BVMF|B3|NSE")
"""Short names such as BSE and ICE mean different exchanges to different vendors."""

QUOTE_COLUMNS = ["expiry", "type", "strike", "bid", "ask", "t", "root", "line", "exercise"]
REJECTED_COLUMNS = ["line", "reason", "root", "expiry", "type", "strike", "bid", "ask"]

# A wide quote costs the fit nothing, and the far calls that say most about the dynamics are wide.
_EVERY_QUOTE = FilterSettings(max_spread=2.0, min_days=1)


def exchange_of(symbol: str | None, cells: pd.DataFrame, setting: str) -> Exchange:
    """Return the exchange of the setting, else the symbol's, else the file's, else New York."""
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
    """Flag the rows that settle at the open, by their own flag or else by their root."""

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
    """Whether the types are CE and PE, for call and put European, as in India alone."""
    types = {word_of(cell) for cell in distinct(cells.type)}
    return bool(types) and types <= {"ce", "pe"}


def load_chain(
    paths: Paths, input: InputSettings, market: MarketSettings, filters: FilterSettings
) -> Chain:
    """Read the quotes of one symbol on one date. Each is kept, or rejected with a reason.

    A mid is kept as a bid and an ask that are equal, and vols are kept apart, as `Chain.vols`.
    """
    records, timing, symbol = _read_chosen(paths, input, market)
    is_vol = are_vols(records.cells)
    if not is_vol.any():
        return _load_prices(records, timing, symbol, input, market, filters)
    cells, name = records.cells[is_vol], records.file_name
    moment = valuation.quote_moment(timing, market, name)
    rows = marks.dated_rows(cells, timing.order, moment, name)
    rows = with_terms(rows, cells, names.row_symbols(cells), symbol, moment, market)
    rows = cleaning.reject(rows, "expired", rows.t <= 0)
    if is_vol.all():
        _check_expiry(rows, market.expiry, timing.exchange, name)
        notices.require_quotes(rows, name, moment)
        facts = valuation.chain_facts(rows, cells.spot.astype(float), symbol, moment, market)
        understood = records.understood | _describe(facts, moment, pd.Series([facts.exercise]))
        about_market = *valuation.special_dividends(market, moment), *notices.about_facts(facts)
        warnings, none = (*records.warnings, *moment.warnings, *about_market), rows.iloc[:0]
        chain = Chain(facts, none[QUOTE_COLUMNS], none[REJECTED_COLUMNS], 0, understood, warnings)
    else:
        records = replace(records, cells=records.cells[~is_vol])
        timing = replace(timing, stamps=timing.stamps[~is_vol])
        chain = _load_prices(records, timing, symbol, input, market, filters)
        rows = cleaning.reject(rows, "within_chain", rows.expiry <= chain.quotes.expiry.max())
    vols, reading = marks.with_strikes(rows, cells, chain.facts, input.strike_unit, name)
    understood = chain.understood | {"vols are by": reading}
    return replace(chain, vols=vols, rows_read=len(is_vol), understood=understood)


def _load_prices(
    records: Records,
    timing: Timing,
    symbol: str | None,
    input: InputSettings,
    market: MarketSettings,
    filters: FilterSettings,
) -> Chain:
    cells, name = records.cells, records.file_name
    contracts = parse_contracts(records, input, timing.order, timing.exchange)
    _check_expiry(contracts.rows, market.expiry, timing.exchange, name)
    moment = valuation.quote_moment(timing, market, name)

    row_symbols = names.row_symbols(cells)
    rows = with_terms(contracts.rows, cells, row_symbols, symbol, moment, market)
    rows = cleaning.reject_foreign(rows, cells, symbol, timing.stamps, timing.exchange.name)
    is_mid = cells.filter(["is_mid"]).notna().any(axis=1)
    last_quoted = rows.t[~is_mid & (rows.bid > 0) & (rows.reason == cleaning.KEPT)].max()
    rows = cleaning.reject(rows, "within_chain", is_mid & (rows.t <= last_quoted))
    rows = cleaning.reject_dead(rows)
    notices.require_quotes(rows, name, moment)
    notices.check_columns(rows, records)
    rows, spots, conversions = valuation.in_money_with_spots(rows, contracts, records, market.spot)
    notices.check_units(rows, name)
    facts = valuation.chain_facts(rows, spots, symbol, moment, market)
    rows = cleaning.reject_filtered(cleaning.reject_stale(rows, facts), facts, filters)
    notices.require_quotes(rows, name, moment)
    notices.check_bounds(rows, facts, name)

    order = {"date order": timing.order.replace("_", " ")} if timing.order_matters else {}
    part = ["part"] if (rows.part != "").any() else []
    quotes = cleaning.kept(rows)[QUOTE_COLUMNS + part]
    quotes = quotes.astype(dict.fromkeys(["type", "root", "exercise", *part], str))
    if is_mid[quotes.index].any():
        quotes = quotes.assign(mid=quotes.bid.where(is_mid))
    rejected = rows.loc[rows.reason != cleaning.KEPT, REJECTED_COLUMNS + part]
    return Chain(
        facts=facts,
        quotes=quotes.sort_values(["t", "type", "strike"], ignore_index=True),
        rejected=rejected.reset_index(drop=True),
        rows_read=len(cells),
        understood=records.understood
        | order
        | contracts.understood
        | _describe(facts, moment, quotes.exercise),
        warnings=(
            *records.warnings,
            *moment.warnings,
            *conversions,
            *notices.about_parts(rows, spots, cells.quote_date, market),
            *valuation.special_dividends(market, moment),
            *notices.warnings(rows, facts, filters, records.row_word),
        ),
    )


def list_chains(
    paths: Paths, input: InputSettings, market: MarketSettings | None = None
) -> list[tuple[str | None, dt.date | None]]:
    """List the symbols and dates that the files hold, sorted, with None where they do not say.

    Of `market`, only the calendar and the expiry count.
    """
    market = market or MarketSettings()
    records = read_parts(paths, input, expiry=market.expiry)
    cells = records.cells
    row_symbols = names.row_symbols(cells)
    groups = cells.groupby(names.underlying_of(row_symbols)).groups.values()
    chains = [(names.chain_symbol(row_symbols[rows]), rows) for rows in groups]
    days: dict[Exchange, Column] = {}
    held: list[tuple[str | None, dt.date | None]] = []
    for symbol, rows in chains or [(_symbol_around(records), cells.index)]:
        exchange = exchange_of(symbol, cells.loc[rows], market.calendar)
        if exchange not in days:
            days[exchange] = read_timing(records, input.date_order, None, exchange).days
        held += [(symbol, day) for day in sorted(distinct(days[exchange][rows])) or [None]]
    return held


def valuation_date(paths: Paths, input: InputSettings, market: MarketSettings) -> dt.date:
    """Return the day on which `load_chain` will value the files."""
    records, timing, _ = _read_chosen(paths, input, market)
    return valuation.quote_moment(timing, market, records.file_name).date


def split_by_day(
    path: Path, input: InputSettings, market: MarketSettings
) -> tuple[str | None, Mapping[dt.date, Path | Records], list[str]]:
    """Return the file's symbol, what `load_chain` takes for each of its days, and any warning.

    A file of one day stands for itself. That of several is not read again.
    """
    records, timing, symbol = _read_symbol(path, input, market)
    days = timing.days
    if days.nunique() < 2:
        return symbol, {valuation.quote_moment(timing, market, records.file_name).date: path}, []
    records = replace(records, date_order=timing.order if timing.order_matters else None)
    by_day = {
        cast(dt.date, day): replace(records, cells=cells.reset_index(drop=True))
        for day, cells in records.cells.groupby(days)
    }
    undated = records.cells["line"][days.isna()]
    warning = (
        f"{records.file_name} has {len(undated):,} rows whose date cannot be read, and they are in "
        f"no day's chain: {records.row_word} {listed(undated, most=5)}."
    )
    return symbol, by_day, [warning] if len(undated) else []


def _read_chosen(
    paths: Paths, input: InputSettings, market: MarketSettings
) -> tuple[Records, Timing, str | None]:
    """Return the records of the chosen symbol and date, their times, and the symbol."""
    records, timing, symbol = _read_symbol(paths, input, market)
    of_date = date_rows(timing, market.date, records.file_name)
    other_parts = sorted({*records.cells.part} - {*records.cells.part[of_date]})
    unused = (f"{part} is not of {market.date}, and is not used." for part in other_parts)
    records = replace(records, cells=records.cells[of_date], warnings=(*records.warnings, *unused))
    return records, replace(timing, stamps=timing.stamps[of_date]), symbol


def _read_symbol(
    paths: Paths, input: InputSettings, market: MarketSettings
) -> tuple[Records, Timing, str | None]:
    def is_wanted(labels: Column, name: str) -> "pd.Series[bool]":
        if names.are_codes(distinct(labels)):
            return names.rows_among_codes(labels, market.symbol)
        return names.symbol_rows(map_cells(labels, names.symbol_in), market.symbol, name)

    records = read_parts(paths, input, is_wanted, market.expiry)
    name, row_symbols = records.file_name, names.row_symbols(records.cells)
    of_symbol = names.symbol_rows(row_symbols, market.symbol, name)
    records = replace(records, cells=records.cells[of_symbol])
    refuse_unsaved_formulas(records.cells, name)
    symbol = market.symbol or names.chain_symbol(row_symbols[of_symbol])
    if symbol is None and (symbol := _symbol_around(records)) and not title_symbol(records.notes):
        warning = f"The file names no underlying: {symbol} is from its name. Pass --symbol if not."
        records = replace(records, warnings=(*records.warnings, warning))
    exchange = exchange_of(symbol, records.cells, market.calendar)
    return records, read_timing(records, input.date_order, market.date, exchange), symbol


def _symbol_around(records: Records) -> str | None:
    return title_symbol(records.notes) or index_in_name(records.label)


def _check_expiry(
    rows: pd.DataFrame, given: dt.date | None, exchange: Exchange, file_name: str
) -> None:
    held = sorted(distinct(rows.expiry))
    if given and held != [exchange.settlement_day(given)]:
        raise InputError(
            f"--expiry is for a file that names none, and {file_name} names "
            f"{listed(held, most=3)}. "
            "Drop it, or pass --set market.expiry=null. To fit fewer expiries, set "
            "filters.min_days and filters.max_days."
        )


def _describe(facts: ChainFacts, moment: QuoteMoment, exercise: Column) -> dict[str, str]:
    time = "the close"
    if facts.quote_time:
        place = facts.exchange.zone.key.rpartition("/")[2].replace("_", " ")
        time = f"{facts.quote_time:%H:%M} {place} time"
    spot_source = {"flag": "as given", "file": "from the file", "parity": "from put-call parity"}
    styles = exercise.value_counts()
    by_row = " and ".join(f"{count} {style}" for style, count in styles.items())
    rates = {}
    if facts.rates:
        rates["rates"] = f"a curve of {len(facts.rates)} points, {facts.zero_rate(1):.2%} to a year"
    return {
        "symbol": facts.symbol,
        "calendar": facts.calendar,
        "date": f"{facts.quote_date} at {time}, {moment.source}",
        "spot": f"{facts.spot:g}, {spot_source[facts.spot_source]}",
        **rates,
        "exercise": by_row if len(styles) > 1 else str(styles.index[0]),
    }


def read_vix_chain(path: Source, input: InputSettings, facts: ChainFacts) -> Chain:
    """Read the VIX chain of the day of `facts`. Its `t` runs to the open, when VIX settles."""
    input = input.for_another_file()
    market = MarketSettings(
        symbol=_index_in(path, input, facts),
        date=facts.quote_date,
        exercise="european",
        calendar=facts.calendar,
    )
    chain = load_chain(path, input, market, _EVERY_QUOTE)
    quotes = chain.quotes
    if chain.vols is not None or "mid" in quotes:
        raise InputError(f"{path.name} has no bid and ask. Give --vix-options a chain with both.")
    t = [facts.years_to(expiry, at_open=True) for expiry in quotes["expiry"]]
    is_paired = quotes.duplicated(["expiry", "strike"], keep=False)
    has_future = is_paired.groupby(quotes["expiry"]).transform("any")
    if not has_future.any():
        raise InputError(
            f"{path.name} has no call and put of one strike, from which to imply a future. Give "
            "--vix-options a chain with both."
        )
    lone = quotes[~has_future].assign(reason="no_future")[chain.rejected.columns]
    rejected = pd.concat([chain.rejected, lone], ignore_index=True) if len(lone) else chain.rejected
    quotes = quotes.assign(t=t)[has_future].reset_index(drop=True)
    return replace(chain, quotes=quotes, rejected=rejected)


def _index_in(path: Source, input: InputSettings, facts: ChainFacts) -> str:
    """Return the volatility index's symbol, and refuse a file that lacks it on the chain's date."""
    held = list_chains(path, input, MarketSettings(calendar=facts.calendar))
    indices = [
        (symbol, day)
        for symbol, day in held
        if symbol is None or roots.family(symbol) in roots.VOLATILITY_INDICES
    ]
    if not indices:
        raise InputError(
            f"{path.name} holds options on {listed({symbol for symbol, _ in held})}. Give "
            "--vix-options a chain of VIX options."
        )
    for symbol, day in indices:
        if day is None or facts.quote_date in (day, facts.exchange.last_trading_day(day)):
            return symbol or "VIX"
    raise InputError(
        f"{path.name} holds VIX options of {listed(day for _, day in indices)}, and the chain is "
        f"of {facts.quote_date}. Give --vix-options the same day's."
    )
