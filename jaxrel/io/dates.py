"""Dates in their usual spellings. The order of day and month is settled for a whole column, never row by row."""

import datetime as dt
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Int

from ..errors import InputError, check_choice
from .intake import Table
from .numbers import MISSING

DAY = 86_400_000_000  # microseconds
TIME_UNITS = {
    "seconds": DAY / 86_400,
    "minutes": DAY / 1440,
    "hours": DAY / 24,
    "days": DAY,
    "weeks": 7 * DAY,
    "months": 365.25 / 12 * DAY,
    "years": 365.25 * DAY,
}
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mei|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|out|ott",
    "nov",
    "dec|dez|dic",
)
_CLOCK = re.compile(
    r"(?:t|\s|,|at)+(오전|오후)?\s*(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_EPOCH = dt.date(1970, 1, 1)


class _Parts(NamedTuple):
    fields: tuple[str, str, str]
    order: str | None  # None where day and month could be either way round
    clock: float  # microseconds


def _split(text: str) -> _Parts | None:
    text, clock = unicodedata.normalize("NFKC", text).lower().lstrip("'"), 0.0
    if found := _CLOCK.search(text):
        korean, hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups()
        half = half or {"오전": "a", "오후": "p"}.get(korean)
        if int(hour) > 24 or int(minute) > 59:
            return None
        hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        zone = (60 * int(zone_hours or 0) + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
        clock = 1e6 * (60 * (60 * hours + int(minute) - zone) + float((second or "0").replace(",", ".")))
        text = text[: found.start()]
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b|[년월일年月日]", " ", _WEEKDAY.sub("", text))
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    if re.fullmatch(r"\d{8}", text):
        return _Parts((text[:4], text[4:6], text[6:]), "ymd", clock)
    fields = re.findall(r"\d+|[^\W\d]+", text)
    named = [n for n, each in enumerate(fields) if not each.isdigit()]
    if len(fields) != 3 or len(named) > 1 or named == [2]:
        return None
    order = "ymd" if len(fields[0]) == 4 and fields[0].isdigit() else None
    if named:
        month = next((n for n, pattern in enumerate(_MONTHS, 1) if re.match(pattern, fields[named[0]])), 0)
        fields[named[0]], order = str(month), order or ("mdy" if named == [0] else "dmy")
    return _Parts((fields[0], fields[1], fields[2]), order, clock)


def _moment(parts: _Parts, order: str) -> int | None:
    field = dict(zip(parts.order or order, parts.fields, strict=True))
    year = int(field["y"])
    if len(field["y"]) not in (2, 4):
        return None
    if len(field["y"]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        return (dt.date(year, int(field["m"]), int(field["d"])) - _EPOCH).days * DAY + round(parts.clock)
    except (ValueError, OverflowError):
        return None


def looks_like_dates(column: pl.Series) -> bool:
    if column.dtype in (pl.Date, pl.Datetime):
        return True
    sample = column.head(200).drop_nulls().cast(pl.String).to_list()
    parts = [_split(text) for text in sample]
    dated = [p is not None and any(_moment(p, order) is not None for order in ("dmy", "mdy", "ymd")) for p in parts]
    if all(text.isdigit() for text in sample):  # 20210304 is a date only if every value is one
        return len(sample) > 0 and all(dated) and all(text[:2] in ("19", "20") for text in sample)
    return 2 * sum(dated) > len(sample)


def read_dates(table: Table, name: str, date_order: str | None) -> Int[np.ndarray, "rows"]:
    """Microseconds since 1970."""
    check_choice("date_order", date_order, (None, "dmy", "mdy", "ymd"))
    column = table.columns[name]
    if not column.dtype.is_temporal():
        column = column.cast(pl.String)
        column = column.set(column.str.to_lowercase().is_in(MISSING).fill_null(False), None)
    if column.has_nulls():
        raise InputError(f"{table.place(column.is_null().arg_true()[0])}: {name} is missing")
    if column.dtype == pl.String and column.str.contains(r"^\d{4}-\d\d-\d\d[ T]\d\d:[0-5]\d:[0-5]\d$").all():
        quick = column.str.replace("T", " ").str.to_datetime("%Y-%m-%d %H:%M:%S", strict=False)
        column = column if quick.has_nulls() else quick
    if column.dtype.is_temporal():
        return column.dt.epoch("us").to_numpy()

    def refuse(text: str, cause: str) -> InputError:
        return InputError(f"{table.place((column == text).arg_true()[0])}: {name} is {text!r}, {cause}")

    parts: dict[str, _Parts] = {}
    for text in column.unique(maintain_order=True):
        if (split := _split(text)) is None:
            raise refuse(text, "which is not a date")
        parts[text] = split
    open_ = [text for text, each in parts.items() if each.order is None]
    orders = [date_order] if date_order else ["dmy", "mdy", "ymd"]
    if date_order is None and all(re.match(r"\d+\.\s?\d+\.\s?\d{4}", text) for text in open_):
        orders = ["dmy"]  # nobody writes the month first with points
    readings = {order: [_moment(each, order) for each in parts.values()] for order in orders}
    fitting = [order for order in orders if None not in readings[order]]
    if not fitting:
        nearest = min(readings.values(), key=lambda moments: moments.count(None))
        raise refuse(list(parts)[nearest.index(None)], "which is not a date in the order that the other rows use")
    for other in fitting[1:]:
        for text, one, two in zip(parts, readings[fitting[0]], readings[other], strict=True):
            if one != two:
                raise refuse(text, f"which could be {' or '.join(fitting)}. Say which with date_order= (--date-order).")
    if open_:
        table.remarks.append("dates as " + "/".join({"d": "day", "m": "month", "y": "year"}[c] for c in fitting[0]))
    return column.replace_strict(list(parts), readings[fitting[0]], return_dtype=pl.Int64).to_numpy()
