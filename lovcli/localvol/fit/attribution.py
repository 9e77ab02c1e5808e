"""The simpler fits that explain a fit, found on its own Jacobian and so at a small cost."""

from dataclasses import replace

import numpy as np

from lovcli.localvol.fit.gauss_newton import Fit
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import quick_prices
from lovcli.market.curves import Carry

_MAX_STEPS = 5  # a limit on work: each prices every call, for a figure in the report
_DAMPING = 1.0  # the full fit's least, since these steps have no line search
_MIN_GAIN = 0.01  # a step that brings a smaller share of the calls inside is the last


def surface_from_calls(result: Fit, carry: Carry) -> LocalVol:
    """The model that the calls alone would give under that carry."""
    model, quotes = replace(result.model, carry=carry), result.problem.quotes
    surface_only = np.arange(len(model.parameters)) >= model.first_vol_column
    problem, calls = replace(result.problem, free=surface_only), quotes.options.sign > 0
    prices, weights = quotes.mid, np.zeros(len(problem.errors))
    weights[: len(calls)] = calls
    prices[calls] = quick_prices(model, quotes.options[calls])
    best, most = model, -1.0
    for _ in range(_MAX_STEPS):
        loss = replace(problem.loss(model, prices, noise_factor=1.0), weights=weights)
        step = problem.linear_step(loss, model, prices, result.jacobian, _DAMPING)
        model = model.with_parameters(model.parameters + step)
        prices[calls] = quick_prices(model, quotes.options[calls])
        inside = float(quotes.inside(prices)[calls].mean())
        gain = inside - most
        if gain > 0:
            best, most = model, inside
        if gain < _MIN_GAIN or inside > 1 - _MIN_GAIN / 10:
            break
    return best
