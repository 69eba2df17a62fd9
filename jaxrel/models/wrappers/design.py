"""From terms and columns to a matrix with a column for each coefficient."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...arrays import Amount, Numbers
from ...data.clock import TIME_UNITS
from ...data.columns import MOST_LEVELS
from ...data.spells import CALENDAR
from ...data.table import (
    Cells,
    Column,
    Measurements,
    as_array,
    is_everything,
    is_traced,
    library_of,
    plain_name,
    refuse,
    value_names,
)
from ...errors import InputError
from .terms import Term, Variable

Levels = tuple[
    tuple[str, tuple[str, ...]], ...
]  # by a variable's text: its values, the reference first; () for numbers
Place = Callable[[int], str]
Setting = Mapping[str, Numbers | str]


class Factor(NamedTuple):
    """A variable as one column of numbers: for text, whether it is at one level; for a season, one wave."""

    variable: Variable
    part: str | None = None

    @property
    def is_level(self) -> bool:
        return self.part is not None and self.variable.function != "season"

    @property
    def name(self) -> str:
        return f"{self.variable.column}={self.part}" if self.is_level else self.part or self.variable.text


class Entry(NamedTuple):
    """What one coefficient multiplies."""

    term: Term
    factors: tuple[Factor, ...]

    @property
    def name(self) -> str:
        return ":".join(each.name for each in self.factors)


def text_of(term: Term) -> str:
    return ":".join(each.text for each in term)


def _is_text(cells: Cells) -> bool:
    return isinstance(cells, Column) and cells.values.dtype.kind in "UO"


def numbers_in(cells: Cells, name: str) -> Float[np.ndarray, "rows"]:
    if isinstance(cells, Measurements) and cells.codes[0] == 0 and is_everything(cells.codes, len(cells.values)):
        return cells.values
    if _is_text(cells):
        raise InputError(f"covariate {name!r} must hold finite numbers, but has text, such as {str(cells[1][-1])!r}")
    return (
        np.append(cells.values, np.nan)[cells.codes] if isinstance(cells, Column) else cells.astype(float, copy=False)
    )


def _coded(cells: Cells) -> Column:
    if type(cells) is Column:
        return cells
    values = numbers_in(cells, "")
    distinct, codes = np.unique(values, return_inverse=True)
    return Column(np.where(np.isnan(values), -1, codes), distinct[~np.isnan(distinct)])


def _present(column: Column, where: np.ndarray | slice = slice(None)) -> list[str]:
    values = column.values[np.bincount(column.codes[where] + 1, minlength=len(column.values) + 1)[1:] > 0]
    return sorted(values.tolist()) if _is_text(column) else value_names(np.sort(values)).tolist()


def levels_of(variable: Variable, cells: Cells, failures: Float[np.ndarray, "rows"], place: Place) -> tuple[str, ...]:
    if variable.function != "factor" and (variable.function or not _is_text(cells)):
        return ()
    name, column = variable.column, _coded(cells)
    if len(levels := _present(column)) == 1:
        raise InputError(f"covariate {name!r} is constant, so its effect cannot be told from the scale")
    words = [level for level in levels if not level.lstrip("+-").replace(".", "").replace(",", "").isdigit()]
    if not variable.function and 2 * len(words) < len(levels) and len(levels) > 2:
        odd = "or its decimal mark is unclear (decimal=)"
        if words:
            odd = (
                f"such as {words[0]!r} ({place(int(np.argmax((column.values == words[0])[column.codes])))}). Blank "
                "those"
            )
        advice = f"; or for levels, write factor({name})" * (len(levels) <= MOST_LEVELS)
        raise InputError(f"covariate {name!r} holds numbers, but also text, {odd}{advice}")
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"covariate {name!r} is text with {len(levels)} values; at most {MOST_LEVELS} can be fitted. Group them, "
            f"or let them differ at random with Frailty (--frailty)"
        )
    # Others are measured from the first level, so it must be one whose life can be told.
    failing = _present(column, failures > 0) or levels
    first = level_named(variable, variable.argument, levels) if variable.argument else failing[0]
    if first not in failing:
        raise InputError(f"{variable.text}: nothing has failed with {name}={first}, so it cannot be the reference")
    return (first, *(level for level in levels if level != first))


def level_named(variable: Variable, value: object, levels: tuple[str, ...] | list[str]) -> str:
    text = str(value).removesuffix(".0") if str(value) not in levels else str(value)
    if text not in levels:
        raise InputError(f"{variable.column} must be one of {', '.join(levels)}")
    return text


def years_of(date: object) -> float:
    """Since 1970."""
    try:
        return float(np.datetime64(str(date), "us").astype(np.int64) / TIME_UNITS["years"])
    except ValueError:
        raise InputError(f"date must be written as 2024-01-31, not {date!r}") from None


@dataclass(frozen=True)
class Design:
    """Eyring's law adds a last column, the log of the absolute temperature, whose coefficient is known."""

    terms: tuple[Term, ...]
    levels: Levels

    @functools.cached_property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(each for term in self.terms for each in term))

    @functools.cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(each.column for each in self.variables))

    def levels_in(self, variable: Variable) -> tuple[str, ...]:
        return dict(self.levels)[variable.text]

    def _entries_of(self, term: Term) -> Iterator[Entry]:
        """A factor needs its reference level too, if the rest of its term is not in the model by itself."""
        parts, complete = [], True
        for variable in term:
            levels, rest = self.levels_in(variable), set(term) - {variable}
            contrasted = not rest or any(set(each) == rest for each in self.terms)
            complete &= bool(levels) and not contrasted
            own = variable.waves() if variable.function == "season" else levels[contrasted:] or (None,)
            parts.append([Factor(variable, each) for each in own])
        return (Entry(term, each) for each in itertools.islice(itertools.product(*parts), complete, None))

    @functools.cached_property
    def entries(self) -> list[Entry]:
        return [entry for term in self.terms for entry in self._entries_of(term)]

    @functools.cached_property
    def eyring(self) -> Variable | None:
        return next((term[0] for term in self.terms if len(term) == 1 and term[0].function == "eyring"), None)

    @property
    def width(self) -> int:
        return len(self.entries) + (self.eyring is not None)

    def _each_column(self, value_of: Callable[[Factor], Amount], numbers: Callable[[str], Amount]) -> Iterator[Amount]:
        yield from (functools.reduce(operator.mul, map(value_of, entry.factors)) for entry in self.entries)
        if self.eyring is not None:
            kelvins = self.eyring.kelvins(numbers(self.eyring.column))  # type: ignore[arg-type]
            yield library_of(kelvins).log(kelvins)

    def checked(self, columns: Mapping[str, Cells], place: Place) -> dict[str, Cells]:
        """Refuses values that cannot be, or that the model has not met. Numbers come back as plain arrays."""
        columns = dict(columns)
        for variable in self.variables:
            name, cells, levels = variable.column, columns[variable.column], self.levels_in(variable)
            if levels:
                for unknown in sorted(set(_present(_coded(cells))) - set(levels)):
                    raise InputError(f"covariate {name!r} has the value {unknown!r}, which the model was not fitted to")
                continue
            bad, cause = variable.impossible(values := numbers_in(cells, name))
            refuse(bad, place, f"covariate {name!r} {cause}", values)
            if variable.function:
                refuse(np.isinf(values), place, f"covariate {name!r} must hold finite numbers", values)
            columns[name] = values
        return columns

    def values_of(self, factor: Factor, columns: Mapping[str, Cells]) -> Float[np.ndarray, "rows"]:
        cells = columns[factor.variable.column]
        if not factor.is_level:
            return factor.variable.of(numbers_in(cells, factor.variable.column), factor.part)
        codes, values, _ = _coded(cells)
        return np.append(value_names(values) == factor.part, np.nan)[codes]

    def matrix(self, columns: Mapping[str, Cells], rows: int) -> Float[np.ndarray, "rows width"]:
        """NaN where a value is blank."""
        matrix = np.empty((self.width, rows)).T  # column by column, as it is filled and summed
        found = self._each_column(lambda each: self.values_of(each, columns), lambda n: numbers_in(columns[n], n))
        for n, values in enumerate(found):
            matrix[:, n] = values
        return matrix

    def matrix_of_arrays(self, arrays: Mapping[str, np.ndarray]) -> Float[np.ndarray, "rows width"]:
        """From columns that may be traced, and so cannot be checked."""

        def numbers(name: str) -> np.ndarray:
            if name not in arrays:
                raise InputError(
                    f"there is no column of numbers {name!r}; the data have: {', '.join(arrays)}. For a text column, "
                    "or one that changes, let the model meet the whole table first: model.meet(data)"
                )
            return arrays[name]

        def value_of(factor: Factor) -> np.ndarray:
            if not factor.is_level:
                return factor.variable.of(numbers(factor.variable.column), factor.part)
            if factor.variable.column in arrays:
                return 1.0 * (arrays[factor.variable.column] == float(factor.part or 0))
            return numbers(factor.name)

        return library_of(arrays).stack(list(self._each_column(value_of, numbers)), axis=1)

    # ---- at stated conditions

    def spelled(self, setting: Mapping[str, object]) -> dict:
        """With the columns' own names as keys. The calendar goes by "date"."""
        known = {plain_name("date" if name == CALENDAR else name): name for name in self.columns}
        for name in (name for name in setting if name not in self.columns and plain_name(name) not in known):
            listed = ", ".join("date" if each == CALENDAR else each for each in self.columns)
            raise InputError(f"{name!r} is not a covariate; they are {listed}")
        return {name if name in self.columns else known[plain_name(name)]: each for name, each in setting.items()}

    def number(self, column: str, value: Numbers | str) -> np.ndarray:
        number = as_array(column, years_of(value) if column == CALENDAR else value)
        for variable in (each for each in self.variables if each.column == column and not is_traced(number)):
            bad, cause = variable.impossible(number)
            if np.any(bad):
                raise InputError(f"{column} {cause} ({number[bad].flat[0]:g})")
        return number

    def offsets(self, setting: Setting, reference: tuple[float, ...], means: Mapping[str, float]) -> list[Amount]:
        """Each column's distance from the `reference`. What is left out of a product is at one of the `means`."""
        setting = self.spelled(setting)

        def value_of(factor: Factor) -> Amount:
            variable = factor.variable
            if variable.column not in setting:
                return means.get(factor.name, np.nan)
            if factor.is_level:
                return float(level_named(variable, setting[variable.column], self.levels_in(variable)) == factor.part)
            return variable.of(self.number(variable.column, setting[variable.column]), factor.part)

        found = self._each_column(value_of, lambda name: self.number(name, setting.get(name, np.nan)))
        terms = [*(entry.term for entry in self.entries), *[(self.eyring,)] * (self.eyring is not None)]
        given = [any(each.column in setting for each in term) for term in terms]  # type: ignore[union-attr]
        return [value - origin if own else 0.0 for value, origin, own in zip(found, reference, given, strict=True)]


@functools.lru_cache(maxsize=256)
def design_of(terms: tuple[tuple[tuple[str, ...], ...], ...], levels: Levels) -> Design:
    """From plain tuples, as a model keeps and saves them."""
    return Design(tuple(tuple(Variable(*each) for each in term) for term in terms), levels)
