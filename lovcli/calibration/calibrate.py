"""Fit the path dependence to all the market data: closes, and quotes of every kind."""

import copy
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor, nn

from lovcli.calibration.evidence import Evidence
from lovcli.calibration.learn_dynamics import (
    learn_dynamics,
    learn_vix_tables,
    refit_surface,
    vix_tables_table,
)
from lovcli.calibration.results import (
    HISTORY,
    QUOTES,
    STICKINESS,
    VIX_OPTIONS,
    Calibration,
    Fit,
    MarketData,
    Result,
    SharedWork,
    Tables,
    inside_shares,
)
from lovcli.calibration.simulator import (
    FitNoise,
    Simulator,
    dump_checkpoint,
    load_checkpoint,
    reading_checkpoint,
)
from lovcli.calibration.stickiness import NOTABLE_MISS
from lovcli.calibration.targets import Target
from lovcli.calibration.trainer import Epoch, Trainer, supported_share
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities import Knots, ScaledSensitivity
from lovcli.engine.settings import Architecture
from lovcli.engine.shocks import Stream, seeded
from lovcli.errors import InputError
from lovcli.localvol.tables import exports
from lovcli.progress import StepLog
from lovcli.settings import Settings

_AMERICAN = "american_quotes"
_ALL_INSIDE = "all_inside"
_ALL_INSIDE_NOTE = (
    "No sensitivity was trained, since the quotes that contradict no others leave too few misses "
    "to learn one from."
)
_SAME_MODEL = ("model.kind", "model.sensitivity.kind", "model.sensitivity.form")


def calibrate_model(
    fit: Fit,
    settings: Settings,
    log: StepLog,
    shared: SharedWork,
    earlier: Fit | None = None,
    resume_from: bytes | None = None,
    on_checkpoint: Callable[[bytes], None] | None = None,
) -> Result[Calibration]:
    """Fit the model's dynamics and VIX tables, if it has any, and train its sensitivity.

    An `earlier` fit is the warm start. `on_checkpoint` is given a checkpoint after each epoch,
    which a later call can `resume_from`.
    """
    resumed, architecture = load_checkpoint(resume_from) if resume_from else (None, Architecture())
    evidence = Evidence(fit, Simulator.configured(fit, settings, architecture=architecture))
    model = evidence.simulator.model
    summary, tables, sources = dict[str, Any](), Tables(), list[str]()
    table_estimates: list[Tensor] = []
    # The surface and the sensitivity move VIX, so the tables are fitted again after either.
    moves_later = bool(evidence.movable.any()) or QUOTES in fit.data.evidence
    if model.dynamics is not None:
        learned = learn_dynamics(evidence, log, moves_later)
        (sources, table_estimates), tables = learned.value, learned.tables
        evidence = refit_surface(evidence)
        is_refitted = evidence.simulator.plain_local_vol is not None
        summary = learned.summary | {"surface_refitted": is_refitted}
    refitted = evidence.simulator.local_vol if evidence.simulator.plain_local_vol else None
    if refitted:
        tables |= {f"model_{name}": table for name, table in exports(refitted).items()}

    targets = _targets(evidence) if settings.model.is_trainable else {}
    sources += [name for name in targets if name not in sources]
    _warn_of_unused(fit.data, settings, sources, log)
    if targets:
        by_evidence = _needs_evidence(model, targets, settings)
        is_needed = not by_evidence or _has_enough_misses(evidence)
        warm = _warm_weights(earlier, settings, model, log) if earlier and is_needed else None
        trainer = _trainer(model, list(targets.values()), settings, warm)
        if resumed:
            with reading_checkpoint():
                trainer.load_state_dict(resumed)
        for epoch in trainer.train() if is_needed else ():
            if on_checkpoint:
                on_checkpoint(dump_checkpoint(trainer.state_dict(), architecture))
            log.progress(epoch.epoch + 1, trainer.max_epochs, f"objective {epoch.objective:.4g}")
        estimates, state, epochs = trainer.average(), trainer.state_dict(), trainer.history
        figures, shared.american = _validate(evidence, trainer, by_evidence), evidence.american
        if not is_needed:
            figures |= {"trained": False, "stopped_by": _ALL_INSIDE, "note": _ALL_INSIDE_NOTE}
        if by_evidence and not figures["strength"]:
            sources.remove(_AMERICAN)
    else:
        figures, estimates, state, epochs = _untrained(evidence, log), [], {}, []
    if model.vix_tables:
        if moves_later:
            table_estimates = learn_vix_tables(evidence, log)
        tables["vix_tables"] = vix_tables_table(evidence)
    if STICKINESS in sources:
        summary[STICKINESS] = _stickiness_reached(evidence, log)
    state |= {
        "model": model.state_dict(),
        "fit_noise": asdict(FitNoise(table_estimates, estimates)),
    }
    return Result(
        Calibration(dump_checkpoint(state, architecture), settings.flat(), refitted),
        figures | summary | {"learned_from": sources},
        tables | {"training": pd.DataFrame(epochs, columns=list(Epoch._fields))},
    )


def _trainer(
    model: VolatilityModel, targets: list[Target], settings: Settings, warm: dict[str, Any] | None
) -> Trainer:
    assert isinstance(model, Lov)
    if warm:
        model.load_trained(warm)
    return Trainer(model, targets, settings.calibration, settings.seed, bool(warm))


def _targets(evidence: Evidence) -> dict[str, Target]:
    model, targets = evidence.simulator.model, dict[str, Target]()
    if isinstance(model, Lov) and evidence.american:
        targets[_AMERICAN] = evidence.american
    if isinstance(model, Lov) and model.centred and isinstance(model.basis, Knots):
        targets |= evidence.sensitivity_targets
    return targets


def _needs_evidence(model: VolatilityModel, targets: dict[str, Target], settings: Settings) -> bool:
    """Whether the sensitivity is zero unless the listed quotes call for one."""
    is_zero = isinstance(model, Lov) and model.has_no_sensitivity
    return is_zero and list(targets) == [_AMERICAN] and not settings.calibration.always_train


def _has_enough_misses(evidence: Evidence) -> bool:
    """Whether a sensitivity would be kept if it removed every miss. If not, none is trained."""
    model, settings = evidence.simulator.model, evidence.simulator.settings
    listed = evidence.american
    assert isinstance(model, Lov) and listed is not None
    generator = seeded(settings.seed, Stream.VALIDATION)
    shifts = listed.shifts(model, settings.calibration.final_paths, generator)
    return supported_share(listed.misses(shifts)) > 0


def _validate(evidence: Evidence, trainer: Trainer, by_evidence: bool) -> dict[str, Any]:
    """Choose the trained sensitivity's strength on fresh paths, and give the summary's figures."""
    model, validation = trainer.model, trainer.validate(by_evidence)
    quotes, prices, shape = evidence.listed, evidence.listed_local.price.copy(), model.sensitivity
    papers: dict[str, float | None] = dict.fromkeys(("lv_loss", "loss", "threshold"))
    if listed := evidence.american:
        shifts = validation.shifts[listed]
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
        "steps": len(trainer.history) * trainer.steps_per_epoch,
        "stopped_by": trainer.stop_reason,
        **papers,
        "strength": validation.strength,
        "sensitivity": model.size(model.coefficients()).sqrt().item(),
        **(shape.as_settings(validation.strength) if isinstance(shape, ScaledSensitivity) else {}),
        "lv_inside": inside_shares(quotes, evidence.fit.local.prices.price)["inside"],
        "inside": inside_shares(quotes, prices)["inside"],
    }


def _stickiness_reached(evidence: Evidence, log: StepLog) -> dict[str, float]:
    """Return the target, and the fitted model's range over the maturities, from fresh paths."""
    settings, model = evidence.simulator.settings, evidence.simulator.model
    target = evidence.stickiness_target
    assert target is not None
    reached = target.reached_by(model, seeded(settings.seed, Stream.VALIDATION, 1))
    if np.abs(reached - target.aim).max() > NOTABLE_MISS:
        cause = (
            "The dynamics can go no further on these smiles and quotes."
            if model.dynamics
            else "The sensitivity's bounds and the quotes let it go no further. Set model.kind=pdv."
        )
        log.warn_of_fit(
            f"The skew stickiness is {reached.min():.2f} to {reached.max():.2f} by maturity, for a "
            f"target of {target.aim:g}; local vol's is {target.base.min():.2f} to "
            f"{target.base.max():.2f}. {cause}"
        )
    return {"target": target.aim, "lowest": reached.min(), "highest": reached.max()}


def _untrained(evidence: Evidence, log: StepLog) -> dict[str, Any]:
    """The summary's figures when there is no sensitivity to train, or nothing to train it on."""
    model, inside = evidence.simulator.model, None
    if model.dynamics is not None:
        note = "The dynamics stand alone: no sensitivity was trained on top of them."
    elif not evidence.simulator.settings.model.is_trainable:
        note = "This model has nothing to learn, so it is kept as configured."
    else:
        note = (
            "No quote here can be exercised early, and European prices say nothing about the "
            "sensitivity. The configured one is kept."
        )
        log.warn_of_fit(
            f"{note} To learn the dynamics for exotics, give --history, --vix-options or --quotes."
        )
    # Without early exercise a centred model's prices are local vol's, whatever its settings.
    if model.is_local_vol or not evidence.movable.any():
        inside = inside_shares(evidence.listed, evidence.listed_local.price)["inside"]
    return {"trained": False, "note": note, "inside": inside}


def _warn_of_unused(data: MarketData, settings: Settings, sources: list[str], log: StepLog) -> None:
    model = settings.model
    for name in data.evidence:
        if name in sources:
            continue
        if not model.has_dynamics:
            why = f"model.kind is {model.kind}, which cannot use it. Set model.kind=pdv"
        elif name == QUOTES and {VIX_OPTIONS, STICKINESS} & {*sources} and not model.is_trainable:
            why = (
                "beside VIX options or a skew stickiness they need the network. Set "
                "model.sensitivity.kind=neural"
            )
        elif model.pdv.learn:
            why = "none of its quotes is one that the dynamics can be fitted to"
        elif name == HISTORY:
            why = "model.pdv.learn is false; it only starts the memory"
        else:
            why = "model.pdv.learn is false"
        log.warn(f"The model was not fitted to --{name.replace('_', '-')}: {why}.")
    if isinstance(model.skew_stickiness, float) and STICKINESS not in sources:
        log.warn(
            "The model was not fitted to model.skew_stickiness. That needs smiles with a skew, and "
            "a model of kind pdv or lov that is free to learn."
        )
    for key, value in settings.history:
        if value and data.closes is None:
            log.warn(f"history.{key} is not used, since no --history was given.")
    if model.has_dynamics and model.pdv.learn and not (data.evidence or STICKINESS in sources):
        log.warn_of_fit(
            "The dynamics are those of model.pdv, and were not learned. Give --history, "
            "--vix-options or --quotes to fit them."
        )


def _warm_weights(
    earlier: Fit, settings: Settings, model: VolatilityModel, log: StepLog
) -> dict[str, Any] | None:
    """The earlier fit's weights, if it was of the same kind of model, with the same shape."""
    now, has_dynamics = settings.flat(), settings.model.has_dynamics
    if then := earlier.calibration:
        if earlier.summary["calibrate"].get("stopped_by") == _ALL_INSIDE:
            return None  # its sensitivity is zero, which is where training starts anyway
        state, architecture = load_checkpoint(then.checkpoint)
        saved: dict[str, Any] = state["model"]
        same_kind = all(then.settings[key] == now[key] for key in _SAME_MODEL)
        was_fitted = earlier.summary["calibrate"]["trained"] or has_dynamics
        if was_fitted and same_kind and architecture == Architecture() and model.can_load(saved):
            return saved
    log.warn_of_fit(
        "The warm start holds no trained model of this kind, so training starts afresh."
    )
    return None


class Calibrated(nn.Module):
    """The trained `sensitivity` times the `strength` that fresh paths allowed it."""

    def __init__(self, sensitivity: nn.Module, strength: float) -> None:
        super().__init__()
        self.sensitivity, self.strength = sensitivity, strength

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        values: Tensor = self.sensitivity(t, log_spot, log_level)
        return self.strength * values


def calibrate_own(fit: Fit, settings: Settings, sensitivity: nn.Module) -> Calibrated:
    if not any(parameter.requires_grad for parameter in sensitivity.parameters()):
        raise InputError("The sensitivity has nothing to learn. Give it a torch.nn.Parameter.")
    simulator = Simulator.with_own_sensitivity(fit, settings, copy.deepcopy(sensitivity))
    model, evidence = simulator.model, Evidence(fit, simulator)
    assert isinstance(model, Lov)
    targets: list[Target] = [
        *filter(None, [evidence.american]),
        *evidence.sensitivity_targets.values(),
    ]
    if not targets:
        raise InputError(
            "No quote can be exercised early, so none says anything about the sensitivity. Pass "
            "it to `price` as it is."
        )
    trainer = Trainer(model, targets, settings.calibration, settings.seed)
    for _ in trainer.train():
        pass
    trainer.average()
    return Calibrated(model.sensitivity, trainer.validate().strength)
