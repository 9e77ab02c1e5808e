"""JSON and JSON Lines as plain values, with every table in them turned into a list of objects."""

import json
import re
from typing import Any

from lovcli.errors import InputError
from lovcli.market.dates import could_be_date
from lovcli.readers.tables.cells import Cell
from lovcli.readers.tables.headers import Vocabulary, count_known, may_hold_a_list

DEEPEST = 32
"""Levels of nesting. Real answers have under ten."""
ROWS = ""
"""The key under which an object gets the rows that its columns made."""

_BETWEEN = re.compile(r"(?:[\s,\x1e\ufeff]|(?://|#|```).*)*+")
"""What may stand around a file's values: space, and lines of comment."""
_START = re.compile(_BETWEEN.pattern + r'(\{\s*["}]|\[\s*[\[\]{])')
_NUMBER = re.compile(r"\d{1,7}(\.\d*)?")


def is_json(text: str) -> bool:
    return _START.match(text) is not None


def is_number(key: str) -> bool:
    """Whether a key is a strike or a count. Longer numbers are dates."""
    return _NUMBER.fullmatch(key) is not None


def parse_json(text: str, name: str, vocabulary: Vocabulary) -> list[Any]:
    """The file's values: one, or one a line."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(whole := dict(pairs)) < len(pairs):
            for key in (key for key, value in pairs if whole[key] != value):
                raise InputError(f"An object in {name} has the key '{key[:40]}' twice. Keep one.")
        return whole

    decoder = json.JSONDecoder(object_pairs_hook=without_repeats, parse_constant=lambda _: None)
    values, at = [], 0
    try:
        while (at := _BETWEEN.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            value, at = decoder.raw_decode(text, at)
            values.append(value)
    except RecursionError:
        raise _too_deep(name) from None
    except ValueError as error:
        raise InputError(
            f"{name} is not sound JSON ({str(error)[:100]}). Correct it there or, if it was cut "
            "short, save it again."
        ) from None
    return list(_Tidier(name, vocabulary).tidy(values, depth=0))


class _Tidier:
    """Rewrites a header with rows, and columns side by side, as one object a row."""

    def __init__(self, name: str, vocabulary: Vocabulary) -> None:
        self._name, self._vocabulary = name, vocabulary
        self._known: dict[str, bool] = {}

    def tidy(self, node: Any, depth: int) -> Any:
        if depth > DEEPEST:
            raise _too_deep(self._name)
        if isinstance(node, list):
            if len(node) > 1 and self._are_headers(node[0]):
                node = self._rows(node[0], node[1:])
            keys: Any = range(len(node))
        else:
            keys = [key for key, value in node.items() if isinstance(value, dict | list)]
            if keys:
                if not self._from_header_and_rows(node, keys):
                    self._from_columns(node)
                keys = list(node)
            elif self._is_known("value") and _is_column(node) and _are_dates(list(node)):
                return {date: {"value": value} for date, value in node.items()}
        for key in keys:
            if isinstance(node[key], dict | list):
                node[key] = self.tidy(node[key], depth + 1)
        return node

    def _is_known(self, key: str) -> bool:
        if key not in self._known:
            self._known[key] = count_known([key], self._vocabulary) > 0
        return self._known[key]

    def _are_headers(self, value: Any) -> bool:
        is_text = isinstance(value, list) and all(isinstance(cell, str) for cell in value)
        return is_text and len(set(value)) == len(value) and any(map(self._is_known, value))

    def _rows(self, headers: list[str], rows: list[Any]) -> list[Any]:
        if not all(isinstance(row, list) for row in rows):
            return [headers, *rows]
        if any(len(row) != len(headers) for row in rows):
            raise self._uneven("rows")
        return [dict(zip(headers, row, strict=True)) for row in rows]

    def _from_header_and_rows(self, node: dict[str, Any], keys: list[str]) -> bool:
        """As {"columns": [...], "data": [[...], ...]}, perhaps with an index."""
        lists = [key for key in keys if isinstance(node[key], list) and node[key]]
        body = next((key for key in lists if all(isinstance(r, list) for r in node[key])), None)
        head = body and next((key for key in lists if self._are_headers(node[key])), None)
        if not (head and body):
            return False
        rows = node[ROWS] = self._rows(node.pop(head), node.pop(body))
        index = node.get("index")
        if isinstance(index, list) and len(index) == len(rows) and _are_dates(index):
            node[ROWS] = [{str(label): row} for label, row in zip(index, rows, strict=True)]
        return True

    def _from_columns(self, node: dict[str, Any]) -> None:
        """As {"strike": [...], "bid": [...]}, or with each column keyed by the row's label."""
        named = (key for key, value in node.items() if _is_column(value) and self._is_known(key))
        if all(may_hold_a_list(key, self._vocabulary) for key in named):
            return
        columns = _columns_in(node, prefix="")
        known = [each for name, each in columns.items() if self._is_known(name.rpartition(".")[2])]
        first = max(known, key=len)
        is_dated = isinstance(first, dict) and _are_dates(list(first))
        if len(known) < 2 and isinstance(first, list):
            return
        labels = list(first) if isinstance(first, dict) else range(len(first))
        alike = {
            name: column
            for name, column in columns.items()
            if type(column) is type(first) and len(column) == len(first)
        }
        if any(self._is_known(name) for name in columns.keys() - alike.keys() if "." not in name):
            return
        try:
            rows = {str(at): {name: each[at] for name, each in alike.items()} for at in labels}
        except KeyError:
            raise self._uneven("columns") from None
        for name in alike:
            node.pop(name.partition(".")[0], None)
        node[ROWS] = rows if is_dated else list(rows.values())

    def _uneven(self, parts: str) -> InputError:
        return InputError(f"The {parts} of a table in {self._name} do not match. Export it again.")


def _columns_in(node: dict[str, Any], prefix: str, depth: int = 2) -> dict[str, Any]:
    """The object's own columns, and those of objects just inside it."""
    columns = {}
    for key, value in node.items():
        inner = value[0] if isinstance(value, list) and len(value) == 1 else value
        if _is_column(value):
            columns[prefix + key] = value
        elif depth and isinstance(inner, dict):
            columns |= _columns_in(inner, f"{prefix}{key}.", depth - 1)
    return columns


def _is_cell(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _is_column(value: Any) -> bool:
    if isinstance(value, dict):
        return bool(value) and all(key[:1].isdigit() and _is_cell(v) for key, v in value.items())
    return isinstance(value, list) and bool(value) and all(map(_is_cell, value))


def _are_dates(labels: list[Cell]) -> bool:
    return all(not is_number(str(label)) and could_be_date(label) for label in labels[:3])


def _too_deep(name: str) -> InputError:
    return InputError(f"{name} nests more than {DEEPEST} levels deep. Save only the records in it.")
