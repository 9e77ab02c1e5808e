"""What is said of a priced book: how far its model can be trusted, and its totals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lovcli.core.values import Fit
from lovcli.localvol.model import LocalVol
from lovcli.localvol.surface import LEAST_VOL_SHARE
from lovcli.products.book import Book
from lovcli.report.findings import learned_from
from lovcli.report.grades import grade_of


def summarise_book(fit: Fit, table: pd.DataFrame, book: Book) -> dict[str, Any]:
    grade, warnings = grade_of(fit.summary), [*book.warnings]
    extrapolated = int(table["extrapolated"].sum())
    if extrapolated:
        warnings.append(
            f"{extrapolated} of the contracts expire after the last quote. They are priced on the "
            "last slice of the surface and the last rate, and marked as extrapolated."
        )
    if grade == "poor":
        warnings.append(
            "This run's fit is poor for some kind of quote. Its report shows which; read it before "
            "relying on these prices."
        )
    summary: dict[str, Any] = {
        "contracts": len(table),
        "by_status": table["status"].value_counts().to_dict(),
        "grade": grade,
        "learned_from": learned_from(fit.summary),
        "columns_not_used": list(book.unused_columns),
        "extrapolated": extrapolated,
        "floored": int(table["floored"].sum()),
        "max_std_error": table["std_error"].max(),
        "warnings": warnings,
    }
    if "low" in table:
        summary["widest_range"] = (table["high"] - table["low"]).max()
        summary["note"] = "low and high are a range found by search, not a proof."
    return summary


def summarise_totals(
    table: pd.DataFrame, book: Book, greeks: Mapping[str, tuple[float, float]], spot: float
) -> dict[str, Any]:
    """Deltas are in shares, so `cash_delta` and `cash_gamma`, its change for 1%, give the money.

    Totals that leave rows out have another name, so that no script takes them for the book's.
    """
    sizes, key = np.array(book.quantities), "partial_totals" if book.other_underlyings else "totals"
    cash_greeks = {"cash_delta": ("delta", spot), "cash_gamma": ("gamma", spot**2 / 100)}
    greeks = {**greeks} | {
        name: (unit * greeks[of][0], unit * greeks[of][1])
        for name, (of, unit) in cash_greeks.items()
    }
    totals = {name: float(sizes @ table[name].to_numpy()) for name in ("lv_price", "lov_price")}
    totals |= {name: total for name, (total, _) in greeks.items()}
    return {
        key: totals | {"value": table["value"].sum()},
        "total_std_errors": {name: error for name, (_, error) in greeks.items()},
    }


def summarise_ladder(
    ladder: pd.DataFrame, local_vol: LocalVol
) -> tuple[dict[str, float], list[str]]:
    """Its worst point, and any warning."""
    worst, cut = ladder.iloc[int(ladder["pnl"].argmin())], -ladder["vol_move"].min()
    times = np.append(0.0, local_vol.surface.expiries)
    spots = local_vol.carry.spot * (1 + ladder["spot_move"].unique())
    vols = np.sqrt(local_vol.surface.variance_on_clock(times[:-1], times[1:], spots))
    floored = float((vols - cut < LEAST_VOL_SHARE * vols).mean())
    warning = (
        f"A vol move of {-cut:g} is more than the local vol at {floored:.0%} of the ladder's spots "
        f"and the listed expiries. There it stops at {LEAST_VOL_SHARE:.0%} of that vol."
    )
    figures = {f"worst_{name}": worst[name] for name in ("pnl", "spot_move", "vol_move")}
    return figures, [warning] if floored else []
