"""Modes that separate, and many modes, against the general solvers and against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxrel
from jaxrel import CompetingModes, Lifetimes
from jaxrel.models.lifetimes.recorded_modes import RecordedModes


def parts_with(modes, count, seed=0):
    generator = np.random.default_rng(seed)
    lives = generator.uniform(200, 400, modes) * generator.exponential(size=(count, modes)) ** np.linspace(
        0.4, 0.8, modes
    )
    time, end = lives.min(axis=1), np.quantile(lives.min(axis=1), 0.8)
    return np.minimum(time, end), time < end, np.where(time < end, lives.argmin(axis=1), -1)


def test_each_of_twelve_modes_is_scipys_weibull_fit_with_the_others_censored():
    time, failed, cause = parts_with(12, 3000)
    fit = jaxrel.fit(CompetingModes(), Lifetimes(time, failed, cause=cause))
    assert fit.path == "closed form"
    for mode in (0, 5, 11):
        shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(time, cause != mode), floc=0)
        assert_allclose([fit.model.lifetime.shape[mode], fit.model.lifetime.scale[mode]], [shape, scale], rtol=1e-3)


@pytest.mark.slow
def test_fits_and_profiles_are_the_general_paths_with_a_rare_mode_left_out(monkeypatch):
    time, failed, cause = parts_with(5, 150)
    cause[np.flatnonzero(cause == 1)[1:]] = 0
    parts = Lifetimes(time, failed, cause=cause)

    def answers():
        fit = jaxrel.fit(CompetingModes(), parts)
        limits, life = fit.confint(method="profile"), fit.b_life(10, method="profile")
        return fit.path, [fit.loglik, fit.stderr["shape"], limits["shape"], limits["scale"], [life.lower, life.upper]]

    path, found = answers()
    monkeypatch.setattr(RecordedModes, "applies", lambda *_: False)
    general, expected = answers()
    assert (path, general) == ("closed form", "cpu") and np.isnan(found[1]).tolist() == [0, 1, 0, 0, 0]
    for own, other in zip(found, expected, strict=True):
        assert_allclose(own, other, rtol=2e-3)


@pytest.mark.slow
def test_a_mode_that_is_left_out_has_no_share_and_the_forecast_says_so():
    time, failed, cause = parts_with(3, 150)
    cause[np.flatnonzero(cause == 1)[1:]] = 0
    fit = jaxrel.fit(CompetingModes(), Lifetimes(time, failed, cause=cause))
    assert np.isnan(fit.mode_shares(100).select("estimate", "upper").to_numpy()).tolist() == [[0, 0], [1, 1], [0, 0]]
    assert "modes that the fit left out" in fit.forecast(50, uncertainty="normal").summary()


def test_a_failure_without_a_cause_takes_the_general_path():
    time, failed, cause = parts_with(2, 60)
    cause[np.argmax(failed)] = -1
    assert jaxrel.fit(CompetingModes(), Lifetimes(time, failed, cause=cause)).path == "cpu"


@pytest.mark.slow
def test_shares_of_many_modes_are_integrals_with_the_delta_methods_errors():
    time, failed, cause = parts_with(9, 1500)
    fit = jaxrel.fit(CompetingModes(), Lifetimes(time, failed, cause=cause))

    def logit(values):
        shape, scale = values.reshape(2, -1)

        def density(t):
            return shape[3] / t * (t / scale[3]) ** shape[3] * np.exp(-np.sum((t / scale) ** shape))

        share = integrate.quad(density, 0, 1000, epsabs=1e-13)[0]
        return np.log(share / (1 - share))

    values = np.append(fit.model.lifetime.shape, fit.model.lifetime.scale)
    slopes = np.array(
        [(logit(values + step) - logit(values - step)) / (2 * step.sum()) for step in np.diag(values * 1e-4)]
    )
    error = np.sqrt(slopes @ fit.covariance @ slopes)
    found = np.array(fit.mode_shares().select("estimate", "lower", "upper").row(3))
    assert_allclose(np.log(found / (1 - found)), logit(values) + np.array([0, -1.96, 1.96]) * error, atol=1e-3)
