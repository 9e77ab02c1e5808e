"""Run many chains, each in its own run directory, and tabulate them."""

import datetime as dt
import re
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

import pandas as pd

from lovcli.calibration.results import HISTORY
from lovcli.errors import InputError, printable
from lovcli.progress import Observer
from lovcli.readers.chain.load import list_chains
from lovcli.readers.closes.history import names_symbols
from lovcli.report.pages import render_index
from lovcli.runs import cluster
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request, check_chain_exists, check_evidence_exists
from lovcli.runs.store.directory import PRIVATE, SUMMARY, check_spares_inputs, open_collection
from lovcli.runs.store.files import own_folder, write_atomically, writing_to
from lovcli.runs.store.manifest import checksum, json_bytes
from lovcli.runs.store.spreadsheet import to_csv
from lovcli.settings import Settings, merge, resolve_settings

Status = Literal["done", "skipped", "missed", "refused", "fault"]

_PRICE_FIGURES = ("quotes", "lv_inside", "inside", "inside_calls", "inside_puts", "max_std_error")

Value = TypeVar("Value")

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
    """The chains in a file, or those of them with the symbol and date that the settings give."""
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


def run_job(name: str, job: Job, template: Request) -> Result:
    """Do a whole run of one chain in the folder `name`, inside the template's."""
    start = time.perf_counter()
    choice = {key: value for key, value in (("symbol", job.symbol), ("date", job.date)) if value}
    overrides = merge(template.overrides, {"market": choice})
    outcome = execute(
        replace(
            template,
            run_dir=own_folder(template.run_dir, name),
            chain=job.file,
            overrides=overrides,
        )
    )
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
    """The row of a job that ended in `error`."""
    status, message = failure_of(error)
    return Result(
        name=name,
        status=status,
        file=printable(str(job.file)),
        symbol=job.symbol,
        quote_date=job.date.isoformat() if job.date else None,
        message=message,
    )


def failure_of(error: BaseException) -> tuple[Status, str]:
    """Whose fault it is, and the message on one line."""
    if isinstance(error, InputError):
        return "refused", printable(" ".join(str(error).splitlines()))
    fault = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
    if type(error).__name__ == "KilledWorker":  # Dask need not be installed to import this module
        fault = "Its worker died each time, as for lack of memory. Try it alone with `lovcli run`."
    return "fault", printable(" ".join(fault.splitlines()))


def _agree(found: object, wanted: object) -> bool:
    return found is None or wanted is None or str(found).upper() == str(wanted).upper()


def _plain_name(job: Job) -> str:
    # Without dots, a name can be neither a way out of the folder nor one of the batch's files.
    label = re.sub(r"[^A-Za-z0-9_]+", "-", job.symbol or job.file.stem).strip("-")[:40] or "chain"
    return f"{label}_{job.date}" if job.date else label


@dataclass(frozen=True)
class Receipts:
    """A folder with a random name, in which a worker leaves a file for each job that it starts."""

    run_dir: Path
    folder: Path

    def sign_and_run(self, name: str, task: Callable[[], Value]) -> Value:
        """On the worker, which writes nothing if it cannot see the folder."""
        if not self.folder.is_dir():
            raise self.not_shared()
        with writing_to(self.run_dir):
            (self.folder / name).touch()
        return task()

    def has(self, name: str) -> bool:
        """False if the worker sees the folder but keeps its writes, as a container may."""
        return (self.folder / name).exists()

    def not_shared(self) -> InputError:
        return InputError(
            f"Its worker does not share {self.run_dir} with this machine. Give a --run-dir that "
            "every worker has mounted at that path."
        )


@contextmanager
def receipts_in(run_dir: Path) -> Iterator[Receipts]:
    with writing_to(run_dir):
        folder = tempfile.TemporaryDirectory(dir=run_dir / PRIVATE, ignore_cleanup_errors=True)
    with folder as name:
        # Workers may run as another user, with the same rights as to the rest of the batch.
        with suppress(OSError):
            shutil.copymode(run_dir, name)
        yield Receipts(run_dir, Path(name))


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
    rows = [asdict(result) for result in results]
    counts = dict(Counter(result.status for result in results))
    summary = {"counts": counts, "chains": rows}
    write_atomically(folder / TABLE, to_csv(pd.DataFrame(rows).astype({"quotes": "Int64"})))
    write_atomically(folder / SUMMARY, json_bytes(summary))
    write_atomically(folder / INDEX, render_index(rows).encode())
    return summary
