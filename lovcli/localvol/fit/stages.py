"""From a chain to its local-volatility model, with the simpler fits that lead up to it."""

from dataclasses import dataclass, replace

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.errors import InputError
from lovcli.localvol.black import tree_premiums
from lovcli.localvol.fit.attempts import Curves, Plan, best_fit, is_rate_open, own_rate
from lovcli.localvol.fit.first_carry import first_carries, given_carry
from lovcli.localvol.fit.gauss_newton import MIN_DAMPING, QuoteFit, Search
from lovcli.localvol.fit.problem import Problem, build_penalty
from lovcli.localvol.fit.start import flat_slices, with_slices_of
from lovcli.localvol.fit.term_structure import ClockFit, fit_clock
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import pde_prices, quick_prices
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import PdePrices, Quotes
from lovcli.market import roots
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry

_MIN_INSIDE = 0.97  # with fewer quotes inside, a fit may have started from the wrong carry
_MIN_QUOTES = 3  # for a level, a skew and a curvature
# Limits on the fit to the calls alone, which only gives a figure in the report.
_MAX_STEPS = 5  # each prices every call
_MIN_GAIN = 0.01  # a step that brings a smaller share of the calls inside is the last


@dataclass(frozen=True)
class WarmStart:
    """An earlier fit, and the years from its valuation date to this one."""

    model: LocalVol
    years_since: float


@dataclass(frozen=True)
class ChainFit:
    """The model and its prices of the quotes.

    `attribution` holds the prices of the simpler models, simplest first, and `tree_premiums` is
    set when a tree de-Americanised the quotes. `attempts` names the departures from the usual fit
    that were kept, in order; it is empty if the first fit stood.
    """

    model: LocalVol
    prices: PdePrices
    given: Carry
    attribution: dict[str, Floats]
    tree_premiums: Floats | None
    timing: ClockFit
    attempts: tuple[str, ...] = ()
    rate_is_open: bool = False
    """No rate was given, and a higher one with a higher yield fits as well."""
    own_rate: float | None = None
    """The rates were held, and the quotes fit much better at this one, to the last expiry."""
    first_dividend: float = 0.0
    """As `FirstCarry.dividend`."""


def fit_chain(
    facts: ChainFacts,
    quotes: Quotes,
    settings: LocalVolSettings,
    imply_carry: bool,
    warm_start: WarmStart | None = None,
    fit_spread: bool = False,
    given: Carry | None = None,
) -> ChainFit:
    """Fit the carry, unless it is fixed, and the surface. A given curve stays, but for a spread.

    A `given` carry takes the place of the one in `facts`, and no other rate is tried.
    """
    if fit_spread and not facts.rates:
        raise InputError(
            "market.carry is spread, but no curve was given to add it to. Ingest the chain with "
            "--rates, or use --set market.carry=implied."
        )
    calls = quotes.options.sign > 0
    shaping = calls if settings.fit_to == "calls" else np.ones_like(calls)
    is_settled = given is not None
    _check_enough(facts, shaping, settings, imply_carry or is_settled)
    given = given or given_carry(facts, quotes)

    def start_from(carry: Carry) -> tuple[ClockFit, Plan, LocalVol]:
        seen = quotes if imply_carry else quotes[shaping]
        timing = fit_clock(facts, carry, seen)
        model = flat_slices(carry, seen, np.unique(quotes.options.t), settings.knots, timing.clock)
        if warm_start is not None:
            model = with_slices_of(model, warm_start.model, warm_start.years_since)
        plan = Plan(quotes, settings.smoothness, stays_near_start=warm_start is not None)
        return timing, replace(plan, may_smooth_less=settings.has_default_shape), model

    attempts: tuple[str, ...] = ()
    is_open, better, dividend = False, None, 0.0
    if imply_carry:
        tried = []
        for start in first_carries(facts, given, quotes):
            timing, plan, model = start_from(start.carry)
            plan = replace(plan, holds_spot=start.holds_spot)
            moves = Curves.SPREAD if fit_spread else _implied_curves(facts, given, start.carry)
            result = best_fit(replace(plan, moves=moves), model)
            tried.append((result, timing, plan, start))
            # A dividend that nobody gave must fit as well as the lower spot that it stands for.
            if result.inside.mean() >= (1.0 if start.dividend else _MIN_INSIDE):
                break
        result, timing, plan, start = max(tried, key=lambda trial: trial[0].inside.sum())
        model, prices = result.model, result.prices
        attempts, dividend = start.attempts + result.attempts, start.dividend
        is_open = facts.zero_rate(1.0) is None and is_rate_open(result, plan)
        if facts.rates and not fit_spread:
            better = own_rate(result, plan)
    else:
        timing, plan, model = start_from(given)
    premiums = tree_premiums(model.carry, quotes) if settings.deamericanise == "tree" else None
    if not imply_carry or not shaping.all() or premiums is not None:
        target = quotes if premiums is None else quotes.as_european(premiums)
        result = best_fit(replace(plan, quotes=target[shaping]), model)
        model, prices = result.model, result.prices
        attempts = tuple(dict.fromkeys(attempts + result.attempts))
        if not shaping.all() or premiums is not None:
            prices = pde_prices(model, quotes.options)
        if not (imply_carry or is_settled):
            better = own_rate(result, plan)

    simpler = {}
    wanted = warm_start is None if settings.attribution is None else settings.attribution
    if wanted and calls.sum() >= _MIN_QUOTES:
        if imply_carry or shaping.all():
            simpler["given_carry"] = given
        if imply_carry and shaping.all():
            simpler["implied_carry"] = model.carry
    attribution = {
        name: quick_prices(_surface_from_calls(result, stage), quotes.options)
        for name, stage in simpler.items()
    }
    return ChainFit(
        model, prices, given, attribution, premiums, timing, attempts, is_open, better, dividend
    )


def _surface_from_calls(result: QuoteFit, carry: Carry) -> LocalVol:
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
        step = problem.linear_step(loss, model, prices, result.jacobian, MIN_DAMPING)
        model = model.with_parameters(model.parameters + step)
        prices[calls] = quick_prices(model, quotes.options[calls])
        inside = float(quotes.inside(prices)[calls].mean())
        gain = inside - most
        if gain > 0:
            best, most = model, inside
        if gain < _MIN_GAIN or inside > 1 - _MIN_GAIN / 10:
            break
    return best


def _implied_curves(facts: ChainFacts, given: Carry, first: Carry) -> Curves:
    if facts.rates:
        return Curves.YIELDS
    yield_shows = facts.exercise == "european" or (first.yields != given.yields).any()
    return Curves.BOTH if yield_shows else Curves.RATES


def refit_for_shifts(
    model: LocalVol, quotes: Quotes, shifts: Floats, settings: LocalVolSettings, imply_carry: bool
) -> LocalVol:
    """The nearest model whose prices, plus the `shifts` that path dependence adds, fit the quotes.

    An implied rate moves too, since it was itself read from the early-exercise premiums.
    """
    shaping = (quotes.options.sign > 0) | (settings.fit_to == "all")
    free = np.arange(len(model.parameters)) >= model.first_vol_column
    first_vol = quotes.options.t.min(where=quotes.are_vols, initial=np.inf)
    free[model.rate_columns] = imply_carry & (model.carry.knots < first_vol)  # vols fix theirs
    target = replace(quotes, bid=quotes.bid - shifts, ask=quotes.ask - shifts)[shaping]
    problem = Problem(target, build_penalty(model, settings.smoothness, stay_near_start=True), free)
    return Search(problem, model).converge_coarsely().finish().model


def _check_enough(
    facts: ChainFacts, shaping: Flags, settings: LocalVolSettings, has_carry: bool
) -> None:
    if roots.family(facts.symbol) in roots.VOLATILITY_INDICES:
        raise InputError(
            f"{facts.symbol} cannot be held, so its options are on futures and have no surface of "
            "their own. Run the index's chain, such as SPX's, and give this file as --vix-options."
        )
    if not has_carry and facts.zero_rate(1.0) is None:
        raise InputError(
            "market.carry is fixed, but no rate was given. Ingest the chain with --rate or "
            "--rates, or use --set market.carry=implied."
        )
    # However few the user's own marks are, they are all that is asked for.
    if shaping.sum() < (1 if facts.vol_tolerance else _MIN_QUOTES):
        remedy = "Use --set localvol.fit_to=all, or loosen" if not shaping.all() else "Loosen"
        raise InputError(
            f"Only {shaping.sum()} quotes are left to shape the surface (localvol.fit_to is "
            f"{settings.fit_to}), and it needs {_MIN_QUOTES}. {remedy} the filters; rejected.csv "
            "says what was dropped."
        )
