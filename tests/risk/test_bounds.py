"""The search for a range keeps the quotes inside."""

import numpy as np
import torch

from lovcli.localvol.prices import pde_prices
from lovcli.risk.bounds.candidates import CandidateModels
from lovcli.risk.bounds.limits import Limits
from lovcli.risk.bounds.slack import Slack
from tests.support import (
    CPU,
    PUT,
    model_on,
    model_prices,
    option_grid,
    pricer_factory,
    quotes_around,
    skewed,
)

MARKET, HALF_SPREAD = skewed((0.1, 0.25), rate=0.08), 0.005
PUTS = option_grid([0.1, 0.25], np.arange(95, 116, 5), [PUT])


def test_a_move_is_proposed_within_the_spreads_and_a_larger_one_is_pulled_back():
    local, model = pde_prices(MARKET, PUTS), model_on(MARKET, {})
    candidates, quotes = (
        CandidateModels(model, CPU, False),
        quotes_around(PUTS, local.price, HALF_SPREAD),
    )
    slack = Slack(
        candidates, Limits(quotes, local).around(candidates, pricer_factory(MARKET, model)(PUTS.t))
    )
    rising = np.tile(np.linspace(-0.45, 0.45, 9), 20)

    @torch.no_grad()
    def largest_shift(move):
        found = model_prices(MARKET, candidates.moved_by(move), PUTS, 5, learn_exercise=False)
        return np.abs(found.controlled_shift).max()

    assert largest_shift(rising) > 4 * HALF_SPREAD
    assert largest_shift(slack.best_move(rising)) < 2 * HALF_SPREAD
    assert largest_shift(slack.allowed_share(rising) * rising) < 2 * HALF_SPREAD
