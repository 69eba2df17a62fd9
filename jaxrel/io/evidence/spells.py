"""Two columns that are the start and the stop of each row's spell."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..cells.table import Integers
from ..roles.finding import Roles
from ..roles.vocabulary import hints_at
from . import scores
from .columns import Seen
from .scores import Candidate
from .structure import are_bounds, links

MOST_COLUMNS = 30  # whose pairs are tried


def _pairs(roles: Roles, seen: Seen, free: list[str]) -> Iterator[tuple[str, str]]:
    scales = [name for name in free if seen[name].dated or seen[name].numbers is not None][:MOST_COLUMNS]
    starts, stops = ([roles.found[role]] if role in roles.found else scales for role in ("entry", "time"))
    for start, stop in itertools.product(starts, stops):
        if start != stop and seen[start].dated == seen[stop].dated and not seen[stop].flags:
            first, last = seen[start].scale, seen[stop].scale
            bounding = first is not None and last is not None and are_bounds(first, last)
            if bounding or {"entry", "time"} <= roles.found.keys():
                yield start, stop


def _units(roles: Roles, seen: Seen, free: list[str]) -> list[str | None]:
    """The columns that may name the units, the likeliest first. None stands for one unit."""
    if "unit" in roles.found or ("unit" in roles.asked and not roles.wants("unit")):
        return [roles.found.get("unit")]
    return [*roles.candidates("unit"), None, *[n for n in seen.text_first(free) if seen[n].repeats][:MOST_COLUMNS]]


def _chain(roles: Roles, seen: Seen, start: str, stop: str, units: list[str | None]) -> tuple[int, str | None]:
    """The most links that any of the `units` gives, and that column. The first of equals wins."""
    first, last = seen[start].scale, seen[stop].scale
    if first is None or last is None:
        return 0, units[0]
    found = [(links(seen.units(name), first, last), name) for name in units if name not in (start, stop)]
    return max(found, key=lambda each: each[0], default=(-1, None))


def spells(roles: Roles, seen: Seen, asked: bool, flagged: bool) -> Iterator[Candidate]:
    """`asked` says that the user gave this layout, and `flagged` that some column could say how each spell ended."""
    free = roles.unclaimed()
    if not asked and ("gap" in roles.found or not (roles.wants("entry") and roles.asked.get("time"))):
        return
    named = roles.candidates("time", "date", "measure", "upper")
    for start, stop in _pairs(roles, seen, free):
        units = _units(roles, seen, free)
        count, unit = _chain(roles, seen, start, stop, units)
        hinted, dated = hints_at("opens", start) + hints_at("closes", stop), seen[start].dated
        bounds, listed = start in roles.candidates("lower"), roles.candidates("unit")
        chained = count >= (1 if hinted == 2 else 3)
        if chained:
            score, why = scores.CHAIN, "each spell starts where its unit's last one stopped"
            if ({start, stop} & {*named} or "time" in roles.found) and (hints_at("opens", start) or not dated):
                score += scores.ASKED if "time" in roles.found else scores.CHAIN
        elif asked or (hinted == 2 and flagged and not dated and not bounds and (count >= 0 or not listed)):
            score, why = scores.BOUNDS, "the two bound each row's spell"
        elif hinted == 2 and dated and count >= 0 and not {start, stop} & {*roles.candidates("installed", "retired")}:
            score, why, hinted = scores.DATES, "the two bound each row's spell", 0  # or the length of a job
        else:
            continue
        if not (asked or flagged) and any(seen[n].whole and n not in (start, stop, unit) for n in free):
            continue  # counts in bands of age chain too
        found = {"entry": (start, why), "time": (stop, "the spells' other end")}
        if unit is not None and (count > 0 or not chained and unit in roles.candidates("unit")):
            found["unit"] = unit, "its name says so" if unit in roles.candidates("unit") else "its spells chain"
        yield Candidate("intervals", found, score + scores.HINT * hinted)


def windows_of_spells(roles: Roles, seen: Seen) -> Integers:
    """A code for each run of spells with no pause."""
    units, start, stop = seen.units(roles.found.get("unit")), *(seen[roles.found[r]].scale for r in ("entry", "time"))
    if start is None or stop is None:
        return units
    order = np.lexsort((stop, start, units))
    goes_on = (np.diff(units[order]) == 0) & (start[order][1:] == stop[order][:-1])
    return np.cumsum(np.append(True, ~goes_on))[np.argsort(order)]
