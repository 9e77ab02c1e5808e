"""Calendar arbitrage in the quotes, which no local-volatility surface can follow."""

from itertools import pairwise

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry


def calendar_breaks(
    carry: Carry, options: Vanillas, bid_vol: Floats, ask_vol: Floats
) -> list[tuple[int, int]]:
    """A row of each of two neighbouring expiries between which total variance σ²T falls.

    It falls if, at one strike over forward, the earlier bid lies above the later ask. Only quotes
    out of the money count, and one stray quote is not enough unless it is all there is.
    """
    moneyness = np.log(options.strike / carry.forward(options.t))
    usable = (options.sign * moneyness >= 0) & np.isfinite(bid_vol) & np.isfinite(ask_vol)
    smiles = [rows[usable[rows]] for rows in options.by_expiry() if usable[rows].any()]
    breaks = []
    for earlier, later in pairwise(rows[np.argsort(moneyness[rows])] for rows in smiles):
        later_ask = ask_vol[later] ** 2 * options.t[later]
        ceiling = np.interp(moneyness[earlier], moneyness[later], later_ask, np.inf, np.inf)
        falling = bid_vol[earlier] ** 2 * options.t[earlier] > ceiling
        if falling.sum() >= np.clip(np.isfinite(ceiling).sum(), 1, 2):
            breaks.append((int(earlier[0]), int(later[0])))
    return breaks
