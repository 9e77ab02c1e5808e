"""Fit a model to a skew stickiness: PDV by its dynamics, and LOV by its sensitivity."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear
from torch import Generator

from lovcli.arrays import Floats
from lovcli.calibration.history import Prior
from lovcli.calibration.targets import PATH_MULTIPLE, PricesUnder, SimulatedQuotes
from lovcli.cores import in_shares
from lovcli.engine.dynamics import Dynamics
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import Stream, seeded
from lovcli.pricing.gradients import slopes_along_shapes
from lovcli.pricing.stickiness import StickinessMeter
from lovcli.settings import CalibrationSettings

NOTABLE_MISS = 0.2
"""The best stickiness of a half-year of SPX scatters by about this much."""
# The error that counts as one. Past a year it grows as √t, as the noise of the estimate does.
_TOLERANCE = 0.05
# Unlike a quoted contract, the stickiness has a control variate, so it needs fewer paths.
_PATH_DIVISOR = 2

# The prior's standard deviations. These are the parameters that set how the vol answers a move
# over a week and over months, and for how long. Prices carry a premium for risk, so they may lie
# further from the closes' fit than one underlying's closes lie from another's.
_PRIOR_SPREADS = {
    "fast_trend": 2.0,
    "slow_trend": 0.5,
    "log_fast_trend_speed": 0.5,
    "fast_mass": 0.15,
}
# In those deviations: the bump for slopes, which is wide so that their noise is small; the longest
# step; and the step under which the search has arrived.
_BUMP, _LONGEST_STEP, _ARRIVED = 0.25, 1.0, 0.2
_MAX_STEPS = 8  # a day of SPX usually takes two to four


class StickinessTarget(SimulatedQuotes):
    """One stickiness for every maturity of the `meter`. Its "prices" are the stickiness."""

    def __init__(self, meter: StickinessMeter, aim: float, settings: CalibrationSettings) -> None:
        aims = np.full(len(meter.maturities), aim)
        low, high = aims - NOTABLE_MISS, aims + NOTABLE_MISS
        tolerance = _TOLERANCE * np.sqrt(meter.maturities.clip(min=1))
        super().__init__(meter.grid, low, high, tolerance, meter.of_local_vol, settings)
        self.meter, self.aim = meter, aim
        self._jacobian: Floats | None = None

    def on_common_shocks(
        self, model: VolatilityModel, n_paths: int, generator: Generator
    ) -> PricesUnder:
        stickiness_of = self.meter.on_common_shocks(model, n_paths // _PATH_DIVISOR, generator)
        return lambda other: stickiness_of(other).mean(axis=0)

    def jacobian(self, model: Lov, n_paths: int, generator: Generator) -> Floats:
        """The stickiness is nearly linear in ℓ, so its slopes at zero serve every epoch."""
        if self._jacobian is None:
            plain = model.with_knot_values(model.knots, 0 * model.coefficients())
            stickiness_of = self.on_common_shocks(plain, n_paths, seeded(0, Stream.STICKINESS))
            shapes, slopes = slopes_along_shapes(plain, stickiness_of)
            self._jacobian = slopes @ np.linalg.pinv(shapes.T)
        return self._jacobian

    def reached_by(self, model: VolatilityModel, generator: Generator) -> Floats:
        """Return the model's stickiness, to about half a tolerance."""
        n_paths = 2 * PATH_MULTIPLE * self._settings.final_paths
        return self.on_common_shocks(model, n_paths, generator)(model)

    def allowed(self, prices: Floats) -> tuple[Floats, Floats]:
        """Half-years of the market lie within two of their deviations of the aim."""
        reach = 2 * NOTABLE_MISS
        low, high = prices - self.tolerance, prices + self.tolerance
        return np.minimum(self.aim - reach, low), np.maximum(self.aim + reach, high)


def fit_dynamics(
    model: VolatilityModel,
    centre: Dynamics,
    target: StickinessTarget,
    started: Callable[[Dynamics], Dynamics],
    n_paths: int,
    seed: int,
) -> Dynamics:
    """Return the dynamics that minimise Σ errors² + Σ z², by Gauss-Newton steps.

    The errors are the target's, in tolerances, and z are the parameters' deviations from `centre`.
    `started` gives any dynamics today's memory. The search starts from the model's own, and takes
    `n_paths`, or twice that for the noise of VIX tables. Its last step takes eight times as many,
    since few particles bias the stickiness by up to 0.1.
    """
    assert model.dynamics is not None
    prior, generator = Prior(centre, _PRIOR_SPREADS), seeded(seed, Stream.STICKINESS)
    point, identity = prior.point_of(model.dynamics), np.eye(len(_PRIOR_SPREADS))
    rough = target.on_common_shocks(model, n_paths * (2 if model.vix_tables else 1), generator)
    precise = target.on_common_shocks(model, 8 * n_paths, generator)

    def errors_at(z: Floats, stickiness_of: PricesUnder = rough) -> Floats:
        return target.errors(stickiness_of(model.with_dynamics(started(prior.at(z)))))

    def step_from(z: Floats, errors: Floats, jacobian: Floats) -> Floats:
        low, high = np.subtract(prior.limits, z).clip(-_LONGEST_STEP, _LONGEST_STEP)
        rows = np.vstack([jacobian, identity])
        return np.asarray(lsq_linear(rows, -np.append(errors, z), (low, high)).x)

    for _ in range(_MAX_STEPS):
        points = [point, *(point + _BUMP * identity)]
        errors, *bumped = in_shares(lambda share: [*map(errors_at, share)], points)
        jacobian = (np.array(bumped) - errors).T / _BUMP
        step = step_from(point, errors, jacobian)
        point = point + step
        if np.abs(step).max() < _ARRIVED:
            break
    return started(prior.at(point + step_from(point, errors_at(point, precise), jacobian)))
