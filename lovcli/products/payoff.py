"""The public base of a product: its columns are its annotations, and its payoff is a loop."""

import math
import re
import runpy
import traceback
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import (
    Annotated,
    Any,
    ClassVar,
    Literal,
    dataclass_transform,
    get_args,
    get_origin,
    get_type_hints,
)

from lovcli.errors import InputError
from lovcli.products.days import Days
from lovcli.products.observations import ContradictionError, Observations, UnknownFixingError
from lovcli.products.product import Event, Flow, Product
from lovcli.readers.books import words
from lovcli.readers.books.row import Row
from lovcli.readers.books.terms import OfStartSpot, Terms
from lovcli.readers.books.vocabulary import OF_ANY_PRODUCT

Level = Annotated[float, "level"]
"""Money for one share, which a cell may give as a share of the start spot, and a split adjusts."""


@dataclass_transform(frozen_default=True, kw_only_default=True)
@dataclass(frozen=True, kw_only=True)
class Payoff(Product):
    """A product that a book can hold under its class's name, as `my_note` for `MyNote`.

    A subclass sets `pays_in_shares`, annotates each of its columns as a `Level`, a float, an int, a
    bool or a `Literal` of words, and writes `pays`:

    >>> class CallStrip(Payoff):
    ...     pays_in_shares = True
    ...     strike: Level
    ...
    ...     def pays(self, days):
    ...         for day in days:
    ...             yield day.pay(day.spot - self.strike, when=day.at_least(day.spot, self.strike))
    """

    _columns: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        own = vars(cls)
        if taken := [x for x in own.get("__annotations__", ()) if x in _reserved_names()]:
            raise TypeError(f"Every product has a term {taken[0]}. Give that column another name")
        if not any("pays_in_shares" in vars(base) for base in cls.__mro__ if base is not Product):
            raise TypeError(
                f"Set pays_in_shares in {cls.__name__}: True if its amounts are for one share, or "
                "False if they are for a notional of 1"
            )
        dataclass(frozen=True, kw_only=True)(cls)
        # Annotations that are text can be resolved only while their file is being run.
        kinds = get_type_hints(cls, include_extras=True)
        cls._columns = {x.name: kinds[x.name] for x in fields(cls)[len(fields(Product)) :]}
        for name, kind in cls._columns.items():
            if kind not in (Level, float, int, bool) and get_origin(kind) is not Literal:
                raise TypeError(f"Annotate {name} as a lovcli.Level, float, int, bool or Literal")

    @abstractmethod
    def pays(self, days: Days) -> Iterator[Flow | Event | None]:
        """Loop over the days, and yield each `day.pay` and `day.end`."""

    @classmethod
    def own_columns(cls) -> list[str]:
        return list(cls._columns)

    @classmethod
    def read(cls, row: Row) -> Terms:
        terms = {**row.periods()}
        for name, kind in cls._columns.items():
            has_default = not row.has(name) and hasattr(cls, name)
            terms[name] = getattr(cls, name) if has_default else _cell(row, name, kind)
        return terms

    @classmethod
    def describe(cls, terms: Terms) -> str:
        cells = {name: terms[name] for name in cls.own_columns()}
        given = [f"{k} {words.level(x) if isinstance(x, float) else x}" for k, x in cells.items()]
        return " with ".join(filter(None, (name_of(cls), ", ".join(given))))

    def payoff(self, at: Observations) -> Iterator[Flow | Event | None]:
        shares = {name: x for name, x in vars(self).items() if isinstance(x, OfStartSpot)}
        levels: dict[str, Any] = {name: at.level(share) for name, share in shares.items()}
        days, n_yielded = Days(self, at), 0
        with _blamed_on(f"The payoff {name_of(type(self))}"):
            for item in replace(self, **levels).pays(days):
                if not isinstance(item, Flow | Event | None):
                    raise TypeError("Yield only what day.pay and day.end return")
                if isinstance(item, Flow) and not _is_finite(item.amount):
                    raise ValueError("An amount is not finite on some path")
                n_yielded += isinstance(item, Flow)
                yield item
            if n_yielded != days.n_payments:
                raise ValueError("Yield each day.pay once")


Payoffs = Iterable[type[Payoff]] | str | PathLike[str]
"""A user's products, or the Python file that defines them."""


def name_of(product: type[Payoff]) -> str:
    return re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", product.__name__).lower()


def load_payoffs(given: Payoffs) -> list[type[Payoff]]:
    """Return the products that a Python file defines, or else those given.

    This is the one place where a user's file is run.
    """
    if not isinstance(given, str | PathLike):
        payoffs: list[Any] = [given] if isinstance(given, type) else list(given)
        if not all(isinstance(x, type) and issubclass(x, Payoff) for x in payoffs):
            raise InputError(
                "Give payoffs a list of subclasses of lovcli.Payoff, or a file's path."
            )
        return payoffs
    if not Path(given).is_file():
        raise InputError(f"There is no file {given}. Give --payoffs the path of a Python file.")
    with _blamed_on(Path(given).name):
        defined = runpy.run_path(str(given)).values()
    payoffs = [x for x in defined if isinstance(x, type) and issubclass(x, Payoff)]
    if not (payoffs := [x for x in dict.fromkeys(payoffs) if not x.__abstractmethods__]):
        raise InputError(f"{given} defines no product. Give it a lovcli.Payoff with a method pays.")
    return payoffs


def _reserved_names() -> set[str]:
    return {*dir(Payoff), *(field.name for field in fields(Product)), *OF_ANY_PRODUCT}


def _cell(row: Row, name: str, kind: Any) -> object:
    if kind == Level:
        return row.level(name, low=0.0)
    if get_origin(kind) is Literal:
        if not (word := row.choice(name, get_args(kind), "")):
            raise row.refuse(name, f"Give one of {', '.join(get_args(kind))}")
        return word
    if kind is bool:
        if not row.has(name):
            raise row.refuse(name, "Give yes or no")
        return row.flag(name)
    if kind is int and row.number(name) % 1:
        raise row.refuse(name, "Give a whole number")
    return kind(row.number(name))


def _is_finite(amount: Any) -> bool:
    return math.isfinite(amount if isinstance(amount, float | int) else amount.detach().sum())


@contextmanager
def _blamed_on(culprit: str) -> Iterator[None]:
    """Report a fault in a user's code as bad input, with the last line that is not a library's."""
    try:
        yield
    except (InputError, UnknownFixingError, ContradictionError, MemoryError):
        raise
    except Exception as error:
        package = str(Path(__file__).parents[1])
        lines = [
            f" at line {frame.lineno} of {Path(frame.filename).name}"
            for frame in traceback.extract_tb(error.__traceback__)
            if not re.match(f"{re.escape(package)}|<|.*(site-packages|contextlib)", frame.filename)
        ]
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(f"{culprit} failed{''.join(lines[-1:])}. {cause}.") from error
