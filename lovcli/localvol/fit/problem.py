"""One fitting problem, and its solution while prices are taken as linear in the parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lovcli.arrays import Flags, Floats
from lovcli.localvol.fit.coarse import CoarsePricer
from lovcli.localvol.fit.jacobian import Jacobian
from lovcli.localvol.fit.objective import Errors, Penalty, QuoteLoss
from lovcli.localvol.model import LocalVol
from lovcli.localvol.solver_error import require_finite
from lovcli.localvol.vanillas import Quotes

# A step that gains less than this, where one missed quote costs over 6, changes nothing.
SETTLED = 0.5
_REWEIGHTINGS = 6
_LENGTHS = np.array([0.0, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0])
# Reweighting stops once it adds this little to what the step has gained: the PDE is not so linear.
_DIMINISHED = 0.03
_MAX_LOG_VOL_STEP = 1.0
_NEGLIGIBLE = 0.05  # half-spreads, for a whole unit of log-vol or a percent of the carry


@dataclass(frozen=True)
class Problem:
    """The quotes to fit, the penalty, and which of the model's parameters may move."""

    quotes: Quotes
    penalty: Penalty
    free: Flags

    @cached_property
    def errors(self) -> Errors:
        return Errors(self.quotes)

    def loss(self, model: LocalVol, prices: Floats, patience: float = 0.0) -> QuoteLoss:
        return QuoteLoss.suited_to(self.errors, model.carry, prices, patience)

    def objective(self, loss: QuoteLoss, model: LocalVol, prices: Floats) -> float:
        return loss.total(self.errors.at(prices)) + self.penalty.total(model.parameters)

    def jacobian(self, pricer: CoarsePricer, model: LocalVol, noise: float) -> Jacobian:
        """∂errors/∂parameters, no finer than a loss with that `noise` can tell."""
        sizes = np.ones(len(model.parameters))
        sizes[: model.first_vol_column] = 0.01
        sizes[0] *= model.carry.spot
        tolerance = _NEGLIGIBLE * np.sqrt(noise)
        blocks = [self.errors.block(b).compressed(sizes, tolerance) for b in pricer.blocks(model)]
        return Jacobian(blocks, (len(self.errors), len(sizes)))

    def linear_step(
        self, loss: QuoteLoss, model: LocalVol, prices: Floats, jacobian: Jacobian, damping: float
    ) -> Floats:
        """The step that minimises the objective plus `damping` times its squares in log-vol.

        The loss is far from quadratic, and reweighting costs much less than another PDE Jacobian.
        """
        free, errors = self.free, self.errors.at(prices)
        jacobian, stiffness = jacobian.of_columns(free), self._stiffness
        dampings = damping * (np.flatnonzero(free) >= model.first_vol_column)
        step, penalty_slope = np.zeros(len(free)), self.penalty.slope(model.parameters)[free]
        gained = 0.0
        for _ in range(_REWEIGHTINGS):
            slope, weight = loss.slope_and_weight(errors)
            hessian = jacobian.normal(weight, stiffness)
            np.fill_diagonal(hessian, hessian.diagonal() * (1 + 1e-10) + dampings)
            factor = cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)
            gradient = jacobian.pulled_back(slope) + penalty_slope
            direction = -cho_solve(factor, gradient, check_finite=False)
            require_finite("The fit's steps", direction)
            change = jacobian.times(direction)
            bending = stiffness @ direction + dampings * direction
            values = _LENGTHS * (2 * penalty_slope @ direction + _LENGTHS * (direction @ bending))
            values += [loss.total(errors + length * change) for length in _LENGTHS]
            length, gain = _LENGTHS[values.argmin()], values[0] - values.min()
            step[free] += length * direction
            errors, penalty_slope = errors + length * change, penalty_slope + length * bending
            gained += gain
            if gain < max(SETTLED / 4, _DIMINISHED * gained):
                break
        # Far in the wings prices are exponential in the vol, and a linear step overshoots.
        vols = step[model.first_vol_column :]
        vols[:] = _MAX_LOG_VOL_STEP * np.tanh(vols / _MAX_LOG_VOL_STEP)
        return step

    @cached_property
    def _stiffness(self) -> Floats:
        """The penalty's matrix in the free parameters."""
        return self.penalty.matrix[np.ix_(self.free, self.free)]
