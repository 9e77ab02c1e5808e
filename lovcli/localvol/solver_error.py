"""The failure of a numerical solver, which must stop the run and never pass as a number."""

import numpy as np

from lovcli.arrays import Floats


class SolverError(ArithmeticError):
    """A singular matrix, a search that did not converge, or a result that is not finite."""


def require_finite(what: str, *arrays: Floats) -> None:
    """Raise if any entry is NaN or infinite. `what` is the plural subject of the message."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise SolverError(f"{what} are not finite.")
