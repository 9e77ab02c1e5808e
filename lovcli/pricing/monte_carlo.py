"""Simulated prices of any product: local vol's on Sobol paths, and a model's shift from them."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats, Indices
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.local import Local
from lovcli.engine.projection import ProjectionTables
from lovcli.engine.simulation import draw_sobol_shocks, simulate, walk
from lovcli.engine.sobol import N_REPLICATES
from lovcli.pricing.barrier_shift import barrier_shift
from lovcli.pricing.controlled import ControlTables, controlled_shift
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.pde import is_live_knock
from lovcli.pricing.scenario import Scenario
from lovcli.pricing.vix.on_paths import VixOnPaths
from lovcli.products.product import Product
from lovcli.products.vix import VixFuture

# A contract shorter than this many years still gets enough steps for its path to be averaged.
_SHORT, _LEAST_STEPS = 0.1, 25


def simulation_dates(contracts: Sequence[Product]) -> Floats:
    """The dates that a simulation of these contracts must land on."""
    # A day stands in for a book whose contracts have all ended.
    first = min((contract.t for contract in contracts if contract.t), default=1 / 365)
    early = np.linspace(0, first, _LEAST_STEPS if first < _SHORT else 0)
    # A period that starts later needs its own steps, if it is short.
    late = [
        np.linspace(c.start, c.t, _LEAST_STEPS)
        for c in contracts
        if c.start and c.t - c.start < _SHORT / 4
    ]
    dates = np.hstack([first, early, *late, *(contract.dates for contract in contracts)])
    return np.unique(dates[dates > 0].round(12))


def can_move(contract: Product, centred: bool) -> bool:
    """Whether the contract's price under a model can differ from local vol's."""
    return contract.t > 0 and not (centred and contract.is_fixed_by_smiles)


class CommonPaths:
    """One set of Sobol shocks, on which models and scenarios with the same dates are compared.

    Every result is (replicates, contracts), so that any difference of them has a standard error.
    Results `for_greeks` allow a small bias, to move smoothly with the market.
    """

    def __init__(
        self,
        contracts: Sequence[Product],
        model: VolatilityModel,
        grid: SimulationGrid,
        n_paths: int,
        generator: torch.Generator,
        for_greeks: bool = False,
        control_refinement: float = 2.0,
    ) -> None:
        self.shocks = draw_sobol_shocks(model, grid, n_paths, generator)
        self._today, self._unchanged, self._for_greeks = grid, Scenario(grid), for_greeks
        self._control_refinement = control_refinement
        self._seed = int(torch.randint(2**31, (), generator=generator))
        vix_times = np.unique([c.t for c in contracts if isinstance(c, VixFuture)])
        self._vix = VixOnPaths(model, grid, vix_times, n_paths, self._seed)
        self._local_vol = Local(model.corridors)
        self._latest: tuple[Scenario, SimulatedObservations] | None = None
        self._centrings: dict[VolatilityModel, tuple[ProjectionTables, float]] = {}

    def local_prices(
        self, contracts: Sequence[Product], scenario: Scenario | None = None
    ) -> Floats:
        prices = np.zeros((N_REPLICATES, len(contracts)))
        for column, contract in enumerate(contracts):
            cash = _cash(contract, self._local_paths(scenario or self._unchanged, contracts))
            prices[:, column] = replicate_means(cash)
        return prices

    def shifts(
        self, contracts: Sequence[Product], model: VolatilityModel, scenario: Scenario | None = None
    ) -> Floats:
        """The model's prices less local vol's.

        A centred model leaves the law of the final spot alone. So any function of that spot has the
        same mean in both, and the part of a difference that such functions explain is only noise.
        """
        scenario = scenario or self._unchanged
        shifts, centred = np.zeros((N_REPLICATES, len(contracts))), _is_centred(model, scenario)
        moved = {n: each for n, each in enumerate(contracts) if can_move(each, centred)}
        if not moved or model.is_local_vol:
            return shifts
        own = self._observe(model, scenario, list(moved.values()))
        for column, contract in moved.items():
            if self._for_greeks and is_live_knock(contract):
                shift = barrier_shift(contract, own, centred, self._control_refinement)
            else:
                both = own, self._local_paths(scenario, list(moved.values()))
                shift = torch.sub(*(_cash(contract, each) for each in both))
                if centred:
                    controls = torch.sub(*(each.europeans(contract) for each in both))
                    shift = _less_noise(shift, controls)
            shifts[:, column] = replicate_means(shift)
        return shifts

    def controlled_shifts(
        self,
        controls: Iterable[tuple[Indices, ControlTables]],
        n_options: int,
        model: VolatilityModel,
        scenario: Scenario | None = None,
    ) -> Floats:
        """The same for calls and puts, from blocks of tables on the scenario's grid."""
        scenario = scenario or self._unchanged
        shifts, paths = np.zeros((N_REPLICATES, n_options)), None
        for rows, tables in controls:
            if paths is None:
                shocks, centring = self._shocks_for(model, scenario)
                paths = simulate(model, scenario.grid, shocks, tables=centring)
            shift = controlled_shift(tables, paths, _is_centred(model, scenario))
            shifts[:, rows] = replicate_means(shift)
        return shifts

    @torch.no_grad()
    def _observe(
        self, model: VolatilityModel, scenario: Scenario, contracts: Sequence[Product]
    ) -> SimulatedObservations:
        """Simulate for as long as the contracts last, and keep only what payoffs need."""
        grid, (shocks, tables) = scenario.grid, self._shocks_for(model, scenario)
        n_steps, n_paths = self._steps_for(contracts), shocks.shape[-1]
        log_spot = shocks.new_zeros(n_steps + 1, n_paths)
        variance = shocks.new_empty(n_steps, n_paths)
        excess = torch.empty_like(variance) if self._for_greeks and not model.is_local_vol else None
        for n, step in enumerate(walk(model, grid, shocks[:, :n_steps], tables=tables)):
            log_spot[n + 1], variance[n] = step.next_log_spot, step.variance
            if excess is not None:
                excess[n] = step.variance - step.state.local_variance
        vix, calendar = self._vix.levels(model, grid, shocks, tables), self._today.timeline
        return SimulatedObservations(
            grid, log_spot, variance, self._seed, vix, calendar, excess, self._for_greeks
        )

    def _local_paths(
        self, scenario: Scenario, contracts: Sequence[Product]
    ) -> SimulatedObservations:
        latest, paths = self._latest or (None, None)
        if not (paths and latest is scenario and len(paths.variance) >= self._steps_for(contracts)):
            paths = self._observe(self._local_vol, scenario, contracts)
            self._latest = scenario, paths
        return paths

    def _steps_for(self, contracts: Sequence[Product]) -> int:
        last = max(contract.t for contract in contracts)
        return max(int(self._today.timeline.index(np.array([last]))[0]), 1)

    def _shocks_for(
        self, model: VolatilityModel, scenario: Scenario
    ) -> tuple[Tensor, ProjectionTables | None]:
        """With the centring of today's market, if the scenario is to keep it."""
        if not scenario.nudge or model.is_local_vol:
            return scenario.shocks(self.shocks), None
        if model not in self._centrings:
            tables = ProjectionTables()
            steps = walk(model, self._today, self.shocks, tables=tables)
            first = next(steps)
            deque(steps, maxlen=0)
            ratio = float(first.variance[0] / first.state.local_variance[0]) ** 0.5
            self._centrings[model] = tables.freeze(), ratio
        tables, vol_ratio = self._centrings[model]
        return scenario.shocks(self.shocks, vol_ratio), tables


def _is_centred(model: VolatilityModel, scenario: Scenario) -> bool:
    return model.centred and not scenario.nudge


def mean_and_error(replicates: Floats) -> tuple[Floats, Floats]:
    """Where the replicates are all alike, the error is exactly zero."""
    spread = (replicates - replicates[0]).std(axis=0, ddof=1)
    return replicates.mean(axis=0), spread / len(replicates) ** 0.5


def replicate_means(samples: Tensor) -> Floats:
    """From (paths, ...) to (replicates, ...)."""
    return to_numpy(samples.view(N_REPLICATES, -1, *samples.shape[1:]).mean(dim=1))


def _cash(contract: Product, paths: SimulatedObservations) -> Tensor:
    """On VIX, the spread over replicates takes in the regression's noise; the mean does not."""
    cash = contract.cash_flows(paths)
    if not isinstance(contract, VixFuture):
        return cash
    noisy = contract.cash_flows(replace(paths, vix_by_replicate=True))
    return noisy - noisy.mean() + cash.mean()


def _less_noise(samples: Tensor, controls: Tensor) -> Tensor:
    """Each half of the paths takes its least-squares weights from the other half."""
    halves, targets = controls.view(len(controls), 2, -1).transpose(0, 1), samples.view(2, -1, 1)
    gram = halves @ halves.mT
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += 1e-6 * diagonal + 1e-9
    weights: Tensor = torch.linalg.solve(gram, halves @ targets).flip(0)
    return samples - (weights.mT @ halves).flatten()
