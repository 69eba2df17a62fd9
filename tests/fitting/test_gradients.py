import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxrel
from jaxrel import (
    BrownProschan,
    Events,
    Exponential,
    InputError,
    Lifetimes,
    MarkovSwitching,
    PowerLaw,
    Weibull,
    best_interval,
)


@pytest.fixture(scope="module")
def plant():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"heat": generator.normal(70, 8, 256), "site": generator.choice(["north", "south"], 256)})
    life = 40 * np.exp(-0.05 * (frame.heat - 70) + 0.4 * (frame.site == "south")) * generator.weibull(2, 256)
    return frame.assign(time=np.minimum(life, 70), failed=life < 70)


@pytest.mark.slow
def test_a_failed_lane_has_a_status_and_poisons_nothing(x64):
    times = np.array([[1.0, 2.0, 4.0], [3.0, 3.0, 3.0], [1.0, np.nan, 2.0], [2.0, 5.0, 7.0]])

    def total(power):
        found = jax.vmap(lambda t: jaxrel.estimate(Weibull(), Lifetimes(t)))(times * power[0] + power[1])
        return jnp.where(found.converged, found.model.scale, 0.0).sum(), found

    slopes, found = jax.jit(jax.jacfwd(total, has_aux=True))(jnp.array([1.0, 0.0]))
    assert [jaxrel.STATUS[code] for code in found.status] == ["converged", "unbounded", "non_finite", "converged"]
    assert_allclose(slopes[0], np.nansum(found.model.scale))
    shifted = jax.jit(jax.grad(lambda shift: total((1.0, shift))[0]))(0.0)
    assert_allclose(shifted, slopes[1])


def test_estimate_runs_under_scan_and_fit_says_to_use_it(x64):
    _, rates = jax.lax.scan(
        lambda _, t: (None, jaxrel.estimate(Exponential(), Lifetimes(t)).model.rate),
        None,
        jnp.array([[1.0, 3.0], [5.0, 5.0]]),
    )
    assert_allclose(rates, [0.5, 0.2])
    with pytest.raises(InputError, match="use jaxrel.estimate"):
        jax.jit(lambda t: jaxrel.fit(Exponential(), Lifetimes(t)).loglik)(jnp.ones(2))


def test_a_boundary_estimate_stays_there(x64):
    def reporting_and_scale(t):
        model = jaxrel.estimate(jaxrel.UnderReporting(), Lifetimes(t)).model
        return model.reporting, model.lifetime.scale

    (reporting, scale), slopes = jax.jit(lambda t: jax.jvp(reporting_and_scale, (t,), (t,)))(jnp.array([1.0, 2.0, 4.0]))
    assert reporting == 1 and slopes[0] == 0
    assert_allclose(slopes[1], scale)


@pytest.mark.slow
def test_a_network_trains_through_the_likelihood_in_float32():
    settings = dict(jax.config.values)
    load = jax.random.uniform(jax.random.key(0), (160, 1), minval=-1)

    def history(key, x):
        rates = Exponential(jnp.array([1.0, 0.1]) * jnp.exp(2 * x[0] ** 2))
        return MarkovSwitching(2, rates, [[0.2, 0.8], [0.7, 0.3]], [0.5, 0.5]).simulate(key, failures=32).gap

    gaps = jax.vmap(history)(jax.random.split(jax.random.key(1), 160), load)
    plain = jaxrel.fit(MarkovSwitching(), Events.from_gaps(gaps[:120]), starts=1).model
    x, build = jaxrel.unconstrain(MarkovSwitching(), plain)

    def loss(network, load, gaps):
        return -jax.vmap(lambda z, g: build(x + network(z)).log_likelihood(Events.from_gaps(g)))(load, gaps).mean()

    network, optimizer = eqx.nn.MLP(1, len(x), 8, 1, jnp.tanh, key=jax.random.key(2)), optax.adam(0.03)

    @eqx.filter_jit
    def step(network, state):
        updates, state = optimizer.update(eqx.filter_grad(loss)(network, load[:120], gaps[:120]), state)
        return eqx.apply_updates(network, updates), state

    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(200):
        network, state = step(network, state)
    held_out = loss(network, load[120:], gaps[120:])
    assert held_out.dtype == jnp.float32 and dict(jax.config.values) == settings
    assert held_out < -plain.log_likelihood(Events.from_gaps(gaps[120:])) / 40 - 1


@pytest.mark.slow
def test_covariates_and_robust_errors_match_lifelines_in_any_units(plant):
    fit = jaxrel.fit(Weibull(), jaxrel.read_lifetimes(plant), covariates=["heat", "site"])
    peer, robust = (
        WeibullAFTFitter().fit(plant, "time", "failed", formula="heat + site", robust=each) for each in (False, True)
    )
    names = ["heat", "site[T.south]"]
    assert fit.labels[2:] == ["coefficient[heat]", "coefficient[site=south]"]
    assert_allclose(fit.loglik, peer.log_likelihood_, atol=1e-5)
    assert_allclose(fit.params["coefficient"], peer.params_["lambda_"][names], rtol=1e-3)
    assert_allclose(fit.stderr["coefficient"], peer.standard_errors_["lambda_"][names], rtol=1e-3)
    assert_allclose(fit.robust_stderr["coefficient"], robust.standard_errors_["lambda_"][names], rtol=1e-3)
    assert_allclose(
        fit.model.at(heat=80, site="south").mean(),
        peer.predict_expectation(pd.DataFrame({"heat": [80], "site": ["south"]}))[0],
        rtol=1e-3,
    )
    moved = jaxrel.fit(
        Weibull(), jaxrel.read_lifetimes(plant.assign(heat=plant.heat * 1e6 + 1e12)), covariates=["heat", "site"]
    )
    assert_allclose(
        [moved.params["coefficient"], moved.stderr["coefficient"]],
        np.array([fit.params["coefficient"], fit.stderr["coefficient"]]) / [1e6, 1],
        rtol=1e-6,
    )
    test = jaxrel.lr_test(jaxrel.fit(Weibull(), jaxrel.read_lifetimes(plant)), fit, replications=19)
    assert (test.p_value, test.df, test.failed) == (0.05, 2, 0)


@pytest.mark.slow
def test_a_study_on_the_datas_own_design_gives_the_spread_that_the_fit_reports(plant):
    data = jaxrel.read_lifetimes(plant)
    fit = jaxrel.fit(Weibull(), data, covariates=["heat", "site"])
    table = jaxrel.study(fit.model, {"like": data}, replications=200, interval=None)
    assert table["parameter"].to_list() == fit.labels and table["like"][0] == "256 rows"
    assert np.all(np.abs(table["sd"].to_numpy() - np.sqrt(np.diag(fit.covariance))) < 4 * table["sd_mcse"].to_numpy())
    with pytest.raises(InputError, match="same covariates"):
        jaxrel.study(fit.model, {"like": data}, jaxrel.Regression(Weibull(), "heat"))


def test_many_covariates_go_through_lbfgs():
    generator = np.random.default_rng(0)
    x, slopes = generator.normal(size=(256, 14)), generator.normal(size=14) / 3
    t, names = np.exp(x @ slopes) * generator.exponential(size=256), [f"x{n}" for n in range(14)]
    fit = jaxrel.fit(Exponential(), Lifetimes(t, columns=dict(zip(names, x.T, strict=True))), covariates=names)
    design = np.column_stack([np.ones(256), x])
    peer = optimize.minimize(lambda b: np.sum(design @ b + t * np.exp(-design @ b)), np.zeros(15))
    assert_allclose([*fit.params["coefficient"], fit.loglik], [*peer.x[1:], -peer.fun], atol=1e-5)


@pytest.mark.slow
def test_brown_proschan_with_a_covariate():
    load = np.linspace(-1, 1, 16)
    drawn = BrownProschan(Weibull(2.0, 1.0), 0.5).simulate(0, units=16, pms=7, failures_per_pm=3)
    gaps, events = drawn.gap.reshape(16, -1), drawn.to_frame()["event"].to_numpy().reshape(16, -1)
    fit = jaxrel.fit(
        BrownProschan(),
        Events.from_gaps(gaps * np.exp(0.7 * load)[:, None], events=events, columns={"load": load}),
        covariates="load",
        starts=1,
    )
    assert abs(fit.params["coefficient"][0] - 0.7) < 3 * fit.stderr["coefficient"][0] < 0.3
    unstretched = Events.from_gaps(gaps * np.exp((0.7 - fit.params["coefficient"][0]) * load)[:, None], events=events)
    assert_allclose(fit.model.base.log_likelihood(unstretched), fit.loglik, rtol=1e-5)


def test_bad_covariates_are_named(plant):
    frame = plant.assign(same=1.0, fahrenheit=1.8 * plant.heat + 32, patchy=plant.heat.mask(plant.index == 7))
    for names, message in (
        (["same"], "'same' is constant"),
        (["heat", "site", "fahrenheit"], "'heat', 'fahrenheit' are collinear"),
        (["patchy"], "'patchy' is missing for row 7"),
        (["wind"], "no column 'wind'"),
    ):
        with pytest.raises(InputError, match=message):
            jaxrel.fit(Weibull(), jaxrel.read_lifetimes(frame), covariates=names)
    with pytest.raises(InputError, match="'load' varies within unit A"):
        jaxrel.fit(
            BrownProschan(),
            jaxrel.read_events(pd.DataFrame({"unit": "A", "time": [1, 2], "load": [3, 4]})),
            covariates="load",
        )


def test_influence_is_close_to_leaving_a_unit_out():
    data = PowerLaw(1.5, 2.0).simulate(0, units=64, failures=4)
    fit, rest = (jaxrel.fit(PowerLaw(), each) for each in (data, data.take(np.arange(1, 64))))
    assert_allclose(fit.influence()["scale"][0], fit.params["scale"] - rest.params["scale"], rtol=0.1)
    assert_allclose(fit.influence()["shape"].sum(), 0, atol=1e-8)


@pytest.mark.parametrize(("perfect_pm", "perfect_repair"), [(0.4, 0.0), (0.01, 0.0), (0.4, 0.3)])
def test_cost_rate_matches_simulation(perfect_pm, perfect_repair):
    model, periods = BrownProschan(Weibull(1.6, 2.0 + 30 * (perfect_pm < 0.1)), perfect_pm, perfect_repair), 8000
    counts = model.simulate(0, units=24, pm_times=np.arange(1.0, periods), until=periods).failures / periods
    assert abs(jaxrel.cost_rate(model, 1.0, 2.0, 5.0) - (2 + 5 * counts.mean())) < 4 * 5 * stats.sem(counts)


def test_best_intervals_match_closed_forms_and_say_never():
    shape, chance = np.array([2.0, 3.5, 2.0, 2.0, 1.0, 0.6, 2.0]), np.array([1, 1, 0.3, 0.002, 0.5, 0.5, 0])
    fleet = BrownProschan().with_values({"shape": shape, "scale": 7.0, "perfect_pm": chance})
    plan, factor = best_interval(fleet, 1.0, 4.0), np.array([1, 1, 1.7 / 0.3, 1.998 / 0.002])  # (2 - p) / p for shape 2
    expected = 7 * (4 * factor * (shape[:4] - 1)) ** (-1 / shape[:4])
    assert_allclose(plan.interval, [*expected, np.inf, np.inf, np.inf], rtol=1e-7)
    assert_allclose(plan.cost_rate, [*shape[:4] / (shape[:4] - 1) / expected, 4 / 7, 0, np.inf], rtol=1e-7)
    assert plan.never.tolist() == [False] * 4 + [True] * 3


def test_age_replacement_matches_a_plain_search():
    law = stats.weibull_min(2.5, scale=9.0)
    peer = optimize.minimize_scalar(
        lambda t: (law.sf(t) + 5 * law.cdf(t)) / integrate.quad(law.sf, 0, t)[0],
        bounds=(1, 20),
        options={"xatol": 1e-8},
    )
    plan = best_interval(Weibull([2.5, 1.0, 2.5], 9.0), [1.0, 1.0, 6.0], 5.0)
    assert_allclose(plan.interval, [peer.x, np.inf, np.inf], rtol=1e-6)
    assert_allclose(plan.cost_rate, [peer.fun, 5 / 9, 5 / law.mean()])


def test_a_plans_bounds_cover_the_true_interval_and_may_reach_never():
    truth = PowerLaw(2.0, 1.0)
    plans = best_interval(jaxrel.fit(PowerLaw(), truth.simulate(0, units=256, until=4.0), by="unit"), 9.0, 1.0)
    assert 0.88 < np.mean((plans.lower <= 3) & (plans.upper >= 3)) <= 1 and np.isinf(plans.upper).any()
    assert not np.isnan(plans.upper).any()


@pytest.mark.slow
def test_the_best_pm_interval_is_differentiable_in_the_data(x64):
    data = BrownProschan(Weibull(2.0, 1.0), 0.5).simulate(0, pms=12, failures_per_pm=3)
    towards = data.gap * np.random.default_rng(0).normal(size=len(data.gap))

    def interval(gaps):
        model = jaxrel.estimate(BrownProschan(), eqx.tree_at(lambda each: each.gap, data, gaps), starts=1).model
        return best_interval(model, 1.0, 4.0).interval

    both = jax.jit(jax.value_and_grad(interval))
    difference = (both(data.gap + 1e-5 * towards)[0] - both(data.gap - 1e-5 * towards)[0]) / 2e-5
    assert_allclose(both(data.gap)[1] @ towards, difference, rtol=1e-5)
