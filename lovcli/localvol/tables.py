"""The fitted model as tables that other tools can read."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.localvol.black import quoted_vol
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.backward import ExpiryGrids, sweep
from lovcli.localvol.pde.grids import SpotGrid
from lovcli.localvol.pde.prices import black_vols
from lovcli.localvol.pde.scheme import build_steps
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.market.curves import Carry

# Fine enough that another pricer, interpolating linearly, reprices the listed options.
_SPOTS = 501
_TIMES = 120
_YEARS = 10.0  # that the tables reach at least, which few notes outlive
_BESIDE = 1e-6  # years: a jump of the vol is drawn by a time this far to each side of it
_SMILE_DEVIATIONS = 3.0  # to each side of the forward: about as far as options have bids
_SMILE_POINTS = 61  # a tenth of a deviation apart
_BOUNDARY_EXPIRIES = 3  # the first, the middle and the last: as many as one figure can show
_BOUNDARY_REFINEMENT = 12.0  # it is read between nodes, with no extrapolation to help it


def surface_table(model: LocalVol) -> pd.DataFrame:
    """`t`, `spot`, `local_vol` on a grid fine enough to be interpolated linearly.

    A vol that fell every weekend would alias with another pricer's time steps. So closed days
    are spread over the period between two expiries, which leaves the variance at each as it is.
    `variance_time` and `vol_on_clock` give the surface without any clock, for the exact model.
    """
    expiries, last = model.surface.expiries, _horizon(model)
    clock = model.surface.clock.evened_between(np.union1d(model.surface.ends, last))
    surface = replace(model.surface, clock=clock)
    opens, closes = surface.blend_times
    blends = opens + (closes - opens) * np.linspace(0, 1, 7)[:, None]
    even = clock.time_at(clock.elapsed(expiries[-1]) * np.linspace(0, 1, _TIMES) ** 2)
    later = np.geomspace(expiries[-1], last, _TIMES // 3)
    jumps = clock.breakpoints
    bends = [blends.ravel(), expiries, surface.detour[0], jumps - _BESIDE, jumps + _BESIDE]
    times = _distinct(np.hstack([even, later, *bends]).clip(0, last))
    # The pace at the last time is that of the period which it ends.
    pace = clock.rate(*[np.minimum(times, last - _BESIDE)] * 2)
    spots = SpotGrid.covering(model, expiries[0], max(last, 2 * expiries[-1]), _SPOTS).nodes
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
    """`t`, `discount`, `forward`, `variance_time` on every day and every expiry."""
    carry, expiries = model.carry, model.surface.expiries
    t = _distinct(np.hstack([np.arange(np.floor(_horizon(model) * 365) + 1) / 365, expiries]))
    return pd.DataFrame(
        {
            "t": t,
            "discount": carry.discount(t),
            "forward": carry.forward(t),
            "variance_time": model.surface.clock.elapsed(t),
        }
    )


def exports(model: LocalVol) -> dict[str, pd.DataFrame]:
    """Return the tables that another pricer needs, by their names in a run."""
    return {"localvol": surface_table(model), "curve": curves(model)}


def _horizon(model: LocalVol) -> float:
    return max(float(model.surface.expiries[-1]), _YEARS)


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
    vols = black_vols(model, t, strike)
    return pd.DataFrame({"t": t, "strike": strike, "forward": forward, "implied_vol": vols})


def european_quotes(carry: Carry, quotes: Quotes, premiums: Floats) -> pd.DataFrame:
    """Bids and asks less their early-exercise premiums, with their Black vols."""
    table = {"premium": premiums, "bid": quotes.bid - premiums, "ask": quotes.ask - premiums}
    for side in ("bid", "mid", "ask"):
        table[f"{side}_vol"] = quoted_vol(carry, quotes.options, getattr(quotes, side), premiums)
    return pd.DataFrame(table)


def boundary_table(model: LocalVol, options: Vanillas) -> pd.DataFrame:
    """`type`, `strike`, `maturity`, `t`, `spot` of the at-the-money options of three expiries.

    A put is exercised below `spot` and a call above. Dates with no exercise have no row.
    """
    early = options[options.may_exercise_early(model.carry)]
    expiries = early.by_expiry()
    rows = []
    for position in np.unique(
        np.linspace(len(expiries) - 1, 0, _BOUNDARY_EXPIRIES).round().astype(int)
    ):
        expiry = early[expiries[position]] if expiries else early
        for sign in np.unique(expiry.sign):
            side = expiry[expiry.sign == sign]
            option = side[np.abs(side.strike - model.carry.spot).argsort()[:1]]
            label = ("call" if sign > 0 else "put", option.strike[0], option.t[0])
            rows += [(*label, *point) for point in _boundary(model, option)]
    return pd.DataFrame(rows, columns=["type", "strike", "maturity", "t", "spot"])


def _boundary(model: LocalVol, option: Vanillas) -> list[tuple[float, float]]:
    grid, timeline = ExpiryGrids(model, option.t[0], follow_forward=True)(_BOUNDARY_REFINEMENT)
    steps = build_steps(model, grid, timeline)
    # Nodes are ordered from the deepest in the money, so that calls and puts read alike.
    order = slice(None, None, -int(option.sign[0]))
    points = []
    for step, layer in zip(reversed(steps), sweep(grid, steps, option), strict=True):
        nodes = step.scale * grid.nodes[order]
        payoff = option.payoff(nodes)[0]
        exercised = np.flatnonzero(((layer.exercise_gain[0, order] > 0) & (payoff > 0))[1:-3]) + 1
        if len(exercised):
            near = slice(exercised[-1], exercised[-1] + 3)
            points.append(
                (step.start, _contact(nodes[near], (layer.values[0, order] - payoff)[near]))
            )
    return points[::-1]


def _contact(nodes: Floats, time_value: Floats) -> float:
    """The boundary near the first of 3 nodes. By smooth pasting, √(time value) is linear there."""
    near, far = np.sqrt(np.maximum(time_value[1:], 0.0))
    gaps_back = np.clip(near / (far - near), 0.0, 2.0) if far > near else 1.0
    return float(nodes[1] - gaps_back * (nodes[2] - nodes[1]))


def _distinct(times: Floats) -> Floats:
    """Sorted, without the near duplicates that would break another pricer's interpolation."""
    times = np.sort(times)
    return times[np.diff(times, append=np.inf) > 1e-7]
