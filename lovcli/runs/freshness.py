"""Which recorded steps still hold under given settings, and why the others do not."""

from collections.abc import Mapping
from typing import Any

from lovcli.calibration.results import EVIDENCE, HISTORY
from lovcli.errors import InputError
from lovcli.runs.steps import STEPS
from lovcli.runs.store.manifest import Provenance, Record, checksum, command_for, json_bytes
from lovcli.runs.store.reader import RunReader
from lovcli.runs.store.upgrade import lacks_long_end, with_later_settings
from lovcli.settings import Settings

Records = Mapping[str, Record]
Dotted = Mapping[str, Any]
"""Settings as `Settings.flat` gives them."""


def provenance_of(
    name: str, flat: Dotted, sources: Mapping[str, str], current: Records
) -> Provenance:
    """Return what the step would be made from now."""
    step = STEPS[name]
    earlier = {key: current[key].fingerprint for key in step.needs + step.uses if key in current}
    # Evidence rests only on which chain the run is of, since the run could not read its file again.
    if name in EVIDENCE and (ingest := current.get("ingest")):
        chain = [ingest.made_from.sources, ingest.summary["symbol"], ingest.summary["quote_date"]]
        earlier = {"ingest": checksum(json_bytes(chain))}
    hashes = {source: sources[source] for source in step.sources if source in sources}
    return Provenance(settings=step.own_settings(flat), sources=hashes, steps=earlier)


def is_made_from(name: str, record: Record, provenance: Provenance) -> bool:
    steps = dict(provenance.steps)
    if name == "localvol" and lacks_long_end(record.summary):
        steps.pop(HISTORY, None)
    return (
        record.made_from.sources == provenance.sources
        and record.made_from.steps == steps
        and not changed_settings(name, record, provenance.settings)
    )


def is_same_fit(record: Record, provenance: Provenance) -> bool:
    """Say whether a `localvol` step was made from the same things, but perhaps other closes."""
    return (
        record.made_from.sources == provenance.sources
        and record.made_from.steps.get("ingest") == provenance.steps.get("ingest")
        and not changed_settings("localvol", record, provenance.settings)
    )


def changed_settings(name: str, record: Record, flat: Dotted) -> dict[str, tuple[Any, Any]]:
    """Return the step's settings that differ from its record's, each as it was and as it is."""
    saved = with_later_settings(record.made_from.settings)
    then, now = map(STEPS[name].own_settings, (saved, flat))
    values = {key: (then.get(key), now.get(key)) for key in then | now}
    return {key: pair for key, pair in values.items() if pair[0] != pair[1]}


def current_records(records: Records, flat: Dotted) -> dict[str, Record]:
    """Return the finished steps that agree with the settings and with each other."""
    current: dict[str, Record] = {}
    for name in STEPS:
        if (record := records.get(name)) and record.finished:
            provenance = provenance_of(name, flat, record.made_from.sources, current)
            if is_made_from(name, record, provenance):
                current[name] = record
    return current


def worth_keeping(records: Records, flat: Dotted) -> dict[str, Record]:
    """Return the current steps, and any unfinished one that the right settings could resume."""
    current = current_records(records, flat)
    return current | {
        name: record
        for name in STEPS
        if (record := records.get(name))
        and not record.finished
        and record.made_from.steps == provenance_of(name, flat, {}, current).steps
    }


def upstream_of(provenance: Provenance, current: Records) -> dict[str, Record]:
    """Return the steps that `provenance` rests on, directly or not."""
    upstream: dict[str, Record] = {}
    for name in provenance.steps:
        upstream |= upstream_of(current[name].made_from, current) | {name: current[name]}
    return upstream


def missing_steps(name: str, records: Records, settings: Settings) -> list[str]:
    """Return, in order, the steps that this one cannot do without and that are not current."""

    def required(name: str) -> set[str]:
        step = STEPS[name]
        is_trained = "calibrate" in step.uses and settings.model.needs_calibration
        direct = {*step.needs, "calibrate"} if is_trained else set(step.needs)
        return direct.union(*map(required, direct))

    missing = required(name) - current_records(records, settings.flat()).keys()
    return [step for step in STEPS if step in missing]


def ready_for(name: str, run: RunReader, settings: Settings, asker: str = "") -> RunReader:
    """Return the run's current steps, or refuse if they are not all that step `name` needs."""
    missing = missing_steps(name, run.records, settings)
    if not missing:
        return run.only(current_records(run.records, settings.flat()))
    if (record := run.records.get(missing[0])) is None:
        why = "has not been run"
    elif not record.finished:
        why = "was interrupted"
    else:
        changes = changed_settings(missing[0], record, settings.flat()).items()
        named = ", ".join(f"{key} = {then} (now {now})" for key, (then, now) in changes)
        why = f"was made with {named}" if named else "is out of date"
    raise InputError(
        f"{asker or name} needs {missing[0]}, which {why}. First run "
        f"{', then '.join(map(command_for, missing))} with these settings, or use `lovcli run`."
    )
