"""A book's payments by date: those that have been made, and those to be expected."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lovcli.engine.shocks import N_REPLICATES, mean_and_error
from lovcli.market.fixings import Market
from lovcli.pricing.book import Prices, price_aim
from lovcli.products.book import Book
from lovcli.products.note import Note
from lovcli.readers.books.terms import Price, values_of
from lovcli.readers.tables.headers import listed

_MONEY = ["expected_amount", "present_value", "std_error", "residual"]
_COLUMNS = [
    *("row", "date", "kind", "probability", "expected_amount", "present_value", "paid"),
    *("probability_std_error", "std_error", "residual"),
]
# A residual is warned of beyond this many standard errors, if it is over a price's aim too.
_SIGNIFICANT_ERRORS = 4.0
_HIGHEST_FINAL_LEVEL = 1.6  # of the start: a repayment is drawn so far, or past its last bend


def expected_payments(priced: Prices, market: Market) -> pd.DataFrame:
    """The payments that were read off a price's paths, by `row` (from 0), `kind` and `date`.

    As simulated, they differ from a contract's `lov_price` by the noise and the time-step error
    that control variates and PDEs remove. That residual goes to the payments in proportion to their
    variances, so that they add up to the price and a certain one stays exact. `residual` is each
    one's part of it, and `residual_std_error` the noise in the whole.
    """
    table = pd.DataFrame(list(priced.payments), columns=["row", "number", "kind", "t"])
    table = table.astype({"row": int, "t": float})
    replicates = np.reshape([*priced.payments.values()], (-1, 3, N_REPLICATES)).T
    (probability, amount, value), (probability_error, _, error) = mean_and_error(replicates)
    row, times = table["row"], table["t"].to_numpy()
    prices = priced.table.assign(notional=priced.trades.notionals).loc[row].set_axis(table.index)
    sums = pd.DataFrame(replicates[:, 2].T).groupby(row).transform("sum").to_numpy()
    simulated, simulated_error = mean_and_error(sums.T)

    variance, at_expiry = pd.Series(error**2), (table["kind"] == "expiry").astype(float)
    weight = variance.where(variance.groupby(row).transform("sum") > 0, at_expiry)
    share = (weight / weight.groupby(row).transform("sum")).fillna(0.0)
    residual = share * (prices["lov_price"] - simulated)
    discount = priced.trades.unmoved_paths().grid.local_vol.carry.discount(times)
    return table.assign(
        date=table["t"].map({t: market.date_at(t) for t in np.unique(times)}),
        probability=probability,
        expected_amount=amount + residual / discount,
        present_value=value + residual,
        probability_std_error=probability_error,
        std_error=np.where(share < 1, error, prices["std_error"]),
        residual=residual,
        residual_std_error=np.hypot(simulated_error, prices["std_error"]),
        notional=prices["notional"],
    )


def cashflow_table(book: Book, expected: pd.DataFrame) -> pd.DataFrame:
    """The table of `--cashflows`, for one contract of each row."""
    certain = {"probability": 1.0, "probability_std_error": 0.0, "std_error": 0.0, "residual": 0.0}
    past = [
        {"row": row, "date": date, "kind": kind, "expected_amount": amount, "present_value": 0.0}
        | certain
        for row, payments in enumerate(book.paid)
        for date, kind, amount in payments
        if row not in book.other_underlyings
    ]
    has_ended = np.array([not contract.t for contract in book.contracts])[expected["row"]]
    future = expected[~has_ended | (expected["present_value"] != 0)]
    future = future.sort_values("t", kind="stable")
    parts = pd.DataFrame(past).assign(paid=True), future.assign(paid=False)
    table = pd.concat([part for part in parts if len(part)] or parts[1:])[_COLUMNS]
    table[_MONEY] = table[_MONEY].mul(np.array(book.participations)[table["row"]], axis=0) + 0.0
    return table.assign(row=table["row"] + 1).sort_values("row", kind="stable", ignore_index=True)


def cashflow_residual(book: Book, expected: pd.DataFrame) -> tuple[dict[str, float], list[str]]:
    """A contract's price less its simulated payments, and any warning.

    `largest` is that of the contract whose residual is the largest share of its notional, with its
    `std_error` and its `row` from 1.
    """
    totals = {"residual": "sum", "present_value": "sum"}
    by_row = expected.groupby("row").agg(
        totals | {"residual_std_error": "first", "notional": "first"}
    )
    by_row = by_row.reindex(range(len(book.contracts))).fillna({"notional": 1.0}).fillna(0.0)
    residual, price, errors, notionals = by_row.to_numpy().T
    row = int(np.abs(residual / notionals).argmax())
    factor = book.participations[row]
    figures = {"largest": factor * residual[row], "std_error": factor * errors[row], "row": row + 1}
    tolerance = np.maximum(_SIGNIFICANT_ERRORS * errors, price_aim(price, notionals))
    notable = np.flatnonzero(np.abs(residual) > tolerance)
    if not len(notable):
        return figures, []
    return figures, [
        f"For row {listed((notable + 1).tolist())}, the simulated payments miss lov_price by more "
        "than noise. --cashflows adds the difference to them and shows it as residual, so their "
        "probabilities and split are only approximate. Raise simulation.steps_per_year, or "
        "pricing.paths if a payment is rare."
    ]


def expected_lives(book: Book, expected: pd.DataFrame) -> pd.DataFrame:
    """The mean years until each note's principal is repaid, by row."""
    ends = expected[expected["kind"].isin(["call", "expiry"])]
    years = (ends["t"] * ends["probability"]).groupby(ends["row"]).sum()
    return years.reindex(book.notes, fill_value=0.0).to_frame("expected_life")


def repayment_table(book: Book) -> pd.DataFrame:
    """What each live note repays at expiry, at the corners of that line, by `row` from 1.

    `final_level` is a share of the start. A note that may yet knock in has a line for each case.
    """
    corners = []
    for row in book.notes:
        note, trade = book.contracts[row], book.trades[row]
        if not isinstance(note, Note) or (note.start and any(values_of(trade.terms, Price))):
            continue
        if not (start := note.past.start_spot if note.past else 1.0):
            continue
        for is_knocked_in in note.knock_states:
            lines = replace(note, barrier_shift=0.0).repayment_lines(is_knocked_in)
            highest = start * max(_HIGHEST_FINAL_LEVEL, lines[-1][2] / start + 0.2)
            for cash, slope, lower, upper in lines:
                for final in lower, min(upper, highest):
                    corners.append((row + 1, is_knocked_in, final / start, cash + slope * final))
    return pd.DataFrame(corners, columns=["row", "knocked_in", "final_level", "repayment"])
