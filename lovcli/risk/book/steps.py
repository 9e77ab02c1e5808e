"""Whether the simulation's steps are short enough for a book's prices."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lovcli.calibration.results import Result
from lovcli.calibration.simulator import Simulator
from lovcli.pricing.exotics import price_aim
from lovcli.pricing.settings import MAX_SUBSTEPS
from lovcli.pricing.step_bias import step_bias
from lovcli.products.product import Product
from lovcli.readers.tables.headers import listed

COLUMNS = "step_bias", "step_bias_std_error"


def check_steps(
    contracts: Sequence[Product],
    prices: "pd.Series[float]",
    rows: Sequence[int],
    simulator: Simulator,
) -> Result[pd.DataFrame]:
    """The `COLUMNS`, or none if no row is simulated. `rows` are the book's, from 0."""
    spot, substeps = simulator.local_vol.carry.spot, simulator.settings.pricing.substeps
    notionals = np.array([contract.notional(spot) for contract in contracts])
    aims = price_aim(np.asarray(prices, np.float64), notionals)
    bias, error, is_over = step_bias(contracts, aims, simulator.pricer)
    table, warnings = pd.DataFrame(dict(zip(COLUMNS, (bias, error), strict=True))), []
    if is_over.any():
        times_the_aim = (np.abs(bias) / aims)[is_over].max()
        needed = min(math.ceil(substeps * times_the_aim), MAX_SUBSTEPS)
        warnings.append(
            f"In row {listed((np.array(rows)[is_over] + 1).tolist())}, the simulation's time steps "
            f"bias the price by up to {times_the_aim:.1f} times the error that is aimed for. The "
            f"step_bias column gives it, and --set pricing.substeps={needed} reduces it."
        )
    return Result(table.dropna(axis=1, how="all"), {"warnings": warnings}, {})
