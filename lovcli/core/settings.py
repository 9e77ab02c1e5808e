"""All the settings, and how layers of them are combined and checked."""

import difflib
from collections.abc import Mapping
from typing import Any

from pydantic import Field, ValidationError, field_validator
from pydantic_core import ErrorDetails

from lovcli.calibration.settings import CalibrationSettings
from lovcli.core.dotted import flatten, merge
from lovcli.engine.settings import ModelSettings, SimulationSettings
from lovcli.errors import InputError
from lovcli.localvol.settings import LocalVolSettings
from lovcli.market.settings import (
    FilterSettings,
    HistorySettings,
    InputSettings,
    MarketSettings,
)
from lovcli.pricing.settings import PricingSettings
from lovcli.section import Section


class Settings(Section):
    """Every setting in force."""

    input: InputSettings = InputSettings()
    market: MarketSettings = MarketSettings()
    filters: FilterSettings = FilterSettings()
    history: HistorySettings = HistorySettings()
    localvol: LocalVolSettings = LocalVolSettings()
    model: ModelSettings = ModelSettings()
    simulation: SimulationSettings = SimulationSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    pricing: PricingSettings = PricingSettings()
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of every random draw.")
    device: str = Field(default="cpu", description="Torch device: cpu, cuda, cuda:1, mps or auto.")

    @field_validator("device")
    @classmethod
    def _in_lower_case(cls, name: str) -> str:
        return name.lower()

    @property
    def pricing_seed(self) -> int:
        return self.seed if self.pricing.seed is None else self.pricing.seed

    def flat(self) -> dict[str, Any]:
        """The settings as JSON values under dotted keys."""
        return flatten(self.model_dump(mode="json"))


def resolve_settings(*layers: Mapping[str, Any]) -> Settings:
    """Lay nested mappings over the defaults, later ones on top, and check the result."""
    try:
        return Settings.model_validate(merge(*layers))
    except ValidationError as error:
        raise InputError("\n".join(_explain(problem) for problem in error.errors()[:10])) from None


def with_default_model_for_evidence(settings: Settings, given: Mapping[str, Any]) -> Settings:
    """Closes, VIX options and quoted contracts call for `pdv`, unless the user chose a model."""
    model = settings.model
    is_default = model.kind == "lov" and model.sensitivity.form != "additive"
    if not is_default or "kind" in given.get("model", {}):
        return settings
    return resolve_settings(settings.model_dump(), {"model": {"kind": "pdv"}})


def _explain(problem: ErrorDetails) -> str:
    key = ".".join(str(part) for part in problem["loc"] if part != "[key]")
    if problem["type"] == "extra_forbidden":
        return _explain_unknown(key, problem["input"])
    if problem["type"] == "model_type":
        return f"Bad setting {key}: it is a group of settings. {_list_keys(key)}".strip()
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    value = "" if isinstance(problem["input"], Mapping) else f" = {problem['input']!r:.60}"
    is_out_of_range = problem["type"].startswith(("greater_than", "less_than"))
    hint = _meaning(problem["loc"]) if is_out_of_range else ""
    return f"Bad setting{f' {key}' if key else 's'}{value}: {reason.rstrip('.')}.{hint}"


def _meaning(location: tuple[int | str, ...]) -> str:
    """What a setting is and what it usually holds, for one who gave it a value out of range."""
    *sections, name = location
    group: Any = Settings()
    for section in sections:
        group = getattr(group, str(section), None)
    field = type(group).model_fields.get(str(name)) if isinstance(group, Section) else None
    if field is None or not field.description:
        return ""
    usual = "" if field.default is None else f" The default is {field.default:g}."
    return f" {field.description}{usual}"


def _explain_unknown(key: str, value: Any) -> str:
    known = [*Settings().flat(), "input.columns"]
    if key in known:
        return f"Unknown setting {key}. In YAML, nest the parts of a key in place of the dots."
    typed = next(iter(flatten({key: value})), key)
    last_word = typed.rpartition(".")[2]
    words = difflib.get_close_matches(last_word, [k.rpartition(".")[2] for k in known], 1, 0.8)
    matches = [name for name in known if name.rpartition(".")[2] in words]
    close = difflib.get_close_matches(typed, matches or known, n=1, cutoff=0 if matches else 0.8)
    hint = f"Did you mean {close[0]}?" if close else _list_keys(key.rpartition(".")[0])
    return f"Unknown setting {typed}. {hint}".strip()


def _list_keys(section: str) -> str:
    group: Any = Settings().model_dump()
    for part in filter(None, section.split(".")):
        group = group.get(part) if isinstance(group, dict) else None
    return f"The keys are {', '.join(group)}." if group else ""
