"""Fit the dynamics to simulated quotes, by Levenberg and Marquardt's method.

It minimises Σ 300·mean(residuals²) over the targets, plus the squared distance from the prior in
its standard deviations. Slopes need only a few paths. The residuals that judge a step come from
many, the same in every round, so that the fit does not follow one small sample's noise.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.calibration import prior
from lovcli.calibration.settings import CalibrationSettings
from lovcli.calibration.targets.simulated import PATHS_A_PATH, SimulatedQuotes
from lovcli.cores import on_all_cores
from lovcli.engine.memory.dynamics import Dynamics
from lovcli.engine.models.pdv import Pdv
from lovcli.engine.shocks import Stream, seeded

_TARGET_WEIGHT = 300.0
_BUMP = 0.1  # of the prior's standard deviation
_FIRST_RADIUS, _STEPS_A_ROUND = 1.0, 3
_LEAST_GAIN = 0.02


class Round(NamedTuple):
    dynamics: Dynamics
    misfit: float
    """The root mean square residual, in tolerances."""


def fit_dynamics(
    model: Pdv,
    believed: Dynamics,
    targets: Sequence[SimulatedQuotes],
    started: Callable[[Dynamics], Dynamics] | None,
    settings: CalibrationSettings,
    seed: int,
) -> Iterator[Round]:
    """Yield the model's own dynamics, then better ones, with `believed` as the prior's centre.

    `started` gives dynamics their starting memory from a history. Without one that is fitted too.
    """
    belief = prior.Prior(believed, prior.IN_MARKET_PRICES | ({} if started else prior.OF_THE_START))
    free, (lowest, highest) = len(belief.spreads), belief.limits

    def dynamics_at(x: Floats) -> Dynamics:
        return started(belief.at(x)) if started else belief.at(x)

    def residuals_on(n_paths: int, index: int) -> Callable[[Floats], Floats]:
        pricers = [
            target.on_common_shocks(
                model, PATHS_A_PATH * n_paths, seeded(seed, Stream.DYNAMICS, index)
            )
            for target in targets
        ]

        def residuals(x: Floats) -> Floats:
            trial = model.with_dynamics(dynamics_at(x))
            parts = [
                target.residuals(prices_under(trial)) * (_TARGET_WEIGHT / len(target)) ** 0.5
                for target, prices_under in zip(targets, pricers, strict=True)
            ]
            return np.hstack([*parts, x])

        return residuals

    def report(x: Floats, residuals: Floats) -> Round:
        squares = residuals[:-free] @ residuals[:-free]
        return Round(dynamics_at(x), float(np.sqrt(squares / (_TARGET_WEIGHT * len(targets)))))

    precise = residuals_on(settings.final_paths, 0)
    x = belief.point_of(model.dynamics).clip(lowest, highest)
    radius, stalls = _FIRST_RADIUS, 0
    residuals = precise(x)
    yield report(x, residuals)
    for number in range(settings.max_rounds):
        rough, at_first = residuals_on(settings.initial_paths, number + 1), residuals @ residuals
        bumps = np.where(x - _BUMP < lowest, _BUMP, _BUMP * (-1) ** number)
        here, *bumped = on_all_cores(rough, [x, *(x + np.diag(bumps))])
        jacobian = (np.array(bumped) - here).T / bumps
        for _ in range(_STEPS_A_ROUND):
            step = _step_within(radius, jacobian, residuals, lowest - x, highest - x)
            found, length = precise(x + step), float(np.linalg.norm(step))
            if found @ found < residuals @ residuals:
                # Broyden's update mends the slopes along the step, at no cost.
                surprise = found - residuals - jacobian @ step
                jacobian += np.outer(surprise, step) / max(length, _BUMP) ** 2
                x, residuals, radius = x + step, found, max(radius, 1.5 * length)
            else:
                radius = length / 2
        yield report(x, residuals)
        stalls = stalls + 1 if residuals @ residuals > (1 - _LEAST_GAIN) * at_first else 0
        if stalls == 2:
            return
        radius = max(radius, _FIRST_RADIUS / 2)


def _step_within(
    radius: float, jacobian: Floats, residuals: Floats, low: Floats, high: Floats
) -> Floats:
    """The least damped Gauss-Newton step that is no longer than `radius`."""
    from scipy.optimize import lsq_linear  # slow to import, and most runs fit no dynamics

    for damping in np.geomspace(1, 1e6, 30):
        damped = np.vstack([jacobian, damping**0.5 * np.eye(len(low))])
        wanted = -np.append(residuals, np.zeros(len(low)))
        step = lsq_linear(damped, wanted, (low, high), method="bvls").x
        if np.linalg.norm(step) <= radius:
            break
    return np.asarray(step)
