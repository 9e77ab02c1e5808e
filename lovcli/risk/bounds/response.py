"""How the user's contracts respond to the sensitivity."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from lovcli.arrays import Floats
from lovcli.engine.batches import Batches, antithetic_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.pricing.book import ModelShifts, SortedBook
from lovcli.pricing.linearisation import linearise, slopes_along_shapes
from lovcli.pricing.monte_carlo import can_move, simulation_dates
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.pricer import PricerFactory
from lovcli.products.product import Product
from lovcli.risk.bounds.candidates import CandidateModels


class BookResponse:
    """A centred model can move American vanillas and most exotics."""

    def __init__(
        self, candidates: CandidateModels, contracts: Sequence[Product], pricer_for: PricerFactory
    ) -> None:
        self._candidates, self._contracts = candidates, contracts
        book = SortedBook(contracts)
        exotic = simulation_dates(book.exotics) if book.exotics else np.zeros(0)
        self._pricer = pricer_for(np.append(book.vanillas.t, exotic))
        self._shifts = ModelShifts(contracts, self._pricer.grid)
        self._exotic_rows = [
            row for row in book.exotic_rows if can_move(contracts[row], centred=True)
        ]

    def shifts_on(self, stream: Stream) -> Callable[[VolatilityModel], Floats]:
        """From a model to its shifts from local vol on common shocks: (replicates, contracts)."""
        pricer = self._pricer
        generator = seeded(pricer.seed, stream, 2)
        return self._shifts.on_common_shocks(
            self._candidates.start, pricer.settings.paths, generator
        )

    def gradients(self) -> Floats:
        """Each price's direction of steepest rise in the knots' values: (contracts, values)."""
        by_bumps = self._exotic_rows + self._shifts.american_rows.tolist()
        gradients = np.zeros((len(self._contracts), len(self._candidates.centre)))
        if self._candidates.shapes is None:
            smooth = [row for row in self._exotic_rows if self._contracts[row].is_differentiable]
            by_bumps, gradients = (
                sorted({*self._exotic_rows} - {*smooth}),
                self._exact_gradients(smooth),
            )
        if by_bumps:
            shifts_under = self.shifts_on(Stream.SEARCH)
            shapes, slopes = slopes_along_shapes(
                self._candidates.start, lambda model: shifts_under(model).mean(axis=0)
            )
            gradients[by_bumps] = (slopes @ np.linalg.pinv(shapes.T))[by_bumps]
        return gradients

    def _exact_gradients(self, exotic_rows: list[int]) -> Floats:
        """Americans' from the controlled estimator's Jacobian, and these exotics' pathwise."""
        model, pricer, grid = self._candidates.start, self._pricer, self._pricer.grid
        sizes = antithetic_batch_sizes(
            model, grid, pricer.n_auxiliary_paths, differentiable=bool(exotic_rows)
        )
        generator = seeded(pricer.seed, Stream.SEARCH, 2)
        batches = Batches(sizes, partial(draw_shocks, model, grid), generator)
        return batches.mean(partial(self._batch_gradients, exotic_rows))

    def _batch_gradients(self, exotic_rows: list[int], shocks: torch.Tensor) -> Floats:
        model, pricer, grid = self._candidates.start, self._pricer, self._pricer.grid
        gradients = np.zeros((len(self._contracts), len(self._candidates.centre)))
        if self._shifts.blocks:
            jacobian = linearise(model, grid, self._shifts.blocks, shocks).jacobian
            gradients[self._shifts.american_rows] = to_numpy(jacobian)
        if not exotic_rows:
            return gradients
        with torch.enable_grad():
            recorded = simulate(model, grid, shocks)
            paths = SimulatedObservations(grid, recorded.log_spot, recorded.variance, pricer.seed)
            for row in exotic_rows:
                # Daily monitoring makes a payoff jump, which a pathwise gradient cannot see.
                contract = replace(self._contracts[row], closes=None)
                price = contract.cash_flows(paths).mean()
                if contract.option:  # whose own price cannot move, so the ratio only sheds noise
                    price = price / (contract.option.held_to_expiry(paths).mean() + 1e-12)
                gradient = torch.autograd.grad(price, list(model.parameters()), retain_graph=True)
                gradients[row] = to_numpy(gradient[0].nan_to_num()).ravel()
        return gradients
