"""The expected information of independent lives, by quadrature over the model's own likelihood.

For a part watched from `entry` to `until`, with score s, density f and survival R,

    I = ∫ s(t) s(t)' f(t) dt + R(until) s(until) s(until)'.

The integral is taken in log age, where the singularity at age 0 is a tail that dies out, by tanh-sinh panels between
quantiles of the life and of every law inside it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..arrays import Scalar
from ..data.kinds import START
from ..data.lifetimes import LifeRows
from ..data.table import Layout
from ..fitting.problem import Flat
from ..models.base.model import Model
from ..models.base.precision import precise
from ..solvers.space import EDGES, Domain, Space

Information = Float[Array, "entries entries"]
Entries = Bool[Array, "entries"]

# A tanh-sinh rule on (0, 1). Every other node makes a coarser rule, which checks it.
_STEPS = np.arange(-28, 29) / 8
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi / 32 * np.cosh(_STEPS) / np.cosh(np.pi / 2 * np.sinh(_STEPS)) ** 2
_COARSE = 2.0 * (np.arange(len(_STEPS)) % 2 == 0)
# Cumulative hazards at which panels meet. The early ones shrink with a short test.
EARLY, LATE = (1e-20, 1e-9, 1e-4, 0.013, 0.17, 0.9), (2.9, 7.3, 17.0)
PARTS_AT_ONCE = 16


class Watch(NamedTuple):
    """How parts are observed."""

    until: Float[Array, "*parts"]
    entry: Float[Array, "*parts"] | None
    recorded: Float[Array, "*parts"] | None  # the chance that a failure's cause is recorded


def thresholds(model: Model) -> Bool[np.ndarray, "entries"]:
    return model.space().each_entry(lambda slot: slot.vanishes)


def change_points(model: Model) -> Bool[np.ndarray, "entries"]:
    searched = {slot.name for slot in model.skeleton().slots() if slot.searched}
    return model.space().each_entry(lambda slot: slot.name in searched)


def _tangent_projector(space: Space, flat: Flat) -> Information:
    """Onto the directions in which the parameters can move: off no boundary, and keeping each row's sum."""
    blocks = []
    for slot, value in zip(space.slots, space.unflatten(flat).values(), strict=True):
        inside = ~jnp.isin(value, np.array(EDGES.get(slot.domain, ()), float))
        for row in inside.astype(flat.dtype).reshape(-1, slot.shape[-1] if slot.domain is Domain.SIMPLEX else 1):
            shared = jnp.outer(row, row) / jnp.maximum(row.sum(), 1) if slot.domain is Domain.SIMPLEX else 0.0
            blocks.append(jnp.diag(row) - shared)
    return jax.scipy.linalg.block_diag(*blocks)


def _cause_count(model: Model) -> int:
    shares = [slot.shape[-1] for slot in model.slots() if slot.domain is Domain.SIMPLEX]
    return len(model.failure_modes().names()) or max(shares, default=1)


def _span(model: Model, entry: Scalar, until: Scalar) -> tuple[Scalar, Scalar, Float[Array, "knots"]]:
    """The first and the last age that matter, and ages between which the integrand is smooth. None has a slope."""
    model, entry, until = lax.stop_gradient((model, entry, until))
    life, limits = model.life(), jnp.finfo(until.dtype)
    tiny, before = float(limits.tiny), life.cumulative_hazard_by(entry)
    watched = jnp.clip(life.cumulative_hazard_by(until) - before, tiny**0.5, 1.0)
    first, last = life.inverse_cumulative_hazard(jnp.stack([tiny**0.25 * watched, before - 1.25 * np.log(limits.eps)]))
    levels = jnp.concatenate([jnp.asarray(EARLY, until.dtype) * watched, jnp.asarray(LATE, until.dtype)])[:, None]
    lives = [part.life() for part in model.parts() if isinstance(part, Model)]
    knots = [each.inverse_cumulative_hazard(each.cumulative_hazard_by(entry) + levels).reshape(-1) for each in lives]
    least = tiny ** (0.3 if thresholds(model).any() else 0.8)  # a threshold's score is 1 / age, and is differentiated
    return jnp.fmax(first, least), jnp.fmin(last, float(limits.max) ** 0.8), jnp.nan_to_num(jnp.concatenate(knots))


def _outcomes(
    model: Model, flat: Flat, ages: Float[Array, "ages"], failed: bool, watch: Watch
) -> tuple[Float[Array, "ages causes"], Float[Array, "ages causes entries"]]:
    """The likelihood and the score of each record that a part can leave at these ages."""
    space, layout = model.space(), Layout(1, kinds=frozenset(() if watch.entry is None else (START,)))
    causes, chances = np.array([-1], np.int8), jnp.ones(1, flat.dtype)
    if failed and watch.recorded is not None:
        causes = np.arange(-1, _cause_count(model), dtype=np.int8)
        chances = jnp.where(causes < 0, 1 - watch.recorded, watch.recorded)

    def loglik(flat: Flat, age: Scalar, cause: Array) -> tuple[Scalar, Scalar]:
        row = LifeRows(age, jnp.array(failed), jnp.ones_like(age), None, watch.entry, cause)
        row = row._replace(cause=None) if watch.recorded is None else row
        at = model.filled(space.unflatten(flat))
        return (found := at.block_loglik(at.prepare(jax.tree.map(lambda leaf: leaf[None], row), layout))), found

    each = jax.vmap(jax.vmap(jax.jacfwd(loglik, has_aux=True), (None, None, 0)), (None, 0, None))
    scores, logs = each(flat, ages, causes)
    return chances * jnp.exp(logs), jnp.where(logs[..., None] == -jnp.inf, 0.0, scores)


def _hazard_power(model: Model, age: Scalar) -> Scalar:
    """The β for which the cumulative hazard grows as age^β there."""
    cum_hazard, slope = jax.jvp(model.life().cumulative_hazard_by, (age,), (age,))
    return slope / cum_hazard


def _one_part(model: Model, watch: Watch) -> tuple[Information, Entries]:
    """Its information, which is NaN if the rule fails its checks; and the entries in which it is infinite."""
    space, shifts, breaks = model.space(), thresholds(model), change_points(model)
    flat = space.flatten(model.values())
    eps = float(jnp.finfo(flat.dtype).eps)
    projector = _tangent_projector(space, flat)

    # Ages are counted from a threshold, or rounding would lose those just after it, which say most about it.
    origin, flat = jnp.sum(jnp.where(shifts, flat, 0.0)), jnp.where(shifts, 0.0, flat)
    model = model.filled(space.unflatten(flat))
    entry = jnp.zeros_like(origin) if watch.entry is None else jnp.where(watch.entry > origin, watch.entry - origin, 0)
    seen = watch.until - origin > entry
    until = jnp.where(seen, watch.until - origin, jnp.inf)
    watch = watch if watch.entry is None else watch._replace(entry=entry)

    first, last, knots = _span(model, entry, until)
    stop = jnp.where(until < last, until, last)
    start = jnp.where(entry > 0, entry, jnp.minimum(first, lax.stop_gradient(stop)))
    # Only the outer ends and the change points move, so derivatives follow Leibniz's rule.
    inner = jnp.clip(jnp.append(knots, flat[breaks]), *lax.stop_gradient((start, stop)))
    ends = jnp.concatenate([start[None], jnp.sort(inner), stop[None]])
    widths = jnp.diff(jnp.log(ends))[:, None]
    ages = ends[:-1, None] * jnp.exp(widths * _NODES.astype(flat.dtype))
    weights, ages = (ages * widths * _WEIGHTS.astype(flat.dtype)).reshape(-1), ages.reshape(-1)

    density, scores = _outcomes(model, flat, jnp.append(ages, start), True, watch)
    survival, last_score = (each[0, 0] for each in _outcomes(model, flat, stop[None], False, watch))
    # Under a hazard like age^(β - 1), a threshold's integrand is age^(β - 2) in log age (Smith, "Maximum likelihood
    # estimation in a class of nonregular cases"). It has a finite tail only if β > 2, and that may be most of it.
    excess = _hazard_power(model, start) - 2 if shifts.any() else jnp.ones_like(start)
    diverges = ~(excess > 30 * eps**0.5)
    infinite = (shifts & diverges & (entry == 0)) | (breaks & (entry <= flat) & (flat < until))
    scores, last_score = (jnp.where(infinite, 0.0, each) @ projector for each in (scores, last_score))
    edge = jnp.sum(start * density[-1, :, None] * scores[-1] * scores[-1], axis=0) * (entry == 0)
    tail = jnp.where(shifts, edge / jnp.where(diverges, 1.0, excess), 0.0)
    mass, scores = weights[:, None] * density[:-1], scores[:-1]

    def total(mass: Float[Array, "ages causes"]) -> Information:
        failing = jnp.einsum("aci,acj->ij", mass[..., None] * scores, scores)
        return (failing + failing.T) / 2 + survival * jnp.outer(last_score, last_score) + jnp.diag(tail)

    information, coarse = total(mass), total(mass * np.tile(_COARSE, len(widths))[:, None])
    # The outcomes' chances sum to 1 and their scores to 0, unless the rule missed something or the law is not regular.
    unit = jnp.where(space.each_entry(lambda slot: slot.domain is Domain.POSITIVE) & (flat > 0), flat, 1.0)
    size, tolerance = jnp.diag(information) + (100 * eps**0.6 / unit) ** 2, eps**0.38
    mean_score = jnp.einsum("ac,aci->i", mass, scores) + survival * last_score
    sound = (
        (jnp.abs(mass.sum() + survival - 1) < 2 * tolerance)
        & jnp.all(jnp.abs(mean_score) <= tolerance * jnp.sqrt(size))
        & jnp.all(jnp.abs(jnp.diag(information - coarse)) <= eps**0.25 * size)
        & jnp.all(shifts | (edge <= tolerance * size))
    )
    return jnp.where(seen, information * jnp.where(sound, 1.0, jnp.nan), 0.0), infinite & seen


@precise
def information_of_lives(model: Model, watches: Watch, counts: Float[Array, "parts"]) -> Information:
    """Of so many parts under each watch. A parameter with infinite information has that in its row and column."""
    model, watches = model.completed(), jax.tree.map(lambda leaf: jnp.asarray(leaf, float), watches)
    each, infinite = lax.map(lambda watch: _one_part(model, watch), watches, batch_size=min(len(counts), PARTS_AT_ONCE))
    infinite = infinite.any(axis=0)
    return jnp.where(infinite[:, None] | infinite, jnp.inf, jnp.einsum("p,pij->ij", counts, each))
