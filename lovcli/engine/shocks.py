"""Seeded Gaussian shocks, pseudo-random or Sobol's, and the Monte Carlo estimator.

Paths are seldom independent, so they are first averaged into replicates that are: antithetic pairs
by `pair_means`, or randomised quasi-Monte Carlo (QMC) replicates by `replicate_means`. Sobol points
are torch's. The Brownian bridge is written here, since neither torch nor SciPy has one.
"""

from enum import IntEnum
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats

N_REPLICATES = 16
"""Independent scrambles. They measure a standard error to 1/√(2·15), or 18%. More would leave each
fewer points, and so less of QMC's gain."""
# The bridge's first 32 points leave about 1/(4·32²) of the variance of a path's time average.
_SOBOL_DIMENSIONS = 32

Array = TypeVar("Array", Floats, Tensor)


class Stream(IntEnum):
    """Each use of randomness has a stream of its own, so no price shares paths with a fit."""

    PRICE = 0
    RULE_FIT = 1
    RULE_CHOICE = 2
    TRAINING = 3
    VALIDATION = 4
    NETWORK = 5
    SEARCH = 6
    SOBOL = 7
    VIX_FIT = 8
    MEMORY_WEIGHT = 9
    VANILLA_RISK = 10
    EXOTIC_RISK = 11
    VIX_PRICE = 12
    FIT_NOISE = 13
    REPRICING = 14
    STEP_BIAS = 15
    STOPPING_RULE = 16
    STICKINESS = 17
    STICKINESS_SHOWN = 18


def seeded(seed: int, stream: Stream, index: int = 0) -> torch.Generator:
    """A CPU generator, so that one seed gives the same paths on every device."""
    state = np.random.SeedSequence([seed, stream, index]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def seed_from(generator: torch.Generator) -> int:
    """The seed of a further stream, such as one batch's."""
    return int(torch.randint(2**31, (), generator=generator))


def antithetic_normals(
    generator: torch.Generator, n_factors: int, n_steps: int, n_paths: int, device: torch.device
) -> Tensor:
    """Shocks (factors, steps, paths), where path j + paths/2 is the negative of path j.

    The spot's factor is drawn first, so models with more factors share its shocks.
    """
    shocks = torch.empty(n_factors, n_steps, 2, n_paths // 2, device=device)
    for factor in shocks:
        factor[:, 0] = half = torch.randn(n_steps, n_paths // 2, generator=generator)
        factor[:, 1] = half.neg_()
    return shocks.flatten(2)


def split_in_two(shocks: Tensor, generator: torch.Generator) -> Tensor:
    """(z + w)/√2 and (z − w)/√2 for each step's z, with w new: (factors, 2 × steps, paths).

    The generator is left where it was, so that all else that is drawn from it stays the same.
    """
    own = seeded(generator.initial_seed(), Stream.STEP_BIAS)
    new = torch.randn(shocks.shape, generator=own).to(shocks.device)
    halves = torch.stack([shocks, shocks], dim=2)
    halves[:, :, 0] += new
    halves[:, :, 1] -= new
    return halves.mul_(0.5**0.5).flatten(1, 2)


def pair_means(samples: Tensor) -> Tensor:
    """Independent replicates: the mean of each path (axis 0) with its antithetic path."""
    first, second = samples.chunk(2)
    return (first + second) / 2


def sobol_count(n_paths: int) -> int:
    """The least power of two that is at least `n_paths`: only then are Sobol points balanced."""
    return 1 << (n_paths - 1).bit_length()


def sobol_normals(
    generator: torch.Generator,
    times: Floats,
    n_paths: int,
    device: torch.device,
    n_factors: int = 1,
) -> Tensor:
    """Independent shocks (factors, steps, paths) in 16 QMC replicates, one after another.

    The first 32 points of each factor's `bridge` are Sobol's. They give the path's coarse shape,
    which most payoffs depend on most. Plain random numbers fill in the rest.
    """
    n_steps = len(times) - 1
    each, n_sobol = n_paths // N_REPLICATES, min(n_steps, _SOBOL_DIMENSIONS)
    seeds = torch.randint(2**31, (N_REPLICATES,), generator=generator).tolist()
    engines = (torch.quasirandom.SobolEngine(n_sobol * n_factors, True, seed) for seed in seeds)  # type: ignore[no-untyped-call]
    uniforms = torch.cat([engine.draw(each) for engine in engines]).T.clamp(1e-7, 1 - 1e-7)
    normals = torch.empty(n_steps * n_factors, each * N_REPLICATES)
    normals[: len(uniforms)] = torch.special.ndtri(uniforms)
    normals[len(uniforms) :].normal_(generator=generator)
    return bridge(normals.view(n_steps, n_factors, -1), times).to(device)


def replicate_means(samples: Tensor) -> Tensor:
    """Independent replicates: from (paths, ...) to (replicates, ...)."""
    return samples.view(N_REPLICATES, -1, *samples.shape[1:]).mean(dim=1)


def bridge(normals: Tensor, times: Floats) -> Tensor:
    """Standardised increments of a Brownian path built from its end, then by halving.

    It takes (steps, factors, paths) and gives (factors, steps, paths). Increments are split
    directly, since differences of float32 positions would lose a dividend's very short step.
    """
    increments = normals.new_empty(normals.transpose(0, 1).shape)
    rows, totals, t = iter(normals), increments.unbind(1), times.tolist()
    # The whole move over a span is held in the row of its first step.
    torch.mul(next(rows), (t[-1] - t[0]) ** 0.5, out=totals[0])
    spans = [(0, len(t) - 1)]
    for left, right in spans:
        if right - left == 1:
            totals[left].mul_((t[right] - t[left]) ** -0.5)
            continue
        # The first step is placed early, because theta's noise comes from it.
        middle = 1 if len(spans) == 1 else (left + right) // 2
        share = (t[middle] - t[left]) / (t[right] - t[left])
        normal, deviation = next(rows), (share * (t[right] - t[middle])) ** 0.5
        torch.mul(totals[left], 1 - share, out=totals[middle]).sub_(normal, alpha=deviation)
        totals[left].mul_(share).add_(normal, alpha=deviation)
        spans += [(left, middle), (middle, right)]
    return increments


def mean_and_error(replicates: Array) -> tuple[Array, Array]:
    """The mean x̄ over axis 0, and √(Σ(x − x̄)² / n(n − 1)).

    Where the replicates are all alike, as for a figure from a PDE, the error is exactly zero.
    """
    n, offsets = len(replicates), replicates - replicates[0]
    squares = ((offsets - offsets.mean(0)) ** 2).sum(0)
    return replicates.mean(0), (squares / (n * (n - 1))) ** 0.5


def with_control_variates(samples: Tensor, controls: Tensor, ridge: float = 1e-9) -> Tensor:
    """samples − β·controls, for samples (..., paths) and controls (controls, paths) of mean zero.

    Each half of the paths takes its least-squares β from the other half, so the mean is unbiased.
    β has no gradient. `ridge` is added to each control's sum of squares, which can be zero.
    """
    halves = controls.view(len(controls), 2, -1).transpose(0, 1)
    with torch.no_grad():
        targets = samples.view(-1, 2, halves.shape[-1]).permute(1, 2, 0)
        gram = halves @ halves.mT
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += 1e-6 * diagonal + ridge
        weights: Tensor = torch.linalg.solve(gram, halves @ targets).flip(0)
    return samples - (weights.mT @ halves).transpose(0, 1).reshape(samples.shape)
