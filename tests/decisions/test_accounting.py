"""Discounts, downtimes, a shared budget, and costs averaged over a fit's errors."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxrel
from jaxrel import BrownProschan, InputError, PowerLaw, Weibull, best_interval, cost_rate

BREAKER, FAILURE_COSTS = Weibull(3.726745, 81.147), np.array([900.0, 500, 100])


def few_failures():
    lives = 10 * np.random.default_rng(0).weibull(3, 60)
    return jaxrel.fit(Weibull(), jaxrel.Lifetimes(np.minimum(lives, 6.5), lives < 6.5))


def test_discounted_ages_are_the_reference_ones():
    plan = best_interval(BREAKER, 10, FAILURE_COSTS, discount=0.04)
    assert_allclose(plan.interval, [20.141120, 23.976792, 39.950825], atol=1e-6)
    assert_allclose(plan.cost_rate, [0.514643, 0.410014, 0.198622], atol=1e-6)


def test_a_budget_has_the_reference_shadow_price():
    plan = best_interval(BREAKER, 10, FAILURE_COSTS, budget=0.8)
    assert_allclose(plan.interval, [27.496697, 32.550151, 56.897276], atol=1e-6)
    assert_allclose([plan.cost_rate.sum(), plan.shadow_price], [2.316260, 3.140753], atol=1e-6)
    ample = best_interval(BREAKER, 10, FAILURE_COSTS, budget=1.3)
    assert_allclose(ample.interval, [18.592823, 21.824106, 34.421111], atol=1e-6)
    assert ample.shadow_price == 0
    assert best_interval(BREAKER, 10, FAILURE_COSTS, budget=0).never.all()


def test_the_best_availability_is_the_reference_one():
    plan = best_interval(BREAKER, planned_downtime=0.02, failure_downtime=0.25)
    assert_allclose([plan.interval, 100 * plan.availability], [32.221865, 99.914953], atol=1e-6)
    idle = best_interval(BREAKER, planned_downtime=0.3, failure_downtime=0.25)
    assert idle.never
    assert_allclose(idle.availability, 0.99659912, atol=1e-8)


def test_costs_with_downtimes_are_per_calendar_time():
    law = stats.weibull_min(3.726745, scale=81.147)

    def cycle(age):
        return integrate.quad(law.sf, 0, age)[0], 2 * law.sf(age) + 30 * law.cdf(age)

    least = optimize.minimize_scalar(lambda t: (10 + 90 * law.cdf(t)) / sum(cycle(t)), (20, 40), tol=1e-10)
    plan, (up, down) = best_interval(BREAKER, 10, 100, planned_downtime=2, failure_downtime=30), cycle(least.x)
    assert_allclose([plan.interval, plan.cost_rate, plan.availability], [least.x, least.fun, up / (up + down)], 1e-6)


@pytest.mark.parametrize("shape", [0.6, 2.5])
def test_a_discounted_overhaul_agrees_with_quadrature(shape):
    failures = integrate.quad(lambda t: np.exp(-0.02 * t) * shape / 80 * (t / 80) ** (shape - 1), 0, 70)[0]
    annual = 0.02 * (2 * np.exp(-1.4) + 5 * failures) / -np.expm1(-1.4)
    assert_allclose(cost_rate(PowerLaw(shape, 80), 70, 2, 5, discount=0.02), annual, 1e-6)


def test_discounted_pms_agree_with_a_sum_over_the_ages_that_they_leave():
    def failures(start):
        return integrate.quad(lambda t: np.exp(-0.002 * t) * 2.5 / 80 * ((start + t) / 80) ** 1.5, 0, 50)[0]

    present = sum(0.6 * 0.4**n * failures(50 * n) for n in range(60))
    found = cost_rate(BrownProschan(Weibull(2.5, 80), perfect_pm=0.6), 50, 2, 1, discount=0.002)
    assert_allclose(found, 0.002 * (2 * np.exp(-0.1) + present) / -np.expm1(-0.1), 1e-7)


def test_the_best_age_has_a_slope_in_the_discount(x64):
    def age(discount):
        return best_interval(BREAKER, 10.0, 500.0, discount=discount).interval

    assert_allclose(jax.grad(age)(0.04), (age(0.04001) - age(0.03999)) / 2e-5, 1e-5)


def test_an_averaged_cost_is_above_the_cost_at_the_estimates_and_least_at_its_own_plan():
    fit = few_failures()
    plain, averaged = (best_interval(fit, 1, 30, averaged=each) for each in (False, True))
    rates = cost_rate(fit, averaged.interval * np.array([0.97, 1, 1.03]), 1, 30, averaged=True)
    assert rates.argmin() == 1
    assert_allclose(rates[1], averaged.cost_rate, 1e-3)
    assert averaged.cost_rate > plain.cost_rate


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ({"planned_cost": 1}, "give planned_cost and failure_cost"),
        ({"planned_downtime": 1}, "give both planned_downtime and failure_downtime"),
        ({"planned_cost": 1, "failure_cost": 5, "discount": -0.1}, "discount"),
        ({"planned_cost": 1, "failure_cost": 5, "budget": [1, 2]}, "budget must be one number"),
        ({"planned_downtime": 1, "failure_downtime": 5, "discount": 0.1}, "a discount or downtimes, not both"),
    ],
)
def test_bad_questions_are_named(asked, said):
    with pytest.raises(InputError, match=said):
        best_interval(BREAKER, **asked)


@pytest.mark.slow
def test_the_command_takes_a_discount_or_downtimes(cli, tmp_path):
    (fit := few_failures()).save(saved := tmp_path / "part.jaxrel")
    flags = "--planned-cost", 1, "--failure-cost", 30, "--discount", 0.05
    found = json.loads(cli("decide", saved, "--policy", "replacement", *flags, "--json").out)["decisions"][0]
    assert_allclose(found["interval"], best_interval(fit, 1, 30, discount=0.05).interval)
    flags = "--planned-downtime", 0.01, "--failure-downtime", 0.3, "--report", tmp_path / "page.html"
    assert "for an availability of 99." in " ".join(cli("decide", saved, "--policy", "replacement", *flags).out.split())
    assert "best availability" in (tmp_path / "page.html").read_text()
