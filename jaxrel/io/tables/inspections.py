"""Counts by age: at inspections of one set of parts, of parts inspected once each, and with their exposure."""

import re

import numpy as np
import polars as pl
from jaxtyping import Float

from ...data.clock import TIME_UNITS
from ...data.table import check_amounts, plain_name, refuse
from ...errors import InputError
from ..cells.measures import time_unit_in
from ..cells.numbers import duration_unit, read_counts, read_numbers
from ..cells.table import Integers, Mask, Numbers, as_text
from ..evidence.columns import Seen
from ..evidence.counts import BAND, find_exposure_columns, find_inspection_columns, find_sample_columns
from ..roles.finding import Roles, option
from ..roles.values import distinct
from ..roles.vocabulary import hints_at
from .lives import Lives

ONCE = option("layout", "inspected-once")


def _cohorts(lower: Numbers, upper: Numbers, found: Numbers, working: Numbers, rows: Integers) -> Lives:
    """Two lives for each of the table's `rows`: those `found` failed in (lower, upper], and those `working` after."""
    failed = np.repeat([True, False], len(rows))
    return Lives(np.append(lower, upper), failed, np.tile(rows, 2), np.tile(upper, 2), np.append(found, working))


def _inspection_order(roles: Roles, ages: Numbers) -> tuple[Integers, Mask]:
    """The rows by group and age, and which of those begin a group: a set of parts with its own inspections."""
    table, groups = roles.table, np.zeros(len(ages), int)
    if np.any(np.diff(ages) <= 0) and np.any(np.diff(ages) >= 0):
        for name in roles.unclaimed():
            codes = distinct(table.columns[name])[0]
            order = np.argsort(codes, kind="stable")
            within = np.diff(codes[order]) == 0
            if 2 * within.sum() >= len(ages) - 1 and codes.min() >= 0 and np.all(np.diff(ages[order])[within] > 0):
                table.remarks.append(f"each {name} has its own inspections")
                groups = codes
                break
    order = np.lexsort((ages, groups))
    opens = np.append(True, np.diff(groups[order]) != 0)
    again = ~opens & (np.diff(ages[order], prepend=0) == 0)
    refuse(again, lambda n: table.place(order[n]), "a second inspection at the same age", ages[order])
    return order, opens


def _removals(roles: Roles, counts: dict[str, Numbers], found: Numbers, opens: Mask) -> Numbers:
    """The working parts that leave at each inspection, from a column of removals or of those left."""
    closes = np.roll(opens, -1)

    def following(values: Numbers) -> Numbers:
        return np.where(closes, 0.0, np.roll(values, -1))

    if "at risk" in counts and "censored" not in counts:
        return counts["at risk"] - found - following(counts["at risk"])
    if "censored" not in counts:
        roles.table.cautions.append(
            "The table has no column of working parts, so every part was taken to have failed. Name one with "
            "censored= (--censored)."
        )
        return np.zeros(len(found))
    working, name = counts["censored"], roles.found["censored"]
    leaving = working - following(working + found)
    if not hints_at("withdrawn", name) and np.all(leaving >= 0) and working[~closes].any():
        roles.table.remarks.append(f"{name} is the number still working after each inspection")
        return leaving
    return working + (np.where(closes, counts["at risk"] - found - working, 0.0) if "at risk" in counts else 0.0)


def _read_ages(roles: Roles, seen: Seen, role: str, time_unit: str | None) -> tuple[Numbers, str | None]:
    """The ages in the column with this role, and their unit if it is known."""
    table, name = roles.table, roles.found[role]
    table.refuse_faults(name)
    time_unit = duration_unit(table, [name], time_unit)
    ages = read_numbers(table, [name], seen.dialect.decimal, time_unit)[name]
    check_amounts(name, ages, table.place)
    return ages, time_unit or time_unit_in(table.measures.get(name, name))


def read_inspections(roles: Roles, seen: Seen, time_unit: str | None) -> Lives:
    """One set of parts, inspected repeatedly: a part that is found failed did so since the inspection before."""
    find_inspection_columns(roles, seen)
    table, (ages, time_unit) = roles.table, _read_ages(roles, seen, "time", time_unit)
    order, opens = _inspection_order(roles, ages)
    names = {role: roles.found[role] for role in ("failed", "censored", "at risk") if role in roles.found}
    counts = dict(zip(names, _named_counts(roles, seen, *names)[:, order], strict=True))
    ages, found = ages[order], counts["failed"]
    if re.search(r"\bcum|total", plain_name(names["failed"])):
        table.remarks.append(f"{names['failed']} is a running total")
        found = found - np.where(opens, 0.0, np.roll(found, 1))
    removed = _removals(roles, counts, found, opens)

    def place(n: int) -> str:
        return table.place(order[n])

    refuse(found < 0, place, "the running total of failures falls")
    advice = f"for a new sample at each age, give {ONCE}"
    refuse(removed < 0, place, f"more parts are inspected next than are left; {advice}")
    refuse((ages == 0) & (found > 0), place, "parts are found failed at age zero")
    left = removed[~np.roll(opens, -1)].sum()
    if left and "censored" not in names and "risk" not in names.get("at risk", "risk").lower():
        table.cautions.append(
            f"The rows were read as one set of parts, followed through, of which {left:,.0f} left between inspections. "
            f"If each row is a sample of other parts, give {ONCE}."
        )
    for name in roles.candidates("withdrawn", "working"):
        table.cautions.append(
            f"The column {name!r} was not used. If it counts survivors, give censored={name!r} (--censored)."
        )
    table.remarks.append("a part found failed did so since the inspection before")
    lower = np.where(opens, 0.0, np.roll(ages, 1))
    return _cohorts(lower, ages, found, removed, order)._replace(time_unit=time_unit).nonzero()


def _named_counts(roles: Roles, seen: Seen, *wanted: str) -> Float[np.ndarray, "roles rows"]:
    """The counts in the columns with these roles. A blank is zero."""
    return np.nan_to_num(read_counts(roles.table, [roles.found[role] for role in wanted], seen.dialect.decimal)).T


def read_samples(roles: Roles, seen: Seen, time_unit: str | None) -> Lives:
    """Current-status data: a part that is found failed did so at any time before."""
    find_sample_columns(roles, seen)
    table, (ages, time_unit) = roles.table, _read_ages(roles, seen, "time", time_unit)
    found, others = _named_counts(roles, seen, "failed", "censored" if "censored" in roles.found else "count")
    working = others if "censored" in roles.found else others - found
    table.refuse(working < 0, "more parts are found failed than were inspected")
    table.refuse((ages == 0) & (found > 0), "parts are found failed at age zero")
    table.remarks.append("each row has other parts, and one found failed did so at any age before")
    return _cohorts(0 * ages, ages, found, working, np.arange(len(ages)))._replace(time_unit=time_unit).nonzero()


def _read_bands(roles: Roles, seen: Seen, time_unit: str | None) -> tuple[Numbers, Numbers, str | None]:
    table, given = roles.table, [role for role in ("lower", "upper", "time") if role in roles.found]
    name = roles.found[given[0]]
    if given == ["time"] and seen[name].numbers is None:
        ends = as_text(table.columns[name]).str.extract_groups(BAND).struct.unnest().cast(pl.Float64).to_numpy().T
        table.refuse(np.isnan(ends[0]), f"{name} is not a band with two ends, such as 5-10", table.columns[name])
        return ends[0], ends[1], time_unit or time_unit_in(table.measures.get(name, name))
    ages, time_unit = _read_ages(roles, seen, given[0], time_unit)
    if len(given) > 1:
        return ages, _read_ages(roles, seen, given[1], time_unit)[0], time_unit
    edges = np.unique(ages)
    if given == ["upper"]:
        return np.append(0, edges)[np.searchsorted(edges, ages)], ages, time_unit
    if len(edges) < 2 or (given == ["time"] and edges[0] > 0):
        raise InputError(
            f"{table.name}: {name} may be the start of each band of age, or its end. Say which with "
            f"{option('lower', name)} or {option('upper', name)}."
        )
    table.remarks.append(f"{name} opens each band, and the last is as wide as the one before")
    return ages, np.append(edges, 2 * edges[-1] - edges[-2])[np.searchsorted(edges, ages) + 1], time_unit


def read_exposure(roles: Roles, seen: Seen, time_unit: str | None) -> Lives:
    """Each band's failures are a Poisson count, with its mean hazard.

    It becomes a cohort that enters at the band's start, with as many survivors as give the same estimate of its
    cumulative hazard x. The two likelihoods then differ only in their curvature, by a share of x² / 12.
    """
    find_exposure_columns(roles, seen)
    table, (lower, upper, time_unit) = roles.table, _read_bands(roles, seen, time_unit)
    edges = np.unique([lower, upper])
    if len(edges) > 2 and len(edges) == 2 * len(np.unique(lower)) and np.all(np.diff(edges)[1::2] == 1):
        upper = upper + 1
        table.remarks.append("each band takes in the whole of its last age, as 0-9 does")
    found, exposure = _named_counts(roles, seen, "failed", "count")
    if (own := time_unit_in(roles.found["count"])) and time_unit and own != time_unit:
        exposure = exposure * TIME_UNITS[own] / TIME_UNITS[time_unit]
        table.remarks.append(f"exposure turned from {own} to {time_unit}")
    table.refuse(upper <= lower, "the band does not end after it starts")
    table.refuse((found > 0) & (exposure == 0), "the band has failures, but no exposure")
    at_risk = exposure / (upper - lower)
    with np.errstate(all="ignore"):
        survivors = np.where(found > 0, found / np.expm1(found / at_risk), at_risk)
    table.refuse(
        found > 2 * at_risk,
        "the failures are over twice the mean number at risk; is the exposure in the unit of the ages?",
    )
    table.remarks.append(f"an exposure of {exposure.sum():,.6g}; each band's failures are a Poisson count")
    cohorts = _cohorts(lower, upper, found, survivors, np.arange(len(lower)))
    retired = np.ones(2 * len(lower), bool)  # they stand for past exposure, not for parts in service
    return cohorts._replace(entry=np.tile(lower, 2), retired=retired, time_unit=time_unit).nonzero()
