"""The spot: as given, from the file if that is not a forward, or from put-call parity."""

import math

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.market.chain import ChainFacts, SpotSource
from lovcli.market.cleaning import kept
from lovcli.market.parity import first_forward, forwards
from lovcli.market.tables.cells import Column, word_of
from lovcli.market.tables.nested import ABOVE
from lovcli.market.vendors.contracts import Contracts
from lovcli.market.vendors.records import Records

FARTHEST_SPOT = 2.0
"""A spot that is this many times the first forward, or as far below it, is a mistake. A borrow cost
widens the gap with time, so the factor grows by as much again each year."""
_SAME_PRICE = 5e-4
"""Prices that differ by less from expiry to expiry are one price, taken at several moments.
It is relative: a few minutes' move, and less than a week's carry at usual rates."""


def settle_spot(
    live: pd.DataFrame, spots: Column, given: float | None, facts: ChainFacts
) -> tuple[float, SpotSource]:
    implied, spots = _parity_spot(live, facts), spots[live.index].dropna()
    if given is None and spots.empty:
        if implied is None:
            raise InputError(
                "The file gives no spot, and no call and put of one strike to imply it from. "
                "Pass --spot."
            )
        return implied, "parity"
    spot = given or float(spots.median())
    farthest = FARTHEST_SPOT * (1 + live.t.min())
    if implied is not None and not 1 / farthest < spot / implied < farthest:
        raise InputError(
            f"The spot is {spot:g}, but the calls and puts imply about {implied:.4g}. Correct it "
            "with --spot or, if the strikes are in other units, --set input.strike_scale=N."
        )
    return spot, "file" if given is None else "flag"


def in_money_with_spots(
    rows: pd.DataFrame, contracts: Contracts, records: Records, given: float | None
) -> tuple[pd.DataFrame, Column, list[str]]:
    """The rows with prices in currency, the file's spots if they are spots, and what was done."""
    live, spots, done = kept(rows), contracts.spots, []
    column = "".join(records.header.titles("spot")[:1]).removeprefix(ABOVE)
    if extrapolated := _spot_from_forwards(live, spots, contracts.in_units):
        has_parity = not contracts.in_units and first_forward(live) is not None
        spots = pd.Series(None if has_parity else extrapolated, spots.index, dtype=float)
        if given is None:
            done.append(
                f"The column {column} holds each expiry's forward, so the spot is implied and not "
                "read. Pass --spot if you know it."
            )
    elif contracts.in_units and live.t.nunique() == 1 and word_of(column) == "underlyingprice":
        spots = spots * float("nan")  # where prices are in coin, that is the expiry's future
    if contracts.in_units:
        own = spots[live.index].dropna()
        level = given or (float(own.median()) if len(own) else None)
        rows = _in_currency(rows, level, records.file_name)
        done.append(f"Prices are in units of the underlying, and were multiplied by {level:g}.")
    return rows, spots, done


def _spot_from_forwards(live: pd.DataFrame, spots: Column, in_units: bool) -> float | None:
    """If the file's "spot" is each expiry's forward, the spot that they extrapolate back to.

    Such a column moves with the forwards of parity. Failing those, it moves one way with time.
    """
    levels = spots[live.index].groupby(live.t).median().dropna().map(math.log)
    if len(levels) < 2 or np.ptp(levels) < _SAME_PRICE:
        return None
    implied = pd.Series({} if in_units else forwards(live), dtype=float)
    implied = implied[implied > 0].map(math.log)
    gaps = (levels - implied).dropna()
    if len(gaps) > 1:
        are_forwards = gaps.std() < 0.5 * implied[gaps.index].std()
    else:
        are_forwards = in_units or (
            len(levels) > 2 and abs(levels.corr(levels.index.to_series())) > 0.95
        )
    if not are_forwards:
        return None
    # Two expiries close together would turn noise into a steep line.
    later = min(levels.index.searchsorted(2 * levels.index[0]), len(levels) - 1)
    (near, far), (first, second) = levels.index[[0, later]], levels.iloc[[0, later]]
    return math.exp(first - near * (second - first) / (far - near))


def _in_currency(rows: pd.DataFrame, spot: float | None, file_name: str) -> pd.DataFrame:
    """A price in units of the underlying is paid today, so it is worth that many spots."""
    if spot is None:
        raise InputError(
            f"The prices in {file_name} are in units of the underlying, and it gives no spot at "
            "which to turn them into money. Pass --spot or, if they are money, "
            "--set input.price_unit=currency."
        )
    return rows.assign(bid=(rows.bid * spot).round(8), ask=(rows.ask * spot).round(8))


def _parity_spot(live: pd.DataFrame, facts: ChainFacts) -> float | None:
    """The first forward, brought back to today with whatever carry is given."""
    first = first_forward(live)
    if first is None or first[1] <= 0:
        return None
    t, forward = first
    drift = (facts.zero_rate(t) or 0) - (facts.dividend_yield or 0)
    paid = sum(cash.amount for cash in facts.dividends if cash.t <= t)
    return forward * math.exp(-drift * t) + paid
