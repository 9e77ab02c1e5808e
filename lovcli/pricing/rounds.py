"""Adaptive sampling: rounds of fresh paths, each spent only on the figures that are too noisy."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.engine.shocks import N_REPLICATES

Key = TypeVar("Key", bound=Hashable)


def sample_in_rounds(
    wanted: dict[Key, Flags],
    simulate: Callable[[int, dict[Key, Flags]], dict[Key, Floats]],
    too_noisy: Callable[[int, dict[Key, Floats]], dict[Key, Flags]],
    max_rounds: int,
) -> dict[Key, Floats]:
    """Each figure's mean over the rounds that a contract took part in: (replicates, contracts).

    `wanted` flags the contracts that have each figure; it is zero for the others.
    `simulate(number, wanted)` gives one round's replicates, of which only the wanted count.
    `too_noisy(rounds done, means)` flags those that want another round.
    """
    sums = {key: np.zeros((N_REPLICATES, len(rows))) for key, rows in wanted.items()}
    counts = {key: np.zeros(len(rows)) for key, rows in wanted.items()}
    means, applies = sums, wanted
    for number in range(max_rounds):
        if not any(rows.any() for rows in wanted.values()):
            break
        for key, replicates in simulate(number, wanted).items():
            sums[key][:, wanted[key]] += replicates[:, wanted[key]]
            counts[key] += wanted[key]
        means = {key: sums[key] / counts[key].clip(min=1) for key in sums}
        noisy = too_noisy(number + 1, means)
        wanted = {key: rows & noisy[key] for key, rows in applies.items()}
    return means
