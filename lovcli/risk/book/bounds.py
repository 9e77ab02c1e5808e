"""`--bounds`: each contract's range over sensitivities, dynamics, and the seeds of the fit."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.calibration.evidence import Evidence
from lovcli.calibration.results import Fit, Result
from lovcli.calibration.simulator import Simulator
from lovcli.pricing.book import price_contracts
from lovcli.products.product import Product
from lovcli.progress import Observer
from lovcli.readers.tables.headers import listed
from lovcli.risk.bounds.limits import Limits
from lovcli.risk.bounds.other_dynamics import ALTERNATIVES, fit_alternatives
from lovcli.risk.bounds.search import find_bounds

# Another seed's fit differs by √2 of `fit_std_error`, and this is three times that.
_FIT_ERRORS = 4.2


def bound_prices(
    contracts: Sequence[Product],
    priced: pd.DataFrame,
    fit: Fit,
    simulator_of: Callable[[Fit], Simulator],
    observer: Observer,
) -> Result[pd.DataFrame]:
    """`low` and `high` with their errors. `simulator_of` gives the model that prices any fit."""
    simulator, price = simulator_of(fit), priced["lov_price"].to_numpy()
    evidence = Evidence(fit, simulator)

    def progress(done: int, total: int, note: str = "") -> None:
        observer.progressed("bounds", done, total, note)

    has_memory = simulator.model.dynamics is not None
    returns = evidence.closes.returns if evidence.closes and has_memory else None
    limits = Limits(evidence.listed, evidence.listed_local, [*evidence.simulated.values()], returns)
    table, warnings, residual = find_bounds(contracts, priced, limits, simulator.pricer, progress)
    summary: dict[str, Any] = {"bounds_residual": residual, "warnings": warnings}
    least = np.array([contract.least_value for contract in contracts])

    def extend_to(change: Floats, error: Floats) -> None:
        other = np.maximum(price + change, np.minimum(least, price))
        for end, is_beyond in (("low", other < table["low"]), ("high", other > table["high"])):
            table[end] = table[end].mask(is_beyond, other)
            table[f"{end}_std_error"] = table[f"{end}_std_error"].mask(is_beyond, error)

    for multiple in (-_FIT_ERRORS, _FIT_ERRORS):
        extend_to(multiple * priced["fit_std_error"].to_numpy(), priced["std_error"].to_numpy())
    if has_memory and simulator.settings.model.pdv.learn:
        # On the same paths as the others, which those of `priced` need not be.
        before = price_contracts(contracts, simulator.pricer)["lov_price"].to_numpy()
        fitted = summary["bounds_dynamics"] = {}
        for name, other_fit in fit_alternatives(evidence):
            fitted[name] = other_fit is not None
            if other_fit:
                after = price_contracts(contracts, simulator_of(other_fit).pricer)
                extend_to(after["lov_price"].to_numpy() - before, after["std_error"].to_numpy())
            progress(len(fitted), len(ALTERNATIVES), name)
        if 2 * len(missed := [name for name in fitted if not fitted[name]]) > len(fitted):
            warnings.append(
                f"--bounds could not fit {len(missed)} of its {len(fitted)} other dynamics to the "
                f"quotes ({listed(missed)}), so the ranges may be too narrow. Raise "
                "calibration.final_paths, and calibrate again."
            )
    return Result(table, summary)
