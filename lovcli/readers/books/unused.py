"""The columns of a book that are no term, judged by what they hold."""

import difflib
import re
from collections.abc import Iterable

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.dates import could_be_date
from lovcli.readers.books.cells import items_of
from lovcli.readers.books.schedule import FREQUENCIES
from lovcli.readers.books.vocabulary import ISSUERS_CALL, SHORTHAND, SIDES
from lovcli.readers.tables.cells import Cell, distinct, is_missing, parse_flag, text_of, word_of
from lovcli.readers.tables.columns import UNUSED
from lovcli.readers.tables.headers import Vocabulary, header_word, listed
from lovcli.readers.tables.nested import KEYS

# Words that would change a price if their column were read as a term. They count even where that
# term has a column: `daily` may be the knock-in's frequency, beside the coupons'.
_TERM_WORDS = {*FREQUENCIES, "american", "european", "bermudan", "geometric", "am"}
_SOLD = {word for word, sign in SIDES.items() if sign < 0 and len(word) > 1}
_NOT_HELD = {"cancelled", "canceled", "void", "voided", "terminated", "unwound", "novated"}
# Whether paying is long or short depends on the leg that is meant, so these cannot set the side.
_PAYS = {"pay", "payer", "receive", "receiver", "rec"}
_NUMBER = re.compile(
    r"[-+(]*(\w{0,2}[$€£¥₹]|[A-Z]{3} )?[-+ ]*\.?\d[\d.,' ]*(e[-+]\d+)? ?\w{0,3}%?[-)]?"
)
_DATE = re.compile(r"(\w{3,9},? )?\w{1,9}[-/. ]\w{1,9},?[-/. ]\d.{0,25}|\d\d?[a-z]{3}\d+", re.I)
# Of difflib's ratio: a letter more or less in a word of six. Anything looser takes in other
# quantities, such as `var notional` or `coupon p.a.`, and renaming those would change the trade.
_MISSPELT = 0.9
_HEDGE_COST = "cost"  # `--hedge` writes a book with this column
_OWN_OUTPUT = re.compile(
    r"(european|lv|lov)_price|(\w+_)?(std_error|delta|gamma|vega|theta|risk)|rho|value|low|high"
    r"|early_exercise_premium|upper_bound|floored|extrapolated|terms|solved|expected_life"
    r"|step_bias|(low|high)_model"
)


def product_words(products: Iterable[str]) -> dict[str, bool]:
    """Return every word for a product, and whether it surely names an exotic."""
    names = {word_of(name): name for name in products} | SHORTHAND
    return {word: name not in ("vanilla", "stock", "note") for word, name in names.items()}


def about_unused(
    cells: pd.DataFrame,
    vocabulary: Vocabulary,
    ignored: set[str],
    name: str,
    is_exotic: dict[str, bool],
) -> list[str]:
    """Warn of the columns that could bear on a value, and refuse those that surely would."""
    doubtful, warnings = [], []
    for column in cells:
        header = str(column).removesuffix(UNUSED)
        is_output = header == _HEDGE_COST or (
            "lov_price" in cells and _OWN_OUTPUT.fullmatch(header)
        )
        if column in vocabulary or header_word(header) in ignored or is_output:
            continue
        filled = [cell for cell in distinct(cells[column]) if not is_missing(cell)]
        cell_by_word = {word_of(cell): cell for cell in filled}
        words = cell_by_word.keys()
        term = _misspelt_term(header, vocabulary) if filled and header == str(column) else None
        names_exotics = any(map(is_exotic.get, words))
        if "product" not in cells and names_exotics and words <= is_exotic.keys():
            term = "product"
        is_flagged = header_word(header) in ISSUERS_CALL and any(map(parse_flag, filled))
        if is_flagged or words & set(ISSUERS_CALL):
            raise InputError(
                f"{name}: the column '{header[:40]}' gives an issuer's call. Write issuer in a "
                "column call_type. If it then has no bearing, list it in input.ignored_columns."
            )
        if term and term not in cells and not header_word(header).startswith("note"):
            raise InputError(
                f"{name}: the column '{header[:40]}' looks like the term {term}, and would not be "
                "used. If it is, and in that term's unit, call it so or give --set "
                f"'input.contract_columns.{term}={header[:40]}'. If it has no bearing on the "
                "price, list it in input.ignored_columns."
            )
        has_terms = names_exotics or words & _TERM_WORDS or any(map(parse_flag, filled))
        has_terms = has_terms or ("side" not in cells and words & _SOLD)
        is_label = header in (KEYS["group"], KEYS["position"])
        if term or has_terms or is_label or any(map(_is_number_or_date, filled)):
            doubtful.append(header)
        if reason := _why_total_may_be_wrong(cell_by_word, has_side="side" in cells):
            warnings.append(
                f"{name}: the column '{header[:40]}' {reason} If it has no bearing on the value, "
                "list it in input.ignored_columns."
            )
    if not doubtful:
        return warnings
    return [
        *warnings,
        f"{name}: these columns hold numbers, dates or terms, and are not used: "
        f"{listed(doubtful, most=40)}. Map any that is a term, in that term's unit, with --set "
        "input.contract_columns.TERM=HEADER. List those that have no bearing on the price in "
        "input.ignored_columns.",
    ]


def _why_total_may_be_wrong(cell_by_word: dict[str, Cell], has_side: bool) -> str | None:
    """The cause and the remedy, if a column shows ended trades, or pay and receive."""

    def among(words: set[str]) -> list[Cell]:
        return [cell for word, cell in cell_by_word.items() if word in words]

    if found := among(_NOT_HELD):
        return (
            f"says {listed(found)}, but every row is priced as held. Delete the rows that are not."
        )
    if not has_side and (found := among(_PAYS)):
        return f"says {listed(found)}, which does not set a sign. Give each row a side."
    return None


def _is_number_or_date(cell: Cell) -> bool:
    text = text_of(items_of(cell)[0])
    return bool(_NUMBER.fullmatch(text) or (_DATE.fullmatch(text) and could_be_date(text)))


def _misspelt_term(header: str, vocabulary: Vocabulary) -> str | None:
    """Short words are too easily alike, so only the longer headers are compared."""
    known = {word: term for term, words in vocabulary.items() for word in words if len(word) > 5}
    close = difflib.get_close_matches(header_word(header), known, n=1, cutoff=_MISSPELT)
    return known[close[0]] if close else None
