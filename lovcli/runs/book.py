"""The commands that read finished runs: price a book, explain its P&L, and export the surface.

Unlike a step, none changes a run's settings or fitted prices: overrides last for the one call. A
priced book is kept, for the run's report, only if it is of one run, in that run's own model and
market. So a what-if leaves the run as it was.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from lovcli.calibration.results import HISTORY, Result, Tables
from lovcli.cores import hide_unused_gpus
from lovcli.errors import InputError
from lovcli.market.correlation import Pairs
from lovcli.market.settings import InputSettings
from lovcli.products.book import Book
from lovcli.progress import INPUT_WARNINGS, Observer, reported_to
from lovcli.readers.correlations import as_number, checked, read_pairs
from lovcli.report.days import render_explained
from lovcli.report.findings import find
from lovcli.report.formats import counted
from lovcli.report.pages import render_page, render_several
from lovcli.risk.book.extras import TABLES, Extras, flag_of
from lovcli.risk.explain.day import open_days
from lovcli.risk.universe import (
    Member,
    Run,
    Universe,
    by_symbol,
    reading_for_a_book,
    settings_for_a_book,
)
from lovcli.runs.config import read_saved
from lovcli.runs.freshness import provenance_of, ready_for, worth_keeping
from lovcli.runs.pipeline import about_inputs, execute, refuse_warnings
from lovcli.runs.provenance import hashes_of_run, made_by, numbered
from lovcli.runs.request import Request, check_tables_exist
from lovcli.runs.scenarios import STANDARD_STRESSES, scenarios_from
from lovcli.runs.steps import BOOK
from lovcli.runs.store.directory import PRIVATE, Journal, open_run
from lovcli.runs.store.files import hash_of, writing_to
from lovcli.runs.store.manifest import Record, checksum, new_record, read_manifest
from lovcli.runs.store.outputs import check_outputs, protect_inputs, write_output
from lovcli.runs.store.reader import RunReader, read_fit, read_for_report, read_run, table_files
from lovcli.runs.store.spreadsheet import to_csv
from lovcli.runs.surface import vol_surface
from lovcli.settings import Settings, resolve_settings

BOOK_FILE = "book.csv"
_FILES = {"--out": BOOK_FILE, **{flag_of(name): f"{name}.csv" for name in TABLES}}


@dataclass(frozen=True)
class BookRequest:
    run_dirs: Sequence[Path]
    contracts: Path
    outputs: Mapping[str, Path] = field(default_factory=dict)
    """The files to write, by flag."""
    overrides: Mapping[str, Any] = field(default_factory=dict)
    history: Path | None = None
    """Closes for seasoned trades and for the memory, in place of the runs' own."""
    correlation: Path | None = None
    """A number or a file, as it was typed."""
    payoffs: Path | None = None
    config: Path | None = None
    strict: bool = False
    bounds: bool = False
    since: Sequence[Path] = ()
    """The earlier runs, for `explain`."""

    spots: Sequence[str] = ()
    scenarios: Sequence[Path] = ()

    @property
    def given(self) -> dict[str, Path | None]:
        """The inputs besides the runs, by name."""
        names = "contracts", "history", "config", "correlation", "payoffs"
        return {name: getattr(self, name) for name in names} | numbered("scenarios", self.scenarios)

    @property
    def inputs(self) -> list[Path]:
        return [file for file in self.given.values() if file and file.is_file()]

    @property
    def is_what_if(self) -> bool:
        """The standard stresses are none: like the ladder, they are a part of the book's risk."""
        others = {hash_of(path) for path in self.scenarios} - {hash_of(STANDARD_STRESSES)}
        return bool(self.spots or others)


@dataclass(frozen=True)
class BookOutcome:
    summary: dict[str, Any]
    """The book's summary, beside those of the run's steps if there is only one run."""
    book: Book
    tables: Tables
    kept_in: Path | None = None
    """The run directory, if it has a copy."""

    @property
    def table(self) -> pd.DataFrame:
        """The rows of `--out`."""
        return self.tables["book"]


def execute_book(request: BookRequest, observer: Observer) -> BookOutcome:
    """Price the contracts, and write the outputs."""
    folders = run_folders(request.run_dirs)
    if len(folders) == 1 and not request.is_what_if:
        return _in_one_run(folders[0], request, observer)
    universe = _open_universe(folders, request)
    protect_inputs(folders, request.inputs, request.outputs)
    priced = _price(universe, request, observer)
    files, summary = table_files(priced.tables), {BOOK: priced.summary}
    if universe.is_several:
        page = partial(render_several, priced.summary, priced.tables)
    else:
        run, settings = read_run(folders[0]), universe.run(priced.value.symbols[0])[1]
        page, summary = partial(_page_with, priced, run, settings), run.summaries | summary
    for flag, path in request.outputs.items():
        write_output(path, page().encode() if flag == "--report" else files[_FILES[flag]])
    observer.finished(BOOK, summary)
    return BookOutcome(summary, priced.value, priced.tables)


def _page_with(priced: Result[Book], run: RunReader, settings: Settings) -> str:
    """The run's report, with this book in place of any that it keeps."""
    run = ready_for("report", run, resolve_settings(read_saved(run.path)), asker="--report")
    files = table_files(priced.tables)
    record = _record(files, priced.summary, run, settings)
    run = replace(run, records={**run.records, BOOK: record}, held=files)
    reported = read_for_report(run, settings)
    return render_page(reported, find(reported))


def _record(
    files: dict[str, bytes], summary: dict[str, Any], run: RunReader, settings: Settings
) -> Record:
    sources = {BOOK_FILE: checksum(files[BOOK_FILE])}
    return new_record(provenance_of(BOOK, settings.flat(), sources, run.records), files, summary)


def _in_one_run(folder: Path, request: BookRequest, observer: Observer) -> BookOutcome:
    if "--report" in request.outputs:
        raise InputError(
            f"--report is for a what-if, or a book over several runs. This one is shown in {folder}"
            "/report.html, so leave the option out."
        )
    # A book outdates the report. This file says that there was one, until there is one again.
    report_due = folder / PRIVATE / "report_due"
    with open_run(folder, create=False, force=False) as directory:
        journal, records = Journal(directory, observer), directory.manifest.steps
        saved, universe = resolve_settings(read_saved(folder)), _open_universe([folder], request)
        [symbol] = universe.members
        settings = universe.run(symbol)[1]
        directory.note_inputs(request.inputs, rewritten=[BOOK_FILE])
        check_outputs(directory, request.outputs, own=_FILES)
        priced = _price(universe, request, journal)

        files, run = table_files(priced.tables), ready_for(BOOK, read_run(folder), settings)
        record = _record(files, priced.summary, run, settings)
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
    return BookOutcome(whole, priced.value, priced.tables, folder if is_kept else None)


def _price(universe: Universe, request: BookRequest, observer: Observer) -> Result[Book]:
    book = universe.read(request.contracts, request.payoffs)
    universe.move_spots(request.spots, book)
    tables = [name for name in TABLES if flag_of(name) in request.outputs]
    with reported_to(partial(observer.progressed, "backtest")):
        scenarios = scenarios_from(request.scenarios, tables, universe, book)
    if request.strict:
        refuse_warnings([*_about_runs(universe, book.symbols), *book.warnings])

    # Bad contracts are refused before this point, without the seconds that torch takes to load.
    from lovcli.risk.book.price import price_book

    observer.noted(f"{BOOK}: pricing {counted(len(book.contracts), 'contract')}")
    priced = price_book(universe, book, Extras(tables, request.bounds, scenarios), observer)
    priced.summary.update(made_by([universe], book.symbols, request.given))
    if request.strict:  # pricing may solve a term, or read closes that no row asked for
        refuse_warnings([*priced.summary[INPUT_WARNINGS], *universe.warnings])
    for warning in priced.summary["warnings"]:
        observer.warned(warning)
    return priced


def execute_explain(request: BookRequest, observer: Observer) -> Result[pd.DataFrame]:
    """Write the book's P&L by its parts, and return it."""
    folders, since = run_folders(request.run_dirs), run_folders(request.since)
    earlier, later = _members_in(since, request.overrides), _open_universe(folders, request)
    protect_inputs([*folders, *since], request.inputs, request.outputs)
    before, after = open_days(earlier, later, request.contracts, request.payoffs)
    if request.strict:
        of_runs = [text for day in (before, after) for text in _about_runs(day, day.book.symbols)]
        refuse_warnings([*of_runs, *before.book.warnings, *after.book.warnings])

    # Bad contracts are refused before this point, without the seconds that torch takes to load.
    from lovcli.risk.explain.explain import explain_change

    observer.noted(f"explain: repricing {counted(len(after.book.contracts), 'contract')}")
    explained = explain_change(before, after)
    explained.summary.update(made_by([before, after], after.book.symbols, request.given))
    if request.strict:
        refuse_warnings([*explained.summary[INPUT_WARNINGS], *later.warnings])
    table = explained.tables["explain"]
    for warning in explained.summary["warnings"]:
        observer.warned(warning)
    if out := request.outputs.get("--out"):
        write_output(out, to_csv(table))
    if report := request.outputs.get("--report"):
        write_output(report, render_explained(explained.summary, table).encode())
    return Result(table, explained.summary, explained.tables)


def write_surface(
    run_dir: Path, asked: Mapping[str, str | None], out: Path, strict: bool
) -> pd.DataFrame:
    """Write the vols at the `tenors`, `deltas` and `strikes` that are `asked`, and return them."""
    run = read_run(run_dir)
    ready_for("calibrate", run, resolve_settings(read_saved(run_dir)), asker="surface")
    protect_inputs([run_dir], [], {"--out": out})
    if strict:
        refuse_warnings(about_inputs({step: run.summary(step) for step in ("ingest", "localvol")}))
    table = vol_surface(read_fit(run), **asked)
    write_output(out, to_csv(table))
    return table


def run_folders(paths: Sequence[Path]) -> list[Path]:
    """Return the paths, with a batch's folder replaced by those of its runs that have a chain."""
    folders = list[Path]()
    for path in paths:
        if not (path / PRIVATE / "batch").exists():
            folders.append(path)
            continue
        manifests = {run: read_manifest(run) for run in sorted(path.iterdir()) if run.is_dir()}
        runs = [run for run, x in manifests.items() if x and "ingest" in x.summary]
        if not runs:
            raise InputError(f"No chain of the batch in {path} was read. See its summary.csv.")
        folders += runs
    return folders


def read_correlation(given: Path, reading: InputSettings) -> float | Pairs:
    if (number := as_number(str(given))) is not None:
        return checked(number, f"--correlation is {given}")
    if not given.is_file():
        raise InputError(f"--correlation {given} is neither a number nor a file. Give one of them.")
    return read_pairs(given, reading)


def _open_universe(folders: Sequence[Path], request: BookRequest) -> Universe:
    overrides, given = request.overrides, request.correlation
    members = _members_in(folders, overrides)
    saved = [read_saved(folder) for folder in [*folders, *run_folders(request.since)]]
    hide_unused_gpus(settings_for_a_book(settings, overrides).device for settings in saved)
    reading = reading_for_a_book(saved[: len(folders)], overrides)
    check_tables_exist({HISTORY: request.history, "contracts": request.contracts})
    correlation = None if given is None else read_correlation(given, reading)
    return Universe(members, reading, request.history, correlation, overrides=overrides)


def _members_in(folders: Sequence[Path], overrides: Mapping[str, Any]) -> dict[str, Member]:
    def opened(run: RunReader) -> Run:
        settings = settings_for_a_book(read_saved(run.path), overrides)
        return read_fit(ready_for(BOOK, run, settings)), settings

    members = []
    for run in map(read_run, folders):
        if not run.has("ingest"):
            opened(run)  # which says what is missing
        members.append(Member(run.facts, str(run.path), partial(opened, run), hashes_of_run(run)))
    return by_symbol(members)


def _about_runs(universe: Universe, symbols: Iterable[str]) -> list[str]:
    """Return the warnings about the inputs that these underlyings' models were fitted to."""
    return [
        f"{universe.members[symbol].label}: {text}"
        for symbol in symbols
        for text in about_inputs(universe.run(symbol)[0].summary)
    ]
