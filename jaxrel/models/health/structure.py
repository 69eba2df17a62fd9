"""Which entries of a health model's matrices are given, and what those rule out."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool

from ...arrays import Given
from ...data import Events
from ...data.grades import grades_of
from ...data.kinds import FAILURE, INSPECTION, PAD, PM, REPLACE, START
from ...data.table import evolve, is_traced, library_of, refuse, with_labels
from ...errors import InputError
from ..base.parameters import Value, as_parameter, numbers_and_gaps

if TYPE_CHECKING:
    from .hidden_health import HiddenHealth

Possible = Bool[np.ndarray, "..."]


def free_where(free: Possible) -> Value:
    """A matrix with zeros in the other entries."""
    return as_parameter([[None if each else 0.0 for each in row] for row in free])


def generator_of(given: Given | str, states: int) -> Value:
    """Its diagonal follows from the rest, and is kept at zero."""
    if given is None or isinstance(given, str):
        return free_where(~np.eye(states, dtype=bool) if given is None else np.eye(states, k=1, dtype=bool))
    given = as_parameter(given)
    if (shape := numbers_and_gaps(given)[1].shape) != (states, states):
        raise InputError(f"generator must have shape {(states, states)}, not {shape}")
    if not isinstance(given, tuple):
        return library_of(given).where(np.eye(states, dtype=bool), 0.0, given)
    return as_parameter([[0.0 if i == j else row[j] for j in range(states)] for i, row in enumerate(given)])


def misreading_of(given: Given | str, states: int) -> Value:
    if not isinstance(given, str):
        return as_parameter(given)
    distance = np.abs(np.arange(states) - np.arange(states)[:, None])
    return as_parameter(np.eye(states)) if given == "exact" else free_where(distance <= 1)


def with_known_grades(names: tuple[str, ...], data: Events) -> Events:
    """A later export may lack some of the grades, which then have other positions."""
    own = data.labels.grades
    if not names or not own or own == names or is_traced(data.kind):
        return data
    places, grade = np.array([names.index(each) if each in names else -1 for each in own]), grades_of(data.kind)
    said = f"the grade is none of {', '.join(names)}, which the model knows"
    refuse((grade >= 0) & (places[grade] < 0), data.place, said, np.array(own)[grade])
    kind = np.where(grade >= 0, INSPECTION + places[grade], data.kind).astype(np.int8)
    return with_labels(evolve(data, kind=kind), grades=names)


def _possible(model: "HiddenHealth") -> tuple[Possible, ...]:
    """The first states; the moves within a wait, and within one that is not watched; and those of each kind of
    event."""
    values = {name: 1.0 * (each != 0) for name, each in model.given().items()}
    initial, jumps, failure, pm, readings = (np.asarray(each) > 0 for each in model._matrices(values, np))
    count = len(initial)
    events = np.concatenate([np.tile(np.eye(count, dtype=bool), (INSPECTION, 1, 1)), readings])
    events[FAILURE], events[PM], events[REPLACE] = failure, pm, initial
    unseen = jumps if model.repairs == "never" else jumps | failure
    return initial, *(np.linalg.matrix_power(each | events[PAD], count) for each in (jumps, unseen)), events


def refuse_impossible(model: "HiddenHealth", data: Events) -> None:
    """Name the first row of each unit that the given zeros rule out."""
    shapes = model.skeleton().space()
    one = all(isinstance(v, tuple) or np.ndim(v) <= len(shapes[name].shape) for name, v in model.values().items())
    if is_traced(data.gap, data.kind, data.offsets, model) or not one:
        return
    initial, waits, unseen, events = _possible(model)
    kind = np.asarray(data.kind)
    if events[np.unique(kind) if INSPECTION in data.kinds else sorted(data.kinds)].any(axis=2).all():
        return
    timed = (np.asarray(data.gap) > 0) | ((kind == FAILURE) & (data.resolution is not None))
    matrices = np.array([events, waits @ events, unseen @ events])
    which, lengths = timed * (1 + (kind == START)), np.diff(data.offsets)
    units, reached, bad = np.arange(data.size), np.tile(initial, (data.size, 1)), np.zeros(data.rows, bool)
    for place in range(data.longest):
        going = (lengths[units] > place) & reached.any(axis=1)
        units, reached = units[going], reached[going]
        rows = data.offsets[units] + place
        reached = np.any(reached[:, :, None] & matrices[which[rows], kind[rows]], axis=1)
        bad[rows] = ~reached.any(axis=1)
    final = "; with repair='never', only a replacement can follow a failure" * (model.repairs == "never")
    said = "after the unit's earlier rows this one is impossible, given the zeros that are fixed in the model"
    refuse(bad, data.place, f"{said}{final}. Mend the row, or free some entries")


def have_failed(data: Events) -> Bool[np.ndarray, "units"]:
    """Since they were last new."""
    rows, found = np.flatnonzero(np.isin(data.kind, (FAILURE, REPLACE))), np.zeros(data.size, bool)
    found[data.unit_of_rows()[rows]] = data.kind[rows] == FAILURE
    return found
