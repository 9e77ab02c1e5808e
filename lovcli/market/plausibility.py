"""Refuse a reading that makes no sense as a whole, and name its likely cause.

Any chain has some bad quotes, which are rejected one by one. These checks are for a fault that all
the rows share. The few rows that pass by chance must not be fitted.
"""

import math

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.market.chain import ChainFacts
from lovcli.market.cleaning import KEPT, kept
from lovcli.market.vendors.records import Records

_ENOUGH = 10
"""Fewer rows than this show no pattern."""
_MOST = 0.5
_DISORDERED = 0.25
"""Of neighbouring strikes. Numbers at random give a half, and a very stale chain under a tenth."""
_MOSTLY_STALE = 0.9
"""Quotes left from before a split can be most of a real chain, and are told from the rest."""
_OTHER_UNIT = 5.0
"""Parity's slope in the strike is about 1. One that is off by this factor shows another unit."""


def check_columns(rows: pd.DataFrame, records: Records) -> None:
    """Whether the columns hold what they were taken for."""
    priced = rows[rows.reason.isin([KEPT, "crossed", "duplicate"])]
    if len(priced) < _ENOUGH:
        return
    if (crossed := (priced.reason == "crossed").mean()) > _MOST:
        finding = f"{crossed:.0%} of the bids are above their ask"
    elif (disordered := _disordered(kept(rows))) > _DISORDERED:
        finding = (
            f"at {disordered:.0%} of the steps to a higher strike, a call costs more or a put less"
        )
    else:
        return
    first = priced.iloc[0]
    raise InputError(
        f"{records.file_name} makes no sense as it was read: {finding}. Most likely the headers "
        f"are not over their own columns: {records.row_word} {first.line} gives a {first.type} of "
        f"strike {first.strike:g}, bid {first.bid:g} and ask {first.ask:g}. Correct the header, or "
        "name each column, as in --set input.columns.bid=HEADER --set input.columns.ask=HEADER."
    )


def check_units(rows: pd.DataFrame, file_name: str) -> None:
    """Whether prices and strikes are in one unit: a put less a call then rises one for one."""
    live = kept(rows)
    mids = live.assign(mid=(live.bid + live.ask) / 2).set_index(["t", "strike", "type"]).mid
    table = mids.unstack().reindex(columns=["call", "put"])
    slopes = _slopes(table.put - table.call)
    if len(slopes) >= _ENOUGH / 2:
        slope = float(slopes.median())
    else:  # without pairs there is only a bound: no price moves by more than its strike
        slopes = pd.concat([-_slopes(table.call), _slopes(table.put)])
        slope = max(2 * float(slopes.median()), 1) if len(slopes) >= _ENOUGH / 2 else 1
    if slope > 0 and not 1 / _OTHER_UNIT < slope < _OTHER_UNIT:
        scale = 10.0 ** round(math.log10(slope))
        raise InputError(
            f"{file_name} makes no sense as it was read: prices move about {scale:g} times as much "
            "as their strikes allow, so the two are in different units. Divide the prices with "
            f"--set input.price_scale={scale:g}, or the strikes with "
            f"--set input.strike_scale={1 / scale:g}, times any scale that is set."
        )


def check_bounds(rows: pd.DataFrame, facts: ChainFacts, file_name: str) -> None:
    """Whether the quotes can be of the underlying that they were judged against."""
    stale = rows.reason.isin(["stale_low", "stale_high"])
    filtered = ["too_near", "too_far", "not_monthly", "moneyness", "wide"]
    judged = stale | rows.reason.isin([KEPT, *filtered])
    if judged.sum() >= _ENOUGH and (share := stale.sum() / judged.sum()) > _MOSTLY_STALE:
        raise InputError(
            f"{file_name} makes no sense as it was read: {share:.0%} of the quotes break a "
            f"no-arbitrage bound, as {facts.exercise} options at a spot of {facts.spot:g}. Most "
            "likely the file mixes underlyings or days, or one of those two is wrong. Check "
            "--symbol, --spot, market.exercise and input.strike_scale."
        )


def _disordered(live: pd.DataFrame) -> float:
    """The share of neighbouring strikes whose quotes, spreads and all, are the wrong way round."""
    live = live.sort_values("strike")
    before = live.groupby(["t", "type"])[["bid", "ask"]].shift()
    is_wrong = np.where(live.type == "call", live.bid > before.ask, live.ask < before.bid)
    steps = before.bid.count()
    return float(is_wrong.sum() / steps) if steps >= _ENOUGH else 0.0


def _slopes(prices: "pd.Series[float]") -> "pd.Series[float]":
    """From one strike to the next of the same expiry. `prices` is sorted by t and strike."""
    steps = prices.dropna().rename("price").reset_index().groupby("t")[["strike", "price"]].diff()
    return (steps.price / steps.strike).dropna()
