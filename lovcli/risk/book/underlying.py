"""The bumps that one underlying's Greeks need, and the tables of the book's risk to it."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.calibration.results import Fit, Result
from lovcli.calibration.simulator import Simulator
from lovcli.errors import InputError
from lovcli.localvol.greeks.bumps import Bumps
from lovcli.localvol.surface import LEAST_VOL_SHARE
from lovcli.market.calendar import DAY
from lovcli.risk.book.extras import Extras
from lovcli.risk.exposure import Exposure, greek_columns
from lovcli.risk.hedge import Hedger
from lovcli.risk.quoted_vols import QuotedVols, no_vol_bumps

_LONGEST_CLOSURE = 30 * DAY  # far more than any exchange has been shut for
_EXPOSURES = ("sticky_strike_delta", "hedge_delta", "market_vega", "sticky_strike_gamma")


def bumps_and_hedger(fit: Fit, simulator: Simulator, extras: Extras) -> tuple[Bumps, Hedger | None]:
    """The bumps include those of the tables in `extras`. There is a hedger only if they ask."""
    data, settings = fit.data, simulator.settings
    expiries = list(data.quotes["expiry"]) if extras.risk or extras.hedge else ()
    next_day = data.facts.sessions(data.facts.quote_date + _LONGEST_CLOSURE)[0].day
    bumps = Bumps.of(simulator.local_vol, data.facts.years_to(next_day))
    if not simulator.model.reads_surface:
        if extras.hedge:
            raise InputError(
                f"--hedge cancels vega, and model.kind {settings.model.kind} has none, since it "
                "ignores the surface. Use a run of another model."
            )
        return no_vol_bumps(bumps, simulator.local_vol, expiries), None
    quoted = QuotedVols(simulator.local_vol, data.listed, settings.localvol)
    bumps = quoted.with_market_greeks(bumps, settings.pricing.skew_stickiness_of(data.facts.symbol))
    bumps = bumps.with_slopes(quoted.vega_by_expiry(expiries))
    hedger = Hedger(data, simulator, quoted) if extras.hedge else None
    return bumps.with_slopes(hedger.bumps if hedger else {}), hedger


def risk_tables(
    risk: Exposure, sizes: Floats, fit: Fit, simulator: Simulator, extras: Extras
) -> Result[None]:
    """Those that `extras` asks for, but the hedge. `row` counts from 1, and is for one contract."""
    summary, tables = dict[str, Any](warnings=risk.missed_aims()), dict[str, pd.DataFrame]()
    if extras.exposures:
        greeks = greek_columns({name: risk.greeks[name] for name in _EXPOSURES})
        tables["exposures"] = pd.DataFrame(
            {"row": risk.rows + 1, "underlying": risk.symbol} | greeks
        )
    if extras.risk:
        expiries = sorted(set(fit.data.quotes["expiry"]))
        vegas, totals = risk.vega_by_expiry(expiries, sizes)
        tables["risk"] = vegas.assign(underlying=risk.symbol)
        summary["vega_by_expiry"] = totals.to_dict("records")
        summary["vega_by_expiry_residual"], warnings = risk.vega_residual(expiries, sizes)
        summary["warnings"] += warnings
    if extras.ladder:
        ladder, warnings = _ladder(risk, sizes, simulator)
        worst = ladder.iloc[int(ladder["pnl"].argmin())]
        tables["ladder"] = ladder.assign(underlying=risk.symbol)
        summary["ladder"] = {f"worst_{x}": worst[x] for x in ("pnl", "spot_move", "vol_move")}
        summary["warnings"] += warnings
    return Result(None, summary, tables)


def _ladder(risk: Exposure, sizes: Floats, simulator: Simulator) -> tuple[pd.DataFrame, list[str]]:
    settings, local_vol, warnings = simulator.settings, simulator.local_vol, []
    spot_moves, vol_moves = settings.pricing.spot_moves, settings.pricing.vol_moves
    if any(vol_moves) and not simulator.model.reads_surface:
        vol_moves, kind = (0.0,), settings.model.kind
        warnings.append(f"The ladder has no vol moves, as model.kind {kind} ignores the surface.")
    times, cut = np.append(0.0, local_vol.surface.expiries), -min(vol_moves)
    spots = local_vol.carry.spot * (1 + np.unique(spot_moves))
    vols = np.sqrt(local_vol.surface.variance_on_clock(times[:-1], times[1:], spots))
    if floored := float((vols - cut < LEAST_VOL_SHARE * vols).mean()):
        warnings.append(
            f"A vol move of {-cut:g} is more than the local vol at {floored:.0%} of the ladder's "
            f"spots and the listed expiries. There it stops at {LEAST_VOL_SHARE:.0%} of that vol."
        )
    return risk.ladder(sizes, sorted(set(product(spot_moves, vol_moves)))), warnings
