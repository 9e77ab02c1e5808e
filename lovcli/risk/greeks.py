"""The Greeks of a family of contracts: the PDE's part, plus differences of the simulated parts."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.engine.sobol import N_REPLICATES
from lovcli.localvol.greeks.bumps import Bumps
from lovcli.pricing.exotics import BatchMeans
from lovcli.pricing.monte_carlo import mean_and_error
from lovcli.pricing.scenario import Scenario
from lovcli.risk import differences
from lovcli.risk.differences import Difference, Replicates
from lovcli.risk.parts import Family

STICKY_STRIKE = "sticky_strike_delta"
"""As a bump, it is only what the surface's move adds to delta."""

# Shares of a contract's smooth range. A shift is a small part of a price, so its bias matters less
# than its noise.
_LOCAL_BUMP, _SHIFT_BUMP = 0.2, 0.5


class _Aim(NamedTuple):
    """Batches of paths are added until a Greek's error is under this share of it."""

    share: float
    most_batches: int


_AIMS = {
    "delta": _Aim(0.007, 8),
    "gamma": _Aim(0.07, 8),
    "market_vega": _Aim(0.015, 4),
    STICKY_STRIKE: _Aim(0.015, 4),
}
_OTHER_AIMS = _Aim(0.05, 2)
# Near its zero a Greek is good enough if, over a typical move, its error is worth less than this
# share of the price or of the notional.
_OF_THE_PRICE, _OF_THE_NOTIONAL = 0.005, 1e-4


def family_greeks(family: Family, bumps: Bumps) -> Replicates:
    """Each Greek by replicate, so that any sum over contracts has a standard error."""
    local, shift = _differences(family, bumps)
    parts = _Part(local, len(family.lives)), _Part(shift, len(family.lives))
    for number in range(max(aim.most_batches for aim in _AIMS.values())):
        if not any(part.is_wanted for part in parts):
            break
        for part, values_in in zip(
            parts, family.batch(number, family.pricer.settings.paths), strict=True
        ):
            part.add_batch(values_in)
        for name, replicates in _totals(family, *parts).items():
            aim, (greek, error) = _AIMS.get(name, _OTHER_AIMS), mean_and_error(replicates)
            enough = np.maximum(aim.share * np.abs(greek), _small_error(family, name))
            unmet = (error > enough) & (number + 1 < aim.most_batches)
            for part in parts:
                is_noisy = mean_and_error(part.of(name))[1] > enough / 2
                part.wanted[name] = family.with_kin(unmet & is_noisy)
    return _totals(family, *parts)


class _Part:
    """One simulated part of every Greek, and the contracts for which each needs more paths."""

    def __init__(self, planned: list[Difference], n_contracts: int) -> None:
        self._planned = planned
        self._means = defaultdict[str, BatchMeans](lambda: BatchMeans(n_contracts))
        self.wanted: dict[str, Flags] = {each.name: np.ones(n_contracts, bool) for each in planned}

    @property
    def is_wanted(self) -> bool:
        return any((each.rows & self.wanted[each.name]).any() for each in self._planned)

    def add_batch(self, values_in: differences.ValuesIn) -> None:
        wanted = [each._replace(rows=each.rows & self.wanted[each.name]) for each in self._planned]
        for name, replicates in differences.evaluate(wanted, values_in).items():
            self._means[name].add(self.wanted[name], replicates[:, self.wanted[name]])

    def of(self, name: str) -> Floats:
        return self._means[name].replicates


def _differences(family: Family, bumps: Bumps) -> tuple[list[Difference], list[Difference]]:
    """Those of local vol's simulated part, and those of the model's shift."""
    base = Scenario(family.pricer.grid)
    shared = list(differences.by_time_and_market(base, family.lives, bumps))

    def of(rows: Flags, bump: float) -> list[Difference]:
        by_spot = differences.by_spot(base, bump * family.smooth_ranges * rows)
        return [*by_spot, *(each._replace(rows=each.rows & rows) for each in shared)]

    own_delta = differences.by_first_move(base.today, family.feels_memory)
    return of(family.has_local_rest, _LOCAL_BUMP), [*of(family.has_shift, _SHIFT_BUMP), own_delta]


def _totals(family: Family, local: _Part, shift: _Part) -> Replicates:
    def under_local_vol(name: str) -> Floats:
        solved = family.pde_greeks[name].to_numpy() if name in family.pde_greeks else 0.0
        return solved + local.of(name) + np.zeros((N_REPLICATES, 1))

    names = dict.fromkeys(["delta", "gamma", "theta", *family.pde_greeks, *local.wanted])
    totals = {name: under_local_vol(name) + shift.of(name) for name in names}
    own = under_local_vol("delta") + shift.of("model_delta")
    totals["model_delta"] = np.where(family.feels_memory, own, totals["delta"])
    if STICKY_STRIKE in totals:
        totals[STICKY_STRIKE] += totals["delta"]
    return totals


def _small_error(family: Family, name: str) -> Floats:
    """A typical move is a deviation of the spot, or ten of any other Greek's units."""
    grid, price = family.pricer.grid, family.prices["lov_price"].abs().to_numpy()
    move = grid.spot * np.interp(family.lives, grid.timeline.times, grid.deviation).clip(min=1e-9)
    typical = move**2 / 2 if name == "gamma" else move if name.endswith("delta") else 10.0
    return np.asarray(
        np.maximum(_OF_THE_PRICE * price, _OF_THE_NOTIONAL * family.notionals) / typical
    )
