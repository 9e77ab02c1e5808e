"""Fit the usual model first, and try others only where it misses quotes."""

from dataclasses import dataclass, replace
from enum import Flag, auto

import numpy as np

from lovcli.localvol.contradictions import contradictions
from lovcli.localvol.fit import Fit, fit
from lovcli.localvol.model import LocalVol
from lovcli.localvol.objective import build_penalty
from lovcli.localvol.problem import Problem
from lovcli.localvol.start import with_slices_split
from lovcli.localvol.vanillas import Quotes

_GOOD, _FAIR = 0.99, 0.95
# An American chain tells its rate from its yield, and when within a period its variance accrues,
# only through early exercise, which is faint. So such freedom must remove this share of the loss.
_MUST_GAIN = 0.4
_TRIAL_YIELD = 0.015
# Lower than this, it is only mimicking a cash dividend, with the rate driven down beside it.
_LOWEST_YIELD = -0.02


class Curves(Flag):
    NEITHER = 0
    RATES = auto()
    YIELDS = auto()
    BOTH = RATES | YIELDS


@dataclass(frozen=True)
class Plan:
    """What to fit, and how freely. The spot moves if a curve does."""

    quotes: Quotes
    smoothness: float
    stays_near_start: bool
    spot_doubt: float
    moves: Curves = Curves.NEITHER

    def problem(self, start: LocalVol) -> Problem:
        free = np.ones(len(start.parameters), bool)
        free[0] = bool(self.moves)
        free[start.rate_columns] = Curves.RATES in self.moves
        free[start.yield_columns] = Curves.YIELDS in self.moves
        penalty = build_penalty(start, self.smoothness, self.stays_near_start, self.spot_doubt)
        if self.moves == Curves.BOTH and self.quotes.options.american.any():
            penalty = penalty.holding_rates(start)
        return Problem(self.quotes, penalty, free)


def best_fit(plan: Plan, start: LocalVol) -> Fit:
    """If quotes are missed, try a yield, then more slices, then flat vol at each expiry."""
    best, horizon = fit(plan.problem(start), start), start.surface.expiries[-1:]
    if plan.moves == Curves.RATES and best.inside.mean() < _GOOD:
        # At a zero yield no call is exercised early, so nothing would pull the fit that way.
        richer, carry = replace(plan, moves=Curves.BOTH), best.model.carry
        rates, yields = carry.rates + _TRIAL_YIELD, carry.yields + _TRIAL_YIELD
        raised = replace(best.model, carry=replace(carry, rates=rates, yields=yields))
        trial = fit(richer.problem(raised), raised)
        rise = trial.model.carry.mean_yield(horizon) - carry.mean_yield(horizon)
        if rise[0] > _LOWEST_YIELD and _is_much_better(trial, best):
            plan, best = richer, trial

    # Elsewhere, early exercise that one slice an expiry cannot explain is left to path dependence.
    if (start.carry.dividend_times < horizon).any() and _misses_sound_quotes(best):
        split = with_slices_split(best.model)
        if _is_much_better(trial := fit(plan.problem(split), split, starts_near=True), best):
            best = trial

    if best.inside.mean() < _FAIR or _misses_sound_quotes(best):
        problem = plan.problem(start)
        flat = fit(replace(problem, penalty=problem.penalty.holding_flat(start)), start)
        best = max(best, flat, key=lambda result: result.inside.sum())
    return best


def _misses_sound_quotes(result: Fit) -> bool:
    if result.inside.mean() >= _GOOD:
        return False
    excused = contradictions(result.model.carry, result.problem.quotes)
    return bool((result.inside | excused).mean() < _GOOD)


def _is_much_better(trial: Fit, best: Fit) -> bool:
    problem, loss = trial.problem, trial.problem.loss(trial.model, trial.prices.price)
    # Quotes that neither fit can reach are stale, and would drown the difference.
    reached = best.inside | trial.inside
    before, after = (
        loss.total(problem.errors.at(np.where(reached, each.prices.price, problem.quotes.mid)))
        for each in (best, trial)
    )
    return after < (1 - _MUST_GAIN) * before and trial.inside.sum() >= best.inside.sum()
