"""Any number of paths in bounded memory, as independent batches.

Each batch is a particle system of its own. A count that fits in memory is a single batch.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import torch

from lovcli.arrays import Flags, Floats
from lovcli.engine.device import batch_paths, max_paths
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import N_REPLICATES, seed_from, sobol_count

Batch = TypeVar("Batch")
Result = TypeVar("Result")


def antithetic_batch_sizes(model: VolatilityModel, grid: SimulationGrid, n_paths: int) -> list[int]:
    """For `draw_shocks`: the fewest even sizes that fit, nearly equal, that add up to `n_paths`."""
    most = batch_paths(grid.timeline.n_steps, model.corridors.covering(grid.horizon).count)
    n_pairs = n_paths // 2
    n_batches = -(-n_pairs // (most // 2))
    each, n_larger = divmod(n_pairs, n_batches)
    return [2 * (each + 1)] * n_larger + [2 * each] * (n_batches - n_larger)


def sobol_batch_sizes(
    model: VolatilityModel,
    grid: SimulationGrid,
    n_paths: int,
    n_shocks: int | None = None,
    n_kept: int = 0,
) -> list[int]:
    """For `draw_sobol_shocks`: equal powers of two that add up to `sobol_count(n_paths)`.

    A path of several names draws `n_shocks` in all, and keeps `n_kept` spots for its payoffs.
    """
    n_steps, n_corridors = grid.timeline.n_steps, model.corridors.covering(grid.horizon).count
    most = min(
        batch_paths(max(n_steps, n_kept), n_corridors), max_paths(n_shocks or n_steps, n_corridors)
    )
    total = sobol_count(n_paths)
    each = min(total, 1 << (most.bit_length() - 1))
    return [each] * (total // each)


class Batches(Generic[Batch]):
    """Batches made by `draw(size, generator)`, the same on every pass: common random numbers.

    Only the first is kept, once it is needed. Each other is drawn again, and freed after use.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        draw: Callable[[int, torch.Generator], Batch],
        generator: torch.Generator,
    ) -> None:
        self._sizes, self._draw, self._generator = sizes, draw, generator
        self._weights = np.array(sizes) / sum(sizes)

    @property
    def first(self) -> Batch:
        return self._drawn[0]

    @cached_property
    def _drawn(self) -> tuple[Batch, list[tuple[int, int]]]:
        """The first batch, and each other's size and seed."""
        first = self._draw(self._sizes[0], self._generator)
        return first, [(n, seed_from(self._generator)) for n in self._sizes[1:]]

    def map(self, work: Callable[[Batch], Result]) -> list[Result]:
        results = [work(self.first)]
        for size, seed in self._drawn[1]:
            results.append(work(self._draw(size, torch.Generator().manual_seed(seed))))
        return results

    def mean(self, batch_mean: Callable[[Batch], Floats]) -> Floats:
        """The mean over all paths, from a function that gives it over one batch."""
        return self.average(self.map(batch_mean))

    def average(self, means: Sequence[Floats]) -> Floats:
        """Σ wᵢ·meanᵢ, with wᵢ the batch's share of the paths."""
        return np.tensordot(self._weights, np.array(means), axes=1)

    def pool(self, estimates: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """From each batch's mean and standard error: Σ wᵢ·meanᵢ and √Σ (wᵢ·errorᵢ)²."""
        means, errors = zip(*estimates, strict=True)
        return self.average(means), np.tensordot(self._weights**2, np.square(errors), axes=1) ** 0.5


def sample_in_rounds(
    wanted: Flags,
    sample: Callable[[int, Flags], Floats],
    too_noisy: Callable[[int, Floats], Flags],
    max_rounds: int,
) -> Floats:
    """Rounds of fresh paths, each spent only on the figures that are still too noisy.

    `wanted` (..., contracts) flags the figures that exist. `sample(number, wanted)` gives one
    round's (..., replicates, contracts), of which only the wanted count. `too_noisy(rounds done,
    means)` flags those that need another round. The result is each one's mean over its rounds.
    """
    sums = means = np.zeros((*wanted.shape[:-1], N_REPLICATES, wanted.shape[-1]))
    counts, chosen = np.zeros(wanted.shape), wanted
    for number in range(max_rounds):
        if not chosen.any():
            break
        sums = sums + np.where(chosen[..., None, :], sample(number, chosen), 0.0)
        counts += chosen
        means = sums / counts.clip(min=1)[..., None, :]
        chosen = wanted & too_noisy(number + 1, means)
    return means
