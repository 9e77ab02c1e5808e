"""Tell a history's columns by what they hold, where their headers are not known."""

from itertools import permutations

import numpy as np
import pandas as pd

from lovcli.market.tables.cells import distinct
from lovcli.market.tables.dates import could_be_date

_MOST = 0.9  # of the rows: the rest may be holidays, more headers or bad ticks
_SAMPLE = 200
# A median daily move in log-price. A volume's is about 0.25, and that of a stock at 200% vol 0.085.
_LARGEST_USUAL_MOVE = 0.1
_MOST_PRICES = 5  # open, high, low, close and adjusted close
_ROUNDING = 1e-3  # in log-price


def date_column(cells: pd.DataFrame) -> dict[str, str]:
    """The first that holds dates, as `date`."""
    for name, column in cells.head(_SAMPLE).items():
        if sum(map(could_be_date, distinct(column))) > _MOST * len(column):
            return {"date": str(name)}
    return {}


def price_columns(numbers: pd.DataFrame) -> dict[str, str]:
    """The fields that these columns, oldest row first, plainly are. Empty if there is doubt."""
    logs = pd.DataFrame(np.log(numbers.where(numbers > 0))).dropna(how="all")
    usual = logs.diff().abs()
    is_price = (logs.notna().mean() > _MOST) & (usual.median() < _LARGEST_USUAL_MOVE)
    # Neither a constant nor the row's number, which only ever goes one way.
    is_price &= (logs.diff().max() > 0) & (logs.diff().min() < 0)
    logs = logs.loc[:, is_price].dropna()
    names = [str(name) for name in logs]
    if not 0 < len(names) <= _MOST_PRICES or logs.empty:
        return {}
    if len(names) == 1:
        return {"close": names[0]}
    found = _bar(logs) if len(names) > 2 else _raw_of_two(logs)
    rest = [name for name in names if name not in found.values()]
    if not found or not all(_move_alike(logs[name], logs[found["close"]]) for name in rest):
        return {}
    return found | ({"adjusted": rest[0]} if rest else {})


def _bar(logs: pd.DataFrame) -> dict[str, str]:
    """The low and the high enclose the open and the close, and a day opens near the last close."""
    gaps = {}
    for low, high, open, close in permutations(map(str, logs), 4):
        inside = logs[[open, close]].ge(logs[low], axis=0) & logs[[open, close]].le(
            logs[high], axis=0
        )
        if inside.all(axis=1).mean() > _MOST and not _move_alike(logs[open], logs[close]):
            gaps[low, high, open, close] = (logs[open] - logs[close].shift()).abs().median()
    if not gaps:
        return {}
    return dict(zip(("low", "high", "open", "close"), min(gaps, key=gaps.__getitem__), strict=True))


def _raw_of_two(logs: pd.DataFrame) -> dict[str, str]:
    """Splits and dividends make the raw close the higher one, and a reverse split the rougher."""
    largest = logs.diff().abs().max()
    has_split = largest.max() - largest.min() > 2 * _LARGEST_USUAL_MOVE
    return {"close": str((largest if has_split else logs.mean()).idxmax())}


def _move_alike(one: "pd.Series[float]", other: "pd.Series[float]") -> bool:
    return bool(((one - other).diff().abs() < _ROUNDING).mean() > _MOST)
