"""Bring the steps of a run directory up to date. Prints nothing."""

import time
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lovcli.calibration.results import Result, SharedWork
from lovcli.cores import on_second_core, usable_cores
from lovcli.errors import InputError
from lovcli.progress import INPUT_WARNINGS, Observer
from lovcli.risk.universe import Universe
from lovcli.runs.freshness import (
    check_order,
    current_records,
    is_made_from,
    provenance_of,
    upstream_of,
    worth_keeping,
)
from lovcli.runs.request import (
    Request,
    check_chain_exists,
    check_evidence_exists,
    resolve_inputs,
)
from lovcli.runs.steps.context import Context
from lovcli.runs.steps.registry import BOOK, STEPS, WARM_START, import_steps
from lovcli.runs.store.directory import LOG, Journal, RunDirectory, open_run, refuse_foreign_files
from lovcli.runs.store.manifest import Provenance, Record, new_manifest, new_record, read_manifest
from lovcli.runs.store.reader import CHECKPOINT, CorruptArtifactError, RunReader, result_files
from lovcli.settings import Settings, merge, nest

_REMEDY = "Save to a new or empty folder."


class StrictError(InputError):
    """Warnings that `--strict` made errors."""


def refuse_warnings(warnings: Iterable[str]) -> None:
    if texts := list(dict.fromkeys(warnings)):
        raise StrictError(
            "\n".join(["--strict makes these errors. Mend them, or leave it out:", *texts])
        )


def about_inputs(summaries: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The warnings about inputs in these summaries, which are by step."""
    # No later result rests on the book that was priced last.
    steps = (summary for step, summary in summaries.items() if step != BOOK)
    return [text for summary in steps for text in summary[INPUT_WARNINGS]]


def about_runs(universe: Universe, symbols: Iterable[str]) -> list[str]:
    """Those about the inputs that these underlyings' models were fitted to."""
    return [
        f"{universe.members[symbol].label}: {text}"
        for symbol in symbols
        for text in about_inputs(universe.run(symbol)[0].summary)
    ]


@dataclass(frozen=True)
class Outcome:
    """What a request came to."""

    summary: dict[str, Any]
    """The content of summary.json."""
    ran: tuple[str, ...]
    """The steps that were made; the others were up to date."""
    shortfall: str | None
    """In words, how the fit missed `calibration.min_inside`, if it did."""


def execute(request: Request, observer: Observer | None = None) -> Outcome:
    """Run those of the requested steps that are not up to date."""
    for chain in request.chain_files:
        check_chain_exists(chain)
    check_evidence_exists(request.evidence)
    create = "ingest" in request.steps
    with (
        open_run(request.run_dir, create=create, force=request.force) as directory,
        _logging_failure(directory),
    ):
        directory.log(f"asked for {', '.join(request.all_steps)}")
        return _Pipeline(request, directory, Journal(directory, observer or Observer())).run()


class _Pipeline:
    """One request at work on its locked directory.

    Under `--strict` its results are held in memory until it ends, since a late step may warn of an
    input, and the directory must then be as it was.
    """

    def __init__(self, request: Request, directory: RunDirectory, journal: Journal) -> None:
        self.request = request
        self.directory = directory
        self.journal = journal
        self.shared = SharedWork()
        self.manifest = directory.manifest
        """With the steps whose files are still `held`."""
        self.held: dict[str, bytes] = {}
        self.inputs = resolve_inputs(request, directory)
        directory.note_inputs(request.files)
        self.settings = self.inputs.settings
        self.flat = self.settings.flat()
        # Settings are saved as steps succeed with them, so a failure never leaves its own behind.
        self.saved = self.inputs.saved.flat()
        for name in self._current():
            self._adopt_settings(name)

    def run(self) -> Outcome:
        try:
            ran = self._run_steps()
        except StrictError:
            raise
        except BaseException:
            if self.request.strict and self.held:
                self._write()  # as after any failure, finished steps are kept
            raise
        self._write()
        summary = self.manifest.summary
        if shortfall := _shortfall(self.request.steps, summary, self.settings):
            self.directory.log(shortfall)
        return Outcome(summary, ran, shortfall)

    def _run_steps(self) -> tuple[str, ...]:
        if self.inputs.replaces_run:
            self.journal.noted("--force: replacing the earlier run, its inputs and what they chose")
        ran: list[str] = []
        for position, name in enumerate(self.request.all_steps):
            if not self._skip(name):
                if not ran:
                    _check_device(self.request.all_steps[position:], self.settings)
                self._make(name)
                ran.append(name)
            self.journal.finished(name, self.manifest.summary)
        self.saved = self.flat
        self._commit({}, {})
        return tuple(ran)

    def _skip(self, name: str) -> bool:
        """Pass over a step if it is up to date, and say whether it was."""
        record = self._intact_record(name, finished=True)
        if record:
            upstream = self._upstream(record.made_from)
            upstream.verify()
            self._check_strictly({**upstream.records, name: record})
            self.journal.noted(f"{name}: up to date")
            for warning in record.summary.get("warnings", ()):
                self.journal.warned(warning)
        return record is not None

    def _make(self, name: str) -> None:
        check_order(name, self.manifest.steps, self.settings)
        provenance = self._provenance(name)
        is_strict = self.request.strict
        observer = _ProgressOnly(self.journal) if is_strict else self.journal
        context = self._context(name, provenance, observer)
        context.verify()
        self._check_strictly(context.records)
        if context.load_partial():
            self.journal.noted(f"{name}: resumed")
        else:
            self.journal.detailed(f"{name}: started")
        start = time.perf_counter()
        summary = self._summary_of(name, context) | context.log.summary
        record = new_record(provenance, context.written, summary)
        self._check_strictly({name: record})
        for warning in summary["warnings"] if is_strict else ():
            self.journal.warned(warning)
        self._adopt_settings(name)
        self._commit({name: record}, context.written)
        self.journal.noted(f"{name}: done in {time.perf_counter() - start:.1f} s")

    def _check_strictly(self, records: Mapping[str, Record]) -> None:
        if self.request.strict:
            refuse_warnings(about_inputs({name: each.summary for name, each in records.items()}))

    def _summary_of(self, name: str, context: Context) -> dict[str, Any]:
        """Run the step. The surface takes about as long as torch's import, so the two overlap."""
        make, steps = STEPS[name].run, self.request.all_steps
        assert make is not None
        later = steps[steps.index(name) + 1 :]
        if not (name == "localvol" and later and usable_cores() > 1):
            return make(context)

        def in_silence() -> tuple[dict[str, Any], dict[str, bytes], dict[str, list[str]]]:
            own = self._context(name, self._provenance(name), Observer())
            return make(own), own.written, own.log.summary

        summary, context.written, told = on_second_core(in_silence, lambda: import_steps(later))
        for text in told["warnings"]:
            (context.log.warn if text in told[INPUT_WARNINGS] else context.log.warn_of_fit)(text)
        return summary

    def _context(self, name: str, provenance: Provenance, observer: Observer) -> Context:
        def commit_partial(files: dict[str, bytes]) -> None:
            self._commit({name: new_record(provenance, files, summary=None)}, files)

        path, partial = self.directory.path, self._intact_record(name, finished=False)
        return Context(
            path,
            self._upstream(provenance).records,
            self.held,
            step=name,
            settings=self.settings,
            observer=observer,
            shared=self.shared,
            chains=self.request.chains,
            run=RunReader(path, self._current(), self.held),
            input_path=self.request.evidence.get(name),
            warm_start=self.inputs.warm_start if WARM_START in provenance.sources else None,
            partial=RunReader(path, {name: partial}).read_bytes(CHECKPOINT) if partial else None,
            commit_partial=commit_partial,
        )

    def _adopt_settings(self, name: str) -> None:
        replaced = STEPS[name].own_settings(self.saved)
        others = {key: value for key, value in self.saved.items() if key not in replaced}
        self.saved = others | STEPS[name].own_settings(self.flat)

    def _current(self) -> dict[str, Record]:
        return current_records(self.manifest.steps, self.flat)

    def _provenance(self, name: str) -> Provenance:
        return provenance_of(STEPS[name], self.flat, self.inputs.sources, self._current())

    def _upstream(self, provenance: Provenance) -> RunReader:
        return RunReader(self.directory.path, upstream_of(provenance, self._current()), self.held)

    def _intact_record(self, name: str, finished: bool) -> Record | None:
        """The step's record, if it was made from the same things as now and its files are whole."""
        record = self.manifest.steps.get(name)
        if not record or record.finished != finished:
            return None
        if not is_made_from(STEPS[name], record, self._provenance(name)):
            return None
        try:
            RunReader(self.directory.path, {name: record}).verify()
        except CorruptArtifactError as error:
            self.journal.warned(f"{error.problem}, so {name} is run again.")
            return None
        return record

    def _commit(self, new: dict[str, Record], files: dict[str, bytes]) -> None:
        """Save `new` with the settings so far, and drop every step that they make stale."""
        self.manifest = new_manifest(worth_keeping(self.manifest.steps | new, self.saved))
        self.held |= files
        if not self.request.strict:
            self._write()

    def _write(self) -> None:
        before, kept = self.directory.manifest.steps, self.manifest.steps
        files = {name: data for name, data in self.held.items() if name in self.manifest.artifacts}
        self.directory.commit(kept, merge(_EVERY_KEY, nest(self.saved)), files)
        self.held.clear()
        if dropped := [name for name in before if name not in kept]:
            self.journal.noted(f"removed as out of date: {', '.join(dropped)}")


class _ProgressOnly(Observer):
    """Keeps a step's warnings back, so that one which becomes an error is told only once."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def progressed(self, step: str, done: int, total: int, note: str) -> None:
        self._observer.progressed(step, done, total, note)


# Gives config.yaml its order, and the empty mappings that have no dotted key.
_EVERY_KEY = Settings().model_dump(mode="json")


def _check_device(steps: tuple[str, ...], settings: Settings) -> None:
    """Find an absent device before any work. A CPU is always there, and torch is slow to load."""
    if settings.device != "cpu" and any(STEPS[name].uses_torch for name in steps):
        from lovcli.engine.device import resolve_device

        resolve_device(settings.device)


def _shortfall(steps: tuple[str, ...], summary: dict[str, Any], settings: Settings) -> str | None:
    judged = next((name for name in ("price", "calibrate") if name in steps), None)
    minimum = settings.calibration.min_inside
    if judged is None or minimum is None:
        return None
    inside = summary[judged]["inside"] or 0.0  # null if it was not a number
    if inside >= minimum:
        return None
    return (
        f"The fit puts {inside:.2%} of quotes inside bid and ask, "
        f"short of calibration.min_inside ({minimum:.2%})."
    )


@contextmanager
def _logging_failure(directory: RunDirectory) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        directory.log(f"error: {error}")
        raise
    except KeyboardInterrupt:
        directory.log("interrupted")
        raise
    except Exception as error:
        directory.log(traceback.format_exc().rstrip())
        error.add_note(f"The traceback is in {directory.path / LOG}.")
        raise


def save_run(
    path: Path,
    settings: Settings,
    results: Mapping[str, Result[object]],
    hashes: Mapping[str, Mapping[str, str]],
    inputs: Iterable[Path],
) -> None:
    """`hashes` are of each step's sources. No later output may replace one of the `inputs`."""
    records, files = dict[str, Record](), dict[str, bytes]()
    for name in filter(results.__contains__, STEPS):
        own = result_files(name, results[name])
        provenance = provenance_of(STEPS[name], settings.flat(), hashes[name], records)
        records[name] = new_record(provenance, own, results[name].summary)
        files |= own
    if not read_manifest(path):
        refuse_foreign_files(path, _REMEDY)
    with open_run(path, create=True, force=False) as directory:
        held = directory.manifest.steps
        if held and any(held.get(name) != record for name, record in records.items()):
            raise InputError(f"{path} holds another run. {_REMEDY}")
        if not held:
            directory.note_inputs(inputs)
            directory.commit(records, settings.model_dump(mode="json"), files)
            directory.log("saved from Python")
    if "price" in records:
        execute(Request(path, steps=("report",)))
