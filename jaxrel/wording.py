"""Numbers as sentences and tables show them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .arrays import Numbers
from .errors import printable

if TYPE_CHECKING:
    from .data import Data


def shown(value: object, digits: int = 5) -> str:
    if not isinstance(value, float | np.floating):
        return "-" if value is None else printable(str(value))
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(float(value)) < 1e12 else f"{value:.{digits}g}"


def roughly(value: float) -> str:
    """To two digits."""
    return shown(float(f"{value:.2g}"), 3)


def rounded(found: Sequence[Numbers]) -> list[str]:
    """An estimate and its bounds, to the digits that the nearer bound supports."""
    numbers = np.array(found, float)
    with np.errstate(invalid="ignore"):  # an infinite estimate has an infinite bound
        reach = np.abs(numbers[1:] - numbers[0])
    reach = reach[(reach > 0) & np.isfinite(reach)]

    def one(value: float) -> str:
        if not len(reach) or value == 0 or not np.isfinite(value):
            return shown(value, 4).replace("inf", "infinity")
        size = int(np.floor(np.log10(abs(value))))
        step = max(reach.min(), abs(value - numbers[0]) / 10)
        digits = int(np.clip(size - np.floor(np.log10(step / 3)) + 1, 2, 9))
        if not -6 < size < 12:
            return f"{value:.{digits - 1}e}"
        return f"{round(value, digits - size - 1):,.{max(digits - size - 1, 0)}f}"

    return [one(value) for value in numbers]


def with_range(found: Sequence[Numbers], form: str | None = None, unit: str = "") -> str:
    estimate, lower, upper = rounded(found) if form is None else (form.format(each) for each in np.array(found, float))
    return estimate + unit if np.isnan(found[1]) or lower == upper else f"{estimate}{unit} ({lower} to {upper})"


def unit_of(data: "Data") -> str:
    """What follows an age in a sentence."""
    return f" {unit}" if (unit := data.labels.age_unit) else ""


def listed(names: Sequence[str], word: str = "and") -> str:
    return f"{', '.join(names[:-1])} {word} {names[-1]}" if len(names) > 1 else "".join(names)
