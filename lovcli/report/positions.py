"""A priced book as positions: each row's figures times its size, and the model's effect."""

import pandas as pd

from lovcli.report.contents import PricedBook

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
        "The vol moves as the model would move it. This too hedged SPX worse than Black's.",
    ),
    "gamma": ("Gamma", "shares for a spot move of 1", "The local vol stays fixed in strike."),
    "cash_gamma": ("Cash gamma", "for a spot move of 1%", "The change in the delta, in money."),
    "vega": ("Vega", "for a vol point", "The local vol rises everywhere."),
    "theta": ("Theta", "for a calendar day", "The spot stays still, at today's rate of decay."),
    "rho": ("Rho", "for a basis point", "Every rate rises."),
    "dividend_risk": ("Dividend risk", "for 1% more", "Every dividend and the yield rise."),
}
_ZERO_PRICE = 1e-9  # rounding, as in a swap that was solved to be worth nothing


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
        trade=prices["terms"] if "terms" in prices else _as_written(book.terms),
    )


def _as_written(terms: pd.DataFrame) -> list[str]:
    """For a book that was priced before each row had a sentence."""
    rows = terms.to_dict("records")
    return [", ".join(f"{name} {cell}" for name, cell in row.items() if cell) for row in rows]
