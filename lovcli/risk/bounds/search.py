"""The search for the ends of each contract's range.

Prices are nearly linear in the sensitivity's values on the knots, so each end is a linear
programme: push the price while |ℓ| < ½ and every source stays within its limits. The
answer is simulated on fresh paths and scaled back until those limits really hold, and a third
set of paths prices the contract under it. This finds a range; it does not prove one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Floats, Indices
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.pricing.gradients import ModelShifts, slopes_along_shapes
from lovcli.pricing.pricer import PricerFactory
from lovcli.pricing.trades import Trades, on_one_name
from lovcli.products.product import Product
from lovcli.readers.tables.headers import listed
from lovcli.risk.bounds.limits import CandidateModels, Limits, Slack, UnsolvedProgrammeError

# Checking a move takes simulations, so one already checked serves another contract if its linear
# gain for that contract is this share of the best.
_REUSE_SHARE = 0.9
# A change in the wrong direction is put down to noise within this many standard errors.
_SIGNIFICANT_ERRORS = 3.0


class _Move(NamedTuple):
    """A change of the knots' values, as the programme proposed it and as the quotes allowed it."""

    proposed: Floats
    allowed: Floats


class Bounds(NamedTuple):
    table: pd.DataFrame
    """`low` and `high` with their errors, a row a contract. They always contain the price."""
    warnings: list[str]
    residual: dict[str, float | None]
    """What it took to contain it. `ends` counts those whose simulated change had the wrong sign,
    and were set to the price. `largest` is the largest such change in money, with its `std_error`
    and its `row` from 1."""


def find_bounds(
    contracts: Sequence[Product],
    book: pd.DataFrame,
    limits: Limits,
    pricer_for: PricerFactory,
    progress: Callable[[int, int], None],
) -> Bounds:
    """Each contract's range around the model's price in `book`, which is indexed by row from 0."""
    rows = book.index.to_numpy() + 1
    pricer = pricer_for(limits.listed.options.t)
    candidates = CandidateModels(pricer.model, pricer.grid.device, by_bumps=bool(limits.simulated))
    response = BookResponse(candidates, contracts, pricer_for)
    slack = Slack(candidates, limits.around(candidates, pricer))
    moves, chosen, warnings = _search(response.gradients(), rows, slack, progress)

    changes, errors = np.zeros(chosen.shape), np.zeros(chosen.shape)
    shifts_under = response.shifts_on(Stream.SOBOL)
    before = shifts_under(candidates.start)
    for number in np.unique(chosen[chosen >= 0]):
        after, used = shifts_under(candidates.moved_by(moves[number].allowed)), chosen == number
        change, error = mean_and_error(after - before)
        changes, errors = np.where(used, change, changes), np.where(used, error, errors)

    least = np.array([contract.least_value for contract in contracts])
    price, price_error = book["lov_price"].to_numpy(), book["std_error"].to_numpy()
    table = pd.DataFrame(
        {
            "low": np.maximum(price + np.minimum(changes[0], 0.0), least),
            "low_std_error": np.hypot(price_error, errors[0]),
            "high": price + np.maximum(changes[1], 0.0),
            "high_std_error": np.hypot(price_error, errors[1]),
        },
        book.index,
    )
    no_range = (chosen.min(axis=0) >= 0) & (table["low"] == table["high"]).to_numpy()
    if no_range.any():
        warnings.append(
            f"--bounds found no range for row {listed(rows[no_range].tolist())} over "
            "sensitivities: every change that would move its price took a fitted quote outside its "
            "spread, or was lost in the noise. That does not show that the quotes fix the price. "
            "Raise pricing.paths."
        )
    residual, wrong_way = _wrong_way_changes(changes, errors, rows)
    return Bounds(table, warnings + wrong_way, residual)


def _wrong_way_changes(
    changes: Floats, errors: Floats, rows: Indices
) -> tuple[dict[str, float | None], list[str]]:
    """The residual and any warning, from the changes at the low and high ends: (2, contracts)."""
    wrong = np.maximum(changes * [[1.0], [-1.0]], 0.0)
    end, row = np.unravel_index(wrong.argmax(), wrong.shape)
    residual = {
        "ends": int(np.count_nonzero(wrong)),
        "largest": float(wrong[end, row]) + 0.0,
        "std_error": float(errors[end, row]) if wrong.any() else 0.0,
        "row": int(rows[row]) if wrong.any() else None,
    }
    significant = wrong > _SIGNIFICANT_ERRORS * errors
    if not significant.any():
        return residual, []
    return residual, [
        f"--bounds moved the price of row {listed(rows[significant.max(axis=0)].tolist())} the "
        f"wrong way, by up to {wrong[significant].max():.3g}, which is more than noise. That end "
        "is set to the price, and the true range is wider."
    ]


def _search(
    gradients: Floats, rows: Indices, slack: Slack, progress: Callable[[int, int], None]
) -> tuple[list[_Move], Indices, list[str]]:
    """The moves; which gives each low and high, (2, contracts) with −1 for none; any warnings."""
    warnings: list[str] = []
    moves: list[_Move] = []
    is_solved = np.zeros((2, len(gradients)), bool)
    for row in np.flatnonzero(gradients.any(axis=1)):
        for end, wanted in enumerate((-gradients[row], gradients[row])):
            try:
                best = slack.best_move(wanted)
            except UnsolvedProgrammeError as error:
                warnings.append(
                    f"--bounds could not solve for the {('low', 'high')[end]} of row {rows[row]}, "
                    f"so that end is set to the price and bounds nothing. The solver said: {error}"
                )
                continue
            if not any(wanted @ move.proposed >= _REUSE_SHARE * wanted @ best for move in moves):
                moves.append(_Move(best, slack.allowed_share(best) * best))
            is_solved[end, row] = True
        progress(int(row) + 1, len(gradients))
    # Each takes the best of all the moves, so its range does not turn on its place in the book.
    chosen = np.full(is_solved.shape, -1)
    if moves:
        gains = gradients @ np.array([move.allowed for move in moves]).T
        chosen = np.where(is_solved, [gains.argmin(axis=1), gains.argmax(axis=1)], chosen)
    return moves, chosen, warnings


class BookResponse:
    """A centred model can move American vanillas and most exotics."""

    def __init__(
        self, candidates: CandidateModels, contracts: Sequence[Product], pricer_for: PricerFactory
    ) -> None:
        self._candidates, self._trades = candidates, Trades.of(*on_one_name(contracts, pricer_for))
        self._shifts = ModelShifts(contracts, self._trades.pricer.grid)

    def shifts_on(self, stream: Stream) -> Callable[[VolatilityModel], Floats]:
        """From a model to its shifts from local vol on common shocks: (replicates, contracts)."""
        pricer, start = self._trades.pricer, self._candidates.start
        generator = seeded(pricer.seed, stream, 2)
        return self._shifts.on_common_shocks(start, pricer.settings.paths, generator)

    def gradients(self) -> Floats:
        """Each price's direction of steepest rise in the knots' values: (contracts, values).

        It is exact where the search may move every knot and the payoff is smooth. Else it is from
        bumps along a few smooth shapes.
        """
        trades, start, pricer = self._trades, self._candidates.start, self._trades.pricer
        gradients = np.zeros((len(trades), len(self._candidates.centre)))
        is_smooth = trades.is_listed | [c.is_differentiable for c in trades.contracts]
        can_move = trades.can_move(centred=True)
        if (exact := can_move & is_smooth & (self._candidates.shapes is None)).any():
            shifts = ModelShifts(trades.only(exact).contracts, pricer.grid)
            generator = seeded(pricer.seed, Stream.SEARCH, 2)
            gradients[exact] = shifts.jacobian(start, pricer.n_auxiliary_paths, generator)
        if (by_bumps := can_move & ~exact).any():
            shifts_under = self.shifts_on(Stream.SEARCH)
            shapes, slopes = slopes_along_shapes(start, lambda x: shifts_under(x).mean(axis=0))
            gradients[by_bumps] = (slopes @ np.linalg.pinv(shapes.T))[by_bumps]
        return gradients
