"""The tables of stresses and of the ladder, and the value at risk of past days' moves."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.calibration.results import Result
from lovcli.calibration.simulator import Simulator
from lovcli.market.shocks import Shock, Stress
from lovcli.report.formats import counted
from lovcli.risk.book.extras import Scenarios
from lovcli.risk.scenarios.repricing import StressedBook


def stress_table(book: StressedBook, scenarios: Scenarios, level: float) -> Result[None]:
    """`level` is that of the value at risk, which past days also give."""
    table, warnings = book.repriced(scenarios.stresses)
    warnings[:0] = scenarios.warnings
    worst = table.sort_values("pnl", kind="stable").iloc[0]
    summary: dict[str, Any] = {
        "stress": {"scenarios": len(table), "worst_name": worst["name"], "worst_pnl": worst["pnl"]},
        "warnings": warnings,
    }
    if scenarios.are_past_days:
        var, shortfall = value_at_risk(-table["pnl"].to_numpy(), level)
        summary |= {"var": var, "expected_shortfall": shortfall}
        summary |= {"var_level": level, "var_days": len(table)}
        if (needed := round(level / (1 - level))) > len(table):
            warnings.append(
                f"A value at risk at {100 * level:g}% takes {needed} days, so that of "
                f"{counted(len(table), 'day')} is only their worst loss. Give a longer backtest."
            )
    return Result(None, summary, {"stress": table})


def value_at_risk(losses: Floats, level: float) -> tuple[float, float]:
    """The loss that is exceeded with a chance of 1 − level, and the mean of those from there up.

    A new day exceeds the k-th smallest of n losses with a chance of 1 − k/(n + 1), whatever their
    distribution. So the value at risk is the loss of rank level·(n + 1), interpolated.
    """
    var = float(np.quantile(losses, level, method="weibull"))
    return var, float(losses[losses >= var].mean())


def ladder_table(book: StressedBook, symbol: str, simulator: Simulator) -> Result[None]:
    """A grid of stresses of one name's spot and quoted vols."""
    pricing, warnings = simulator.settings.pricing, []
    vol_moves = pricing.vol_moves
    if any(vol_moves) and not simulator.model.reads_surface:
        vol_moves, kind = (0.0,), simulator.settings.model.kind
        warnings.append(f"The ladder has no vol moves, as model.kind {kind} ignores the surface.")
    moves = sorted(set(product(pricing.spot_moves, vol_moves)))
    figures, about_misses = book.repriced(grid_of(symbol, moves))
    table = pd.DataFrame(moves, columns=["spot_move", "vol_move"])
    table = table.join(figures[["pnl", "std_error"]])
    table = table.assign(underlying=symbol, vol_miss=figures["vol_miss"])
    worst = table.iloc[int(table["pnl"].argmin())]
    summary = {f"worst_{x}": worst[x] for x in ("pnl", "spot_move", "vol_move")}
    return Result(None, {"ladder": summary, "warnings": warnings + about_misses}, {"ladder": table})


def grid_of(symbol: str, moves: Sequence[tuple[float, float]]) -> list[Stress]:
    """A stress for each move of the spot and the vols."""
    return [
        Stress(
            f"spot {100 * spot:+g}%, vol {100 * vol:+g}",
            (Shock(symbol, spot=spot, vol=vol),) if spot or vol else (),
        )
        for spot, vol in moves
    ]
