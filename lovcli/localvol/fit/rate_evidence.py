"""What the quotes say of the rate, apart from the forwards that it shares with the yield.

Both questions start with one Gauss-Newton step on the fit's own Jacobian, which costs little.
"""

from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.fit.attempts import GOOD, Curves, Plan, is_much_better, raised
from lovcli.localvol.fit.gauss_newton import Fit, Search
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import quick_prices

HIDDEN_YIELD = 0.015
"""A usual dividend yield, and so the size of the error if one has passed for a lower rate."""
# Within a year that error moves a discount factor by about a spread. It is then looked for only
# behind a rate so low as to suggest it, and not at all within a quarter.
_LONG_CHAIN, _SHORT_CHAIN, _LOW_RATE = 1.0, 0.25, 0.02
_LOST = 0.01  # of the quotes: this few may move outside bid and ask by chance
_DAMPING = 1.0  # the fit's least: it only keeps in place the wings that no quote holds
# European quotes show the rate by parity. American ones show it only by early exercise, which path
# dependence or a missing dividend can mimic by most of a point.
_NOTABLE_GAP, _NOTABLE_AMERICAN_GAP = 0.001, 0.01


def is_rate_open(fit: Fit, plan: Plan) -> bool:
    """Whether the quotes fit as well with the rate and the yield both `HIDDEN_YIELD` higher."""
    quotes, model = fit.problem.quotes, fit.model
    horizon = quotes.options.t.max()
    if horizon < (_SHORT_CHAIN if _rate(model) < _LOW_RATE else _LONG_CHAIN):
        return False
    # Nearly all the evidence is in the later expiries, so only those are priced again.
    late, higher = quotes.options.t >= horizon / 2, raised(model, HIDDEN_YIELD)
    options, prices = quotes.options[late], fit.prices.price.copy()
    prices[late] += quick_prices(higher, options) - quick_prices(model, options)
    step = _step(fit, replace(plan, moves=Curves.YIELDS), higher, prices)
    errors = (fit.problem.errors.at(prices) + fit.jacobian.times(step))[: len(quotes)]
    return bool((np.abs(errors[late]) <= 1).mean() >= fit.inside[late].mean() - _LOST)


def own_rate(fit: Fit, plan: Plan) -> float | None:
    """The zero rate to the last expiry at which the quotes fit much better than at those held."""
    if fit.inside.mean() >= GOOD:
        return None
    is_american = fit.problem.quotes.options.american.any()
    notable = _NOTABLE_AMERICAN_GAP if is_american else _NOTABLE_GAP
    plan = replace(plan, moves=Curves.SPREAD if is_american else Curves.BOTH)
    held = fit.model
    start = held.with_parameters(held.parameters + _step(fit, plan, held, fit.prices.price))
    if abs(_rate(start) - _rate(held)) < notable:
        return None
    free = Search(
        replace(plan, quotes=fit.problem.quotes).problem(start), start
    ).converge_coarsely()
    helps = is_much_better(free.problem, free.model, free.prices, fit.prices.price)
    return _rate(free.model) if helps and abs(_rate(free.model) - _rate(held)) > notable else None


def _rate(model: LocalVol) -> float:
    return float(model.carry.mean_rate(model.surface.expiries[-1:])[0])


def _step(fit: Fit, plan: Plan, start: LocalVol, prices: Floats) -> Floats:
    """In the parameters that the plan moves, from a model near the fit's with those prices."""
    problem = replace(plan, quotes=fit.problem.quotes).problem(start)
    loss = problem.loss(start, prices, noise_factor=1.0)
    return problem.linear_step(loss, start, prices, fit.jacobian, _DAMPING)
