"""The paper's network: two hidden layers of 64 ReLU units."""

import torch
from torch import Tensor, nn

from lovcli.engine.sensitivities.knots import Knots, OnKnots
from lovcli.engine.settings import Architecture


class Neural(OnKnots):
    """ℓ from a network evaluated on the knots and interpolated, never on every path.

    The output is a scaled tanh in the multiplicative form, and the paper's softplus in the additive
    one. Its last layer starts at zero, so an untrained network is local volatility.
    """

    inputs: Tensor

    def __init__(
        self, knots: Knots, additive: bool, architecture: Architecture, generator: torch.Generator
    ) -> None:
        super().__init__(knots)
        self._additive, self._ceiling = additive, architecture.network_ceiling
        scales, hidden = knots.scales, architecture.hidden_units
        # Inputs have no units, so that weights carry over to another day's chain.
        inputs = torch.cartesian_prod(
            knots.times / scales.horizon - 0.5,
            knots.spots / (4 * scales.spread),
            knots.offsets / scales.memory,
        )
        self.register_buffer("inputs", inputs, persistent=False)
        first, second, last = (
            _layer(n_in, n_out, generator)
            for n_in, n_out in ((3, hidden), (hidden, hidden), (hidden, 1))
        )
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.network = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)

    def on_knots(self) -> Tensor:
        raw = self.network(self.inputs).view(self.knots.shape)
        raw = nn.functional.softplus(raw) if self._additive else raw
        # A part that depends on time and spot alone would do nothing but add to the kernel's bias.
        raw = raw - raw.mean(dim=-1, keepdim=True)
        return raw if self._additive else self._ceiling * torch.tanh(raw)


def _layer(n_in: int, n_out: int, generator: torch.Generator) -> nn.Linear:
    """Torch's usual initialisation, drawn from our generator and leaving the global one alone."""
    with torch.random.fork_rng(devices=[]):
        layer = nn.Linear(n_in, n_out)
    for parameter in layer.parameters():
        nn.init.uniform_(parameter, -(n_in**-0.5), n_in**-0.5, generator)
    return layer
