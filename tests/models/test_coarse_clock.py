"""With a resolution, every time is known only to a tick."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxrel
from jaxrel import Events, Weibull
from jaxrel.inference.replication import fitted_sources, replicate
from jaxrel.laws.ticks import ExponentialTicks, log_gap_density, log_mean_rate, log_wait_density
from jaxrel.models.base.plans import EventPlan


def stamped(gaps, seed):
    phase = np.random.default_rng(seed).random((len(gaps), 1))
    return Events.from_gaps(np.diff(np.floor(phase + np.cumsum(gaps, axis=1)), prepend=0.0), resolution=1.0)


def under_triangle(function, t, tick):
    def weighted(x):
        return function(x) * (1 - abs(x - t) / tick) / tick

    return sum(integrate.quad(weighted, max(a, 0), a + tick)[0] for a in (t - tick, t) if a + tick > 0)


@pytest.mark.parametrize("shape", [0.6, 1.0, 3.0])
def test_a_tick_against_quadrature(shape, x64):
    law, peer, t = Weibull(shape, 1.5).completed(), stats.weibull_min(shape, scale=1.5), np.array([0, 0.5, 1, 3])
    for ours, theirs in ((log_gap_density, peer.pdf), (log_mean_rate, lambda x: peer.pdf(x) / peer.sf(x))):
        found = np.exp(ours(law, jnp.asarray(t), 0.5, jnp.ones(4, bool)))
        assert_allclose(found, [under_triangle(theirs, each, 0.5) for each in t], rtol=1e-5)


@pytest.mark.parametrize(("shape", "age"), [(0.6, 0.0), (0.6, 1e4), (3.0, 0.3), (3.0, 1.2)])
def test_a_wait_against_quadrature(shape, age, x64):
    peer, gaps = stats.weibull_min(shape, scale=1.5), np.array([0, 0.5, 1])

    def density(x):
        return 2 * np.exp(peer.logpdf(age + x) + peer.logsf(age + x) - 2 * peer.logsf(age))

    found = log_wait_density(Weibull(shape, 1.5).completed(), jnp.full(3, age), gaps, 0.5, jnp.ones(3, bool), np.log(2))
    assert_allclose(
        np.exp(found), [under_triangle(density, each, 0.5) for each in gaps], rtol=1e-4 if age < 9 else 0.01
    )


@pytest.mark.parametrize(
    "model",
    [jaxrel.BrownProschan(Weibull(8, 1.8), 0.0, 0.4), jaxrel.VirtualAge(Weibull(5, 1.5), 0.6, 0.0)],
    ids=lambda model: model.name,
)
def test_the_chances_of_all_readings_sum_to_one_where_repairs_matter(model, x64):
    every = np.array(list(itertools.product(np.arange(5.0), repeat=3)))
    assert_allclose(np.exp(model.unit_log_likelihood(Events.from_gaps(every, resolution=1.0))).sum(), 1, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    "model", [jaxrel.BrownProschan(perfect_repair=None), jaxrel.VirtualAge()], ids=lambda m: m.name
)
def test_dates_alone_do_not_pass_for_wear_and_renewal_without_a_word(model):
    gaps = np.random.default_rng(0).exponential(size=(40, 30))
    brief, longer = (jaxrel.fit(model, stamped(mean * gaps, 1)) for mean in (0.7, 4))
    assert brief.loglik < jaxrel.fit(jaxrel.PowerLaw(), brief.data).loglik
    assert [any("rounding alone" in note for note in each.notes) for each in (brief, longer)] == [True, False]
    assert longer.loglik - jaxrel.fit(jaxrel.PowerLaw(1), longer.data).loglik < stats.chi2.ppf(0.99, 2) / 2


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    "truth",
    [jaxrel.BrownProschan(Weibull(2.5, 6), 0.0, 0.5), jaxrel.VirtualAge(Weibull(2.5, 6), 0.5, 0.0)],
    ids=lambda model: model.name,
)
def test_repairs_that_matter_are_recovered_from_gaps_of_a_few_ticks(truth):
    log = stamped(truth.simulate(0, units=200, failures=16).gap.reshape(200, 16), 1)
    found = jaxrel.fit(truth.freed().holding(**{truth.effects[0]: 0.0, truth.effects[1]: None}), log)
    assert_allclose(list(found.params.values()), list(truth.values().values()), rtol=0.1)


@pytest.mark.parametrize("rate", [1e-5, 0.7, 30.0])
def test_the_exponential_closed_form(rate, x64):
    ticks, density = ExponentialTicks.of(jnp.asarray(rate), 0.5), stats.expon(scale=1 / rate).pdf
    for t, log, mean in ((0, ticks.brief, ticks.brief_mean), (1, ticks.longer - rate, 1 + ticks.longer_excess)):
        mass = under_triangle(density, t, 0.5)
        assert_allclose([np.exp(log), mean], [mass, under_triangle(lambda x: x * density(x), t, 0.5) / mass], rtol=1e-7)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("shape", [1.0, 1.6])
@pytest.mark.slow
def test_renewals_are_recovered_from_dates(shape):
    log = stamped(0.7 * np.random.default_rng(0).weibull(shape, (1000, 20)), 1)
    fit = jaxrel.fit(jaxrel.MarkovSwitching(1, Weibull()), log)
    assert_allclose(np.ravel([fit.params["shape"], fit.params["scale"]]), [shape, 0.7], rtol=0.04)
    renewing = jaxrel.fit(jaxrel.BrownProschan(perfect_pm=0.0, perfect_repair=1.0), log.take(np.arange(300)))
    assert_allclose([renewing.params["shape"], renewing.params["scale"]], [shape, 0.7], rtol=0.08)


@pytest.mark.slow
def test_minimal_repairs_are_recovered_with_failures_on_the_first_day(x64):
    truth = jaxrel.PowerLaw(1.3, 0.8)
    log = stamped(truth.simulate(0, units=300, failures=60).gap.reshape(300, 60), 1)
    assert np.any(log.gap[::60] == 0)
    fit = jaxrel.fit(jaxrel.PowerLaw(), log)
    assert_allclose(list(fit.params.values()), [1.3, 0.8], rtol=0.05)
    assert_allclose(jaxrel.BrownProschan(fit.model.life(), 0.0).log_likelihood(log), fit.loglik, rtol=1e-10)


def test_a_bootstrap_reads_its_replications_from_the_same_clock():
    log = stamped(np.random.default_rng(0).exponential(0.7, (4, 500)), 1)
    fitted = jaxrel.fit(jaxrel.MarkovSwitching(1), log)._fitted
    (_, sources), rate = next(fitted_sources(fitted, np.arange(1))), fitted.values[0, 0]
    drawn = replicate(sources, np.zeros(20, int), np.arange(20), 0)[0]
    assert isinstance(sources.plans, EventPlan) and np.all(drawn.gap == np.round(drawn.gap))
    assert_allclose(np.mean(drawn.gap == 0), 1 + np.expm1(-rate) / rate, atol=0.01)
