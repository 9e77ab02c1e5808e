"""Checked, read-only access to the artifacts of finished steps."""

import json
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.chain import ChainFacts
from lovcli.runs.store.commands import command_for
from lovcli.runs.store.manifest import Record, checksum, read_manifest
from lovcli.runs.store.spreadsheet import from_csv


class CorruptArtifactError(InputError):
    """An artifact is missing, or is not what its step wrote."""

    def __init__(self, problem: str, command: str) -> None:
        super().__init__(problem, command)
        self.problem = problem
        self.command = command

    def __str__(self) -> str:
        return f"{self.problem}. Run {self.command} to make it again."


class RunReader:
    """Reads what the steps in `records` wrote. Every read is checked against its checksum."""

    def __init__(
        self, path: Path, records: Mapping[str, Record], held: Mapping[str, bytes] | None = None
    ) -> None:
        self.path = path
        self.held = held or {}
        """Artifacts that are not in the directory yet."""
        self.records = records

    def has(self, step: str) -> bool:
        """Whether the step is finished and current."""
        return step in self.records

    def summary(self, step: str) -> dict[str, Any]:
        """The summary of a step that `has` is true of."""
        return self.records[step].summary

    @cached_property
    def facts(self) -> ChainFacts:
        """All that is known of the chain besides its quotes."""
        return ChainFacts.model_validate_json(self.read_bytes("chain.json"))

    @cached_property
    def quotes(self) -> pd.DataFrame:
        """The quotes that `ingest` kept."""
        return self.read_parquet("quotes.parquet")

    def read_bytes(self, name: str) -> bytes:
        """An artifact, byte for byte."""
        for step, record in self.records.items():
            if name in record.artifacts:
                if name in self.held:
                    return self.held[name]
                return _read_artifact(self.path / name, record.artifacts[name], step)
        raise LookupError(f"none of the steps {list(self.records)} wrote {name}")

    def read_text(self, name: str) -> str:
        """A UTF-8 artifact."""
        return self.read_bytes(name).decode()

    def read_json(self, name: str) -> Any:
        """A JSON artifact."""
        return json.loads(self.read_bytes(name))

    def read_csv(self, name: str) -> pd.DataFrame:
        """A CSV artifact. Dates come back as ISO text."""
        return from_csv(self.read_bytes(name))

    def read_parquet(self, name: str) -> pd.DataFrame:
        """A Parquet artifact."""
        import pyarrow as pa
        import pyarrow.parquet as pq  # slow to import

        # pandas' reader starts Arrow's thread pools, and a process with threads is not forked.
        file = pq.ParquetFile(pa.BufferReader(self.read_bytes(name)), pre_buffer=False)
        table: pd.DataFrame = file.read(use_threads=False).to_pandas(use_threads=False)
        return table

    def verify(self) -> None:
        """Raise `CorruptArtifactError` unless every artifact is whole."""
        for record in self.records.values():
            for name in record.artifacts:
                self.read_bytes(name)


def read_run(path: Path) -> RunReader:
    """Open the finished steps of a run directory without locking or changing it."""
    manifest = read_manifest(path)
    if manifest is None:
        raise InputError(f"{path} holds no run. Give a folder that lovcli wrote.")
    finished = {name: record for name, record in manifest.steps.items() if record.finished}
    return RunReader(path, finished)


def _read_artifact(path: Path, expected_checksum: str, step: str) -> bytes:
    """The content of a file that `step` wrote, provided that it has not changed since."""
    try:
        data = path.read_bytes() if path.is_file() or not path.exists() else b""  # or it may hang
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
    else:
        if checksum(data) == expected_checksum:
            return data
        problem = "is corrupt or was edited"
    raise CorruptArtifactError(f"{path} {problem}", command_for(step, path.parent))
