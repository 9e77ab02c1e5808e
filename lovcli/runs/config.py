"""Settings from a command line, a YAML file, or a run's config.yaml.

YAML is read as plain mappings, lists and text, and the settings' own types convert the text. YAML's
guesses would turn the ticker ON into true and 0700 into 448. No tag is ever constructed, so a file
cannot run code.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from lovcli.errors import InputError
from lovcli.readers.tables.source import decode_text
from lovcli.runs.store.directory import CONFIG
from lovcli.runs.store.upgrade import upgrade_settings
from lovcli.section import Section
from lovcli.settings import Settings, flatten, merge, nest

MAX_BYTES = 256 * 1024
MAX_VALUES = 20_000
"""Counted with every alias expanded, since a few lines of aliases can stand for billions."""
MAX_DEPTH = 20

_PLAIN_TAGS = {
    f"tag:yaml.org,2002:{name}"
    for name in ("map", "seq", "str", "int", "float", "bool", "timestamp", "value")
}
_NULL_TAG = "tag:yaml.org,2002:null"


def read_config(path: Path) -> dict[str, Any]:
    """Return the settings in a YAML file. An empty file holds none."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path} is over {MAX_BYTES // 1024} kB, the limit for settings. Is it the right file?"
        )
    try:
        text, _ = decode_text(data, None, str(path))
    except InputError:  # Its remedy, input.encoding, applies only to chains.
        raise InputError(f"{path} is not text. Save the settings as UTF-8 YAML.") from None
    content = _parse_yaml(text, origin=str(path))
    if not isinstance(content, dict | None):
        raise InputError(f"{path} does not hold settings. Write lines of the form 'key: value'.")
    return _without_empty_sections(content or {}, Settings())


def _parse_yaml(text: str, origin: str) -> Any:
    """Parse `text`; `origin` names it in messages."""
    try:
        root = _composed(text, origin)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{origin}{line} is not valid YAML: {error.problem}. "
            "Check brackets and quotes, and indent with spaces."
        ) from None
    except RecursionError:
        raise _too_large(origin) from None
    except yaml.YAMLError:
        raise InputError(f"{origin} holds control characters. Save it as plain text.") from None
    return None if root is None else _plain(root, origin, itertools.count(), depth=0)


@lru_cache(maxsize=16)
def _composed(text: str, origin: str) -> yaml.Node | None:
    """A command reads its run's settings several times, and PyYAML takes 30 ms over each."""
    root: yaml.Node | None = yaml.compose(text, Loader=yaml.SafeLoader)
    return root


def _plain(node: yaml.Node, origin: str, counter: Iterator[int], depth: int) -> Any:
    if next(counter) > MAX_VALUES or depth > MAX_DEPTH:
        raise _too_large(origin)
    if node.tag == _NULL_TAG:
        return None
    if node.tag not in _PLAIN_TAGS:
        raise InputError(f"{_place(node, origin)} has the tag {node.tag}. Write a plain value.")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, origin, counter, depth + 1) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        _check_keys(node, origin)
        return {key.value: _plain(value, origin, counter, depth + 1) for key, value in node.value}
    return node.value


def _check_keys(mapping: yaml.MappingNode, origin: str) -> None:
    seen = set()
    for key, _ in mapping.value:
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{_place(key, origin)} has a key that is not a word. Remove it.")
        if key.value in seen:
            raise InputError(f"{_place(key, origin)} gives {key.value!r} twice. Keep one of them.")
        seen.add(key.value)


def _place(node: yaml.Node, origin: str) -> str:
    return f"{origin}, line {node.start_mark.line + 1}"


def _too_large(origin: str) -> InputError:
    return InputError(
        f"{origin} has over {MAX_VALUES:,} values or {MAX_DEPTH} levels once its aliases are "
        "expanded. Write the settings out plainly."
    )


def read_overrides(
    config: Path | None, assignments: Iterable[str], flags: Mapping[str, Any]
) -> dict[str, Any]:
    """What a command lays over a run's saved settings: `--config`, then `--set`, then flags.

    `flags` has dotted keys, and None for a flag that was not given.
    """
    return merge(
        read_config(config) if config else {},
        *(_parse_assignment(assignment) for assignment in assignments),
        nest({key: value for key, value in flags.items() if value is not None}),
    )


def read_saved(run_dir: Path) -> dict[str, Any]:
    """Return the settings that a run has saved."""
    saved = read_config(run_dir / CONFIG)
    return merge(saved, nest(upgrade_settings(flatten(saved))))


def _without_empty_sections(given: dict[str, Any], defaults: Section) -> dict[str, Any]:
    """A section whose lines are all commented out reads as null, and means no change."""
    sections = {key: value for key, value in defaults if isinstance(value, Section)}
    kept = {}
    for key, value in given.items():
        if key in sections and isinstance(value, dict):
            kept[key] = _without_empty_sections(value, sections[key])
        elif key not in sections or value is not None:
            kept[key] = value
    return kept


def _parse_assignment(assignment: str) -> dict[str, Any]:
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not (key and equals):
        raise InputError(f"--set {assignment} is not KEY=VALUE. Write, say, --set model.kappa=6.")
    # Anything else is taken as typed, so that a value such as | or #3 needs no YAML quoting.
    is_yaml = text in ("", "null") or text.startswith(("[", "{", '"', "'"))
    return nest({key: _parse_yaml(text, origin=f"--set {key}") if is_yaml else text})
