"""Black's formula on the carry's forward, and its inverse. All arrays are (options,)."""

import numpy as np
from scipy.special import ndtr

from lovcli.arrays import Floats
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry

_VOL_BRACKET = (1e-4, 20.0)  # wider than any quoted vol, an expiry minutes away included
_BISECTIONS = 44  # 20 / 2⁴⁴ is 1e-12 of vol
# A time value under this share of the forward is rounding, and fixes no volatility.
_NEGLIGIBLE = 1e-8


def black_price(carry: Carry, options: Vanillas, vol: Floats) -> Floats:
    """European price D·η·(F·N(η·d₁) − K·N(η·d₂)), with η the option's sign."""
    deviation = vol * np.sqrt(options.t)
    value = undiscounted_price(carry.forward(options.t), options.strike, options.sign, deviation)
    return carry.discount(options.t) * value


def black_delta(carry: Carry, options: Vanillas, vols: Floats) -> Floats:
    """D·(∂F/∂S)·η·N(η·d₁), with η the option's sign."""
    deviation = vols * np.sqrt(options.t)
    d1 = np.log(carry.forward(options.t) / options.strike) / deviation + deviation / 2
    in_forward = options.sign * ndtr(options.sign * d1)
    return np.asarray(carry.discount(options.t) * carry.growth(options.t) * in_forward)


def black_vega(carry: Carry, options: Vanillas, vol: Floats) -> Floats:
    """∂price/∂σ = D·F·φ(d₁)·√T, in money for a whole unit of volatility."""
    forward, root_t = carry.forward(options.t), np.sqrt(options.t)
    d1 = np.log(forward / options.strike) / (vol * root_t) + vol * root_t / 2
    density = np.exp(-(d1**2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(carry.discount(options.t) * forward * density * root_t)


def implied_vol(carry: Carry, options: Vanillas, european_price: Floats) -> Floats:
    """The volatility that gives each European price; NaN where none does.

    Parity turns each option into the one out of the money, whose price is all time value, and
    bisection then cannot fail however flat the price is in σ.
    """
    forward, strike, root_t = carry.forward(options.t), options.strike, np.sqrt(options.t)
    intrinsic = np.maximum(options.sign * (forward - strike), 0.0)
    time_value = european_price / carry.discount(options.t) - intrinsic
    otm_sign = np.where(strike >= forward, 1.0, -1.0)
    low, high = (np.full(len(options), end) for end in _VOL_BRACKET)
    solvable = (time_value > _NEGLIGIBLE * forward) & (
        time_value < undiscounted_price(forward, strike, otm_sign, high * root_t)
    )
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = undiscounted_price(forward, strike, otm_sign, middle * root_t) > time_value
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.where(solvable, (low + high) / 2, np.nan)


def quoted_vol(carry: Carry, options: Vanillas, quote: Floats, premium: Floats) -> Floats:
    """The implied vol of a quote once its early-exercise premium is taken out.

    Every vol that is low enough gives an American option its intrinsic value, so a quote there has
    none: taking the model's premium from it would only give back the model's own vol.
    """
    intrinsic = options.sign * (carry.spot - options.strike) + _NEGLIGIBLE * carry.spot
    exercised = options.may_exercise_early(carry) & (quote <= intrinsic)
    return np.where(exercised, np.nan, implied_vol(carry, options, quote - premium))


def undiscounted_price(forward: Floats, strike: Floats, sign: Floats, deviation: Floats) -> Floats:
    """Black's formula for any arrays that broadcast; `deviation` is σ·√T."""
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return np.asarray(sign * (forward * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation))))
