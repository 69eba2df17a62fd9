"""Whether a process has a hidden state, which the likelihood of a known path would ignore."""

import jax
import jax.numpy as jnp
import numpy as np

from ...data.kinds import FAILURE, PM, REPLACE
from ...errors import InputError
from ..base.overrides import overridden_since
from .paths import Dynamics, State

LUCK, AGES, VALUES = np.linspace(0.001, 0.999, 64), np.geomspace(1e-3, 1e7, 11), (0.3, 0.8)  # that are tried


def _uses_luck(process: Dynamics, hook: str) -> bool:
    """Found by trial, since `0 * luck` is a usual way to write a zero. Two events in a row let a memory show."""

    def after(luck: jax.Array, age: jax.Array, first: jax.Array, second: jax.Array) -> State:
        memory, young = process.after(process.fresh(0.5 + 0 * luck)[0], age, first, luck)
        return process.after(memory, young + age, second, luck)

    kinds = np.array([FAILURE, PM, REPLACE], np.int8)
    trials = [jnp.reshape(each, (len(LUCK), -1)) for each in np.meshgrid(LUCK, AGES, kinds, kinds, indexing="ij")]
    states = jax.vmap(process.fresh)(jnp.asarray(LUCK)) if hook == "fresh" else jax.vmap(jax.vmap(after))(*trials)
    return not all(
        np.array_equal(leaf[:-1], leaf[1:], equal_nan=True) for leaf in map(np.asarray, jax.tree.leaves(states))
    )


def refuse_luck(process: Dynamics, hooks: tuple[str, ...], remedy: str) -> None:
    """`remedy` names the members that the model would have to write itself."""
    for hook in overridden_since(type(process), "_draws_no_luck", hooks):
        for value in VALUES:
            trial = jax.tree.map(lambda leaf, value=value: np.full(np.shape(leaf), value), process)
            with jax.ensure_compile_time_eval():
                hidden = _uses_luck(trial, hook)
            if hidden:
                raise InputError(
                    f"{type(process).__name__}.{hook} uses its luck, so a unit's state is hidden, and no one path "
                    f"gives the answer. Write {remedy} as sums over the hidden states, or use a model that has them: "
                    "BrownProschan for renewals by chance, MarkovSwitching for hidden causes, Frailty for units that "
                    "differ. It can still be simulated."
                )
