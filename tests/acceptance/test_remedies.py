"""A refusal of a chain names a remedy, and with that remedy the chain is read rightly."""

import re

import pandas as pd
import pytest

from tests.acceptance.commands import refusal, succeed
from tests.market.synthetic import EXPIRIES, TODAY, contracts, make_chain

CHAIN = make_chain()
FIRST = CHAIN[CHAIN.expiry == EXPIRIES[0]]
SAME_DAY = FIRST.assign(expiry=TODAY)
COIN = make_chain("ETH", spot=2000.0, american=False, expiries=EXPIRIES[:1])
SWAPPED = CHAIN.type.map({"call": "put", "put": "call"})
APRIL = make_chain(expiries=[pd.Timestamp("2026-04-10").date()])

# The file, the flags given, the remedy as it is named and as it is filled in, and the chain meant.
CASES = {
    "expiry": (FIRST.drop(columns="expiry"), "", "--expiry 2026-03-20", None, FIRST),
    "expiry's header": (
        CHAIN.rename(columns={"expiry": "bis"}),
        "",
        "--set input.columns.expiry=HEADER",
        "bis",
        CHAIN,
    ),
    "bid's header": (
        CHAIN.rename(columns={"bid": "Achat"}),
        "",
        "--set input.columns.bid=HEADER",
        "Achat",
        CHAIN,
    ),
    "bid's key in JSON": (
        CHAIN.rename(columns={"bid": "Achat"}).astype(str).to_json(orient="records"),
        "",
        "--set input.columns.bid=HEADER",
        "Achat",
        CHAIN,
    ),
    "swapped types": (
        CHAIN.assign(type=SWAPPED, art=CHAIN.type),
        "",
        "--set input.columns.type=HEADER",
        "art",
        CHAIN,
    ),
    "date": (CHAIN.drop(columns="quote_date"), "", "--date YYYY-MM-DD", str(TODAY), CHAIN),
    "dates": (
        pd.concat([CHAIN, CHAIN.assign(quote_date="2026-03-03")]),
        "",
        "--date",
        str(TODAY),
        CHAIN,
    ),
    "symbols": (pd.concat([CHAIN, CHAIN.assign(symbol="B")]), "", "--symbol", "ACME", CHAIN),
    "date order": (
        APRIL.assign(quote_date="02/03/2026", expiry="10/04/2026"),
        "",
        "--set input.date_order=day_first",
        None,
        APRIL,
    ),
    "spot": (FIRST.head(7).drop(columns="spot"), "", "--spot", "100", FIRST.head(7)),
    "strike scale": (
        CHAIN.assign(strike=CHAIN.strike * 100),
        "",
        "--set input.strike_scale=100",
        None,
        CHAIN,
    ),
    "coin": (
        COIN.assign(bid=COIN.bid / 2000, ask=COIN.ask / 2000).drop(columns="spot"),
        "",
        "--spot",
        "2000",
        COIN,
    ),
    "coin and one forward": (
        COIN.assign(bid=COIN.bid / 2000, ask=COIN.ask / 2000, underlying_price=2004).drop(
            columns="spot"
        ),
        "",
        "--spot",
        "2000",
        COIN,
    ),
    "same day": (SAME_DAY, "", "--set market.time=HH:MM", "11:00", SAME_DAY),
    "sides": (
        CHAIN.rename(columns={"bid": "ask", "ask": "bid"}),
        "",
        "--set input.columns.bid=ask --set input.columns.ask=bid",
        None,
        CHAIN,
    ),
    "filter": (FIRST, "--set filters.min_days=30", "--set filters.min_days=null", None, FIRST),
    "last filter": (
        CHAIN,
        "--set filters.max_days=30 --set filters.max_spread=0.001",
        "--set filters.max_spread=null",
        None,
        FIRST,
    ),
    "rows": (CHAIN, "--set input.max_rows=5", "--set input.max_rows=N", "42", CHAIN),
    "encoding": (
        ("Société\n" + CHAIN.to_csv()).encode("cp1252"),
        "--set input.encoding=utf-8",
        "--set input.encoding=cp1252",
        None,
        CHAIN,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_remedy_that_is_named_works(save, tmp_path, case):
    content, flags, named, value, meant = CASES[case]
    command = ["ingest", save(content, "acme-exp-2026-03-20.csv"), "--run-dir", tmp_path / "run"]
    command += flags.split()
    assert named in " ".join(refusal(*command).split())
    remedy = named if value is None else re.sub(r"(?<=[= ])[A-Z][A-Z:-]*$", value, named)
    succeed(*command, *remedy.split(), *[value] * (value is not None and remedy == named))
    assert contracts(pd.read_parquet(tmp_path / "run" / "quotes.parquet")) == contracts(meant)


def test_european_is_suggested_only_where_it_would_help(save, tmp_path):
    def advice(chain, *flags):
        summary = succeed("ingest", save(chain), "--run-dir", tmp_path / "run", "--force", *flags)
        return " ".join(summary["ingest"]["warnings"])

    deep = make_chain(american=False, rate=0.06, moneyness=(0.95, 1, 1.05, 1.5, 1.6, 1.7))
    split = pd.concat([CHAIN, make_chain(spot=1000.0).assign(spot=100)])
    assert "below their no-arbitrage bound" in advice(split)
    assert "european" not in advice(split)
    assert "--set market.exercise=european" in advice(deep)
    assert "bound" not in advice(deep, "--set", "market.exercise=european")
