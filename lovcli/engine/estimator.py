"""The Monte Carlo estimator: a mean and its standard error, from independent replicates.

Paths are seldom independent, so they are first averaged into replicates that are: antithetic
pairs by `shocks.pair_means`, or randomised QMC replicates by `sobol.replicate_means`.
"""

from typing import TypeVar

import torch
from torch import Tensor

from lovcli.arrays import Floats

Array = TypeVar("Array", Floats, Tensor)


def mean_and_error(replicates: Array) -> tuple[Array, Array]:
    """The mean x̄ over axis 0, and √(Σ(x − x̄)² / n(n − 1)).

    Where the replicates are all alike, as for a figure from a PDE, the error is exactly zero.
    """
    n, offsets = len(replicates), replicates - replicates[0]
    squares = ((offsets - offsets.mean(0)) ** 2).sum(0)
    return replicates.mean(0), (squares / (n * (n - 1))) ** 0.5


def with_control_variates(samples: Tensor, controls: Tensor) -> Tensor:
    """samples − β·controls, for samples (..., paths) and controls (controls, paths) of mean zero.

    Each half of the paths takes its least-squares β from the other half, so the mean is unbiased.
    β has no gradient.
    """
    halves = controls.view(len(controls), 2, -1).transpose(0, 1)
    with torch.no_grad():
        targets = samples.view(-1, 2, halves.shape[-1]).permute(1, 2, 0)
        gram = halves @ halves.mT
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += 1e-6 * diagonal + 1e-9  # a ridge, since a control can be zero on every path
        weights: Tensor = torch.linalg.solve(gram, halves @ targets).flip(0)
    return samples - (weights.mT @ halves).transpose(0, 1).reshape(samples.shape)
