"""De-Americanisation by a binomial tree: the usual method, which the paper sets against its own.

Each quote gets the one flat volatility at which a tree returns its mid, and the premium is that
tree's American price less its European price. The tree sees no skew, takes the carry as flat to the
expiry, and holds cash dividends in escrow.
"""

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.market.curves import Carry

_STEPS = 100  # the tree's error largely cancels between its American and its European price
_VOL_BRACKET = (0.01, 5.0)  # a mid that no vol in it gives takes the premium at the nearer end
_BISECTIONS = 12  # of log-vol, which leaves 0.15% of the vol; each prices a whole tree


def tree_premiums(carry: Carry, quotes: Quotes) -> Floats:
    """Early-exercise premiums, in money: (quotes,)."""
    early = quotes.options.may_exercise_early(carry)
    options, mid = quotes.options[early], quotes.mid[early]
    low, high = (np.full(len(options), end) for end in _VOL_BRACKET)
    for _ in range(_BISECTIONS):
        vol = np.sqrt(low * high)
        above = tree_price(carry, options, vol, american=True) > mid
        low, high = np.where(above, low, vol), np.where(above, vol, high)
    american, european = (tree_price(carry, options, high, style) for style in (True, False))
    premiums = np.zeros(len(quotes))
    premiums[early] = american - european
    return premiums


def tree_price(carry: Carry, options: Vanillas, vol: Floats, american: bool) -> Floats:
    """Prices on a tree whose two branches are equally likely and straddle the forward."""
    dt, rate = options.t / _STEPS, carry.mean_rate(options.t)
    drift = rate - carry.mean_yield(options.t)
    move, discount = vol * np.sqrt(dt), np.exp(-rate * dt)
    due = (carry.dividend_times <= options.t[:, None]) * carry.dividends

    def escrow(n: int) -> Floats:
        ahead = carry.dividend_times - n * dt[:, None]
        return np.asarray((due * (ahead > 1e-12) * np.exp(-drift[:, None] * ahead)).sum(axis=1))

    down = np.exp(drift * dt - move) / np.cosh(move)
    ups = np.arange(_STEPS + 1)[:, None]
    spots = (carry.spot - escrow(0)) * down**_STEPS * np.exp(2 * move * ups)
    values = np.maximum(options.sign * (spots - options.strike), 0.0)
    for n in reversed(range(_STEPS)):
        values = discount / 2 * (values[:-1] + values[1:])
        if american:
            spots = spots[:-1] / down
            values = np.maximum(values, options.sign * (spots + (escrow(n) - options.strike)))
    return np.asarray(values[0])
