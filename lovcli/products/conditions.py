"""The arithmetic and the logic of a payoff, on one number for all paths or on one for each.

Only the tensors' own methods are used, so reading a book does not wait for torch to load.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn, TypeAlias

import numpy as np

from lovcli.arrays import Floats

if TYPE_CHECKING:
    from torch import Tensor

Value: TypeAlias = "float | Tensor"
"""One number for all paths, or one for each: (paths,)."""

TIE = 1e-12  # relative: 70% of 110 must be reached by a close of 77, whatever the rounding
_REACH = 5.0  # of the argument of `smooth_step`, beyond which it is 0 or 1 in float32
# A comparison is also judged at 63 shifts of its level, one for each bit of a positive int64. They
# are this far apart in the argument of `smooth_step`, and so cover all but a thousandth of it.
_N_SHIFTS, _SPACING = 63, 0.09


def greater(one: Value, other: Value) -> Value:
    """Return the greater of two values on each path."""
    if isinstance(one, float | int):
        return max(one, other) if isinstance(other, float | int) else other.clamp(min=one)
    return one.clamp(min=other) if isinstance(other, float | int) else one.maximum(other)


def lesser(one: Value, other: Value) -> Value:
    """Return the lesser of two values on each path."""
    return -greater(-one, -other)


def clip(value: Value, low: float, high: float) -> Value:
    return min(max(value, low), high) if isinstance(value, float | int) else value.clamp(low, high)


def is_certain(chance: Value) -> bool:
    """Return whether this happens on every path, as it does if the past has settled it."""
    return isinstance(chance, float | int) and chance == 1


def smooth_step(v: "Tensor") -> "Tensor":
    """Return Φ(u) + u·φ(u)/2 at u = √2·v widths past a level.

    That kernel has no variance, so it biases a price only by the fourth power of its width.
    """
    v = v.clamp(-_REACH, _REACH)
    odd = v.erf().addcmul_(v, (v * v).neg_().exp_(), value=1 / math.sqrt(math.pi))
    return odd.mul_(0.5).add_(0.5)


def _weights_by_byte() -> Floats:
    """Return a table that turns `holds_at_shifts` into a chance, a byte at a time: (8·256,).

    Each entry is the smoothing kernel's weight on the shifts whose bits that byte has set.
    """
    edges = _SPACING * (np.arange(_N_SHIFTS + 1) - _N_SHIFTS / 2)
    steps = np.diff([math.erf(v) + v * math.exp(-v * v) / math.sqrt(math.pi) for v in edges])
    bits = (np.arange(256)[:, None] >> np.arange(8)) & 1
    return np.ravel(np.append(steps / steps.sum(), 0.0).reshape(8, 8) @ bits.T)


_WEIGHTS = _weights_by_byte()


@dataclass(frozen=True, eq=False)
class Condition:
    """What is true on some paths. Combine conditions with `&`, `|` and `~`.

    For Greeks each comparison is smoothed, so that no payment jumps when a path is bumped. Products
    of smoothed steps would break the laws of logic: `a & ~a` would be a quarter at the level. So
    conditions are combined at each of many shifts of their levels, and only then averaged.
    """

    chance: Value
    """1 where it holds and 0 where it does not, or in between if it is smoothed."""
    holds_at_shifts: "Tensor | None" = None
    """If it is smoothed, each path has a bit for each shift, which says whether it then holds."""

    def __invert__(self) -> "Condition":
        return Condition(
            1 - self.chance, None if self.holds_at_shifts is None else ~self.holds_at_shifts
        )

    def __and__(self, other: "Condition") -> "Condition":
        for one, rest in (self, other), (other, self):
            if isinstance(one.chance, float | int):
                return rest if one.chance else one
        assert not isinstance(self.chance, float | int)
        if self.holds_at_shifts is None or other.holds_at_shifts is None:
            return Condition(self.chance * other.chance)
        both = self.holds_at_shifts & other.holds_at_shifts
        byte = both.new_tensor(range(8))[:, None]
        places = ((both >> 8 * byte) & 255) + 256 * byte
        return Condition(self.chance.new_tensor(_WEIGHTS).take(places).sum(dim=0), both)

    def __or__(self, other: "Condition") -> "Condition":
        return ~(~self & ~other)

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "A condition differs from path to path. Use &, | and ~ on it, and pass it as when="
        )


ALWAYS, NEVER = Condition(1.0), Condition(0.0)


def at_least(value: Value, level: Value, sharpness: "Tensor | None" = None) -> Condition:
    """Return where a value is at or over a level.

    `sharpness` is 1/√2 over the width of the smoothing, if there is one. That width is a share of
    the mean of the two values, so it suits any unit, and a comparison with zero stays sharp.
    """
    if isinstance(level, float | int) and math.isinf(level):
        return NEVER if level > 0 else ALWAYS
    if isinstance(gap := value - level, float | int):
        return ALWAYS if gap >= -TIE * math.fabs(level) else NEVER
    if sharpness is None:
        return Condition((gap >= 0).to(gap.dtype))
    size = (gap / 2 + level).abs() + TIE
    v = (gap / size * sharpness).masked_fill(gap == 0, _REACH)
    # Whichever way round it is written, it is the fixed level that shifts.
    side = -1 if isinstance(value, float | int) else 1
    n_passed = (v * (side / _SPACING) + (_N_SHIFTS + 1) / 2).clamp(0, _N_SHIFTS).long()
    not_passed = n_passed.new_tensor(-1) << n_passed
    return Condition(smooth_step(v), ~not_passed if side > 0 else not_passed)
