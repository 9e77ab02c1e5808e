"""The local-vol PDE as a martingale control variate: only a correction to its price is simulated.

With D the discount, V the local-vol value and G = ½X²·∂²V/∂X², Itô's formula gives for any exercise
time τ

    E[D·payoff(X_τ)] = V(0, X₀) + E[∫₀^τ D·(G·(σ² − σ²_loc) − λ)·dt − D·(V − payoff)(X_τ)],

where λ is the rate at which waiting loses money inside the local-vol exercise region. Under the
local-vol rule the last two terms vanish. The same integral with the European G, taken to expiry,
has mean zero in a centred model. What a simulation finds there is the particle method's bias, so it
serves as a second control variate.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags, Indices
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.simulation import Paths
from lovcli.localvol.pde.backward import sweep
from lovcli.localvol.pde.scheme import apply_stencil
from lovcli.localvol.vanillas import Vanillas

# Options are taken this many at a time, which keeps a (paths, options) tensor in the cache.
_BLOCK = 48
# The margin of an option out of the money, where exercise is never considered.
OUT_OF_THE_MONEY = 1e30


@dataclass(frozen=True)
class ControlTables:
    """Tables (steps, nodes, options) for a block of options, discounted, and zero after expiry.

    `gamma` and `european_gamma` are G·Δt. `margin` is V − payoff where holding is best, and minus
    the loss λ·Δt where exercise is: the local-vol rule stops where it is negative.
    """

    options: Vanillas
    gamma: Tensor
    european_gamma: Tensor
    margin: Tensor
    held_today: Tensor
    """(options,). One that is exercised now has nothing to simulate, and no bias to cancel."""

    @property
    def n_steps(self) -> int:
        return len(self.gamma)

    def only(self, chosen: Flags) -> "ControlTables":
        """The tables of some of the options."""
        columns = torch.from_numpy(np.flatnonzero(chosen)).to(self.gamma.device)
        tables = self.gamma, self.european_gamma, self.margin, self.held_today
        return ControlTables(self.options[chosen], *(x.index_select(-1, columns) for x in tables))


ControlBlocks = Sequence[tuple[Indices, ControlTables]]
"""Each block's rows in its options, and its tables."""


def blocks(options: Vanillas) -> Iterator[Indices]:
    """Rows of `options` in blocks of neighbouring expiries, each with its longest first."""
    order = np.argsort(-options.t, kind="stable")
    for start in range(0, len(order), _BLOCK):
        yield order[start : start + _BLOCK]


def build_controls(
    grid: SimulationGrid, options: Vanillas
) -> Iterator[tuple[Indices, ControlTables]]:
    """Each block's rows in `options` and its tables, made as they are asked for."""
    for rows in blocks(options):
        yield rows, block_controls(grid, options[rows])


def block_controls(grid: SimulationGrid, options: Vanillas) -> ControlTables:
    """The tables of options that come longest first."""
    spot_grid, steps = grid.spot_grid, grid.pde_steps[: grid.timeline.index(options.t[:1])[0]]
    # Each option is followed by its European counterpart, so that one sweep serves both.
    pairs = options[np.repeat(np.arange(len(options)), 2)]
    pairs = replace(pairs, american=pairs.american & (np.arange(len(pairs)) % 2 == 0))
    payoff = options.payoff(spot_grid.nodes)
    never_exercised = (payoff == 0) | ~options.american[:, None]
    tables = np.zeros((3, len(steps), spot_grid.size, len(options)), np.float32)
    for n, layer in zip(reversed(range(len(steps))), sweep(spot_grid, steps, pairs), strict=True):
        alive, discount = len(layer.values) // 2, grid.discount[n]
        gamma = apply_stencil(
            spot_grid.convexity_stencil * (discount * steps[n].length), layer.values
        )
        margin = discount * (layer.values[::2] - payoff[:alive] - layer.exercise_gain[::2])
        margin[never_exercised[:alive]] = OUT_OF_THE_MONEY
        for table, values in zip(tables, (gamma[::2], gamma[1::2], margin), strict=True):
            table[n, :, :alive] = values.T
    gamma_table, european_table, margin_table = torch.from_numpy(tables).to(grid.device)
    return ControlTables(
        options, gamma_table, european_table, margin_table, margin_table[0, spot_grid.origin] >= 0
    )


def gamma_integral(steps: Iterable[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """Return Σₙ Aₙ·Gₙ·(σ² − σ²_loc)ₙ on each path, with Aₙ the chance of being alive on date n.

    `steps` come latest first. Each has the discounted G·Δt, the excess variance, and the chance of
    passing its date. Aₙ is the product of those chances so far, so Horner's rule gives the sum.
    """
    total = None
    for gamma, excess, survival in steps:
        total = (gamma * excess if total is None else total.addcmul_(gamma, excess)).mul_(survival)
    assert total is not None
    return total


def integral_to_expiry(table: Tensor, paths: Paths) -> Tensor:
    """Σₙ table[n, Xₙ]·(σ² − σ²_loc) on each path: (paths, options)."""
    n_steps, n_nodes, n_options = table.shape
    offsets = n_nodes * torch.arange(n_steps, device=table.device, dtype=torch.int32)
    return torch.nn.functional.embedding_bag(
        paths.node[:n_steps].T + offsets,
        table.view(-1, n_options),
        per_sample_weights=paths.excess_variance[:n_steps].T,
        mode="sum",
    )


def integral_to_exercise(controls: ControlTables, paths: Paths) -> Tensor:
    """The American integral, stopped by the local-vol rule: (paths, options)."""
    holds = (controls.margin >= 0).float()
    by_step = zip(controls.gamma, holds, paths.node, paths.excess_variance, strict=False)
    return gamma_integral(
        (gamma.index_select(0, node), excess[:, None], held.index_select(0, node))
        for gamma, held, node, excess in reversed([*by_step])
    )


def controlled_shift(controls: ControlTables, paths: Paths, centred: bool) -> Tensor:
    """The model's price less local vol's, under the local-vol rule: (paths, options)."""
    shift = integral_to_exercise(controls, paths)
    if centred:
        shift -= integral_to_expiry(controls.european_gamma, paths)
    return shift * controls.held_today


def foresight_value(controls: ControlTables, paths: Paths) -> Tensor:
    """The dual estimator, max over dates of the payoff less the hedge's gains: (paths, options).

    It is net of V(0, X₀). The hedge is a martingale, so the mean bounds the American price's shift
    from above (Rogers, 2002).
    """
    best = controls.gamma.new_zeros(paths.n_paths, len(controls.options))
    for n in reversed(range(controls.n_steps)):
        stopping, holding = controlled_cash(controls, paths, n)
        best = torch.maximum(stopping, holding + best)
    return best


def controlled_cash(controls: ControlTables, paths: Paths, n: int) -> tuple[Tensor, Tensor]:
    """What stopping on date n adds to V, and what holding for one step does: (paths, options)."""
    margin = controls.margin[n].index_select(0, paths.node[n])
    gamma = controls.gamma[n].index_select(0, paths.node[n])
    excess = (paths.variance[n] - paths.local_variance[n])[:, None]
    return -margin.clamp(min=0), margin.clamp(max=0).addcmul_(gamma, excess)
