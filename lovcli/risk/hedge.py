"""Choose listed options that cancel a book's vega by expiry and by strike, at a low spread cost.

With x the options' sizes, and each risk the book's plus the options', a linear programme minimises

    Σ half-spread·|x|  +  λ·Σ|vega by strike|  +  μ·mean|delta-hedged P&L on the ladder|,

subject to Σ|vega by expiry| being at most a small share of the book's own.

Candidates come from solving it again with small positions made dearer (reweighted L1). Those that
are not worth a fixed cost for each trade are then dropped, one at a time.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Floats, Indices
from lovcli.calibration.results import MarketData, Result
from lovcli.calibration.simulator import Simulator
from lovcli.localvol.black import black_delta
from lovcli.localvol.greeks.bumps import STICKY_STRIKE_GAMMA, Bump, Bumps, with_spot
from lovcli.localvol.model import LocalVol, require_finite
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.vanillas import Vanillas
from lovcli.risk.exposure import Exposure, exposure_of, listed_contracts
from lovcli.risk.greeks import HEDGE_DELTA
from lovcli.risk.quoted_vols import QuotedVols, vega_name

# Buckets by strike peak at these standard deviations from the forward. The lowest is about where a
# one-year note's barrier lies, and beyond the highest few calls have a bid.
_DEVIATIONS = np.array([-3.0, -2.0, -1.0, 0.0, 1.0, 2.0])
_TENOR_RATIO = 2.5  # expiries within this ratio share buckets by strike, as their smiles move alike
# Of the book's vega by expiry, summed without signs. It spares the options for the smallest parts.
_VEGA_LEFT = 0.02
_STRIKE_RISK = 2.0  # λ, in vol points: what one part of a smile may move against the rest in weeks
_LADDER_RISK = 0.3  # μ: about the chance of a move as large as the ladder's within some months
_OVERRUN = 100.0  # vol points: dearer than any spread, for vega left where no option can cancel it
# The fixed cost of a trade, as a share of the λ and μ terms: an option must remove more than this.
_FIXED_COST = 0.04
_REWEIGHTINGS = 6  # the set of options seldom changes after four

# Further out, an option's vega soon changes with the spot, and its quote is good for little size.
_LEAST_DELTA = 0.05
# Years. A shorter option would expire long before the book, unless that is as short.
_LEAST_LIFE = 14 / 365
_DIGITS = 4  # of a quantity: more than its Greeks are known to
_NOTABLE_VEGA_LEFT = 0.1  # of the book's vega by expiry, summed without signs
_TOTALS = (HEDGE_DELTA, STICKY_STRIKE_GAMMA, "market_vega")


class Risks(NamedTuple):
    """In money: (buckets,) for a book, and (buckets, options) for one of each option."""

    by_expiry: Floats
    by_strike: Floats
    """Both are vegas, for a point."""
    by_spot: Floats
    """The P&L at each move of the spot, less the delta's."""

    def plus(self, options: "Risks", sizes: Floats) -> "Risks":
        return Risks(*(own + theirs @ sizes for own, theirs in zip(self, options, strict=True)))

    def penalties(self) -> Floats:
        """On a unit of each bucket, in the order of the fields."""
        counts = [len(each) for each in self]
        return np.repeat([0.0, _STRIKE_RISK, _LADDER_RISK / max(counts[2], 1)], counts)


def strike_buckets(model: LocalVol, options: Vanillas) -> Floats:
    """Each option's share in each bucket, which add up to one: (buckets, options)."""
    times, which = np.unique(options.t, return_inverse=True)
    deviation = np.array([model.deviation(t) for t in times])[which]
    z = np.log(options.strike / model.carry.forward(options.t)) / deviation
    hats = np.array([np.interp(z, _DEVIATIONS, peak) for peak in np.eye(len(_DEVIATIONS))])
    tenor = np.floor(np.log(times[-1] / options.t) / np.log(_TENOR_RATIO))
    buckets = np.vstack([hats * (tenor == each) for each in np.unique(tenor)])
    return np.asarray(buckets[buckets.any(axis=1)])


def few_options(book: Risks, options: Risks, half_spreads: Floats) -> Indices:
    """The columns of the candidates."""
    vegas, gross = options.by_expiry.sum(axis=0), np.abs(book.by_strike).sum()
    if not (len(vegas) and gross):
        return np.zeros(0, np.intp)
    fixed_cost, costs = _fixed_cost(book), half_spreads
    for _ in range(_REWEIGHTINGS):
        sizes, _ = _solve(book, options, costs)
        # Each position then costs about the fixed cost, whatever its size.
        costs = half_spreads + fixed_cost / (np.abs(sizes) + _FIXED_COST * gross / vegas)
    return np.flatnonzero(sizes)


def cheapest_sizes(book: Risks, options: Risks, half_spreads: Floats) -> Floats:
    """Zero for each option that lowers the minimum by less than its fixed cost: (options,)."""

    def solved(columns: Indices) -> tuple[Floats, float]:
        return _solve(book, Risks(*(each[:, columns] for each in options)), half_spreads[columns])

    kept = np.arange(len(half_spreads))
    while len(kept):
        without = [solved(np.delete(kept, n))[1] for n in range(len(kept))]
        if min(without) > solved(kept)[1] + _fixed_cost(book):
            break
        kept = np.delete(kept, np.argmin(without))
    sizes = np.zeros(len(half_spreads))
    sizes[kept] = solved(kept)[0]
    return sizes


def _fixed_cost(book: Risks) -> float:
    return float(_FIXED_COST * book.penalties() @ np.abs(np.hstack(book)))


def _solve(book: Risks, options: Risks, costs: Floats) -> tuple[Floats, float]:
    """The programme's sizes and its minimum, given the cost of one of each option."""
    from scipy.optimize import linprog  # slow to import, and most books ask for no hedge

    scale = np.abs(np.hstack(book)).sum()  # the solver's tolerances are absolute
    risks, target = np.vstack(options), -np.hstack(book) / scale
    is_expiry = (np.arange(len(target)) < len(book.by_expiry)).astype(np.float64)
    # Sizes, and the risks left, are each a positive part less a negative one.
    left = np.eye(len(target))
    equalities = np.hstack([risks, -risks, left, -left, np.zeros((len(target), 1))])

    def by_variable(sizes: Floats, risks_left: Floats, overrun: float) -> Sequence[float]:
        return list(np.hstack([sizes, sizes, risks_left, risks_left, overrun]))

    found = linprog(
        by_variable(costs, book.penalties(), _OVERRUN),
        A_ub=[by_variable(0 * costs, is_expiry, -1.0)],
        b_ub=[_VEGA_LEFT * np.abs(target) @ is_expiry],
        A_eq=equalities,
        b_eq=target,
    )
    solution = np.asarray(found.x if found.success else [np.nan])
    require_finite("The hedge's sizes", solution)
    sizes = solution[: len(costs)] - solution[len(costs) : 2 * len(costs)]
    return scale * sizes, scale * float(found.fun or 0.0)


class Hedger:
    """Gives the `bumps` that a book's risk must hold, and then its hedge."""

    def __init__(self, data: MarketData, simulator: Simulator, quoted: QuotedVols) -> None:
        self._data, self._simulator, self._quoted = data, simulator, quoted
        self._spot = simulator.local_vol.carry.spot
        self._expiries = sorted(set(data.quotes["expiry"]))
        self._moves = np.array([move for move in simulator.settings.pricing.spot_moves if move])
        self._buckets = strike_buckets(simulator.local_vol, data.listed.options)
        self.bumps: dict[str, Bump] = {
            f"bucket {number}": quoted.bump(shares) for number, shares in enumerate(self._buckets)
        }

    def hedge(self, risk: Exposure, sizes: Floats, bumps: Bumps) -> Result[None]:
        """The table `hedge` is a contracts file. `bumps` are those that `risk` was made with."""
        before = {name: risk.total(name, sizes)[0] for name in _TOTALS}
        table = risk.vega_by_expiry(self._expiries, sizes)[1]
        by_expiry = table[["market_vega", "std_error"]].to_numpy().T
        by_strike = np.array([risk.total(name, sizes) for name in self.bumps]).T
        ladder = risk.ladder(sizes, [(move, 0.0) for move in (0.0, *self._moves)])["pnl"][1:]
        by_spot = ladder.to_numpy() - before[HEDGE_DELTA] * self._moves * self._spot
        book = Risks(by_expiry[0], by_strike[0], by_spot)
        target = Risks(_significant(*by_expiry), _significant(*by_strike), by_spot)
        lives = np.hstack([priced.trades.lives for priced in risk.priced])
        rows, ladders = self._chosen(target, (lives[lives > 0] / 2).min(initial=_LEAST_LIFE))
        after, left, quantities = dict(before), book, np.zeros(0)
        if len(rows):
            # They were chosen on Black's vegas. They are sized on the same bumps as the book.
            chosen = exposure_of(listed_contracts(self._data, rows), self._simulator.pricer, bumps)
            of_expiries = np.array([chosen.greek(vega_name(expiry)) for expiry in self._expiries])
            options = Risks(of_expiries, np.array([*map(chosen.greek, self.bumps)]), ladders)
            costs = self._data.listed.half_spread[rows]
            quantities = _rounded(cheapest_sizes(target, options, costs))
            after = {name: before[name] + float(chosen.greek(name) @ quantities) for name in before}
            left = book.plus(options, quantities)
        shares = float(_rounded(np.array([-after[HEDGE_DELTA]]))[0])
        after[HEDGE_DELTA] += shares
        table = self._table(rows[quantities != 0], quantities[quantities != 0], shares)
        before, after = before | _gross(book), after | _gross(left)
        summary: dict[str, Any] = {
            "options": len(table) - 1,
            "shares": shares,
            "cost": table["cost"].sum(),
            "risk": [{"of": name, "before": before[name], "after": after[name]} for name in before],
            "vega_by_expiry": [
                {"expiry": expiry, "before": then, "after": now}
                for expiry, then, now in zip(
                    self._expiries, book.by_expiry, left.by_expiry, strict=True
                )
                if then or now
            ],
        }
        return Result(None, {"hedge": summary, "warnings": _warnings(book, left)}, {"hedge": table})

    def _chosen(self, book: Risks, least_life: float) -> tuple[Indices, Floats]:
        """Among the quotes out of the money that are not far out; and their `by_spot`."""
        quotes, quoted, model = self._data.listed, self._quoted, self._simulator.local_vol
        options, deltas = quotes.options, black_delta(model.carry, quotes.options, quoted.vols)
        is_out = options.sign * (options.strike - model.carry.forward(options.t)) >= 0
        rows = np.flatnonzero(is_out & (np.abs(deltas) >= _LEAST_DELTA) & (options.t >= least_life))
        if not len(rows):
            return rows, np.zeros((len(self._moves), 0))
        moves = self._spot * np.append(0.0, self._moves)
        european = replace(options[rows], american=np.zeros(len(rows), bool))
        markets = (with_spot(model, self._spot + move) for move in moves)
        prices = np.array([pde_prices(market, european).price for market in markets])
        by_spot = (prices - prices[0] - np.outer(moves, deltas[rows]))[1:]
        by_expiry = np.array(self._expiries)[:, None] == self._data.quotes["expiry"].to_numpy()
        vegas = quoted.vegas[rows]
        risks = Risks(by_expiry[:, rows] * vegas, self._buckets[:, rows] * vegas, by_spot)
        few = few_options(book, risks, quotes.half_spread[rows])
        return rows[few], by_spot[:, few]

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


def _significant(vegas: Floats, errors: Floats) -> Floats:
    """To trade on a vega within its standard error would add as much risk as it removes."""
    return np.where(np.abs(vegas) > errors, vegas, 0.0)


def _rounded(quantities: Floats) -> Floats:
    return np.array([float(f"{quantity:.{_DIGITS}g}") for quantity in quantities])


def _gross(risks: Risks) -> dict[str, float]:
    vegas = {"by_expiry": risks.by_expiry, "by_strike": risks.by_strike}
    return {f"gross_vega_{name}": np.abs(each).sum() for name, each in vegas.items()}


def _warnings(book: Risks, left: Risks) -> list[str]:
    before, after = (np.abs(each.by_expiry).sum() for each in (book, left))
    if after <= _NOTABLE_VEGA_LEFT * before:
        return []
    return [
        f"The hedge leaves {after / before:.0%} of the book's vega by expiry, since that is within "
        "its standard errors or has no usable option. The summary shows the expiries, and more "
        "pricing.paths would cut the errors."
    ]
