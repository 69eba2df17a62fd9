import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxrel
from jaxrel import InputError, Lifetimes, PhaseType, PiecewiseWeibull, Weibull

BATHTUB = PiecewiseWeibull(change_points=[2.0, 6.0], shape=[0.6, 1.0, 4.0], scale=[20.0, 15.0, 2.0])
T = np.array([0.0, 0.3, 1.0, 2.5, 6.0])
BRIDGE = [{0, 3}, {1, 4}, {0, 2, 4}, {1, 2, 3}]


def erlang(count, rate):
    return PhaseType(rate, np.eye(count + 1)[count]), stats.gamma(count, scale=1 / rate)


def test_piecewise_weibull_is_a_full_law():
    assert_allclose(BATHTUB.cumulative_hazard(7.0), 0.1**0.6 + 4 / 15 + 0.5**4)
    assert_allclose(BATHTUB.hazard([2.0, 7.0]), [0.6 / 20 * 0.1**-0.4, 2 * 0.5**3])
    assert_allclose(BATHTUB.quantile(BATHTUB.cdf([0.5, 3.0, 7.0])), [0.5, 3.0, 7.0])
    assert_allclose(BATHTUB.mean(), integrate.quad(BATHTUB.sf, 0, 15, points=[2, 6])[0], rtol=1e-8)
    assert stats.kstest(BATHTUB.sample(0, 3000), BATHTUB.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_aarset(reference):
    data = jaxrel.read_lifetimes(reference("aarset"))
    fits = [jaxrel.fit(PiecewiseWeibull(pieces), data) for pieces in (1, 2, 3, None)]
    assert_allclose([fit.loglik for fit in fits[:3]], [-241.002, -206.388, -199.675], atol=6e-4)
    assert fits[2].params["change_points"].tolist() == [21, 79] and fits[2].df == 8
    assert fits[3].params["shape"][0] < 1 < fits[3].params["shape"][-1]


def test_the_papers_examples():
    fit = jaxrel.fit(PiecewiseWeibull(), jaxrel.datasets.calvin())
    assert fit.params["change_points"].tolist() == [7540] and "too narrow" in fit.notes[0]
    assert_allclose([fit.loglik, jaxrel.fit(PiecewiseWeibull(1), fit.data).loglik], [-451.665, -462.997], atol=6e-4)
    group = jaxrel.datasets.nelson_group6()
    line = PiecewiseWeibull.from_regression(group, max_pieces=1)
    assert_allclose([line.shape[0], line.scale[0] ** -line.shape[0]], [1.0472, 1.7646e-4], rtol=5e-5)
    assert PiecewiseWeibull.from_regression(group).pieces > 1
    assert_allclose(PhaseType.approximate(group, empirical="kim-yoon").cdf(1e5), 0.67364, atol=5e-6)


@pytest.mark.slow
def test_the_search_finds_the_best_of_all_change_points_with_counts_censoring_and_entry():
    drawn = BATHTUB.simulate(0, parts=30, until=8.0, entry=np.linspace(0, 1, 30))
    data = Lifetimes(drawn.time, drawn.failed, 1 + np.arange(30) % 3, drawn.entry)
    candidates = np.unique(data.time[data.failed])[4:-5]
    logliks = [jaxrel.fit(PiecewiseWeibull(change_points=[point]), data).loglik for point in candidates]
    fit = jaxrel.fit(PiecewiseWeibull(2), data)
    assert fit.params["change_points"][0] == candidates[np.nanargmax(logliks)]
    assert_allclose(fit.loglik, np.nanmax(logliks))


@pytest.mark.slow
def test_true_weibull_samples_are_seldom_split():
    life = np.random.default_rng(0).weibull(1.5, (200, 50))
    life[0] = BATHTUB.sample(0, 50)
    fits = jaxrel.fit(PiecewiseWeibull(), Lifetimes(life), by="group")
    split = np.isfinite(fits.params["change_points"]).any(axis=1)
    assert split[0] and split[1:].mean() <= 0.08 and set(fits.status) == {"converged"}
    assert np.isfinite(fits.stderr["shape"][:, 0]).all() and set(fits.df[~split]) == {2}


def test_evaluation_is_right_from_zero_to_a_million():
    mpmath.mp.dps = 30
    for count in (1, 7, 1000, 1_000_000):
        law = PhaseType(1.0, np.arange(count + 1) == count)
        x = np.maximum(count + np.sqrt(count) * np.array([-9.0, -2, 0, 3, 9]), [0, 1e-9, 0, 0, 0])
        exact = np.array([float(mpmath.gammainc(count, each, regularized=True)) for each in x])
        assert_allclose([law.sf(x), law.cdf(x)], [exact, 1 - exact], rtol=0, atol=1e-11)


def test_functions_moments_and_samples(x64):
    law, peer = erlang(3, 2.0)
    assert_allclose([law.pdf(T), law.hazard(T)], [peer.pdf(T), peer.pdf(T) / peer.sf(T)], atol=1e-12)
    assert_allclose(law.quantile([0, 0.1, 0.99, 1]), peer.ppf([0, 0.1, 0.99, 1]), rtol=1e-10)
    assert_allclose([law.mean(), law.variance(), law.moment(3)], [1.5, 0.75, peer.moment(3)])
    assert stats.kstest(law.sample(0, 3000), peer.cdf).pvalue > 1e-3
    assert_allclose(jax.grad(law.cdf)(1.0), peer.pdf(1.0))


def test_every_operation_across_rates():
    laws, peers = zip(*(erlang(*each) for each in [(2, 1.0), (3, 2.7), (1, 0.4), (4, 3.3), (2, 0.9)]), strict=True)
    (x, y), (fx, fy), alive = laws[:2], peers[:2], np.array([peer.sf(T) for peer in peers])
    assert_allclose(jaxrel.series(*laws[:3]).sf(T), alive[:3].prod(axis=0), atol=1e-11)
    assert_allclose(jaxrel.parallel(x, y).cdf(T), fx.cdf(T) * fy.cdf(T), atol=1e-11)
    assert_allclose(jaxrel.mixture([x, y], [0.3, 0.7]).sf(T), [0.3, 0.7] @ alive[:2], atol=1e-11)
    assert_allclose(
        jaxrel.standby(x, y).cdf(T),
        [integrate.quad(lambda s, t=t: fx.pdf(s) * fy.cdf(t - s), 0, t)[0] for t in T],
        atol=1e-10,
    )
    gap, points = jaxrel.difference(x, y), np.array([-2.0, -0.5, 0.0, 0.7, 3.0])
    beyond = [integrate.quad(lambda s, t=t: fy.pdf(s) * fx.sf(s + t), 0, 30, points=[abs(t)])[0] for t in points]
    assert_allclose(
        [*gap.sf(points), gap.probability_positive, gap.mean()], [*beyond, beyond[2], fx.mean() - fy.mean()], atol=1e-9
    )
    assert_allclose(gap.positive_part.sf(T[1]), gap.sf(T[1]))
    states = np.array(np.meshgrid(*[[0, 1]] * 5)).reshape(5, -1).T
    chances = np.where(states[:, :, None], alive, 1 - alive).prod(axis=1)
    assert_allclose(jaxrel.k_out_of_n(3, *laws).sf(T), (states.sum(axis=1) >= 3) @ chances, atol=1e-11)
    bridge = jaxrel.coherent_system(laws, BRIDGE)
    assert_allclose(
        bridge.sf(T), np.any([states[:, list(path)].all(axis=1) for path in BRIDGE], axis=0) @ chances, atol=1e-11
    )
    lives = np.array([peer.rvs(100_000, random_state=n) for n, peer in enumerate(peers)])
    system = np.max([lives[list(path)].min(axis=0) for path in BRIDGE], axis=0)
    assert abs(bridge.mean() - system.mean()) < 4 * stats.sem(system)


@pytest.mark.parametrize("law", [Weibull(2.0, 100.0), BATHTUB])
def test_approximation_reaches_the_tolerance_that_it_reports(law):
    found, t = PhaseType.approximate(law, tolerance=2e-3), law.quantile(np.random.default_rng(0).random(2048))
    assert 0.7 * found.error < np.abs(found.cdf(t) - law.cdf(t)).max() < 1.02 * found.error <= 1.02 * 2e-3
    assert_allclose(found.mean(), law.mean() + 0.5 / found.rate, rtol=1e-5)


def test_a_law_that_ends_below_one_is_not_normalised():
    data = jaxrel.datasets.nelson_group6()
    law = PhaseType.approximate(data)
    assert_allclose(law.cdf(1e5), 0.72001, atol=5e-6)
    assert np.isnan(law.quantile(0.9))
    for unknown in (law, jaxrel.series(law, PhaseType(1e-3, [0, 1]))):
        with pytest.raises(InputError, match="mean is unknown"):
            unknown.mean()
    continued, curve = PhaseType.approximate(data, tail=jaxrel.Exponential(1e-3)), jaxrel.kaplan_meier(data)
    assert_allclose(continued.mean(), curve.sf(np.arange(5448) + 0.5).sum() + 1000 * curve.sf(5448), rtol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxrel.fit(PiecewiseWeibull(3), Lifetimes(np.arange(1, 13))), "3 pieces need 15 distinct"),
        (lambda: PiecewiseWeibull(change_points=[5, 2]), "must rise"),
        (lambda: jaxrel.estimate(PiecewiseWeibull(2), Lifetimes([1, 2])), "change_points must be given"),
        (lambda: PhaseType.approximate(Weibull(2.0, 100.0), rate=1e9), "stages is past the limit"),
        (lambda: PhaseType.approximate(Weibull(2.0, 100.0), tolerance=1e-12), "stages is past the limit"),
        (lambda: jaxrel.coherent_system([Weibull(1, 1)], [{1}]), "path_sets"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
