"""Results that a backtest keeps between commands, so that repeating one resumes it."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from lovcli.runs.store.directory import PRIVATE
from lovcli.runs.store.manifest import checksum, json_bytes
from lovcli.runs.store.spreadsheet import from_csv, to_csv
from lovcli.runs.store.writing import write_atomically, writing_to

Found = tuple[dict[str, Any], pd.DataFrame]
"""A summary and a table."""


def kept_or_made(folder: Path, name: str, made_from: object, make: Callable[[], Found]) -> Found:
    """What `make` gives, as it reads back from its file, whether it was made now or before."""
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
