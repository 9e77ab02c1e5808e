"""Choose whole lots of listed options that cancel a book's vega, and the shares for its delta.

With x the options' sizes, and each risk the book's plus the options', a linear programme minimises

    Σ cost·|x|  +  δ·spot·|delta|  +  ν·|vega|  +  ν·Σ|vega by expiry|  +  λ·Σ|vega by strike|
                +  μ·mean|delta-hedged P&L on the ladder|.

An option's cost is half its spread, a charge on its vega, and δ·spot·|its delta|, so it is traded
only in a size that the risk it removes pays for. The two terms in δ cancel for an option that
offsets the book's delta, and add up for one that calls for more stock.

Candidates come from solving it again with small positions made dearer (reweighted L1). Those that
are not worth a fixed cost for each trade are dropped one at a time, and the rest are rounded.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Floats, Indices
from lovcli.calibration.results import MarketData, Result
from lovcli.calibration.simulator import Simulator
from lovcli.localvol.black import black_delta
from lovcli.localvol.greeks.bumps import STICKY_STRIKE_GAMMA, Bump, Bumps
from lovcli.localvol.model import LocalVol, require_finite
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.vanillas import Vanillas
from lovcli.market import roots
from lovcli.market.calendar import ALWAYS_OPEN
from lovcli.market.chain import are_vols
from lovcli.market.shocks import Shock
from lovcli.pricing.scenario import Scenario
from lovcli.readers.tables.headers import listed
from lovcli.risk.exposure import Exposure, exposure_of, listed_contracts
from lovcli.risk.greeks import HEDGE_DELTA, changes
from lovcli.risk.quoted_vols import QuotedVols, vega_name
from lovcli.risk.scenarios.markets import ShockedMarkets

# Buckets by strike peak at these standard deviations from the forward. The lowest is about where a
# one-year note's barrier lies, and beyond the highest few calls have a bid.
_DEVIATIONS = np.array([-3.0, -2.0, -1.0, 0.0, 1.0, 2.0])
_TENOR_RATIO = 2.5  # expiries within this ratio share buckets by strike, as their smiles move alike
# ν and λ, in vol points: what an expiry's vols may move in weeks, and one part of a smile against
# the rest. At a λ of 2, an option near the money costs as much as the risk by strike it removes.
_EXPIRY_RISK, _STRIKE_RISK = 6.0, 3.0
# μ: about the chance of a move as large as the ladder's within so many years. A book that ends
# sooner has that much less time to meet one.
_LADDER_RISK, _LADDER_YEARS = 0.3, 0.25
_DELTA_RISK = 0.005  # δ: a delta that is off by a tenth, in a move of 5%
_VEGA_CHARGE = 1.0  # vol points, for the risks that an option brings and that no bucket sees
_FIXED_COST = 0.01  # of a trade, as a share of the book's risk: an option must remove more
_REWEIGHTINGS = 6  # the set of options seldom changes after four

# Further out, an option's vega soon changes with the spot, and its quote is good for little size.
_LEAST_DELTA = 0.05
# Years. An option must last half as long as the book, within these bounds. Under the first its
# Greeks change from hour to hour, and beyond the second it need not be replaced for a while.
_LEAST_LIFE = 4 / 365, 14 / 365
_DELTA_MOVE = 0.002  # of the spot, for a candidate's hedge delta: well within a day's usual move
_COIN_DIGITS = 3  # a coin is traded in parts, and a share is not
_NOTABLE_VEGA = 0.1  # of the book's vega by expiry, summed without signs
_TOTALS = (HEDGE_DELTA, STICKY_STRIKE_GAMMA, "market_vega")


class Risks(NamedTuple):
    """In money: (buckets,) for a book, and (buckets, options) for one of each option."""

    delta: Floats
    vega: Floats
    """These two have one bucket each."""
    by_expiry: Floats
    by_strike: Floats
    """Vegas are for a point."""
    by_spot: Floats
    """The P&L at each move of the spot, less the delta's."""

    def weighted(self, life: float) -> Floats:
        """The programme's terms with their signs, for a book that lasts so many years."""
        ladder_risk = _LADDER_RISK * min(life / _LADDER_YEARS, 1) / max(len(self.by_spot), 1)
        weights = _DELTA_RISK, _EXPIRY_RISK, _EXPIRY_RISK, _STRIKE_RISK, ladder_risk
        return np.concatenate([weight * risk for weight, risk in zip(weights, self, strict=True)])


def strike_buckets(model: LocalVol, options: Vanillas) -> Floats:
    """Each option's share in each bucket, which add up to one: (buckets, options)."""
    times, which = np.unique(options.t, return_inverse=True)
    deviation = np.array([model.deviation(t) for t in times])[which]
    z = np.log(options.strike / model.carry.forward(options.t)) / deviation
    hats = np.array([np.interp(z, _DEVIATIONS, peak) for peak in np.eye(len(_DEVIATIONS))])
    tenor = np.floor(np.log(times[-1] / options.t) / np.log(_TENOR_RATIO))
    buckets = np.vstack([hats * (tenor == each) for each in np.unique(tenor)])
    return np.asarray(buckets[buckets.any(axis=1)])


def few_options(book: Floats, options: Floats, costs: Floats) -> Indices:
    """The columns of the candidates. Here and below, the risks are `Risks.weighted`."""
    fixed_cost, reweighted = _fixed_cost(book), costs
    if not (len(costs) and fixed_cost):
        return np.zeros(0, np.intp)
    small_size = fixed_cost / np.abs(options).sum(axis=0)
    for _ in range(_REWEIGHTINGS):
        sizes, _ = _solve(book, options, reweighted)
        # Each position then costs about the fixed cost, whatever its size.
        reweighted = costs + fixed_cost / (np.abs(sizes) + small_size)
    return np.flatnonzero(sizes)


def worth_trading(book: Floats, options: Floats, costs: Floats) -> Indices:
    """The columns of the options that lower the minimum by more than their fixed cost."""

    def minimum(columns: Indices) -> float:
        return _solve(book, options[:, columns], costs[columns])[1]

    kept = np.arange(len(costs))
    while len(kept):
        without = [minimum(np.delete(kept, n)) for n in range(len(kept))]
        if min(without) > minimum(kept) + _fixed_cost(book):
            break
        kept = np.delete(kept, np.argmin(without))
    return kept


def whole_lots(book: Floats, options: Floats, costs: Floats) -> Floats:
    """How many of each option to trade, given the risks and the cost of one lot: (options,).

    The lot with the most risk is rounded first, down or up, and the others are sized again to make
    up for it. All are zero if rounding loses over half of what the hedge gains.
    """
    order = np.argsort(-np.abs(options).sum(axis=0))
    options, costs, lots = options[:, order], costs[order], np.zeros(0)

    def completed(first: Floats) -> tuple[Floats, float]:
        """The best sizes of the other options, and the minimum, given those of the first few."""
        n = len(first)
        rest, minimum = _solve(book + options[:, :n] @ first, options[:, n:], costs[n:])
        return rest, minimum + float(costs[:n] @ np.abs(first))

    unrounded = completed(lots)[1]
    for _ in order:
        size = completed(lots)[0][0]
        choices = np.append(lots, np.floor(size)), np.append(lots, np.ceil(size))
        lots = min(choices, key=lambda choice: completed(choice)[1])
    is_worthwhile = completed(lots)[1] < (unrounded + np.abs(book).sum()) / 2
    return np.asarray(is_worthwhile * lots[order.argsort()])


def _fixed_cost(book: Floats) -> float:
    return float(_FIXED_COST * np.abs(book[1:]).sum())  # stock can cancel the first, the delta


def _solve(book: Floats, options: Floats, costs: Floats) -> tuple[Floats, float]:
    """The programme's sizes and its minimum, given the cost of one of each option."""
    from scipy.optimize import linprog  # slow to import, and most books ask for no hedge

    scale = np.abs(book).sum() or 1.0  # the solver's tolerances are absolute
    # Sizes, and the risks left, are each a positive part less a negative one.
    left = np.eye(len(book))
    solved = linprog(
        np.hstack([costs, costs, np.ones(2 * len(book))]),
        A_eq=np.hstack([options, -options, left, -left]),
        b_eq=-book / scale,
    )
    solution = np.asarray(solved.x if solved.success else [np.nan])
    require_finite("The hedge's sizes", solution)
    sizes = solution[: len(costs)] - solution[len(costs) : 2 * len(costs)]
    return scale * sizes, scale * float(solved.fun or 0.0)


class Hedger:
    """Gives the `bumps` that a book's risk must hold, and then its hedge."""

    def __init__(
        self, data: MarketData, simulator: Simulator, quoted: QuotedVols, horizon: float
    ) -> None:
        self._data, self._simulator, self._quoted = data, simulator, quoted
        self._spot = simulator.local_vol.carry.spot
        self._expiries = sorted(set(data.quotes["expiry"]))
        self._moves = np.array([move for move in simulator.settings.pricing.spot_moves if move])
        markets = ShockedMarkets.of(simulator, data.facts.symbol, horizon)
        self._market_at = cache(lambda move: markets.after([Shock(spot=move)]).model)
        self._buckets = strike_buckets(simulator.local_vol, data.listed.options)
        self.bumps: dict[str, Bump] = {
            f"bucket {number}": quoted.bump(shares) for number, shares in enumerate(self._buckets)
        }

    def hedge(self, risk: Exposure, sizes: Floats, bumps: Bumps) -> Result[None]:
        """The table `hedge` is a contracts file. `bumps` are those that `risk` was made with."""
        facts, lives = self._data.facts, np.zeros(len(sizes))
        for priced in risk.priced:
            lives[priced.trades.rows] = priced.trades.lives * (sizes[priced.trades.rows] != 0)
        life, lot = lives.max(), roots.lot_size(facts.symbol, facts.calendar)
        # Options would outlive these rows so far that they would soon be a risk of their own.
        is_ending = lives < _least_life(life) / 2
        target = self._target(risk, np.where(is_ending, 0.0, sizes))
        rows, ladders, costs = self._chosen(target, life)
        before: dict[str, Any] = {name: risk.total(name, sizes)[0] for name in _TOTALS}
        before |= {name: vegas for name, (vegas, _) in self._bucketed_vegas(risk, sizes).items()}
        after, quantities = dict(before), np.zeros(0)
        if len(rows):
            # They were chosen on Black's vegas. They are sized on the same bumps as the book.
            chosen = exposure_of(listed_contracts(self._data, rows), self._simulator.pricer, bumps)
            greeks = {name: chosen.greek(name) for name in _TOTALS} | {
                "by_expiry": np.array([chosen.greek(vega_name(day)) for day in self._expiries]),
                "by_strike": np.array([*map(chosen.greek, self.bumps)]),
            }
            options = Risks(
                self._spot * greeks[HEDGE_DELTA][None],
                greeks["market_vega"][None],
                *(greeks["by_expiry"], greeks["by_strike"], ladders),
            ).weighted(life)
            unit = lot or 1
            lots = whole_lots(target.weighted(life), unit * options, unit * costs)
            quantities = (unit * lots).round(_COIN_DIGITS)
            after = {name: before[name] + greeks[name] @ quantities for name in before}
        shares = round(-after[HEDGE_DELTA], _COIN_DIGITS if facts.calendar == ALWAYS_OPEN else 0)
        after[HEDGE_DELTA] += shares
        table = self._table(rows[quantities != 0], quantities[quantities != 0], shares)
        then, now = _figures(before), _figures(after)
        summary: dict[str, Any] = {
            "options": len(table) - 1,
            "lot_size": lot,
            "shares": shares + 0.0,
            "cost": table["cost"].sum(),
            "risk": [{"of": name, "before": then[name], "after": now[name]} for name in then],
            "vega_by_expiry": [
                {"expiry": expiry, "before": before["by_expiry"][n], "after": after["by_expiry"][n]}
                for n, expiry in enumerate(self._expiries)
            ],
        }
        gross = (figures["gross_vega_by_expiry"] for figures in (then, now))
        has_vega = risk.greek("market_vega") * sizes[risk.rows] != 0
        warnings = _warnings(quantities, lot, risk.rows[is_ending[risk.rows] & has_vega], *gross)
        if quantities.any() and are_vols(self._data.quotes).all():
            warnings.append(
                "The run has vols and no listed options, so the hedge is at the strikes and "
                "expiries of those vols, and costs their tolerance. Trade the nearest listed ones."
            )
        return Result(None, {"hedge": summary, "warnings": warnings}, {"hedge": table})

    def _bucketed_vegas(self, risk: Exposure, sizes: Floats) -> dict[str, Floats]:
        """The book's vegas, and their standard errors: (2, buckets)."""
        table = risk.vega_by_expiry(self._expiries, sizes)[1]
        return {
            "by_expiry": table[["market_vega", "std_error"]].to_numpy().T,
            "by_strike": np.array([risk.total(name, sizes) for name in self.bumps]).T,
        }

    def _target(self, risk: Exposure, sizes: Floats) -> Risks:
        """What options should cancel."""
        before = {name: risk.total(name, sizes)[0] for name in _TOTALS}
        scenarios = [Scenario({risk.symbol: self._market_at(move)}) for move in self._moves]
        ladder = np.zeros(len(scenarios))
        for trades in (priced.trades for priced in risk.priced if scenarios):
            ladder += changes(trades, scenarios).mean(axis=1) @ sizes[trades.rows]
        by_spot = ladder - before[HEDGE_DELTA] * self._moves * self._spot
        delta, vega = np.array([[self._spot * before[HEDGE_DELTA]], [before["market_vega"]]])
        by_expiry, by_strike = self._bucketed_vegas(risk, sizes).values()
        return Risks(delta, vega, _significant(*by_expiry), _significant(*by_strike), by_spot)

    def _chosen(self, book: Risks, life: float) -> tuple[Indices, Floats, Floats]:
        """Among the quotes out of the money that are not far out; and their `by_spot` and costs."""
        quotes, quoted, model = self._data.listed, self._quoted, self._simulator.local_vol
        options, deltas = quotes.options, black_delta(model.carry, quotes.options, quoted.vols)
        by_expiry = np.array(self._expiries)[:, None] == self._data.quotes["expiry"].to_numpy()
        is_out = options.sign * (options.strike - model.carry.forward(options.t)) >= 0
        usable = is_out & (np.abs(deltas) >= _LEAST_DELTA) & (options.t >= _least_life(life))
        is_mark = are_vols(self._data.quotes).to_numpy()
        usable &= ~is_mark | is_mark.all()  # beside a chain, a vol is no option that can be bought
        # None outlives the book by more than one expiry, unless its vega does, as a VIX option's.
        last = options.t[usable & (options.t >= life)].min(initial=np.inf)
        has_vega = np.abs(book.by_expiry) > _NOTABLE_VEGA * np.abs(book.by_expiry).sum()
        rows = np.flatnonzero(usable & ((options.t <= last) | (has_vega @ by_expiry)))
        if not len(rows):
            return rows, np.zeros((len(self._moves), 0)), np.zeros(0)
        european = replace(options[rows], american=np.zeros(len(rows), bool))
        markets = model, *map(self._market_at, (_DELTA_MOVE, -_DELTA_MOVE, *self._moves))
        today, up, down, *moved = (pde_prices(market, european).price for market in markets)
        cash_deltas, vegas = (up - down) / (2 * _DELTA_MOVE), quoted.vegas[rows]
        by_spot = np.reshape(moved, (-1, len(rows))) - today - np.outer(self._moves, cash_deltas)
        bucketed = by_expiry[:, rows] * vegas, self._buckets[:, rows] * vegas
        risks = Risks(cash_deltas[None], vegas[None], *bucketed, by_spot).weighted(life)
        costs = quotes.half_spread[rows] + _VEGA_CHARGE * vegas + _DELTA_RISK * np.abs(cash_deltas)
        few = few_options(book.weighted(life), risks, costs)
        few = few[worth_trading(book.weighted(life), risks[:, few], costs[few])]
        return rows[few], by_spot[:, few], costs[few]

    def _table(self, rows: Indices, quantities: Floats, shares: float) -> pd.DataFrame:
        facts, quotes = self._data.facts, self._data.quotes.iloc[rows]
        at_open = ~np.isclose(quotes["t"], [facts.years_to(day) for day in quotes["expiry"]])
        options = quotes[["expiry", "type", "strike"]].assign(
            exercise=np.where(self._data.listed.options.american[rows], "american", "european"),
            settlement=np.where(at_open, "open", "close"),
            quantity=quantities,
            cost=np.abs(quantities) * (quotes["ask"] - quotes["bid"]) / 2,
        )
        stock = {"quantity": shares + 0.0, "cost": 0.0}
        table = pd.DataFrame([*options.to_dict("records"), stock], columns=options.columns)
        table.insert(0, "product", ["vanilla"] * len(rows) + ["stock"])
        table.insert(0, "underlying", facts.symbol)
        return table


def _least_life(life_of_book: float) -> float:
    return float(np.clip(life_of_book / 2, *_LEAST_LIFE))


def _significant(vegas: Floats, errors: Floats) -> Floats:
    """To trade on a vega within its standard error would add as much risk as it removes."""
    return np.where(np.abs(vegas) > errors, vegas, 0.0)


def _figures(risks: Mapping[str, Any]) -> dict[str, float]:
    """The totals, and the bucketed vegas summed without their signs."""
    gross = {f"gross_vega_{name}": np.abs(risks[name]).sum() for name in ("by_expiry", "by_strike")}
    return {name: float(risks[name]) for name in _TOTALS} | gross


def _warnings(
    quantities: Floats, lot: float | None, ending: Indices, vega: float, vega_left: float
) -> list[str]:
    if len(quantities) and not quantities.any():
        return [
            f"The book is too small to hedge with listed options, which come in lots of "
            f"{lot or 1:,g}. The hedge is stock alone, and leaves all of the vega."
        ]
    warnings = []
    if len(quantities) and lot is None:
        warnings.append(
            "The size of a listed contract is not known here, so the hedge's options are in "
            "single shares. Round them to whole lots, and price the file to see the delta left."
        )
    if len(ending):
        warnings.append(
            f"The hedge covers only the delta of row {listed((ending + 1).tolist())}, since it "
            "trades no option that is about to expire."
        )
    if vega_left > _NOTABLE_VEGA * vega:
        warnings.append(
            f"The hedge leaves {vega_left / vega:.0%} of the book's vega by expiry, which is "
            "within its standard errors, has no usable option or is not worth a trade. The summary "
            "shows the expiries, and more pricing.paths would cut the errors."
        )
    return warnings
