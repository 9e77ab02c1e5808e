"""Calibrate the Local Occupied Volatility model to an option chain and price with it."""

from typing import TYPE_CHECKING, Any

from lovcli.errors import InputError

if TYPE_CHECKING:
    from lovcli.api import Level, Model, Payoff, Run, Universe, fit, greater, lesser, run

__all__ = [
    "InputError",
    "Level",
    "Model",
    "Payoff",
    "Run",
    "Universe",
    "fit",
    "greater",
    "lesser",
    "run",
]


def __getattr__(name: str) -> Any:
    """Load the API when it is first used, so that `lovcli --help` need not wait for pandas."""
    if name in __all__:
        from lovcli import api

        return getattr(api, name)
    raise AttributeError(f"module 'lovcli' has no attribute '{name}'")
