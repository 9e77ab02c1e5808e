"""Path-dependent volatility with two speeds of memory, held to the smiles by a ratio."""

import copy
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from lovcli.engine.dynamics import Dynamics
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.interpolation import constant
from lovcli.engine.models.base import MemoryRule, VarianceRule
from lovcli.engine.models.lov import Lov
from lovcli.engine.occupation import Corridors
from lovcli.engine.sensitivities import SensitivityBasis
from lovcli.engine.state import PathState
from lovcli.engine.vix_tables import VixTables


class Pdv(Lov):
    """σ² = σ²_loc·w / Ê[w | X],    w = m·exp(∫ℓ·O + Σ g).

    m is from the `Dynamics`, and g from any `VixTables`.

    The ratio is taken twice. In between, it is eased toward `ratio_limit`, which keeps a path from
    running away within a step; the second pass centres it again and removes the kernel's bias.
    """

    # Otherwise a few wild paths in the tails set each other's variance, and the smallest change of
    # a parameter redraws all their fates.
    kernel_widens = True
    # Variance moves so fast that a few daily steps would misprice a short option's raw payoff.
    steps_to_a_raw_payoff = 128
    # A ratio is never negative, so the floor adds at most a hundredth of the local variance.
    tolerated_floor_share = 0.1
    is_local_vol = False
    dynamics: Dynamics

    def __init__(
        self,
        corridors: Corridors,
        sensitivity: nn.Module,
        basis: SensitivityBasis,
        dynamics: Dynamics,
        ratio_limit: float,
    ) -> None:
        super().__init__(corridors, sensitivity, basis, additive=False)
        self.dynamics, self.ratio_limit = dynamics, ratio_limit

    @property
    def reads_occupation(self) -> bool:
        """A sensitivity that is zero is left out, unless its gradient is wanted."""
        return not self.has_no_sensitivity or (torch.is_grad_enabled() and bool(self.strength))

    def with_dynamics(self, dynamics: Dynamics) -> Self:
        other = copy.copy(self)
        other._modules = self._modules | {"dynamics": dynamics}
        return other

    def start(self, grid: SimulationGrid) -> VarianceRule:
        signal = self.signal_rule(grid) if self.reads_occupation else None
        dynamics, tables, one = self.dynamics, self.vix_tables, constant(1.0, grid.device)
        variance_of, power = (
            dynamics.variance_rule(grid.variance),
            dynamics.power_rule(grid.variance),
        )

        def variance(state: PathState) -> Tensor:
            weight = variance_of(state.memory)
            if power:
                # In units of the typical variance, or it would add a steep function of the spot.
                weight = weight / dynamics.typical_vol**2
                weight = (weight.log() * power(state.t, state.deviations)).exp()
            if signal:
                weight = weight * signal(state).exp()
            if tables:
                tables.fix(state, dynamics)
                if (factor := tables.factor(state)) is not None:
                    weight = weight * factor
            ratio = weight / state.project(weight)
            ratio = ratio / torch.addcmul(one, ratio, ratio, value=self.ratio_limit**-2).sqrt_()
            return state.local_variance * ratio / state.project(ratio)

        return variance

    def memory_on(self, grid: SimulationGrid) -> tuple[Tensor, Tensor, Tensor]:
        """The first date's memory (4,), and each step's decays and gains (steps, 4).

        The memory ages in trading time, and an event enters the masses as a usual day would.
        """
        trading = grid.local_vol.surface.clock.without_events.elapsed(grid.timeline.times)
        decays, gains = self.dynamics.decays_and_gains(np.diff(trading))
        to_clock = np.ones(gains.shape)
        to_clock[:, 2:] = (grid.timeline.steps / np.diff(grid.elapsed))[:, None]
        gains = gains * torch.from_numpy(to_clock)
        # A grid may begin after today, with the spot unmoved since.
        start = self.dynamics.start * (-self.dynamics.speeds * trading[0]).exp()
        return start, decays, gains

    def start_memory(self, grid: SimulationGrid) -> tuple[Tensor, MemoryRule]:
        """The first date's memory, and the rule that updates it on each step.

        The masses take in the variance without the VIX tables. So a table acts in its own window
        alone, and each expiry's quotes determine their own.
        """
        start, decays, gains = (each.to(grid.variance) for each in self.memory_on(grid))
        decay_of, gain_of = decays[..., None].unbind(), gains[..., None].unbind()

        def remember(state: PathState, variance: Tensor, move: Tensor) -> Tensor:
            if self.vix_tables and (factor := self.vix_tables.factor(state)) is not None:
                ratio = variance / (state.local_variance * factor)
                variance = state.local_variance * ratio / state.project(ratio)
            news = torch.stack([move, move, variance, variance]) * gain_of[state.n]
            return news.addcmul_(state.memory, decay_of[state.n])

        return start, remember

    def regressors(self, state: PathState) -> Tensor:
        ahead = [self.vix_tables.mean_ahead(state)[None]] if self.vix_tables else []
        return torch.cat([state.memory[:2], state.memory[2:].log(), *ahead])

    def directions(self, state: PathState, variance: Tensor) -> Tensor:
        return variance_slopes(state, variance, self.basis.features(state))

    def get_extra_state(self) -> dict[str, Any]:
        return {"vix_tables": asdict(self.vix_tables) if self.vix_tables else None}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.vix_tables = VixTables(**state["vix_tables"]) if state["vix_tables"] else None


def variance_slopes(state: PathState, variance: Tensor, features: Tensor) -> Tensor:
    """∂σ²/∂θ = σ²·(f − Ê[f·σ²/σ²_loc | X]) where log w gains θ·f, with f (paths, features)."""
    ratio = (variance / state.local_variance)[:, None]
    return variance[:, None] * (features - state.project(ratio * features))
