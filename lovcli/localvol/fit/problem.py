"""One fitting problem, and its solution while prices are taken as linear in the parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lovcli.arrays import Flags, Floats
from lovcli.localvol.fit.coarse import CoarsePricer
from lovcli.localvol.fit.jacobian import Jacobian
from lovcli.localvol.fit.objective import Errors, Penalty, QuoteLoss
from lovcli.localvol.model import LocalVol, require_finite
from lovcli.localvol.vanillas import Quotes

# A step that gains less than this, where a quote on its bid or ask costs 2, changes nothing.
NEGLIGIBLE_GAIN = 0.5
_MAX_REWEIGHTINGS = 6  # a limit on work: each is a Cholesky factorisation
# The line search. Reweighting overshoots where a step crosses a hinge, and is short on outliers.
_LENGTHS = np.array([0.0, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0])
# Reweighting stops once it adds this little to what the step has gained: the PDE is not so linear.
_MIN_RELATIVE_GAIN = 0.03
_MAX_LOG_VOL_STEP = 1.0  # a factor of e in vol, over which no price is linear
# Half-spreads, for a whole unit of log-vol or a percent of the carry: a slope that no step can use.
_NEGLIGIBLE_SLOPE = 0.05


@dataclass(frozen=True)
class Problem:
    """The quotes to fit, the penalty, and which of the model's parameters may move."""

    quotes: Quotes
    penalty: Penalty
    free: Flags

    @cached_property
    def errors(self) -> Errors:
        return Errors(self.quotes)

    def loss(self, model: LocalVol, prices: Floats, noise_factor: float = 0.0) -> QuoteLoss:
        return QuoteLoss.suited_to(self.errors, model.carry, prices, noise_factor)

    def objective(self, loss: QuoteLoss, model: LocalVol, prices: Floats) -> float:
        return loss.total(self.errors.at(prices)) + self.penalty.total(model.parameters)

    def jacobian(self, pricer: CoarsePricer, model: LocalVol, noise: float) -> Jacobian:
        """∂errors/∂parameters, no finer than a loss with that `noise` can tell."""
        sizes = np.ones(len(model.parameters))
        sizes[: model.first_vol_column] = 0.01
        sizes[0] *= model.carry.spot
        tolerance = _NEGLIGIBLE_SLOPE * np.sqrt(noise)
        blocks = [self.errors.block(b).compressed(sizes, tolerance) for b in pricer.blocks(model)]
        return Jacobian(blocks, (len(self.errors), len(sizes)))

    def linear_step(
        self, loss: QuoteLoss, model: LocalVol, prices: Floats, jacobian: Jacobian, damping: float
    ) -> Floats:
        """The step that minimises the objective plus `damping` times its squares in log-vol.

        It is iteratively reweighted least squares, which costs much less than another Jacobian.
        With J the Jacobian, W and ρ′ from the loss and P the penalty, each iteration solves

            (JᵀWJ + P″/2 + damping)·direction = −(Jᵀρ′ + P′)/2.

        Returns (parameters,), with zero for those that are not free.
        """
        free, errors = self.free, self.errors.at(prices)
        jacobian, penalty_matrix = jacobian.of_columns(free), self._penalty_matrix
        dampings = damping * (np.flatnonzero(free) >= model.first_vol_column)
        step, penalty_slope = np.zeros(len(free)), self.penalty.slope(model.parameters)[free]
        gained = 0.0
        for _ in range(_MAX_REWEIGHTINGS):
            slope, weight = loss.slope_and_weight(errors)
            hessian = jacobian.normal(weight, penalty_matrix)
            np.fill_diagonal(hessian, hessian.diagonal() * (1 + 1e-10) + dampings)
            factor = cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)
            gradient = jacobian.transpose_times(slope) + penalty_slope
            direction = -cho_solve(factor, gradient, check_finite=False)
            require_finite("The fit's steps", direction)
            change = jacobian.times(direction)
            penalty_change = penalty_matrix @ direction + dampings * direction
            values = _LENGTHS * (
                2 * penalty_slope @ direction + _LENGTHS * (direction @ penalty_change)
            )
            values += [loss.total(errors + length * change) for length in _LENGTHS]
            length, gain = _LENGTHS[values.argmin()], values[0] - values.min()
            step[free] += length * direction
            errors, penalty_slope = (
                errors + length * change,
                penalty_slope + length * penalty_change,
            )
            gained += gain
            if gain < max(NEGLIGIBLE_GAIN / 4, _MIN_RELATIVE_GAIN * gained):
                break
        # Far in the wings prices are exponential in the vol, and a linear step overshoots.
        vols = step[model.first_vol_column :]
        vols[:] = _MAX_LOG_VOL_STEP * np.tanh(vols / _MAX_LOG_VOL_STEP)
        return step

    @cached_property
    def _penalty_matrix(self) -> Floats:
        """The penalty's matrix in the free parameters."""
        return self.penalty.matrix[np.ix_(self.free, self.free)]
