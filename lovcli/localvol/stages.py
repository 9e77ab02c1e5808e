"""From a chain to its local-volatility model, with the simpler fits that lead up to it."""

from dataclasses import dataclass, replace

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.errors import InputError
from lovcli.localvol.clock_fit import ClockFit, fit_clock
from lovcli.localvol.fit import Fit, Problem, fit
from lovcli.localvol.model import LocalVol
from lovcli.localvol.objective import build_penalty
from lovcli.localvol.prices import PdePrices, pde_prices
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.start import (
    carried_over,
    flat_slices,
    given_carry,
    parity_carry,
    with_rates_of,
)
from lovcli.localvol.tree import tree_premiums
from lovcli.localvol.vanillas import Quotes
from lovcli.market import roots
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry

# An American chain tells its rate from its yield only through early exercise, which is faint. So
# a yield is tried only on a chain that fits poorly without, and kept only if it removes this share
# of the loss and is too large to be an early-exercise premium in disguise.
_GOOD_WITHOUT_YIELD = 0.99
_TRIAL_YIELD = 0.015
_YIELD_MUST_GAIN = 0.4
_LEAST_YIELD = 0.002
_MIN_QUOTES = 3


@dataclass(frozen=True)
class WarmStart:
    """An earlier fit, and the years from its valuation date to this one."""

    model: LocalVol
    years_since: float


@dataclass(frozen=True)
class ChainFit:
    """The model and its prices of the quotes.

    `attribution` holds the prices of the simpler models, simplest first, and `tree_premiums` is
    set when a tree de-Americanised the quotes.
    """

    model: LocalVol
    prices: PdePrices
    given: Carry
    attribution: dict[str, Floats]
    tree_premiums: Floats | None
    timing: ClockFit


def fit_chain(
    facts: ChainFacts,
    quotes: Quotes,
    settings: LocalVolSettings,
    imply_carry: bool,
    warm_start: WarmStart | None = None,
) -> ChainFit:
    """Fit the carry, unless it is fixed, and the surface."""
    calls = quotes.options.sign > 0
    shaping = calls if settings.fit_to == "calls" else np.ones_like(calls)
    _check_enough(facts, shaping, settings, imply_carry)
    given = given_carry(facts, quotes)
    carry = parity_carry(given, quotes) if imply_carry else given
    seen = quotes if imply_carry else quotes[shaping]
    timing = fit_clock(facts, carry, seen)
    model = flat_slices(carry, seen, settings.knots, timing.clock)
    if warm_start is not None:
        model = carried_over(model, warm_start.model, warm_start.years_since)
        if imply_carry and not (carry.yields != given.yields).any():
            model = replace(model, carry=with_rates_of(carry, warm_start.model.carry))
    penalty = build_penalty(model, settings.smoothness, stay_near_start=warm_start is not None)
    surface_only = np.arange(len(model.parameters)) >= model.first_vol_column

    if imply_carry:
        yield_shows = facts.exercise == "european" or bool((carry.yields != given.yields).any())
        result = _fit_with_carry(Problem(quotes, penalty, surface_only), model, yield_shows)
        model, prices = result.model, result.prices
    premiums = tree_premiums(model.carry, quotes) if settings.deamericanise == "tree" else None
    if not imply_carry or not shaping.all() or premiums is not None:
        target = quotes if premiums is None else _as_european(quotes, premiums)
        problem = Problem(target[shaping], penalty, surface_only)
        result = fit(problem, model)
        model, prices = result.model, result.prices
        if not shaping.all() or premiums is not None:
            prices = pde_prices(model, quotes.options)

    attribution = {}
    wanted = warm_start is None if settings.attribution is None else settings.attribution
    if wanted and calls.sum() >= _MIN_QUOTES:
        simpler = {}
        if imply_carry or shaping.all():
            simpler["given_carry"] = given
        if imply_carry and shaping.all():
            simpler["implied_carry"] = model.carry
        for name, stage_carry in simpler.items():
            start = replace(model, carry=stage_carry)
            stage = fit(Problem(quotes[calls], penalty, surface_only), start).model
            attribution[name] = pde_prices(stage, quotes.options, refinement=1.0).price
    return ChainFit(model, prices, given, attribution, premiums, timing)


def refit_for_shifts(
    model: LocalVol, quotes: Quotes, shifts: Floats, settings: LocalVolSettings, imply_carry: bool
) -> LocalVol:
    """The nearest model whose prices, plus the `shifts` that path dependence adds, fit the quotes.

    An implied rate moves too, since it was itself read from the early-exercise premiums.
    """
    shaping = (quotes.options.sign > 0) | (settings.fit_to == "all")
    free = np.arange(len(model.parameters)) >= model.first_vol_column
    free[model.rate_columns] = imply_carry
    target = Quotes(quotes.options, quotes.bid - shifts, quotes.ask - shifts)[shaping]
    problem = Problem(target, build_penalty(model, settings.smoothness, stay_near_start=True), free)
    return fit(problem, model).model


def _check_enough(
    facts: ChainFacts, shaping: Flags, settings: LocalVolSettings, imply_carry: bool
) -> None:
    if roots.family(facts.symbol) in roots.VOLATILITY_INDICES:
        raise InputError(
            f"{facts.symbol} cannot be held, so its options are on futures and have no surface of "
            "their own. Run the index's chain, such as SPX's, and give this file as --vix-options."
        )
    if not imply_carry and facts.rate is None:
        raise InputError(
            "market.carry is fixed, but no rate was given. Ingest the chain with --rate, or use "
            "--set market.carry=implied."
        )
    if shaping.sum() < _MIN_QUOTES:
        remedy = "Use --set localvol.fit_to=all, or loosen" if not shaping.all() else "Loosen"
        raise InputError(
            f"Only {shaping.sum()} quotes are left to shape the surface (localvol.fit_to is "
            f"{settings.fit_to}), and it needs {_MIN_QUOTES}. {remedy} the filters; rejected.csv "
            "says what was dropped."
        )


def _fit_with_carry(problem: Problem, start: LocalVol, yield_shows: bool) -> Fit:
    """Fit the surface, the spot and the rates, and the yields too if the quotes call for them."""
    without_yield = np.ones_like(problem.free)
    without_yield[start.yield_columns] = False
    chosen = _with_yield(problem, start) if yield_shows else replace(problem, free=without_yield)
    result = fit(chosen, start)
    if not yield_shows and problem.quotes.inside(result.prices.price).mean() < _GOOD_WITHOUT_YIELD:
        # At a zero yield no call is exercised early, so nothing would pull the fit that way.
        carry = result.model.carry
        raised = replace(
            carry, rates=carry.rates + _TRIAL_YIELD, yields=carry.yields + _TRIAL_YIELD
        )
        start = replace(result.model, carry=raised)
        trial = fit(_with_yield(problem, start), start)
        if _yield_helps(problem, result, trial):
            result = trial
    return result


def _with_yield(problem: Problem, start: LocalVol) -> Problem:
    american = problem.quotes.options.american.any()
    penalty = problem.penalty.holding_rates(start) if american else problem.penalty
    return Problem(problem.quotes, penalty, np.ones_like(problem.free))


def _yield_helps(problem: Problem, without: Fit, trial: Fit) -> bool:
    loss = problem.loss(trial.model, trial.prices.price)
    # Quotes that neither fit can reach are stale, and would drown the difference.
    reached = problem.quotes.inside(without.prices.price) | problem.quotes.inside(
        trial.prices.price
    )
    before, after = (
        loss.total(problem.errors.at(np.where(reached, each.prices.price, problem.quotes.mid)))
        for each in (without, trial)
    )
    rise = extra_yield(trial.model.carry, without.model.carry)
    return after < (1 - _YIELD_MUST_GAIN) * before and rise > _LEAST_YIELD


def extra_yield(carry: Carry, given: Carry) -> float:
    """The average yield above the given one. Cash dividends show as lumps, so dips do not count."""
    lengths = np.diff(carry.knots, prepend=0.0)
    return float(np.average(np.maximum(carry.yields - given.yields, 0.0), weights=lengths))


def _as_european(quotes: Quotes, premiums: Floats) -> Quotes:
    options = replace(quotes.options, american=np.zeros(len(quotes), bool))
    return Quotes(options, quotes.bid - premiums, quotes.ask - premiums)
