"""The steps that simulate the fitted model: its sample paths, and its price of every quote."""

import numpy as np
import pandas as pd
import torch

from lovcli.arrays import Flags, Floats
from lovcli.calibration.evidence import Evidence
from lovcli.calibration.results import Fit, Result, SharedWork, inside_shares
from lovcli.calibration.simulator import Simulator
from lovcli.calibration.targets import vix_tolerance
from lovcli.cores import in_shares
from lovcli.engine.models.base import Local
from lovcli.engine.models.lov import Lov
from lovcli.localvol.black import implied_vol, quoted_vol
from lovcli.localvol.tables import boundary_table
from lovcli.localvol.vanillas import ROUNDING
from lovcli.pricing import diagnostics
from lovcli.pricing.book import price_contracts
from lovcli.pricing.controlled import ControlBlocks
from lovcli.pricing.diagnostics import behaviour_of, compare_dynamics, european_shifts
from lovcli.pricing.pricer import Pricer
from lovcli.progress import StepLog
from lovcli.readers.tables.headers import listed
from lovcli.settings import Settings

_ABOUT_A_MONTH = 0.11  # in years


@torch.no_grad()
def simulate_model(fit: Fit, settings: Settings, log: StepLog, shared: SharedWork) -> Result[None]:
    """Tabulate paths, their occupation, the forward smile, and any sensitivity and stickiness."""
    simulator = Simulator.calibrated(fit, settings)
    model, expiries = simulator.model, np.unique(fit.data.quotes["t"])
    pricer = simulator.pricer(expiries)
    local = Pricer(Local(model.corridors), pricer.grid, pricer.settings, pricer.seed)
    pricers = [pricer] if model.is_local_vol else [pricer, local]
    behaviours = in_shares(lambda share: [behaviour_of(each.paths) for each in share], pricers)
    paths, grid, count = pricer.paths, pricer.grid, settings.simulation.sample_paths
    if model.reads_surface:
        shared.pricer = pricer

    comparison = compare_dynamics(behaviours[-1], behaviours[0])
    tables = {
        "paths": diagnostics.path_table(paths, count),
        "occupation": diagnostics.occupation_table(paths, count),
        "forward_smile": comparison.forward_smile,
    }
    if isinstance(model, Lov):
        tables["sensitivity"] = diagnostics.sensitivity_table(model, grid)

    if (stickiness := _stickiness_table(Evidence(fit, simulator))) is not None:
        tables["stickiness"] = stickiness

    martingale_error, martingale_std_error = diagnostics.martingale_error(paths, expiries)
    floored_share = int(paths.n_floored) / paths.variance.numel()
    if floored_share > model.tolerated_floor_share:
        log.warn_of_fit(
            f"The variance hit its floor on {floored_share:.2%} of steps, which moves European "
            "prices. A weaker sensitivity, or the multiplicative form, avoids that."
        )
    largest_shift = 0.0 if model.is_local_vol else np.abs(european_shifts(paths, expiries)).max()
    summary = {
        "paths": paths.n_paths,
        "steps": grid.timeline.n_steps,
        "martingale_error": martingale_error,
        "martingale_std_error": martingale_std_error,
        "european_leak" if model.centred else "european_shift": largest_shift,
        "variance_floors": int(paths.n_floored),
        "floored_share": floored_share,
        "dynamics": [
            row | at_a_month
            for row, at_a_month in zip(comparison.figures, _at_a_month(stickiness), strict=True)
        ],
    }
    return Result(None, summary, tables)


def _stickiness_table(evidence: Evidence) -> pd.DataFrame | None:
    """Return the stickiness as far as it was fitted, or else to the last expiry."""
    target, settings = evidence.stickiness_target, evidence.simulator.settings
    meter = target.meter if target else evidence.stickiness_meter(evidence.listed.options.t.max())
    if meter is None:
        return None
    # Dynamics that were fitted to a target are stronger, so their batches need more particles.
    n_paths = settings.pricing.paths * (2 if target else 1)
    return meter.table(evidence.simulator.model, n_paths, settings.pricing_seed)


def _at_a_month(stickiness: pd.DataFrame | None) -> list[dict[str, float | None]]:
    """Return the summary's figures of local vol's stickiness, and then of the model's."""
    names = "skew_stickiness", "skew_stickiness_std_error"
    if stickiness is None or (first := stickiness.iloc[0])["t"] > _ABOUT_A_MONTH:
        return [dict.fromkeys(names)] * 2
    pairs = (first["lv_stickiness"], 0.0), (first["lov_stickiness"], first["std_error"])
    return [dict(zip(names, pair, strict=True)) for pair in pairs]


# Of the future. Quotes of one moment mostly leave less, out to six months.
_NOTABLE_BASIS = 0.15
# In multiples of `pricing.paths`, lest noise decide whether tight quotes are inside.
_VIX_PATH_MULTIPLE, _QUOTE_PATH_MULTIPLE = 8, 4
# Paths are added until the fitted VIX options have this standard error, in half-spreads. A smile's
# prices share most of their noise, so one unlucky draw could take a whole expiry outside.
_VIX_ERROR_AIM = 0.17
_OF_A_FUTURE = ["expiry", "future", "basis", "future_slope", "future_slope_std_error"]


def price_vix(evidence: Evidence, log: StepLog) -> Result[None]:
    """The table is `vix_prices`."""
    settings, vix, quotes = evidence.simulator.settings, evidence.vix, evidence.vix_quotes
    n_paths, seed = _VIX_PATH_MULTIPLE * settings.pricing.paths, settings.pricing_seed
    local = evidence.local_vix_prices(n_paths // 4, seed)
    bid, ask = quotes["bid"].to_numpy(), quotes["ask"].to_numpy()
    # Options in the money are quoted far wider, and would hide the noise of the others.
    error_aims = np.where(evidence.vix_fitted, _VIX_ERROR_AIM * vix_tolerance(bid, ask), np.nan)
    found = evidence.vix_pricer.prices(evidence.simulator.model, n_paths, seed, error_aims)
    table = quotes[["expiry", "type", "strike", "bid", "ask"]].assign(
        future=vix.future,
        model_future=found.model_future,
        basis=vix.future - found.model_future,
        lv_price=local.price,
        lov_price=found.price,
        std_error=found.std_error,
        inside=_inside(found.price, bid, ask),
        lv_std_error=local.std_error,
        lv_future=local.model_future,
        bid_vol=vix.vols(bid),
        ask_vol=vix.vols(ask),
        lv_vol=vix.vols(local.price),
        lov_vol=vix.vols(found.price),
        fitted=evidence.vix_fitted,
        t=vix.options.t,
        future_slope=found.future_slope,
        future_slope_std_error=found.future_slope_std_error,
    )
    largest = float(np.abs(table["basis"] / table["future"]).max())
    if largest > _NOTABLE_BASIS:
        log.warn(
            f"A VIX future is {largest:.0%} from the model's, which the chain's smiles fix. Check "
            "that both files are of one moment; vix_prices.csv has each expiry's basis."
        )
    futures = table.drop_duplicates("t").sort_values("t")
    if len(rising := futures[futures["future_slope"] > 0]):
        log.warn_of_fit(
            f"The model's VIX futures of {listed(rising['expiry'])} rise with the spot, where "
            "real ones fall. Do not hedge VIX with its deltas; vix_prices.csv has each slope."
        )
    mid_vol, fitted = vix.vols((bid + ask) / 2), table["fitted"]
    # A price with no time value has no vol. It counts as zero, lest the worst misses drop out.
    errors = {name: (table[f"{name}_vol"].fillna(0.0) - mid_vol)[fitted] for name in ("lov", "lv")}
    summary = {
        "quotes": len(table),
        "inside": table["inside"].mean(),
        "lv_inside": _inside(local.price, bid, ask).mean(),
        "fitted": int(fitted.sum()),
        "fitted_inside": table["inside"][fitted].mean(),
        "rms_vol_points": 100 * (errors["lov"] ** 2).mean() ** 0.5,
        "lv_rms_vol_points": 100 * (errors["lv"] ** 2).mean() ** 0.5,
        "largest_basis": largest,
        "futures": futures[_OF_A_FUTURE].to_dict("records"),
    }
    return Result(None, summary, {"vix_prices": table})


def price_quotes(evidence: Evidence, log: StepLog) -> Result[None]:
    """The table is `quote_prices`."""
    book, simulator = evidence.quoted, evidence.simulator
    simulator = simulator.with_paths(_QUOTE_PATH_MULTIPLE * simulator.settings.pricing.paths)
    priced = price_contracts(book.contracts, simulator.pricer)
    reasons = evidence.out_of_reach(priced)
    priced = simulator.with_plain_local_prices(priced, book.contracts)
    bid, ask = np.array(book.quotes).T
    added = priced[["lv_price", "lv_std_error", "lov_price", "std_error"]].assign(
        inside=priced["lov_price"].between(bid, ask), out_of_reach=np.array(reasons)
    )
    given = book.cells.drop(columns=list(added), errors="ignore")
    table = pd.concat([given, added.set_axis(given.index)], axis=1)

    lines = book.cells.index
    unit = "row" if isinstance(evidence.fit.data.quoted, pd.DataFrame) else "line"
    proved = {line: reason for line, reason in zip(lines, reasons, strict=True) if reason}
    for line, reason in list(proved.items())[:10]:
        log.warn(f"No centred model can reach the quote on {unit} {line}: {reason}.")
    if missed := [line for line in lines[~added["inside"]] if line not in proved]:
        log.warn_of_fit(
            f"The model misses the quotes on {unit}s {listed(missed)}, though nothing proves them "
            "out of reach. They may contradict each other, or the other sources."
        )
    summary = {
        "quotes": len(added),
        "inside": added["inside"].mean(),
        "lv_inside": priced["lv_price"].between(bid, ask).mean(),
        "out_of_reach": len(proved),
    }
    return Result(None, summary, {"quote_prices": table})


def _inside(prices: Floats, bid: Floats, ask: Floats) -> Flags:
    return (bid - ROUNDING <= prices) & (prices <= ask + ROUNDING)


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
