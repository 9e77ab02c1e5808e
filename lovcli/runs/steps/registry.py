"""The steps, in order, and what each depends on."""

import importlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from lovcli.calibration.results import EVIDENCE, HISTORY
from lovcli.runs.steps.context import Context
from lovcli.runs.store.manifest import CHAIN
from lovcli.settings import Settings, is_under

StepFunction = Callable[[Context], dict[str, Any]]

BOOK = "book"
WARM_START = "warm_start"


@dataclass(frozen=True)
class PipelineStep:
    """A step is made again when anything that it lists here has changed."""

    run: StepFunction | None
    """None for the book, which is recorded like a step but made by a command of its own."""
    settings: tuple[str, ...] = ()
    """Sections or dotted keys. Those of the steps before it count without being listed."""
    excluded: tuple[str, ...] = ()
    """Keys in those sections that have no bearing on its result."""
    sources: tuple[str, ...] = ()
    """What it takes from outside the run directory."""
    needs: tuple[str, ...] = ()
    """Steps that must be finished and current."""
    uses: tuple[str, ...] = ()
    """Steps that it reads if they are finished and current."""
    uses_torch: bool = False
    outlives_refits: bool = False
    """It rests only on which chain the run is of, since the run could not read its file again."""

    def own_settings(self, flat: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the dotted settings that this step depends on."""
        return {
            key: value
            for key, value in flat.items()
            if is_under(key, self.settings) and not is_under(key, self.excluded)
        }

    def required(self, settings: Settings) -> tuple[str, ...]:
        """The steps that it cannot do without under these settings."""
        if "calibrate" in self.uses and settings.model.needs_calibration:
            return (*self.needs, "calibrate")
        return self.needs


def import_steps(names: Iterable[str]) -> list[ModuleType]:
    return [importlib.import_module(f"lovcli.runs.steps.{name}") for name in names]


def _lazy(name: str) -> StepFunction:
    """Import a step only to run it: most of them bring in torch, which takes seconds."""

    def run(context: Context) -> dict[str, Any]:
        function: StepFunction = import_steps([name])[0].run
        return function(context)

    return run


_OF_A_BOOK = tuple(f"pricing.{x}" for x in ("spot_moves", "vol_moves", "skew_stickiness", "greeks"))


def _monte_carlo(name: str) -> PipelineStep:
    return PipelineStep(
        _lazy(name),
        settings=("model", "simulation", "pricing", "seed", "device"),
        excluded=_OF_A_BOOK,
        needs=("localvol",),
        uses=("calibrate", *EVIDENCE),
        uses_torch=True,
    )


def _evidence(name: str) -> PipelineStep:
    settings = ("history.splits",) if name == HISTORY else ()
    return PipelineStep(
        _lazy(name), settings, sources=(name,), needs=("ingest",), outlives_refits=True
    )


STEPS: dict[str, PipelineStep] = {
    "ingest": PipelineStep(
        _lazy("ingest"),
        settings=("input", "market", "filters"),
        excluded=("market.carry", "input.contract_columns", "input.ignored_columns"),
        sources=(CHAIN,),
    ),
    **{name: _evidence(name) for name in EVIDENCE},
    "localvol": PipelineStep(
        _lazy("localvol"),
        settings=("market.carry", "localvol"),
        sources=(WARM_START,),
        needs=("ingest",),
    ),
    "calibrate": PipelineStep(
        _lazy("calibrate"),
        settings=("model", "simulation", "calibration", "history", "seed"),
        excluded=("calibration.min_inside", "simulation.sample_paths"),
        sources=(WARM_START,),
        needs=("localvol",),
        uses=EVIDENCE,
        uses_torch=True,
    ),
    "simulate": _monte_carlo("simulate"),
    "price": _monte_carlo("price"),
    BOOK: PipelineStep(
        None,
        settings=("model", "simulation"),
        sources=("book.csv",),
        needs=("localvol",),
        uses=("calibrate", *EVIDENCE),
    ),
    "report": PipelineStep(_lazy("report"), needs=("price",), uses=("calibrate", "simulate", BOOK)),
}

WHOLE_RUN = ("ingest", "localvol", "calibrate", "simulate", "price", "report")
