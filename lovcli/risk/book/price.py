"""Price a book of the user's own contracts, with their Greeks and whatever else is asked for."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lovcli.calibration.results import Result
from lovcli.errors import InputError
from lovcli.products.book import Book
from lovcli.progress import Observer, reported_to
from lovcli.risk.book import steps
from lovcli.risk.book.baskets import BasketRows
from lovcli.risk.book.cashflows import cashflow_residual, cashflow_table, dated, expected_lives
from lovcli.risk.book.extras import TABLES, Extras
from lovcli.risk.book.solve import solve_book
from lovcli.risk.book.summary import summarise_book, summarise_fit
from lovcli.risk.book.totals import totals_of_one, totals_of_several
from lovcli.risk.book.underlying import UnderlyingRows
from lovcli.risk.book_risk import GREEKS, HEDGING_GREEKS
from lovcli.risk.universe import Universe
from lovcli.settings import Settings

_BOUNDS = ("low", "low_std_error", "high", "high_std_error")
_CORRELATION = ("correlation_risk", "correlation_risk_std_error")
_OF_SOME_BOOKS = ("solved", "solved_std_error", "expected_life", *_CORRELATION)
_GREEKS = (*GREEKS, *(f"{name}_std_error" for name in GREEKS))
_NOT_SCALED = ("row", "value")


def price_book(universe: Universe, book: Book, extras: Extras, observer: Observer) -> Result[None]:
    """The table `book` is its rows in order, with the price columns added.

    The other tables come with it if `extras` asks. What the summary says of a run and of its risk
    stands at the top if there is one run, and else by symbol under `underlyings`.
    """
    with reported_to(partial(observer.progressed, "book")):
        return _price_book(universe, book, extras, observer)


def _price_book(universe: Universe, book: Book, extras: Extras, observer: Observer) -> Result[None]:
    greeks = _check_settings([universe.run(symbol)[1] for symbol in book.symbols], extras)
    book, solved = solve_book(book, universe)
    baskets = [BasketRows(universe, book, names, greeks) for names in book.rows_by_basket]
    names = {s: UnderlyingRows(universe, book, s, baskets, extras, greeks) for s in book.symbols}
    own = {symbol: each.prices(observer) for symbol, each in names.items() if each.rows}
    priced = _in_order(book, [each.value for each in own.values()], baskets)
    shown = _as_shown(priced, book, rows=priced.index).join(solved)
    shown.loc[list(book.other_underlyings), "status"] = "other_underlying"

    summary, tables = summarise_book(shown, book), {}
    if extras.bounds and baskets:
        summary["warnings"].append("--bounds does not search baskets, so their rows have none.")
    if rows := range(len(priced)) if extras.cashflows else set(book.notes):
        expected = _payments(universe, names, baskets, priced, rows)
        if book.notes:
            shown = shown.join(expected_lives(book, expected))
        if extras.cashflows:
            tables["cashflows"] = cashflow_table(book, expected)
            summary["cashflow_residual"], warnings = cashflow_residual(
                book, expected, universe.markets
            )
            summary["warnings"] += warnings
    tables["book"] = _beside_its_terms(book, shown)
    if universe.is_several:
        summary |= totals_of_several(universe, book, priced, names, baskets)
    elif book.is_sized:
        summary |= totals_of_one(universe, book, priced, *names.values())
    if correlations := universe.correlations():
        summary["correlations"] = correlations

    risks = {symbol: each.risk_tables() for symbol, each in names.items()}
    for symbol, risk in risks.items():
        parts = [summarise_fit(universe.run(symbol)[0], names[symbol].stickiness), risk.summary]
        _add_underlying(summary, symbol, parts, own.get(symbol), universe.is_several)
    return Result(None, summary, tables | _risk_tables(book, priced, [*risks.values()]))


def _check_settings(of_runs: Sequence[Settings], extras: Extras) -> bool:
    """Whether Greeks are wanted, which they are if any run says so."""
    for model in (each.model for each in of_runs if extras.bounds and not each.model.has_bounds):
        raise InputError(
            f"--bounds ranges over LOV's sensitivities, but model.kind is {model.kind}. Use a run "
            "whose model.kind is lov or pdv."
        )
    greeks = any(each.pricing.greeks for each in of_runs)
    if extras.of_risk and not greeks:
        raise InputError(
            f"--{extras.of_risk[0]} is part of the risk, and pricing.greeks is false. Add --set "
            "pricing.greeks=true."
        )
    return greeks


def _in_order(book: Book, own: list[pd.DataFrame], baskets: Sequence[BasketRows]) -> pd.DataFrame:
    if any(each.greeks for each in baskets):
        own = [each.assign(**dict.fromkeys(_CORRELATION, 0.0)) for each in own]
    table = pd.concat([*own, *(each.table() for each in baskets)]).sort_index()
    table["status"] = [contract.status for contract in book.contracts]
    table["value"] = np.array(book.quantities) * table["lov_price"] + 0.0  # never minus zero
    last = [name for name in ("fit_std_error", *_CORRELATION) if name in table]
    return table.drop(columns=last).join(table[last])


def _payments(
    universe: Universe,
    names: Mapping[str, UnderlyingRows],
    baskets: Sequence[BasketRows],
    priced: pd.DataFrame,
    wanted: range | set[int],
) -> pd.DataFrame:
    found = [(symbol, each.rows, each.payments(wanted, priced)) for symbol, each in names.items()]
    found += [(each.names[0], each.rows, each.payments(wanted)) for each in baskets]
    tables = [
        dated(table, universe.market(symbol)).assign(row=np.array(rows)[table["row"]])
        for symbol, rows, table in found
        if table is not None
    ]
    return pd.concat(tables, ignore_index=True)


def _add_underlying(
    summary: dict[str, Any],
    symbol: str,
    parts: list[dict[str, Any]],
    bounds: Result[pd.DataFrame] | None,
    is_several: bool,
) -> None:
    own = summary.setdefault("underlyings", {}).setdefault(symbol, {}) if is_several else summary
    labelled = [(f"{symbol}: ", part) for part in parts]
    labelled += [(f"{symbol}, counting only its own rows: ", bounds.summary)] if bounds else []
    for label, part in labelled:
        own |= {key: value for key, value in part.items() if key != "warnings"}
        summary["warnings"] += [(label if is_several else "") + w for w in part.get("warnings", ())]


def _risk_tables(
    book: Book, priced: pd.DataFrame, risks: Sequence[Result[None]]
) -> dict[str, pd.DataFrame]:
    tables = {
        name: pd.concat([each.tables[name] for each in risks], ignore_index=True)
        for name in TABLES
        if name in risks[0].tables
    }
    for name in tables.keys() & {"risk", "exposures"}:
        table = tables[name].sort_values("row", kind="stable", ignore_index=True)
        tables[name] = _as_shown(table, book, rows=table["row"] - 1)
    if "exposures" in tables:
        table = tables["exposures"]
        table = table.assign(size=book.sizes[table["row"] - 1])
        tables["exposures"] = table[~(table["row"] - 1).isin(book.other_underlyings)]
    if "ladder" in tables:
        tables["ladder"].insert(2, "value", priced["value"].sum() + tables["ladder"]["pnl"])
    return tables


def _as_shown(table: pd.DataFrame, book: Book, rows: ArrayLike) -> pd.DataFrame:
    """Prices and Greeks take in the participation. The figures of other underlyings are blank."""
    factors = np.array(book.participations)
    factors[list(book.other_underlyings)] = np.nan
    factors = factors[np.asarray(rows)]
    figures = table.select_dtypes("float").mask(np.isnan(factors)[:, None] & table.notna())
    scaled = figures.drop(columns=[*_NOT_SCALED], errors="ignore").mul(factors, axis=0)
    return table.assign(**figures).assign(**scaled)


def _beside_its_terms(book: Book, priced: pd.DataFrame) -> pd.DataFrame:
    # These come after `terms`, which keeps the other columns where scripts expect them.
    last = [*HEDGING_GREEKS, *(f"{name}_std_error" for name in HEDGING_GREEKS), *steps.COLUMNS]
    last = [name for name in last if name in priced]
    ordered = priced.drop(columns=last).assign(terms="").join(priced[last])
    return book.beside(ordered, outdated=(*_BOUNDS, *_OF_SOME_BOOKS, *_GREEKS, *steps.COLUMNS))
