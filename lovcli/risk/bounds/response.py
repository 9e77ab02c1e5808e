"""How the user's contracts respond to the sensitivity."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags, Floats
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.prices import pde_prices
from lovcli.pricing.controlled import build_controls, controlled_shift
from lovcli.pricing.linearisation import linearise
from lovcli.pricing.monte_carlo import can_move, simulation_dates, units_held
from lovcli.pricing.pricer import PricerFactory
from lovcli.products.product import Product
from lovcli.risk.book import BookFactors
from lovcli.risk.bounds.candidates import CandidateModels


class BookResponse:
    """The contracts that a centred model can move: American vanillas and most exotics."""

    def __init__(
        self, candidates: CandidateModels, contracts: Sequence[Product], pricer_for: PricerFactory
    ) -> None:
        factors, self._start, self._contracts = (
            BookFactors.of(contracts),
            candidates.moved_by(0.0),
            contracts,
        )
        exotic = simulation_dates(factors.exotics) if factors.exotics else np.zeros(0)
        self._pricer = pricer_for(np.append(factors.vanillas.t, exotic))
        grid = self._pricer.grid
        early = factors.vanillas.may_exercise_early(grid.local_vol.carry)
        self._american_rows = factors.vanilla_rows[early]
        self._blocks = list(build_controls(grid, factors.vanillas[early]))
        self._exotic_rows = [
            row for row in factors.exotic_rows if can_move(self._start, contracts[row])
        ]
        # A barrier option is simulated as a share of its vanilla.
        self._unit = np.ones(len(contracts))
        twins = np.isin(factors.vanilla_rows, factors.exotic_rows)
        if twins.any():
            vanilla = pde_prices(grid.local_vol, factors.vanillas[twins]).price
            self._unit[factors.vanilla_rows[twins]] = vanilla

    def gradients(self) -> Floats:
        """Each price's direction of steepest rise in the knots' values: (contracts, values)."""
        model, grid, seed = self._start, self._grid, self._pricer.seed
        shocks = draw_shocks(model, grid, self._pricer.n_side_paths, seeded(seed, Stream.SEARCH, 2))
        gradients = np.zeros((len(self._contracts), model.coefficients().numel()))
        if self._blocks:
            jacobian = linearise(model, grid, self._blocks, shocks).jacobian
            gradients[self._american_rows] = to_numpy(jacobian)
        with torch.enable_grad():
            paths = simulate(model, grid, shocks) if self._exotic_rows else None
            for row in self._exotic_rows:
                assert paths is not None
                # Daily monitoring makes a payoff jump, which a pathwise gradient cannot see.
                price = units_held(replace(self._contracts[row], closes=None), paths, seed).mean()
                gradient = torch.autograd.grad(price, list(model.parameters()), retain_graph=True)
                gradients[row] = to_numpy(gradient[0].nan_to_num()).ravel()
        return gradients

    @torch.no_grad()
    def samples(self, model: Lov, wanted: Flags) -> Tensor:
        """(paths, contracts) on the pricing paths; means change with the model as prices do."""
        pricer = self._pricer
        shocks = draw_shocks(
            model, self._grid, pricer.settings.paths, seeded(pricer.seed, Stream.PRICE)
        )
        paths = simulate(model, self._grid, shocks)
        found = shocks.new_zeros(paths.n_paths, len(wanted))
        for rows, controls in self._blocks:
            if wanted[self._american_rows[rows]].any():
                found[:, self._american_rows[rows]] = controlled_shift(
                    controls, paths, centred=True
                )
        for row in self._exotic_rows:
            if wanted[row]:
                found[:, row] = self._unit[row] * units_held(
                    self._contracts[row], paths, pricer.seed
                )
        return found

    @property
    def _grid(self) -> SimulationGrid:
        return self._pricer.grid
