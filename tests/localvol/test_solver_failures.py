"""A solver that fails raises, and gives no number."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.optimize

from lovcli.localvol.black import black_price
from lovcli.localvol.fit.jacobian import Block, Jacobian
from lovcli.localvol.fit.problem import Problem, build_penalty
from lovcli.localvol.fit.term_structure import fit_clock
from lovcli.localvol.greeks.from_pde import vanilla_problem
from lovcli.localvol.model import SolverError
from lovcli.localvol.pde.backward import ExpiryGrids
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.pde.scheme import PdeStep, build_steps
from tests.support import PUT, facts, flat, option_grid, options, quotes_around


def european_quotes(vols):
    listed = option_grid([0.1, 0.25, 0.5], [95, 100, 105], american=False)
    prices = black_price(flat().carry, listed, np.interp(listed.t, [0.1, 0.25, 0.5], vols))
    return quotes_around(listed, prices, 0.02)


@pytest.mark.parametrize("side", ["N", "T"])
def test_a_singular_pde_step_raises(side):
    # The first two rows of the matrix are both (1, 1, 0).
    diagonals = np.array([1.0, 0.0]), np.ones(3), np.array([1.0, 0.0])
    step = PdeStep(0.0, 0.1, 1.0, np.ones(1), diagonals, None)
    with pytest.raises(SolverError, match="singular"):
        step.solve(np.array([[1.0, 2.0, 3.0]]), side)


def test_a_vol_that_is_not_a_number_makes_no_pde_step():
    model = flat()
    broken = replace(model, surface=replace(model.surface, vol_shift=np.nan))
    with pytest.raises(SolverError, match="coefficients"):
        build_steps(broken, *ExpiryGrids(model, 1.0)(1.0))


def test_a_solution_that_is_not_finite_is_no_price(monkeypatch):
    monkeypatch.setattr(PdeStep, "solve", lambda step, rows, side="N": rows * np.nan)
    put = options(1.0, 100, PUT)
    with pytest.raises(SolverError, match="prices"):
        pde_prices(flat(), put, 1.0)
    with pytest.raises(SolverError, match="values"):
        vanilla_problem(flat(), put).values(flat())


def test_a_derivative_that_is_not_a_number_does_not_pass_as_zero():
    block = Block(np.arange(100), np.ones((100, 2)), np.full((2, 3), np.nan))
    with pytest.raises(SolverError, match="derivatives"):
        block.compressed(np.ones(3), 1e-6)


def test_the_fit_takes_no_step_that_is_not_finite():
    model, quotes = flat(), european_quotes([0.3] * 3)
    size, penalty = len(model.parameters), build_penalty(model, 1.0, stay_near_start=False)
    problem = Problem(quotes, replace(penalty, linear=np.full(size, np.nan)), np.ones(size, bool))
    rows = np.arange(len(problem.errors))
    jacobian = Jacobian(
        [Block(rows, np.ones((len(rows), 1)), np.ones((1, size)))], (len(rows), size)
    )
    with pytest.raises(SolverError, match="steps"):
        problem.linear_step(problem.loss(model, quotes.mid), model, quotes.mid, jacobian, 1.0)


def test_a_clock_that_does_not_converge_raises(monkeypatch):
    cut_short = partial(scipy.optimize.least_squares, max_nfev=1)
    monkeypatch.setattr(scipy.optimize, "least_squares", cut_short)
    with pytest.raises(SolverError, match="did not converge"):
        fit_clock(facts(), flat().carry, european_quotes([0.3, 0.4, 0.35]))
