"""Correlations between stocks: as the user gives them, or from their closes."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.calendar import TRADING_DAYS
from lovcli.market.settings import InputSettings
from lovcli.readers.tables.cells import Cell, is_missing, text_of, without_percent
from lovcli.readers.tables.columns import read_columns
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.numbers import Mark, parse_number
from lovcli.readers.tables.source import Source

Pairs = Mapping[frozenset[str], float]
"""By the two names' `roots.key`."""

_LEAST_RETURNS = 40  # with fewer, a correlation's standard error is over 0.15
# The mean pair counts as this many days. True pairs scatter by about 0.1 around their mean, and an
# estimate from n days by 0.75/√n, so the two are worth the same at about this n.
_DAYS_OF_THE_MEAN = 60
_ROUNDING = 1e-9  # of an eigenvalue, or between the two sides of a matrix
_LARGEST_REPAIR = 0.05  # of any pair: what rounding, or marking pairs one at a time, can explain
# A table saved with its index has no header over the names, which only a date column may lack.
_FIRST_COLUMN = {"date": ["unnamed0"]}


class Correlation(NamedTuple):
    matrix: Floats
    source: str
    warnings: tuple[str, ...] = ()


def read_pairs(source: Source, input: InputSettings) -> Pairs:
    """A matrix with names along the top and down the side, or rows of two names and a number."""
    columns = read_columns(source, input.for_another_file(), _FIRST_COLUMN, required=[])
    rows = columns.cells.to_numpy().tolist()
    headers = [columns.headers[str(name)] for name in columns.cells]
    mark = columns.decimal_mark([without_percent(cell) for row in rows for cell in row[1:]], input)
    if len(headers) == 3 and all(math.isnan(_number(row[1], mark)) and row[1] for row in rows):
        entries = [*([headers] if math.isfinite(_number(headers[2], mark)) else []), *rows]
    else:
        names = [text_of(row[0]) for row in rows]
        if {*map(roots.key, names)} != {*map(roots.key, headers[1:])}:
            raise InputError(
                f"{source.name} is neither a matrix, with the same symbols along the top and down "
                "the first column, nor three columns of two symbols and their correlation."
            )
        cells = [(row[0], *each) for row in rows for each in zip(headers[1:], row[1:], strict=True)]
        entries = [[*each] for each in cells if not is_missing(each[2])]
    pairs: dict[frozenset[str], float] = {}
    for one, other, cell in entries:
        where = f"{source.name}: the correlation of {text_of(one)[:40]} and {text_of(other)[:40]}"
        pair = frozenset(roots.key(text_of(name)) for name in (one, other))
        value = checked(_number(cell, mark), f"{where} is '{text_of(cell)[:40]}'")
        expected = pairs.setdefault(pair, 1.0 if len(pair) == 1 else value)
        if abs(value - expected) > _ROUNDING:
            raise InputError(f"{where} is {value:g}, and must also be {expected:g}. Correct it.")
    return pairs


def as_number(text: str) -> float | None:
    """None if the text is no number, and so may be a file's name."""
    value = _number(text, "point")
    return None if math.isnan(value) else value


def checked(value: float, given: str) -> float:
    if not -1 <= value <= 1:
        raise InputError(f"{given}. Give a number from -1 to 1, as 0.6 or 60%.")
    return value


def given_correlation(names: Sequence[str], given: float | Pairs) -> Correlation:
    """A matrix that is nearly positive semidefinite has its negative eigenvalues set to zero."""
    matrix = np.eye(len(names))
    for (i, one), (j, other) in combinations(enumerate(names), 2):
        pair = frozenset(map(roots.key, (one, other)))
        if isinstance(given, Mapping) and pair not in given:
            raise InputError(f"--correlation has none for {one} and {other}. Add that pair.")
        matrix[i, j] = matrix[j, i] = given[pair] if isinstance(given, Mapping) else given
    if is_valid(matrix):
        return Correlation(matrix, "given")
    root = square_root(matrix)
    repaired = root @ root.T
    change, whose = np.abs(repaired - matrix).max(), f"The correlations of {listed(names, 10)}"
    if change > _LARGEST_REPAIR:
        raise InputError(
            f"{whose} cannot all hold: the matrix is not positive definite, and a pair would have "
            f"to move by {change:.2f} to make it so. Correct --correlation."
        )
    warning = f"{whose} are not positive definite, and were moved by up to {change:.3f} to be so."
    return Correlation(repaired, "given, and repaired", (warning,))


def estimated_correlation(closes: Mapping[str, pd.DataFrame]) -> Correlation:
    """Of the last year's daily returns, each pair shrunk toward the mean of these pairs."""
    totals = [each.set_index("date")["log_return"].fillna(0).cumsum() for each in closes.values()]
    returns = pd.concat(totals, axis=1, join="inner").diff().dropna().tail(TRADING_DAYS)
    if len(returns) < _LEAST_RETURNS or not returns.std().all():
        raise InputError(
            f"The closes of {listed(closes, 10)} have {len(returns)} moves in common, and a "
            f"correlation needs {_LEAST_RETURNS}. Give a longer --history, or --correlation."
        )
    sample, is_pair = returns.corr().to_numpy(), ~np.eye(len(closes), dtype=bool)
    share = _DAYS_OF_THE_MEAN / (_DAYS_OF_THE_MEAN + len(returns))
    matrix = sample + is_pair * share * (sample[is_pair].mean() - sample)
    source = f"{len(returns)} daily returns to {returns.index[-1]}"
    shrunk = f", {share:.0%} toward their mean" if len(closes) > 2 else ""
    return Correlation(matrix, source + shrunk)


def is_valid(matrix: Floats) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] > -_ROUNDING)


def square_root(matrix: Floats) -> Floats:
    """A with A·Aᵀ the matrix, and rows of length 1. Unlike Cholesky's it exists at a pair of 1."""
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
    return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))


def _number(cell: Cell, mark: Mark) -> float:
    return parse_number(without_percent(cell), mark) / (100 if text_of(cell).endswith("%") else 1)
