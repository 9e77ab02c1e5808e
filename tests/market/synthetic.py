"""Synthetic chains with made-up numbers, and a short way to load them."""

import datetime as dt

import numpy as np
import pandas as pd

from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.readers.chain.load import load_chain

TODAY = dt.date(2026, 3, 2)
EXPIRIES = (dt.date(2026, 3, 20), dt.date(2026, 6, 18), dt.date(2027, 3, 19))
CONTRACT = ["expiry", "type", "strike", "bid", "ask"]


def tree_prices(strikes, sign, t, spot, vol, rate, carry, cash, american, steps=60):
    """Binomial prices on a tree centred on the forward; `cash` is escrowed (years, amount)."""
    step = t / steps
    up = np.exp(vol * np.sqrt(step))
    chance = 1 / (1 + up)

    def payoff(level):
        now = level * step
        escrow = [(when, amount) for when, amount in cash if when <= t]
        risky = spot - sum(amount * np.exp(-rate * when) for when, amount in escrow)
        due = sum(amount * np.exp(-rate * (when - now)) for when, amount in escrow if when > now)
        stock = risky * np.exp((rate - carry) * now) * up ** np.arange(-level, level + 1, 2) + due
        return np.maximum(sign * (stock[:, None] - strikes), 0)

    value = payoff(steps)
    for level in reversed(range(steps)):
        value = np.exp(-rate * step) * (chance * value[1:] + (1 - chance) * value[:-1])
        if american:
            value = np.maximum(value, payoff(level))
    return value[0]


def make_chain(
    symbol="ACME",
    spot=100.0,
    vol=0.35,
    rate=0.04,
    carry=0.0,
    cash=(),
    american=True,
    expiries=EXPIRIES,
    moneyness=(0.9, 0.95, 0.975, 1.0, 1.025, 1.05, 1.1),
    today=TODAY,
):
    """A sound chain in the flat layout, quoted about 1% wide."""
    strikes = (spot * np.array(moneyness)).round(2)
    parts = []
    for expiry in expiries:
        for type, sign in ("call", 1), ("put", -1):
            t = (expiry - today).days / 365
            price = tree_prices(strikes, sign, t, spot, vol, rate, carry, cash, american)
            half = 0.01 + 0.005 * price
            quotes = {"bid": np.maximum(price - half, 0).round(2), "ask": (price + half).round(2)}
            parts.append(
                pd.DataFrame({"expiry": expiry, "type": type, "strike": strikes, **quotes})
            )
    chain = pd.concat(parts, ignore_index=True).assign(symbol=symbol, quote_date=today, spot=spot)
    return chain[["symbol", "quote_date", "spot", *CONTRACT]]


def side_by_side(chain):
    """A row a strike, with `bid_call`, `ask_call`, `bid_put` and `ask_put`."""
    calls, puts = (chain[chain.type == type].drop(columns="type") for type in ("call", "put"))
    shared = ["symbol", "quote_date", "spot", "expiry", "strike"]
    return calls.merge(puts, on=shared, suffixes=("_call", "_put"))


def occ_name(root, expiry, type, strike):
    return f"{root}{expiry:%y%m%d}{type[0].upper()}{round(strike * 1000):08d}"


def occ_names(chain):
    return [occ_name(row.symbol, row.expiry, row.type, row.strike) for row in chain.itertuples()]


def load(path, input=None, filters=None, **market):
    return load_chain(
        path,
        InputSettings(**input or {}),
        MarketSettings(**market),
        FilterSettings(**filters or {}),
    )


def contracts(frame):
    """The quotes as a sorted list of tuples, for comparing what was read with what was written."""
    return sorted(frame[CONTRACT].itertuples(index=False, name=None))


def reasons(chain):
    return chain.rejected.reason.value_counts().to_dict()
