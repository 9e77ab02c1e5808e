"""The search for the ends of each contract's range.

Prices are nearly linear in a move of the model, so each end is a linear programme: push the price
while every limit holds. Any VIX tables are fitted again to the answer, and it is scaled back until
the limits really hold on fresh paths. A third set of paths prices the contract under it. This
finds a range; it does not prove one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats, Indices
from lovcli.cores import in_shares, usable_cores
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.pricing.gradients import ModelShifts
from lovcli.pricing.pricer import PricerFactory
from lovcli.pricing.trades import Trades, on_one_name
from lovcli.products.product import Product
from lovcli.readers.tables.headers import listed
from lovcli.risk.bounds.candidates import Candidates, Move
from lovcli.risk.bounds.limits import Limits, Slack, UnsolvedProgrammeError

# Checking a move takes simulations, so one already proposed serves another contract if its linear
# gain for that contract is this share of the best.
_REUSE_SHARE = 0.9
# A change in the wrong direction is put down to noise within this many standard errors.
_SIGNIFICANT_ERRORS = 3.0
OWN_MODEL = "the run's own"


class _Trial(NamedTuple):
    """A move that the limits allow, and what it does to each contract: (contracts,)."""

    move: Move
    searched: Floats
    """The shift from local vol on the search's paths, by which a contract chooses its move."""
    change: Floats
    error: Floats
    """These two are of the price, on fresh paths."""


class Bounds(NamedTuple):
    table: pd.DataFrame
    """`low` and `high` with their errors and models, a row a contract. They contain the price."""
    warnings: list[str]
    residual: dict[str, float | None]
    """What it took to contain it. `ends` counts those whose simulated change had the wrong sign,
    and were set to the price. `largest` is the largest such change in money, with its `std_error`
    and its `row` from 1."""


def find_bounds(
    contracts: Sequence[Product],
    book: pd.DataFrame,
    candidates: Candidates,
    limits: Limits,
    pricer_for: PricerFactory,
    progress: Callable[[int, int], None],
) -> Bounds:
    """Each contract's range around the model's price in `book`, which is indexed by row from 0."""
    rows, trades = book.index.to_numpy() + 1, Trades.of(*on_one_name(contracts, pricer_for))
    pricer, shifts = trades.pricer, ModelShifts(contracts, trades.pricer.grid)

    def shifts_on(stream: Stream) -> Callable[[VolatilityModel], Floats]:
        generator = seeded(pricer.seed, stream, 2)
        return shifts.on_common_shocks(candidates.start, pricer.settings.paths, generator)

    searched, fresh = shifts_on(Stream.SEARCH), shifts_on(Stream.SOBOL)
    gradients = candidates.slopes(lambda model: searched(model).mean(axis=0))
    slack = Slack(candidates, limits.around(candidates, pricer_for(limits.listed.options.t)))
    proposed, is_solved, warnings = _proposals(gradients, rows, slack)
    before = fresh(candidates.start)

    def tried(weights: Floats) -> _Trial:
        move = candidates.with_tables(weights)
        move = move.scaled(slack.allowed_share(move))
        model = candidates.moved_by(move)
        return _Trial(move, searched(model).mean(axis=0), *mean_and_error(fresh(model) - before))

    trials: list[_Trial] = []
    while left := proposed[len(trials) :][: usable_cores()]:
        trials += in_shares(lambda share: [*map(tried, share)], left)
        progress(len(trials), len(proposed))

    changes, errors = np.zeros((2, *is_solved.shape))
    models = np.full(is_solved.shape, OWN_MODEL, object)
    for end, row in np.argwhere(is_solved):
        # Each takes the best of all the moves, so its range does not turn on its place in the book.
        sign = 1 if end else -1
        best = trials[int(np.argmax([sign * trial.searched[row] for trial in trials]))]
        changes[end, row], errors[end, row] = best.change[row], best.error[row]
        if sign * best.change[row] > 0:
            models[end, row] = candidates.describe(best.move, gradients[row])

    least = np.array([contract.least_value for contract in contracts])
    price, price_error = book["lov_price"].to_numpy(), book["std_error"].to_numpy()
    table = pd.DataFrame(
        {
            "low": np.maximum(price + np.minimum(changes[0], 0.0), least),
            "low_std_error": np.hypot(price_error, errors[0]),
            "high": price + np.maximum(changes[1], 0.0),
            "high_std_error": np.hypot(price_error, errors[1]),
            "low_model": models[0],
            "high_model": models[1],
        },
        book.index,
    )
    no_range = is_solved.all(axis=0) & (table["low"] == table["high"]).to_numpy()
    # Changes that were measured more finely than the price do show that its range is negligible.
    no_range &= ~changes.any(axis=0) | (errors.max(axis=0) > price_error)
    if no_range.any():
        warnings.append(
            f"--bounds found no range for row {listed(rows[no_range].tolist())}: every change that "
            "would move its price took a fitted quote outside its spread, or was lost in the "
            "noise. That does not show that the quotes fix the price. Raise pricing.paths."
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


def _proposals(
    gradients: Floats, rows: Indices, slack: Slack
) -> tuple[list[Floats], Flags, list[str]]:
    """Return the weights to try, the ends (2, contracts) that were solved for, and any warnings."""
    proposed, warnings = list[Floats](), list[str]()
    is_solved = np.zeros((2, len(gradients)), bool)
    for row in np.flatnonzero(gradients.any(axis=1)):
        for end, wanted in enumerate((-gradients[row], gradients[row])):
            try:
                best = slack.best_weights(wanted)
            except UnsolvedProgrammeError as error:
                warnings.append(
                    f"--bounds could not solve for the {('low', 'high')[end]} of row {rows[row]}, "
                    f"so that end is set to the price and bounds nothing. The solver said: {error}"
                )
                continue
            if not any(wanted @ weights >= _REUSE_SHARE * wanted @ best for weights in proposed):
                proposed.append(best)
            is_solved[end, row] = True
    return proposed, is_solved, warnings
