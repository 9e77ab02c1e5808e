"""What a backtest has found so far: a row for each day, and the summary."""

import datetime as dt
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lovcli.calibration.results import Fit, Result
from lovcli.localvol.pde.prices import at_the_money_skews, black_vols
from lovcli.localvol.rolling import INSTANT
from lovcli.report.days import PARTS, explained_share
from lovcli.report.findings import grade_of
from lovcli.risk.explain.closes import years_between
from lovcli.risk.explain.hedges import COLUMNS, daily_sums, shrunk_stickiness, summarise_hedges
from lovcli.settings import Settings

_BOOK_TOTALS = ("cash", "pnl", *PARTS, "predicted", "unexplained")

_TENORS = {"1m": 1 / 12, "3m": 1 / 4, "1y": 1.0}
# Surfaces are compared on so many even times, out to two standard deviations each side.
_N_TIMES, _DEVIATIONS = 24, np.linspace(-2.0, 2.0, 9)


@dataclass
class Backtest:
    """Days are added in order, so nothing that is asked of it can rest on a later one."""

    days: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[dict[str, str]] = field(default_factory=list)
    """The `date` or file, its `status` and the `message`."""
    warnings: dict[str, list[dt.date]] = field(default_factory=dict)
    """Each text, and the days that drew it."""
    _hedges: list[pd.DataFrame] = field(default_factory=list)
    _sums: list[pd.DataFrame] = field(default_factory=list)
    _explained: list[pd.DataFrame] = field(default_factory=list)
    _not_quoted: int = 0

    def skew_stickiness(self, default: float) -> float:
        """For the next day, from the moves that have ended before it."""
        return round(shrunk_stickiness(self._sums, default), 3)

    def add_hedges(self, table: pd.DataFrame, not_quoted: int) -> None:
        self._not_quoted += not_quoted
        if len(table):
            self._hedges.append(table)
            self._sums.append(daily_sums(table))

    def add_explained(self, table: pd.DataFrame) -> None:
        self._explained.append(table)

    def result(self, symbol: str, seed: int) -> Result[None]:
        """The tables are `days`, `hedges` and, if there was a book, `explain`."""
        days = pd.DataFrame(self.days)
        hedges = pd.concat(self._hedges or [pd.DataFrame(columns=COLUMNS)], ignore_index=True)
        tables, worst = {"days": days, "hedges": hedges}, self.days[int(days["inside"].argmin())]
        summary: dict[str, Any] = {
            "symbol": symbol,
            "first": self.days[0]["date"],
            "last": self.days[-1]["date"],
            "days": len(days),
            "skipped": self.skipped,
            "mean_inside": days["inside"].mean(),
            "worst_day": {name: worst[name] for name in ("date", "inside", "grade")},
            "median_implied_vol_change": days["implied_vol_change"].dropna().median(),
            "median_local_vol_change": days["local_vol_change"].dropna().median(),
            "last_skew_stickiness": self.days[-1]["skew_stickiness"],
        }
        if len(hedges):
            not_quoted = {"not_quoted_next_day": self._not_quoted}
            summary["hedges"] = not_quoted | summarise_hedges(hedges, seed)
        if self._explained:
            tables["explain"] = book = pd.concat(self._explained, ignore_index=True)
            priced = book.dropna(subset="pnl")
            key = "totals" if len(priced) == len(book) else "partial_totals"
            summary["book"] = {
                key: priced[list(_BOOK_TOTALS)].sum().to_dict(),
                "explained": explained_share(priced),
                "explained_of_daily_totals": explained_share(
                    priced.groupby("date")[["pnl", "unexplained"]].sum()
                ),
            }
        summary["warnings"] = [f"{_on(dates)}: {text}" for text, dates in self.warnings.items()]
        return Result(None, summary, tables)


def _on(dates: list[dt.date]) -> str:
    return f"{dates[0]} and {len(dates) - 1} more" if dates[1:] else str(dates[0])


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
    years = years_between(before.data.facts, after.data.facts) if before else np.inf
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
