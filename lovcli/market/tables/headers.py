"""Match a row of headers to the fields that a reader wants, in any case, spacing or synonym."""

import re
from collections.abc import Iterable, Mapping, Sequence

from lovcli.market.tables.cells import Cell, text_of, word_of

Vocabulary = Mapping[str, Sequence[str]]
"""For each field, the headers that mean it: best first, and spelled as `header_word` gives them."""

HEADER_WITHIN = 100
"""The header is looked for in this many rows."""

_UNIT = re.compile(r"(?<=\S)\s*[(\[]([$€£¥%]|[A-Z]{3}|per share)[)\]]$")
_REPEAT = re.compile(r"(\.\d|_[xy])$")  # how pandas tells a repeated header from the first


def header_word(cell: Cell) -> str:
    """'Strike Price ($)', 'strikePrice' and '[STRIKE_PRICE]' are all 'strikeprice'."""
    return word_of(_REPEAT.sub("", _UNIT.sub("", text_of(cell))))


def match_headers(words: Sequence[str], vocabulary: Vocabulary) -> dict[str, list[int]]:
    """The positions of each field's best header. A column goes to the first field to claim it."""
    free: dict[str, list[int]] = {}
    for position, word in enumerate(words):
        free.setdefault(word, []).append(position)
    found = {}
    for field, synonyms in vocabulary.items():
        if best := next((word for word in synonyms if word in free), None):
            found[field] = free.pop(best)
    return found


def count_known(cells: Iterable[Cell], vocabulary: Vocabulary) -> int:
    """How many fields a row names, which is how much it looks like the header."""
    words = [header_word(cell) for cell in cells if not str(cell)[:1].isdigit()]
    return len(match_headers(words, vocabulary))


def best_count(rows: Iterable[Iterable[Cell]], vocabulary: Vocabulary) -> int:
    return max((count_known(cells, vocabulary) for cells in rows), default=0)


def listed(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short if there are many."""
    texts = [text[:40] for name in names if (text := text_of(name))]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
