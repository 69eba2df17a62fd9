"""The recursions over a block of gaps: the likelihood and the E step, each in the form that suits the target."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ...arrays import Scalar
from ...kernels.fusing import fused
from ...kernels.logspace import log_sum, safe_log
from ...kernels.markov import Filtered, Initial, Transition, forward_step, markov_filter, markov_smoother
from ...kernels.markov_scaled import Expected, Step, expected_counts
from ...laws.families import Exponential
from ...laws.law import Law
from ...laws.ticks import ExponentialTicks, log_gap_density
from ...runtime.devices import target
from .markov_gaps import AGED, BRIEF, FAILED, FRESH, LINKS, RESTARTS, USED, Gaps

UNROLLED_STATES = 6  # beyond this XLA compiles the unrolled recursion too slowly, and EM runs in log space
PARALLEL_LENGTH = 4096  # from this length on, an accelerator takes a history by associative scan


class Cause(NamedTuple):
    """One state's law, with what a coarse clock needs of it worked out once."""

    state: int
    law: Law
    ticks: ExponentialTicks | None

    def emission(self, gaps: Gaps, exact: bool = True) -> Float[Array, "*rows"]:
        (state, law, ticks), failed = self, gaps.has(FAILED)
        if ticks is not None:
            terms = jnp.where(
                gaps.has(BRIEF), ticks.brief, jnp.where(failed, ticks.longer, 0.0) - law.cumulative_hazard_at(gaps.age)
            )
        elif gaps.layout.resolution is not None:
            shown = log_gap_density(law, jnp.where(gaps.has(BRIEF), 0.0, gaps.t), gaps.layout.resolution, failed)
            terms = shown - law.cumulative_hazard_where(gaps.age, gaps.has(AGED) & ~failed)
        elif law.memoryless:
            terms = jnp.where(failed, law.log_hazard(gaps.age), 0.0) - law.cumulative_hazard_at(gaps.age)
        else:
            terms = law.log_outcome(gaps.age, gaps.has(AGED), failed)
            terms = jnp.where(failed & ~gaps.has(AGED), jnp.nan, terms) if exact else terms
        return terms if gaps.cause is None else jnp.where((gaps.cause < 0) | (gaps.cause == state), terms, -jnp.inf)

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
            law, tick = lifetime.part(state), gaps.layout.resolution
            law = law if log_factor is None else law.scale_hazard(log_factor)
            coarse = tick is not None and isinstance(law, Exponential)
            return Cause(state, law, ExponentialTicks.of(law.rate, tick) if coarse else None)  # type: ignore[arg-type, attr-defined]

        return cls(initial, transition, list(map(cause, range(len(transition)))), gaps)

    @property
    def parallel(self) -> bool:
        return target().accelerator and len(self.gaps.t) >= PARALLEL_LENGTH

    def _emissions(self, gaps: Gaps) -> Float[Array, "*rows states"]:
        return jnp.stack([cause.emission(gaps) for cause in self.causes], axis=-1)

    def arguments(self) -> tuple:
        """Of the log-space kernels."""
        return self.initial, self.transition, self._emissions(self.gaps), self.gaps.has(USED), self.gaps.has(FRESH)

    def filtered(self) -> Filtered:
        return markov_filter(*self.arguments(), parallel=self.parallel)

    def terms(self) -> tuple[Float[Array, "rows"], Float[Array, "rows"]]:
        """Each gap's log-likelihood given the past, and -log P(it lasts so long | the past)."""
        gaps, filtered = self.gaps, self.filtered()
        onward = jnp.where(gaps.has(USED)[:, None], filtered.filtered @ self.transition, filtered.filtered)
        predicted = jnp.concatenate([self.initial[None], onward[:-1]])
        predicted = jnp.where(gaps.has(FRESH)[:, None], self.initial[None], predicted)
        cum_hazard = jnp.stack([cause.law.cumulative_hazard_by(gaps.t) for cause in self.causes], axis=-1)
        return filtered.log_terms, jnp.where(gaps.has(USED), -log_sum(safe_log(predicted) - cum_hazard, axis=1), 0.0)

    def loglik(self) -> Scalar:
        if not target().kernels or self.parallel:
            return jnp.sum(self.gaps.weighted(self.filtered().log_terms))
        logs = safe_log(self.initial), safe_log(self.transition)

        def step(carry: tuple[Initial, Scalar], gap: Gaps) -> tuple[tuple[Initial, Scalar], None]:
            """A thread reads each gap as it comes, so that nothing as long as the history is ever stored."""
            used = gap.has(USED)
            predicted, (_, term) = forward_step(
                *logs, carry[0], jnp.where(used, self._emissions(gap), 0.0), used, gap.has(FRESH)
            )
            return (predicted, carry[1] + gap.weighted(jnp.where(used, term, 0.0))), None

        return lax.scan(step, (logs[0], jnp.zeros_like(logs[0][0])), self.gaps)[0][1]

    def _expected_in_log_space(self) -> Expected:
        loglik, smoothed, pairs = markov_smoother(*self.arguments(), parallel=self.parallel)
        measures = jnp.array([cause.measures(self.gaps) for cause in self.causes])
        starts = jnp.sum(jnp.where(self.gaps.has(FRESH)[:, None], smoothed, 0.0), axis=0)
        return Expected(loglik, starts, pairs.sum(axis=0), (measures * smoothed.T[:, None]).sum(axis=-1))

    def _read(self, gap: Gaps) -> Step:
        emission = [cause.emission(gap, exact=False) for cause in self.causes]
        measures = [cause.measures(gap) for cause in self.causes]
        return Step(emission, measures, gap.has(LINKS), gap.has(RESTARTS) if gap.restarts else None)

    def expected(self, free_start: bool) -> Expected:
        """The E step. With `free_start`, a lone history begins in whichever state is likeliest."""
        gaps = self.gaps
        if self.parallel or (len(self.causes) > UNROLLED_STATES and not target().kernels):
            return self._expected_in_log_space()
        vertex = free_start and gaps.layout.lone and not gaps.restarts
        alone = ~jnp.any(gaps.has(RESTARTS)) if free_start and gaps.layout.lone is None else None

        def counts() -> Expected:
            initial = None if vertex else self.initial
            return expected_counts(initial, self.transition, gaps, self._read, alone, gaps.used)

        many = len(self.causes) > UNROLLED_STATES
        return fused(counts, self._expected_in_log_space if many else counts)()
