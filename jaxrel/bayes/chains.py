"""BlackJAX's No-U-Turn sampler, with a lane for each chain of each group.

Chains run a few iterations to a call, so that a long run reports its progress and can be stopped. Warm-up is in windows
that double, as Stan's is. After each, a group's chains share a new covariance, by which their coordinates are whitened.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..arrays import Scalar
from ..data.table import Index
from ..fitting.problem import Problem
from ..kernels import loops
from ..models.base.sample import Sample
from ..runtime.program import map_lanes, program
from .coordinates import Chart
from .density import Density, Own, log_posterior

ITERATIONS = 25  # in one call
WINDOWS = (2, 2, 4, 8, 4)  # of warm-up, in calls. The first and the last tune only the step
MOST_DOUBLINGS = 8
WARM_UP = ITERATIONS * sum(WINDOWS)


class Chain(NamedTuple):
    """One lane. On the host each field has a leading axis of lanes."""

    scores: Float[Array, "free"]
    root: Float[Array, "free free"]  # of the covariance
    tuning: Float[Array, "5"]  # the state of the step's dual averaging
    seed: Int[Array, ""]


class Run(NamedTuple):
    scores: Float[np.ndarray, "groups chains draws free"]
    divergent: Bool[np.ndarray, "groups chains draws"]


def _advance(problem: Problem, chart: Chart, shared: tuple, sample: Sample, lane: tuple[Own, Chain]) -> tuple:
    # Imported here, since that takes a second and a cached program does without it.
    from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
    from blackjax.mcmc import nuts

    (tables, acceptance, adapts), (own, chain) = shared, lane
    kernel, (_, tune, tuned_step) = nuts.build_kernel(), dual_averaging_adaptation(acceptance)

    def scores_at(white: Array) -> Array:
        return chain.scores + jnp.sum(chain.root * white[None], axis=1)

    @jax.jit
    def log_density(white: Array) -> Scalar:
        return log_posterior(problem, chart, tables, sample, own, scores_at(white))[0]

    def iteration(carry: tuple, key: Array) -> tuple[tuple, tuple[Array, Array]]:
        state, tuning = carry[0], DualAveragingAdaptationState(*carry[1])
        step = jnp.where(adapts, jnp.exp(tuning.log_step_size), tuned_step(tuning))
        state, info = kernel(key, state, log_density, step, jnp.ones_like(chain.scores), MOST_DOUBLINGS)
        # A path that ends where there is no density has met a wall, which is no failure of the integrator.
        walled = jnp.isinf(info.trajectory_leftmost_state.logdensity + info.trajectory_rightmost_state.logdensity)
        tuned = jnp.where(adapts, jnp.stack(tune(tuning, jnp.nan_to_num(info.acceptance_rate))), carry[1])
        return (state, tuned), (scores_at(state.position), info.is_divergent & ~walled)

    keys = jax.random.split(jax.random.key(chain.seed), ITERATIONS)
    first = nuts.init(jnp.zeros_like(chain.scores), log_density), chain.tuning
    (_, tuning), (scores, divergent) = loops.scan(iteration, first, keys)
    return tuning, scores, divergent


def _fresh_tuning(log_step: Float[np.ndarray, "lanes"]) -> Float[np.ndarray, "lanes 5"]:
    """As BlackJAX's dual averaging starts from this step."""
    return np.column_stack([log_step, log_step, 1 + 0 * log_step, 0 * log_step, log_step + np.log(10)])


def _root(scores: Float[np.ndarray, "groups chains draws free"], old: np.ndarray) -> np.ndarray:
    """Of the covariance within chains, which a short window moves only part of the way from the `old`."""
    away = (scores - scores.mean(axis=2, keepdims=True)).reshape(len(scores), -1, scores.shape[-1])
    count, doubt = away.shape[1], scores.shape[-1] / 10
    return np.linalg.cholesky((away.mT @ away + doubt * old @ old.mT) / (count + doubt))


def run_chains(
    density: Density,
    groups: Index,
    starts: Float[np.ndarray, "groups chains free"],
    root: Float[np.ndarray, "groups free free"],
    draws: int,
    acceptance: float,
    generator: np.random.Generator,
    advanced: Callable[[float], None],
) -> Run:
    """So many `draws` from each chain. `advanced` is told the share of the work that is done."""
    count, chains, size = starts.shape
    function, lanes = program(_advance, density.problem.generic, density.chart), groups.repeat(chains)
    scores, tuning = starts.reshape(-1, size), _fresh_tuning(np.full(len(lanes), np.log(0.3)))
    windows, own, done = (*WINDOWS, -(-draws // ITERATIONS)), density.own(lanes), 0
    for window, calls in enumerate(windows):
        shared, found = (density.tables, np.asarray(acceptance), np.asarray(window < len(WINDOWS))), []
        for _ in range(calls):
            chain = Chain(scores, root.repeat(chains, axis=0), tuning, generator.integers(1 << 62, size=len(lanes)))  # type: ignore[arg-type]
            # A call waits for its longest tree, so few lanes share one.
            tuning, *drawn = density.likelihoods.map(function, shared, lanes, (own, chain), 2 if count == 1 else 8)
            found.append(drawn)
            scores, done = drawn[0][:, -1], done + 1
            advanced(done / sum(windows))
        run = Run(
            *(
                np.concatenate(each, axis=1).reshape(count, chains, -1, *each[0].shape[2:])
                for each in zip(*found, strict=True)
            )
        )
        if 0 < window < len(WINDOWS) - 1:
            root, tuning = _root(run.scores, root), _fresh_tuning(tuning[:, 1])
    return Run(*(each[:, :, :draws] for each in run))


def _mixing(chains: int, _: None, __: None, draws: Float[Array, "draws"]) -> Float[Array, "2"]:
    from blackjax import diagnostics

    draws = draws.reshape(chains, -1)
    return jnp.stack([diagnostics.rhat(draws), jnp.minimum(diagnostics.ess_bulk(draws), diagnostics.ess_tail(draws))])


def mixing(draws: Float[np.ndarray, "groups draws entries"], chains: int) -> Float[np.ndarray, "2 groups entries"]:
    """The rank-normalised split R-hat, and the lesser of the bulk and the tail effective size (Vehtari and others,
    "Rank-normalization, folding, and localization"). NaN for an entry that does not vary."""
    lanes = np.moveaxis(draws, 1, -1)
    found, varies = np.full((*lanes.shape[:2], 2), np.nan), np.ptp(lanes, axis=-1) > 0
    if varies.any():
        with jax.enable_x64(True):
            found[varies] = map_lanes(program(_mixing, chains), lanes[varies], width=2)
    return np.moveaxis(found, -1, 0)
