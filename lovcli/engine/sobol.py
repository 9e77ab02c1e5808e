"""Randomised quasi-Monte Carlo (QMC) shocks. Points and scrambling are torch's `SobolEngine`.

The Brownian bridge is written here, since neither torch nor SciPy has one.
"""

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats

N_REPLICATES = 16
"""Independent scrambles. They measure a standard error to 1/√(2·15), or 18%. More would leave each
fewer points, and so less of QMC's gain."""
# The bridge's first 32 points leave about 1/(4·32²) of the variance of a path's time average.
_SOBOL_DIMENSIONS = 32


def sobol_count(n_paths: int) -> int:
    """The least power of two that is at least `n_paths`: only then are Sobol points balanced."""
    return 1 << (n_paths - 1).bit_length()


def sobol_normals(
    generator: torch.Generator, times: Floats, n_paths: int, device: torch.device
) -> Tensor:
    """Shocks (1, steps, paths): 16 randomised QMC replicates, one after another."""
    return bridge(bridge_normals(generator, len(times) - 1, n_paths)[:, 0], times).to(device)[None]


def bridge_normals(
    generator: torch.Generator, n_steps: int, n_paths: int, n_factors: int = 1
) -> Tensor:
    """For `bridge`, most important first: (steps, factors, paths).

    The first 32 of each factor are Sobol's. They give the path's coarse shape, which most payoffs
    depend on most. Plain random numbers fill in the rest.
    """
    each, n_sobol = n_paths // N_REPLICATES, min(n_steps, _SOBOL_DIMENSIONS)
    seeds = torch.randint(2**31, (N_REPLICATES,), generator=generator).tolist()
    engines = (torch.quasirandom.SobolEngine(n_sobol * n_factors, True, seed) for seed in seeds)  # type: ignore[no-untyped-call]
    uniforms = torch.cat([engine.draw(each) for engine in engines]).T.clamp(1e-7, 1 - 1e-7)
    rest = torch.randn((n_steps - n_sobol) * n_factors, each * N_REPLICATES, generator=generator)
    return torch.cat([torch.special.ndtri(uniforms), rest]).view(n_steps, n_factors, -1)


def replicate_means(samples: Tensor) -> Tensor:
    """Independent replicates: from (paths, ...) to (replicates, ...)."""
    return samples.view(N_REPLICATES, -1, *samples.shape[1:]).mean(dim=1)


def bridge(normals: Tensor, times: Floats) -> Tensor:
    """Standardised increments of a Brownian path built from its end, then by halving.

    Increments are split directly, since differences of float32 positions would lose a dividend's
    very short step.
    """
    rows, increments = iter(normals), torch.empty_like(normals)
    spans = [(0, len(times) - 1, next(rows) * (times[-1] - times[0]) ** 0.5)]
    for left, right, total in spans:
        if right - left == 1:
            increments[left] = total / (times[right] - times[left]) ** 0.5
            continue
        # The first step is placed early, because theta's noise comes from it.
        middle = 1 if len(spans) == 1 else (left + right) // 2
        first, second = np.diff(times[[left, middle, right]])
        share = first / (first + second)
        residual = (share * second) ** 0.5 * next(rows)
        spans += [
            (left, middle, share * total + residual),
            (middle, right, (1 - share) * total - residual),
        ]
    return increments
