"""`--hedge`: the listed options and the stock to trade, and the book's risk before and after."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from lovcli.arrays import Floats, Indices
from lovcli.core.simulator import Simulator
from lovcli.core.values import MarketData, Result
from lovcli.localvol.greeks.bumps import STICKY_STRIKE_GAMMA, Bump, Bumps
from lovcli.products.vanilla import Vanilla
from lovcli.risk.book import BookRisk
from lovcli.risk.greeks import HEDGE_DELTA
from lovcli.risk.hedge import Vegas, cheapest_sizes, few_options, strike_buckets
from lovcli.risk.quoted_vols import QuotedVols, vega_name

# Further out, an option's vega soon changes with the spot, and its quote is good for little size.
_LEAST_DELTA = 0.03
_DIGITS = 4  # of a quantity: more than its Greeks are known to
_NOTABLE_VEGA_LEFT = 0.1  # of the book's vega by expiry, summed without signs
_TOTALS = (HEDGE_DELTA, STICKY_STRIKE_GAMMA, "market_vega")


class Hedger:
    """Gives the `bumps` that a book's risk must hold, and then its hedge."""

    def __init__(self, data: MarketData, simulator: Simulator, quoted: QuotedVols) -> None:
        self._data, self._simulator, self._quoted = data, simulator, quoted
        self._expiries = sorted(set(data.quotes["expiry"]))
        self._buckets = strike_buckets(simulator.local_vol, data.listed.options)
        self.bumps: dict[str, Bump] = {
            f"bucket {number}": quoted.bump(shares) for number, shares in enumerate(self._buckets)
        }

    def hedge(self, risk: BookRisk, sizes: Floats, bumps: Bumps) -> Result[None]:
        """The table `hedge` is a contracts file. `bumps` are those that `risk` was made with."""
        by_expiry = risk.vega_by_expiry(self._expiries, sizes)[1]["market_vega"].to_numpy()
        book = Vegas(by_expiry, np.array([risk.greek(name) for name in self.bumps]) @ sizes)
        before = {name: float(risk.greek(name) @ sizes) for name in _TOTALS}
        rows, after, left, quantities = self._chosen(book), dict(before), book, np.zeros(0)
        if len(rows):
            # They were chosen on Black's vegas. They are sized on the same bumps as the book.
            own = BookRisk(self._contracts(rows), self._simulator.pricer, bumps)
            names = map(vega_name, self._expiries), self.bumps
            options = Vegas(*(np.array([own.greek(name) for name in each]) for each in names))
            costs = self._data.listed.half_spread[rows]
            quantities = _rounded(cheapest_sizes(book, options, costs))
            after = {name: before[name] + float(own.greek(name) @ quantities) for name in before}
            left = book.plus(options, quantities)
        shares = float(_rounded(np.array([-after[HEDGE_DELTA]]))[0])
        after[HEDGE_DELTA] += shares
        table = self._table(rows[quantities != 0], quantities[quantities != 0], shares)
        before, after = (each | _gross(vegas) for each, vegas in ((before, book), (after, left)))
        summary: dict[str, Any] = {
            "options": len(table) - 1,
            "shares": shares,
            "cost": table["cost"].sum(),
            "risk": [{"of": name, "before": before[name], "after": after[name]} for name in before],
            "vega_by_expiry": [
                {"expiry": expiry, "before": then, "after": now}
                for expiry, then, now in zip(self._expiries, by_expiry, left.by_expiry, strict=True)
                if then or now
            ],
            "warnings": _warnings(book, left),
        }
        return Result(None, summary, {"hedge": table})

    def _chosen(self, book: Vegas) -> Indices:
        """Among the quotes out of the money that are not far out."""
        quotes, quoted = self._data.listed, self._quoted
        options, deviation = quotes.options, quoted.vols * np.sqrt(quotes.options.t)
        moneyness = np.log(self._simulator.local_vol.carry.forward(options.t) / options.strike)
        delta = ndtr(options.sign * (moneyness / deviation + deviation / 2))
        rows = np.flatnonzero((options.sign * moneyness <= 0) & (delta >= _LEAST_DELTA))
        dates = self._data.quotes["expiry"].to_numpy()[rows]
        buckets = np.array(self._expiries)[:, None] == dates, self._buckets[:, rows]
        vegas = Vegas(*(shares * quoted.vegas[rows] for shares in buckets))
        return rows[few_options(book, vegas, quotes.half_spread[rows])]

    def _contracts(self, rows: Indices) -> list[Vanilla]:
        options, dates = self._data.listed.options[rows], self._data.quotes["expiry"].iloc[rows]
        terms = zip(dates, options.t, options.sign, options.strike, options.american, strict=True)
        return [
            Vanilla(expiry=date, t=t, sign=int(sign), strike=strike, american=bool(american))
            for date, t, sign, strike, american in terms
        ]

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


def _rounded(quantities: Floats) -> Floats:
    return np.array([float(f"{quantity:.{_DIGITS}g}") for quantity in quantities])


def _gross(vegas: Vegas) -> dict[str, float]:
    return {f"gross_vega_{name}": np.abs(each).sum() for name, each in vegas._asdict().items()}


def _warnings(book: Vegas, left: Vegas) -> list[str]:
    before, after = (np.abs(each.by_expiry).sum() for each in (book, left))
    if after <= _NOTABLE_VEGA_LEFT * before:
        return []
    return [
        f"The hedge leaves {after / before:.0%} of the book's vega by expiry, since an expiry that "
        "it needs has no usable option out of the money. The summary shows which."
    ]
