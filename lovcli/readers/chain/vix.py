"""Read the options on an underlying's volatility index."""

from dataclasses import replace

import pandas as pd

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.chain import Chain, ChainFacts
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.readers.chain.load import list_chains, load_chain
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.source import Source

# A wide quote costs the fit nothing, and the far calls that say most about the dynamics are wide.
_EVERY_QUOTE = FilterSettings(max_spread=2.0, min_days=1)


def read_vix_chain(path: Source, input: InputSettings, facts: ChainFacts) -> Chain:
    """The chain of the same day as `facts`. Its `t` runs to the open, when VIX settles."""
    input = input.for_another_file()
    market = MarketSettings(
        symbol=_index_in(path, input, facts),
        date=facts.quote_date,
        exercise="european",
        calendar=facts.calendar,
    )
    chain = load_chain(path, input, market, _EVERY_QUOTE)
    quotes = chain.quotes
    t = [facts.years_to(expiry, at_open=True) for expiry in quotes["expiry"]]
    is_paired = quotes.duplicated(["expiry", "strike"], keep=False)
    has_future = is_paired.groupby(quotes["expiry"]).transform("any")
    if not has_future.any():
        raise InputError(
            f"{path.name} has no call and put of one strike, from which to imply a future. Give "
            "--vix-options a chain with both."
        )
    lone = quotes[~has_future].assign(reason="no_future")[chain.rejected.columns]
    return replace(
        chain,
        quotes=quotes.assign(t=t)[has_future].reset_index(drop=True),
        rejected=pd.concat([chain.rejected, lone], ignore_index=True)
        if len(lone)
        else chain.rejected,
    )


def _index_in(path: Source, input: InputSettings, facts: ChainFacts) -> str:
    """The index's symbol, provided that the file has it on the chain's date."""
    held = list_chains(path, input, MarketSettings(calendar=facts.calendar))
    indices = [
        (symbol, day)
        for symbol, day in held
        if symbol is None or roots.family(symbol) in roots.VOLATILITY_INDICES
    ]
    if not indices:
        raise InputError(
            f"{path.name} holds options on {listed({symbol for symbol, _ in held})}. Give "
            "--vix-options a chain of VIX options."
        )
    for symbol, day in indices:
        if day is None or facts.quote_date in (day, facts.exchange.last_trading_day(day)):
            return symbol or "VIX"
    raise InputError(
        f"{path.name} holds VIX options of {listed(day for _, day in indices)}, and the chain is "
        f"of {facts.quote_date}. Give --vix-options the same day's."
    )
