"""The search for the ends of each contract's range.

Prices are nearly linear in the sensitivity's values on the knots, so each end is a linear
programme: push the price while |ℓ| < ½ and every source stays within its limits. The
answer is simulated on fresh paths and pulled back until those limits really hold, and a third
set of paths prices the contract under it. This finds a range; it does not prove one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Floats, Indices
from lovcli.engine.shocks import Stream
from lovcli.market.tables.headers import listed
from lovcli.pricing.monte_carlo import mean_and_error
from lovcli.pricing.pricer import PricerFactory
from lovcli.products.product import Product
from lovcli.risk.bounds.candidates import CandidateModels
from lovcli.risk.bounds.limits import Limits
from lovcli.risk.bounds.response import BookResponse
from lovcli.risk.bounds.slack import Slack

# A move already checked serves another contract if it promised this share of that one's best.
_GOOD_ENOUGH = 0.9


class _Move(NamedTuple):
    """A change of the knots' values, as the programme proposed it and as the quotes allowed it."""

    proposed: Floats
    allowed: Floats


def price_bounds(
    contracts: Sequence[Product],
    book: pd.DataFrame,
    limits: Limits,
    pricer_for: PricerFactory,
    progress: Callable[[int, int], None],
) -> tuple[pd.DataFrame, list[str]]:
    """`low` and `high`, with their errors, around the model's prices in `book`; and any warning."""
    pricer = pricer_for(limits.listed.options.t)
    candidates = CandidateModels(pricer.model, pricer.grid.device, by_bumps=bool(limits.simulated))
    response = BookResponse(candidates, contracts, pricer_for)
    slack = Slack(candidates, limits.around(candidates, pricer))
    moves, chosen = _search(response.gradients(), slack, progress)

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
        }
    )
    pinned = (
        np.flatnonzero((chosen >= 0).all(axis=0) & (table["low"] == table["high"]).to_numpy()) + 1
    )
    warning = (
        f"--bounds found no range for row {listed(pinned.tolist())}: every change of the "
        "sensitivity that would move its price took a fitted quote outside its spread, or was lost "
        "in the noise. That does not show that the quotes fix the price. Raise pricing.paths."
    )
    return table, [warning] * bool(len(pinned))


def _search(
    gradients: Floats, slack: Slack, progress: Callable[[int, int], None]
) -> tuple[list[_Move], Indices]:
    """The moves, and which gives each contract's low and high: (2, contracts), −1 for none."""
    moves: list[_Move] = []
    chosen = np.full((2, len(gradients)), -1)
    for row in np.flatnonzero(gradients.any(axis=1)):
        for end, wanted in enumerate((-gradients[row], gradients[row])):
            best = slack.best_move(wanted)
            if not any(wanted @ move.proposed >= _GOOD_ENOUGH * wanted @ best for move in moves):
                moves.append(_Move(best, slack.allowed_share(best) * best))
            chosen[end, row] = np.argmax([wanted @ move.allowed for move in moves])
        progress(int(row) + 1, len(gradients))
    return moves, chosen
