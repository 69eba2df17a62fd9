"""Parts that are known only because they failed by a limit."""

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxrel
from jaxrel import CompetingModes, InputError, Lifetimes, MixedPopulation, Regression, Threshold, Weibull


def window_sample(seed, size=400, entry=False):
    generator = np.random.default_rng(seed)
    time, limit = 10 * generator.weibull(2, 20 * size), generator.uniform(4, 25, 20 * size)
    start = np.maximum(limit - 12, 0) * entry
    kept = np.flatnonzero((start < time) & (time <= limit))[:size]
    return time[kept], start[kept], limit[kept]


@pytest.mark.parametrize(
    "law",
    [
        Weibull(1.7, 9.0),
        jaxrel.Gamma(2.0, 4.0),
        jaxrel.LogNormal(2.0, 0.7),
        Threshold(Weibull(1.7, 9.0), 0.01),
        CompetingModes(Weibull([0.8, 3.0], [40.0, 11.0])),
        MixedPopulation(2, Weibull([1.2, 3.0], [4.0, 12.0]), share=[0.3, 0.7]),
    ],
    ids=lambda law: law.name,
)
def test_the_likelihood_is_the_density_over_the_chance_of_the_window(law):
    time, entry, limit = window_sample(0, 50, entry=True)
    limit[:5] = np.inf
    with jax.enable_x64(True):
        expected = np.sum(law.logpdf(time) - np.log(law.cdf(limit) - law.cdf(entry)))
        assert law.log_likelihood(Lifetimes(time, entry=entry, limit=limit)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("effect", ["time", "hazard"])
def test_covariates_against_scipy(effect):
    (time, _, limit), load = window_sample(1), np.arange(400) % 2
    time, limit = time / (1 + load), np.where(np.arange(400) < 20, np.inf, limit / (1 + load))

    def loss(x):
        law = stats.weibull_min(np.exp(x[0]), scale=np.exp(x[1] + x[2] * load))
        return -np.sum(law.logpdf(time) - law.logcdf(limit))

    fit = jaxrel.fit(Regression(Weibull(), "load", effect=effect), Lifetimes(time, limit=limit, columns={"load": load}))
    assert fit.loglik == pytest.approx(-optimize.minimize(loss, [0.5, 2, 0]).fun, abs=1e-6)
    assert np.isfinite(fit.stderr["coefficient"]).all()


def test_reference_fits_say_what_is_determined(reference):
    children, adults = (jaxrel.read_lifetimes(reference("aids_transfusion"), where={"adult": n}) for n in (0, 1))
    fit = jaxrel.fit(Weibull(), children)
    assert_allclose([*fit.params.values(), fit.loglik], [1.418237, 3.611094, -38.077315], rtol=1e-5)
    assert_allclose(fit.confint()["scale"], [2.08533, np.inf], rtol=1e-4)
    assert "no upper bound" in fit.notes[0]
    fit = jaxrel.fit(Weibull(), adults)
    assert fit.status == "unbounded" and "no finite estimate" in fit.notes[0] and "-274.8857" in fit.notes[0]


def test_a_scale_without_an_estimate_leaves_the_power():
    limit = np.linspace(1, 2, 300)
    time = limit * ((np.arange(300) * 0.618034 + 0.31) % 1) ** np.where(limit > 1.5, 1 / 3.3, 1 / 2.7)
    fit = jaxrel.fit(Weibull(), Lifetimes(time, limit=limit))
    assert fit.status == "unbounded" and f"power {300 / np.log(limit / time).sum():.1f}" in fit.notes[0]


@pytest.mark.parametrize("entry", [False, True])
def test_the_nonparametric_estimate_is_the_maximum_over_all_masses(entry):
    time, start, limit = (np.ceil(each) for each in window_sample(2, 80, entry))
    start, ages = np.maximum(start - 1, 0), np.unique(time)
    inside = (ages > start[:, None]) & (ages <= limit[:, None])

    def loss(logs):
        return np.log(inside @ np.exp(logs)).sum() - logs[np.searchsorted(ages, time)].sum()

    masses = np.exp(optimize.minimize(loss, np.zeros(len(ages)), tol=1e-9).x)
    curve = jaxrel.kaplan_meier(Lifetimes(time, entry=start if entry else None, limit=limit))
    assert_allclose(curve.cdf(ages), masses.cumsum() / masses.sum(), atol=1e-4)


@pytest.mark.parametrize("entry", [False, True])
def test_its_errors_are_those_of_repeated_samples(entry):
    samples = (window_sample(seed, 200, entry) for seed in range(300))
    curves = [jaxrel.kaplan_meier(Lifetimes(t, entry=e if entry else None, limit=c)) for t, e, c in samples]
    spread = np.std([each(8.0) for each in curves])
    assert np.sqrt(np.mean([each.stderr_at(8.0) ** 2 for each in curves])) == pytest.approx(spread, rel=0.15)


def test_reading_and_plotting(tmp_path):
    time, _, limit = window_sample(3, 60)
    frame = pl.DataFrame({"time": time, "limit": limit})
    assert_allclose(jaxrel.read_lifetimes(frame).limit, limit)
    assert jaxrel.read_lifetimes(frame, limit=None).limit is None
    assert jaxrel.read_lifetimes(frame.with_columns(limit=5.0)).limit is None  # some fail after it
    assert jaxrel.read_lifetimes(frame, end=9).limit.max() == 9
    fit = jaxrel.fit(Weibull(), jaxrel.read_lifetimes(frame.rename({"limit": "by"}), limit="by"))
    fit.save(tmp_path / "fit.jaxrel")
    assert_allclose(jaxrel.load(tmp_path / "fit.jaxrel").data.limit, limit)
    steps = jaxrel.plot.survival(fit, method="wald").lines[0].get_ydata()
    assert steps[-1] == pytest.approx(fit.model.sf(limit.max()))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Lifetimes([1.0, 5], limit=4), "row 1: the part fails after its limit"),
        (lambda: Lifetimes([1.0, 2], [1, 0], limit=4), "row 1: the part has a limit"),
        (lambda: jaxrel.fit(jaxrel.UnderReporting(), Lifetimes([1.0, 2], limit=4)), "cannot describe parts"),
        (lambda: jaxrel.fit(jaxrel.Warranty(), Lifetimes([1.0, 2], limit=4)), "cannot describe parts"),
        (lambda: jaxrel.fit(jaxrel.PiecewiseWeibull(), Lifetimes([1.0, 2], limit=4)), "give change_points"),
        (lambda: jaxrel.nelson_aalen(Lifetimes([1.0, 2], limit=4)), "does not allow for limits"),
    ],
)
def test_what_would_ignore_a_limit_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
