"""A book's payments by date: those that have been made, and those to be expected."""

import numpy as np
import pandas as pd

from lovcli.products.book import Book
from lovcli.products.terms import Market

_MONEY = ["expected_amount", "present_value", "std_error"]
_COLUMNS = [
    *("row", "date", "kind", "probability", "expected_amount", "present_value", "paid"),
    *("probability_std_error", "std_error"),
]


def cashflow_table(book: Book, expected: pd.DataFrame, market: Market) -> pd.DataFrame:
    """For one contract of each row. `expected` is as `expected_payments` gives it."""
    certain = {"probability": 1.0, "probability_std_error": 0.0, "std_error": 0.0}
    past = [
        {"row": row, "date": date, "kind": kind, "expected_amount": amount, "present_value": 0.0}
        | certain
        for row, payments in enumerate(book.paid)
        for date, kind, amount in payments
    ]
    has_ended = np.array([not contract.t for contract in book.contracts])[expected["row"]]
    future = expected[~has_ended | (expected["present_value"] != 0)]
    future = future.sort_values("t", kind="stable")
    dates = {t: market.date_at(t) for t in future["t"].unique()}
    parts = (
        pd.DataFrame(past).assign(paid=True),
        future.assign(date=future["t"].map(dates), paid=False),
    )
    table = pd.concat([part for part in parts if len(part)] or parts[1:])[_COLUMNS]
    table[_MONEY] = table[_MONEY].mul(np.array(book.participations)[table["row"]], axis=0) + 0.0
    return table.assign(row=table["row"] + 1).sort_values("row", kind="stable", ignore_index=True)


def expected_lives(book: Book, expected: pd.DataFrame) -> pd.DataFrame:
    """Of each note, the mean years until its principal is repaid. Other rows are blank."""
    ends = expected[expected["kind"].isin(["call", "expiry"])]
    years = (ends["t"] * ends["probability"]).groupby(ends["row"]).sum()
    return years.reindex(book.notes, fill_value=0.0).to_frame("expected_life")
