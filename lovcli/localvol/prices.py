"""Local-volatility prices of a batch of vanillas."""

from collections import deque
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.localvol.backward import expiry_grids, sweep
from lovcli.localvol.forward import ForwardSolver
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import Vanillas

REFINEMENT = 3.0


class PdePrices(NamedTuple):
    """Each option's price in its own style, and its European twin's: (options,)."""

    price: Floats
    european: Floats

    def of(self, rows: Flags) -> "PdePrices":
        return PdePrices(self.price[rows], self.european[rows])


def pde_prices(model: LocalVol, options: Vanillas, refinement: float = REFINEMENT) -> PdePrices:
    """Europeans from one forward pass, Americans from a backward pass an expiry."""
    european = np.maximum(ForwardSolver(model, options, refinement).prices(model), 0.0)
    price = european.copy()
    early = np.flatnonzero(options.may_exercise_early(model.carry))
    for group in options[early].by_expiry():
        rows = early[group]
        # The sweep's error is first order in the refinement, so Richardson's rule removes it.
        coarse, fine = (_sweep_price(model, options[rows], n * refinement) for n in (1, 2))
        price[rows] = 2 * fine - coarse
    intrinsic = options.payoff(np.array([model.carry.spot]))[:, 0]
    price = np.maximum(price, options.american * intrinsic)
    # The two passes have their own small errors, which must not reverse the order of the prices.
    return PdePrices(price, np.minimum(european, price))


def _sweep_price(model: LocalVol, options: Vanillas, refinement: float) -> Floats:
    grid, steps = expiry_grids(model, options.t[0], refinement)
    return deque(sweep(grid, steps, options), maxlen=1).pop().values[:, grid.origin]
