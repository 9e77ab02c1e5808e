"""A run's volatility model, ready to simulate."""

import io
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from lovcli.arrays import Floats
from lovcli.engine.device import resolve_device
from lovcli.engine.lattice import Lattice
from lovcli.engine.models.build import build_model
from lovcli.engine.moment import VolatilityModel
from lovcli.localvol.model import LocalVol
from lovcli.pricing.pricer import Pricer
from lovcli.runs.context import CHECKPOINT
from lovcli.runs.fitted import read_local_vol
from lovcli.runs.reader import RunReader
from lovcli.runs.settings import Settings


@dataclass(frozen=True)
class Simulated:
    """The surface, the model on its device, and the settings that they are run with."""

    local_vol: LocalVol
    model: VolatilityModel
    settings: Settings

    @classmethod
    def configured(
        cls, run: RunReader, settings: Settings, sensitivity: nn.Module | None = None
    ) -> "Simulated":
        """The model as the settings give it, or with the caller's own sensitivity."""
        local_vol = read_local_vol(run)
        model = build_model(settings.model, local_vol, settings.seed, sensitivity)
        return cls(local_vol, model.to(resolve_device(settings.device)), settings)

    @classmethod
    def calibrated(cls, run: RunReader, settings: Settings) -> "Simulated":
        """The configured model, with the weights that `calibrate` found if it has been run."""
        simulated = cls.configured(run, settings)
        if run.has("calibrate"):
            simulated.model.load_state_dict(load_checkpoint(run.read_bytes(CHECKPOINT))["model"])
        return simulated

    def lattice(self, dates: Floats) -> Lattice:
        device = resolve_device(self.settings.device)
        return Lattice.build(self.local_vol, dates, self.settings.simulation, device)

    def pricer(self, dates: Floats) -> Pricer:
        return Pricer(
            self.model, self.lattice(dates), self.settings.pricing, self.settings.pricing_seed
        )


def dump_checkpoint(state: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return buffer.getvalue()


def load_checkpoint(data: bytes) -> dict[str, Any]:
    """Tensors and plain values only: a checkpoint cannot run code."""
    state: dict[str, Any] = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    return state
