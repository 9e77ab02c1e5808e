"""The parts of `calibrate` for a model with dynamics: those, its VIX tables, and its surface."""

from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from torch import Tensor

from lovcli.calibration.history import fit_history
from lovcli.calibration.memory_weight import (
    fit_memory_weight,
    largest_memory_weight,
    with_memory_weight,
)
from lovcli.calibration.vix_step import NORMAL_SCORES
from lovcli.calibration.vix_tables import fit_tables
from lovcli.core.evidence import Evidence
from lovcli.core.observer import StepLog
from lovcli.core.values import Result, Tables
from lovcli.engine.memory.dynamics import Dynamics
from lovcli.engine.settings import PdvSettings
from lovcli.localvol.fit.stages import refit_for_shifts

# Past this weight, the default says more of the dynamics than the closes do.
_MOSTLY_DEFAULT = 0.5
# Shifts under this share of every half-spread call for no new surface.
_NOTABLE_SHIFT = 0.1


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
