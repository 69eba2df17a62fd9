"""Bounds against root finding, exact laws and published values."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxrel
from jaxrel import Exponential, Lifetimes, UnderReporting, Weibull

FALL = stats.chi2.ppf(0.95, 1) / 2


def weibull_loglik(data, shape, scale, reporting=1.0):
    law = stats.weibull_min(shape, scale=scale)
    return data.counts @ np.where(
        data.failed, np.log(reporting) + law.logpdf(data.time), np.log1p(-reporting * law.cdf(data.time))
    )


def test_the_bearing_cages(reference, cli):
    fit = jaxrel.fit(Weibull(), jaxrel.read_lifetimes(reference("bearing_cage")))
    assert_allclose(fit.b_life(10, method="profile"), [3903.13, 2094.28, 22144.4], rtol=3e-6)
    assert_allclose(fit.confint(method="profile")["shape"], [0.97093, 3.57954], rtol=3e-6)
    assert_allclose(fit.reliability([2094.28, 22144.4], method="profile")[1:], [[0.9, 0], [0.975, 0.9]], atol=0.025)
    text = fit.summary()
    assert "no clear change" in text and "Both are extrapolations" in text and "only 6 failures" in text
    assert "calibrated intervals" in text and f"({round(fit.b_life(10).lower, -2):,.0f} to" in text
    (found,) = json.loads(cli("fit", "weibull", reference("bearing_cage"), "--json").out)["fits"]
    assert found["interval"] == "calibrated" and found["confint"]["shape"] == pytest.approx(fit.confint()["shape"])


def test_every_quantity_and_side_matches_root_finding():
    fit = jaxrel.fit(Weibull(), Weibull(2.0, 5.0).simulate(0, parts=32, until=5.0))

    def fall(scale_of):
        found = optimize.minimize_scalar(lambda k: -weibull_loglik(fit.data, k, scale_of(k)), bounds=(0.3, 9))
        return fit.loglik + found.fun

    scales = {
        lambda **asked: fit.b_life(10, **asked): lambda b: lambda k: b / (-np.log(0.9)) ** (1 / k),
        lambda **asked: fit.reliability(3.0, **asked): lambda r: lambda k: 3 / (-np.log(r)) ** (1 / k),
        fit.mean_life: lambda mean: lambda k: mean / stats.weibull_min.mean(k),
        lambda **asked: fit.interval(lambda m: m.scale - m.shape, **asked): lambda gap: lambda k: gap + k,
    }
    for bounds, scale_at in scales.items():
        both = bounds(method="profile")
        assert both.lower < both.estimate < both.upper and both.method == "profile"
        assert_allclose([fall(scale_at(end)) for end in both[1:]], FALL, atol=2e-4)
        lower, upper = (bounds(method="profile", level=0.975, side=side) for side in ("lower", "upper"))
        assert_allclose([lower.lower, upper.upper], both[1:], rtol=1e-5)
        assert lower.upper in (1, np.inf) and upper.lower in (0, -np.inf)


def test_calibrated_bounds_are_the_exact_ones_for_a_test_stopped_at_a_failure():
    parts = Exponential(0.1).simulate(0, parts=20, failures=3)
    assert parts.failed.sum() == 3 and np.all(parts.time[~parts.failed] == parts.time[parts.failed].max())
    fit = jaxrel.fit(Exponential(), parts)
    found = fit.confint(0.8, replications=7999)
    assert found.method == "calibrated" and found.failed == 0
    assert_allclose(found["rate"], stats.gamma.ppf([0.1, 0.9], 3) / parts.time.sum(), rtol=0.03)
    assert abs(fit.confint(0.8, "profile")["rate"][0] / found["rate"][0] - 1) > 0.15


@pytest.mark.slow
def test_an_estimate_on_a_boundary_stays_free():
    drawn = UnderReporting(Weibull(3.0, 10.0), 0.5).simulate(0, parts=8000, until=5.0)
    fits = jaxrel.fit(UnderReporting(), Lifetimes(drawn.time.reshape(8, -1), drawn.failed.reshape(8, -1)), by="group")
    fit = fits[int(np.argmax(fits.boundary["reporting"]))]
    bounds = fit.b_life(10)
    assert fit.params["reporting"] == 1 and bounds.lower < 0.8 * fit.b_life(10, method="wald").lower

    def loss(x):
        return -weibull_loglik(fit.data, x[0], bounds.lower / (-np.log(0.9)) ** (1 / x[0]), x[1])

    best = optimize.minimize(loss, [3.0, 0.3], method="Nelder-Mead", bounds=[(1, 9), (0.01, 1)])
    assert_allclose(fit.loglik + best.fun, FALL, atol=2e-3)
    assert_allclose(fits.b_life(10).lower[int(fit.group)], bounds.lower, rtol=1e-5)
    assert not any(np.isnan(each).any() for each in fits.confint().values())


def test_a_steep_boundary_has_a_limit():
    fit = jaxrel.fit(UnderReporting(Exponential(1.0)), Lifetimes([1.0], count=[50_000]))
    assert_allclose(1 - fit.confint()["reporting"], [-np.expm1(-FALL / 50_000), 0], rtol=1e-3)


def test_auto_is_wald_where_that_holds_and_each_group_says_which():
    lives = np.random.default_rng(0).weibull(2, 224)
    fits = jaxrel.fit(Weibull(), Lifetimes(lives, columns={"lot": np.repeat([0, 1, 2], [200, 20, 4])}), by="lot")
    found = fits.b_life(10)
    assert found.method.tolist() == ["wald", "profile", "calibrated"] == fits.confint().method.tolist()
    for group, method in enumerate(found.method):
        assert_allclose(np.array(found)[:, group], fits[group].b_life(10, method=method), rtol=1e-4)
    shape = fits["0"].interval(lambda model: jnp.array([model.shape]), link="log", method="robust")
    assert_allclose(np.ravel(shape[1:]), fits["0"].confint(method="robust")["shape"])


def test_data_that_cannot_be_simulated_get_profile_bounds():
    fit = jaxrel.fit(Weibull(), Lifetimes([1.0, 2.0, 3.0], count=[1.5, 1, 1]))
    assert fit.confint().method == "profile"
    with pytest.raises(jaxrel.InputError, match="whole counts"):
        fit.confint(method="calibrated")


def test_the_figures_draw_the_tables_bounds():
    fit = jaxrel.fit(Weibull(), Weibull(2.0, 5.0).simulate(0, parts=32, until=5.0))
    for method in ("wald", "auto"):
        age, height = jaxrel.plot.survival(fit, method=method).collections[-1].get_paths()[0].vertices.T
        assert_allclose([height[age == 5].min(), height[age == 5].max()], fit.reliability(5.0, method=method)[1:])


@pytest.mark.slow
def test_a_profile_stays_on_its_own_mode_and_a_bound_that_is_not_there_is_infinite(reference):
    """Followed in small steps by SciPy, the second shape's profile falls by 0.3, and then climbs above the fit."""
    devices = jaxrel.fit(jaxrel.MixedPopulation(), jaxrel.read_lifetimes(reference("aarset")))
    assert_allclose(devices.confint(method="profile")["shape"], [[0.536, 1.017], [4.929, np.inf]], atol=1e-3)
    alike = jaxrel.fit(jaxrel.CompetingModes(), jaxrel.read_lifetimes(reference("alloy")))
    assert np.isinf(alike.confint(method="profile")["shape"][:, 1]).all()
