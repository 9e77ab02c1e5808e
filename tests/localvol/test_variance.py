"""The expected variance, against the log contract and against flat vol."""

import numpy as np
import pytest

from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.pde.scheme import build_steps
from lovcli.localvol.pde.variance import expected_variance
from tests.support import CALL, PUT, flat, options, skewed


def solved(model, t, n_steps, weights):
    grid = SpotGrid.covering(model, t / 8, t, 300)
    steps = build_steps(model, grid, Timeline.through(np.linspace(0, t, n_steps + 1), model.carry))
    value, to_come = expected_variance(model.surface, grid.nodes, steps, weights)
    return value[grid.origin], to_come[:, grid.origin]


def test_it_is_the_price_of_the_strip_of_options():
    model, strikes = skewed(rate=0.0), 100 * np.exp(np.linspace(-2.5, 1.5, 801))
    strip = options(0.5, strikes, np.where(strikes < 100, PUT, CALL), american=False)
    replicated = 2 * np.trapezoid(pde_prices(model, strip).price / strikes**2, strikes)
    assert solved(model, 0.5, 100, 1.0)[0] == pytest.approx(replicated, rel=0.002)


def test_each_step_counts_by_its_weight():
    value, to_come = solved(flat(0.2), 1.0, 4, np.array([[0.0], [1.0], [2.0], [1.0]]))
    assert value == pytest.approx(0.04)
    assert to_come == pytest.approx(0.01 * np.array([4, 3.5, 2, 0.5]))
