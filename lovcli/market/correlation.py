"""Correlations between stocks, which rise as their basket falls: as given, or from their closes.

    C = (1 − λ)·C₀ + λ·(all ones),    λ = skew·tanh(F / FALL_SCALE),
    F ← max(F·exp(−Δt) − √Δt·(the mean of the names' shocks), 0).

C is positive semidefinite, as both of its terms are.

F is the basket's drawdown, which decays over a year, in yearly standard deviations of its names. On
funds' closes that predicts later years better than a drawdown in percent does. It also depends on
no name's model, so each name can be simulated alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, combinations

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.calendar import TRADING_DAYS

Pairs = Mapping[frozenset[str], float]
"""By the two names' `roots.key`."""

FALL_SCALE = 0.5
"""A fall this deep brings three quarters of the rise. Pairs of US funds give 0.4 to 0.8."""

_LEAST_RETURNS = 40  # with fewer, a correlation's standard error is over 0.15
# A return is scaled by the vol of the six weeks before, and counts up to four deviations, so that
# neither a wild month nor a single jump sets a correlation.
_VOL_DAYS, _LARGEST_SHOCK = 30, 4.0
# The level drifts, so a day's weight in it halves each year. That predicts the next three years
# better than the last year alone, or all years alike.
_HALF_LIFE = TRADING_DAYS
_SKEWS = np.linspace(0, 0.9, 46)  # those that are tried
# The prior's standard deviation, around zero, so that a short history gives a small skew.
_SKEW_SPREAD = 0.25
# The mean pair counts as this many days. True pairs scatter by about 0.1 around their mean, and an
# estimate from n days by 0.75/√n, so the two are worth the same at about this n.
_DAYS_OF_THE_MEAN = 60
ROUNDING = 1e-9  # of an eigenvalue, or between the two sides of a matrix
_LARGEST_REPAIR = 0.05  # of any pair: what rounding, or marking pairs one at a time, can explain


@dataclass(frozen=True)
class Correlation:
    at_peak: Floats
    """C₀: (names, names)."""
    skew: float = 0.0
    fall: float = 0.0
    """Today's F."""
    source: str = "given"
    warnings: tuple[str, ...] = ()

    def after(self, fall: float) -> Floats:
        """Return the matrix C after a fall F."""
        return np.asarray(1 - (1 - self.at_peak) * (1 - self.skew * np.tanh(fall / FALL_SCALE)))

    def shifted(self, change: float) -> "Correlation":
        """Return it with so much added to every pair at the peak, or the valid matrix nearest."""
        matrix = (self.at_peak + change * (1 - np.eye(len(self.at_peak)))).clip(-1.0, 1.0)
        root = square_root(matrix)
        return replace(self, at_peak=matrix if is_valid(matrix) else root @ root.T)

    def shortfall(self, change: float) -> float:
        """Return the most by which any pair of `shifted` misses that change."""
        changes = self.shifted(change).at_peak - self.at_peak
        return float(np.abs(changes - change)[~np.eye(len(changes), dtype=bool)].max(initial=0.0))

    def is_same(self, other: "Correlation") -> bool:
        is_alike = (self.skew, self.fall) == (other.skew, other.fall)
        return is_alike and np.array_equal(self.at_peak, other.at_peak)


def given_correlation(names: Sequence[str], given: float | Pairs, skew: float = 0.0) -> Correlation:
    """Return the correlation of a basket that is at its peak today.

    A matrix that is nearly positive semidefinite has its negative eigenvalues set to zero.
    """
    matrix = np.eye(len(names))
    for (i, one), (j, other) in combinations(enumerate(names), 2):
        pair = frozenset(map(roots.key, (one, other)))
        if isinstance(given, Mapping) and pair not in given:
            raise InputError(f"--correlation has none for {one} and {other}. Add that pair.")
        matrix[i, j] = matrix[j, i] = given[pair] if isinstance(given, Mapping) else given
    if is_valid(matrix):
        return Correlation(matrix, skew)
    root = square_root(matrix)
    repaired = root @ root.T
    change, whose = np.abs(repaired - matrix).max(), f"The correlations of {', '.join(names)}"
    if change > _LARGEST_REPAIR:
        raise InputError(
            f"{whose} cannot all hold: the matrix is not positive definite, and a pair would have "
            f"to move by {change:.2f} to make it so. Correct --correlation."
        )
    warning = f"{whose} are not positive definite, and were moved by up to {change:.3f} to be so."
    return Correlation(repaired, skew, source="given, and repaired", warnings=(warning,))


def estimated_correlation(
    closes: Mapping[str, pd.DataFrame], skew: float | None = None
) -> Correlation:
    """Fit the skew to all the closes, unless it is given, and the level to the recent ones."""
    totals = [days.set_index("date")["log_return"].fillna(0).cumsum() for days in closes.values()]
    returns = pd.concat(totals, axis=1, join="inner").diff().dropna()
    if len(returns) < _LEAST_RETURNS or not returns.tail(TRADING_DAYS).std().all():
        raise InputError(
            f"The closes of {', '.join(closes)} have {len(returns)} moves in common, and a "
            f"correlation needs {_LEAST_RETURNS}. Give a longer --history, or --correlation."
        )
    shocks = daily_shocks(returns)
    *falls, today = daily_falls(shocks)
    shares = np.tanh(np.array(falls) / FALL_SCALE)
    weights = 0.5 ** (np.arange(len(shocks))[::-1] / _HALF_LIFE)
    sample, is_pair = _sample_matrix(shocks, weights), ~np.eye(len(closes), dtype=bool)
    shrunk = _DAYS_OF_THE_MEAN / (_DAYS_OF_THE_MEAN + weights.sum())
    level = sample + is_pair * shrunk * (sample[is_pair].mean() - sample)

    def at_peak(skew: float) -> Floats:
        return _at_peak(level, skew * np.average(shares, weights=weights))

    source = f"{len(returns):,} daily returns to {returns.index[-1]}"
    source += f", {shrunk:.0%} toward their mean" if len(closes) > 2 else ""
    largest = max((x for x in _SKEWS if is_valid(at_peak(x))), default=0.0)
    if skew is None:
        skew = min(_expected_skew(shocks, shares), largest)
    elif not is_valid(at_peak(skew)):
        raise InputError(
            f"The closes of {', '.join(closes)} are too little correlated for a "
            f"pricing.correlation_skew of {skew:g}. Give at most {largest:g}, or --correlation."
        )
    return Correlation(at_peak(skew), skew, today if skew else 0.0, source)


def daily_shocks(returns: pd.DataFrame) -> Floats:
    """Return each return over the vol of the days before it, with a mean square of one."""
    squares = returns**2
    # The first days have too few before them, so they start from their own mean.
    seeded = pd.concat([squares.head(_LEAST_RETURNS).mean().to_frame().T, squares[:-1]])
    vols = np.sqrt(seeded.ewm(span=_VOL_DAYS, adjust=False).mean().to_numpy())
    shocks = (returns.to_numpy() / vols.clip(min=1e-9)).clip(-_LARGEST_SHOCK, _LARGEST_SHOCK)
    return np.asarray(shocks / np.sqrt((shocks**2).mean(axis=0)))


def daily_falls(shocks: Floats) -> list[float]:
    """Return F before each day's shocks (days, names), and after the last day's."""
    moves, decay = shocks.mean(axis=1) / TRADING_DAYS**0.5, np.exp(-1 / TRADING_DAYS)
    return [*accumulate(moves, lambda fall, move: max(decay * fall - move, 0.0), initial=0.0)]


def _expected_skew(shocks: Floats, shares: Floats) -> float:
    """Return the posterior mean of the skew, from the Gaussian likelihood of the shocks.

    `shares` are each day's λ for a skew of one. For each skew, C₀ is such that the mean of C over
    the days is their sample correlation. A true skew of zero is given half of the prior's mass.
    """
    sample, log_posterior = _sample_matrix(shocks), np.full(len(_SKEWS), -np.inf)
    for number, skew in enumerate(_SKEWS):
        at_peak = _at_peak(sample, skew * shares.mean())
        if np.linalg.eigvalsh(at_peak)[0] > ROUNDING:
            log_posterior[number] = _log_likelihood(shocks, at_peak, skew * shares)
    if np.isinf(log_posterior[0]):  # some names move as one, so nothing can rise
        return 0.0
    prior = np.exp(-((_SKEWS / _SKEW_SPREAD) ** 2) / 2)
    prior[0] = prior[1:].sum()
    return float(np.average(_SKEWS, weights=prior * np.exp(log_posterior - log_posterior.max())))


def _log_likelihood(shocks: Floats, at_peak: Floats, rises: Floats) -> float:
    """Return −½·Σ (log det C + zᵀC⁻¹z), by Sherman and Morrison's formula. `rises` are each λ."""
    inverse, odds = np.linalg.inv(at_peak), rises / (1 - rises)
    growth = 1 + odds * inverse.sum()
    squares = (shocks @ inverse * shocks).sum(axis=1)
    squares -= odds * (shocks @ inverse.sum(axis=0)) ** 2 / growth
    log_dets = np.linalg.slogdet(at_peak)[1] + len(at_peak) * np.log1p(-rises) + np.log(growth)
    return float(-(log_dets + squares / (1 - rises)).sum() / 2)


def _sample_matrix(shocks: Floats, weights: Floats | float = 1.0) -> Floats:
    products = (shocks.T * weights) @ shocks
    scales = np.sqrt(products.diagonal())
    return np.asarray(products / np.outer(scales, scales))


def _at_peak(mean: Floats, mean_rise: float) -> Floats:
    """Return C₀, from the means of C and of λ over the same days."""
    return np.asarray(1 - (1 - mean) / (1 - mean_rise))


def is_valid(matrix: Floats) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] > -ROUNDING)


def square_root(matrix: Floats) -> Floats:
    """Factor it as A·Aᵀ, with rows of length 1. Unlike Cholesky's, this allows a pair of 1."""
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
    return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))
