"""What a command asks for, and the settings and sources that follow from it."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from lovcli.calibration.results import EVIDENCE, HISTORY
from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.readers.chain.load import list_chains, valuation_date
from lovcli.readers.closes.history import OTHER_SPLITS
from lovcli.readers.dividends import dividends_symbol, read_dividends
from lovcli.readers.rates import read_rates
from lovcli.readers.tables.source import Frame, check_size
from lovcli.readers.vendors.records import Records
from lovcli.runs.config import read_saved
from lovcli.runs.steps import STEPS, WARM_START, WHOLE_RUN
from lovcli.runs.store.directory import CONFIG, RunDirectory
from lovcli.runs.store.manifest import CHAIN, Record, checksum, command_for, json_bytes
from lovcli.runs.store.reader import RunReader, read_run
from lovcli.runs.store.upgrade import hashed_reading
from lovcli.settings import Settings, merge, resolve_settings, with_default_model_for_evidence


class OtherChainError(InputError):
    """The run directory holds the run of another chain."""


@dataclass(frozen=True)
class Request:
    """Steps to bring up to date in one run directory."""

    run_dir: Path
    steps: tuple[str, ...] = WHOLE_RUN
    chain: Path | tuple[Path | Records, ...] | None = None
    """The chain's file or files, or its rows out of them, which `ingest` needs."""
    overrides: Mapping[str, Any] = field(default_factory=dict)
    """Nested settings, laid over those that the run has saved."""
    also_read: tuple[Path | None, ...] = ()
    """The command's other inputs, such as the file of its settings. No output may replace one."""
    dividends: Path | None = None
    """A file whose content becomes `market.dividends`."""
    rates: Path | None = None
    """A file whose curve of the valuation date becomes `market.rates`."""
    evidence: Mapping[str, Path] = field(default_factory=dict)
    """Files to learn the dynamics from, each under the name of the step that reads it."""
    warm_start: Path | None = None
    force: bool = False
    """Write into a folder that holds other files, or another chain's run."""
    strict: bool = False
    """Make an error of every warning about an input that the result rests on."""

    @property
    def chains(self) -> tuple[Path | Records, ...]:
        given = self.chain if isinstance(self.chain, tuple) else [self.chain]
        files = in_order(part for part in given if isinstance(part, Path))
        return *files, *(part for part in given if isinstance(part, Records))

    @property
    def chain_files(self) -> list[Path]:
        return [part for part in self.chains if isinstance(part, Path)]

    @property
    def files(self) -> list[Path]:
        """All the user's files that the command reads."""
        others = self.dividends, self.rates, *self.evidence.values(), *self.also_read
        return [*self.chain_files, *filter(None, others)]

    def check_files_exist(self) -> None:
        for chain in self.chain_files:
            check_chain_exists(chain)
        check_tables_exist(self.evidence)

    @property
    def all_steps(self) -> tuple[str, ...]:
        """`steps`, those that read the evidence, and the surface, whose long end uses closes."""
        steps = {*self.steps, *self.evidence, *(["localvol"] if HISTORY in self.evidence else [])}
        return tuple(name for name in STEPS if name in steps)


@dataclass(frozen=True)
class Inputs:
    """A request resolved against its run directory."""

    settings: Settings
    saved: Settings
    """The settings that the run goes on with if the command fails at once."""
    sources: dict[str, str]
    warm_start: RunReader | None
    replaces_run: bool
    """The directory holds another chain's run, of which only the method is kept."""


def resolve_inputs(request: Request, directory: RunDirectory) -> Inputs:
    """Work out the settings in force, and hash what comes from outside the run."""
    ingest = directory.manifest.steps.get("ingest")
    saved = read_saved(directory.path) if ingest and (directory.path / CONFIG).exists() else {}
    saved_before, saved = saved, _without_other_rates(saved, request)
    settings = resolve_settings(saved, request.overrides)
    sources, replaces_run = {}, False
    if request.chain:
        sources[CHAIN] = hash_chain(request.chains, settings)
        if ingest and not _is_same_chain(ingest, sources[CHAIN], settings):
            _check_may_replace(ingest, request)
            same_file = ingest.made_from.sources.get(CHAIN) == sources[CHAIN]
            had_evidence = not directory.manifest.steps.keys().isdisjoint(EVIDENCE)
            saved_before = saved = _without_chain_facts(saved, same_file, had_evidence)
            settings, replaces_run = resolve_settings(saved, request.overrides), True
    if ingest and not replaces_run and HISTORY not in request.evidence:
        _check_same_splits(directory.manifest.steps.get(HISTORY), settings)
    # Dividends and rates are saved inline, so that config.yaml repeats the run without their files.
    if request.dividends:
        dividends = read_dividends(request.dividends, settings.input)
        settings = resolve_settings(settings.model_dump(), {"market": {"dividends": dividends}})
        _check_whose_dividends(request.dividends, request, settings)
    if request.rates:
        date = valuation_date(request.chains, settings.input, settings.market)
        rates = read_rates(request.rates, settings.input, date)
        settings = resolve_settings(settings.model_dump(), {"market": {"rates": rates}})
    sources |= hash_evidence(request.evidence, settings)
    if request.evidence:
        settings = with_default_model_for_evidence(settings, request.overrides)
    warm_start = _open_warm_start(request.warm_start, request) if request.warm_start else None
    if warm_start:
        fingerprints = [record.fingerprint for record in warm_start.records.values()]
        sources[WARM_START] = checksum(json_bytes(fingerprints))
    return Inputs(settings, _valid_or(saved_before, settings), sources, warm_start, replaces_run)


def in_order(files: Iterable[Path]) -> tuple[Path, ...]:
    """Return each file once, in an order that does not depend on the one given."""
    distinct = {os.path.realpath(path): path for path in files}
    return tuple(sorted(distinct.values(), key=lambda path: (path.name, path)))


def check_chain_exists(chain: Path) -> None:
    """Refuse what is not a file. A pipe will not do, as a chain is read more than once."""
    if os.path.isdir(chain):  # noqa: PTH112
        raise InputError(f"{chain} is a folder. Name the files in it, as in {chain / '*.csv'}.")
    if not os.path.isfile(chain):  # noqa: PTH113
        raise InputError(f"There is no file {chain}. Give the path of an option chain.")


def given_evidence(*files: str | PathLike[str] | None) -> dict[str, Path]:
    """Return `Request.evidence` from a history, VIX options and quotes. Any may be None."""
    return {
        name: Path(file) for name, file in zip(EVIDENCE, files, strict=True) if file is not None
    }


def check_tables_exist(files: Mapping[str, Path | None]) -> None:
    """Refuse a path that leads to no file. Each is under the name of its option."""
    for name, path in files.items():
        if path and not path.is_file():
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"There is no file {path}. Give {flag} the path of a table.")


def hash_chain(parts: Iterable[Path | Frame | Records], settings: Settings) -> str:
    hashes = sorted(_hash_file(part, settings) for part in parts)
    return hashes[0] if len(hashes) == 1 else checksum(json_bytes(hashes))


def hash_evidence(evidence: Mapping[str, Path | Frame], settings: Settings) -> dict[str, str]:
    """Return a hash of each source together with the settings that it is read by."""
    reading = hashed_reading(settings.input.for_another_file())
    return {
        name: checksum(json_bytes([_hash_file(source, settings), reading]))
        for name, source in evidence.items()
    }


def _hash_file(path: Path | Frame | Records, settings: Settings) -> str:
    if isinstance(path, Records):  # without its lines, which move when the file gains other days
        path = Frame(path.name, path.cells.drop(columns="line").dropna(axis=1, how="all"))
    if isinstance(path, Frame):
        return checksum(path.table.to_csv().encode(errors="replace"))
    try:
        check_size(path.name, path.stat().st_size, settings.input.max_megabytes)
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _is_same_chain(ingest: Record, chain_hash: str, settings: Settings) -> bool:
    """Say whether the bytes are the same, and no other symbol or date is picked out of them."""
    now, then = settings.flat(), ingest.made_from.settings
    return ingest.made_from.sources.get(CHAIN) == chain_hash and all(
        now[key] in (None, then.get(key), ingest.summary.get(fact))
        for key, fact in (("market.symbol", "symbol"), ("market.date", "quote_date"))
    )


def _check_may_replace(ingest: Record, request: Request) -> None:
    if not request.force:
        symbol, date, file = (ingest.summary.get(key) for key in ("symbol", "quote_date", "file"))
        raise OtherChainError(
            f"{request.run_dir} holds the run of another chain ({symbol} on {date}, from {file} "
            "as it was then). Give another --run-dir, or add --force to replace that run."
        )


def _without_chain_facts(
    saved: dict[str, Any], same_file: bool, had_evidence: bool
) -> dict[str, Any]:
    """Keep the method of the old run, but nothing that came of its chain or of its other inputs.

    So `pdv` goes with the closes or quotes that select it.
    """
    dropped = ("history",) if same_file else ("history", "input")
    kept = {key: value for key, value in saved.items() if key not in dropped}
    market = saved.get("market", {})
    kept["market"] = {key: market[key] for key in ("carry", "vol_tolerance") if key in market}
    if had_evidence and saved.get("model", {}).get("kind") == "pdv":
        kept["model"] = {key: value for key, value in saved["model"].items() if key != "kind"}
    return kept


def _check_same_splits(history: Record | None, settings: Settings) -> None:
    """Refuse other splits, since the run would drop its closes as stale and go on without them."""
    key = "history.splits"
    if history and history.made_from.settings.get(key) != settings.flat()[key]:
        raise InputError(OTHER_SPLITS)


def _without_other_rates(saved: dict[str, Any], request: Request) -> dict[str, Any]:
    """A rate or a curve that the command gives replaces whichever of the two the run has."""
    given = request.overrides.get("market")
    given = given if isinstance(given, Mapping) else {}
    if request.rates or given.get("rates") or given.get("rate") is not None:
        return merge(saved, {"market": {"rate": None, "rates": ()}})
    return saved


def _check_whose_dividends(file: Path, request: Request, settings: Settings) -> None:
    if not (request.chain and (payer := dividends_symbol(file, settings.input))):
        return
    held = [settings.market.symbol]
    if not held[0]:
        held = [
            symbol for symbol, _ in list_chains(request.chains, settings.input, settings.market)
        ]
    if not any(symbol is None or roots.is_same(symbol, payer) for symbol in held):
        raise InputError(
            f"{file.name} holds dividends of {payer}, not {held[0]}. Give the chain's own."
        )


def _valid_or(saved: Mapping[str, Any], fallback: Settings) -> Settings:
    """A config.yaml that was edited by hand may be valid only with the command's overrides."""
    try:
        return resolve_settings(saved)
    except InputError:
        return fallback


def _open_warm_start(path: Path, request: Request) -> RunReader:
    if path.resolve() == request.run_dir.resolve():
        raise InputError("--warm-start names the run directory itself. Give an earlier run's.")
    run = read_run(path)
    needed = "localvol" if "localvol" in request.steps else "calibrate"
    if not run.has(needed):
        missing = (name for name in dict.fromkeys(("localvol", needed)) if not run.has(name))
        commands = ", then ".join(command_for(name, path) for name in missing)
        raise InputError(f"--warm-start {path} has no fit to start from. First run {commands}.")
    fit = {name: run.records[name] for name in ("ingest", "localvol", "calibrate") if run.has(name)}
    warm_start = RunReader(path, fit)
    warm_start.verify()
    return warm_start
