"""A note's terms: from the cells of its row, into words, and into the fields of a `Note`."""

import datetime as dt
from bisect import bisect_left
from itertools import accumulate
from typing import Any

from lovcli.readers.books import words
from lovcli.readers.books.row import Row
from lovcli.readers.books.schedule import FREQUENCIES, LONGEST_ROLL, periods
from lovcli.readers.books.terms import MAX_PARTICIPATION, ByDate, OfStartSpot, Terms, by_date
from lovcli.readers.books.vocabulary import CALL_TYPES, NO
from lovcli.readers.tables.cells import word_of

_AUTOCALL = {"call_type": "automatic", "coupon_barrier": "autocall_level"}
DEFAULTS: dict[str, dict[str, Any]] = {
    "note": {},
    "reverse_convertible": {},
    "autocallable": _AUTOCALL,
    "phoenix": _AUTOCALL | {"coupon_barrier": "barrier"},
    "athena": _AUTOCALL | {"accrues": True},
    "fcn": {"call_type": "automatic"},
    "snowball": _AUTOCALL | {"accrues": True, "barrier_monitoring": "daily"},
}
"""Each product's defaults. A blank `coupon_barrier` takes the value of the term named here, or
else is zero. With `accrues`, coupons add up and are paid only when the note is called."""

_UPSIDE = ("participation", "cap", "digital_return", "absolute_return")
_SHARES = ("maturity_coupon", "digital_return", "cap", "buffer", "floor")
_HIGHEST_FLOOR = 2.0  # a plain number above it was meant in percent


def read(row: Row) -> Terms:
    """Return the row's terms. Defaults that depend on other terms are left to `as_fields`."""
    usual = DEFAULTS[row.product]
    call_type = CALL_TYPES.get(word_of(row.text("call_type")) or usual.get("call_type", "none"))
    if call_type is None:
        raise row.refuse("call_type", "Give automatic, issuer or none")
    is_watched = row.choice("monitoring", FREQUENCIES, "continuous") != "continuous"
    has_dates = is_watched or row.has("observation_dates")
    is_periodic = has_dates or call_type != "none" or row.product != "note"
    terms = {**(row.periods() if is_periodic or row.has("coupon") else row.generated("expiry"))}
    terms |= {"name": row.product, "call_type": call_type}
    terms |= _read_principal(row, usual.get("barrier_monitoring", "expiry"))
    if call_type != "none":
        terms |= _read_call(row, terms)
    pays_otherwise = terms.keys() & {*_UPSIDE, "call_premium", "maturity_coupon"}
    if row.has("coupon") or not (row.product == "note" or pays_otherwise):
        terms |= {"coupon": _read_amounts(row, "coupon", terms), "memory": row.flag("memory")}
        if row.has("coupon_barrier"):
            terms["coupon_barrier"] = row.by_date("coupon_barrier", _level_or_zero, terms)
        elif usual.get("accrues") and ("call_premium" in terms or call_type != "automatic"):
            raise row.refuse("coupon", "It is paid with an automatic call. Give a coupon_barrier")
        elif row.product == "phoenix" and "barrier" not in terms:
            raise row.refuse("coupon_barrier", "Give the level at which a coupon is paid")
        elif row.product == "autocallable" and call_type != "automatic":
            terms["coupon_barrier"] = OfStartSpot(1.0)
    if terms["monitoring"] == "daily" and "coupon" in terms and not _is_conditional(terms):
        raise row.refuse("monitoring", "It dates the coupons. A knock-in's is barrier_monitoring")
    if row.has("averaging_in_dates"):
        terms["averaging_in_dates"] = row.averaging_in
    if row.has("averaging_out_dates"):
        dates = row.trading_days("averaging_out_dates")
        if not row.start_date < dates[0] <= dates[-1] <= row.expiry:
            raise row.refuse("averaging_out_dates", "Give dates after the start, up to the expiry")
        terms["averaging_out"] = {"monitoring": "listed", "observation_dates": dates}
    return terms


def _read_principal(row: Row, usual_monitoring: str) -> Terms:
    terms: dict[str, Any] = {"strike": OfStartSpot(1.0), **row.optional("strike", row.note_level)}
    for field in filter(row.has, _SHARES):
        share = row.fraction(field, most=_HIGHEST_FLOOR if field == "floor" else 1.0)
        if share < 0 or (field == "buffer" and share >= 1):
            raise row.refuse(field, "Give a share of the notional, as 0.1 or 10%")
        if share or word_of(row.text("solve")) == word_of(field):
            terms[field] = share
    terms |= _read_participation(row, "cap" in terms)
    if row.flag("absolute_return"):
        terms["absolute_return"] = True
    if terms.keys() & _UPSIDE:
        terms["start_level"] = OfStartSpot(1.0)

    frequency = row.choice("barrier_monitoring", FREQUENCIES, usual_monitoring)
    if frequency != "expiry" or row.has("barrier"):
        terms |= {"barrier": row.note_level("barrier"), **row.barrier_shift()}
    if frequency != "expiry":
        terms["barrier_monitoring"] = row.generated(frequency)
        terms |= {} if row.starts_later else row.optional("barrier_hit", row.flag)
    elif "barrier" in terms and not row.peek().has("solve"):
        _warn_if_above_strike(row, terms)
    if "absolute_return" in terms and not (
        terms.keys() & {"barrier", "buffer"} or row.has("strike")
    ):
        raise row.refuse("absolute_return", "No fall is protected. Give a barrier or a buffer")
    return terms


def _read_participation(row: Row, has_cap: bool) -> Terms:
    """With a cap and no participation, the participation is 100%."""
    factor = row.fraction("participation", float(has_cap), most=MAX_PARTICIPATION)
    if factor < 0 or (has_cap and not factor):
        raise row.refuse("participation", "Give a positive factor, as 1.5 or 150%")
    if factor and row.has("cap") and not has_cap:
        raise row.refuse("cap", "Give the most that it gains, or leave it blank for no cap")
    if factor == 1 and row.product != "note" and not has_cap:
        # An export gives 100% on every row, for the factor that other products' payoffs have.
        row.warnings.append(
            "A participation of 100% is read as none. If the note pays the whole rise, give the "
            "product as note; and else clear the cell."
        )
        return {}
    return {"participation": factor} if factor else {}


def _warn_if_above_strike(row: Row, terms: Terms) -> None:
    barrier, strike = row.in_one_unit(terms["barrier"], terms["strike"])
    if barrier > strike and "maturity_coupon" not in terms:
        row.warnings.append(
            "A note loses nothing over its strike, so a barrier above that has no effect at expiry."
        )


def _level_or_zero(row: Row, field: str) -> float:
    return row.note_level(field) if row.number(field) else 0.0


def _read_amounts(row: Row, field: str, schedule: Terms) -> ByDate:
    amounts = row.by_date(field, Row.fraction, schedule)
    if min(by_date(amounts, 1)) < 0:
        raise row.refuse(field, "Give what each date pays, as 0.02 or 2%")
    return amounts


def _read_call(row: Row, note: Terms) -> Terms:
    terms = _read_call_dates(row, note["observation_dates"])
    if note["call_type"] == "issuer":
        if _call_dates(terms) == (row.expiry,):
            raise row.refuse("call_type", "Give it a call date before the expiry")
        is_called = row.has("called_on") and word_of(row.text("called_on")) not in NO
        return terms | ({"called_on": _read_called_on(row, {**note, **terms})} if is_called else {})
    terms["autocall_level"] = OfStartSpot(1.0)
    if row.has("autocall_level"):
        terms["autocall_level"] = row.by_date("autocall_level", Row.note_level, note)
    if row.has("step_down"):
        terms["step_down"] = _read_step_down(row, {**note, **terms})
    if row.has("call_premium"):
        terms["call_premium"] = _read_amounts(row, "call_premium", note)
    return terms


def _read_call_dates(row: Row, coupon_dates: tuple[dt.date, ...]) -> dict[str, Any]:
    """`call_dates` is the schedule of the dates on which it can be called."""
    frequency, dates = row.choice("call_monitoring", FREQUENCIES[1:], "listed"), coupon_dates
    if frequency == "daily":
        dates = row.generated(frequency)["observation_dates"]
    elif frequency != "listed":
        # A call date within a holiday roll of a coupon date is taken to be that date.
        nearest = {
            date: min(coupon_dates, key=lambda coupon_date: abs(coupon_date - date))
            for date in periods(frequency, row.first_date, row.date("expiry"), row.exchange).dates
        }
        dates = tuple(x if abs(x - date) <= LONGEST_ROLL else date for date, x in nearest.items())
    first, last = row.date("first_call_date", dates[0]), row.date("last_call_date", dates[-1])
    if first > row.date("expiry") and row.has("first_call_date"):
        raise row.refuse("first_call_date", "It must not be after the expiry")
    last = row.exchange.next_trading_day(last)
    allowed = tuple(date for date in dates if first <= date <= last and date > row.start_date)
    if not allowed:
        raise row.refuse("last_call_date", "No date is left on which it can be called")
    if allowed[0] - first > LONGEST_ROLL and first > dates[0]:
        row.warnings.append(
            f"first_call_date, {first}, is not one of its dates, so it can first be called on "
            f"{allowed[0]}."
        )
    terms: dict[str, Any] = {"call_dates": {"monitoring": frequency, "observation_dates": allowed}}
    ends = {"first_call_date": allowed[0], "last_call_date": allowed[-1]}
    return terms | {field: date for field, date in ends.items() if row.has(field)}


def _read_called_on(row: Row, terms: Terms) -> dt.date:
    """A notice may give the day of the repayment, which follows the call date by its lag."""
    written, dates = row.exchange.next_trading_day(row.date("called_on")), _call_dates(terms)
    paid = row.payments(terms["observation_dates"])
    for date in reversed(dates[: bisect_left(dates, row.expiry)]):
        if written in (date, paid.day(date, row.exchange)):
            return date
    raise row.refuse("called_on", "Give the date on which it was called, or on which that was paid")


def _read_step_down(row: Row, terms: Terms) -> float:
    step, level = row.number("step_down"), terms["autocall_level"]
    if not 0 <= step < 1:
        raise row.refuse("step_down", "Give a share of the start spot, with its percent sign")
    if not step:
        return step
    if isinstance(level, tuple):
        raise row.refuse("step_down", "autocall_level has a level for each date already")
    if row.starts_later and not isinstance(level, OfStartSpot):
        raise row.refuse("step_down", "The start spot is not yet known: list each autocall_level")
    n_steps = _steps_down(terms)[-1]
    if row.as_price(level) <= n_steps * row.as_price(OfStartSpot(step)):
        raise row.refuse("step_down", f"It is each period's fall, and {n_steps} leave no level")
    return step


def _call_dates(terms: Terms) -> tuple[dt.date, ...]:
    return tuple(terms["call_dates"]["observation_dates"])


def _steps_down(terms: Terms) -> list[int]:
    """Return for each period the steps that the autocall level has taken.

    It takes one in each period with a call date but the first.
    """
    ends = terms["observation_dates"]
    later = sorted({bisect_left(ends, date) for date in _call_dates(terms)})[1:]
    return list(accumulate(int(period in later) for period in range(len(ends))))


def _barrier(terms: Terms) -> float:
    """Return the barrier. If it is blank it is the strike less the buffer, in the strike's unit."""
    strike: float = terms["strike"]
    usual = type(strike)(strike * (1 - terms.get("buffer", 0.0)))
    barrier: float = terms.get("barrier", usual)
    return barrier


def _accrues(terms: Terms) -> bool:
    is_plain = "coupon" in terms and "coupon_barrier" not in terms
    return is_plain and bool(DEFAULTS[terms["name"]].get("accrues"))


def _is_conditional(terms: Terms) -> bool:
    return "coupon_barrier" in terms or "coupon_barrier" in DEFAULTS[terms["name"]]


def as_fields(terms: Terms) -> Terms:
    """Return the fields of a `Note`, with the blanks that other terms decide filled in."""
    fields, n_dates = dict(terms), len(terms["observation_dates"])
    fields["barrier"] = _barrier(terms)
    fields["issuer_calls"] = terms["call_type"] == "issuer"
    if step := terms.get("step_down"):
        level = terms["autocall_level"]
        step *= 1.0 if isinstance(level, OfStartSpot) else terms["start_spot"]
        fields["autocall_level"] = tuple(type(level)(level - step * n) for n in _steps_down(terms))
    if _accrues(terms):
        fields["call_premium"] = tuple(accumulate(by_date(fields.pop("coupon"), n_dates)))
        if terms["name"] == "snowball":
            fields.setdefault("maturity_coupon", fields["call_premium"][-1])
    elif not isinstance(premium := terms.get("call_premium", ()), tuple):
        fields["call_premium"] = tuple(premium * n for n in range(1, n_dates + 1))
    if "coupon" in fields and (term := DEFAULTS[terms["name"]].get("coupon_barrier")):
        fields.setdefault("coupon_barrier", fields.get(term))
    return fields


def describe(terms: Terms) -> str:
    name = "fixed coupon note" if terms["name"] == "fcn" else terms["name"].replace("_", " ")
    name = "note" if name == "autocallable" and terms["call_type"] != "automatic" else name
    clauses = [_describe_call(terms), _describe_coupon(terms), *_describe_principal(terms)]
    for label, dates in (
        ("start", terms.get("averaging_in_dates")),
        ("final level", terms.get("averaging_out", {}).get("observation_dates")),
    ):
        clauses += [f"with its {label} averaged over {words.dates(dates)}"] if dates else []
    return f"{name} {', '.join(filter(None, clauses))}"


def _describe_call(terms: Terms) -> str:
    if terms["call_type"] == "none":
        return "that cannot be called" if DEFAULTS[terms["name"]] else ""
    frequency = terms["call_dates"]["monitoring"]
    when = "" if frequency == "listed" else f" on its {frequency} call dates"
    for field, word in ("first_call_date", "from"), ("last_call_date", "until"):
        when += f" {word} {terms[field]}" if field in terms else ""
    if terms["call_type"] == "issuer":
        day = terms.get("called_on")
        past = (
            f"called on {day} (which counts from two weeks before)" if day else "not called so far"
        )
        return f"callable at par by its issuer{when} and {past}"
    text = f"called at {words.each(terms['autocall_level'], words.level)}{when}"
    if step := terms.get("step_down"):
        text += f" and {words.percent(step)} of the start spot lower on each later date"
    if premium := terms.get("call_premium"):
        text += f" with a premium of {words.each(premium, words.percent)}"
        text += "" if isinstance(premium, tuple) else " for each period gone"
    return text


def _describe_coupon(terms: Terms) -> str:
    if "coupon" not in terms:
        return ""
    coupon = words.each(terms["coupon"], words.percent)
    if _accrues(terms):
        is_kept = terms["name"] == "snowball" and "maturity_coupon" not in terms
        at_expiry = " or at expiry if it never knocks in" if is_kept else ""
        return f"paying {coupon} for each period gone when it is called{at_expiry}"
    if not _is_conditional(terms) or terms.get("coupon_barrier") == 0:
        return f"paying {coupon} a date"
    if "coupon_barrier" in terms:
        level = words.each(terms["coupon_barrier"], words.level)
    else:
        level = f"the {DEFAULTS[terms['name']]['coupon_barrier'].replace('_', ' ')}"
    return f"with a coupon of {coupon} a date at or over {level}{' with memory' * terms['memory']}"


def _describe_principal(terms: Terms) -> list[str]:
    def clause(field: str, text: str) -> str:
        return text.format(words.percent(terms[field])) if field in terms else ""

    repaid = f"spot over {words.level(terms['strike'])}{clause('buffer', ' plus a buffer of {}')}"
    if "barrier_monitoring" in terms:
        frequency = terms["barrier_monitoring"]["monitoring"]
        loss = f"at most {repaid} after a {frequency} knock-in at {words.level(terms['barrier'])}"
    else:
        loss = f"{repaid} if it ends under {words.level(_barrier(terms))}"
    return [
        f"repaying {loss}{clause('floor', ' and never less than {}')}",
        clause("participation", "gaining {} of any rise") + clause("cap", " up to {}"),
        clause("digital_return", "gaining at least {} if it ends at or over its start"),
        "gaining any fall that is protected" * ("absolute_return" in terms),
        clause("maturity_coupon", "paying {} at expiry if neither called nor knocked in"),
    ]
