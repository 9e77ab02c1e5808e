"""Every step in order, from a chain to its prices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from lovcli.calibration.inputs import (
    ingest_chain,
    ingest_history,
    ingest_quotes,
    ingest_vix_options,
)
from lovcli.calibration.local_vol import fit_local_vol
from lovcli.calibration.results import HISTORY, QUOTES, VIX_OPTIONS, Fit, Result, SharedWork, Tables
from lovcli.market.fixings import Market
from lovcli.progress import Observer, StepLog
from lovcli.readers.tables.source import Source
from lovcli.report.contents import ReportedRun, Simulation
from lovcli.report.findings import find
from lovcli.settings import Settings

Value = TypeVar("Value")


def reported_run(fit: Fit, settings: Settings, tables: Tables) -> ReportedRun:
    """From the tables of every step so far, of which `price` must be one."""
    quotes, local = fit.data.listed, tables["prices"]["lv_price"].to_numpy()
    # Local vol is judged by the same rules as the model was.
    prices = tables["prices"].assign(
        lv_inside=quotes.inside(local),
        lv_error_half_spreads=(local - quotes.mid) / quotes.half_spread,
        contradictory=tables["european_quotes"]["contradictory"],
    )
    return ReportedRun(
        summary=fit.summary,
        prices=prices,
        rejected=tables["rejected"],
        surface=tables["localvol"],
        smiles=tables["implied_vol"],
        curve=tables["curve"],
        boundary=tables["boundary"],
        spot_was_given=fit.data.facts.spot_source != "parity",
        puts_shape_surface=settings.localvol.fit_to == "all",
        additive=settings.model.is_additive,
        training=tables.get("training"),
        simulation=_simulation(tables) if "paths" in tables else None,
        ladder=tables.get("ladder"),
        hedge=tables.get("hedge"),
        cashflows=tables.get("cashflows"),
        history=tables.get("history"),
        vix=tables.get("vix_prices"),
        vix_tables=tables.get("vix_tables"),
    )


def _simulation(tables: Tables) -> Simulation:
    return Simulation(
        tables["paths"], tables["occupation"], tables["forward_smile"], tables.get("sensitivity")
    )


def fit_model(
    chain: Sequence[Source],
    evidence: Mapping[str, Source],
    settings: Settings,
    earlier: Fit | None = None,
    observer: Observer | None = None,
) -> tuple[Fit, dict[str, Result[object]]]:
    """The fit, and each step's result by its name. An `earlier` fit is the warm start."""
    results: dict[str, Result[object]] = {}

    def step(name: str, make: Callable[[StepLog], Result[Value]]) -> Value:
        log = StepLog(name, observer)
        result = make(log)
        results[name] = replace(result, summary=result.summary | log.summary)
        return result.value

    data = step("ingest", partial(ingest_chain, chain, settings))
    facts, reading = data.facts, settings.input
    if source := evidence.get(HISTORY):
        data = replace(data, closes=step(HISTORY, partial(ingest_history, source, facts, settings)))
    if source := evidence.get(VIX_OPTIONS):
        vix_quotes = step(VIX_OPTIONS, partial(ingest_vix_options, source, facts, reading))
        data = replace(data, vix_quotes=vix_quotes)
    if source := evidence.get(QUOTES):
        market = Market(facts, facts.spot, data.closes)
        data = replace(data, quoted=step(QUOTES, partial(ingest_quotes, source, market, reading)))
    fit = Fit(data, step("localvol", partial(fit_local_vol, data, settings, earlier=earlier)))

    # Bad input is refused before this point, without the seconds that torch takes to load.
    from lovcli.calibration.calibrate import calibrate_model
    from lovcli.runs.chain_prices import price_chain
    from lovcli.runs.sample_paths import simulate_model

    shared = SharedWork()
    calibrate = partial(calibrate_model, fit, settings, shared=shared, earlier=earlier)
    fit = replace(fit, calibration=step("calibrate", calibrate))
    step("simulate", partial(simulate_model, fit, settings, shared=shared))
    step("price", partial(price_chain, fit, settings, shared=shared))
    summary = {name: result.summary for name, result in results.items()}
    tables = {name: table for result in results.values() for name, table in result.tables.items()}
    findings = find(reported_run(replace(fit, summary=summary), settings, tables))
    return replace(fit, summary=summary | {"report": findings | StepLog("report").summary}), results
