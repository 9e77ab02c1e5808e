"""Price the user's own contracts from a run.

Unlike a step, this never changes the run's settings or fitted prices: its overrides last for the
one call. The result is kept in the run, for the report, only if the model was the run's own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lovcli.core.book.price import Extras, price_book, read_with_history, settings_for_a_book
from lovcli.core.observer import Observer
from lovcli.core.settings import Settings, resolve_settings
from lovcli.core.values import HISTORY
from lovcli.errors import InputError
from lovcli.runs.config.settings import read_saved
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request, check_evidence_exists, refuse_warnings
from lovcli.runs.steps.freshness import check_order, current_records, provenance_of, worth_keeping
from lovcli.runs.steps.registry import BOOK, STEPS
from lovcli.runs.store.directory import CONFIG, open_run
from lovcli.runs.store.fitted import read_fit, result_files
from lovcli.runs.store.journal import Journal
from lovcli.runs.store.manifest import checksum, new_record
from lovcli.runs.store.outputs import check_outputs, write_output
from lovcli.runs.store.reader import RunReader

BOOK_FILE, RISK_FILE, LADDER_FILE = "book.csv", "risk.csv", "ladder.csv"
_TABLES = {
    "--out": BOOK_FILE,
    "--risk": RISK_FILE,
    "--ladder": LADDER_FILE,
    "--cashflows": "cashflows.csv",
    "--hedge": "hedge.csv",
}


@dataclass(frozen=True)
class BookRequest:
    run_dir: Path
    contracts: Path
    out: Path | None = None
    bounds: bool = False
    overrides: Mapping[str, Any] = field(default_factory=dict)
    history: Path | None = None
    """Closes for seasoned trades and for the memory, in place of the run's own."""
    risk: Path | None = None
    ladder: Path | None = None
    config: Path | None = None
    """The file that `overrides` came from, which no output may replace."""
    cashflows: Path | None = None
    strict: bool = False
    hedge: Path | None = None

    @property
    def outputs(self) -> dict[str, Path]:
        """By flag."""
        paths = zip(
            _TABLES, (self.out, self.risk, self.ladder, self.cashflows, self.hedge), strict=True
        )
        return {flag: path for flag, path in paths if path}


def execute_book(request: BookRequest, observer: Observer) -> dict[str, Any]:
    """Write the priced contracts, and return the run's summary with the book's added."""
    with open_run(request.run_dir, create=False, force=False) as directory:
        journal, records = Journal(directory, observer), directory.manifest.steps
        saved = resolve_settings(read_saved(directory.path / CONFIG))
        settings, reading = settings_for_a_book(saved.model_dump(), request.overrides)
        run = current_run(RunReader(directory.path, records), settings)
        check_contracts_exist(request.contracts)
        inputs = request.contracts, request.history, request.config
        directory.note_inputs(inputs, rewritten=[BOOK_FILE])
        check_outputs(directory, request.outputs, own=_TABLES)
        fit = read_fit(run)
        check_evidence_exists({HISTORY: request.history} if request.history else {})
        book, closes = read_with_history(request.contracts, request.history, fit, settings, reading)
        if request.strict:
            refuse_warnings(book.warnings)
        journal.noted(f"{BOOK}: pricing {len(book.contracts):,} contracts")
        tables = request.risk, request.ladder, request.cashflows, request.hedge
        extras = Extras(request.bounds, *(path is not None for path in tables))
        priced = price_book(fit, settings, book, extras, journal, closes=closes)
        for warning in priced.summary["warnings"]:
            journal.warned(warning)

        files = result_files(BOOK, priced)
        provenance = provenance_of(
            STEPS[BOOK], settings.flat(), {BOOK_FILE: checksum(files[BOOK_FILE])}, run.records
        )
        record = new_record(provenance, files, priced.summary)
        kept = worth_keeping(records | {BOOK: record}, saved.flat())
        if BOOK in kept and (closes is None or not settings.model.has_dynamics or not request.out):
            directory.commit(kept, saved.model_dump(mode="json"), files)
        elif not request.out:
            raise InputError("These options change the run's model. Give --out for the prices.")
        else:
            check_outputs(directory, request.outputs)  # the kept book is not to be replaced
        for flag, path in request.outputs.items():
            write_output(path, files[_TABLES[flag]])
        whole = directory.manifest.summary | {BOOK: record.summary}
        journal.finished(BOOK, whole)
        report_outdated = "report" in records and "report" not in directory.manifest.steps
    if report_outdated:
        whole |= execute(Request(request.run_dir, steps=("report",))).summary
        observer.noted("report: made again, with the book")
    return whole


def check_contracts_exist(contracts: Path) -> None:
    if not contracts.is_file():
        raise InputError(f"There is no file {contracts}. Give --contracts the path of a table.")


def current_run(run: RunReader, settings: Settings) -> RunReader:
    """The steps that hold under these settings, provided that they give a model to price with."""
    check_order(BOOK, run.records, settings)
    return RunReader(run.path, current_records(run.records, settings.flat()))
