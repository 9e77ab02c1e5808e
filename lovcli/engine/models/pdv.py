"""Path-dependent volatility with two speeds of memory, held to the smiles by a ratio."""

import copy
from typing import Any, Self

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
    # A ratio is never negative, so the floor adds at most a hundredth of the local variance.
    tolerated_floor_share = 0.1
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
        self.dynamics, self._ratio_limit = dynamics, ratio_limit

    @property
    def is_local_vol(self) -> bool:
        return False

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
        dynamics = self.dynamics
        variance_of, power = (
            dynamics.variance_rule(grid.variance),
            dynamics.power_rule(grid.variance),
        )

        def variance(state: PathState) -> Tensor:
            # In units of the typical variance, so that a power adds no steep function of the spot.
            weight = variance_of(state.memory) / dynamics.typical_vol**2
            if power:
                weight = (weight.log() * power(state.t, state.deviations)).exp()
            if signal:
                weight = weight * signal(state).exp()
            ratio = weight / state.project(weight)
            ratio = ratio * ((ratio / self._ratio_limit).square() + 1).rsqrt()
            return state.local_variance * ratio / state.project(ratio)

        return variance

    def start_memory(self, grid: SimulationGrid) -> tuple[Tensor, MemoryRule]:
        """The memory ages in trading time, and an event feeds the masses as a usual day would."""
        trading = grid.local_vol.surface.clock.without_events.elapsed(grid.timeline.times)
        decays, gains = self.dynamics.decays_and_gains(np.diff(trading))
        to_clock = np.ones(gains.shape)
        to_clock[:, 2:] = (grid.timeline.steps / np.diff(grid.elapsed))[:, None]
        gains = gains * torch.from_numpy(to_clock)
        # A grid may begin after today, with the spot unmoved since.
        start = self.dynamics.start * (-self.dynamics.speeds * trading[0]).exp()
        start, decays, gains = (each.to(grid.variance) for each in (start, decays, gains))

        def remember(state: PathState, variance: Tensor, move: Tensor) -> Tensor:
            news = torch.stack([move, move, variance, variance]) * gains[state.n, :, None]
            return torch.addcmul(news, state.memory, decays[state.n, :, None])

        return start, remember

    def regressors(self, state: PathState) -> Tensor:
        return torch.cat([state.memory[:2], state.memory[2:].log()])

    def directions(self, state: PathState, variance: Tensor) -> Tensor:
        features, ratio = self.basis.features(state), (variance / state.local_variance)[:, None]
        return variance[:, None] * (features - state.project(ratio * features))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """Formats 2 and 3 saved the dynamics as one list, in the order that they are registered."""
        if old := state.pop(f"{prefix}_extra_state", None):
            values = dict(zip(self.dynamics.values, old["parameters"], strict=True))
            dynamics = Dynamics(values, old["typical_vol"], old["least_share"])
            state.update(dynamics.state_dict(prefix=f"{prefix}dynamics."))
        super()._load_from_state_dict(state, prefix, *others)
