"""The first half of `calibrate` under `pdv`: the dynamics, and a surface that suits them."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lovcli.calibration import prior
from lovcli.calibration.history import fit_history
from lovcli.calibration.market_dynamics import fit_dynamics
from lovcli.engine.memory.dynamics import Dynamics
from lovcli.engine.models.pdv import Pdv
from lovcli.engine.settings import PdvSettings
from lovcli.localvol.diagnostics import tables
from lovcli.localvol.fit.stages import refit_for_shifts
from lovcli.runs.evidence import Evidence
from lovcli.runs.steps.context import Context
from lovcli.runs.steps.registry import QUOTES, VIX_OPTIONS
from lovcli.runs.store.fitted import MODEL_LOCAL_VOL

_MOSTLY_DEFAULT = 0.5
# Shifts under this share of every half-spread call for no new surface.
_NOTABLE_SHIFT = 0.1


def learn_dynamics(
    context: Context, evidence: Evidence, model: Pdv, earlier: Dynamics | None, is_final: bool
) -> dict[str, Any]:
    """Set the model's dynamics. Any `earlier` ones are the start or, if final, the answer."""
    settings, closes, summary = context.settings, evidence.closes, dict[str, Any]()
    believed, learn = model.dynamics, settings.model.pdv.learn
    if closes:
        fit = fit_history(closes, believed, settings.history.fit_until, learn)
        believed, summary["history"] = fit.dynamics, fit.figures
        context.write_csv("history.csv", fit.table)
        if (weight := fit.figures.get("weight_of_default") or 0) > _MOSTLY_DEFAULT:
            context.warn(
                f"{fit.figures['days_fitted']:,} days are too few to pin the dynamics, so they are "
                f"shrunk {weight:.0%} of the way to model.pdv, by default those of the S&P 500."
            )
    targets = evidence.simulated if learn else {}
    if list(targets) == [QUOTES] and not closes and settings.model.pdv == PdvSettings():
        believed = prior.without_memory(believed)
    if VIX_OPTIONS in targets:
        believed = prior.in_vix_options(believed)
    model.dynamics = earlier if earlier and (is_final or targets) else believed
    if targets and not is_final:
        schedule, started = settings.calibration, closes.started if closes else None
        rounds = fit_dynamics(
            model, believed, list(targets.values()), started, schedule, settings.seed
        )
        for number, latest in enumerate(rounds):
            context.progress(number, schedule.max_rounds, f"dynamics, misfit {latest.misfit:.3g}")
        model.dynamics = latest.dynamics
    return summary | {"dynamics": model.dynamics.as_settings()}


def refit_surface(context: Context, evidence: Evidence) -> Evidence:
    """The evidence on a surface at which the model's American prices are inside again.

    The shifts hardly depend on the surface, and the sensitivity then mends what is left.
    """
    run_model, quotes, local = evidence.run_model, evidence.listed, evidence.listed_local
    if not evidence.movable.any():
        return evidence
    pricer = run_model.for_calibration(1).pricer(quotes.options.t)
    shifts = pricer.prices(quotes.options, local).price - local.price
    if np.all(np.abs(shifts) < _NOTABLE_SHIFT * quotes.half_spread):
        return evidence
    settings = context.settings
    with threadpool_limits(1, "blas"):
        refitted = refit_for_shifts(
            run_model.local_vol,
            quotes,
            shifts,
            settings.localvol,
            settings.market.carry == "implied" and not context.facts.rates,
        )
    context.write_json(MODEL_LOCAL_VOL, refitted.to_dict())
    context.write_parquet("model_localvol.parquet", tables.surface_table(refitted))
    context.write_parquet("model_curve.parquet", tables.curves(refitted))
    return Evidence(context, run_model.on_surface(refitted))
