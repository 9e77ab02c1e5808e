"""Fit the usual model first, try others where it misses quotes, and test the rate that it used."""

from dataclasses import dataclass, replace
from enum import Flag, auto

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.arbitrage import contradictions
from lovcli.localvol.fit.gauss_newton import MIN_DAMPING, QuoteFit, Search
from lovcli.localvol.fit.problem import Problem, build_penalty
from lovcli.localvol.fit.start import refined, with_knots_doubled
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import quick_prices
from lovcli.localvol.vanillas import Quotes

_GOOD = 0.99  # share of the quotes inside: the rest may well be stale
# An American chain tells its rate from its yield, and when within a period its variance accrues,
# only through early exercise, which is faint. So such freedom must remove this share of the loss.
_MIN_LOSS_REMOVED = 0.4
_LESS_SMOOTHING = 0.1  # of the usual smoothness: the prior's deviations about triple
_TRIAL_YIELD = 0.015  # the least that parity would have shown
# Lower than this, it is only mimicking a cash dividend, with the rate driven down beside it.
_LOWEST_YIELD = -0.02

HIDDEN_YIELD = 0.015
"""A usual dividend yield, and so the size of the error if one has passed for a lower rate."""
# Within a year that error moves a discount factor by about a spread. It is then looked for only
# behind a rate so low as to suggest it, and not at all within a quarter.
_LONG_CHAIN, _SHORT_CHAIN, _LOW_RATE = 1.0, 0.25, 0.02
_LOST = 0.01  # of the quotes: this few may move outside bid and ask by chance
# European quotes show the rate by parity. American ones show it only by early exercise, which path
# dependence or a missing dividend can mimic by most of a point.
_NOTABLE_GAP, _NOTABLE_AMERICAN_GAP = 0.001, 0.01


class Curves(Flag):
    NEITHER = 0
    RATES = auto()
    YIELDS = auto()
    BOTH = RATES | YIELDS
    IN_PARALLEL = auto()
    SPREAD = BOTH | IN_PARALLEL
    """The rates move, but all by the same amount."""


@dataclass(frozen=True)
class Plan:
    """What to fit, and how freely. The spot moves if a curve does, unless it is held."""

    quotes: Quotes
    smoothness: float
    stays_near_start: bool
    holds_spot: bool = False
    moves: Curves = Curves.NEITHER
    may_smooth_less: bool = False

    def problem(self, start: LocalVol) -> Problem:
        free = np.ones(len(start.parameters), bool)
        free[0] = bool(self.moves) and not self.holds_spot
        free[start.rate_columns] = Curves.RATES in self.moves
        free[start.yield_columns] = Curves.YIELDS in self.moves
        of_vols = bool(np.all(self.quotes.are_vols))
        penalty = build_penalty(start, self.smoothness, self.stays_near_start, of_vols)
        if self.moves == Curves.SPREAD:
            penalty = penalty.with_parallel_rates(start)
        elif self.moves == Curves.BOTH and self.quotes.options.american.any():
            penalty = penalty.with_rate_prior(start)
        return Problem(self.quotes, penalty, free)


def best_fit(plan: Plan, start: LocalVol) -> QuoteFit:
    """If quotes are missed, try a yield, then a finer surface, then less smoothing."""
    search = Search(plan.problem(start), start).converge_coarsely()
    attempts: tuple[str, ...] = ()
    if plan.moves == Curves.RATES and _might_need_a_yield(search):
        richer = replace(plan, moves=Curves.BOTH)
        if (trial := _with_yield(richer, search)) is not None:
            plan, search, attempts = richer, trial, ("implied_yield",)
    best = replace(search.finish(), attempts=attempts)

    if (finer := refined(best.model)) is not None:
        best = _or_finer(best, plan, finer, "finer_surface")
    # An American chain's misses may be of dividends or of path dependence, which this would mimic.
    if plan.may_smooth_less and not plan.quotes.options.american.any():
        less_smooth = replace(plan, smoothness=_LESS_SMOOTHING * plan.smoothness)
        best = _or_finer(best, less_smooth, with_knots_doubled(best.model), "less_smoothing")
    return best


def _or_finer(best: QuoteFit, plan: Plan, finer: LocalVol, name: str) -> QuoteFit:
    """The fit from `finer`, if quotes are missed and it does much better."""
    if not _misses_consistent_quotes(best):
        return best
    trial = Search(plan.problem(finer), finer).finish()
    helps = _is_much_better(trial.problem, finer, trial.prices.price, best.prices.price)
    return replace(trial, attempts=(*best.attempts, name)) if helps else best


def _might_need_a_yield(search: Search) -> bool:
    """A negative rate is most often a yield in disguise, and then a single miss is enough."""
    inside = search.problem.quotes.inside(search.prices).mean()
    return bool(inside < (1 if _rate(search.model) < 0 else _GOOD))


def _with_yield(plan: Plan, without: Search) -> Search | None:
    """The fit with a yield, if the quotes call for one."""
    # At a zero yield no call is exercised early, so nothing would pull the fit that way.
    carry, horizon = without.model.carry, without.model.surface.expiries[-1:]
    start = _raised(without.model, _TRIAL_YIELD)
    trial = Search(plan.problem(start), start).converge_coarsely()
    rise = trial.model.carry.mean_yield(horizon) - carry.mean_yield(horizon)
    helps = _is_much_better(trial.problem, trial.model, trial.prices, without.prices)
    return trial if helps and rise[0] > _LOWEST_YIELD else None


def _raised(model: LocalVol, by: float) -> LocalVol:
    """With the rate and the yield both higher, and so with about the same forwards."""
    carry = model.carry
    return replace(model, carry=replace(carry, rates=carry.rates + by, yields=carry.yields + by))


def _misses_consistent_quotes(result: QuoteFit) -> bool:
    if result.inside.mean() >= _GOOD:
        return False
    in_arbitrage = contradictions(result.model.carry, result.problem.quotes)
    return bool((result.inside | in_arbitrage).mean() < _GOOD)


def _is_much_better(problem: Problem, model: LocalVol, new: Floats, old: Floats) -> bool:
    """Whether the model's `new` prices fit so much better than the `old` ones."""
    quotes, loss = problem.quotes, problem.loss(model, new)
    # Quotes that neither fit can reach are stale, and would hide the difference.
    reached = quotes.inside(old) | quotes.inside(new)
    before, after = (
        loss.total(problem.errors.at(np.where(reached, prices, quotes.mid)))
        for prices in (old, new)
    )
    gained = quotes.inside(new).sum() - quotes.inside(old).sum()
    return bool(after < (1 - _MIN_LOSS_REMOVED) * before and gained >= 0)


def is_rate_open(fit: QuoteFit, plan: Plan) -> bool:
    """Whether the quotes fit as well with the rate and the yield both `HIDDEN_YIELD` higher."""
    quotes, model = fit.problem.quotes, fit.model
    horizon = quotes.options.t.max()
    if horizon < (_SHORT_CHAIN if _rate(model) < _LOW_RATE else _LONG_CHAIN):
        return False
    # Nearly all the evidence is in the later expiries, so only those are priced again.
    late, higher = quotes.options.t >= horizon / 2, _raised(model, HIDDEN_YIELD)
    options, prices = quotes.options[late], fit.prices.price.copy()
    prices[late] += quick_prices(higher, options) - quick_prices(model, options)
    step = _step(fit, replace(plan, moves=Curves.YIELDS), higher, prices)
    errors = (fit.problem.errors.at(prices) + fit.jacobian.times(step))[: len(quotes)]
    return bool((np.abs(errors[late]) <= 1).mean() >= fit.inside[late].mean() - _LOST)


def own_rate(fit: QuoteFit, plan: Plan) -> float | None:
    """The zero rate to the last expiry at which the quotes fit much better than at those held."""
    if fit.inside.mean() >= _GOOD:
        return None
    quotes, held = fit.problem.quotes, fit.model
    is_american = quotes.options.american.any()
    notable = _NOTABLE_AMERICAN_GAP if is_american else _NOTABLE_GAP
    plan = replace(plan, quotes=quotes, moves=Curves.SPREAD if is_american else Curves.BOTH)
    start = held.with_parameters(held.parameters + _step(fit, plan, held, fit.prices.price))
    if abs(_rate(start) - _rate(held)) < notable:
        return None
    free = Search(plan.problem(start), start).converge_coarsely()
    helps = _is_much_better(free.problem, free.model, free.prices, fit.prices.price)
    return _rate(free.model) if helps and abs(_rate(free.model) - _rate(held)) > notable else None


def _rate(model: LocalVol) -> float:
    return float(model.carry.mean_rate(model.surface.expiries[-1:])[0])


def _step(fit: QuoteFit, plan: Plan, start: LocalVol, prices: Floats) -> Floats:
    """One cheap step on the fit's Jacobian, from a model near the fit's that has those prices."""
    problem = replace(plan, quotes=fit.problem.quotes).problem(start)
    loss = problem.loss(start, prices, noise_factor=1.0)
    return problem.linear_step(loss, start, prices, fit.jacobian, MIN_DAMPING)
