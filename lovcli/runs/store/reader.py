"""Checked, read-only access to the artifacts of finished steps, on disk or in memory."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

import pandas as pd

from lovcli.calibration.results import (
    HISTORY,
    QUOTES,
    VIX_OPTIONS,
    Calibration,
    Fit,
    LocalVolFit,
    MarketData,
    Tables,
)
from lovcli.errors import InputError
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import PdePrices, Quotes
from lovcli.market.chain import ChainFacts
from lovcli.readers.tables.source import FileContent
from lovcli.report.contents import PricedBook, ReportedRun, Simulation
from lovcli.runs.store.manifest import Record, checksum, command_for, read_manifest
from lovcli.runs.store.spreadsheet import from_csv, to_csv
from lovcli.runs.store.upgrade import (
    lacks_long_end,
    upgrade_checkpoint,
    upgrade_surface,
    upgrade_table,
)
from lovcli.settings import Settings

if TYPE_CHECKING:
    from lovcli.localvol.long_end import LongEnd

FACTS, GIVEN_QUOTES, CHECKPOINT = "chain.json", "quoted_contracts.input", "checkpoint.pt"
LOCAL_VOL, MODEL_LOCAL_VOL = "localvol.json", "model_localvol.json"
# Tables that are large, or whose types must be kept. The others are CSV, for a spreadsheet.
_PARQUET = {
    *("quotes", "closes", "vix_quotes", "localvol", "curve", "implied_vol", "model_localvol"),
    *("model_curve", "paths", "occupation", "sensitivity", "boundary"),
}


class CorruptArtifactError(InputError):
    """An artifact is missing, or is not what its step wrote. The arguments are the problem, and
    the command that makes it again."""

    def __str__(self) -> str:
        return "{}. Run {} to make it again.".format(*self.args)


@dataclass(frozen=True)
class RunReader:
    """Reads what the steps in `records` wrote. A file is checked against its checksum."""

    path: Path
    records: Mapping[str, Record]
    held: Mapping[str, bytes] = field(default_factory=dict)
    """Artifacts that are in memory, and not in the directory."""
    quoted: pd.DataFrame | None = None
    """The quoted contracts, if a script gave them as a DataFrame."""

    def only(self, records: Mapping[str, Record]) -> "RunReader":
        return replace(self, records=records)

    def has(self, step: str) -> bool:
        return step in self.records

    def summary(self, step: str) -> dict[str, Any]:
        return self.records[step].summary

    @property
    def summaries(self) -> dict[str, dict[str, Any]]:
        return {step: record.summary for step, record in self.records.items()}

    @cached_property
    def facts(self) -> ChainFacts:
        return ChainFacts.model_validate_json(self.read_bytes(FACTS))

    @property
    def table_names(self) -> list[str]:
        files = (PurePath(file) for record in self.records.values() for file in record.artifacts)
        return [file.stem for file in files if file.name == _file_of(file.stem)]

    def table(self, name: str) -> pd.DataFrame:
        """Return a table in today's format. A CSV file's dates come back as ISO text."""
        data = self.read_bytes(_file_of(name))
        export = name.removeprefix("model_")
        if export in ("localvol", "curve") and lacks_long_end(self.summary("localvol")):
            from lovcli.localvol.tables import exports  # SciPy is slow to import

            file = LOCAL_VOL if export == name else MODEL_LOCAL_VOL
            return exports(read_local_vol(self, file))[export]
        table = from_parquet(data) if name in _PARQUET else from_csv(data)
        return upgrade_table(name, table, self.summary)

    def read_bytes(self, name: str) -> bytes:
        step = next((step for step, x in self.records.items() if name in x.artifacts), None)
        if step is None:
            raise LookupError(f"none of the steps {list(self.records)} wrote {name}")
        if name in self.held:
            return self.held[name]
        path, problem = self.path / name, "is corrupt or was edited"
        try:
            data = path.read_bytes() if path.is_file() or not path.exists() else b""  # a pipe hangs
            if checksum(data) == self.records[step].artifacts[name]:
                return data
        except OSError as error:
            problem = f"cannot be read ({error.strerror})"
        raise CorruptArtifactError(f"{path} {problem}", command_for(step, self.path))

    def verify(self) -> dict[str, bytes]:
        """Return every artifact, or raise `CorruptArtifactError` if one is not whole."""
        names = (name for record in self.records.values() for name in record.artifacts)
        return {name: self.read_bytes(name) for name in names}


def read_run(path: Path) -> RunReader:
    """Open the finished steps of a run directory without locking or changing it."""
    manifest = read_manifest(path)
    if manifest is None:
        raise InputError(f"{path} holds no run. Give a folder that lovcli wrote.")
    return RunReader(path, {name: x for name, x in manifest.steps.items() if x.finished})


def table_files(tables: Tables) -> dict[str, bytes]:
    """Return the artifacts that hold these tables."""
    return {
        _file_of(name): table.to_parquet(index=False) if name in _PARQUET else to_csv(table)
        for name, table in tables.items()
    }


def from_parquet(data: bytes) -> pd.DataFrame:
    """pandas' reader would start Arrow's thread pools, and a process with threads is not forked."""
    import pyarrow as pa
    import pyarrow.parquet as pq  # slow to import

    file = pq.ParquetFile(pa.BufferReader(data), pre_buffer=False)
    table: pd.DataFrame = file.read(use_threads=False).to_pandas(use_threads=False)
    return table


def _file_of(table: str) -> str:
    return f"{table}.parquet" if table in _PARQUET else f"{table}.csv"


def read_fit(run: RunReader) -> Fit:
    """Return all that a price rests on, from a run that has at least its surface."""
    european, calibration = run.table("european_quotes"), None
    prices = PdePrices(european["lv_price"].to_numpy(), european["lv_european"].to_numpy())
    if record := run.records.get("calibrate"):
        is_refitted = MODEL_LOCAL_VOL in record.artifacts
        refitted = read_local_vol(run, MODEL_LOCAL_VOL) if is_refitted else None
        checkpoint = upgrade_checkpoint(run.read_bytes(CHECKPOINT))
        calibration = Calibration(checkpoint, record.made_from.settings, refitted)
    local = LocalVolFit(read_local_vol(run), prices)
    return Fit(read_market_data(run), local, calibration, run.summaries)


def read_market_data(run: RunReader) -> MarketData:
    quoted: FileContent | pd.DataFrame | None = run.quoted if run.has(QUOTES) else None
    if run.has(QUOTES) and quoted is None:
        quoted = FileContent(GIVEN_QUOTES, run.read_bytes(GIVEN_QUOTES))
    vix_quotes = run.table("vix_quotes") if run.has(VIX_OPTIONS) else None
    return MarketData(run.facts, run.table("quotes"), read_closes(run), vix_quotes, quoted)


def read_closes(run: RunReader) -> pd.DataFrame | None:
    return run.table("closes") if run.has(HISTORY) else None


def read_local_vol(run: RunReader, file: str = LOCAL_VOL) -> LocalVol:
    return read_long_end(run, file).model


def read_fitted_surface(run: RunReader, file: str = LOCAL_VOL) -> LocalVol:
    """Return the fit as it was saved, which holds only up to its last expiry."""
    return LocalVol.from_dict(upgrade_surface(json.loads(run.read_bytes(file))))


def read_long_end(run: RunReader, file: str = LOCAL_VOL) -> "LongEnd":
    """Return the saved fit with its long end, which is thus the same for a run of any release."""
    from lovcli.localvol.long_end import extend  # SciPy is slow to import

    saved = read_fitted_surface(run, file)
    return extend(saved, run.facts, Quotes.from_frame(run.table("quotes"), False), read_closes(run))


def read_for_report(run: RunReader, settings: Settings) -> ReportedRun:
    """Return every table that the steps have to show. `price` must be one of them."""
    tables = {name: run.table(name) for name in run.table_names}
    quotes = Quotes.from_frame(tables["quotes"], american=False)
    # Local vol is judged by the same rules as the model was.
    local = tables["prices"]["lv_price"].to_numpy()
    prices = tables["prices"].assign(
        lv_inside=quotes.inside(local),
        lv_error_half_spreads=(local - quotes.mid) / quotes.half_spread,
        contradictory=tables["european_quotes"]["contradictory"],
    )

    def book(name: str, first_price: str) -> PricedBook | None:
        if name not in tables:
            return None
        # The user's columns are read again as written, so that trade 007 is not 7.0.
        n_terms = list(tables[name].columns).index(first_price)
        terms = from_csv(run.read_bytes(_file_of(name)), as_text=True).iloc[:, :n_terms]
        return PricedBook(terms.fillna(""), tables[name].iloc[:, n_terms:])

    simulation = None
    if run.has("simulate"):
        simulated = tables["paths"], tables["occupation"], tables["forward_smile"]
        simulation = Simulation(*simulated, tables.get("sensitivity"), tables.get("stickiness"))
    of_the_book = ("ladder", "hedge", "cashflows", "repayments", "stress", "vega_by_strike")
    optional = ("training", "history", "vix_tables", *of_the_book)
    return ReportedRun(
        summary=run.summaries,
        prices=prices,
        rejected=tables["rejected"],
        surface=tables["localvol"],
        smiles=tables["implied_vol"],
        curve=tables["curve"],
        long_end=read_long_end(run),
        boundary=tables["boundary"],
        spot_was_given=run.facts.spot_source != "parity",
        puts_shape_surface=settings.localvol.fit_to == "all",
        additive=settings.model.is_additive,
        simulation=simulation,
        book=book("book", "european_price"),
        quoted=book("quote_prices", "lv_price"),
        vix=tables.get("vix_prices"),
        **{name: tables.get(name) for name in optional},
    )
