"""When a Brown-Proschan unit was last renewed: as its events come in, and as whole paths."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from ...arrays import Scalar
from ...data.events import EventRows
from ...data.kinds import FAILURE, PM, REPLACE
from ...data.table import Layout
from ...kernels.ages import older, renew
from ...kernels.log_prob import LogProb
from ..repairable.filtering import Filter, ProcessStates
from ..repairable.paths import choose
from . import hidden_ages
from .hidden_ages import BY_PM, BY_REPAIR, CERTAIN, NOTHING

if TYPE_CHECKING:
    from .brown_proschan import BrownProschan  # noqa: F401


class RenewalStates(ProcessStates["BrownProschan"]):
    is_hidden = True

    @property
    def repairs_matter(self) -> bool:
        return self.model.repairs_renew

    def first(self, layout: Layout) -> Filter:
        chance = LogProb.from_log(older(jnp.full(layout.width, -jnp.inf), 0.0))
        return Filter.of(chance, None, jnp.zeros(()) * self.model.consistency())

    def transition(self, state: Filter, kind: Array) -> Filter:
        by_repair = (kind == FAILURE) & self.model.repairs_renew
        opening = jnp.select([kind == REPLACE, kind == PM, by_repair], [CERTAIN, BY_PM, BY_REPAIR], NOTHING)
        # The two oldest states become one, at their mean age, which changes nothing while the last is empty.
        oldest = state.chance.at(slice(-2, None))
        share = oldest.normalized()[0].exp()[1]
        chance = jax.tree.map(lambda each, both: each.at[-2].set(both), state.chance, oldest.sum())
        age = state.age.at[-2].add(share * (state.age[-1] - state.age[-2]))
        opened = state._replace(
            chance=renew(chance, *hidden_ages.log_chances(opening, self.model._chances)),
            age=jnp.where(opening == CERTAIN, 0.0, older(age, 0.0)),
            merged=state.merged + oldest.exp().min(),
        )
        return choose(opening == NOTHING, state, opened)

    def path(
        self, rows: EventRows, layout: Layout, key: Array | None, log_factor: Scalar | None = None
    ) -> Bool[Array, "rows"]:
        model, each = self.model, None if log_factor is None else log_factor + jnp.zeros_like(rows.gap)
        age_rows = model._age_rows(rows, layout)
        filtered = hidden_ages.forward_filter(model.lifetime, model._chances, age_rows, each, viterbi=key is None)
        if key is None:
            before, luck = hidden_ages.trace_back(age_rows, filtered, 0.0), jnp.full_like(rows.gap, 0.5)
        else:
            noise, last = jax.random.split(key)
            before = hidden_ages.trace_back(age_rows, filtered, jax.random.gumbel(noise, filtered.ages.shape))
            luck = jax.random.uniform(last, rows.gap.shape)
        # Nothing follows a unit's last event, so only its own chance speaks of it.
        followed = jnp.append(age_rows.opening[1:] != NOTHING, False)
        return jnp.where(followed, jnp.roll(before, -1), luck < model._renewal(rows.kind))
