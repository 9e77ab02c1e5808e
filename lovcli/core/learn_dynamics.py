"""The first half of `calibrate` for a model with dynamics: those, and a surface that suits them."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
from threadpoolctl import threadpool_limits

from lovcli.calibration import prior
from lovcli.calibration.history import fit_history
from lovcli.calibration.market_dynamics import fit_dynamics
from lovcli.core.evidence import Evidence
from lovcli.core.observer import StepLog
from lovcli.core.values import QUOTES, VIX_OPTIONS, Result, Tables
from lovcli.engine.memory.dynamics import Dynamics
from lovcli.engine.settings import PdvSettings
from lovcli.localvol.fit.stages import refit_for_shifts

if TYPE_CHECKING:
    from lovcli.engine.models.pdv import Pdv

_MOSTLY_DEFAULT = 0.5
# Shifts under this share of every half-spread call for no new surface.
_NOTABLE_SHIFT = 0.1


def learn_dynamics(
    evidence: Evidence, earlier: Dynamics | None, is_final: bool, log: StepLog
) -> Result[None]:
    """Set the model's dynamics. Any `earlier` ones are the start or, if final, the answer."""
    settings, model, closes = evidence.simulator.settings, evidence.simulator.model, evidence.closes
    summary, tables = dict[str, Any](), Tables()
    assert model.dynamics is not None
    believed, learn = model.dynamics, settings.model.pdv.learn
    if closes:
        fit = fit_history(closes, believed, settings.history.fit_until, learn)
        believed, summary["history"] = fit.dynamics, fit.figures
        tables["history"] = fit.table
        if (weight := fit.figures.get("weight_of_default") or 0) > _MOSTLY_DEFAULT:
            log.warn(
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
            cast("Pdv", model), believed, list(targets.values()), started, schedule, settings.seed
        )
        for number, latest in enumerate(rounds):
            log.progress(number, schedule.max_rounds, f"dynamics, misfit {latest.misfit:.3g}")
        model.dynamics = latest.dynamics
    return Result(None, summary | {"dynamics": model.dynamics.as_settings()}, tables)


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
