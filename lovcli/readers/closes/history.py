"""Read the underlying's daily closes, and say what is amiss with them."""

import datetime as dt
import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.calendar import DAY
from lovcli.market.chain import ChainFacts, last_close, since_last_close
from lovcli.market.settings import InputSettings, Split
from lovcli.readers.closes import moves
from lovcli.readers.closes.columns import names_symbols, read_prices
from lovcli.readers.closes.names import NoClosesError
from lovcli.readers.closes.splits import as_traded, find_splits, stated_in_file
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.source import Source

__all__ = ["NoClosesError", "names_symbols"]

LEAST_CLOSES = 20  # a month: fewer would not even start the fast memory
OTHER_SPLITS = (
    "The run's closes were read with another history.splits, and it does not keep their file. "
    "Give --history again."
)
_LARGEST_USUAL_MOVE = 0.15  # the median in log-price, which a stock reaches at a vol of 350%


@dataclass(frozen=True)
class History:
    """Closes up to the valuation date, oldest first."""

    closes: pd.DataFrame
    """One row a day. Both prices are in today's shares.

    - `date`.
    - `close` is the adjusted close if there is one.
    - `log_return` is from the close before. It is NaN where a guessed split or a gap hides it.
    - `traded` is the price on the day, and NaN for a bad tick.
    - `split` is the new shares for an old one that went ex that day, else 1.
    - `doubt` is empty, or a message that says what had to be guessed and how to settle it. Where
      `traded` is NaN, that close cannot be a fixing. On any other row, no earlier close can be.
    """
    understood: dict[str, str]
    warnings: tuple[str, ...]


def read_history(
    path: Source, input: InputSettings, facts: ChainFacts, splits: Sequence[Split] | None = None
) -> History:
    """Read the closes of the chain's symbol. `splits` is the setting history.splits.

    Returns come from the adjusted close if there is one: a dividend's drop is not volatility.
    """
    table, headers, warnings = read_prices(path, input.for_another_file(), facts)
    last_day = facts.quote_date - dt.timedelta(days=facts.quote_time is not None)
    table, since, doubt = as_traded(table, path.name)
    later, table = (table["date"] > last_day).sum(), table[table["date"] <= last_day]
    if len(table) < LEAST_CLOSES:
        raise InputError(
            f"{path.name} has {len(table)} closes up to {last_day}, and {LEAST_CLOSES} are needed. "
            "Give a history of daily closes that leads up to the chain's date."
        )
    dates = table["date"].to_numpy("datetime64[D]")
    weekdays = np.busday_count(dates[:-1], dates[1:])
    if np.median(weekdays) > 1:
        raise InputError(
            f"The closes in {path.name} are {np.median(weekdays):g} weekdays apart. Give daily "
            "ones."
        )
    prices = table["close" if "close" in table else "adjusted"]
    if (usual_move := np.median(np.abs(moves.moves_of(prices)))) > _LARGEST_USUAL_MOVE:
        raise InputError(
            f"The closes in {path.name} move by {usual_move:.0%} on a usual day, as a volume does. "
            "Check that each header is over its own column."
        )

    at = min(bisect_left(table["date"].tolist(), since), len(table) - 1)
    table = table.assign(doubt=np.where(np.arange(len(table)) == at, doubt, ""))
    closes, undone, doubts = _in_todays_shares(path, table, facts, splits)
    if (gaps := moves.follow_a_gap(table)).any():
        closes.loc[gaps, "log_return"] = np.nan
        spans = [f"{dates[n - 1]} to {dates[n]}" for n in np.flatnonzero(gaps)]
        warnings.append(
            f"{path.name} has a gap from {listed(spans, most=3)}. The move across a gap is not "
            "used."
        )
    if not closes["log_return"].std() > 0:
        raise InputError(f"The closes in {path.name} never move. Check that they are prices.")
    understood = {
        "column": "the adjusted close" if "adjusted" in table else "the close",
        "columns": ", ".join(f if f == h else f"{f} = {h[:40]}" for f, h in headers.items()),
    }
    if undone:
        understood["splits"] = listed(undone)
    if later:
        understood["not used"] = f"{later:,} closes after {last_day}"
    return History(closes, understood, (*warnings, *doubts, *_about_the_end(path, closes, facts)))


def _in_todays_shares(
    path: Source, table: pd.DataFrame, facts: ChainFacts, splits: Sequence[Split] | None
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Return `History.closes`, the splits that were undone, and any warnings."""
    dates, notes, n = table["date"].tolist(), moves.Notes(path, table), len(table)
    table = table.assign(close=table["close" if "close" in table else "adjusted"])
    told, too_early = dict[int, float](), []
    for split in splits or ():
        if split.date <= facts.quote_date and roots.is_same(
            split.symbol or facts.symbol, facts.symbol
        ):
            row = bisect_left(dates, split.date)
            told[row] = told.get(row, 1.0) * split.ratio
            if split.date < dates[0]:
                too_early.append(split)
    # A split after the last close shows only in the spot, unless the closes already allow for it.
    since, fall = told.pop(n, 1.0), math.log(table["close"].iloc[-1] / facts.spot)
    since = min(since, 1.0, key=lambda ratio: abs(fall - math.log(ratio)))
    real = np.isin(np.arange(n), [row for row, ratio in told.items() if ratio == 1])
    stated = ((stated_in_file(table) != 0) | np.isin(np.arange(n), list(told))) & ~real
    told.pop(0, None)

    is_recent = np.busday_count(dates[-1], facts.quote_date) <= moves.LONGEST
    spot = facts.spot * since if is_recent else None
    table, is_real = moves.mend_ticks(table, stated, real, spot, notes)
    applied = find_splits(table, told, is_real | (splits is not None and not splits), notes)

    def undone(prices: "pd.Series[float]", ratios: Floats) -> Floats:
        return np.asarray(prices.to_numpy() / np.exp(ratios[::-1].cumsum()[::-1] - ratios) / since)

    close = undone(table.get("adjusted", table["close"]), applied.of_adjusted)
    returns = np.where(applied.is_guess, np.nan, np.diff(np.log(close), prepend=np.nan))
    traded = undone(table["close"], applied.of_close)
    traded[list(notes.bad_ticks)] = np.nan
    closes = pd.DataFrame({"date": dates, "close": close, "log_return": returns, "traded": traded})
    closes["split"] = np.exp(applied.of_shares).round(10)
    notes.doubts |= {row: doubt for row, doubt in enumerate(table["doubt"]) if doubt}
    closes["doubt"] = notes.doubt_column()
    ratios = [f"{dates[at]}:{math.exp(x):.4g}" for at, x in enumerate(applied.of_close) if x]
    moves.name_jumps_nearby(close, real, notes)
    warnings = list(notes)
    if too_early:
        warnings.append(
            f"history.splits has {listed(too_early, most=5)}, before the first close in "
            f"{path.name}, which is not used. Check the date."
        )
    return closes, ratios if since == 1 else [*ratios, f"{facts.quote_date}:{since:g}"], warnings


def _about_the_end(path: Source, closes: pd.DataFrame, facts: ChainFacts) -> Iterator[str]:
    (days, move), last = since_last_close(closes, facts), closes.iloc[-1]
    if facts.exchange.last_trading_day(facts.quote_date - DAY) > last["date"]:
        yield (
            f"{path.name} ends early, on {last['date']}, {days:,} weekdays before the chain. The "
            "memory fades over those days toward that of a typical one."
        )
    if move is None:
        yield (
            f"The last close in {path.name}, {last_close(closes):.6g}, is far from the chain's "
            f"spot, {facts.spot:.6g}. Check that it is the same underlying. That move is not used."
        )
