"""What is said of a priced book: how far its model can be trusted, and its totals."""

from typing import Any

import numpy as np
import pandas as pd

from lovcli.products.book import Book
from lovcli.report.findings import grade_of, learned_from
from lovcli.runs.store.reader import RunReader

_TOTALLED = ("lv_price", "lov_price", "delta", "gamma", "vega", "theta")


def summarise_book(run: RunReader, table: pd.DataFrame, book: Book, bounds: bool) -> dict[str, Any]:
    steps = {step: run.summary(step) for step in run.records}
    grade, extrapolated, warnings = (
        grade_of(steps),
        int(table["extrapolated"].sum()),
        [*book.warnings],
    )
    if extrapolated:
        warnings.append(
            f"{extrapolated} of the contracts expire after the last quote. They are priced on the "
            "last slice of the surface and the last rate, and marked as extrapolated."
        )
    if grade == "poor":
        warnings.append(
            "This run's fit is poor: it misses over 5% of some kind of quote. Its report shows "
            "which; read it before relying on these prices."
        )
    summary: dict[str, Any] = {
        "contracts": len(table),
        "by_status": table["status"].value_counts().to_dict(),
        "grade": grade,
        "learned_from": learned_from(steps),
        "columns_not_used": list(book.unused_columns),
        "extrapolated": extrapolated,
        "max_std_error": table["std_error"].max(),
        "warnings": warnings,
    }
    if bounds:
        summary["widest_range"] = (table["high"] - table["low"]).max()
        summary["note"] = "low and high are a range found by search, not a proof."
    if {"quantity", "side", "multiplier"} & set(book.cells):
        sizes = np.array(book.quantities)
        totals = {name: sizes @ table[name].to_numpy() for name in _TOTALLED}
        summary["totals"] = totals | {"value": table["value"].sum()}
    return summary
