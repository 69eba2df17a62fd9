"""The end of a warranty. Claims stop there, though failures do not."""

from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from .plain_lifetimes import BaseLifetimes
from .table import evolve, refuse, with_cautions, with_labels

Parts = TypeVar("Parts", bound=BaseLifetimes)
STOPPED = 0.2  # claims that fall below this share of their earlier rate have stopped
EVIDENT = 12  # claims that must be missing before that is said unasked
NO_COVER_GIVEN = "Claims stop at age"  # how the caution begins
PAST_COVER = "came after the end of the warranty, at age"
MOST_NAMED = 8


def last_covered(warranty: float, tick: float) -> float:
    """With dates, the whole of the day on which cover ends is covered."""
    return (np.ceil(warranty / tick - 1e-9) + 0.5) * tick if tick else warranty


def rows_named(parts: BaseLifetimes, rows: Bool[np.ndarray, "rows"]) -> str:
    lines = np.flatnonzero(rows) if parts.labels.lines is None else np.unique(parts.labels.lines[rows])
    more = f" and {len(lines) - MOST_NAMED:,} more" * (len(lines) > MOST_NAMED)
    return f"row{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:MOST_NAMED]))}{more}"


def censored(parts: Parts, rows: Bool[np.ndarray, "rows"], age: Float[np.ndarray, "rows"] | float) -> Parts:
    """With the parts in these `rows` as survivors at this `age`."""
    failed = parts.failed & ~rows
    upper = None if parts.upper is None else np.where(rows, age, parts.upper)
    cause = None if parts.cause is None else np.where(failed, parts.cause, np.int8(-1))
    return evolve(parts, time=np.where(rows, age, parts.time), failed=failed, upper=upper, cause=cause)


def within_warranty(parts: Parts, warranty: float) -> Parts:
    """Censored at the end of cover."""
    if not 0 < warranty < np.inf:
        raise InputError(f"warranty must be a positive age, not {warranty!r}")
    if parts.limit is not None:
        raise InputError("the parts have limits, so none is known past its own; put the warranty's end among those")
    limit, labels = warranty * (1 + 1e-9), parts.labels
    past = parts.unit_ends() > limit
    cause = f"the failure's interval lies partly past the warranty, {warranty:g}"
    refuse(past & parts.intervals & (parts.time < warranty * (1 - 1e-9)), parts.place, cause)
    cautions = [each for each in labels.cautions if not each.startswith(NO_COVER_GIVEN)]
    claims, late = labels.claims, past & parts.failed
    if claims is not None and claims.tick:  # a claim with no date of sale, or none of failure, may have been covered
        beyond = claims.failure - claims.sale > last_covered(warranty, claims.tick)
        claims, late = claims.struck_off(beyond), beyond
        if 2 * parts.counts[late].sum() > parts.counts[parts.failed].sum():
            raise InputError(
                f"most claims lie past the warranty, which was taken as {warranty:g} {labels.time_unit}. Give it in "
                "that unit, or choose another with time_unit= (--time-unit)"
            )
    if late.any():
        lagging = " A sales lag, or late reports, would explain them; the model warranty allows for those."
        cautions.append(
            f"{parts.counts[late].sum():,.0f} failures {PAST_COVER} {warranty:g}. They count as parts that worked "
            f"until then ({rows_named(parts, late)})." + lagging * (claims is not None and not claims.tick)
        )
    covered = with_labels(
        censored(parts, past, warranty),
        warranty=float(warranty),
        retired=~parts.in_service & (past | ~parts.failed),
        reading=f"{labels.reading} No part is at risk of a claim past age {warranty:g}.".strip(),
        cautions=tuple(cautions),
        claims=claims,
    )
    if parts.entry is None or np.all(parts.entry < warranty):
        return covered
    if np.all(parts.entry >= warranty):
        raise InputError(f"no part was watched before the end of the warranty, at age {warranty:g}")
    return covered.take(np.flatnonzero(parts.entry < warranty))


def _claims_past(parts: BaseLifetimes, age: float) -> tuple[float, float]:
    """The claims seen past this age, and the number expected at the rate seen between 0.75 * age and age."""
    ends, entry = parts.unit_ends(), 0.0 if parts.entry is None else parts.entry

    def between(low: float, high: float) -> tuple[float, float]:
        inside = parts.failed & (ends > low * (1 + 1e-9)) & (ends <= high * (1 + 1e-9))
        return parts.counts @ inside, parts.counts @ np.maximum(np.minimum(ends, high) - np.maximum(entry, low), 0)

    (before, watched_before), (after, watched_after) = between(0.75 * age, age), between(age, np.inf)
    return after, before * watched_after / watched_before if watched_before else 0.0


def claims_stop_at(parts: BaseLifetimes, age: float) -> bool:
    """Whether parts were watched past this age, and hardly claimed."""
    seen, due = _claims_past(parts, age)
    return bool(np.any(parts.unit_ends() > age * (1 + 1e-9)) and seen <= STOPPED * due)


def doubt_cover(chart: Parts) -> Parts:
    """With a caution if the claims of a warranty chart stop short at some age."""
    for age in np.unique(chart.unit_ends()[chart.failed])[2:]:
        seen, due = _claims_past(chart, age)
        if due >= EVIDENT and seen <= STOPPED / 4 * due:
            caution = (
                f"{NO_COVER_GIVEN} {age:g}: older parts have {seen:,.0f}, where about {due:,.0f} were due. If the "
                f"warranty ends there, give warranty={age:g} (--warranty); without it, lives come out long, and "
                "forecasts wrong."
            )
            return with_cautions(chart, caution)
    return chart
