"""The course of training."""

from lovcli.report.contents import ReportedRun
from lovcli.report.figures import plot
from lovcli.report.figures.plot import Chart

_LEAST_SHARE_RANGE = 0.02  # so that noise does not fill the axis
_EPOCH_TICKS = 8  # as many labels as fit


def training(run: ReportedRun) -> Chart:
    """The paper's loss can stand still while the fit improves, so two better guides go with it."""
    history = run.training
    if history is None or history.empty:
        return {}
    epochs = history["epoch"]
    x = plot.axis("Epochs done", dtick=-(-len(epochs) // _EPOCH_TICKS))
    inside = [plot.joined_dots("Inside", epochs, history["inside"], plot.MODEL)]
    objective = [plot.joined_dots("Objective", epochs, history["objective"], plot.MODEL)]
    loss = [
        plot.joined_dots("Loss", epochs, history["loss"], plot.MODEL),
        plot.line("Target α", epochs, history["threshold"], plot.MARKET, dash="dash"),
    ]
    low, high = plot.span(history["inside"], _LEAST_SHARE_RANGE)
    share_axis = plot.percent_axis("Inside", range=[low, min(high, 1 + 0.06 * (1 - low))])
    panels = [
        plot.panel("Training quotes inside bid and ask", inside, x, share_axis),
        plot.panel(
            "The objective that is minimised",
            objective,
            x,
            plot.axis("Objective", rangemode="tozero"),
        ),
        plot.panel("Vega-weighted loss", loss, x, plot.axis("Loss", rangemode="tozero")),
    ]
    # The paper's loss is of listed quotes alone.
    return {"Training": panels if history["loss"].notna().any() else panels[:-1]}
