"""Find the records of JSON or JSON Lines, each with what the levels above it say of it.

A *collection* is a list, or an object whose keys are data: dates, strikes, sides, names. Members of
one collection are of one *kind*, and the kinds that have the fields sought are the records. Any
other object is part of its parent, and its fields get dotted names such as last_quote.bid.
"""

import json
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, Literal, NamedTuple, get_args

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.dates import could_be_date
from lovcli.market.settings import InputSettings
from lovcli.readers.tables.cells import LIST_SEPARATOR, Cell, Row, parse_option_type
from lovcli.readers.tables.headers import Vocabulary, count_known, header_words, may_hold_a_list
from lovcli.readers.tables.source import check_cells, check_rows

MOST_FIELDS = 1000
NO_LINE = 0
"""JSON has no header line. Its records are numbered from 1."""
ABOVE = "../"
"""Begins the name of a field that a record takes from a level above it."""

Role = Literal["side", "date", "number", "ticker", "name"]
KEYS = {role: f"({role} key)" for role in (*get_args(Role), "outer date", "position", "group")}
"""The names of the fields that hold the keys above a record."""

Kind = tuple[str, ...]
Fields = dict[str, Cell]
RecordTest = Callable[[list[str], list[str]], bool]
"""Whether objects with these fields of their own, and these from above, are records."""

_ANY = "*"
_POSITIONS = ("long", "short", "buy", "sell", "bought", "sold", "written")
_TICKER = re.compile(r"[$^_]?[A-Z][A-Z.]{0,9}")

DEEPEST = 32
"""Levels of nesting. Real answers have under ten."""
ROWS = ""
"""The key under which an object gets the rows that its columns made."""

_BETWEEN = re.compile(r"(?:[\s,\x1e\ufeff]|(?://|#|```).*)*+")
"""What may stand around a file's values: space, and lines of comment."""
_START = re.compile(_BETWEEN.pattern + r'(\{\s*["}]|\[\s*[\[\]{])')
_NUMBER = re.compile(r"\d{1,7}(\.\d*)?")


class _Several(str):
    """A list as the value of a field. It does not mark its object as a record."""

    __slots__ = ()

    @classmethod
    def of(cls, value: list[Any] | dict[str, Any]) -> "_Several":
        is_plain = isinstance(value, list) and not any(isinstance(x, dict | list) for x in value)
        return cls(LIST_SEPARATOR.join(map(str, value)) if is_plain else "[a list]")


class _Member(NamedTuple):
    kind: Kind
    keys: Fields
    node: dict[str, Any]


class Nested:
    """A table with a column for each field that any record has or inherits."""

    def __init__(
        self,
        text: str,
        name: str,
        input: InputSettings,
        vocabulary: Vocabulary,
        is_record: RecordTest | None,
    ) -> None:
        self._name, self._max_rows, self._vocabulary = name, input.max_rows, vocabulary
        self._max_cells = input.max_cells
        self._is_known = lru_cache(maxsize=None)(lambda key: count_known([key], vocabulary) > 0)
        self._own: dict[Kind, dict[str, None]] = {}
        self._holders: set[Kind] = set()
        self._records: list[tuple[Fields, Fields]] = []

        top = list(self._members(parse_json(text, name, vocabulary), (), {}))
        for member in top:
            self._survey(member)
        self._kinds = _with_labels(self._record_kinds(is_record))
        self._holders = {kind[:end] for kind in self._kinds for end in range(len(kind))}
        for member in top:
            self._gather(member, {})
        self.headers = self._headers()

    def __len__(self) -> int:
        return len(self._records)

    @property
    def list_names(self) -> tuple[str, ...]:
        """Return the keys that all the records are under, outermost first."""
        first = next(iter(self._kinds), ())
        return tuple(key for key in first if all(key in kind for kind in self._kinds))

    @property
    def overridden(self) -> set[str]:
        """Return the fields that a record gives, and a level above it gives too."""
        return {name for own, above in self._records for name in own if ABOVE + name in above}

    def sample(self, rows: int) -> list[list[Cell]]:
        """Take records from all over the file, since some may inherit what others do not."""
        some = self._records[:: max(len(self) // rows, 1)]
        return [[own.get(h, above.get(h)) for h in self.headers] for own, above in some]

    def read(self, headers: list[str]) -> pd.DataFrame:
        """Read these columns, indexed by the record's number."""
        cells = {h: [own.get(h, above.get(h)) for own, above in self._records] for h in headers}
        return pd.DataFrame(cells, range(1, len(self) + 1), dtype=object)

    def rows(self) -> Iterator[Row]:
        """Yield the header and the records. A field from above fills in for a missing one."""
        held = set(self.headers)
        headers = [
            h for h in self.headers if not h.startswith(ABOVE) or h.removeprefix(ABOVE) not in held
        ]
        # Records with few fields in common make a table far larger than their file.
        check_cells(self._name, len(self) * len(headers), self._max_cells)
        yield Row(NO_LINE, list(headers))
        for number, (own, above) in enumerate(self._records, start=1):
            yield Row(number, [own.get(h, above.get(h, above.get(ABOVE + h))) for h in headers])

    def _members(self, node: Any, kind: Kind, keys: Fields) -> Iterator[_Member]:
        """Yield the objects in a value, through any depth of lists."""
        if isinstance(node, dict):
            yield _Member(kind, keys, node)
        elif isinstance(node, list):
            for child in node:
                yield from self._members(child, kind, keys)

    def _split(self, member: _Member) -> tuple[Fields, list[_Member]]:
        """Split an object into its fields, its parts' included, and its collections' members."""
        fields: Fields = {}
        members: list[_Member] = []

        def take(node: dict[str, Any], kind: Kind, prefix: str) -> None:
            is_map = None
            for key, value in node.items():
                if not isinstance(value, dict | list):
                    fields[prefix + key] = value
                    continue
                is_map = self._is_map(node) if is_map is None else is_map
                role = _role(key) or ("name" if is_map else None)
                if role and not (role in ("ticker", "name") and self._is_known(key)):
                    keys = _keys(role, key, node)
                    members.extend(self._members(value, (*kind, _ANY), keys))
                elif isinstance(value, list) or _is_series(value):
                    members.extend(self._members(value, (*kind, key, _ANY), {}))
                    if value:  # a term given as a list must not pass for one left out
                        fields[prefix + key] = _Several.of(value)
                elif (inner := (*kind, key)) in self._holders:
                    members.append(_Member(inner, {}, value))
                else:
                    take(value, inner, f"{prefix}{key}.")

        take(member.node, member.kind, "")
        return fields, members

    def _is_map(self, node: dict[str, Any]) -> bool:
        """Whether the keys are mere labels of like objects, as in {"first": ..., "second": ...}."""
        values = list(node.values())
        if len(values) < 2 or not all(isinstance(value, dict) for value in values):
            return False
        shared = set(values[0]).intersection(*values[1:])
        return sum(map(self._is_known, shared)) > 1 and not any(map(self._is_known, node))

    def _survey(self, member: _Member) -> None:
        fields, members = self._split(member)
        names = self._own.setdefault(member.kind, {})
        names.update(dict.fromkeys(member.keys))
        names.update({n: None for n, cell in fields.items() if not isinstance(cell, _Several)})
        for child in members:
            self._survey(child)

    def _record_kinds(self, is_record: RecordTest | None) -> set[Kind]:
        self._check_width(len(self._own))
        known = {kind: self._count(list(names)) for kind, names in self._own.items()}
        most = max(known.values(), default=0)
        if is_record is None:
            return {kind for kind in known if known[kind] >= min(most, 2)}
        kinds = set()
        for kind, own in self._own.items():
            above = [name for end in range(len(kind)) for name in self._own.get(kind[:end], ())]
            if len(own) + len(above) <= MOST_FIELDS and is_record(list(own), above):
                kinds.add(kind)
        # Failing any, those most like records, so that a message can say what they lack.
        return kinds or {max(known, key=lambda kind: (known[kind], len(kind)), default=())}

    def _count(self, names: list[str]) -> int:
        fields = [name for name in names if name not in KEYS.values()]
        return count_known(fields + ["date"] * (KEYS["date"] in names), self._vocabulary)

    def _gather(self, member: _Member, above: Fields) -> None:
        """Add the records under an object or, if it has none and is one, the object itself."""
        fields, members = self._split(member)
        keys = member.keys
        if KEYS["date"] in keys and KEYS["date"] in above:
            keys = {KEYS["outer date"]: above[KEYS["date"]], **keys}
        before = len(self._records)
        if members := [m for m in members if m.kind in self._kinds or m.kind in self._holders]:
            shared = above | keys
            shared |= {
                ABOVE + name: cell
                for name, cell in fields.items()
                if cell is not None
                and (not isinstance(cell, _Several) or may_hold_a_list(name, self._vocabulary))
            }
            self._check_width(len(shared))
            for child in members:
                self._gather(child, shared)
        if len(self._records) == before and member.kind in self._kinds and fields:
            self._records.append((fields | keys | self._kinds[member.kind], above))
            check_rows(self._name, len(self._records), self._max_rows)

    def _headers(self) -> list[str]:
        """List the records' own fields first, then those from above."""
        own = dict.fromkeys(name for fields, _ in self._records for name in fields)
        levels = {id(above): above for _, above in self._records}.values()
        nearest_first = dict.fromkeys(name for above in levels for name in reversed(above))
        headers = list(own | dict.fromkeys(sorted(nearest_first, key=lambda n: n.count("."))))
        self._check_width(len(headers))
        return headers

    def _check_width(self, fields: int) -> None:
        if fields > MOST_FIELDS:
            raise InputError(
                f"{self._name} has more than {MOST_FIELDS:,} different fields. Save only the "
                "records in it, as a list of objects."
            )


def _with_labels(kinds: set[Kind]) -> dict[Kind, Fields]:
    """Label each kind by the name of its list, as in {"short": [...], "asian": [...]}."""
    innermost = [k for k in kinds if not any(k == other[: len(k)] != other for other in kinds)]
    shared = set.intersection(*map(set, innermost)) if innermost else set()
    labels: dict[Kind, Fields] = {kind: {} for kind in kinds}
    for kind in kinds:
        for name in kind:
            if name.lower() in _POSITIONS:
                labels[kind][KEYS["position"]] = name
            elif name not in shared and name not in (_ANY, ROWS):
                labels[kind][KEYS["group"]] = name
    return labels


@lru_cache(maxsize=4096)
def _role(key: str) -> Role | None:
    """Say what a key holds if it is data, and return None if it is a field's name."""
    if is_number(key):
        return "number"
    if re.search(r"\d", key):
        is_date = re.match(r"\d|[A-Za-z]{3,9}\W", key) and could_be_date(key[:60])
        return "date" if is_date and not re.search(r"\b([CP]|call|put)\b", key, re.I) else "name"
    if _side_in(key):
        return "side"
    return "ticker" if _TICKER.fullmatch(key) else None


def _side_in(key: str) -> str | None:
    """Find the word for a call or a put in a key such as 'calls', 'PE' or 'putExpDateMap'."""
    words = header_words(key)
    sides = [word for word in words if parse_option_type(word) and (word[2:] or [word] == words)]
    return sides[0] if len(sides) == 1 else None


def _keys(role: Role, key: str, parent: dict[str, Any]) -> Fields:
    if role == "number" and "0" in parent:  # the rows' own numbers
        return {}
    return {KEYS[role]: _side_in(key) if role == "side" else key}


def _is_series(node: dict[str, Any]) -> bool:
    """Whether an object holds a plain value for each of many dates or strikes."""
    return len(node) > 1 and all(
        _role(key) in ("date", "number") and not isinstance(value, dict | list)
        for key, value in node.items()
    )


def is_json(text: str) -> bool:
    return _START.match(text) is not None


def is_number(key: str) -> bool:
    """Whether a key is a strike or a count. Longer numbers are dates."""
    return _NUMBER.fullmatch(key) is not None


def parse_json(text: str, name: str, vocabulary: Vocabulary) -> list[Any]:
    """Parse the file's values: a single one, or one a line."""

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
        """Rewrite {"columns": [...], "data": [[...], ...]}, with any index, as rows."""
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
        """Rewrite {"strike": [...], "bid": [...]}, or columns keyed by row label, as rows."""
        named = (key for key, value in node.items() if _is_column(value) and self._is_known(key))
        if all(may_hold_a_list(key, self._vocabulary) for key in named):
            return
        columns = _columns_in(node, prefix="")
        known = [
            values for name, values in columns.items() if self._is_known(name.rpartition(".")[2])
        ]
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
            rows = {str(at): {name: values[at] for name, values in alike.items()} for at in labels}
        except KeyError:
            raise self._uneven("columns") from None
        for name in alike:
            node.pop(name.partition(".")[0], None)
        node[ROWS] = rows if is_dated else list(rows.values())

    def _uneven(self, parts: str) -> InputError:
        return InputError(f"The {parts} of a table in {self._name} do not match. Export it again.")


def _columns_in(node: dict[str, Any], prefix: str, depth: int = 2) -> dict[str, Any]:
    """Collect the object's own columns, and those of the objects just inside it."""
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
