"""What the earlier day's Greeks make of the market's moves, apart from the time that passed:

sticky-strike delta·ΔS + ½·sticky-strike gamma·ΔS² + Σ vega·Δvol + Σ rho·Δ(rate, yield).

The sums are over every quote and every point of the curves, with the implied vols held for the
curves. Each is one slope in the direction that the market took, which spares a bump for each term.
For a basket that direction is of all its names at once, and so holds the gammas between them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.greeks.bumps import STICKY_STRIKE_GAMMA, VOL_POINT, Bump, Bumps
from lovcli.localvol.model import LocalVol
from lovcli.pricing.basket.simulation import BasketSimulation, OnBasket
from lovcli.products.product import Product
from lovcli.risk.baskets import taylor_change
from lovcli.risk.book_risk import BookRisk
from lovcli.risk.explain.markets import MarketsBetween
from lovcli.risk.greeks import STICKY_STRIKE
from lovcli.risk.quoted_vols import QuotedVols, no_vol_bumps

_CURVE_BUMP = 0.2  # of the curves' whole change: prices are linear over it, and it outruns rounding


def predicted_by_greeks(contracts: Sequence[Product], markets: MarketsBetween) -> Floats:
    """For one of each contract."""
    risk = BookRisk(contracts, markets.simulators[0].pricer, _along_the_move(markets))
    move = markets.later.carry.spot - markets.rolled.carry.spot
    moves = {STICKY_STRIKE: move, STICKY_STRIKE_GAMMA: move**2 / 2, "vols": 1.0, "carry": 1.0}
    return np.asarray(sum(risk.greek(name) * by for name, by in moves.items() if risk.has(name)))


def predicted_for_baskets(
    trades: Sequence[OnBasket], markets: Sequence[MarketsBetween], correlation: Floats
) -> Floats:
    simulation = BasketSimulation.of(trades, [m.simulators[0].pricer for m in markets], correlation)
    moves = [math.log(each.later.carry.spot / each.rolled.carry.spot) for each in markets]
    return taylor_change(simulation, [*map(_along_the_move, markets)], np.array(moves))


def _along_the_move(markets: MarketsBetween) -> Bumps:
    """One unit of `vols` and of `carry` is all that they moved."""
    simulator, quotes = markets.simulators[0], markets.quotes
    model, (rates, yields) = simulator.local_vol, markets.curve_changes()

    def with_curves_moved(share: float) -> LocalVol:
        old = model.carry
        new = replace(old, rates=old.rates + share * rates, yields=old.yields + share * yields)
        return replace(model, carry=new)

    curves = Bump(with_curves_moved, _CURVE_BUMP)
    if not simulator.model.reads_surface:
        return no_vol_bumps(Bumps(), model).with_slopes({"carry": curves})
    quoted = QuotedVols(model, quotes, simulator.settings.localvol)
    vols = quoted.bump(markets.vol_changes() / VOL_POINT)
    return quoted.with_sticky_strike(Bumps({"vols": vols, "carry": quoted.holding_vols(curves)}))
