"""Fit the surface and the carry to quotes by Levenberg-Marquardt steps through the PDEs.

Steps are taken, and judged, on coarse grids. Each round first prices the quotes more finely, and
holds the difference (defect correction):

    price(x) ≈ fine(x₀) + coarse(x) − coarse(x₀).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.localvol.arbitrage import contradictions
from lovcli.localvol.fit.jacobian import CoarsePricer, Jacobian
from lovcli.localvol.fit.problem import LARGE_ERROR, NEGLIGIBLE_GAIN, Problem, QuoteLoss
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import pde_prices, quick_prices
from lovcli.localvol.vanillas import PdePrices

# A round is a few steps on one set of grids. Its refinement is as in `pde_prices`, which uses 3.
_COARSE = 0.75  # enough for slopes, since the correction above removes the error of the level
# Only very tight quotes get far in this list of refinements, and they need the finer slopes.
_FINE_ROUNDS = (_COARSE, _COARSE, 1.5, 1.5, 1.5, 3.0, 3.0, 3.0)
_MAX_COARSE_ROUNDS = 3  # a limit on work: the fine rounds take over what is left
_STEPS_PER_ROUND = 4  # the correction holds only near x₀, and costs a fine pricing to renew
_OPENING_STEPS = 2  # grids chosen for the flat start do not reach the wings that these give it
_BACKTRACKING = (1.0, 0.3, 0.05)  # shares of a step; few, since each costs two pricings

# Levenberg-Marquardt damping, in loss for a squared unit of log-vol.
MIN_DAMPING = 1.0  # of the order of the smoothness penalty: less would not shorten a step
_DAMPING_FACTOR = 5.0  # between the 2 and the 10 that are usual
_MIN_GAIN_RATIO = 0.3  # actual over predicted fall, under which damping rises; ¼ is usual
_CORRECTION_DAMPING = 300.0  # only log-vols that quotes fix firmly then move
_JACOBIAN_RANGE = 0.04  # root mean square of log-vol: slopes change by about as many percent

# Falls of the objective, for each quote. A quote on its bid or ask costs 2, and one inside 0.1.
_STALLED = 0.2  # in a step: the loss moves on to its next stage
_CONVERGED_STEP = 0.02  # in a step: a small part of what a quote inside costs
_CONVERGED_ROUND = 1.0  # in a round: after more, x is too far from x₀ to trust the correction
_NOISE_CUT = 16.0  # of the loss's noise at a stall: the error that marks an outlier falls fourfold

# The fine prices may be this much worse than predicted before another round is worth its cost.
_LOST_OF_QUOTES = 0.001  # misses, as a share of the quotes: none under a thousand quotes
_LOST_OF_PREDICTED = 0.15  # or misses and loss, as a share of those predicted anyway

# Many misses mean that the model lacks something, and more weight on them would only distort it.
_MAX_MISSED_TO_REWEIGHT = 0.02  # shares of the quotes
_MAX_MISSED_FOR_EDGES = 0.035
_MISS_WEIGHT = 3.0  # a missed quote then outweighs its two neighbours in strike


@dataclass(frozen=True)
class QuoteFit:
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


class Search:
    """The model so far, and the prices that the coarse grids predict for it."""

    prices: Floats
    jacobian: Jacobian

    def __init__(self, problem: Problem, model: LocalVol) -> None:
        self.problem, self.model, self._has_converged = problem, model, False
        self._noise_factor, self._damping = 1.0, 0.0
        self._linearised_at: LocalVol | None = None
        self._final_loss: QuoteLoss | None = None
        """The hinges and weights of the last steps, chosen once errors are down to the spreads."""

    def converge_coarsely(self) -> "Search":
        """Run rounds on cheap prices until little is left to gain."""
        self._round(None, _COARSE, _OPENING_STEPS)
        for _ in range(_MAX_COARSE_ROUNDS):
            self._round(quick_prices(self.model, self.problem.quotes.options), _COARSE)
            if self._has_converged:
                break
        return self

    def finish(self) -> QuoteFit:
        """Run rounds on the final prices until those confirm the fit, and keep the best."""
        options, converged = self.problem.quotes.options, []
        exact = pde_prices(self.model, options)
        for refinement in _FINE_ROUNDS:
            if self._has_converged:
                converged.append(QuoteFit(self.problem, self.model, exact, self.jacobian))
                if self._is_confirmed_by(exact.price):
                    break
            self._round(exact.price, refinement)
            exact = pde_prices(self.model, options)
        last = QuoteFit(self.problem, self.model, exact, self.jacobian)
        return max([last, *converged], key=lambda result: result.inside.sum())

    def _round(self, fine: Floats | None, refinement: float, steps: int = _STEPS_PER_ROUND) -> None:
        """A few steps on new grids, from the model's `fine` prices if there are any."""
        problem, options = self.problem, self.problem.quotes.options
        swept = options.may_exercise_early(self.model.carry)
        pricer = CoarsePricer(self.model, options, swept, refinement)
        coarse = pricer.prices(self.model)
        self.prices = coarse if fine is None else fine
        correction, gained = self.prices - coarse, 0.0
        if refinement > _COARSE or not self._has_converged:
            self._linearised_at = None
        for _ in range(steps):
            loss = problem.loss(self.model, self.prices, self._noise_factor)
            is_noisy = loss.noise.max() > 1
            if self._final_loss is not None and not is_noisy:
                loss = replace(self._final_loss, mid_weight=loss.mid_weight)
            gain = self._step(pricer, correction, loss) / len(options)
            gained += gain
            if gain >= _STALLED or fine is None:
                continue
            if is_noisy:
                # The quotes still far off are out of reach, and must become outliers.
                self._noise_factor /= _NOISE_CUT
            elif self._final_loss is None:
                self._final_loss = self._final_form(loss)
            elif gain * len(options) < NEGLIGIBLE_GAIN or problem.quotes.inside(self.prices).all():
                break
        self._has_converged = (
            self._final_loss is not None
            and not is_noisy
            and gain < _CONVERGED_STEP
            and gained < _CONVERGED_ROUND
        )

    def _is_confirmed_by(self, exact: Floats) -> bool:
        problem, quotes = self.problem, self.problem.quotes
        loss = problem.loss(self.model, self.prices)
        actual, predicted = (loss.total(problem.errors.at(p)) for p in (exact, self.prices))
        missed = (~quotes.inside(self.prices)).sum()
        lost = (~quotes.inside(exact)).sum() - missed
        return bool(
            lost < max(_LOST_OF_QUOTES * len(quotes), _LOST_OF_PREDICTED * missed)
            and actual - predicted
            < max(_CONVERGED_STEP * len(quotes), _LOST_OF_PREDICTED * predicted)
        )

    def _final_form(self, loss: QuoteLoss) -> QuoteLoss:
        """Drop large errors that are in an arbitrage, and triple the weight of other misses."""
        quotes, errors = self.problem.quotes, self.problem.errors.at(self.prices)
        weights, missed = np.ones(len(errors)), ~quotes.inside(self.prices)
        in_arbitrage = contradictions(self.model.carry, quotes) if missed.any() else missed
        weights[np.flatnonzero(in_arbitrage & (np.abs(errors[: len(quotes)]) > LARGE_ERROR))] = 0.0
        if missed.mean() < _MAX_MISSED_TO_REWEIGHT:
            weights[np.flatnonzero(missed & ~in_arbitrage)] = _MISS_WEIGHT
        if (missed & ~in_arbitrage).mean() < _MAX_MISSED_FOR_EDGES:
            loss = loss.with_edge_penalty(self.problem.errors.edges)
        return replace(loss, weights=weights)

    def _jacobian_is_stale(self, loss: QuoteLoss) -> bool:
        if self._linearised_at is None or loss.noise[0] > 1:
            return True
        moved = self.model.surface.log_vols - self._linearised_at.surface.log_vols
        return bool(np.sqrt(np.mean(moved**2)) > _JACOBIAN_RANGE)

    def _step(self, pricer: CoarsePricer, correction: Floats, loss: QuoteLoss) -> float:
        """Move downhill, and return the fall of the objective."""
        problem, model = self.problem, self.model
        if self._jacobian_is_stale(loss):
            self.jacobian = problem.jacobian(pricer, model, loss.noise[0])
            self._linearised_at = None if loss.noise[0] > 1 else model
        step = problem.linear_step(loss, model, self.prices, self.jacobian, self._damping)
        before = problem.objective(loss, model, self.prices)
        predicted = loss.total(problem.errors.at(self.prices) + self.jacobian.times(step))
        predicted += problem.penalty.total(model.parameters + step)
        for trial, prices in self._trials(step, loss, lambda m: pricer.prices(m) + correction):
            if (after := problem.objective(loss, trial, prices)) < before:
                if before - after < _MIN_GAIN_RATIO * (before - predicted):
                    self._damping = max(self._damping * _DAMPING_FACTOR**2, MIN_DAMPING)
                self.model, self.prices = trial, prices
                return before - after
        return 0.0

    def _trials(
        self, step: Floats, loss: QuoteLoss, price: Callable[[LocalVol], Floats]
    ) -> Iterator[tuple[LocalVol, Floats]]:
        """A backtracking line search: ever shorter steps, each model with its prices."""
        model, self._damping = self.model, self._damping / _DAMPING_FACTOR
        for share in _BACKTRACKING:
            trial = model.with_parameters(model.parameters + share * step)
            yield trial, (prices := price(trial))
            # Tight quotes make the objective a narrow, curved valley: a second-order correction.
            corrector = self.problem.linear_step(
                loss, trial, prices, self.jacobian, _CORRECTION_DAMPING
            )
            trial = trial.with_parameters(trial.parameters + corrector)
            yield trial, price(trial)
            self._linearised_at = None
            self._damping = max(self._damping * _DAMPING_FACTOR, MIN_DAMPING)
