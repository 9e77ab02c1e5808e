"""Every step in order, from a chain to its prices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from lovcli.core.inputs import ingest_chain, ingest_history, ingest_quotes, ingest_vix_options
from lovcli.core.local_vol import fit_local_vol
from lovcli.core.observer import Observer, StepLog
from lovcli.core.reported import reported_run
from lovcli.core.settings import Settings
from lovcli.core.values import HISTORY, QUOTES, VIX_OPTIONS, Fit, Result, SharedWork
from lovcli.market.tables.source import Source
from lovcli.products.terms import Market
from lovcli.report.findings import find

Value = TypeVar("Value")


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
    from lovcli.core.calibrate import calibrate_model
    from lovcli.core.price import price_chain
    from lovcli.core.simulate import simulate_model

    shared = SharedWork()
    calibrate = partial(calibrate_model, fit, settings, shared=shared, earlier=earlier)
    fit = replace(fit, calibration=step("calibrate", calibrate))
    step("simulate", partial(simulate_model, fit, settings, shared=shared))
    step("price", partial(price_chain, fit, settings, shared=shared))
    summary = {name: result.summary for name, result in results.items()}
    tables = {name: table for result in results.values() for name, table in result.tables.items()}
    findings = find(reported_run(replace(fit, summary=summary), settings, tables))
    return replace(fit, summary=summary | {"report": findings | StepLog("report").summary}), results
