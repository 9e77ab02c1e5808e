"""Notes from SEC filings beside their issuers' estimated values, and what memory adds to a call.

Values are in percent of the notional, with no funding spread. The first note is priced on SPX on
its own day. The others are struck afresh on the funds that track their indices, on 2026-07-10, with
correlations from the funds' closes. The spread is the one at which PDV gives the issuer's value.

Then three callable notes on SPX under PDV, each by three rules on the same 500,000 fresh paths.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

import lovcli
from benchmarks.harness import market_file
from benchmarks.notes import MONTHLIES, SPX_CLOSES, spx_chain
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.localvol.pde.timetable import with_calls_decided
from lovcli.pricing.monte_carlo import batch_sizes, draw_paths
from lovcli.pricing.stopping import fit_rule
from lovcli.pricing.trades import Trades
from lovcli.products.conditions import Condition
from lovcli.risk.book.price import models_of

FUNDS = {"SPX": "SPY", "NDX": "QQQ", "RUT": "IWM", "INDU": "DIA"}
NO_GREEKS = {"pricing": {"greeks": False}}
CALLABLE = {"product": "note", "call_type": "issuer", "coupon_barrier": "70%", "barrier": "60%"}
CALLABLES = {
    "two years, quarterly": {"expiry": "2028-08-14", "monitoring": "quarterly", "coupon": "1.7%"},
    "three years, quarterly": {"expiry": "2029-08-14", "monitoring": "quarterly", "coupon": "2%"},
    "five years, monthly": {"expiry": "2031-08-14", "monitoring": "monthly", "coupon": "0.6%"},
}


def measure() -> pd.DataFrame:
    spx = lovcli.fit(spx_chain(), MONTHLIES, history=market_file(SPX_CLOSES))
    memory = [{"note": name} | _rules(spx, CALLABLE | row) for name, row in CALLABLES.items()]
    return pd.DataFrame([*_issued(spx), *memory])


def as_row(filing: Any) -> dict[str, Any]:
    """One line of issued_notes.csv as a row of a book."""
    dates, barrier = filing.observation_dates.split(";"), f"{filing.loss_barrier_pct}%"
    return {
        "product": "note",
        "underlying": filing.underlyings,
        "basket": "worst" if ";" in filing.underlyings else None,
        "start_date": filing.strike_date,
        "start_spot": filing.initial_levels,
        "expiry": dates[-1],
        "observation_dates": filing.observation_dates,
        "payment_dates": filing.payment_dates,
        "coupon": f"{filing.coupon_pct_per_date}%",
        "coupon_barrier": f"{filing.coupon_barrier_pct}%",
        "memory": filing.memory,
        "call_type": filing.call_style,
        "autocall_level": f"{filing.call_level_pct}%" if filing.call_style == "automatic" else None,
        "first_call_date": dates[filing.first_call_number - 1],
        "last_call_date": dates[filing.last_call_number - 1],
        "barrier": barrier,
        "strike": barrier if "geared buffer" in filing.loss_rule else None,
        "barrier_monitoring": "daily" if "daily" in filing.loss_rule else None,
    }


def _issued(spx: lovcli.Model) -> list[dict[str, Any]]:
    chains = pd.read_parquet(market_file("notes/ETFs_2026-07-10.parquet"))
    history = market_file("notes/ETF_closes.csv")
    funds = [lovcli.fit(chain, MONTHLIES, history=history) for _, chain in chains.groupby("symbol")]
    filings, lines = pd.read_csv(market_file("notes/issued_notes.csv")), []
    for filing in filings[filings["market_data"] != "none"].itertuples():
        row, universe = as_row(filing), spx
        if "series/" not in filing.market_data:
            names = ";".join(FUNDS.get(name, name) for name in filing.underlyings.split(";"))
            row |= {"underlying": names, "start_date": None, "start_spot": None}
            universe = lovcli.Universe(funds)
        target = {"solve": "funding_spread", "target_price": filing.estimated_value_pct / 100}
        priced = universe.price(pd.DataFrame([row, row | target]), settings=NO_GREEKS)
        local, value, error = 100 * priced.loc[0, ["lv_price", "lov_price", "std_error"]]
        figures = {"issuer's": filing.estimated_value_pct, "local vol": local, "PDV": value}
        if row["basket"]:
            constant = {"pricing": {"greeks": False, "correlation_skew": 0}}
            prices = universe.price(pd.DataFrame([row]), settings=constant)
            figures["PDV, constant correlation"] = 100 * prices["lov_price"][0]
        lines.append(
            {"note": f"{filing.issuer}, {row['underlying']}, to {row['expiry']}"}
            | {name: f"{x:.2f}" for name, x in (figures | {"error": error}).items()}
            | {"spread, bp": f"{1e4 * priced['solved'][1]:.0f}"}
        )
    return lines


class _PdeRule:
    """Local vol's rule, which a price on one name follows."""

    def __init__(self, timetable: Any) -> None:
        self._pays = [
            (date.t, x) for date in timetable.dates for x in date.pays if x.kind == "call"
        ]

    def decides(self, day: Any, *_: object) -> Condition:
        ranges = [(x.lower <= day.spot) & (day.spot < x.upper) for t, x in self._pays if t == day.t]
        return Condition(sum(ranges).float())


@torch.no_grad()
def _rules(spx: lovcli.Model, row: dict[str, Any]) -> dict[str, str]:
    """What each regression takes from the holder, beyond what the PDE's rule does."""
    universe = spx._universe(None)
    book = universe.read(pd.DataFrame([row]))
    [note] = book.contracts
    trades = Trades.of({0: (note, book.underlyings[0])}, models_of(universe))
    [size] = batch_sizes(trades, 2**16)[:1]

    def paths(stream: Stream, number: int = 0) -> Any:
        return draw_paths(trades, [size], seeded(0, stream, number)).first.observed()[0]

    fitted_on = paths(Stream.STOPPING_RULE)
    rules = [_PdeRule(with_calls_decided(trades.pricer.grid.local_vol, note.timetable))]
    rules += [fit_rule(note, fitted_on, sees_memory) for sees_memory in (False, True)]
    batches = (paths(Stream.SOBOL, number) for number in range(2**19 // size))
    values = [[replace(note, rule=x).cash_flows(batch).mean() for x in rules] for batch in batches]
    gains, errors = mean_and_error(1e4 * (np.array(values)[:, :1] - np.array(values)[:, 1:]))
    names = "by the spot, bp", "with memory, bp"
    return {name: f"{x:.1f} ± {e:.1f}" for name, x, e in zip(names, gains, errors, strict=True)}
