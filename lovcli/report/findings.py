"""The conclusions of a run, as plain values for the page, the terminal and summary.json."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from lovcli.report.contents import Expiry, ReportedRun
from lovcli.report.formats import as_subject, counted, share

Summary = Mapping[str, Mapping[str, Any]]

_WORST_FIRST = ("poor", "fair", "good")

# Quotes on the very edge of the spread change sides by chance, so a smaller gain proves nothing.
_NOTABLE_SHARE = 0.005
_NOTABLE_QUOTES = 3
_NO_SHIFT = 1e-9  # in money: rounding, far below any tick
# The uncentred model learns its local part too, so path dependence cannot take all the credit.
_INGREDIENTS = {"lsv": "Stochastic volatility", "uncentred": "Path dependence with a local refit"}
_SOURCES = {
    "skew_stickiness": "a skew stickiness",
    "history": "the price history",
    "vix_options": "VIX options",
    "quotes": "quotes on contracts",
    "american_quotes": "the American quotes",
}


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
    grades = {kind: SCALES[kind].grade(shares["inside"]) for kind, shares in figures.items()}
    if marks := marks_of(summary):
        errors = marks["mean_vol_points"] / marks["vol_tolerance"]
        # Errors that are spread evenly over the band have a mean of half the tolerance.
        grade = "good" if errors <= 0.5 else "fair" if errors <= 1 else "poor"
        grades["chain" if marks["are_all"] else "marks"] = grade
    return grades


def marks_of(summary: Summary) -> dict[str, Any]:
    """Return what is known of the vols or mids that the user gave, or nothing."""
    if not (given := summary.get("ingest", {}).get("marks")):
        return {}
    fitted = summary.get("localvol", {}).get("marks", {})
    return {**given, **fitted, "are_all": given["count"] == summary["ingest"]["kept"]}


def target_of(summary: Summary) -> str:
    """Return where a quote's price should lie, in words that follow "the quotes are"."""
    if not (marks := marks_of(summary)):
        return "inside bid and ask"
    within = f"within {marks['vol_tolerance']:g} vol points of the {marks['kind']}s"
    return within if marks["are_all"] else f"inside bid and ask, or {within}"


def fit_to_marks(summary: Summary) -> str:
    marks = marks_of(summary)
    return (
        f"Local vol's error on the {counted(marks['count'], marks['kind'])} is "
        f"{marks['mean_vol_points']:.2f} vol points on average and "
        f"{marks['max_vol_points']:.2f} at most, and {share(marks['inside'])} are within the "
        f"tolerance of {marks['vol_tolerance']:g}."
    )


def grade_of(summary: Summary) -> str:
    """The worst kind decides, so that six missed barriers cannot hide behind 2,000 puts."""
    return min(grades_of(summary).values(), key=_WORST_FIRST.index)


def verdicts(summary: Summary, model: str, inside: int, quotes: int) -> list[dict[str, str]]:
    """A `grade`, a `headline` and a `text` for each kind, starting with the chain's."""
    grades, rows = grades_of(summary), []
    for kind, grade in grades.items():
        if kind == "marks" or (kind == "chain" and marks_of(summary).get("are_all")):
            subject, text = f" to the {marks_of(summary)['kind']}s", fit_to_marks(summary)
        elif kind == "chain":
            subject = " to the chain" if len(grades) > 1 else ""
            text = (
                f"{model} prices {inside:,} of {counted(quotes, 'quote')} {target_of(summary)} "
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
    if figures.get("fitted_inside") is None:
        return text
    return (
        f"{text} The {figures['fitted']:,} that were fitted are {share(figures['fitted_inside'])} "
        f"inside, and {figures['rms_vol_points']:.1f} vol points from their mids, against local "
        f"vol's {figures['lv_rms_vol_points']:.1f}."
    )


def find(run: ReportedRun) -> dict[str, Any]:
    """The verdict, where the fit came from, and a row an expiry."""
    inside, quotes = int(run.prices["inside"].sum()), len(run.prices)
    by_kind = verdicts(run.summary, as_subject(run.model), inside, quotes)
    return {
        "grade": grade_of(run.summary),
        "grades": grades_of(run.summary),
        "verdict": by_kind[0]["text"],
        "verdicts": by_kind,
        "target": target_of(run.summary),
        "marks": marks_of(run.summary),
        "contradictions": _contradictions(run.prices),
        "learned_from": learned_from(run.summary),
        "model_effect": _model_effect(run),
        "stages": _stages(run),
        "expiries": [_expiry_row(expiry) for expiry in run.expiries],
    }


def _contradictions(prices: pd.DataFrame) -> str:
    """Tell of the quotes that contradict others, if they account for some of the misses."""
    clashing, sound = prices[prices["contradictory"]], prices[~prices["contradictory"]]
    if not (missed := int((~clashing["inside"]).sum())):
        return ""
    rest = f" Of the others, {share(sound['inside'].mean())} are inside." if len(sound) else ""
    return (
        f"{counted(len(clashing), 'quote')} would offer an arbitrage, so no model can price them "
        f"all inside; they hold {missed:,} of the misses.{rest}"
    )


def learned_from(summary: Summary) -> str:
    calibrated = summary.get("calibrate", {})
    sources = calibrated.get("learned_from")
    if not sources and calibrated.get("stopped_by") == "all_inside":
        model = "PDV with unfitted dynamics" if "dynamics" in calibrated else "local vol"
        return f"The quotes left too few misses to learn from, so the model is {model}."
    if not sources and calibrated.get("strength") == 0 and "dynamics" not in calibrated:
        return f"Training brought too few quotes {target_of(summary)}, so the model is local vol."
    if not sources:
        return "The dynamics are as configured, and were not fitted to any data."
    *others, last = (_SOURCES[source] for source in sources)
    named = f"{', '.join(others)} and {last}" if others else last
    return f"The dynamics were learned from {named}."


def model_improves_fit(run: ReportedRun) -> bool:
    """Say whether the model has more quotes inside than local vol, by more than chance gives."""
    price = run.summary["price"]
    others = (price[key] for key in SCALES if key in price)
    return _notable_gain(run.prices) > 0 or any(o["inside"] > o["lv_inside"] for o in others)


def _notable_gain(prices: pd.DataFrame) -> int:
    gained = int(prices["inside"].sum() - prices["lv_inside"].sum())
    return gained if abs(gained) >= max(_NOTABLE_QUOTES, _NOTABLE_SHARE * len(prices)) else 0


def _ingredient(run: ReportedRun) -> str:
    """Name what the model has that local vol lacks."""
    return _INGREDIENTS.get(run.summary["price"]["model"], "Path dependence")


def _has_dynamics(run: ReportedRun) -> bool:
    """Say whether the model has PDV's dynamics, so that the sensitivity is only a part of it."""
    return "dynamics" in run.summary.get("calibrate", {})


def _model_effect(run: ReportedRun) -> str:
    price, ingredient = run.summary["price"], _ingredient(run)
    if price["max_shift"] < _NO_SHIFT:
        fit = "the listed options' fit" if _has_dynamics(run) else "the fit"
        return f"{ingredient} adds nothing to {fit}: {_why_no_shift(run)}."
    gained = _notable_gain(run.prices)
    if price["method"] == "plain":
        effect = "Plain LSMC mixes the model's effect with its own bias and noise"
    elif gained > 0:
        effect = f"{ingredient} brings {gained:,} more quotes inside"
    elif gained < 0:
        effect = f"{ingredient} makes the fit worse by {-gained:,} quotes"
    else:
        effect = f"{ingredient} adds next to nothing to the fit"
    is_noise = price["max_shift"] < 2 * price["max_std_error"]
    return (
        f"{effect}. Local vol alone has {share(price['lv_inside'])} inside, and the largest shift "
        f"from it is {price['max_shift']:.3f}{', within Monte Carlo error' if is_noise else ''}."
    )


def _why_no_shift(run: ReportedRun) -> str:
    is_whole_model = not _has_dynamics(run)
    if is_whole_model and run.summary["price"]["sensitivity"] == "zero":
        return "the sensitivity is set to zero, so the model is local vol"
    if is_whole_model and run.needed_no_training:
        return "local vol leaves no miss that a sensitivity could be learned from"
    if is_whole_model and run.summary.get("calibrate", {}).get("strength") == 0:
        return "on fresh paths the trained sensitivity mended too little, so zero was kept"
    if (run.prices["lv_price"] - run.prices["european_price"]).max() < _NO_SHIFT:
        return "no quote here is exercised early, and the model leaves European prices as they are"
    return "every price is the local-vol price"


def _stages(run: ReportedRun) -> list[dict[str, Any]]:
    """The share inside under ever richer models, of which the last is the run's own."""
    local = run.summary["localvol"]
    spot = "Given spot" if run.spot_was_given else "Parity spot"
    rate = "flat parity rate" if local["given_rate"] is None else "given rate"
    rate = "given curve" if "carry_by_expiry" in local else rate
    carries = {"given_carry": f"{spot}, {rate}", "implied_carry": "Implied carry"}
    carry = carries["given_carry" if local["carry"] == "fixed" else "implied_carry"]
    has_puts = run.puts_shape_surface and local["inside_puts"] is not None
    has_calls = local["inside_calls"] is not None
    shaping = " and ".join(
        kind for kind, used in (("calls", has_calls), ("puts", has_puts)) if used
    )

    # Keyed by label, so that on a chain of calls the fitted surface replaces the like-named stage.
    stages = {f"{carries[row['stage']]}, surface from calls": row for row in local["attribution"]}
    if (marks := marks_of(run.summary)).get("are_all") and marks["kind"] == "vol":
        carry, shaping = "Given carry", "the vols"
    stages[f"{carry}, surface from {shaping}"] = local
    stages[f"{_ingredient(run)} ({run.model})"] = run.summary["price"]
    return [{"stage": label, **_shares(figures)} for label, figures in stages.items()]


def _shares(figures: Mapping[str, Any]) -> dict[str, float | None]:
    return {key: figures[key] for key in ("inside", "inside_calls", "inside_puts")}


def _expiry_row(expiry: Expiry) -> dict[str, Any]:
    quotes = expiry.quotes
    return {
        "expiry": expiry.label,
        "days": expiry.days,
        "forward": expiry.forward,
        "quotes": len(quotes),
        "lv_inside": float(quotes["lv_inside"].mean()),
        "inside": float(quotes["inside"].mean()),
        "worst_miss": float(misses(quotes)["miss"].max()) if not quotes["inside"].all() else None,
        "max_shift": float((quotes["lov_price"] - quotes["lv_price"]).abs().max()),
        "max_std_error": float(quotes["std_error"].max()),
    }


def misses(prices: pd.DataFrame) -> pd.DataFrame:
    """The quotes priced outside bid and ask, worst first, with the `miss` in money."""
    outside = prices[~prices["inside"]]
    nearest = outside["lov_price"].clip(outside["bid"], outside["ask"])
    outside = outside.assign(miss=(outside["lov_price"] - nearest).abs())
    return outside.sort_values("miss", ascending=False)
