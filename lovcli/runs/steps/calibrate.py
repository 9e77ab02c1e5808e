"""Fit the path dependence to all that the run holds: closes, and quotes of every kind."""

from typing import Any

import pandas as pd

from lovcli.calibration.targets.target import Target
from lovcli.calibration.trainer import Epoch, Trainer
from lovcli.engine.architecture import Architecture
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.models.pdv import Pdv
from lovcli.engine.sensitivities.amplitude import ScaledSensitivity
from lovcli.engine.sensitivities.knots import Knots
from lovcli.runs.evidence import Evidence
from lovcli.runs.run_model import LISTED_TARGET, RunModel
from lovcli.runs.steps.context import CHECKPOINT, Context
from lovcli.runs.steps.learn_dynamics import learn_dynamics, refit_surface
from lovcli.runs.steps.registry import EVIDENCE, HISTORY
from lovcli.runs.store.checkpoint import dump_checkpoint, load_checkpoint
from lovcli.runs.store.fitted import inside_shares, read_local_prices

TRAINING = "training.csv"
_AMERICAN = "american_quotes"
_SAME_MODEL = ("model.kind", "model.sensitivity.kind", "model.sensitivity.form")


def run(context: Context) -> dict[str, Any]:
    """Write checkpoint.pt and training.csv; under `pdv`, also history.csv and any new surface."""
    settings, partial = context.settings, context.load_partial()
    resumed, architecture = load_checkpoint(partial) if partial else (None, Architecture())
    evidence = Evidence(context, RunModel.configured(context, settings, architecture=architecture))
    model, warm = evidence.run_model.model, _warm_weights(context, evidence.run_model.model)
    summary, sources = dict[str, Any](), list[str]()
    if isinstance(model, Pdv):
        earlier = resumed["model"] if resumed else warm
        summary = learn_dynamics(
            context,
            evidence,
            model,
            model.with_weights(earlier).dynamics if earlier else None,
            bool(resumed),
        )
        evidence = refit_surface(context, evidence)
        if settings.model.pdv.learn:
            sources = [HISTORY] * bool(evidence.closes) + list(evidence.simulated)
        summary["surface_refitted"] = evidence.run_model.plain_local_vol is not None

    targets = _targets(evidence) if settings.model.is_trainable else {}
    sources += [name for name in targets if name not in sources]
    _warn_of_unused(context, model, sources)
    summary["learned_from"] = sources
    if not targets:
        context.write_bytes(
            CHECKPOINT, dump_checkpoint({"model": model.state_dict()}, architecture)
        )
        context.write_csv(TRAINING, pd.DataFrame(columns=list(Epoch._fields)))
        # Without early exercise a centred model's prices are local vol's, whatever its settings.
        known = model.is_local_vol or not evidence.movable.any()
        inside = (
            inside_shares(evidence.listed, evidence.listed_local.price)["inside"] if known else None
        )
        return {
            "trained": False,
            "note": _why_untrained(context, model),
            "inside": inside,
        } | summary

    assert isinstance(model, Lov)
    if warm:
        model.load_trained(warm)
    trainer = Trainer(
        model, list(targets.values()), settings.calibration, settings.seed, bool(warm)
    )
    if resumed:
        trainer.load_state_dict(resumed)
    return _train(context, evidence, trainer) | summary


def _targets(evidence: Evidence) -> dict[str, Target]:
    model, targets = evidence.run_model.model, dict[str, Target]()
    if isinstance(model, Lov) and evidence.american:
        targets[_AMERICAN] = evidence.american
    if isinstance(model, Lov) and model.centred and isinstance(model.basis, Knots):
        targets |= evidence.simulated
    return targets


def _train(context: Context, evidence: Evidence, trainer: Trainer) -> dict[str, Any]:
    model, schedule, architecture = trainer.model, trainer.settings, evidence.run_model.architecture
    for epoch in trainer.train():
        context.save_partial(dump_checkpoint(trainer.state_dict(), architecture))
        context.progress(epoch.epoch + 1, schedule.max_epochs, f"objective {epoch.objective:.4g}")
    validation = trainer.validate()
    context.write_bytes(CHECKPOINT, dump_checkpoint(trainer.state_dict(), architecture))
    context.write_csv(TRAINING, pd.DataFrame(trainer.history))

    quotes, prices, shape = evidence.listed, evidence.listed_local.price.copy(), model.sensitivity
    papers: dict[str, float | None] = dict.fromkeys(("lv_loss", "loss", "threshold"))
    if listed := evidence.american:
        context.shared[LISTED_TARGET], shifts = listed, validation.shifts[listed]
        prices[evidence.movable] = listed.prices(shifts)
        papers = {
            "lv_loss": listed.paper_loss(0 * shifts).item(),
            "loss": listed.paper_loss(shifts).item(),
            "threshold": listed.threshold,
        }
    return {
        "trained": True,
        "quotes": sum(map(len, trainer.targets)),
        "epochs": len(trainer.history),
        "steps": len(trainer.history) * schedule.steps_per_epoch,
        "stopped_by": trainer.stop_reason,
        **papers,
        "strength": validation.strength,
        "sensitivity": model.size(model.coefficients()).sqrt().item(),
        **(shape.as_settings(validation.strength) if isinstance(shape, ScaledSensitivity) else {}),
        "lv_inside": inside_shares(quotes, read_local_prices(context).price)["inside"],
        "inside": inside_shares(quotes, prices)["inside"],
    }


def _warn_of_unused(context: Context, model: VolatilityModel, sources: list[str]) -> None:
    settings, is_pdv = context.settings, isinstance(model, Pdv)
    for name in EVIDENCE:
        if context.has(name) and name not in sources:
            if not is_pdv:
                why = (
                    f"model.kind is {settings.model.kind}, which cannot use it. Set model.kind=pdv"
                )
            elif settings.model.pdv.learn:
                why = "none of its quotes is one that the dynamics can be fitted to"
            else:
                why = "model.pdv.learn is false" + "; it only starts the memory" * (name == HISTORY)
            context.warn(f"The model was not fitted to --{name.replace('_', '-')}: {why}.")
    if settings.history.fit_until and not context.has(HISTORY):
        context.warn("history.fit_until is not used, since no --history was given.")
    if is_pdv and settings.model.pdv.learn and not any(map(context.has, EVIDENCE)):
        context.warn(
            "The dynamics are those of model.pdv, and were not learned. Give --history, "
            "--vix-options or --quotes to fit them."
        )


def _why_untrained(context: Context, model: VolatilityModel) -> str:
    if isinstance(model, Pdv):
        return "The dynamics stand alone: no sensitivity was trained on top of them."
    if not context.settings.model.is_trainable:
        return "This model has nothing to learn, so it is kept as configured."
    note = (
        "No quote here can be exercised early, and European prices say nothing about the "
        "sensitivity. The configured one is kept."
    )
    context.warn(note)
    return note


def _warm_weights(context: Context, model: VolatilityModel) -> dict[str, Any] | None:
    """The earlier run's weights, if it fitted the same kind of model, with the same shape."""
    earlier, now = context.warm_start, context.settings.flat()
    if earlier is None or not (context.settings.model.is_trainable or isinstance(model, Pdv)):
        return None
    if record := earlier.records.get("calibrate"):
        state, architecture = load_checkpoint(earlier.read_bytes(CHECKPOINT))
        saved: dict[str, Any] = state["model"]
        same_kind = all(record.made_from.settings[key] == now[key] for key in _SAME_MODEL)
        was_fitted = record.summary["trained"] or isinstance(model, Pdv)
        if was_fitted and same_kind and architecture == Architecture() and model.can_load(saved):
            return saved
    context.warn("The warm start holds no trained model of this kind, so training starts afresh.")
    return None
