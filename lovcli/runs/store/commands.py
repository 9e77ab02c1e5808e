"""The command that makes each step, for messages that send the user to it."""

import shlex
from pathlib import Path

_NOT_BY_NAME_ALONE = {
    "ingest": "ingest CHAIN",
    "history": "calibrate --history FILE",
    "vix_options": "calibrate --vix-options FILE",
    "quotes": "calibrate --quotes FILE",
    "book": "price --contracts FILE",
}


def command_for(step: str, run_dir: Path | None = None) -> str:
    """In backquotes, and ready to paste once its capitals are filled in."""
    where = f" --run-dir {shlex.quote(str(run_dir))}" if run_dir else ""
    return f"`lovcli {_NOT_BY_NAME_ALONE.get(step, step)}{where}`"
