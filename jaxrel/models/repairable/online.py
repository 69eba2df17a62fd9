"""Following units as their events come in, and the paths of their hidden states."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from ...arrays import Numbers, Scalar
from ...data import Events
from ...data.calendar import assumed_rows, without_inspections
from ...data.events import EventRows
from ...data.kinds import CHANGE, END, FAILURE, INSPECTION, PAD, PM, REPLACE
from ...data.table import Layout, as_array, checked_amount, is_traced, library_of, refuse
from ...errors import InputError, check_count
from ...kernels import loops
from ..base.precision import as_key, precise
from .filtering import HiddenStates
from .paths import choose
from .units import Each, each_padded_unit, each_unit, has_units

KINDS = np.array([PAD, FAILURE, PM, REPLACE, END, INSPECTION])


class Belief(eqx.Module):
    """What is known of each unit now. It is a tree of arrays whose shapes `update` keeps, so it can be a loop's carry.

    Attributes:
        probabilities: Of each unit's states: its health; the causes of the gap in progress; or its possible last
            renewals, the latest first. A model with nothing hidden has one.
        age: The effective age in each state. With covariates, it is in the time of the average unit.
        merged: The probability that has had to share a state, once the `room` for renewals ran out. At 0 the belief
            is exact.
        factor: The mean of each unit's frailty; 1 without any.
        factor_variance: Its variance.
        loglik: Of each unit's events so far.
    """

    probabilities: Float[Array, "units states"]
    age: Float[Array, "units states"]
    merged: Float[Array, "units"]
    factor: Float[Array, "units"]
    factor_variance: Float[Array, "units"]
    loglik: Float[Array, "units"]
    _state: PyTree = eqx.field(repr=False)
    _covariates: Float[Array, "units covariates"] | None = eqx.field(repr=False)
    _resolution: float | None = eqx.field(static=True, repr=False)
    _model_name: str = eqx.field(static=True, repr=False)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


def _belief(model: Any, state: PyTree, loglik: Scalar, covariates: Array | None, resolution: float | None) -> Belief:
    shown = (jnp.asarray(each, loglik.dtype) for each in model.hidden_states().summary(state))
    return Belief(*shown, loglik, state, covariates, resolution, model.name)  # type: ignore[call-arg, arg-type]


def filter_rows(
    states: HiddenStates, rows: EventRows, layout: Layout, log_factor: Float[Array, "rows"] | None = None
) -> tuple[PyTree, Scalar]:
    """One unit's state after its rows, and their log-likelihood."""
    first, each = states.first(layout), (rows, () if log_factor is None else (log_factor,))
    state, terms = loops.scan(lambda state, own: _step(states, state, own[0], layout, *own[1]), first, each)
    return state, terms.sum()


def _step(
    states: HiddenStates, state: PyTree, row: EventRows, layout: Layout, *log_factor: Scalar
) -> tuple[PyTree, Scalar]:
    return choose(row.kind == PAD, (state, 0 * row.gap), states.update(state, row, layout, *log_factor))


@dataclasses.dataclass(frozen=True)
class _FromLog:
    room: int

    def __call__(self, model: Any, rows: EventRows, layout: Layout) -> Belief:
        model, layout = model.completed(), dataclasses.replace(layout, width=layout.width + 1 + self.room)
        covariates = None if rows.covariates is None else rows.covariates[jnp.maximum(jnp.sum(rows.kind != PAD) - 1, 0)]
        return _belief(model, *filter_rows(model.hidden_states(), rows, layout), covariates, layout.resolution)


def _chances(model: Any, rows: EventRows, layout: Layout) -> Float[Array, "states"]:
    return _FromLog(0)(model, rows, layout).probabilities


def chances_now(model: Any, log: Events) -> Float[Array, "units states"]:
    """The `probabilities` of a belief, from a program that logs of about one size share."""
    return each_padded_unit(model, _chances, log)


@precise
def _updated(model: Any, belief: Belief, event: dict[str, Array]) -> Belief:
    def one(model: Any, belief: Belief, gap: Scalar, kind: Array, cause: Array | None, grade: Array) -> Belief:
        model, tick, known = model.completed(), belief._resolution, jnp.isin(kind, KINDS)
        if grades := model.describe().grades:
            known &= (kind != INSPECTION) | ((grade >= 0) & (grade < len(grades)))
        kind = jnp.where(kind == INSPECTION, INSPECTION + grade if grades else END, kind)
        row = EventRows(gap, kind, None, cause, None, belief._covariates, None if tick is None else tick + 0 * gap)
        state, term = _step(model.hidden_states(), belief._state, row, Layout(1, resolution=tick))
        found = _belief(model, state, belief.loglik + term, belief._covariates, tick)
        # What a trace cannot refuse.
        spoilt = jnp.where((gap >= 0) & known & (term > -jnp.inf), 0.0, jnp.nan)
        return eqx.tree_at(
            lambda each: (each.probabilities, each.age, each.factor, each.loglik),
            found,
            replace_fn=lambda values: values + spoilt + 0 * belief.loglik,
        )

    event = {name: jnp.broadcast_to(values, belief.loglik.shape) for name, values in event.items()}
    gap, codes = (
        event["gap"],
        jax.tree.map(lambda v: v.astype(jnp.int8), (event["kind"], event.get("cause"), event["grade"])),
    )
    return jax.vmap(one, (0 if has_units(model, len(gap)) else None, 0, 0, 0, 0, 0))(model, belief, gap, *codes)


def _grade_positions(names: tuple[str, ...], grade: Numbers | str | None, inspected: np.ndarray) -> np.ndarray:
    """Numbers are the grades' own names where those are numbers, and otherwise their positions."""
    if not names or (grade is None and (is_traced(inspected) or not inspected.any())):
        return np.array(-1.0)
    numbers = [float(each) for each in names] if all(each.isdigit() for each in names) else list(range(len(names)))
    if is_traced(grade):
        found = sum((grade == each) * (n + 1) for n, each in enumerate(numbers)) - 1
    else:
        places = {each: n for keys in (numbers, names) for n, each in enumerate(keys)}
        found = np.vectorize(lambda each: places.get(each, -1), otypes=[float])(np.asarray(grade, object))
    if np.shape(found) in ((), inspected.shape) or not inspected.ndim:
        refuse(inspected & (found < 0), "unit {}".format, f"the grade is none of {', '.join(names)}")
    return found  # type: ignore[return-value]


def _likeliest(model: Any, rows: EventRows, layout: Layout) -> PyTree:
    return model.completed().hidden_states().path(rows, layout, None)


def _drawn(model: Any, rows: EventRows, layout: Layout, key: Array, unit: Scalar) -> PyTree:
    return model.completed().hidden_states().path(rows, layout, jax.random.fold_in(as_key(key), unit.astype(int)))


def as_given(values: Array, met: Events, log: Events) -> Array:
    """A value for each row of a log that a model has `met`, without the rows that it added."""
    if met.rows == log.rows or values.ndim < 2:
        return values
    columns = assumed_rows(met)[:, None] + np.arange(log.longest)
    if CHANGE in met.kinds:
        events = np.flatnonzero(met.kind != CHANGE)
        places = np.searchsorted(events, met.offsets[:-1, None]) + columns
        columns = np.append(events, met.rows + met.longest)[np.minimum(places, len(events))] - met.offsets[:-1, None]
    inside = columns < met.longest
    return library_of(values).where(inside, values[np.arange(log.size)[:, None], columns * inside], False)


class Online:
    """The pure functions with which users follow repairable units."""

    def _tracked(self) -> Any:
        if self.reads is not Events:  # type: ignore[attr-defined]
            raise InputError("only repairable units have a state to follow; this is a model of parts that fail once")
        return self

    def belief(self, log: Events, room: int = 32) -> Belief:
        """What is known of each unit at the end of its record. Pure.

        Args:
            log: The events so far.
            room: For `BrownProschan`, how many more possible renewals `update` can follow exactly. Past that, the two
                oldest share a state; an event costs in proportion to the states.

        Returns:
            The belief.
        """
        check_count("room", room, least=0)
        return each_unit(self._tracked(), _FromLog(room), log)

    def update(
        self,
        belief: Belief,
        gap: Numbers,
        kind: Numbers,
        cause: Numbers | None = None,
        *,
        grade: Numbers | str | None = None,
    ) -> Belief:
        """Take in one more event of each unit, at a cost that does not grow with its past. Pure.

        Args:
            belief: From `belief`, or from the update before.
            gap: The time since the unit's last event: one number, or one for each unit.
            kind: Likewise `jaxrel.FAILURE`, `jaxrel.PM`, `jaxrel.REPLACE` or `jaxrel.INSPECTION`; `jaxrel.END` for
                time that has passed without any; or 0 to leave a unit as it is.
            cause: Likewise a failure's recorded cause, as the number of a state from 0; or -1.
            grade: Likewise what an inspection read, as the log has it.

        Returns:
            The new belief. It is NaN for a unit whose event is impossible, or is bad and traced.
        """
        if not isinstance(belief, Belief):
            raise InputError(f"update takes the result of model.belief(log), not {type(belief).__name__}")
        if belief._model_name != self._tracked().name:
            raise InputError(f"this is a belief of {belief._model_name}, not of {self._tracked().name}")
        if not is_traced(kind) and (np.asarray(kind).dtype.kind not in "iuf" or not np.isin(kind, KINDS).all()):
            raise InputError(
                f"kind must be jaxrel.FAILURE, PM, REPLACE, INSPECTION or END, or 0; {str(kind)[:80]} is the code of "
                "no event"
            )
        if not is_traced(cause) and cause is not None and np.asarray(cause).dtype.kind not in "iu":
            raise InputError("cause must be the number of a state, from 0, or -1 if none was recorded")
        event = {"gap": checked_amount("gap", gap), "kind": as_array("kind", kind)}
        event["grade"] = _grade_positions(self._tracked().describe().grades, grade, event["kind"] == INSPECTION)
        event |= {} if cause is None else {"cause": as_array("cause", cause)}
        for name in (name for name, values in event.items() if values.shape not in ((), belief.loglik.shape)):
            raise InputError(f"{name} must be one number, or one for each of the {len(belief.loglik)} units")
        found = _updated(self._tracked(), belief, event)
        if cause is not None:
            unknown = library_of(found).isnan(found.loglik) & (event["cause"] >= belief.probabilities.shape[-1])
            refuse(unknown, "unit {}".format, "the cause is not below states")
        return found

    def most_likely_path(self, log: Events) -> PyTree:
        """The likeliest sequence of hidden states, by Viterbi's recursion. Pure.

        Args:
            log: The events.

        Returns:
            For each unit and row: the cause of the gap that it ends (-1 if none), its health once it is over, or
            whether its event was a renewal. A model that does not read inspections has no rows for them.
            With frailty, a pair: the unit's `factor` at the mode of its logarithm, and the `path` given that.
        """
        return self._by_row(each_unit(self._tracked(), _likeliest, log), log)

    def sample_paths(self, key: Array | int, log: Events) -> PyTree:
        """One draw of each unit's hidden states, given its whole history. Pure; `vmap` over keys gives more.

        Args:
            key: A JAX key, or a whole number.
            log: The events.

        Returns:
            As `most_likely_path`.
        """
        return self._by_row(each_unit(self._tracked(), _drawn, log, key=key, unit=Each(np.arange(log.size))), log)

    def _by_row(self, paths: PyTree, log: Events) -> PyTree:
        met = self._tracked().meet(log)[1]
        log = log if INSPECTION in met.kinds else without_inspections(log)
        return jax.tree.map(lambda values: as_given(values, met, log), paths)
