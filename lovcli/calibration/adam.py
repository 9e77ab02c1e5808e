"""Adam through torch's functional form.

The arithmetic is torch's; only its state is kept here. Constructing `torch.optim.Adam` imports
torch's compiler, which costs every run as much as importing torch itself does
(`python -m benchmarks optimiser`).
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adam import adam


class Adam:
    """Adam with torch's default moments, on the parameters that require a gradient."""

    def __init__(self, parameters: list[nn.Parameter], learning_rate: float) -> None:
        self._parameters: list[Tensor] = [p for p in parameters if p.requires_grad]
        self._learning_rate = learning_rate
        self._state = {
            "exp_avgs": [torch.zeros_like(p) for p in self._parameters],
            "exp_avg_sqs": [torch.zeros_like(p) for p in self._parameters],
            "state_steps": [torch.zeros(()) for _ in self._parameters],
        }

    def step(self, loss: Tensor) -> None:
        """One step down the gradient of `loss`."""
        gradients = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
        with torch.no_grad():
            adam(
                self._parameters,
                list(gradients),
                exp_avgs=self._state["exp_avgs"],
                exp_avg_sqs=self._state["exp_avg_sqs"],
                max_exp_avg_sqs=[],
                state_steps=self._state["state_steps"],
                foreach=True,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999,
                lr=self._learning_rate,
                weight_decay=0.0,
                eps=1e-8,
                maximize=False,
            )

    def state_dict(self) -> dict[str, Any]:
        return dict(self._state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, tensors in self._state.items():
            for own, saved in zip(tensors, state[name], strict=True):
                own.copy_(saved)
