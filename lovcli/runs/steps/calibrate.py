"""Fit the sensitivity to the American quotes."""

from typing import Any

import pandas as pd

from lovcli.calibration.targets.american import AmericanQuotes
from lovcli.calibration.trainer import Epoch, Trainer
from lovcli.engine.architecture import Architecture
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities.amplitude import ScaledSensitivity
from lovcli.runs.run_model import RunModel
from lovcli.runs.steps.context import CHECKPOINT, Context
from lovcli.runs.store.checkpoint import dump_checkpoint, load_checkpoint
from lovcli.runs.store.fitted import inside_shares, read_local_prices, read_quotes

TRAINING = "training.csv"


def run(context: Context) -> dict[str, Any]:
    """Write checkpoint.pt and training.csv."""
    settings, quotes, local = context.settings, read_quotes(context), read_local_prices(context)
    partial = context.load_partial()
    resumed, architecture = load_checkpoint(partial) if partial else (None, Architecture())
    run_model = RunModel.configured(context, settings, architecture=architecture)
    model = run_model.model
    rows = model.can_move(quotes.options, run_model.local_vol.carry)
    informative = quotes.options.may_exercise_early(run_model.local_vol.carry).any()
    if not (settings.model.is_trainable and isinstance(model, Lov) and informative):
        context.write_bytes(
            CHECKPOINT, dump_checkpoint({"model": model.state_dict()}, architecture)
        )
        context.write_csv(TRAINING, pd.DataFrame(columns=list(Epoch._fields)))
        # Without early exercise a centred model's prices are local vol's, whatever its settings.
        known = model.is_local_vol or not rows.any()
        inside = inside_shares(quotes, local.price)["inside"] if known else None
        return {"trained": False, "note": _why_untrained(context), "inside": inside}

    schedule, warm = settings.calibration, _take_warm_start(context, model)
    grid = run_model.grid(quotes.options.t[rows])
    listed = AmericanQuotes(quotes[rows], local.of(rows), grid, schedule)
    trainer = Trainer(model, [listed], schedule, settings.seed, warm)
    if resumed:
        trainer.load_state_dict(resumed)
    for epoch in trainer.train():
        context.save_partial(dump_checkpoint(trainer.state_dict(), architecture))
        context.progress(epoch.epoch + 1, schedule.max_epochs, f"loss {epoch.loss:.4g}")
    validation = trainer.validate()
    context.write_bytes(CHECKPOINT, dump_checkpoint(trainer.state_dict(), architecture))
    context.write_csv(TRAINING, pd.DataFrame(trainer.history))

    prices, shape = local.price.copy(), model.sensitivity
    shifts = validation.shifts[listed]
    prices[rows] = listed.prices(shifts)
    return {
        "trained": True,
        "quotes": int(rows.sum()),
        "epochs": len(trainer.history),
        "steps": len(trainer.history) * schedule.steps_per_epoch,
        "stopped_by": trainer.stop_reason,
        "lv_loss": listed.paper_loss(0 * shifts).item(),
        "loss": listed.paper_loss(shifts).item(),
        "threshold": listed.threshold,
        "strength": validation.strength,
        "sensitivity": model.size(model.coefficients()).sqrt().item(),
        **(shape.as_settings(validation.strength) if isinstance(shape, ScaledSensitivity) else {}),
        "lv_inside": inside_shares(quotes, local.price)["inside"],
        "inside": inside_shares(quotes, prices)["inside"],
    }


def _why_untrained(context: Context) -> str:
    if not context.settings.model.is_trainable:
        return "This model has nothing to learn, so it is kept as configured."
    note = (
        "No quote here can be exercised early, and European prices say nothing about the "
        "sensitivity. The configured one is kept."
    )
    context.warn(note)
    return note


def _take_warm_start(context: Context, model: Lov) -> bool:
    """Load the earlier run's weights, if it trained a model of the same shape."""
    earlier = context.warm_start
    if earlier is None:
        return False
    if earlier.has("calibrate") and earlier.summary("calibrate")["trained"]:
        state, architecture = load_checkpoint(earlier.read_bytes(CHECKPOINT))
        saved, own = state["model"], model.state_dict()
        shapes = [{name: value.shape for name, value in each.items()} for each in (saved, own)]
        if architecture == Architecture() and shapes[0] == shapes[1]:
            model.load_state_dict(saved | {"strength": own["strength"]})
            return True
    context.warn("The warm start holds no trained model of this kind, so training starts afresh.")
    return False
