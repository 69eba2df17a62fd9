"""A block of units, each integrated over its own factor: in closed form where nothing is hidden, else by quadrature.

Arrays have a place for every entry of the block, and a unit's own value stands in the entry that opens it.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..arrays import Scalar
from ..core.behaviour import Account, Factors
from ..kernels.frailty import Nodes, Span, adapted_span, least_variance, log1p_ratio, log_marginal
from ..kernels.logspace import log_sum
from ..kernels.runs import over_runs, run_totals, running_sum

Entries = Float[Array, "entries"]
PerNode = Float[Array, "nodes entries"]
WORKING_CELLS = 1 << 21  # of all the nodes that are filtered at once


class FrailAccount(NamedTuple):
    account: Account
    frozen: Callable[[], Account]  # the same without derivatives, for placing the nodes
    variance: Scalar
    nodes: int
    width: int  # hidden states in an entry

    @property
    def spread(self) -> Scalar:
        return jnp.maximum(self.variance, least_variance(self.variance))

    def _total(self, values: Entries) -> Entries:
        return run_totals(values, self.account.opens)

    def _so_far(self, values: Entries) -> Entries:
        """Over the unit's earlier entries."""
        return running_sum(values, self.account.opens) - values

    def _share(self, values: Entries) -> Entries:
        return over_runs(values, self.account.opens)

    def _terms(self, account: Account, log_factor: PerNode) -> tuple[PerNode, PerNode | None]:
        def some(log_factor: PerNode) -> tuple[PerNode, PerNode | None]:
            # Further out, rates would underflow; and the likelihood is a plain power of the factor.
            reached = jnp.maximum(log_factor, 1.1 * jnp.log(jnp.finfo(log_factor.dtype).eps))
            if account.at_nodes is None:
                term, spent = jax.vmap(cast(Callable, account.terms))(reached)
            else:
                term, spent = account.at_nodes(reached.T).T, None
            return term + account.failures[None] * (log_factor - reached), spent

        count, together = len(log_factor), max(WORKING_CELLS // (log_factor.shape[1] * self.width), 1)
        if together >= count:
            return some(log_factor)
        padded = jnp.pad(log_factor, ((0, -count % together), (0, 0))).reshape(-1, together, log_factor.shape[1])
        found = lax.map(jax.checkpoint(some, prevent_cse=False), padded)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1])[:count], found)

    def _alike(self) -> tuple[Entries, Entries]:
        assert self.account.terms is not None
        return self.account.terms(jnp.zeros_like(self.account.failures))

    def _logliks(self, account: Account, log_factor: PerNode) -> PerNode:
        return jax.vmap(self._total)(self._terms(account, log_factor)[0])

    def _placed(self) -> Nodes:
        frozen, spread = self.frozen(), lax.stop_gradient(self.spread)
        failures = self._share(self._total(frozen.failures))
        span = adapted_span(lambda nodes: self._logliks(frozen, nodes), self._share, failures, self.nodes, spread)
        return span.nodes(self.nodes, self.spread)

    def loglik(self) -> Scalar:
        account, alike = self.account, jnp.zeros_like(self.account.failures)
        if account.plain:
            term, spent = self._alike()
            failures, log_rates, spent = map(self._total, (account.failures, term + spent, spent))
            each = log_rates + log_marginal(failures, spent, self.variance)
        else:
            log_factor, log_weight = self._placed()
            found = self._logliks(account, jnp.concatenate([alike[None], log_factor]))
            mixed = log_sum(found[1:] + log_weight)
            each = jnp.where(
                self.variance < self.spread, found[0] + (mixed - found[0]) * self.variance / self.spread, mixed
            )
        return account.rest + jnp.sum(
            jnp.where(account.opens, each, 0.0) * (1 if account.weight is None else account.weight)
        )

    def factors(self) -> Factors:
        log_factor, log_weight = self._placed()
        log_chance = jax.nn.log_softmax(self._logliks(self.account, log_factor) + log_weight, axis=0)
        log_factor = log_factor * jnp.sqrt(self.variance / self.spread)
        return Factors(self._total(self.account.failures), log_factor.T, log_chance.T)  # type: ignore[arg-type]

    def factors_of_one_unit(self) -> Factors:
        """For a block that holds no other. Where nothing is hidden, the law is a gamma that needs no search."""
        if not self.account.plain:
            return self.factors()
        failures, spent = self.account.failures.sum(keepdims=True), self._alike()[1].sum(keepdims=True)
        log_factor, log_weight = Span.holding(failures, failures, spent, self.spread).nodes(self.nodes, self.spread)
        log_chance = jax.nn.log_softmax(
            log_weight + failures[None] * log_factor - spent[None] * jnp.exp(log_factor), axis=0
        )
        return Factors(failures, (log_factor * jnp.sqrt(self.variance / self.spread)).T, log_chance.T)  # type: ignore[arg-type]

    def spent(self) -> Entries:
        """-log P(no failure during each entry | the unit's past)."""
        account, alike = self.account, jnp.zeros_like(self.account.failures)
        if account.plain:
            spent = self._alike()[1]
            keep = 1 / (1 + self.variance * self._so_far(spent))
            return (
                (1 + self.variance * self._so_far(account.failures))
                * keep
                * spent
                * log1p_ratio(self.variance * keep * spent)
            )
        # The nodes must hold the factor's law at every stage, from before the first failure to after the last.
        failures, most = (self._share(self._total(each)) for each in (account.failures, self._alike()[1]))
        log_factor, log_weight = Span.holding(alike, failures, 4 * most, self.spread).nodes(3 * self.nodes, self.spread)
        term, spent = self._terms(account, log_factor)
        assert spent is not None
        before = jax.nn.log_softmax(log_weight + jax.vmap(self._so_far)(term), axis=0)
        return -log_sum(before - spent)
