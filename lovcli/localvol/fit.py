"""Fit the surface and the carry to quotes by Gauss-Newton through the forward PDE.

American quotes are de-Americanised by the model itself. Each round prices them by the backward PDE
and holds their early-exercise premium, with its gradient, while the forward PDE does the fitting:

    price(x) ≈ european(x) + premium(x₀) + ∇premium(x₀)·(x − x₀).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lovcli.arrays import Flags, Floats
from lovcli.localvol.adjoint import american_jacobian
from lovcli.localvol.forward import ForwardSolver
from lovcli.localvol.model import LocalVol
from lovcli.localvol.objective import Penalty, QuoteLoss
from lovcli.localvol.prices import PdePrices, pde_prices
from lovcli.localvol.vanillas import Quotes

_MAX_ROUNDS = 8
_STEPS_A_ROUND = 4
_REWEIGHTINGS = 6
_HALVINGS = 6
_MAX_LOG_VOL_STEP = 1.0
# A step that gains less than this a quote, on a loss of about 0.1 a quote, changes nothing.
_SETTLED = 0.002
_NEAR = 3.0
_POLISHED = 0.02
_FEW = 0.001
_COARSE = 0.75


@dataclass(frozen=True)
class Problem:
    """The quotes to fit, the penalty, and which of the model's parameters may move."""

    quotes: Quotes
    penalty: Penalty
    free: Flags

    def errors(self, prices: Floats) -> Floats:
        """Distance from the mid, in half-spreads."""
        return (prices - self.quotes.mid) / self.quotes.half_spread

    def objective(self, loss: QuoteLoss, prices: Floats, x: Floats) -> float:
        return loss.total(self.errors(prices)) + self.penalty.total(x)


@dataclass(frozen=True)
class Fit:
    """A model, with its prices and their Jacobian as the last round saw them."""

    model: LocalVol
    prices: Floats
    jacobian: Floats


def fit(problem: Problem, model: LocalVol) -> Fit:
    """Run rounds from `model` on coarse grids, until one moves little enough for its premium."""
    for _ in range(_MAX_ROUNDS):
        prices = pde_prices(model, problem.quotes.options, refinement=1.0).price
        result, gain = _round(problem, model, prices)
        model = result.model
        if gain < _NEAR:
            break
    return result


def polish(problem: Problem, result: Fit) -> tuple[LocalVol, PdePrices]:
    """The final prices, after more rounds on them if they fit worse than the coarse ones did.

    In those rounds the premium also absorbs the error of the forward PDE's coarser grid.
    """
    quotes, exact = problem.quotes, pde_prices(result.model, problem.quotes.options)
    for _ in range(_MAX_ROUNDS):
        loss = QuoteLoss.suited_to(quotes, result.model.carry, problem.errors(result.prices))
        found, promised = (loss.total(problem.errors(p)) for p in (exact.price, result.prices))
        lost = quotes.inside(result.prices).sum() - quotes.inside(exact.price).sum()
        if lost < _FEW * len(quotes) and found - promised < _POLISHED * len(quotes):
            break
        result, _ = _round(problem, result.model, exact.price)
        exact = pde_prices(result.model, quotes.options)
    return result.model, exact


def _round(problem: Problem, model: LocalVol, prices: Floats) -> tuple[Fit, float]:
    """A few Gauss-Newton steps with the premium held, and the loss a quote that they gained."""
    options, origin = problem.quotes.options, model.parameters
    forward = ForwardSolver(model, options, _COARSE)
    jacobian = forward.jacobian(model)
    premium, premium_gradient = prices - forward.prices(model), np.zeros_like(jacobian)
    early = options.may_exercise_early(model.carry)
    premium_gradient[early] = american_jacobian(model, options[early], _COARSE) - jacobian[early]

    gained = 0.0
    for n in range(_STEPS_A_ROUND):
        x = model.parameters
        jacobian = (forward.jacobian(model) if n else jacobian) + premium_gradient
        loss = QuoteLoss.suited_to(problem.quotes, model.carry, problem.errors(prices))
        before = problem.objective(loss, prices, x)
        step = _linear_step(problem, loss, Fit(model, prices, jacobian))
        step /= max(1.0, np.abs(step[model.first_vol_column :]).max() / _MAX_LOG_VOL_STEP)
        gain = 0.0
        for halving in range(_HALVINGS):
            moved = x + step / 2**halving
            trial = model.with_parameters(moved)
            trial_prices = forward.prices(trial) + premium + premium_gradient @ (moved - origin)
            if (after := problem.objective(loss, trial_prices, moved)) < before:
                model, prices, gain = trial, trial_prices, (before - after) / len(options)
                break
        gained += gain
        if gain < _SETTLED:
            break
    return Fit(model, prices, jacobian), gained


def _linear_step(problem: Problem, loss: QuoteLoss, at: Fit) -> Floats:
    """The step that minimises the objective if prices are linear in the parameters.

    The loss is far from quadratic, and reweighting costs much less than another PDE Jacobian.
    """
    free, x = problem.free, at.model.parameters
    scaled = at.jacobian[:, free] / problem.quotes.half_spread[:, None]
    stiffness = problem.penalty.matrix[np.ix_(free, free)]
    step = np.zeros_like(x)

    def objective(move: Floats) -> float:
        return problem.objective(loss, at.prices + at.jacobian @ move, x + move)

    best = objective(step)
    for _ in range(_REWEIGHTINGS):
        slope, weight = loss.slope_and_weight(problem.errors(at.prices + at.jacobian @ step))
        weighted = scaled * np.sqrt(weight)[:, None]
        hessian = weighted.T @ weighted + stiffness
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-10
        gradient = slope @ scaled + problem.penalty.slope(x + step)[free]
        direction = np.zeros_like(x)
        direction[free] = -cho_solve(cho_factor(hessian, check_finite=False), gradient)
        trials = [step + direction * length for length in (2.0, 1.0, 0.5, 0.25, 0.1, 0.0)]
        values = [objective(trial) for trial in trials]
        step, gain, best = trials[np.argmin(values)], best - min(values), min(values)
        if gain < _SETTLED * len(at.prices) / 4:
            break
    return step
