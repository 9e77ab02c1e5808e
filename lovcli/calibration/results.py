"""What the steps take and give. None of it needs torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import PdePrices, Quotes
from lovcli.market import roots
from lovcli.market.chain import ChainFacts
from lovcli.market.fixings import Market
from lovcli.market.parity import implied_futures
from lovcli.readers.tables.source import FileContent

if TYPE_CHECKING:
    from lovcli.calibration.targets import AmericanQuotes
    from lovcli.pricing.pricer import Pricer

Value = TypeVar("Value", covariant=True)
Tables = dict[str, pd.DataFrame]

HISTORY, VIX_OPTIONS, QUOTES = EVIDENCE = ("history", "vix_options", "quotes")
"""The inputs besides the chain that dynamics are fitted to, and the steps that read them."""
STICKINESS = "skew_stickiness"
"""The name, among those sources, of the setting that dynamics are also fitted to."""


@dataclass(frozen=True)
class Result(Generic[Value]):
    """What a step gives: a value for later steps, and figures and tables for the user."""

    value: Value
    summary: dict[str, Any]
    tables: Tables = field(default_factory=dict)
    """Named as their files are in a run directory, without the extension."""


@dataclass(frozen=True)
class MarketData:
    """One underlying on one day, read and checked."""

    facts: ChainFacts
    quotes: pd.DataFrame
    """As `Chain.quotes`."""
    closes: pd.DataFrame | None = None
    """As `History.closes`."""
    vix_quotes: pd.DataFrame | None = None
    quoted: FileContent | pd.DataFrame | None = None
    """Contracts with a bid and an ask, as given: their terms may rest on the fitted spot."""

    @cached_property
    def listed(self) -> Quotes:
        """The table `quotes`, as arrays."""
        is_american = (self.quotes["exercise"] == "american").to_numpy()
        return Quotes.from_frame(self.quotes, american=is_american)

    @property
    def is_index(self) -> bool:
        """Whatever its symbol, only an index has VIX options."""
        return roots.is_index(self.facts.symbol) or self.vix_quotes is not None

    @property
    def evidence(self) -> list[str]:
        """Those of `EVIDENCE` that were given."""
        inputs = zip(EVIDENCE, (self.closes, self.vix_quotes, self.quoted), strict=True)
        return [name for name, given in inputs if given is not None]


@dataclass(frozen=True)
class LocalVolFit:
    """The calibrated local-volatility model, and its prices of the listed quotes."""

    model: LocalVol
    prices: PdePrices


@dataclass(frozen=True)
class Calibration:
    """The calibrated path dependence."""

    checkpoint: bytes
    """From `dump_checkpoint`. Unlike a torch module, it cannot be changed by those who use it."""
    settings: Mapping[str, Any]
    """The dotted settings that it was made with."""
    local_vol: LocalVol | None = None
    """The surface under the model, if it had to be fitted again."""


@dataclass(frozen=True)
class Fit:
    """All that a price rests on besides the settings. A model with nothing to learn needs no
    `calibration`."""

    data: MarketData
    local: LocalVolFit
    calibration: Calibration | None = None
    summary: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Of each step so far, by its name."""

    def market(self, closes: pd.DataFrame | None = None) -> Market:
        """What a contract's terms may rest on. `closes` stand in for those of the fit."""
        data, carry, futures = self.data, self.local.model.carry, None
        if (quotes := data.vix_quotes) is not None:
            times, first = np.unique(quotes["t"], return_index=True)
            futures = times, implied_futures(quotes, carry.discount(quotes["t"].to_numpy()))[first]
        return Market(data.facts, carry.spot, data.closes if closes is None else closes, futures)


@dataclass
class SharedWork:
    """What a step leaves for `price_chain`, which takes it. It saves time and changes no result."""

    pricer: "Pricer | None" = None
    """Holds the paths that were simulated to the listed expiries."""
    american: "AmericanQuotes | None" = None
    """Holds the control variates that training built."""


def inside_shares(quotes: Quotes, prices: Floats) -> dict[str, float | None]:
    """The shares of all quotes, of calls and of puts that are priced inside bid and ask."""
    inside, calls = quotes.inside(prices), quotes.options.sign > 0
    groups = {"inside": inside, "inside_calls": inside[calls], "inside_puts": inside[~calls]}
    return {name: float(group.mean()) if len(group) else None for name, group in groups.items()}
