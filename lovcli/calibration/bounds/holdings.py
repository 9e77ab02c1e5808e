"""How the user's contracts respond to the sensitivity."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags, Floats
from lovcli.calibration.bounds.family import Family
from lovcli.calibration.linearise import linearise
from lovcli.engine.device import to_numpy
from lovcli.engine.lattice import Lattice
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.localvol.prices import pde_prices
from lovcli.market.contract import BARRIERS, Contract
from lovcli.pricing.book import Parts
from lovcli.pricing.controls import build_controls, controlled_shift
from lovcli.pricing.exotic_pricer import depends_on_path_dependence, exotic_dates
from lovcli.pricing.exotics import samples
from lovcli.pricing.pricer import PricerFactory


class Holdings:
    """The contracts that a centred model can move: American vanillas and most exotics."""

    def __init__(
        self, family: Family, contracts: Sequence[Contract], pricer_for: PricerFactory
    ) -> None:
        parts, self._start, self._contracts = Parts.of(contracts), family.moved_by(0.0), contracts
        exotic = exotic_dates(parts.exotics) if parts.exotics else np.zeros(0)
        self._pricer = pricer_for(np.append(parts.vanillas.t, exotic))
        lattice = self._pricer.lattice
        early = parts.vanillas.may_exercise_early(lattice.local_vol.carry)
        self._american_rows = parts.vanilla_rows[early]
        self._blocks = list(build_controls(lattice, parts.vanillas[early]))
        self._exotic_rows = [
            row
            for row in parts.exotic_rows
            if depends_on_path_dependence(contracts[row], self._start)
        ]
        # A barrier option is simulated as a share of its vanilla.
        self._unit = np.ones(len(contracts))
        twins = np.array([contracts[row].product in BARRIERS for row in parts.vanilla_rows], bool)
        if twins.any():
            vanilla = pde_prices(lattice.local_vol, parts.vanillas[twins]).price
            self._unit[parts.vanilla_rows[twins]] = vanilla

    def gradients(self) -> Floats:
        """Each price's direction of steepest rise in the knots' values: (contracts, values)."""
        model, lattice, seed = self._start, self._lattice, self._pricer.seed
        shocks = draw_shocks(
            model, lattice, self._pricer.n_side_paths, seeded(seed, Stream.SEARCH, 2)
        )
        gradients = np.zeros((len(self._contracts), model.coefficients().numel()))
        if self._blocks:
            jacobian = linearise(model, lattice, self._blocks, shocks).jacobian
            gradients[self._american_rows] = to_numpy(jacobian)
        with torch.enable_grad():
            paths = simulate(model, lattice, shocks) if self._exotic_rows else None
            for row in self._exotic_rows:
                assert paths is not None
                # Daily monitoring makes a payoff jump, which a pathwise gradient cannot see.
                price = samples(replace(self._contracts[row], closes=None), paths, seed).mean()
                gradient = torch.autograd.grad(price, list(model.parameters()), retain_graph=True)
                gradients[row] = to_numpy(gradient[0].nan_to_num()).ravel()
        return gradients

    @torch.no_grad()
    def samples(self, model: Lov, wanted: Flags) -> Tensor:
        """(paths, contracts) on the pricing paths; means change with the model as prices do."""
        pricer = self._pricer
        shocks = draw_shocks(
            model, self._lattice, pricer.settings.paths, seeded(pricer.seed, Stream.PRICE)
        )
        paths = simulate(model, self._lattice, shocks)
        found = shocks.new_zeros(paths.n_paths, len(wanted))
        for rows, controls in self._blocks:
            if wanted[self._american_rows[rows]].any():
                found[:, self._american_rows[rows]] = controlled_shift(
                    controls, paths, centred=True
                )
        for row in self._exotic_rows:
            if wanted[row]:
                found[:, row] = self._unit[row] * samples(self._contracts[row], paths, pricer.seed)
        return found

    @property
    def _lattice(self) -> Lattice:
        return self._pricer.lattice
