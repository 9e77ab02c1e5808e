"""The steps of a run: what each one does, and in `STEPS` their order and what they depend on.

A step imports its numerical code only when it runs, since SciPy and torch take seconds to load.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from lovcli.calibration.results import EVIDENCE, HISTORY, QUOTES, VIX_OPTIONS, Result, SharedWork
from lovcli.errors import InputError, printable
from lovcli.market.chain import Chain, are_marks, are_vols
from lovcli.market.fixings import Market
from lovcli.products.book import read_book
from lovcli.progress import StepLog
from lovcli.readers.books.vocabulary import SIZES
from lovcli.readers.chain.load import load_chain, read_vix_chain
from lovcli.readers.closes.history import read_history
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.source import FileContent, Frame, read_file, with_index_as_columns
from lovcli.readers.vendors.parts import Part
from lovcli.report.findings import find
from lovcli.report.pages import render_page
from lovcli.runs.store import reader
from lovcli.runs.store.manifest import CHAIN, json_bytes
from lovcli.runs.store.reader import RunReader, read_fit, table_files
from lovcli.runs.store.upgrade import upgrade_checkpoint
from lovcli.settings import Settings, is_under

Summary = dict[str, Any]

BOOK = "book"
WARM_START = "warm_start"
PAGE = "report.html"


@dataclass
class Context:
    """All that a step is given. What it writes joins the run all at once, when it returns."""

    run: RunReader
    """Only the steps that it depends on, so that nothing it rests on can change unnoticed."""
    whole_run: RunReader
    """Every current step, for a check that leaves no trace in what this one keeps."""
    settings: Settings
    log: StepLog
    shared: SharedWork
    chain: Sequence[Part]
    evidence: Mapping[str, Path | Frame]
    warm_start: RunReader | None = None
    checkpoint: bytes | None = None
    """The last one of an interrupted attempt that was made from the same things."""
    save_checkpoint: Callable[[bytes], None] | None = None
    """Writes at once the point to resume from, in case the step is cut short."""
    draws_page: bool = True
    written: dict[str, bytes] = field(default_factory=dict)

    def keep(self, result: Result[object]) -> Summary:
        """Write the result's tables, and return its summary."""
        self.written |= table_files(result.tables)
        return result.summary


def _ingest(context: Context) -> Summary:
    """Read a chain, which may come in several parts, and keep its sound quotes."""
    parts, settings = context.chain, context.settings
    if not parts:
        raise InputError("ingest needs a chain file. Give its path.")
    chain = load_chain(parts, settings.input, settings.market, settings.filters)
    if chain.vols is not None or "mid" in chain.quotes:
        from lovcli.localvol.fit.marks import with_marks_as_quotes

        chain = with_marks_as_quotes(chain, settings.market.vol_tolerance, settings.filters)
    context.log.warn(*chain.warnings)
    context.written |= table_files({"quotes": chain.quotes, "rejected": chain.rejected})
    context.written[reader.FACTS] = json_bytes(chain.facts)
    names = listed((part.name for part in parts), most=3) if parts[1:] else parts[0].name
    return {
        "file": printable(names),
        **{
            name: getattr(chain.facts, name)
            for name in ("symbol", "quote_date", "spot", "exercise")
        },
        **_counts(chain),
        **_marks(chain),
        "understood": chain.understood,
    }


def _marks(chain: Chain) -> Summary:
    """Count the quotes that were given as vols or mids, if there are any."""
    count, vols = int(are_marks(chain.quotes).sum()), are_vols(chain.quotes).sum()
    kind = "vol" if vols == count else "mark" if vols else "mid"
    marks = {"kind": kind, "count": count, "vol_tolerance": chain.facts.vol_tolerance}
    return {"marks": marks} if count else {}


def _history(context: Context) -> Summary:
    source, settings = context.evidence[HISTORY], context.settings
    history = read_history(source, settings.input, context.run.facts, settings.history.splits)
    context.log.warn(*history.warnings)
    context.written |= table_files({"closes": history.closes})
    dates = history.closes["date"]
    return {
        "file": printable(source.name),
        "closes": len(dates),
        "first": dates.iloc[0],
        "last": dates.iloc[-1],
        "understood": history.understood,
    }


def _vix_options(context: Context) -> Summary:
    source = context.evidence[VIX_OPTIONS]
    chain = read_vix_chain(source, context.settings.input, context.run.facts)
    context.log.warn(*(f"{printable(source.name)}: {warning}" for warning in chain.warnings))
    context.written |= table_files({"vix_quotes": chain.quotes, "vix_rejected": chain.rejected})
    return {"file": printable(source.name), **_counts(chain)}


def _counts(chain: Chain) -> Summary:
    return {
        "expiries": chain.quotes["expiry"].nunique(),
        "read": chain.rows_read,
        "kept": len(chain.quotes),
        "rejected": len(chain.rejected),
        "rejected_by_reason": chain.rejected["reason"].value_counts().to_dict(),
    }


def _quotes(context: Context) -> Summary:
    """Check bids and asks on the user's own kinds of contract, and keep them as they were given."""
    source, reading, facts = context.evidence[QUOTES], context.settings.input, context.run.facts
    given: FileContent | pd.DataFrame
    if isinstance(source, Frame):
        given = with_index_as_columns(source.table)
        context.written[reader.GIVEN_QUOTES] = given.to_csv(index=False).encode()
    else:
        given = FileContent(source.name, read_file(source, reading.max_megabytes))
        context.written[reader.GIVEN_QUOTES] = given.content
    # The closes serve only the check: what this step keeps must outlive them.
    market = Market(facts, facts.spot, reader.read_closes(context.whole_run))
    book = read_book(given, reading, market, quoted=True)
    context.log.warn(*book.warnings)
    unused = [*map(printable, book.unused_columns), *(name for name in SIZES if name in book.cells)]
    name = printable(source.name)
    return {"file": name, "quotes": len(book.contracts), "columns_not_used": unused}


def _localvol(context: Context) -> Summary:
    from lovcli.calibration.local_vol import fit_local_vol

    data = reader.read_market_data(context.run)
    earlier = read_fit(context.warm_start) if context.warm_start else None
    fitted = fit_local_vol(data, context.settings, context.log, earlier)
    context.written[reader.LOCAL_VOL] = json_bytes(fitted.value.model.to_dict())
    return context.keep(fitted)


def with_new_long_end(run: RunReader) -> tuple[Summary, dict[str, bytes]]:
    """Return the summary and the files of the run's `localvol` step, for the run's closes."""
    from lovcli.localvol.tables import exports

    long_end, files = reader.read_long_end(run), run.only({"localvol": run.records["localvol"]})
    summary = run.summary("localvol") | {"long_end": long_end.assumed}
    return summary, files.verify() | table_files(exports(long_end.model))


def _calibrate(context: Context) -> Summary:
    from lovcli.calibration.calibrate import calibrate_model

    fitted = calibrate_model(
        read_fit(context.run),
        context.settings,
        context.log,
        context.shared,
        earlier=read_fit(context.warm_start) if context.warm_start else None,
        resume_from=upgrade_checkpoint(context.checkpoint) if context.checkpoint else None,
        on_checkpoint=context.save_checkpoint,
    )
    context.written[reader.CHECKPOINT] = fitted.value.checkpoint
    if refitted := fitted.value.local_vol:
        context.written[reader.MODEL_LOCAL_VOL] = json_bytes(refitted.to_dict())
    return context.keep(fitted)


def _simulate(context: Context) -> Summary:
    from lovcli.runs.simulations import simulate_model

    fit = read_fit(context.run)
    return context.keep(simulate_model(fit, context.settings, context.log, context.shared))


def _price(context: Context) -> Summary:
    from lovcli.runs.simulations import price_chain

    fit = read_fit(context.run)
    return context.keep(price_chain(fit, context.settings, context.log, context.shared))


def _report(context: Context) -> Summary:
    reported = reader.read_for_report(context.run, context.settings)
    findings = find(reported)
    if not context.draws_page:
        return findings
    context.written[PAGE] = render_page(reported, findings).encode()
    return findings | {"page": PAGE}


@dataclass(frozen=True)
class Step:
    """A step is made again when anything that it lists here has changed."""

    run: Callable[[Context], Summary] | None
    """None for the book, which is recorded like a step but made by a command of its own."""
    settings: tuple[str, ...] = ()
    """Sections or dotted keys. Those of the steps before it count without being listed."""
    excluded: tuple[str, ...] = ()
    """Keys in those sections that have no bearing on its result."""
    sources: tuple[str, ...] = ()
    """What it takes from outside the run directory."""
    needs: tuple[str, ...] = ()
    """Steps that must be finished and current."""
    uses: tuple[str, ...] = ()
    """Steps that it reads if they are finished and current."""
    uses_torch: bool = False

    def own_settings(self, flat: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of the dotted settings that this step depends on."""
        return {
            key: value
            for key, value in flat.items()
            if is_under(key, self.settings) and not is_under(key, self.excluded)
        }


def _monte_carlo(run: Callable[[Context], Summary]) -> Step:
    only_for_books = (
        *("spot_moves", "vol_moves", "skew_stickiness", "greeks"),
        *("funding_spread", "correlation_skew", "var_level"),
    )
    return Step(
        run,
        settings=("model", "simulation", "pricing", "seed", "device"),
        excluded=tuple(f"pricing.{name}" for name in only_for_books),
        needs=("localvol",),
        uses=("calibrate", *EVIDENCE),
        uses_torch=True,
    )


STEPS: dict[str, Step] = {
    "ingest": Step(
        _ingest,
        settings=("input", "market", "filters"),
        excluded=("market.carry", "input.contract_columns", "input.ignored_columns"),
        sources=(CHAIN,),
    ),
    HISTORY: Step(_history, ("history.splits",), sources=(HISTORY,), needs=("ingest",)),
    VIX_OPTIONS: Step(_vix_options, sources=(VIX_OPTIONS,), needs=("ingest",)),
    QUOTES: Step(_quotes, sources=(QUOTES,), needs=("ingest",)),
    "localvol": Step(
        _localvol,
        ("market.carry", "localvol"),
        sources=(WARM_START,),
        needs=("ingest",),
        uses=(HISTORY,),
    ),
    "calibrate": Step(
        _calibrate,
        settings=("model", "simulation", "calibration", "history", "seed"),
        excluded=("calibration.min_inside", "simulation.sample_paths"),
        sources=(WARM_START,),
        needs=("localvol",),
        uses=EVIDENCE,
        uses_torch=True,
    ),
    "simulate": _monte_carlo(_simulate),
    "price": _monte_carlo(_price),
    BOOK: Step(
        None,
        settings=("model", "simulation"),
        sources=("book.csv",),
        needs=("localvol",),
        uses=("calibrate", *EVIDENCE),
    ),
    "report": Step(_report, needs=("price",), uses=("calibrate", "simulate", BOOK)),
}

WHOLE_RUN = tuple(name for name in STEPS if name not in (*EVIDENCE, BOOK))
