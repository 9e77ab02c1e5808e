"""Local-vol markets near a given one, and the Greeks that are slopes toward them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.grids import Timeline
from lovcli.market.curves import Carry

VOL_POINT = 0.01
BASIS_POINT = 1e-4
DAY = 1 / 365
STICKY_STRIKE_GAMMA = "sticky_strike_gamma"
# The most by which a simulated bump changes any vol, as a share of that vol. Prices are linear
# over it to about as much.
_LARGEST_CHANGE = 0.01


class Bump(NamedTuple):
    """A Greek, as the slope of a price along `moved`."""

    moved: Callable[[float], LocalVol]
    """The market after so many of the Greek's units."""
    size: float
    """A number of units over which prices are still linear, and which noise does not swamp."""
    felt_after: float = 0.0
    """A contract that has expired by then does not move."""


@dataclass(frozen=True)
class Bumps:
    """The Greeks that are wanted besides delta, gamma and theta."""

    slopes: Mapping[str, Bump] = field(default_factory=dict)
    next_close: float | None = None
    """Years to it, if the overnight theta is wanted."""
    sticky_strike: Callable[[float], Callable[[float], LocalVol]] | None = None
    """If the sticky-strike gamma is wanted: from a contract's life, and then a nearby spot, to the
    market at that spot with the quoted vols unmoved."""

    @classmethod
    def of(cls, model: LocalVol, next_close: float | None = None) -> "Bumps":
        """Those that need no quotes."""
        vol = model.deviation(1.0)
        slopes = {
            "vega": Bump(
                lambda points: with_vol_shift(model, points * VOL_POINT),
                _LARGEST_CHANGE * vol / VOL_POINT,
            ),
            "rho": Bump(lambda points: with_rate_shift(model, points * BASIS_POINT), 5.0),
        }
        carry = model.carry
        if carry.dividends.any() or carry.yields.any():
            slopes["dividend_risk"] = Bump(
                lambda percent: with_dividends_times(model, 1 + percent / 100), 2.0
            )
        return cls(slopes, next_close)

    def with_slopes(self, more: Mapping[str, Bump]) -> "Bumps":
        return replace(self, slopes={**self.slopes, **more})

    def with_funding(self, spread: float) -> "Bumps":
        """The same moves, of a market that discounts at a spread."""

        def funded(moved: Callable[[float], LocalVol]) -> Callable[[float], LocalVol]:
            return lambda move: with_funding(moved(move), spread)

        slopes = {name: x._replace(moved=funded(x.moved)) for name, x in self.slopes.items()}
        held = self.sticky_strike
        return Bumps(slopes, self.next_close, held and (lambda life: funded(held(life))))


def along_log_vols(model: LocalVol, change: Floats, felt_after: float = 0.0) -> Bump:
    """One unit adds `change` to the surface's log-vols."""
    size = _LARGEST_CHANGE / max(np.abs(change).max(), 1e-9)
    return Bump(lambda units: with_log_vols_moved(model, units * change), size, felt_after)


def with_log_vols_moved(model: LocalVol, change: Floats) -> LocalVol:
    return replace(model, surface=replace(model.surface, log_vols=model.surface.log_vols + change))


def with_spot(model: LocalVol, spot: float) -> LocalVol:
    """The local vol stays where it is in strike."""
    return replace(model, carry=replace(model.carry, spot=spot))


def after_split(model: LocalVol, ratio: float) -> LocalVol:
    """Return the same market with `ratio` new shares for an old one."""
    if ratio == 1:
        return model
    carry, surface = model.carry, model.surface
    carry = replace(carry, spot=carry.spot / ratio, dividends=carry.dividends / ratio)
    return replace(model, carry=carry, surface=replace(surface, centre=surface.centre / ratio))


def with_vol_shift(model: LocalVol, shift: float) -> LocalVol:
    """With `shift` added to the local vol at every time and spot."""
    return replace(model, surface=replace(model.surface, vol_shift=model.surface.vol_shift + shift))


def with_rate_shift(model: LocalVol, shift: float) -> LocalVol:
    return replace(model, carry=replace(model.carry, rates=model.carry.rates + shift))


def with_funding(model: LocalVol, spread: float) -> LocalVol:
    """The yield rises with the rate, so that payments are worth less and no forward moves."""
    if not spread:
        return model
    rates, yields = model.carry.rates + spread, model.carry.yields + spread
    return replace(model, carry=replace(model.carry, rates=rates, yields=yields))


def with_dividends_times(model: LocalVol, factor: float) -> LocalVol:
    """The yield too, since it is where the dividends are if none was given in cash."""
    carry = model.carry
    scaled = replace(carry, dividends=factor * carry.dividends, yields=factor * carry.yields)
    return replace(model, carry=scaled)


def without_dividends_until(model: LocalVol, t: float) -> LocalVol:
    carry = model.carry
    left = carry.dividends * (carry.dividend_times > t)
    return replace(model, carry=replace(carry, dividends=left))


def paying(timeline: Timeline, carry: Carry) -> Timeline:
    """The same dates, with the amounts of another carry that has the same ex-dates."""
    due = carry.dividend_times <= timeline.times[-1] + 1e-9
    dividends = np.zeros(timeline.n_steps)
    np.add.at(dividends, timeline.index(carry.dividend_times[due]) - 1, carry.dividends[due])
    return Timeline(timeline.times, dividends)
