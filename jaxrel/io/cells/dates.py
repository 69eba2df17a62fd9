"""Dates in their usual spellings. The order of day and month is settled for a whole column, never row by row."""

import datetime as dt
import operator
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from ...data.clock import DAY
from ...errors import InputError, check_choice
from .intake import Dialect
from .numbers import blanked, read_numbers
from .placeholders import without_placeholders
from .table import Moments, Numbers, Table, as_text
from .zones import on_one_clock

ORDERS = ("dmy", "mdy", "ymd")
DAY_NUMBERS = (10_000, 80_000)  # the range in which a number can be a spreadsheet's date
UNIX_TIMES = (3e14, 2.6e15)  # the same for Unix time, in microseconds: from 1979 to 2052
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
ZERO_DATE = r"^0000-?00-?00|^00?[-/.]0?[01][-/.](?:0000|1900)|^0?1/00?/1900"  # as databases and spreadsheets write none
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_PLAIN_DATE = re.compile(r"([0-9]+)[-/.]([0-9]+)[-/.]([0-9]+)")
_PLAIN_CLOCK = r"[ T]([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?: ?([AP])M)?Z?$"
_YEAR_MONTH_DAY = {order: operator.itemgetter(*map(order.index, "ymd")) for order in ORDERS}
_EPOCH = dt.date(1970, 1, 1)


class _Parts(NamedTuple):
    fields: tuple[str, str, str]
    order: str | None  # None where day and month could be either way round
    clock: float  # microseconds


def _month_number(word: str) -> int:
    return next((n for n, pattern in enumerate(_MONTHS, 1) if re.match(pattern, word)), 0)


def _unaccented(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def _split(text: str) -> _Parts | None:
    if re.match(ZERO_DATE, text):
        return _Parts(("0001", "1", "1"), "ymd", 0.0)
    if plain := _PLAIN_DATE.fullmatch(text):
        return _Parts((plain[1], plain[2], plain[3]), "ymd" if len(plain[1]) == 4 else None, 0.0)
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
    text = text if text.isascii() else _unaccented(text)
    if re.fullmatch(r"\d{8}", text):
        return _Parts((text[:4], text[4:6], text[6:]), "ymd", clock)
    fields = re.findall(r"\d+|[^\W\d]+", text)
    named = [n for n, each in enumerate(fields) if not each.isdigit()]
    if len(fields) != 3 or len(named) > 1 or named == [2]:
        return None
    order = "ymd" if len(fields[0]) == 4 and fields[0].isdigit() else None
    if named:
        fields[named[0]], order = str(_month_number(fields[named[0]])), order or ("mdy" if named == [0] else "dmy")
    return _Parts((fields[0], fields[1], fields[2]), order, clock)


def _full_year(digits: str) -> int:
    return int(digits) + (len(digits) == 2) * (2000 if int(digits) < 69 else 1900)


def _moment(parts: _Parts, order: str) -> int | None:
    year, month, day = _YEAR_MONTH_DAY[parts.order or order](parts.fields)
    if len(year) not in (2, 4):
        return None
    try:
        return (dt.date(_full_year(year), int(month), int(day)) - _EPOCH).days * DAY + round(parts.clock)
    except (ValueError, OverflowError):
        return None


def looks_like_dates(column: pl.Series) -> bool:
    if column.dtype in (pl.Date, pl.Datetime):
        return True
    if column.dtype != pl.String and not column.dtype.is_numeric():
        return False
    sample = blanked(as_text(column.drop_nulls().head(200))).drop_nulls()
    sample = sample.filter(~sample.str.contains(ZERO_DATE)).to_list()
    parts = [_split(text) for text in sample]
    dated = [p is not None and any(_moment(p, order) is not None for order in ORDERS) for p in parts]
    if all(text.isdigit() for text in sample):  # 20210304 is a date only if every value is one
        return len(sample) > 0 and all(dated) and all(text[:2] in ("19", "20", "99") for text in sample)
    return column.dtype == pl.String and 2 * sum(dated) > len(sample)


def are_day_numbers(values: Numbers) -> bool:
    return bool(np.all(~(values <= DAY_NUMBERS[0]) & ~(values >= DAY_NUMBERS[1])))


def unix_tick(values: Numbers) -> float | None:
    """In microseconds, if these can be Unix time in seconds or in a thousandth, millionth or billionth of them."""
    values = values[values > 0] if np.mean(values == 0) < 0.1 else values  # a few zeros are placeholders
    values = values[~np.isnan(values)]
    for tick in (1e6, 1e3, 1.0, 1e-3) if len(values) else ():
        if UNIX_TIMES[0] <= values.min() * tick and values.max() * tick <= UNIX_TIMES[1]:
            return tick
    return None


def shown_date(moment: float) -> str:
    return str(np.datetime64(int(moment), "us").astype("datetime64[s]")).removesuffix("T00:00:00").replace("T", " ")


class Month(NamedTuple):
    year: int | None
    month: int


def read_month(text: str, order: str) -> Month | None:
    """2024-03, 3/2024, 202403, Mar, Mar-24, or any day of the month, whose fields stand in `order` if it is unclear."""
    if (parts := _split(text)) is not None and (moment := _moment(parts, order)) is not None:
        day = _EPOCH + dt.timedelta(days=moment // DAY)
        return Month(day.year, day.month)
    text = re.sub(r"(?<=\d)m(?=\d)|(?<=^\d{4})(?=\d\d$)|[년年]", " ", unicodedata.normalize("NFKC", text).lower())
    fields = re.findall(r"\d+|[^\W\d]+", _unaccented(re.sub(r"(\d+)\s*[월月]", r"m\1", text).strip()))
    if "m" in fields[:-1]:  # a month written as its number, and marked as a month
        words, numbers = [fields[-1]], fields[: fields.index("m")]
    else:
        words, numbers = ([each for each in fields if each.isdigit() == digits] for digits in (False, True))
    if not words and len(numbers) == 2 and sorted(map(len, numbers))[1] == 4:
        words, numbers = [min(numbers, key=len)], [max(numbers, key=len)]
    if len(words) != 1 or len(numbers) > 1 or len(words[0]) > 10 or any(len(n) not in (2, 4) for n in numbers):
        return None
    month = int(words[0]) if words[0].isdigit() else _month_number(words[0])
    year = None if not numbers else _full_year(numbers[0])
    return Month(year, month) if 1 <= month <= 12 else None


def is_clock(column: pl.Series) -> bool:
    """Whether a column holds times of day."""
    if column.dtype == pl.Duration:
        return bool((column.dt.total_hours() < 24).all())
    if column.dtype != pl.String or column.null_count() == len(column):
        return column.dtype == pl.Time
    first = column.head(1).fill_null("0:00")  # tried alone, because most columns fail at once
    return all((" " + cells).str.contains(f"^{_PLAIN_CLOCK}").all() for cells in (first, column))


def clock_times(column: pl.Series) -> Moments:
    """Microseconds since midnight, from times of day or text that ends in one; zero for the rest."""
    if column.dtype != pl.String:
        microseconds = column.cast(pl.Int64) / 1e3 if column.dtype == pl.Time else column.dt.total_microseconds()
        return microseconds.fill_null(0).to_numpy()
    hour, minute, second, half = (" " + column).str.extract_groups(_PLAIN_CLOCK).struct.unnest()
    hours, minutes, seconds = (each.cast(pl.Float64).fill_null(0).to_numpy() for each in (hour, minute, second))
    hours = np.where(half.is_null().to_numpy(), hours, hours % 12 + 12 * half.eq_missing("P").to_numpy())
    return np.round(1e6 * (3600 * hours + 60 * minutes + seconds))


def _days_and_clock_times(column: pl.Series) -> tuple[pl.Series, Moments | float]:
    """Split off the times of day. The days that remain repeat, so each distinct one is parsed only once."""
    if not column.str.contains(":", literal=True).any():
        return column, 0.0
    if found := re.search(r" \d\d:\d\d(:\d\d)?$", str(column.drop_nulls().first())):
        width, text = len(found[0]), pl.col("text")
        clock = text.str.tail(width).str.to_time(" %H:%M" + ":%S" * bool(found[1]), strict=False, cache=False)
        spaced = text.str.slice(-width, 1) == " "
        days, clocks = column.to_frame("text").select(text.str.head(-width), clock=pl.when(spaced).then(clock))
        if clocks.null_count() == column.null_count():
            return days, clock_times(clocks)
    return column.str.replace(_PLAIN_CLOCK, ""), clock_times(column)


@dataclass
class _Dates:
    """A column's distinct days, read in each order of day and month that suits them all."""

    table: Table
    name: str
    days: pl.Series
    texts: list[str]
    readings: dict[str, list[int | None]]
    clock: Moments | float
    unclear: bool  # whether any of its dates leaves the order to be told

    @classmethod
    def of(cls, table: Table, name: str, column: pl.Series, date_order: str | None) -> "_Dates":
        days, clock = _days_and_clock_times(column)
        texts = days.drop_nulls().unique(maintain_order=True).to_list()
        dates = cls(table, name, days, texts, {}, clock, False)
        parts = []
        for text in texts:
            if (split := _split(text)) is None:
                raise dates.refusal(text, "which is not a date")
            parts.append(split)
        open_ = [text for text, each in zip(texts, parts, strict=True) if each.order is None]
        orders = [date_order] if date_order else list(ORDERS)
        if date_order is None and all(re.match(r"\d+\.\s?\d+\.\s?\d{4}", text) for text in open_):
            orders = ["dmy"]  # nobody writes the month first with points
        readings = {order: [_moment(each, order) for each in parts] for order in orders}
        dates.readings, dates.unclear = {o: r for o, r in readings.items() if None not in r}, bool(open_)
        if not dates.readings:
            nearest = min(readings.values(), key=lambda moments: moments.count(None))
            order = "that the other rows use" if date_order is None else f"given or saved, {date_order} (--date-order)"
            raise dates.refusal(texts[nearest.index(None)], f"which is not a date in the order {order}")
        return dates

    def refusal(self, text: str, cause: str) -> InputError:
        row = self.days.eq_missing(text).arg_true()[0]
        where = f"{self.table.place(row)}: " * bool(self.table.name)
        return InputError(f"{where}{self.name} is {str(self.table.columns[self.name][row])!r}, {cause}")

    def moments(self, shown: set[str]) -> Moments:
        """`shown` has the orders of day and month that other columns require."""
        borrowed = len(shown) == 1 and shown <= self.readings.keys()
        first, *others = shown if borrowed else self.readings
        for other in others:
            for text, one, two in zip(self.texts, self.readings[first], self.readings[other], strict=True):
                if one != two:
                    choices = " or ".join(self.readings)
                    raise self.refusal(text, f"which could be {choices}. Say which with date_order= (--date-order).")
        remark = "dates as " + "/".join({"d": "day", "m": "month", "y": "year"}[c] for c in first)
        if self.unclear and remark not in self.table.remarks:
            self.table.remarks.append(remark)
            self.table.settled["date_order"] = first
        codes = self.days.cast(pl.Enum(self.texts)).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        return np.array([*self.readings[first], np.nan], float)[codes] + self.clock


def _standard(column: pl.Series) -> pl.Series:
    """ISO 8601 as a temporal type, which is quick. Any other column stays as it is."""
    first = column.drop_nulls().first() if column.dtype == pl.String else None
    if not isinstance(first, str) or not (found := re.fullmatch(r"\d{4}-\d\d-\d\d(?:([ T])\d\d:\d\d(:\d\d)?)?", first)):
        return column
    if found[1]:
        form = f"%Y-%m-%d{found[1]}%H:%M" + ":%S" * bool(found[2])
        parsed = column.str.to_datetime(form, time_unit="us", strict=False, cache=False)
    else:
        parsed = column.str.to_date("%Y-%m-%d", strict=False)
    regular = parsed.null_count() == column.null_count() and (column.str.len_bytes() == len(first)).all()
    return parsed if regular else column


def _from_numbers(table: Table, name: str, column: pl.Series, dialect: Dialect) -> Moments | None:
    head = as_text(column.drop_nulls().head(200))
    if not head.str.contains(r"^(?:\d{5}|\d{9,19}|0)(?:[.,]\d+)?$|^\d\.\d+[eE]\+?\d+$").all():
        return None
    numbers = read_numbers(table, [name], dialect.decimal)[name]
    if are_day_numbers(numbers):
        table.remarks.append("spreadsheet day numbers" + " from 1904" * (table.day_of_1970 != Table.day_of_1970))
        return (numbers - table.day_of_1970) * DAY
    if (tick := unix_tick(numbers)) is not None:
        table.remarks.append(f"{name} as Unix time")
        return np.round(numbers * tick)
    return None


def read_dates(columns: Sequence[tuple[Table, str]], dialect: Dialect, closing: bool = False) -> list[Moments]:
    """Each column's dates, on one clock. One that leaves the order of day and month open follows the others, if they
    agree. With `closing`, the last column's days stand for their ends."""
    check_choice("date_order", dialect.date_order, (None, *ORDERS))

    def begin(table: Table, name: str) -> Moments | _Dates:
        column = _standard(blanked(table.columns[name]))
        if column.dtype in (pl.Date, pl.Datetime):
            return column.dt.epoch("us").cast(pl.Float64).to_numpy()
        if column.null_count() == len(column):
            return np.full(len(column), np.nan)
        if (moments := _from_numbers(table, name, column, dialect)) is not None:
            return moments
        return _Dates.of(table, name, as_text(column), dialect.date_order)

    begun = [begin(*each) for each in columns]
    texts = [each for each in begun if isinstance(each, _Dates)]
    shown = {order for each in texts if each.unclear and len(each.readings) == 1 for order in each.readings}
    read = [each.moments(shown) if isinstance(each, _Dates) else each for each in begun]
    return on_one_clock(columns, without_placeholders(columns, read), closing)
