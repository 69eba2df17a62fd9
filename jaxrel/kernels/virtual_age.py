"""The virtual age of a unit, and a Weibull likelihood on it with its first and second derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from . import loops
from .logspace import hazard_between, quick_log

Rows = Float[Array, "rows"]
Value = Float[Array, ""]
SCREENED_SHAPES = 2.0 ** np.arange(-1, 4)  # shapes whose powers need no exponential


class History(NamedTuple):
    """Flags are 1 or 0 in floats, because a loop over mixed widths vectorises badly."""

    gap: Rows
    goes_on: Rows  # the next row does not begin at age zero
    acts: tuple[Rows, ...]  # whether the row ends in a failure and its repair; and in a PM, if the log has any
    gained: Rows | None  # time since the action before, where that is not the gap
    weight: Rows | None  # zero where not watched


class Jet(NamedTuple):
    """A number with its derivatives in the effects: the second ones in the order of `pairs`."""

    value: Value
    slopes: list[Value]
    hessian: list[Value]


def pairs(count: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(count) for j in range(i + 1)]


def _after(start: Jet, row: History, effects: list[Value], whole: tuple[bool, ...]) -> Jet:
    """The age at which the next row begins. An action takes its share of the `whole` age, or of that gained."""
    end, gained = start.value + row.gap, row.gap if row.gained is None else row.gained
    taken = [act * (end if all_of_it else gained) for act, all_of_it in zip(row.acts, whole, strict=True)]
    cuts = [act * all_of_it for act, all_of_it in zip(row.acts, whole, strict=True)]
    kept = 1 - sum(cut * effect for cut, effect in zip(cuts, effects, strict=True))
    value = end - sum(each * effect for each, effect in zip(taken, effects, strict=True))
    slopes = [kept * slope - each for slope, each in zip(start.slopes, taken, strict=False)]
    hessian = [
        kept * curvature - cuts[i] * start.slopes[j] - cuts[j] * start.slopes[i]
        for curvature, (i, j) in zip(start.hessian, pairs(len(slopes)), strict=True)
    ]
    return jax.tree.map(lambda leaf: leaf * row.goes_on, Jet(value, slopes, hessian))


class Sums(NamedTuple):
    """With z = log(age / scale), and H = exp(shape z) taken from the start of each row to its end."""

    logs: Jet  # Σ z at failures
    cum_hazard: list[Value]  # Σ H z**n for n to 2
    slopes: list[Value]  # Σ H dz
    crossed: list[Value]  # Σ H z dz
    hessian: list[Value]  # Σ H (d²z + shape dz dz)


def _sums(whole: tuple[bool, ...], history: History, shape: Value, scale: Value, effects: list[Value]) -> Sums:
    count, rate = len(effects), 1 / scale

    def step(carry: tuple[Jet, Sums], row: History) -> tuple[tuple[Jet, Sums], None]:
        (start, sums), weight = carry, 1.0 if row.weight is None else row.weight

        def at(age: Value) -> Sums:
            safe = jnp.where(age > 0, age, scale)
            z, inverse = quick_log(safe * rate), 1 / safe
            cum_hazard = jnp.where(age > 0, weight * jnp.exp(shape * z), 0.0)
            slopes = [each * inverse for each in start.slopes]
            products = [slopes[i] * slopes[j] for i, j in pairs(count)]
            hessian = [each * inverse - product for each, product in zip(start.hessian, products, strict=True)]
            curved = [curvature + shape * product for curvature, product in zip(hessian, products, strict=True)]
            parts = [1.0, z, z * z], slopes, [z * each for each in slopes], curved
            return Sums(
                Jet(jnp.where(age > 0, z, jnp.nan), slopes, hessian),
                *jax.tree.map(lambda v: cum_hazard * v, parts),
            )

        before, after = at(start.value), at(start.value + row.gap)
        logs = jax.tree.map(lambda leaf: jnp.where(row.acts[0] > 0, weight * leaf, 0.0), after.logs)
        terms = Sums(logs, *jax.tree.map(jnp.subtract, after[1:], before[1:]))
        terms.cum_hazard[0] = hazard_between(before.cum_hazard[0], after.cum_hazard[0], row.gap)
        return (_after(start, row, effects, whole), jax.tree.map(jnp.add, sums, terms)), None

    zero = jnp.zeros_like(history.gap[0])
    jet = Jet(zero, [zero] * count, [zero] * len(pairs(count)))
    return loops.scan(step, (jet, Sums(jet, [zero] * 3, jet.slopes, jet.slopes, jet.hessian)), history)[0][1]


def local_loglik(
    history: History, failures: Value, shape: Value, scale: Value, effects: list[Value], whole: tuple[bool, ...]
) -> Value:
    """The log-likelihood to second order about these parameters, from one pass that autodiff never enters."""
    at_shape, at_scale, at_effects = lax.stop_gradient((shape, scale, effects))
    sums = _sums(whole, lax.stop_gradient(history), at_shape, at_scale, at_effects)
    shape_step, scale_step = shape - at_shape, jnp.log(scale / at_scale)
    moves = [effect - at for effect, at in zip(effects, at_effects, strict=True)]
    squares = [moves[i] * moves[j] * (0.5 if i == j else 1.0) for i, j in pairs(len(moves))]

    def dot(changes: list[Value], terms: list[Value]) -> Value:
        return sum((change * term for change, term in zip(changes, terms, strict=True)), jnp.zeros_like(shape))

    logs = sums.logs.value + dot(moves, sums.logs.slopes) + dot(squares, sums.logs.hessian) - failures * scale_step
    cum_hazard = (
        sums.cum_hazard[0]
        + shape_step * (sums.cum_hazard[1] + shape_step * sums.cum_hazard[2] / 2)
        + shape * dot(moves, sums.slopes)
    )
    cum_hazard += at_shape * (shape_step * dot(moves, sums.crossed) + dot(squares, sums.hessian))
    return failures * jnp.log(shape / scale) + (shape - 1) * logs - cum_hazard * jnp.exp(-shape * scale_step)


def screening_sums(history: History, unit: Value, effects: list[Value], whole: tuple[bool, ...]) -> Float[Array, "7"]:
    """With ages in this `unit`: the failures, the sum of their log ages, and the cumulative hazard at five shapes."""

    def step(carry: tuple[Jet, list[Value]], row: History) -> tuple[tuple[Jet, list[Value]], None]:
        (start, sums), weight = carry, 1.0 if row.weight is None else row.weight
        end = (start.value + row.gap) * rate
        terms = [row.acts[0], row.acts[0] * quick_log(jnp.where(end > 0, end, 1.0))]
        powers = jnp.sqrt(start.value * rate), jnp.sqrt(end)
        for _ in SCREENED_SHAPES:
            terms, powers = [*terms, powers[1] - powers[0]], (powers[0] ** 2, powers[1] ** 2)
        return (
            _after(start, row, effects, whole),
            [v + weight * term for v, term in zip(sums, terms, strict=True)],
        ), None

    zero, rate = jnp.zeros_like(history.gap[0]), 1 / unit
    return jnp.stack(loops.scan(step, (Jet(zero, [], []), [zero] * 7), history)[0][1])


def best_weibull(sums: Float[Array, "7"], shape: Value | None) -> tuple[Value, Value, Value]:
    """About the best shape, unless it is given; the log of the best scale for it; and the log-likelihood there."""
    failures, logs = sums[:2]
    shapes = jnp.asarray(np.geomspace(0.4, 10, 32), sums.dtype) if shape is None else shape[None]
    # The best log scale is smooth in the log shape, so a polynomial goes through the five.
    terms = (
        jnp.asarray(np.linalg.inv(np.vander(np.log(SCREENED_SHAPES))), sums.dtype)
        * (jnp.log(sums[2:] / failures) / SCREENED_SHAPES.astype(sums.dtype))[None]
    )
    log_scales = jnp.vander(jnp.log(shapes), len(terms)) @ terms.sum(axis=1)
    heights = failures * (jnp.log(shapes) - shapes * log_scales - 1) + (shapes - 1) * logs
    best = jnp.argmax(heights)
    return shapes[best], log_scales[best], heights[best]
