"""The report of `jaxrel inspect`: how files were read, as a record and as text."""

from collections.abc import Iterator

import numpy as np

from ..data.clock import TIME_UNITS
from ..data.kinds import EVENT_WORDS, FAILURE, INSPECTION, START
from ..data.plain_events import PlainEvents
from ..data.plain_lifetimes import PlainLifetimes, count_parts
from ..data.table import WINDOWS_OF, Labels, value_names
from .cells.dates import shown_date
from .cells.table import counted
from .readings import Read
from .roles.finding import BY_NAME, Roles

SHOWN, EVENTS_SHOWN, NAMED = 3, 12, 8  # units; events of each; names or rows in a list
LAYOUTS = {
    "events": "a log, with a row for each event",
    "gaps": "a log, with a row for each time between events",
    "intervals": "a row for each spell, from a start to a stop",
    "ages": "lives, with a row for each age",
    "dates": "lives, each between two dates",
    "nevada": "a warranty chart",
    "claims": "warranty records, with dates of production, sale, failure and report",
    "lots": "the numbers made or sold, by month or day",
    "inspections": "counts at inspections of one set of parts",
    "inspected-once": "counts of parts that were inspected once each",
    "exposure": "failures and exposure by band of age",
    "snapshots": "a row for each unit and day, or other period",
    "conditions": "readings of columns that change",
    "register": "a register of assets",
}


def _runs(lines: np.ndarray) -> list[list[int]]:
    """The first and last of each run of neighbouring rows."""
    if not len(lines):
        return []
    breaks = np.flatnonzero(np.diff(lines) != 1)
    return np.column_stack([lines[np.append(0, breaks + 1)], lines[np.append(breaks, -1)]]).tolist()


def _file(roles: Roles, layout: str) -> dict:
    table, played = roles.table, {name: role for role, name in roles.found.items()}
    whole = table.lines if table.all_lines is None else table.all_lines
    columns = []
    for name in table.columns:
        role = played.get(name)
        reason = "kept for --by and --covariates" if role is None else roles.reasons.get(role, BY_NAME)
        columns.append({"name": name, "role": role and role.removesuffix(f" {name}"), "reason": reason})
    left_out = _runs(whole[~np.isin(whole, roles.rows_used)])
    found = {"name": table.name, "layout": layout, "rows": len(whole), "columns": columns}
    return found | {"remarks": list(dict.fromkeys(table.remarks)), "rows_left_out": left_out}


def _dates(labels: Labels, ages: np.ndarray, units: np.ndarray) -> list[str | None]:
    if labels.today is None or labels.reach is None or labels.time_unit is None:
        return [None] * len(ages)
    moments = labels.today - (labels.reach[units] - ages) * TIME_UNITS[labels.time_unit]
    return [shown_date(moment) for moment in np.floor(moments / 1e6 + 1e-3) * 1e6]


def _window(labels: Labels, opens: np.ndarray, closes: np.ndarray) -> dict:
    """From each unit's ages when it was first and last watched."""
    found = {"age_unit": labels.age_unit, "first_age": float(opens.min()), "last_age": float(closes.max())}
    if labels.today is None or labels.reach is None:
        return found | {"start": None, "end": None}
    first = np.argmax(labels.reach - opens, keepdims=True)
    return found | {"start": str(_dates(labels, opens[first], first)[0])[:10], "end": shown_date(labels.today)[:10]}


def _event(log: PlainEvents, row: int) -> str:
    grade = log.kind[row] - INSPECTION
    return EVENT_WORDS[log.kind[row]] if grade < 0 else f"inspection: {log.labels.grades[grade]}"


def _of_log(log: PlainEvents) -> dict:
    ages, firsts = log.ages(), np.minimum(log.offsets[:-1], log.rows - 1)
    windows, lines, histories = log.labels.columns.get(WINDOWS_OF), log.labels.lines, []
    lasts = np.arange(log.size) if windows is None else np.flatnonzero(np.diff(windows.codes, append=-1))
    names, present, offsets = log.units[lasts], log.in_service[lasts], np.append(0, log.offsets[lasts + 1])
    failures = np.diff(np.cumsum(log.failures)[lasts], prepend=0)
    # The first unit, the one that failed most, and the one that failed least.
    chosen = [0, int(np.argmax(failures)), int(np.argmin(failures)), *range(min(len(names), SHOWN))]
    for unit in list(dict.fromkeys(chosen))[:SHOWN]:
        rows = np.arange(offsets[unit], offsets[unit + 1])
        shown = rows if len(rows) <= EVENTS_SHOWN else np.append(rows[: EVENTS_SHOWN - 2], rows[-2:])
        owners = np.searchsorted(log.offsets, shown, side="right") - 1
        events = [
            {"event": _event(log, row), "age": float(ages[row]), "date": date}
            | {"row": None if lines is None or lines[row] < 0 else int(lines[row])}
            for row, date in zip(shown, _dates(log.labels, ages[shown], owners), strict=True)
        ]
        histories.append({"unit": str(names[unit]), "events": events, "not_shown": len(rows) - len(shown)})
    return {
        "units": len(names),
        "failures": int(np.sum(log.kind == FAILURE)),
        "window": _window(log.labels, np.where(log.kind[firsts] == START, ages[firsts], 0.0), log.unit_ends()),
        "in_service": int(present.sum()),
        "not_in_service": names[~present].tolist(),
        "histories": histories,
    }


def _of_lives(parts: PlainLifetimes) -> dict:
    labels, ends, entry = parts.labels, parts.unit_ends(), np.zeros(parts.size) if parts.entry is None else parts.entry
    rows = np.union1d(np.flatnonzero(parts.failed)[:SHOWN], np.flatnonzero(~parts.failed)[:SHOWN])
    lives, units = list[dict](), labels.columns.get("unit")
    for row in rows:
        named = units is not None and units.codes[row] >= 0
        name = str(value_names(units.values[units.codes[[row]]])[0]) if units and named else None
        place = {"unit": name, "row": None if labels.lines is None else int(labels.lines[row])}
        ages = {"lower": float(parts.time[row]), "upper": float(ends[row]), "entry": float(entry[row])}
        lives.append({**place, "parts": float(parts.counts[row]), "failed": bool(parts.failed[row]), **ages})
    unlisted = 0 if labels.unlisted is None else labels.unlisted[:, 0].sum()
    return {
        "parts": count_parts(parts),
        "failures": float(
            parts.counts @ (labels.claims.claimed if labels.claims and labels.claims.tick else parts.failed)
        ),
        "window": _window(labels, entry, ends),
        "in_service": float(parts.counts @ parts.in_service + unlisted),
        "lives": lives,
    }


def inspected(read: Read) -> dict:
    """What `jaxrel inspect --json` prints."""
    files = [_file(roles, roles.layout) for roles in read.files]
    files += [] if read.register is None else [_file(read.register, "register")]
    files += [] if read.conditions is None else [_file(read.conditions, "conditions")]
    files += [] if read.lots is None else [_file(read.lots, "lots")]
    found = {"reads": read.options.reads, "layout": read.files[0].layout, "files": files}
    own = _of_log(read.data) if isinstance(read.data, PlainEvents) else _of_lives(read.data)
    remarks = [each for each in dict.fromkeys(read.remarks) if all(each not in file["remarks"] for file in files)]
    return found | {"remarks": remarks} | own | {"cautions": list(read.data.labels.cautions)}


def _listed(words: list[str]) -> str:
    return ", ".join(words[:NAMED]) + f" and {len(words) - NAMED:,} more" * (len(words) > NAMED)


def _file_text(file: dict) -> Iterator[str]:
    yield f"{file['name']}: {LAYOUTS[file['layout']]}; {counted(file['rows'], 'row')}"
    returns = [each["name"] for each in file["columns"] if each["role"] == "returns"]
    others = [each for each in file["columns"] if each["role"] != "returns"]
    rows = [(each["name"], each["role"] or "not used", each["reason"]) for each in others]
    rows += [(f"{returns[0]} to {returns[-1]}", "returns", "each names a month")] if returns else []
    widths = [max(len(row[n]) for row in rows) for n in range(2)]
    yield from (f"  {name:{widths[0]}}  {role:{widths[1]}}  {reason}" for name, role, reason in rows)
    yield from (f"  - {remark}" for remark in file["remarks"])
    if runs := file["rows_left_out"]:
        listed = _listed([str(first) + f" to {last}" * (last > first) for first, last in runs])
        yield f"  - rows that make no event or life of their own: {listed}"
    yield ""


def _history_text(history: dict) -> Iterator[str]:
    yield f"Unit {history['unit']}"
    for n, event in enumerate(history["events"]):
        if history["not_shown"] and n == len(history["events"]) - 2:
            yield f"  ... and {history['not_shown']:,} more"
        place = "" if event["row"] is None else f"row {event['row']}"
        yield f"  {event['event']:8} at age {event['age']:<10.6g} {event['date'] or '':19}  {place}".rstrip()


def _life_text(life: dict) -> str:
    lower, upper = life["lower"], life["upper"]
    ages = f"at age {upper:g}" if lower == upper else f"between {lower:g} and {upper:g}"
    parts = f"{life['parts']:,.6g} " + ("failed" if life["failed"] else "still worked")
    name = f" ({life['unit']})" * (life["unit"] is not None)
    return f"  row {life['row']}{name}: {parts} {ages}" + f", watched from {life['entry']:g}" * bool(life["entry"])


def as_text(found: dict) -> Iterator[str]:
    for file in found["files"]:
        yield from _file_text(file)
    window, log = found["window"], found["reads"] == "events"
    count = counted(found["units"], "unit") if log else counted(found["parts"], "part")
    if found["layout"] == "exposure":
        yield f"{counted(found['failures'], 'failure')}. Each band stands as a cohort with its exposure."
    else:
        yield f"{count}, with {counted(found['failures'], 'failure')}."
    yield from (f"  - {remark}" for remark in found["remarks"])
    ages = f"ages {window['first_age']:g} to {window['last_age']:g} {window['age_unit'] or ''}".rstrip()
    yield f"Window: {window['start']} to {window['end']}; {ages}." if window["end"] else f"Window: {ages}; no dates."
    gone = f" Not in service: {_listed(found['not_in_service'])}." if log and found["not_in_service"] else ""
    yield f"In service at its end: {found['in_service']:,.0f}.{gone}"
    yield ""
    if log:
        yield from (line for history in found["histories"] for line in _history_text(history))
    else:
        yield from ["Some lives", *map(_life_text, found["lives"])]
    yield from (line for caution in found["cautions"] for line in ("", f"Caution: {caution}"))
