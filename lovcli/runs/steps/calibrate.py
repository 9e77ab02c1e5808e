"""Fit the path dependence, from where an interrupted attempt left off."""

from typing import Any

from lovcli.calibration.calibrate import calibrate_model
from lovcli.runs.steps.context import Context
from lovcli.runs.store.reader import read_fit
from lovcli.runs.store.upgrade import upgrade_checkpoint


def run(context: Context) -> dict[str, Any]:
    result = calibrate_model(
        read_fit(context),
        context.settings,
        context.log,
        context.shared,
        earlier=read_fit(context.warm_start) if context.warm_start else None,
        resume_from=upgrade_checkpoint(partial) if (partial := context.load_partial()) else None,
        on_checkpoint=context.save_partial,
    )
    return context.keep(result)
