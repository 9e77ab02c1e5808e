"""The decorator that compiles a loop, and elementary functions that let such a loop vectorise.

Numba's own `exp` and `log` are calls, one number at a time. These are polynomials, good to float32.
Numba widens float32 to float64 wherever it meets a Python float, so constants are written `F(0.5)`.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

F: TypeAlias = np.float32
Int: TypeAlias = np.int32
Singles = NDArray[np.float32]
Nodes = NDArray[np.uint32]
Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's cache notices edits to a loop's own file alone, and not to the functions and constants
# that it imports. So a loop is cached under a name that changes with any file of the engine.
_ENGINE = sorted(Path(__file__).parents[1].rglob("*.py"))
_VERSION = zlib.crc32(b"".join(file.read_bytes() for file in _ENGINE))
# All of fast math but the promise that nothing is NaN, under which a NaN could become an index.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy"}
_LOG_2 = 0.6931471805599453
_ROOT_HALF_BITS = 0x3F3504F3
_JUST_UNDER_ONE = 1 - 2**-23


def compiled(function: Function) -> Function:
    """Compile on the first call. The loops are serial, so they survive a fork."""
    function.__qualname__ += f"_{_VERSION:08x}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        return helper(function)


def helper(function: Function) -> Function:
    """The same for a function that only compiled code calls, and which is cached with that."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """The same for a function of single numbers, which must be inlined for a loop to vectorise."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def _reinterpreting(source: Any, target: Any) -> Any:
    def typed(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typed)


_bits_of = _reinterpreting(numba.float32, numba.int32)
_float_of = _reinterpreting(numba.int32, numba.float32)


def _adding_to_a_row(_: Any, table: Any, row: Any, values: Any) -> Any:
    """table[row] += values, for a tuple as long as the row, in one instruction and not one each."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), len(values))
        data = context.make_array(table)(context, builder, arguments[0]).data
        place = builder.gep(builder.bitcast(data, vector.as_pointer()), [arguments[1]])
        added = ir.Constant(vector, None)
        for n in range(len(values)):
            added = builder.insert_element(
                added, builder.extract_value(arguments[2], n), ir.IntType(32)(n)
            )
        builder.store(builder.fadd(builder.load(place, align=4), added), place, align=4)
        return context.get_dummy_value()

    return numba.void(table, row, values), generate


add_to_row: Any = intrinsic(_adding_to_a_row)


@inlined
def clamp(x: F, low: F, high: F) -> F:
    """Return x within the limits. A NaN gives the lower one."""
    x = x if x > low else low
    return x if x < high else high


@inlined
def exp(x: F) -> F:
    """eˣ = 2ᵏ·eʳ with |r| ≤ log(2)/2, by Taylor's series in r."""
    x = clamp(x, F(-80), F(80))
    k = np.floor(x * F(1 / _LOG_2) + F(0.5))
    r = x - k * F(_LOG_2)
    series = F(1 / 6) + r * (F(1 / 24) + r * (F(1 / 120) + r * F(1 / 720)))
    power: F = _float_of(Int(Int(Int(k) + 127) << 23))
    return F(power * (F(1) + r * (F(1) + r * (F(0.5) + r * series))))


@inlined
def log(x: F) -> F:
    """log(2ᵏ·m) = k·log(2) + 2·atanh((m − 1)/(m + 1)), for x > 0 and with √½ ≤ m < √2."""
    bits = _bits_of(x)
    k = Int(Int(bits - _ROOT_HALF_BITS) >> 23)
    m = _float_of(Int(bits - Int(k << 23)))
    s = (m - F(1)) / (m + F(1))
    q = s * s
    return F(F(k) * F(_LOG_2) + s * (F(2) + q * (F(2 / 3) + q * (F(2 / 5) + q * F(2 / 7)))))


@inlined
def asinh(x: F) -> F:
    return F(np.copysign(log(abs(x) + np.sqrt(x * x + F(1))), x))


@inlined
def tanh(x: F) -> F:
    return F(1) - F(2) / (exp(F(2) * x) + F(1))


@inlined
def locate(position: F, n_nodes: int) -> tuple[np.uint32, F]:
    """The node to the left and the share of the next, as `Cells.locate` gives them.

    The node is unsigned, which spares each look-up numba's test for a negative index.
    """
    position = clamp(position, F(0), F(n_nodes - 1) * F(_JUST_UNDER_ONE))
    return np.uint32(Int(position)), position - np.floor(position)


@helper
def read(table: Singles, left: Nodes, share: Singles, out: Singles, space: Singles) -> None:
    """Interpolate a table (nodes,) in each path's cell. `space` is working space (2 × paths,).

    A node's value and its rise to the next are fetched as one word, which halves the look-ups.
    """
    cells = np.zeros(2 * len(table), F)
    for i in range(len(table) - 1):
        cells[2 * i], cells[2 * i + 1] = table[i], table[i + 1] - table[i]
    words, fetched = cells.view(np.uint64), space.view(np.uint64)
    for j in range(len(out)):
        fetched[j] = words[left[j]]
    for j in range(len(out)):
        out[j] = space[2 * j] + share[j] * space[2 * j + 1]
