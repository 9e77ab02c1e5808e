"""Local-volatility prices of a batch of vanillas."""


import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.backward import ExpiryGrids, values_today
from lovcli.localvol.forward import ForwardSolver
from lovcli.localvol.model import LocalVol
from lovcli.localvol.scheme import build_steps
from lovcli.localvol.vanillas import PdePrices, Vanillas

REFINEMENT = 3.0


def pde_prices(model: LocalVol, options: Vanillas, refinement: float = REFINEMENT) -> PdePrices:
    """Europeans from one forward pass, Americans from a backward pass an expiry."""
    early = options[options.may_exercise_early(model.carry)]
    swept = np.zeros(len(early))
    for rows in early.by_expiry():
        swept[rows] = _swept_prices(model, early[rows], refinement)
    return assemble_prices(model, options, swept, refinement)


def quick_prices(model: LocalVol, options: Vanillas) -> Floats:
    """Prices from rougher backward passes. The forward pass is cheap at any refinement."""
    return pde_prices(
        model, options, 1.0 if options.may_exercise_early(model.carry).any() else REFINEMENT
    ).price


def assemble_prices(
    model: LocalVol, options: Vanillas, swept: Floats, refinement: float = REFINEMENT
) -> PdePrices:
    """All prices, given the backward sweep's for those options that may be exercised early."""
    european = np.maximum(ForwardSolver(model, options, refinement).prices(model), 0.0)
    price = european.copy()
    price[options.may_exercise_early(model.carry)] = swept
    intrinsic = options.payoff(np.array([model.carry.spot]))[:, 0]
    price = np.maximum(price, options.american * intrinsic)
    # The two passes have their own small errors, which must not reverse the order of the prices.
    return PdePrices(price, np.minimum(european, price))


def _swept_prices(model: LocalVol, options: Vanillas, refinement: float) -> Floats:
    """The sweep's error is first order in the refinement, so Richardson's rule removes it."""
    grids = ExpiryGrids(model, options.t[0], follow_forward=True)
    coarse, fine = (
        values_today(grid, build_steps(model, grid, timeline), options)[:, grid.origin]
        for grid, timeline in map(grids, (refinement, 2 * refinement))
    )
    return 2 * fine - coarse
