"""The parts of `calibrate` for a model with dynamics: those, its VIX tables, and its surface."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.calibration.evidence import Evidence
from lovcli.calibration.history import fit_history
from lovcli.calibration.results import HISTORY, QUOTES, STICKINESS, VIX_OPTIONS, Result, Tables
from lovcli.calibration.stickiness import fit_dynamics
from lovcli.calibration.targets import PATH_MULTIPLE, SimulatedQuotes, robust_squares
from lovcli.calibration.vix_tables import NORMAL_SCORES, fit_tables
from lovcli.cores import in_shares
from lovcli.engine.dynamics import Dynamics
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.settings import PdvSettings
from lovcli.engine.shocks import Stream, seeded
from lovcli.localvol.fit.stages import refit_for_shifts
from lovcli.progress import StepLog
from lovcli.settings import CalibrationSettings

# Prices are simulated at these weights, and are smooth enough to interpolate between them.
_SIMULATED = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0])
# The prior's standard deviation: a change of this size counts as one quote missed by its tolerance.
_PRIOR_SPREAD = 0.5

# Past this weight, the default says more of the dynamics than the closes do.
_MOSTLY_DEFAULT = 0.5
# Shifts under this share of every half-spread call for no new surface.
_NOTABLE_SHIFT = 0.1
# If the stickiness is this many tolerances off, the dynamics and the tables are fitted once more.
_CLOSE_ENOUGH = 2.4
_FAST_YEARS, _SLOW_YEARS = 1 / 12, 1 / 3  # about as long as each of the default masses remembers


class Learned(NamedTuple):
    sources: list[str]
    """The names of what the model was fitted to."""
    table_estimates: list[Tensor]
    """Those whose mean its VIX tables hold."""


def fit_memory_weight(
    model: VolatilityModel,
    quotes: SimulatedQuotes,
    expected: float,
    settings: CalibrationSettings,
    seed: int,
) -> float:
    """Return how much the memory should count to fit the quotes, given the prior's mean.

    It plays the part of the mixing weight in local stochastic volatility. At zero the model is
    local vol, and at one it has the dynamics as given. A few quotes can determine that much, but
    not thirteen parameters, and the sensitivity alone is too tightly bounded to replace it.
    """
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


def with_memory_weight(dynamics: Dynamics, weight: float) -> Dynamics:
    """Past one only the trends' weights grow, since the masses' would make the variance explode."""
    if weight == 1:
        return dynamics
    values, share = dynamics.values, min(weight, 1.0)
    scaled = {name: weight * values[name] for name in ("fast_trend", "slow_trend")}
    scaled |= {n: share * values[n] for n in ("fast_mass", "slow_mass", "fast_bend", "slow_bend")}
    return dynamics.with_values(scaled | {"base": 1 + share * (values["base"] - 1)})


def learn_dynamics(
    evidence: Evidence, log: StepLog, tables_are_provisional: bool
) -> Result[Learned]:
    """Give the model its dynamics and any VIX tables.

    The closes, or else the settings, are the prior for the skew stickiness. Where there is neither
    that nor VIX options, quotes on contracts set the memory's weight.
    """
    settings, model, closes = evidence.simulator.settings, evidence.simulator.model, evidence.closes
    summary, tables, learn = dict[str, Any](memory_weight=1.0), Tables(), settings.model.pdv.learn
    assert model.dynamics is not None
    if closes:
        fit = fit_history(closes, model.dynamics, settings.history.fit_until, learn)
        model.dynamics, summary["history"], tables["history"] = fit.dynamics, fit.figures, fit.table
        if (weight := fit.figures.get("weight_of_default") or 0) > _MOSTLY_DEFAULT:
            log.warn_of_fit(
                f"{fit.figures['days_fitted']:,} days are too few to pin the dynamics, so they are "
                f"shrunk {weight:.0%} of the way to model.pdv, by default those of the S&P 500."
            )
    sources, estimates = [HISTORY] if closes and learn else [], list[Tensor]()
    if learn and evidence.stickiness_target:
        estimates = _learn_stickiness(evidence, log)
        sources.append(STICKINESS)
    elif learn and evidence.vix_target:
        estimates = learn_vix_tables(evidence, log, approximately=tables_are_provisional)
    elif learn and (quotes := evidence.contracts_target):
        # With nothing else to go on, the quotes move the model no further from local vol than
        # they must.
        is_informed = bool(closes) or settings.model.pdv != PdvSettings()
        summary["memory_weight"] = fit_memory_weight(
            model, quotes, float(is_informed), settings.calibration, settings.seed
        )
        model.dynamics = with_memory_weight(model.dynamics, summary["memory_weight"])
        sources.append(QUOTES)
    sources += [VIX_OPTIONS] if model.vix_tables else []
    summary["dynamics"] = model.dynamics.as_settings()
    return Result(Learned(sources, estimates), summary, tables)


def _learn_stickiness(evidence: Evidence, log: StepLog) -> list[Tensor]:
    """Fit the dynamics to the stickiness, and return the estimates of any VIX tables.

    The tables change the stickiness too, so they and the dynamics are fitted alternately.
    """
    settings, model = evidence.simulator.settings, evidence.simulator.model
    prior, target, closes = model.dynamics, evidence.stickiness_target, evidence.closes
    assert prior is not None and target is not None
    started = closes.started if closes else partial(_started_from_smiles, evidence)
    n_paths = 2 * settings.calibration.final_paths
    refit = partial(fit_dynamics, model, prior, target, started, n_paths, settings.seed)
    model.dynamics = refit()
    if not evidence.vix_target:
        return []

    def refit_both() -> list[Tensor]:
        model.dynamics = refit()
        return learn_vix_tables(evidence, log)

    learn_vix_tables(evidence, log, approximately=True)
    estimates = refit_both()
    reached = target.reached_by(model, seeded(settings.seed, Stream.STICKINESS, 1))
    return estimates if np.abs(target.errors(reached)).max() < _CLOSE_ENOUGH else refit_both()


def _started_from_smiles(evidence: Evidence, dynamics: Dynamics) -> Dynamics:
    """Return the dynamics with no trends today, and with the variances that the options expect.

    A trend acts relative to the vol that the masses give. On a calm day, starting those at the
    long-run variance would make the fit choose far too large weights for the trends.
    """
    deviation = evidence.simulator.local_vol.deviation
    masses = [deviation(years) ** 2 / years for years in (_FAST_YEARS, _SLOW_YEARS)]
    return dynamics.starting_from(np.array([0.0, 0.0, *masses]))


def learn_vix_tables(evidence: Evidence, log: StepLog, approximately: bool = False) -> list[Tensor]:
    """Give the model its tables, and return the estimates of which they are the mean."""
    settings, model = evidence.simulator.settings, evidence.simulator.model
    assert evidence.vix_target is not None

    def progress(number: int, error: float) -> None:
        note = f"VIX tables, {error:.2g} half-spreads out"
        log.progress(number + 1, settings.calibration.max_rounds, note)

    model.vix_tables, estimates = fit_tables(
        model,
        evidence.vix_target,
        settings.calibration,
        settings.seed,
        progress,
        approximately,
        keeps_stickiness=evidence.stickiness_target is not None,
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
