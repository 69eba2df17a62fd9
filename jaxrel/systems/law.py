"""The law of a system's life."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..data.table import numpy_unless_traced
from ..kernels.logspace import safe_log
from ..laws.distribution import Distribution, Result
from ..models.base.sample import Age
from .diagram import Block, Node, mentions
from .structure import Chances, combined, components_of

CELLS = 256  # of the grid on which a standby block's lives are added
Pair = Float[Array, "2 *times"]


def _chances_of(law: Any, t: Result) -> Pair:
    if not isinstance(law, Distribution):  # a phase-type law
        return jnp.stack([law.sf(t), law.cdf(t)])
    cum_hazard = law.cumulative_hazard_by(t)
    return jnp.stack([jnp.exp(-cum_hazard), -jnp.expm1(-cum_hazard)])


def _sum_of_lives(members: Float[Array, "members 2 edges"]) -> Float[Array, "2"]:
    """At the last of some even edges from 0, by the trapezoid rule for ∫ F(t - s) dG(s)."""
    total = members[0]
    for number, (working, failed) in enumerate(members[1:], 2):
        masses = jnp.where(failed[1:] < 0.5, jnp.diff(failed), -jnp.diff(working))
        middles = (total[:, 1:] + total[:, :-1]) / 2
        if number == len(members):
            return middles @ masses[::-1] + jnp.stack([working[-1], 0.0])
        later = jax.vmap(lambda each: jnp.convolve(each, masses, precision="highest")[: len(masses)])(middles)  # noqa: B023
        total = jnp.pad(later, ((0, 0), (1, 0))).at[0].add(working)
    return total[:, -1]


def _extrapolated(members: Float[Array, "members 2 edges"]) -> Float[Array, "2"]:
    """Richardson's step from the grid and its half. The smaller chance is the one to trust."""
    fine, coarse = _sum_of_lives(members), _sum_of_lives(members[..., ::2])
    found = jnp.clip(fine + (fine - coarse) / 3, fine / 2, 1.0)
    return jnp.where(found <= found[::-1], found, 1 - found[::-1])


def cumulative_hazard_of(root: Node, chances: Chances) -> Result:
    working, failed = combined(root, chances)
    return jnp.where(failed < 0.5, -jnp.log1p(-jnp.minimum(failed, 0.5)), -safe_log(working))


class SystemLaw(Distribution):
    """Laws of one form are stacked, so that each form is traced once."""

    stacks: tuple
    root: Node = eqx.field(static=True)
    places: tuple[tuple[str, int], ...] = eqx.field(static=True)  # of each part, among all the stacks' laws
    cells: int = eqx.field(static=True, default=CELLS)

    @classmethod
    def of(cls, root: Node, laws: dict[str, Any], axis: int = 0) -> "SystemLaw":
        """The laws' leaves may have `axis` axes in front, which stay there."""
        forms: dict[tuple, list[str]] = defaultdict(list)
        for name, law in laws.items():
            leaves, structure = jax.tree.flatten(law)
            forms[structure, *map(np.shape, leaves)].append(name)

        def stacked(*leaves: Any) -> Any:
            xp = numpy_unless_traced(leaves)
            return xp.stack([xp.asarray(each, float) for each in leaves], axis)

        stacks = tuple(jax.tree.map(stacked, *(laws[name] for name in names)) for names in forms.values())
        return cls(
            stacks, root, tuple((name, n) for n, name in enumerate(each for names in forms.values() for each in names))
        )

    def of_parts(self, t: Result) -> Chances:
        return jnp.concatenate([jax.vmap(_chances_of, (0, None), 1)(each, t) for each in self.stacks], axis=1)

    def _of_standby(self, block: Block, t: Result) -> Pair:
        own = {name for each in block.members for name in mentions(each)}
        few, edges = self._only(own), t[..., None] * jnp.linspace(0, 1, self.cells + 1)
        distinct = {
            each: combined(each, few.of_components(components_of(each), edges)) for each in dict.fromkeys(block.members)
        }
        members = jnp.moveaxis(jnp.stack([distinct[each] for each in block.members]), (0, 1), (-3, -2))
        return jnp.moveaxis(jnp.vectorize(_extrapolated, signature="(m,c,e)->(c)")(members), -1, 0)

    def _only(self, names: set[str]) -> "SystemLaw":
        sizes = np.cumsum([0, *(len(jax.tree.leaves(each)[0]) for each in self.stacks)])
        stacks = {name: (int(np.searchsorted(sizes, n, "right")) - 1, n) for name, n in self.places if name in names}
        laws = {name: jax.tree.map(lambda leaf: leaf[n - sizes[k]], self.stacks[k]) for name, (k, n) in stacks.items()}  # noqa: B023
        return dataclasses.replace(SystemLaw.of(self.root, laws), cells=self.cells)

    def of_components(self, components: Sequence[Node], t: Result) -> Chances:
        places: dict[Node, int] = dict(self.places)
        blocks = [each for each in dict.fromkeys(components) if isinstance(each, Block)]
        chances = jnp.concatenate([self.of_parts(t), *(self._of_standby(each, t)[:, None] for each in blocks)], axis=1)
        places |= {each: len(self.places) + n for n, each in enumerate(blocks)}
        return chances[:, np.array([places[each] for each in components])]

    def cumulative_hazard_at(self, age: Age) -> Result:
        return cumulative_hazard_of(self.root, self.of_components(components_of(self.root), jnp.asarray(age.t)))
