"""What the way that prices change with the strike says about a file's conventions."""

import pandas as pd

from lovcli.market.tables.cells import Column

_THOUSANDFOLD = (200, 5000)
_LEAST_LEVEL = 10
"""Under this price of the underlying, units of it cannot be told from money."""


def in_thousandths(rows: pd.DataFrame, named_strikes: Column, spots: Column) -> bool:
    """Whether strikes are written times 1000, as OptionMetrics and the OCC write them."""
    if not rows.strike.min() >= 500:
        return False
    for reference in (named_strikes, spots):
        ratios = (rows.strike / reference).dropna()
        if len(ratios) and _THOUSANDFOLD[0] < ratios.median() < _THOUSANDFOLD[1]:
            return True
    if spots.notna().any():
        return False
    # No price moves by more than its strike does, and one near the money moves by about half.
    slopes = _slopes(rows).abs()
    return bool(1e-4 < slopes.max() < 1.2e-3)


def in_units_of_underlying(rows: pd.DataFrame, spots: Column) -> bool:
    """Whether prices are so many BTC or ETH: under one for a call, and finer than a cent.

    In money a price near the money moves by about half the strike. In units, that over the spot.
    """
    quoted = rows[(rows.ask > 0) & (rows.strike > 0)]
    level = spots.median() if spots.notna().any() else quoted.strike.median()
    moneyness = quoted.strike / level
    if quoted.empty or level < _LEAST_LEVEL or not (moneyness - 1).abs().min() < 0.1:
        return False
    is_small = quoted.ask < 1.5 * moneyness.clip(lower=1)
    is_fine = (quoted.ask - quoted.ask.round(2)).abs() > 1e-6
    looks_so = is_small.mean() > 0.95 and is_fine.mean() > 0.25
    return bool(looks_so and _slopes(quoted).abs().max() * level < 2)


def has_sides_swapped(rows: pd.DataFrame) -> bool:
    """Whether in every expiry the calls rise with the strike and the puts fall."""
    slopes = _slopes(rows)
    types = slopes.index.get_level_values("type")
    is_backwards = slopes.where(types == "call", -slopes) > 0
    return (
        (types.nunique() == 2 or rows.strike.nunique() > 4)
        and len(slopes) > 0
        and bool(is_backwards.all())
    )


def _slopes(rows: pd.DataFrame) -> Column:
    """The usual change of the ask with the strike, for each expiry and type."""
    quoted = rows.loc[rows.ask > 0, ["expiry", "type", "strike", "ask"]].sort_values("strike")
    steps = quoted.groupby(["expiry", "type"]).diff()
    slopes = (steps.ask / steps.strike).where((steps.strike > 0) & (steps.ask != 0))
    return slopes.groupby([quoted.expiry, quoted.type]).median().dropna()
