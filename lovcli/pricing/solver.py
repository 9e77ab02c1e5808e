"""The value of one term at which a trade has a given price."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.engine.shocks import Stream, seeded
from lovcli.errors import InputError
from lovcli.pricing.book import prices
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.trades import Models, grouped
from lovcli.products.basket import Underlying
from lovcli.products.book import Book
from lovcli.products.solve import Unknown

# Trial values share one simulation, so many a pass cost little more than one. Eight passes narrow
# the range by 16⁸, and a price that still moves within that has a jump.
_INTERVALS, _MAX_PASSES = 16, 8
# Narrowing stops once the price moves over an interval by less than so many standard errors, below
# which its slope would be noise; or by less than these shares of the target and of the notional,
# within which a PDE's price is linear.
_ERRORS, _OF_TARGET, _OF_NOTIONAL = 5.0, 1e-3, 1e-6
# The last step has this many times the paths of a price, and so half its error.
_LAST_STEP_SEEDS = 4


class Solution(NamedTuple):
    value: float
    std_error: float
    """That of the price, over its slope to the term."""
    warnings: list[str]


def solve_terms(book: Book, models: Models) -> dict[int, Solution]:
    """Bracket each root on common random numbers, then take a Newton step on more paths.

    None of these paths is the pricer's own, so the price of the solved trade is a fair check.
    """
    prices_of = partial(_prices, models)
    searches = {
        row: _Search(unknown, book.underlyings[row], *unknown.bracket)
        for row, unknown in book.unknowns.items()
    }
    for _ in range(_MAX_PASSES):
        if open_ones := [search for search in searches.values() if search.root is None]:
            trials = np.array([np.linspace(s.low, s.high, _INTERVALS + 1) for s in open_ones])
            for search, *row in zip(
                open_ones, trials, *prices_of(open_ones, trials, 0), strict=True
            ):
                search.narrow(*row)
    for search in searches.values():
        if search.root is None:
            raise search.refuse(f"The price jumps past it at {search.low:.6g}")

    roots = np.array([[search.root] for search in searches.values()])
    streams = range(1, 1 + _LAST_STEP_SEEDS)
    at_roots, errors = np.mean([prices_of([*searches.values()], roots, n) for n in streams], 0)
    return {
        row: search.after_newton_step(price, error / _LAST_STEP_SEEDS**0.5)
        for (row, search), [price], [error] in zip(searches.items(), at_roots, errors, strict=True)
    }


@dataclass
class _Search:
    unknown: Unknown
    underlying: Underlying
    low: float
    high: float
    slope: float = 0.0
    root: float | None = None
    other_root: float | None = None

    def narrow(self, values: Floats, prices: Floats, errors: Floats) -> None:
        """To the first interval over which the price crosses the target."""
        unknown, is_first = self.unknown, not self.slope
        misses = prices - unknown.target
        crossings = np.flatnonzero((misses[:-1] * misses[1:] <= 0) & (np.diff(misses) != 0))
        if not len(crossings):
            if not is_first:  # an end was within rounding of the target
                self.root = values[np.abs(misses).argmin()]
                return
            raise self.refuse(
                f"From {values[0]:.6g} to {values[-1]:.6g}, the prices found lie between "
                f"{prices.min():.6g} and {prices.max():.6g}"
            )
        n, last = crossings[0], crossings[-1]
        if is_first and last > n + 1:
            self.other_root = (values[last] + values[last + 1]) / 2
        self.low, self.high = values[n : n + 2]
        change, notional = misses[n + 1] - misses[n], unknown.notional
        slope = change / (self.high - self.low)
        tolerances = _ERRORS * errors[n], _OF_TARGET * abs(unknown.target), _OF_NOTIONAL * notional
        if is_first or abs(change) > max(tolerances):
            self.slope = slope
        else:
            self.root = self.low - misses[n] / slope

    def after_newton_step(self, price: float, error: float) -> Solution:
        assert self.root is not None
        unknown, warnings = self.unknown, []
        value = np.clip(self.root - (price - unknown.target) / self.slope, *unknown.bracket)
        if self.other_root is not None:
            warnings.append(
                f"{unknown.place}: More than one {unknown.term} gives its target_price. The lowest "
                f"is taken, and another lies near {self.other_root:.3g}."
            )
        return Solution(float(value), float(error / abs(self.slope)), warnings)

    def refuse(self, cause: str) -> InputError:
        return InputError(
            f"{self.unknown.place}: No {self.unknown.term} gives a price of "
            f"{self.unknown.target:g}. {cause}. Check target_price, which is the lov_price of one "
            "contract, and the other terms."
        )


def _prices(models: Models, searches: list[_Search], trials: Floats, stream: int) -> Floats:
    """Prices and their errors, for trial values (searches, trials): (2, searches, trials)."""

    def on_other_paths(symbol: str, dates: Floats) -> Pricer:
        usual = models.pricer_for(symbol)(dates)
        seed = seeded(usual.seed, Stream.SEARCH, stream).initial_seed() // 2
        return Pricer(usual.model, usual.grid, usual.settings, seed)

    pairs = [(search, x) for search, row in zip(searches, trials, strict=True) for x in row]
    claims = {
        n: (s.unknown.position_at(x).contract, s.underlying) for n, (s, x) in enumerate(pairs)
    }
    figures = np.zeros((2, len(pairs)))
    for trades in grouped(claims, models._replace(pricer_for=lambda s: partial(on_other_paths, s))):
        # On a basket, every trial would take as many rounds as the noisiest.
        table = prices(trades, max_rounds=1 if trades.baskets else None).table
        figures[:, trades.rows] = table[["lov_price", "std_error"]].T
    factors = np.array([search.unknown.trade_at(x).participation for search, x in pairs])
    return np.reshape(factors * figures, (2, *trials.shape))
