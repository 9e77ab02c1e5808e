"""checkpoint.pt: a model's weights, with the architecture that gives them their meaning."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch

from lovcli.engine.settings import Architecture
from lovcli.errors import InputError

# Format 1 saved no architecture. This is the one that it had, and it must never change.
_FORMAT_1 = {
    "time_knots": (0.0, (1 / 3) ** 1.5, (2 / 3) ** 1.5, 1.0),
    "spot_knots": (-2.0, -1.0, 0.0, 1.0, 2.0),
    "offset_knots": (-3.5, -2.0, -1.0, -0.45, 0.0, 0.45, 1.0, 2.0, 3.5),
    "hidden_units": 64,
    "network_ceiling": 0.49,
    "amplitude_bound": 0.5,
    "corridor_reach": 2.0,
    "guyon_corridor_reach": 5.0,
    "adjustment_knots": tuple(half / 2 for half in range(-6, 7)),
    "adjustment_unit": 0.1,
}


def dump_checkpoint(state: dict[str, Any], architecture: Architecture) -> bytes:
    buffer = io.BytesIO()
    torch.save(state | {"architecture": asdict(architecture)}, buffer)
    return buffer.getvalue()


def load_checkpoint(data: bytes) -> tuple[dict[str, Any], Architecture]:
    """Tensors and plain values only: a checkpoint cannot run code."""
    with reading_checkpoint(), warnings.catch_warnings(action="ignore"):
        state: dict[str, Any] = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
        if not isinstance(state["model"], dict):
            raise TypeError("no weights by name")
        return state, Architecture(**state.pop("architecture", _FORMAT_1))


@contextmanager
def reading_checkpoint() -> Iterator[None]:
    """Another program's file, or another model's, can fail in torch with any kind of error."""
    try:
        yield
    except Exception as error:
        raise InputError(
            "A checkpoint.pt is not one that lovcli wrote for its run's model. Delete it, and run "
            "`lovcli calibrate` in its folder."
        ) from error
