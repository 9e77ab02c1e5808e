"""The closes that a book's fixings come from, where no history reaches the day."""

import datetime as dt
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from lovcli.calibration.results import Fit
from lovcli.market.calendar import DAY
from lovcli.market.chain import since_last_close
from lovcli.market.fixings import Market

# A day without a run takes the close before it. Over more than a week that would be no estimate.
_LONGEST_GAP = 5


class Spot(NamedTuple):
    """A run's spot, and the cash dividends that had gone ex since the run before."""

    price: float
    dividends: float = 0.0


def closes_until(closes: pd.DataFrame | None, fit: Fit) -> pd.DataFrame | None:
    """Those that were known when the chain was quoted."""
    facts = fit.data.facts
    last = facts.quote_date - DAY * (facts.quote_time is not None)
    known = None if closes is None else closes[closes["date"] <= last]
    return known if known is not None and len(known) else None


def market_with_spots(
    fit: Fit, closes: pd.DataFrame | None, spots: Mapping[dt.date, Spot]
) -> tuple[Market, list[dt.date]]:
    """The day's market, whose closes go on with the runs' spots; and the days that had neither.

    The last of the `spots` is that day's.
    """
    facts, spot = fit.data.facts, spots[fit.data.facts.quote_date].price
    market = replace(fit.market(), facts=facts.model_copy(update={"spot": spot}), spot=spot)
    if closes is not None and since_last_close(closes, market.facts)[1] is None:
        return replace(market, closes=closes), []  # another stock's, which must not pass as ours
    rows, guessed = list[dict[str, object]](), list[dt.date]()
    last_day, last = (None, math.nan) if closes is None else closes[["date", "traded"]].iloc[-1]
    for day, (price, dividends) in sorted(spots.items()):
        if last_day is not None and day <= last_day:
            continue
        gap = [s.day for s in facts.sessions(day - DAY, last_day + DAY)] if last_day else []
        gap = gap if len(gap) <= _LONGEST_GAP else []
        rows += [_close(each, last, 0.0) for each in gap]
        rows.append(_close(day, price, math.log((price + dividends) / last)))
        last_day, last, guessed = day, price, guessed + gap
    parts = [part for part in (closes, pd.DataFrame(rows)) if part is not None and len(part)]
    return replace(market, closes=pd.concat(parts, ignore_index=True)), guessed


def _close(day: dt.date, price: float, log_return: float) -> dict[str, object]:
    return {"date": day, "close": price, "log_return": log_return, "traded": price}
