import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxrel
from jaxrel import Exponential, Gamma, InputError, Lifetimes, LogLogistic, LogNormal, Weibull


class Gompertz(jaxrel.Law):
    level: float | None = None
    scale: float | None = None

    def cumulative_hazard(self, t):
        return self.level * jnp.expm1(t / self.scale)


LAWS = {
    "exponential": (Exponential(0.4), lambda rate: stats.expon(scale=1 / rate)),
    "weibull": (Weibull(1.7, 3.0), lambda shape, scale: stats.weibull_min(shape, scale=scale)),
    "lognormal": (LogNormal(0.8, 0.6), lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    "loglogistic": (LogLogistic(2.5, 3.0), lambda shape, scale: stats.fisk(shape, scale=scale)),
    "gamma": (Gamma(2.5, 1.2), lambda shape, scale: stats.gamma(shape, scale=scale)),
    "a user's own": (Gompertz(0.3, 2.0), lambda level, scale: stats.gompertz(level, scale=scale)),
}
INF = np.inf


def table(*groups):
    """Groups of (lower, upper, count, entry) rows. One shape of table keeps compilation down."""
    rows = np.array([[*row, *(1, 0)[len(row) - 2 :], n] for n, group in enumerate(groups) for row in group], float)
    return Lifetimes.from_intervals(*rows[:, :4].T, columns={"group": rows[:, 4]})


@pytest.mark.parametrize("name", LAWS)
def test_functions_match_scipy(name):
    law, make = LAWS[name]
    peer, t, p = (
        make(*law.values().values()),
        np.array([1e-8, 0.01, 1.0, 4.0, 12.0]),
        np.array([1e-12, 0.1, 0.5, 0.99, 1 - 1e-6]),
    )
    for ours, theirs in ((law.cdf, peer.cdf), (law.sf, peer.sf), (law.pdf, peer.pdf)):
        assert_allclose(ours(t), theirs(t), rtol=1e-10)
    assert_allclose(law.hazard(t), peer.pdf(t) / peer.sf(t), rtol=1e-10)
    assert_allclose(law.quantile(p), peer.ppf(p), rtol=1e-8 if name != "loglogistic" else 1e-4)
    assert_allclose(law.sf(law.quantile(p)), 1 - p, rtol=1e-9)
    assert_allclose(law.mean(), peer.mean(), rtol=1e-8)
    assert law.sf([-1.0, 0.0, INF, 0.0, 0.0]).tolist() == [1, 1, 0, 1, 1]
    assert stats.kstest(law.sample(0, 4000), peer.cdf).pvalue > 1e-3


def test_far_tails_and_limits_at_zero():
    assert_allclose(LogNormal(0, 1).logsf(1e40), stats.norm.logsf(40 * np.log(10)))
    assert_allclose(Gamma(2, 1).logsf(1e6), np.log1p(1e6) - 1e6)
    assert_allclose(Gamma(2, 1).hazard(1e12), 1 - 1e-12, rtol=1e-13)
    assert_allclose(LogLogistic(2, 1).logsf(1e200), -400 * np.log(10))
    assert Weibull([0.5, 1, 2], 2).hazard(0).tolist() == [INF, 0.5, 0]
    assert LogLogistic(0.9, 1).mean() == INF


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_mixed_rows_and_small_inputs_in_every_family(name):
    law, make = LAWS[name]
    lives = make(*law.values().values()).rvs(24, random_state=0)
    mixed = [(t, t, 1, t / 3 * (n % 2)) for n, t in enumerate(lives)] + [
        (2, INF, 5, 1),
        (0, 1, 2),
        (1, 4, 3),
        (0, INF),
        (9, 9, 0),
    ]
    data = table(
        mixed,
        [(1, INF), (2, INF), (3, 3)],
        [(10, 10)] * 3,
        [(1, INF), (5, INF)],
        [(1, 10), (10, 100), (100, 1000)],
        [(0, 10, 50), (11, 20, 25), (21, 25, 15), (26, 30, 9), (31, INF)],
        [(0, 5, 3), (0, 9)],
        [(0, 0), (1, 1), (3, 3)],
        [(2, 6), (4, 9), (5, 5)],
    )
    fits = jaxrel.fit(law.skeleton(), data, by="group")
    sharp = "converged" if name == "exponential" else "unbounded"
    # A Gompertz hazard cannot fall, so on such spread lives its best is the exponential law, which it only approaches.
    wide = "unbounded" if name == "a user's own" else "converged"
    assert fits.status.tolist() == [
        "converged",
        sharp,
        sharp,
        "too_little_data",
        wide,
        "converged",
        "unbounded",
        sharp,
        sharp,
    ]
    assert "too few failures" in fits["3"].summary()
    lower, upper, count, entry = np.array([[*row, *(1, 0)[len(row) - 2 :]] for row in mixed]).T

    def loglik(x):
        peer = make(*x)
        chance = np.where(lower == upper, peer.pdf(lower), peer.sf(lower) - peer.sf(upper))
        return count @ np.log(chance / peer.sf(entry))

    fit = fits["0"]
    best = list(fit.params.values())
    assert_allclose(fit.loglik, loglik(best), rtol=1e-10)
    assert -optimize.minimize(lambda x: -loglik(x), best, method="Nelder-Mead").fun < fit.loglik + 1e-7
    assert_allclose(fit.covariance, np.linalg.inv(-oracles.hessian(loglik, best)), rtol=1e-3)
    if name == "weibull":
        assert_allclose([*fits["4"].params.values(), fits["4"].loglik], [0.653056, 73.3931, -3.715218], rtol=1e-6)
        assert_allclose(list(fits["5"].params.values()), [1.441263, 14.04672], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "expected", "digits"),
    [
        ("bearing_cage", (2.035319, 11792.178, -76.436896), 1e-6),
        ("shock_absorbers", (3.16047, 27718.7, -123.9954), 2e-6),
        ("circuit_breakers", (3.726745, 81.147, -1244.861), 5e-6),
        ("heat_exchanger", (1.34552, 23.620, -54.4147), 3e-5),
        ("lfp_ic", (0.2002, 9.5e13, -303.032), 3e-3),
    ],
)
def test_reference_values_in_any_time_unit(reference, name, expected, digits):
    data = jaxrel.read_lifetimes(reference(name))
    exact = data.counts[data.failed & ~data.intervals].sum()
    for factor in (1.0, 1e-6, 1e9):
        time, entry, upper = (None if each is None else each * factor for each in (data.time, data.entry, data.upper))
        fit = jaxrel.fit(Weibull(), Lifetimes(time, data.failed, data.count, entry, upper=upper))
        assert_allclose(
            [fit.params["shape"], fit.params["scale"] / factor, fit.loglik + exact * np.log(factor)],
            expected,
            rtol=digits,
        )
    if name == "lfp_ic":
        assert "far beyond the data" in fit.notes[0]


def test_reliability_and_b_lives_against_the_textbook_formulas():
    fit = jaxrel.fit(Weibull(), Weibull(2, 5).simulate(0, parts=30, until=6))
    shape, scale = fit.params.values()
    slope = np.array([-np.log(-np.log(0.9)) / shape**2, 1 / scale])
    spread = 1.959964 * np.sqrt(slope @ fit.covariance @ slope)
    b10 = fit.b_life(10, method="wald")
    assert_allclose(b10, scale * (-np.log(0.9)) ** (1 / shape) * np.exp([0, -spread, spread]), rtol=1e-6)
    estimate, lower, upper = found = np.array(fit.reliability([0.0, b10.estimate, b10.lower, 1e300]))
    assert_allclose(estimate[:2], [1, 0.9])
    assert np.all((lower >= 0) & (lower <= estimate) & (estimate <= upper) & (upper <= 1)) and found[:, 0].tolist() == [
        1,
        1,
        1,
    ]


def test_a_users_law_serves_inside_other_models(x64):
    truth = jaxrel.BrownProschan(Gompertz(0.3, 2.0), 0.4)
    gaps, events = [1.0, 0.5, 2.0, 0.7], ["failure", "pm", "failure", "end"]
    logs = oracles.maintenance_outcomes(stats.gompertz(0.3, scale=2), 0.4, 0, gaps, events)[1]
    assert_allclose(truth.log_likelihood(jaxrel.Events.from_gaps(gaps, events=events)), np.logaddexp.reduce(logs))
    assert_allclose(jax.grad(lambda s: Gompertz(0.3, s).quantile(0.5))(2.0), stats.gompertz(0.3).ppf(0.5))


def test_kaplan_meier_and_nelson_aalen():
    assert jaxrel.kaplan_meier(Lifetimes([2, 3, 3, 4, 5, 6], entry=[0, 0, 1, 1, 2, 2])).sf(2) == 0.75
    data = jaxrel.datasets.nelson_group6()
    peer, ours = stats.ecdf(stats.CensoredData.right_censored(data.time, ~data.failed)).sf, jaxrel.kaplan_meier(data)
    t = np.array([45.0, 1312.0, 3000.0, 5448.0])
    with np.errstate(all="ignore"):
        band = peer.confidence_interval(method="log-log")
    assert_allclose(ours.interval(t), [each.evaluate(t) for each in (peer, band.low, band.high)])
    assert np.array(ours.interval([0, 1e9]))[:, 0].tolist() == [1, 1, 1]
    assert_allclose(ours.cdf(1e4), 0.72001, atol=5e-6)
    assert_allclose(jaxrel.nelson_aalen(data)(1e4), 1.2444, atol=5e-5)
    counted = jaxrel.nelson_aalen(Lifetimes([1, 2], [1, 0], [2, 3]))
    assert_allclose([counted(1), counted.stderr_at(1)], [1 / 5 + 1 / 4, np.hypot(1 / 5, 1 / 4)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Lifetimes([1, -2]), "row 1: time is negative"),
        (lambda: Lifetimes([1, 2], entry=[0, 3]), "row 1: entry is after"),
        (lambda: Lifetimes.from_intervals([1, 5], [2, 4]), "row 1: .*reversed"),
        (lambda: Lifetimes([1, 2], count=[-1, 1]), "row 0: count is negative"),
        (lambda: Lifetimes([1, 2], [1, 2]), "row 1: failed must be 0 or 1"),
        (lambda: Lifetimes([1, 2], [1, 0, 1]), "failed has shape"),
        (lambda: Lifetimes([]), "non-empty"),
        (lambda: jaxrel.kaplan_meier(Lifetimes.from_intervals([1], [2])), "row 0: .*interval"),
        (lambda: Weibull(np.nan), "shape must be finite"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
