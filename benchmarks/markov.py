"""Markov switching on simulated fleets, against hmmlearn and dynamax."""

import functools
import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import figure, in_own_process, run, timed
from markov_peers import TOL, first_start, hmmlearn_fit, true_model

import jaxrel
from jaxrel.data.groups import Groups
from jaxrel.data.packing import buckets, small_stacks
from jaxrel.fitting.batch import LOGLIK, POINT, STATUS, STEPS, Batch
from jaxrel.fitting.problem import Problem, Settings
from jaxrel.inference.replication import fitted_sources, replicate
from jaxrel.runtime.jobs import cores
from jaxrel.runtime.tuning import compiler_options
from jaxrel.solvers.driver import PASSED_ON
from jaxrel.solvers.em import AcceleratedEM

UNITS, GAPS = 10_000, 100
logging.getLogger("hmmlearn").setLevel(logging.ERROR)


def ours(states: int, units: int) -> dict:
    data = true_model(states).simulate(0, units=units, failures=GAPS)

    def fit() -> jaxrel.Fit:
        return jaxrel.fit(jaxrel.MarkovSwitching(states), data, by="unit")

    first, fits = timed(fit)
    return {"first": first, "warm": timed(fit, 3 if states == 2 else 1)[0], "loglik": fits.loglik.tolist()}


def _against_hmmlearn(states: int, units: int, compared: int) -> tuple[dict, np.ndarray]:
    found = in_own_process(ours, states, units)
    gaps = true_model(states).simulate(0, units=units, failures=GAPS).gap.reshape(units, GAPS)
    hmmlearn_fit(gaps[0], first_start(gaps[0], states))
    seconds, theirs = timed(
        lambda: np.array([hmmlearn_fit(unit, first_start(unit, states)) for unit in gaps[:compared]])
    )
    peer, main = seconds * units / compared, states == 2
    figure(f"{states} states: hmmlearn from one start, timed on {compared} units", peer, "s")
    figure("jaxrel", found["warm"], f"s ({found['first']:.1f} s with compilation)")
    figure("ratio to hmmlearn", peer / found["warm"], at_least=88 if main else 20)
    close = np.mean(np.array(found["loglik"][:compared]) >= theirs - 1e-3)
    figure("share no more than 0.001 below hmmlearn", close, at_least=0.99 if main else None)
    figure("peak memory", found["gb"], "GB", at_most=1.5 if main else None)
    return found, gaps


def fleet() -> None:
    """10,000 units of 100 gaps at default settings, with no standard errors on either side"""
    from compiled_peers import squarem

    found, gaps = _against_hmmlearn(2, UNITS, 400)
    draws = np.nan_to_num(Settings(24).draws(4), nan=0.5)
    squarem(gaps[:2], draws, TOL)
    seconds, theirs = timed(lambda: squarem(gaps, draws, TOL))
    figure("Numba SQUAREM from 24 starts on every core", seconds, "s")
    figure("ratio to Numba", seconds / found["warm"], at_least=8)
    figure("share no more than 0.001 below Numba", np.mean(np.array(found["loglik"]) >= theirs - 1e-3), at_least=0.995)


def more_states() -> None:
    """2,000 such units with 3 states"""
    _against_hmmlearn(3, 2000, 40)


def pooled() -> None:
    """one fit of a million gaps, against the same from all 24 starts"""
    data = true_model().simulate(0, units=UNITS, failures=GAPS)
    seconds, fit = timed(lambda: jaxrel.fit(jaxrel.MarkovSwitching(), data), 2)
    every, best = timed(lambda: jaxrel.fit(jaxrel.MarkovSwitching(), data, starts=24), 2)
    figure("share of the time", seconds / every, f"({seconds:.2f} s against {every:.1f} s)", at_most=0.25)
    figure("shortfall in log-likelihood", best.loglik - fit.loglik, at_most=1e-3)


def em_step() -> None:
    """one EM step on 8,192 units of 100 gaps"""
    from compiled_peers import em_steps
    from dynamax.hidden_markov_model import hmm_smoother

    units, steps, truth = 8192, 24, true_model()
    data = truth.simulate(0, units=units, failures=GAPS)
    gaps = data.gap.reshape(units, GAPS)

    def peer_step(gaps: Any) -> Any:
        rate = truth.lifetime.rate
        found = hmm_smoother(
            jnp.asarray(truth.initial), jnp.asarray(truth.transition), jnp.log(rate) - gaps[:, None] * rate
        )
        return (
            found.marginal_loglik,
            found.smoothed_probs.sum(axis=0) / (gaps @ found.smoothed_probs),
            found.trans_probs,
        )

    with jax.enable_x64(True):
        peers = {}
        for options in ({}, compiler_options() or {}):
            step = jax.jit(jax.vmap(peer_step), compiler_options=options)
            for size in (64, 256, 1024, 8192):
                chunks = list(jnp.asarray(gaps).reshape(-1, size, GAPS))
                seconds, results = timed(lambda: jax.block_until_ready([step(each) for each in chunks]), 4)  # noqa: B023
                peers[seconds] = size
        problem, groups = Problem.of(jaxrel.MarkovSwitching(initial=truth.initial)), Groups.of_size(1, units)
        batch = Batch(
            problem,
            *small_stacks(data, groups.bounds, next(buckets(data, groups, None)).layout),
            threads=cores(),
            lanes=2,
        )
        given = np.tile(problem.given(truth), (units, 1))
        states = np.zeros((units, POINT + problem.space.size))
        states[:, STATUS], states[:, POINT:] = PASSED_ON, problem.coordinates(given[0])
        # A tolerance of minus infinity keeps every lane going for exactly `steps` E steps.
        solve = functools.partial(
            batch.solve, [AcceleratedEM(steps + 1, True)], np.arange(units), states, given, -np.inf
        )
        seconds, ended = timed(lambda: solve(steps), 6)
        batch.threads = 1
        alone = timed(lambda: solve(steps), 3)[0]
        error = np.max(np.abs(solve(1)[:, LOGLIK] - np.concatenate([each[0] for each in results])))
    per_step = seconds / ended[:, STEPS].mean()
    figure(f"dynamax, chunks of {peers[min(peers)]}", min(peers) / gaps.size * 1e9, "ns a gap")
    figure("jaxrel", per_step / gaps.size * 1e9, "ns a gap")
    figure("ratio", min(peers) / per_step, at_least=8)
    figure("jaxrel on one core", alone / ended[:, STEPS].mean() / gaps.size * 1e9, "ns a gap")
    start = np.array([np.log(0.1), np.log(0.01), 0.9, 0.9])
    figure("a Numba loop on one core", timed(lambda: em_steps(gaps, start, 8), 3)[0] / 8 / gaps.size * 1e9, "ns a gap")
    figure("largest difference in log-likelihood", error, at_most=1e-6)


def state_count() -> None:
    """a test of one state against two on 100 gaps, with 999 replications and the default starts"""
    data, compared = jaxrel.MarkovSwitching(1, jaxrel.Exponential(0.1), [[1.0]], [1.0]).simulate(0, failures=GAPS), 20
    seconds, selection = timed(lambda: jaxrel.select_states(data, max_states=2, stop_early=False), 2)
    _, sources = next(fitted_sources(selection.fits[1]._fitted, np.array([0])))
    replications = replicate(sources, np.zeros(compared, int), np.arange(compared), 0)[0]
    model = jaxrel.MarkovSwitching()
    problem, draws = Problem.of(model), Settings(model.maxima().default_starts()).draws(5)
    with jax.enable_x64(True):
        chains = [
            problem.space.unflatten(np.asarray(problem.values(0.1 + 0.8 * np.nan_to_num(u, nan=0.5), np.ones(8))))
            for u in draws
        ]

    def peer(gaps: np.ndarray) -> float:
        rates = first_start(gaps, 2) * np.exp(3 * np.nan_to_num(draws[:, :2] - 0.5))
        return max(
            hmmlearn_fit(gaps, rate, each["transition"], each["initial"])
            for rate, each in zip(rates, chains, strict=True)
        )

    peer_seconds, theirs = timed(lambda: [peer(gaps) for gaps in replications.gap.reshape(compared, GAPS)])
    figure(f"hmmlearn, from {compared} replications", peer_seconds * 999 / compared, "s")
    figure("jaxrel", seconds, "s")
    figure("ratio", peer_seconds * 999 / compared / seconds, at_least=60)
    figure("largest shortfall in log-likelihood", np.max(theirs - jaxrel.fit(model, replications, by="unit").loglik))


if __name__ == "__main__":
    run(fleet, pooled, em_step, more_states, state_count)
