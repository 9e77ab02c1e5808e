"""A first carry for American quotes whose early-exercise premiums hide put-call parity.

An American option is worth about the most valuable European one that expires no later. That is
exact at low vol, where parity misleads most, and is cheap enough to search from far away.
"""

from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats, Indices
from lovcli.localvol.black import undiscounted_price
from lovcli.localvol.vanillas import Quotes
from lovcli.market.calendar import AFTER_THE_CLOSE
from lovcli.market.curves import Carry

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


def search_carry(guesses: list[Carry], by_parity: Carry, quotes: Quotes, rate_std: float) -> Carry:
    """A guess with its spot and curves shifted, if flat vols fit that far better than `by_parity`.

    `rate_std` is the prior standard deviation of the rates around a guess's.
    """
    subset, prior_stds = quotes[_thinned(quotes)], np.array([_SPOT_STD, rate_std, _YIELD_STD])
    best, least = (
        by_parity,
        _MAX_ERROR_RATIO * _FlatVolFit(by_parity, subset).fitted(np.zeros(3), 0.0)[1],
    )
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
