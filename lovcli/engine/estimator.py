"""The Monte Carlo estimator: a mean and its standard error, from independent replicates.

Paths are seldom independent, so they are first averaged into replicates that are: antithetic
pairs by `shocks.pair_means`, or randomised QMC replicates by `sobol.replicate_means`.
"""

from typing import TypeVar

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
