"""A unit's own factor as its events come in: a gamma law where nothing else is hidden, and otherwise one on nodes."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from ...arrays import Scalar
from ...data.events import EventRows
from ...data.table import Layout
from ...kernels.frailty import Span, least_variance, log_marginal
from ...kernels.logspace import log_normalize
from ..repairable.filtering import HiddenStates, Summary
from ..repairable.online import filter_rows

if TYPE_CHECKING:
    from .frailty import Frailty  # noqa: F401

NODES = 256  # they are placed before any event is seen, and resolve the law of a unit with up to some 1,000 failures


class FactorAndPath(NamedTuple):
    factor: Float[Array, "units"]
    path: PyTree  # the base's; None if it hides nothing


class OnNodes(NamedTuple):
    log_factor: Float[Array, "nodes"]
    log_chance: Float[Array, "nodes"]
    states: PyTree  # the base's, at each node


class FactorStates(HiddenStates["Frailty"]):
    is_hidden = True

    @property
    def inner(self) -> HiddenStates:
        return self.model.base.hidden_states()  # type: ignore[attr-defined]

    def first(self, layout: Layout) -> PyTree:
        state, variance = self.inner.first(layout), self.model.variance
        if self.inner.is_plain(layout):
            return state
        spread = jnp.maximum(variance, least_variance(variance))
        reach = lax.stop_gradient(spread)[None] ** -0.5
        nodes = Span.holding(0 * reach, 10 * reach, 20 * reach + 20, lax.stop_gradient(spread)).nodes(NODES, spread)
        each = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (NODES, *leaf.shape)), state)
        log_factor, log_chance = nodes.log_factor[:, 0], log_normalize(nodes.log_weight[:, 0])[0]
        # Below the least spread that nodes can have, they close in on a factor of 1.
        share = variance / spread
        return OnNodes(
            jnp.where(share > 0, log_factor * jnp.sqrt(jnp.where(share > 0, share, 1.0)), 0.0), log_chance, each
        )

    def update(
        self, state: PyTree, row: EventRows, layout: Layout, log_factor: Scalar | float = 0.0
    ) -> tuple[PyTree, Scalar]:
        if isinstance(state, OnNodes):
            states, terms = jax.vmap(lambda *own: self.inner.update(own[0], row, layout, own[1]))(
                state.states, state.log_factor
            )
            log_chance, term = log_normalize(state.log_chance + terms)
            return OnNodes(state.log_factor, log_chance, states), term
        onward, term = self.inner.update(state, row, layout)
        before, after = (
            each.cum_hazard + log_marginal(each.failures, each.cum_hazard, self.model.variance)
            for each in (state, onward)
        )
        return onward, term + after - before

    def _gamma(self, state: PyTree) -> tuple[Scalar, Scalar]:
        """The factor's mean and variance."""
        shape, rate = (1 + self.model.variance * each for each in (state.failures, state.cum_hazard))
        return shape / rate, self.model.variance * shape / rate**2

    def summary(self, state: PyTree) -> Summary:
        if not isinstance(state, OnNodes):
            return Summary(*self.inner.summary(state)[:3], *self._gamma(state))
        chance, factor = jnp.exp(state.log_chance), jnp.exp(state.log_factor)
        each, mean = jax.vmap(self.inner.summary)(state.states), chance @ factor
        return Summary(
            chance @ each.probabilities, chance @ each.age, chance @ each.merged, mean, chance @ (factor - mean) ** 2
        )

    def path(
        self, rows: EventRows, layout: Layout, key: Array | None, log_factor: Scalar | None = None
    ) -> FactorAndPath:
        state = filter_rows(self, rows, dataclasses.replace(layout, width=layout.width + 1))[0]
        own, rest = (None, None) if key is None else jax.random.split(key)
        if not isinstance(state, OnNodes):
            factor, variance = self._gamma(state)
            if own is not None:
                scale = jnp.where(variance > 0, variance / factor, 1.0)
                factor = jnp.where(variance > 0, jax.random.gamma(own, factor / scale) * scale, factor)
        else:
            widths = jnp.asarray(jnp.gradient(state.log_factor))
            scores = state.log_chance + (-jnp.log(widths) if own is None else jax.random.gumbel(own, (NODES,)))
            factor = jnp.exp(state.log_factor[jnp.argmax(scores)])
        return FactorAndPath(
            factor, self.inner.path(rows, layout, rest, jnp.log(factor)) if self.inner.is_hidden else None
        )
