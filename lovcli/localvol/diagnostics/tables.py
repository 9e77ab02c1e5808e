"""The fitted model as tables that other tools can read."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.localvol.black import implied_vol, quoted_vol
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.forward import ForwardSolver
from lovcli.localvol.pde.grids import SpotGrid
from lovcli.localvol.pde.prices import REFINEMENT
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.market.curves import Carry

# Fine enough that another pricer, interpolating linearly, reprices the listed options.
_SPOTS = 401
_TIMES = 120
_BESIDE = 1e-6  # years: a jump of the vol is drawn by a time this far to each side of it
_SMILE_DEVIATIONS = 3.0  # to each side of the forward: about as far as options have bids
_SMILE_POINTS = 61  # a tenth of a deviation apart


def surface_table(model: LocalVol) -> pd.DataFrame:
    """`t`, `spot`, `local_vol` on a grid fine enough to be interpolated linearly.

    A vol that fell every weekend would alias with another pricer's time steps. So closed days
    are spread over the period between two expiries, which leaves the variance at each as it is.
    `variance_time` and `vol_on_clock` give the surface without any clock, for the exact model.
    """
    clock = model.surface.clock.evened_between(model.surface.expiries)
    surface = replace(model.surface, clock=clock)
    first, last = surface.expiries[[0, -1]]
    opens, closes = surface.blend_times
    blends = opens + (closes - opens) * np.linspace(0, 1, 7)[:, None]
    even = clock.time_at(clock.elapsed(last) * np.linspace(0, 1, _TIMES) ** 2)
    jumps = clock.breakpoints[clock.breakpoints <= last + _BESIDE]
    before, after = jumps - _BESIDE, jumps[jumps < last - _BESIDE] + _BESIDE
    bends = [blends.ravel(), surface.expiries, surface.detour[0]]
    times = _distinct(np.hstack([even, *bends, before, after]))
    # The pace at the last expiry is that of the period which it ends.
    pace = clock.rate(*[np.minimum(times, last - _BESIDE)] * 2)
    spots = SpotGrid.covering(model, first, 2 * last, _SPOTS).nodes
    on_clock = np.sqrt(surface.variance_on_clock(times, times, spots))
    return pd.DataFrame(
        {
            "t": np.repeat(times, len(spots)),
            "spot": np.tile(spots, len(times)),
            "local_vol": (np.sqrt(pace)[:, None] * on_clock).ravel(),
            "variance_time": np.repeat(clock.elapsed(times), len(spots)),
            "vol_on_clock": on_clock.ravel(),
        }
    )


def curves(model: LocalVol) -> pd.DataFrame:
    """`t`, `discount`, `forward`, `variance_time` on every day and expiry, up to the last."""
    carry, expiries = model.carry, model.surface.expiries
    t = _distinct(np.hstack([np.arange(np.ceil(expiries[-1] * 365)) / 365, expiries]))
    return pd.DataFrame(
        {
            "t": t,
            "discount": carry.discount(t),
            "forward": carry.forward(t),
            "variance_time": model.surface.clock.elapsed(t),
        }
    )


def carry_table(carry: Carry, t: Floats) -> pd.DataFrame:
    """From today to each t: the rate, the yield, and what a holder of the stock earns.

    `dividends_and_borrow` is spot − D·F, in money today, and `cash_dividends` the given ones' part.
    """
    discount, forward = carry.discount(t), carry.forward(t)
    today = carry.dividends * carry.discount(carry.dividend_times)
    return pd.DataFrame(
        {
            "t": t,
            "forward": forward,
            "rate": carry.mean_rate(t),
            "yield": carry.mean_yield(t),
            "cash_dividends": (carry.dividend_times <= t[:, None]) @ today,
            "dividends_and_borrow": carry.spot - discount * forward,
        }
    )


def smile_table(model: LocalVol, expiries: Floats) -> pd.DataFrame:
    """`t`, `strike`, `forward`, `implied_vol`: the model's European smile at each expiry."""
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
    """Sorted, without the near duplicates that would break another pricer's interpolation."""
    times = np.sort(times)
    return times[np.diff(times, append=np.inf) > 1e-7]
