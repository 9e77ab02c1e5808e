"""Tell closes that are adjusted for dividends from closes as traded, and recover the latter."""

import datetime as dt

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.readers.closes.splits import stated_in_file

# One price in five is within a tenth of a cent of whole cents by chance, so ten in a row are not.
_NEAR_A_CENT, _LEAST_PRICES, _SAMPLE = 0.1, 10, 40
_REMEDY = "so they cannot be fixings. Give a history with the close as traded"


def as_traded(table: pd.DataFrame, file: str) -> tuple[pd.DataFrame, dt.date, str]:
    """The table with the traded `close` if it determines it, else a doubt about earlier closes.

    Shares trade in whole cents, and adjusted prices do not fall on them.
    """
    if {"close", "adjusted"} <= set(table) or table.empty:
        return table, dt.date.max, ""
    given = table["close" if "close" in table else "adjusted"].to_numpy()
    dividends = np.nan_to_num(np.asarray(table.get("dividend", 0 * given))).clip(min=0)
    [paid] = np.nonzero(dividends[1:])
    if len(paid):
        ex_row, in_file = paid[-1] + 1, stated_in_file(table)
        shares = np.exp(in_file[::-1].cumsum()[::-1] - in_file)

        def in_cents(prices: Floats) -> bool:
            return any(_in_cents(p[:ex_row][-_SAMPLE:]) for p in (prices, prices * shares))

        if in_cents(given) and "close" in table:
            return table, dt.date.max, ""
        if in_cents(traded := _with_dividends(given, dividends)) and not in_cents(given):
            # Each day's low and high are adjusted by the same factor as its close.
            factor = traded / given
            bar = {side: table[side] * factor for side in ("low", "high") if side in table}
            return table.assign(close=traded, adjusted=given, **bar), dt.date.max, ""
    if "close" not in table:
        remedy = ", or rename that column to close if the stock paid no dividend."
        return table, dt.date.max, f"{file} has only adjusted closes, {_REMEDY}{remedy}"
    if not len(paid):
        return table, dt.date.max, ""
    since = table["date"].iloc[ex_row] if _in_cents(given[ex_row:], least=1) else dt.date.max
    doubt = (
        f"The closes in {file} may be adjusted for its dividends, {_REMEDY} beside the adjusted "
        "one (in yfinance, auto_adjust=False), or delete the dividends if they are as traded."
    )
    return table, since, doubt


def _with_dividends(adjusted: Floats, dividends: Floats) -> Floats:
    """Undo the usual adjustment: a dividend D multiplies earlier closes by 1 − D / the last one."""
    factors = np.ones(len(adjusted))
    for row in np.flatnonzero(dividends[1:])[::-1] + 1:
        without = adjusted[row - 1] / factors[row]
        factors[:row] *= without / (without + dividends[row])
    return adjusted / factors


def _in_cents(prices: Floats, least: int = _LEAST_PRICES) -> bool:
    is_near = np.abs(100 * prices - np.round(100 * prices)) < _NEAR_A_CENT
    return len(prices) >= least and bool(is_near.mean() > 0.9)
