"""What the report is made from: a run's summaries and tables, already read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lovcli.report.formats import model_name

DAYS_A_YEAR = 365


@dataclass(frozen=True)
class Expiry:
    """The quotes that settle at one moment."""

    label: str
    t: float
    forward: float
    quotes: pd.DataFrame

    @property
    def days(self) -> int:
        return round(self.t * DAYS_A_YEAR)


@dataclass(frozen=True)
class Simulation:
    """The tables of the `simulate` step. Not every model has a sensitivity."""

    paths: pd.DataFrame
    occupation: pd.DataFrame
    forward_smile: pd.DataFrame
    sensitivity: pd.DataFrame | None


@dataclass(frozen=True)
class PricedBook:
    """The user's contracts: their own columns, as text, and the prices of the same rows."""

    terms: pd.DataFrame
    prices: pd.DataFrame

    @property
    def has_bounds(self) -> bool:
        return "low" in self.prices


@dataclass(frozen=True)
class ReportedRun:
    """A priced run. The parts that default to None come from steps that it may have skipped."""

    summary: Mapping[str, Mapping[str, Any]]
    """Of each finished step, in the order of the steps."""
    prices: pd.DataFrame
    """prices.csv, with `lv_inside` and `lv_error_half_spreads` to match the model's columns."""
    rejected: pd.DataFrame
    surface: pd.DataFrame
    smiles: pd.DataFrame
    curve: pd.DataFrame
    boundary: pd.DataFrame
    spot_was_given: bool
    puts_shape_surface: bool
    additive: bool
    """Whether the sensitivity adds to the local variance, or scales it."""
    training: pd.DataFrame | None = None
    simulation: Simulation | None = None
    book: PricedBook | None = None
    ladder: pd.DataFrame | None = None
    hedge: pd.DataFrame | None = None
    cashflows: pd.DataFrame | None = None
    history: pd.DataFrame | None = None
    vix: pd.DataFrame | None = None
    quoted: PricedBook | None = None
    vix_tables: pd.DataFrame | None = None
    """history.csv, vix_prices.csv, quote_prices.csv and vix_tables.csv."""

    @property
    def model(self) -> str:
        """The model's name, as the reader sees it."""
        return model_name(self.summary["price"]["model"])

    @property
    def needed_no_training(self) -> bool:
        """Whether every quote was inside bid and ask before any sensitivity was trained."""
        return self.summary.get("calibrate", {}).get("stopped_by") == "all_inside"

    @property
    def spot(self) -> float:
        """The spot in use, which the options may have implied."""
        return float(self.summary["localvol"]["spot"])

    @cached_property
    def expiries(self) -> list[Expiry]:
        """Nearest first. Two that share a date, as SPX and SPXW may, are told apart by root."""
        settlements = self.prices.groupby("expiry")["t"].nunique()
        expiries = []
        for _, quotes in self.prices.sort_values("strike").groupby("t"):
            date, t = quotes["expiry"].iloc[0], float(quotes["t"].iloc[0])
            roots = "/".join(quotes["root"].dropna().astype(str).unique())
            label = date if settlements[date] == 1 else f"{date} {roots}"
            forward = float(np.interp(t, self.curve["t"], self.curve["forward"]))
            expiries.append(Expiry(label, t, forward, quotes))
        return expiries
