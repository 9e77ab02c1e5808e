"""The tables and the summary of the user's contracts, priced under a run's model."""

import datetime as dt
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.localvol.greeks.bumps import Bumps
from lovcli.products.book import Book
from lovcli.runs.book_summary import summarise_book, summarise_ladder, summarise_totals
from lovcli.runs.config.settings import Settings
from lovcli.runs.observer import Observer
from lovcli.runs.store.fitted import read_quotes
from lovcli.runs.store.reader import RunReader

if TYPE_CHECKING:
    from torch import nn

    from lovcli.runs.run_model import RunModel

_BOUNDS = ("low", "low_std_error", "high", "high_std_error")
_LONGEST_CLOSURE = dt.timedelta(30)


class Extras(NamedTuple):
    """What is wanted besides prices and Greeks."""

    bounds: bool = False
    risk: bool = False
    ladder: bool = False


@dataclass(frozen=True)
class PricedBook:
    table: pd.DataFrame
    """The book's rows in order, with the price columns added."""
    summary: dict[str, Any]
    risk: pd.DataFrame | None = None
    ladder: pd.DataFrame | None = None


def price_book(
    run: RunReader,
    settings: Settings,
    book: Book,
    extras: Extras,
    observer: Observer,
    sensitivity: "nn.Module | None" = None,
    closes: pd.DataFrame | None = None,
) -> PricedBook:
    # Bad contracts are refused before this point, without the seconds that torch takes to load.
    from lovcli.risk.book import BookRisk

    if extras.bounds and settings.model.kind not in ("lov", "pdv"):
        raise InputError(
            f"--bounds ranges over LOV's sensitivities, but model.kind is {settings.model.kind}. "
            "Use a run whose model.kind is lov or pdv."
        )
    run_model = _run_model(run, settings, sensitivity, closes)
    local_vol, sizes, warnings = run_model.local_vol, np.array(book.quantities), list[str]()
    bumps = _bumps(run, run_model, by_expiry=extras.risk)
    risk = BookRisk(book.contracts, run_model.pricer, bumps)
    priced = run_model.with_plain_local_prices(risk.table, book.contracts)
    priced["extrapolated"] = [c.expiry > run.quotes["expiry"].max() for c in book.contracts]
    if extras.bounds:
        bounds, warnings = _bounds(run, run_model, book, priced, observer)
        priced = priced.join(bounds)
    priced["status"] = [contract.status for contract in book.contracts]
    priced["value"] = sizes * priced["lov_price"] + 0.0  # never minus zero

    summary = summarise_book(run, priced, book)
    summary["warnings"] += warnings
    if {"quantity", "side", "multiplier"} & set(book.cells):
        summary |= summarise_totals(priced, sizes, risk.totals(sizes), local_vol.carry.spot)
    by_expiry = ladder = None
    if extras.risk:
        by_expiry, totals = risk.vega_by_expiry(sorted(set(run.quotes["expiry"])), sizes)
        summary["vega_by_expiry"] = totals.to_dict("records")
    if extras.ladder:
        spots, vols = settings.pricing.spot_moves, settings.pricing.vol_moves
        if any(vols) and not run_model.reads_surface:
            vols = (0.0,)
            summary["warnings"] += [
                f"The ladder has no vol moves, as model.kind {settings.model.kind} ignores the "
                "surface."
            ]
        ladder = risk.ladder(sizes, sorted(set(product(spots, vols))))
        ladder.insert(2, "value", priced["value"].sum() + ladder["pnl"])
        summary["ladder"], warnings = summarise_ladder(ladder, local_vol)
        summary["warnings"] += warnings
    return PricedBook(_beside_its_terms(book, priced), summary, by_expiry, ladder)


def _run_model(
    run: RunReader, settings: Settings, sensitivity: "nn.Module | None", closes: pd.DataFrame | None
) -> "RunModel":
    from lovcli.calibration.history import Closes
    from lovcli.runs.run_model import RunModel

    if sensitivity is None:
        run_model = RunModel.calibrated(run, settings)
    else:
        run_model = RunModel.with_own_sensitivity(run, settings, sensitivity)
    if closes is not None and settings.model.kind == "pdv":
        return run_model.starting_from(Closes(closes, run.facts))
    return run_model.for_pricing()


def _bumps(run: RunReader, run_model: "RunModel", by_expiry: bool) -> Bumps:
    from lovcli.risk.quoted_vols import market_bumps, no_vol_bumps

    facts, expiries = run.facts, list(run.quotes["expiry"]) if by_expiry else ()
    next_close = facts.years_to(facts.sessions(facts.quote_date + _LONGEST_CLOSURE)[0].day)
    local_vol, fitting = run_model.local_vol, run_model.settings.localvol
    return Bumps.of(local_vol, next_close).with_slopes(
        market_bumps(local_vol, read_quotes(run), fitting, expiries)
        if run_model.reads_surface
        else no_vol_bumps(local_vol, expiries)
    )


def _bounds(
    run: RunReader, run_model: "RunModel", book: Book, priced: pd.DataFrame, observer: Observer
) -> tuple[pd.DataFrame, list[str]]:
    from lovcli.risk.bounds.search import price_bounds
    from lovcli.runs.evidence import Evidence

    def progress(done: int, total: int) -> None:
        observer.progressed("bounds", done, total, "")

    limits = Evidence(run, run_model).limits()
    return price_bounds(book.contracts, priced, limits, run_model.pricer, progress)


def _beside_its_terms(book: Book, priced: pd.DataFrame) -> pd.DataFrame:
    if "lov_price" in book.cells:
        # An earlier output can be priced again: its old prices give way to the new, and its old
        # bounds, which need not hold the new prices, go with them.
        given = book.cells.drop(columns=[*priced, *_BOUNDS], errors="ignore")
    else:
        given = book.cells.rename(columns={name: f"{name}_given" for name in priced})
    return pd.concat([given, priced.set_axis(given.index)], axis=1)
