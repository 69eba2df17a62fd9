"""Costs and hours as users give them: by kind of asset, by job, and by unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ..data import Data
from ..data.table import Index, checked_amount, refuse
from ..errors import InputError
from .failures import ACTS

Amounts = Any  # a number, a column's name or an array by unit; or a dict of those by job; or a dict of those by kind


def of_kind(name: str, value: Amounts, kind: str | None, kinds: list[str | None]) -> Amounts:
    if not isinstance(value, Mapping) or (value.keys() <= ACTS.keys() and not value.keys() <= set(kinds)):
        return value
    named = {str(key): each for key, each in value.items()}
    for key in named.keys() - set(kinds):
        known = ", ".join([*filter(None, kinds), *ACTS])
        raise InputError(f"{name} is given for {key!r}, which is neither a kind of asset nor a job; there are {known}")
    if kind not in named:
        raise InputError(f"{name} is not given for {kind!r}")
    return named[kind]


def by_row(name: str, value: Amounts, data: Data, rows: Index, wanted: np.ndarray) -> Float[np.ndarray, "rows"]:
    """For these `rows` of the fit's data. A column may be blank where it is not `wanted`."""
    if isinstance(value, Mapping):
        raise InputError(f"{name} is the same for every job")
    if isinstance(value, str):
        codes, values, _ = data.labels.column(value) if value not in data.labels.columns else data.labels.columns[value]
        if values.dtype.kind not in "fiu":
            raise InputError(f"{name}: the column {value!r} must have one number for each unit")
        found = np.where(codes >= 0, np.append(values, 0)[codes], np.nan)[rows]
        refuse(
            wanted & ~(found >= 0),
            lambda n: f"{name} of row {rows[n]} of the fit's data",
            f"{value} is blank, or negative",
        )
        return np.nan_to_num(found)
    if (found := checked_amount(name, value)).shape not in ((), (data.size,)):
        raise InputError(
            f"{name} must be one number, a column, or one for each of the data's {data.size:,} units or rows"
        )
    return np.broadcast_to(found, data.size)[rows]


def limits_of(name: str, value: Amounts, periods: int) -> Float[np.ndarray, "periods"]:
    if value is None:
        return np.full(periods, np.inf)
    if np.shape(value) not in ((), (periods,)):
        raise InputError(f"{name} must be one number for every period, or a list with one for each of the {periods}")
    endless = np.equal(value, np.inf)
    return np.broadcast_to(np.where(endless, np.inf, checked_amount(name, np.where(endless, 0, value))), periods)
