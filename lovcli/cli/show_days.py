"""Carry out a backtest or an explanation of P&L in view of the user."""

import sys
from collections.abc import Mapping
from contextlib import closing
from itertools import pairwise
from typing import Any

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from lovcli.cli.exits import Exit, say, worst_status
from lovcli.cli.render import Trimmed, render_rows
from lovcli.cli.terminal import Terminal, console_for
from lovcli.printable import printable
from lovcli.report.explained import PARTS
from lovcli.report.formats import counted, number, share
from lovcli.runs.backtest.execution import PAGE, BacktestRequest, execute_backtest
from lovcli.runs.reading import ExplainRequest, execute_explain
from lovcli.runs.store.manifest import json_bytes

_BAR_WIDTH = 44  # what is left of eighty columns beside the names and the amounts


def show_backtest(request: BacktestRequest, as_json: bool) -> Exit:
    """A day that is refused does not fail it. A fault or a missed `min_inside` does."""
    with closing(Terminal(show_summaries=False)) as terminal:
        summary = execute_backtest(request, terminal)
    _show(summary, None if as_json else _backtest(summary))
    if not as_json:
        say(f"The report is {request.each_day.run_dir / PAGE}")
    return worst_status({day["status"] for day in summary["skipped"]} - {"refused"})


def show_explained(request: ExplainRequest, as_json: bool) -> Exit:
    with closing(Terminal(show_summaries=False)) as terminal:
        summary = execute_explain(request, terminal)
    _show(summary, None if as_json else _explained(summary))
    return Exit.DONE


def _show(summary: Mapping[str, Any], for_people: RenderableType | None) -> None:
    if for_people is None:
        sys.stdout.write(json_bytes(summary).decode())
    else:
        console_for(sys.stdout).print(Trimmed(for_people))


def _explained(summary: Mapping[str, Any]) -> RenderableType:
    totals = summary.get("totals") or summary["partial_totals"]
    title = f"P&L on {printable(summary['symbol'])}, from {summary['since']} to {summary['date']}"
    return Group(
        Text(title, style="bold"),
        Text(
            f"The value went from {number(totals['value_before'])} to {number(totals['value'])}, "
            f"with {number(totals['cash'])} received in cash."
        ),
        *([render_rows(_money(lines))] if (lines := summary.get("by_underlying")) else []),
        *_waterfall(summary),
        Text(f"The P&L's standard error is {number(summary['std_error'])}."),
    )


def _money(lines: list[Mapping[str, Any]]) -> list[dict[str, Any]]:
    return [{name: each[name] for name in ("underlying", "pnl", "unexplained")} for each in lines]


def _backtest(summary: Mapping[str, Any]) -> RenderableType:
    worst = summary["worst_day"]
    lines: list[RenderableType] = [
        Text(f"{printable(summary['symbol'])}, {summary['first']} to {summary['last']}", "bold"),
        Text(
            f"{counted(summary['days'], 'day')} fitted and {len(summary['skipped'])} skipped. The "
            f"worst was {worst['date']}, with {share(worst['inside'])} inside bid and ask."
        ),
    ]
    if hedges := summary.get("hedges"):
        best = hedges["best_skew_stickiness"]
        gains = [
            {"delta": row["delta"]}
            | {name: number(row[name], "+.1%") for name in ("gain", "calls", "puts")}
            | {"95% interval": _interval(row, "+.1%")}
            for row in hedges["gains"]
        ]
        lines += [
            Text(f"\nGain over Black's delta, in {counted(hedges['moves'], 'move')}", "bold"),
            render_rows(gains),
            Text(
                f"Skew stickiness ended at {summary['last_skew_stickiness']:.2f}. The best in "
                f"hindsight was {number(best['estimate'])} ({_interval(best, '.2f')})."
            ),
        ]
    if book := summary.get("book"):
        lines += [Text("\nThe book", "bold"), *_waterfall(book)]
    return Group(*lines)


def _interval(figures: Mapping[str, Any], pattern: str) -> str:
    if figures["low"] is None:
        return "too few days for an interval"
    return f"{number(figures['low'], pattern)} to {number(figures['high'], pattern)}"


def _waterfall(summary: Mapping[str, Any]) -> list[RenderableType]:
    """Each part's bar starts where the last one ended."""
    totals = summary.get("totals") or summary["partial_totals"]
    ends = np.cumsum([0.0, *(totals[part] for part in PARTS)])
    spans = dict(zip(PARTS, pairwise(ends), strict=True))
    spans |= {name: (0.0, totals[name]) for name in ("pnl", "predicted")}
    low, high = np.min([*spans.values()]), np.max([*spans.values()])
    table = Table.grid(Column(style="cyan"), Column(justify="right"), Column(), padding=(0, 2))
    for name, span in spans.items():
        left, right = sorted(round(_BAR_WIDTH * (x - low) / (high - low or 1)) for x in span)
        mark, colour = ("+", "green") if totals[name] > 0 else ("-", "red")
        bar = Text(" " * left + (mark * (right - left) or "|"), colour if name in PARTS else "blue")
        table.add_row("P&L" if name == "pnl" else name, number(totals[name]), bar)
    lines: list[RenderableType] = [table]
    if summary["explained"] is not None:
        lines.append(Text(f"The Greeks explain {summary['explained']:.1%} of the rows' P&L."))
    if "partial_totals" in summary:
        lines.append(Text("These totals leave out the rows that are blank.", "yellow"))
    return lines
