"""Every chart of a run, under the name by which the templates ask for it."""

from lovcli.report.figures.plot import Chart
from lovcli.report.run import Run


def draw_charts(run: Run) -> dict[str, Chart]:
    return {}
