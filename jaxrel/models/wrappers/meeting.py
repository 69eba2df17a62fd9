"""A regression meets its data: terms are read, rows are split where covariates change, and the centre is found."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ...data import Data, Events, Lifetimes
from ...data.spells import CALENDAR, Spells, change_with_time, columns_at
from ...data.splitting import as_spells, changes_within, split_lives, split_log, weights_and_failures
from ...data.table import blanks_in, evolve, is_traced, library_of, refuse, value_names
from ...errors import InputError
from ..base.parameters import numbers_and_gaps
from .centring import centred
from .design import Place, levels_of
from .terms import parse

if TYPE_CHECKING:
    from .regression import Regression

R = TypeVar("R", bound="Regression")
NO_READING = (
    "has no reading by then, and a later one cannot stand in. Add one, or leave out the time before each unit's first "
    "reading with unmatched='drop' (--unmatched drop)"
)


def _parsed(model: R, names: list[str], data: Data) -> R:
    def is_column(text: str) -> bool:
        if text in names:
            return True
        # Spelling ignores marks, but "load>5" is not the column "load 5", nor "season()" the column "season".
        key = data.labels.spelling(text)
        return key is not None and not text.endswith("()") and not (set(text) - set(key)) & set("<>=!*")

    terms = parse(model.covariates, is_column)
    return evolve(model, parsed=tuple(tuple(map(tuple, term)) for term in terms))


def meet_arrays(model: R, data: Data, arrays: Mapping[str, np.ndarray]) -> tuple[R, Data]:
    """For columns that may be traced."""
    if first := not model.levels:
        model = _parsed(model, list(arrays), data)
        model = evolve(model, levels=tuple({each[0]: () for term in model.parsed for each in term}.items()))
    if any(each.function == "factor" and first for each in model._design.variables):
        raise InputError("the levels of a factor cannot be read from traced columns; first call model.meet(data)")
    matrix = model._design.matrix_of_arrays(arrays)
    if first and model.network is not None:
        model = evolve(model, reference=(0.0,) * matrix.shape[1])
    elif first:
        counts = data.count if isinstance(data, Lifetimes) else None
        mean = library_of(matrix).average(matrix, axis=0, weights=counts)
        model = evolve(model, met_traced=True, traced_reference=mean)
    return model, evolve(data, covariates=matrix - library_of(model._origin).asarray(model._origin))


def _place_of(data: Data, spells: Spells, changing: bool) -> Place:
    def place(n: int) -> str:
        unit, names = spells.unit[n], data.labels.columns.get("unit")
        if isinstance(data, Events):
            where = f"unit {data.units[unit]}"
        else:
            named = changing and names is not None and names.codes[unit] >= 0
            where = f"unit {value_names(names.values)[names.codes[unit]]}" if named else data.place(unit)  # type: ignore[union-attr]
        return f"{where}, from age {spells.start[n]:g}" if changing else where

    return place


def _spells(model: "Regression", data: Data, names: list[str]) -> Spells:
    traced = is_traced(data.time, data.failed) if isinstance(data, Lifetimes) else is_traced(data.gap, data.kind)
    if not traced:
        return as_spells(data, names, unwatched=model.effect == "time")
    if change_with_time(data, names) or data.labels.part is not None:
        raise InputError("rows cannot be split at traced times; trace those of model.meet(data)[1]")
    units = np.arange(data.size)
    return Spells(units, units, 0.0 * units, 0.0 * units, units >= 0, {n: data.labels.column(n) for n in names})


def _weights_and_failures(data: Data, spells: Spells, changing: bool) -> tuple[np.ndarray, np.ndarray]:
    if is_traced(data.counts if isinstance(data, Events) else data.count):
        raise InputError("traced counts cannot centre the covariates; first call model, _ = model.meet(data)")
    if is_traced(data.failed if isinstance(data, Lifetimes) else data.kind):
        return data.counts, np.ones(data.size)  # any may have failed
    return weights_and_failures(data, spells, changing)


def _centred(
    model: R, spells: Spells, matrix: np.ndarray, weights: np.ndarray, failures: np.ndarray, varies: bool
) -> R:
    if model.network is not None:
        return evolve(model, reference=(0.0,) * matrix.shape[1])
    design, sparing = model._design, numbers_and_gaps(model.coefficient)[1] * (1 if model.effect == "time" else -1)
    model.slots()  # which refuses coefficients of the wrong number
    # Time at a level where nothing fails still ages a unit, and so shows in its later failures.
    sparing = np.broadcast_to(sparing * (not (varies and model.effect == "time")), len(design.entries))
    seen = slice(None) if spells.watched.all() else spells.watched
    found = centred(matrix[seen], weights[seen], failures[seen], model.term_names, sparing)
    crossed = dict.fromkeys(each for entry in design.entries if len(entry.factors) > 1 for each in entry.factors)
    means = [
        (each.name, np.average(design.values_of(each, spells.columns)[seen], weights=weights[seen])) for each in crossed
    ]
    settled = {name: tuple(each.tolist()) for name, each in found._asdict().items()}
    return evolve(model, **settled, means=tuple((name, float(mean)) for name, mean in means))


def meet_table(model: R, data: Data) -> tuple[R, Data]:
    if first := not model.levels:
        model = _parsed(model, data.labels.column_names, data)
    variables = model._design.variables
    names = model._design.columns
    changing, spells = change_with_time(data, names), _spells(model, data, names)
    place = _place_of(data, spells, changing)
    for name, cells in spells.columns.items():
        blank = blanks_in(cells)
        if blank.any():  # once for each unit
            blank[1:] &= ~blank[:-1] | (spells.unit[1:] != spells.unit[:-1])
        refuse(blank, place, f"covariate {name!r} {NO_READING}")
    if first:
        weights, failures = _weights_and_failures(data, spells, changing)
        levels = {each.text: levels_of(each, spells.columns[each.column], failures, place) for each in variables}
        model = evolve(model, levels=tuple(levels.items()))
    spells = spells._replace(columns=model._design.checked(spells.columns, place))
    matrix = model._design.matrix(spells.columns, len(spells.unit))
    if first:
        owner = spells.unit if data.labels.part is None else data.labels.part[spells.unit]
        model = _centred(model, spells, matrix, weights, failures, changes_within(matrix, owner))
        del weights, failures
    if model.met_traced:
        return model, evolve(data, covariates=matrix - model.traced_reference)
    matrix -= np.array(model.reference)
    spells = spells._replace(columns={})
    if isinstance(data, Lifetimes):
        split = changing or data.labels.part is not None
        if split and data.limit is not None:
            raise InputError("covariates after a failure are unknown, so with a limit they must not change")
        return model, split_lives(data, spells, matrix) if split else evolve(data, covariates=matrix, part=None)
    if not changing:
        return model, evolve(data, covariates=matrix)
    now = data.unit_ends() if data.labels.reach is None else data.labels.reach
    latest = model._design.matrix(columns_at(data, names, np.arange(data.size), now), data.size) - model.reference
    return model, evolve(split_log(data, spells, matrix), covariates=np.nan_to_num(latest))


def can_be_read_again(model: "Regression", data: Data) -> bool:
    """Whether a table still has the columns, or the calendar, that its covariates came from."""
    return bool(data.labels.column_names) or (data.labels.today is not None and CALENDAR in model._design.columns)


def changing_columns(model: "Regression", data: Data) -> list[str]:
    """Those, other than the calendar, that have more than one value for some unit of data that the model has met."""
    names = [name for name in model._design.columns if name != CALENDAR and data.labels.spelling(name) is not None]

    def by_spell(name: str) -> bool:
        if (part := data.labels.part) is None:
            return False
        codes, values, _ = data.labels.cells(name)
        return changes_within((values[codes] if values.dtype.kind == "f" else codes)[:, None], part)

    return [name for name in names if change_with_time(data, [name]) or by_spell(name)]
