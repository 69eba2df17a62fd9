"""A GPU's paths, taken on the CPU. The CPU's own path is the reference."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxrel
from jaxrel import (
    BrownProschan,
    Events,
    Exponential,
    Frailty,
    Gamma,
    InputError,
    LogNormal,
    MarkovSwitching,
    PowerLaw,
    VirtualAge,
    Weibull,
)
from jaxrel.data.packing import traced_layout
from jaxrel.data.table import evolve
from jaxrel.fitting.problem import Problem
from jaxrel.kernels import markov_smoother
from jaxrel.kernels.log_prob import LogProb
from jaxrel.kernels.markov_pairwise import pairwise_log_likelihood
from jaxrel.models.base.likelihood import traced_sample
from jaxrel.runtime.devices import target, targeting
from jaxrel.runtime.program import Program, Resident

CHAIN = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.8, 0.2], [0.3, 0.7]], [0.5, 0.5])
SMOOTHER = jax.jit(markov_smoother, static_argnames="parallel")


def like_a_gpu(**changes):
    return targeting(target()._replace(**{"accelerator": True} | changes))


def ragged_and_censored(units, longest):
    lengths = np.random.default_rng(0).integers(longest // 2, longest + 1, units)
    ends = (np.arange(longest) == lengths[:, None] - 1) & (np.arange(units) % 2 == 0)[:, None]
    gaps = CHAIN.simulate(0, units=units, failures=longest).gap.reshape(units, longest)
    return Events.from_gaps(gaps, lengths, events=np.where(ends, "end", "failure"))


def step_and_derivatives(model, data, points):
    """An EM step, if the model has one, and the derivatives at each point; and what they are made of."""
    model, data = model.meet(data)
    problem, layout = Problem.of(model), traced_layout(data, model.known_extents(data), apart=True)

    def work(x):
        objective = problem.objective(traced_sample(model, data, layout), problem.given(model), 1e-8)
        return objective.em_step(x) if model.em_algorithm().role(problem.space, layout) else (), objective.derivatives(
            x
        )

    traced = jax.jit(jax.vmap(work)).trace(points)
    return traced.lower().compile()(points), str(traced.jaxpr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [MarkovSwitching(), MarkovSwitching(3), *(MarkovSwitching(2, law()) for law in (Weibull, LogNormal, Gamma))],
    ids=repr,
)
def test_a_gpus_path_gives_the_step_and_the_derivatives_of_the_plain_scan(model, x64):
    data = ragged_and_censored(5, 12)
    points = np.random.default_rng(1).uniform(0.1, 0.9, (7, model.space().size))
    plain, program = step_and_derivatives(model, data, points)
    with like_a_gpu():
        found, on_a_gpu = step_and_derivatives(model, data, points)
    assert "scan[" in program and (isinstance(model.lifetime, Gamma) or "scan[" not in on_a_gpu)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-8, atol=1e-9), found, plain)


def stretched(log, factors):
    """`log` with a few gaps that are far longer, or far shorter, than the rest."""
    gaps, places = np.array(log.gap), np.linspace(1, log.rows - 2, len(factors)).astype(int)
    gaps[places] *= factors
    return evolve(log, gap=gaps)


@pytest.mark.slow
@pytest.mark.parametrize("factors", [[1.0], [1e-9, 300.0, 1e-6]], ids=["plain", "extreme"])
@pytest.mark.parametrize(
    "model",
    [BrownProschan(), VirtualAge(), VirtualAge(memory="last"), Frailty(PowerLaw()), Frailty(VirtualAge())],
    ids=repr,
)
def test_a_gpus_path_for_maintained_units_agrees_with_the_cpus(model, factors, x64):
    data = stretched(BrownProschan(Weibull(2, 1), 0.5).simulate(0, units=3, pms=4, failures_per_pm=2), factors)
    points = np.random.default_rng(1).uniform(0.1, 0.9, (7, model.space().size))
    plain, _ = step_and_derivatives(model, data, points)
    with like_a_gpu():
        found, on_a_gpu = step_and_derivatives(model, data, points)
    assert np.isfinite(plain[1][0]).all()
    assert isinstance(model, BrownProschan) or "scan[" not in on_a_gpu
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-7, atol=1e-8), found, plain)


def test_a_fit_says_which_path_it_took(tmp_path):
    log = CHAIN.simulate(0, failures=12)
    lives = jaxrel.Lifetimes(log.gap)
    assert jaxrel.fit(Weibull(), lives).path == "closed form"
    assert jaxrel.fit(LogNormal(), lives).path == "cpu"
    with like_a_gpu():
        jaxrel.fit(LogNormal(), lives).save(tmp_path / "fit.jaxrel")
    assert jaxrel.load(tmp_path / "fit.jaxrel").path == "gpu"


@pytest.mark.slow
def test_a_loop_over_the_rows_does_not_pass_for_the_gpus_path(monkeypatch):
    log = BrownProschan(Weibull(2, 1), 0.5).simulate(0, units=3, pms=4, failures_per_pm=3)
    settings = {"by": "unit", "starts": 1, "max_steps": 2}
    with like_a_gpu():
        assert set(jaxrel.fit(VirtualAge(), log, **settings).path) == {"gpu"}
        monkeypatch.setattr("jaxrel.kernels.runs.target", lambda: target()._replace(accelerator=False))
        assert set(jaxrel.fit(VirtualAge(memory="last"), log, **settings).path) == {"gpu, sequential"}


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_lane_that_would_underflow_is_scored_exactly_or_handed_on(accelerator, x64):
    gaps = np.array([1e-3, 900.0, 1e-3, 2000.0, 1e-3, 1e-3])
    model = MarkovSwitching(transition=[[1.0, 0.0], [0.0, 1.0]], initial=[0.5, 0.5])
    rates = np.array([[1e-300, 1.0], [0.002, 0.003]])
    with like_a_gpu(accelerator=accelerator):
        ((by_em, _), (loglik, _, _)), _ = step_and_derivatives(model, Events.from_gaps(gaps), np.log(rates))
    exact = [special.logsumexp(len(gaps) * np.log(each) - each * gaps.sum(), b=0.5) for each in rates]
    assert_allclose(loglik, exact)
    assert_allclose(by_em, [exact[0] if accelerator else np.nan, exact[1]])


@pytest.mark.slow
def test_a_fleet_gets_the_same_fits_from_data_sent_once_in_chunks_that_narrow(monkeypatch):
    data, calls, run = ragged_and_censored(1100, 24), [], Program.__call__
    plain = jaxrel.fit(MarkovSwitching(), data, by="unit", start=CHAIN, starts=1)
    monkeypatch.setattr(Program, "__call__", lambda self, *args: calls.append((self, args[1])) or run(self, *args))
    with like_a_gpu():
        fits = jaxrel.fit(MarkovSwitching(), data, by="unit", start=CHAIN, starts=1, workers=1)
        rounds = [sent for each, sent in calls if "AcceleratedEM" in repr(each.function.args[1:])]
        errors = fits.stderr["rate"]
    assert np.all(fits.status == plain.status)
    assert_allclose(fits.loglik, plain.loglik, atol=1e-5)
    assert np.isclose(errors, plain.stderr["rate"], rtol=1e-2, equal_nan=True).mean() > 0.99
    assert all(isinstance(sent, Resident) and sent.data is rounds[0].data for sent in rounds)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(rounds[0].data))
    assert len(rounds[-1].groups) < len(rounds[0].groups)


@pytest.mark.slow
def test_estimate_keeps_its_gradient_and_float32():
    gaps = CHAIN.simulate(0, failures=40).gap.astype(np.float32)

    def rate(gaps):
        return jaxrel.estimate(MarkovSwitching(), Events.from_gaps(gaps), starts=2).model.lifetime.rate[0]

    with like_a_gpu():
        value, slope = jax.value_and_grad(rate)(gaps)
    assert value.dtype == np.float32
    assert_allclose([value, slope @ gaps], rate(gaps) * np.array([1, -1]), rtol=2e-3)  # a rate scales against time


@pytest.mark.parametrize("seed", range(3))
def test_the_associative_smoother_is_the_sequential_one(seed, x64):
    rng = np.random.default_rng(seed)
    chain = (rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), 3), 300 * rng.normal(size=(33, 3)) ** 7)
    flags = (rng.random(33) < 0.7, rng.random(33) < 0.2)
    for found, plain in zip(*(SMOOTHER(*chain, *flags, parallel=each) for each in (True, False)), strict=True):
        assert_allclose(found, plain, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_pairwise_product_is_the_forward_recursion_on_extreme_input(seed, x64):
    rng = np.random.default_rng(seed)
    chain = [rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), 3), 300 * rng.normal(size=(33, 3)) ** 7]
    chain[1][0], chain[2][5, 1] = [0.0, 1.0, 0.0], -np.inf
    flags = np.arange(33) < 29, (rng.random(33) < 0.2) & (np.arange(33) < 29)
    found = jax.jit(jax.value_and_grad(pairwise_log_likelihood, (1, 2)))(*map(LogProb.of, chain[:2]), chain[2], *flags)
    found = found[0], (found[1][0].log, found[1][1])
    loglik, smoothed, pairs = SMOOTHER(*chain, *flags)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-7), found, (loglik, (pairs.sum(axis=0), smoothed)))


def test_em_on_a_long_history_has_no_loop_over_it(x64):
    data, point = CHAIN.simulate(0, failures=4096), np.array([[-2.0, -4.0, 0.6, 0.4, 0.5]])
    problem = Problem.of(model := MarkovSwitching(initial=[0.5, 0.5]))

    def step(x):
        sample = traced_sample(model, data, traced_layout(data, None))
        return problem.objective(sample, problem.given(model), 1e-8).em_step(x)

    with like_a_gpu():
        traced = jax.jit(lambda x: step(x)).trace(point[0, :4])
    assert not re.search(r"scan\[|while\[", str(traced.jaxpr))
    jax.tree.map(assert_allclose, traced.lower().compile()(point[0, :4]), step(point[0, :4]))


@pytest.mark.slow
@pytest.mark.parametrize("accelerator", [False, True])
def test_calls_stay_within_the_memory_allowed(accelerator, monkeypatch):
    data = jaxrel.Lifetimes(np.random.default_rng(0).weibull(2, (1100, 64)))
    plain, needs, run = jaxrel.fit(Weibull(), data, by="group"), [], Program.__call__
    monkeypatch.setattr(
        Program, "__call__", lambda me, *args: needs.append(me.executable(*args).bytes) or run(me, *args)
    )
    jaxrel.fit(Weibull(), data, by="group", method="newton", chunk=1100, workers=1)
    memory, needs[:] = 4 * max(needs) + (4 << 20) * accelerator, []
    with like_a_gpu(accelerator=accelerator, memory=memory):
        fits = jaxrel.fit(Weibull(), data, by="group", method="newton", workers=1)
        assert max(needs) <= target().call_bytes
    assert_allclose(fits.loglik, plain.loglik)
    with like_a_gpu(accelerator=accelerator, memory=100), pytest.raises(InputError, match="one group needs"):
        jaxrel.fit(Weibull(), data, by="group", method="newton", workers=1)


@pytest.mark.slow
def test_a_hessian_taken_a_few_columns_at_a_time(x64):
    from jaxrel.solvers.newton import value_gradient_hessian

    x = np.linspace(0.1, 1, 37)
    hessian = value_gradient_hessian(lambda x: jnp.sin(x) @ jnp.cumsum(x**2), jnp.asarray(x))[2]
    assert_allclose(hessian, oracles.hessian(lambda x: np.sin(x) @ np.cumsum(x**2), x), atol=1e-4)


def test_the_gpu_check_says_when_there_is_none(cli):
    assert "finds no GPU" in cli("check-gpu", code=2).err


@pytest.mark.slow
def test_the_gpu_check_compares_and_times(cli, monkeypatch):
    with like_a_gpu():
        checks = json.loads(cli("check-gpu", "--units", 3, "--json").out)["checks"]
        assert [each["share_agreeing"] for each in checks] == [1, 1, 1] and all(each["ratio"] > 0 for each in checks)
        monkeypatch.setattr("jaxrel.cli.hardware._agreeing", lambda *_: 0.9)
        assert "answers differ" in cli("check-gpu", "--units", 3, code=1).err
