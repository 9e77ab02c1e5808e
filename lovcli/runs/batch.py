"""Run many chains, each in its own run directory, and tabulate them."""

import datetime as dt
import re
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from lovcli.calibration.results import HISTORY
from lovcli.errors import InputError, printable
from lovcli.progress import Observer
from lovcli.readers.chain.load import list_chains
from lovcli.readers.closes.history import names_symbols
from lovcli.report.pages import render_index
from lovcli.runs import cluster
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request, check_chain_exists, check_tables_exist
from lovcli.runs.store.directory import PRIVATE, SUMMARY, open_collection
from lovcli.runs.store.files import own_folder, write_atomically, writing_to
from lovcli.runs.store.manifest import checksum, json_bytes
from lovcli.runs.store.spreadsheet import to_csv
from lovcli.settings import Settings, merge, resolve_settings

Status = Literal["done", "skipped", "missed", "refused", "fault"]

_PRICE_FIGURES = ("quotes", "lv_inside", "inside", "inside_calls", "inside_puts", "max_std_error")

TABLE = "summary.csv"
INDEX = "index.html"
_KIND, _OWN_FILES = "batch", (TABLE, INDEX, SUMMARY)


@dataclass(frozen=True)
class Job:
    """One chain of a file. The symbol and date are None if the file does not give them."""

    file: Path
    symbol: str | None = None
    date: dt.date | None = None


@dataclass(frozen=True)
class Result:
    """A row of the batch's summary table."""

    name: str
    status: Status
    file: str
    symbol: str | None
    quote_date: str | None
    quotes: int | None = None
    lv_inside: float | None = None
    inside: float | None = None
    inside_calls: float | None = None
    inside_puts: float | None = None
    max_std_error: float | None = None
    seconds: float | None = None
    message: str | None = None
    report: str | None = None
    """Relative to the batch's folder."""


def find_jobs(file: Path, settings: Settings) -> list[Job]:
    """Return the chains in a file, or those with the symbol and date that the settings give."""
    check_chain_exists(file)
    wanted = settings.market
    jobs = [
        Job(file, symbol, date)
        for symbol, date in list_chains(file, settings.input, wanted)
        if _agree(symbol, wanted.symbol) and _agree(date, wanted.date)
    ]
    if not jobs:
        raise InputError(f"{file} holds no chain to run. Check market.symbol and market.date.")
    return jobs


def name_jobs(jobs: Sequence[Job]) -> dict[str, Job]:
    """Give each job a folder name, SYMBOL_DATE, that does not depend on the order of the jobs.

    Names that would clash, even where the file system ignores case, each get a hash added.
    """
    uses = Counter(_plain_name(job).lower() for job in jobs)
    named = {}
    for job in jobs:
        name = _plain_name(job)
        if uses[name.lower()] > 1:
            name += "_" + checksum(repr((str(job.file), job.symbol, str(job.date))).encode())[:8]
        named[name] = job
    return named


def run_job(name: str, job: Job, template: Request, receipt: Path) -> Result:
    """Do a whole run of one chain in the folder `name`, inside the template's."""
    if not receipt.parent.is_dir():
        raise _not_shared(template.run_dir)
    with writing_to(template.run_dir):
        receipt.touch()
    start = time.perf_counter()
    choice = {key: value for key, value in (("symbol", job.symbol), ("date", job.date)) if value}
    overrides = merge(template.overrides, {"market": choice})
    run_dir = own_folder(template.run_dir, name)
    outcome = execute(replace(template, run_dir=run_dir, chain=job.file, overrides=overrides))
    ingest, price = outcome.summary["ingest"], outcome.summary["price"]
    return Result(
        name=name,
        status="missed" if outcome.shortfall else "done" if outcome.ran else "skipped",
        file=printable(str(job.file)),
        symbol=ingest["symbol"],
        quote_date=ingest["quote_date"],
        **{figure: price[figure] for figure in _PRICE_FIGURES},
        seconds=round(time.perf_counter() - start, 2),
        message=outcome.shortfall,
        report=f"{name}/report.html",
    )


def failed(name: str, job: Job, error: BaseException) -> Result:
    """Return the row of a job that ended in `error`."""
    (status, message), date = failure_of(error), job.date.isoformat() if job.date else None
    return Result(name, status, printable(str(job.file)), job.symbol, date, message=message)


def failure_of(error: BaseException) -> tuple[Status, str]:
    """Return whose fault it is, and the message on one line."""
    if isinstance(error, InputError):
        return "refused", printable(" ".join(str(error).splitlines()))
    fault = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
    if type(error).__name__ == "KilledWorker":  # Dask need not be installed to import this module
        fault = "Its worker died each time, as for lack of memory. Try it alone with `lovcli run`."
    return "fault", printable(" ".join(fault.splitlines()))


def _agree(held: object, wanted: object) -> bool:
    return held is None or wanted is None or str(held).upper() == str(wanted).upper()


def _plain_name(job: Job) -> str:
    # Without dots, a name can be neither a way out of the folder nor one of the batch's files.
    label = re.sub(r"[^A-Za-z0-9_]+", "-", job.symbol or job.file.stem).strip("-")[:40] or "chain"
    return f"{label}_{job.date}" if job.date else label


def execute_batch(
    template: Request, n_workers: int | None, scheduler: str | None, observer: Observer
) -> dict[str, Any]:
    """Run every chain and return the batch's summary. A chain that fails becomes a row.

    `template` is the request of each run, but with the batch's folder and all its files.
    """
    if n_workers and scheduler:
        raise InputError("--workers starts a cluster and --scheduler joins one. Give only one.")
    settings, folder = resolve_settings(template.overrides), template.run_dir
    for file in (*template.chain_files, *template.evidence.values()):
        if file == Path("-") or file.is_fifo():
            raise InputError(f"{file} is a pipe, which workers cannot share. Save it to a file.")
    check_tables_exist(template.evidence)
    cluster.check_available()
    with open_collection(folder, _KIND, _OWN_FILES, template.files, template.force):
        with cluster.connect(n_workers, scheduler) as workers:
            jobs, results = _find_all(template.chain_files, settings, workers)
            _refuse_shared_facts(jobs, settings, template.evidence.get(HISTORY))
            for result in results:
                _announce(result, observer)
            results += _run_all(name_jobs(jobs), template, workers, observer)
        return _write_summary(folder, sorted(results, key=lambda result: result.name))


def _find_all(
    files: Sequence[Path], settings: Settings, workers: cluster.Workers
) -> tuple[list[Job], list[Result]]:
    """Return the jobs in the files, and a row for each file that cannot be read."""
    # Absolute, since a cluster's workers have working directories of their own.
    tasks = {file: partial(find_jobs, file, settings) for file in map(Path.resolve, files)}
    jobs: list[Job] = []
    errors = {}
    for file, outcome in workers.run(tasks):
        if isinstance(outcome, BaseException):
            errors[Job(file)] = outcome
        else:
            jobs += outcome
    return jobs, [failed(name, job, errors[job]) for name, job in name_jobs(list(errors)).items()]


def _refuse_shared_facts(jobs: Sequence[Job], settings: Settings, history: Path | None) -> None:
    """Refuse one chain's spot, closes or dates, as a single run's config holds, for many."""
    symbols = {job.symbol or job.file for job in jobs}
    if settings.market.spot is not None and len(jobs) > 1:
        raise InputError("market.spot is one chain's, and this batch has several. Leave it unset.")
    named = [job.symbol for job in jobs if job.symbol]
    if history and len(symbols) > 1 and not names_symbols(history, settings.input, named):
        raise InputError(
            f"{history.name} names no symbol, and this batch has several. Add a symbol column."
        )
    for name in ("dividends", "earnings"):
        if getattr(settings.market, name) and len(symbols) > 1:
            raise InputError(
                f"market.{name} are one symbol's, and this batch has several. Leave them unset."
            )


def _run_all(
    jobs: Mapping[str, Job], template: Request, workers: cluster.Workers, observer: Observer
) -> list[Result]:
    """Run the jobs on the workers, and return a row for each.

    A worker leaves a receipt for each job in a folder with a random name. That shows that it both
    sees the batch's folder and shares its writes, as a container may not.
    """
    template = replace(
        template,
        run_dir=(folder := template.run_dir.resolve()),
        chain=None,
        evidence={name: file.resolve() for name, file in template.evidence.items()},
        also_read=tuple(file.resolve() for file in template.also_read if file),
    )
    observer.noted(f"chains to run: {len(jobs)}")
    results = []
    with writing_to(folder):
        temporary = tempfile.TemporaryDirectory(dir=folder / PRIVATE, ignore_cleanup_errors=True)
    with temporary as receipts:
        with suppress(OSError):  # workers may run as another user, with the rights of the batch
            shutil.copymode(folder, receipts)
        tasks = {
            name: partial(run_job, name, jobs[name], template, Path(receipts, name))
            for name in sorted(jobs)
        }
        for name, outcome in workers.run(tasks):
            if isinstance(outcome, Result) and not Path(receipts, name).exists():
                outcome = _not_shared(folder)
            result = outcome if isinstance(outcome, Result) else failed(name, jobs[name], outcome)
            results.append(result)
            _announce(result, observer)
            observer.progressed("batch", len(results), len(jobs), name)
    return results


def _not_shared(folder: Path) -> InputError:
    return InputError(
        f"Its worker does not share {folder} with this machine. Give a --run-dir that every "
        "worker has mounted at that path."
    )


def _announce(result: Result, observer: Observer) -> None:
    if result.message:
        observer.warned(f"{result.name}: {result.status}: {result.message}")
    else:
        observer.detailed(f"{result.name}: {result.status}")


def _write_summary(folder: Path, results: Sequence[Result]) -> dict[str, Any]:
    rows = [asdict(result) for result in results]
    counts = dict(Counter(result.status for result in results))
    summary = {"counts": counts, "chains": rows}
    write_atomically(folder / TABLE, to_csv(pd.DataFrame(rows).astype({"quotes": "Int64"})))
    write_atomically(folder / SUMMARY, json_bytes(summary))
    write_atomically(folder / INDEX, render_index(rows).encode())
    return summary
