"""From a chain to its local-volatility model, with the simpler fits that lead up to it."""

from dataclasses import dataclass, replace

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.errors import InputError
from lovcli.localvol.fit import Fit, Problem, fit, linear_step, polish
from lovcli.localvol.model import LocalVol
from lovcli.localvol.objective import QuoteLoss, build_penalty
from lovcli.localvol.prices import PdePrices, pde_prices
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.start import carried_over, flat_slices, given_carry, parity_carry
from lovcli.localvol.tree import tree_premiums
from lovcli.localvol.vanillas import Quotes
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry

# An American chain tells its rate from its yield only through early exercise, which is faint. So
# a yield is implied only where it removes this share of the loss and this much of it a quote, and
# is too large to be an early-exercise premium in disguise.
_YIELD_MUST_GAIN = 0.25
_YIELD_MUST_GAIN_A_QUOTE = 0.05
_LEAST_YIELD = 0.004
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
    model = flat_slices(carry, quotes if imply_carry else quotes[shaping], settings.knots)
    if warm_start is not None:
        model = carried_over(model, warm_start.model, warm_start.years_since)
    penalty = build_penalty(model, settings.smoothness, stay_near_start=warm_start is not None)
    surface_only = np.arange(len(model.parameters)) >= model.first_vol_column

    if imply_carry:
        yield_shows = facts.exercise == "european" or bool((carry.yields != given.yields).any())
        model = _fit_with_carry(Problem(quotes, penalty, surface_only), model, yield_shows)
    premiums = tree_premiums(model.carry, quotes) if settings.deamericanise == "tree" else None
    if not imply_carry or not shaping.all() or premiums is not None:
        target = quotes if premiums is None else _as_european(quotes, premiums)
        problem = Problem(target[shaping], penalty, surface_only)
        model = polish(problem, fit(problem, model).model)

    attribution = {}
    if settings.attribution and calls.sum() >= _MIN_QUOTES:
        simpler = {}
        if imply_carry or shaping.all():
            simpler["given_carry"] = given
        if imply_carry and shaping.all():
            simpler["implied_carry"] = model.carry
        for name, stage_carry in simpler.items():
            start = replace(model, carry=stage_carry)
            stage = fit(Problem(quotes[calls], penalty, surface_only), start).model
            attribution[name] = pde_prices(stage, quotes.options, refinement=1.0).price
    return ChainFit(model, pde_prices(model, quotes.options), given, attribution, premiums)


def _check_enough(
    facts: ChainFacts, shaping: Flags, settings: LocalVolSettings, imply_carry: bool
) -> None:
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


def _fit_with_carry(problem: Problem, start: LocalVol, yield_shows: bool) -> LocalVol:
    """Fit the surface, the spot and the rates, and the yields too if the quotes call for them."""
    with_yield = replace(problem, free=np.ones_like(problem.free))
    problem = replace(problem, free=with_yield.free.copy())
    problem.free[start.yield_columns] = yield_shows
    result = fit(problem, start)
    if not yield_shows and _yield_helps(with_yield, result):
        problem = with_yield
        result = fit(problem, result.model)
    return polish(problem, result.model)


def _yield_helps(problem: Problem, at: Fit) -> bool:
    """Whether freeing the yields would raise them and, to first order, fit much better."""
    errors = problem.errors(at.prices)
    loss = QuoteLoss.suited_to(problem.quotes, at.model.carry, errors)
    step = linear_step(problem, loss, at)
    gain = loss.total(errors) - loss.total(problem.errors(at.prices + at.jacobian @ step))
    needed = max(_YIELD_MUST_GAIN * loss.total(errors), _YIELD_MUST_GAIN_A_QUOTE * len(errors))
    lengths = np.diff(at.model.carry.knots, prepend=0.0)
    rise = np.average(step[at.model.yield_columns], weights=lengths)
    return bool(gain > needed and rise > _LEAST_YIELD)


def _as_european(quotes: Quotes, premiums: Floats) -> Quotes:
    options = replace(quotes.options, american=np.zeros(len(quotes), bool))
    return Quotes(options, quotes.bid - premiums, quotes.ask - premiums)
