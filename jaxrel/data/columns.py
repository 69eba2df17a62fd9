"""Columns have two forms. As `Labels` they are constants of a trace; as arrays in `columns` they are inputs."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from ..arrays import Numbers
from .table import Column, as_array, evolve, is_traced

T = TypeVar("T", bound=Any)
Arrays = dict[str, Float[np.ndarray, "units"]]
MOST_LEVELS = 100  # of a text column that is a covariate


def split_columns(columns: Mapping[str, Numbers] | None) -> tuple[dict[str, Column], Arrays]:
    """Those that are concrete, and those that are traced."""
    given = (columns or {}).items()
    traced = {name: as_array(name, values).reshape(-1) for name, values in given if is_traced(values)}
    return {name: Column.of(values) for name, values in given if name not in traced}, traced


def as_arrays(data: Any) -> Arrays:
    """Each column with a value for every unit. Text gives a column of 0 and 1 for each value: "site=north"."""
    found = {}
    for name, (codes, values, varies_in) in data.labels.columns.items():
        if varies_in is not None or codes.min() < 0:
            continue
        if values.dtype.kind in "fiub":
            found[name] = values[codes].astype(float)
        elif len(values) <= MOST_LEVELS:
            found |= {f"{name}={value}": (codes == code).astype(float) for code, value in enumerate(values)}
    return found | dict(data.columns or {})


def with_columns_as_labels(data: T) -> T:
    """Unless they are traced."""
    if data.columns is None or is_traced(data.columns):
        return data
    columns = {**data.labels.columns, **split_columns(data.columns)[0]}
    return evolve(data, columns=None, labels=evolve(data.labels, columns=columns))
