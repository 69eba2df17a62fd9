"""How a user's parameters change with the unit of time, found by trying each as a number, a time or a rate."""

import functools
import itertools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ...arrays import Amount
from ...data.table import library_of
from ...solvers.space import Domain
from .parameters import Parametric
from .sample import Age

M = TypeVar("M", bound=Parametric)
Change = tuple[int, int]  # under a stretch by f, a value v becomes v * f**power + shift * log f
CHANGES = {
    Domain.POSITIVE: [(0, 0), (1, 0), (-1, 0)],
    Domain.REAL: [(0, 0), (0, 1), (0, -1), (-1, 0), (1, 0)],
}
MOST_TRIALS = 20_000


@functools.lru_cache(maxsize=256)
def _changes(structure: jax.tree_util.PyTreeDef) -> tuple[Change, ...] | None:
    model: Any = jax.tree.unflatten(structure, [])
    slots, factor = model.slots(), 1.37
    options = itertools.product(*(CHANGES.get(slot.domain, [(0, 0)]) for slot in slots))
    trials = np.array(list(itertools.islice(options, MOST_TRIALS)))
    generator = np.random.default_rng(0)
    values, ages = generator.uniform(0.4, 0.9, len(slots)), np.geomspace(0.2, 5, 7)

    def cum_hazard(values: np.ndarray, ages: np.ndarray) -> jax.Array:
        named = {slot.name: jnp.full(slot.shape, values[n]) for n, slot in enumerate(slots)}
        return model.with_values(named).life().cumulative_hazard_at(Age.of(jnp.asarray(ages)))

    with jax.core.eval_context(), jax.enable_x64(True):
        changed = values * factor ** trials[..., 0] + trials[..., 1] * np.log(factor)
        found = np.asarray(
            jax.jit(lambda: jax.vmap(cum_hazard, (0, None))(changed, ages * factor) / cum_hazard(values, ages))()
        )
    matches = np.flatnonzero(np.all(np.abs(found - 1) < 1e-9, axis=1))
    return tuple(map(tuple, trials[matches[0]].tolist())) if len(matches) else None


def stretched_parameters(model: M, factor: Amount) -> M | None:
    """The model whose `life` is `factor` times as long; None if no such change of each parameter gives it."""
    if (changes := _changes(jax.tree.structure(model.skeleton()))) is None:
        return None

    def changed(power: int, shift: int, value: np.ndarray) -> np.ndarray:
        return value * factor**power + (shift * library_of(factor).log(factor) if shift else 0.0)

    pairs = zip(model.values().items(), changes, strict=True)
    return model.with_values({n: jax.tree.map(functools.partial(changed, *change), v) for (n, v), change in pairs})
