"""Correlations between stocks: as the user gives them, or from their closes."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.calendar import TRADING_DAYS

Pairs = Mapping[frozenset[str], float]
"""By the two names' `roots.key`."""

_LEAST_RETURNS = 40  # with fewer, a correlation's standard error is over 0.15
# The mean pair counts as this many days. True pairs scatter by about 0.1 around their mean, and an
# estimate from n days by 0.75/√n, so the two are worth the same at about this n.
_DAYS_OF_THE_MEAN = 60
ROUNDING = 1e-9  # of an eigenvalue, or between the two sides of a matrix
_LARGEST_REPAIR = 0.05  # of any pair: what rounding, or marking pairs one at a time, can explain


class Correlation(NamedTuple):
    matrix: Floats
    source: str
    warnings: tuple[str, ...] = ()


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
    change, whose = np.abs(repaired - matrix).max(), f"The correlations of {', '.join(names)}"
    if change > _LARGEST_REPAIR:
        raise InputError(
            f"{whose} cannot all hold: the matrix is not positive definite, and a pair would have "
            f"to move by {change:.2f} to make it so. Correct --correlation."
        )
    warning = f"{whose} are not positive definite, and were moved by up to {change:.3f} to be so."
    return Correlation(repaired, "given, and repaired", (warning,))


def estimated_correlation(closes: Mapping[str, pd.DataFrame]) -> Correlation:
    """Correlate the last year's daily returns, and shrink each pair toward the mean pair."""
    totals = [days.set_index("date")["log_return"].fillna(0).cumsum() for days in closes.values()]
    returns = pd.concat(totals, axis=1, join="inner").diff().dropna().tail(TRADING_DAYS)
    if len(returns) < _LEAST_RETURNS or not returns.std().all():
        raise InputError(
            f"The closes of {', '.join(closes)} have {len(returns)} moves in common, and a "
            f"correlation needs {_LEAST_RETURNS}. Give a longer --history, or --correlation."
        )
    sample, is_pair = returns.corr().to_numpy(), ~np.eye(len(closes), dtype=bool)
    share = _DAYS_OF_THE_MEAN / (_DAYS_OF_THE_MEAN + len(returns))
    matrix = sample + is_pair * share * (sample[is_pair].mean() - sample)
    source = f"{len(returns)} daily returns to {returns.index[-1]}"
    shrunk = f", {share:.0%} toward their mean" if len(closes) > 2 else ""
    return Correlation(matrix, source + shrunk)


def is_valid(matrix: Floats) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] > -ROUNDING)


def square_root(matrix: Floats) -> Floats:
    """Factor it as A·Aᵀ, with rows of length 1. Unlike Cholesky's, this allows a pair of 1."""
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
    return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))
