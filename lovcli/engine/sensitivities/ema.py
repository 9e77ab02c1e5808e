"""EMA LOV."""

from torch import Tensor

from lovcli.engine.sensitivities.amplitude import ScaledSensitivity


class Ema(ScaledSensitivity):
    """ℓ = β·log(x / X), whose integral is β times the moving average of log-spot, less log-spot.

    The paper's β·log x differs by a function of the spot, which centring removes. It is unbounded,
    so the variance floor can be hit.
    """

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        return self.amplitude * (log_level - log_spot)
