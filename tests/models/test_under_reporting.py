import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel
from jaxrel import InputError, Lifetimes, UnderReporting, Weibull

SHARE, REPORTING, SCALE = np.array([0.3, 0.7]), np.array([0.2, 0.8]), np.array([0.05, 0.1]) ** (-1 / 3)
TRUTH = UnderReporting(Weibull(3.0, SCALE), REPORTING, SHARE)


def plain_loglik(data, shape, scale, weights):
    law = stats.weibull_min(shape, scale=scale)
    allowed = (data.cause[:, None] < 0) | (data.cause[:, None] == np.arange(2))
    reports, silence = (law.pdf(data.time[:, None]) * allowed) @ weights, 1 - law.cdf(data.time[:, None]) @ weights
    return np.log(np.where(data.failed, reports, silence)).sum()


@pytest.fixture(scope="module")
def field():
    return TRUTH.simulate(0, parts=1000, until=np.linspace(2, 7, 1000), recorded=0.8)


def test_limited_failure_population_in_any_time_unit(reference):
    data = jaxrel.read_lifetimes(reference("lfp_ic"))
    for factor in (1.0, 1e-6, 1e9):
        fit = jaxrel.fit(UnderReporting(), Lifetimes(data.time * factor, data.failed, data.count))
        found = [
            fit.params["shape"],
            fit.params["scale"] / factor,
            fit.params["reporting"],
            fit.loglik + 28 * np.log(factor),
        ]
        assert_allclose(found, [0.495976, 28.3672, 0.0067445, -293.032888], rtol=1e-5)
    assert "limited failure population" in fit.notes[0]


@pytest.mark.slow
def test_em_and_direct_maximisation_reach_the_plain_likelihoods_maximum(field):
    direct, em = (
        jaxrel.fit(UnderReporting(share=SHARE), field, method=method, starts=1) for method in ("newton", "em")
    )
    best = np.concatenate([direct.params[name] for name in ("shape", "scale", "reporting")])

    def loglik(x):
        return plain_loglik(field, x[:2], x[2:4], SHARE * x[4:])

    assert_allclose(loglik(best), direct.loglik)
    assert_allclose(oracles.gradient(loglik, best), 0, atol=1e-4)
    assert_allclose(em.params["reporting"], direct.params["reporting"], rtol=1e-4)
    assert em.status == "converged" and em.steps > direct.steps


@pytest.mark.slow
def test_both_reporting_probabilities_are_recovered_without_bias():
    table = jaxrel.study(TRUTH, {"parts": 1000, "until": 5.0}, replications=128, interval=None, starts=1)
    for row in table.filter(table["parameter"].str.starts_with("reporting")).iter_rows(named=True):
        assert abs(row["bias"]) < 3 * row["bias_mcse"] < 0.01 and row["failed"] == 0


@pytest.mark.slow
def test_with_nothing_given_one_reporting_probability_is_assumed_and_said(field):
    fit = jaxrel.fit(UnderReporting(), field, starts=1)
    assert_allclose(fit.params["reporting"] * fit.params["share"], SHARE * REPORTING, atol=0.04)
    assert any("one reporting probability was assumed" in note for note in fit.notes)
    partly = jaxrel.fit(UnderReporting(reporting=[None, 0.8]), field, starts=1)
    assert_allclose(partly.loglik, fit.loglik, atol=1e-6)
    assert_allclose(
        partly.params["reporting"] * partly.params["share"], fit.params["reporting"] * fit.params["share"], rtol=1e-4
    )


def test_silent_failures_and_forecasts_match_a_plain_simulation():
    generator, parts = np.random.default_rng(0), 1_000_000
    cause = (generator.random(parts) < SHARE[1]).astype(int)
    life, told = SCALE[cause] * generator.weibull(3, parts), generator.random(parts) < REPORTING[cause]
    data = Lifetimes([2.0], [0], [np.sum(~told | (life > 2))])
    forecast, soon = TRUTH.forecast(data, 1.0), (life > 2) & (life <= 3)
    for ours, which in (
        (TRUTH.silent_failures(data), ~told & (life <= 2)),
        (forecast.total, soon),
        (forecast.reported, soon & told),
    ):
        counts = np.bincount(cause[which])
        assert np.all(np.abs(ours - counts) < 4 * np.sqrt(counts))
    assert_allclose(TRUTH.life().sf(2.0), np.mean(life > 2), atol=0.002)


def test_late_entry_conditions_on_silence(x64):
    model, law = UnderReporting(Weibull(2, 3), 0.4), stats.weibull_min(2, scale=3)
    expected = np.log(0.4 * law.pdf(2) * (1 - 0.4 * law.cdf(5)) / (1 - 0.4 * law.cdf(1)) ** 2)
    assert_allclose(model.log_likelihood(Lifetimes([2, 5], [1, 0], entry=1.0)), expected)


def test_degenerate_groups_and_young_fleets():
    young = UnderReporting(Weibull(2, 30), 0.9).simulate(0, parts=2000, until=3.0)
    times = np.append(young.time[young.failed], 3.0)
    data = Lifetimes(
        [*times, 1, 1, 9, 9],
        [*[1] * (len(times) - 1), 0, 1, 1, 0, 0],
        [*[1] * (len(times) - 1), 1980, 1, 1, 50, 50],
        columns={"lot": [*["young"] * len(times), "tied", "tied", "tied", "none"]},
    )
    fits = jaxrel.fit(UnderReporting(), data, by="lot")
    assert fits.status.tolist() == ["converged", "unbounded", "too_little_data"]
    assert any("separate reporting from scale" in note for note in fits["young"].notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": [0.3, 0.6]}, "share must sum to 1"),
        ({"reporting": 1.2}, "between 0 and 1"),
        ({"share": [0.5, 0.5], "reporting": [1, 1, 1]}, "shape"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(InputError, match=message):
        UnderReporting(**options)
