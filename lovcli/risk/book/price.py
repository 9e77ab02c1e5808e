"""Price a book of the user's own contracts, with their Greeks and whatever else is asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lovcli.calibration.results import Fit, Result
from lovcli.errors import InputError
from lovcli.pricing.book import Prices, prices
from lovcli.pricing.cashflows import (
    cashflow_residual,
    cashflow_table,
    expected_lives,
    expected_payments,
    repayment_table,
)
from lovcli.pricing.trades import Models, Trades, grouped, symbols_of
from lovcli.products.book import Book
from lovcli.progress import INPUT_WARNINGS, Observer, reported_to
from lovcli.report.findings import grade_of, learned_from
from lovcli.risk.book.extras import OF_THE_GREEKS, TABLES, Extras, flag_of
from lovcli.risk.book.solve import solve_book
from lovcli.risk.book.totals import greeks_by_row, totals_of_one, totals_of_several
from lovcli.risk.book.underlying import bumped_for, risk_tables
from lovcli.risk.exposure import GREEKS, HEDGING_GREEKS, exposures, greek_columns
from lovcli.risk.scenarios.repricing import StressedBook
from lovcli.risk.scenarios.tables import ladder_table, stress_table
from lovcli.risk.universe import Universe
from lovcli.settings import Settings

_NOTABLE_YIELD = 0.01  # less is within the noise of a short chain's forwards
_BOUNDS = ("low", "low_std_error", "high", "high_std_error")
_BOUND_MODELS = ("low_model", "high_model")
_CORRELATION = ("correlation_risk", "correlation_risk_std_error")
_OF_SOME_BOOKS = ("solved", "solved_std_error", "expected_life", *_CORRELATION)
_GREEKS = (*GREEKS, *(f"{name}_std_error" for name in GREEKS))
_NOT_SCALED = ("row", "value")
_STEP_BIAS = ("step_bias", "step_bias_std_error")


def models_of(universe: Universe) -> Models:
    return Models(lambda symbol: universe.simulator(symbol).pricer, universe.correlation)


def price_book(universe: Universe, book: Book, extras: Extras, observer: Observer) -> Result[Book]:
    """Return the book with any unknown terms solved, and as the table `book` with its prices.

    The other tables come with it if `extras` asks. What the summary says of a run and of its risk
    stands at the top if there is one run, and else by symbol under `underlyings`.
    """
    with reported_to(partial(observer.progressed, "book")):
        return _price_book(universe, book, extras, observer)


def _price_book(universe: Universe, book: Book, extras: Extras, observer: Observer) -> Result[Book]:
    if extras.bounds and universe.spot_moves:
        raise InputError("--bounds rests on the quotes, which hold at their own spot. Drop --spot.")
    has_greeks = _check_settings([universe.run(symbol)[1] for symbol in book.symbols], extras)
    unknowns, (book, solved) = book.unknowns, solve_book(book, universe)
    runs = {name: (universe.run(name)[0], universe.simulator(name)) for name in book.symbols}
    bumped = {
        name: bumped_for(*run, extras.tables, book.horizon(name))
        for name, run in runs.items()
        if has_greeks
    }
    claims = dict(enumerate(zip(book.contracts, book.underlyings, strict=True)))
    paying = claims if "cashflows" in extras.tables else book.notes
    groups = [prices(trades, paying) for trades in grouped(claims, models_of(universe))]
    risks = exposures(groups, {name: x.bumps for name, x in bumped.items()}) if bumped else {}
    greeks, sizes = greeks_by_row(book, risks), np.array(book.quantities)

    about: dict[str, list[dict[str, Any]]] = {
        name: [_about_fit(fit, simulator.settings)] for name, (fit, simulator) in runs.items()
    }
    priced = pd.concat([_with_local_vol(group, universe) for group in groups]).sort_index()
    priced = priced.assign(**greek_columns(greeks), extrapolated=_extrapolated(book, universe))
    by_symbol = [
        _model_errors(universe, book, symbol, priced.loc[rows], extras, observer)
        for symbol, rows in book.rows_by_symbol.items()
    ]
    for symbol, errors in zip(book.rows_by_symbol, by_symbol, strict=True):
        about[symbol].append(errors.summary)
    priced = priced.join(pd.concat([x.value for x in by_symbol] or [priced[[]]]))
    priced = priced.drop(columns=[x for x in _STEP_BIAS if x in priced and priced[x].isna().all()])
    priced["status"] = [contract.status for contract in book.contracts]
    priced["value"] = sizes * priced["lov_price"] + 0.0  # never minus zero
    shown = _as_shown(_moved_last(priced, "fit_std_error", *_CORRELATION), book, priced.index)
    shown = shown.join(solved)
    shown.loc[list(book.other_underlyings), "status"] = "other_underlying"

    summary, tables = _about_book(shown, book), {}
    summary["warnings"] += _dropped_yields(book, universe)
    if extras.bounds and book.rows_by_basket:
        summary["warnings"].append("--bounds does not search baskets, so their rows have none.")
    if paying:
        markets = (universe.market(next(iter(group.trades.pricers))) for group in groups)
        by_group = [*map(expected_payments, groups, markets)]
        expected = pd.concat([x for x in by_group if len(x)] or by_group, ignore_index=True)
        if book.notes:
            shown = shown.join(expected_lives(book, expected))
        if "cashflows" in extras.tables:
            tables["cashflows"] = cashflow_table(book, expected)
            summary["cashflow_residual"], warnings = cashflow_residual(book, expected)
            summary["warnings"] += warnings
    tables["book"] = _beside_its_terms(book, shown)
    if len(repayments := repayment_table(book)):
        tables["repayments"] = repayments
    if universe.is_several:
        summary |= {"date": universe.markets.today} | totals_of_several(book, priced, risks, greeks)
    elif book.is_sized:
        summary |= totals_of_one(book, priced, risks.get(book.symbols[0]))
    if correlations := universe.correlations():
        summary["correlations"] = correlations

    results, stressed = [], StressedBook(universe, book, [group.trades for group in groups])
    for symbol, (fit, simulator) in runs.items():
        of_symbol = [ladder_table(stressed, symbol, simulator)] if "ladder" in extras.tables else []
        if asked := bumped.get(symbol):
            of_symbol += [risk_tables(risks[symbol], sizes, fit, asked, extras.tables)]
            of_symbol += (
                [asked.hedger.hedge(risks[symbol], sizes, asked.bumps)] if asked.hedger else []
            )
        about[symbol] += [result.summary for result in of_symbol]
        results += of_symbol
    of_the_book = [stressed.about_moved_spots()] if universe.spot_moves else []
    if extras.scenarios:
        level = min(simulator.settings.pricing.var_level for _, simulator in runs.values())
        with reported_to(partial(observer.progressed, "scenarios")):
            results.append(stress_table(stressed, extras.scenarios, level))
        of_the_book.append(results[-1].summary)
    _add_to(summary, of_the_book)
    for symbol, parts in about.items():
        _add_to(summary, parts, symbol if universe.is_several else None)
    tables |= _risk_tables(book, priced, results)
    return Result(replace(book, unknowns=unknowns), summary, tables)


def _check_settings(of_runs: Sequence[Settings], extras: Extras) -> bool:
    """Whether Greeks are wanted, which they are if any run says so."""
    unbounded = [settings.model.kind for settings in of_runs if not settings.model.has_bounds]
    if extras.bounds and unbounded:
        raise InputError(
            f"--bounds has nothing to vary, since model.kind is {unbounded[0]}. Use a "
            "run whose model.kind is lov or pdv."
        )
    greeks = any(settings.pricing.greeks for settings in of_runs)
    if not greeks and (needing := [name for name in OF_THE_GREEKS if name in extras.tables]):
        raise InputError(
            f"{flag_of(needing[0])} is part of the risk, and pricing.greeks is false. Add --set "
            "pricing.greeks=true."
        )
    return greeks


def _with_local_vol(priced: Prices, universe: Universe) -> pd.DataFrame:
    """The table of prices, with local vol's on its own fit to the quotes.

    That takes another valuation if a model has refitted the surface, or is simulated for a basket.
    """
    trades = priced.trades
    simulators = {symbol: universe.simulator(symbol) for symbol in trades.pricers}
    if all(
        x.plain_local_vol is None and (x.model.is_local_vol or not trades.baskets)
        for x in simulators.values()
    ):
        return priced.table
    plain = {
        symbol: replace(x.without_path_dependence(), local_vol=x.without_refit()).pricer
        for symbol, x in simulators.items()
    }
    local = prices(Trades.of(trades.claims, Models(plain.__getitem__, universe.correlation))).table
    return priced.table.assign(lv_price=local["lv_price"], lv_std_error=local["lv_std_error"])


def _extrapolated(book: Book, universe: Universe) -> list[bool]:
    """Whether each row expires after the last quote of any of its names."""
    last = {symbol: universe.run(symbol)[0].data.quotes["expiry"].max() for symbol in book.symbols}
    return [
        contract.expiry > min(last[symbol] for symbol in symbols_of(underlying))
        for contract, underlying in zip(book.contracts, book.underlyings, strict=True)
    ]


def _dropped_yields(book: Book, universe: Universe) -> Iterator[str]:
    """Warn if a long row's name pays out within its chain, and is taken to pay nothing after it."""
    for symbol in book.symbols:
        model = universe.run(symbol)[0].local.model
        carry, t = model.carry, model.surface.expiries[-1] + np.array([0.0, 1.0])
        within, after = np.diff(t * carry.mean_yield(t), prepend=0.0) / [t[0], 1.0]
        rows = zip(book.contracts, book.underlyings, strict=True)
        is_long = any(row.t > t.mean() and symbol in symbols_of(names) for row, names in rows)
        if is_long and not len(carry.dividends) and within > _NOTABLE_YIELD > 10 * after:
            yield (
                f"The options on {symbol} imply a yield of {within:.1%}, but too loosely to carry "
                "it past their last expiry. If it pays dividends, give the run --dividends."
            )


def _model_errors(
    universe: Universe,
    book: Book,
    symbol: str,
    priced: pd.DataFrame,
    extras: Extras,
    observer: Observer,
) -> Result[pd.DataFrame]:
    """The `fit_std_error` and the bounds of the rows in `priced`, if they have them."""
    simulator, contracts = universe.simulator(symbol), [book.contracts[row] for row in priced.index]
    priced = priced.assign(
        fit_std_error=simulator.fit_noise.std_errors(contracts, simulator.pricer)
    )
    table = priced[["fit_std_error"] if simulator.fit_noise else []]
    if not extras.bounds:
        return Result(table, {})
    # These bring in all of calibration.
    from lovcli.calibration.evidence import Evidence
    from lovcli.risk.bounds.ranges import bound_prices

    bounds = bound_prices(contracts, priced, Evidence(universe.run(symbol)[0], simulator), observer)
    return Result(table.join(bounds.value), bounds.summary)


def _about_book(table: pd.DataFrame, book: Book) -> dict[str, Any]:
    summary: dict[str, Any] = {
        "contracts": len(table),
        "by_status": table["status"].value_counts().to_dict(),
        "columns_not_used": list(book.unused_columns),
        "extrapolated": int(table["extrapolated"].sum()),
        "floored": int(table["floored"].sum()),
        "max_std_error": table["std_error"].max(),
        "warnings": [*book.warnings],
        INPUT_WARNINGS: [*book.warnings],
    }
    if "step_bias" in table:
        summary["step_bias_removed"] = True  # which it was not in a book that format 4 saved
    if "low" in table:
        summary["widest_range"] = (table["high"] - table["low"]).max()
        summary["note"] = "low and high are a range found by search, not a proof."
    return summary


def _about_fit(fit: Fit, settings: Settings) -> dict[str, Any]:
    grade = grade_of(fit.summary)
    poor = (
        "This run's fit is poor for some kind of quote. Its report shows which; read it before "
        "relying on these prices."
    )
    return {
        "grade": grade,
        "learned_from": learned_from(fit.summary),
        "skew_stickiness": settings.pricing.skew_stickiness_of(fit.data.facts.symbol),
        "warnings": [poor] if grade == "poor" else [],
    }


def _add_to(
    summary: dict[str, Any], parts: list[dict[str, Any]], symbol: str | None = None
) -> None:
    """Put the figures at the top, or under one of several underlyings. Warnings go to the top."""
    place = summary.setdefault("underlyings", {}).setdefault(symbol, {}) if symbol else summary
    for part in parts:
        place |= {key: value for key, value in part.items() if key != "warnings"}
        summary["warnings"] += [f"{symbol}: " * bool(symbol) + w for w in part.get("warnings", ())]


def _risk_tables(
    book: Book, priced: pd.DataFrame, results: Sequence[Result[None]]
) -> dict[str, pd.DataFrame]:
    """Each table, with the lines of all the underlyings."""
    parts = {name: [x.tables[name] for x in results if name in x.tables] for name in TABLES}
    tables = {name: pd.concat(x, ignore_index=True) for name, x in parts.items() if x}
    for name in tables.keys() & {"risk", "exposures"}:
        table = tables[name].sort_values("row", kind="stable", ignore_index=True)
        tables[name] = _as_shown(table, book, rows=table["row"] - 1)
    if "exposures" in tables:
        table = tables["exposures"]
        table = table.assign(size=book.sizes[table["row"] - 1])
        tables["exposures"] = table[~(table["row"] - 1).isin(book.other_underlyings)]
    for table in (tables[name] for name in ("ladder", "stress") if name in tables):
        table.insert(list(table).index("pnl"), "value", priced["value"].sum() + table["pnl"])
    return tables


def _as_shown(table: pd.DataFrame, book: Book, rows: ArrayLike) -> pd.DataFrame:
    """Prices and Greeks take in the participation. The figures of other underlyings are blank."""
    factors = np.array(book.participations)
    factors[list(book.other_underlyings)] = np.nan
    factors = factors[np.asarray(rows)]
    figures = table.select_dtypes("float").mask(np.isnan(factors)[:, None] & table.notna())
    scaled = figures.drop(columns=[*_NOT_SCALED], errors="ignore").mul(factors, axis=0)
    return table.assign(**figures).assign(**scaled)


def _moved_last(table: pd.DataFrame, *names: str) -> pd.DataFrame:
    """With those of these columns that it has at the end, where they displace no other."""
    last = [name for name in names if name in table]
    return table.drop(columns=last).join(table[last])


def _beside_its_terms(book: Book, priced: pd.DataFrame) -> pd.DataFrame:
    errors = (f"{name}_std_error" for name in HEDGING_GREEKS)
    ordered = _moved_last(
        priced.assign(terms=""), *HEDGING_GREEKS, *errors, *_STEP_BIAS, *_BOUND_MODELS
    )
    return book.beside(
        ordered, outdated=(*_BOUNDS, *_BOUND_MODELS, *_OF_SOME_BOOKS, *_GREEKS, *_STEP_BIAS)
    )
