"""The headers and the shorthand of a book, and the headers that only look like terms."""

import difflib
import re

from lovcli.market.tables.headers import Vocabulary, header_word
from lovcli.market.vendors.vocabulary import CHAIN_HEADERS

_SYNONYMS = {
    "product": "producttype payoff",
    "underlying": "underlyingsymbol underlier symbol ticker",
    "contract": "contractsymbol optionsymbol occsymbol contractname",
    "side": "buysell longshort",
    "quantity": "qty position",
    "multiplier": "contractsize contractmultiplier",
    "start_date": "start strikedate effectivedate",
    "payment_date": "paydate",
    "monitoring": "observation",
    "barrier": "barrierlevel",
    "lower": "lowerbarrier",
    "upper": "upperbarrier",
    "realised_vol": "realizedvol",
    "running_average": "runningavg",
    "autocall_level": "autocallbarrier",
    "start_spot": "initialspot",
    **dict.fromkeys(
        ("rebate", "rebate_at", "averaging", "barrier_hit", "running_min", "running_max"), ""
    ),
    **dict.fromkeys(("local_floor", "local_cap", "global_floor", "global_cap"), ""),
    **dict.fromkeys(("coupon", "coupon_barrier", "memory"), ""),
}
HEADERS: Vocabulary = {
    **{field: [header_word(field), *words.split()] for field, words in _SYNONYMS.items()},
    **{field: CHAIN_HEADERS[field] for field in ("expiry", "type", "strike", "exercise")},
}
QUOTED_HEADERS: Vocabulary = {
    **HEADERS,
    **{field: CHAIN_HEADERS[field] for field in ("bid", "ask")},
}
DATES = ("expiry", "start_date", "payment_date")
WORDS = ("product", "underlying", "contract", "side", "monitoring", "type", "exercise")

# Parts of a header, and the term that they most likely stand for. The first that fits is taken.
_HINTS = {
    "structure|barrier(type|kind|style|dir)|(knock|ko|ki)type|payofftype|productname": "product",
    "rebate": "rebate",
    "coupon": "coupon",
    "autocall": "autocall_level",
    "barrier|knock|trigger|^k[io](level)?$": "barrier",
    "strike": "strike",
    "notional|^lots$|^contracts$|^size$|^units$": "quantity",
    "^direction$|^bs$": "side",
    "frequency|schedule|fixings": "monitoring",
    "settle|payment": "payment_date",
    "forwardstart|inception": "start_date",
    "^cap$": "local_cap or global_cap",
    "^floor$": "local_floor or global_floor",
    "^(avg|average)(type|method)": "averaging",
}
_NO_TERM = re.compile("note|comment|memo$|stickystrikedelta")

SHORTHAND = {
    **dict.fromkeys(("uo", "upout", "uao"), "up_and_out"),
    **dict.fromkeys(("do", "downout", "dao"), "down_and_out"),
    **dict.fromkeys(("ui", "upin", "uai"), "up_and_in"),
    **dict.fromkeys(("di", "downin", "dai"), "down_and_in"),
    **dict.fromkeys(("ko", "knockout"), "out"),
    **dict.fromkeys(("ki", "knockin"), "in"),
    **dict.fromkeys(("dko", "doubleko"), "double_knock_out"),
    **dict.fromkeys(("dki", "doubleki"), "double_knock_in"),
    **dict.fromkeys(("binary", "cashornothing"), "digital"),
    **dict.fromkeys(("autocall", "phoenix"), "autocallable"),
    **dict.fromkeys(("nt", "dnt", "doublenotouch"), "no_touch"),
    "ot": "one_touch",
    "varswap": "variance_swap",
    "volswap": "volatility_swap",
}
"""Other names of products. `out` and `in` leave the side to be read from the barrier."""


def likely_term(header: str) -> str | None:
    """The term that a header which matched none seems to mean."""
    word = header_word(header)
    if _NO_TERM.match(word):
        return None
    for parts, term in _HINTS.items():
        if re.search(parts, word):
            return term
    known = {name: field for field, names in HEADERS.items() for name in names if len(name) > 5}
    known |= {field: field for field in HEADERS}
    close = difflib.get_close_matches(word, known, n=1, cutoff=0.82)
    return known[close[0]] if close else None
