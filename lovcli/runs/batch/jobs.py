"""The chains of a batch: finding them, naming their folders, and running one."""

import datetime as dt
import re
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from lovcli.errors import InputError, printable
from lovcli.readers.chain.load import list_chains
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request, check_chain_exists
from lovcli.runs.store.links import own_folder
from lovcli.runs.store.manifest import checksum
from lovcli.settings import Settings, merge

Status = Literal["done", "skipped", "missed", "refused", "fault"]

_PRICE_FIGURES = ("quotes", "lv_inside", "inside", "inside_calls", "inside_puts", "max_std_error")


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
