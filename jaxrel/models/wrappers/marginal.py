"""A block of units, each integrated over its own factor: in closed form where nothing is hidden, else by quadrature.

Arrays have a place for every entry of the block, and a unit's own value stands in the entry that opens it.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ...arrays import Scalar
from ...kernels.frailty import Nodes, Span, adapted_span, least_variance, log1p_ratio, log_marginal
from ...kernels.logspace import log_sum
from ...kernels.runs import over_runs, run_totals, running_sum
from ..base.heterogeneity import ConditionalTerms, Factors

Entries = Float[Array, "entries"]
PerNode = Float[Array, "nodes entries"]
WORKING_CELLS = 1 << 21  # of all the nodes that are filtered at once


class MarginalLikelihood(NamedTuple):
    conditional: ConditionalTerms
    frozen: Callable[[], ConditionalTerms]  # the same without derivatives, for placing the nodes
    variance: Scalar
    nodes: int
    width: int  # hidden states in an entry
    joined: bool  # whether the block may hold several units

    @property
    def spread(self) -> Scalar:
        return jnp.maximum(self.variance, least_variance(self.variance))

    def _total(self, values: Entries) -> Entries:
        return run_totals(values, self.conditional.opens) if self.joined else values.sum() + jnp.zeros_like(values)

    def _so_far(self, values: Entries) -> Entries:
        """Over the unit's earlier entries."""
        return running_sum(values, self.conditional.opens) - values

    def _share(self, values: Entries) -> Entries:
        return over_runs(values, self.conditional.opens) if self.joined else values[0] + jnp.zeros_like(values)

    def _terms(self, terms: ConditionalTerms, log_factor: PerNode) -> tuple[PerNode, PerNode | None]:
        def some(log_factor: PerNode) -> tuple[PerNode, PerNode | None]:
            # Further out, rates would underflow; and the likelihood is a plain power of the factor.
            reached = jnp.maximum(log_factor, 1.1 * jnp.log(jnp.finfo(log_factor.dtype).eps))
            if terms.at_nodes is None:
                term, cum_hazard = jax.vmap(cast(Callable, terms.terms))(reached)
            else:
                term, cum_hazard = terms.at_nodes(reached.T).T, None
            return term + terms.failures[None] * (log_factor - reached), cum_hazard

        count, together = len(log_factor), max(WORKING_CELLS // (log_factor.shape[1] * self.width), 1)
        if together >= count:
            return some(log_factor)
        padded = jnp.pad(log_factor, ((0, -count % together), (0, 0))).reshape(-1, together, log_factor.shape[1])
        found = lax.map(jax.checkpoint(some, prevent_cse=False), padded)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1])[:count], found)

    def _alike(self) -> tuple[Entries, Entries]:
        assert self.conditional.terms is not None
        return self.conditional.terms(jnp.zeros_like(self.conditional.failures))

    def _logliks(self, terms: ConditionalTerms, log_factor: PerNode) -> PerNode:
        return jax.vmap(self._total)(self._terms(terms, log_factor)[0])

    def _placed(self) -> Nodes:
        frozen, spread = self.frozen(), lax.stop_gradient(self.spread)
        failures = self._share(self._total(frozen.failures))
        span = adapted_span(lambda nodes: self._logliks(frozen, nodes), self._share, failures, self.nodes, spread)
        return span.nodes(self.nodes, self.spread)

    def loglik(self) -> Scalar:
        terms, alike = self.conditional, jnp.zeros_like(self.conditional.failures)
        if terms.plain:
            term, cum_hazard = self._alike()
            failures, log_hazards, cum_hazard = map(self._total, (terms.failures, term + cum_hazard, cum_hazard))
            each = log_hazards + log_marginal(failures, cum_hazard, self.variance)
        else:
            log_factor, log_weight = self._placed()
            found = self._logliks(terms, jnp.concatenate([alike[None], log_factor]))
            mixed = log_sum(found[1:] + log_weight)
            # Below the least spread, a parabola through no variance, half of that, and the whole.
            narrower = jax.nn.log_softmax(log_weight + (log_factor - jnp.expm1(log_factor)) / self.spread, axis=0)
            half, whole = log_sum(found[1:] + narrower) - found[0], mixed - found[0]
            share = self.variance / self.spread
            near_zero = found[0] + share * (4 * half - whole + share * (2 * whole - 4 * half))
            each = jnp.where(self.variance < self.spread, near_zero, mixed)
        return terms.rest + jnp.sum(jnp.where(terms.opens, each, 0.0) * (1 if terms.weight is None else terms.weight))

    def factors(self) -> Factors:
        log_factor, log_weight = self._placed()
        log_chance = jax.nn.log_softmax(self._logliks(self.conditional, log_factor) + log_weight, axis=0)
        log_factor = log_factor * jnp.sqrt(self.variance / self.spread)
        return Factors(self._total(self.conditional.failures), log_factor.T, log_chance.T)  # type: ignore[arg-type]

    def factors_of_one_unit(self) -> Factors:
        """For a block that holds no other. Where nothing is hidden, the law is a gamma that needs no search."""
        if not self.conditional.plain:
            return self.factors()
        failures, cum_hazard = self.conditional.failures.sum(keepdims=True), self._alike()[1].sum(keepdims=True)
        log_factor, log_weight = Span.holding(failures, failures, cum_hazard, self.spread).nodes(
            self.nodes, self.spread
        )
        log_chance = jax.nn.log_softmax(
            log_weight + failures[None] * log_factor - cum_hazard[None] * jnp.exp(log_factor), axis=0
        )
        return Factors(failures, (log_factor * jnp.sqrt(self.variance / self.spread)).T, log_chance.T)  # type: ignore[arg-type]

    def increments(self) -> Entries:
        """-log P(no failure during each entry | the unit's past)."""
        terms, alike = self.conditional, jnp.zeros_like(self.conditional.failures)
        if terms.plain:
            cum_hazard = self._alike()[1]
            keep = 1 / (1 + self.variance * self._so_far(cum_hazard))
            return (
                (1 + self.variance * self._so_far(terms.failures))
                * keep
                * cum_hazard
                * log1p_ratio(self.variance * keep * cum_hazard)
            )
        # The nodes must hold the factor's law at every stage, from before the first failure to after the last.
        failures, most = (self._share(self._total(each)) for each in (terms.failures, self._alike()[1]))
        log_factor, log_weight = Span.holding(alike, failures, 4 * most, self.spread).nodes(3 * self.nodes, self.spread)
        term, cum_hazard = self._terms(terms, log_factor)
        assert cum_hazard is not None
        before = jax.nn.log_softmax(log_weight + jax.vmap(self._so_far)(term), axis=0)
        return -log_sum(before - cum_hazard)
