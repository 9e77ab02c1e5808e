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
from lovcli.readers.closes.columns import names_symbols, read_prices
from lovcli.readers.closes.moves import LONGEST, Notes, mend_ticks, moves_of, name_jumps_nearby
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
# Exchanges shut for up to a week, as New York did in September 2001.
_LONGEST_CLOSURE = 6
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
    """An adjusted close is preferred, since a dividend's drop is no sign of volatility.

    `splits` is the setting history.splits.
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
    usual_move = np.median(np.abs(moves_of(table["close" if "close" in table else "adjusted"])))
    if usual_move > _LARGEST_USUAL_MOVE:
        raise InputError(
            f"The closes in {path.name} move by {usual_move:.0%} on a usual day, as a volume does. "
            "Check that each header is over its own column."
        )

    at = min(bisect_left(table["date"].tolist(), since), len(table) - 1)
    table = table.assign(doubt=np.where(np.arange(len(table)) == at, doubt, ""))
    closes, undone, doubts = _in_todays_shares(path, table, facts, splits)
    if (gaps := weekdays > _LONGEST_CLOSURE).any():
        closes.loc[np.append(False, gaps), "log_return"] = np.nan
        spans = [f"{dates[n]} to {dates[n + 1]}" for n in np.flatnonzero(gaps)]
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
    """`History.closes`, the splits that were undone, and any warnings."""
    dates, notes, n = table["date"].tolist(), Notes(path, table), len(table)
    table = table.assign(close=table["close" if "close" in table else "adjusted"])
    told, too_early = dict[int, float](), []
    for split in splits or ():
        if split.date <= facts.quote_date and roots.is_same(
            split.symbol or facts.symbol, facts.symbol
        ):
            row = bisect_left(dates, split.date)
            told[row] = told.get(row, 1.0) * split.ratio
            too_early += [split] * (split.date < dates[0])
    # A split after the last close shows only in the spot, unless the closes already allow for it.
    since, fall = told.pop(n, 1.0), math.log(table["close"].iloc[-1] / facts.spot)
    since = min(since, 1.0, key=lambda ratio: abs(fall - math.log(ratio)))
    real = np.isin(np.arange(n), [row for row, ratio in told.items() if ratio == 1])
    stated = ((stated_in_file(table) != 0) | np.isin(np.arange(n), list(told))) & ~real
    told.pop(0, None)

    is_recent = np.busday_count(dates[-1], facts.quote_date) <= LONGEST
    spot = facts.spot * since if is_recent else None
    table, is_real = mend_ticks(table, stated, real, spot, notes)
    found = find_splits(table, told, is_real | (splits is not None and not splits), notes)

    def undone(prices: "pd.Series[float]", ratios: Floats) -> Floats:
        return np.asarray(prices.to_numpy() / np.exp(ratios[::-1].cumsum()[::-1] - ratios) / since)

    close = undone(table.get("adjusted", table["close"]), found.of_adjusted)
    returns = np.where(found.is_guess, np.nan, np.diff(np.log(close), prepend=np.nan))
    traded = undone(table["close"], found.of_close)
    traded[list(notes.bad_ticks)] = np.nan
    closes = pd.DataFrame({"date": dates, "close": close, "log_return": returns, "traded": traded})
    closes["split"] = np.exp(found.of_shares).round(10)
    notes.doubts |= {row: doubt for row, doubt in enumerate(table["doubt"]) if doubt}
    closes["doubt"] = notes.doubt_column()
    ratios = [
        f"{dates[at]}:{math.exp(found.of_close[at]):.4g}" for at in found.of_close.nonzero()[0]
    ]
    name_jumps_nearby(close, real, notes)
    warnings = list(notes)
    if too_early:
        warnings.append(
            f"history.splits has {listed(too_early, most=5)}, before the first close in "
            f"{path.name}, which is not used. Check the date."
        )
    return closes, ratios + [f"{facts.quote_date}:{since:g}"] * (since != 1), warnings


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
