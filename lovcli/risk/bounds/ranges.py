"""`--bounds`: each contract's range over sensitivities, dynamics, and the seeds of the fit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.calibration.calibrate import calibrate_model
from lovcli.calibration.evidence import Evidence
from lovcli.calibration.learn_dynamics import with_memory_weight
from lovcli.calibration.results import Fit, Result, SharedWork
from lovcli.calibration.simulator import Simulator
from lovcli.calibration.targets import PATH_MULTIPLE, robust_squares
from lovcli.engine.dynamics import SPEEDS, Dynamics
from lovcli.engine.shocks import Stream, seeded
from lovcli.pricing.book import price_contracts
from lovcli.products.product import Product
from lovcli.progress import Observer, StepLog
from lovcli.readers.tables.headers import listed
from lovcli.risk.bounds.limits import Limits
from lovcli.risk.bounds.search import find_bounds

# Another seed's fit differs by √2 of `fit_std_error`, and this is three times that.
_FIT_ERRORS = 4.2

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


def bound_prices(
    contracts: Sequence[Product],
    priced: pd.DataFrame,
    fit: Fit,
    simulator_of: Callable[[Fit], Simulator],
    observer: Observer,
) -> Result[pd.DataFrame]:
    """`low` and `high` with their errors. `simulator_of` gives the model that prices any fit."""
    simulator, price = simulator_of(fit), priced["lov_price"].to_numpy()
    evidence = Evidence(fit, simulator)

    def progress(done: int, total: int, note: str = "") -> None:
        observer.progressed("bounds", done, total, note)

    has_memory = simulator.model.dynamics is not None
    returns = evidence.closes.returns if evidence.closes and has_memory else None
    limits = Limits(evidence.listed, evidence.listed_local, [*evidence.simulated.values()], returns)
    table, warnings, residual = find_bounds(contracts, priced, limits, simulator.pricer, progress)
    summary: dict[str, Any] = {"bounds_residual": residual, "warnings": warnings}
    least = np.array([contract.least_value for contract in contracts])

    def extend_to(change: Floats, error: Floats) -> None:
        other = np.maximum(price + change, np.minimum(least, price))
        for end, is_beyond in (("low", other < table["low"]), ("high", other > table["high"])):
            table[end] = table[end].mask(is_beyond, other)
            table[f"{end}_std_error"] = table[f"{end}_std_error"].mask(is_beyond, error)

    for multiple in (-_FIT_ERRORS, _FIT_ERRORS):
        extend_to(multiple * priced["fit_std_error"].to_numpy(), priced["std_error"].to_numpy())
    if has_memory and simulator.settings.model.pdv.learn:
        # On the same paths as the others, which those of `priced` need not be.
        before = price_contracts(contracts, simulator.pricer)["lov_price"].to_numpy()
        fitted = summary["bounds_dynamics"] = {}
        for name, other_fit in fit_alternatives(evidence):
            fitted[name] = other_fit is not None
            if other_fit:
                after = price_contracts(contracts, simulator_of(other_fit).pricer)
                extend_to(after["lov_price"].to_numpy() - before, after["std_error"].to_numpy())
            progress(len(fitted), len(ALTERNATIVES), name)
        if 2 * len(missed := [name for name in fitted if not fitted[name]]) > len(fitted):
            warnings.append(
                f"--bounds could not fit {len(missed)} of its {len(fitted)} other dynamics to the "
                f"quotes ({listed(missed)}), so the ranges may be too narrow. Raise "
                "calibration.final_paths, and calibrate again."
            )
    return Result(table, summary)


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
