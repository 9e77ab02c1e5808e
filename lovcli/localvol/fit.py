"""Fit the surface and the carry to quotes by Gauss-Newton through the PDEs.

Steps are taken, and judged, on coarse grids. Each round first prices the quotes more finely, and
holds the difference:

    price(x) ≈ fine(x₀) + coarse(x) − coarse(x₀).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lovcli.arrays import Flags, Floats
from lovcli.localvol.coarse import CoarsePricer
from lovcli.localvol.jacobian import Jacobian
from lovcli.localvol.model import LocalVol
from lovcli.localvol.objective import Errors, Penalty, QuoteLoss
from lovcli.localvol.prices import PdePrices, pde_prices
from lovcli.localvol.vanillas import Quotes

_MAX_ROUNDS = 12
_STEPS_A_ROUND = 4
_REWEIGHTINGS = 6
_HALVINGS = 6
_MAX_LOG_VOL_STEP = 1.0
# A step that gains less than this a quote, on a loss of about 0.1 a quote, changes nothing.
_SETTLED = 0.002
_STALLED = 0.2
_IMPATIENCE = 16.0
_NEAR = 1.0
_POLISHED = 0.02
_FEW = 0.001
_COARSE = 0.75
_NEGLIGIBLE = 0.02  # half-spreads, for a whole unit of log-vol or a percent of the carry


@dataclass(frozen=True)
class Problem:
    """The quotes to fit, the penalty, and which of the model's parameters may move."""

    quotes: Quotes
    penalty: Penalty
    free: Flags

    @cached_property
    def errors(self) -> Errors:
        return Errors(self.quotes)

    @cached_property
    def stiffness(self) -> Floats:
        """The penalty's matrix in the free parameters."""
        return self.penalty.matrix[np.ix_(self.free, self.free)]

    def loss(self, model: LocalVol, prices: Floats, patience: float = 0.0) -> QuoteLoss:
        return QuoteLoss.suited_to(self.quotes, model.carry, self.errors.at(prices), patience)

    def objective(self, loss: QuoteLoss, model: LocalVol, prices: Floats) -> float:
        return loss.total(self.errors.at(prices)) + self.penalty.total(model.parameters)


@dataclass(frozen=True)
class Fit:
    """A model, its prices, and the Jacobian of the errors as the last step saw it."""

    model: LocalVol
    prices: PdePrices
    jacobian: Jacobian


def fit(problem: Problem, model: LocalVol) -> Fit:
    """Run rounds from `model` until it settles, and then until its final prices bear that out."""
    quotes, search = problem.quotes, _Search(problem, model)
    for _ in range(_MAX_ROUNDS):
        if search.round(pde_prices(search.model, quotes.options, refinement=1.0).price):
            break
    exact = pde_prices(search.model, quotes.options)
    for _ in range(_MAX_ROUNDS):
        if search.is_borne_out_by(exact.price):
            break
        search.round(exact.price)
        exact = pde_prices(search.model, quotes.options)
    return Fit(search.model, exact, search.jacobian)


class _Search:
    """The model so far, and the prices that the coarse grids promise for it."""

    prices: Floats
    jacobian: Jacobian

    def __init__(self, problem: Problem, model: LocalVol) -> None:
        self._problem, self.model = problem, model
        self._patience, self._settled = 1.0, False

    def round(self, prices: Floats) -> bool:
        """A few steps from the model's `prices`. True if the last gained next to nothing."""
        problem, options = self._problem, self._problem.quotes.options
        swept = options.may_exercise_early(self.model.carry)
        pricer = CoarsePricer(self.model, options, swept, _COARSE)
        self.prices, correction = prices, prices - pricer.prices(self.model)
        gained = 0.0
        for _ in range(_STEPS_A_ROUND):
            loss = problem.loss(self.model, self.prices, self._patience)
            gain = self._step(pricer, correction, loss) / len(options)
            gained += gain
            is_noisy = loss.noise.max() > 1
            if is_noisy and gain < _STALLED:
                # The quotes still far off are out of reach, and must become outliers.
                self._patience /= _IMPATIENCE
            self._settled = not is_noisy and gain < _SETTLED
            if self._settled:
                break
        return not is_noisy and gained < _NEAR

    def is_borne_out_by(self, exact: Floats) -> bool:
        problem, quotes = self._problem, self._problem.quotes
        loss = problem.loss(self.model, self.prices)
        found, promised = (loss.total(problem.errors.at(p)) for p in (exact, self.prices))
        lost = quotes.inside(self.prices).sum() - quotes.inside(exact).sum()
        return bool(lost < _FEW * len(quotes) and found - promised < _POLISHED * len(quotes))

    def _step(self, pricer: CoarsePricer, correction: Floats, loss: QuoteLoss) -> float:
        """Move downhill, and return the fall of the objective."""
        problem, model = self._problem, self.model
        self.jacobian = error_jacobian(problem.errors, pricer, model)
        step = linear_step(problem, loss, model, problem.errors.at(self.prices), self.jacobian)
        before = problem.objective(loss, model, self.prices)
        for halving in range(_HALVINGS):
            trial = model.with_parameters(model.parameters + step / 2**halving)
            prices = pricer.prices(trial) + correction
            if (after := problem.objective(loss, trial, prices)) < before:
                self.model, self.prices = trial, prices
                return before - after
        return 0.0


def error_jacobian(errors: Errors, pricer: CoarsePricer, model: LocalVol) -> Jacobian:
    """∂errors/∂parameters."""
    sizes = np.ones(len(model.parameters))
    sizes[: model.first_vol_column] = 0.01
    sizes[0] *= model.carry.spot
    blocks = [errors.block(b).compressed(sizes, _NEGLIGIBLE) for b in pricer.blocks(model)]
    return Jacobian(blocks, (len(errors), len(sizes)))


def linear_step(
    problem: Problem, loss: QuoteLoss, model: LocalVol, errors: Floats, jacobian: Jacobian
) -> Floats:
    """The step that minimises the objective if the errors are linear in the parameters.

    The loss is far from quadratic, and reweighting costs much less than another PDE Jacobian.
    """
    free, stiffness = problem.free, problem.stiffness
    jacobian = jacobian.of_columns(free)
    step, penalty_slope = np.zeros(len(free)), problem.penalty.slope(model.parameters)[free]
    lengths = np.array([0.0, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0])
    for _ in range(_REWEIGHTINGS):
        slope, weight = loss.slope_and_weight(errors)
        hessian = jacobian.normal(weight, stiffness)
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-10
        factor = cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)
        gradient = jacobian.pulled_back(slope) + penalty_slope
        direction = -cho_solve(factor, gradient, check_finite=False)
        change, bending = jacobian.times(direction), stiffness @ direction
        values = lengths * (2 * penalty_slope @ direction + lengths * (direction @ bending))
        values += [loss.total(errors + length * change) for length in lengths]
        length = lengths[values.argmin()]
        step[free] += length * direction
        errors, penalty_slope = errors + length * change, penalty_slope + length * bending
        if values[0] - values.min() < _SETTLED * len(problem.quotes) / 4:
            break
    return step / max(1.0, np.abs(step[model.first_vol_column :]).max() / _MAX_LOG_VOL_STEP)
