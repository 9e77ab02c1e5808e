"""Where the fit starts: a flat carry read from put-call parity, and at-the-money vols."""

from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.localvol.black import implied_vol
from lovcli.localvol.clock import Clock
from lovcli.localvol.model import LocalVol
from lovcli.localvol.surface import Surface
from lovcli.localvol.vanillas import Quotes
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry

_NEAR_THE_MONEY = 5
# Only a guess to start from, where neither the user nor the forwards suggest a rate.
_USUAL_RATE = 0.03
# A forward that grows this much slower than the rate shows a yield or a borrow cost.
_YIELD_SHOWS = 0.015


def given_carry(facts: ChainFacts, quotes: Quotes) -> Carry:
    """The spot, rate and yield as given. A missing rate is the one that parity suggests."""
    knots = np.unique(quotes.options.t)
    carry = Carry(
        facts.spot,
        knots,
        np.full(len(knots), _USUAL_RATE if facts.rate is None else facts.rate),
        np.full(len(knots), facts.dividend_yield or 0.0),
        np.array([cash.t for cash in facts.dividends]),
        np.array([cash.amount for cash in facts.dividends]),
    )
    if (carry.forward(knots) <= 0).any():
        raise InputError(
            f"The dividends add up to more than the spot, {facts.spot:g}. Give --dividends as "
            "cash per share, in the currency of the quotes."
        )
    if facts.rate is not None or facts.exercise == "european":
        return carry
    rates = carry.yields + _parity_growth(carry, quotes)[1]
    return replace(carry, rates=rates) if rates[0] > -_YIELD_SHOWS else carry


def parity_carry(given: Carry, quotes: Quotes) -> Carry:
    """The given carry, with the spot, and any large gap in the forwards, taken from parity."""
    spot, growth = _parity_growth(given, quotes)
    gap = given.rates - given.yields - growth
    return replace(given, spot=spot, yields=given.yields + gap * (gap > _YIELD_SHOWS))


def _parity_growth(carry: Carry, quotes: Quotes) -> tuple[float, float]:
    """Fit log F = log(spot) + growth·t to the forwards that C − P = D·(F − K) gives."""
    rows = [(0.0, np.log(carry.spot), 0.02)]
    for group in quotes.options.by_expiry():
        expiry = quotes[group]
        calls, puts = expiry[expiry.options.sign > 0], expiry[expiry.options.sign < 0]
        strikes, c, p = np.intersect1d(calls.options.strike, puts.options.strike, False, True)
        if not len(strikes):
            continue
        t = expiry.options.t[:1]
        near = np.argsort(np.maximum(calls.ask[c], puts.ask[p]))[:_NEAR_THE_MONEY]
        forwards = (strikes + (calls.mid[c] - puts.mid[p]) / carry.discount(t))[near]
        dividends = carry.spot * carry.growth(t) - carry.forward(t)
        error = np.median((calls.half_spread[c] + puts.half_spread[p])[near]) / carry.spot
        rows.append((t[0], np.log(np.median(forwards) + dividends[0]), error))
    times, log_forwards, errors = np.array(rows).T
    # The last row is a weak pull toward the given growth, which settles a one-expiry chain.
    design = np.vstack([np.stack([1 / errors, times / errors], axis=1), [0.0, 1 / 0.2]])
    target = np.append(log_forwards / errors, (carry.rates[0] - carry.yields[0]) / 0.2)
    log_spot, growth = np.linalg.lstsq(design, target)[0]
    return float(np.exp(log_spot)), float(growth)


def flat_slices(carry: Carry, quotes: Quotes, n_knots: int, clock: Clock) -> LocalVol:
    """A surface without skew, whose slices hold the forward at-the-money vols."""
    expiries, elapsed = carry.knots, clock.elapsed(carry.knots)
    vols = _at_the_money_vols(carry, quotes) * np.sqrt(expiries / elapsed)
    forward_variance = np.diff(vols**2 * elapsed, prepend=0) / np.diff(elapsed, prepend=0)
    log_vols = np.log(np.clip(forward_variance, vols**2 / 2, vols**2 * 4)) / 2
    drift = float(np.log(carry.forward(expiries)[-1] / carry.spot) / expiries[-1])
    slices = np.tile(log_vols[:, None], n_knots)
    width = float(np.median(vols))
    return LocalVol(carry, Surface(expiries, slices, carry.spot, drift, width, clock=clock))


def _at_the_money_vols(carry: Carry, quotes: Quotes) -> Floats:
    options = quotes.options
    vols = implied_vol(carry, options, quotes.mid)
    distance = np.abs(np.log(options.strike / carry.forward(options.t)))
    known = []
    for rows in options.by_expiry():
        solved = rows[np.isfinite(vols[rows])]
        if len(solved):
            near = solved[np.argsort(distance[solved])[:_NEAR_THE_MONEY]]
            known.append((options.t[rows[0]], np.median(vols[near])))
    if not known:
        raise InputError(
            f"No quote has an implied vol at a spot of {carry.spot:g}. Check --spot and --rate, "
            "and that strikes and prices are in the same units."
        )
    times, values = np.array(known).T
    return np.interp(carry.knots, times, values)


def carried_over(start: LocalVol, earlier: LocalVol, years_since: float) -> LocalVol:
    """`start` with an earlier day's slices, matched by calendar date and moneyness."""
    surface = start.surface
    ends = surface.expiries
    begins = np.append(0.0, ends[:-1])
    slices = []
    for begin, end in zip(begins, ends, strict=True):
        # The middle half of the interval is clear of the blends with its neighbours.
        window = begin + years_since + (end - begin) * np.array([[0.25], [0.75]])
        middle = (begin + end) / 2
        stretch = earlier.surface.deviation(middle + years_since) / surface.deviation(middle)
        moneyness = (surface.spots_at_knots(middle) / start.carry.spot) ** stretch
        spots = earlier.carry.spot * moneyness
        variance = earlier.surface.variance_on_clock(window[0], window[1], spots)[0]
        slices.append(np.log(variance) / 2)
    return replace(start, surface=replace(surface, log_vols=np.array(slices)))


def with_rates_of(carry: Carry, earlier: Carry) -> Carry:
    """The carry with an earlier day's rate curve, which parity alone would understate."""
    accrued = earlier.exposure(carry.knots) @ earlier.rates
    return replace(carry, rates=np.diff(accrued, prepend=0.0) / np.diff(carry.knots, prepend=0.0))
