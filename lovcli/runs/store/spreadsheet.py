"""CSV in which no cell is a formula to a spreadsheet, or a command to a terminal."""

import io
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import pandas as pd

from lovcli.report.formats import harmless

# Apostrophes already there are matched too, which makes the guard reversible.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@])")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
# Before 3.1 pandas may lose a float's last digit unless it is asked not to, and since then it warns
# if it is asked.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACTLY: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}


def to_csv(table: pd.DataFrame) -> bytes:
    """UTF-8 CSV, with an apostrophe before any text that a spreadsheet would evaluate."""
    # The writer quotes a cell with a lone carriage return only if that is part of its line end.
    return _map_text(table, _guard).to_csv(index=False, lineterminator="\r\n").encode()


def from_csv(data: bytes, as_text: bool = False) -> pd.DataFrame:
    """The table that `to_csv` wrote. Only empty cells are missing: NA may be a ticker.

    `as_text` leaves every cell as it was written, so that trade 007 is not 7.
    """
    typed = {"dtype": {"name": str}, "na_values": [""], **_EXACTLY}  # a scenario may be called 007
    options: dict[str, Any] = {"dtype": str} if as_text else typed
    table = pd.read_csv(io.BytesIO(data), keep_default_na=False, **options)
    return _map_text(table, _unguard)


def _guard(text: str) -> str:
    text = harmless(text)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _unguard(text: str) -> str:
    return text.removeprefix("'") if _FORMULA.match(text) else text


def _map_text(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    changed = table.rename(columns=lambda name: change(str(name)))
    once = cache(change)  # a chain's columns repeat a few texts many thousands of times
    for name in changed.select_dtypes(include=["object", "string", "category"]):
        cells = [once(cell) if isinstance(cell, str) else cell for cell in changed[name].tolist()]
        changed[name] = pd.Series(cells, index=changed.index)
    return changed
