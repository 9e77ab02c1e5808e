"""manifest.json: what each step was made from, and what it wrote."""

import functools
import hashlib
import json
import platform
import shlex
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, StringConstraints
from pydantic_core import to_json

from lovcli.errors import InputError
from lovcli.runs.store.upgrade import upgrade_settings, upgrade_summary

_NOT_BY_NAME_ALONE = {
    "ingest": "ingest CHAIN",
    "history": "calibrate --history FILE",
    "vix_options": "calibrate --vix-options FILE",
    "quotes": "calibrate --quotes FILE",
    "book": "price --contracts FILE",
}

FORMAT_VERSION = 5
MANIFEST = "manifest.json"
CHAIN = "chain_sha256"
"""The source of `ingest`."""

# Artifacts are deleted by name, so a manifest must not be able to name a file elsewhere.
FileName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]*$")]


def command_for(step: str, run_dir: Path | None = None) -> str:
    """In backquotes, and ready to paste once its capitals are filled in."""
    where = f" --run-dir {shlex.quote(str(run_dir))}" if run_dir else ""
    return f"`lovcli {_NOT_BY_NAME_ALONE.get(step, step)}{where}`"


class Provenance(BaseModel):
    """What a step is made from."""

    model_config = ConfigDict(frozen=True)

    settings: dict[str, Any]
    """The values themselves, not a hash, so that a later release can fill in its new defaults."""
    sources: dict[str, str]
    """Hashes of what came from outside the run directory."""
    steps: dict[str, str]
    """Fingerprints of the earlier steps that it used."""


class Record(BaseModel):
    """One step's entry. An unfinished one holds a point to resume from."""

    model_config = ConfigDict(frozen=True)

    finished: bool
    fingerprint: str
    """Stands for the provenance and the artifacts. Only ever compared, never worked out again."""
    made_from: Provenance
    artifacts: dict[FileName, str]
    """SHA-256 by file name."""
    summary: dict[str, Any]


class Manifest(BaseModel):
    """The one source of truth about a run directory."""

    model_config = ConfigDict(frozen=True)

    format_version: int
    versions: dict[str, str]
    """Of the packages that last wrote here. No step goes stale when they change."""
    steps: dict[str, Record]

    @property
    def artifacts(self) -> set[str]:
        """The names of all the files that steps wrote."""
        return {name for record in self.steps.values() for name in record.artifacts}

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return {name: record.summary for name, record in self.steps.items() if record.finished}


class DamagedManifestError(InputError):
    """The manifest is not one that lovcli wrote, or no longer."""


def new_manifest(steps: dict[str, Record]) -> Manifest:
    """A manifest of this release's format."""
    return Manifest(format_version=FORMAT_VERSION, versions=_package_versions(), steps=steps)


def new_record(
    provenance: Provenance, files: dict[str, bytes], summary: dict[str, Any] | None
) -> Record:
    """The record of a step that wrote `files`. It has no summary until it is finished."""
    artifacts = {name: checksum(data) for name, data in sorted(files.items())}
    return Record(
        finished=summary is not None,
        fingerprint=checksum(json_bytes([provenance, artifacts])),
        made_from=provenance,
        artifacts=artifacts,
        summary=json.loads(json_bytes(summary or {})),
    )


def read_manifest(folder: Path) -> Manifest | None:
    """The manifest in `folder`, or None if there is none."""
    path = folder / MANIFEST
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {content['format_version']}, and this lovcli reads "
                f"up to {FORMAT_VERSION}. Upgrade lovcli, or give another folder."
            )
        for step, record in content["steps"].items():
            record["made_from"]["settings"] = upgrade_settings(record["made_from"]["settings"])
            if record["finished"]:
                record["summary"] = upgrade_summary(step, record["summary"])
        return Manifest.model_validate(content)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the folder.") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise DamagedManifestError(
            f"{path} is corrupt, or is not lovcli's. Give another folder, or start this one "
            "afresh with `lovcli run CHAIN --force`."
        ) from None


def checksum(data: bytes) -> str:
    """SHA-256 in hexadecimal."""
    return hashlib.sha256(data).hexdigest()


def json_bytes(value: Any) -> bytes:
    """Strict JSON of models, dates and NumPy values too. What is not finite becomes null."""
    plain = json.loads(to_json(value, inf_nan_mode="null", fallback=lambda array: array.tolist()))
    # Escaped to ASCII, it can be printed in any locale and holds no control characters.
    return f"{json.dumps(plain, indent=2)}\n".encode()


@functools.cache
def _package_versions() -> dict[str, str]:
    packages = ("lovcli", "numba", "numpy", "pandas", "pyarrow", "scipy", "torch")
    return {"python": platform.python_version()} | {
        name: metadata.version(name) for name in packages
    }
