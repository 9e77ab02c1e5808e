"""Where the fit starts: a flat carry read from put-call parity, and at-the-money vols."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.localvol.black import implied_vol
from lovcli.localvol.clock.variance_time import Clock
from lovcli.localvol.fit.carry_search import search_carry
from lovcli.localvol.model import LocalVol
from lovcli.localvol.surface import Surface
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.market.calendar import AFTER_THE_CLOSE
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry

_NEAR_THE_MONEY = 5  # strikes: their median survives two stale ones
# Only a guess to start from, where neither the user nor the forwards suggest a rate.
_USUAL_RATE = 0.03
# A forward that grows this much slower than the rate shows a yield or a borrow cost. Early exercise
# of puts alone lowers the growth that parity reads, so a smaller gap is no evidence.
_MIN_VISIBLE_YIELD = 0.015
# Prior standard deviations of the rate: a funding spread if it is given, else the size of a rate.
_GIVEN_RATE_STD, _UNKNOWN_RATE_STD = 0.005, 0.05
_HUGE_DEVIATION = 1.0  # σ·√T: the usual knots are then a factor of 1.5 apart in spot
_MUCH_INTEREST = 0.03  # rate or yield times a slice's years: seven months at 5%
# An expiry's Black vols are unusable if, for this share of its quotes at the money, the premium at
# zero vol is over this share of the price. At the money, price and vol are in proportion.
_MOST_QUOTES, _LARGE_PREMIUM = 0.75, 0.25
# Starts for the wider search, across the rates and borrow costs that the tests' random chains draw.
_TRIAL_RATES = (-0.04, 0.0, 0.04, 0.08, 0.13, 0.18)
_TRIAL_YIELDS = (0.05, 0.1, 0.2, 0.3, 0.5, 0.7)
_DISCOUNTS = (0.3, 1.2)  # a slope of parity beyond these comes from stale quotes
_DETOUR_POINTS = 33  # even in √t, as the width is; they place knots, so need not be exact
_MAX_TENORS = 40  # of a curve, besides the expiries; each is two more parameters
# Priors of the regression on parity, so weak that they only settle a chain with one expiry.
_SPOT_STD, _GROWTH_STD = 0.02, 0.2


def given_carry(facts: ChainFacts, quotes: Quotes) -> Carry:
    """The spot, rates and yield as given. A missing rate is the one that parity suggests."""
    expiries = np.unique(quotes.options.t)
    knots = _with_tenors(expiries, np.array([point.years for point in facts.rates]))
    if facts.rates:
        accrued = knots * np.array([facts.zero_rate(t) for t in knots.tolist()])
        rates = np.diff(accrued, prepend=0.0) / np.diff(knots, prepend=0.0)
    else:
        rates = np.full(len(knots), _USUAL_RATE if facts.rate is None else facts.rate)
    carry = Carry(
        facts.spot,
        knots,
        rates,
        np.full(len(knots), facts.dividend_yield or 0.0),
        np.array([cash.t for cash in facts.dividends]),
        np.array([cash.amount for cash in facts.dividends]),
    )
    if (carry.forward(expiries) <= 0).any():
        raise InputError(
            f"The dividends add up to more than the spot, {facts.spot:g}. Give --dividends as "
            "cash per share, in the currency of the quotes."
        )
    if facts.rates or facts.rate is not None or facts.exercise == "european":
        return carry
    rates = carry.yields + _parity_growth(carry, quotes)[1]
    return replace(carry, rates=rates) if rates[0] > -_MIN_VISIBLE_YIELD else carry


def _with_tenors(expiries: Floats, tenors: Floats) -> Floats:
    """Knots at which a carry holds a given curve: its points, and one for the flat rate beyond."""
    if not len(tenors):
        return expiries
    tenors = tenors[np.unique(np.linspace(0, len(tenors) - 1, _MAX_TENORS).round().astype(int))]
    tenors = np.append(tenors, 2 * max(tenors[-1], expiries[-1]))
    return np.union1d(expiries, tenors[np.abs(tenors[:, None] - expiries).min(axis=1) > 1e-6])


def first_carries(facts: ChainFacts, given: Carry, quotes: Quotes) -> Iterator[Carry]:
    """The given carry, with the spot, and any large gap in the forwards, read from the quotes.

    Early exercise can throw that far off. So a second follows, if a wider search finds another.
    """
    spot, growth = _parity_growth(given, quotes)
    last = quotes.options.t.max(keepdims=True)
    gap = (given.mean_rate(last) - given.mean_yield(last))[0] - growth
    by_parity = replace(given, spot=spot)
    if facts.rates or gap > _MIN_VISIBLE_YIELD:
        by_parity = replace(by_parity, yields=given.yields + gap)
    if not quotes.options.american.any():
        yield by_parity
        return
    rate_std = 0.0 if facts.rates else _UNKNOWN_RATE_STD if facts.rate is None else _GIVEN_RATE_STD

    def searched(guesses: list[Carry]) -> Carry:
        carry = search_carry(guesses, by_parity, quotes, rate_std)
        extra = carry.yields - given.yields
        if facts.rates or extra[0] > _MIN_VISIBLE_YIELD:
            return carry
        return replace(carry, rates=carry.rates - extra, yields=given.yields)

    yield (first := searched([given]))
    if rate_std == _UNKNOWN_RATE_STD:
        others = [replace(given, rates=np.full_like(given.rates, rate)) for rate in _TRIAL_RATES]
    else:
        others = [replace(given, yields=given.yields + extra) for extra in _TRIAL_YIELDS]
    second = searched(others)
    if (
        np.abs([second.rates - first.rates, second.yields - first.yields]).max()
        > _MIN_VISIBLE_YIELD
    ):
        yield second


def _parity_growth(carry: Carry, quotes: Quotes) -> tuple[float, float]:
    """Fit log F = log(spot) + growth·t to the forwards that C − P = D·(F − K) gives."""
    rows = [(0.0, np.log(carry.spot), _SPOT_STD)]
    for group in quotes.options.by_expiry():
        expiry = quotes[group]
        calls, puts = expiry[expiry.options.sign > 0], expiry[expiry.options.sign < 0]
        strikes, c, p = np.intersect1d(calls.options.strike, puts.options.strike, False, True)
        if not len(strikes):
            continue
        t = expiry.options.t[:1]
        near = np.argsort(np.maximum(calls.ask[c], puts.ask[p]))[:_NEAR_THE_MONEY]
        gaps, discount = calls.mid[c] - puts.mid[p], carry.discount(t)[0]
        if not expiry.options.american.any():
            discount = _parity_discount(strikes, gaps) or discount
        forwards = (strikes + gaps / discount)[near]
        dividends = carry.spot * carry.growth(t) - carry.forward(t)
        error = np.median((calls.half_spread[c] + puts.half_spread[p])[near]) / carry.spot
        if (grown := np.median(forwards) + dividends[0]) > 0:
            rows.append((t[0], np.log(grown), error))
    times, log_forwards, errors = np.array(rows).T
    # The last row is the prior on the growth, as the first is on the spot.
    design = np.vstack([np.stack([1 / errors, times / errors], axis=1), [0.0, 1 / _GROWTH_STD]])
    target = np.append(log_forwards / errors, (carry.rates[0] - carry.yields[0]) / _GROWTH_STD)
    log_spot, growth = np.linalg.lstsq(design, target)[0]
    return float(np.exp(log_spot)), float(growth)


def _parity_discount(strikes: Floats, gaps: Floats) -> float | None:
    """D = −∂(C − P)/∂K of European options: the median slope between strikes far apart.

    A guessed rate would bias the forwards, and with them the spot that the fit is then held to.
    """
    if len(strikes) < _NEAR_THE_MONEY:
        return None
    half = len(strikes) // 2
    slope = np.median((gaps[:-half] - gaps[half:]) / (strikes[half:] - strikes[:-half]))
    return float(slope) if _DISCOUNTS[0] < slope < _DISCOUNTS[1] else None


def flat_slices(
    carry: Carry, quotes: Quotes, expiries: Floats, n_knots: int, clock: Clock
) -> LocalVol:
    """A surface without skew, whose slices hold the forward at-the-money vols."""
    elapsed = clock.elapsed(expiries)
    vols = np.interp(expiries, *_at_the_money_vols(carry, quotes)) * np.sqrt(expiries / elapsed)
    forward_variance = np.diff(vols**2 * elapsed, prepend=0) / np.diff(elapsed, prepend=0)
    log_vols = np.log(np.clip(forward_variance, vols**2 / 2, vols**2 * 4)) / 2
    slices = np.tile(log_vols[:, None], n_knots)
    surface = Surface(expiries, slices, carry.spot, 0.0, float(np.median(vols)), clock=clock)
    return centred(LocalVol(carry, surface))


def centred(model: LocalVol) -> LocalVol:
    """The model with its knots placed around its forward."""
    carry, expiries = model.carry, model.surface.expiries
    drift = float(model.log_forward(expiries)[-1] / expiries[-1])
    ex_dates = carry.dividend_times[carry.dividend_times <= expiries[-1]]
    even = expiries[-1] * np.linspace(0, 1, _DETOUR_POINTS) ** 2
    times = np.unique(np.hstack([even, ex_dates, ex_dates - AFTER_THE_CLOSE]).clip(0))
    away = model.excess_distance(times, model.log_forward(times) - drift * times)
    detour = np.stack([times, away]) if away.any() else np.zeros((2, 1))
    return replace(
        model, surface=replace(model.surface, centre=carry.spot, drift=drift, detour=detour)
    )


def refined(model: LocalVol) -> LocalVol | None:
    """Nearly the same model with more parameters, if its market gives a reason for them.

    A cash dividend moves the skew against the spot in mid-slice. Where a slice earns much interest,
    early exercise shows when within it the variance accrues. At a huge vol the knots lie far apart.
    Other misses of early exercise are left to path dependence.
    """
    carry, surface, finer = model.carry, model.surface, model
    exposures = np.diff(carry.exposure(np.append(0.0, surface.expiries)), axis=0)
    earned = np.abs([exposures @ carry.rates, exposures @ carry.yields]).max()
    if (carry.dividend_times < surface.expiries[-1]).any() or earned > _MUCH_INTEREST:
        finer = _with_slices_split(finer)
    if surface.deviation(surface.expiries[-1]) > _HUGE_DEVIATION:
        finer = with_knots_doubled(finer)
    return None if finer is model else finer


def with_knots_doubled(model: LocalVol) -> LocalVol:
    """Nearly the same model, with a new knot between each two."""
    surface = model.surface
    knots = np.linspace(surface.knots[0], surface.knots[-1], 2 * len(surface.knots) - 1)
    log_vols = np.array([np.interp(knots, surface.knots, row) for row in surface.log_vols])
    return replace(model, surface=replace(surface, log_vols=log_vols))


def _with_slices_split(model: LocalVol) -> LocalVol:
    """Two slices for each one, parted at an ex-date or else half-way."""
    surface, ex_dates = model.surface, model.carry.dividend_times
    ends = surface.expiries
    begins = np.append(0.0, ends[:-1])
    parts = surface.clock.time_at((surface.clock.elapsed(begins) + surface.clock.elapsed(ends)) / 2)
    for n, (begin, end) in enumerate(zip(begins, ends, strict=True)):
        margin = (end - begin) / 20
        within = ex_dates[(ex_dates > begin + margin) & (ex_dates < end - margin)]
        parts[n] = within[0] if len(within) else parts[n]
    split = replace(
        surface, expiries=np.union1d(parts, ends), log_vols=surface.log_vols.repeat(2, 0)
    )
    return centred(replace(model, surface=split))


def _at_the_money_vols(carry: Carry, quotes: Quotes) -> tuple[Floats, Floats]:
    """Expiries and their vols. Early exercise only adds, so the cheaper side counts.

    Where it is a large part of both sides' prices even at no vol, the cheapest expiry counts.
    """
    options = quotes.options
    vols = implied_vol(carry, options, quotes.mid)
    distance = np.abs(np.log(options.strike / carry.forward(options.t)))
    large_premium = _zero_vol_premiums(carry, options) > _LARGE_PREMIUM * quotes.mid
    known = []
    for rows in options.by_expiry():
        solved = rows[np.isfinite(vols[rows])]
        near = solved[np.argsort(distance[solved])[: 2 * _NEAR_THE_MONEY]]
        sides = (near[options.sign[near] == sign] for sign in np.unique(options.sign[near]))
        if len(near):
            vol = min(np.median(vols[side]) for side in sides)
            known.append((options.t[rows[0]], vol, large_premium[near].mean() > _MOST_QUOTES))
    if not known:
        raise InputError(
            f"No quote has an implied vol at a spot of {carry.spot:g}. Check --spot and --rate, "
            "and that strikes and prices are in the same units."
        )
    times, values, is_unusable = np.array(known).T
    return times, np.where(is_unusable, values.min(), values)


def _zero_vol_premiums(carry: Carry, options: Vanillas) -> Floats:
    """What exercising today or at an ex-date adds, if the stock follows its forward."""

    def exercised(t: Floats) -> Floats:
        return carry.discount(t) * np.maximum(options.sign * (carry.forward(t) - options.strike), 0)

    dates = [0.0, *carry.dividend_times, *(carry.dividend_times - AFTER_THE_CLOSE).clip(0)]
    best = np.max([exercised(np.minimum(options.t, date)) for date in dates], axis=0)
    return np.asarray(options.american * (best - exercised(options.t)))


def with_slices_of(start: LocalVol, earlier: LocalVol, years_since: float) -> LocalVol:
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
