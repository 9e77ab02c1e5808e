"""What the commands that fit chains print: one run's steps, and a batch."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from itertools import pairwise
from pathlib import Path

from rich.text import Text

from lovcli.cli.options import Common
from lovcli.cli.process import Exit, say, worst_status
from lovcli.cli.terminal import Figures, Lines, Terminal, files, labelled, paragraphs, prose, table
from lovcli.report.findings import fit_to_marks, learned_from, marks_of, target_of, verdicts
from lovcli.report.formats import as_subject, counted, model_name, number, share
from lovcli.runs.batch import INDEX, TABLE, execute_batch
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request

Summary = Mapping[str, Figures]

_MOST_ROWS = 8  # of expiries: enough to see at which end of the chain the misses lie
_MOST_LISTED = 3
_GRADE_STYLES = {"good": "bold green", "fair": "bold yellow", "poor": "bold red"}


def show_run(request: Request, common: Common) -> Exit:
    """Bring a run up to date, and show what its steps found."""
    with closing(Terminal(common)) as terminal:
        outcome = execute(request, terminal)
        terminal.conclude(outcome.summary, partial(_brief_run, request, outcome.summary))
    if outcome.shortfall:
        say(outcome.shortfall)
    return Exit.MISSED_FIT if outcome.shortfall else Exit.DONE


def _brief_run(request: Request, summary: Summary, rows: int) -> Lines:
    """Tell what was read, what the last of the steps found, and where its files are."""
    steps, ingest = request.all_steps, summary["ingest"]
    marks, held = marks_of(summary), f"{ingest['exercise'].capitalize()} options"
    if marks.get("are_all"):
        held = f"{marks['kind']}s of {held}" if marks["kind"] == "mid" else "implied vols"
    title = f"{ingest['symbol']} on {ingest['quote_date']}, {held}"
    read = [line for step in steps if step in _READ for line in prose(_READ[step](summary[step]))]
    tell, names = _FOUND[request.steps[-1]]
    return paragraphs(
        prose(title, "bold") + read,
        tell(summary, rows),
        _floors({step: summary[step] for step in steps}),
        files({label: request.run_dir / name for label, name in names.items()}),
    )


def _kept(figures: Figures, noun: str = "quote") -> str:
    reasons = ", ".join(
        f"{count:,} {reason.replace('_', ' ')}"
        for reason, count in figures["rejected_by_reason"].items()
    )
    expiries = counted(figures["expiries"], "expiry", "expiries")
    kept = f"Kept {figures['kept']:,} of {counted(figures['read'], noun)}, in {expiries}."
    kept += f" Dropped: {reasons}." if reasons else ""
    if marks := figures.get("marks"):
        count = counted(marks["count"], marks["kind"])
        kept += f" The tolerance on the {count} is {marks['vol_tolerance']:g} vol points."
    if forwards := figures.get("understood", {}).get("forwards of the vols"):
        kept += f" The vols' forwards are {forwards}."
    return kept


def _closes(history: Figures) -> str:
    unused = history["understood"].get("not used")
    read = f"Read {counted(history['closes'], 'close')}, {history['first']} to {history['last']}."
    return f"{read} Not used: {unused}." if unused else read


def _quoted(quotes: Figures) -> str:
    unused = ", ".join(quotes["columns_not_used"])
    read = f"Read {counted(quotes['quotes'], 'quoted contract')}."
    return f"{read} Columns not used: {unused}." if unused else read


def _carry(local: Figures) -> str:
    source = "Implied by the options" if local["carry"] == "implied" else "Carry"
    text = (
        f"{source}: spot {number(local['spot'])}, rate {number(local['rate'], '.2%')}, "
        f"yield {number(local['yield'], '.2%')}."
    )
    if (spread := local.get("rate_spread")) is not None:
        text += f" The rate includes a fitted spread of {number(spread, '.2%')}."
    if dividends := local["dividends"]:
        text += f" With {counted(dividends, 'cash dividend')}."
    if earnings := local["earnings"]:
        moves = [f"{number(x['implied_move'], '.1%')} on {x['date']}" for x in earnings]
        more = f" and {len(moves) - _MOST_LISTED} more" if moves[_MOST_LISTED:] else ""
        text += f" Earnings moves: {', '.join(moves[:_MOST_LISTED])}{more}."
    return text


_READ: dict[str, Callable[[Figures], str]] = {
    "ingest": _kept,
    "history": _closes,
    "vix_options": lambda figures: _kept(figures, "VIX quote"),
    "quotes": _quoted,
    "localvol": _carry,
}


def _ingest(summary: Summary, rows: int) -> Lines:
    understood = summary["ingest"]["understood"].items()
    return [line for name, text in understood for line in labelled(name.capitalize(), text)]


def _localvol(summary: Summary, rows: int) -> Lines:
    local, marks = summary["localvol"], marks_of(summary)
    shares = (
        f"Local vol prices {share(local['inside'])} of the quotes {target_of(summary)}: "
        f"{share(local['inside_calls'])} of calls and {share(local['inside_puts'])} of puts."
    )
    lines = [] if marks.get("are_all") else prose(shares, "bold")
    return lines + prose(fit_to_marks(summary), "bold") if marks else lines


def _calibrate(summary: Summary, rows: int) -> Lines:
    fitted = summary["calibrate"]
    lines = prose(fitted.get("note") or f"Trained for {counted(fitted['epochs'], 'epoch')}.")
    lines += prose(learned_from(summary))
    if reached := fitted.get("skew_stickiness"):
        lines += prose(
            f"Skew stickiness is {reached['lowest']:.2f} to {reached['highest']:.2f} by maturity, "
            f"for a target of {reached['target']:g}."
        )
    if fitted["inside"] is not None:
        alone = f" (local vol: {share(fitted['lv_inside'])})" if "lv_inside" in fitted else ""
        inside = f"{share(fitted['inside'])} of the quotes {target_of(summary)}{alone}"
        lines += prose(f"The model prices {inside}.", "bold")
    return lines


def _simulate(summary: Summary, rows: int) -> Lines:
    simulated = summary["simulate"]
    size = f"{counted(simulated['paths'], 'path')} of {counted(simulated['steps'], 'step')}"
    error = number(simulated["martingale_error"], ".3%")
    lines = prose(f"Simulated {size}. Their mean is within {error} of the forward.")
    models = simulated["dynamics"]
    patterns = {"spot_vol_correlation": ".2f", "forward_vol": ".1%", "forward_skew": ".3f"}
    columns = {"": ["local vol" if x["model"] == "lv" else _model(summary) for x in models]} | {
        key.replace("_", " "): [number(x[key], pattern) for x in models]
        for key, pattern in (patterns | {"skew_stickiness": ".2f"}).items()
    }
    return paragraphs(lines, table(columns))


def _price(summary: Summary, rows: int) -> Lines:
    price, subject = summary["price"], as_subject(_model(summary))
    inside = round(price["inside"] * price["quotes"])
    return _verdicts(verdicts(summary, subject, inside, price["quotes"])) + prose(
        f"Local vol alone has {share(price['lv_inside'])} inside. The largest standard error is "
        f"{number(price['max_std_error'], ',.4f')}."
    )


def _report(summary: Summary, rows: int) -> Lines:
    report = summary["report"]
    remarks = (report[key] for key in ("contradictions", "learned_from", "model_effect"))
    return paragraphs(
        _expiries(report["expiries"], _model(summary), min(rows, _MOST_ROWS)),
        _verdicts(report["verdicts"]) + prose(" ".join(filter(None, remarks))),
    )


_FOUND: dict[str, tuple[Callable[[Summary, int], Lines], dict[str, str]]] = {
    "ingest": (_ingest, {"Kept": "quotes.parquet", "Dropped": "rejected.csv"}),
    "localvol": (_localvol, {"Surface": "localvol.parquet"}),
    "calibrate": (_calibrate, {"Model": "checkpoint.pt"}),
    "simulate": (_simulate, {"Paths": "paths.parquet"}),
    "price": (_price, {"Prices": "prices.csv"}),
    "report": (_report, {"Prices": "prices.csv", "Report": "report.html"}),
}
"""By step, the function that tells what it found, and the files to point to."""


def _model(summary: Summary) -> str:
    """Only `price` records the kind. Before it, dynamics are the mark of PDV."""
    if kind := summary.get("price", {}).get("model"):
        return model_name(kind)
    return "PDV" if "dynamics" in summary.get("calibrate", {}) else "the model"


def _verdicts(by_kind: Sequence[Figures]) -> Lines:
    return [
        line
        for x in by_kind
        for line in prose(x["text"], "bold", Text(f"{x['headline']} ", _GRADE_STYLES[x["grade"]]))
    ]


def _expiries(expiries: Sequence[Figures], model: str, rows: int) -> Lines:
    """Neighbours share a row if there are too many, so that every quote is counted."""
    rows = min(rows, len(expiries))
    groups = [
        expiries[a:b] for a, b in pairwise(n * len(expiries) // rows for n in range(rows + 1))
    ]
    counts = [sum(x["quotes"] for x in group) for group in groups]

    def inside(key: str) -> list[str]:
        totals = (sum(round(x[key] * x["quotes"]) for x in group) for group in groups)
        return [share(total / count) for total, count in zip(totals, counts, strict=True)]

    ends = ([group[0]["expiry"], group[-1]["expiry"]] for group in groups)
    misses = (max(filter(None, (x["worst_miss"] for x in group)), default=None) for group in groups)
    return table(
        {
            "expiry": [" to ".join(dict.fromkeys(pair)) for pair in ends],
            "quotes": [f"{count:,}" for count in counts],
            "local vol inside": inside("lv_inside"),
            f"{model} inside": inside("inside"),
            "worst miss": [number(miss, ",.3f") for miss in misses],
        },
        spare=["worst miss"],
    )


def _floors(summary: Summary) -> Lines:
    texts = []
    if floored := summary.get("simulate", {}).get("variance_floors"):
        texts.append(f"The variance was floored on {counted(floored, 'simulated step')}.")
    if raised := summary.get("price", {}).get("raised_to_floor"):
        texts.append(
            f"Simulation noise put {counted(raised, 'price')} under the intrinsic or European "
            "value, which is used instead."
        )
    return prose(" ".join(texts))


def show_batch(
    template: Request, workers: int | None, scheduler: str | None, common: Common
) -> Exit:
    """Run a batch and show its table. The exit status is that of its worst chain."""
    with closing(Terminal(common)) as terminal:
        summary = execute_batch(template, workers, scheduler, terminal)
        terminal.conclude(summary, partial(_brief_batch, template.run_dir, summary))
    return worst_status(summary["counts"])


def _brief_batch(folder: Path, summary: Figures, rows: int) -> Lines:
    """A table that is cut short keeps the chains that failed, and then the worst fits."""
    chains, rest = summary["chains"], len(summary["chains"]) - rows
    if rest > 0:
        chains = sorted(chains, key=lambda x: (not x["message"], x["inside"] or 0.0))[:rows]
    columns = {
        "chain": [x["name"] for x in chains],
        "status": [x["status"] for x in chains],
        "quotes": [number(x["quotes"], ",") for x in chains],
        "local vol inside": [share(x["lv_inside"]) for x in chains],
        "inside": [share(x["inside"]) for x in chains],
        "max std error": [number(x["max_std_error"], ",.4f") for x in chains],
    }
    more = f"... and {rest:,} more, none worse; the table has all." if rest > 0 else ""
    counts = ", ".join(f"{count:,} {status}" for status, count in summary["counts"].items())
    return paragraphs(
        table(columns, left=2) + prose(more, "dim"),
        prose(f"{counted(len(summary['chains']), 'chain')}: {counts}.", "bold"),
        files({"Table": folder / TABLE, "Index": folder / INDEX}),
    )
