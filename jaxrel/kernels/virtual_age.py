"""The virtual age of a unit, and a Weibull likelihood on it with its first and second derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .lanes import lanes_last
from .logspace import quick_log

Rows = Float[Array, "rows ..."]
Flags = Bool[Array, "rows ..."]
Value = Float[Array, "..."]
SURVEYED = 2.0 ** np.arange(-1, 4)  # shapes whose powers need no exponential


class History(NamedTuple):
    gap: Rows
    anew: Flags  # the row begins at age zero
    failed: Flags
    acts: tuple[Flags, ...]  # for each kind of action, whether the row ends in one
    gained: Rows  # time since the action before
    weight: Rows  # zero where not watched


class Jet(NamedTuple):
    """A number with its derivatives in the effects: the second ones in the order of `pairs`."""

    value: Value
    slopes: list[Value]
    bends: list[Value]


def pairs(count: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(count) for j in range(i + 1)]


def starting_ages(history: History, effects: list[Value], whole: tuple[bool, ...], derivatives: bool = True) -> Jet:
    """The virtual age at which each row begins. An action takes its share of the `whole` age, or of that gained."""
    count = len(effects) * derivatives

    def step(before: Jet, row: History) -> tuple[Jet, Jet]:
        start = Jet(
            jnp.where(row.anew, 0.0, before.value),
            *([jnp.where(row.anew, 0.0, v) for v in each] for each in before[1:]),
        )
        end = start.value + row.gap
        taken = [
            jnp.where(act, end if all_of_it else row.gained, 0.0)
            for act, all_of_it in zip(row.acts, whole, strict=True)
        ]
        cuts = [act & all_of_it for act, all_of_it in zip(row.acts, whole, strict=True)]
        kept = 1 - sum(jnp.where(cut, effect, 0.0) for cut, effect in zip(cuts, effects, strict=True))
        value = end - sum(
            jnp.where(act, effect * each, 0.0) for act, effect, each in zip(row.acts, effects, taken, strict=True)
        )
        slopes = [kept * slope - each for slope, each in zip(start.slopes, taken, strict=False)]
        bends = [
            kept * bend - jnp.where(cuts[i], start.slopes[j], 0.0) - jnp.where(cuts[j], start.slopes[i], 0.0)
            for bend, (i, j) in zip(start.bends, pairs(count), strict=True)
        ]
        return Jet(jnp.maximum(value, 0.0), slopes, bends), start

    zero = jnp.zeros_like(history.gap[0])
    return lax.scan(step, Jet(zero, [zero] * count, [zero] * len(pairs(count))), history)[1]


class Sums(NamedTuple):
    """With z = log(age / scale), and H = exp(shape z) taken from the start of each row to its end."""

    failures: Value
    logs: Jet  # Σ z at failures
    spent: list[Value]  # Σ H z**n for n to 2
    slopes: list[Value]  # Σ H dz
    crossed: list[Value]  # Σ H z dz
    bends: list[Value]  # Σ H (d²z + shape dz dz)


def _sums(whole: tuple[bool, ...], history: History, shape: Value, scale: Value, effects: list[Value]) -> Sums:
    start, log_scale = starting_ages(history, effects, whole), jnp.log(scale)[None]

    def at(age: Rows) -> tuple[Jet, list[Rows]]:
        safe = jnp.where(age > 0, age, scale[None])
        z, inverse = quick_log(safe) - log_scale, 1 / safe
        spent = jnp.where(age > 0, history.weight * jnp.exp(shape[None] * z), 0.0)
        slopes = [each * inverse for each in start.slopes]
        products = [slopes[i] * slopes[j] for i, j in pairs(len(slopes))]
        bends = [each * inverse - product for each, product in zip(start.bends, products, strict=True)]
        curved = [bend + shape[None] * product for bend, product in zip(bends, products, strict=True)]
        return Jet(z, slopes, bends), [
            spent * each for each in (jnp.ones_like(z), z, z * z, *slopes, *(z * s for s in slopes), *curved)
        ]

    end = start.value + history.gap
    (_, before), (z, after), count = at(start.value), at(end), len(effects)
    sums = [jnp.sum(one - other, axis=0) for one, other in zip(after, before, strict=True)]
    failed = jnp.where(history.failed, jnp.where(end > 0, history.weight, jnp.nan), 0.0)
    logs = Jet(jnp.sum(failed * z.value, axis=0), *([jnp.sum(failed * v, axis=0) for v in each] for each in z[1:]))
    return Sums(
        failed.sum(axis=0), logs, sums[:3], sums[3 : 3 + count], sums[3 + count : 3 + 2 * count], sums[3 + 2 * count :]
    )


def local_loglik(history: History, shape: Value, scale: Value, effects: list[Value], whole: tuple[bool, ...]) -> Value:
    """The log-likelihood to second order about these parameters, from one pass that autodiff never enters."""
    at_shape, at_scale, at_effects = lax.stop_gradient((shape, scale, effects))
    sums = lanes_last(lambda *arguments: _sums(whole, *arguments))(
        lax.stop_gradient(history), at_shape, at_scale, at_effects
    )
    steeper, longer = shape - at_shape, jnp.log(scale / at_scale)
    moves = [effect - at for effect, at in zip(effects, at_effects, strict=True)]
    squares = [moves[i] * moves[j] * (0.5 if i == j else 1.0) for i, j in pairs(len(moves))]

    def dot(changes: list[Value], terms: list[Value]) -> Value:
        return sum((change * term for change, term in zip(changes, terms, strict=True)), jnp.zeros_like(shape))

    logs = sums.logs.value + dot(moves, sums.logs.slopes) + dot(squares, sums.logs.bends) - sums.failures * longer
    spent = sums.spent[0] + steeper * (sums.spent[1] + steeper * sums.spent[2] / 2) + shape * dot(moves, sums.slopes)
    spent += at_shape * (steeper * dot(moves, sums.crossed) + dot(squares, sums.bends))
    return sums.failures * jnp.log(shape / scale) + (shape - 1) * logs - spent * jnp.exp(-shape * longer)


def _survey(whole: tuple[bool, ...], history: History, unit: Value, effects: list[Value]) -> Float[Array, "7 ..."]:
    start = starting_ages(history, effects, whole, derivatives=False).value / unit[None]
    end, failed = start + history.gap / unit[None], jnp.where(history.failed, history.weight, 0.0)
    sums, ages = [failed, failed * quick_log(jnp.where(end > 0, end, 1.0))], (jnp.sqrt(start), jnp.sqrt(end))
    for _ in SURVEYED:
        sums, ages = [*sums, history.weight * (ages[1] - ages[0])], (ages[0] ** 2, ages[1] ** 2)
    return jnp.stack([each.sum(axis=0) for each in sums])


def survey(history: History, unit: Value, effects: list[Value], whole: tuple[bool, ...]) -> Float[Array, "7"]:
    """With ages in this `unit`: the failures, the sum of their log ages, and the hazard spent at five shapes."""
    return lanes_last(lambda *arguments: _survey(whole, *arguments))(history, unit, effects)


def best_weibull(sums: Float[Array, "7"], shape: Value | None) -> tuple[Value, Value]:
    """About the best shape, unless it is given, and the log of the best scale for it."""
    failures, logs = sums[:2]
    shapes = jnp.asarray(np.geomspace(0.4, 10, 32), sums.dtype) if shape is None else shape[None]
    # The best log scale is smooth in the log shape, so a polynomial goes through the five.
    terms = (
        jnp.asarray(np.linalg.inv(np.vander(np.log(SURVEYED))), sums.dtype)
        * (jnp.log(sums[2:] / failures) / SURVEYED.astype(sums.dtype))[None]
    )
    log_scales = jnp.polyval(terms.sum(axis=1), jnp.log(shapes), unroll=5)
    best = jnp.argmax(failures * (jnp.log(shapes) - shapes * log_scales) + shapes * logs)
    return shapes[best], log_scales[best]
