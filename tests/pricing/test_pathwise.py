"""Reverse-mode gradients in the sensitivity, against bumps on common paths."""

import numpy as np
import pytest

from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.pricing.gradients import ModelShifts
from lovcli.pricing.trades import simulation_dates
from tests.support import contract, grid_for, model_on, skewed

MARKET = skewed((0.1, 0.25))
BOOK = [
    contract("up_and_out", 0.15, barrier=115.0),
    contract("lookback", 0.15, sign=-1, strike=None),
]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lov", "pdv"])
def test_the_jacobian_gives_the_effect_of_a_change_of_the_sensitivity(kind):
    model, grid = model_on(MARKET, {"kind": kind}), grid_for(MARKET, simulation_dates(BOOK))
    knots, shifts = model.basis, ModelShifts(BOOK, grid)
    shape = 0.24 * knots.offsets.sign().expand(knots.shape)
    # Away from zero, where ℓ's own effect on the occupation counts too.
    down, middle, up = (model.with_knot_values(knots, size * shape.flatten()) for size in (0, 1, 2))
    shifts_under = shifts.on_common_shocks(model, 2**15, seeded(0, Stream.PRICE))
    bumped, error = mean_and_error((shifts_under(up) - shifts_under(down)) / 2)

    jacobians = [shifts.jacobian(middle, 2048, seeded(n, Stream.TRAINING)) for n in range(6)]
    found, own_error = mean_and_error(np.array(jacobians) @ shape.flatten().double().numpy())
    slack = 4 * np.hypot(error, own_error)
    assert (np.abs(found - bumped) < slack).all()
    assert (np.abs(bumped) > 2 * slack).all()
