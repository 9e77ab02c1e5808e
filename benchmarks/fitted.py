"""A real chain's quotes and local vol, for the sections that work below the command line."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import chain
from lovcli.calibration.results import MarketData
from lovcli.localvol.fit.stages import ChainFit, fit_chain
from lovcli.localvol.model import LocalVol
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import Quotes
from lovcli.market.chain import ChainFacts
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.readers.chain.load import load_chain


class Fitted(NamedTuple):
    facts: ChainFacts
    quotes: Quotes
    fit: ChainFit

    @property
    def model(self) -> LocalVol:
        return self.fit.model


def fitted(path: Path, market: MarketSettings, filters: FilterSettings) -> Fitted:
    loaded = load_chain(path, InputSettings(), market, filters)
    quotes = MarketData(loaded.facts, loaded.quotes).listed
    settings = LocalVolSettings(attribution=False)
    return Fitted(loaded.facts, quotes, fit_chain(loaded.facts, quotes, settings, imply_carry=True))


@cache
def quotes_of(name: str) -> tuple[ChainFacts, Quotes]:
    loaded = load_chain(chain(name), InputSettings(), MarketSettings(), FilterSettings())
    return loaded.facts, Quotes.from_frame(loaded.quotes, american=True)


def fit_of(name: str) -> ChainFit:
    return fit_chain(*quotes_of(name), LocalVolSettings(attribution=False), imply_carry=True)
