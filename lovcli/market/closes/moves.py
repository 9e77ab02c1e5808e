"""How large a day's move is for its stock, and what the reader has to say of such days."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.market.tables.source import Source, row_word

# The upper quartile of two months' moves is 1.15 standard deviations, whatever a few bad closes do.
_WINDOW, _QUANTILE = 41, 0.75
# A jump is seven standard deviations, but at least 8% and at most a factor of five.
_JUMP, _LEAST_JUMP, _SURE_JUMP = 6.0, 0.08, math.log(5)
_OUT_OF_RANGE = 0.02  # an auction or a settlement can close a little outside the day's trades
_MOST_NAMED = 10


def usual_moves(moves: Floats) -> Floats:
    """Around each day, in log-price."""
    sizes = pd.Series(np.abs(moves)).rolling(_WINDOW, center=True, min_periods=1)
    return sizes.quantile(_QUANTILE).fillna(0).to_numpy()


def least_jumps(moves: Floats) -> Floats:
    """The size from which each day's move is a jump."""
    return (_JUMP * usual_moves(moves)).clip(_LEAST_JUMP, _SURE_JUMP)


def moves_of(prices: "pd.Series[float]") -> Floats:
    """In log-price, from the row before; 0 on the first."""
    logs = np.log(prices.to_numpy())
    return np.diff(logs, prepend=logs[0])


def out_of_range(table: pd.DataFrame) -> Flags | None:
    """Closes outside their day's low and high. None without those, or if they are on another
    basis, as raw ones are beside an adjusted close."""
    if not {"low", "high"} <= set(table):
        return None
    beyond = np.log(np.maximum(table["close"] / table["high"], table["low"] / table["close"]))
    outside: Flags = np.asarray(beyond > _OUT_OF_RANGE)
    return outside if outside.mean() < 0.1 else None


def traded_through(table: pd.DataFrame) -> Flags:
    """Days whose own range spans half of their move, which shows that it was made by trading."""
    if (outside := out_of_range(table)) is None:
        return np.zeros(len(table), dtype=bool)
    spans = np.log(table["high"] / table["low"]).to_numpy()
    return np.asarray(~outside & (spans > np.abs(moves_of(table["close"])) / 2))


class Notes:
    """Days that call for a warning, gathered by its text. That has {file} and {days} in it."""

    def __init__(self, path: Source, table: pd.DataFrame) -> None:
        self._path, self._dates = path, table["date"]
        self.named = np.zeros(len(table), dtype=bool)
        self._days: dict[str, dict[str, None]] = {}

    def add(self, text: str, row: int, detail: str = "", last: int | None = None) -> None:
        """Of one row, or of those from it to the `last`."""
        lines, word = self._dates.index, row_word(self._path)
        day = f"{self._dates.iloc[row]}{f' ({detail})' * bool(detail)}"
        place = f"{day}, {word} {lines[row]}"
        if last is not None and last > row:
            place = f"{day} to {self._dates.iloc[last]}, {word}s {lines[row]} to {lines[last]}"
        self.named[row : (last or row) + 1] = True
        self._days.setdefault(text, {})[place] = None

    def __iter__(self) -> Iterator[str]:
        for text, places in self._days.items():
            latest, more = list(places)[-_MOST_NAMED:], len(places) - _MOST_NAMED
            days = "; ".join(latest) + f"; and {more} more" * (more > 0)
            yield text.format(file=self._path.name, days=days)
