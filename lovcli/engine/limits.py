"""Sizes past which a simulation is refused, before any memory is taken."""

from lovcli.errors import InputError

_MAX_STEPS = 20_000
_MAX_PATH_STEPS = 100_000_000
_MAX_QUOTE_STEPS = 5_000_000
_MAX_DIFFERENTIABLE = 500_000_000


def check_steps(n_steps: int) -> None:
    if n_steps > _MAX_STEPS:
        raise InputError(
            f"{n_steps:,} time steps pass the limit of {_MAX_STEPS:,}. Lower "
            "simulation.steps_per_year, or set simulation.coarsen_after."
        )


def check_paths(n_paths: int, n_steps: int, n_corridors: int) -> None:
    if n_paths * max(n_steps, n_corridors) > _MAX_PATH_STEPS:
        raise InputError(
            f"{n_paths:,} paths of {n_steps:,} steps and {n_corridors} corridors pass the limit of "
            f"{_MAX_PATH_STEPS:,} for paths times either. Lower pricing.paths, "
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
