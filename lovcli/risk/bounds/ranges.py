"""`--bounds` for one run: what varies, what limits it, and the range that each contract gets."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from lovcli.calibration.evidence import Evidence
from lovcli.calibration.results import STICKINESS, Result
from lovcli.calibration.vix_tables import fit_tables
from lovcli.engine.device import resolve_device
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.settings import INDEX_SKEW_STICKINESS
from lovcli.engine.vix_tables import VixTables
from lovcli.products.product import Product
from lovcli.progress import Observer
from lovcli.risk.bounds.candidates import Candidates
from lovcli.risk.bounds.limits import Limits
from lovcli.risk.bounds.search import find_bounds

# Another seed's fit differs by √2 of `fit_std_error`, and this is three times that.
_FIT_ERRORS = 4.2
# An end of a range needs less precision than a price, so its tables search for half of this many
# rounds at most, on half the paths.
_MOST_ROUNDS = 10


def bound_prices(
    contracts: Sequence[Product], priced: pd.DataFrame, evidence: Evidence, observer: Observer
) -> Result[pd.DataFrame]:
    """Return `low` and `high`, with their errors and the models that give them."""
    simulator, is_index = evidence.simulator, evidence.fit.data.is_index
    model, settings = simulator.model, simulator.settings
    # Dynamics move prices far more than a bounded ℓ. Beside them, ℓ varies only where it was
    # fitted to quoted contracts, which it can then keep inside while the dynamics move.
    has_dynamics = model.dynamics is not None and settings.model.pdv.learn
    has_shapes = not has_dynamics or evidence.contracts_target is not None
    device, refit = resolve_device(settings.device), partial(_refitted_tables, evidence)
    candidates = Candidates(model, device, has_dynamics, has_shapes, refit)

    # A stock's stickiness is too faint to measure, so the market has shown nothing to limit it.
    aim = settings.model.skew_stickiness_for(is_index)
    market_aim = INDEX_SKEW_STICKINESS if aim is None and is_index else aim
    vix_with_tables = evidence.vix_target if model.vix_tables else None
    other_vix = None if model.vix_tables else evidence.vix_target
    simulated = filter(
        None, [other_vix, evidence.contracts_target, evidence.stickiness_at(market_aim)]
    )
    limits = Limits(evidence.listed, evidence.listed_local, [*simulated], vix_with_tables)
    table, warnings, residual = find_bounds(
        contracts,
        priced,
        candidates,
        limits,
        simulator.pricer,
        lambda done, total: observer.progressed("bounds", done, total, "models"),
    )

    price, noise = priced["lov_price"], _FIT_ERRORS * priced["fit_std_error"]
    least = np.minimum([contract.least_value for contract in contracts], price)
    for end, sign in ("low", -1), ("high", 1):
        other = np.maximum(price + sign * noise, least)
        columns = {
            end: other,
            f"{end}_std_error": priced["std_error"],
            f"{end}_model": "another seed",
        }
        table.update(pd.DataFrame(columns)[sign * (other - table[end]) > 0])
    return Result(table, {"bounds_residual": residual, "warnings": warnings})


def _refitted_tables(evidence: Evidence, model: VolatilityModel) -> VixTables:
    settings, quotes = evidence.simulator.settings, evidence.vix_target
    assert quotes is not None
    effort = settings.calibration
    reduced = {
        "final_paths": max(effort.final_paths // 4 * 2, effort.initial_paths),
        "max_rounds": min(effort.max_rounds, _MOST_ROUNDS),
    }
    effort = effort.model_copy(update=reduced)
    was_fitted = STICKINESS in evidence.fit.summary["calibrate"]
    return fit_tables(
        model,
        quotes,
        effort,
        settings.seed,
        lambda *_: None,
        approximately=True,
        keeps_stickiness=was_fitted,
    ).tables
