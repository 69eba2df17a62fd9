"""Units of time, and durations as numbers."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, check_choice

if TYPE_CHECKING:
    from ..arrays import Numbers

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
_NUMPY_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "D": "days", "W": "weeks", "M": "months", "Y": "years"}


def check_resolution(resolution: float | None) -> None:
    if resolution is not None and not 0 < resolution < np.inf:
        raise InputError(f"resolution must be a positive time, not {resolution!r}")


def _durations(values: object) -> np.ndarray | None:
    """`values` as NumPy timedeltas, if they are durations of any library."""
    first = values
    while isinstance(first, list | tuple) and len(first):
        first = first[0]
    kind = f"{getattr(first, 'dtype', type(first).__name__)}".lower()
    if not kind.startswith(("timedelta", "duration")):
        return None
    array = np.asarray(values)
    return array if array.dtype.kind == "m" else array.astype("timedelta64[us]")


def unit_of_durations(time_unit: str | None, *arrays: "Numbers | None") -> str | None:
    """`time_unit` if it is given. Else the first durations' own unit, or days if that is a fraction of a second."""
    check_choice("time_unit", time_unit, (None, *TIME_UNITS))
    durations = next((each for each in map(_durations, arrays) if each is not None), None)
    if time_unit is not None or durations is None:
        return time_unit
    return _NUMPY_UNITS.get(np.datetime_data(durations.dtype)[0], "days")


def in_unit(values: "Numbers", time_unit: str | None) -> "Numbers":
    """Durations as numbers in `time_unit`, with NaN for NaT. Anything else stays as it is."""
    durations = _durations(values)
    if durations is None or time_unit is None:
        return values
    own = _NUMPY_UNITS.get(np.datetime_data(durations.dtype)[0])
    if own in ("months", "years"):  # which NumPy will not divide by a fixed length
        return durations / np.timedelta64(1, "M") * TIME_UNITS["months"] / TIME_UNITS[time_unit]
    return durations / np.timedelta64(1, "us") / TIME_UNITS[time_unit]
