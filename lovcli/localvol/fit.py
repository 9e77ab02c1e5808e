"""Fit the surface and the carry to quotes by damped Gauss-Newton steps through the PDEs.

Steps are taken, and judged, on coarse grids. Each round first prices the quotes more finely, and
holds the difference:

    price(x) ≈ fine(x₀) + coarse(x) − coarse(x₀).
"""

from dataclasses import dataclass

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.localvol.coarse import CoarsePricer
from lovcli.localvol.contradictions import contradictions
from lovcli.localvol.jacobian import Jacobian
from lovcli.localvol.model import LocalVol
from lovcli.localvol.objective import FAR_OFF, QuoteLoss
from lovcli.localvol.prices import PdePrices, pde_prices
from lovcli.localvol.problem import SETTLED, Problem

_COARSE = 0.75
_FIRST_ROUNDS = 3
# Refinements. Only very tight quotes get far in this list, and they need the finer slopes.
_LAST_ROUNDS = (_COARSE, _COARSE, 1.5, 1.5, 1.5, 3.0, 3.0, 3.0)
_STEPS_A_ROUND = 4
_HALVINGS = 4
_LEAST_DAMPING, _DAMPING_FACTOR = 1.0, 5.0
# Falls of the objective, for each quote: in a step, in a round, and lost again on the finest grids.
_STALLED, _NEAR, _POLISHED = 0.2, 1.0, 0.02
_FEW = 0.001
_IMPATIENCE = 16.0


@dataclass(frozen=True)
class Fit:
    """A model, its prices, and the Jacobian of the problem's errors as the last step saw it."""

    problem: Problem
    model: LocalVol
    prices: PdePrices
    jacobian: Jacobian

    @property
    def inside(self) -> Flags:
        return self.problem.quotes.inside(self.prices.price)


def fit(problem: Problem, model: LocalVol, starts_near: bool = False) -> Fit:
    """Run rounds from `model` until it settles, and then until its final prices bear that out.

    The first rounds use cheaper prices, whose error would only mislead a fit that `starts_near`.
    """
    options, search = problem.quotes.options, _Search(problem, model)
    for _ in range(0 if starts_near else _FIRST_ROUNDS):
        search.round(pde_prices(search.model, options, refinement=1.0).price, _COARSE)
        if search.is_near:
            break
    exact = pde_prices(search.model, options)
    for refinement in _LAST_ROUNDS:
        if search.is_near and search.is_borne_out_by(exact.price):
            break
        search.round(exact.price, refinement)
        exact = pde_prices(search.model, options)
    return Fit(problem, search.model, exact, search.jacobian)


class _Search:
    """The model so far, and the prices that the coarse grids promise for it."""

    prices: Floats
    jacobian: Jacobian

    def __init__(self, problem: Problem, model: LocalVol) -> None:
        self._problem, self.model, self.is_near = problem, model, False
        self._patience, self._damping = 1.0, 0.0
        self._given_up: Flags | None = None
        """Set once the fit has settled, when the cliff goes up too."""

    def round(self, prices: Floats, refinement: float) -> None:
        """A few steps from the model's `prices`."""
        problem, options = self._problem, self._problem.quotes.options
        swept = options.may_exercise_early(self.model.carry)
        pricer = CoarsePricer(self.model, options, swept, refinement)
        self.prices, correction = prices, prices - pricer.prices(self.model)
        gained = 0.0
        for _ in range(_STEPS_A_ROUND):
            loss = problem.loss(self.model, self.prices, self._patience)
            is_noisy = loss.noise.max() > 1
            if self._given_up is not None and not is_noisy:
                loss = loss.with_cliff(problem.errors.edges).without(self._given_up)
            gain = self._step(pricer, correction, loss) / len(options)
            gained += gain
            if gain >= _STALLED:
                continue
            if is_noisy:
                # The quotes still far off are out of reach, and must become outliers.
                self._patience /= _IMPATIENCE
            elif self._given_up is None:
                self._given_up = self._hopeless()
            elif gain < SETTLED or problem.quotes.inside(self.prices).all():
                break
        self.is_near = self._given_up is not None and not is_noisy and gained < _NEAR

    def is_borne_out_by(self, exact: Floats) -> bool:
        problem, quotes = self._problem, self._problem.quotes
        loss = problem.loss(self.model, self.prices)
        found, promised = (loss.total(problem.errors.at(p)) for p in (exact, self.prices))
        lost = quotes.inside(self.prices).sum() - quotes.inside(exact).sum()
        return bool(lost < _FEW * len(quotes) and found - promised < _POLISHED * len(quotes))

    def _hopeless(self) -> Flags:
        """Quotes far off that contradict others. Their pull would only bend surface and carry."""
        quotes = self._problem.quotes
        far = np.abs(self._problem.errors.at(self.prices)) > FAR_OFF
        far[len(quotes) :] = False
        if far.any():
            far[: len(quotes)] &= contradictions(self.model.carry, quotes)
        return far

    def _step(self, pricer: CoarsePricer, correction: Floats, loss: QuoteLoss) -> float:
        """Move downhill, and return the fall of the objective."""
        problem, model = self._problem, self.model
        self.jacobian = problem.jacobian(pricer, model)
        step = problem.linear_step(loss, model, self.prices, self.jacobian, self._damping)
        before = problem.objective(loss, model, self.prices)
        self._damping /= _DAMPING_FACTOR
        for halving in range(_HALVINGS):
            trial = model.with_parameters(model.parameters + step / 2**halving)
            prices = pricer.prices(trial) + correction
            if (after := problem.objective(loss, trial, prices)) < before:
                self.model, self.prices = trial, prices
                return before - after
            self._damping = max(self._damping * _DAMPING_FACTOR, _LEAST_DAMPING)
        return 0.0
