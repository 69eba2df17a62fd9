"""Derivatives that autodiff alone would get wrong, against enumeration and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import maintenance_outcomes
from scipy import integrate, stats

import jaxrel
from jaxrel import BrownProschan, Events, VirtualAge, Weibull, best_interval, cost_rate
from jaxrel.kernels import markov_filter, markov_smoother

pytestmark = pytest.mark.usefixtures("x64")
GAPS, WORDS = [0.7, 0.4, 0.5, 0.3, 0.9, 0.2, 0.6], ["failure", "pm", "failure", "pm", "failure", "pm", "failure"]
LOG = Events.from_gaps(GAPS, events=WORDS)


def polynomial(likelihood, degree):
    """A likelihood is one in each chance."""
    points = np.linspace(0.1, 0.9, degree + 1)
    return np.polynomial.Polynomial.fit(points, [likelihood(p) for p in points], degree)


@pytest.mark.parametrize("edge", [0.0, 1.0])
@pytest.mark.parametrize("law", [Weibull(2.0, 1.0), jaxrel.LogLogistic(2.0, 1.0)], ids=lambda law: law.name)
def test_both_derivatives_in_a_chance_on_its_boundary(edge, law):
    peer = {"weibull": stats.weibull_min, "loglogistic": stats.fisk}[law.name](2.0)
    exact = polynomial(lambda p: np.exp(maintenance_outcomes(peer, p, 0.0, GAPS, WORDS)[1]).sum(), 3)
    first, second = (exact.deriv(n)(edge) / exact(edge) for n in (1, 2))
    slope = jax.grad(lambda p: BrownProschan(law, p).log_likelihood(LOG))
    assert_allclose(jax.jvp(slope, (edge,), (1.0,)), [first, second - first**2], rtol=1e-7)


def test_a_model_built_with_minimal_repairs_has_a_slope_in_their_chance():
    exact = polynomial(lambda p: np.exp(maintenance_outcomes(stats.weibull_min(2.0), 0.4, p, GAPS, WORDS)[1]).sum(), 4)
    model = BrownProschan(Weibull(2.0, 1.0), 0.4)
    slopes = jax.grad(jax.jit(lambda model: model.log_likelihood(LOG)))(model)
    assert_allclose(slopes.perfect_repair, exact.deriv()(0) / exact(0))
    moved = cost_rate(BrownProschan(Weibull(2.0, 1.0), 0.4, 1e-5), 0.5, 1, 3) - cost_rate(model, 0.5, 1, 3)
    assert_allclose(jax.grad(lambda model: cost_rate(model, 0.5, 1, 3))(model).perfect_repair, moved / 1e-5, rtol=1e-3)


@pytest.mark.parametrize("perfect_pm", [0.03, 0.001])
def test_the_slope_in_a_renewing_repair_where_pms_seldom_work(perfect_pm):
    # With H(t) = t², a renewal saves 2 t s; so the slope is -4 E ∫ t² s du, from the moments of a geometric law.
    slope = jax.grad(lambda model: cost_rate(model, 1.0, 0, 1))(BrownProschan(Weibull(2.0, 1.0), perfect_pm))
    mean, square = (stats.geom(perfect_pm, -1).moment(n) for n in (1, 2))
    exact = -4 * integrate.quad(lambda u: (square + 2 * mean * u + u**2) * (mean + 1 - u), 0, 1)[0]
    assert_allclose(slope.perfect_repair, exact, rtol=1e-3)


@pytest.mark.parametrize("parallel", [False, True])
def test_the_kernels_keep_their_slopes_at_exact_zeros(parallel):
    emission = np.random.default_rng(0).normal(size=(5, 3))

    def chain(p):
        return jnp.array([1 - p, p, 0]), jnp.array([[1 - p, 0, p], [0.5, 0.5, 0], [p, 0.3, 0.7 - p]])

    def by_products(p, tilt):
        initial, transition = chain(p)
        for row in emission + tilt:
            initial = (initial * jnp.exp(row)) @ transition
        return jnp.log(initial.sum())

    def found(p):
        return markov_filter(*chain(p), emission, parallel=parallel)[0], markov_smoother(
            *chain(p), emission, parallel=parallel
        )[1]

    expected = jax.jacfwd(lambda p: jax.value_and_grad(by_products, 1)(p, 0 * emission))(0.0)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), jax.jit(jax.jacrev(found))(0.0), expected)


def long_run_rate(pm_effect, repair_effect, memory, interval=0.8, units=200_000, periods=24):
    """Of a Weibull law with a shape of 2.5, by a plain simulation in which each period has its own random numbers."""
    age, total = np.zeros(units), 0.0
    for period in range(periods):
        generator, left, last = np.random.default_rng(period), np.full(units, interval), age
        while (going := left > 0).any():
            gap = np.minimum((age**2.5 + generator.exponential(size=units)) ** 0.4 - age, left)
            total += ((age + gap) ** 2.5 - age**2.5).sum() * (period >= 8)
            age, left = age + gap, np.where(gap < left, left - gap, 0.0)
            last = age = np.where(going & (left > 0), age - repair_effect * (age - last * (memory == "last")), age)
        age = age * (1 - pm_effect)
    return total / units / (periods - 8) / interval


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["all", "last"])
def test_the_slope_of_a_virtual_age_cost_counts_the_failures_that_cross_a_pm(memory):
    slope = jax.grad(lambda effect: cost_rate(VirtualAge(Weibull(2.5, 1.0), 0.3, effect, (memory, "all")), 0.8, 0, 1))
    wide = (long_run_rate(0.52, 0.3, memory) - long_run_rate(0.48, 0.3, memory)) / 0.04
    assert_allclose(slope(0.5), wide, rtol=0.02)


def test_the_slope_in_a_repairs_effect_at_zero():
    slope = jax.grad(lambda effect: cost_rate(VirtualAge(Weibull(2.5, 1.0), effect, 1.0), 0.8, 0, 1))(0.0)
    assert_allclose(slope, -(0.8**4) * (2.5**2 / 3.5 - 2.5 / 2), rtol=0.03)  # -∫ h(s) s (h(T) - h(s)) ds / T


def test_expected_failures_have_a_reverse_derivative():
    def ahead(values):
        model = VirtualAge(Weibull(2.0, values[0]), 0.0, values[1])
        return model.expected_failures(Events.from_gaps([1.0]), values[2], values[3:])[0]

    def exact(values):
        scale, effect, horizon, pm = values
        after = (1 + pm) * (1 - effect)
        return ((1 + pm) ** 2 - 1 + (after + horizon - pm) ** 2 - after**2) / scale**2

    values = jnp.array([1.3, 0.6, 2.0, 0.7])
    assert_allclose(jax.grad(ahead)(values), jax.grad(exact)(values), rtol=1e-4)


@pytest.mark.slow
def test_a_plan_has_a_slope_in_the_variance_of_a_frailty():
    def interval(variance):
        return best_interval(jaxrel.Frailty(Weibull(3.0, 1.0), variance, "lot"), 1.0, 5.0).interval

    assert_allclose(jax.grad(interval)(0.4), (interval(0.4001) - interval(0.3999)) / 2e-4, rtol=1e-5)


def test_failures_that_run_away_are_said_to():
    class Worsening(jaxrel.Process):
        factor: jax.Array = jaxrel.parameter()

        def cumulative_hazard(self, age, memory):
            return self.factor**memory * age

        def fresh(self, luck):
            return 0 * luck, 0 * luck

        def after(self, memory, age, kind, luck):
            return memory + (kind == jaxrel.FAILURE), age

    with pytest.warns(UserWarning, match="run away"):
        assert np.isnan(jaxrel.fit(Worsening(1.5), LOG).predict(5.0)["expected_failures"][0])


@pytest.mark.slow
def test_a_plan_on_a_threshold_moves_with_it():
    def plan(values):
        return jnp.stack(best_interval(jaxrel.Threshold(Weibull(0.8, values[1]), values[0]), 1.0, 20.0)[:2])

    assert_allclose(plan(jnp.array([2.0, 3.0])), [2.0, 0.5], rtol=1e-12)
    assert_allclose(jax.jacrev(plan)(jnp.array([2.0, 3.0])), [[1.0, 0.0], [-0.25, 0.0]], atol=1e-9)


def test_costs_and_means_are_exact_across_a_change_point():
    law = jaxrel.PiecewiseWeibull(2, [2.0], [0.7, 3.0], [6.0, 2.0])

    def served(stop):
        def survival(t):
            return np.exp(-((min(t, 2) / 6) ** 0.7 + (max(t - 2, 0) / 2) ** 3))

        return integrate.quad(survival, 0, stop, points=[2.0], epsabs=1e-12)[0]

    assert_allclose(cost_rate(law, 3.0, 1.0, 6.0), (1 + 5 * law.cdf(3.0)) / served(3.0), rtol=1e-9)
    assert_allclose(law.remaining(np.array(1.0)).mean(), (served(20.0) - served(1.0)) / law.sf(1.0), rtol=1e-9)


@pytest.mark.parametrize(("shape", "sign"), [(0.5, 1), (1.0, 0)])
def test_a_cost_has_an_infinite_slope_where_pms_do_nothing(shape, sign):
    def cost(values):
        return cost_rate(BrownProschan(Weibull(shape, 1.0), values[0]), values[1], 1.0, 6.0)

    in_chance, in_interval = jax.grad(cost)(jnp.array([0.0, 2.0]))
    assert np.sign(in_chance) == sign and (in_chance > 1e30 or not sign)
    assert_allclose(in_interval, -0.25)
    assert np.sign(np.round(cost(jnp.array([0.01, 2.0])) - cost(jnp.array([0.0, 2.0])), 4)) == sign
