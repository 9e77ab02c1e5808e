"""Price the user's own contracts from one run or several.

Unlike a step, this never changes a run's settings or fitted prices: its overrides last for the
one call. The result is kept, for the run's report, only if it is of one run and its own model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from lovcli.calibration.results import Result
from lovcli.errors import InputError
from lovcli.products.book import Book
from lovcli.progress import INPUT_WARNINGS, Observer
from lovcli.report.days import render_explained
from lovcli.report.formats import counted
from lovcli.report.pages import render_several
from lovcli.risk.book.extras import TABLES, Extras
from lovcli.risk.explain.day import open_days
from lovcli.risk.universe import Universe
from lovcli.runs.config import read_saved
from lovcli.runs.freshness import check_order, provenance_of, worth_keeping
from lovcli.runs.pipeline import about_inputs, about_runs, execute, refuse_warnings
from lovcli.runs.request import Request
from lovcli.runs.steps.registry import BOOK, STEPS
from lovcli.runs.store.directory import CONFIG, PRIVATE, Journal, RunFiles, open_run
from lovcli.runs.store.files import writing_to
from lovcli.runs.store.manifest import checksum, new_record
from lovcli.runs.store.outputs import check_outputs, write_output
from lovcli.runs.store.reader import RunReader, read_fit, read_run, result_files
from lovcli.runs.store.spreadsheet import to_csv
from lovcli.runs.surface import vol_surface
from lovcli.runs.universe import current_run, members_in, open_universe, run_folders
from lovcli.settings import resolve_settings

BOOK_FILE = "book.csv"
_FILES = {"--out": BOOK_FILE, **{f"--{name}": f"{name}.csv" for name in TABLES}}


@dataclass(frozen=True)
class BookRequest:
    run_dirs: Sequence[Path]
    contracts: Path
    outputs: Mapping[str, Path] = field(default_factory=dict)
    """By flag."""
    bounds: bool = False
    overrides: Mapping[str, Any] = field(default_factory=dict)
    history: Path | None = None
    """Closes for seasoned trades and for the memory, in place of the runs' own."""
    correlation: Path | None = None
    config: Path | None = None
    """The file that `overrides` came from, which no output may replace."""
    strict: bool = False

    @property
    def inputs(self) -> tuple[Path | None, ...]:
        is_file = self.correlation and self.correlation.is_file()
        return self.contracts, self.history, self.config, self.correlation if is_file else None


@dataclass(frozen=True)
class PricedBook:
    """What a request came to."""

    summary: dict[str, Any]
    """The book's, with the run's if there is one."""
    book: Book
    table: pd.DataFrame
    """The rows of `--out`."""
    kept_in: Path | None = None
    """The run directory, if it has a copy."""


def execute_book(request: BookRequest, observer: Observer) -> PricedBook:
    """Price the contracts, and write the outputs."""
    folders = run_folders(request.run_dirs)
    if len(folders) == 1:
        return _in_one_run(folders[0], request, observer)
    universe = _open(folders, request)
    check_outputs_spare(folders, request.inputs, request.outputs)
    priced = _price(universe, request, observer)
    files = result_files(BOOK, priced)
    for flag, path in request.outputs.items():
        page = flag == "--report"
        write_output(
            path,
            render_several(priced.summary, priced.tables).encode() if page else files[_FILES[flag]],
        )
    observer.finished(BOOK, {BOOK: priced.summary})
    return PricedBook({BOOK: priced.summary}, priced.value, priced.tables["book"])


def check_contracts_exist(contracts: Path) -> None:
    if not contracts.is_file():
        raise InputError(f"There is no file {contracts}. Give --contracts the path of a table.")


def check_outputs_spare(
    folders: Sequence[Path], inputs: Sequence[Path | None], outputs: Mapping[str, Path]
) -> None:
    """For a command that only reads these runs."""
    for folder in folders:
        check_outputs(RunFiles(folder, inputs), outputs)


def _in_one_run(folder: Path, request: BookRequest, observer: Observer) -> PricedBook:
    if "--report" in request.outputs:
        raise InputError(
            f"--report is for a book over several runs. That of one is shown in {folder}"
            "/report.html, so leave the option out."
        )
    # A book outdates the report. This file says that there was one, until there is one again.
    report_due = folder / PRIVATE / "report_due"
    with open_run(folder, create=False, force=False) as directory:
        journal, records = Journal(directory, observer), directory.manifest.steps
        saved, universe = resolve_settings(read_saved(folder / CONFIG)), _open([folder], request)
        [symbol] = universe.members
        settings = universe.run(symbol)[1]
        directory.note_inputs(request.inputs, rewritten=[BOOK_FILE])
        check_outputs(directory, request.outputs, own=_FILES)
        priced = _price(universe, request, journal)

        files, run = result_files(BOOK, priced), current_run(RunReader(folder, records), settings)
        provenance = provenance_of(
            STEPS[BOOK], settings.flat(), {BOOK_FILE: checksum(files[BOOK_FILE])}, run.records
        )
        record = new_record(provenance, files, priced.summary)
        kept = worth_keeping(records | {BOOK: record}, saved.flat())
        has_own_memory = request.history is None or not settings.model.has_dynamics
        is_kept = BOOK in kept and (has_own_memory or "--out" not in request.outputs)
        if is_kept:
            if "report" in records:
                with writing_to(folder):
                    report_due.touch()
            directory.commit(kept, saved.model_dump(mode="json"), files)
        elif "--out" not in request.outputs:
            raise InputError("These options change the run's model. Give --out for the prices.")
        else:
            check_outputs(directory, request.outputs)  # the kept book is not to be replaced
        for flag, path in request.outputs.items():
            write_output(path, files[_FILES[flag]])
        whole = directory.manifest.summary | {BOOK: record.summary}
        journal.finished(BOOK, whole)
    if report_due.exists() and "price" in directory.manifest.summary:
        outcome = execute(Request(folder, steps=("report",)))
        report_due.unlink(missing_ok=True)
        if outcome.ran:
            whole |= outcome.summary
            observer.noted("report: made again, with the book")
    return PricedBook(whole, priced.value, priced.tables["book"], folder if is_kept else None)


def _open(folders: Sequence[Path], request: BookRequest) -> Universe:
    return open_universe(folders, request.overrides, request.history, request.correlation)


def _price(universe: Universe, request: BookRequest, observer: Observer) -> Result[Book]:
    check_contracts_exist(request.contracts)
    book = universe.read(request.contracts)
    if request.strict:
        refuse_warnings([*about_runs(universe, book.symbols), *book.warnings])

    # Bad contracts are refused before this point, without the seconds that torch takes to load.
    from lovcli.risk.book.price import price_book

    observer.noted(f"{BOOK}: pricing {counted(len(book.contracts), 'contract')}")
    extras = Extras(request.bounds, *(f"--{name}" in request.outputs for name in TABLES))
    priced = price_book(universe, book, extras, observer)
    if request.strict:  # pricing may solve a term, or read closes that no row asked for
        refuse_warnings([*priced.summary[INPUT_WARNINGS], *universe.warnings])
    for warning in priced.summary["warnings"]:
        observer.warned(warning)
    return Result(book, priced.summary, priced.tables)


@dataclass(frozen=True)
class ExplainRequest:
    run_dirs: Sequence[Path]
    since: Sequence[Path]
    contracts: Path
    out: Path | None = None
    report: Path | None = None
    history: Path | None = None
    correlation: Path | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)
    config: Path | None = None
    strict: bool = False


def execute_explain(request: ExplainRequest, observer: Observer) -> dict[str, Any]:
    """Write the book's P&L by its parts, and give the summary."""
    folders, since = run_folders(request.run_dirs), run_folders(request.since)
    earlier = members_in(since, request.overrides)
    later = open_universe(folders, request.overrides, request.history, request.correlation)
    check_contracts_exist(request.contracts)
    outputs = {"--out": request.out, "--report": request.report}
    inputs = request.contracts, request.history, request.config, request.correlation
    check_outputs_spare([*folders, *since], inputs, {k: v for k, v in outputs.items() if v})
    before, after = open_days(earlier, later, request.contracts)
    if request.strict:
        of_runs = [text for day in (before, after) for text in about_runs(day, day.book.symbols)]
        refuse_warnings([*of_runs, *before.book.warnings, *after.book.warnings])

    # Bad contracts are refused before this point, without the seconds that torch takes to load.
    from lovcli.risk.explain.explain import explain_change

    observer.noted(f"explain: repricing {counted(len(after.book.contracts), 'contract')}")
    explained = explain_change(before, after)
    if request.strict:
        refuse_warnings([*explained.summary[INPUT_WARNINGS], *later.warnings])
    table = explained.tables["explain"]
    for warning in explained.summary["warnings"]:
        observer.warned(warning)
    if request.out:
        write_output(request.out, to_csv(table))
    if request.report:
        write_output(request.report, render_explained(explained.summary, table).encode())
    return explained.summary


def write_surface(
    run_dir: Path, asked: Mapping[str, str | None], out: Path, strict: bool
) -> pd.DataFrame:
    """`asked` holds the `tenors`, `deltas` and `strikes`. The run needs only its surface."""
    run = read_run(run_dir)
    check_order("calibrate", run.records, resolve_settings(read_saved(run_dir / CONFIG)), "surface")
    check_outputs(RunFiles(run_dir), {"--out": out})
    if strict:
        refuse_warnings(about_inputs({step: run.summary(step) for step in ("ingest", "localvol")}))
    table = vol_surface(read_fit(run), **asked)
    write_output(out, to_csv(table))
    return table
