"""Settings from a command line, a YAML file, or the config.yaml of any release."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lovcli.errors import InputError
from lovcli.market.settings import WIDEST_SPREAD
from lovcli.runs.config.yaml_text import parse_yaml, read_yaml
from lovcli.section import Section
from lovcli.settings import Settings, flatten, merge, nest
from lovcli.settings import resolve_settings as resolve_settings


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


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a YAML file."""
    return _without_empty_sections(read_yaml(path), Settings())


def read_saved(path: Path) -> dict[str, Any]:
    """A run's own config.yaml, from any release."""
    saved = read_config(path)
    return merge(saved, nest(migrations(flatten(saved))))


def migrations(saved: Mapping[str, Any]) -> dict[str, Any]:
    """For the dotted settings that a release took and this one refuses, values that do the same."""
    with suppress(KeyError, TypeError, ValueError):
        if float(saved["filters.max_spread"]) > WIDEST_SPREAD:
            return {"filters.max_spread": WIDEST_SPREAD}
    return {}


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
    return nest({key: parse_yaml(text, origin=f"--set {key}") if is_yaml else text})
