"""Fit each day in turn, and from the second on test the hedges and explain the book."""

import datetime as dt
import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from lovcli.calibration.results import EVIDENCE, QUOTES
from lovcli.errors import InputError, printable
from lovcli.market import roots
from lovcli.products.book import HeldBook
from lovcli.progress import INPUT_WARNINGS, Observer
from lovcli.readers.chain.load import split_by_day
from lovcli.readers.tables.headers import listed
from lovcli.readers.vendors.records import Records
from lovcli.report.days import render_backtest
from lovcli.report.formats import share
from lovcli.risk.explain.backtest import Backtest, day_figures
from lovcli.risk.explain.day import Day, check_follows
from lovcli.risk.explain.hedges import hedged_moves
from lovcli.risk.universe import Member, Run, Universe
from lovcli.runs.batch import failure_of
from lovcli.runs.pipeline import execute, refuse_warnings
from lovcli.runs.request import OtherChainError, Request, check_tables_exist
from lovcli.runs.steps import PAGE
from lovcli.runs.store.directory import PRIVATE, SUMMARY, open_collection
from lovcli.runs.store.files import hash_of, own_folder, write_atomically, writing_to
from lovcli.runs.store.manifest import FORMAT_VERSION, checksum, json_bytes, read_manifest
from lovcli.runs.store.reader import read_fit, read_run, table_files
from lovcli.runs.store.spreadsheet import from_csv, to_csv
from lovcli.settings import Settings, merge, resolve_settings, with_default_model_for_evidence

Figures = tuple[dict[str, Any], pd.DataFrame]
"""The summary and the table of one day's hedges, or of its P&L."""

_KIND, _TABLES = "backtest", ("days", "hedges", "explain")
_OWN_FILES = (SUMMARY, PAGE, *(f"{name}.csv" for name in _TABLES))
# A day's own report and sample paths would double its time and its disk, and seldom be read.
_STEPS = ("ingest", "localvol", "calibrate", "price")


@dataclass
class DailyChains:
    symbol: str = roots.UNNAMED
    by_day: dict[dt.date, list[Path | Records]] = field(default_factory=dict)
    """The parts of each day's chain, oldest day first."""
    unreadable: dict[Path, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def find_days(
    files: Sequence[Path], settings: Settings, first: dt.date | None, last: dt.date | None
) -> DailyChains:
    """A file of many days is read once, here. A file that cannot be read is only noted."""
    chains, symbols = DailyChains(), dict[str, str]()
    for file in files:
        try:
            symbol, days, warnings = split_by_day(file, settings.input, settings.market)
        except InputError as error:
            chains.unreadable[file] = str(error)
            continue
        symbols |= {roots.family(symbol): symbol} if symbol else {}
        chains.warnings += warnings
        for day, part in days.items():
            chains.by_day.setdefault(day, []).append(part)
    if not chains.by_day:
        raise InputError(next(iter(chains.unreadable.values())))
    if len(symbols) > 1:
        raise InputError(
            f"The files hold {listed(symbols.values())}, and a backtest is of one underlying. "
            "Choose one with --symbol."
        )
    held = sorted(chains.by_day)
    wanted = [day for day in held if (first or day) <= day <= (last or day)]
    if not wanted:
        raise InputError(
            f"The files hold {held[0]} to {held[-1]}, and none of those days is asked for. Correct "
            "--from and --to."
        )
    chains.symbol = next(iter(symbols.values()), chains.symbol)
    chains.by_day = {day: chains.by_day[day] for day in wanted}
    return chains


def kept_or_made(
    folder: Path, name: str, made_from: object, make: Callable[[], Figures]
) -> Figures:
    """Return what `make` gives, as it reads back from its file, whether made now or before."""
    file, key = folder / PRIVATE / "kept" / f"{name}.json", checksum(json_bytes(made_from))
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads(file.read_bytes())
        if saved["key"] == key:
            return saved["summary"], from_csv(saved["table"].encode())
    summary, table = make()
    content = json_bytes({"key": key, "summary": summary, "table": to_csv(table).decode()})
    with writing_to(folder):
        file.parent.mkdir(exist_ok=True)
    write_atomically(file, content)
    return json.loads(content)["summary"], from_csv(to_csv(table))


@dataclass(frozen=True)
class BacktestRequest:
    each_day: Request
    """A run's request with the backtest's folder and all its files. Its warm start is day one's."""
    first: dt.date | None = None
    last: dt.date | None = None
    contracts: Path | None = None
    model_delta: bool = False
    payoffs: Path | None = None

    @property
    def book_files(self) -> list[Path]:
        return [file for file in (self.contracts, self.payoffs) if file]


def execute_backtest(request: BacktestRequest, observer: Observer) -> dict[str, Any]:
    """Write the tables and the report, and give the summary. A bad day is reported and skipped."""
    template, folder = request.each_day, request.each_day.run_dir
    settings = resolve_settings(template.overrides)
    if template.evidence:
        settings = with_default_model_for_evidence(settings, template.overrides)
    template.check_files_exist()
    check_tables_exist({"contracts": request.contracts})
    if request.payoffs and not request.contracts:
        raise InputError("--payoffs defines products for a book. Add --contracts FILE.")
    if settings.market.date and (request.first or request.last):
        raise InputError("--date picks one day, and --from and --to a range. Give only one kind.")
    first, last = (settings.market.date or end for end in (request.first, request.last))
    observer.noted("backtest: reading the chains")
    chains = find_days(template.chain_files, settings, first, last)
    _refuse_facts_of_one_day(template, settings, chains)
    inputs = [*template.files, *request.book_files]
    with open_collection(folder, _KIND, _OWN_FILES, inputs, template.force):
        days = _Days(request, settings, chains, observer).run()
        result = days.result(chains.symbol, settings.seed)
        result.summary["warnings"][:0] = chains.warnings
        files = table_files(result.tables)
        files[PAGE] = render_backtest(result.summary, result.tables).encode()
        for name, content in (files | {SUMMARY: json_bytes(result.summary)}).items():
            write_atomically(folder / name, content)
        with writing_to(folder):
            for name in set(_OWN_FILES) - {SUMMARY, *files}:
                (folder / name).unlink(missing_ok=True)
    return result.summary


def _refuse_facts_of_one_day(template: Request, settings: Settings, chains: DailyChains) -> None:
    given = {"--spot": settings.market.spot is not None, "--quotes": QUOTES in template.evidence}
    for flag, is_given in given.items():
        if is_given and len(chains.by_day) > 1:
            raise InputError(f"{flag} holds for one day, and this backtest has several. Drop it.")


class _Days:
    """One request at work on its locked folder."""

    def __init__(
        self, request: BacktestRequest, settings: Settings, chains: DailyChains, observer: Observer
    ) -> None:
        self.request, self.settings = request, settings
        self.chains, self.observer = chains, observer
        self.folder, self.is_strict = request.each_day.run_dir, request.each_day.strict
        self.backtest = Backtest()
        self.held: HeldBook | None = None
        if request.contracts:
            self.held = HeldBook(
                request.contracts, settings.input, max(chains.by_day), request.payoffs
            )
        self.last_run: Run | None = None
        self.last_day: Day | None = None
        self.made_from: list[object] = [version("lovcli"), FORMAT_VERSION]
        """All that the days so far rest on."""

    def run(self) -> Backtest:
        self._check_strictly([*self.chains.unreadable.values(), *self.chains.warnings])
        for warning in self.chains.warnings:
            self.observer.warned(warning)
        for file, message in self.chains.unreadable.items():
            self._skip(printable(file.name), "refused", message)
        for number, (day, parts) in enumerate(self.chains.by_day.items(), start=1):
            if run := self._fitted(day, parts):
                try:
                    self._add(day, run)
                except InputError as error:
                    raise InputError(f"{day}: {error}") from None
            self.observer.progressed(_KIND, number, len(self.chains.by_day), str(day))
        if self.last_run is None:
            raise InputError(f"No day could be fitted. {self.backtest.skipped[-1]['message']}")
        return self.backtest

    def _fitted(self, day: dt.date, parts: Sequence[Path | Records]) -> Run | None:
        """Every setting is given, so that nothing is left over from an earlier command."""
        template, pricing = self.request.each_day, self.settings.pricing
        stickiness = pricing.skew_stickiness_of(self.chains.symbol)
        if pricing.skew_stickiness is None:
            stickiness = self.backtest.skew_stickiness(default=stickiness)
        of_the_day: dict[str, Any] = {"pricing": {"skew_stickiness": stickiness}}
        if any(isinstance(part, Records) for part in parts):
            of_the_day["market"] = {"date": day}
        earlier = self.last_run and self.folder / str(self.last_run[0].data.facts.quote_date)
        request = replace(
            template,
            run_dir=own_folder(self.folder, str(day)),
            steps=_STEPS,
            chain=tuple(parts),
            overrides=merge(self.settings.model_dump(), of_the_day),
            warm_start=earlier or template.warm_start,
        )
        try:
            # What is left of a day that failed gives way to its corrected chain.
            manifest = read_manifest(request.run_dir)
            has_failed = manifest is not None and "price" not in manifest.summary
            outcome = execute(replace(request, force=template.force or has_failed))
        except Exception as error:
            is_fatal = isinstance(error, OtherChainError) or isinstance(error.__cause__, OSError)
            if isinstance(error, InputError) and (is_fatal or self.is_strict):
                raise InputError(f"{day}: {error}") from None
            self._skip(str(day), *failure_of(error))
            return None
        if outcome.shortfall:
            self._skip(str(day), "missed", outcome.shortfall)
            return None
        run, settings = read_run(request.run_dir), resolve_settings(request.overrides)
        self.made_from += [run.records["price"].fingerprint, stickiness]
        state = "" if outcome.ran else ", up to date"
        self.observer.detailed(f"{day}: {share(run.summary('price')['inside'])} inside{state}")
        return read_fit(run), settings

    def _add(self, day: dt.date, run: Run) -> None:
        (fit, settings), before = run, self.last_run
        # The user may since have added a book or a report to the day.
        steps = (figures for step, figures in fit.summary.items() if step in (*_STEPS, *EVIDENCE))
        self._warn(day, (text for figures in steps for text in figures["warnings"]))
        self.backtest.days.append(day_figures(fit, settings, before[0] if before else None))
        if before:

            def hedges() -> Figures:
                moves = hedged_moves(before[0], fit, before[1], self.request.model_delta)
                return moves.summary, moves.tables["hedges"]

            made_from = self.made_from, self.request.model_delta
            summary, table = kept_or_made(self.folder, f"{day}.hedges", made_from, hedges)
            self._check_strictly(summary["warnings"])
            self.backtest.add_hedges(table, summary["not_quoted_next_day"])
            self._warn(day, summary["warnings"])
        if self.held:
            self._mark(day, run, self.held)
        self.last_run = run

    def _mark(self, day: dt.date, run: Run, held: HeldBook) -> None:
        """A book that cannot be marked stops the backtest: a P&L with a day left out is wrong."""
        from lovcli.risk.explain.explain import explain_change

        if self.last_run:
            check_follows(self.last_run[0], run[0])
        before = self.last_day
        runs = Universe({self.chains.symbol: Member.of(*run)}, self.settings.input)
        self.last_day = today = Day(runs, held, before)
        self._check_strictly(today.book.warnings)
        if before is None:
            self._warn(day, today.book.warnings)
            return

        def explained() -> Figures:
            result = explain_change(before, today)
            return result.summary, result.value

        of_the_book = *map(hash_of, self.request.book_files), self.settings.pricing.funding_spread
        made_from = self.made_from, *of_the_book, self.settings.input
        summary, figures = kept_or_made(self.folder, f"{day}.explain", made_from, explained)
        self._check_strictly(summary[INPUT_WARNINGS])
        labels = {"date": day, "since": summary["since"], "row": range(1, len(figures) + 1)}
        table = today.book.beside(figures.assign(**labels))
        self.backtest.add_explained(table[[*labels, *table.columns.drop(list(labels))]])
        self._warn(day, summary["warnings"])

    def _check_strictly(self, warnings: Iterable[str]) -> None:
        if self.is_strict:
            refuse_warnings(warnings)

    def _skip(self, name: str, status: str, message: str) -> None:
        self.backtest.skipped.append({"date": name, "status": status, "message": message})
        self.observer.warned(f"{name} is skipped: {message}")

    def _warn(self, day: dt.date, texts: Iterable[str]) -> None:
        """Show each warning the first time that it comes, and count its days for the summary."""
        for text in texts:
            if not (days := self.backtest.warnings.setdefault(text, [])):
                self.observer.warned(f"{day}: {text}")
            days += [day] if day not in days else []
