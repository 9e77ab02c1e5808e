"""A book's contracts, grouped by pricing method. In each group,

value = local vol's by PDE + local vol's simulated remainder + the model's simulated shift.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats, Indices
from lovcli.engine.shocks import N_REPLICATES, Stream, seeded
from lovcli.localvol.greeks.bumps import Bumps
from lovcli.localvol.greeks.from_pde import book_prices, pde_greeks
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.book import exotic_table, vanilla_table
from lovcli.pricing.controlled import ControlTables, build_controls
from lovcli.pricing.exercise.shift import has_exercise_shift
from lovcli.pricing.exotics import Exotics
from lovcli.pricing.monte_carlo import CommonPaths, simulation_dates
from lovcli.pricing.pde import exotic_pde_greeks, is_live_knock, pde_price
from lovcli.pricing.pricer import NEAR_LOCAL_VOL, Pricer, PricerFactory
from lovcli.pricing.scenario import Scenario
from lovcli.products.product import Product
from lovcli.progress import with_progress
from lovcli.risk.differences import ValuesIn

# At a smaller `distance_from_local_vol`, `model_delta` is `delta` to about 0.0005.
_MIN_DISTANCE_FOR_MODEL_DELTA = 0.005
# A vanilla's smooth range: its shift curves within this many deviations of the exercise boundary.
_NEAR_EXERCISE = 0.3
LEAST_PATHS = 4 * N_REPLICATES  # the least that `pricing.paths` accepts
# Near local vol a shift is small, and so is its noise.
_PATH_DIVISOR_NEAR_LOCAL_VOL = 8


class SimulatedParts(NamedTuple):
    """In one round: local vol's values less the PDE's, and the model's less local vol's."""

    local: ValuesIn
    shift: ValuesIn


class ContractGroup(Protocol):
    """Contracts that are priced by one method. Arrays are (contracts,)."""

    pricer: Pricer
    prices: pd.DataFrame
    pde_greeks: pd.DataFrame
    lives: Floats
    """Years until nothing is left to happen."""
    smooth_ranges: Floats
    """How far log-spot can move with the value staying smooth. Zero if it no longer matters."""
    notionals: Floats
    has_local_remainder: Flags
    has_shift: Flags
    has_model_delta: Flags
    """Whether `model_delta` is simulated, or taken to be `delta`."""
    has_barrier_shift: Flags
    slope_bump: float
    """The multiple of each `Bump`'s size that its scenario takes."""

    def pde_values(self, local_vol: LocalVol, refinement: float) -> Floats: ...

    def simulated_parts(self, number: int, n_paths: int) -> SimulatedParts: ...

    def sharing_paths(self, rows: Flags) -> Flags:
        """The contracts that are to get more paths if these do."""


class VanillaGroup:
    """Calls and puts: the PDE gives all of local vol's value, and the shift's control variate."""

    # The exercise boundary moves from node to node, and a smaller bump would see only a few such
    # moves. That would put an error of 1% into vega which its standard error would not show.
    slope_bump = 4.0

    def __init__(self, options: Vanillas, pricer_for: PricerFactory, bumps: Bumps) -> None:
        self.pricer = pricer = pricer_for(options.t)
        model, grid, local_vol = pricer.model, pricer.grid, pricer.grid.local_vol
        self._options = options.with_exercise_that_matters(local_vol.carry)
        local, self.pde_greeks = pde_greeks(local_vol, options, bumps)
        found = pricer.prices(options, local)
        self.prices = vanilla_table(local, found)
        if pricer.settings.upper_bound:
            self.prices["upper_bound"] = found.upper_bound
            self.prices["upper_std_error"] = found.upper_std_error
        self.lives, self.notionals = options.t, np.full(len(options), grid.spot)
        self.smooth_ranges = _NEAR_EXERCISE * grid.deviation[grid.timeline.index(options.t)]
        self.has_local_remainder = self.has_barrier_shift = np.zeros(len(options), bool)
        moved = model.can_move(self._options, local_vol.carry)
        self.has_shift = moved & (
            pricer.distance_from_local_vol > NEAR_LOCAL_VOL or not model.centred
        )
        self.has_model_delta = np.full(
            len(options), pricer.distance_from_local_vol > _MIN_DISTANCE_FOR_MODEL_DELTA
        )

    def pde_values(self, local_vol: LocalVol, refinement: float) -> Floats:
        return book_prices(local_vol, self._options, refinement)

    def simulated_parts(self, number: int, n_paths: int) -> SimulatedParts:
        model, generator = self.pricer.model, seeded(self.pricer.seed, Stream.VANILLA_RISK, number)
        paths = CommonPaths((), model, self.pricer.grid, max(n_paths // 2, LEAST_PATHS), generator)

        def shift(scenario: Scenario, rows: Flags) -> Floats:
            options = self._options[rows]
            live = np.flatnonzero(scenario.grid.timeline.index(options.t) > 0)

            def controls() -> Iterator[tuple[Indices, ControlTables]]:
                for block, tables in build_controls(scenario.grid, options[live]):
                    yield live[block], tables

            return paths.controlled_shifts(controls, len(options), model, scenario)

        return SimulatedParts(lambda scenario, rows: np.zeros((N_REPLICATES, rows.sum())), shift)

    def sharing_paths(self, rows: Flags) -> Flags:
        return rows


class ExoticGroup:
    """All else. Cash flows are smoothed, so that a small bump cannot make them jump."""

    slope_bump = 1.0

    def __init__(
        self, contracts: Sequence[Product], pricer_for: PricerFactory, bumps: Bumps
    ) -> None:
        self.pricer = pricer = pricer_for(simulation_dates(contracts))
        local_vol, spot = pricer.grid.local_vol, pricer.grid.spot
        self._exotics = exotics = Exotics(contracts)
        self.prices = exotic_table(contracts, pricer_for)
        solved = with_progress(
            lambda part: exotic_pde_greeks(part, local_vol, bumps) if part else {},
            [exotics.solvable.get(row) for row in range(len(contracts))],
            "PDEs for Greeks",
        )
        self.pde_greeks = pd.DataFrame(solved).fillna(0.0)
        self.lives = np.array([max(*c.dates, c.paid or 0.0) for c in contracts])
        self.notionals = np.array([c.notional(spot) for c in contracts])
        self.smooth_ranges = np.array([_smooth_range(c, local_vol) for c in contracts])
        self.has_local_remainder = exotics.simulated
        self.has_barrier_shift = np.array([is_live_knock(c) for c in contracts], bool)
        self.has_shift = self.has_model_delta = (self.lives > 0) & (not pricer.model.is_local_vol)

    def pde_values(self, local_vol: LocalVol, refinement: float) -> Floats:
        values = np.zeros(len(self.lives))
        for row, part in self._exotics.solvable.items():
            values[row] = pde_price(part, local_vol, refinement)
        return values

    def simulated_parts(self, number: int, n_paths: int) -> SimulatedParts:
        exotics, model = self._exotics, self.pricer.model
        generator = seeded(self.pricer.seed, Stream.EXOTIC_RISK, number)
        on_paths = partial(CommonPaths, exotics.contracts, model, self.pricer.grid, for_greeks=True)
        local = shifted = on_paths(max(n_paths, LEAST_PATHS), generator)
        if 0 < self.pricer.distance_from_local_vol < NEAR_LOCAL_VOL:
            fewer = max(n_paths // _PATH_DIVISOR_NEAR_LOCAL_VOL, LEAST_PATHS)
            shifted = on_paths(fewer, generator, control_refinement=1.0)
        return SimulatedParts(
            lambda scenario, rows: exotics.local_remainder(local, rows, scenario),
            lambda scenario, rows: shifted.shifts(exotics.chosen(rows), model, scenario),
        )

    def sharing_paths(self, rows: Flags) -> Flags:
        return self._exotics.on_same_options(rows)


def _smooth_range(contract: Product, local_vol: LocalVol) -> float:
    if has_exercise_shift(contract):
        # Only its shift is bumped, and that is as smooth as any other vanilla's.
        return _NEAR_EXERCISE * local_vol.deviation(contract.t)
    return contract.smooth_range(local_vol.carry.spot, local_vol.deviation) if contract.t else 0.0
