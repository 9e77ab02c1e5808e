"""The search for a range keeps the quotes inside."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from lovcli.calibration.stickiness import StickinessTarget
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.localvol.pde.prices import pde_prices
from lovcli.pricing.book import price_contracts
from lovcli.pricing.stickiness import StickinessMeter
from lovcli.risk.bounds.candidates import Candidates, Move
from lovcli.risk.bounds.limits import Limits, Slack
from lovcli.risk.bounds.search import OWN_MODEL, find_bounds
from lovcli.settings import CalibrationSettings
from sample_data.make_index import true_local_vol
from tests.support import (
    CPU,
    PUT,
    contract,
    grid_for,
    model_on,
    model_prices,
    option_grid,
    pricer_factory,
    quotes_around,
    skewed,
)

MARKET, HALF_SPREAD = skewed((0.1, 0.25), rate=0.08), 0.005
PUTS = option_grid([0.1, 0.25], np.arange(95, 116, 5), [PUT])


def of_sensitivities(model):
    return Candidates(model, CPU, dynamics=False, shapes=True)


def test_a_move_is_proposed_within_the_spreads_and_a_larger_one_is_pulled_back():
    local, model = pde_prices(MARKET, PUTS), model_on(MARKET, {})
    candidates, quotes = (
        of_sensitivities(model),
        quotes_around(PUTS, local.price, HALF_SPREAD),
    )
    slack = Slack(
        candidates, Limits(quotes, local).around(candidates, pricer_factory(MARKET, model)(PUTS.t))
    )
    rising = Move(0.45 * np.eye(len(candidates.names))[0])

    @torch.no_grad()
    def largest_shift(move):
        found = model_prices(MARKET, candidates.moved_by(move), PUTS, 5, learn_exercise=False)
        return np.abs(found.controlled_shift).max()

    assert largest_shift(rising) > 4 * HALF_SPREAD
    assert largest_shift(Move(slack.best_weights(rising.weights))) < 2 * HALF_SPREAD
    assert largest_shift(rising.scaled(slack.allowed_share(rising))) < 2 * HALF_SPREAD


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "amplitude"), [("ema", 0.6), ("one_factor", 0.45)])
def test_a_sensitivity_that_the_knots_cannot_hold_still_has_a_range(kind, amplitude):
    model = model_on(MARKET, {"sensitivity": {"kind": kind, "amplitude": amplitude}})
    local, pricer_for = pde_prices(MARKET, PUTS), pricer_factory(MARKET, model, paths=2048)
    quotes = quotes_around(PUTS, model_prices(MARKET, model, PUTS).price, HALF_SPREAD)
    lookback = [contract("lookback", 0.25)]
    priced = price_contracts(lookback, pricer_for)
    found = find_bounds(
        lookback, priced, of_sensitivities(model), Limits(quotes, local), pricer_for, print
    )
    assert found.table["high"][0] - found.table["low"][0] > 0.01
    assert not found.warnings
    assert found.residual == {"ends": 0, "largest": 0, "std_error": 0, "row": None}


def lookback_bounds(paths=256):
    local, lookback = pde_prices(MARKET, PUTS), [contract("lookback", 0.1)]
    model = model_on(MARKET, {})
    pricer_for, candidates = pricer_factory(MARKET, model, paths=paths), of_sensitivities(model)
    limits = Limits(quotes_around(PUTS, local.price, HALF_SPREAD), local)
    priced = price_contracts(lookback, pricer_for)
    return priced["lov_price"][0], find_bounds(
        lookback, priced, candidates, limits, pricer_for, print
    )


def test_a_range_that_the_search_could_not_open_is_said(monkeypatch):
    monkeypatch.setattr(Slack, "allowed_share", lambda self, move: 0.0)
    [warning] = lookback_bounds()[1].warnings
    assert "no range for row 1" in warning


def test_the_raw_changes_have_the_right_signs_and_wrong_ones_are_reported(monkeypatch):
    price, right = lookback_bounds(2048)
    widths = price - right.table["low"][0], right.table["high"][0] - price
    assert min(widths) > 0
    assert right.residual["ends"] == 0

    assert {right.table[f"{end}_model"][0][:4] for end in ("low", "high")} <= {"more", "less"}

    # Both ends are given the move that raises the price.
    best_weights = Slack.best_weights
    upward = []
    monkeypatch.setattr(
        Slack, "best_weights", lambda *given: upward.append(best_weights(*given)) or -upward[0]
    )
    _, wrong = lookback_bounds(2048)
    assert wrong.table["low"][0] == price < wrong.table["high"][0]
    assert wrong.table["low_model"][0] == OWN_MODEL
    assert (wrong.residual["ends"], wrong.residual["row"]) == (1, 1)
    assert "row 1 the wrong way" in wrong.warnings[-1]


def test_a_linear_programme_that_stops_short_is_said(monkeypatch):
    hasty = partial(linprog, options={"maxiter": 0, "presolve": False})
    monkeypatch.setattr("lovcli.risk.bounds.limits.linprog", hasty)
    low, high = lookback_bounds()[1].warnings
    assert "could not solve for the low of row 1" in low
    assert "Iteration limit" in high


@pytest.mark.slow
def test_dynamics_move_only_as_far_as_the_stickiness_allows():
    index, maturities = true_local_vol(), np.array([0.1, 0.25])
    model = model_on(index, {"kind": "pdv"})
    meter = StickinessMeter(grid_for(index, maturities), maturities)
    stickiness_of = meter.on_common_shocks(model, 16384, seeded(9, Stream.PRICE))
    aim = stickiness_of(model).mean()
    local, pricer = pde_prices(index, PUTS), pricer_factory(index, model)(PUTS.t)
    limits = [StickinessTarget(meter, aim, CalibrationSettings())]
    candidates = Candidates(model, CPU, dynamics=True, shapes=False)
    wanted, misses = np.eye(len(candidates.names))[0], []
    for simulated in ([], limits):
        quoted = Limits(quotes_around(PUTS, local.price, 1.0), local, simulated)
        slack = Slack(candidates, quoted.around(candidates, pricer))
        move = Move(slack.best_weights(wanted))
        moved = candidates.moved_by(move.scaled(slack.allowed_share(move)))
        misses.append(np.abs(stickiness_of(moved).mean(axis=0) - aim).max())
    # The limit of 0.4 was checked on other paths, which have as much noise as these.
    noise = 3 * 2**0.5 * mean_and_error(stickiness_of(moved))[1].max()
    assert misses[0] > 0.4 + noise > misses[1] > noise
