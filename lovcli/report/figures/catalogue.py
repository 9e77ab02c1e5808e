"""Every chart of a run, under the name by which the templates ask for it."""

from lovcli.report.contents import ReportedRun
from lovcli.report.figures import book, dynamics, errors, evidence, local_vol, quotes, training
from lovcli.report.figures.plot import Chart

_OF_THE_RUN = (
    quotes.prices,
    quotes.gaps_to_mid,
    quotes.smiles,
    errors.errors,
    local_vol.surface,
    local_vol.clock,
    local_vol.carry,
    local_vol.boundary,
    training.training,
    book.book,
    book.vega_by_expiry,
    book.ladder,
    evidence.history,
    evidence.vix_futures,
    evidence.vix_smiles,
    evidence.vix_tables,
    evidence.vix_slopes,
)
_OF_THE_SIMULATION = (dynamics.sensitivity, dynamics.paths, dynamics.forward_smile)


def draw_charts(run: ReportedRun) -> dict[str, Chart]:
    """Each chart is named after the function that draws it."""
    charts = {draw.__name__: draw(run) for draw in _OF_THE_RUN}
    if run.simulation:
        charts |= {draw.__name__: draw(run, run.simulation) for draw in _OF_THE_SIMULATION}
    return charts
