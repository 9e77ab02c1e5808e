"""One table for each VIX expiry T, which shapes its smile as σ_loc shapes the underlying's:

    w  ←  w·exp(g_T(y))    for the 30 days from T.

g_T is piecewise linear in y, and y is about the log of the path's VIX² at T before this table. It
is a fixed polynomial in the state then, fitted in the model without tables, plus the effect of any
earlier table whose window is still open. Windows that overlap multiply.

The nearest tables may scale their own expiry's VIX² alone, and leave w as it is. In w, they would
make the next few days' moves count for a month as no later day's do, and so set the stickiness.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.dynamics import Dynamics
from lovcli.engine.interpolation import Cells, asinh
from lovcli.engine.state import PathState
from lovcli.products.vix import WINDOW

# A variable that varies by less is constant on these paths, and rounding must not pass for signal.
_LEAST_SPREAD = 1e-4
# The terms are nearly collinear, and this share of a unit variance keeps float32's inverse stable.
_RIDGE = 1e-4


class Polynomial(NamedTuple):
    """Quadratic in some variables and quartic in the first, which is the log-spot.

    Each is standardised by its `centre` and `spread` (k, 1), then passed through asinh so that a
    path far in the tails has bounded leverage.
    """

    centre: Tensor
    spread: Tensor

    @classmethod
    def over(cls, variables: Tensor) -> "Polynomial":
        """Scaled to a sample (k, paths)."""
        spread, centre = torch.std_mean(variables, dim=1, keepdim=True)
        return cls(centre, spread.clamp(min=_LEAST_SPREAD))

    def terms(self, variables: Tensor) -> Tensor:
        """From (k, paths) to (terms, paths)."""
        u = asinh((variables - self.centre) / self.spread)
        products = [u[row:] * u[row] for row in range(len(u))]
        return torch.cat([torch.ones_like(u[:1]), u, *products, u[:1] ** 3, u[:1] ** 4])


def least_squares_inverse(terms: Tensor) -> Tensor:
    """(F·Fᵀ + ridge)⁻¹ for terms F (terms, paths), so that coefficients are this times F·values."""
    ridge = _RIDGE * terms.shape[1] * torch.eye(len(terms), device=terms.device)
    inverse: Tensor = torch.linalg.inv(terms @ terms.T + ridge)
    return inverse


@dataclass(frozen=True)
class VixTables:
    """Tensors have the expiry as their first axis. They stay on the host, as dates do."""

    expiries: list[float]
    """In years, rising."""
    centres: Tensor
    spreads: Tensor
    coefficients: Tensor
    """These three give y from `table_variables`: see `Polynomial`."""
    knots: Tensor
    """Values of y, rising: (expiries, knots)."""
    values: Tensor
    """g on those knots. It is flat beyond them."""
    pass_through: float
    """The share of an earlier table's g that is taken to reach y. Centring removes the rest."""
    n_index_only: int = 0
    """How many of the first tables act on VIX alone."""

    @cached_property
    def dates(self) -> Floats:
        """The start of each window, then the end of each."""
        return np.append(self.expiries, np.add(self.expiries, WINDOW))

    def with_values(self, values: Floats) -> Self:
        return replace(self, values=torch.tensor(values, dtype=torch.float32))

    def seen_later(self, years: float) -> Self | None:
        """The tables whose windows are still to open then, if there are any."""
        first = int(np.searchsorted(self.expiries, years, side="right"))
        parts = ("centres", "spreads", "coefficients", "knots", "values")
        left = {name: getattr(self, name)[first:] for name in parts}
        expiries = [t - years for t in self.expiries[first:]]
        later = replace(self, expiries=expiries, n_index_only=max(self.n_index_only - first, 0))
        return replace(later, **left) if expiries else None

    def open_on(self, state: PathState) -> list[int]:
        """The tables whose windows hold this step, in order."""
        first, end = state.grid.timeline.index(self.dates).reshape(2, -1)
        numbers: list[int] = np.flatnonzero((first <= state.n) & (state.n < end)).tolist()
        return numbers

    def fix(self, state: PathState, dynamics: Dynamics) -> None:
        """For each window that opens now, put every path's g and its knots among the `fixings`."""
        for number in self.open_on(state):
            if number not in state.fixings:
                parts = self.centres, self.spreads, self.coefficients, self.knots, self.values
                centre, spread, weights, knots, values = (
                    p[number].to(state.log_spot) for p in parts
                )
                y = weights @ Polynomial(centre, spread).terms(table_variables(state, dynamics))
                y = y + self.pass_through * self.mean_ahead(state)
                position = ((y - knots[:-1, None]) / knots.diff()[:, None]).clamp(0, 1).sum(dim=0)
                cells = Cells.locate(position, len(knots))
                state.fixings[number] = cells.read(values), cells

    def factor(self, state: PathState) -> Tensor | None:
        """exp(Σ g) on each path, or None outside every window."""
        logs = [state.fixings[k][0] for k in self.open_on(state) if k >= self.n_index_only]
        return sum(logs[1:], start=logs[0]).exp() if logs else None

    def index_factor(self, state: PathState) -> Tensor | None:
        """Return exp(g) of a table that acts on VIX alone and expires now, if there is one."""
        dates = state.grid.timeline.index(self.dates[: self.n_index_only]).tolist()
        return state.fixings[dates.index(state.n)][0].exp() if state.n in dates else None

    def mean_ahead(self, state: PathState) -> Tensor:
        """The mean of Σ g over the next 30 days, from the tables that have been fixed: (paths,)."""
        now, mean = state.grid.timeline.times[state.n], torch.zeros_like(state.log_spot)
        for number, (value, _) in state.fixings.items():
            if number >= self.n_index_only and (left := self.expiries[number] + WINDOW - now) > 0:
                mean = mean + value * (left / WINDOW)
        return mean


def table_variables(state: PathState, dynamics: Dynamics) -> Tensor:
    """The log-spot, log m, the trends and the logs of the masses: (6, paths)."""
    memory = state.memory
    log_variance = dynamics.variance_rule(memory)(memory).log()
    return torch.cat([torch.stack([state.log_spot, log_variance]), memory[:2], memory[2:].log()])
