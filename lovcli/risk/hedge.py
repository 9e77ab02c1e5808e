"""Choose listed options that cancel a book's vega by expiry and by strike, at a low spread cost.

With x the options' sizes, and each risk the book's plus the options', a linear programme minimises

    Σ half-spread·|x|  +  λ·Σ|vega by strike|  +  μ·mean|delta-hedged P&L on the ladder|,

subject to Σ|vega by expiry| being at most a small share of the book's own.

Candidates come from solving it again with small positions made dearer (reweighted L1). Those that
are not worth a fixed cost for each trade are then dropped, one at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from lovcli.arrays import Floats, Indices
from lovcli.localvol.model import LocalVol, require_finite
from lovcli.localvol.vanillas import Vanillas

# Buckets by strike peak at these standard deviations from the forward. The lowest is about where a
# one-year note's barrier lies, and beyond the highest few calls have a bid.
_DEVIATIONS = np.array([-3.0, -2.0, -1.0, 0.0, 1.0, 2.0])
_TENOR_RATIO = 2.5  # expiries within this ratio share buckets by strike, as their smiles move alike
# Of the book's vega by expiry, summed without signs. It spares the options for the smallest parts.
_VEGA_LEFT = 0.02
_STRIKE_RISK = 2.0  # λ, in vol points: what one part of a smile may move against the rest in weeks
_LADDER_RISK = 0.3  # μ: about the chance of a move as large as the ladder's within some months
_OVERRUN = 100.0  # vol points: dearer than any spread, for vega left where no option can cancel it
# The fixed cost of a trade, as a share of the λ and μ terms: an option must remove more than this.
_FIXED_COST = 0.04
_REWEIGHTINGS = 6  # the set of options seldom changes after four


class Risks(NamedTuple):
    """In money: (buckets,) for a book, and (buckets, options) for one of each option."""

    by_expiry: Floats
    by_strike: Floats
    """Both are vegas, for a point."""
    by_spot: Floats
    """The P&L at each move of the spot, less the delta's."""

    def plus(self, options: "Risks", sizes: Floats) -> "Risks":
        return Risks(*(own + theirs @ sizes for own, theirs in zip(self, options, strict=True)))

    def penalties(self) -> Floats:
        """On a unit of each bucket, in the order of the fields."""
        counts = [len(each) for each in self]
        return np.repeat([0.0, _STRIKE_RISK, _LADDER_RISK / max(counts[2], 1)], counts)


def strike_buckets(model: LocalVol, options: Vanillas) -> Floats:
    """Each option's share in each bucket, which add up to one: (buckets, options)."""
    times, which = np.unique(options.t, return_inverse=True)
    deviation = np.array([model.deviation(t) for t in times])[which]
    z = np.log(options.strike / model.carry.forward(options.t)) / deviation
    hats = np.array([np.interp(z, _DEVIATIONS, peak) for peak in np.eye(len(_DEVIATIONS))])
    tenor = np.floor(np.log(times[-1] / options.t) / np.log(_TENOR_RATIO))
    buckets = np.vstack([hats * (tenor == each) for each in np.unique(tenor)])
    return np.asarray(buckets[buckets.any(axis=1)])


def few_options(book: Risks, options: Risks, half_spreads: Floats) -> Indices:
    """The columns of the candidates."""
    vegas, gross = options.by_expiry.sum(axis=0), np.abs(book.by_strike).sum()
    if not (len(vegas) and gross):
        return np.zeros(0, np.intp)
    fixed_cost, costs = _fixed_cost(book), half_spreads
    for _ in range(_REWEIGHTINGS):
        sizes, _ = _solve(book, options, costs)
        # Each position then costs about the fixed cost, whatever its size.
        costs = half_spreads + fixed_cost / (np.abs(sizes) + _FIXED_COST * gross / vegas)
    return np.flatnonzero(sizes)


def cheapest_sizes(book: Risks, options: Risks, half_spreads: Floats) -> Floats:
    """Zero for each option that lowers the minimum by less than its fixed cost: (options,)."""

    def solved(columns: Indices) -> tuple[Floats, float]:
        return _solve(book, Risks(*(each[:, columns] for each in options)), half_spreads[columns])

    kept = np.arange(len(half_spreads))
    while len(kept):
        without = [solved(np.delete(kept, n))[1] for n in range(len(kept))]
        if min(without) > solved(kept)[1] + _fixed_cost(book):
            break
        kept = np.delete(kept, np.argmin(without))
    sizes = np.zeros(len(half_spreads))
    sizes[kept] = solved(kept)[0]
    return sizes


def _fixed_cost(book: Risks) -> float:
    return float(_FIXED_COST * book.penalties() @ np.abs(np.hstack(book)))


def _solve(book: Risks, options: Risks, costs: Floats) -> tuple[Floats, float]:
    """The programme's sizes and its minimum, given the cost of one of each option."""
    scale = np.abs(np.hstack(book)).sum()  # the solver's tolerances are absolute
    risks, target = np.vstack(options), -np.hstack(book) / scale
    is_expiry = (np.arange(len(target)) < len(book.by_expiry)).astype(np.float64)
    # Sizes, and the risks left, are each a positive part less a negative one.
    left = np.eye(len(target))
    equalities = np.hstack([risks, -risks, left, -left, np.zeros((len(target), 1))])

    def by_variable(sizes: Floats, risks_left: Floats, overrun: float) -> Sequence[float]:
        return list(np.hstack([sizes, sizes, risks_left, risks_left, overrun]))

    found = linprog(
        by_variable(costs, book.penalties(), _OVERRUN),
        A_ub=[by_variable(0 * costs, is_expiry, -1.0)],
        b_ub=[_VEGA_LEFT * np.abs(target) @ is_expiry],
        A_eq=equalities,
        b_eq=target,
    )
    solution = np.asarray(found.x if found.success else [np.nan])
    require_finite("The hedge's sizes", solution)
    sizes = solution[: len(costs)] - solution[len(costs) : 2 * len(costs)]
    return scale * sizes, scale * float(found.fun or 0.0)
