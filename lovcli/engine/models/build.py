"""From settings to a model."""

from torch import nn

from lovcli.engine.knots import Knots
from lovcli.engine.models.local import Local
from lovcli.engine.models.lov import Lov
from lovcli.engine.models.lsv import Lsv
from lovcli.engine.models.occupied import Guyon
from lovcli.engine.models.running import RunningAverage, RunningMax
from lovcli.engine.models.uncentred import Uncentred
from lovcli.engine.moment import VolatilityModel
from lovcli.engine.occupation import Corridors, Scales
from lovcli.engine.sensitivities.ema import Ema
from lovcli.engine.sensitivities.neural import Neural
from lovcli.engine.sensitivities.one_factor import CorridorBasis, OneFactor
from lovcli.engine.sensitivities.tanh import Tanh
from lovcli.engine.settings import ModelSettings
from lovcli.engine.shocks import Stream, seeded
from lovcli.localvol.model import LocalVol

_PAPER_REACH = 2.0
# Nothing centres Guyon's model, so an average stuck in an outer corridor would distort it.
_GUYON_REACH = 5.0


def build_model(
    settings: ModelSettings, local_vol: LocalVol, seed: int, sensitivity: nn.Module | None = None
) -> VolatilityModel:
    """The configured model on the CPU, or LOV with the caller's own `sensitivity`."""
    horizon = float(local_vol.surface.expiries[-1])
    spread = local_vol.deviation(horizon)
    scales = Scales(horizon, spread, memory=spread / max(1.0, settings.kappa * horizon) ** 0.5)
    reach = settings.corridor_reach or (_GUYON_REACH if settings.kind == "guyon" else _PAPER_REACH)
    corridors = Corridors(
        settings.corridors, reach * spread, settings.kappa, settings.partition == "hat", scales
    )
    if sensitivity is None:
        match settings.kind:
            case "guyon":
                return Guyon(corridors, settings.guyon)
            case "running_max":
                return RunningMax(corridors, settings.running.beta)
            case "running_average":
                return RunningAverage(corridors, settings.running.beta)
            case "lsv":
                return Lsv(corridors, settings.lsv)
        if settings.sensitivity.kind == "zero":
            return Local(corridors)

    knots = Knots(scales, settings.sensitivity.time_homogeneous)
    if sensitivity is None:
        sensitivity = _sensitivity(settings, corridors, knots, seed)
    basis = CorridorBasis(sensitivity) if isinstance(sensitivity, OneFactor) else knots
    family = Uncentred if settings.kind == "uncentred" else Lov
    return family(corridors, sensitivity, basis, settings.sensitivity.additive)


def _sensitivity(model: ModelSettings, corridors: Corridors, knots: Knots, seed: int) -> nn.Module:
    settings = model.sensitivity
    match settings.kind:
        case "tanh":
            return Tanh(settings)
        case "ema":
            return Ema(settings)
        case "one_factor":
            return OneFactor(settings, corridors)
        case _:
            return Neural(knots, settings.additive, seeded(seed, Stream.NETWORK))
