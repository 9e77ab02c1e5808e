"""Flat-vol prices: Black's formula, its inverse, and a binomial tree. Arrays are (options,)."""

import numpy as np
from scipy.special import ndtr

from lovcli.arrays import Floats
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.market.curves import Carry

_VOL_BRACKET = (1e-4, 20.0)  # wider than any quoted vol, an expiry minutes away included
_BISECTIONS = 44  # 20 / 2⁴⁴ is 1e-12 of vol
# A time value under this share of the forward is rounding, and fixes no volatility.
_NEGLIGIBLE = 1e-8

_TREE_STEPS = 100  # the tree's error largely cancels between its American and its European price
_TREE_TOLERANCE = 0.0015  # of log-vol, which the premium hardly feels; each trial prices a tree
_TREE_VOLS = (0.01, 5.0)  # a mid that no vol in it gives takes the premium at the nearer end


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
    bisection then cannot fail however flat the price is in σ. SciPy's `find_root` is slower here.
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


def tree_premiums(carry: Carry, quotes: Quotes) -> Floats:
    """Early-exercise premiums in money by the usual method, which the paper sets against its own.

    Each quote gets the one flat vol at which a tree returns its mid, and the premium is that tree's
    American price less its European price. The tree sees no skew, takes the carry as flat to the
    expiry, and holds cash dividends in escrow.
    """
    from scipy.optimize.elementwise import find_root  # slow to import

    early = np.flatnonzero(quotes.options.may_exercise_early(carry))

    def error(log_vol: Floats, rows: Floats) -> Floats:
        left = quotes[rows.astype(np.intp)]
        return tree_price(carry, left.options, np.exp(log_vol), american=True) - left.mid

    low, high = np.log(_TREE_VOLS)
    root = find_root(error, (low, high), args=(early,), tolerances={"xatol": _TREE_TOLERANCE})
    vols = np.exp(np.where(root.success, root.x, np.where(root.f_bracket[0] > 0, low, high)))
    options = quotes.options[early]
    american, european = (tree_price(carry, options, vols, style) for style in (True, False))
    premiums = np.zeros(len(quotes))
    premiums[early] = american - european
    return premiums


def tree_price(carry: Carry, options: Vanillas, vol: Floats, american: bool) -> Floats:
    """Prices on a tree whose two branches are equally likely and straddle the forward."""
    dt, rate = options.t / _TREE_STEPS, carry.mean_rate(options.t)
    drift = rate - carry.mean_yield(options.t)
    move, discount = vol * np.sqrt(dt), np.exp(-rate * dt)
    due = (carry.dividend_times <= options.t[:, None]) * carry.dividends

    def escrow(n: int) -> Floats:
        ahead = carry.dividend_times - n * dt[:, None]
        return np.asarray((due * (ahead > 1e-12) * np.exp(-drift[:, None] * ahead)).sum(axis=1))

    down = np.exp(drift * dt - move) / np.cosh(move)
    ups = np.arange(_TREE_STEPS + 1)[:, None]
    spots = (carry.spot - escrow(0)) * down**_TREE_STEPS * np.exp(2 * move * ups)
    values = np.maximum(options.sign * (spots - options.strike), 0.0)
    for n in reversed(range(_TREE_STEPS)):
        values = discount / 2 * (values[:-1] + values[1:])
        if american:
            spots = spots[:-1] / down
            values = np.maximum(values, options.sign * (spots + (escrow(n) - options.strike)))
    return np.asarray(values[0])
