"""What `--strict` refuses: any warning about an input that a command's result rests on."""

from collections.abc import Iterable, Mapping
from typing import Any

from lovcli.calibration.values import EVIDENCE
from lovcli.errors import InputError
from lovcli.progress import INPUT_WARNINGS
from lovcli.risk.universe import Universe
from lovcli.runs.steps.registry import BOOK


class StrictError(InputError):
    """Warnings that `--strict` made errors."""


def refuse_warnings(warnings: Iterable[str]) -> None:
    if texts := list(dict.fromkeys(warnings)):
        raise StrictError(
            "\n".join(["--strict makes these errors. Mend them, or leave it out:", *texts])
        )


def about_inputs(summaries: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The warnings about inputs in these summaries, which are by step."""
    found = list[str]()
    for step, summary in summaries.items():
        if step == BOOK:  # no later result rests on the book that was priced last
            continue
        # A run of an earlier release does not tell the two kinds apart.
        in_old_run = summary.get("warnings", ()) if step in ("ingest", *EVIDENCE) else ()
        found += summary.get(INPUT_WARNINGS, in_old_run)
    return found


def about_runs(universe: Universe, symbols: Iterable[str]) -> list[str]:
    """Those about the inputs that these underlyings' models were fitted to."""
    return [
        f"{universe.members[symbol].label}: {text}"
        for symbol in symbols
        for text in about_inputs(universe.run(symbol)[0].summary)
    ]
