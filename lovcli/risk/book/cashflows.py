"""A book's payments by date: those that have been made, and those to be expected."""

import numpy as np
import pandas as pd

from lovcli.market.fixings import Market, Markets
from lovcli.products.book import Book
from lovcli.readers.tables.headers import listed

_MONEY = ["expected_amount", "present_value", "std_error", "residual"]
_COLUMNS = [
    *("row", "date", "kind", "probability", "expected_amount", "present_value", "paid"),
    *("probability_std_error", "std_error", "residual"),
]
# A residual is warned of beyond this many of its standard errors, if it is also beyond the error
# that a price aims for: this share of the price, and a basis point of the notional.
_SIGNIFICANT_ERRORS, _OF_PRICE, _OF_NOTIONAL = 4.0, 0.0025, 1e-4


def dated(expected: pd.DataFrame, market: Market) -> pd.DataFrame:
    """What `expected_payments` gives, with each one's `date`."""
    dates = {t: market.date_at(t) for t in expected["t"].unique()}
    return expected.assign(date=expected["t"].map(dates))


def cashflow_table(book: Book, expected: pd.DataFrame) -> pd.DataFrame:
    """For one contract of each row."""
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


def cashflow_residual(
    book: Book, expected: pd.DataFrame, markets: Markets
) -> tuple[dict[str, float], list[str]]:
    """A contract's price less its simulated payments, and any warning.

    `largest` is that of the contract whose residual is the largest share of its notional, with its
    `std_error` and its `row` from 1.
    """
    by_row = expected.groupby("row")
    residual, price = (by_row[name].sum().to_numpy() for name in ("residual", "present_value"))
    errors = by_row["residual_std_error"].first().to_numpy()
    spots = [markets.of(u).spot if isinstance(u, str) else 1.0 for u in book.underlyings]
    notionals = np.array([c.notional(x) for c, x in zip(book.contracts, spots, strict=True)])
    row = int(np.abs(residual / notionals).argmax())
    factor = book.participations[row]
    figures = {"largest": factor * residual[row], "std_error": factor * errors[row], "row": row + 1}
    tolerances = _SIGNIFICANT_ERRORS * errors, _OF_PRICE * np.abs(price), _OF_NOTIONAL * notionals
    notable = np.flatnonzero(np.abs(residual) > np.max(tolerances, axis=0))
    if not len(notable):
        return figures, []
    return figures, [
        f"For row {listed((notable + 1).tolist())}, the simulated payments miss lov_price by more "
        "than noise. --cashflows adds the difference to them and shows it as residual, so their "
        "probabilities and split are only approximate. Raise simulation.steps_per_year, or "
        "pricing.paths if a payment is rare."
    ]


def expected_lives(book: Book, expected: pd.DataFrame) -> pd.DataFrame:
    """Of each note, the mean years until its principal is repaid. Other rows are blank."""
    ends = expected[expected["kind"].isin(["call", "expiry"])]
    years = (ends["t"] * ends["probability"]).groupby(ends["row"]).sum()
    return years.reindex(book.notes, fill_value=0.0).to_frame("expected_life")
