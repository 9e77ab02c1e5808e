"""How large a day's move is for its stock, and closes that jump and come straight back."""

import math
from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.readers.closes.columns import PRICES
from lovcli.readers.tables.source import Source, row_word

# The upper quartile of two months' moves is 1.15 standard deviations, whatever a few bad closes do.
_WINDOW, _QUANTILE = 41, 0.75
# A jump is seven standard deviations, but at least 8% and at most a factor of five.
_JUMP, _LEAST_JUMP, _SURE_JUMP = 6.0, 0.08, math.log(5)
_OUT_OF_RANGE = 0.02  # an auction or a settlement can close a little outside the day's trades
_MOST_NAMED = 10
_LONGEST_CLOSURE = 6  # weekdays: New York shut for a week in September 2001

LONGEST = 5
"""The most closes between a jump and its return."""
# Real stocks make a round trip of 20% within a week. One of 40% is far more often a bad tick.
_SURELY_BAD = math.log(1.4)
_UNITS = np.log([10.0, 100.0, 1000.0])
# A return is exact if it misses by less than so many usual moves, times √days.
_EXACT = 4.0

_IF_REAL = "If it is real, say so with --set history.splits=DATE:1."
_BACK = "{file} has a close that jumps and comes straight back, on {days}. "
_IN_OTHER_UNIT = "{file} has a close in another unit, on {days}. It is converted. Correct the file."
_LEFT_OUT = f"{_BACK}The close before stands in for it. {_IF_REAL}"
_KEPT = f"{_BACK}It is used as it stands, so check it. {_IF_REAL}"
_NEARBY = "{file} also jumps close by, on {days}. That is used as it stands, so check it too."
_IN_ONE_COLUMN = (
    "The close and the adjusted close in {file} disagree on {days}: one jumps and comes straight "
    "back. It is made to move as the other does. Correct the file."
)
_OUTSIDE_ITS_DAY = (
    "{file} has a close outside its day's low and high, on {days}. It is used as it stands, so "
    f"check it. {_IF_REAL}"
)


def usual_moves(moves: Floats) -> Floats:
    """Return the usual size of a move in log-price, over the two months around each day."""
    sizes = pd.Series(np.abs(moves)).rolling(_WINDOW, center=True, min_periods=1)
    return sizes.quantile(_QUANTILE).fillna(0).to_numpy()


def least_jumps(moves: Floats) -> Floats:
    """Return the size from which each day's move counts as a jump."""
    return (_JUMP * usual_moves(moves)).clip(_LEAST_JUMP, _SURE_JUMP)


def moves_of(prices: "pd.Series[float]") -> Floats:
    """Return each row's move in log-price from the row before. The first is 0."""
    logs = np.log(prices.to_numpy())
    return np.diff(logs, prepend=logs[0])


def follow_a_gap(table: pd.DataFrame) -> Flags:
    """Flag the rows that come later after the row before than any closure explains."""
    dates = table["date"].to_numpy("datetime64[D]")
    return np.append(False, np.busday_count(dates[:-1], dates[1:]) > _LONGEST_CLOSURE)


def out_of_range(table: pd.DataFrame) -> Flags | None:
    """Flag closes outside their day's range, or return None if no range is on their basis."""
    if not {"low", "high"} <= set(table):
        return None
    beyond = np.log(np.maximum(table["close"] / table["high"], table["low"] / table["close"]))
    outside: Flags = np.asarray(beyond > _OUT_OF_RANGE)
    return outside if outside.mean() < 0.1 else None


def traded_through(table: pd.DataFrame) -> Flags:
    """Flag days whose range spans half of their move, which shows that trading made it."""
    if (outside := out_of_range(table)) is None:
        return np.zeros(len(table), dtype=bool)
    spans = np.log(table["high"] / table["low"]).to_numpy()
    return np.asarray(~outside & (spans > np.abs(moves_of(table["close"])) / 2))


class Notes:
    """The days that need a warning, grouped by the warning's text, which has {file} and {days}."""

    def __init__(self, path: Source, table: pd.DataFrame) -> None:
        self._path, self._dates = path, table["date"]
        self.named = np.zeros(len(table), dtype=bool)
        self._days: dict[str, dict[str, None]] = {}
        self.doubts: dict[int, str] = {}
        """Why no close before each of these rows can be a fixing."""
        self.bad_ticks: dict[int, str] = {}
        """Why the close on each of these rows cannot be one."""

    def doubt(self, row: int, cause: str, ratio: float | None) -> None:
        """Record a jump whose reading is a guess. `ratio` is the split that it may be."""
        date = self._dates.iloc[row]
        self.doubts[row] = (
            f"{self._place(row)}, {cause}, so earlier closes cannot be fixings. Give --set "
            f"history.splits={date}:1 if there was no split, or {date}:"
            f"{f'{ratio:.4g}' if ratio else 'RATIO'} if there was one."
        )

    def bad_tick(self, start: int, end: int) -> None:
        for row in range(start, end):
            self.bad_ticks[row] = (
                f"{self._place(row)}, the close jumps and comes straight back, so it cannot be a "
                f"fixing. Correct it, or give --set history.splits={self._dates.iloc[start]}:1 if "
                "it is real."
            )

    def doubt_column(self) -> list[str]:
        """Return `History.closes["doubt"]`. A doubt about earlier closes skips bad ticks' rows."""
        column = [self.bad_ticks.get(row, "") for row in range(len(self._dates))]
        good = [row for row, text in enumerate(column) if not text]
        for row, text in sorted(self.doubts.items()):
            column[good[min(bisect_left(good, row), len(good) - 1)]] = text
        return column

    def _place(self, row: int) -> str:
        line = f"{row_word(self._path)} {self._dates.index[row]}"
        return f"In {self._path.name} on {self._dates.iloc[row]} ({line})"

    def add(self, text: str, row: int, detail: str = "", last: int | None = None) -> None:
        """Note a warning for one row, or for the rows from it to `last`."""
        lines, word = self._dates.index, row_word(self._path)
        day = f"{self._dates.iloc[row]} ({detail})" if detail else str(self._dates.iloc[row])
        place = f"{day}, {word} {lines[row]}"
        if last is not None and last > row:
            place = f"{day} to {self._dates.iloc[last]}, {word}s {lines[row]} to {lines[last]}"
        self.named[row : (last or row) + 1] = True
        self._days.setdefault(text, {})[place] = None

    def __iter__(self) -> Iterator[str]:
        for text, places in self._days.items():
            latest, more = list(places)[-_MOST_NAMED:], len(places) - _MOST_NAMED
            days = "; ".join([*latest, f"and {more} more"] if more > 0 else latest)
            yield text.format(file=self._path.name, days=days)


def mend_ticks(
    table: pd.DataFrame, stated: Flags, real: Flags, spot: float | None, notes: Notes
) -> tuple[pd.DataFrame, Flags]:
    """Replace the sure bad ticks, and flag the days on which a jump that is kept begins or ends.

    None begins on a day with a `stated` split, and one that the user calls `real` draws no warning.
    A `spot` that follows the last close shows whether that came back.
    """
    fields, n = [field for field in PRICES if field in table], len(table)
    # An adjusted close ends at the raw one, unless it is also adjusted for what came later.
    ends = {
        f: [spot * (table[f] / table["close"]).tail(2 * LONGEST + 1).median()] if spot else []
        for f in fields
    }
    logs = {field: np.log([*table[field], *ends[field]]) for field in fields}
    is_stated, through = np.append(stated, False), np.append(traded_through(table), False)
    kept = np.zeros(n + 1, dtype=bool)
    for mends in True, False:  # sure ticks first, so that none is taken for another jump's return
        for field in fields:
            series, other = logs[field], logs[fields[-1] if field == fields[0] else fields[0]]
            usual = usual_moves(np.diff(series, prepend=series[0]))
            for start, end in _round_trips(series, is_stated):
                if real[start] or (through[start] and through[end]):
                    kept[[start, end]] = True
                elif not mends:
                    kept[[start, end]] = True
                    notes.add(_KEPT, start, last=end - 1)
                elif text := _mend(series, other, start, end, usual[start]):
                    if text is not _IN_ONE_COLUMN and other is not series:
                        _mend(other, other, start, end, usual[start])
                    notes.add(text, start, last=end - 1)
                    if text is _LEFT_OUT or (text is _IN_ONE_COLUMN and field == "close"):
                        notes.bad_tick(start, end)
    is_mended = {f: ~np.isclose(logs[f][:n], np.log(table[f])) for f in fields}
    if (outside := out_of_range(table)) is not None:
        for row in np.flatnonzero(outside & ~is_mended["close"] & ~kept[:n] & ~real):
            notes.add(_OUTSIDE_ITS_DAY, int(row))
    mended = {f: table[f].mask(is_mended[f], np.exp(logs[f][:n])) for f in fields}
    return table.assign(**mended), kept[:n]


def name_jumps_nearby(close: Floats, real: Flags, notes: Notes) -> None:
    """Warn of jumps near one that has been named, since each may be its other end."""
    moves = moves_of(pd.Series(close))
    is_near = np.convolve(notes.named, np.ones(2 * LONGEST + 3), "same") > 0
    is_named = notes.named | np.append(False, notes.named[:-1])
    for row in np.flatnonzero((np.abs(moves) > least_jumps(moves)) & is_near & ~is_named & ~real):
        notes.add(_NEARBY, int(row))


def _round_trips(logs: Floats, stated: Flags) -> Iterator[tuple[int, int]]:
    """Yield the rows of each jump and of its return. The caller may mend `logs` meanwhile."""
    moves = moves_of(pd.Series(np.exp(logs)))
    least, returned = least_jumps(moves), 0
    for start in map(int, np.flatnonzero(np.abs(moves) > least)):
        away = logs[start] - logs[start - 1]
        if stated[start] or abs(away) <= least[start] or start == returned:
            continue
        for end in range(start + 1, min(start + LONGEST + 1, len(logs))):
            if abs(away + logs[end] - logs[end - 1]) < abs(away) / 3:
                yield start, end
                returned = end
                break


def _mend(logs: Floats, other: Floats, start: int, end: int, usual: float) -> str | None:
    """Replace `logs[start:end]` if they are surely wrong, and give the warning's text."""
    away, back = logs[start] - logs[start - 1], logs[end] - logs[end - 1]
    if abs(other[start] - other[start - 1]) < abs(away) / 3:
        logs[start:end] = other[start:end] + logs[start - 1] - other[start - 1]
        return _IN_ONE_COLUMN
    exact, size = max(_EXACT * usual * math.sqrt(2), 0.02), abs(away - back) / 2
    unit = _UNITS[np.abs(_UNITS - size).argmin()]
    if abs(size - unit) < exact:
        logs[start:end] -= math.copysign(unit, away)
        return _IN_OTHER_UNIT
    if size > _SURELY_BAD and abs(away + back) < exact:
        logs[start:end] = logs[start - 1]
        return _LEFT_OUT
    return None
