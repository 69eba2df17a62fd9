import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammainccinv, gammaincinv, logsumexp

from jaxrel.kernels import age_filter, age_smoother, markov_filter, markov_path, markov_smoother
from jaxrel.kernels.markov_scaled import Step, expected_counts
from jaxrel.kernels.special import inverse_gamma_hazard, log_gamma_tails, log_normal_tail

pytestmark = pytest.mark.usefixtures("x64")
smoother, path, ages = jax.jit(markov_smoother), jax.jit(markov_path), jax.jit(age_smoother)


def random_chain(seed, steps=6, spread=2.0):
    generator = np.random.default_rng(seed)
    transition = generator.dirichlet(np.ones(3), 3) * (generator.random((3, 3)) > 0.3 * (seed % 2))
    transition[transition.sum(axis=1) == 0] = np.eye(3)[0]
    initial = generator.dirichlet(np.ones(3)) if seed % 3 else np.eye(3)[1]
    return initial, transition / transition.sum(axis=1, keepdims=True), spread * generator.normal(size=(steps, 3))


@jax.jit
def scaled(initial, transition, emission):
    rows = (emission, jnp.arange(len(emission)) < len(emission) - 1)
    return expected_counts(
        initial, transition, rows, lambda row: Step(list(row[0]), [[1.0 * e] for e in row[0]], row[1], None)
    )


@pytest.mark.parametrize("spread", [2.0, 2000.0])
def test_chain_kernels_match_enumeration(spread):
    for seed in range(12):
        chain = random_chain(seed, spread=spread)
        paths, logs = oracles.chain_paths(*chain)
        found, weights, states = smoother(*chain), oracles.shares(logs), np.eye(3)[paths]
        assert_allclose(found.log_likelihood, logsumexp(logs), rtol=1e-13)
        assert_allclose(found.smoothed, np.einsum("p,ptk->tk", weights, states), atol=1e-11)
        assert_allclose(found.pairs, np.einsum("p,pti,ptj->tij", weights, states[:, :-1], states[:, 1:]), atol=1e-11)
        assert path(*chain).tolist() == paths[np.argmax(logs)].tolist()


def test_a_lanes_counts_do_not_depend_on_how_far_its_neighbours_run():
    initial, transition, emission = random_chain(2, steps=12)

    def lane(used):
        rows = jnp.where(jnp.arange(12)[:, None] < used, emission, 0.0), jnp.arange(12) < used - 1
        read = lambda row: Step(list(row[0]), [[1.0 * e] for e in row[0]], row[1], None)  # noqa: E731
        return expected_counts(initial, transition, rows, read, used=used)

    lanes = jax.jit(jax.vmap(lane))
    short, long = (lanes(jnp.array([1, 4, 5, last])) for last in (5, 12))
    assert all(np.array_equal(a[:3], b[:3]) for a, b in zip(short, long, strict=True))
    for n, used in enumerate((1, 4, 5)):
        paths, logs = oracles.chain_paths(initial, transition, emission[:used])
        weights, states = oracles.shares(logs), np.eye(3)[paths]
        assert_allclose(short.log_likelihood[n], logsumexp(logs), rtol=1e-13)
        assert_allclose(short.moves[n], np.einsum("p,pti,ptj->ij", weights, states[:, :-1], states[:, 1:]), atol=1e-13)


def test_the_gamma_law_is_inverted_far_into_both_tails():
    shape, cum_hazard = np.geomspace(0.05, 1e4, 30)[:, None], np.geomspace(1e-12, 600, 60)
    expected = np.where(
        cum_hazard < 0.7, gammaincinv(shape, -np.expm1(-cum_hazard)), gammainccinv(shape, np.exp(-cum_hazard))
    )
    assert_allclose(jax.jit(inverse_gamma_hazard)(shape, cum_hazard), expected, rtol=1e-10)
    assert_allclose(inverse_gamma_hazard(2.0, np.array([0, np.inf, np.nan])), [0, np.inf, np.nan])
    slope = (gammainccinv(3 + 1e-5, np.exp(-0.4)) - gammainccinv(3 - 1e-5, np.exp(-0.4))) / 2e-5
    assert_allclose(jax.grad(inverse_gamma_hazard)(3.0, 0.4), slope, rtol=1e-8)


def test_filter_is_the_smoother_of_each_prefix():
    initial, transition, emission = random_chain(1)
    for n, filtered in enumerate(markov_filter(initial, transition, emission).filtered):
        paths, logs = oracles.chain_paths(initial, transition, emission[: n + 1])
        assert_allclose(filtered, np.bincount(paths[:, -1], oracles.shares(logs), 3), atol=1e-13)


def test_masks_skip_steps_and_restarts_part_histories():
    initial, transition, emission = random_chain(2, steps=9)
    mask, restart = np.array([0, 1, 1, 0, 1, 0, 1, 1, 0], bool), np.arange(9) == 5
    emission[~mask] = np.nan
    arguments = (initial, transition, emission, mask, restart)
    (first, logs), (second, more) = (
        oracles.chain_paths(initial, transition, emission[rows]) for rows in ([1, 2, 4], [6, 7])
    )
    found = smoother(*arguments)
    assert_allclose(found.log_likelihood, logsumexp(logs) + logsumexp(more))
    assert_allclose(found.smoothed[4], np.bincount(first[:, 2], oracles.shares(logs), 3))
    assert_allclose(found.pairs.sum(axis=(1, 2)), [0, 1, 1, 0, 0, 0, 1, 0])
    assert path(*arguments)[mask].tolist() == [*first[np.argmax(logs)], *second[np.argmax(more)]]
    parallel = jax.jit(markov_filter, static_argnames="parallel")(*arguments, parallel=True)
    assert_allclose(parallel.log_terms, markov_filter(*arguments).log_terms, atol=1e-13)


def test_exact_on_100_000_gaps_with_rates_a_million_apart():
    generator = np.random.default_rng(0)
    rate, transition, initial = np.array([1e3, 1e-3]), np.array([[0.0, 1.0], [0.3, 0.7]]), np.array([1.0, 0.0])
    gaps = generator.exponential(1 / rate[generator.integers(2, size=100_000)])
    emission, expected = np.log(rate) - np.outer(gaps, rate), oracles.chain_loglik(rate, transition, initial, gaps)
    found = smoother(initial, transition, emission)
    assert_allclose(found.log_likelihood, expected, rtol=1e-12)
    assert_allclose(found.smoothed.sum(axis=1), 1, atol=1e-9)
    assert found.pairs[:, 0, 0].max() == 0
    parallel = jax.jit(lambda e: markov_filter(initial, transition, e, parallel=True).log_likelihood)
    assert_allclose(parallel(emission[:1024]), oracles.chain_loglik(rate, transition, initial, gaps[:1024]), rtol=1e-12)


def test_gradient_is_the_smoothed_law_even_with_zeros():
    chain = random_chain(3)
    slopes = jax.grad(lambda chain: markov_filter(*chain).log_likelihood)(chain)
    assert all(np.isfinite(each).all() for each in slopes)
    assert_allclose(slopes[2], smoother(*chain).smoothed, atol=1e-13)


def test_scaled_recursion_is_right_or_says_that_it_is_not():
    handed_over = 0
    for seed, spread in itertools.product(range(20), (2.0, 100.0, 2000.0)):
        chain = random_chain(seed, spread=spread)
        fast, exact = scaled(*chain), smoother(*chain)
        if np.isnan(fast.log_likelihood):
            handed_over += 1
            assert spread > 2
            continue
        assert_allclose(fast.log_likelihood, exact.log_likelihood, rtol=1e-13)
        assert_allclose(fast.moves, exact.pairs.sum(axis=0), atol=1e-11)
        assert_allclose(fast.measures[:, 0], (exact.smoothed * chain[2]).sum(axis=0), atol=1e-8)
    assert 0 < handed_over < 40


@pytest.mark.parametrize("chance", [0.0, 0.3, 1.0])
def test_age_kernels_match_enumeration(chance):
    table, renewal = (
        30 * np.random.default_rng(0).normal(size=(7, 7)),
        np.array([0.5, chance, chance, 1, chance, 0.6, 0.5]),
    )
    outcomes = np.array([(1, *rest) for rest in itertools.product((0, 1), repeat=5)])
    states = np.arange(6) - np.maximum.accumulate(outcomes * np.arange(6), axis=1)
    with np.errstate(divide="ignore"):
        logs = np.log(np.where(outcomes, renewal[:6], 1 - renewal[:6]))[:, 1:].sum(axis=1) + table[
            np.arange(6), states
        ].sum(axis=1)
    found = ages(table, renewal, np.arange(7) < 6)
    assert_allclose(found.log_likelihood, logsumexp(logs), rtol=1e-13)
    assert_allclose(found.smoothed[:6], np.einsum("p,ptk->tk", oracles.shares(logs), np.eye(7)[states]), atol=1e-12)
    assert_allclose(age_filter(table[:6], renewal[:6]).filtered[-1], found.smoothed[5], atol=1e-12)


def test_gamma_tails_and_their_second_derivative_in_the_shape():
    mpmath.mp.dps = 40

    def exact(a, x):
        upper = mpmath.gammainc(a, x, regularized=True)
        return mpmath.log(upper) if upper < 0.5 else mpmath.log1p(-mpmath.gammainc(a, 0, x, regularized=True))

    cases = [(a, a * r) for a in (0.01, 0.5, 1.0, 3.0, 9.0, 60.0, 3000.0) for r in (1e-6, 0.3, 0.97, 1.03, 3.0, 300.0)]
    shape, x = np.array(cases).T
    assert_allclose(
        log_gamma_tails(shape, np.log(x))[0], [float(exact(*case)) for case in cases], rtol=2e-10, atol=1e-300
    )
    bend = jax.jit(jax.grad(jax.grad(lambda a, x: log_gamma_tails(a, jnp.log(x))[0])))
    for a, x in [(0.5, 0.2), (3.0, 3.0), (20.0, 12.0), (2.0, 900.0)]:
        assert_allclose(bend(a, x), float(mpmath.diff(lambda a, x=x: exact(a, x), a, 2)), rtol=1e-8)


@pytest.mark.parametrize("a, x", [(0.05, 1e-9), (0.5, 0.2), (9.0, 7.9), (3.0, 3.0), (20.0, 12.0), (2.0, 1e7)])
def test_gamma_derivatives_of_mixed_and_third_order(a, x):
    mpmath.mp.dps = 60

    def exact(a, log_x):
        x = mpmath.exp(log_x)
        return a * log_x - x - mpmath.log(mpmath.gammainc(a, x))

    hessian, third = gamma_derivatives(np.array([a, np.log(x)]))
    for place in [(0, 0), (0, 1), (1, 1), (0, 0, 1), (1, 1, 1)]:
        expected = float(mpmath.diff(exact, (a, np.log(x)), (place.count(0), place.count(1))))
        # Far out, a third derivative is what is left of terms of order 1.
        found, floor = (hessian, 1e-13) if len(place) == 2 else (third, 1e-11)
        assert_allclose(found[place], expected, rtol=1e-7, atol=floor)


@jax.jit
def gamma_derivatives(point):
    hessian = jax.hessian(lambda point: log_gamma_tails(*point)[1])
    return hessian(point), jax.jacfwd(hessian)(point)


def test_normal_tails_derivatives():
    mpmath.mp.dps = 60
    z, slope = np.array([-6.0, 0.0, 3.0, 9.99, 10.01, 300.0]), lambda z: log_normal_tail(z)[0]
    for order in (1, 2, 3):
        slope = jax.grad(slope)
        expected = [float(mpmath.diff(lambda z: mpmath.log(mpmath.ncdf(-z)), each, order)) for each in z]
        assert_allclose(jax.vmap(slope)(z), expected, rtol=1e-9, atol=1e-13 if order < 3 else 1e-11)


def test_normal_tail():
    z = np.array([-30.0, -5.0, 0.0, 3.0, 9.99, 10.01, 50.0, 1e4])
    log_tail, log_hazard = log_normal_tail(z)
    assert_allclose(log_tail, stats.norm.logsf(z), rtol=1e-12)
    assert_allclose(log_hazard[:-1], (stats.norm.logpdf(z) - stats.norm.logsf(z))[:-1], rtol=1e-11)
