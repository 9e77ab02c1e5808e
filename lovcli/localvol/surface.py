"""The local-volatility surface: positive and defined at every time and spot by construction.

    σ²(t, S) = τ′(t)·Σᵢ wᵢ(τ)·exp(2·Σₖ θᵢₖ·Bₖ(u)),    u = asinh(z / 1.5),
    z = (log(S / centre) − drift·t − detour(t)) / (width·√(τ + τ(T₁)/2)).

τ(t) is the clock's variance time, and there is a slice i for each expiry Tᵢ. z counts standard
deviations from the forward, so one set of cubic B-splines B serves a one-day and a two-year smile;
beyond the last knot the slice is flat. More slices follow the last expiry, which are not fitted but
set by `long_end`. Every time that a method takes or gives is calendar time.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.clock import Clock

_CORE = 1.5  # knots are evenly spaced within this many standard deviations, then spread out
_REACH = 2.8  # the last knot in u: twelve standard deviations, past any strike with a bid
_TABLE_SIZE = 1025  # 17 points between knots even at the most, 61, so lines between them will do
# Slices blend over this share of the shorter interval on each side of an expiry. A jump would
# spoil other pricers' time steps; a longer blend could not hold an event that the clock lacks.
_BLEND = 0.25
LEAST_VOL_SHARE = 0.1  # a downward `vol_shift` leaves this much of the vol, so it stays positive


@dataclass(frozen=True)
class Surface:
    """`log_vols` is θ: (expiries, knots). `centre`, `drift` and `width` only place the knots."""

    expiries: Floats
    log_vols: Floats
    centre: float
    drift: float
    width: float
    _: KW_ONLY
    clock: Clock = field(default_factory=Clock)
    detour: Floats = field(default_factory=lambda: np.zeros((2, 1)))
    """(2, points): times, and the log-spot added to drift·t to keep the knots near the forward."""
    vol_shift: float = 0.0
    """Added to the vol on the clock at every time and spot, by a bump."""
    long_ends: Floats = field(default_factory=lambda: np.zeros(0))
    """When each slice after the last expiry ends. The last of all slices goes on for ever."""
    long_offsets: Floats = field(default_factory=lambda: np.zeros(0))
    """Those slices less the `mean_slice`, flattened, so that they follow a move of the quotes."""
    n_assumed: int = 0
    """How many of the last `expiries` are no listed ones, but slices that `opened` has added."""

    @classmethod
    def flat(cls, vol: float, centre: float) -> "Surface":
        """Black-Scholes."""
        return cls(np.ones(1), np.full((1, 4), np.log(vol)), centre, 0.0, vol)

    @property
    def knots(self) -> Floats:
        """The knots' positions in u."""
        return np.linspace(-_REACH, _REACH, self.log_vols.shape[1])

    @property
    def ends(self) -> Floats:
        """When each of the `slices` ends."""
        return np.append(self.expiries, self.long_ends)

    @property
    def slices(self) -> Floats:
        """The fitted log-vols, and then those after the last expiry: (ends, knots)."""
        offsets = self.long_offsets.reshape(len(self.long_ends), len(self.knots))
        return np.vstack([self.log_vols, self.mean_slice + offsets])

    @property
    def mean_slice(self) -> Floats:
        """The fitted log-vols, averaged over the time to the last expiry: (knots,)."""
        return np.asarray(np.diff(self.expiries, prepend=0.0) @ self.log_vols / self.expiries[-1])

    def with_long_end(self, ends: Floats, log_vols: Floats) -> "Surface":
        """Return the surface with these slices, (ends, knots), after its last expiry."""
        return replace(self, long_ends=ends, long_offsets=(log_vols - self.mean_slice).ravel())

    def opened(self, horizon: float) -> "Surface":
        """Return the same surface up to the horizon, with the slices that it needs among θ.

        Their vols can then be held or moved as a listed expiry's are. A slice blends into the one
        before, so one more is taken than reaches the horizon.
        """
        if horizon <= self.expiries[-1] or not len(self.long_ends):
            return self
        n_more = min(int(self.long_ends.searchsorted(horizon)) + 2, len(self.long_ends))
        kept, none = slice(len(self.expiries) + n_more), np.zeros(0)
        fields: dict[str, Any] = {"long_ends": none, "long_offsets": none, "n_assumed": n_more}
        return replace(self, expiries=self.ends[kept], log_vols=self.slices[kept], **fields)

    @property
    def last_listed(self) -> float:
        return float(self.expiries[-1 - self.n_assumed])

    def on_knots_of(self, other: "Surface", years: float = 0.0) -> "Surface":
        """Return `other` with this surface's local vols by date and spot, seen so much later.

        Its slices must be the last ones of this surface.
        """
        from scipy.ndimage import map_coordinates  # slow to import

        middles = other.ends - np.diff(other.ends, prepend=0.0) / 2
        spots, then = np.array([other.spots_at_knots(t) for t in middles]), middles + years
        columns = (
            self._table_position(then, then, spots) * (len(self.knots) - 1) / (_TABLE_SIZE - 1)
        )
        rows = np.indices(columns.shape)[0]
        slices = map_coordinates(self.slices[-len(middles) :], [rows, columns], mode="nearest")
        fitted, long_end = np.split(slices, [len(other.expiries)])
        return replace(other, log_vols=fitted).with_long_end(other.long_ends, long_end)

    @property
    def blend_times(self) -> Floats:
        """Where the blend of each slice into the next starts and ends: (2, ends − 1)."""
        return self.clock.time_at(self._blends)

    def vol(self, t: Floats, spots: Floats) -> Floats:
        """σ at each time and spot: (times, spots)."""
        return np.sqrt(self.variance(t, t, spots))

    def variance(self, start: Floats, end: Floats, spots: Floats) -> Floats:
        """σ² averaged over each step from `start` to `end`: (steps, spots).

        The spots are shared by all steps, or there is a row of them for each.
        """
        return self.clock.rate(start, end)[:, None] * self.variance_on_clock(start, end, spots)

    def variance_on_clock(self, start: Floats, end: Floats, spots: Floats) -> Floats:
        """`variance` for a year of variance time, in which closed days and events do not show."""
        rows = self.slice_weights(start, end) @ self._table
        position = self._table_position(start, end, spots)
        left = np.minimum(position.astype(np.intp), _TABLE_SIZE - 2)
        position -= left
        left += _TABLE_SIZE * np.arange(len(rows))[:, None]
        low = rows.take(left)
        variance = low + position * (rows.take(left + 1) - low)
        if not self.vol_shift:
            return np.asarray(variance)
        vol = np.sqrt(variance)
        return np.asarray(np.maximum(vol + self.vol_shift, LEAST_VOL_SHARE * vol) ** 2)

    def variance_gradients(
        self, start: Floats, end: Floats, spots: Floats
    ) -> Iterator[tuple[slice, Floats]]:
        """For each step, the run of flattened θ that it depends on, and ∂σ²/∂θ: (run, spots)."""
        n_slices, n_knots = self.log_vols.shape
        weights = self.slice_weights(start, end)[:, :n_slices]
        firsts = (weights > 1e-9).argmax(axis=1).tolist()
        stops = (n_slices - (weights[:, ::-1] > 1e-9).argmax(axis=1)).tolist()
        weights *= 2 * self.clock.rate(start, end)[:, None]
        positions = np.rint(self._table_position(start, end, spots)).astype(np.intp)
        for weight, first, stop, nearest in zip(weights, firsts, stops, positions, strict=True):
            scale = weight[first:stop, None] * self._table[first:stop].take(nearest, axis=1)
            gradient = scale[:, None, :] * _splines(n_knots).take(nearest, axis=1)
            yield slice(first * n_knots, stop * n_knots), gradient.reshape(-1, len(nearest))

    def slice_weights(self, start: Floats, end: Floats) -> Floats:
        """wᵢ averaged over each step's variance time, exactly: (steps, ends)."""
        opens, closes = self._blends
        start, end = self.clock.elapsed(start), self.clock.elapsed(end)
        start, end = start[:, None], np.maximum(end, start + 1e-9)[:, None]
        enters, leaves = (np.minimum(np.maximum(t, opens), closes) for t in (start, end))
        in_blend = (leaves - enters) * ((enters + leaves) / 2 - opens) / (closes - opens)
        after_blend = np.maximum(end - np.maximum(start, closes), 0.0)
        passed = np.zeros((len(start), len(opens) + 2))
        passed[:, 0], passed[:, 1:-1] = 1.0, (in_blend + after_blend) / (end - start)
        return passed[:, :-1] - passed[:, 1:]

    def spots_at_knots(self, t: float) -> Floats:
        """The spot that each knot stands for at time t."""
        z = _CORE * np.sinh(self.knots)
        return np.asarray(self.centre * np.exp(self._log_centre(t) + z * self.deviation(t)))

    def deviation(self, t: Floats | float) -> Floats:
        """The log-distance that counts as one standard deviation at time t."""
        return self._deviation_after(self.clock.elapsed(t))

    def _log_centre(self, t: Floats | float) -> Floats:
        return np.asarray(self.drift * t + np.interp(t, *self.detour))

    def _deviation_after(self, elapsed: Floats) -> Floats:
        return np.asarray(self.width * np.sqrt(elapsed + self._variance_times[0] / 2))

    @cached_property
    def _variance_times(self) -> Floats:
        """τ at the end of each slice."""
        return self.clock.elapsed(self.ends)

    @cached_property
    def _blends(self) -> Floats:
        """`blend_times` in variance time."""
        gaps = np.diff(self._variance_times, prepend=0.0)
        half = _BLEND * np.minimum(gaps[:-1], gaps[1:])
        # The long end only starts to blend in at the last expiry, and so moves no listed price.
        before = half * (self.ends[:-1] != self.last_listed)
        return np.stack([self._variance_times[:-1] - before, self._variance_times[:-1] + half])

    def _table_position(self, start: Floats, end: Floats, spots: Floats) -> Floats:
        """Where each spot stands half-way through each step: (steps, spots)."""
        deviation = self._deviation_after((self.clock.elapsed(start) + self.clock.elapsed(end)) / 2)
        log_centre = self._log_centre((start + end) / 2)
        z = (np.log(spots / self.centre) - log_centre[:, None]) / deviation[:, None]
        share = (np.arcsinh(z / _CORE) + _REACH) / (2 * _REACH)
        return np.asarray(np.clip(share, 0.0, 1.0) * (_TABLE_SIZE - 1))

    @cached_property
    def _table(self) -> Floats:
        """Each slice's variance on a fine grid in u, so that a look-up costs no spline."""
        return np.exp(2 * self.slices @ _splines(self.log_vols.shape[1]))


@cache
def _splines(n_knots: int) -> Floats:
    """Uniform cubic B-splines on the table's grid, scaled to sum to one: (knots, table)."""
    gap = np.abs(np.linspace(0, n_knots - 1, _TABLE_SIZE) - np.arange(n_knots)[:, None])
    splines = np.maximum(2 - gap, 0) ** 3 - 4 * np.maximum(1 - gap, 0) ** 3
    return np.asarray(splines / splines.sum(axis=0))
