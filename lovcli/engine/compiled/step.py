"""`simulation.walk`'s step under local vol, LOV and PDV, as loops over the paths.

Each loop does little, so that it vectorises. The equations are those of `models.lov`, `models.pdv`,
`dynamics` and `state.Projection`, and a test holds the two together on the same shocks.
"""

from typing import NamedTuple

import numpy as np

from lovcli.arrays import Indices
from lovcli.engine.compiled.jit import (
    F,
    Nodes,
    Singles,
    add_to_row,
    asinh,
    compiled,
    exp,
    helper,
    locate,
    log,
    read,
    tanh,
)
from lovcli.engine.dynamics import SOFTPLUS_SHARPNESS, TILT_DEVIATIONS
from lovcli.engine.state import BINS_PER_BANDWIDTH

LOCAL, MULTIPLICATIVE, ADDITIVE, PDV = range(4)
"""The forms of the variance."""
FRESH, RECORDED, REPLAYED = range(3)
"""What becomes of the conditional means: see `ProjectionTables`."""

# The occupation decays by a factor that all paths share, and is rescaled once that is this small.
_LEAST_SCALE = 1e-6


class Market(NamedTuple):
    """The `SimulationGrid`. Arrays are (steps,), and `variance` is (steps, nodes)."""

    variance: Singles
    dt: Singles
    log_growth: Singles
    dividend: Singles
    """As a share of today's spot."""
    per_core: F
    per_pitch: F
    origin: F
    variance_floor: F
    least_spot: F


class Bins(NamedTuple):
    """Each step's bins for Ê[· | X], which are even in (X − forward)·scale or in asinh of that."""

    log_forward: Singles
    scale: Singles
    widens: bool
    lowest: Singles
    per_spacing: Singles
    sizes: Indices
    use: int
    means: Singles
    """(steps, 3, bins), or only the latest step's if they are `FRESH`."""


class Sensitivity(NamedTuple):
    """ℓ and its corridors. The table has no steps if ℓ is zero."""

    table: Singles
    """(steps, spots, corridors), with the spots even over ± `reach`."""
    reach: F
    n_corridors: int
    """The arrays have more, all empty, up to a multiple of a vector's width."""
    corridor_reach: F
    per_corridor: F
    hats: bool
    newest_share: Singles
    """Of each step in the occupation at its end."""


class Memory(NamedTuple):
    """PDV's `Dynamics`. Pairs are fast, then slow."""

    base: F
    trend_weights: tuple[F, F]
    mass_weights: tuple[F, F]
    bends: tuple[F, F]
    per_size: tuple[F, F]
    least_share: F
    ratio_limit: F
    is_tilted: bool
    log_typical_variance: F
    spot_tilt: F
    time_power: Singles
    """(steps,)."""
    decays: Singles
    gains: Singles
    """These two are (steps, 4)."""


class Particles(NamedTuple):
    """What changes as the paths move. Arrays are (paths,) unless they say."""

    log_spot: Singles
    memory: Singles
    """(4, paths)."""
    occupation: Singles
    """(paths, corridors), to be multiplied by `occupation_scale` (1,)."""
    occupation_scale: Singles
    node: Nodes
    node_share: Singles
    local: Singles
    variance: Singles
    """These four are of the latest step."""
    bin: Nodes
    bin_share: Singles
    weight: Singles
    mean: Singles
    space: Singles
    """These five are working space, and the last is (2 × paths,)."""


class Record(NamedTuple):
    """`KeptPaths`, to be filled in. `excess` has no rows if it is not wanted."""

    log_spot: Singles
    variance: Singles
    excess: Singles
    period: Indices
    share: Singles
    """Each step's period between two kept dates, and its share of that period: (steps,)."""


@compiled
def take_steps(
    first: int,
    stop: int,
    form: int,
    shocks: Singles,
    factor: Singles,
    market: Market,
    bins: Bins,
    sensitivity: Sensitivity,
    memory: Memory,
    paths: Particles,
    record: Record,
) -> None:
    """Move the `paths` through these steps. `factor` is that of any open VIX tables, or empty."""
    mass, move = np.empty(bins.means.shape[2], F), np.empty_like(paths.log_spot)
    for n in range(first, stop):
        _local_variance(n, market, paths)
        if form == LOCAL:
            _copy_into(paths.local, paths.variance)
        else:
            _place_in_bins(n, bins, paths)
            _signal(n, sensitivity, paths)
            if form == PDV:
                _pdv_weight(n, memory, bins, factor, len(sensitivity.table) > 0, paths)
            _project(n, 0, bins, mass, paths)
            if form == PDV:
                _cap_ratio_smoothly(memory.ratio_limit, paths)
                _project(n, 1, bins, mass, paths)
            _centred_variance(form, market.variance_floor, paths)
        _move(n, market, shocks[n], move, paths)
        if form == PDV:
            _remember(n, memory, bins, mass, factor, move, paths)
        _record(n, record, paths)


@helper
def _copy_into(values: Singles, copy: Singles) -> None:
    for j in range(len(values)):
        copy[j] = values[j]


@helper
def _local_variance(n: int, market: Market, paths: Particles) -> None:
    x, node, share, table = paths.log_spot, paths.node, paths.node_share, market.variance[n]
    for j in range(len(x)):
        position = asinh(x[j] * market.per_core) * market.per_pitch + market.origin
        node[j], share[j] = locate(position, len(table))
    read(table, node, share, paths.local, paths.space)


@helper
def _place_in_bins(n: int, bins: Bins, paths: Particles) -> None:
    x, left, share, count = paths.log_spot, paths.bin, paths.bin_share, bins.sizes[n]
    forward, scale = bins.log_forward[n], bins.scale[n]
    lowest, per_spacing = bins.lowest[n], bins.per_spacing[n]
    for j in range(len(x)):
        place = asinh((x[j] - forward) * scale) if bins.widens else x[j]
        left[j], share[j] = locate((place - lowest) * per_spacing, count)


@helper
def _project(n: int, number: int, bins: Bins, mass: Singles, paths: Particles) -> None:
    """Set `mean` to Ê[`weight` | X]. A step's first projection also finds each bin's `mass`."""
    means = bins.means[0 if bins.use == FRESH else n, number, : bins.sizes[n]]
    if bins.use != REPLAYED:
        left, share, weight = paths.bin, paths.bin_share, paths.weight
        sums = np.zeros((len(means), 4), F)
        for j in range(len(weight)):
            add_to_row(sums, left[j], (weight[j], weight[j] * share[j], F(1), share[j]))
        if number == 0:
            _smooth(sums[:, 2:], mass[: len(means)])
        _smooth(sums[:, :2], means)
        for b in range(len(means)):
            means[b] /= max(mass[b], F(1e-6))
    if bins.use == RECORDED:
        _fill_empty_bins(mass, means)
    read(means, paths.bin, paths.bin_share, paths.mean, paths.space)


@helper
def _smooth(sums: Singles, smoothed: Singles) -> None:
    """Apply the quartic kernel. `sums` (bins, 2) has each cell's total and its upper bin's part."""
    count, whole = len(smoothed), np.empty_like(smoothed)
    for b in range(count):
        whole[b] = sums[b, 0] - sums[b, 1] + (sums[b - 1, 1] if b else F(0))
        smoothed[b] = 0
    for gap in range(1 - BINS_PER_BANDWIDTH, BINS_PER_BANDWIDTH):
        kernel = F((1 - (gap / BINS_PER_BANDWIDTH) ** 2) ** 2)
        for b in range(max(0, -gap), min(count, count - gap)):
            smoothed[b] += kernel * whole[b + gap]


@helper
def _fill_empty_bins(mass: Singles, means: Singles) -> None:
    """A bin that no path is near takes the nearest one's mean, and the lower one's at a tie."""
    below = -1
    for b in range(len(means) + 1):
        if b == len(means) or mass[b] >= 0.5:
            for empty in range(below + 1, b):
                is_nearer_below = b == len(means) or (below >= 0 and empty - below <= b - empty)
                means[empty] = means[below if is_nearer_below else b]
            below = b


@helper
def _signal(n: int, sensitivity: Sensitivity, paths: Particles) -> None:
    """Set `weight` to ∫ℓ·O, and then add the step to the occupation."""
    if not len(sensitivity.table):
        return
    x, table, occupation = paths.log_spot, sensitivity.table[n], paths.occupation
    (n_spots, width), scale = table.shape, paths.occupation_scale[0]
    per_spot = F(n_spots - 1) / (F(2) * sensitivity.reach)
    for j in range(len(x)):
        left, share = locate((x[j] + sensitivity.reach) * per_spot, n_spots)
        right, total = np.uint32(left + np.uint32(1)), F(0)
        for m in range(width):
            total += (table[left, m] + share * (table[right, m] - table[left, m])) * occupation[
                j, m
            ]
        paths.weight[j] = scale * total

    scale *= F(1) - sensitivity.newest_share[n]
    if scale < _LEAST_SCALE:
        occupation *= scale
        scale = F(1)
    paths.occupation_scale[0], added = scale, sensitivity.newest_share[n] / scale
    for j in range(len(x)):
        position = (x[j] + sensitivity.corridor_reach) * sensitivity.per_corridor
        left, share = locate(
            position if sensitivity.hats else np.rint(position), sensitivity.n_corridors
        )
        occupation[j, left] += added - added * share
        occupation[j, np.uint32(left + np.uint32(1))] += added * share


@helper
def _pdv_weight(
    n: int, memory: Memory, bins: Bins, factor: Singles, has_signal: bool, paths: Particles
) -> None:
    """Set `weight` to w = m·exp(∫ℓ·O + Σ g). It holds any signal on entry."""
    x, m, weight = paths.log_spot, paths.mean, paths.weight
    fast_trend, slow_trend = paths.memory[0], paths.memory[1]
    fast_mass, slow_mass = paths.memory[2], paths.memory[3]
    (b1, b2), (c1, c2) = memory.trend_weights, memory.mass_weights
    least, sharpness = memory.least_share, F(SOFTPLUS_SHARPNESS)
    for j in range(len(x)):
        level = memory.base + c1 * np.sqrt(fast_mass[j]) + c2 * np.sqrt(slow_mass[j])
        excess = F(1) - least + (b1 * fast_trend[j] + b2 * slow_trend[j]) / level
        rounding = log(F(1) + exp(-sharpness * abs(excess))) / sharpness
        vol = level * (F(0.5) * (excess + abs(excess)) + rounding + least)
        m[j] = vol * vol
    (a1, a2), (per_fast, per_slow) = memory.bends, memory.per_size
    if a1 or a2:
        for j in range(len(x)):
            fast, slow = tanh(fast_trend[j] * per_fast), tanh(slow_trend[j] * per_slow)
            m[j] *= exp(a1 * fast * fast + a2 * slow * slow)
    if memory.is_tilted:
        forward, scale = bins.log_forward[n], bins.scale[n] / F(TILT_DEVIATIONS)
        early = memory.time_power[n]
        for j in range(len(x)):
            power = early + memory.spot_tilt * tanh((x[j] - forward) * scale)
            m[j] = exp(power * (log(m[j]) - memory.log_typical_variance))
    for j in range(len(factor)):
        m[j] *= factor[j]
    for j in range(len(x)):
        weight[j] = m[j] * exp(weight[j]) if has_signal else m[j]


@helper
def _cap_ratio_smoothly(limit: F, paths: Particles) -> None:
    weight, mean = paths.weight, paths.mean
    for j in range(len(weight)):
        ratio = weight[j] / mean[j]
        weight[j] = ratio / np.sqrt(F(1) + ratio * ratio / (limit * limit))


@helper
def _centred_variance(form: int, floor: F, paths: Particles) -> None:
    weight, mean, local, out = paths.weight, paths.mean, paths.local, paths.variance
    for j in range(len(local)):
        if form == PDV:
            variance = local[j] * weight[j] / mean[j]
        else:
            variance = local[j] + (weight[j] - mean[j]) * (F(1) if form == ADDITIVE else local[j])
        out[j] = floor * local[j] if variance < floor * local[j] else variance


@helper
def _move(n: int, market: Market, shocks: Singles, move: Singles, paths: Particles) -> None:
    x, variance = paths.log_spot, paths.variance
    dt, growth, dividend = market.dt[n], market.log_growth[n], market.dividend[n]
    for j in range(len(x)):
        move[j] = growth - F(0.5) * dt * variance[j] + np.sqrt(dt * variance[j]) * shocks[j]
    for j in range(len(x)):
        x[j] += move[j]
    if dividend:
        for j in range(len(x)):
            x[j] = np.log(max(np.exp(x[j]) - dividend, market.least_spot))


@helper
def _remember(
    n: int,
    memory: Memory,
    bins: Bins,
    mass: Singles,
    factor: Singles,
    move: Singles,
    paths: Particles,
) -> None:
    """The masses take in the variance without the VIX tables, centred afresh."""
    variance, local, weight, mean = paths.variance, paths.local, paths.weight, paths.mean
    if len(factor):
        for j in range(len(move)):
            weight[j] = variance[j] / (local[j] * factor[j])
        _project(n, 2, bins, mass, paths)
        for j in range(len(move)):
            weight[j] *= local[j] / mean[j]
        variance = weight
    for part in range(4):
        remembered, news = paths.memory[part], move if part < 2 else variance
        decay, gain = memory.decays[n, part], memory.gains[n, part]
        for j in range(len(move)):
            remembered[j] = decay * remembered[j] + gain * news[j]


@helper
def _record(n: int, record: Record, paths: Particles) -> None:
    if not len(record.period):
        return
    period, share, variance, local = record.period[n], record.share[n], paths.variance, paths.local
    is_first = n == 0 or record.period[n - 1] != period
    _copy_into(paths.log_spot, record.log_spot[period + 1])
    kept = record.variance[period]
    for j in range(len(kept)):
        kept[j] = share * variance[j] + (F(0) if is_first else kept[j])
    if len(record.excess):
        kept = record.excess[period]
        for j in range(len(kept)):
            kept[j] = share * (variance[j] - local[j]) + (F(0) if is_first else kept[j])
