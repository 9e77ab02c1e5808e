"""The carry that a fit starts from: as it was given, and then as put-call parity shows it.

Early-exercise premiums can hide parity, so American quotes also get a search. It takes an option to
be worth the most valuable European one that expires no later. That is exact at low vol, where
parity misleads most, and is cheap enough to search from far away.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats, Indices
from lovcli.errors import InputError
from lovcli.localvol.black import undiscounted_price
from lovcli.localvol.vanillas import Quotes
from lovcli.market import roots
from lovcli.market.calendar import AFTER_THE_CLOSE, ALWAYS_OPEN, NEW_YORK
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry

NEAR_THE_MONEY = 5  # strikes: their median survives two stale ones
# Only a guess to start from, where neither the user nor the forwards suggest a rate.
USUAL_RATE = 0.03
# A forward that grows this much slower than the rate shows a yield or a borrow cost. Early exercise
# of puts alone lowers the growth that parity reads, so a smaller gap is no evidence.
_MIN_VISIBLE_YIELD = 0.015
# Prior standard deviations of the rate: a funding spread if it is given, else the size of a rate.
_GIVEN_RATE_STD, _UNKNOWN_RATE_STD = 0.005, 0.05
# Starts for the wider search, across the rates and borrow costs that the tests' random chains draw.
_TRIAL_RATES = (-0.04, 0.0, 0.04, 0.08, 0.13, 0.18)
_TRIAL_YIELDS = (0.05, 0.1, 0.2, 0.3, 0.5, 0.7)
_DISCOUNTS = (0.3, 1.2)  # a slope of parity beyond these comes from stale quotes
_MAX_TENORS = 40  # of a curve, besides the expiries; each is two more parameters
# The prior of the regression on parity, so weak that it only settles a chain with one expiry.
_GROWTH_STD = 0.2
# How far a forward's growth to one expiry may be from its mean growth, since dividends are uneven.
_UNEVEN_GROWTH = 0.003
# A dividend that was not given is a share of the spot between these. A smaller gap is as likely a
# spot from another minute, and listed strikes are adjusted for a larger payment.
_DIVIDEND_SIZES = (0.002, 0.1)
_PLAIN_DIVIDEND = 0.005  # over this, American calls that do not refute the stated spot settle it
_SEASONAL_YIELD = 0.2  # the most that an index pays, a year, in the weeks when its stocks go ex

_EXPIRIES, _STRIKES = 5, 12  # at most 120 quotes: ample for the eight unknowns
# As shares of the life: closer early on, where a high carry puts the best exercise.
_EXERCISE_DATES = np.array([1e-8, 0.04, 0.15, 0.3, 0.5, 0.75, 1.0])
_FIRST_VOL = 0.4  # high, since a quote that the model exercises or finds worthless has no slope
# Prior standard deviations around a guess: a day's move, and the cost of a hard-to-borrow stock.
_SPOT_STD, _YIELD_STD = 0.02, 0.5
_HIGH_BORROW = 0.05  # above a usual rate, so that calls and not puts are exercised
_PASSES = 3  # each sets the scale of the robust loss from the errors that the last one left
# Flat vol misses an ordinary skew whatever the carry, so only a much better fit says anything.
_MAX_ERROR_RATIO = 0.5


class FirstCarry(NamedTuple):
    carry: Carry
    holds_spot: bool = False
    """Whether the spot is settled, so that the fit must not move it."""
    dividend: float = 0.0
    """The share of the spot that is taken to be paid before the first expiry, though not given."""
    attempts: tuple[str, ...] = ()


def given_carry(facts: ChainFacts, quotes: Quotes) -> Carry:
    """The spot, rates and yield as given. A missing rate is the one that parity suggests."""
    expiries = np.unique(quotes.options.t)
    knots = _with_tenors(expiries, np.array([point.years for point in facts.rates]))
    if facts.rates:
        accrued = knots * np.array([facts.zero_rate(t) for t in knots.tolist()])
        rates = np.diff(accrued, prepend=0.0) / np.diff(knots, prepend=0.0)
    else:
        rates = np.full(len(knots), USUAL_RATE if facts.rate is None else facts.rate)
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
    rates = carry.yields + _parity_growth(carry, quotes).growth
    return replace(carry, rates=rates) if rates[0] > -_MIN_VISIBLE_YIELD else carry


def _with_tenors(expiries: Floats, tenors: Floats) -> Floats:
    """Knots at which a carry holds a given curve: its points, and one for the flat rate beyond."""
    if not len(tenors):
        return expiries
    tenors = tenors[np.unique(np.linspace(0, len(tenors) - 1, _MAX_TENORS).round().astype(int))]
    tenors = np.append(tenors, 2 * max(tenors[-1], expiries[-1]))
    return np.union1d(expiries, tenors[np.abs(tenors[:, None] - expiries).min(axis=1) > 1e-6])


def first_carries(facts: ChainFacts, given: Carry, quotes: Quotes) -> Iterator[FirstCarry]:
    """The given carry, with the spot, and any large gap in the forwards, read from the quotes.

    Early exercise can throw that far off, or show a dividend. So American quotes may get several.
    """
    spot, growth, error, prepaid = _parity_growth(given, quotes)
    last = quotes.options.t.max(keepdims=True)
    gap = (given.mean_rate(last) - given.mean_yield(last))[0] - growth
    by_parity = replace(given, spot=spot)
    if facts.rates or gap > _MIN_VISIBLE_YIELD:
        by_parity = replace(by_parity, yields=given.yields + gap)
    if not quotes.options.american.any():
        # European quotes tell no more than parity, so the spot is the stated one as far as parity
        # allows. Left free, it would go wherever the surface's start led it.
        allowed = np.clip(facts.spot, min(spot, prepaid) * (1 - error), spot * (1 + error))
        settled = _at_spot(by_parity, spot if facts.spot_source == "parity" else allowed, quotes)
        yield _with_dividend(facts, by_parity, quotes, error) or FirstCarry(settled, True)
        return
    rate_std = 0.0 if facts.rates else _UNKNOWN_RATE_STD if facts.rate is None else _GIVEN_RATE_STD

    def searched(guesses: list[Carry]) -> Carry:
        carry = _search_carry(guesses, by_parity, quotes, rate_std)
        extra = carry.yields - given.yields
        if facts.rates or extra[0] > _MIN_VISIBLE_YIELD:
            return carry
        return replace(carry, rates=carry.rates - extra, yields=given.yields)

    first = searched([given])
    if paying := _with_dividend(facts, first, quotes, error):
        yield paying
        if paying.dividend > _PLAIN_DIVIDEND:
            return
    yield FirstCarry(first)
    if rate_std == _UNKNOWN_RATE_STD:
        others = [replace(given, rates=np.full_like(given.rates, rate)) for rate in _TRIAL_RATES]
    else:
        others = [replace(given, yields=given.yields + extra) for extra in _TRIAL_YIELDS]
    second = searched(others)
    gaps = np.abs([second.rates - first.rates, second.yields - first.yields])
    if gaps.max() > _MIN_VISIBLE_YIELD:
        yield FirstCarry(second, attempts=("second_carry",))


def _with_dividend(
    facts: ChainFacts, carry: Carry, quotes: Quotes, error: float
) -> FirstCarry | None:
    """The carry at the stated spot, if a dividend before the first expiry could explain the gap.

    Parity shows only forwards, so such a dividend passes for a lower spot. `error` is the relative
    one of the carry's spot.
    """
    first = quotes[quotes.options.t == quotes.options.t.min()]
    dividend, (least, most) = 1 - carry.spot / facts.spot, _DIVIDEND_SIZES
    if roots.is_european(facts.symbol):  # an index or a coin: those of the US pay evenly
        is_seasonal = facts.calendar not in (NEW_YORK, ALWAYS_OPEN)
        most = min(most, is_seasonal * _SEASONAL_YIELD * first.options.t[0])
    if facts.spot_source == "parity" or facts.dividends or not max(least, error) < dividend < most:
        return None
    # An American call is worth at least S − K, so two that are offered for less refute the spot.
    calls = first[first.options.american & (first.options.sign > 0)]
    if (calls.options.strike + calls.ask < facts.spot * (1 - least / 2)).sum() > 1:
        return None
    return FirstCarry(_at_spot(carry, facts.spot, quotes), True, dividend)


def _at_spot(carry: Carry, spot: float, quotes: Quotes) -> Carry:
    """The same forwards from another spot, with the difference as a yield to the first expiry."""
    t = quotes.options.t.min()
    extra = (carry.knots < t + AFTER_THE_CLOSE) * np.log(spot / carry.spot) / t
    return replace(carry, spot=float(spot), yields=carry.yields + extra)


class _ParityLine(NamedTuple):
    spot: float
    growth: float
    error: float
    """The spot's, relative: that of the best-known forward, carried back to today."""
    prepaid: float
    """That forward, discounted, which is the spot if nothing is paid by then."""


def _parity_growth(carry: Carry, quotes: Quotes) -> _ParityLine:
    """Fit log F = log(spot) + growth·t to the forwards that C − P = D·(F − K) gives."""
    rows = [(0.0, np.log(carry.spot), _SPOT_STD, 1.0)]
    for group in quotes.options.by_expiry():
        expiry = quotes[group]
        calls, puts = expiry[expiry.options.sign > 0], expiry[expiry.options.sign < 0]
        strikes, c, p = np.intersect1d(calls.options.strike, puts.options.strike, False, True)
        if not len(strikes):
            continue
        t = expiry.options.t[:1]
        near = np.argsort(np.maximum(calls.ask[c], puts.ask[p]))[:NEAR_THE_MONEY]
        gaps, discount = calls.mid[c] - puts.mid[p], carry.discount(t)[0]
        if not expiry.options.american.any():
            discount = _parity_discount(strikes, gaps) or discount
        forwards = (strikes + gaps / discount)[near]
        dividends = carry.spot * carry.growth(t) - carry.forward(t)
        error = np.median((calls.half_spread[c] + puts.half_spread[p])[near]) / carry.spot
        if (grown := np.median(forwards) + dividends[0]) > 0:
            rows.append((t[0], np.log(grown), error, discount))
    times, log_forwards, errors, discounts = np.array(rows).T
    with_uneven = np.hypot(errors, _UNEVEN_GROWTH * times)
    if not quotes.options.american.any():  # their spot is then held, so near expiries must set it
        errors = with_uneven
    # The last row is the prior on the growth, as the first is on the spot.
    design = np.vstack([np.stack([1 / errors, times / errors], axis=1), [0.0, 1 / _GROWTH_STD]])
    target = np.append(log_forwards / errors, (carry.rates[0] - carry.yields[0]) / _GROWTH_STD)
    log_spot, growth = np.linalg.lstsq(design, target)[0]
    best = with_uneven.argmin()
    prepaid = discounts[best] * np.exp(log_forwards[best])
    return _ParityLine(*map(float, (np.exp(log_spot), growth, with_uneven[best], prepaid)))


def _parity_discount(strikes: Floats, gaps: Floats) -> float | None:
    """D = −∂(C − P)/∂K of European options: the median slope between strikes far apart.

    A guessed rate would bias the forwards, and with them the spot that the fit is then held to.
    """
    if len(strikes) < NEAR_THE_MONEY:
        return None
    half = len(strikes) // 2
    slope = np.median((gaps[:-half] - gaps[half:]) / (strikes[half:] - strikes[:-half]))
    return float(slope) if _DISCOUNTS[0] < slope < _DISCOUNTS[1] else None


def _search_carry(guesses: list[Carry], by_parity: Carry, quotes: Quotes, rate_std: float) -> Carry:
    """A guess with its spot and curves shifted, if flat vols fit that far better than `by_parity`.

    `rate_std` is the prior standard deviation of the rates around a guess's.
    """
    subset, prior_stds = quotes[_thinned(quotes)], np.array([_SPOT_STD, rate_std, _YIELD_STD])
    _, parity_error = _FlatVolFit(by_parity, subset).fitted(np.zeros(3), 0.0)
    best, least = by_parity, _MAX_ERROR_RATIO * parity_error
    for guess in guesses:
        # Under a heavy borrow cost the calls are all exercised, and only the puts show the forward.
        sample, by_puts = _FlatVolFit(guess, subset), _yield_shown_by_puts(guess, quotes)
        for first_yield in [0.0, by_puts] if by_puts > _HIGH_BORROW else [0.0]:
            shifts, error = sample.fitted(prior_stds, first_yield)
            if error < least:
                best, least = sample.shifted(shifts), error
    return best


def _yield_shown_by_puts(guess: Carry, quotes: Quotes) -> float:
    """The most extra yield that the longest puts allow, since P ≥ D·(K − F)."""
    puts = quotes[(quotes.options.sign < 0) & (quotes.options.t == quotes.options.t.max())]
    t = puts.options.t
    least = (puts.options.strike - puts.mid / guess.discount(t)) / guess.forward(t)
    return float(-np.log(least.max()) / t[0]) if (least > 0).any() else 0.0


class _FlatVolFit:
    """The unknowns are the shifts of log-spot, rates and yields, then a log-vol an expiry."""

    def __init__(self, guess: Carry, quotes: Quotes) -> None:
        self._guess, self._options, self._mid = guess, quotes.options, quotes.mid
        expiries, self._expiry = np.unique(quotes.options.t, return_inverse=True)
        # A call is exercised just before a dividend, and a put just after.
        around = np.append(guess.dividend_times - AFTER_THE_CLOSE, guess.dividend_times).clip(1e-12)
        self._dates = np.hstack(
            [np.outer(expiries, _EXERCISE_DATES), np.minimum(around, expiries[:, None])]
        )
        self._root_times = np.sqrt(_dividend_adjusted_time(guess, self._dates))
        self._unit = guess.spot * np.sqrt(quotes.options.t)
        self._least_noise = float(np.median(quotes.half_spread / self._unit))

    def shifted(self, shifts: Floats) -> Carry:
        guess, (spot, rate, extra) = self._guess, shifts
        spot = guess.spot * float(np.exp(spot))
        return replace(guess, spot=spot, rates=guess.rates + rate, yields=guess.yields + extra)

    def fitted(self, prior_stds: Floats, first_yield: float) -> tuple[Floats, float]:
        """The best shifts, (3,), and the typical error that they leave, over spot·√T."""
        from scipy.optimize import least_squares  # slow to import

        def residuals(x: Floats, noise: float) -> Floats:
            z = self._errors(prior_stds * x[:3], x[3:]) / noise
            return np.append(z / (1 + z**2) ** 0.25, x[:3])

        x = np.append(
            [0, 0, first_yield / _YIELD_STD], np.full(len(self._dates), np.log(_FIRST_VOL))
        )
        noise = self._noise(prior_stds, x) / 10
        for _ in range(_PASSES):
            # Convergence is not needed: x is only a start, and is judged by the error it leaves.
            x = least_squares(residuals, x, args=(noise,), ftol=1e-3, max_nfev=30).x
            noise = self._noise(prior_stds, x)
        return prior_stds * x[:3], noise

    def _noise(self, prior_stds: Floats, x: Floats) -> float:
        errors = np.abs(self._errors(prior_stds * x[:3], x[3:]))
        return float(max(np.quantile(errors, 0.75), self._least_noise))

    def _errors(self, shifts: Floats, log_vols: Floats) -> Floats:
        carry, dates, options = self.shifted(shifts), self._dates, self._options
        forward = np.maximum(carry.forward(dates.ravel()), 1e-6 * carry.spot).reshape(dates.shape)
        deviation = np.exp(log_vols.clip(-8, 3))[:, None] * self._root_times
        prices = carry.discount(dates)[self._expiry] * undiscounted_price(
            forward[self._expiry],
            options.strike[:, None],
            options.sign[:, None],
            deviation[self._expiry],
        )
        european = prices[:, len(_EXERCISE_DATES) - 1]
        price = np.where(options.american, prices.max(axis=1), european)
        return np.asarray((price - self._mid) / self._unit)


def _dividend_adjusted_time(carry: Carry, t: Floats) -> Floats:
    """The time that gives the variance of log-spot at t.

    A cash dividend lowers the forward but not the standard deviation of the spot. So with
    m = F / growth it is ∫m(s)² ds / m(t)².
    """
    ends = np.append(carry.dividend_times, np.inf)
    starts = np.append(0.0, ends[:-1])
    levels = np.maximum(carry.forward(starts) / carry.growth(starts), 1e-3 * carry.spot)
    years = (np.minimum(t[..., None], ends) - starts).clip(min=0)
    return np.asarray(years @ levels**2 / levels[np.searchsorted(ends, t, "right")] ** 2)


def _thinned(quotes: Quotes) -> Indices:
    """A few calls and puts of a few expiries, evenly spread."""

    def spread(count: int, most: int) -> Indices:
        return np.unique(np.linspace(0, count - 1, most).round().astype(np.intp))

    options, chosen = quotes.options, []
    expiries = options.by_expiry()
    for rows in (expiries[n] for n in spread(len(expiries), _EXPIRIES)):
        for sign in np.unique(options.sign[rows]):
            side = rows[options.sign[rows] == sign]
            chosen.append(side[options.strike[side].argsort()][spread(len(side), _STRIKES)])
    return np.hstack(chosen)
