"""Match a row of headers to the fields that a reader wants, in any case, spacing or synonym."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from lovcli.readers.tables.cells import Cell, Row, text_of, without_accents, word_of

Vocabulary = Mapping[str, Sequence[str]]
"""For each field, the headers that mean it: best first, and spelled as `header_word` gives them."""

HEADER_WITHIN = 100
"""The header is looked for in this many rows."""

_UNIT = re.compile(r"(?<=\S)\s*[(\[]([$€£¥%]|[A-Z]{3}|per share)[)\]]$")
_REPEAT = re.compile(r"(\.\d|_[xy])$")  # how pandas tells a repeated header from the first
_IS_NUMERIC = re.compile(r"\d(?!\. [a-zA-Z])")  # but not a numbered header, as in 4. close
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+")
_IN_FULL = {
    **dict.fromkeys(["und", "undl", "ul", "underlier", "stock", "stk", "index"], "underlying"),
    **dict.fromkeys(["exp", "expiration", "expire", "expires"], "expiry"),
    **dict.fromkeys(["px", "prc"], "price"),
    **{"offer": "ask", "ts": "timestamp", "dt": "date", "sym": "symbol", "closing": "close"},
}
_FILLER = {
    *("best", "top", "nbbo", "latest", "current", "regular", "market", "option", "opt", "contract"),
    *("details", "quote", "asset", "raw", "utc", "ms", "epoch", "unix", "at", "of", "the"),
}
_BY_DATE = ("observation_dates", "autocall_level", "coupon", "coupon_barrier")
_OF_A_PRICE = {"price", "value", "premium", "usd", "eur", "gbp", "eod", "1"}
_ANOTHER_THING = {
    *("underlying", "underlier", "stock", "index", "greeks", "day", "bar", "trade", "prev"),
    *("previous", "dividend", "earnings", "barrier", "rebate", "coupon", "call", "put"),
}


def header_word(cell: Cell) -> str:
    """'Strike Price ($)', 'strikePrice' and '[STRIKE_PRICE]' are all 'strikeprice'."""
    return word_of(_REPEAT.sub("", _UNIT.sub("", text_of(cell))))


def header_words(cell: Cell) -> list[str]:
    """'bestBidPx' and 'best_bid_px' are both best, bid and px."""
    text = without_accents(_REPEAT.sub("", _UNIT.sub("", text_of(cell)[:200])))
    return [word.lower() for word in _WORD.findall(text)]


def inner_names(cell: Cell) -> list[str]:
    """List the shorter names of a nested field: quote.bid.raw is also bid.raw, and so on.

    It keeps an object that makes it another thing's, as underlying.bid does.
    """
    parts = text_of(cell).split(".")[-8:]
    names = [".".join(parts)]
    while len(parts) > 1 and not _ANOTHER_THING.intersection(header_words(parts[0])):
        parts = parts[1:]
        names.append(".".join(parts))
    return names


def gist(words: Sequence[str]) -> str:
    """Join the words, spelled out and without filler: best_offer_px becomes 'ask'."""
    if len(words) > 1:
        words = [_IN_FULL.get(word, word) for word in words]
    meant = [word for word in words if word not in _FILLER]
    if meant[:1] in (["bid"], ["ask"], ["strike"], ["close"]):
        meant = [word for word in meant if word not in _OF_A_PRICE]
    return "".join(meant)


def meanings(cell: Cell) -> list[str]:
    """List the standard words that a header may stand for, if it is not known as it is."""
    return [gist(header_words(name)) for name in inner_names(cell)]


def match_headers(
    words: Sequence[str],
    vocabulary: Vocabulary,
    meant: Sequence[Iterable[str]] = (),
    fits: Callable[[str, int], bool] = lambda field, position: True,
) -> dict[str, list[int]]:
    """Find the columns of each field's best header. A column goes to the first field to claim it.

    A field that none of the `words` names is then looked for in what else each header `meant`.
    `fits` may veto a column for what it holds.
    """
    columns: dict[str, list[int]] = {}
    claimed: set[int] = set()
    for spellings in ([word] for word in words), meant:
        spelled: dict[str, list[int]] = {}
        for position, variants in enumerate(spellings):
            for word in set(variants):
                spelled.setdefault(word, []).append(position)
        for field, synonyms in vocabulary.items():
            for word in filter(spelled.__contains__, () if field in columns else synonyms):
                if free := [at for at in spelled[word] if at not in claimed and fits(field, at)]:
                    columns[field] = free
                    claimed.update(free)
                    break
    return columns


def count_known(cells: Iterable[Cell], vocabulary: Vocabulary) -> int:
    """Count the fields that a row names. The header is the row that names the most."""
    names = [cell for cell in cells if not _IS_NUMERIC.match(str(cell))]
    words = [header_word(cell) for cell in names]
    return len(match_headers(words, vocabulary, [meanings(cell) for cell in names]))


def may_hold_a_list(header: Cell, vocabulary: Vocabulary) -> bool:
    """Whether the header names a term of a book that can have a value for each date."""
    return count_known([header], {f: vocabulary[f] for f in _BY_DATE if f in vocabulary}) > 0


def best_count(rows: Iterable[Iterable[Cell]], vocabulary: Vocabulary) -> int:
    return max((count_known(cells, vocabulary) for cells in rows), default=0)


def listed(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, and cut the list short if it is long."""
    texts = [text[:40] for name in names if (text := text_of(name))]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def has_headers(header: Row) -> str:
    """Quote a header in a message about what it lacks. The fields of JSON are on no line."""
    start = f"line {header.line} reads" if header.line > 0 else "its records have"
    return f"{start} {listed(header.cells, most=30) or 'nothing'}"
