"""Checked, read-only access to the artifacts of finished steps."""

import json
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from lovcli.calibration.results import (
    HISTORY,
    QUOTES,
    VIX_OPTIONS,
    Calibration,
    Fit,
    LocalVolFit,
    MarketData,
    Result,
)
from lovcli.errors import InputError
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import PdePrices
from lovcli.market.chain import ChainFacts
from lovcli.readers.tables.source import FileContent
from lovcli.runs.store.manifest import Record, checksum, command_for, json_bytes, read_manifest
from lovcli.runs.store.spreadsheet import from_csv, to_csv
from lovcli.runs.store.upgrade import upgrade_checkpoint, upgrade_surface, upgrade_table

CHECKPOINT = "checkpoint.pt"
_LOCAL_VOL, _MODEL_LOCAL_VOL = "localvol.json", "model_localvol.json"
_EUROPEAN_QUOTES, _GIVEN_QUOTES = "european_quotes.csv", "quoted_contracts.input"
# Tables that are large, or whose types must be kept. The others are CSV, for a spreadsheet.
_PARQUET = {
    *("quotes", "closes", "vix_quotes", "localvol", "curve", "implied_vol", "model_localvol"),
    *("model_curve", "paths", "occupation", "sensitivity", "boundary"),
}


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
        return read_table(self, "quotes")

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


def result_files(step: str, result: Result[object]) -> dict[str, bytes]:
    """The artifacts that hold a step's value and tables."""
    files = {
        _file_of(name): table.to_parquet(index=False) if name in _PARQUET else to_csv(table)
        for name, table in result.tables.items()
    }
    match result.value:
        case MarketData(facts=facts):
            files["chain.json"] = json_bytes(facts)
        case FileContent(content=content):
            files[_GIVEN_QUOTES] = content
        case pd.DataFrame() as quoted if step == QUOTES:
            files[_GIVEN_QUOTES] = quoted.to_csv(index=False).encode()
        case LocalVolFit(model=model):
            files[_LOCAL_VOL] = json_bytes(model.to_dict())
        case Calibration(checkpoint=checkpoint, local_vol=refitted):
            files[CHECKPOINT] = checkpoint
            if refitted:
                files[_MODEL_LOCAL_VOL] = json_bytes(refitted.to_dict())
    return files


def read_fit(run: RunReader) -> Fit:
    """From a run that has at least its surface."""
    european = run.read_csv(_EUROPEAN_QUOTES)
    prices = PdePrices(european["lv_price"].to_numpy(), european["lv_european"].to_numpy())
    return Fit(
        read_market_data(run),
        LocalVolFit(read_local_vol(run), prices),
        _read_calibration(run) if run.has("calibrate") else None,
        {step: run.summary(step) for step in run.records},
    )


def read_market_data(run: RunReader) -> MarketData:
    return MarketData(
        run.facts,
        run.quotes,
        read_closes(run),
        run.read_parquet("vix_quotes.parquet") if run.has(VIX_OPTIONS) else None,
        FileContent(_GIVEN_QUOTES, run.read_bytes(_GIVEN_QUOTES)) if run.has(QUOTES) else None,
    )


def read_closes(run: RunReader) -> pd.DataFrame | None:
    return read_table(run, "closes") if run.has(HISTORY) else None


def read_local_vol(run: RunReader) -> LocalVol:
    return LocalVol.from_dict(upgrade_surface(run.read_json(_LOCAL_VOL)))


def read_results(run: RunReader, fit: Fit) -> dict[str, Result[object]]:
    """Results from which `result_files` would write the run again, less its report."""
    data = fit.data
    values = {
        "ingest": data,
        QUOTES: data.quoted,
        "localvol": fit.local,
        "calibrate": fit.calibration,
    }
    return {
        step: Result(
            values.get(step),
            record.summary,
            {name: read_table(run, name, as_text=True) for name in table_names([record])},
        )
        for step, record in run.records.items()
        if step != "report"
    }


def table_names(records: Iterable[Record]) -> list[str]:
    files = (PurePath(file) for record in records for file in record.artifacts)
    return [file.stem for file in files if file.name == _file_of(file.stem)]


def read_table(run: RunReader, name: str, as_text: bool = False) -> pd.DataFrame:
    file = _file_of(name)
    table = run.read_parquet(file) if name in _PARQUET else from_csv(run.read_bytes(file), as_text)
    return upgrade_table(name, table, run.summary)


def as_stored(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """A copy of the table with the types that its file would give it, such as text for a date."""
    return table.copy() if name in _PARQUET else from_csv(to_csv(table))


def _file_of(table: str) -> str:
    return f"{table}.parquet" if table in _PARQUET else f"{table}.csv"


def _read_calibration(run: RunReader) -> Calibration:
    record, refitted = run.records["calibrate"], None
    if _MODEL_LOCAL_VOL in record.artifacts:
        refitted = LocalVol.from_dict(upgrade_surface(run.read_json(_MODEL_LOCAL_VOL)))
    checkpoint = upgrade_checkpoint(run.read_bytes(CHECKPOINT))
    return Calibration(checkpoint, record.made_from.settings, refitted)
