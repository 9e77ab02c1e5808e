"""Price every kept quote under local vol and under the model."""

import numpy as np

from lovcli.core.evidence import Evidence
from lovcli.core.observer import StepLog
from lovcli.core.price_evidence import price_quotes, price_vix
from lovcli.core.settings import Settings
from lovcli.core.simulator import Simulator
from lovcli.core.values import Fit, Result, SharedWork, inside_shares
from lovcli.localvol.black import implied_vol, quoted_vol
from lovcli.localvol.pde.boundary import boundary_table
from lovcli.pricing.controlled import ControlBlocks
from lovcli.pricing.pricer import Pricer


def price_chain(fit: Fit, settings: Settings, log: StepLog, shared: SharedWork) -> Result[None]:
    """The tables are the prices, the exercise boundary, and the prices of any other quotes."""
    data, quotes, local = fit.data, fit.data.listed, fit.local.prices
    simulator, options = Simulator.calibrated(fit, settings).for_pricing(), quotes.options
    evidence = Evidence(fit, simulator)
    pricer, shared.pricer = shared.pricer or simulator.pricer(options.t), None
    found = pricer.prices(options, evidence.listed_local, _controls_of_training(shared, pricer))

    plain = simulator.without_refit()
    # One premium, local vol's, is taken from every price, so that the vols can be compared.
    premium, carry = local.price - local.european, plain.carry
    table = data.quotes[["expiry", "type", "strike", "bid", "ask"]].assign(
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
        root=data.quotes["root"],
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
    tables = {"prices": table, "boundary": boundary_table(plain, options)}
    if data.vix_quotes is not None:
        vix = price_vix(evidence, log)
        summary["vix_options"], tables = vix.summary, tables | vix.tables
    if data.quoted is not None:
        quoted = price_quotes(evidence, log)
        summary["quoted_contracts"], tables = quoted.summary, tables | quoted.tables
    return Result(None, summary, tables)


def _controls_of_training(shared: SharedWork, pricer: Pricer) -> ControlBlocks | None:
    """The control variates that training has just built, if it did so on the same dates."""
    target, shared.american = shared.american, None
    if not target or pricer.model.is_local_vol:
        return None
    has_same_dates = np.array_equal(target.grid.timeline.times, pricer.grid.timeline.times)
    return target.controls if has_same_dates else None
