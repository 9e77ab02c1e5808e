"""Price the user's own contracts from a run.

Unlike a step, this never changes the run's settings or fitted prices: its overrides last for the
one call. The result is kept in the run, for the report, only if the model was the run's own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lovcli.errors import InputError
from lovcli.market.history import read_history
from lovcli.market.settings import InputSettings
from lovcli.products.book import Book, read_book
from lovcli.runs.book_summary import summarise_book
from lovcli.runs.config.settings import Settings, read_config, resolve_settings
from lovcli.runs.observer import Observer
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request, check_evidence_exists
from lovcli.runs.steps.freshness import check_order, current_records, provenance_of, worth_keeping
from lovcli.runs.steps.registry import BOOK, HISTORY, STEPS
from lovcli.runs.store.directory import CONFIG, RunDirectory, open_run
from lovcli.runs.store.journal import Journal
from lovcli.runs.store.known import known_market
from lovcli.runs.store.manifest import checksum, new_record
from lovcli.runs.store.reader import RunReader
from lovcli.runs.store.spreadsheet import to_csv
from lovcli.runs.store.writing import write_atomically

if TYPE_CHECKING:
    from torch import nn

BOOK_FILE = "book.csv"
_BOUNDS = ("low", "low_std_error", "high", "high_std_error")
_NOT_CSV = (".xlsx", ".xls", ".parquet", ".gz", ".json")


@dataclass(frozen=True)
class BookRequest:
    run_dir: Path
    contracts: Path
    out: Path | None = None
    bounds: bool = False
    overrides: Mapping[str, Any] = field(default_factory=dict)
    history: Path | None = None
    """Closes for seasoned trades and for the memory, in place of the run's own."""


def execute_book(request: BookRequest, observer: Observer) -> dict[str, Any]:
    """Write the priced contracts, and return the run's summary with the book's added."""
    with open_run(request.run_dir, create=False, force=False) as directory:
        journal, records = Journal(directory, observer), directory.manifest.steps
        saved = resolve_settings(read_config(directory.path / CONFIG))
        settings, reading = settings_for_a_book(saved.model_dump(), request.overrides)
        run = current_run(RunReader(directory.path, records), settings)
        _check_paths(request, directory)
        closes = _closes(request.history, run, reading, journal) if request.history else None
        book = read_book(request.contracts, reading, known_market(run, closes))
        journal.noted(f"{BOOK}: pricing {len(book.contracts):,} contracts")
        table = price_contracts(run, settings, book, request.bounds, journal, closes=closes)
        data, summary = to_csv(table), summarise_book(run, table, book, request.bounds)
        for warning in summary["warnings"]:
            journal.warned(warning)

        provenance = provenance_of(
            STEPS[BOOK], settings.flat(), {BOOK_FILE: checksum(data)}, run.records
        )
        record = new_record(provenance, {BOOK_FILE: data}, summary)
        kept = worth_keeping(records | {BOOK: record}, saved.flat())
        if BOOK in kept and (closes is None or settings.model.kind != "pdv" or not request.out):
            directory.commit(kept, saved.model_dump(mode="json"), {BOOK_FILE: data})
        elif not request.out:
            raise InputError("These options change the run's model. Give --out for the prices.")
        if request.out:
            write_atomically(request.out, data)
        whole = directory.manifest.summary | {BOOK: record.summary}
        journal.finished(BOOK, whole)
        report_outdated = "report" in records and "report" not in directory.manifest.steps
    if report_outdated:
        whole |= execute(Request(request.run_dir, steps=("report",))).summary
        observer.noted("report: made again, with the book")
    return whole


def settings_for_a_book(
    saved: Mapping[str, Any], overrides: Mapping[str, Any]
) -> tuple[Settings, InputSettings]:
    """The settings to price with, and those to read the book with, which leave the chain alone."""
    others = {section: value for section, value in overrides.items() if section != "input"}
    return resolve_settings(saved, others), resolve_settings(saved, overrides).input


def current_run(run: RunReader, settings: Settings) -> RunReader:
    """The steps that hold under these settings, provided that they give a model to price with."""
    check_order(BOOK, run.records, settings)
    return RunReader(run.path, current_records(run.records, settings.flat()))


def price_contracts(
    run: RunReader,
    settings: Settings,
    book: Book,
    bounds: bool,
    observer: Observer,
    sensitivity: "nn.Module | None" = None,
    closes: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """The book's rows in order, with the price columns added."""
    # Bad contracts are refused before this point, without the seconds that torch takes to load.
    from lovcli.calibration.history import Closes
    from lovcli.risk.book import price_book
    from lovcli.runs.run_model import RunModel

    if bounds and settings.model.kind not in ("lov", "pdv"):
        raise InputError(
            f"--bounds ranges over LOV's sensitivities, but model.kind is {settings.model.kind}. "
            "Use a run whose model.kind is lov or pdv."
        )
    if sensitivity is None:
        run_model = RunModel.calibrated(run, settings)
    else:
        run_model = RunModel.with_own_sensitivity(run, settings, sensitivity)
    if closes is not None and settings.model.kind == "pdv":
        run_model = run_model.starting_from(Closes(closes, run.facts))
    priced = price_book(book.contracts, run_model.local_vol, run_model.pricer)
    priced = run_model.with_plain_local_prices(priced, book.contracts)
    priced["extrapolated"] = [c.expiry > run.quotes["expiry"].max() for c in book.contracts]
    if bounds:
        from lovcli.risk.bounds.search import price_bounds
        from lovcli.runs.evidence import Evidence

        def progress(done: int, total: int) -> None:
            observer.progressed("bounds", done, total, "")

        limits = Evidence(run, run_model).limits()
        priced = priced.join(
            price_bounds(book.contracts, priced, limits, run_model.pricer, progress)
        )
    priced["status"] = [contract.status for contract in book.contracts]
    priced["value"] = np.array(book.quantities) * priced["lov_price"] + 0.0  # never minus zero
    if "lov_price" in book.cells:
        # An earlier output can be priced again: its old prices give way to the new, and its old
        # bounds, which need not hold the new prices, go with them.
        given = book.cells.drop(columns=[*priced, *_BOUNDS], errors="ignore")
    else:
        given = book.cells.rename(columns={name: f"{name}_given" for name in priced})
    return pd.concat([given, priced.set_axis(given.index)], axis=1)


def _closes(path: Path, run: RunReader, reading: InputSettings, observer: Observer) -> pd.DataFrame:
    check_evidence_exists({HISTORY: path})
    history = read_history(path, reading, run.facts)
    for warning in history.warnings:
        observer.warned(warning)
    return history.closes


def _check_paths(request: BookRequest, directory: RunDirectory) -> None:
    contracts, out = request.contracts, request.out
    if not contracts.is_file():
        raise InputError(f"There is no file {contracts}. Give --contracts the path of a table.")
    if out is None:
        return
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out {out} cannot be written. Name a file in a folder that exists.")
    if out.suffix.lower() in _NOT_CSV:
        raise InputError(f"--out {out} would hold CSV. Give a name that ends in .csv.")
    own_files = [
        contracts,
        request.history or contracts,
        *(directory.path / name for name in directory.own_files - {BOOK_FILE}),
    ]
    if out.resolve() in {path.resolve() for path in own_files}:
        raise InputError(
            f"--out {out} would overwrite an input or the run's own file. Name another."
        )
