"""One underlying's market after some shocks, and the move that it made on a past day.

Shocks act on the quoted vols, which are held by strike and expiry date. With R the skew stickiness,
z a strike's standard deviations from the new forward, and N the normal distribution,

    σ′(K, T) = σ(K, T) + (R − 1)·∂σ/∂log K·log(S′/S) + vol(T) + skew(T)·(1 − 2·N(z)),

where the slope is that at the money. The local vol is then fitted to σ′.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.localvol.greeks.bumps import VOL_POINT, with_dividends_times, with_spot
from lovcli.localvol.matching import Matched, VolMatcher
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import at_the_money_skews, black_vols
from lovcli.localvol.rolling import INSTANT, rolled
from lovcli.market.shocks import Shock, added, factor

if TYPE_CHECKING:
    from lovcli.calibration.simulator import Simulator

NOTABLE_MISS = 0.25 * VOL_POINT
"""A larger miss is put down to an arbitrage. Other misses on real chains were under half of it."""

_LEAST_FORWARD = 0.01  # of the spot: under it, cash dividends have taken all of the stock
# A past day's move is sampled at these years to expiry and standard deviations. Under a week, a
# contract's vol moves mostly with the closed days that are left in its life.
_TENORS = np.array([7 / 365, 14 / 365, 1 / 12, 1 / 6, 1 / 4, 1 / 2, 3 / 4, 1, 1.5, 2, 3, 5, 10])
_DEVIATIONS = np.linspace(-3.0, 2.0, 11)


class ShockedMarkets:
    """The markets hold for so many years, the `horizon`.

    A model that ignores the surface has no `skew_stickiness`, and its vols are left alone.
    """

    def __init__(self, model: LocalVol, skew_stickiness: float | None, horizon: float) -> None:
        model = model.opened(horizon)
        self.model, self._stickiness = model, skew_stickiness
        self._matcher = cache(lambda years: VolMatcher(rolled(model, years) if years else model))

    @classmethod
    def of(cls, simulator: "Simulator", symbol: str, horizon: float) -> "ShockedMarkets":
        stickiness = simulator.settings.pricing.skew_stickiness_of(symbol)
        return cls(
            simulator.local_vol, stickiness if simulator.model.reads_surface else None, horizon
        )

    def after(self, shocks: Sequence[Shock], years: float = 0.0) -> Matched:
        """The market as it is seen so many years after the shocks."""
        today, expiries = self.model, self.model.surface.expiries
        if years + INSTANT >= today.surface.last_listed:
            raise InputError("every quoted option has expired by then. Give fewer days.")
        shocked, growth = self._with_carry_shocked(shocks), factor(shocks, "spot")
        later = rolled(shocked, years) if years else shocked
        if self._stickiness is None:
            return Matched(later, np.zeros(len(later.surface.expiries)), 0.0)
        is_past = any(shock.vol_ratios for shock in shocks)
        stickiness = 1.0 if is_past else self._stickiness

        def vols_at(left: Floats, strikes: Floats) -> Floats:
            t = left + years
            skews, deviations = (np.interp(t, expiries, x) for x in self._at_the_money)
            vols = black_vols(today, t, strikes) + (stickiness - 1) * skews * np.log(growth)
            for ratios in (shock.vol_ratios for shock in shocks if shock.vol_ratios):
                vols *= ratios(t, np.log(strikes / today.carry.forward(t)) / deviations)
            z = np.log(strikes / shocked.carry.forward(t)) / deviations
            tilts = added(shocks, "skew", t) * (1 - 2 * ndtr(z))
            return np.asarray(vols + added(shocks, "vol", t) + tilts)

        return self._matcher(years).matched(later.carry, vols_at)

    def _with_carry_shocked(self, shocks: Sequence[Shock]) -> LocalVol:
        model = with_spot(self.model, self.model.carry.spot * factor(shocks, "spot"))
        model = with_dividends_times(model, factor(shocks, "dividends"))
        knots = model.carry.knots
        rates = np.diff(knots * added(shocks, "rate", knots), prepend=0) / np.diff(knots, prepend=0)
        carry = replace(model.carry, rates=model.carry.rates + rates)
        if carry.forward(model.surface.expiries).min() < _LEAST_FORWARD * carry.spot:
            raise InputError("the cash dividends are then worth more than the stock. Cut them too.")
        return replace(model, carry=carry)

    @cached_property
    def _at_the_money(self) -> tuple[Floats, Floats]:
        """Each expiry's skew and standard deviation."""
        expiries = self.model.surface.expiries
        return at_the_money_skews(self.model, expiries), _deviations(self.model, expiries)


def past_move(
    symbol: str, earlier: LocalVol, later: LocalVol, years: float, horizon: float
) -> Shock:
    """The move between two fits, of the spot apart from dividends and of each contract's vol.

    These are what `explain` calls the parts spot and vols. The vols are read up to the horizon.
    """
    first = max(earlier.surface.expiries[0], later.surface.expiries[0] + years)
    tenors = np.unique(_TENORS.clip(first, max(first, horizon)))
    tenors = tenors[tenors > years + INSTANT]
    moneyness = np.exp(np.outer(_deviations(earlier, tenors), _DEVIATIONS))
    t = np.repeat(tenors, len(_DEVIATIONS))
    strikes = earlier.carry.forward(t) * moneyness.ravel()
    ratios = black_vols(later, t - years, strikes) / black_vols(earlier, t, strikes)
    smiles = np.nan_to_num(ratios, nan=1.0).reshape(moneyness.shape)
    return Shock(
        symbol,
        spot=later.carry.spot / rolled(earlier, years).carry.spot - 1,
        vol_ratios=_Ratios(tenors, smiles),
    )


class _Ratios:
    """A table (tenors, deviations), read off linearly and held flat beyond its edges."""

    def __init__(self, tenors: Floats, smiles: Floats) -> None:
        self._tenors, self._smiles = tenors, smiles

    def __call__(self, t: Floats, z: Floats) -> Floats:
        shares = [np.interp(t, self._tenors, peak) for peak in np.eye(len(self._tenors))]
        ratios = [np.interp(z, _DEVIATIONS, smile) for smile in self._smiles]
        return np.asarray(np.multiply(shares, ratios).sum(axis=0))


def _deviations(model: LocalVol, t: Floats) -> Floats:
    return np.asarray(black_vols(model, t, model.carry.forward(t)) * np.sqrt(t))
