"""A real chain's quotes and local vol, for the sections that work below the command line."""

from functools import cache

from benchmarks.harness import chain
from lovcli.localvol.fit.stages import ChainFit, fit_chain
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import Quotes
from lovcli.market.chain import ChainFacts
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.readers.chain.load import load_chain


@cache
def quotes_of(name: str) -> tuple[ChainFacts, Quotes]:
    loaded = load_chain(chain(name), InputSettings(), MarketSettings(), FilterSettings())
    return loaded.facts, Quotes.from_frame(loaded.quotes, american=True)


def fit_of(name: str) -> ChainFit:
    return fit_chain(*quotes_of(name), LocalVolSettings(attribution=False), imply_carry=True)
