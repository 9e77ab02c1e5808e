"""Run many chains, each in its own run directory, and tabulate them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from lovcli.calibration.values import HISTORY
from lovcli.errors import InputError
from lovcli.progress import Observer
from lovcli.readers.closes.history import names_symbols
from lovcli.runs.batch import cluster
from lovcli.runs.batch.jobs import Job, Result, failed, find_jobs, name_jobs, run_job
from lovcli.runs.batch.sharing import receipts_in
from lovcli.runs.request import Request, check_evidence_exists
from lovcli.runs.store.collection import check_spares_inputs, open_collection
from lovcli.runs.store.directory import SUMMARY
from lovcli.runs.store.manifest import json_bytes
from lovcli.runs.store.spreadsheet import to_csv
from lovcli.runs.store.writing import write_atomically
from lovcli.settings import Settings, resolve_settings

TABLE = "summary.csv"
INDEX = "index.html"
_KIND, _OWN_FILES = "batch", (TABLE, INDEX, SUMMARY)


@dataclass(frozen=True)
class BatchRequest:
    """Chain files to run under the same settings, in folders inside `run_dir`."""

    run_dir: Path
    chains: tuple[Path, ...]
    overrides: Mapping[str, Any] = field(default_factory=dict)
    workers: int | None = None
    scheduler: str | None = None
    force: bool = False
    history: Path | None = None
    """Closes for every chain, told apart by a symbol column if there are several symbols."""
    strict: bool = False


def execute_batch(request: BatchRequest, observer: Observer | None = None) -> dict[str, Any]:
    """Run every chain and return the batch's summary. A chain that fails becomes a row."""
    if request.workers and request.scheduler:
        raise InputError("--workers starts a cluster and --scheduler joins one. Give only one.")
    settings = resolve_settings(request.overrides)
    _check_inputs(request)
    check_evidence_exists({HISTORY: request.history} if request.history else {})
    cluster.check_available()
    observer = observer or Observer()
    with open_collection(request.run_dir, _KIND, _OWN_FILES, request.force):
        with cluster.connect(request.workers, request.scheduler) as workers:
            jobs, results = _find_all(request.chains, settings, workers)
            _refuse_shared_facts(jobs, settings, request.history)
            for result in results:
                _announce(result, observer)
            results += _run_all(name_jobs(jobs), request, workers, observer)
        return _write_summary(request.run_dir, sorted(results, key=lambda result: result.name))


def _check_inputs(request: BatchRequest) -> None:
    for file in filter(None, (*request.chains, request.history)):
        if file == Path("-") or file.is_fifo():
            raise InputError(f"{file} is a pipe, which workers cannot share. Save it to a file.")
    check_spares_inputs(request.run_dir, _KIND, _OWN_FILES, (*request.chains, request.history))


def _find_all(
    files: Sequence[Path], settings: Settings, workers: cluster.Workers
) -> tuple[list[Job], list[Result]]:
    """The jobs in the files, and a row for each file that cannot be read."""
    # Absolute, since a cluster's workers have working directories of their own.
    tasks = {file: partial(find_jobs, file, settings) for file in map(Path.resolve, files)}
    jobs: list[Job] = []
    errors = {}
    for file, found in workers.run(tasks):
        if isinstance(found, BaseException):
            errors[Job(file)] = found
        else:
            jobs += found
    return jobs, [failed(name, job, errors[job]) for name, job in name_jobs(list(errors)).items()]


def _refuse_shared_facts(jobs: Sequence[Job], settings: Settings, history: Path | None) -> None:
    """A config kept from a single run would otherwise give its spot to the whole universe."""
    symbols = {job.symbol or job.file for job in jobs}
    if settings.market.spot is not None and len(jobs) > 1:
        raise InputError("market.spot is one chain's, and this batch has several. Leave it unset.")
    if history and len(symbols) > 1 and not names_symbols(history, settings.input):
        raise InputError(
            f"{history.name} names no symbol, and this batch has several. Add a symbol column."
        )
    for name in ("dividends", "earnings"):
        if getattr(settings.market, name) and len(symbols) > 1:
            raise InputError(
                f"market.{name} are one symbol's, and this batch has several. Leave them unset."
            )


def _run_all(
    jobs: Mapping[str, Job], request: BatchRequest, workers: cluster.Workers, observer: Observer
) -> list[Result]:
    evidence = {HISTORY: request.history.resolve()} if request.history else {}
    template = Request(
        request.run_dir.resolve(),
        evidence=evidence,
        overrides=request.overrides,
        force=request.force,
        strict=request.strict,
    )
    observer.noted(f"chains to run: {len(jobs)}")
    results = []
    with receipts_in(template.run_dir) as receipts:
        tasks = {
            name: partial(receipts.sign_and_run, name, partial(run_job, name, jobs[name], template))
            for name in sorted(jobs)
        }
        for name, outcome in workers.run(tasks):
            if isinstance(outcome, Result) and not receipts.has(name):
                outcome = receipts.not_shared()
            result = outcome if isinstance(outcome, Result) else failed(name, jobs[name], outcome)
            results.append(result)
            _announce(result, observer)
            observer.progressed("batch", len(results), len(jobs), name)
    return results


def _announce(result: Result, observer: Observer) -> None:
    if result.message:
        observer.warned(f"{result.name}: {result.status}: {result.message}")
    else:
        observer.detailed(f"{result.name}: {result.status}")


def _write_summary(folder: Path, results: Sequence[Result]) -> dict[str, Any]:
    from lovcli.report.batch_index import render_index

    rows = [asdict(result) for result in results]
    counts = dict(Counter(result.status for result in results))
    summary = {"counts": counts, "chains": rows}
    write_atomically(folder / TABLE, to_csv(pd.DataFrame(rows).astype({"quotes": "Int64"})))
    write_atomically(folder / SUMMARY, json_bytes(summary))
    write_atomically(folder / INDEX, render_index(rows).encode())
    return summary
