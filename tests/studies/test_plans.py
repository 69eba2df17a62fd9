"""Test plans, against the printed information, chi-square and binomial laws, and fits made one by one."""

import json

import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel
from jaxrel import Exponential, InputError, LogNormal, Weibull, plan_test

LAW, Z = Weibull(2.0, 1000.0), stats.norm.ppf(0.975)
# Of (mu, sigma), for one part that is censored at the scale; sigma is 1/2.
COVARIANCE = np.linalg.inv([[0.63212056, -0.16447904], [-0.16447904, 0.82134696]]) / 4
WEIBULL = ("plan-test", "weibull", "--fix", "shape=2", "--fix", "scale=1000")


@pytest.mark.slow
def test_large_sample_plans_follow_from_the_printed_table():
    cum_hazard = 0.25
    odds = 2 * cum_hazard / -np.expm1(-cum_hazard)
    slopes = {
        "scale": [1, 0],
        "shape": [0, -2],
        "b_life(10)": [1, np.log(-np.log(0.9))],
        "mean": [1, 0.03648997],  # digamma(3/2)
        "reliability(500)": [odds, odds * np.log(cum_hazard)],
        lambda law: law.scale * jnp.log(2) ** (1 / law.shape): [1, np.log(np.log(2))],
    }
    for quantity, slope in slopes.items():
        plan, variance = plan_test(LAW, quantity, 1.2, until=1000, replications=0), slope @ COVARIANCE @ slope
        assert plan.parts == np.ceil(Z**2 * variance / np.log(1.2) ** 2)
        assert_allclose(plan.large_sample.stderr**2 * plan.parts, variance, rtol=1e-6)
        assert plan.simulated is None and "not checked" in plan.summary()


@pytest.mark.slow
def test_durations_known_shapes_and_real_quantities():
    failures = (Z / np.log(1.2) / 2) ** 2  # with the shape known, var(log scale) = 1 / (shape² failures)
    plan = plan_test(LAW, "scale", 1.2, parts=100, known="shape", replications=0)
    assert 0 <= plan.until - 1000 * np.sqrt(-np.log1p(-failures / 100)) < 0.1
    assert_allclose(plan.expected_failures, failures, rtol=1e-3)
    assert "the fit holds shape" in plan.summary()
    assert plan_test(LogNormal(-1.0, 2.0), "mu", 0.5, replications=0).parts == np.ceil((Z * 2 / 0.5) ** 2)
    with pytest.raises(InputError, match=r"cannot be reached with 20 parts.*at least 29 parts"):
        plan_test(LAW, "scale", 1.2, parts=20, known="shape", replications=0)


@pytest.mark.slow
def test_the_simulated_check_matches_exact_laws():
    found = plan_test(Exponential(1.0), "mean", parts=5, interval="wald", replications=4000).simulated
    factor = np.exp(Z / np.sqrt(5))
    assert_allclose([found.precision, found.lower_precision], factor, rtol=1e-6)
    assert abs(found.coverage - np.diff(stats.gamma.cdf([5 / factor, 5 * factor], 5))[0]) < 3.5 * found.coverage_mcse
    # Calibrated bounds on a complete exponential sample are the chi-square ones.
    found = plan_test(Exponential(1.0), "mean", parts=5, replications=200).simulated
    assert_allclose(found.precision, 10 / stats.chi2.ppf(0.025, 10), rtol=0.05)
    found = plan_test(Exponential(1.0), "rate", parts=10, until=0.1, interval="wald", replications=4000).simulated
    assert abs(found.no_estimate - np.exp(-1)) < 3.5 * np.sqrt(0.2325 / 4000)


@pytest.mark.slow
def test_a_plan_that_falls_short_is_enlarged_until_real_fits_reach_it(optimised):
    plan = plan_test(LAW, "scale", 1.5, until=600, interval="profile")
    assert plan.first_simulated.precision > 1.5 >= plan.simulated.precision and plan.parts > plan.large_sample.parts
    assert "enlarged" in plan.summary()
    lives = np.random.default_rng(0).weibull(2, (2000, plan.parts)) * 1000
    fits = jaxrel.fit(Weibull(), jaxrel.Lifetimes(np.minimum(lives, 600), lives < 600), by="group")
    ratio = fits.confint(method="profile")["scale"][:, 1] / fits.params["scale"]
    assert abs(np.mean(ratio <= plan.simulated.precision) - 0.5) < 3.5 * np.sqrt(0.25 / 500 + 0.25 / 2000)
    longer = plan_test(LAW, "scale", 1.5, parts=40, interval="profile")
    assert longer.parts == 40 and longer.until > longer.large_sample.until and longer.simulated.precision <= 1.5


def test_demonstrations_are_binomial():
    for failures, parts in enumerate((22, 38, 52)):  # the usual table for 90% reliability at 90% confidence
        plan = plan_test(LAW, "reliability(200)", demonstrate=0.9, until=200, level=0.9, failures=failures)
        chance = stats.binom.cdf(failures, parts, -np.expm1(-0.04))
        assert plan.parts == parts and "any shape" in plan.summary()
        assert_allclose([plan.pass_probability, plan.consumer_risk], [chance, stats.binom.cdf(failures, parts, 0.1)])
        assert abs(plan.simulated_pass - chance) < 3.5 * np.sqrt(chance * (1 - chance) / 500)
    plan = plan_test(Exponential(1e-3), "mean", demonstrate=400, parts=3, replications=0)
    assert_allclose(3 * plan.until, 400 * stats.chi2.ppf(0.95, 2) / 2, rtol=1e-4)
    assert "does not exceed" in plan_test(LAW, "scale", demonstrate=2000, parts=5, replications=0).summary()


@pytest.mark.slow
def test_a_passed_demonstration_gives_the_required_bound_in_a_fit():
    plan = plan_test(LAW, "b_life(10)", demonstrate=200, parts=8, level=0.9)
    passed = jaxrel.fit(Weibull(shape=2), jaxrel.Lifetimes(plan.until, False, count=8))
    assert 200 <= passed.b_life(10, level=0.9, side="lower").lower < 200.01
    assert "shape of Weibull(shape=2, scale=1000) is known" in plan.summary()


@pytest.mark.slow
def test_bad_input():
    threshold, hidden = jaxrel.Threshold(Weibull(1.5, 1.0), 1.0), jaxrel.UnderReporting(LAW, 0.5)
    calls = {
        "must be b_life": lambda: plan_test(LAW, "b_life(5 + 5)", 1.5),
        "between 0 and 100": lambda: plan_test(LAW, "b_life(100)", 1.5),
        "above 1": lambda: plan_test(LAW, "mean", 0.2),
        "until must be one": lambda: plan_test(LAW, "mean", 1.5, until=[1, 2]),
        "give a precision": lambda: plan_test(LAW, "mean", until=3),
        "the other is found": lambda: plan_test(LAW, "mean", 1.5, parts=3, until=3),
        "cannot be reached": lambda: plan_test(LAW, "mean", 1.5, until=1e-5),
        "at most 100,000 are simulated": lambda: plan_test(LAW, "mean", 1.001),
        "depends on nothing": lambda: plan_test(LAW, "shape", 1.5, known="shape"),
        "known must be": lambda: plan_test(LAW, "mean", 1.5, known="mu"),
        "one number": lambda: plan_test(LAW, lambda law: law.quantile(jnp.array([0.1, 0.2])), 1.5),
        "no precision on the log": lambda: plan_test(LAW, lambda law: -law.shape, 1.5),
        "independent parts": lambda: plan_test(jaxrel.PowerLaw(2, 1), "shape", 1.5),
        "no value for": lambda: plan_test(Weibull(), "shape", 1.5),
        "infinite information": lambda: plan_test(threshold, "mean", 1.5),
        "goes with demonstrate": lambda: plan_test(LAW, "mean", 1.5, failures=1),
        "is neither": lambda: plan_test(LAW, "shape", demonstrate=1.5, parts=3),
        "more than 2 parts": lambda: plan_test(LAW, "mean", demonstrate=100, parts=2, failures=2),
        "between 0 and 1": lambda: plan_test(LAW, "reliability(5)", demonstrate=90, parts=2),
        "hides some": lambda: plan_test(hidden, "mean", demonstrate=100, parts=2),
    }
    for message, call in calls.items():
        with pytest.raises(InputError, match=message):
            call()


def test_a_demonstration_says_when_the_shape_is_idle_and_when_it_is_too_long():
    fit = jaxrel.fit(Weibull(), LAW.simulate(0, parts=200))
    exact, long = (
        plan_test(fit, "b_life(10)", demonstrate=150, level=0.9, until=t, replications=0) for t in (150, 2000)
    )
    assert exact.parts == 22 and "for any shape" in exact.summary()
    assert long.parts == 1 and "longer than" in long.summary() and "another shape" in long.summary()


@pytest.mark.slow
def test_the_command(cli, tmp_path):
    asked = ("--quantity", "b_life(10)", "--precision", 1.2, "--until", 1000, "--replications", 40)
    record = json.loads(cli(*WEIBULL, *asked, "--json", "--out", tmp_path / "plan.csv").out)
    plan = plan_test(LAW, "b_life(10)", 1.2, until=1000, replications=40)
    assert record["parts"] == plan.parts and record["simulated"] == plan.simulated._asdict()
    assert pl.read_csv(tmp_path / "plan.csv")["large_sample_parts"].item() == plan.large_sample.parts
    shown = cli(*WEIBULL, "--quantity", "reliability(200)", "--demonstrate", 0.9, "--until", 200, "--level", 0.9).out
    assert shown.startswith("Test 22 parts to age 200; pass with no failure.")
    assert "--fix" in cli("plan-test", "weibull", *asked, code=2).err
