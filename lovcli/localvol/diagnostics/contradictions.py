"""Quotes that no model can price inside their spreads together, since they offer an arbitrage.

Any put's price is convex and rising in the strike, with a bounded slope. So the asks, joined by
their convex hull, cap it at every strike, and a bid above that ceiling contradicts the two asks
that hold it there. Later expiries cap earlier ones in the same way.
"""

from typing import NamedTuple

import numpy as np

from lovcli.arrays import Flags, Floats, Indices
from lovcli.localvol.vanillas import ROUNDING, Quotes, Vanillas
from lovcli.market.curves import Carry

# An expiry whose pairs break parity more often than this shows a wrong carry, not stale quotes.
_MOST_BROKEN_PAIRS = 1 / 3
_FAR = 1e6  # times the largest strike


class _Curve(NamedTuple):
    """What each quote says of one convex curve, whose slope is between 0 and `steepest`."""

    x: Floats
    least: Floats
    most: Floats
    steepest: float


def contradictions(carry: Carry, quotes: Quotes) -> Flags:
    """Which quotes take part in a vertical, butterfly, calendar or parity arbitrage.

    The surface plays no part. The carry does, where the expiry's own pairs bear it out.
    """
    options = quotes.options
    low, high = quotes.bid - ROUNDING, quotes.ask + ROUNDING
    found = np.zeros(len(quotes), bool)

    steepest = max(1.0, carry.discount(options.t).max())
    own = _Curve(-options.sign * options.strike, low, high, steepest)
    for american in (True, False):
        for sign in (1, -1):
            rows = np.flatnonzero((options.sign == sign) & (options.american == american))
            expiries = [rows[expiry] for expiry in options[rows].by_expiry()]
            # A European option can be worth less for a later expiry at the same strike.
            for chain in [expiries] if american else [[expiry] for expiry in expiries]:
                found[_clashing(own, chain)] = True

    puts = _as_european_puts(carry, options, low - _most_premium(carry, options), high)
    trusted = _expiries_that_keep_parity(options, puts)
    found[_clashing(puts, trusted)] = True
    under = puts.most < np.maximum(puts.x - carry.spot, 0.0)
    under |= options.american & (high < options.payoff(np.array([carry.spot]))[:, 0])
    for rows in trusted:
        found[rows] |= under[rows]
    return found


def _as_european_puts(carry: Carry, options: Vanillas, low: Floats, high: Floats) -> _Curve:
    """Bounds on E(x − X)₊, where the martingale X is the stock with its carry taken out."""
    growth = carry.growth(options.t)
    x = carry.spot + (options.strike - carry.forward(options.t)) / growth
    unit, parity = carry.discount(options.t) * growth, (options.sign > 0) * (x - carry.spot)
    return _Curve(x, low / unit + parity, high / unit + parity, 1.0)


def _most_premium(carry: Carry, options: Vanillas) -> Floats:
    """All the interest, yield and dividends that exercising early could earn."""
    earned = np.zeros(len(options))
    for rows in options.by_expiry():
        t, sign = options.t[rows[:1]], options.sign[rows, None]
        years, strike = carry.exposure(t)[0], options.strike[rows]
        on_strike = strike * np.maximum(carry.discount(t), 1)
        on_stock = carry.spot * np.maximum(carry.discount(t) * carry.growth(t), 1)
        earned[rows] = (
            -on_strike * np.expm1(-np.maximum(-sign * carry.rates, 0) @ years)
            - on_stock * np.expm1(-np.maximum(sign * carry.yields, 0) @ years)
            + (sign[:, 0] > 0) * carry.dividends[carry.dividend_times <= t].sum()
        )
    return options.american * earned


def _expiries_that_keep_parity(options: Vanillas, curve: _Curve) -> list[Indices]:
    calls, puts = options.pairs()
    broken = (curve.least[calls] > curve.most[puts]) | (curve.least[puts] > curve.most[calls])
    kept = []
    for rows in options.by_expiry():
        own = options.t[calls] == options.t[rows[0]]
        if broken[own].sum() <= _MOST_BROKEN_PAIRS * own.sum():
            kept.append(rows)
    return kept


def _clashing(curve: _Curve, expiries: list[Indices]) -> Indices:
    """The rows above the ceiling that their own and later expiries set, and those that set it."""
    far = _FAR * np.abs(curve.x).max()
    found, corners = [np.zeros(0, np.intp)], np.zeros(0, np.intp)
    for rows in reversed(expiries):
        corners = _lower_hull(curve, np.append(corners, rows))
        x, most = curve.x[corners], curve.most[corners]
        ends = np.hstack([x[0] - far, x, x[-1] + far])
        ceiling = np.hstack([most[0], most, most[-1] + curve.steepest * far])
        above = rows[curve.least[rows] > np.interp(curve.x[rows], ends, ceiling)]
        left = np.searchsorted(x, curve.x[above], "right") - 1
        right = np.searchsorted(x, curve.x[above], "left")
        found += [above, corners[left.clip(0)], corners[right.clip(max=len(x) - 1)]]
    return np.hstack(found)


def _lower_hull(curve: _Curve, rows: Indices) -> Indices:
    """The corners of the highest admissible curve under those rows' `most`, from left to right."""
    rows = rows[np.lexsort((curve.most[rows], curve.x[rows]))]
    rows = rows[np.diff(curve.x[rows], prepend=-np.inf) > 0]
    first = curve.most[rows].argmin()
    last = (curve.most[rows] - curve.steepest * curve.x[rows]).argmin()
    rows = rows[first : max(first, last) + 1]
    while True:
        slopes = np.diff(curve.most[rows]) / np.diff(curve.x[rows])
        dents = np.flatnonzero(np.diff(slopes) < 0) + 1
        if not len(dents):
            return rows
        rows = np.delete(rows, dents)
