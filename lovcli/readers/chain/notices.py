"""Warn where the rows point at a fault in the file or the flags, or refuse the reading.

Any chain has some bad quotes, which are rejected one by one. The refusals are for a fault that all
the rows share. The few rows that pass by chance must not be fitted.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.market.calendar import DAY, FRIDAY
from lovcli.market.chain import ChainFacts
from lovcli.market.parity import first_forward
from lovcli.market.roots import UNNAMED, VOLATILITY_INDICES, family
from lovcli.market.settings import FilterSettings, MarketSettings
from lovcli.readers.chain.cleaning import (
    CONTRACT,
    KEPT,
    SLACK,
    USUAL_MAX_SPREAD,
    are_wide,
    find_stale,
    kept,
)
from lovcli.readers.chain.valuation import QuoteMoment
from lovcli.readers.tables.cells import Column, are_missing, distinct
from lovcli.readers.tables.headers import listed
from lovcli.readers.vendors.records import Records
from lovcli.readers.vendors.timing import DAYS_LISTED_AFTER_EXPIRY

_ENOUGH = 10
"""Fewer rows than this show no pattern."""
_MOST = 0.5
_DISORDERED = 0.25
"""Of neighbouring strikes. Numbers at random give a half, and a very stale chain under a tenth."""
_MOSTLY_STALE = 0.9
"""Quotes left from before a split can be most of a real chain, and are told from the rest."""
_OTHER_UNIT = 5.0
"""Parity's slope in the strike is about 1. One that is off by this factor shows another unit."""

MANY = 0.1
"""The share of rows from which a reason is unlikely to be the market's usual noise."""

_LIVE = [KEPT, "stale_low", "stale_high", "wide"]
_FILTERS = ["too_near", "too_far", "not_monthly", "moneyness", "wide"]
_DEAD = "Quotes saved outside trading hours are often blank: save the chain while it trades."
_REMEDIES = {
    "ragged": "Those rows have more cells than the header: quote values that hold the separator.",
    "unreadable": "Check input.decimal, input.date_order and input.columns.",
    "mismatch": "Their expiry, type or strike contradicts the contract's name.",
    "adjusted": "Contracts with a non-standard deliverable are never fitted.",
    "expired": "Check --date and input.date_order.",
    "no_quote": _DEAD,
    "no_bid": _DEAD,
    "no_ask": _DEAD,
    "crossed": "If the columns are swapped, name each by its header, as in "
    "--set input.columns.bid=ask --set input.columns.ask=bid.",
    "stale_low": "Check --spot, --rate, --dividends and market.exercise.",
    "stale_high": "Check --spot and input.strike_scale.",
    "too_near": "Lower filters.min_days, or pass --set filters.min_days=null.",
    "too_far": "Raise filters.max_days, or pass --set filters.max_days=null.",
    "not_monthly": "Pass --set filters.monthly_only=false.",
    "moneyness": "Widen filters.min_moneyness and filters.max_moneyness.",
    "wide": "Raise filters.max_spread, or pass --set filters.max_spread=null.",
}


def check_columns(rows: pd.DataFrame, records: Records) -> None:
    """Refuse columns that cannot hold what they were taken for."""
    priced = rows[rows.reason.isin([KEPT, "crossed", "duplicate"])]
    if len(priced) < _ENOUGH:
        return
    if (crossed := (priced.reason == "crossed").mean()) > _MOST:
        finding = f"{crossed:.0%} of the bids are above their ask"
    elif (disordered := _disordered(kept(rows))) > _DISORDERED:
        finding = (
            f"at {disordered:.0%} of the steps to a higher strike, a call costs more or a put less"
        )
    else:
        return
    first = priced.iloc[0]
    raise InputError(
        f"{records.file_name} makes no sense as it was read: {finding}. Most likely the headers "
        f"are not over their own columns: {records.row_word} {first.line} gives a {first.type} of "
        f"strike {first.strike:g}, bid {first.bid:g} and ask {first.ask:g}. Correct the header, or "
        "name each column, as in --set input.columns.bid=HEADER --set input.columns.ask=HEADER."
    )


def check_units(rows: pd.DataFrame, file_name: str) -> None:
    """Refuse prices and strikes in different units. A put less a call rises with the strike."""
    live = kept(rows)
    mids = live.assign(mid=(live.bid + live.ask) / 2).set_index(["t", "strike", "type"]).mid
    table = mids.unstack().reindex(columns=["call", "put"])
    slopes = _slopes(table.put - table.call)
    if len(slopes) >= _ENOUGH / 2:
        slope = float(slopes.median())
    else:  # without pairs there is only a bound: no price moves by more than its strike
        slopes = pd.concat([-_slopes(table.call), _slopes(table.put)])
        slope = max(2 * float(slopes.median()), 1) if len(slopes) >= _ENOUGH / 2 else 1
    if slope > 0 and not 1 / _OTHER_UNIT < slope < _OTHER_UNIT:
        scale = 10.0 ** round(math.log10(slope))
        raise InputError(
            f"{file_name} makes no sense as it was read: prices move about {scale:g} times as much "
            "as their strikes allow, so the two are in different units. Divide the prices with "
            f"--set input.price_scale={scale:g}, or the strikes with "
            f"--set input.strike_scale={1 / scale:g}, times any scale that is set."
        )


def check_bounds(rows: pd.DataFrame, facts: ChainFacts, file_name: str) -> None:
    """Refuse quotes that cannot be of the underlying that they were judged against."""
    stale = rows.reason.isin(["stale_low", "stale_high"])
    judged = stale | rows.reason.isin([KEPT, *_FILTERS])
    if judged.sum() >= _ENOUGH and (share := stale.sum() / judged.sum()) > _MOSTLY_STALE:
        raise InputError(
            f"{file_name} makes no sense as it was read: {share:.0%} of the quotes break a "
            f"no-arbitrage bound, as {facts.exercise} options at a spot of {facts.spot:g}. Most "
            "likely the file mixes underlyings or days, or one of those two is wrong. Check "
            "--symbol, --spot, market.exercise and input.strike_scale."
        )


def _disordered(live: pd.DataFrame) -> float:
    """Return the share of neighbouring strikes whose bids and asks are the wrong way round."""
    live = live.sort_values("strike")
    before = live.groupby(["t", "type"])[["bid", "ask"]].shift()
    is_wrong = np.where(live.type == "call", live.bid > before.ask, live.ask < before.bid)
    steps = before.bid.count()
    return float(is_wrong.sum() / steps) if steps >= _ENOUGH else 0.0


def _slopes(prices: "pd.Series[float]") -> "pd.Series[float]":
    """Return the slope between neighbouring strikes. `prices` is sorted by t and strike."""
    steps = prices.dropna().rename("price").reset_index().groupby("t")[["strike", "price"]].diff()
    return (steps.price / steps.strike).dropna()


def require_quotes(rows: pd.DataFrame, file_name: str, moment: QuoteMoment) -> None:
    """Refuse a chain with no quote left. Name the last filter reached: to loosen it is enough."""
    if (rows.reason == KEPT).any():
        return
    counts = rows.reason.value_counts()
    tally = ", ".join(f"{count} {reason}" for reason, count in counts.items())
    filtered = [reason for reason in _FILTERS if reason in counts]
    reason = filtered[-1] if filtered else str(counts.index[0])
    remedy = _REMEDIES.get(reason, "")
    if reason == "expired" and max(distinct(rows.expiry)) == moment.date:
        when = "at the close" if moment.time is None else f"at {moment.time:%H:%M}"
        remedy = (
            f"Its options expire that day, and have no time left {when}. If the quotes were taken "
            "earlier, say when with --set market.time=HH:MM; else give a chain with later expiries."
        )
    raise InputError(f"{file_name} has no usable quote on {moment.date} ({tally}). {remedy}")


def warnings(
    rows: pd.DataFrame, facts: ChainFacts, filters: FilterSettings, row_word: str
) -> Iterator[str]:
    yield from _about_reading(rows, row_word)
    yield from _about_dates(rows, facts)
    yield from _about_quotes(rows)
    yield from _about_bounds(rows, facts)
    if filters.max_spread is None and (wide := are_wide(kept(rows), USUAL_MAX_SPREAD).sum()):
        yield (
            f"The chain is thin, so {wide} of the {len(kept(rows))} quotes kept are wider than the "
            f"usual {USUAL_MAX_SPREAD:.0%} of their mid, and pin the surface only loosely. To "
            f"leave them out, pass --set filters.max_spread={USUAL_MAX_SPREAD}."
        )
    yield from about_facts(facts)


def about_facts(facts: ChainFacts) -> Iterator[str]:
    if (as_of := facts.rates[0].as_of if facts.rates else None) not in (None, facts.quote_date):
        yield f"The rates are those of {as_of}, and the quotes of {facts.quote_date}."
    if facts.symbol == UNNAMED:
        yield f"The file names no underlying, and was taken as {facts.exercise}. Pass --symbol."


def about_parts(
    rows: pd.DataFrame, spots: Column, dates: Column, market: MarketSettings
) -> Iterator[str]:
    """Warn if the files of one chain seem saved at different times. The arguments are by row."""
    levels = spots.groupby(rows.part).median().dropna()
    if len(levels) > 1 and levels.max() > (1 + SLACK) * levels.min():
        low, *_, high = (f"{x:g} in {part}" for part, x in levels.sort_values().items())
        yield (
            f"The parts' spots differ: {low} and {high}. They seem to be of different times, which "
            "distorts the forwards and the vols. Save them together."
        )
    is_undated = are_missing(dates).groupby(rows.part).all()
    if market.date is None and is_undated.any() and not is_undated.all():
        is_confirmed = is_undated.index.isin(levels.index) & (len(levels) > 1)
        if len(assumed := is_undated.index[is_undated & ~is_confirmed]):
            yield (
                f"No date is in {listed(assumed, most=3)}, so that of the other parts is taken. "
                "Pass --date to confirm it."
            )


def _about_reading(rows: pd.DataFrame, row_word: str) -> Iterator[str]:
    """Warn of even one row that could not be read, since that is never the market's doing."""
    for reason in sorted({"ragged", "unreadable", "mismatch"}.intersection(rows.reason.unique())):
        for part, lines in rows[rows.reason == reason].groupby("part").line:
            of_part = f" of {part!s}" if part else ""
            yield (
                f"Rejected as {reason}: {len(lines)} of {len(rows)} rows, on {row_word}s "
                f"{listed(lines.unique(), most=5)}{of_part}. {_REMEDIES[reason]}"
            )


def _about_dates(rows: pd.DataFrame, facts: ChainFacts) -> Iterator[str]:
    oldest = facts.quote_date - DAYS_LISTED_AFTER_EXPIRY * DAY
    if past := [day for day in distinct(rows.expiry) if day < oldest]:
        yield (
            f"Some contracts expired long before {facts.quote_date}, on "
            f"{listed(sorted(past), most=3)}. {_REMEDIES['expired']}"
        )
    expiries = distinct(kept(rows).expiry)
    yield from facts.exchange.holiday_warnings(max(expiries))
    weekend = [day for day in expiries if day.weekday() > FRIDAY]
    if weekend := [day for day in weekend if not facts.exchange.is_open(day)]:
        yield (
            f"Some expiries fall on a weekend: {listed(sorted(weekend), most=3)}. "
            "Check input.date_order and market.calendar."
        )


def _about_quotes(rows: pd.DataFrame) -> Iterator[str]:
    if (without_bid := (~(rows.bid > 0)).mean()) > 0.5:
        remedy = f" {_DEAD}" if without_bid > 0.75 else ""  # fewer are usual in a thin market
        yield f"{without_bid:.0%} of the bids are zero or missing.{remedy}"
    if (crossed := (rows.reason == "crossed").mean()) > MANY:
        yield f"{crossed:.0%} of the bids are above their ask. {_REMEDIES['crossed']}"
    quoted = rows.loc[rows.reason.isin([*_LIVE, "duplicate"]), [*CONTRACT, "bid", "ask"]]
    if differing := quoted.drop_duplicates().duplicated(CONTRACT).sum():
        yield (
            f"{differing} rows repeat a contract at another price, and the tightest quote was "
            "kept. If the file mixes roots, name their column with input.columns.root."
        )


def _about_bounds(rows: pd.DataFrame, facts: ChainFacts) -> Iterator[str]:
    live = rows[rows.reason.isin(_LIVE)]
    first = first_forward(live)
    if (low := (live.reason == "stale_low").mean()) > MANY:
        message = f"{low:.0%} of the quotes are below their no-arbitrage bound, and left out."
        if first is None:
            message += " So many point at a wrong forward: check --spot, --rate and --dividends."
        elif len(find_stale(live.assign(exercise="european"), facts)[0]) < MANY / 5 * len(live):
            message += " If the options are European, pass --set market.exercise=european."
        yield message
    if (high := (live.reason == "stale_high").mean()) > MANY:
        yield f"{high:.0%} of the quotes are above their no-arbitrage bound, and left out."
    is_held = family(facts.symbol) not in VOLATILITY_INDICES
    if is_held and first is not None and _is_far(facts.spot, *first, live):
        yield (
            f"The spot {facts.spot:g} is far from the first forward, {first[1]:.5g}. Unless a "
            "dividend explains it, correct it with --spot."
        )


def _is_far(spot: float, t: float, forward: float, live: pd.DataFrame) -> bool:
    """Whether the gap exceeds a stale spot, a borrow cost of 100% a year and the spreads."""
    quotes = live[live.t == t]
    nearest = quotes.loc[(quotes.strike - forward).abs().nsmallest(4).index]
    return bool(abs(spot - forward) > (0.02 + t) * forward + (nearest.ask - nearest.bid).median())
