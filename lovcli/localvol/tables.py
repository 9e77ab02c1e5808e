"""The fitted model as tables that other tools can read."""

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.localvol.black import implied_vol, quoted_vol
from lovcli.localvol.forward import ForwardSolver
from lovcli.localvol.grids import SpotGrid
from lovcli.localvol.model import LocalVol
from lovcli.localvol.prices import REFINEMENT
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.market.curves import Carry

_SPOTS = 401
_TIMES = 120
_SMILE_POINTS = 61
_SMILE_DEVIATIONS = 3.0


def surface_table(model: LocalVol) -> pd.DataFrame:
    """`t`, `spot`, `local_vol` on a grid fine enough to be interpolated linearly."""
    surface = model.surface
    first, last = surface.expiries[[0, -1]]
    opens, closes = surface.blend_times
    blends = opens + (closes - opens) * np.linspace(0, 1, 7)[:, None]
    even = last * np.linspace(0, 1, _TIMES) ** 2
    times = _distinct(np.hstack([even, blends.ravel(), surface.expiries]))
    spots = SpotGrid.covering(model, first, 2 * last, _SPOTS).nodes
    return pd.DataFrame(
        {
            "t": np.repeat(times, len(spots)),
            "spot": np.tile(spots, len(times)),
            "local_vol": surface.vol(times, spots).ravel(),
        }
    )


def curve_table(carry: Carry) -> pd.DataFrame:
    """`t`, `discount`, `forward` on every day from now to the last expiry, and at each expiry."""
    days = np.arange(np.ceil(carry.knots[-1] * 365)) / 365
    t = _distinct(np.hstack([days, carry.knots]))
    return pd.DataFrame({"t": t, "discount": carry.discount(t), "forward": carry.forward(t)})


def smile_table(model: LocalVol) -> pd.DataFrame:
    """`t`, `strike`, `forward`, `implied_vol`: the model's European smile at each expiry."""
    expiries = model.surface.expiries
    reach = np.array([_SMILE_DEVIATIONS * model.deviation(t) for t in expiries])
    moneyness = np.outer(reach, np.linspace(-1, 1, _SMILE_POINTS)).ravel()
    t = np.repeat(expiries, _SMILE_POINTS)
    forward = model.carry.forward(t)
    strike = forward * np.exp(moneyness)
    options = Vanillas(t, strike, np.where(moneyness < 0, -1.0, 1.0), np.zeros(len(t), bool))
    vols = implied_vol(
        model.carry, options, ForwardSolver(model, options, REFINEMENT).prices(model)
    )
    return pd.DataFrame({"t": t, "strike": strike, "forward": forward, "implied_vol": vols})


def european_quotes(carry: Carry, quotes: Quotes, premiums: Floats) -> pd.DataFrame:
    """Bids and asks less their early-exercise premiums, with their Black vols."""
    table = {"premium": premiums, "bid": quotes.bid - premiums, "ask": quotes.ask - premiums}
    for side in ("bid", "mid", "ask"):
        table[f"{side}_vol"] = quoted_vol(carry, quotes.options, getattr(quotes, side), premiums)
    return pd.DataFrame(table)


def _distinct(times: Floats) -> Floats:
    """Sorted, without the near twins that would break another pricer's interpolation."""
    times = np.sort(times)
    return times[np.diff(times, append=np.inf) > 1e-7]
