"""The recursions over a block of gaps: the likelihood and the E step, each in the form that suits the target."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...arrays import Scalar
from ...kernels.log_prob import LogProb, log_mean
from ...kernels.markov import Initial, Transition, forward_recursion, markov_smoother
from ...kernels.markov_pairwise import pairwise_log_likelihood
from ...kernels.markov_scaled import Expected, Step, expected_counts
from ...laws.families import Exponential
from ...laws.law import Law
from ...laws.ticks import ExponentialTicks, log_gap_density
from ...runtime.devices import target
from .markov_gaps import AGED, BRIEF, FAILED, FRESH, LINKS, RESTARTS, USED, Gaps

UNROLLED_STATES = 6  # beyond this XLA compiles the unrolled recursion too slowly, and EM runs in log space


class Cause(NamedTuple):
    """One state's law, with what a coarse clock needs of it worked out once."""

    state: int
    law: Law
    ticks: ExponentialTicks | None
    # What a gap's cumulative hazard exceeds the law's by, where the factor on it has changed along the way.
    excess: Float[Array, "rows"] | None = None

    def emission(self, gaps: Gaps, exact: bool = True) -> Float[Array, "*rows"]:
        (state, law, ticks, excess), failed = self, gaps.has(FAILED)
        if ticks is not None:
            terms = jnp.where(
                gaps.has(BRIEF), ticks.brief, jnp.where(failed, ticks.longer, 0.0) - law.cumulative_hazard_at(gaps.age)
            )
        elif gaps.tick is not None:
            shown = log_gap_density(law, jnp.where(gaps.has(BRIEF), 0.0, gaps.t), gaps.tick, failed)
            terms = shown - law.cumulative_hazard_where(gaps.age, gaps.has(AGED) & ~failed)
        elif law.memoryless:
            terms = jnp.where(failed, law.log_hazard(gaps.age), 0.0) - law.cumulative_hazard_at(gaps.age)
        else:
            terms = law.log_outcome(gaps.age, gaps.has(AGED), failed)
            terms = jnp.where(failed & ~gaps.has(AGED), jnp.nan, terms) if exact else terms
        terms = terms if excess is None else terms - excess
        return terms if gaps.cause is None else jnp.where((gaps.cause < 0) | (gaps.cause == state), terms, -jnp.inf)

    def cumulative_hazard(self, gaps: Gaps) -> Float[Array, "rows"]:
        return self.law.cumulative_hazard_by(gaps.t) + (0.0 if self.excess is None else self.excess)

    def measures(self, gaps: Gaps) -> list[Array]:
        age = gaps.age
        if self.ticks is not None:
            longer = age.t + jnp.where(gaps.has(FAILED), self.ticks.longer_excess, 0.0)
            age = age._replace(t=jnp.where(gaps.has(BRIEF), self.ticks.brief_mean, longer))
        return self.law.measures(age, gaps.has(AGED), gaps.has(FAILED))


class Chain(NamedTuple):
    initial: Initial
    transition: Transition
    causes: list[Cause]
    gaps: Gaps

    @classmethod
    def of(
        cls,
        initial: Initial,
        transition: Transition,
        lifetime: Law,
        gaps: Gaps,
        log_factor: Float[Array, "rows"] | None = None,
    ) -> "Chain":
        def cause(state: int) -> Cause:
            law, tick = lifetime.part(state), gaps.tick
            law = law if log_factor is None else law.scale_hazard(log_factor)
            coarse = tick is not None and isinstance(law, Exponential)
            return Cause(state, law, ExponentialTicks.of(law.rate, tick) if coarse else None)  # type: ignore[arg-type, attr-defined]

        return cls(initial, transition, list(map(cause, range(len(transition)))), gaps)

    def with_excess(self, each: list[Float[Array, "rows"]]) -> "Chain":
        return self._replace(causes=[c._replace(excess=own) for c, own in zip(self.causes, each, strict=True)])

    def _emissions(self) -> Float[Array, "rows states"]:
        return jnp.stack([cause.emission(self.gaps) for cause in self.causes], axis=-1)

    def arguments(self) -> tuple[Initial, Transition, Float[Array, "rows states"], Array, Array]:
        """Of the log-space kernels."""
        return self.initial, self.transition, self._emissions(), self.gaps.has(USED), self.gaps.has(FRESH)

    def filtered(self) -> tuple[Float[Array, "rows states"], Float[Array, "rows"]]:
        """The law of each gap's cause given the gaps up to it, and the likelihood's terms."""
        filtered, terms = forward_recursion(*self.arguments(), parallel=target().accelerator)
        return filtered.exp(), terms

    def terms(self) -> tuple[Float[Array, "rows"], Float[Array, "rows"]]:
        """Each gap's log-likelihood given the past, and -log P(it lasts so long | the past)."""
        gaps, (filtered, terms) = self.gaps, self.filtered()
        onward = jnp.where(gaps.has(USED)[:, None], filtered @ self.transition, filtered)
        predicted = jnp.concatenate([self.initial[None], onward[:-1]])
        predicted = jnp.where(gaps.has(FRESH)[:, None], self.initial[None], predicted)
        cum_hazard = jnp.stack([cause.cumulative_hazard(gaps) for cause in self.causes], axis=-1)
        return terms, jnp.where(gaps.has(USED), -log_mean(predicted, -cum_hazard, axis=1), 0.0)

    def _logs(self) -> tuple[LogProb, LogProb, Float[Array, "rows states"]]:
        return LogProb.of(self.initial), LogProb.of(self.transition), self._emissions()

    def loglik(self) -> Scalar:
        if not target().accelerator or self.gaps.weight is not None:
            return jnp.sum(self.gaps.weighted(self.filtered()[1]))
        (initial, transition, emissions), used = self._logs(), self.gaps.has(USED)
        # What all states share is taken out, or its square would cancel in the Hessian and cost digits.
        likeliest = jnp.arange(emissions.shape[1]) == jnp.argmax(emissions, axis=1, keepdims=True)
        shared = jnp.sum(jnp.where(likeliest & used[:, None] & (emissions > -jnp.inf), emissions, 0.0), axis=1)
        rest = emissions - shared[:, None]
        return shared.sum() + pairwise_log_likelihood(initial, transition, rest, used, self.gaps.has(FRESH))

    def _from_smoothed(self, loglik: Scalar, moves: Transition, smoothed: Float[Array, "rows states"]) -> Expected:
        measures = jnp.array([cause.measures(self.gaps) for cause in self.causes])
        starts = jnp.sum(jnp.where(self.gaps.has(FRESH)[:, None], smoothed, 0.0), axis=0)
        return Expected(loglik, starts, moves, (measures * smoothed.T[:, None]).sum(axis=-1))

    def _read(self, gap: Gaps) -> Step:
        emission = [cause.emission(gap, exact=False) for cause in self.causes]
        measures = [cause.measures(gap) for cause in self.causes]
        return Step(emission, measures, gap.has(LINKS), gap.has(RESTARTS) if gap.restarts else None)

    def expected(self, free_start: bool) -> Expected:
        """The E step. With `free_start`, a lone history begins in whichever state is likeliest."""
        gaps = self.gaps
        vertex = bool(free_start and gaps.layout.lone and not gaps.restarts)
        alone = ~jnp.any(gaps.has(RESTARTS)) if free_start and gaps.layout.lone is None else None
        if target().accelerator:
            flags = gaps.has(USED), gaps.has(FRESH), vertex if alone is None else alone
            loglik, (moves, smoothed) = jax.value_and_grad(pairwise_log_likelihood, (1, 2))(*self._logs(), *flags)
            return self._from_smoothed(loglik, moves.log, smoothed)
        if len(self.causes) > UNROLLED_STATES:
            loglik, smoothed, pairs = markov_smoother(*self.arguments())
            return self._from_smoothed(loglik, pairs.sum(axis=0), smoothed)
        return expected_counts(None if vertex else self.initial, self.transition, gaps, self._read, alone, gaps.used)
