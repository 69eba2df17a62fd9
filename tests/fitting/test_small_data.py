"""Small data share programs, or need none, and get the answers that a program made for them gives."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxrel
from jaxrel import BrownProschan, Events, Lifetimes, LogNormal, PowerLaw, Weibull
from jaxrel.inference import bootstrap, quantities
from jaxrel.inference.replication import fitted_sources, replicate


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **details):
        seen.extend([details] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def lots(seed, sizes, inspected=0.5):
    """With counts, late entries, and failures that are known only to lie in an interval."""
    generator, lot = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    shape, scale = (10 ** generator.uniform(*span, len(sizes))[lot] for span in ((-0.3, 0.8), (-4, 6)))
    time, failed = scale * generator.weibull(shape), generator.random(len(lot)) < 0.7
    inspected, first = failed & (generator.random(len(lot)) < inspected), generator.random(len(lot)) < 0.2
    upper = np.where(inspected, time * generator.uniform(1, 2, len(lot)), time)
    time = np.where(inspected & first, 0.0, time)
    entry = time * generator.random(len(lot)) * (generator.random(len(lot)) < 0.3) * (lot % 2)
    return Lifetimes(time, failed, generator.integers(4, size=len(lot)), entry, upper=upper, columns={"lot": lot})


def repairable(seed):
    generator = np.random.default_rng(seed)
    events = generator.choice(["failure", "failure", "pm", "replace"], (12, 10))
    events[::3, 0] = "start"
    return Events.from_gaps(generator.exponential(size=(12, 10)), generator.integers(4, 11, 12), events=events)


@pytest.mark.parametrize("law", [jaxrel.Exponential(0.3), LogNormal(1.0, 2.0), jaxrel.LogLogistic(0.7, 5.0)], ids=repr)
def test_a_characteristic_life(law):
    assert_allclose(law.cumulative_hazard(law.characteristic_life()), 1, rtol=1e-12)


@pytest.mark.parametrize(("model", "data"), [(Weibull(), lots(1, [20] * 12, inspected=0)), (PowerLaw(), repairable(1))])
def test_the_power_sums_derivatives_are_those_of_autodiff(model, data):
    fitted = jaxrel.fit(model, data, by="lot" if model.reads is Lifetimes else None)._fitted
    x = np.log(fitted.values) + np.random.default_rng(0).normal(0, 0.3, fitted.values.shape)

    def task(batch, inputs):
        found = batch.derivatives(np.arange(batch.groups), inputs["x"], inputs["values"])
        return dict(enumerate(found)) | {"direct": np.full(batch.groups, not hasattr(batch, "map"))}

    direct, traced = fitted.map_derivatives(task, x=x), fitted.map(task, x=x)
    assert direct["direct"].all() and not traced["direct"].any() and np.isfinite(traced[0]).all()
    for order in range(3):
        assert_allclose(direct[order], traced[order], rtol=1e-9, atol=1e-9)


def test_a_lone_failure_just_before_the_end():
    log = Events.from_gaps([[1e5 - 1, 1.0]], events=[["failure", "end"]])
    with compilations() as seen:
        assert_allclose(jaxrel.fit(PowerLaw(), log).params["shape"], -1 / np.log1p(-1e-5), rtol=1e-8)
    assert not seen


def test_each_closed_form_is_reached_by_a_plain_call_and_compiles_nothing():
    parts, log = Weibull(2.0, 1.0).simulate(0, parts=90, until=1.0), PowerLaw(1.5, 1.0).simulate(0, units=9, until=3.0)
    jax.clear_caches()
    with compilations() as seen:
        for model, data in ((Weibull(), parts), (PowerLaw(), log), (jaxrel.Frailty(PowerLaw()), log)):
            assert jaxrel.fit(model, data).stderr["shape"] > 0
    assert not seen


def test_a_quantitys_derivatives_are_those_of_its_formula(x64):
    problem, generator = jaxrel.fit(Weibull(), lots(0, [20]))._fitted.problem, np.random.default_rng(0)
    x, ages = generator.normal(size=(9, 2)), generator.random(9)
    shape, log = np.exp(x[:, 0]), np.exp(x[:, 0]) * (np.log(ages) - x[:, 1])
    value, gradient, hessian = quantities.expand(problem, quantities.OfLife("cumulative_hazard"), x, np.exp(x), ages)
    assert_allclose([value, *gradient.T], [log, log, -shape], rtol=1e-10)
    assert_allclose(hessian, np.transpose([[log, -shape], [-shape, 0 * log]], (2, 0, 1)), rtol=1e-5, atol=1e-8)


def test_weibull_lives_known_only_from_inspections():
    """Few parts, each seen once: the likelihood has a maximum only if the failed were seen later, but not all."""
    seen, counts = np.array([1.0, 1, 3, 3]), np.array([[1, 4, 3, 2], [3, 2, 1, 4], [0, 5, 5, 0], [0, 5, 0, 5]])
    failed, lot = np.tile([True, False], 8), np.repeat(np.arange(4), 4)
    parts = Lifetimes(np.tile(seen, 4) * ~failed, failed, counts.ravel(), upper=np.tile(seen, 4), columns={"lot": lot})
    fits = jaxrel.fit(Weibull(), parts, by="lot")
    assert fits.status.tolist() == ["converged", "unbounded", "unbounded", "too_little_data"]
    assert_allclose(fits["0"].model.cdf([1.0, 3.0]), [0.2, 0.6], rtol=1e-6)


@pytest.mark.slow
def test_other_tables_share_the_programs_of_the_first():
    truth = LogNormal(0.0, 1.0)
    others = truth.simulate(1, parts=40, until=0.3), truth.simulate(2, parts=900), lots(0, [14])
    with compilations() as seen:
        assert "calibrated" in jaxrel.fit(LogNormal(), truth.simulate(0, parts=12)).summary() and seen
    with compilations() as seen:
        fits = [jaxrel.fit(LogNormal(), each) for each in others[:2]]
        assert [each.b_life(10).method for each in fits] == ["calibrated", "wald"] and not seen
        assert np.isfinite(jaxrel.fit(LogNormal(), others[2]).confint(method="profile")["mu"]).all()
        assert len(seen) == 1  # late entries change only the program that prepares the rows


@pytest.mark.slow
def test_other_small_data_compile_nothing():
    truth = BrownProschan(Weibull(2.0, 1.0), 0.5)
    logs = truth.simulate(0, units=8, pms=7, failures_per_pm=3), truth.simulate(0, 3, [2.0, 3, 5], 7.0)
    lives = [Weibull(2.0, 1.0).simulate(0, parts=parts, until=until) for parts, until in ((25, None), (45, 1.0))]
    for model, pair in ((BrownProschan(), logs), (LogNormal(), lives), (jaxrel.UnderReporting(), lives)):
        assert "profile intervals" in jaxrel.fit(model, pair[0]).summary()
        with compilations() as seen:
            assert "profile intervals" in jaxrel.fit(model, pair[1]).summary() and not seen


def sources_of(model, data):
    fit = jaxrel.fit(model, data)
    return fit, next(fitted_sources(fit._fitted, np.arange(1)))[1]


@pytest.mark.parametrize("law", [Weibull(), jaxrel.Exponential()], ids=lambda law: law.name)
def test_lives_drawn_follow_the_law(law):
    entry = np.linspace(0, 1, 150)
    fit, sources = sources_of(law, Weibull(2.0, 1.0).simulate(0, parts=150, entry=entry))
    drawn = replicate(sources, np.zeros(200, int), np.arange(200), 5)[0]
    cum_hazard = (fit.model.cumulative_hazard(drawn.time) - fit.model.cumulative_hazard(drawn.entry)).reshape(200, 150)
    assert (
        stats.kstest(cum_hazard.ravel(), "expon").pvalue > 0.001
        and len(np.unique(cum_hazard.round(12))) == cum_hazard.size
    )
    assert_array_equal(replicate(sources, np.zeros(1, int), np.array([7]), 5)[0].time, drawn.time[7 * 150 : 8 * 150])


def test_lives_drawn_are_watched_as_the_data_were():
    _, stopped = sources_of(Weibull(), Weibull(2.0, 1.0).simulate(0, parts=30, failures=6))
    drawn, _ = replicate(stopped, np.zeros(50, int), np.arange(50), 0)
    time, failed = drawn.time.reshape(50, 30), drawn.failed.reshape(50, 30)
    assert set(failed.sum(axis=1)) == {6} and np.all(np.max(time * failed, axis=1) == time.max(axis=1))
    upper, counts = np.array([1.0, 2, 3, 3]), [5, 9, 12, 30]
    fit, inspected = sources_of(Weibull(), Lifetimes([0.0, 1, 2, 3], [1, 1, 1, 0], counts, upper=upper))
    drawn, _ = replicate(inspected, np.zeros(400, int), np.arange(400), 0)
    seen = [np.sum(drawn.time == age) for age in range(4)]
    assert_array_equal(drawn.upper, np.minimum(drawn.time + 1, 3))
    assert stats.chisquare(seen, 400 * 56 * np.diff([0, *fit.model.cdf(upper[:3]), 1])).pvalue > 0.001


def test_units_drawn_follow_the_process():
    until = np.array([1.0, 2.0, 30.0])  # the last outgrows the first capacity
    fit, sources = sources_of(PowerLaw(), PowerLaw(1.3, 1.0).simulate(0, units=3, until=until))
    counts = replicate(sources, np.zeros(600, int), np.arange(600), 0)[0].failures.reshape(600, 3)
    expected = fit.model.expected_failures(0.0, until)
    assert np.all(np.abs(counts.mean(axis=0) - expected) < 4 * np.sqrt(expected / 600))
    assert np.abs(np.corrcoef(counts.T) - np.eye(3)).max() < 4 / np.sqrt(600)


def test_a_fit_keeps_its_replications_for_its_next_bounds(monkeypatch):
    parts, drawn = Weibull(2.0, 1.0).simulate(0, parts=10), []
    alone = jaxrel.fit(Weibull(), parts).b_life(10)
    monkeypatch.setattr(bootstrap, "replicate", lambda *args: drawn.append(len(args[1])) or replicate(*args))
    (fit := jaxrel.fit(Weibull(), parts)).confint()
    assert fit.b_life(10) == alone and sum(drawn) == 999
    assert np.all(fit.confint(seed=1)["shape"] != fit.confint()["shape"]) and sum(drawn) == 2 * 999
