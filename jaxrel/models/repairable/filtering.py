"""The forward recursion of a repairable unit, one event at a time."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from ...arrays import Scalar
from ...data.events import EventRows
from ...data.kinds import FAILURE, START
from ...data.table import Layout
from ...errors import InputError
from ...kernels.log_prob import LogProb
from ...laws.distribution import Distribution
from ...laws.ticks import log_mean_rate, log_wait_density
from ..base.capability import Capability, M
from ..base.sample import Age
from .luck import refuse_luck
from .paths import after_row

P = TypeVar("P", bound=Any, covariant=True)  # a `Process`, which stands above this module


class Summary(NamedTuple):
    """The members of a `Belief` that users read."""

    probabilities: Float[Array, "states"]
    age: Float[Array, "states"]
    merged: Scalar
    factor: Scalar | float = 1.0
    factor_variance: Scalar | float = 0.0


class HiddenStates(Capability[M]):
    """What is known of one unit's state as its events come in, and the paths that it may have taken."""

    is_hidden: bool = False  # whether it has `path`

    def is_plain(self, layout: Layout) -> bool:
        """Returns whether, in this `layout`, a factor on the rate bears on the likelihood only through the failures and
        the cumulative hazard, which are then members of its state."""
        return False

    def first(self, layout: Layout) -> PyTree:
        """Returns the filter's state for a new unit, with room for the width of this `layout`."""
        raise NotImplementedError

    def update(
        self, state: PyTree, row: EventRows, layout: Layout, log_factor: Scalar | float = 0.0
    ) -> tuple[PyTree, Scalar]:
        """Returns the `state` after one `row`, in this `layout` and at this `log_factor`; and its log-likelihood."""
        raise NotImplementedError

    def summary(self, state: PyTree) -> Summary:
        """Returns what this `state` says."""
        raise NotImplementedError

    def rates(self) -> Any:
        """For a model with states of health, returns the `Rates` of its moves and its failures."""
        raise InputError(f"{self.model.name} has no one set of states of health; fit HiddenHealth, without a frailty")

    def path(self, rows: EventRows, layout: Layout, key: Array | None, log_factor: Scalar | None = None) -> PyTree:
        """Returns the likeliest path through `rows` in this `layout` at this `log_factor`; or a draw, from a `key`."""
        raise InputError(f"{self.model.name} has no hidden state, and so only one path; see belief")


class Filter(NamedTuple):
    chance: LogProb  # of each state
    memory: PyTree  # each array with a leading axis of states
    age: Float[Array, "states"]
    merged: Scalar  # the chance that has had to share a state for want of room
    failures: Scalar
    cum_hazard: Scalar  # of the first state, which is the only one where nothing is hidden
    ties: Scalar  # the failures so far in this tick of the clock

    @classmethod
    def of(cls, chance: LogProb, memory: PyTree = None, age: Array | None = None) -> "Filter":
        zeros = jnp.zeros_like(chance.log)
        return cls(chance, memory, zeros if age is None else age + zeros, *[zeros[0]] * 4)


class ProcessStates(HiddenStates[P]):
    """As it stands, for a process with one state. One with more writes `first` and `transition`."""

    @property
    def repairs_matter(self) -> bool:
        return not self.model.minimal

    def is_plain(self, layout: Layout) -> bool:
        return not self.is_hidden and (layout.resolution is None or not self.repairs_matter)

    def first(self, layout: Layout) -> Filter:
        refuse_luck(self.model, ("fresh", "after"), "`hidden_states`")
        return Filter.of(LogProb.of(jnp.ones(1)), *jax.vmap(self.model.fresh)(jnp.full(1, 0.5)))

    def transition(self, state: Filter, kind: Array) -> Filter:
        """Across an event of this kind."""
        memory, age = jax.vmap(lambda memory, age: after_row(self.model, memory, age, kind, 0.5 + 0 * age))(
            state.memory, state.age
        )
        return state._replace(memory=memory, age=age)

    def _rise(self, law: Distribution, age: Scalar, row: EventRows) -> Scalar:
        return jnp.where(
            row.kind == START, 0.0, law.cumulative_hazard_by(age + row.gap) - law.cumulative_hazard_by(age)
        )

    def emissions(
        self, state: Filter, row: EventRows, layout: Layout, log_factor: Scalar | float
    ) -> Float[Array, "states"]:
        """The row's log-likelihood in each state."""

        def one(memory: PyTree, age: Scalar) -> Scalar:
            law, end, failed = self.model.law_in(memory), age + row.gap, row.kind == FAILURE
            survival = -self._rise(law, age, row) * jnp.exp(log_factor)
            if row.tick is not None and self.repairs_matter:
                return jnp.where(failed, log_wait_density(law, age, row.gap, row.tick, failed, log_factor), survival)
            if row.tick is None:
                rate = jnp.where(
                    end > 0, law.log_hazard(law.masked(Age.where(end > 0, end), failed & (end > 0))), jnp.nan
                )
            else:
                rate = log_mean_rate(law, end, row.tick, failed) - jnp.log(jnp.maximum(state.ties, 1))
            return survival + jnp.where(failed, rate + log_factor, 0.0)

        return jax.vmap(one)(state.memory, state.age)

    def update(
        self, state: Filter, row: EventRows, layout: Layout, log_factor: Scalar | float = 0.0
    ) -> tuple[Filter, Scalar]:
        failed, first_memory = row.kind == FAILURE, jax.tree.map(lambda leaf: leaf[0], state.memory)
        state = state._replace(
            failures=state.failures + failed,
            cum_hazard=state.cum_hazard + self._rise(self.model.law_in(first_memory), state.age[0], row),
            ties=(state.ties * (row.gap == 0) + 1) * failed,
        )
        emissions = jnp.where(state.chance.log == -jnp.inf, 0.0, self.emissions(state, row, layout, log_factor))
        chance, term = state.chance.times_exp(emissions).normalized()
        return self.transition(state._replace(chance=chance, age=state.age + row.gap), row.kind), term

    def summary(self, state: Filter) -> Summary:
        return Summary(state.chance.exp(), state.age, state.merged)
