"""What the report is made from: a run's summaries and tables, already read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lovcli.report.formats import model_name

if TYPE_CHECKING:
    from lovcli.localvol.long_end import LongEnd

DAYS_A_YEAR = 365

# The name, unit and meaning of each figure of risk, for a position or for the whole book.
RISKS = {
    "hedge_delta": (
        "Hedge delta",
        "shares",
        "The delta to hedge with. The quoted vols move with the spot by the skew stickiness.",
    ),
    "cash_hedge_delta": ("Cash hedge delta", "money", "The hedge delta times the spot."),
    "sticky_strike_gamma": (
        "Sticky-strike gamma",
        "shares for a spot move of 1",
        "The gamma to hedge with. Each strike keeps its implied vol, as in Black's model.",
    ),
    "sticky_strike_delta": ("Sticky-strike delta", "shares", "Each strike keeps its implied vol."),
    "market_vega": ("Market vega", "for a vol point", "Every quoted implied vol rises."),
    "overnight_theta": (
        "Overnight theta",
        "to the next close",
        "The spot stays still. That close's fixings and payments are included.",
    ),
    "correlation_risk": ("Correlation risk", "for a point", "Every pair's correlation rises."),
    "delta": (
        "Delta",
        "shares",
        "The local vol stays fixed in strike. On real days of SPX this hedged worse than Black's.",
    ),
    "cash_delta": ("Cash delta", "money", "The delta times the spot."),
    "model_delta": (
        "Model delta",
        "shares",
        "The vol moves as the model would move it. It hedges well only if fitted to a stickiness.",
    ),
    "gamma": ("Gamma", "shares for a spot move of 1", "The local vol stays fixed in strike."),
    "cash_gamma": ("Cash gamma", "for a spot move of 1%", "The change in the delta, in money."),
    "vega": ("Vega", "for a vol point", "The local vol rises everywhere."),
    "theta": ("Theta", "for a calendar day", "The spot stays still, at today's rate of decay."),
    "rho": ("Rho", "for a basis point", "Every rate rises."),
    "dividend_risk": ("Dividend risk", "for 1% more", "Every dividend and the yield rise."),
}
_ZERO_PRICE = 1e-9  # rounding, as in a swap that was solved to be worth nothing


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
    """The tables of the `simulate` step. A run may have no `sensitivity` or `stickiness`."""

    paths: pd.DataFrame
    occupation: pd.DataFrame
    forward_smile: pd.DataFrame
    sensitivity: pd.DataFrame | None
    stickiness: pd.DataFrame | None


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
    """The summary of each finished step, in the order of the steps."""
    prices: pd.DataFrame
    """prices.csv, with `lv_inside` and `lv_error_half_spreads` to match the model's columns."""
    rejected: pd.DataFrame
    surface: pd.DataFrame
    smiles: pd.DataFrame
    curve: pd.DataFrame
    long_end: "LongEnd"
    boundary: pd.DataFrame
    spot_was_given: bool
    puts_shape_surface: bool
    additive: bool
    """Whether the sensitivity adds to the local variance, or scales it."""
    training: pd.DataFrame | None = None
    simulation: Simulation | None = None
    book: PricedBook | None = None
    ladder: pd.DataFrame | None = None
    stress: pd.DataFrame | None = None
    vega_by_strike: pd.DataFrame | None = None
    hedge: pd.DataFrame | None = None
    cashflows: pd.DataFrame | None = None
    repayments: pd.DataFrame | None = None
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
        """The expiries, nearest first. Two on one date, as of SPX and SPXW, are named by root."""
        settlements = self.prices.groupby("expiry")["t"].nunique()
        expiries = []
        for _, quotes in self.prices.sort_values("strike").groupby("t"):
            date, t = quotes["expiry"].iloc[0], float(quotes["t"].iloc[0])
            roots = "/".join(quotes["root"].dropna().astype(str).unique())
            label = date if settlements[date] == 1 else f"{date} {roots}"
            forward = float(np.interp(t, self.curve["t"], self.curve["forward"]))
            expiries.append(Expiry(label, t, forward, quotes))
        return expiries


def relative_effect(prices: pd.DataFrame) -> "pd.Series[float]":
    """(lov_price − lv_price) / |lv_price|; NaN where that price cannot be told from zero."""
    local = prices["lv_price"].abs()
    is_known = local > 2 * prices["lv_std_error"] + _ZERO_PRICE
    return (prices["lov_price"] - prices["lv_price"]) / local.where(is_known)


def positions(book: PricedBook, is_sized: bool) -> pd.DataFrame:
    """The prices with `effect`, `value_effect`, `size` and `trade`, and Greeks times the size.

    The size is value / price, so it is NaN in a sized row whose price is exactly zero.
    """
    prices = book.prices.assign(value_effect=book.prices["lov_price"] - book.prices["lv_price"])
    price = prices["lov_price"]
    size = prices["value"] / price.where(price != 0) if is_sized else pd.Series(1.0, price.index)
    figures = prices.filter([*RISKS, "value_effect"])
    errors = prices.filter([f"{name}_std_error" for name in RISKS])
    return prices.assign(
        **figures.mul(size, axis=0).mask(figures == 0, 0.0),
        **errors.mul(size.abs(), axis=0).mask(errors == 0, 0.0),
        effect=relative_effect(prices),
        size=size,
        trade=prices["terms"],
    )
