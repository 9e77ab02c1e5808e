"""Each real chain is cut short, and its long end compared with the whole chain at 1 and 2 years.

A cut keeps the first expiry at or after so many days, or the first after an event that the whole
chain shows. Errors are the worst over the chain's cuts: the at-the-money vol's in points, and the
forward's in percent a year. *Carried on* is the fit's last interval, left to run on. A chain that
ends within a year is compared at its last expiry. SPX is also cut at 400 days, and read at 5 years.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.fit import CHAINS
from benchmarks.fitted import Fitted, fitted
from benchmarks.harness import chain
from lovcli.localvol.fit.term_structure import find_implied_events
from lovcli.localvol.long_end import extend
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import black_vols
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.readers.dividends import read_dividends

WHOLE_SPX = "SPX_2026-08-21"
CUTS, THREE_MONTHS = (14, 21, 30, 60, 88, 120, 180), 88
ERRORS = ["vol", "vol, carried on", "forward", "forward, carried on"]


def measure() -> pd.DataFrame:
    table = pd.DataFrame([row for name in (*CHAINS, WHOLE_SPX) for row in errors(name)])
    worst = table.groupby(["chain", "kept"], sort=False)[ERRORS].agg(lambda x: max(x, key=abs))
    return worst.reset_index()


def errors(name: str) -> Iterator[dict[str, object]]:
    """Yield a row for each cut and tenor."""
    path, dividends = chain(name), chain(f"{name.partition('_')[0]}_dividends")
    given = read_dividends(dividends, InputSettings()) if dividends.exists() else ()
    market = MarketSettings(dividends=given)
    whole = fitted(path, market, FilterSettings())
    last = whole.quotes.options.t.max()
    tenors = [t for t in (1.0, 2.0) if t <= last] or [last]
    cuts = dict.fromkeys(_cuts(whole), tenors) | ({400: [5.0]} if name == WHOLE_SPX else {})
    for days, tenors in cuts.items():
        if days > 0.6 * 365 * tenors[-1]:
            continue
        cut = fitted(path, market, FilterSettings(max_days=days))
        extended = extend(cut.model, cut.facts, cut.quotes).model
        kept = "400 days" if days == 400 else "3 months" if days >= THREE_MONTHS else "2 weeks"
        for t in tenors:
            truth = _vol_and_growth(whole.model, t)
            new, old = (100 * (_vol_and_growth(one, t) - truth) for one in (extended, cut.model))
            found = dict(zip(ERRORS, (new[0], old[0], new[1], old[1]), strict=True))
            yield {"chain": name, "kept": kept, "days": days, "years": t, **found}


def _cuts(whole: Fitted) -> list[int]:
    model, prices = whole.fit.model, whole.fit.prices
    premiums = prices.price - prices.european
    events = find_implied_events(model.carry, model.surface.clock, whole.quotes, premiums)
    listed = np.ceil(365 * np.unique(whole.quotes.options.t) - 1e-6).astype(int)
    wanted = [*CUTS, *(365 * event.end - 1e-3 for event in events if 365 * event.end >= CUTS[0])]
    return sorted({int(listed[listed >= days][0]) for days in wanted if days <= listed[-1]})


def _vol_and_growth(model: LocalVol, years: float) -> np.ndarray:
    t = np.array([years])
    forward = model.carry.forward(t)
    return np.append(black_vols(model, t, forward), np.log(forward) / years)
