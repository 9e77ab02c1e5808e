"""Linear interpolation on tensors, with no data-dependent branch to stall a device."""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

_JUST_UNDER_ONE = 1 - 2**-23  # in float32


class Cells(NamedTuple):
    """Points on an evenly numbered grid: the node to the left, and the share of the next one."""

    left: Tensor
    share: Tensor

    @classmethod
    def locate(cls, position: Tensor, n_nodes: int) -> "Cells":
        """From fractional node numbers. Points beyond the grid go to its ends."""
        position = position.clamp(0, (n_nodes - 1) * _JUST_UNDER_ONE)
        return cls(position.long(), position.frac())

    def read(self, table: Tensor) -> Tensor:
        """Interpolate a table (nodes,) or (nodes, columns) at each point."""
        if table.dim() == 1:
            low, high = table.index_select(0, self.left), table[1:].index_select(0, self.left)
            return torch.lerp(low, high, self.share)
        # One fused pass, where gathering two rows and blending them would take three.
        return torch.nn.functional.embedding_bag(
            torch.stack([self.left, self.left + 1], dim=1),
            table,
            per_sample_weights=torch.stack([1 - self.share, self.share], dim=1),
            mode="sum",
        )

    def spread(self, values: Tensor, onto: Tensor) -> Tensor:
        """The transpose of `read`: add each point's values to its two nodes."""
        # On the CPU `scatter_add_` is twice as fast as `index_add_` for a vector, but slower for a
        # matrix.
        if values.dim() == 1:
            upper = values * self.share
            onto.scatter_add_(0, self.left, values - upper)
            onto[1:].scatter_add_(0, self.left, upper)
        else:
            upper = values * self.share[:, None]
            onto.index_add_(0, self.left, values - upper)
            onto[1:].index_add_(0, self.left, upper)
        return onto


def hat_weights(points: Tensor, knots: Tensor) -> Tensor:
    """Piecewise-linear weights of the knots at each point, flat beyond the ends: (..., knots)."""
    passed = ((points[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    return differences_of_ramps(passed)


def differences_of_ramps(passed: Tensor) -> Tensor:
    """Hat weights (..., knots) from the share of each gap that lies to the left (..., gaps)."""
    edge = passed.new_ones((*passed.shape[:-1], 1))
    return -passed.diff(prepend=edge, append=0 * edge)


def asinh(values: Tensor) -> Tensor:
    """Torch's own is not vectorised on the CPU, and took a seventh of a simulation."""
    size = values.abs()
    root = torch.addcmul(constant(1.0, values.device), size, size).sqrt_()
    return torch.copysign((size + root).log(), values)


@cache
def constant(value: float, device: torch.device) -> Tensor:
    """A number for a simulation's inner loop, where a Python float doubles an operation's cost."""
    return torch.tensor(value, dtype=torch.float32, device=device)


def affine(values: Tensor, slope: float, offset: float) -> Tensor:
    """slope·values + offset in one operation, for an offset that takes few values."""
    return torch.add(constant(offset, values.device), values, alpha=slope)
