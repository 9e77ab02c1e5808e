"""Local-volatility prices of a batch of vanillas, and the Black vols that they imply."""

import numpy as np

from lovcli.arrays import Floats
from lovcli.cores import on_all_cores
from lovcli.localvol.black import implied_vol
from lovcli.localvol.model import LocalVol, require_finite
from lovcli.localvol.pde.backward import ExpiryGrids, prices_today
from lovcli.localvol.pde.forward import ForwardSolver
from lovcli.localvol.vanillas import PdePrices, Vanillas

REFINEMENT = 3.0  # of the final prices: their error is then about 1e-5 of the spot

# The skew is a central difference over this many standard deviations each side of the forward:
# wide enough to span several listed strikes, and narrow enough to miss the smile's curvature.
_SKEW_REACH = 0.25


def pde_prices(model: LocalVol, options: Vanillas, refinement: float = REFINEMENT) -> PdePrices:
    """Europeans from one forward pass, Americans from a backward pass an expiry."""
    early = options[options.may_exercise_early(model.carry)]
    swept, expiries = np.zeros(len(early)), early.by_expiry()
    solved = on_all_cores(lambda rows: _swept_prices(model, early[rows], refinement), expiries)
    for rows, prices in zip(expiries, solved, strict=True):
        swept[rows] = prices
    return assemble_prices(model, options, swept, refinement)


def quick_prices(model: LocalVol, options: Vanillas) -> Floats:
    """Prices from coarser backward passes. The forward pass is cheap at any refinement."""
    refinement = 1.0 if options.may_exercise_early(model.carry).any() else REFINEMENT
    return pde_prices(model, options, refinement).price


def assemble_prices(
    model: LocalVol, options: Vanillas, swept: Floats, refinement: float = REFINEMENT
) -> PdePrices:
    """All prices, given the backward sweep's for those options that may be exercised early."""
    european = np.maximum(ForwardSolver(model, options, refinement).prices(model), 0.0)
    price = european.copy()
    price[options.may_exercise_early(model.carry)] = swept
    intrinsic = options.payoff(np.array([model.carry.spot]))[:, 0]
    price = np.maximum(price, options.american * intrinsic)
    require_finite("The PDE's prices", price, european)
    # The two passes have their own small errors, which must not reverse the order of the prices.
    return PdePrices(price, np.minimum(european, price))


def _swept_prices(model: LocalVol, options: Vanillas, refinement: float) -> Floats:
    """The sweep's error is first order in the refinement, so Richardson's rule removes it."""
    grids = ExpiryGrids(model, options.t[0], follow_forward=True)
    coarse, fine = (prices_today(model, options, *grids(n * refinement)) for n in (1, 2))
    return 2 * fine - coarse


def black_vols(
    model: LocalVol, t: Floats, strikes: Floats, refinement: float = REFINEMENT
) -> Floats:
    """The implied vol at each pair of a time and a strike; NaN where there is no time value."""
    signs = np.where(strikes < model.carry.forward(t), -1.0, 1.0)
    options = Vanillas(t, strikes, signs, np.zeros(len(t), bool))
    prices = ForwardSolver(model, options, refinement).prices(model)
    return implied_vol(model.carry, options, prices)


def at_the_money_skews(model: LocalVol, t: Floats) -> Floats:
    """∂(implied vol)/∂log K at the forward of each time, which may repeat: (times,)."""
    times, which = np.unique(t, return_inverse=True)
    reach = _SKEW_REACH * np.array([model.deviation(time) for time in times])
    strikes = model.carry.forward(times) * np.exp([-reach, reach])
    low, high = black_vols(model, np.tile(times, 2), strikes.ravel()).reshape(2, -1)
    return np.asarray(np.nan_to_num((high - low) / (2 * reach))[which])
