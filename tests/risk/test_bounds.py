"""The search for a range keeps the quotes inside."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from lovcli.localvol.pde.prices import pde_prices
from lovcli.pricing.book import price_contracts
from lovcli.risk.bounds.limits import CandidateModels, Limits, Slack
from lovcli.risk.bounds.search import BookResponse, find_bounds
from tests.support import (
    CPU,
    PUT,
    contract,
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


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "amplitude"), [("ema", 0.6), ("one_factor", 0.45)])
def test_a_sensitivity_that_the_knots_cannot_hold_still_has_a_range(kind, amplitude):
    model = model_on(MARKET, {"sensitivity": {"kind": kind, "amplitude": amplitude}})
    local, pricer_for = pde_prices(MARKET, PUTS), pricer_factory(MARKET, model, paths=2048)
    quotes = quotes_around(PUTS, model_prices(MARKET, model, PUTS).price, HALF_SPREAD)
    lookback = [contract("lookback", 0.25)]
    priced = price_contracts(lookback, pricer_for)
    found = find_bounds(lookback, priced, Limits(quotes, local), pricer_for, print)
    assert found.table["high"][0] - found.table["low"][0] > 0.01
    assert not found.warnings
    assert found.residual == {"ends": 0, "largest": 0, "std_error": 0, "row": None}


def lookback_bounds(paths=256):
    local, lookback = pde_prices(MARKET, PUTS), [contract("lookback", 0.1)]
    pricer_for = pricer_factory(MARKET, model_on(MARKET, {}), paths=paths)
    limits = Limits(quotes_around(PUTS, local.price, HALF_SPREAD), local)
    priced = price_contracts(lookback, pricer_for)
    return priced["lov_price"][0], find_bounds(lookback, priced, limits, pricer_for, print)


def test_a_range_that_the_search_could_not_open_is_said(monkeypatch):
    monkeypatch.setattr(Slack, "allowed_share", lambda self, move: 0.0)
    [warning] = lookback_bounds()[1].warnings
    assert "no range for row 1" in warning


def test_the_raw_changes_have_the_right_signs_and_wrong_ones_are_reported(monkeypatch):
    price, right = lookback_bounds(2048)
    widths = price - right.table["low"][0], right.table["high"][0] - price
    assert min(widths) > 0
    assert right.residual["ends"] == 0

    gradients = BookResponse.gradients
    monkeypatch.setattr(BookResponse, "gradients", lambda self: -gradients(self))
    _, wrong = lookback_bounds(2048)
    assert wrong.table["low"][0] == price == wrong.table["high"][0]
    assert (wrong.residual["ends"], wrong.residual["row"]) == (2, 1)
    assert wrong.residual["largest"] == pytest.approx(max(widths))
    assert "row 1 the wrong way" in wrong.warnings[-1]


def test_a_linear_programme_that_stops_short_is_said(monkeypatch):
    hasty = partial(linprog, options={"maxiter": 0, "presolve": False})
    monkeypatch.setattr("lovcli.risk.bounds.limits.linprog", hasty)
    low, high = lookback_bounds()[1].warnings
    assert "could not solve for the low of row 1" in low
    assert "Iteration limit" in high
