"""Fit the surface and the carry to quotes by damped Gauss-Newton steps through the PDEs.

Steps are taken, and judged, on coarse grids. Each round first prices the quotes more finely, and
holds the difference:

    price(x) ≈ fine(x₀) + coarse(x) − coarse(x₀).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.localvol.diagnostics.arbitrage import contradictions
from lovcli.localvol.fit.coarse import CoarsePricer
from lovcli.localvol.fit.jacobian import Jacobian
from lovcli.localvol.fit.objective import FAR_OFF, QuoteLoss
from lovcli.localvol.fit.problem import SETTLED, Problem
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import pde_prices, quick_prices
from lovcli.localvol.vanillas import PdePrices

_COARSE = 0.75
_FIRST_ROUNDS = 3
# Refinements. Only very tight quotes get far in this list, and they need the finer slopes.
_LAST_ROUNDS = (_COARSE, _COARSE, 1.5, 1.5, 1.5, 3.0, 3.0, 3.0)
_STEPS_A_ROUND = 4
_OPENING_STEPS = 2  # grids chosen for the start do not reach the wings that these give it
_SHARES = (1.0, 0.3, 0.05)
_LEAST_DAMPING, _DAMPING_FACTOR, _SHORT_STEP = 1.0, 5.0, 300.0
# Falls of the objective, for each quote: in a step, in a round, and lost again on the finest grids.
_STALLED, _NEAR, _POLISHED = 0.2, 1.0, 0.02
_FEW, _SMALL_SHARE = 0.001, 0.15
_KEPT_PROMISE = 0.3  # a step that gains less of what its Jacobian promised raises the damping
_IMPATIENCE = 16.0
_STRAYS, _MANY = 0.02, 0.035  # shares of the quotes missed
_INSISTENCE = 3.0
_STALE_MOVE = 0.04  # of log-vols, as a root mean square


@dataclass(frozen=True)
class Fit:
    """A model, its prices, and the Jacobian of the problem's errors as the last step saw it."""

    problem: Problem
    model: LocalVol
    prices: PdePrices
    jacobian: Jacobian
    attempts: tuple[str, ...] = ()
    """The departures from the usual model that this fit holds, in the order they were made."""

    @property
    def inside(self) -> Flags:
        return self.problem.quotes.inside(self.prices.price)


def fit(problem: Problem, model: LocalVol) -> Fit:
    """The best fit from `model` on."""
    return Search(problem, model).settled().polished()


class Search:
    """The model so far, and the prices that the coarse grids promise for it."""

    prices: Floats
    jacobian: Jacobian

    def __init__(self, problem: Problem, model: LocalVol) -> None:
        self.problem, self.model, self._is_near = problem, model, False
        self._patience, self._damping = 1.0, 0.0
        self._linearised_at: LocalVol | None = None
        self._last_loss: QuoteLoss | None = None
        """The walls and weights for the end, chosen once the errors are down to the spreads."""

    def settled(self) -> "Search":
        """Run rounds on cheap prices until little is left to gain."""
        self._round(None, _COARSE, _OPENING_STEPS)
        for _ in range(_FIRST_ROUNDS):
            self._round(quick_prices(self.model, self.problem.quotes.options), _COARSE)
            if self._is_near:
                break
        return self

    def polished(self) -> Fit:
        """Run rounds on the final prices until those bear the fit out, and keep the best."""
        options, found = self.problem.quotes.options, []
        exact = pde_prices(self.model, options)
        for refinement in _LAST_ROUNDS:
            if self._is_near:
                found.append(Fit(self.problem, self.model, exact, self.jacobian))
                if self._is_borne_out_by(exact.price):
                    break
            self._round(exact.price, refinement)
            exact = pde_prices(self.model, options)
        last = Fit(self.problem, self.model, exact, self.jacobian)
        return max([last, *found], key=lambda result: result.inside.sum())

    def _round(self, fine: Floats | None, refinement: float, steps: int = _STEPS_A_ROUND) -> None:
        """A few steps on new grids, from the model's `fine` prices if there are any."""
        problem, options = self.problem, self.problem.quotes.options
        swept = options.may_exercise_early(self.model.carry)
        pricer = CoarsePricer(self.model, options, swept, refinement)
        coarse = pricer.prices(self.model)
        self.prices = coarse if fine is None else fine
        correction, gained = self.prices - coarse, 0.0
        if refinement > _COARSE or not self._is_near:
            self._linearised_at = None
        for _ in range(steps):
            loss = problem.loss(self.model, self.prices, self._patience)
            is_noisy = loss.noise.max() > 1
            if self._last_loss is not None and not is_noisy:
                loss = replace(self._last_loss, pull=loss.pull)
            gain = self._step(pricer, correction, loss) / len(options)
            gained += gain
            if gain >= _STALLED or fine is None:
                continue
            if is_noisy:
                # The quotes still far off are out of reach, and must become outliers.
                self._patience /= _IMPATIENCE
            elif self._last_loss is None:
                self._last_loss = self._for_the_end(loss)
            elif gain * len(options) < SETTLED or problem.quotes.inside(self.prices).all():
                break
        self._is_near = (
            self._last_loss is not None and not is_noisy and gain < _POLISHED and gained < _NEAR
        )

    def _is_borne_out_by(self, exact: Floats) -> bool:
        problem, quotes = self.problem, self.problem.quotes
        loss = problem.loss(self.model, self.prices)
        found, promised = (loss.total(problem.errors.at(p)) for p in (exact, self.prices))
        missed = (~quotes.inside(self.prices)).sum()
        lost = (~quotes.inside(exact)).sum() - missed
        return bool(
            lost < max(_FEW * len(quotes), _SMALL_SHARE * missed)
            and found - promised < max(_POLISHED * len(quotes), _SMALL_SHARE * promised)
        )

    def _for_the_end(self, loss: QuoteLoss) -> QuoteLoss:
        """Give up on quotes far off that contradict others, and press for the last strays.

        Many misses mean that the model lacks something, and pressing would only contort it.
        """
        quotes, errors = self.problem.quotes, self.problem.errors.at(self.prices)
        weights, missed = np.ones(len(errors)), ~quotes.inside(self.prices)
        clashing = contradictions(self.model.carry, quotes) if missed.any() else missed
        weights[np.flatnonzero(clashing & (np.abs(errors[: len(quotes)]) > FAR_OFF))] = 0.0
        if missed.mean() < _STRAYS:
            weights[np.flatnonzero(missed & ~clashing)] = _INSISTENCE
        if (missed & ~clashing).mean() < _MANY:
            loss = loss.with_cliff(self.problem.errors.edges)
        return replace(loss, weights=weights)

    def _jacobian_is_stale(self, loss: QuoteLoss) -> bool:
        if self._linearised_at is None or loss.noise[0] > 1:
            return True
        moved = self.model.surface.log_vols - self._linearised_at.surface.log_vols
        return bool(np.sqrt(np.mean(moved**2)) > _STALE_MOVE)

    def _step(self, pricer: CoarsePricer, correction: Floats, loss: QuoteLoss) -> float:
        """Move downhill, and return the fall of the objective."""
        problem, model = self.problem, self.model
        if self._jacobian_is_stale(loss):
            self.jacobian = problem.jacobian(pricer, model, loss.noise[0])
            self._linearised_at = None if loss.noise[0] > 1 else model
        step = problem.linear_step(loss, model, self.prices, self.jacobian, self._damping)
        before = problem.objective(loss, model, self.prices)
        promised = loss.total(problem.errors.at(self.prices) + self.jacobian.times(step))
        promised += problem.penalty.total(model.parameters + step)
        for trial, prices in self._trials(step, loss, lambda m: pricer.prices(m) + correction):
            if (after := problem.objective(loss, trial, prices)) < before:
                if before - after < _KEPT_PROMISE * (before - promised):
                    self._damping = max(self._damping * _DAMPING_FACTOR**2, _LEAST_DAMPING)
                self.model, self.prices = trial, prices
                return before - after
        return 0.0

    def _trials(
        self, step: Floats, loss: QuoteLoss, price: Callable[[LocalVol], Floats]
    ) -> Iterator[tuple[LocalVol, Floats]]:
        """Ever more cautious models along the step, each with its prices."""
        model, self._damping = self.model, self._damping / _DAMPING_FACTOR
        for share in _SHARES:
            trial = model.with_parameters(model.parameters + share * step)
            yield trial, (prices := price(trial))
            # Tight quotes leave a narrow, curved valley. A short step leads back to its floor.
            back = self.problem.linear_step(loss, trial, prices, self.jacobian, _SHORT_STEP)
            trial = trial.with_parameters(trial.parameters + back)
            yield trial, price(trial)
            self._linearised_at = None
            self._damping = max(self._damping * _DAMPING_FACTOR, _LEAST_DAMPING)
