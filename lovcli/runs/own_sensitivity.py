"""Calibrate a sensitivity that a script brings. It is code, so no run directory can hold it."""

import copy

from torch import Tensor, nn

from lovcli.calibration.targets.american import AmericanQuotes
from lovcli.calibration.trainer import Trainer
from lovcli.engine.models.lov import Lov
from lovcli.errors import InputError
from lovcli.runs.config.settings import Settings
from lovcli.runs.run_model import RunModel
from lovcli.runs.store.fitted import read_local_prices, read_quotes
from lovcli.runs.store.reader import RunReader


class Calibrated(nn.Module):
    """The trained `sensitivity` times the `strength` that fresh paths allowed it."""

    def __init__(self, sensitivity: nn.Module, strength: float) -> None:
        super().__init__()
        self.sensitivity, self.strength = sensitivity, strength

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        values: Tensor = self.sensitivity(t, log_spot, log_level)
        return self.strength * values


def calibrate_own(run: RunReader, settings: Settings, sensitivity: nn.Module) -> Calibrated:
    if not any(parameter.requires_grad for parameter in sensitivity.parameters()):
        raise InputError("The sensitivity has nothing to learn. Give it a torch.nn.Parameter.")
    run_model = RunModel.configured(run, settings, copy.deepcopy(sensitivity))
    model, quotes = run_model.model, read_quotes(run)
    assert isinstance(model, Lov)
    rows = model.can_move(quotes.options, run_model.local_vol.carry)
    if not rows.any():
        raise InputError(
            "No quote can be exercised early, so none says anything about the sensitivity. Pass "
            "it to `price` as it is."
        )
    grid, local = run_model.grid(quotes.options.t[rows]), read_local_prices(run).of(rows)
    listed = AmericanQuotes(quotes[rows], local, grid, settings.calibration)
    trainer = Trainer(model, [listed], settings.calibration, settings.seed)
    for _ in trainer.train():
        pass
    return Calibrated(model.sensitivity, trainer.validate().strength)
