"""Other plausible dynamics, each fitted to a run's own quotes, for `--bounds` to range over."""

from collections.abc import Iterator
from dataclasses import replace

from lovcli.calibration.calibrate import calibrate_model
from lovcli.calibration.evidence import Evidence
from lovcli.calibration.learn_dynamics import with_memory_weight
from lovcli.calibration.results import Fit, SharedWork
from lovcli.calibration.simulator import Simulator
from lovcli.calibration.targets import PATH_MULTIPLE, robust_squares
from lovcli.engine.memory.dynamics import SPEEDS, Dynamics
from lovcli.engine.shocks import Stream, seeded
from lovcli.progress import StepLog

# What is added to the parameters, after the memory is weighted. The sizes are about the distance
# from the S&P 500's closes to what its VIX options give when every parameter is free.
ALTERNATIVES: dict[str, tuple[float, dict[str, float]]] = {
    "weaker and shorter memory": (0.5, dict.fromkeys(SPEEDS, 0.7)),
    "stronger trends": (1.0, {"fast_trend": -1.5, "slow_trend": -1.0}),
    "more vol after large moves": (1.0, {"fast_bend": 1.0, "slow_bend": 1.2}),
    "less vol after large moves": (1.0, {"fast_bend": -0.5, "slow_bend": -0.5}),
    "longer memory, at high spots": (1.0, dict.fromkeys(SPEEDS, -0.7) | {"spot_tilt": 0.4}),
    "more memory at low spots": (1.0, {"spot_tilt": -0.4}),
}
# A fit is as good as the run's own if its mean squared error, in half-spreads, is no more than this
# much higher; and if it has no more than this share fewer listed quotes inside.
_MORE_ERROR, _FEWER_INSIDE = 1.0, 0.01
# An end of a range needs less precision than a price, so these fits take at most this many rounds
# and epochs, on half the paths.
_MOST_ROUNDS, _MOST_EPOCHS = 8, 4


def fit_alternatives(own: Evidence) -> Iterator[tuple[str, Fit | None]]:
    """Each alternative's name, and its fit unless that meets the quotes less well than `own`."""
    settings, dynamics = own.simulator.settings, own.simulator.model.dynamics
    assert dynamics is not None
    effort = settings.calibration
    reduced = {
        "final_paths": max(effort.final_paths // 4 * 2, effort.initial_paths),
        "max_rounds": min(effort.max_rounds, _MOST_ROUNDS),
        "max_epochs": min(effort.max_epochs, _MOST_EPOCHS),
    }
    quicker = settings.model_copy(update={"calibration": effort.model_copy(update=reduced)})
    own_errors, own_inside = _errors(own), own.fit.summary.get("calibrate", {}).get("inside")
    for name, (weight, changes) in ALTERNATIVES.items():
        other = _changed(with_memory_weight(dynamics, weight), changes)
        found = calibrate_model(
            own.fit, quicker, StepLog("bounds", None), SharedWork(), dynamics=other
        )
        fit, inside = replace(own.fit, calibration=found.value), found.summary["inside"]
        errors = _errors(Evidence(fit, Simulator.calibrated(fit, settings)))
        fits = all(
            errors.get(kind, 0.0) <= error + _MORE_ERROR for kind, error in own_errors.items()
        )
        if inside is not None and own_inside is not None:
            fits = fits and inside >= own_inside - _FEWER_INSIDE
        yield name, fit if fits else None


def _changed(dynamics: Dynamics, changes: dict[str, float]) -> Dynamics:
    values = dynamics.values
    return dynamics.with_values({name: values[name] + change for name, change in changes.items()})


def _errors(evidence: Evidence) -> dict[str, float]:
    """Each kind of simulated quote's mean robust square, on shocks that every model shares."""
    model, settings = evidence.simulator.model, evidence.simulator.settings
    n_paths, errors = 2 * PATH_MULTIPLE * settings.calibration.final_paths, {}
    for kind, quotes in evidence.simulated.items():
        generator = seeded(settings.pricing_seed, Stream.SEARCH, 5)
        prices = quotes.on_common_shocks(model, n_paths, generator)(model)
        errors[kind] = float(robust_squares(quotes.errors(prices)).mean())
    return errors
