"""The second half of `price`: the VIX options and the quoted contracts, on fresh paths."""

from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.calibration.targets.simulated import PATHS_A_PATH
from lovcli.localvol.vanillas import ROUNDING
from lovcli.market.tables.headers import listed
from lovcli.pricing.book import price_contracts
from lovcli.runs.evidence import Evidence
from lovcli.runs.steps.context import Context

VIX_PRICES, QUOTE_PRICES = "vix_prices.csv", "quote_prices.csv"
_NOTABLE_BASIS = 0.15


def price_vix(context: Context, evidence: Evidence) -> dict[str, Any]:
    """Write vix_prices.csv."""
    settings, vix, quotes = context.settings, evidence.vix, evidence.vix_quotes
    n_paths, seed = PATHS_A_PATH * settings.pricing.paths, settings.pricing_seed
    local = evidence.local_vix_prices(n_paths // 4, seed)
    found = evidence.vix_pricer.prices(evidence.run_model.model, n_paths, seed)
    bid, ask = quotes["bid"].to_numpy(), quotes["ask"].to_numpy()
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
    )
    context.write_csv(VIX_PRICES, table)
    largest = float(np.abs(table["basis"] / table["future"]).max())
    if largest > _NOTABLE_BASIS:
        context.warn(
            f"A VIX future is {largest:.0%} from the model's, which the chain's smiles fix. Check "
            "that both files are of one moment; vix_prices.csv has each expiry's basis."
        )
    mid_vol, fitted = vix.vols((bid + ask) / 2), table["fitted"]
    # A price with no time value has no vol. It counts as zero, lest the worst misses drop out.
    errors = {name: (table[f"{name}_vol"].fillna(0.0) - mid_vol)[fitted] for name in ("lov", "lv")}
    return {
        "quotes": len(table),
        "inside": table["inside"].mean(),
        "lv_inside": _inside(local.price, bid, ask).mean(),
        "fitted": int(fitted.sum()),
        "rms_vol_points": 100 * (errors["lov"] ** 2).mean() ** 0.5,
        "lv_rms_vol_points": 100 * (errors["lv"] ** 2).mean() ** 0.5,
        "largest_basis": largest,
    }


def price_quotes(context: Context, evidence: Evidence) -> dict[str, Any]:
    """Write quote_prices.csv."""
    book, run_model = evidence.quoted, evidence.run_model
    priced = price_contracts(book.contracts, run_model.pricer)
    reasons = evidence.out_of_reach(priced)
    priced = run_model.with_plain_local_prices(priced, book.contracts)
    bid, ask = np.array(book.quotes).T
    added = priced[["lv_price", "lv_std_error", "lov_price", "std_error"]].assign(
        inside=priced["lov_price"].between(bid, ask), out_of_reach=np.array(reasons)
    )
    given = book.cells.drop(columns=list(added), errors="ignore")
    context.write_csv(QUOTE_PRICES, pd.concat([given, added.set_axis(given.index)], axis=1))

    lines = book.cells.index
    proved = {line: reason for line, reason in zip(lines, reasons, strict=True) if reason}
    for line, reason in list(proved.items())[:10]:
        context.warn(f"No centred model can reach the quote on line {line}: {reason}.")
    if missed := [line for line in lines[~added["inside"]] if line not in proved]:
        context.warn(
            f"The model misses the quotes on lines {listed(missed)}, though nothing proves them "
            "out of reach. They may contradict each other, or the other sources."
        )
    return {
        "quotes": len(added),
        "inside": added["inside"].mean(),
        "lv_inside": priced["lv_price"].between(bid, ask).mean(),
        "out_of_reach": len(proved),
    }


def _inside(prices: Floats, bid: Floats, ask: Floats) -> Flags:
    return (bid - ROUNDING <= prices) & (prices <= ask + ROUNDING)
