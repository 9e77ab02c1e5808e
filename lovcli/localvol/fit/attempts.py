"""Fit the usual model first, and try others only where it misses quotes."""

from dataclasses import dataclass, replace
from enum import Flag, auto

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.diagnostics.arbitrage import contradictions
from lovcli.localvol.fit.gauss_newton import Fit, Search
from lovcli.localvol.fit.objective import build_penalty
from lovcli.localvol.fit.problem import Problem
from lovcli.localvol.fit.start import refined, with_knots_doubled
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import Quotes

GOOD = 0.99  # share of the quotes inside: the rest may well be stale
# An American chain tells its rate from its yield, and when within a period its variance accrues,
# only through early exercise, which is faint. So such freedom must remove this share of the loss.
_MIN_LOSS_REMOVED = 0.4
_LESS_SMOOTHING = 0.1  # of the usual smoothness: the prior's deviations about triple
_TRIAL_YIELD = 0.015  # the least that parity would have shown
# Lower than this, it is only mimicking a cash dividend, with the rate driven down beside it.
_LOWEST_YIELD = -0.02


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
    """What to fit, and how freely. The spot moves if a curve does."""

    quotes: Quotes
    smoothness: float
    stays_near_start: bool
    spot_prior_std: float
    moves: Curves = Curves.NEITHER
    may_smooth_less: bool = False

    def problem(self, start: LocalVol) -> Problem:
        free = np.ones(len(start.parameters), bool)
        free[0] = bool(self.moves)
        free[start.rate_columns] = Curves.RATES in self.moves
        free[start.yield_columns] = Curves.YIELDS in self.moves
        penalty = build_penalty(start, self.smoothness, self.stays_near_start, self.spot_prior_std)
        if self.moves == Curves.SPREAD:
            penalty = penalty.with_parallel_rates(start)
        elif self.moves == Curves.BOTH and self.quotes.options.american.any():
            penalty = penalty.with_rate_prior(start)
        return Problem(self.quotes, penalty, free)


def best_fit(plan: Plan, start: LocalVol) -> Fit:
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


def _or_finer(best: Fit, plan: Plan, finer: LocalVol, name: str) -> Fit:
    """The fit from `finer`, if quotes are missed and it does much better."""
    if not _misses_consistent_quotes(best):
        return best
    found = Search(plan.problem(finer), finer).finish()
    helps = is_much_better(found.problem, finer, found.prices.price, best.prices.price)
    return replace(found, attempts=(*best.attempts, name)) if helps else best


def _might_need_a_yield(search: Search) -> bool:
    """A negative rate is most often a yield in disguise, and then a single miss is enough."""
    inside, model = search.problem.quotes.inside(search.prices).mean(), search.model
    is_negative = model.carry.mean_rate(model.surface.expiries[-1:])[0] < 0
    return bool(inside < (1 if is_negative else GOOD))


def _with_yield(plan: Plan, without: Search) -> Search | None:
    """The fit with a yield, if the quotes call for one."""
    # At a zero yield no call is exercised early, so nothing would pull the fit that way.
    carry, horizon = without.model.carry, without.model.surface.expiries[-1:]
    start = raised(without.model, _TRIAL_YIELD)
    trial = Search(plan.problem(start), start).converge_coarsely()
    rise = trial.model.carry.mean_yield(horizon) - carry.mean_yield(horizon)
    helps = is_much_better(trial.problem, trial.model, trial.prices, without.prices)
    return trial if helps and rise[0] > _LOWEST_YIELD else None


def raised(model: LocalVol, by: float) -> LocalVol:
    """With the rate and the yield both higher, and so with about the same forwards."""
    carry = model.carry
    return replace(model, carry=replace(carry, rates=carry.rates + by, yields=carry.yields + by))


def _misses_consistent_quotes(result: Fit) -> bool:
    if result.inside.mean() >= GOOD:
        return False
    in_arbitrage = contradictions(result.model.carry, result.problem.quotes)
    return bool((result.inside | in_arbitrage).mean() < GOOD)


def is_much_better(problem: Problem, model: LocalVol, new: Floats, old: Floats) -> bool:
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
