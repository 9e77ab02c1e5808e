"""Risk to the quoted implied vols, as moves of the surface that the fit's Jacobian gives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import cache, partial

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.black import black_price, black_vega, implied_vol
from lovcli.localvol.greeks.bumps import (
    VOL_POINT,
    Bump,
    Bumps,
    along_log_vols,
    with_log_vols_moved,
    with_spot,
)
from lovcli.localvol.greeks.response import SurfaceResponse
from lovcli.localvol.matching import options_across
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.forward import ForwardSolver
from lovcli.localvol.pde.prices import at_the_money_skews
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.risk.greeks import HEDGE_DELTA, STICKY_STRIKE

# The PDE gives only vols to take vegas at, and differences on one grid, in which its error cancels.
_REFINEMENT = 1.5
_SPOT_BUMP = 1e-4  # of the spot; a central difference then errs by its square
# A second difference needs a bump that spans several of the PDE's nodes. This one is in standard
# deviations of the first expiry held, whose prices bend soonest.
_CURVATURE_BUMP = 0.2
# The sticky-strike gamma holds the vols of expiries down to this share of a contract's life. It
# has little vega in shorter ones, and their sharp smiles would add large terms that cancel only on
# a grid far finer than its own.
_SHORTEST_HELD = 0.25
# A Taylor series in the spot's move holds only while it changes a log-vol by less than about this.
# A short expiry's slice gets there first, and is held there.
_LARGEST_LOG_VOL_CHANGE = 1.0


class QuotedVols:
    """Bumps of the surface that move the quotes' implied vols as asked. Arrays are (quotes,).

    As far as the model is `opened`, options after the last expiry are held and moved too.
    """

    def __init__(self, model: LocalVol, quotes: Quotes, settings: LocalVolSettings) -> None:
        expiries, self._n_listed = model.surface.expiries, len(quotes)
        assumed = options_across(model, expiries[expiries > model.surface.last_listed])
        quotes = _with_calls(quotes, assumed)
        self._model, self._options = model, quotes.options
        self._solver = ForwardSolver(model, quotes.options, _REFINEMENT)
        self._response = SurfaceResponse(model, quotes, settings)
        self._vols = implied_vol(model.carry, quotes.options, self._solver.prices(model))
        self._vegas = VOL_POINT * np.nan_to_num(black_vega(model.carry, quotes.options, self._vols))
        self.vols, self.vegas = self._vols[: self._n_listed], self._vegas[: self._n_listed]
        """The model's vols, NaN where there is no time value; and Black's vegas for a point."""

    def bump(self, points: Floats) -> Bump:
        """One unit adds so many vol points to each quote.

        After the last expiry it adds their mean over time, at as many deviations from the forward.
        """
        model, t, listed = self._model, self._options.t, slice(self._n_listed)
        z = np.log(self._options.strike / model.carry.forward(t)) / model.surface.deviation(t)
        later, times = z[listed.stop :], np.unique(t[listed])
        mean, shares = np.zeros(len(later)), np.diff(times, prepend=0) / times[-1]
        for rows, share in zip(self._options[listed].by_expiry(), shares, strict=True):
            in_order = rows[z[rows].argsort()]
            mean += share * np.interp(later, z[in_order], points[in_order])
        return self._bump(np.append(points, mean))

    def bump_by(self, changes_at: Callable[[Floats, Floats], Floats]) -> Bump:
        """One unit adds to each vol what the function gives for its time and its strike."""
        return self._bump(changes_at(self._options.t, self._options.strike) / VOL_POINT)

    def _bump(self, points: Floats) -> Bump:
        moved = self._options.t[points != 0].min(initial=np.inf)
        # A slice is blended with the one before, so that one's quotes are the last to hold still.
        earlier = np.unique(self._options.t[self._options.t < moved])
        felt_after = np.append([0.0, 0.0], earlier)[len(earlier)] if points.any() else np.inf
        return along_log_vols(self._model, self._response.to(self._vegas * points), felt_after)

    def holding_vols(self, bump: Bump) -> Bump:
        """A bump of the carry, with the surface moving so that the quoted vols do not."""
        mispricing = self._mispricing(bump.moved(bump.size)) - self._mispricing(self._model)
        change = self._response.to(mispricing / bump.size)
        return bump._replace(moved=lambda x: with_log_vols_moved(bump.moved(x), x * change))

    def vega_by_expiry(self, expiries: Sequence[object]) -> dict[str, Bump]:
        """Under each `vega_name`, given each quote's date."""
        dates = np.array(expiries)
        return {vega_name(each): self.bump(1.0 * (dates == each)) for each in dict.fromkeys(dates)}

    def with_market_greeks(self, bumps: Bumps, skew_stickiness: float) -> Bumps:
        """Market vega, and what the surface's move adds to the Greeks in the spot.

        With skew stickiness R, the vols of each expiry move by (R − 1)·skew·dS/S, where the skew is
        ∂vol/∂log K at the money. That is what the hedge delta adds to the sticky-strike one.
        """
        per_skew = (skew_stickiness - 1) / self._model.carry.spot
        slopes = {
            "market_vega": self._bump(np.ones(len(self._options))),
            HEDGE_DELTA: self.bump_by(lambda t, _: per_skew * at_the_money_skews(self._model, t)),
        }
        return self.with_sticky_strike(bumps.with_slopes(slopes))

    def with_sticky_strike(self, bumps: Bumps) -> Bumps:
        """What the sticky-strike delta and gamma need."""
        model, step = self._model, _SPOT_BUMP * self._model.carry.spot
        up, down = (self._mispricing(with_spot(model, model.carry.spot + x)) for x in (step, -step))
        delta = along_log_vols(model, self._response.to((up - down) / (2 * step)))
        expiries, holding_from = np.unique(self._options.t), cache(self._holding_from)

        def for_life(life: float) -> Callable[[float], LocalVol]:
            # Rounded to a power of two, so that contracts of like lives share one.
            shortest = 2 ** np.floor(np.log2(_SHORTEST_HELD * life))
            return holding_from(expiries[max((expiries <= shortest).sum() - 1, 0)])

        return replace(bumps.with_slopes({STICKY_STRIKE: delta}), sticky_strike=for_life)

    def _holding_from(self, first: float) -> Callable[[float], LocalVol]:
        """The market at a nearby spot, in which the vols of expiries from `first` on are unmoved.

        For a move x of log-spot, the surface moves with the spot and its log-vols gain
        θ′·x + θ″·x²/2. θ′ is the response to the slope of the mispricing in x, and θ″ to the
        curvature that θ′ leaves.
        """
        model, response = self._model, self._response.holding_only(self._options.t >= first)

        def moved(x: float, change: Floats | float) -> LocalVol:
            surface, growth = model.surface, math.exp(x)
            log_vols, centre = surface.log_vols + change, surface.centre * growth
            shifted = replace(model, surface=replace(surface, log_vols=log_vols, centre=centre))
            return with_spot(shifted, model.carry.spot * growth)

        up, down = (self._mispricing(moved(x, 0.0)) for x in (_SPOT_BUMP, -_SPOT_BUMP))
        slope = response.to((up - down) / (2 * _SPOT_BUMP))
        step = _CURVATURE_BUMP * model.deviation(first)
        up, down = (self._mispricing(moved(x, slope * x)) for x in (step, -step))
        curvature = response.to((up - 2 * self._mispricing(model) + down) / step**2)

        def market_at(spot: float) -> LocalVol:
            x = math.log(spot / model.carry.spot)
            change = (slope * x + curvature * x**2 / 2) / _LARGEST_LOG_VOL_CHANGE
            return moved(x, _LARGEST_LOG_VOL_CHANGE * np.tanh(change))

        return market_at

    def _mispricing(self, market: LocalVol) -> Floats:
        """Black's prices at today's vols, less that market's."""
        black = black_price(market.carry, self._options, self._vols)
        return np.nan_to_num(black - self._solver.prices(market))


def _with_calls(quotes: Quotes, more: Vanillas) -> Quotes:
    """With locked quotes of calls at those expiries and strikes. Any fit gives calls a weight."""
    added = replace(more, sign=np.ones(len(more)))
    options = Vanillas(*map(np.append, astuple(quotes.options), astuple(added)))
    bid, ask = (np.append(prices, np.zeros(len(more))) for prices in (quotes.bid, quotes.ask))
    return Quotes(options, bid, ask)


def no_vol_bumps(bumps: Bumps, model: LocalVol, expiries: Sequence[object] = ()) -> Bumps:
    """For a model that ignores the surface, and so has no risk to it."""
    names = ["vega", "market_vega", STICKY_STRIKE, HEDGE_DELTA, *map(vega_name, expiries)]
    still = dict.fromkeys(names, Bump(lambda units: model, 1.0, felt_after=np.inf))
    return replace(bumps.with_slopes(still), sticky_strike=lambda life: partial(with_spot, model))


def vega_name(expiry: object) -> str:
    return f"market_vega {expiry}"
