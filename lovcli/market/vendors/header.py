"""Tell from a header where a row's contracts are: one to a row, or a call beside a put."""

import re
from dataclasses import dataclass

from lovcli.errors import InputError
from lovcli.market.tables.cells import Cell, Row, parse_option_type, text_of
from lovcli.market.tables.headers import Vocabulary, header_word, listed, match_headers

NAMING_FIELDS = ("contract", "root", "symbol")
"""Vendors put contract names such as AMD230825C00025000 under any of these."""

_SIDED_FIELDS = ("bid", "ask", "strike", "expiry", "contract")
_NESTED = re.compile(r"(?:details|quote|last_?quote)\.(\w+)", re.IGNORECASE)  # flattened JSON
_SIDE_MARKS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<side>call|put)(?P<rest>.+)",
        r"(?P<side>calls|puts|c|p)(?P<rest>.+)",
        r"(?P<rest>.+?)(?P<side>calls?|puts?|c|p)",
    )
]


@dataclass(frozen=True)
class Side:
    """The columns of one contract, and its type if the header tells it."""

    positions: dict[str, int]
    type: str | None = None


@dataclass(frozen=True)
class Header:
    row: Row
    sides: list[Side]
    types_assumed: bool = False
    """The sides have like headers, so which holds the calls is a guess."""

    def titles(self, field: str) -> list[str]:
        """The file's own headers for a field."""
        positions = [side.positions[field] for side in self.sides if field in side.positions]
        return list(dict.fromkeys(text_of(self.row.cells[at]) for at in positions))


def read_header(row: Row, vocabulary: Vocabulary) -> Header | None:
    """The header that this row is, if it names a bid, an ask and a strike or contract."""
    found, marks = _find_fields(row, vocabulary)
    if _missing_fields(found):
        return None
    bids, asks = found["bid"], found["ask"]
    if len(bids) == len(asks) == 1:
        _refuse_repeats(row, found, most=1)
        return Header(row, [Side({field: at[0] for field, at in found.items()}, marks[bids[0]])])
    is_marked = {marks[at] for at in bids} == {"call", "put"}
    is_paired = len(bids) == len(asks) and (is_marked or len(found.get("type", [])) != 1)
    _refuse_repeats(row, found, most=2 if is_paired else 1)
    puts_first = next(filter(None, marks), None) == "put"
    left, right = ("put", "call") if puts_first else ("call", "put")
    sides = [_side(found, marks, left, end=0), _side(found, marks, right, end=-1)]
    return Header(row, sides, types_assumed=not is_marked)


def no_header(rows: list[Row], vocabulary: Vocabulary, file_name: str) -> InputError:
    """Say what the row most like a header lacks."""
    best = max(rows, key=lambda row: len(_find_fields(row, vocabulary)[0]), default=Row(1, []))
    found, _ = _find_fields(best, vocabulary)
    if missing := _missing_fields(found) or ([] if "strike" in found else ["strike"]):
        return missing_column(missing, best, file_name)
    return InputError(f"{file_name} has a header but no quotes under it. Export it again.")


def missing_column(fields: list[str], header: Row, file_name: str) -> InputError:
    return InputError(
        f"{file_name} has no column for {' or '.join(fields)}: line {header.line} reads "
        f"{listed(header.cells, most=30)}. Add the column or, if it goes by another name, "
        f"pass --set input.columns.{fields[0]}=HEADER."
    )


def _missing_fields(found: dict[str, list[int]]) -> list[str]:
    is_named = any(field in found for field in NAMING_FIELDS)
    needed = ["bid", "ask"] if is_named else ["strike", "bid", "ask"]
    return [field for field in needed if field not in found]


def _find_fields(row: Row, vocabulary: Vocabulary) -> tuple[dict[str, list[int]], list[str | None]]:
    """Each field's positions, and for each column the type that its header is marked with."""
    known = {word for words in vocabulary.values() for word in words}
    sided = {word for field in _SIDED_FIELDS for word in vocabulary[field]}
    split = [_word_and_side(cell, known, sided) for cell in row.cells]
    return match_headers([word for word, _ in split], vocabulary), [mark for _, mark in split]


def _word_and_side(cell: Cell, known: set[str], sided: set[str]) -> tuple[str, str | None]:
    """'callbid', 'cbid' and 'bidcall' are the bid of a call, and Cboe's 'Calls' is its name."""
    word = header_word(cell)
    if word in known:
        return word, None
    if word in ("calls", "puts"):
        return "contract", parse_option_type(word)
    for pattern in _SIDE_MARKS:
        if (match := pattern.fullmatch(word)) and match["rest"] in sided:
            return match["rest"], parse_option_type(match["side"])
    nested = _NESTED.fullmatch(text_of(cell))
    return header_word(nested[1]) if nested else word, None


def _side(found: dict[str, list[int]], marks: list[str | None], type: str, end: int) -> Side:
    """Of each field, the column marked with this type, else the one at this end of the row."""
    positions = {
        field: next((at for at in candidates if marks[at] == type), candidates[end])
        for field, candidates in found.items()
    }
    return Side(positions, type)


def _refuse_repeats(row: Row, found: dict[str, list[int]], most: int) -> None:
    for field in ("bid", "ask", "strike", "expiry", "type"):
        if len(found.get(field, [])) > most:
            raise InputError(
                f"Line {row.line} has {len(found[field])} columns for {field}, and nothing says "
                "which to read. Remove or rename the others."
            )
