"""What is said of a priced book: how far its model can be trusted."""

from typing import Any

import numpy as np
import pandas as pd

from lovcli.calibration.results import Fit
from lovcli.localvol.model import LocalVol
from lovcli.localvol.surface import LEAST_VOL_SHARE
from lovcli.products.book import Book
from lovcli.progress import INPUT_WARNINGS
from lovcli.report.findings import grade_of, learned_from


def summarise_book(table: pd.DataFrame, book: Book) -> dict[str, Any]:
    warnings = [*book.warnings]
    extrapolated = int(table["extrapolated"].sum())
    if extrapolated:
        warnings.append(
            f"{extrapolated} of the contracts expire after the last quote. They are priced on the "
            "last slice of the surface and the last rate, and marked as extrapolated."
        )
    summary: dict[str, Any] = {
        "contracts": len(table),
        "by_status": table["status"].value_counts().to_dict(),
        "columns_not_used": list(book.unused_columns),
        "extrapolated": extrapolated,
        "floored": int(table["floored"].sum()),
        "max_std_error": table["std_error"].max(),
        "warnings": warnings,
        INPUT_WARNINGS: [*book.warnings],
    }
    if "low" in table:
        summary["widest_range"] = (table["high"] - table["low"]).max()
        summary["note"] = "low and high are a range found by search, not a proof."
    return summary


def summarise_fit(fit: Fit, skew_stickiness: float) -> dict[str, Any]:
    grade = grade_of(fit.summary)
    poor = (
        "This run's fit is poor for some kind of quote. Its report shows which; read it before "
        "relying on these prices."
    )
    return {
        "grade": grade,
        "learned_from": learned_from(fit.summary),
        "skew_stickiness": skew_stickiness,
        "warnings": [poor] if grade == "poor" else [],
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
