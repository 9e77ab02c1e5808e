"""Which device the engine runs on."""

import re

import torch

from lovcli.arrays import Floats
from lovcli.errors import InputError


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
