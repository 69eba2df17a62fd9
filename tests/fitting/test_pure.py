"""The pure level beside the front door: batches, standard errors, and traced tables."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel
from jaxrel import BrownProschan, Events, Exponential, InputError, Lifetimes, MarkovSwitching, Regression, Weibull

pytestmark = pytest.mark.usefixtures("x64")
CHAIN = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.2, 0.8], [0.7, 0.3]], [0.5, 0.5])
RENEWING = BrownProschan(Weibull(2.0, 1.0), 0.5)
RAGGED = RENEWING.simulate(0, units=7, pm_times=[0.8, 1.6, 2.4], until=3.0)
LOAD = np.linspace(-1, 2, 7)


def as_arrays(log):
    lengths = np.diff(log.offsets)
    used = np.arange(log.longest) < lengths[:, None]
    gap, kind = np.full(used.shape, np.nan), np.full(used.shape, 77)
    gap[used], kind[used] = log.gap, log.kind
    return gap, kind, lengths


@pytest.mark.slow
def test_a_batch_races_as_a_fit_by_unit_does_however_it_is_nested():
    log = CHAIN.simulate(0, units=132, failures=40)
    each = jax.vmap(jax.vmap(lambda gaps: jaxrel.estimate(MarkovSwitching(), Events.from_gaps(gaps), errors=True)))
    found, fits = jax.jit(each)(log.gap.reshape(12, 11, 40)), jaxrel.fit(MarkovSwitching(), log, by="unit")
    assert np.mean(np.abs(found.loglik.reshape(-1) - fits.loglik) < 1e-3) > 0.99
    same = np.isclose(found.stderr["rate"].reshape(-1, 2), fits.stderr["rate"], rtol=1e-2, equal_nan=True)
    assert same.mean() > 0.97


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (Weibull(), Weibull(2.0, 5.0).simulate(0, parts=30, until=6.0)),
        pytest.param(BrownProschan(), RAGGED, marks=pytest.mark.slow),
    ],
)
def test_errors_and_wald_tests_in_a_trace_are_a_fits(model, data):
    def restriction(model):
        return jnp.array([1.0, 2.0]) * (model.values()["shape"] - 1)

    @jax.jit
    def both(data):
        found = jaxrel.estimate(model, data, errors=True)
        return found, found.wald_test(restriction)

    (found, test), fit = both(data), jaxrel.fit(model, data)
    assert_allclose(found.covariance, fit.covariance, rtol=1e-4)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-4), found.stderr, dict(fit.stderr))
    expected = fit.wald_test(restriction)
    assert_allclose([test.statistic, test.p_value, test.df], [expected.statistic, expected.p_value, 1], rtol=1e-3)


@pytest.mark.slow
def test_errors_have_derivatives_and_a_failed_lane_spoils_none():
    def answers(times):
        found = jaxrel.estimate(Exponential(), Lifetimes(times), errors=True)
        return jnp.array([found.stderr["rate"], found.wald_test(lambda model: model.rate - 1).p_value])

    def by_hand(times):
        rate = 1 / times.mean()
        return jnp.array([rate / 2, 2 * jax.scipy.stats.norm.sf(jnp.abs(rate - 1) / (rate / 2))])

    times = jnp.array([[1.0, 2.0, 5.0, 0.5], [1.0, jnp.nan, 1.0, 1.0]])
    slopes = jax.jit(jax.vmap(jax.jacrev(answers)))(times)
    assert_allclose(slopes[0], jax.jacrev(by_hand)(times[0]), rtol=1e-7)
    assert not slopes[1].any()


def test_singular_information_is_a_status():
    class Product(jaxrel.Law):
        one: jax.Array = jaxrel.parameter()
        other: jax.Array = jaxrel.parameter()

        def cumulative_hazard(self, t):
            return self.one * self.other * t

    found = jaxrel.estimate(Product(), Lifetimes([1.0, 2.0, 5.0]), errors=True, starts=1)
    assert jaxrel.STATUS[found.status] == "singular" and np.isnan(found.stderr["one"])
    assert_allclose(found.model.one * found.model.other, 3 / 8)


@pytest.mark.parametrize(
    "model", [RENEWING, CHAIN, jaxrel.VirtualAge(Weibull(2.0, 1.0), 0.3, 0.6)], ids=lambda m: m.name
)
def test_a_padded_log_of_traced_arrays_is_the_log(model):
    terms = jax.jit(lambda *arrays: model.unit_log_likelihood(Events.padded(*arrays, most_pms=3)))
    assert_allclose(terms(*as_arrays(RAGGED)), model.unit_log_likelihood(RAGGED))
    assert_allclose(model.log_likelihood(Events.padded(*as_arrays(RAGGED))), model.log_likelihood(RAGGED))


def test_what_a_trace_cannot_refuse_is_nan_in_that_unit_alone():
    gap, kind, lengths = as_arrays(RAGGED)
    kind[0, :4], kind[1, 0] = jaxrel.PM, 1
    terms = jax.jit(jax.vmap(lambda *unit: RENEWING.log_likelihood(Events.padded(*unit, most_pms=3))))(
        gap, kind, lengths
    )
    assert np.isnan(terms[:2]).all() and np.isfinite(terms[2:]).all()
    with pytest.raises(InputError, match="unit 0: it has over 3"):
        Events.padded(gap, kind, lengths, most_pms=3)


@pytest.mark.slow
def test_traced_columns_give_the_fit_of_concrete_ones():
    generator = np.random.default_rng(0)
    load = generator.normal(3, 1, 60)
    times, model = generator.weibull(2, 60) * np.exp(0.5 * load), Regression(Weibull(), "load")

    def median_at_four(load):
        return jaxrel.estimate(model, Lifetimes(times, columns={"load": load})).model.at(load=4.0).quantile(0.5)

    value, slope = jax.jit(jax.value_and_grad(median_at_four))(load)
    assert_allclose(value, jaxrel.fit(model, Lifetimes(times, columns={"load": load})).model.at(load=4.0).quantile(0.5))
    step = 1e-5 * generator.normal(size=60)
    assert_allclose(slope @ step, (median_at_four(load + step) - median_at_four(load - step)) / 2, rtol=1e-5)
    filled = Regression(RENEWING, "load", 0.4)
    loglik = lambda load: filled.log_likelihood(Events.padded(*as_arrays(RAGGED), {"load": load}))  # noqa: E731
    assert_allclose(jax.jit(loglik)(LOAD), loglik(LOAD))


def test_batches_add_up_to_the_log_and_compile_once():
    gap, kind, lengths = as_arrays(RAGGED)
    log = Events.from_gaps(
        gap, lengths, events=np.where(kind == 77, 0, kind), columns={"load": LOAD, "site": list("abababa")}
    )
    model, traces = (
        Regression(jaxrel.Frailty(jaxrel.PowerLaw(2.0, 1.0), 0.5), ["load", "site"], [0.4, -0.2]).meet(log)[0],
        [],
    )

    @jax.jit
    def loglik(batch):
        traces.append(1)
        return model.log_likelihood(batch)

    passes = [list(log.batches(3, key)) for key in (0, jax.random.key(1))]
    assert_allclose([sum(map(loglik, batches)) for batches in passes], float(model.log_likelihood(log)))
    orders = [np.concatenate([batch.columns["index"] for batch in batches]) for batches in passes]
    assert len(traces) == 1 and sorted(orders[0]) == [-1, -1, *range(7)] and np.any(orders[0] != orders[1])
    assert_allclose(sum(map(jax.jit(RENEWING.log_likelihood), passes[0])), RENEWING.log_likelihood(log))


def test_each_unit_has_its_own_model():
    def build(load):
        return BrownProschan(Weibull(2.0, jnp.exp(0.3 * load)), jax.nn.sigmoid(load))

    def alone(load):
        return sum(build(load[n]).log_likelihood(RAGGED.take(np.array([n]))) for n in (0, 5))

    weights = np.eye(7)[0] + np.eye(7)[5]
    found = jax.value_and_grad(lambda load: jaxrel.PerUnit(jax.vmap(build)(load)).log_likelihood(RAGGED, weights))(LOAD)
    jax.tree.map(assert_allclose, found, jax.value_and_grad(alone)(LOAD))
    times, scales = np.array([1.0, 2.0, 3.0]), np.array([2.0, 1.0, 4.0])
    terms = jaxrel.PerUnit(Weibull(1.5, scales)).unit_log_likelihood(Lifetimes(times))
    assert_allclose(terms, stats.weibull_min(1.5, scale=scales).logpdf(times))
    with pytest.raises(InputError, match="each of the 7 units"):
        jaxrel.PerUnit(jax.vmap(build)(LOAD[:3])).log_likelihood(RAGGED)


def test_a_function_of_a_log_is_exported(tmp_path):
    def exported(function, log):
        return jax.export.deserialize(jax.export.export(jax.jit(function))(log).serialize())

    (tmp_path / "log.csv").write_text(RAGGED.to_frame().write_csv())
    log = jaxrel.read_events(tmp_path / "log.csv")
    other = eqx.tree_at(lambda log: log.gap, jaxrel.read_events(tmp_path / "log.csv"), 1.1 * log.gap)
    for function in (RENEWING.log_likelihood, lambda log: RENEWING.belief(log).age):
        assert_allclose(exported(function, log).call(other), jax.jit(function)(other))
    loaded = [Events.from_gaps([[1.0], [2.0]], columns={"load": [1, load]}) for load in (2, 3)]
    with pytest.raises(ValueError, match="the columns that it was exported with"):
        exported(Regression(RENEWING, "load", 0.4).log_likelihood, loaded[0]).call(loaded[1])


@pytest.mark.parametrize("model", [RENEWING, CHAIN, jaxrel.PowerLaw(2.0, 1.0)], ids=lambda m: m.name)
def test_traced_events_that_cannot_be_are_nan(model):
    kind = np.array([[2, 9, 2], [2, jaxrel.END, 2], [2, 0, 2], [2, 2, jaxrel.END]])
    terms = jax.jit(jax.vmap(lambda kind: model.log_likelihood(Events.padded(np.ones(3), kind, 3))))(kind)
    assert np.isnan(terms[:3]).all() and np.isfinite(terms[3])
    with pytest.raises(InputError, match=r"use jaxrel\.FAILURE"):
        Events.padded([[5.0, 6.0]], [[1, 0]], [2])
