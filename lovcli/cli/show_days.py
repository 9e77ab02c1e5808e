"""Carry out a backtest or an explanation of P&L in view of the user."""

from collections.abc import Mapping
from contextlib import closing
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from rich.text import Text

from lovcli.cli.brief import Lines, files, paragraphs, prose, table
from lovcli.cli.exits import Exit, worst_status
from lovcli.cli.options import Common
from lovcli.cli.terminal import Terminal
from lovcli.report.explained import PARTS
from lovcli.report.formats import counted, money, number, share
from lovcli.runs.backtest.execution import PAGE, BacktestRequest, execute_backtest
from lovcli.runs.reading import ExplainRequest, execute_explain

_BAR_WIDTH = 44  # what is left of eighty columns beside the names and the amounts


def show_backtest(request: BacktestRequest, common: Common) -> Exit:
    """A day that is refused does not fail it. A fault or a missed `min_inside` does."""
    with closing(Terminal(common)) as terminal:
        summary = execute_backtest(request, terminal)
    terminal.conclude(summary, lambda rows: _backtest(request.each_day.run_dir, summary))
    return worst_status({day["status"] for day in summary["skipped"]} - {"refused"})


def show_explained(request: ExplainRequest, common: Common) -> Exit:
    with closing(Terminal(common)) as terminal:
        summary = execute_explain(request, terminal)
    terminal.conclude(summary, partial(_explained, request, summary))
    return Exit.DONE


def _explained(request: ExplainRequest, summary: Mapping[str, Any], rows: int) -> Lines:
    totals = summary.get("totals") or summary["partial_totals"]
    title = f"P&L on {summary['symbol']}, from {summary['since']} to {summary['date']}"
    change = (
        f"The value went from {money(totals['value_before'])} to {money(totals['value'])}, "
        f"with {money(totals['cash'])} received in cash."
    )
    return paragraphs(
        prose(title, "bold") + prose(change),
        _by_underlying(summary["by_underlying"], rows) if "by_underlying" in summary else [],
        _waterfall(summary) + prose(f"The P&L's standard error is {number(summary['std_error'])}."),
        files({"Rows": request.out, "Report": request.report}),
    )


def _by_underlying(lines: list[Mapping[str, Any]], rows: int) -> Lines:
    """A table that is cut short keeps the largest gains and losses."""
    if (rest := len(lines) - rows) > 0:
        lines = sorted(lines, key=lambda line: -abs(line["pnl"]))[:rows]
    columns = {
        "underlying": [line["underlying"] for line in lines],
        "P&L": [number(line["pnl"]) for line in lines],
        "unexplained": [number(line["unexplained"]) for line in lines],
    }
    more = f"... and {rest:,} smaller; --verbose shows all." if rest > 0 else ""
    return table(columns) + prose(more, "dim")


def _backtest(folder: Path, summary: Mapping[str, Any]) -> Lines:
    worst, book = summary["worst_day"], summary.get("book")
    days = (
        f"{counted(summary['days'], 'day')} fitted and {len(summary['skipped'])} skipped. The "
        f"worst was {worst['date']}, with {share(worst['inside'])} inside bid and ask."
    )
    title = f"{summary['symbol']}, {summary['first']} to {summary['last']}"
    return paragraphs(
        prose(title, "bold") + prose(days),
        _hedges(summary) if summary.get("hedges") else [],
        prose("The book", "bold") + _waterfall(book) if book else [],
        files({"Report": folder / PAGE}),
    )


def _hedges(summary: Mapping[str, Any]) -> Lines:
    hedges = summary["hedges"]
    best, gains = hedges["best_skew_stickiness"], hedges["gains"]
    columns = (
        {"delta": [row["delta"] for row in gains]}
        | {key: [number(row[key], "+.1%") for row in gains] for key in ("gain", "calls", "puts")}
        | {"95% interval": [_interval(row, "+.1%") for row in gains]}
    )
    return [
        *prose(f"Gain over Black's delta, in {counted(hedges['moves'], 'move')}", "bold"),
        *table(columns),
        *prose(
            f"Skew stickiness ended at {summary['last_skew_stickiness']:.2f}. The best in "
            f"hindsight was {number(best['estimate'])} ({_interval(best, '.2f')})."
        ),
    ]


def _interval(figures: Mapping[str, Any], pattern: str) -> str:
    if figures["low"] is None:
        return "too few days for an interval"
    return f"{number(figures['low'], pattern)} to {number(figures['high'], pattern)}"


def _waterfall(summary: Mapping[str, Any]) -> Lines:
    """Each part's bar starts where the last one ended."""
    totals = summary.get("totals") or summary["partial_totals"]
    ends = np.cumsum([0.0, *(totals[part] for part in PARTS)])
    spans = dict(zip(PARTS, pairwise(ends), strict=True))
    spans |= {name: (0.0, totals[name]) for name in ("pnl", "predicted")}
    low, high = np.min([*spans.values()]), np.max([*spans.values()])
    lines, width = [], max(len(number(totals[name])) for name in spans)
    for name, span in spans.items():
        left, right = sorted(round(_BAR_WIDTH * (x - low) / (high - low or 1)) for x in span)
        mark, colour = ("+", "green") if totals[name] > 0 else ("-", "red")
        bar = Text(" " * left + (mark * (right - left) or "|"), colour if name in PARTS else "blue")
        label = ("P&L" if name == "pnl" else name).ljust(max(map(len, spans)))
        lines.append(Text.assemble((label, "cyan"), f"  {number(totals[name]):>{width}}  ", bar))
    if summary["explained"] is not None:
        lines.append(Text(f"The Greeks explain {summary['explained']:.1%} of the rows' P&L."))
    if "partial_totals" in summary:
        lines.append(Text("These totals leave out the rows that are blank.", "yellow"))
    return lines
