"""The runs that a command names: one or several, and those in a batch's folder."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from lovcli.calibration.results import HISTORY
from lovcli.errors import InputError
from lovcli.market.correlation import Pairs
from lovcli.market.settings import InputSettings
from lovcli.readers.correlations import as_number, checked, read_pairs
from lovcli.risk.universe import (
    Member,
    Run,
    Universe,
    by_symbol,
    reading_for_a_book,
    settings_for_a_book,
)
from lovcli.runs.config import read_saved
from lovcli.runs.freshness import check_order, current_records
from lovcli.runs.request import check_evidence_exists
from lovcli.runs.steps.registry import BOOK
from lovcli.runs.store.directory import CONFIG, PRIVATE
from lovcli.runs.store.manifest import read_manifest
from lovcli.runs.store.reader import RunReader, read_fit, read_run
from lovcli.settings import Settings


def run_folders(paths: Sequence[Path]) -> list[Path]:
    """A batch's folder stands for those of its runs that have a chain."""
    folders = list[Path]()
    for path in paths:
        if not (path / PRIVATE / "batch").exists():
            folders.append(path)
            continue
        inside = [each for each in sorted(path.iterdir()) if each.is_dir() and _has_chain(each)]
        if not inside:
            raise InputError(f"No chain of the batch in {path} was read. See its summary.csv.")
        folders += inside
    return folders


def members_in(folders: Sequence[Path], overrides: Mapping[str, Any]) -> dict[str, Member]:
    members = []
    for run in map(read_run, folders):
        if not run.has("ingest"):
            _open(run, overrides)  # which says what is missing
        members.append(Member(run.facts, str(run.path), partial(_open, run, overrides)))
    return by_symbol(members)


def open_universe(
    folders: Sequence[Path],
    overrides: Mapping[str, Any],
    history: Path | None,
    correlation: Path | None,
) -> Universe:
    """`correlation` is a number or a file, as it was typed."""
    members = members_in(folders, overrides)
    reading = reading_for_a_book([read_saved(each / CONFIG) for each in folders], overrides)
    check_evidence_exists({HISTORY: history} if history else {})
    given = None if correlation is None else read_correlation(correlation, reading)
    return Universe(members, reading, history, given, overrides=overrides)


def read_correlation(given: Path, reading: InputSettings) -> float | Pairs:
    if (number := as_number(str(given))) is not None:
        return checked(number, f"--correlation is {given}")
    if not given.is_file():
        raise InputError(f"--correlation {given} is neither a number nor a file. Give one of them.")
    return read_pairs(given, reading)


def current_run(run: RunReader, settings: Settings) -> RunReader:
    """The steps that hold under these settings, provided that they give a model to price with."""
    check_order(BOOK, run.records, settings)
    return RunReader(run.path, current_records(run.records, settings.flat()))


def _open(run: RunReader, overrides: Mapping[str, Any]) -> Run:
    settings = settings_for_a_book(read_saved(run.path / CONFIG), overrides)
    return read_fit(current_run(run, settings)), settings


def _has_chain(folder: Path) -> bool:
    manifest = read_manifest(folder)
    return manifest is not None and "ingest" in manifest.summary
