"""Units of measure, as they stand in headers and in a row of their own."""

import re
from collections.abc import Sequence

from ...data.table import plain_name

_TIME_UNITS = {
    "seconds": "s sec secs second seconds",
    "minutes": "min mins minute minutes",
    "hours": "h hr hrs hour hours std stunden 시간",
    "days": "d day days tage",
    "weeks": "wk wks week weeks",
    "months": "mo month months",
    "years": "yr yrs year years",
}
_TIME_UNIT_OF = {word: unit for unit, words in _TIME_UNITS.items() for word in words.split()}
_OTHER_UNITS = re.compile(
    r"k?m|mi|miles|k?cycles|revs?|revolutions|starts|landings|operations|a|y|ms|kh|pcs|"
    r"(?:operating|running|flight) hours|(?:(?:yy|yyyy|mm|dd|hh|ss) ?){3,}"
)


def time_unit_in(text: str) -> str | None:
    """The unit of time that a header such as "Age (hours)" ends in."""
    return _TIME_UNIT_OF.get((plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)).split() or [""])[-1])


def age_unit_in(text: str) -> str | None:
    """The same, or a measure of use such as miles."""
    word = (plain_name(text).split() or [""])[-1]
    return time_unit_in(text) or (word if word in ("km", "kilometres", "kilometers", "miles", "cycles") else None)


def is_measure(cell: str) -> bool:
    word = plain_name(cell)
    return word in _TIME_UNIT_OF or bool(_OTHER_UNITS.fullmatch(word))


def is_row_of_units(cells: Sequence[str], below: Sequence[str]) -> bool:
    """Whether a row has no number of its own, and a unit of measure stands above a number or a date.

    A row of dashes alone has no units to give, or underlines the header.
    """
    if len(cells) > 1 and re.fullmatch(r"[-–—=]+", "".join(cells).replace(" ", "")):
        return True

    def numeric(cell: str) -> bool:
        return bool(re.fullmatch(r"[-+]?[.,]?\d[\d\s.,:/eET+-]*", cell.strip())) and cell.strip() not in ("0/1", "1/0")

    above_numbers = (is_measure(cell) and numeric(under) for cell, under in zip(cells, below, strict=False))
    return not any(map(numeric, cells)) and any(above_numbers)
