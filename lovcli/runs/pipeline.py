"""Carry out the steps: in a run directory, where only stale ones are made, or all in memory."""

import time
import traceback
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from lovcli.calibration.results import HISTORY, QUOTES, SharedWork
from lovcli.cores import hide_unused_gpus, on_second_core, usable_cores
from lovcli.errors import InputError
from lovcli.progress import INPUT_WARNINGS, Observer, StepLog
from lovcli.readers.tables.source import Frame, with_index_as_columns
from lovcli.report.findings import target_of
from lovcli.runs.freshness import (
    current_records,
    is_made_from,
    is_same_fit,
    provenance_of,
    ready_for,
    upstream_of,
    worth_keeping,
)
from lovcli.runs.request import Request, hash_chain, hash_evidence, resolve_inputs
from lovcli.runs.steps import (
    BOOK,
    STEPS,
    WARM_START,
    WHOLE_RUN,
    Context,
    Summary,
    with_new_long_end,
)
from lovcli.runs.store.directory import LOG, Journal, RunDirectory, open_run, refuse_foreign_files
from lovcli.runs.store.manifest import (
    CHAIN,
    Provenance,
    Record,
    new_manifest,
    new_record,
    read_manifest,
)
from lovcli.runs.store.reader import (
    CHECKPOINT,
    CorruptArtifactError,
    RunReader,
)
from lovcli.settings import Settings, merge, nest

# Gives config.yaml its order, and the empty mappings that have no dotted key.
_EVERY_KEY = Settings().model_dump(mode="json")


class StrictError(InputError):
    """Warnings that `--strict` made errors."""


def refuse_warnings(warnings: Iterable[str]) -> None:
    if texts := list(dict.fromkeys(warnings)):
        raise StrictError(
            "\n".join(["--strict makes these errors. Mend them, or leave it out:", *texts])
        )


def about_inputs(summaries: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Return the steps' warnings about inputs. No result rests on the book that was priced last."""
    steps = (summary for step, summary in summaries.items() if step != BOOK)
    return [text for summary in steps for text in summary[INPUT_WARNINGS]]


@dataclass(frozen=True)
class Outcome:
    summary: dict[str, Any]
    """The content of summary.json."""
    ran: tuple[str, ...]
    """The steps that were made; the others were up to date."""
    shortfall: str | None
    """In words, how the fit missed `calibration.min_inside`, if it did."""


def execute(request: Request, observer: Observer | None = None) -> Outcome:
    """Run those of the requested steps that are not up to date."""
    request.check_files_exist()
    create = "ingest" in request.steps
    with open_run(request.run_dir, create=create, force=request.force) as directory:
        directory.log(f"asked for {', '.join(request.all_steps)}")
        try:
            return _Pipeline(request, directory, Journal(directory, observer or Observer())).run()
        except (InputError, KeyboardInterrupt) as error:
            directory.log(f"error: {error}" if isinstance(error, InputError) else "interrupted")
            raise
        except Exception as error:
            directory.log(traceback.format_exc().rstrip())
            error.add_note(f"The traceback is in {directory.path / LOG}.")
            raise


def run_in_memory(
    chain: Sequence[Path | Frame], evidence: Mapping[str, Path | Frame], settings: Settings
) -> RunReader:
    """Return a whole run that is in no folder. Its report has the findings, but no page."""
    sources = {CHAIN: hash_chain(chain, settings)} | hash_evidence(evidence, settings)
    records, files, shared = dict[str, Record](), dict[str, bytes](), SharedWork()
    quotes = evidence.get(QUOTES)
    quoted = with_index_as_columns(quotes.table).copy() if isinstance(quotes, Frame) else None
    for name in STEPS:
        if name in WHOLE_RUN or name in evidence:
            run = RunReader(Path(), dict(records), files, quoted)
            provenance = provenance_of(name, settings.flat(), sources, records)
            upstream, log = run.only(upstream_of(provenance, records)), StepLog(name)
            context = Context(upstream, run, settings, log, shared, chain, evidence)
            context.draws_page = False
            summary, written = _carry_out(name, context)
            records[name] = new_record(provenance, written, summary)
            files |= written
    return RunReader(Path(), records, files, quoted)


def save_run(path: Path, run: RunReader, settings: Settings, inputs: Iterable[Path]) -> None:
    """Write a run from memory, with its report. No later output may replace one of the `inputs`."""
    records = {name: record for name, record in run.records.items() if name != "report"}
    remedy = "Save to a new or empty folder."
    if not read_manifest(path):
        refuse_foreign_files(path, remedy)
    with open_run(path, create=True, force=False) as directory:
        if not directory.manifest.steps:
            directory.note_inputs(inputs)
            directory.commit(records, settings.model_dump(mode="json"), run.only(records).verify())
            directory.log("saved from Python")
        elif any(directory.manifest.steps.get(name) != records[name] for name in records):
            raise InputError(f"{path} holds another run. {remedy}")
    if "price" in records:
        execute(Request(path, steps=("report",)))


def _carry_out(name: str, context: Context) -> tuple[Summary, dict[str, bytes]]:
    """Return the step's summary, with its warnings, and its files."""
    make = STEPS[name].run
    assert make is not None
    return make(context) | context.log.summary, context.written


def _import_torch_steps() -> None:
    import_module("lovcli.calibration.calibrate")
    import_module("lovcli.runs.simulations")


class _Pipeline:
    """One request at work on its locked directory.

    Under `--strict` its results are held in memory until it ends, since a late step may warn of an
    input, and the directory must then be as it was.
    """

    def __init__(self, request: Request, directory: RunDirectory, journal: Journal) -> None:
        self.request, self.directory, self.journal = request, directory, journal
        self.shared = SharedWork()
        self.manifest = directory.manifest
        """It includes the steps whose files are still `held`."""
        self.held: dict[str, bytes] = {}
        self.inputs = resolve_inputs(request, directory)
        directory.note_inputs(request.files)
        self.settings = self.inputs.settings
        self.flat = self.settings.flat()
        # Settings are saved as steps succeed with them, so a failure never leaves its own behind.
        self.saved = self.inputs.saved.flat()
        for name in self._current().records:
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
        if shortfall := self._shortfall():
            self.directory.log(shortfall)
        return Outcome(self.manifest.summary, ran, shortfall)

    def _run_steps(self) -> tuple[str, ...]:
        if self.inputs.replaces_run:
            self.journal.noted("--force: replacing the earlier run, its inputs and what they chose")
        hide_unused_gpus([self.settings.device])
        steps, ran, fit = self.request.all_steps, list[str](), self._fit_before_new_closes()
        for position, name in enumerate(steps):
            current, sources = self._current(), self.inputs.sources
            if name == "localvol" and name not in self.request.steps:
                sources = fit.records[name].made_from.sources if fit else {}  # its warm start
            provenance = provenance_of(name, self.flat, sources, current.records)
            keeps_fit = name == "localvol" and fit and is_same_fit(fit.records[name], provenance)
            if name == "localvol" and not (keeps_fit or name in self.request.steps):
                continue  # the step that needs it will say so
            upstream = current.only(upstream_of(provenance, current.records))
            record = self._intact_record(name, provenance)
            if record and record.finished:
                upstream.verify()
                self._check_strictly(upstream.summaries | {name: record.summary})
                self.journal.noted(f"{name}: up to date")
                self._warn(record.summary)
            elif fit and keeps_fit:
                self._extend_again(fit, provenance, upstream)
            else:
                if not ran:
                    self._check_device(steps[position:])
                self._make(name, provenance, upstream, interrupted=record)
                ran.append(name)
            self.journal.finished(name, self.manifest.summary)
        self.saved = self.flat
        self._commit({}, {})
        return tuple(ran)

    def _fit_before_new_closes(self) -> RunReader | None:
        """Hold the surface's files in memory, since a new history drops them as out of date."""
        record = self.manifest.steps.get("localvol")
        if HISTORY not in self.request.evidence or record is None:
            return None
        fit = RunReader(self.directory.path, {"localvol": record})
        try:
            return replace(fit, held=fit.verify())
        except CorruptArtifactError:
            return None

    def _extend_again(self, fit: RunReader, provenance: Provenance, upstream: RunReader) -> None:
        """Keep the fit, which no close bears on, and give it the long end that the closes set."""
        run = RunReader(fit.path, {**upstream.records, **fit.records}, {**self.held, **fit.held})
        summary, files = with_new_long_end(run)
        self._check_strictly(upstream.summaries | {"localvol": summary})
        self._commit({"localvol": new_record(provenance, files, summary)}, files)
        self.journal.noted("localvol: the fit is kept, and its long end made again")

    def _make(
        self, name: str, provenance: Provenance, upstream: RunReader, interrupted: Record | None
    ) -> None:
        def save_checkpoint(data: bytes) -> None:
            files = {CHECKPOINT: data}
            self._commit({name: new_record(provenance, files, summary=None)}, files)

        whole_run = ready_for(name, upstream.only(self.manifest.steps), self.settings)
        upstream.verify()
        self._check_strictly(upstream.summaries)
        context = Context(
            upstream,
            whole_run,
            self.settings,
            StepLog(name, self.journal),
            self.shared,
            self.request.chains,
            self.request.evidence,
            self.inputs.warm_start if WARM_START in provenance.sources else None,
            upstream.only({name: interrupted}).read_bytes(CHECKPOINT) if interrupted else None,
            save_checkpoint,
        )
        if interrupted:
            self.journal.noted(f"{name}: resumed")
        else:
            self.journal.detailed(f"{name}: started")
        start = time.perf_counter()
        # The surface takes about as long as torch's import, so the two overlap.
        if name == "localvol" and name != self.request.all_steps[-1] and usable_cores() > 1:
            summary, files = on_second_core(lambda: _carry_out(name, context), _import_torch_steps)
        else:
            summary, files = _carry_out(name, context)
        self._check_strictly({name: summary})
        self._warn(summary)
        self._adopt_settings(name)
        self._commit({name: new_record(provenance, files, summary)}, files)
        self.journal.noted(f"{name}: done in {time.perf_counter() - start:.1f} s")

    def _warn(self, summary: Summary) -> None:
        for warning in summary["warnings"]:
            self.journal.warned(warning)

    def _check_strictly(self, summaries: Mapping[str, Summary]) -> None:
        if self.request.strict:
            refuse_warnings(about_inputs(summaries))

    def _check_device(self, steps: Sequence[str]) -> None:
        """Find an absent device before any work. A CPU is always there, and torch loads slowly."""
        if self.settings.device != "cpu" and any(STEPS[name].uses_torch for name in steps):
            from lovcli.engine.device import resolve_device

            resolve_device(self.settings.device)

    def _adopt_settings(self, name: str) -> None:
        replaced = STEPS[name].own_settings(self.saved)
        others = {key: value for key, value in self.saved.items() if key not in replaced}
        self.saved = others | STEPS[name].own_settings(self.flat)

    def _current(self) -> RunReader:
        records = current_records(self.manifest.steps, self.flat)
        return RunReader(self.directory.path, records, self.held)

    def _intact_record(self, name: str, provenance: Provenance) -> Record | None:
        """Return the step's record, if it was made from the same things and its files are whole."""
        record = self.manifest.steps.get(name)
        if not (record and is_made_from(name, record, provenance)):
            return None
        try:
            RunReader(self.directory.path, {name: record}).verify()
        except CorruptArtifactError as error:
            self.journal.warned(f"{error.args[0]}, so {name} is run again.")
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

    def _shortfall(self) -> str | None:
        judged = next((name for name in ("price", "calibrate") if name in self.request.steps), None)
        minimum = self.settings.calibration.min_inside
        if judged is None or minimum is None:
            return None
        inside = self.manifest.summary[judged]["inside"] or 0.0  # null if it was not a number
        if inside >= minimum:
            return None
        return (
            f"The fit puts {inside:.2%} of quotes {target_of(self.manifest.summary)}, "
            f"short of calibration.min_inside ({minimum:.2%})."
        )
