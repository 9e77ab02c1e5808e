"""A run's volatility model, ready to simulate."""

from dataclasses import dataclass

from torch import nn

from lovcli.arrays import Floats
from lovcli.engine.architecture import Architecture
from lovcli.engine.device import resolve_device
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.registry import build_model
from lovcli.localvol.model import LocalVol
from lovcli.pricing.pricer import Pricer
from lovcli.runs.config.settings import Settings
from lovcli.runs.steps.context import CHECKPOINT
from lovcli.runs.store.checkpoint import load_checkpoint
from lovcli.runs.store.fitted import read_local_vol
from lovcli.runs.store.reader import RunReader


@dataclass(frozen=True)
class RunModel:
    """The surface, the model on its device, and the settings that they are run with."""

    local_vol: LocalVol
    model: VolatilityModel
    settings: Settings
    architecture: Architecture

    @classmethod
    def configured(
        cls,
        run: RunReader,
        settings: Settings,
        sensitivity: nn.Module | None = None,
        architecture: Architecture | None = None,
    ) -> "RunModel":
        """The model as the settings give it, or with the caller's own sensitivity."""
        local_vol, architecture = read_local_vol(run), architecture or Architecture()
        model = build_model(settings.model, local_vol, settings.seed, sensitivity, architecture)
        return cls(local_vol, model.to(resolve_device(settings.device)), settings, architecture)

    @classmethod
    def calibrated(cls, run: RunReader, settings: Settings) -> "RunModel":
        """The configured model, with the weights that `calibrate` found if it has been run."""
        if not run.has("calibrate"):
            return cls.configured(run, settings)
        state, architecture = load_checkpoint(run.read_bytes(CHECKPOINT))
        run_model = cls.configured(run, settings, architecture=architecture)
        run_model.model.load_state_dict(state["model"])
        return run_model

    def grid(self, dates: Floats) -> SimulationGrid:
        device = resolve_device(self.settings.device)
        return SimulationGrid.build(self.local_vol, dates, self.settings.simulation, device)

    def pricer(self, dates: Floats) -> Pricer:
        return Pricer(
            self.model, self.grid(dates), self.settings.pricing, self.settings.pricing_seed
        )
