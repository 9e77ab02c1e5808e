"""Static arbitrage among quotes: those that no model can price inside their spreads together.

Any put's price is convex and rising in the strike, with a bounded slope. So the asks, joined by
their convex hull, bound it above at every strike, and a bid over that bound contradicts the two
asks that set it. Later expiries bound earlier ones in the same way, which is calendar arbitrage.
"""

from collections.abc import Iterator
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Flags, Floats, Indices
from lovcli.localvol.black import black_price
from lovcli.localvol.vanillas import ROUNDING, Quotes, Vanillas
from lovcli.market.curves import Carry

# An expiry whose pairs break parity more often than this shows a wrong carry, not stale quotes.
_MAX_BROKEN_PAIRS = 1 / 3


class _Bounds(NamedTuple):
    """lower ≤ f(x) ≤ upper at each quote, for one convex f with a slope from 0 to `max_slope`."""

    x: Floats
    lower: Floats
    upper: Floats
    max_slope: float


def contradictions(carry: Carry, quotes: Quotes) -> Flags:
    """Which quotes take part in a vertical, butterfly, calendar or parity arbitrage.

    The surface plays no part. The carry does, where the expiry's own pairs bear it out.
    """
    options = quotes.options
    low, high = quotes.bid - quotes.rounding, quotes.ask + quotes.rounding
    in_arbitrage = np.zeros(len(quotes), bool)

    max_slope = max(1.0, carry.discount(options.t).max())
    by_strike = _Bounds(-options.sign * options.strike, low, high, max_slope)
    for american in (True, False):
        for sign in (1, -1):
            rows = np.flatnonzero((options.sign == sign) & (options.american == american))
            expiries = [rows[expiry] for expiry in options[rows].by_expiry()]
            # A European option can be worth less for a later expiry at the same strike.
            for chain in [expiries] if american else [[expiry] for expiry in expiries]:
                in_arbitrage[_violations(by_strike, chain)] = True

    puts = _as_european_puts(carry, options, low - _premium_bound(carry, options), high)
    trusted = _expiries_that_keep_parity(options, puts)
    in_arbitrage[_violations(puts, trusted)] = True
    under = puts.upper < np.maximum(puts.x - carry.spot, 0.0)
    under |= options.american & (high < options.payoff(np.array([carry.spot]))[:, 0])
    for rows in trusted:
        in_arbitrage[rows] |= under[rows]
    return in_arbitrage


def arbitrages(carry: Carry, quotes: Quotes) -> Iterator[tuple[str, Indices]]:
    """Yield the kind and the rows of each expiry's arbitrage: in itself, and with the next one."""
    options = quotes.options
    low = quotes.bid - quotes.rounding - _premium_bound(carry, options)
    puts = _as_european_puts(carry, options, low, quotes.ask + quotes.rounding)
    smiles = [rows[np.argsort(puts.x[rows])] for rows in options.by_expiry()]
    for rows, later in zip_longest(smiles, smiles[1:]):
        if len(broken := np.unique(_violations(puts, [rows]))):
            yield "butterfly" if len(set(options.strike[broken])) > 2 else "spread", broken
        if later is not None and len(broken := _above_bound(puts, rows, later)):
            yield "calendar", np.append(broken, later[0])


def calendar_breaks(
    carry: Carry, options: Vanillas, bid_vol: Floats, ask_vol: Floats
) -> list[tuple[int, int]]:
    """A row of each of two neighbouring expiries between which total variance σ²T falls.

    This is the calendar test of `contradictions`, on the de-Americanised vols of the quotes out of
    the money. It takes two earlier bids over the later asks, unless only one can be compared.
    """
    low, high = (black_price(carry, options, vol) for vol in (bid_vol, ask_vol))
    puts = _as_european_puts(carry, options, low - ROUNDING, high + ROUNDING)
    usable = (options.sign * (puts.x - carry.spot) >= 0) & np.isfinite(low + high)
    smiles = [rows[usable[rows]] for rows in options.by_expiry() if usable[rows].any()]
    breaks = []
    for earlier, later in pairwise(rows[np.argsort(puts.x[rows])] for rows in smiles):
        x = puts.x[earlier]
        overlap = earlier[(puts.x[later[0]] <= x) & (x <= puts.x[later[-1]])]
        # Every later ask is a vertex: in the hull, one stale ask would lower the whole bound.
        if len(_above_bound(puts, overlap, later)) >= np.clip(len(overlap), 1, 2):
            breaks.append((int(earlier[0]), int(later[0])))
    return breaks


def _as_european_puts(carry: Carry, options: Vanillas, low: Floats, high: Floats) -> _Bounds:
    """Bounds on E(x − X)₊, where the martingale X is the stock with its carry taken out."""
    growth = carry.growth(options.t)
    x = carry.spot + (options.strike - carry.forward(options.t)) / growth
    unit, parity = carry.discount(options.t) * growth, (options.sign > 0) * (x - carry.spot)
    return _Bounds(x, low / unit + parity, high / unit + parity, 1.0)


def _premium_bound(carry: Carry, options: Vanillas) -> Floats:
    """The most that early exercise can add: all the interest, yield and dividends it could earn."""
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


def _expiries_that_keep_parity(options: Vanillas, bounds: _Bounds) -> list[Indices]:
    calls, puts = options.pairs()
    broken = (bounds.lower[calls] > bounds.upper[puts]) | (bounds.lower[puts] > bounds.upper[calls])
    kept = []
    for rows in options.by_expiry():
        of_expiry = options.t[calls] == options.t[rows[0]]
        if broken[of_expiry].sum() <= _MAX_BROKEN_PAIRS * of_expiry.sum():
            kept.append(rows)
    return kept


def _violations(bounds: _Bounds, expiries: list[Indices]) -> Indices:
    """The rows above the bound that their own and later expiries set, and those that set it."""
    broken_rows, vertices = [np.zeros(0, np.intp)], np.zeros(0, np.intp)
    for rows in reversed(expiries):
        vertices = _lower_hull(bounds, np.append(vertices, rows))
        x, above = bounds.x[vertices], _above_bound(bounds, rows, vertices)
        left = np.searchsorted(x, bounds.x[above], "right") - 1
        right = np.searchsorted(x, bounds.x[above], "left")
        broken_rows += [above, vertices[left.clip(0)], vertices[right.clip(max=len(x) - 1)]]
    return np.hstack(broken_rows)


def _above_bound(bounds: _Bounds, rows: Indices, vertices: Indices) -> Indices:
    """The rows whose `lower` is above the chords between the vertices' `upper`, ordered by x.

    To the left of the vertices the bound is flat, and to the right it rises at the greatest slope.
    """
    x, vertex_x = bounds.x[rows], bounds.x[vertices]
    bound = np.interp(x, vertex_x, bounds.upper[vertices])
    bound += bounds.max_slope * np.maximum(x - vertex_x[-1], 0)
    return np.asarray(rows[bounds.lower[rows] > bound])


def _lower_hull(bounds: _Bounds, rows: Indices) -> Indices:
    """The vertices of the highest admissible curve under those rows' `upper`, ordered by x."""
    rows = rows[np.lexsort((bounds.upper[rows], bounds.x[rows]))]
    rows = rows[np.diff(bounds.x[rows], prepend=-np.inf) > 0]
    first = bounds.upper[rows].argmin()
    last = (bounds.upper[rows] - bounds.max_slope * bounds.x[rows]).argmin()
    rows = rows[first : max(first, last) + 1]
    while True:
        slopes = np.diff(bounds.upper[rows]) / np.diff(bounds.x[rows])
        concave = np.flatnonzero(np.diff(slopes) < 0) + 1
        if not len(concave):
            return rows
        rows = np.delete(rows, concave)
