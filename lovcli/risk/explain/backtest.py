"""What a backtest has found so far, and its summary."""

import datetime as dt
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from lovcli.calibration.results import Result
from lovcli.report.days import PARTS, explained_share
from lovcli.risk.explain.hedges import COLUMNS
from lovcli.risk.explain.stickiness import daily_sums, shrunk_stickiness, summarise_hedges

_BOOK_TOTALS = ("cash", "pnl", *PARTS, "predicted", "unexplained")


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
