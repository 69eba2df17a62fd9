"""Expected information, against a printed table, closed forms and SciPy's quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxrel
from jaxrel import Exponential, InputError, LogNormal, Threshold, Weibull, expected_information

# Meeker and Escobar's f11, f12 and f22 for (mu, sigma), by the standardised log censoring age.
TABLE = {
    -1: ([0.30779937, -0.33663146, 0.70367794], [0.47021675, -0.55353222, 0.87084273]),
    0: ([0.63212056, -0.16447904, 0.82134696], [0.81830989, -0.39894228, 1]),
}


def by_scipy(densities, survival, theta, knots):
    """From a likelihood written here, with scores by complex steps."""

    def term(function):
        slopes = np.array([function(theta + 1e-30j * step).imag / 1e-30 for step in np.eye(len(theta))])
        return (
            np.outer(slopes, slopes) / value
            if (value := function(theta + 0j).real) > 1e-250
            else 0 * np.eye(len(theta))
        )

    def integrand(u):
        return np.exp(u) * sum(term(lambda p, f=f: f(np.exp(u), p)) for f in densities)

    panels = itertools.pairwise(np.log(knots))
    return sum(integrate.quad_vec(integrand, *ends, epsrel=1e-10)[0] for ends in panels) + term(survival)


def sf(t, shape, scale):
    return np.exp(-((t / scale) ** shape))


def pdf(t, shape, scale):
    return shape / t * (t / scale) ** shape * sf(t, shape, scale)


def assert_same(ours, theirs, tolerance=1e-6):
    size = np.sqrt(np.outer(np.diag(theirs), np.diag(theirs)))
    assert_allclose(ours / size, theirs / size, atol=tolerance, rtol=0)


@pytest.mark.parametrize("z", TABLE)
def test_the_printed_table(z):
    weibull = expected_information(Weibull(1.0, 1.0), parts=1, until=np.exp(z))
    change = np.array([[0, -1.0], [1, 0]])  # shape = 1 / sigma, scale = exp(mu)
    assert isinstance(weibull, np.ndarray) and weibull.dtype == np.float64
    assert_allclose((change.T @ weibull @ change)[np.triu_indices(2)], TABLE[z][0], atol=1e-8, rtol=0)
    lognormal = expected_information(LogNormal(0.0, 1.0), parts=1, until=np.exp(z))
    assert_allclose(lognormal[np.triu_indices(2)], TABLE[z][1], atol=1e-8, rtol=0)


@pytest.mark.parametrize(("shape", "scale"), [(0.15, 1e-6), (1.0, 1.0), (60.0, 1e9)])
def test_complete_weibull_lives_in_any_unit(shape, scale):
    c = 1 - np.euler_gamma
    exact = np.array([[(np.pi**2 / 6 + c**2) / shape**2, -c / scale], [-c / scale, (shape / scale) ** 2]])
    assert_allclose(expected_information(Weibull(shape, scale), parts=7), 7 * exact, rtol=1e-9)
    assert_allclose(expected_information(Weibull(shape, scale), parts=7, until=1e200), 7 * exact, rtol=1e-9)


def test_each_part_has_its_own_ages():
    until, entry = np.array([1e-9, 1.0, 1.0, 3.0, 40.0, 2.0]), np.array([0, 0.5, 0.5, 0, 30.0, 2.0])
    found = expected_information(Exponential(2.0), parts=6, until=until, entry=entry)
    assert_allclose(found, [[-np.expm1(-2 * (until - entry)).sum() / 4]], rtol=1e-10)
    assert_allclose(expected_information(Exponential(2.0), parts=1, until=1e-12), [[0.5e-12]], rtol=1e-9)


@pytest.mark.slow
def test_complete_gamma_lives():
    found = expected_information(jaxrel.Gamma(0.7, 3.0), parts=1)
    assert_allclose(found, [[special.polygamma(1, 0.7), 1 / 3], [1 / 3, 0.7 / 9]], rtol=1e-8)


@pytest.mark.slow
def test_far_apart_populations_within_their_simplex():
    def lot(law):
        return lambda t, p: p[4] * law(t, p[0], p[2]) + (1 - p[4]) * law(t, p[1], p[3])

    theta = np.array([0.8, 12.0, 1.0, 1000.0, 0.1])
    exact = by_scipy([lot(pdf)], lambda p: lot(sf)(1050, p), theta, [1e-30, 1e-3, 1, 30, 500, 1050])
    model = jaxrel.MixedPopulation(2, Weibull(theta[:2], theta[2:4]), [0.1, 0.9])
    found, to_all = expected_information(model, parts=1, until=1050), np.vstack([np.eye(5), -np.eye(5)[4]])
    assert_same(to_all.T @ found @ to_all, exact)
    assert_same(np.linalg.pinv(found, 1e-13), to_all @ np.linalg.inv(exact) @ to_all.T)


@pytest.mark.slow
@pytest.mark.parametrize("recorded", [0.0, 0.6, 1.0])
def test_recorded_causes(recorded):
    def cause(j):
        return lambda t, p: pdf(t, p[j], p[2 + j]) * sf(t, p[1 - j], p[3 - j]) / both(0.2, p)

    def both(t, p):
        return sf(t, p[0], p[2]) * sf(t, p[1], p[3])

    records = [lambda t, p, j=j: recorded * cause(j)(t, p) for j in range(2)]
    records.append(lambda t, p: (1 - recorded) * (cause(0)(t, p) + cause(1)(t, p)))
    theta = np.array([0.6, 9.0, 8.0, 3.0])
    exact = by_scipy(records, lambda p: both(3.3, p) / both(0.2, p), theta, [0.2, 2, 3.3])
    model = jaxrel.CompetingModes(Weibull(theta[:2], theta[2:]))
    assert_same(expected_information(model, parts=1, until=3.3, entry=0.2, recorded=recorded), exact)


@pytest.mark.slow
def test_unreported_failures():
    theta = np.array([3.0, 10.0, 0.5])
    exact = by_scipy([lambda t, p: p[2] * pdf(t, *p[:2])], lambda p: 1 - p[2] * (1 - sf(12, *p[:2])), theta, [1e-9, 12])
    assert_same(expected_information(jaxrel.UnderReporting(Weibull(3.0, 10.0), 0.5), parts=1, until=12), exact)
    several = jaxrel.UnderReporting(Weibull([3.0, 1.0], [10.0, 20.0]), [0.5, 0.8], [0.3, 0.7])
    design = {"parts": 200, "until": 12, "recorded": 0.5}
    simulated, error = expected_information(several, method="simulation", mcse=True, **design)
    assert np.all(np.abs(expected_information(several, **design) - simulated) < 4.5 * error)


@pytest.mark.slow
def test_a_threshold_is_exact_or_infinite():
    for shape in (2.001, 2.1, 3.5):
        found = expected_information(Threshold(Weibull(shape, 2.0), 50.0), parts=1)
        assert_allclose(found[2, 2], (shape - 1) ** 2 * special.gamma(1 - 2 / shape) / 4, rtol=1e-7)
    for shape in (0.5, 1.0, 1.5, 2.0):
        found = expected_information(Threshold(Weibull(shape, 2.0), 50.0), parts=1, until=52)
        assert np.isposinf(found[2]).all()
        assert_allclose(found[:2, :2], expected_information(Weibull(shape, 2.0), parts=1, until=2), rtol=1e-8)
    assert not expected_information(Threshold(Weibull(1.5, 2.0), 50.0), parts=1, until=40).any()
    with pytest.raises(InputError, match="infinite information"):
        expected_information(Threshold(Weibull(1.5, 2.0), 50.0), parts=9, failures=3)


@pytest.mark.slow
def test_a_change_point_is_infinite_and_its_pieces_are_weibull():
    found = expected_information(jaxrel.PiecewiseWeibull(2, [1.0], [0.5, 0.8], [4.0, 2.0]), parts=1, until=3)
    assert np.isposinf(found[0]).all()
    assert_same(found[1::2, 1::2], expected_information(Weibull(0.5, 4.0), parts=1, until=1))
    assert_same(found[2::2, 2::2], np.exp(-0.5) * expected_information(Weibull(0.8, 2.0), parts=1, until=2))


class Shifted(jaxrel.Law):
    """A threshold that does not say that it is one."""

    power: float = jaxrel.parameter()
    onset: float = jaxrel.parameter()

    def cumulative_hazard(self, t):
        return jnp.where(t > self.onset, jnp.where(t > self.onset, t - self.onset, 1.0) ** self.power, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1.0, 1.5, 2.0])
def test_a_users_irregular_law_is_refused(power):
    with pytest.raises(InputError, match="cannot be integrated"):
        expected_information(Shifted(power, 1.0), parts=1)


@pytest.mark.slow
def test_it_is_pure(x64):
    def spread(point, family):
        return jnp.linalg.slogdet(expected_information(family(point), parts=3, until=point[2], entry=point[3]))[1]

    for family in (lambda p: Weibull(p[0], p[1]), lambda p: Threshold(Weibull(p[0], p[1]), p[4])):
        point, steps = jnp.array([3.0, 1.0, 1.0, 0.1, 0.2]), 1e-5 * jnp.eye(5)
        each = jax.jit(jax.vmap(lambda point, family=family: spread(point, family)))
        slopes = jax.jit(jax.grad(spread), static_argnums=1)(point, family)
        assert_allclose(slopes, (each(point + steps) - each(point - steps)) / 2e-5, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_jax_arrays_keep_the_callers_precision():
    for shape in (0.5, 2.0, 20.0):
        found = expected_information(Weibull(shape, 500.0), parts=2, until=jnp.array([400.0, 900.0]))
        assert isinstance(found, jax.Array) and found.dtype == jnp.float32
        assert_same(found, expected_information(Weibull(shape, 500.0), parts=2, until=[400.0, 900.0]), 1e-4)
    slope = jax.grad(lambda until: expected_information(Exponential(2.0), parts=4, until=until)[0, 0])(0.5)
    assert_allclose(slope, 2 * np.exp(-1), rtol=1e-4)


@pytest.mark.slow
def test_simulated_designs_match_closed_forms():
    shape, scale, until = 1.5, 2.0, 9.0
    count, log = 3 * (until / scale) ** shape, np.log(until / scale)
    cross = -count * shape * log / scale
    exact = [[count * (1 / shape**2 + log**2), cross], [cross, count * (shape / scale) ** 2]]
    found, error = expected_information(jaxrel.PowerLaw(shape, scale), units=3, until=until, mcse=True)
    assert np.all(np.abs(found - exact) <= 4 * error + 1e-9) and np.all(error < 0.01 * np.abs(found))
    found, error = expected_information(Exponential(2.0), parts=20, failures=5, mcse=True)
    assert abs(found - 5 / 4) < 4 * error


@pytest.mark.slow
def test_a_seen_chain_has_the_multinomial_covariance():
    chain = jaxrel.MarkovSwitching(2, Exponential([1.0, 0.1]), [[0.7, 0.3], [0.3, 0.7]], [0.5, 0.5])
    covariance = np.linalg.pinv(expected_information(chain, units=10, failures=21, recorded=1.0), 1e-10)
    variances = [1 / 105, 0.01 / 105, *[stats.bernoulli.var(0.3) / 100] * 4, 0.025, 0.025]
    assert_allclose(np.diag(covariance), variances, rtol=0.02)
    assert_allclose(covariance[2, 3], -covariance[2, 2])


def test_bad_input():
    process = jaxrel.PowerLaw(1.5, 2.0)
    calls = {
        "no value for shape": lambda: expected_information(Weibull(), parts=1),
        "expected a filled model": lambda: expected_information(Weibull, parts=1),
        "does not suit": lambda: expected_information(Weibull(1, 1), units=1),
        "one for each": lambda: expected_information(Weibull(1, 1), parts=3, until=[1, 2]),
        "later than until": lambda: expected_information(Weibull(1, 1), parts=1, until=1, entry=2),
        "must have shape": lambda: expected_information(Weibull([1, 2], 1), parts=1),
        "at least 2": lambda: expected_information(process, until=1, replications=1),
        "no derivative": lambda: jax.grad(lambda t: expected_information(process, until=t)[0, 0])(3.0),
    }
    for message, call in calls.items():
        with pytest.raises(InputError, match=message):
            call()
