"""What a book's marks were made by, so that they can be made again and checked."""

from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from lovcli.calibration.results import EVIDENCE
from lovcli.readers.tables.source import Frame
from lovcli.risk.universe import Universe
from lovcli.runs.scenarios import DAYS
from lovcli.runs.store.files import hash_of
from lovcli.runs.store.manifest import checksum
from lovcli.runs.store.reader import RunReader

Input = TypeVar("Input")

_OF_THE_FIT = ("ingest", *EVIDENCE, "localvol", "calibrate")


def hashes_of_run(run: RunReader) -> dict[str, str]:
    """Those of the files that it was fitted to, and its fit's, which takes in the settings too."""
    steps = [record for name, record in run.records.items() if name in _OF_THE_FIT]
    hashes = {name: x for step in steps for name, x in step.made_from.sources.items()}
    hashes["fit"] = checksum(" ".join(sorted(step.fingerprint for step in steps)).encode())
    return {name.removesuffix("_sha256"): digest for name, digest in hashes.items()}


def made_by(
    days: Iterable[Universe], symbols: Sequence[str], inputs: Mapping[str, object]
) -> dict[str, Any]:
    """The version, the seed and each input's SHA-256. `inputs` are those besides the runs."""
    hashes = {name: digest for name, given in inputs.items() if (digest := _hash(given))}
    seeds = {}
    for day in days:
        for symbol in symbols:
            label, member = f"{symbol} {day.markets.today}", day.members[symbol]
            hashes |= {f"{label} {name}": digest for name, digest in member.hashes.items()}
            seeds[label] = day.run(symbol)[1].pricing_seed
    seed = next(iter(seeds.values())) if len({*seeds.values()}) == 1 else seeds
    return {"made_by": {"version": version("lovcli"), "seed": seed, "sha256": hashes}}


def numbered(name: str, inputs: Sequence[Input]) -> dict[str, Input]:
    """Name the inputs of an option that may be repeated: the second is `name 2`."""
    return {f"{name} {n}".removesuffix(" 1"): given for n, given in enumerate(inputs, start=1)}


def _hash(given: object) -> str | None:
    """A backtest is known by its table of days, and a DataFrame by its text as CSV."""
    if isinstance(given, str | PathLike):
        return hash_of(Path(given, DAYS) if Path(given).is_dir() else Path(given))
    table = given.table if isinstance(given, Frame) else given
    return (
        checksum(table.to_csv().encode(errors="replace"))
        if isinstance(table, pd.DataFrame)
        else None
    )
