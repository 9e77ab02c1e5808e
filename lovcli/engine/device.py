"""Which device the engine runs on, and the sizes past which one simulation is refused.

Pricing keeps within those sizes by splitting its paths into `batches`.
"""

import re

import torch

from lovcli.arrays import Floats
from lovcli.errors import InputError

_MAX_STEPS = 20_000  # about eighty years of trading days
# A (steps, paths) tensor of float32 is then 400 MB, and a simulation keeps several.
_MAX_PATH_STEPS = 100_000_000
# A batch keeps some twenty such tensors for its payoffs, which at this size take about 1.3 GB.
_BATCH_PATH_STEPS = 2**24
_LEAST_PARTICLES = 2048  # fewer would estimate Ê[· | X] too poorly
# Each quote keeps three float32 a node of the spot grid on each step: 6 GB for a hundred nodes.
_MAX_QUOTE_STEPS = 5_000_000
_MAX_DIFFERENTIABLE = 500_000_000  # 2 GB for each (steps, paths, corridors) of float32


def resolve_device(name: str) -> torch.device:
    """The device that `--device` names, or an error if this machine lacks it."""
    if not re.fullmatch(r"cpu|auto|mps|cuda(:\d+)?", name):
        raise InputError(f"Unknown device '{name}'. Use --device cpu, cuda, cuda:N, mps or auto.")
    if name == "cpu":
        return torch.device("cpu")
    present = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    if torch.backends.mps.is_available():
        present.append("mps")
    present.append("cpu")
    wanted = {"auto": present[0], "cuda": "cuda:0"}.get(name, name)
    if wanted not in present:
        raise InputError(f"Device '{name}' is not present. Use --device {' or '.join(present)}.")
    return torch.device(wanted)


def to_numpy(values: torch.Tensor) -> Floats:
    """Copy a result to the host, in double precision."""
    return values.detach().cpu().numpy().astype(float)


def max_paths(n_steps: int, n_corridors: int) -> int:
    return _MAX_PATH_STEPS // max(n_steps, n_corridors)


def batch_paths(n_steps: int, n_corridors: int) -> int:
    """The most paths in one of several batches. Longer paths come fewer at a time."""
    usual = max(_BATCH_PATH_STEPS // max(n_steps, n_corridors), _LEAST_PARTICLES)
    return min(usual, max_paths(n_steps, n_corridors))


def check_steps(n_steps: int) -> None:
    if n_steps > _MAX_STEPS:
        raise InputError(
            f"{n_steps:,} time steps pass the limit of {_MAX_STEPS:,}. Lower "
            "pricing.substeps or simulation.steps_per_year, or set simulation.coarsen_after."
        )


def check_paths(n_paths: int, n_steps: int, n_corridors: int) -> None:
    if n_paths > max_paths(n_steps, n_corridors):
        raise InputError(
            f"{n_paths:,} paths of {n_steps:,} steps and {n_corridors} corridors pass the limit of "
            f"{_MAX_PATH_STEPS:,} for paths times either. Lower "
            "calibration.final_paths or simulation.steps_per_year."
        )


def check_differentiable(n_paths: int, n_steps: int, n_corridors: int) -> None:
    """A gradient through the paths keeps every corridor of every path on every step."""
    if n_paths * n_steps * n_corridors > _MAX_DIFFERENTIABLE:
        raise InputError(
            f"{n_paths:,} paths times {n_steps:,} steps times {n_corridors} corridors pass the "
            f"limit of {_MAX_DIFFERENTIABLE:,} for calibration.method plain. Lower "
            "calibration.final_paths, or set filters.max_days."
        )


def check_quote_steps(n_quote_steps: int) -> None:
    """Training keeps a PDE table for every quote on every step of its life."""
    if n_quote_steps > _MAX_QUOTE_STEPS:
        raise InputError(
            f"The quotes live through {n_quote_steps:,} steps in all, past the limit of "
            f"{_MAX_QUOTE_STEPS:,}. Lower simulation.steps_per_year, or set filters.max_days."
        )
