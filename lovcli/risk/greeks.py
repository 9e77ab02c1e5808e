"""The Greeks of a group of contracts: the PDE's part, plus differences of the simulated parts."""

from typing import NamedTuple

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.engine.shocks import N_REPLICATES, mean_and_error
from lovcli.localvol.greeks.bumps import STICKY_STRIKE_GAMMA, Bumps
from lovcli.pricing.rounds import sample_in_rounds
from lovcli.pricing.scenario import Scenario
from lovcli.risk import differences
from lovcli.risk.differences import Difference, Replicates
from lovcli.risk.groups import ContractGroup, SimulatedParts

STICKY_STRIKE = "sticky_strike_delta"
"""As a bump, it is only what the surface's move adds to delta."""
HEDGE_DELTA = "hedge_delta"
"""As a bump, it is only what skew stickiness adds to the sticky-strike delta."""

# Bumps of log-spot, as shares of a contract's smooth range. A shift is a small part of a price, so
# its bias matters less than its noise. But a barrier's shift bends sharply and has little noise:
# the wide bump would take a quarter off its delta, so that takes the narrow one.
_LOCAL_BUMP, _SHIFT_BUMP = 0.2, 0.5

_Figure = tuple[str, str]
"""A field of `SimulatedParts`, and the name of a Greek."""


class _Tolerance(NamedTuple):
    """Rounds of paths are added until a Greek's standard error is under this share of it."""

    share: float
    max_rounds: int


# Delta and market vega size hedges, so they get the most work. Gamma, a second difference, is far
# noisier on the same paths.
_TOLERANCES = {
    "delta": _Tolerance(0.007, 8),
    "gamma": _Tolerance(0.07, 8),
    "market_vega": _Tolerance(0.015, 4),
    STICKY_STRIKE: _Tolerance(0.015, 4),
    HEDGE_DELTA: _Tolerance(0.015, 4),
    STICKY_STRIKE_GAMMA: _Tolerance(0.07, 8),
}
_DEFAULT_TOLERANCE = _Tolerance(0.05, 2)
# No relative tolerance can be met near a Greek's zero. There it is enough that, over a typical
# move, its error is worth less than this share of the price or of the notional.
_PRICE_TOLERANCE, _NOTIONAL_TOLERANCE = 0.005, 1e-4


def group_greeks(group: ContractGroup, bumps: Bumps) -> Replicates:
    """Each Greek by replicate, so that any sum over contracts has a standard error."""
    planned = dict(zip(SimulatedParts._fields, _differences(group, bumps), strict=True))
    applies: dict[_Figure, Flags] = {}
    for part, of_part in planned.items():
        for name, rows, _ in of_part:
            applies[part, name] = applies.get((part, name), rows) | rows

    def simulate(number: int, wanted: dict[_Figure, Flags]) -> dict[_Figure, Floats]:
        parts = group.simulated_parts(number, group.pricer.settings.paths)
        needed = [
            ([d._replace(rows=d.rows & wanted[part, d.name]) for d in planned[part]], values_in)
            for part, values_in in zip(planned, parts, strict=True)
        ]
        found = differences.evaluate(needed, f"scenarios for Greeks, round {number + 1}")
        return {
            (part, name): replicates
            for part, of_part in zip(planned, found, strict=True)
            for name, replicates in of_part.items()
        }

    def too_noisy(n_rounds: int, means: dict[_Figure, Floats]) -> dict[_Figure, Flags]:
        totals, noisy = _totals(group, means), {}
        for (part, name), replicates in means.items():
            max_rounds = _TOLERANCES.get(name, _DEFAULT_TOLERANCE).max_rounds
            greek, error = mean_and_error(totals[name])
            tolerance = error_aim(group, name, greek)
            unmet = (error > tolerance) & (n_rounds < max_rounds)
            part_matters = mean_and_error(replicates)[1] > tolerance / 2
            noisy[part, name] = group.sharing_paths(unmet & part_matters)
        return noisy

    most = max(each.max_rounds for each in _TOLERANCES.values())
    return _totals(group, sample_in_rounds(applies, simulate, too_noisy, most))


def error_aim(group: ContractGroup, name: str, greek: Floats) -> Floats:
    """The standard error that is sought for each contract's Greek, in its units: (contracts,)."""
    share = _TOLERANCES.get(name, _DEFAULT_TOLERANCE).share
    return np.maximum(share * np.abs(greek), _absolute_tolerance(group, name))


def _differences(group: ContractGroup, bumps: Bumps) -> tuple[list[Difference], list[Difference]]:
    """Those of local vol's simulated part, and those of the model's shift."""
    base = Scenario(group.pricer.grid)
    shared = list(differences.by_time_and_market(base, group.lives, bumps, group.slope_bump))

    def of(rows: Flags, bump: float) -> list[Difference]:
        widest, narrow = bump * group.smooth_ranges * rows, group.has_barrier_shift & rows
        narrow_bumps = differences.by_spot(base, _LOCAL_BUMP * group.smooth_ranges * narrow)
        return [
            *(
                each._replace(rows=each.rows & ~narrow) if each.name == "delta" else each
                for each in differences.by_spot(base, widest)
            ),
            *(each for each in narrow_bumps if each.name == "delta"),
            *differences.by_spot_at_sticky_strike(base, widest, group.lives, bumps),
            *(each._replace(rows=each.rows & rows) for each in shared),
        ]

    own_delta = differences.by_first_move(base.today, group.has_model_delta)
    return of(group.has_local_remainder, _LOCAL_BUMP), [
        *of(group.has_shift, _SHIFT_BUMP),
        own_delta,
    ]


def _totals(group: ContractGroup, means: dict[_Figure, Floats]) -> Replicates:
    zeros = np.zeros((N_REPLICATES, len(group.lives)))

    def under_local_vol(name: str) -> Floats:
        solved = group.pde_greeks[name].to_numpy() if name in group.pde_greeks else 0.0
        return solved + means.get(("local", name), zeros)

    names = dict.fromkeys(["delta", "gamma", "theta", *group.pde_greeks, *(n for _, n in means)])
    totals = {name: under_local_vol(name) + means.get(("shift", name), zeros) for name in names}
    own = under_local_vol("delta") + means["shift", "model_delta"]
    totals["model_delta"] = np.where(group.has_model_delta, own, totals["delta"])
    if STICKY_STRIKE in totals:
        totals[STICKY_STRIKE] += totals["delta"]
    if HEDGE_DELTA in totals:
        totals[HEDGE_DELTA] += totals[STICKY_STRIKE]
    return totals


def _absolute_tolerance(group: ContractGroup, name: str) -> Floats:
    """A typical move is a deviation of the spot, or ten of any other Greek's units."""
    grid, price = group.pricer.grid, group.prices["lov_price"].abs().to_numpy()
    move = grid.spot * np.interp(group.lives, grid.timeline.times, grid.deviation).clip(min=1e-9)
    typical = move**2 / 2 if name.endswith("gamma") else move if name.endswith("delta") else 10.0
    return np.asarray(
        np.maximum(_PRICE_TOLERANCE * price, _NOTIONAL_TOLERANCE * group.notionals) / typical
    )
