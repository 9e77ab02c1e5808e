"""Every model, under its `model.kind`, and the building of one from the settings."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

from lovcli.engine.dynamics import Dynamics
from lovcli.engine.models.base import Local, VolatilityModel
from lovcli.engine.models.comparisons import Guyon, Lsv, RunningAverage, RunningMax
from lovcli.engine.models.lov import Lov, Uncentred
from lovcli.engine.models.pdv import Pdv
from lovcli.engine.occupation import ChainScales, Corridors
from lovcli.engine.sensitivities import (
    CorridorBasis,
    Ema,
    Knots,
    KnotTable,
    Neural,
    OneFactor,
    ScaledSensitivity,
    SensitivityBasis,
    Tanh,
)
from lovcli.engine.settings import Architecture, ModelSettings
from lovcli.engine.shocks import Stream, seeded
from lovcli.localvol.model import LocalVol


@dataclass(frozen=True)
class Blueprint:
    """All that a model is built from."""

    settings: ModelSettings
    architecture: Architecture
    corridors: Corridors
    seed: int
    own_sensitivity: nn.Module | None

    def sensitivity(self) -> tuple[nn.Module, SensitivityBasis, bool]:
        """ℓ, the basis that calibration sees it in, and whether it is additive."""
        settings, architecture = self.settings.sensitivity, self.architecture
        knots = Knots(self.corridors.scales, settings.time_homogeneous, architecture)
        if self.own_sensitivity is not None:
            return self.own_sensitivity, knots, settings.additive
        if settings.kind == "zero":
            return KnotTable(knots, torch.zeros(knots.shape)), knots, False
        if settings.kind == "one_factor":
            corridor = OneFactor(settings, architecture, self.corridors)
            return corridor, CorridorBasis(corridor), settings.additive
        if settings.kind in _CLOSED_FORMS:
            return _CLOSED_FORMS[settings.kind](settings, architecture), knots, settings.additive
        generator = seeded(self.seed, Stream.NETWORK)
        return Neural(knots, settings.additive, architecture, generator), knots, settings.additive


def _pdv(plan: Blueprint) -> Pdv:
    scales, architecture = plan.corridors.scales, plan.architecture
    typical_vol = scales.spread / scales.horizon**0.5
    dynamics = Dynamics.of(plan.settings.pdv, typical_vol, architecture.least_vol_share)
    sensitivity, basis, _ = plan.sensitivity()
    return Pdv(plan.corridors, sensitivity, basis, dynamics, architecture.ratio_limit)


_CLOSED_FORMS: dict[str, type[ScaledSensitivity]] = {"tanh": Tanh, "ema": Ema}

MODELS: dict[str, Callable[[Blueprint], VolatilityModel]] = {
    "lov": lambda plan: Lov(plan.corridors, *plan.sensitivity()),
    "pdv": _pdv,
    "uncentred": lambda plan: Uncentred(plan.corridors, *plan.sensitivity(), plan.architecture),
    "guyon": lambda plan: Guyon(plan.corridors, plan.settings.guyon),
    "running_max": lambda plan: RunningMax(plan.corridors, plan.settings.running.beta),
    "running_average": lambda plan: RunningAverage(plan.corridors, plan.settings.running.beta),
    "lsv": lambda plan: Lsv(plan.corridors, plan.settings.lsv),
}


def build_model(
    settings: ModelSettings,
    local_vol: LocalVol,
    seed: int,
    sensitivity: nn.Module | None = None,
    architecture: Architecture | None = None,
) -> VolatilityModel:
    """The configured model on the CPU, with the caller's own `sensitivity` if one is given."""
    architecture = architecture or Architecture()
    horizon = float(local_vol.surface.expiries[-1])
    spread = local_vol.deviation(horizon)
    scales = ChainScales(horizon, spread, memory=spread / max(1.0, settings.kappa * horizon) ** 0.5)
    reach = settings.corridor_reach or (
        architecture.guyon_corridor_reach
        if settings.kind == "guyon"
        else architecture.corridor_reach
    )
    corridors = Corridors(
        settings.corridors, reach * spread, settings.kappa, settings.partition == "hat", scales
    )
    if sensitivity is None and settings.is_local_vol:
        return Local(corridors)
    return MODELS[settings.kind](Blueprint(settings, architecture, corridors, seed, sensitivity))
