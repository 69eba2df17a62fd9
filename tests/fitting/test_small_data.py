"""Small data share programs, or need none, and get the answers that a program made for them gives."""

import contextlib
import itertools
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxrel
from jaxrel import BrownProschan, Events, Lifetimes, LogNormal, PowerLaw, Weibull, special
from jaxrel.analysis.fit import in_bulk
from jaxrel.core.host import HostForms
from jaxrel.fitting import scheduler, tiled
from jaxrel.inference import bootstrap, doubts, quantities
from jaxrel.inference.replication import fitted_sources, replicate
from jaxrel.models import paths


@contextlib.contextmanager
def compilations():
    seen = []
    for thread in (each for each in threading.enumerate() if each.name == "early"):  # of earlier work
        thread.join()

    def listen(event, *_, **details):
        seen.extend([details] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def lots(seed, sizes):
    """With counts, late entries, and failures that are known only to lie in an interval."""
    generator, lot = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    shape, scale = (10 ** generator.uniform(*span, len(sizes))[lot] for span in ((-0.3, 0.8), (-4, 6)))
    time, failed = scale * generator.weibull(shape), generator.random(len(lot)) < 0.7
    inspected, first = failed & (generator.random(len(lot)) < 0.5), generator.random(len(lot)) < 0.2
    upper = np.where(inspected, time * generator.uniform(1, 2, len(lot)), time)
    time = np.where(inspected & first, 0.0, time)
    entry = time * generator.random(len(lot)) * (generator.random(len(lot)) < 0.3) * (lot % 2)
    return Lifetimes(time, failed, generator.integers(4, size=len(lot)), entry, upper=upper, columns={"lot": lot})


def repairable(seed):
    generator = np.random.default_rng(seed)
    events = generator.choice(["failure", "failure", "pm", "replace"], (12, 10))
    events[::3, 0] = "start"
    return Events.from_gaps(generator.exponential(size=(12, 10)), generator.integers(4, 11, 12), events=events)


def test_tiles_give_what_whole_blocks_give(monkeypatch):
    parts, batches = lots(0, [1, 31, 32, 33, 64, 700, *[90] * 90]), []
    monkeypatch.setattr(scheduler, "TiledBatch", lambda *a: batches.append(tiled.TiledBatch(*a)) or batches[-1])
    in_tiles = jaxrel.fit(Weibull(), parts, by="lot", method="newton", workers=1)
    assert len(batches[0].pools) == 2
    with in_bulk(True):
        whole = jaxrel.fit(Weibull(), parts, by="lot", method="newton")
    assert in_tiles.status.tolist() == whole.status.tolist() and np.sum(whole.status == "converged") == 95
    assert_allclose(in_tiles.loglik, whole.loglik, atol=1e-9)
    assert_allclose(in_tiles._fitted.values, whole._fitted.values, rtol=1e-8)


def test_equal_rows_count_as_one(monkeypatch):
    rounded, batches = lots(4, [30, 30]).take(np.repeat([0, 30], 600) + np.arange(1200) % 30), []
    monkeypatch.setattr(scheduler, "TiledBatch", lambda *a: batches.append(tiled.TiledBatch(*a)) or batches[-1])
    joined = jaxrel.fit(Weibull(), rounded, by="lot", method="newton", workers=1)
    once = jaxrel.fit(Weibull(), lots(4, [30, 30]), by="lot")
    assert batches[0].spans.tolist() == [[0, 1], [1, 2]]
    assert_allclose(joined.loglik, 20 * once.loglik, rtol=1e-10)
    assert_allclose(joined.covariance, once.covariance / 20, rtol=1e-5)


@pytest.mark.parametrize("law", [jaxrel.Exponential(0.3), LogNormal(1.0, 2.0), jaxrel.LogLogistic(0.7, 5.0)], ids=repr)
def test_a_characteristic_life_on_the_host(law):
    assert_allclose(law.cumulative_hazard(law.characteristic_life()), 1, rtol=1e-12)


@pytest.mark.parametrize(("model", "data"), [(Weibull(), lots(1, [20] * 12)), (PowerLaw(), repairable(1))])
def test_the_hosts_derivatives_are_those_of_autodiff(model, data):
    fitted = jaxrel.fit(model, data, by="lot" if model.reads is Lifetimes else None)._fitted
    x = np.log(fitted.values) + np.random.default_rng(0).normal(0, 0.3, fitted.values.shape)

    def task(batch, inputs):
        found = batch.derivatives(np.arange(batch.groups), inputs["x"], inputs["values"])
        return dict(enumerate(found)) | {"direct": np.full(batch.groups, not hasattr(batch, "map"))}

    direct, traced = fitted.map_derivatives(task, x=x), fitted.map(task, x=x)
    assert direct["direct"].all() and not traced["direct"].any() and np.isfinite(traced[0]).all()
    for order in range(3):
        assert_allclose(direct[order], traced[order], rtol=1e-9, atol=1e-9)


def test_the_direct_solution_for_inspections():
    parts = lots(2, [25] * 40)
    generator, lot = np.random.default_rng(3), np.repeat(np.arange(300), 4)
    # Few parts, each seen once or twice: many such likelihoods have no maximum.
    seen, failed = generator.choice([1.0, 2, 3, 5], 1200), generator.random(1200) < 0.5
    lower = np.where(failed, seen / 2 * (generator.random(1200) < 0.2), seen)
    scant = Lifetimes(lower, failed, generator.integers(1, 9, 1200), upper=seen, columns={"lot": lot})
    for data, words in ((parts, {"converged"}), (scant, {"converged", "unbounded", "too_little_data"})):
        direct, general = (jaxrel.fit(Weibull(), data, by="lot", method=method) for method in ("auto", "newton"))
        assert direct.status.tolist() == general.status.tolist() and set(direct.status) == words
        assert_allclose(direct.loglik, general.loglik, atol=1e-7)
    assert "information" in (direct := jaxrel.fit(Weibull(), parts, by="lot"))._fitted.arrays
    assert_allclose(direct.covariance, jaxrel.fit(Weibull(), parts, by="lot", method="newton").covariance, rtol=1e-5)


@pytest.mark.parametrize("what", ["quantile", "cumulative_hazard", "hazard"])
def test_a_weibulls_quantities_on_the_host(what, x64, monkeypatch):
    problem, generator = jaxrel.fit(Weibull(), lots(0, [20]))._fitted.problem, np.random.default_rng(0)
    x, arguments, quantity = generator.normal(size=(9, 2)), generator.random(9), quantities.OfLife(what)
    shape, scale = np.exp(x).T

    def both():
        linear = quantities.linearize(problem, quantity, arguments, np.exp(x))
        return *linear, *quantities.expand(problem, quantity, x, np.exp(x), arguments)

    direct = both()
    monkeypatch.setattr(Weibull, "_on_host", HostForms())
    for own, traced in zip(direct, both(), strict=True):
        assert_allclose(own, traced, rtol=1e-7, atol=1e-7)
    if what == "cumulative_hazard":  # second derivatives come from differences
        log = shape * np.log(arguments / scale)
        assert_allclose(direct[-1], np.transpose([[log, -shape], [-shape, 0 * log]], (2, 0, 1)), rtol=1e-5, atol=1e-8)


def test_a_power_laws_score_for_frailty_on_the_host():
    fitted = jaxrel.fit(PowerLaw(), repairable(2))._fitted
    assert_allclose(doubts.frailty_scores(fitted), fitted.diagnostic(doubts._score), rtol=1e-9)


def test_a_lone_failure_just_before_the_end():
    log = Events.from_gaps([[1e5 - 1, 1.0]], events=[["failure", "end"]])
    with compilations() as seen:
        assert_allclose(jaxrel.fit(PowerLaw(), log).params["shape"], -1 / np.log1p(-1e-5), rtol=1e-8)
    assert not seen


def test_a_weibull_fit_and_its_bounds_compile_nothing():
    truth = Weibull(2.0, 1.0)
    tables = [truth.simulate(0, parts=parts, until=until) for parts, until in ((90, None), (30, None), (900, 0.1))]
    upper, counts = [1.0, 2, 3, np.inf], [2, 3, 6, 200]
    tables.append(Lifetimes([0.0, 1, 2, 3], np.isfinite(upper), counts, upper=np.minimum(upper, 3)))
    logs = [PowerLaw(1.5, 1.0).simulate(0, units=units, until=3.0) for units in (5, 40, 1)]
    jax.clear_caches()
    with compilations() as seen:
        texts = [jaxrel.fit(Weibull(), each).summary() for each in tables]
        texts += [jaxrel.fit(PowerLaw(), each).summary() for each in logs]
    assert not seen and ["calibrated intervals" in each for each in texts[:4]] == [False, False, True, True]
    assert "profile intervals" in texts[1] and "profile intervals" in texts[4] and "calibrated" in texts[6]


@pytest.mark.slow
def test_other_tables_share_the_programs_of_the_first():
    truth = LogNormal(0.0, 1.0)
    others = truth.simulate(1, parts=1500, until=0.08), truth.simulate(2, parts=5000), lots(0, [14])
    with compilations() as seen:
        assert "calibrated" in jaxrel.fit(LogNormal(), truth.simulate(0, parts=12)).summary() and seen
    with compilations() as seen:
        fits = [jaxrel.fit(LogNormal(), each) for each in others]
        assert [each.b_life(10).method for each in fits[:2]] == ["calibrated", "wald"]
        assert np.isfinite(fits[2].confint(method="profile")["mu"]).all() and not seen


@pytest.mark.slow
def test_other_small_data_compile_nothing():
    truth = BrownProschan(Weibull(2.0, 1.0), 0.5)
    logs = truth.simulate(0, units=8, pms=7, failures_per_pm=3), truth.simulate(0, 3, [2.0, 3, 5], 7.0)
    lives = [Weibull(2.0, 1.0).simulate(0, parts=parts, until=until) for parts, until in ((25, None), (45, 1.0))]
    for model, pair in ((BrownProschan(), logs), (LogNormal(), lives), (jaxrel.UnderReporting(), lives)):
        assert "profile intervals" in jaxrel.fit(model, pair[0]).summary()
        with compilations() as seen:
            assert "profile intervals" in jaxrel.fit(model, pair[1]).summary() and not seen


def tiled_sources(model, data):
    fit = jaxrel.fit(model, data)
    return fit, next(fitted_sources(fit._fitted, np.arange(1)))[1]._replace(tiled=True)


@pytest.mark.parametrize("law", [Weibull(), jaxrel.Exponential()], ids=lambda law: law.name)
def test_lives_drawn_in_tiles_follow_the_law(law):
    entry = np.linspace(0, 1, 150)
    fit, sources = tiled_sources(law, Weibull(2.0, 1.0).simulate(0, parts=150, entry=entry))
    drawn = replicate(sources, np.zeros(200, int), np.arange(200), 5)[0]
    spent = (fit.model.cumulative_hazard(drawn.time) - fit.model.cumulative_hazard(drawn.entry)).reshape(200, 150)
    assert stats.kstest(spent.ravel(), "expon").pvalue > 0.001 and len(np.unique(spent.round(12))) == spent.size
    assert_array_equal(replicate(sources, np.zeros(1, int), np.array([7]), 5)[0].time, drawn.time[7 * 150 : 8 * 150])


def test_lives_from_quantiles_are_those_of_the_direct_draw(monkeypatch):
    until = np.geomspace(1e-4, 9, 300)
    _, sources = tiled_sources(Weibull(), Weibull(2.0, 1.0).simulate(0, parts=300, until=until))
    direct = replicate(sources, np.zeros(40, int), np.arange(40), 0)[0]
    monkeypatch.setattr(Weibull, "_on_host", HostForms())
    inverted = replicate(sources, np.zeros(40, int), np.arange(40), 0)[0]
    assert_array_equal(inverted.failed, direct.failed)
    assert_allclose(inverted.time, direct.time, rtol=1e-9)


def test_lives_drawn_in_tiles_are_watched_as_the_data_were():
    _, stopped = tiled_sources(Weibull(), Weibull(2.0, 1.0).simulate(0, parts=30, failures=6))
    drawn, _ = replicate(stopped, np.zeros(50, int), np.arange(50), 0)
    time, failed = drawn.time.reshape(50, 30), drawn.failed.reshape(50, 30)
    assert set(failed.sum(axis=1)) == {6} and np.all(np.max(time * failed, axis=1) == time.max(axis=1))
    upper, counts = np.array([1.0, 2, 3, 3]), [5, 9, 12, 30]
    fit, inspected = tiled_sources(Weibull(), Lifetimes([0.0, 1, 2, 3], [1, 1, 1, 0], counts, upper=upper))
    drawn, _ = replicate(inspected, np.zeros(400, int), np.arange(400), 0)
    seen = [np.sum(drawn.time == age) for age in range(4)]
    assert_array_equal(drawn.upper, np.minimum(drawn.time + 1, 3))
    assert stats.chisquare(seen, 400 * 56 * np.diff([0, *fit.model.cdf(upper[:3]), 1])).pvalue > 0.001


def test_a_power_laws_histories_on_the_host_are_those_of_any_process(x64, monkeypatch):
    fit, sources = tiled_sources(PowerLaw(), repairable(3))
    plan, spent = jax.tree.map(lambda leaf: leaf[0], sources.plans), np.random.default_rng(0).exponential(size=(10, 12))
    monkeypatch.setattr(paths, "unit_exponentials", lambda *_: spent)
    traced = fit.model.draw(jax.random.key(0), plan, 10)
    direct = sources.problem.on_host.histories(sources.values, sources.plans, spent[:, None])
    assert set(direct.kind.ravel()) == set(range(6)) and 0 < np.isnan(direct.gap).sum() < 12
    assert_array_equal(direct.kind[0], traced.kind)
    assert_allclose(direct.gap[0], traced.gap, rtol=1e-10)


@pytest.mark.parametrize("on_host", [True, False])
def test_units_drawn_in_tiles_follow_the_process(on_host, monkeypatch):
    monkeypatch.setattr(PowerLaw, "_on_host", PowerLaw._on_host if on_host else HostForms())
    until = np.array([1.0, 2.0, 30.0])  # the last outgrows the first capacity
    fit, sources = tiled_sources(PowerLaw(), PowerLaw(1.3, 1.0).simulate(0, units=3, until=until))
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


@pytest.mark.slow
def test_a_command_loads_early_what_it_used_last_time(shell, tmp_path):
    script = """
import sys, jax, jaxrel.cli
from jaxrel.fitting import shelf
get, early = shelf.Executables.get, []
shelf.Executables.get = lambda own, key: early.append(own._path(key).name in own.early) or get(own, key)
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append("backend_compile" in name))
try:
    jaxrel.cli.main(["fit", "exponential", sys.argv[1]])
finally:
    print(all(early), any(compiled))
"""

    def run(parts, seed):
        jaxrel.Exponential(1.0).simulate(seed, parts=parts).to_frame().write_csv(path := tmp_path / "lives.csv")
        *text, last = subprocess.check_output([sys.executable, "-c", script, path], env=shell, text=True).splitlines()
        return text, last

    first, how = run(60, 0)
    assert how == "False True" and run(60, 0) == (first, "True False")
    assert "calibrated" in (few := run(5, 1))[0][2] and few[1].endswith("False")
    for path in (tmp_path / "cache" / "compiled").iterdir():
        if path.stat().st_size > 5000:
            path.write_bytes(path.read_bytes()[:-1])
    assert run(60, 0)[0] == first


@pytest.mark.slow
def test_a_later_process_traces_only_a_users_own_code(shell):
    script = """
import sys, jax, jaxrel
jaxrel.use_compilation_cache()

class Gamma(jaxrel.Gamma):
    def spent(self, age):
        return float(sys.argv[1]) * age.t

traced = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: traced.append("jaxpr_to_mlir" in name))
for law in (jaxrel.Exponential(float(sys.argv[1])), jaxrel.Gamma(1.0, 1 / float(sys.argv[1])), Gamma(1.0, 1.0)):
    print(round(law.cumulative_hazard(2.0), 9), any(traced))
    traced.clear()
"""
    first, later = (subprocess.check_output([sys.executable, "-c", script, n], env=shell, text=True) for n in "13")
    assert first.split() == ["2.0", "True"] * 3 and later.split() == ["6.0", "False"] * 2 + ["6.0", "True"]


def test_special_functions_on_the_host():
    x = np.geomspace(1e-3, 1e12, 60)
    assert_allclose(special.digamma_and_slope(x), [scipy.special.digamma(x), scipy.special.polygamma(1, x)], rtol=1e-13)
    for degrees, x in itertools.product((1, 2, 5, 6, 41), (0.0, 1e-9, 3.0, 60.0, 900.0, np.inf, np.nan)):
        assert_allclose(special.chi_square_tail(degrees, x), stats.chi2.sf(x, degrees), rtol=1e-11)
