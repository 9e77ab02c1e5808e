"""The front file against QuantLib: a whole fit, and American puts by finite differences.

QuantLib's fit is Andreasen-Huge on out-of-the-money mids, de-Americanised by its own American
engine at flat vol. For the pricing rows both use our surface, and the error is the root mean square
against our grids refined four times; QuantLib's grid is doubled until it is as accurate as ours, or
to 1,600 steps, and timed on every eighth put.
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits

from benchmarks.fitted import fit_of, quotes_of
from benchmarks.harness import FRONT, timed
from lovcli.arrays import Floats
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import REFINEMENT, pde_prices
from lovcli.localvol.tables import curves, surface_table
from lovcli.localvol.vanillas import Quotes, Vanillas
from tests import quantlib
from tests.quantlib import ql

TREASURY_RATE = 0.037
EVERY = 8


@threadpool_limits.wrap(limits=1)
def measure() -> pd.DataFrame:
    facts, quotes = quotes_of(FRONT)
    seconds, fit = timed(lambda: fit_of(FRONT))
    implied_rate = fit.model.carry.mean_rate(fit.model.carry.knots[-1:])[0]
    rows = [_fit_row("lovcli, fit and price", seconds, quotes, fit.prices.price)]
    for name, rate in {"Treasury rate": TREASURY_RATE, "our implied rate": implied_rate}.items():
        seconds, prices = timed(lambda rate=rate: _andreasen_huge(quotes, facts.spot, rate))
        rows.append(_fit_row(f"QuantLib, fit and price, {name}", seconds, quotes, prices))
    return pd.DataFrame(rows + _pricing_rows(fit.model, quotes.options[quotes.options.sign < 0]))


def _fit_row(name: str, seconds: float, quotes: Quotes, prices: Floats) -> dict[str, object]:
    return {"job": name, "seconds": seconds, "% inside": 100 * quotes.inside(prices).mean()}


def _andreasen_huge(quotes: Quotes, spot: float, rate: float) -> Floats:
    smile = quotes[quotes.options.sign * (quotes.options.strike - spot) > 0]
    calibration_set = ql.CalibrationSet()
    for *terms, mid in zip(*_terms(smile.options), smile.mid, strict=True):
        option = ql.VanillaOption(quantlib.payoff(terms[2], terms[1]), quantlib.exercise(terms[0]))
        calibration_set.push_back((option, ql.SimpleQuote(_american_vol(terms, mid, spot, rate))))
    flat = quantlib.flat_process(spot, rate, 0.6)
    curves = flat.stateVariable(), flat.riskFreeRate(), flat.dividendYield()
    local = ql.AndreasenHugeLocalVolAdapter(
        ql.AndreasenHugeVolatilityInterpl(calibration_set, *curves)
    )
    local.enableExtrapolation()
    process = ql.GeneralizedBlackScholesProcess(
        curves[0],
        curves[2],
        curves[1],
        flat.blackVolatility(),
        ql.LocalVolTermStructureHandle(local),
    )
    return _prices(quotes.options, quantlib.finite_differences(process, 100, 200))


def _american_vol(terms: list[float], mid: float, spot: float, rate: float) -> float:
    def excess(vol: float) -> float:
        process = quantlib.flat_process(spot, rate, vol)
        engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.fastScheme())
        return quantlib.vanilla(*terms, True, engine).NPV() - mid

    return brentq(excess, 0.02, 3.0, xtol=1e-5)


def _pricing_rows(model: LocalVol, puts: Vanillas) -> list[dict[str, object]]:
    sample = slice(None, None, EVERY)
    exact = pde_prices(model, puts[sample], 4 * REFINEMENT).price
    process = quantlib.exported_process(surface_table(model), curves(model))

    def cents(prices: Floats) -> float:
        return float(100 * np.sqrt(np.mean((prices - exact) ** 2)))

    our_seconds, ours = timed(lambda: pde_prices(model, puts).price)
    rows = [
        {"job": "lovcli, all puts", "seconds": our_seconds, "error, cents": cents(ours[sample])}
    ]
    for size in (100, 200, 400, 800, 1600):
        engine = quantlib.finite_differences(process, size, size)
        seconds, theirs = timed(lambda engine=engine: _prices(puts[sample], engine))
        seconds *= len(puts) / len(exact)
        row = {
            "seconds": seconds,
            "error, cents": cents(theirs),
            "times ours": seconds / our_seconds,
        }
        rows.append({"job": f"QuantLib, all puts, {size} × {size}", **row})
        if cents(theirs) <= cents(ours[sample]):
            break
    return rows


def _prices(options: Vanillas, engine: ql.PricingEngine) -> Floats:
    contracts = zip(*_terms(options), strict=True)
    return np.array([quantlib.vanilla(*terms, True, engine).NPV() for terms in contracts])


def _terms(options: Vanillas) -> tuple[Floats, Floats, Floats]:
    return options.t, options.strike, options.sign
