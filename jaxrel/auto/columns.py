"""Which of a table's columns may drive its failures, and the terms to try for each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data import Data, Events, Lifetimes, failures_in
from ..data.exposure import Exposure
from ..data.table import WINDOWS_OF, Cells, Column, blanks_in, plain_name, value_names
from ..errors import InputError
from ..models.wrappers.terms import parse
from .screening import Terms, levels, standardized

MOST_COLUMNS, MOST_LEVELS, FEW_VALUES = 60, 100, 8
HEAT = {"celsius", "kelvin", "kelvins", "fahrenheit", "temp", "temperature", "degc", "degf", "degk", "oven"}
LOAD = {"volt", "volts", "voltage", "kv", "kilovolts", "stress", "load", "pressure", "psi", "ksi", "mpa", "current"}
LOAD |= {"amps", "force", "torque", "rpm", "strain"}


class Form(NamedTuple):
    """One way for a column to act."""

    column: str
    term: str  # as `covariates=` takes it
    values: Terms


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(ordered := np.sort(values), values) + np.searchsorted(ordered, values, side="right")


def _moves_with(values: np.ndarray, other: np.ndarray) -> bool:
    with np.errstate(invalid="ignore", divide="ignore"):
        return bool(abs(np.corrcoef(_ranks(values), _ranks(other))[0, 1]) > 0.97)


def _is_an_outcome(data: Data, name: str, column: Column) -> str:
    """What is written down after the failures would seem to explain them."""
    codes, count, numbers = column.codes, len(column.values), column.values.dtype.kind not in "UO"
    if isinstance(data, Events):
        tallies = numbers and count > 3 and data.size > 9 and _moves_with(column.values[codes], data.failures)
        return "it follows the count of failures" * bool(tallies)
    if numbers and count > 2 * FEW_VALUES and _moves_with(column.values[codes], data.unit_ends()):
        return "it is another measure of age"
    ended, going = (np.bincount(codes, each, count) > 0 for each in (data.failed, ~data.failed))
    apart = data.failed.any() and not data.failed.all() and not np.any(ended & going)
    return "it records the outcome" * bool(apart and count <= FEW_VALUES + 2 and not (numbers and _is_a_stress(name)))


def _is_a_stress(name: str) -> bool:
    return bool(set(plain_name(name).split()) & (HEAT | LOAD))


def _obstacle(data: Data, name: str) -> str:
    if (column := data.labels.columns.get(name)) is None:
        return ""
    if column.varies_in is not None:
        costly = "cost" in plain_name(name).split()
        return "it varies within a unit" + f"; to tally it, give --cost {name}" * costly
    if blanks := np.count_nonzero(column.codes < 0):
        return f"it is blank for {blanks:,} of {data.size:,}"
    return _is_an_outcome(data, name, column)


def _is_a_label(data: Data, name: str) -> bool:
    """Whether it has one value for all, or the units' own names."""
    if (column := data.labels.columns.get(name)) is None or column.varies_in is not None:
        return False
    if isinstance(data, Events):
        named: Column | None = Column(np.arange(data.size), data.units)
    else:
        named = data.labels.columns.get("unit")
    if len(column.values) <= 1 or named is None or len(named.values) != len(column.values):
        return not len(column.values) or (len(column.values) == 1 and column.codes.min() == 0)
    return np.array_equal(*(value_names(each.values)[each.codes] for each in (column, named)))


def usable_columns(data: Data, wanted: Sequence[str] | None) -> tuple[list[str], dict[str, str]]:
    """Those to try; and why each of the others cannot be."""
    labels = data.labels
    names = [
        each for each in dict.fromkeys(labels.column_names) if each not in ("unit", WINDOWS_OF, labels.cause_column)
    ]
    for name in (name for name in wanted or () if labels.spelling(name) is None):
        raise InputError(f"there is no column {name!r}; the data have: {', '.join(names) or 'none'}")
    names = (
        [name for name in names if not _is_a_label(data, name)]
        if wanted is None
        else list(dict.fromkeys(labels.spelling(name) or "" for name in wanted))
    )
    obstacles = {name: why for name in names if (why := _obstacle(data, name))}
    usable = [name for name in names if name not in obstacles]
    return usable[:MOST_COLUMNS], obstacles | dict.fromkeys(usable[MOST_COLUMNS:], f"only {MOST_COLUMNS} are tried")


def _terms_for(data: Data, name: str, distinct: np.ndarray, zeros: float) -> list[str]:
    """Of a column of numbers, which has this share of `zeros`."""
    words, low, high = set(plain_name(name).split()), distinct[0], distinct[-1]
    if isinstance(data, Lifetimes) and name in data.labels.columns and len(distinct) <= 2 * FEW_VALUES:
        if words & HEAT and low > -273:
            return [f"arrhenius({name})"]
        if words & LOAD and low > 0:
            return [f"inverse_power({name})"]
    if len(distinct) > 2 and low == 0 and zeros > 0.7:
        return [f"{name}>0"]
    straight = f"log({name})" if low > 0 and high > 20 * low and len(distinct) > 2 else name
    codes = 2 < len(distinct) <= 3 * FEW_VALUES and not np.any(distinct % 1) and name in data.labels.columns
    return [straight, *[f"factor({name})"] * bool(codes and 3 * len(distinct) <= data.counts.sum())]


def forms_of(data: Data, points: Exposure, name: str) -> list[Form] | str:
    """Or why it has none."""
    cells: Cells = points.columns[name]
    if blanks_in(cells).any():
        return "some time at risk has no reading of it"
    if isinstance(cells, Column) and cells.values.dtype.kind in "UO":
        if (count := len(np.unique(cells.codes))) == 1:
            return "it has one value"
        if count > min(MOST_LEVELS, max(FEW_VALUES, failures_in(data) / 4)) or 2 * count > data.counts.sum():
            return f"it has {count:,} values, which are too many for these data"
        return [Form(name, name, levels(cells.codes))]
    values = np.asarray(cells.values[cells.codes] if isinstance(cells, Column) else cells, float)
    if len(distinct := np.unique(values)) == 1 or not np.isfinite(distinct).all():
        return "it has one value" if len(distinct) == 1 else "it has infinite values"
    forms = []
    for term in _terms_for(data, name, distinct, np.average(values == 0, weights=points.time)):
        variable = parse([term], name.__eq__)[0][0]
        own = levels(values) if variable.function == "factor" else standardized(points, variable.of(values))
        forms.append(Form(name, term, own))
    return forms
