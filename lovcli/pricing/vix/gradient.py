"""How each window's realised variance moves with a model's parameters, while the paths are held."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lovcli.engine.simulation import SimulatedStep
from lovcli.pricing.vix.windows import VixWindows
from lovcli.products.vix import WINDOW

# The slopes change little from day to day, so one step stands for up to this many.
_STEPS_A_SAMPLE = 6


class Parameters(NamedTuple):
    """Parameters in blocks of one size, of which few act on any one step."""

    shape: tuple[int, int]
    """(blocks, parameters in each)."""
    slopes: Callable[[SimulatedStep], Iterable[tuple[int, Tensor]]]
    """Each block that acts on a step, with ∂σ²/∂parameters: (paths, parameters in each)."""
    read_occupation: bool = False


class WindowSlopes:
    """An observer of `VixWindows.sample` that averages ∂σ²/∂parameters over each window."""

    def __init__(self, windows: VixWindows, parameters: Parameters) -> None:
        self._windows, self._parameters = windows, parameters
        self._means: list[dict[int, Tensor]] = [{} for _ in windows.spans]
        times, self._weights = windows.grid.timeline.times, dict[int, float]()
        for first, end in pairwise(np.unique(windows.spans).tolist()):
            for group in np.array_split(
                np.arange(first, end), -(-(end - first) // _STEPS_A_SAMPLE)
            ):
                years = times[group[-1] + 1] - times[group[0]]
                self._weights[int(group[len(group) // 2])] = years / WINDOW

    def __call__(self, step: SimulatedStep) -> None:
        n = step.state.n
        if n in self._weights and (windows := self._windows.open_on(n)):
            for block, slopes in self._parameters.slopes(step):
                for means in (self._means[window] for window in windows):
                    if block in means:
                        means[block].add_(slopes, alpha=self._weights[n])
                    else:
                        means[block] = slopes * self._weights[n]

    def chained(self, window: int, weights: Tensor) -> Tensor:
        """From ∂prices/∂VIX² (options, paths), in points, to ∂prices/∂parameters (options, all).

        The weights are known when the window opens, so no conditional mean of the slopes is needed.
        """
        jacobian = weights.new_zeros(len(weights), *self._parameters.shape)
        for block, means in self._means[window].items():
            jacobian[:, block] = 100**2 * (weights @ means)
        return jacobian.flatten(1)
