"""The surfaces that a fit starts from: flat slices, an earlier day's, or a finer copy of a fit."""

from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.localvol.black import implied_vol
from lovcli.localvol.clock import Clock
from lovcli.localvol.fit.first_carry import NEAR_THE_MONEY
from lovcli.localvol.model import LocalVol
from lovcli.localvol.surface import Surface
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.market.calendar import AFTER_THE_CLOSE
from lovcli.market.curves import Carry

_HUGE_DEVIATION = 1.0  # σ·√T: the usual knots are then a factor of 1.5 apart in spot
_MUCH_INTEREST = 0.03  # rate or yield times a slice's years: seven months at 5%
# An expiry's Black vols are unusable if, for this share of its quotes at the money, the premium at
# zero vol is over this share of the price. At the money, price and vol are in proportion.
_MOST_QUOTES, _LARGE_PREMIUM = 0.75, 0.25
_DETOUR_POINTS = 33  # even in √t, as the width is; they place knots, so need not be exact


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
        near = solved[np.argsort(distance[solved])[: 2 * NEAR_THE_MONEY]]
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
