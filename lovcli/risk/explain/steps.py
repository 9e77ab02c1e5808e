"""A book's values after each part of its P&L, and what the earlier day's Greeks predict of them:

    sticky-strike delta·ΔS + ½·sticky-strike gamma·ΔS² + Σ vega·Δvol + Σ rho·Δ(rate, yield).

The sums are over every quote and every point of the curves, with the implied vols held for the
curves. Each is one slope in the direction that the market took, which spares a bump for each term.
For a basket that direction is of all its names at once, and so holds the gammas between them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.engine.shocks import N_REPLICATES, Stream, seeded
from lovcli.localvol.greeks.bumps import DAY, STICKY_STRIKE_GAMMA, Bump, Bumps
from lovcli.localvol.model import LocalVol
from lovcli.pricing.book import ROUND_SIZE, Prices, prices
from lovcli.pricing.monte_carlo import Use, draw_paths
from lovcli.pricing.scenario import TODAY, Scenario
from lovcli.pricing.trades import Trades, grouped
from lovcli.pricing.values import Difference, differences
from lovcli.risk.explain.markets import MarketsBetween
from lovcli.risk.greeks import STICKY_STRIKE, greeks, smooth_ranges
from lovcli.risk.quoted_vols import QuotedVols, no_vol_bumps
from lovcli.risk.scenarios.steps import Step, on_common_paths

_CURVE_BUMP = 0.2  # of the curves' whole change: prices are linear over it, and it outruns rounding
# The bump for a forecast of P&L, as for a sticky-strike gamma: in log-spot, and in smooth ranges.
_LARGEST_MOVE, _SHARE_OF_RANGE = 0.02, 0.2


class Repriced(NamedTuple):
    """In money. There are six steps: the earlier day, and one after each part."""

    values: Floats
    """On common paths: (steps, rows)."""
    marks: Floats
    """The first and the last step's, as `price` gives them: (2, rows)."""
    noise: Floats
    """Of the change in the marks, by replicate: (replicates, rows)."""
    other_error: Floats
    """The standard error of that change which the replicates leave out: (rows,)."""
    predicted: Floats
    """By the Greeks, apart from the time that passed: (rows,)."""


def reprice(steps: Sequence[Step], between: Mapping[str, MarketsBetween]) -> Repriced:
    """`between` has the markets of the steps' names."""
    first, last = steps[0], steps[-1]
    rows, marks = np.array([*first.claims]), np.zeros((2, len(first.sizes)))
    replicates, errors = np.zeros((2, N_REPLICATES, len(rows))), np.zeros((2, len(rows)))
    bumps = {symbol: _along_the_move(markets) for symbol, markets in between.items()}
    predicted = np.zeros(len(rows))
    for day, step in enumerate((first, last)):
        for trades in grouped(step.claims, step.models):
            priced, at = prices(trades), rows.searchsorted(trades.rows)
            marks[day, at] = step.sizes[at] * priced.table["lov_price"]
            replicates[day][:, at] = step.sizes[at] * priced.replicates
            errors[day, at] = step.sizes[at] * priced.table["std_error"] * trades.is_listed
            if step is first:
                predicted[at] = step.sizes[at] * _predicted(priced, between, bumps)
    # A step that changes nothing is not priced again.
    is_change = [True, True, *(not _is_same(*pair) for pair in pairwise(steps[1:]))]
    changed = [step for step, is_new in zip(steps, is_change, strict=True) if is_new]
    common = on_common_paths(changed, next(iter(between.values())).years).mean(axis=1)
    noise = replicates[1] - replicates[0]
    return Repriced(common[np.cumsum(is_change) - 1], marks, noise, np.hypot(*errors), predicted)


def _is_same(one: Step, other: Step) -> bool:
    pairs = zip(one.simulators.values(), other.simulators.values(), strict=True)
    return (
        one.claims == other.claims
        and np.array_equal(one.sizes, other.sizes)
        and one.correlation.is_same(other.correlation)
        and all(
            a.local_vol is b.local_vol
            and (a.model is b.model or (a.model.is_local_vol and b.model.is_local_vol))
            for a, b in pairs
        )
    )


def _predicted(
    priced: Prices, between: Mapping[str, MarketsBetween], bumps: Mapping[str, Bumps]
) -> Floats:
    """The change in the price of one of each contract, by the earlier day's Greeks."""
    spots = np.array([(x.rolled.carry.spot, x.later.carry.spot) for x in between.values()]).T
    if priced.trades.baskets:
        return _taylor_change(priced.trades, bumps, spots[1] / spots[0] - 1)
    [risk], [move] = greeks(priced, bumps).values(), spots[1] - spots[0]
    moves = {STICKY_STRIKE: move, STICKY_STRIKE_GAMMA: move**2 / 2, "vols": 1.0, "carry": 1.0}
    return np.asarray(sum(risk[name].mean(axis=0) * x for name, x in moves.items() if name in risk))


def _taylor_change(trades: Trades, bumps: Mapping[str, Bumps], returns: Floats) -> Floats:
    """V′ + V″/2 along the names' `returns` with the quoted vols held, plus the two slopes."""
    life = max(min((contract.t for contract in trades.contracts if contract.t), default=0), DAY)
    ranges = np.array([smooth_ranges(trades, symbol) for symbol in bumps])
    widest = min(_LARGEST_MOVE, _SHARE_OF_RANGE * ranges[ranges > 0].min(initial=np.inf))
    step = widest / max(np.abs(np.log1p(returns)).max(), 1e-12)  # as a share of the returns
    weights = {}
    for side in (1, -1):
        markets = {
            symbol: held(life)(trades.pricers[symbol].grid.spot * (1 + side * step * move))
            for symbol, move in zip(bumps, returns, strict=True)
            if (held := bumps[symbol].sticky_strike)
        }
        weights[Scenario(markets)] = side / (2 * step) + 1 / (2 * step**2)
    for name in ("vols", "carry"):
        slopes = {symbol: x.slopes[name] for symbol, x in bumps.items() if name in x.slopes}
        size = min([1.0, *(slope.size for slope in slopes.values())])
        weights[Scenario({symbol: x.moved(size) for symbol, x in slopes.items()})] = 1 / size
    weights[TODAY] = -sum(weights.values())
    generator = seeded(trades.pricer.seed, Stream.EXOTIC_RISK)
    paths = draw_paths(trades, ROUND_SIZE * trades.pricer.settings.paths, generator, Use.GREEKS)
    [parts] = differences(trades, [Difference("", trades.parts, weights)], paths, "Greeks").values()
    return np.asarray(parts.sum(axis=0).mean(axis=0))


def _along_the_move(markets: MarketsBetween) -> Bumps:
    """One unit of `vols` and of `carry` is all that they moved."""
    simulator, quotes = markets.simulators[0], markets.quotes
    model, (rates, yields) = simulator.local_vol.opened(markets.horizon), markets.curve_changes()

    def with_curves_moved(share: float) -> LocalVol:
        old = model.carry
        new = replace(old, rates=old.rates + share * rates, yields=old.yields + share * yields)
        return replace(model, carry=new)

    curves = Bump(with_curves_moved, _CURVE_BUMP)
    if not simulator.model.reads_surface:
        return no_vol_bumps(Bumps(), model).with_slopes({"carry": curves})
    quoted = QuotedVols(model, quotes, simulator.settings.localvol)
    vols = quoted.bump_by(markets.vol_changes)
    return quoted.with_sticky_strike(Bumps({"vols": vols, "carry": quoted.holding_vols(curves)}))
