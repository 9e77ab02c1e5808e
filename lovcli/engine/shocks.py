"""Seeded antithetic Gaussian shocks."""

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor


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
    draws = [torch.randn(n_steps, n_paths // 2, generator=generator) for _ in range(n_factors)]
    half = torch.stack(draws).to(device)
    return torch.cat([half, -half], dim=-1)


def split_in_two(shocks: Tensor, generator: torch.Generator) -> Tensor:
    """(z + w)/√2 and (z − w)/√2 for each step's z, with w new: (factors, 2 × steps, paths).

    The generator is left where it was, so that all else that is drawn from it stays the same.
    """
    own = seeded(generator.initial_seed(), Stream.STEP_BIAS)
    new = torch.randn(shocks.shape, generator=own).to(shocks.device)
    return torch.stack([shocks + new, shocks - new], dim=2).flatten(1, 2) / 2**0.5


def pair_means(samples: Tensor) -> Tensor:
    """Independent replicates: the mean of each path (axis 0) with its antithetic path."""
    first, second = samples.chunk(2)
    return (first + second) / 2
