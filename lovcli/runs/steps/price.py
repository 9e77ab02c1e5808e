"""Price every kept quote under local vol and under the model."""

from typing import Any

import numpy as np

from lovcli.localvol.black import implied_vol, quoted_vol
from lovcli.localvol.pde.boundary import boundary_table
from lovcli.pricing.controlled import ControlBlocks
from lovcli.pricing.pricer import Pricer
from lovcli.runs.evidence import Evidence
from lovcli.runs.run_model import LISTED_PRICER, LISTED_TARGET, RunModel
from lovcli.runs.steps.context import Context
from lovcli.runs.steps.price_evidence import price_quotes, price_vix
from lovcli.runs.steps.registry import QUOTES, VIX_OPTIONS
from lovcli.runs.store.fitted import inside_shares, read_local_prices, read_quotes


def run(context: Context) -> dict[str, Any]:
    """Write prices.csv and boundary.parquet, and the prices of any other quotes."""
    settings, quotes, local = context.settings, read_quotes(context), read_local_prices(context)
    run_model, options = RunModel.calibrated(context, settings).for_pricing(), quotes.options
    evidence = Evidence(context, run_model)
    pricer = context.shared.pop(LISTED_PRICER, None) or run_model.pricer(options.t)
    found = pricer.prices(options, evidence.listed_local, _controls_of_training(context, pricer))

    plain = run_model.plain_local_vol or run_model.local_vol
    # One premium, local vol's, is taken from every price, so that the vols can be compared.
    premium, carry = local.price - local.european, plain.carry
    table = context.quotes[["expiry", "type", "strike", "bid", "ask"]].assign(
        european_price=found.european,
        lv_price=local.price,
        lov_price=found.price,
        std_error=found.std_error,
        inside=quotes.inside(found.price),
        error_half_spreads=(found.price - quotes.mid) / quotes.half_spread,
        bid_vol=quoted_vol(carry, options, quotes.bid, premium),
        ask_vol=quoted_vol(carry, options, quotes.ask, premium),
        lv_vol=implied_vol(carry, options, local.european),
        lov_vol=implied_vol(carry, options, found.price - premium),
        learned_rule=found.learned_rule,
        t=options.t,
        root=context.quotes["root"],
    )
    summary = {
        "model": settings.model.kind,
        "sensitivity": settings.model.sensitivity.kind if settings.model.has_sensitivity else None,
        "method": settings.pricing.method,
        "paths": settings.pricing.paths,
        "quotes": len(quotes),
        **inside_shares(quotes, found.price),
        "lv_inside": inside_shares(quotes, local.price)["inside"],
        "max_shift": np.abs(found.price - local.price).max(),
        "max_std_error": found.std_error.max(),
        "tried_rules": int(found.tried_rule.sum()),
        "learned_rules": int(found.learned_rule.sum()),
        "raised_to_floor": int(found.raised.sum()),
    }
    if settings.pricing.upper_bound:
        table = table.assign(upper_bound=found.upper_bound, upper_std_error=found.upper_std_error)
        summary["max_duality_gap"] = (found.upper_bound - found.price).max()
    context.write_csv("prices.csv", table)
    context.write_parquet("boundary.parquet", boundary_table(plain, options))
    if context.has(VIX_OPTIONS):
        summary["vix_options"] = price_vix(context, evidence)
    if context.has(QUOTES):
        summary["quoted_contracts"] = price_quotes(context, evidence)
    return summary


def _controls_of_training(context: Context, pricer: Pricer) -> ControlBlocks | None:
    """If this command has just built them, on the same dates."""
    target = context.shared.pop(LISTED_TARGET, None)
    is_alike = target and np.array_equal(target.grid.timeline.times, pricer.grid.timeline.times)
    return target.controls if is_alike else None
