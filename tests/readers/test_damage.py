"""Whatever is done to a file, a reader gives a result or a clean refusal."""

import io
import json
import random
import re

import numpy as np
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.fixings import Market
from lovcli.market.settings import InputSettings
from lovcli.products.book import read_book
from lovcli.readers.chain.load import list_chains, read_vix_chain
from lovcli.readers.closes.history import read_history
from lovcli.readers.dividends import read_dividends
from lovcli.readers.rates import read_rates
from tests.market.synthetic import TODAY, load, make_chain
from tests.readers import test_json

ROUNDS = 12
JUNK = [
    *("", "0", "-1", "1e308", "1e-300", "9" * 400, "null", "true", "NaN", "[]", "{}", "[1,2]"),
    *('"x"', '"\\ud800"', '"', ",", "\n", "9999-12-31", "1980-01-01", "31/02/26", "25:61", "put"),
    *('"2199-12-31T23:59:59-23:59"', "é€\x1b", '{"bid":1}', "SPX", "100%", "0M", "99999Y"),
]
TOKEN = re.compile(rb'"[^"\n]*"|[\w.:-]+')


def damaged(content, draw):
    """After a few of: a value or every value like it replaced, a cut, a repeat, a wrong byte."""
    for _ in range(draw.choice([1, 1, 2, 3])):
        start, end = sorted(draw.randrange(len(content) + 1) for _ in range(2))
        junk, token = draw.choice(JUNK).encode(), TOKEN.search(content, start)
        kind = draw.choice(
            ["one", "one", "all", "all", "cut", "repeat", "byte"] if token else ["byte"]
        )
        if kind == "one":
            content = content[: token.start()] + junk + content[token.end() :]
        elif kind == "all":
            content = content.replace(token[0], junk)
        elif kind == "cut":
            content = content[:start] + content[end:] * draw.randint(0, 1)
        elif kind == "repeat":
            content = content[:end] + content[start:]
        else:
            content = content[:start] + draw.randbytes(1) + content[start + 1 :]
    return content


def forms(table):
    workbook = io.BytesIO()
    table.to_excel(workbook, index=False)
    texts = [table.to_csv(index=False), table.to_csv(index=False, sep=";", decimal=",")]
    texts += [
        table.astype(str).to_json(orient=orient) for orient in ("records", "split", "columns")
    ]
    return [
        *(text.encode() for text in texts),
        table.to_parquet(compression=None),
        workbook.getvalue(),
    ]


def check_chain(read):
    quotes = read.quotes
    assert len(quotes) + len(read.rejected) == read.rows_read
    assert ((quotes.bid > 0) & (quotes.bid <= quotes.ask) & (quotes.t > 0)).all()
    assert np.isfinite([*quotes.ask, *quotes.strike, read.facts.spot]).all()
    quotes.to_parquet(), read.rejected.to_csv().encode(), str(read.warnings).encode()


def cases(facts):
    """For each input, sound files and a function that reads one and checks what comes back."""
    input = InputSettings()
    chain = make_chain(moneyness=(0.95, 1, 1.05))
    answers = (
        test_json.cboe,
        test_json.yahoo,
        test_json.polygon,
        test_json.schwab,
        test_json.tradier,
    )
    closes = pd.DataFrame({"date": test_json.DAYS, "close": test_json.CLOSES})
    zeros = pd.DataFrame({"tenor": ["1M", "1Y", "2Y"], "rate": [0.04, 0.041, 0.042]})
    par = pd.DataFrame({"Date": [TODAY], "1 Mo": 4.0, "1 Yr": 4.1, "5 Yr": 4.2})
    book = chain.head(3).drop(columns=["spot", "quote_date"])

    def read_chain(path):
        check_chain(load(path))
        assert list_chains(path, input)

    def read_closes(path):
        assert (read_history(path, input, facts).closes["close"] > 0).all()

    def read_curve(path):
        assert all(-0.2 < point.rate < 1 for point in read_rates(path, input, TODAY))

    return {
        "chain": (forms(chain), read_chain),
        "answer": ([json.dumps(answer(chain)).encode() for answer in answers], read_chain),
        "vix": (
            forms(chain.assign(symbol="VIX"))[:3],
            lambda path: check_chain(read_vix_chain(path, input, facts)),
        ),
        "history": (forms(closes), read_closes),
        "rates": (forms(zeros) + forms(par), read_curve),
        "dividends": (
            forms(closes.head(3).set_axis(["ex_date", "amount"], axis=1)),
            lambda path: read_dividends(path, input),
        ),
        "quotes": (
            forms(book),
            lambda path: read_book(path, input, Market(facts, facts.spot, None), quoted=True),
        ),
    }


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    path = tmp_path_factory.mktemp("sound") / "chain.csv"
    make_chain().to_csv(path)
    return cases(load(path).facts)


@pytest.mark.parametrize(
    "name", ["chain", "answer", "vix", "history", "rates", "dividends", "quotes"]
)
def test_a_damaged_file_is_read_or_refused(save, inputs, name):
    files, read = inputs[name]
    draw, refusals = random.Random(name), []
    for content in files:
        read(save(content))
    for _ in range(ROUNDS):
        try:
            read(save(damaged(draw.choice(files), draw)))
        except InputError as refusal:
            refusals.append(str(refusal))
    assert refusals
    assert max(map(len, refusals)) < 2000
