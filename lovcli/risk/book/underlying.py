"""The bumps that one underlying's Greeks need, and the tables of the book's risk to it."""

from collections.abc import Collection
from typing import Any, NamedTuple

import pandas as pd

from lovcli.arrays import Floats
from lovcli.calibration.results import Fit, Result
from lovcli.calibration.simulator import Simulator
from lovcli.errors import InputError
from lovcli.localvol.greeks.bumps import Bumps
from lovcli.market.calendar import DAY
from lovcli.risk.book.extras import flag_of
from lovcli.risk.exposure import Exposure, greek_columns
from lovcli.risk.hedge import Hedger
from lovcli.risk.quoted_vols import QuotedVols, no_vol_bumps
from lovcli.risk.vega_by_strike import StrikeBuckets

_LONGEST_CLOSURE = 30 * DAY  # far more than any exchange has been shut for
_EXPOSURES = ("sticky_strike_delta", "hedge_delta", "market_vega", "sticky_strike_gamma")


class Bumped(NamedTuple):
    """The bumps include those of the tables that were asked for, and so need the other two."""

    bumps: Bumps
    hedger: Hedger | None = None
    buckets: StrikeBuckets | None = None


def bumped_for(fit: Fit, simulator: Simulator, tables: Collection[str], horizon: float) -> Bumped:
    """`horizon` is the years until the last of the book's rows on this underlying expires."""
    data, settings = fit.data, simulator.settings
    expiries = list(data.quotes["expiry"]) if {"risk", "hedge"} & {*tables} else ()
    next_day = data.facts.sessions(data.facts.quote_date + _LONGEST_CLOSURE)[0].day
    bumps = Bumps.of(simulator.local_vol, data.facts.years_to(next_day))
    if not simulator.model.reads_surface:
        if needing := [flag_of(name) for name in ("hedge", "vega_by_strike") if name in tables]:
            raise InputError(
                f"{needing[0]} rests on vega, and model.kind {settings.model.kind} has none, since "
                "it ignores the surface. Use a run of another model."
            )
        return Bumped(no_vol_bumps(bumps, simulator.local_vol, expiries))
    quoted = QuotedVols(simulator.local_vol.opened(horizon), data.listed, settings.localvol)
    bumps = quoted.with_market_greeks(bumps, settings.pricing.skew_stickiness_of(data.facts.symbol))
    bumps = bumps.with_slopes(quoted.vega_by_expiry(expiries))
    hedger = Hedger(data, simulator, quoted, horizon) if "hedge" in tables else None
    buckets = (
        StrikeBuckets(data, quoted, simulator.local_vol) if "vega_by_strike" in tables else None
    )
    more = (hedger.bumps if hedger else {}) | (buckets.bumps if buckets else {})
    return Bumped(bumps.with_slopes(more), hedger, buckets)


def risk_tables(
    risk: Exposure, sizes: Floats, fit: Fit, bumped: Bumped, asked: Collection[str]
) -> Result[None]:
    """Those that were `asked` for, but the hedge. `row` counts from 1, and is for one contract."""
    summary, tables = dict[str, Any](warnings=risk.missed_aims()), dict[str, pd.DataFrame]()
    if "exposures" in asked:
        greeks = greek_columns({name: risk.greeks[name] for name in _EXPOSURES})
        tables["exposures"] = pd.DataFrame(
            {"row": risk.rows + 1, "underlying": risk.symbol} | greeks
        )
    if "risk" in asked:
        expiries = sorted(set(fit.data.quotes["expiry"]))
        vegas, totals = risk.vega_by_expiry(expiries, sizes)
        tables["risk"] = vegas.assign(underlying=risk.symbol)
        summary["vega_by_expiry"] = totals.to_dict("records")
        summary["vega_by_expiry_residual"], warnings = risk.vega_residual(expiries, sizes)
        summary["warnings"] += warnings
    if bumped.buckets:
        tables["vega_by_strike"] = bumped.buckets.table(risk, sizes)
    return Result(None, summary, tables)
