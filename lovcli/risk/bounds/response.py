"""How the user's contracts respond to the sensitivity."""

from collections.abc import Callable, Sequence

import numpy as np

from lovcli.arrays import Floats
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import Stream, seeded
from lovcli.pricing.linearisation import slopes_along_shapes
from lovcli.pricing.pathwise import ModelShifts
from lovcli.pricing.pricer import PricerFactory
from lovcli.pricing.trades import Trades, on_one_name
from lovcli.products.product import Product
from lovcli.risk.bounds.candidates import CandidateModels


class BookResponse:
    """A centred model can move American vanillas and most exotics."""

    def __init__(
        self, candidates: CandidateModels, contracts: Sequence[Product], pricer_for: PricerFactory
    ) -> None:
        self._candidates, self._trades = candidates, Trades.of(*on_one_name(contracts, pricer_for))
        self._shifts = ModelShifts(contracts, self._trades.pricer.grid)

    def shifts_on(self, stream: Stream) -> Callable[[VolatilityModel], Floats]:
        """From a model to its shifts from local vol on common shocks: (replicates, contracts)."""
        pricer, start = self._trades.pricer, self._candidates.start
        generator = seeded(pricer.seed, stream, 2)
        return self._shifts.on_common_shocks(start, pricer.settings.paths, generator)

    def gradients(self) -> Floats:
        """Each price's direction of steepest rise in the knots' values: (contracts, values).

        It is exact where the search may move every knot and the payoff is smooth. Else it is from
        bumps along a few smooth shapes.
        """
        trades, start, pricer = self._trades, self._candidates.start, self._trades.pricer
        gradients = np.zeros((len(trades), len(self._candidates.centre)))
        is_smooth = trades.is_listed | [c.is_differentiable for c in trades.contracts]
        can_move = trades.can_move(centred=True)
        if (exact := can_move & is_smooth & (self._candidates.shapes is None)).any():
            shifts = ModelShifts(trades.only(exact).contracts, pricer.grid)
            generator = seeded(pricer.seed, Stream.SEARCH, 2)
            gradients[exact] = shifts.jacobian(start, pricer.n_auxiliary_paths, generator)
        if (by_bumps := can_move & ~exact).any():
            shifts_under = self.shifts_on(Stream.SEARCH)
            shapes, slopes = slopes_along_shapes(start, lambda x: shifts_under(x).mean(axis=0))
            gradients[by_bumps] = (slopes @ np.linalg.pinv(shapes.T))[by_bumps]
        return gradients
