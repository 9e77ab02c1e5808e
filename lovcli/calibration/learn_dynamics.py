"""The parts of `calibrate` for a model with dynamics: those, its VIX tables, and its surface.

Fit one number of the dynamics to the market: how much the memory counts.

It plays the part of the mixing weight in local stochastic volatility. At zero the model is local
vol, and at one it has the dynamics as given. A few quotes can determine that much, but not the
dynamics' thirteen parameters; and the sensitivity alone is too tightly bounded to replace it.
"""

from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.calibration.evidence import Evidence
from lovcli.calibration.history import fit_history
from lovcli.calibration.results import Result, Tables
from lovcli.calibration.targets import PATH_MULTIPLE, SimulatedQuotes, robust_squares
from lovcli.calibration.vix_tables import NORMAL_SCORES, fit_tables
from lovcli.cores import in_shares
from lovcli.engine.dynamics import Dynamics
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.settings import PdvSettings
from lovcli.engine.shocks import Stream, seeded
from lovcli.localvol.fit.stages import refit_for_shifts
from lovcli.pricing.vix.pricer import VixPricer
from lovcli.progress import StepLog
from lovcli.settings import CalibrationSettings

# Prices are simulated at these weights, and are smooth enough to interpolate between them.
_SIMULATED = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0])
# The prior's standard deviation: a change of this size counts as one quote missed by its tolerance.
_PRIOR_SPREAD = 0.5
# Before its table, each VIX future must fall by this share of itself when the spot rises 1%. The
# table can add the rest without leaving the spreads.
_LEAST_FALL = 0.005

# Past this weight, the default says more of the dynamics than the closes do.
_MOSTLY_DEFAULT = 0.5
# Shifts under this share of every half-spread call for no new surface.
_NOTABLE_SHIFT = 0.1


def fit_memory_weight(
    model: VolatilityModel,
    quotes: SimulatedQuotes,
    expected: float,
    settings: CalibrationSettings,
    seed: int,
) -> float:
    """The weight that best fits the quotes, given the prior's mean."""
    from scipy.interpolate import PchipInterpolator  # slow to import, and most runs have no quotes

    dynamics, n_paths = model.dynamics, PATH_MULTIPLE * settings.final_paths
    assert dynamics is not None

    def prices_at(weight: float) -> Floats:
        other = model.with_dynamics(with_memory_weight(dynamics, weight))
        return quotes.on_common_shocks(other, n_paths, seeded(seed, Stream.MEMORY_WEIGHT))(other)

    prices = in_shares(lambda share: [*map(prices_at, share)], _SIMULATED.tolist())
    weights = np.linspace(0, _SIMULATED[-1], 401)
    losses = robust_squares(quotes.errors(PchipInterpolator(_SIMULATED, prices)(weights)))
    return float(
        weights[np.argmin(losses.sum(axis=1) + ((weights - expected) / _PRIOR_SPREAD) ** 2)]
    )


def largest_memory_weight(
    model: VolatilityModel, pricer: VixPricer, settings: CalibrationSettings, seed: int
) -> float:
    """The largest weight, up to one, at which every VIX future falls as the spot rises.

    If the trends give more skew than the smiles have, centring offsets that with a vol that rises
    with the spot, and this outlasts the trends. It is one if even local vol's futures rise.
    """
    dynamics, n_paths = model.dynamics, PATH_MULTIPLE * settings.final_paths
    assert dynamics is not None
    weights, excesses = _SIMULATED[_SIMULATED <= 1][::-1], list[float]()
    for number, weight in enumerate(weights):
        other = model.with_dynamics(with_memory_weight(dynamics, weight))
        batches = pricer.batches(other, n_paths, seeded(seed, Stream.MEMORY_WEIGHT))
        slopes = np.vstack([batch.future_slopes for batch in batches]).mean(axis=0)
        excesses.append(np.max(slopes / pricer.futures) + _LEAST_FALL)
        if excesses[-1] <= 0:
            last_two = [number, number - 1] if number else [0]
            return float(np.interp(0, np.take(excesses, last_two), weights[last_two]))
    return 1.0


def with_memory_weight(dynamics: Dynamics, weight: float) -> Dynamics:
    """Past one only the trends' weights grow, since the masses' would make the variance explode."""
    if weight == 1:
        return dynamics
    values, share = dynamics.values, min(weight, 1.0)
    scaled = {name: weight * values[name] for name in ("fast_trend", "slow_trend")}
    scaled |= {n: share * values[n] for n in ("fast_mass", "slow_mass", "fast_bend", "slow_bend")}
    return dynamics.with_values(scaled | {"base": 1 + share * (values["base"] - 1)})


def learn_dynamics(evidence: Evidence, given: Dynamics | None, log: StepLog) -> Result[Dynamics]:
    """The dynamics from the closes, or else from the settings; unless they are `given`.

    VIX options only limit the memory's weight. Without those, quotes on contracts set it.
    """
    settings, model, closes = evidence.simulator.settings, evidence.simulator.model, evidence.closes
    summary, tables = dict[str, Any](), Tables()
    dynamics, learn = given or model.dynamics, settings.model.pdv.learn
    assert dynamics is not None
    if closes and not given:
        fit = fit_history(closes, dynamics, settings.history.fit_until, learn)
        dynamics, summary["history"], tables["history"] = fit.dynamics, fit.figures, fit.table
        if (weight := fit.figures.get("weight_of_default") or 0) > _MOSTLY_DEFAULT:
            log.warn_of_fit(
                f"{fit.figures['days_fitted']:,} days are too few to pin the dynamics, so they are "
                f"shrunk {weight:.0%} of the way to model.pdv, by default those of the S&P 500."
            )
    model, effort = model.with_dynamics(dynamics), settings.calibration
    if learn and (vix := evidence.vix_target):
        summary["memory_weight"] = largest_memory_weight(model, vix.pricer, effort, settings.seed)
    elif learn and (quotes := evidence.contracts_target):
        # With nothing else to go on, the quotes move the model no further from local vol than
        # they must.
        is_informed = bool(given or closes) or settings.model.pdv != PdvSettings()
        summary["memory_weight"] = fit_memory_weight(
            model, quotes, float(is_informed), effort, settings.seed
        )
    dynamics = with_memory_weight(dynamics, summary.get("memory_weight", 1.0))
    return Result(dynamics, summary | {"dynamics": dynamics.as_settings()}, tables)


def learn_vix_tables(evidence: Evidence, log: StepLog, approximately: bool = False) -> list[Tensor]:
    """Give the model its tables, and return the estimates of which they are the mean."""
    settings, model = evidence.simulator.settings, evidence.simulator.model
    assert evidence.vix_target is not None

    def progress(number: int, error: float) -> None:
        note = f"VIX tables, {error:.2g} half-spreads out"
        log.progress(number + 1, settings.calibration.max_rounds, note)

    model.vix_tables, estimates = fit_tables(
        model, evidence.vix_target, settings.calibration, settings.seed, progress, approximately
    )
    return estimates


def vix_tables_table(evidence: Evidence) -> pd.DataFrame:
    """A row for each knot of each of the model's tables."""
    tables, listed = evidence.simulator.model.vix_tables, evidence.vix_quotes.drop_duplicates("t")
    assert tables is not None
    rows = pd.MultiIndex.from_product([tables.expiries, NORMAL_SCORES], names=["t", "normal_score"])
    table = pd.DataFrame({"factor": tables.values.double().exp().flatten()}, rows).reset_index()
    return (
        listed[["expiry", "t"]].merge(table).sort_values(["t", "normal_score"], ignore_index=True)
    )


def refit_surface(evidence: Evidence) -> Evidence:
    """The evidence on a surface at which the model's American prices are inside again.

    The shifts hardly depend on the surface, and the sensitivity then mends what is left.
    """
    simulator, quotes, local = evidence.simulator, evidence.listed, evidence.listed_local
    if not evidence.movable.any():
        return evidence
    pricer = simulator.for_calibration(1).pricer(quotes.options.t)
    # A learned exercise rule adds under a twentieth of a half-spread, at ten times the work.
    pricer.settings = pricer.settings.model_copy(update={"learn_exercise": False})
    shifts = pricer.prices(quotes.options, local).price - local.price
    if np.all(np.abs(shifts) < _NOTABLE_SHIFT * quotes.half_spread):
        return evidence
    settings = simulator.settings
    with threadpool_limits(1, "blas"):
        refitted = refit_for_shifts(
            simulator.local_vol,
            quotes,
            shifts,
            settings.localvol,
            settings.market.carry == "implied" and not evidence.fit.data.facts.rates,
        )
    return Evidence(evidence.fit, simulator.on_surface(refitted))
