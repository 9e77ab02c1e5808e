"""A volatility model on its surface, ready to simulate.

The noise that a fit to simulated quotes leaves in a model, and so in any price.

Such a fit is the mean of n independent estimates. So the variance of a price over seeds is about
Σ (its change when the fit is replaced by one estimate)² / n(n − 1).
"""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from lovcli.arrays import Floats
from lovcli.calibration.history import Closes
from lovcli.calibration.results import QUOTES, VIX_OPTIONS, Fit
from lovcli.cores import in_shares
from lovcli.engine.device import resolve_device, to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import Local, VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.models.registry import build_model
from lovcli.engine.sensitivities import Knots
from lovcli.engine.settings import Architecture
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.errors import InputError
from lovcli.localvol.model import LocalVol
from lovcli.localvol.surface import Surface
from lovcli.pricing.book import price_contracts
from lovcli.pricing.gradients import ModelShifts
from lovcli.pricing.pricer import Pricer, PricerFactory
from lovcli.pricing.settings import PricingSettings
from lovcli.pricing.trades import simulation_dates
from lovcli.pricing.vix.windows import vix_dates
from lovcli.products.product import Product
from lovcli.settings import Settings

# Random streams are numbered by epoch in training, so those of pricers start past any epoch's.
_PRICER_STREAMS = 2**32


def write_state(state: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return buffer.getvalue()


def read_state(data: bytes) -> dict[str, Any]:
    """Only tensors and plain values are read, so a checkpoint cannot run code."""
    with warnings.catch_warnings(action="ignore"):
        return dict(torch.load(io.BytesIO(data), map_location="cpu", weights_only=True))


def dump_checkpoint(state: dict[str, Any], architecture: Architecture) -> bytes:
    return write_state(state | {"architecture": asdict(architecture)})


def load_checkpoint(data: bytes) -> tuple[dict[str, Any], Architecture]:
    with reading_checkpoint():
        state = read_state(data)
        if not isinstance(state["model"], dict):
            raise TypeError("no weights by name")
        return state, Architecture(**state.pop("architecture"))


@contextmanager
def reading_checkpoint() -> Iterator[None]:
    """Another program's file, or another model's, can fail in torch with any kind of error."""
    try:
        yield
    except Exception as error:
        raise InputError(
            "A checkpoint.pt is not one that lovcli wrote for its run's model. Delete it, and run "
            "`lovcli calibrate` in its folder."
        ) from error


@dataclass(frozen=True)
class FitNoise:
    """The estimates whose means a model holds. Either list may be empty."""

    table_values: list[Tensor] = field(default_factory=list)
    coefficients: list[Tensor] = field(default_factory=list)

    def __bool__(self) -> bool:
        """One estimate has no spread."""
        return len(self.table_values) > 1 or len(self.coefficients) > 1

    def std_errors(self, contracts: Sequence[Product], pricer_for: PricerFactory) -> Floats:
        """Of each contract's price, from common random numbers and net of their own noise."""
        if not self:
            return np.zeros(len(contracts))
        pricer = pricer_for(simulation_dates(contracts))
        shifts_under = ModelShifts(contracts, pricer.grid).on_common_shocks(
            pricer.model, pricer.settings.paths, seeded(pricer.seed, Stream.FIT_NOISE)
        )
        variance = np.zeros(len(contracts))
        for models in self._models(pricer.model):
            if (n := len(models)) > 1:
                shifts = np.stack(in_shares(lambda share: list(map(shifts_under, share)), models))
                changes, errors = mean_and_error((shifts - shifts.mean(axis=0)).swapaxes(0, 1))
                variance += (changes**2 - errors**2).sum(axis=0).clip(min=0) / (n * (n - 1))
        return np.sqrt(variance)

    def _models(self, model: VolatilityModel) -> list[Sequence[VolatilityModel]]:
        """For each part that was fitted, the model with each estimate of it."""
        parts: list[Sequence[VolatilityModel]] = []
        if tables := model.vix_tables:
            each = (tables.with_values(to_numpy(values)) for values in self.table_values)
            parts.append(list(map(model.with_vix_tables, each)))
        if isinstance(model, Lov) and isinstance(knots := model.basis, Knots):
            scaled = (model.strength * each.to(model.strength) for each in self.coefficients)
            parts.append([model.with_knot_values(knots, values) for values in scaled])
        return parts


@dataclass(frozen=True)
class Simulator:
    """The surface, the model on its device, and the settings that they are run with."""

    local_vol: LocalVol
    model: VolatilityModel
    settings: Settings
    architecture: Architecture
    plain_local_vol: LocalVol | None = None
    """The `localvol` step's, if `local_vol` was fitted again to suit the model."""
    fit_noise: FitNoise = field(default_factory=FitNoise)

    @classmethod
    def configured(
        cls,
        fit: Fit,
        settings: Settings,
        sensitivity: nn.Module | None = None,
        architecture: Architecture | None = None,
    ) -> "Simulator":
        """The model as the settings give it, or with the caller's own sensitivity."""
        local_vol, architecture = fit.local.model, architecture or Architecture()
        # A few quotes leave much of the network where it began, so its first weights then act as
        # a prior, which must not change with the seed.
        seed = 0 if {QUOTES, VIX_OPTIONS} & set(fit.data.evidence) else settings.seed
        model = build_model(settings.model, local_vol, seed, sensitivity, architecture)
        return cls(local_vol, model.to(resolve_device(settings.device)), settings, architecture)

    @classmethod
    def calibrated(cls, fit: Fit, settings: Settings) -> "Simulator":
        """The configured model, with the weights that `calibrate` found if it has been run."""
        if fit.calibration is None:
            return cls.configured(fit, settings)
        state, architecture = load_checkpoint(fit.calibration.checkpoint)
        simulator = cls.configured(fit, settings, architecture=architecture)
        with reading_checkpoint():
            simulator.model.load_state_dict(state["model"])
            simulator = replace(simulator, fit_noise=FitNoise(**state["fit_noise"]))
        refitted = fit.calibration.local_vol
        return simulator.on_surface(refitted) if refitted else simulator

    @classmethod
    def with_own_sensitivity(
        cls, fit: Fit, settings: Settings, sensitivity: nn.Module
    ) -> "Simulator":
        """Dynamics that were calibrated stay, with their tables and their surface."""
        own = cls.configured(fit, settings, sensitivity)
        if own.model.dynamics is None:
            return own
        fitted = cls.calibrated(fit, settings)
        assert fitted.model.dynamics is not None
        model = own.model.with_dynamics(fitted.model.dynamics)
        noise = replace(fitted.fit_noise, coefficients=[])
        return replace(
            fitted, model=model.with_vix_tables(fitted.model.vix_tables), fit_noise=noise
        )

    def on_surface(self, refitted: LocalVol) -> "Simulator":
        return replace(self, local_vol=refitted, plain_local_vol=self.without_refit())

    def without_refit(self) -> LocalVol:
        """The surface that was fitted to the chain under local vol."""
        return self.plain_local_vol or self.local_vol

    def for_pricing(self) -> "Simulator":
        """A model that ignores the surface is priced against a flat one at its own vol.

        The market's could be far from it, and would then give a poor exercise rule and much noise.
        """
        if (vol := self.model.control_vol) is None:
            return self
        carry = self.local_vol.carry
        return self.on_surface(LocalVol(carry, Surface.flat(vol, carry.spot)))

    def seen_later(self, years: float, local_vol: LocalVol) -> "Simulator":
        """The same model so much later, in the market of that day."""
        tables = self.model.vix_tables
        model = self.model.with_vix_tables(tables.seen_later(years)) if tables else self.model
        return replace(self, local_vol=local_vol, model=model).for_pricing()

    def starting_from(self, closes: Closes) -> "Simulator":
        assert self.model.dynamics is not None
        return replace(self, model=self.model.with_dynamics(closes.started(self.model.dynamics)))

    def for_calibration(self, index: int = 0) -> "Simulator":
        """With pricers that ignore the `pricing` settings, and share no path with a price."""
        seed = (
            seeded(self.settings.seed, Stream.TRAINING, _PRICER_STREAMS + index).initial_seed() // 2
        )
        pricing = PricingSettings(paths=2 * self.settings.calibration.final_paths, seed=seed)
        return replace(self, settings=self.settings.model_copy(update={"pricing": pricing}))

    def with_paths(self, n_paths: int) -> "Simulator":
        pricing = self.settings.pricing.model_copy(update={"paths": n_paths})
        return replace(self, settings=self.settings.model_copy(update={"pricing": pricing}))

    def without_path_dependence(self) -> "Simulator":
        return replace(self, model=Local(self.model.corridors))

    def grid(self, dates: Floats, steps_to_a_date: int = 0, substeps: int = 1) -> SimulationGrid:
        if tables := self.model.vix_tables:
            own = vix_dates(np.array(tables.expiries))
            dates = np.append(dates, own[own < dates.max()])
        device, settings = resolve_device(self.settings.device), self.settings.simulation
        return SimulationGrid.build(
            self.local_vol, dates, settings, device, steps_to_a_date, substeps
        )

    def pricer(self, dates: Floats) -> Pricer:
        pricing = self.settings.pricing
        steps_to_a_date = self.model.steps_to_a_raw_payoff if pricing.method == "plain" else 0
        grid = self.grid(dates, steps_to_a_date, pricing.substeps)
        return Pricer(self.model, grid, pricing, self.settings.pricing_seed)

    def with_plain_local_prices(
        self, priced: pd.DataFrame, contracts: Sequence[Product]
    ) -> pd.DataFrame:
        """Local vol is judged on its own fit to the quotes, not on the model's surface."""
        if self.plain_local_vol is None:
            return priced
        plain = replace(self.without_path_dependence(), local_vol=self.plain_local_vol)
        local = price_contracts(contracts, plain.pricer)
        return priced.assign(lv_price=local["lv_price"], lv_std_error=local["lv_std_error"])
