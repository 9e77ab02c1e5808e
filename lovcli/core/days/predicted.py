"""What the earlier day's Greeks make of the market's moves, apart from the time that passed:

sticky-strike delta·ΔS + ½·sticky-strike gamma·ΔS² + Σ vega·Δvol + Σ rho·Δ(rate, yield).

The sums are over every quote and every point of the curves, with the implied vols held for the
curves. Each is one slope in the direction that the market took, which spares a bump for each term.
"""

from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.core.days.day import Day
from lovcli.core.days.markets import MarketsBetween
from lovcli.localvol.greeks.bumps import STICKY_STRIKE_GAMMA, VOL_POINT, Bump, Bumps
from lovcli.localvol.model import LocalVol
from lovcli.risk.book import BookRisk
from lovcli.risk.greeks import STICKY_STRIKE
from lovcli.risk.quoted_vols import QuotedVols, no_vol_bumps

_CURVE_BUMP = 0.2  # of the curves' whole change: prices are linear over it, and it outruns rounding


def predicted_by_greeks(before: Day, markets: MarketsBetween) -> Floats:
    """In money, for each row of the book."""
    simulator, quotes = markets.simulators[0], before.fit.data.listed
    model, (rates, yields) = simulator.local_vol, markets.curve_changes()

    def with_curves_moved(share: float) -> LocalVol:
        old = model.carry
        new = replace(old, rates=old.rates + share * rates, yields=old.yields + share * yields)
        return replace(model, carry=new)

    curves, bumps = Bump(with_curves_moved, _CURVE_BUMP), Bumps()
    if simulator.model.reads_surface:
        quoted = QuotedVols(model, quotes, before.settings.localvol)
        vols = quoted.bump(markets.vol_changes(quotes) / VOL_POINT)
        slopes = {"vols": vols, "carry": quoted.holding_vols(curves)}
        bumps = quoted.with_sticky_strike(bumps.with_slopes(slopes))
    else:
        bumps = no_vol_bumps(bumps, model).with_slopes({"carry": curves})
    risk = BookRisk(before.book.contracts, simulator.pricer, bumps)
    move = markets.later.carry.spot - markets.rolled.carry.spot
    moves = {STICKY_STRIKE: move, STICKY_STRIKE_GAMMA: move**2 / 2, "vols": 1.0, "carry": 1.0}
    by_contract = sum(risk.greek(name) * by for name, by in moves.items() if risk.has(name))
    return np.asarray(np.array(before.book.quantities) * by_contract)
