"""Fit the sensitivity to the American quotes."""

from typing import Any

import pandas as pd

from lovcli.calibration.trainer import Epoch, Trainer
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities.amplitude import Scaled
from lovcli.runs.context import CHECKPOINT, Context
from lovcli.runs.fitted import inside_shares, read_local_prices, read_quotes
from lovcli.runs.simulated import Simulated, dump_checkpoint, load_checkpoint

TRAINING = "training.csv"


def run(context: Context) -> dict[str, Any]:
    """Write checkpoint.pt and training.csv."""
    settings, quotes, local = context.settings, read_quotes(context), read_local_prices(context)
    simulated = Simulated.configured(context, settings)
    model = simulated.model
    rows = model.can_move(quotes.options, simulated.local_vol.carry)
    informative = quotes.options.may_exercise_early(simulated.local_vol.carry).any()
    if not (settings.model.is_trainable and isinstance(model, Lov) and informative):
        context.write_bytes(CHECKPOINT, dump_checkpoint({"model": model.state_dict()}))
        context.write_csv(TRAINING, pd.DataFrame(columns=list(Epoch._fields)))
        # Without early exercise a centred model's prices are local vol's, whatever its settings.
        known = model.is_local_vol or not rows.any()
        inside = inside_shares(quotes, local.price)["inside"] if known else None
        return {"trained": False, "note": _why_untrained(context), "inside": inside}

    schedule, warm = settings.calibration, _take_warm_start(context, model)
    lattice = simulated.lattice(quotes.options.t[rows])
    trainer = Trainer(model, lattice, quotes[rows], local.of(rows), schedule, settings.seed, warm)
    if partial := context.load_partial():
        trainer.load_state_dict(load_checkpoint(partial))
    for epoch in trainer.train():
        context.save_partial(dump_checkpoint(trainer.state_dict()))
        context.progress(epoch.epoch + 1, schedule.max_epochs, f"loss {epoch.loss:.4g}")
    validation = trainer.validate()
    context.write_bytes(CHECKPOINT, dump_checkpoint(trainer.state_dict()))
    context.write_csv(TRAINING, pd.DataFrame(trainer.history))

    prices, shape = local.price.copy(), model.sensitivity
    prices[rows] = validation.prices
    return {
        "trained": True,
        "quotes": int(rows.sum()),
        "epochs": len(trainer.history),
        "steps": len(trainer.history) * schedule.steps_per_epoch,
        "stopped_by": trainer.stop_reason,
        "lv_loss": validation.local_loss,
        "loss": validation.loss,
        "threshold": trainer.loss.threshold,
        "strength": validation.strength,
        "sensitivity": model.size(model.coefficients()).sqrt().item(),
        **(shape.as_settings(validation.strength) if isinstance(shape, Scaled) else {}),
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
        saved = load_checkpoint(earlier.read_bytes(CHECKPOINT))["model"]
        own = model.state_dict()
        if {k: v.shape for k, v in saved.items()} == {k: v.shape for k, v in own.items()}:
            model.load_state_dict(saved | {"strength": own["strength"]})
            return True
    context.warn("The warm start holds no trained model of this kind, so training starts afresh.")
    return False
