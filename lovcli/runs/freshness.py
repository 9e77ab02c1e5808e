"""Which recorded steps still hold under given settings, and why the others do not."""

from collections.abc import Mapping
from typing import Any

from lovcli.errors import InputError
from lovcli.runs.steps.registry import STEPS, PipelineStep
from lovcli.runs.store.manifest import Provenance, Record, checksum, command_for, json_bytes
from lovcli.settings import Settings

Records = Mapping[str, Record]

_DEFAULTS = Settings().flat()


def provenance_of(
    step: PipelineStep, flat: Mapping[str, Any], sources: Mapping[str, str], current: Records
) -> Provenance:
    """What `step` would be made from now."""
    return Provenance(
        settings=step.own_settings(flat),
        sources={name: sources[name] for name in step.sources if name in sources},
        steps=_fingerprints(step, current),
    )


def is_made_from(step: PipelineStep, record: Record, provenance: Provenance) -> bool:
    """Whether `record` came from the same things as `provenance`."""
    return (
        record.made_from.sources == provenance.sources
        and record.made_from.steps == provenance.steps
        and not _changed_settings(step, record, provenance.settings)
    )


def current_records(records: Records, flat: Mapping[str, Any]) -> dict[str, Record]:
    """The finished steps that agree with the dotted settings `flat` and with each other."""
    current: dict[str, Record] = {}
    for name, step in STEPS.items():
        if (record := records.get(name)) and record.finished:
            provenance = provenance_of(step, flat, record.made_from.sources, current)
            if is_made_from(step, record, provenance):
                current[name] = record
    return current


def outdated_steps(then: Settings, now: Settings) -> dict[str, str]:
    """The steps that a change of settings would make stale, each with a setting to blame."""
    before, after, outdated = then.flat(), now.flat(), dict[str, str]()
    for name, step in STEPS.items():
        own = step.own_settings(before | after)
        causes = [key for key in own if before.get(key) != after.get(key)]
        causes += [outdated[each] for each in step.needs + step.uses if each in outdated]
        if causes:
            outdated[name] = causes[0]
    return outdated


def worth_keeping(records: Records, flat: Mapping[str, Any]) -> dict[str, Record]:
    """The current steps, and any point of resumption that the right settings could still use."""
    current = current_records(records, flat)
    resumable = {
        name: record
        for name, step in STEPS.items()
        if (record := records.get(name))
        and not record.finished
        and record.made_from.steps == _fingerprints(step, current)
    }
    return current | resumable


def upstream_of(provenance: Provenance, current: Records) -> dict[str, Record]:
    """The steps that `provenance` rests on, directly or not."""
    upstream: dict[str, Record] = {}
    for name in provenance.steps:
        upstream |= upstream_of(current[name].made_from, current) | {name: current[name]}
    return upstream


def check_order(name: str, records: Records, settings: Settings, asker: str = "") -> None:
    """Refuse step `name` unless all that it needs is current, naming the first step that is not."""
    flat = settings.flat()
    current = current_records(records, flat)
    needed = _all_required(name, settings)
    missing = [step for step in STEPS if step in needed and step not in current]
    if missing:
        first = missing[0]
        why = _why_not_current(first, records.get(first), flat)
        commands = ", then ".join(map(command_for, missing))
        raise InputError(
            f"{asker or name} needs {first}, which {why}. "
            f"First run {commands} with these settings, or use `lovcli run`."
        )


def _all_required(name: str, settings: Settings) -> set[str]:
    direct = STEPS[name].required(settings)
    return set(direct).union(*(_all_required(step, settings) for step in direct))


def _why_not_current(name: str, record: Record | None, flat: Mapping[str, Any]) -> str:
    if record is None:
        return "has not been run"
    if not record.finished:
        return "was interrupted"
    changes = _changed_settings(STEPS[name], record, STEPS[name].own_settings(flat))
    return f"was made with {', '.join(changes)}" if changes else "is out of date"


def _fingerprints(step: PipelineStep, current: Records) -> dict[str, str]:
    if step.outlives_refits and (ingest := current.get("ingest")):
        chain = [ingest.made_from.sources, ingest.summary["symbol"], ingest.summary["quote_date"]]
        return {"ingest": checksum(json_bytes(chain))}
    return {name: current[name].fingerprint for name in step.needs + step.uses if name in current}


def _changed_settings(step: PipelineStep, record: Record, now: Mapping[str, Any]) -> list[str]:
    # A setting that the record lacks did not exist then, and its default is the old behaviour.
    then = step.own_settings(_DEFAULTS | record.made_from.settings)
    return [
        f"{key} = {then.get(key)} (now {now.get(key)})"
        for key in {**then, **now}
        if then.get(key) != now.get(key)
    ]
