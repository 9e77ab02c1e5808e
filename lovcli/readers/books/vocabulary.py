"""The headers of a book, and the words in its cells.

A header that is not here is mapped by the user, with `input.contract_columns`: no list of the
headers that exports use could be complete.
"""

from lovcli.readers.tables.headers import Vocabulary, header_word
from lovcli.readers.vendors.header import CHAIN_HEADERS

_SYNONYMS = {
    "product": "producttype payoff",
    "underlying": "underlyingsymbol underlier symbol ticker",
    "contract": "contractsymbol optionsymbol occsymbol contractname",
    "side": "buysell longshort",
    "quantity": "qty position qtyquantity",
    "multiplier": "contractsize contractmultiplier mult",
    "start_date": "start strikedate effectivedate",
    "payment_date": "paydate",
    "monitoring": "observation",
    "barrier": "barrierlevel",
    "lower": "lowerbarrier",
    "upper": "upperbarrier",
    "realised_vol": "realizedvol",
    "running_average": "runningavg",
    "autocall_level": "autocallbarrier autocalllevels",
    "start_spot": "initialspot initialfixing",
    "annualisation": "annualization annualisationfactor annualizationfactor",
    **dict.fromkeys(("root", "settlement", "trade_date", "trade_price", "observation_dates"), ""),
    **dict.fromkeys(("notional", "vega_notional", "participation", "vol_cap"), ""),
    **dict.fromkeys(("rebate", "rebate_at", "barrier_hit", "barrier_monitoring"), ""),
    **dict.fromkeys(("averaging", "running_min", "running_max", "solve", "target_price"), ""),
    **dict.fromkeys(("local_floor", "local_cap", "global_floor", "global_cap"), ""),
    **dict.fromkeys(("coupon", "coupon_barrier", "memory", "step_down", "first_call_date"), ""),
    **dict.fromkeys(("call_type", "last_call_date", "call_monitoring", "called_on"), ""),
    **dict.fromkeys(("call_premium", "maturity_coupon", "cap", "digital_return", "buffer"), ""),
    **dict.fromkeys(("absolute_return", "floor", "averaging_in_dates", "averaging_out_dates"), ""),
    **dict.fromkeys(("payment_lag", "payment_dates", "funding_spread", "barrier_shift"), ""),
    **dict.fromkeys(("expected_n", "gearing", "guaranteed_until"), ""),
    **dict.fromkeys(("basket", "weights"), ""),
}
HEADERS: Vocabulary = {
    **{field: [header_word(field), *words.split()] for field, words in _SYNONYMS.items()},
    **{field: CHAIN_HEADERS[field] for field in ("expiry", "type", "strike", "exercise")},
}
QUOTED_HEADERS: Vocabulary = {
    **HEADERS,
    **{field: CHAIN_HEADERS[field] for field in ("bid", "ask")},
}
KEEP_THEIR_HEADERS = ("root", "trade_date", "trade_price", "participation", "target_price")
"""Terms that a priced book gives under the file's own headers, as scripts already expect."""
DATES = (
    *("expiry", "start_date", "payment_date", "observation_dates", "payment_dates"),
    *("first_call_date", "last_call_date", "called_on", "guaranteed_until"),
    *("averaging_in_dates", "averaging_out_dates"),
)
WORDS = (
    *("product", "underlying", "basket", "root", "contract"),
    *("side", "monitoring", "type", "exercise", "call_type"),
)
SIZES = ("side", "quantity", "multiplier", "notional", "vega_notional")
STATED_PAST = ("barrier_hit", "running_average", "running_min", "running_max", "realised_vol")
OF_ANY_PRODUCT = (
    *(*DATES, *WORDS, *SIZES, *STATED_PAST, *KEEP_THEIR_HEADERS),
    *("start_spot", "weights", "settlement", "payment_lag", "solve", "annualisation"),
)
"""Terms that mean the same on every row, so that a user's product cannot give them a meaning."""

NO = ("0", "00", "000", "no", "n", "false", "none")
"""Words that say that a term does not apply, as a book of mixed products often has."""
ISSUERS_CALL = ("issuer", "issuercall", "issuercallable", "issuersoption", "callable")
CALL_TYPES = {
    **dict.fromkeys(("automatic", "auto", "autocall"), "automatic"),
    **dict.fromkeys(ISSUERS_CALL, "issuer"),
    **dict.fromkeys(NO, "none"),
}

SIDES = {
    **dict.fromkeys(("buy", "b", "long", "l", "1", "bought", "bot", "buytoopen", "bto"), 1),
    **dict.fromkeys(("sell", "s", "short", "sold", "sld", "written", "selltoopen", "sto"), -1),
}
SETTLEMENTS = {"open": "open", "am": "open", "close": "close", "pm": "close"}

LISTED = ("listedoption", "listed")
"""Names of a vanilla that keeps the exchange's conventions."""
SHORTHAND = {
    **dict.fromkeys((*LISTED, "option"), "vanilla"),
    **dict.fromkeys(("equity", "share", "shares"), "stock"),
    **dict.fromkeys(("uo", "upout", "uao"), "up_and_out"),
    **dict.fromkeys(("do", "downout", "dao"), "down_and_out"),
    **dict.fromkeys(("ui", "upin", "uai"), "up_and_in"),
    **dict.fromkeys(("di", "downin", "dai"), "down_and_in"),
    **dict.fromkeys(("ko", "knockout"), "out"),
    **dict.fromkeys(("ki", "knockin"), "in"),
    **dict.fromkeys(("dko", "doubleko"), "double_knock_out"),
    **dict.fromkeys(("dki", "doubleki"), "double_knock_in"),
    **dict.fromkeys(("binary", "cashornothing"), "digital"),
    "autocall": "autocallable",
    **dict.fromkeys(("phoenixautocall", "phoenixnote"), "phoenix"),
    "fixedcouponnote": "fcn",
    **dict.fromkeys(("brc", "barrierreverseconvertible"), "reverse_convertible"),
    **dict.fromkeys(("nt", "dnt", "doublenotouch"), "no_touch"),
    "ot": "one_touch",
    "varswap": "variance_swap",
    "volswap": "volatility_swap",
}
"""Other names of products. `out` and `in` leave the side to be read from the barrier."""
