"""The risk of contracts on baskets: to one name at a time, and to the correlations."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.cores import on_all_cores
from lovcli.engine.shocks import N_REPLICATES, Stream, mean_and_error
from lovcli.localvol.greeks.bumps import DAY, Bumps, without_dividends_until
from lovcli.localvol.model import LocalVol
from lovcli.market.correlation import is_valid
from lovcli.pricing.basket.simulation import BasketSimulation, Change, Round
from lovcli.pricing.exotics import ROUND_SIZE
from lovcli.pricing.rounds import sample_in_rounds
from lovcli.pricing.scenario import Scenario
from lovcli.risk.groups import LEAST_PATHS, SimulatedParts

_POINT = 0.01
# The bump for a forecast of P&L, as for a sticky-strike gamma: in log-spot, and in smooth ranges.
_LARGEST_MOVE, _SHARE_OF_RANGE = 0.02, 0.2
# Rounds are added until the error of the correlation risk is under this share of it, or under a
# tenth of a basis point of the notional.
_TOLERANCE, _ABSOLUTE_TOLERANCE, _MAX_ROUNDS = 0.05, 1e-5, 4


class BasketGroup:
    """A `ContractGroup` in which one name's market moves, and the other names' paths stay.

    Time passes for all the names together. Only the first name's group has that, so that the
    groups' thetas add up to the contracts'.
    """

    def __init__(self, simulation: BasketSimulation, name: int, prices: pd.DataFrame) -> None:
        self._simulation, self._name = simulation, name
        self.pricer, self.prices = simulation.pricers[name], prices
        contracts = [trade.contract for trade in simulation.trades]
        self.pde_greeks = pd.DataFrame(index=prices.index)
        self.lives = np.array([max(*c.dates, c.paid or 0.0) for c in contracts])
        self.notionals = np.ones(len(contracts))
        self.smooth_ranges = _smooth_ranges(simulation, name)
        self.has_local_remainder = self.lives > 0
        self.has_shift = self.has_model_delta = np.zeros(len(contracts), bool)
        self.has_barrier_shift, self.slope_bump = self.has_shift, 1.0

    def pde_values(self, local_vol: LocalVol, refinement: float) -> Floats:
        return np.zeros(len(self.lives))

    def simulated_parts(self, number: int, n_paths: int) -> SimulatedParts:
        simulation = self._simulation
        paths = Round(Stream.EXOTIC_RISK, number, max(n_paths, LEAST_PATHS))
        simulation.prepare(paths, self._name)

        def values(scenario: Scenario, rows: Flags) -> Floats:
            return simulation.values(rows, paths, self._change(scenario), smoothed=True)

        return SimulatedParts(values, lambda scenario, rows: np.zeros((N_REPLICATES, rows.sum())))

    def sharing_paths(self, rows: Flags) -> Flags:
        return rows

    def _change(self, scenario: Scenario) -> Change:
        if not scenario.delay:
            return Change({self._name: scenario.grid} if scenario.local_vol else {})
        if self._name:
            return Change()
        grids = {}
        for name, today in enumerate(each.grid for each in self._simulation.pricers):
            market = scenario.local_vol and without_dividends_until(today.local_vol, scenario.delay)
            grids[name] = Scenario(today, market, scenario.delay).grid
        # One rotation for all the names keeps their correlations.
        return Change(grids, shocks=scenario.shocks)


def correlation_risk(simulation: BasketSimulation) -> Floats:
    """For a point on every pair, by replicate. The bump stays within the valid matrices."""
    today, rows = simulation.correlation, np.ones(len(simulation.trades), bool)
    pairs = 1 - np.eye(len(today))
    sides = [x for x in (1, -1) if is_valid(today + x * _POINT * pairs)]
    if len(today) == 1 or not sides:
        return np.full((N_REPLICATES, len(rows)), 0.0 if len(today) == 1 else np.nan)

    def simulate(number: int, wanted: dict[str, Flags]) -> dict[str, Floats]:
        paths = Round(Stream.EXOTIC_RISK, number, max(simulation.n_paths, LEAST_PATHS))
        one, other = [*sides, 0][:2]
        changes = (
            Change(correlation=today + x * _POINT * pairs if x else None) for x in (one, other)
        )
        up, down = (simulation.values(rows, paths, each, smoothed=True) for each in changes)
        return {"risk": (up - down) / (one - other)}

    def too_noisy(n_rounds: int, means: dict[str, Floats]) -> dict[str, Flags]:
        risk, error = mean_and_error(means["risk"])
        return {"risk": error > np.maximum(_TOLERANCE * np.abs(risk), _ABSOLUTE_TOLERANCE)}

    return sample_in_rounds({"risk": rows}, simulate, too_noisy, _MAX_ROUNDS)["risk"]


def taylor_change(simulation: BasketSimulation, bumps: Sequence[Bumps], moves: Floats) -> Floats:
    """V′ + V″/2 along the spots' move, plus the slopes `vols` and `carry`: (contracts,).

    `moves` are of each name's log-spot, with its quoted vols held. Each name's `bumps` have those
    two slopes, of which one unit is the whole change.
    """
    grids = [each.grid for each in simulation.pricers]
    life = max(min((t.contract.t for t in simulation.trades if t.contract.t), default=0), DAY)
    ranges = [_smooth_ranges(simulation, name) for name in range(len(grids))]
    widest = min(_LARGEST_MOVE, _SHARE_OF_RANGE * min(x[x > 0].min(initial=np.inf) for x in ranges))
    step = widest / max(np.abs(moves).max(), 1e-12)  # as a share of the moves

    def change(markets: Mapping[int, LocalVol]) -> Change:
        return Change({n: Scenario(grids[n], each).grid for n, each in markets.items()})

    terms = list[tuple[float, Change]]()
    for side in (1, -1):
        spots = np.array([grid.spot for grid in grids]) * (1 + side * step * np.expm1(moves))
        held = {n: b.sticky_strike(life)(spots[n]) for n, b in enumerate(bumps) if b.sticky_strike}
        terms.append((side / (2 * step) + 1 / (2 * step**2), change(held)))
    for name in ("vols", "carry"):
        slopes = {n: each.slopes[name] for n, each in enumerate(bumps) if name in each.slopes}
        size = min([1.0, *(each.size for each in slopes.values())])
        terms.append((1 / size, change({n: each.moved(size) for n, each in slopes.items()})))
    terms.append((-sum(weight for weight, _ in terms), Change()))
    rows = np.ones(len(simulation.trades), bool)
    paths = Round(Stream.EXOTIC_RISK, 0, ROUND_SIZE * simulation.n_paths)
    found = on_all_cores(
        lambda x: x[0] * simulation.values(rows, paths, x[1], smoothed=True), terms
    )
    return np.asarray(np.sum(found, axis=0).mean(axis=0))


def _smooth_ranges(simulation: BasketSimulation, name: int) -> Floats:
    deviation = simulation.pricers[name].grid.local_vol.deviation
    each = zip(simulation.trades, _levels(simulation), strict=True)
    return np.array(
        [t.contract.smooth_range(x, deviation) if t.contract.t else 0.0 for t, x in each]
    )


def _levels(simulation: BasketSimulation) -> list[float]:
    """Each contract's basket's, today."""
    symbols = simulation.trades[0].basket.symbols
    spots = {name: each.grid.spot for name, each in zip(symbols, simulation.pricers, strict=True)}
    return [trade.basket.level_at(spots) for trade in simulation.trades]
