"""The pages of a run, of a book over several runs, and of a batch. None needs another file."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from lovcli.cores import on_second_core
from lovcli.report.contents import RISKS, ReportedRun, positions, relative_effect
from lovcli.report.figures import book, dynamics, local_vol, quotes
from lovcli.report.figures.book import MOST_CONTRACTS, ladder_panel, repayment_chart, vega_panel
from lovcli.report.figures.plot import THEME, Chart
from lovcli.report.findings import SCALES, misses, model_improves_fit
from lovcli.report.formats import counted, harmless, money, number, share, text, unit_price

_BY_UNDERLYING = (
    *("contracts", "value", "hedge_delta", "cash_hedge_delta"),
    *("market_vega", "overnight_theta", "correlation_risk"),
)
"""The totals that a desk looks at first."""

_OF_THE_RUN = (
    quotes.prices,
    quotes.gaps_to_mid,
    quotes.smiles,
    quotes.errors,
    local_vol.surface,
    local_vol.clock,
    local_vol.carry,
    local_vol.long_end,
    local_vol.boundary,
    dynamics.training,
    book.book,
    book.repayments,
    book.vega_by_expiry,
    book.vega_by_strike,
    book.ladder,
    dynamics.history,
    dynamics.vix_futures,
    dynamics.vix_smiles,
    dynamics.vix_tables,
    dynamics.vix_slopes,
)
_OF_THE_SIMULATION = (
    dynamics.sensitivity,
    dynamics.paths,
    dynamics.forward_smile,
    dynamics.stickiness,
)


def render(template: str, **values: Any) -> str:
    """Fill a template. Every value is escaped, since symbols and file names come from outside."""
    return _environment().get_template(template).render(values)


def render_with_charts(template: str, **values: Any) -> str:
    """Fill a template that ends with charts.html, which holds all that drawing needs."""
    plotly = (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
    return render(template, theme=THEME, plotly=plotly, **values)


@cache
def _environment() -> Environment:
    """Return the one environment, which keeps its templates: compiling them is slow."""
    environment = Environment(
        loader=PackageLoader("lovcli.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_as_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        f.__name__: f for f in (counted, money, number, share, text, unit_price)
    }
    environment.globals["RISKS"] = RISKS
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def _as_shown(value: Any) -> Any:
    """Make text harmless. Markup passes, since what went into it has already been through here."""
    return harmless(value) if isinstance(value, str) and not hasattr(value, "__html__") else value


def render_page(run: ReportedRun, findings: Mapping[str, Any]) -> str:
    """Return the run's report, given what `findings.find` made of the run."""
    return render_with_charts(
        "report.html",
        run=run,
        findings=findings,
        scales=SCALES,
        warnings=[
            (step, warning)
            for step, summary in run.summary.items()
            for warning in summary["warnings"]
        ],
        model_improves_fit=model_improves_fit(run),
        misses=misses(run.prices),
        rejected=_rarest_first(run.rejected),
        positions=_positions(run),
        most_contracts=MOST_CONTRACTS,
        charts=on_second_core(lambda: draw_charts(run), meanwhile=_compile_the_report),
    )


def _compile_the_report() -> None:
    """Compile the templates, which takes about as long as drawing the charts."""
    for name in _environment().list_templates(filter_func=lambda name: "sections/" in name):
        _environment().get_template(name)


def draw_charts(run: ReportedRun) -> dict[str, Chart]:
    """Each chart is named after the function that draws it."""
    charts = {draw.__name__: draw(run) for draw in _OF_THE_RUN}
    if run.simulation:
        charts |= {draw.__name__: draw(run, run.simulation) for draw in _OF_THE_SIMULATION}
    return charts


def _positions(run: ReportedRun) -> pd.DataFrame | None:
    if run.book is None:
        return None
    has_totals = bool({"totals", "partial_totals"} & run.summary["book"].keys())
    return positions(run.book, is_sized=has_totals and "value" in run.book.prices)


def _rarest_first(rejected: pd.DataFrame) -> pd.DataFrame:
    """Sort the rows so that one crossed quote is not lost under a thousand wide ones."""
    counts = rejected["reason"].map(rejected["reason"].value_counts())
    return rejected.assign(count=counts).sort_values(["count", "reason", "line"])


def render_several(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    """Return one self-contained page, from what `lovcli price` found."""
    risks: Chart = {symbol: [] for symbol in summary["underlyings"]}
    for symbol, figures in summary["underlyings"].items():
        if figures.get("vega_by_expiry"):
            risks[symbol].append(vega_panel(figures["vega_by_expiry"], "Market vega by expiry"))
        if (vegas := tables.get("vega_by_strike")) is not None:
            of_name = vegas[vegas["underlying"] == symbol]
            risks[symbol].append(book.vega_map(of_name, "Market vega by strike"))
        if (ladder := tables.get("ladder")) is not None:
            risks[symbol].append(ladder_panel(ladder[ladder["underlying"] == symbol], "Ladder"))
    rows = tables["book"].head(MOST_CONTRACTS)
    return render_with_charts(
        "several.html",
        summary=summary,
        columns=[
            name for name in _BY_UNDERLYING if any(name in x for x in summary["by_underlying"])
        ],
        largest=rows["value"].abs().max(),
        rows=rows.assign(effect=relative_effect(rows)).to_dict("records"),
        repayments=repayment_chart(tables.get("repayments")),
        stress=tables.get("stress"),
        risks={symbol: panels for symbol, panels in risks.items() if panels},
    )


def render_index(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return one self-contained page from the rows of the summary table, those in trouble first."""
    return render(
        "batch_index.html",
        rows=sorted(rows, key=lambda row: row["message"] is None),
        counts=Counter(row["status"] for row in rows),
    )
