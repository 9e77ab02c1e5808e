"""Settings of the calibration."""

import difflib
import functools
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, ValidationError, field_validator
from pydantic_core import ErrorDetails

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
from lovcli.section import Fraction, Section


def flatten(nested: Mapping[str, Any]) -> dict[str, Any]:
    """{"a": {"b": 1}} as {"a.b": 1}. An empty mapping leaves no key."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": leaf for inner, leaf in flatten(value).items()}
        else:
            flat[key] = value
    return flat


def nest(flat: Mapping[str, Any]) -> dict[str, Any]:
    """{"a.b": 1} as {"a": {"b": 1}}."""
    nested: dict[str, Any] = {}
    for key, value in flat.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        nested = merge(nested, value)
    return nested


def merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Lay each mapping over those before it. Mappings are merged; all else is replaced."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            below = merged.get(key)
            if isinstance(below, Mapping) and isinstance(value, Mapping):
                value = merge(below, value)
            merged[key] = value
    return merged


@functools.cache
def is_under(key: str, prefixes: tuple[str, ...]) -> bool:
    """Whether the dotted `key` is one of `prefixes` or lies inside one."""
    return any(key == prefix or key.startswith(f"{prefix}.") for prefix in prefixes)


class CalibrationSettings(Section):
    """The `calibration` section."""

    objective: Literal["robust", "paper"] = Field(
        default="robust", description="What Adam minimises; paper is the paper's loss as it stands."
    )
    method: Literal["controlled", "plain"] = Field(
        default="controlled",
        description="How an epoch is priced; plain differentiates in-sample raw LSMC, at a "
        "simulation a step.",
    )
    always_train: bool = Field(
        default=False, description="Train, and keep the result, even if no more quotes fit."
    )
    shrinkage: float = Field(
        default=1.0,
        ge=0,
        le=1e30,
        description="Pull of the robust objective toward a zero sensitivity.",
    )
    learning_rate: float | None = Field(
        default=None, gt=0, le=1e30, description="Adam's; if unset, 0.005 for a network, else 0.03."
    )
    steps_per_epoch: int = Field(default=50, ge=1, description="Adam steps on one simulation.")
    max_epochs: int = Field(default=16, ge=1, description="Most simulations to train on.")
    max_rounds: int = Field(
        default=20,
        ge=0,
        description="Most rounds in fitting VIX options or quotes.",
    )
    patience: int = Field(
        default=2, ge=1, description="Epochs without gain that end training; half as many under α."
    )
    initial_paths: int = Field(default=1024, ge=64, multiple_of=2, description="Paths at first.")
    grow_after: int = Field(default=2, ge=0, description="Epochs before the paths grow.")
    final_paths: int = Field(
        default=4096, ge=64, multiple_of=2, description="Paths from then on, and for validation."
    )
    min_inside: Fraction | None = Field(
        default=None, ge=0, le=1, description="Exit with status 3 if a smaller share is inside."
    )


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
