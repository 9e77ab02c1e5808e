"""The base of every group of settings, which takes a value however people usually spell it."""

import re
from contextlib import suppress
from decimal import Decimal
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationInfo, field_validator

_WITH_EXPONENT = re.compile(r"[+-]?\d{1,20}(\.\d{0,20})?e\+?\d{1,2}")
_WITH_UNIT = re.compile(r"([+-]?[\d.]{1,30})\s*(%|bps?)")
_NOTHING = ("none", "null", "~")


class Section(BaseModel):
    """Frozen settings that refuse unknown keys and numbers that are not finite."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _respelt(cls, given: Any, info: ValidationInfo) -> Any:
        return _respell(given, cls.model_fields[str(info.field_name)].annotation)


def _from_percent(given: Any) -> Any:
    if isinstance(given, str) and (match := _WITH_UNIT.fullmatch(given.strip().lower())):
        with suppress(ArithmeticError):
            return float(Decimal(match[1]) / (100 if match[2] == "%" else 10_000))
    return given


Fraction = Annotated[float, BeforeValidator(_from_percent)]
"""A number that may be written 3.7% or 370bp. A price may not: 2% would pass for two cents."""


def _respell(given: Any, annotation: Any) -> Any:
    """What the value plainly means as this type. Anything else is left for pydantic to judge."""
    is_union = get_origin(annotation) in (Union, UnionType)
    kinds = get_args(annotation) if is_union else (annotation,)
    if given is None and get_origin(annotation) in (tuple, dict):
        return get_origin(annotation)()
    if not isinstance(given, str) or str in kinds:
        return given
    word = given.strip().lower()
    if int in kinds and _WITH_EXPONENT.fullmatch(word) and Decimal(word) == int(Decimal(word)):
        return int(Decimal(word))
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    choice = re.sub(r"[ -]", "_", word)
    if choice in choices:
        return choice
    return None if NoneType in kinds and word in _NOTHING else given
