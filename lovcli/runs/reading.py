"""The commands that only read runs: `surface` and `explain`. They need no lock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from lovcli.progress import INPUT_WARNINGS, Observer
from lovcli.report.explained import render_explained
from lovcli.report.formats import counted
from lovcli.risk.explain.day import open_days
from lovcli.runs.book import check_contracts_exist, check_outputs_spare
from lovcli.runs.config.settings import read_saved
from lovcli.runs.steps.freshness import check_order
from lovcli.runs.store.directory import CONFIG, RunFiles
from lovcli.runs.store.fitted import read_fit
from lovcli.runs.store.outputs import check_outputs, write_output
from lovcli.runs.store.reader import read_run
from lovcli.runs.store.spreadsheet import to_csv
from lovcli.runs.strict import about_inputs, about_runs, refuse_warnings
from lovcli.runs.surface import vol_surface
from lovcli.runs.universe import members_in, open_universe, run_folders
from lovcli.settings import resolve_settings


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
