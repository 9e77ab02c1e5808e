"""A day's row in a backtest: its fit, its vols, and how far the surface moved since the last."""

from typing import Any

import numpy as np

from lovcli.calibration.results import Fit
from lovcli.localvol.pde.prices import at_the_money_skews, black_vols
from lovcli.localvol.rolling import INSTANT
from lovcli.report.findings import grade_of
from lovcli.risk.explain.day import years_between
from lovcli.settings import Settings

_TENORS = {"1m": 1 / 12, "3m": 1 / 4, "1y": 1.0}
# Surfaces are compared on so many even times, out to two standard deviations each side.
_N_TIMES, _DEVIATIONS = 24, np.linspace(-2.0, 2.0, 9)


def day_figures(fit: Fit, settings: Settings, before: Fit | None) -> dict[str, Any]:
    """Vols beyond the last expiry are left blank."""
    facts, model, times = fit.data.facts, fit.local.model, np.array([*_TENORS.values()])
    vols = black_vols(model, times, model.carry.forward(times))
    vols[times > fit.data.quotes["t"].max()] = np.nan
    return {
        "date": facts.quote_date,
        "spot": model.carry.spot,
        "inside": fit.summary["price"]["inside"],
        "grade": grade_of(fit.summary),
        "skew_stickiness": settings.pricing.skew_stickiness_of(facts.symbol),
        "quotes": fit.summary["ingest"]["kept"],
        "rejected": fit.summary["ingest"]["rejected"],
        **{f"atm_vol_{name}": vol for name, vol in zip(_TENORS, vols, strict=True)},
        "skew_1m": at_the_money_skews(model, times[:1])[0],
        **_surface_changes(before, fit),
    }


def _surface_changes(before: Fit | None, after: Fit) -> dict[str, float]:
    """Root mean squares, by date and moneyness. Local vols are on the clock, without its events."""
    names = ("implied_vol_change", "local_vol_change")
    years = years_between(before, after) if before else np.inf
    last = min(after.data.quotes["t"].max(), before.data.quotes["t"].max() - years) if before else 0
    if before is None or last <= INSTANT:
        return dict.fromkeys(names, np.nan)
    times = last * np.arange(1, _N_TIMES + 1) / _N_TIMES
    moneyness = np.exp(np.outer([after.local.model.deviation(t) for t in times], _DEVIATIONS))
    found = []
    for model, t in ((before.local.model, times + years), (after.local.model, times)):
        levels = model.carry.spot * moneyness
        implied = black_vols(model, np.repeat(t, len(_DEVIATIONS)), levels.ravel())
        found.append([implied, np.sqrt(model.surface.variance_on_clock(t, t, levels)).ravel()])
    changes = np.sqrt(np.nanmean(np.diff(found, axis=0)[0] ** 2, axis=1))
    return dict(zip(names, changes, strict=True))
