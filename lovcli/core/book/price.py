"""The tables and the summary of the user's contracts, priced under a fitted model."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lovcli.core.book.cashflows import cashflow_residual, cashflow_table, expected_lives
from lovcli.core.book.summary import summarise_book, summarise_ladder, summarise_totals
from lovcli.core.observer import Observer
from lovcli.core.settings import Settings, resolve_settings
from lovcli.core.values import Fit, MarketData, Result
from lovcli.errors import InputError
from lovcli.localvol.greeks.bumps import Bumps
from lovcli.market.history import read_history
from lovcli.market.settings import InputSettings
from lovcli.market.tables.source import Source
from lovcli.products.book import Book, read_book

if TYPE_CHECKING:
    from torch import nn

    from lovcli.core.book.hedge import Hedger
    from lovcli.core.simulator import Simulator

_BOUNDS = ("low", "low_std_error", "high", "high_std_error")
_OF_SOME_BOOKS = ("solved", "solved_std_error", "expected_life", "fit_std_error")
# Theta runs to the next close, which is sought this far ahead: longer than any exchange's holiday.
_LONGEST_CLOSURE = dt.timedelta(30)


class Extras(NamedTuple):
    """What is wanted besides prices and Greeks."""

    bounds: bool = False
    risk: bool = False
    ladder: bool = False
    cashflows: bool = False
    hedge: bool = False


def price_book(
    fit: Fit,
    settings: Settings,
    book: Book,
    extras: Extras,
    observer: Observer,
    sensitivity: "nn.Module | None" = None,
    closes: pd.DataFrame | None = None,
) -> Result[None]:
    """The table `book` is its rows in order, with the price columns added.

    The other tables come with it if `extras` asks. `closes` start the model's memory.
    """
    # Bad contracts are refused before this point, without the seconds that torch takes to load.
    from lovcli.core.book.bounds import bound_prices
    from lovcli.pricing.cashflows import expected_payments
    from lovcli.risk.book import BookRisk

    if extras.bounds and not settings.model.has_bounds:
        raise InputError(
            f"--bounds ranges over LOV's sensitivities, but model.kind is {settings.model.kind}. "
            "Use a run whose model.kind is lov or pdv."
        )
    simulator_of = partial(
        book_simulator, settings=settings, sensitivity=sensitivity, closes=closes
    )
    simulator = simulator_of(fit)
    book, solved = solve_book(book, simulator)
    local_vol, sizes = simulator.local_vol, np.array(book.quantities)
    spot, (bumps, hedger) = local_vol.carry.spot, _bumps(fit.data, simulator, extras)
    risk = BookRisk(book.contracts, simulator.pricer, bumps)
    priced = simulator.with_plain_local_prices(risk.table, book.contracts)
    priced["extrapolated"] = [c.expiry > fit.data.quotes["expiry"].max() for c in book.contracts]
    fit_errors, bounds = simulator.fit_noise.std_errors(book.contracts, simulator.pricer), None
    if extras.bounds:
        priced_so_far = priced.assign(fit_std_error=fit_errors)
        bounds = bound_prices(book.contracts, priced_so_far, fit, simulator_of, observer)
        priced = priced.join(bounds.value)
    priced["status"] = [contract.status for contract in book.contracts]
    priced["value"] = sizes * priced["lov_price"] + 0.0  # never minus zero
    if simulator.fit_noise:
        priced["fit_std_error"] = fit_errors
    shown = _as_shown(priced, book, rows=priced.index).join(solved)
    shown.loc[list(book.other_underlyings), "status"] = "other_underlying"

    summary, tables = summarise_book(fit, shown, book), {}
    summary["skew_stickiness"] = settings.pricing.skew_stickiness_of(fit.data.facts.symbol)
    summary["warnings"] += risk.missed_aims()
    if rows := range(len(sizes)) if extras.cashflows else set(book.notes):
        expected = expected_payments(book.contracts, rows, priced, simulator.pricer)
        if book.notes:
            shown = shown.join(expected_lives(book, expected))
        if extras.cashflows:
            tables["cashflows"] = cashflow_table(book, expected, fit.market())
            summary["cashflow_residual"], warnings = cashflow_residual(book, expected, spot)
            summary["warnings"] += warnings
    if bounds:
        summary |= bounds.summary | {"warnings": summary["warnings"] + bounds.summary["warnings"]}
    if book.is_sized:
        summary |= summarise_totals(priced, book, risk.totals(sizes), spot)
    tables["book"] = _beside_its_terms(book, shown)
    if extras.risk:
        expiries = sorted(set(fit.data.quotes["expiry"]))
        vegas, totals = risk.vega_by_expiry(expiries, sizes)
        tables["risk"] = _as_shown(vegas, book, rows=vegas["row"] - 1)
        summary["vega_by_expiry"] = totals.to_dict("records")
        summary["vega_by_expiry_residual"], warnings = risk.vega_residual(expiries, sizes)
        summary["warnings"] += warnings
    if extras.ladder:
        spots, vols = settings.pricing.spot_moves, settings.pricing.vol_moves
        if any(vols) and not simulator.model.reads_surface:
            vols = (0.0,)
            summary["warnings"] += [
                f"The ladder has no vol moves, as model.kind {settings.model.kind} ignores the "
                "surface."
            ]
        tables["ladder"] = ladder = risk.ladder(sizes, sorted(set(product(spots, vols))))
        ladder.insert(2, "value", priced["value"].sum() + ladder["pnl"])
        summary["ladder"], warnings = summarise_ladder(ladder, local_vol)
        summary["warnings"] += warnings
    if hedger:
        hedge = hedger.hedge(risk, sizes, bumps)
        summary["warnings"] += hedge.summary.pop("warnings")
        summary["hedge"], tables = hedge.summary, tables | hedge.tables
    return Result(None, summary, tables)


def settings_for_a_book(
    saved: Mapping[str, Any], overrides: Mapping[str, Any]
) -> tuple[Settings, InputSettings]:
    """The settings to price with, and those to read the book with, which leave the chain alone."""
    others = {section: value for section, value in overrides.items() if section != "input"}
    return resolve_settings(saved, others), resolve_settings(saved, overrides).input


def read_with_history(
    contracts: Source | pd.DataFrame,
    history: Source | None,
    fit: Fit,
    settings: Settings,
    reading: InputSettings,
) -> tuple[Book, pd.DataFrame | None]:
    """The book, with every warning about either input, and the closes if they were given."""
    if history is None:
        return read_book(contracts, reading, fit.market()), None
    given = read_history(history, reading, fit.data.facts)
    market = fit.market(given.closes)
    book = read_book(contracts, reading, market)
    warnings = [*given.warnings, *book.warnings]
    if not (market.has_read_closes or settings.model.has_dynamics):
        warnings.append(
            "The history was not used: no trade needs its past, and model.kind "
            f"{settings.model.kind} starts with no memory. Give --history to `lovcli calibrate` to "
            "learn from it."
        )
    return replace(book, warnings=tuple(warnings)), given.closes


def book_simulator(
    fit: Fit, settings: Settings, sensitivity: "nn.Module | None", closes: pd.DataFrame | None
) -> "Simulator":
    from lovcli.calibration.history import Closes
    from lovcli.core.simulator import Simulator

    if sensitivity is None:
        simulator = Simulator.calibrated(fit, settings)
    else:
        simulator = Simulator.with_own_sensitivity(fit, settings, sensitivity)
    if closes is not None and settings.model.has_dynamics:
        return simulator.starting_from(Closes(closes, fit.data.facts))
    return simulator.for_pricing()


def solve_book(book: Book, simulator: "Simulator") -> tuple[Book, pd.DataFrame]:
    """The book with its unknown terms found, and those by row."""
    from lovcli.pricing.solver import solve_terms

    if not book.unknowns:
        return book, pd.DataFrame()
    found = solve_terms(book.unknowns, simulator.pricer)
    cells = [(book.unknowns[row].as_cell(x.value), x.std_error) for row, x in found.items()]
    warnings = (*book.warnings, *(text for each in found.values() for text in each.warnings))
    book = replace(book.solved({row: x.value for row, x in found.items()}), warnings=warnings)
    return book, pd.DataFrame(cells, list(found), ["solved", "solved_std_error"])


def _as_shown(table: pd.DataFrame, book: Book, rows: ArrayLike) -> pd.DataFrame:
    """With each row's participation in its figures, and none for a row of another underlying.

    The pricers leave participation out, so that it costs no contract its PDE. `value` has it.
    """
    figures = table.select_dtypes(["float32", "float64"]).copy()
    figures.loc[np.isin(rows, list(book.other_underlyings))] = np.nan
    factors = np.array(book.participations)[np.asarray(rows)]
    scaled = figures.drop(columns="value", errors="ignore").mul(factors, axis=0)
    return table.assign(**figures).assign(**scaled)


def _bumps(
    data: MarketData, simulator: "Simulator", extras: Extras
) -> tuple[Bumps, "Hedger | None"]:
    from lovcli.core.book.hedge import Hedger
    from lovcli.risk.quoted_vols import QuotedVols, no_vol_bumps

    facts, expiries = data.facts, list(data.quotes["expiry"]) if extras.risk or extras.hedge else ()
    next_close = facts.years_to(facts.sessions(facts.quote_date + _LONGEST_CLOSURE)[0].day)
    local_vol, settings = simulator.local_vol, simulator.settings
    bumps = Bumps.of(local_vol, next_close)
    if not simulator.model.reads_surface:
        if extras.hedge:
            raise InputError(
                f"--hedge cancels vega, and model.kind {settings.model.kind} has none, since it "
                "ignores the surface. Use a run of another model."
            )
        return no_vol_bumps(bumps, local_vol, expiries), None
    quoted = QuotedVols(local_vol, data.listed, settings.localvol)
    bumps = quoted.with_market_greeks(bumps, settings.pricing.skew_stickiness_of(facts.symbol))
    bumps = bumps.with_slopes(quoted.vega_by_expiry(expiries))
    hedger = Hedger(data, simulator, quoted) if extras.hedge else None
    return bumps.with_slopes(hedger.bumps if hedger else {}), hedger


def _beside_its_terms(book: Book, priced: pd.DataFrame) -> pd.DataFrame:
    from lovcli.risk.book import HEDGING_GREEKS

    # These come after `terms`, which keeps the other columns where scripts expect them.
    last = [*HEDGING_GREEKS, *(f"{name}_std_error" for name in HEDGING_GREEKS)]
    ordered = priced.drop(columns=last).assign(terms="").join(priced[last])
    return book.beside(ordered, outdated=(*_BOUNDS, *_OF_SOME_BOOKS))
