"""From a model's drawn rows to a table."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...data import Data, Events, Lifetimes, Rows
from ...data.calendar import as_recorded
from ...data.events import EventRows
from ...data.kinds import FAILURE, INSPECTION, PAD
from ...data.packing import round_up
from ...data.table import evolve, is_traced
from ...errors import InputError, check_count, check_limit
from ...runtime.compiling import jit
from .plans import EventPlan, LifePlan, Plan, check_rows
from .precision import dynamic, under_transformation

if TYPE_CHECKING:
    from .model import Model


def first_capacity(plan: Plan) -> int:
    """Rows to allow each unit at first: exact if every stop is a failure or falls on one."""
    if not isinstance(plan, EventPlan):
        return 0
    timed = is_traced(plan.gap) or np.any(plan.gap > 0)
    return round_up(4 * plan.kind.shape[-1] + 28) if timed else plan.kind.shape[-1]


def overflowed(rows: Rows) -> bool:
    """Simulators mark a unit that did not fit into its rows by a NaN last gap."""
    return isinstance(rows, EventRows) and bool(np.isnan(np.asarray(rows.gap)[..., -1]).any())


def larger_capacity(capacity: int, units: int) -> int:
    check_limit("events in a unit", 4 * capacity * max(1, units // 32), "The simulated units fail too often.")
    return 4 * capacity


def with_room(draw: Callable[[int], list[Rows]], plans: Plan, units: int) -> Rows:
    """The chunks that `draw` gives, end to end, at the least capacity that holds every unit."""
    capacity = first_capacity(plans)
    while any(map(overflowed, parts := draw(capacity))):
        capacity = larger_capacity(capacity, units)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _as_a_clock_shows(gap: Float[np.ndarray, "... rows"], tick: float) -> Float[np.ndarray, "... rows"]:
    """A unit's birth within a tick comes from its gaps' last digits, so that batches can be cut anywhere."""
    phase = np.frexp(np.sum(np.sqrt(gap), axis=-1, keepdims=True))[0] * 2**24 % 1
    return tick * np.diff(np.floor(np.cumsum(gap, axis=-1) / tick + 1e-6 + (1 - 2e-6) * phase), prepend=0.0)


def assemble(rows: Rows, plan: Plan, resolution: float | None = None) -> Data:
    """One table from drawn rows, with any leading axes (replications) run together."""
    traced = is_traced(rows)
    if not traced:
        rows = jax.tree.map(lambda v: np.asarray(v, float if jnp.issubdtype(v.dtype, jnp.floating) else None), rows)
    covariates = None if plan.covariates is None else plan.covariates.reshape(-1, plan.covariates.shape[-1])
    if not isinstance(rows, EventRows):
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1), rows._replace(covariates=None))
        columns = {"time": flat.time, "failed": flat.failed, "entry": flat.entry, "upper": flat.upper}
        assert isinstance(plan, LifePlan)
        batch = None if plan.batch is None else plan.batch.reshape(-1)
        return evolve(Lifetimes(1.0), **columns, cause=flat.cause, covariates=covariates, batch=batch)
    if resolution is not None:
        rows = rows._replace(gap=_as_a_clock_shows(np.asarray(rows.gap), resolution))  # type: ignore[arg-type]
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[rows.gap.ndim :]), rows)
    offsets = np.arange(0, len(flat.gap) + 1, rows.gap.shape[-1])
    if not traced and not np.all(used := flat.kind != PAD):
        offsets = np.append(0, np.cumsum(used.reshape(len(offsets) - 1, -1).sum(axis=1)))
        flat = jax.tree.map(lambda leaf: leaf[used], flat)
    assert isinstance(plan, EventPlan)
    kinds = frozenset([FAILURE, *np.unique(np.minimum(plan.kind, INSPECTION)).tolist()]) - {PAD}
    return evolve(
        Events(flat.gap, flat.kind, offsets, flat.cause, kinds=kinds, resolution=resolution),
        covariates=covariates,
        row_covariates=flat.covariates,
    )


@jit
def _draw(model: "Model", key: Array, plan: Plan, capacity: int) -> Rows:
    return model.completed().draw(key, plan, capacity)


def simulate(model: "Model", key: Array | int, args: tuple, design: dict, like: Data | None) -> Data:
    if isinstance(key, int | np.integer):
        with jax.enable_x64(jax.enable_x64.value or not under_transformation()):
            return simulate(model, jax.random.key(key), args, design, like)
    model, like = (model, None) if like is None else model.meet(like)
    model.require_filled()
    capacity = design.pop("max_events", None)
    if like is not None and (args or design):
        raise InputError("give either like or a design, not both")
    plan = model.plan(*args, **design) if like is None else model.design_like(like)
    if capacity is not None:
        check_count("max_events", capacity)
    capacity = capacity or first_capacity(plan)
    check_rows(len(plan[0]), max(capacity, 1))
    rows = _draw(dynamic(model), key, plan, capacity)
    while not is_traced(rows) and overflowed(rows):
        capacity = larger_capacity(capacity, len(plan[0]))
        rows = _draw(dynamic(model), key, plan, capacity)
    data = as_recorded(assemble(rows, plan))
    if like is None:
        return data
    labels = evolve(like.labels, lines=None, costs=None, reach=None, reading="", cautions=())
    if isinstance(like, Lifetimes):  # counts are drawn as single parts, so its columns no longer line up
        labels = evolve(labels, columns={}, conditions=(), origin=None, part=None, resumes=None, claims=None)
    return evolve(data, labels=labels)
