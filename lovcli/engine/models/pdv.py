"""Path-dependent volatility with two speeds of memory, held to the smiles by a ratio."""

import copy
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.memory.dynamics import Dynamics
from lovcli.engine.memory.occupation import Corridors
from lovcli.engine.models.base import MemoryRule, VarianceRule
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities.knots import SensitivityBasis
from lovcli.engine.state import PathState

DYNAMICS_KEY = "_extra_state"  # torch's name for it


class Pdv(Lov):
    """σ² = σ²_loc·w / Ê[w | X],    w = m·exp(∫ℓ·O),    with m from the `Dynamics`.

    The ratio is taken twice. In between, it is eased toward `ratio_limit`, which keeps a path from
    running away within a step; the second pass centres it again and removes the kernel's bias.
    """

    # Otherwise a few wild paths in the tails set each other's variance, and the smallest change of
    # a parameter redraws all their fates.
    kernel_widens = True
    # Variance moves so fast that a few daily steps would misprice a short option's raw payoff.
    steps_to_a_raw_payoff = 128

    def __init__(
        self,
        corridors: Corridors,
        sensitivity: nn.Module,
        basis: SensitivityBasis,
        dynamics: Dynamics,
        ratio_limit: float,
    ) -> None:
        super().__init__(corridors, sensitivity, basis, additive=False)
        self.dynamics, self._ratio_limit = dynamics, ratio_limit

    @property
    def is_local_vol(self) -> bool:
        return False

    @property
    def reads_occupation(self) -> bool:
        return not self.has_no_sensitivity

    def with_dynamics(self, dynamics: Dynamics) -> "Pdv":
        """A twin that shares the sensitivity."""
        twin = copy.copy(self)
        twin.dynamics = dynamics
        return twin

    def start(self, grid: SimulationGrid) -> VarianceRule:
        signal = self.signal_rule(grid) if self.reads_occupation else None

        def variance(state: PathState) -> Tensor:
            weight = self.dynamics.variance(state.memory)
            # In units of the typical variance, so that a power adds no steep function of the spot.
            weight = weight / self.dynamics.typical_vol**2
            if (power := self.dynamics.power(state.t, state.deviations)) is not None:
                weight = (weight.log() * power).exp()
            if signal:
                weight = weight * signal(state).exp()
            ratio = weight / state.project(weight)
            ratio = ratio * ((ratio / self._ratio_limit).square() + 1).rsqrt()
            return state.local_variance * ratio / state.project(ratio)

        return variance

    def start_memory(self, grid: SimulationGrid) -> tuple[Tensor, MemoryRule]:
        """The memory ages in trading time, and an event feeds the masses as a usual day would."""
        trading = grid.local_vol.surface.clock.without_events.elapsed(grid.timeline.times)
        fades, weights = self.dynamics.decays_and_gains(np.diff(trading))
        weights[:, 2:] *= (grid.timeline.steps / np.diff(grid.elapsed))[:, None]
        decays, gains = grid.tensor(fades), grid.tensor(weights)
        # A grid may begin after today, with the spot unmoved since.
        start = self.dynamics.start * np.exp(-self.dynamics.speeds * trading[0])

        def remember(state: PathState, variance: Tensor, move: Tensor) -> Tensor:
            news = torch.stack([move, move, variance, variance]) * gains[state.n, :, None]
            return torch.addcmul(news, state.memory, decays[state.n, :, None])

        return grid.tensor(start), remember

    def regressors(self, state: PathState) -> Tensor:
        return torch.cat([state.memory[:2], state.memory[2:].log()])

    def directions(self, state: PathState, variance: Tensor) -> Tensor:
        features, ratio = self.basis.features(state), (variance / state.local_variance)[:, None]
        return variance[:, None] * (features - state.project(ratio * features))

    def get_extra_state(self) -> dict[str, Any]:
        return asdict(self.dynamics) | {"parameters": self.dynamics.parameters.tolist()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.dynamics = dynamics_in({DYNAMICS_KEY: state})


def dynamics_in(weights: Mapping[str, Any]) -> Dynamics:
    """Those that a `Pdv`'s state dict holds."""
    saved = weights[DYNAMICS_KEY]
    return Dynamics(np.array(saved["parameters"]), saved["typical_vol"], saved["least_share"])
