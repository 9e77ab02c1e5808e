"""Greeks and changes in value: the PDE's part, plus differences of `values` between scenarios."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.engine.batches import sample_in_rounds
from lovcli.engine.shocks import N_REPLICATES, Stream, mean_and_error, seeded
from lovcli.localvol.greeks.bumps import (
    DAY,
    STICKY_STRIKE_GAMMA,
    Bumps,
    with_spot,
    without_dividends_until,
)
from lovcli.localvol.greeks.from_pde import pde_greeks
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import REFINEMENT
from lovcli.market.correlation import ROUNDING
from lovcli.pricing.book import Prices
from lovcli.pricing.exercise_shift import has_exercise_shift
from lovcli.pricing.monte_carlo import Use, draw_paths, is_priced_by_gamma
from lovcli.pricing.pde import exotic_pde_greeks
from lovcli.pricing.pricer import NEAR_LOCAL_VOL
from lovcli.pricing.scenario import FIRST_DAY_SHOCK, TODAY, Scenario, first_day_deviation
from lovcli.pricing.trades import Trades
from lovcli.pricing.values import Difference, Part, differences
from lovcli.products.variance import CorridorVariance
from lovcli.progress import with_progress

Replicates = dict[str, Floats]
"""By the Greek's name: (replicates, contracts)."""
_Term = tuple[str, Flags, dict[Scenario, float]]
"""A Greek's name, some of the trades, and the weight of each scenario in it for those."""

STICKY_STRIKE = "sticky_strike_delta"
"""As a bump, it is only what the surface's move adds to delta."""
HEDGE_DELTA = "hedge_delta"
"""As a bump, it is only what skew stickiness adds to the sticky-strike delta."""
CORRELATION_RISK = "correlation_risk"

# Bumps of log-spot, as shares of a contract's smooth range. A shift is a small part of a price, so
# its bias matters less than its noise. But a barrier's shift bends sharply and has little noise:
# the wide bump would take a quarter off its delta, so that takes the narrow one.
_LOCAL_BUMP, _SHIFT_BUMP = 0.2, 0.5
# Realised variance follows the shape of the local vol. With the usual bump, the delta of a one-year
# capped swap on SPX was 6% short, and its hedge delta, a difference of two such terms, 20%.
_VARIANCE_BUMP = 0.07
_LARGEST_SPOT_BUMP = 0.2  # in log-spot, for a contract that has no date or level to limit it
# The surface that holds the quoted vols is a Taylor series, good for about a day's move.
_LARGEST_STICKY_STRIKE_BUMP = 0.02
# Theta's delay, as a share of the first step, so that no date passes. And when paths rejoin, as a
# share of a contract's life: early, so that most of its fixings see the same path.
_DELAY, _REJOIN = 1 / 8, 1 / 4
_CORRELATION_POINT = 0.01
# A vanilla's smooth range: its shift curves within this many deviations of the exercise boundary.
_NEAR_EXERCISE = 0.3
# A listed option's bumps are this much larger. Its exercise boundary moves from node to node, and a
# smaller bump would see few such moves: an error of 1% in vega that no standard error would show.
_LISTED_BUMP_MULTIPLE = 4.0
# At a smaller `distance_from_local_vol`, `model_delta` is `delta` to about 0.0005.
_MIN_DISTANCE_FOR_MODEL_DELTA = 0.005
_LEAST_PATHS = 4 * N_REPLICATES  # the least that `pricing.paths` accepts
# Near local vol a shift is small, and so is its noise.
_PATH_DIVISOR_NEAR_LOCAL_VOL = 8
# Changes in value are differences from today on like grids and common random numbers. Their errors
# mostly cancel, so the grids may be coarser and the paths fewer than a price's. On a book of
# notes and barriers on SPX, these grids err by under 0.2% of the P&L.
SCENARIO_REFINEMENT, _SCENARIO_PATH_DIVISOR = 0.75, 2


class _Tolerance(NamedTuple):
    """Rounds of paths are added until a Greek's standard error is under this share of it."""

    share: float
    max_rounds: int


# Delta and market vega size hedges, so they get the most work. Gamma, a second difference, is far
# noisier on the same paths.
_TOLERANCES = {
    "delta": _Tolerance(0.007, 8),
    "gamma": _Tolerance(0.07, 8),
    "market_vega": _Tolerance(0.015, 4),
    STICKY_STRIKE: _Tolerance(0.015, 4),
    HEDGE_DELTA: _Tolerance(0.015, 4),
    STICKY_STRIKE_GAMMA: _Tolerance(0.07, 8),
    CORRELATION_RISK: _Tolerance(0.05, 4),
}
_DEFAULT_TOLERANCE = _Tolerance(0.05, 2)
# A listed option's `model_delta` then gives the model's skew stickiness to about 0.05.
_LISTED_TOLERANCES = _TOLERANCES | {"model_delta": _Tolerance(0.01, 8)}
# No relative tolerance can be met near a Greek's zero. There it is enough that, over a typical
# move, its error is worth less than this share of the price or of the notional.
_PRICE_TOLERANCE, _NOTIONAL_TOLERANCE = 0.005, 1e-4
# Most of a note's price is a bond, so its aims are set on this share of the price. That holds only
# where its shift comes from a PDE's gamma, since raw payoffs are too noisy to meet such aims.
_AT_RISK = 0.1
_CORRELATION_TOLERANCE = 1e-5  # of the notional, for a point


def greeks(priced: Prices, bumps: Mapping[str, Bumps]) -> dict[str, Replicates]:
    """The Greeks to each of the trades' names, by its symbol, for one of each contract.

    Time passes for all the names together. The first has the thetas and a basket's correlation
    risk, so that every Greek adds up over the names.
    """
    trades = priced.trades
    terms = [term for symbol in trades.pricers for term in _terms(trades, symbol, bumps[symbol])]
    solved = _solved_greeks(trades, bumps)
    exists: dict[Hashable, Flags] = {}
    for term in terms:
        exists[term.name] = exists.get(term.name, term.wanted) | term.wanted
    keys = cast(list[tuple[str, str]], list(exists))

    def sample(number: int, wanted: Flags) -> Floats:
        needed = dict(zip(exists, wanted, strict=True))
        chosen = [term._replace(wanted=term.wanted & needed[term.name]) for term in terms]
        n_paths, what = trades.pricer.settings.paths, f"Greeks, round {number + 1}"
        return np.array([*_in_round(trades, chosen, number, n_paths, what).values()])

    def totals(means: Floats) -> dict[str, Replicates]:
        by_symbol: dict[str, Replicates] = {symbol: {} for symbol in trades.pricers}
        for (symbol, name), parts in zip(keys, means, strict=True):
            by_symbol[symbol][name] = parts
        return {symbol: _assembled(trades, solved, x) for symbol, x in by_symbol.items()}

    def too_noisy(n_rounds: int, means: Floats) -> Flags:
        so_far, noisy = totals(means), []
        for (symbol, name), parts in zip(keys, means, strict=True):
            greek, error = mean_and_error(so_far[symbol][name])
            aim = error_aim(priced, symbol, name, greek)
            unmet = (error > aim) & (n_rounds < _tolerance(trades, name).max_rounds)
            matter = [mean_and_error(part)[1] > aim / 2 for part in parts]
            noisy.append([trades.sharing_paths(unmet & matters) for matters in matter])
        return np.array(noisy)

    most = max(tolerance.max_rounds for tolerance in _TOLERANCES.values())
    return totals(sample_in_rounds(np.array([*exists.values()]), sample, too_noisy, most))


def error_aim(priced: Prices, symbol: str, name: str, greek: Floats) -> Floats:
    """The standard error that is sought for each contract's Greek, in its units.

    A typical move is a deviation of the spot, or ten of any other Greek's units.
    """
    trades, grid = priced.trades, priced.trades.pricers[symbol].grid
    move = grid.spot * np.interp(trades.lives, grid.timeline.times, grid.deviation).clip(min=1e-9)
    typical = move**2 / 2 if name.endswith("gamma") else move if name.endswith("delta") else 10.0
    price = priced.table["lov_price"].abs().to_numpy()
    if not trades.baskets:
        price = price * [_AT_RISK if is_priced_by_gamma(c) else 1.0 for c in trades.contracts]
    least = np.maximum(_PRICE_TOLERANCE * price, _NOTIONAL_TOLERANCE * trades.notionals) / typical
    if name == CORRELATION_RISK:
        least = _CORRELATION_TOLERANCE * trades.notionals
    return np.maximum(_tolerance(trades, name).share * np.abs(greek), least)


def _tolerance(trades: Trades, name: str) -> _Tolerance:
    tolerances = _LISTED_TOLERANCES if trades.is_listed.all() else _TOLERANCES
    return tolerances.get(name, _DEFAULT_TOLERANCE)


def changes(trades: Trades, scenarios: Sequence[Scenario]) -> Floats:
    """The change in each value in each scenario, by full repricing.

    It is in money: (scenarios, replicates, trades).
    """
    wanted = trades.parts.copy()
    wanted[Part.SHIFT] = _has_shift(trades)
    wanted[Part.REMAINDER :] &= [
        contract.t > 0 for contract in trades.contracts
    ] | trades.is_certain
    terms = [
        Difference(number, wanted, {} if scenario is TODAY else {scenario: 1.0, TODAY: -1.0})
        for number, scenario in enumerate(scenarios)
    ]
    n_paths = trades.pricer.settings.paths // _SCENARIO_PATH_DIVISOR
    by_scenario = _in_round(trades, terms, 0, n_paths, "the scenarios")
    return np.array([parts.sum(axis=0) for parts in by_scenario.values()])


def smooth_ranges(trades: Trades, symbol: str) -> Floats:
    """How far a name's log-spot can move while each value stays smooth; zero if certain."""
    grid = trades.pricers[symbol].grid

    def of(n: int) -> float:
        contract = trades.contracts[n]
        if trades.is_certain[n] or not contract.t:
            return 0.0
        if trades.is_listed[n]:
            return _NEAR_EXERCISE * float(grid.deviation[grid.timeline.index(np.array(contract.t))])
        if has_exercise_shift(contract):
            # Only its shift is bumped, and that is as smooth as a listed option's.
            return _NEAR_EXERCISE * grid.local_vol.deviation(contract.t)
        return contract.smooth_range(trades.levels[n], grid.local_vol.deviation)

    return np.array([of(n) for n in range(len(trades))])


def _in_round(
    trades: Trades, terms: Sequence[Difference], number: int, n_paths: int, what: str
) -> dict[Hashable, Floats]:
    """`differences` on one round's paths, smoothed so that no bump makes a cash flow jump."""
    pricer, are_listed = trades.pricer, trades.is_listed.all()
    generator = seeded(
        pricer.seed, Stream.VANILLA_RISK if are_listed else Stream.EXOTIC_RISK, number
    )

    def of(parts: Flags, n_paths: int, refinement: float = 2.0) -> dict[Hashable, Floats]:
        paths = draw_paths(trades, max(n_paths, _LEAST_PATHS), generator, Use.GREEKS, refinement)
        chosen = [term._replace(wanted=term.wanted & parts) for term in terms]
        # The PDEs of listed options are few, so they can be as fine as for a price.
        return differences(
            trades, chosen, paths, what, REFINEMENT if are_listed else SCENARIO_REFINEMENT
        )

    if are_listed:
        # Under strong dynamics, fewer particles would bias the stickiness of `model_delta`.
        return of(trades.parts, n_paths if pricer.model.dynamics else n_paths // 2)
    if not (trades.parts[Part.SHIFT].any() and pricer.distance_from_local_vol < NEAR_LOCAL_VOL):
        return of(trades.parts, n_paths)
    local = of(~Part.SHIFT.alone, n_paths)
    shifts = of(Part.SHIFT.alone, n_paths // _PATH_DIVISOR_NEAR_LOCAL_VOL, refinement=1.0)
    return {name: local[name] + shifts[name] for name in local}


def _solved_greeks(trades: Trades, bumps: Mapping[str, Bumps]) -> pd.DataFrame:
    """The Greeks of the solved parts, a row a trade. Baskets have no column."""
    local_vol, wanted = trades.pricer.grid.local_vol, bumps[next(iter(trades.pricers))]
    if trades.is_listed.all():
        return pde_greeks(local_vol, trades.options(trades.is_listed), wanted)[1]
    solved = with_progress(
        lambda part: exotic_pde_greeks(part, local_vol, wanted) if part else {},
        trades.solvable,
        "PDEs for Greeks",
    )
    return pd.DataFrame(solved).fillna(0.0)


def _assembled(trades: Trades, solved: pd.DataFrame, simulated: Replicates) -> Replicates:
    """Whole Greeks, from the solved parts' and the simulated (parts, replicates, trades)."""
    totals = {name: parts.sum(axis=0) for name, parts in simulated.items()}
    for name in solved:
        totals[str(name)] = totals[str(name)] + solved[name].to_numpy()
    # The model's own delta has another shift than delta, and the same part under local vol.
    replaced = _has_model_delta(trades) * simulated["delta"][Part.SHIFT]
    totals["model_delta"] += totals["delta"] - replaced
    if STICKY_STRIKE in totals:
        totals[STICKY_STRIKE] += totals["delta"]
    if HEDGE_DELTA in totals:
        totals[HEDGE_DELTA] += totals[STICKY_STRIKE]
    return totals


def _has_shift(trades: Trades) -> Flags:
    """Whether each shift is worth bumping. A listed option's is not, near local vol."""
    pricer, has_shift = trades.pricer, trades.parts[Part.SHIFT] & (trades.lives > 0)
    if not (trades.is_listed.all() and has_shift.any() and pricer.model.centred):
        return np.asarray(has_shift)
    return trades.can_move(centred=True) & (pricer.distance_from_local_vol > NEAR_LOCAL_VOL)


def _has_model_delta(trades: Trades) -> Flags:
    """Whether `model_delta` is simulated. Otherwise it is `delta`."""
    if not trades.is_listed.all():
        return _has_shift(trades)
    is_far = trades.pricer.distance_from_local_vol > _MIN_DISTANCE_FOR_MODEL_DELTA
    return np.full(len(trades), is_far)


def _terms(trades: Trades, symbol: str, bumps: Bumps) -> Iterator[Difference]:
    """The differences of the remainders and the shifts that give the Greeks to one name."""
    today, ranges = trades.pricers[symbol].grid, smooth_ranges(trades, symbol)
    is_first, nobody = today is trades.pricer.grid, np.zeros(len(trades), bool)
    shared = [*_by_market(trades, symbol, bumps)]
    shared += [*_by_time(trades, bumps), *_by_correlation(trades)] if is_first else []
    # A Greek that no term gives is zero.
    names = ["delta", "gamma", "theta", "dividend_risk"]
    names += ["overnight_theta"] * (bumps.next_close is not None)
    names += [STICKY_STRIKE_GAMMA] * (bumps.sticky_strike is not None)
    shared += [(name, nobody, {}) for name in names]
    delta_bumps = np.array([_delta_bump(trades, n) for n in range(len(trades))])
    by_spot = partial(_by_spot, trades, symbol)
    for part, rows, bump in (
        (Part.REMAINDER, trades.parts[Part.REMAINDER], _LOCAL_BUMP),
        (Part.SHIFT, _has_shift(trades), _SHIFT_BUMP),
    ):
        widest, narrow = bump * ranges * rows, delta_bumps * ranges * rows
        for name, chosen, weights in (
            *(
                (name, x & (delta_bumps == 0) if name == "delta" else x, w)
                for name, x, w in by_spot(widest)
            ),
            *(term for term in by_spot(narrow) if term[0] == "delta"),
            *_by_spot_at_sticky_strike(trades, symbol, widest, bumps),
            *shared,
        ):
            yield Difference((symbol, name), part.alone & chosen & rows, weights)
    # The model's own delta is the slope of tomorrow's value in tomorrow's spot.
    slope = 1 / (2 * FIRST_DAY_SHOCK * first_day_deviation(today) * today.spot)
    weights = {Scenario(first_day_shock=side * FIRST_DAY_SHOCK): side * slope for side in (1, -1)}
    yield Difference((symbol, "model_delta"), Part.SHIFT.alone & _has_model_delta(trades), weights)


def _delta_bump(trades: Trades, n: int) -> float:
    """As a share of a trade's smooth range if delta takes a narrower one than gamma, else zero."""
    contract = trades.contracts[n]
    if isinstance(contract, CorridorVariance) and not trades.solvable[n]:
        return _VARIANCE_BUMP
    return _LOCAL_BUMP if contract.timetable and not trades.baskets else 0.0


def _by_spot(trades: Trades, symbol: str, widest: Floats) -> Iterator[_Term]:
    """Delta and gamma, given the most by which each contract's log-spot may be bumped."""
    today = trades.pricers[symbol].grid
    for bump, rows in _alike(np.minimum(widest, _LARGEST_SPOT_BUMP), within=2.0):
        gamma = _second_difference(symbol, today.spot, partial(with_spot, today.local_vol), bump)
        (up, _, down), slope = gamma, 1 / (2 * math.sinh(bump) * today.spot)
        yield "delta", rows, {up: slope, down: -slope}
        yield "gamma", rows, gamma


def _by_spot_at_sticky_strike(
    trades: Trades, symbol: str, widest: Floats, bumps: Bumps
) -> Iterator[_Term]:
    if bumps.sticky_strike is None:
        return
    spot = trades.pricers[symbol].grid.spot
    for bump, alike in _alike(np.minimum(widest, _LARGEST_STICKY_STRIKE_BUMP), within=2.0):
        for life, rows in _alike(trades.lives * alike, within=4.0):
            gamma = _second_difference(symbol, spot, bumps.sticky_strike(life), bump)
            yield STICKY_STRIKE_GAMMA, rows, gamma


def _by_market(trades: Trades, symbol: str, bumps: Bumps) -> Iterator[_Term]:
    for name, bump in bumps.slopes.items():
        size = bump.size * (_LISTED_BUMP_MULTIPLE if trades.is_listed.all() else 1.0)
        weights = {Scenario({symbol: bump.moved(size)}): 1 / size, TODAY: -1 / size}
        yield name, trades.lives > bump.felt_after, weights


def _by_time(trades: Trades, bumps: Bumps) -> Iterator[_Term]:
    steps = trades.pricer.grid.timeline.steps
    delay = _DELAY * float(steps[np.argmax(steps > 1e-6)])  # a dividend's step does not count
    for life, rows in _alike(trades.lives, within=4.0):
        later = Scenario(delay=delay, rejoin=_REJOIN * life)
        yield "theta", rows, {later: DAY / delay, TODAY: -DAY / delay}
        if bumps.next_close is not None:
            markets = {
                symbol: without_dividends_until(pricer.grid.local_vol, bumps.next_close)
                for symbol, pricer in trades.pricers.items()
            }
            later = Scenario(markets, delay=bumps.next_close, rejoin=_REJOIN * life)
            yield "overnight_theta", rows, {later: 1.0, TODAY: -1.0}


def _by_correlation(trades: Trades) -> Iterator[_Term]:
    """For a point on every pair. The bump stays within the valid matrices, or the risk is NaN."""
    if len(trades.pricers) == 1:
        return
    bumped = {side: Scenario(correlation_shift=side * _CORRELATION_POINT) for side in (1, -1)}
    sides = [x for x in bumped if trades.correlation.shortfall(x * _CORRELATION_POINT) < ROUNDING]
    weights = {bumped[side]: side / len(sides) for side in sides}
    if len(sides) < 2:
        weights[TODAY] = -sides[0] if sides else np.nan
    yield CORRELATION_RISK, trades.lives > 0, weights


def _second_difference(
    symbol: str, spot: float, market_at: Callable[[float], LocalVol], bump: float
) -> dict[Scenario, float]:
    """Gamma's weights on the scenario above, today's and the one below, in that order.

    In log-spot x prices are nearer to a parabola: Δ = V′/S and Γ = (V″ − V′)/S².
    """
    up, down = (Scenario({symbol: market_at(spot * math.exp(x))}) for x in (bump, -bump))
    # These stand for 1/2h and 1/h², and make it exact for a price that is linear in S.
    slope, curvature = 1 / (2 * math.sinh(bump)), 1 / (2 * math.cosh(bump) - 2)
    weights = {up: curvature - slope, TODAY: -2 * curvature, down: curvature + slope}
    return {scenario: weight / spot**2 for scenario, weight in weights.items()}


def _alike(sizes: Floats, within: float) -> Iterator[tuple[float, Flags]]:
    """The positive sizes in groups `within` a factor of their least, which share scenarios."""
    left = sizes > 0
    while left.any():
        least = float(sizes[left].min())
        rows = left & (sizes < within * least)
        yield least, rows
        left = left & ~rows
