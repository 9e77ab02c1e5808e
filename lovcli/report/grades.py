"""How well a run fits each kind of quote, on that kind's own scale."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from lovcli.report.formats import counted, share

Summary = Mapping[str, Mapping[str, Any]]

_WORST_FIRST = ("poor", "fair", "good")


class Scale(NamedTuple):
    """The least shares inside bid and ask that earn each grade."""

    noun: str
    good: float
    fair: float

    def grade(self, inside: float) -> str:
        return "good" if inside >= self.good else "fair" if inside >= self.fair else "poor"


SCALES = {
    # A good fit may still miss a few quotes, as some are stale or contradict others.
    "chain": Scale("quote", 0.99, 0.95),
    # The others are priced by simulation, whose noise takes some outside by chance. VIX calls are
    # also listed at strikes that no diffusion reaches.
    "vix_options": Scale("VIX option", 0.85, 0.70),
    "quoted_contracts": Scale("quoted contract", 0.90, 0.70),
}


def grades_of(summary: Summary) -> dict[str, str]:
    """A run not yet priced is judged by its latest step that counted the quotes inside."""
    steps = (summary.get(step, {}) for step in ("price", "calibrate", "localvol"))
    latest = next(step for step in steps if step.get("inside") is not None)
    figures = {"chain": latest} | {kind: latest[kind] for kind in SCALES if kind in latest}
    return {kind: SCALES[kind].grade(each["inside"]) for kind, each in figures.items()}


def grade_of(summary: Summary) -> str:
    """The worst kind decides, so that six missed barriers cannot hide behind 2,000 puts."""
    return min(grades_of(summary).values(), key=_WORST_FIRST.index)


def verdicts(summary: Summary, model: str, inside: int, quotes: int) -> list[dict[str, str]]:
    """A `grade`, a `headline` and a `text` for each kind, starting with the chain's."""
    grades, rows = grades_of(summary), []
    for kind, grade in grades.items():
        if kind == "chain":
            subject = " to the chain" if len(grades) > 1 else ""
            text = (
                f"{model} prices {inside:,} of {counted(quotes, 'quote')} inside bid and ask "
                f"({share(inside / quotes)})."
            )
        else:
            noun = SCALES[kind].noun
            subject, text = f" to the {noun}s", _share_inside(noun, summary["price"][kind])
        rows.append(
            {"grade": grade, "headline": f"{grade.capitalize()} fit{subject}.", "text": text}
        )
    return rows


def _share_inside(noun: str, figures: Mapping[str, Any]) -> str:
    inside, total = figures["inside"], figures["quotes"]
    text = f"{round(inside * total):,} of {counted(total, noun)} are inside ({share(inside)})."
    if not figures.get("fitted"):
        return text
    # Formats 2 and 3 did not record the share.
    fitted_inside = figures.get("fitted_inside")
    return (
        f"{text} The {figures['fitted']:,} that were fitted are "
        + ("" if fitted_inside is None else f"{share(fitted_inside)} inside, and ")
        + f"{figures['rms_vol_points']:.1f} vol points from their mids, against local vol's "
        f"{figures['lv_rms_vol_points']:.1f}."
    )
