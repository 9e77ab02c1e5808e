"""Write results that were made in memory as a run, as if its commands had made them."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from lovcli.calibration.values import Result
from lovcli.errors import InputError
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request
from lovcli.runs.steps.freshness import provenance_of
from lovcli.runs.steps.registry import STEPS
from lovcli.runs.store.directory import open_run, refuse_foreign_files
from lovcli.runs.store.fitted import result_files
from lovcli.runs.store.manifest import Record, new_record, read_manifest
from lovcli.settings import Settings

_REMEDY = "Save to a new or empty folder."


def save_run(
    path: Path,
    settings: Settings,
    results: Mapping[str, Result[object]],
    hashes: Mapping[str, Mapping[str, str]],
    inputs: Iterable[Path],
) -> None:
    """`hashes` are of each step's sources. No later output may replace one of the `inputs`."""
    records, files = dict[str, Record](), dict[str, bytes]()
    for name in filter(results.__contains__, STEPS):
        own = result_files(name, results[name])
        provenance = provenance_of(STEPS[name], settings.flat(), hashes[name], records)
        records[name] = new_record(provenance, own, results[name].summary)
        files |= own
    if not read_manifest(path):
        refuse_foreign_files(path, _REMEDY)
    with open_run(path, create=True, force=False) as directory:
        held = directory.manifest.steps
        if held and any(held.get(name) != record for name, record in records.items()):
            raise InputError(f"{path} holds another run. {_REMEDY}")
        if not held:
            directory.note_inputs(inputs)
            directory.commit(records, settings.model_dump(mode="json"), files)
            directory.log("saved from Python")
    if "price" in records:
        execute(Request(path, steps=("report",)))
