"""Answers that are easy to get confidently wrong, each against an independent value."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxrel
from jaxrel import BrownProschan, Events, Exponential, Lifetimes, LogNormal, MarkovSwitching, Weibull


@pytest.mark.slow
def test_a_hazard_that_rises_and_falls_has_a_finite_best_interval():
    law, periods = stats.lognorm(0.4, scale=100), np.arange(1, 200)

    def rate(interval):
        return (1 + 10 * 0.81 * np.sum(0.1 ** (periods - 1.0) * -law.logsf(periods * interval))) / interval

    best = optimize.minimize_scalar(rate, bounds=(10, 100))
    plan = jaxrel.best_interval(BrownProschan(LogNormal(np.log(100), 0.4), 0.9), 1, 10)
    assert_allclose(plan[:2], [best.x, best.fun], rtol=1e-5)
    assert not plan.never and "rises and then falls" in plan.note
    falling = jaxrel.best_interval(BrownProschan(Weibull(0.8, 100), 0.9), 1, 10)
    assert falling.never and not falling.note


@pytest.mark.slow
def test_grids_refine_or_refuse():
    model, log = BrownProschan(Weibull(4, 1), 0.5, perfect_repair=1), Events.from_gaps([1.0])
    mean, square = special.gamma([1.25, 1.5])
    offset = square / (2 * mean**2) - 1  # the renewal function is t / mean + offset for large t
    assert_allclose(model.expected_failures(log, 5000), 5000 / mean + offset, rtol=1e-3)
    with pytest.raises(jaxrel.InputError, match="too many lives"):
        model.expected_failures(log, 1e9)
    assert np.isnan(jax.jit(lambda horizon: model.expected_failures(log, horizon))(5000.0))
    renewing = model.holding(perfect_pm=1.0)
    assert_allclose(jaxrel.cost_rate(renewing, 60.0, 0, 1), (60 / mean + offset) / 60, rtol=1e-3)
    assert_allclose(jaxrel.cost_rate(model.holding(perfect_pm=0.0), 1e-3, 0, 1), 1 / mean, rtol=1e-3)
    with pytest.raises(jaxrel.InputError, match="cannot be computed"):
        jaxrel.cost_rate(renewing, 1e5, 0, 1)


@pytest.mark.slow
def test_a_stationary_start_when_units_never_switch(x64):
    gaps = np.random.default_rng(0).exponential(size=(40, 32)) * np.where(np.arange(40) < 4, 1, 100)[:, None]
    fit = jaxrel.fit(MarkovSwitching(2, initial="stationary"), Events.from_gaps(gaps))
    assert fit.status == "converged"
    assert_allclose(fit.params["initial"], [0.1, 0.9], atol=1e-3)
    scored = sum(oracles.chain_loglik(*fit.params.values(), unit) for unit in gaps)
    assert_allclose([fit.model.log_likelihood(fit.data), fit.loglik], scored, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("spared", ["a", "c", 1.0])
def test_a_level_without_failures_is_named_and_the_rest_are_kept(spared):
    times = np.random.default_rng(0).weibull(2, 30)
    rest = np.zeros(30) if spared == 1 else np.tile(["b", "d"], 15)
    parts = Lifetimes([*times, 0.5, 0.6], [1] * 30 + [0, 0], columns={"site": [*rest, spared, spared]})
    fit = jaxrel.fit(Weibull(), parts, covariates="site")
    others = jaxrel.fit(Weibull(), parts.take(np.arange(30)), covariates=None if spared == 1 else "site")
    name = "site" if spared == 1 else f"site={spared}"
    row = fit.to_frame().row(0, named=True)
    assert row[f"coefficient[{name}]"] == np.inf and f"{name}, so its coefficient has no finite" in fit.notes[0]
    for column, value in others.to_frame().drop("group", "status", "aic", "bic").row(0, named=True).items():
        assert_allclose(row[column], value, rtol=1e-5)
    lower, upper = fit.confint()["coefficient"][fit.model.term_names.index(name)]
    assert upper == np.inf
    held = [lower if each == name else None for each in fit.model.term_names]
    assert_allclose(
        fit.loglik - jaxrel.fit(jaxrel.Regression(Weibull(), "site", held), parts).loglik, 1.92073, atol=2e-3
    )


def test_a_level_without_failures_in_one_group_is_named():
    times = np.random.default_rng(0).weibull(3, 64)
    site, lot = np.where(np.arange(64) % 32 < 2, "rare", "main"), np.arange(64) // 32
    parts = Lifetimes(times, np.arange(64) >= 2, columns={"site": site, "lot": lot})
    fits = jaxrel.fit(Weibull(), parts, covariates="site", by="lot")
    assert fits.status.tolist() == ["unbounded", "converged"] and "site=rare" in fits.notes[0][0]


def test_the_fleets_life_stands_beside_the_average_units():
    parts = Lifetimes(np.arange(1.0, 33), columns={"load": np.repeat([-1.0, 1.0], 16)})
    text = jaxrel.fit(jaxrel.Regression(Exponential(0.1), "load", [1.0]), parts).summary()
    tenth = optimize.brentq(lambda t: np.mean(np.exp(-0.1 * t * np.exp([-1.0, 1.0]))) - 0.9, 0, 9)
    assert "parts with average covariates fail by age 1.054" in text and f"a tenth fail by about {tenth:.4g}" in text


class Makeham(jaxrel.Law):
    rate: float | None = None
    scale: float | None = None

    def cumulative_hazard(self, t):
        return self.rate * t + jnp.expm1(t / self.scale) / 100


class Unscalable(Makeham):
    def cumulative_hazard(self, t):
        return self.rate * t**self.scale + t / 50


@pytest.mark.parametrize("kind", [Makeham, Unscalable])
def test_time_itself_is_stretched(kind):
    law, t = kind(0.01, 2.0), np.array([0.5, 3.0, 9.0])
    assert_allclose(law.stretched(3.0).sf(3 * t), law.sf(t))
    assert (type(law.stretched(3.0)) is kind) == (kind is Makeham)
    parts = Lifetimes(t, columns={"load": [-1.0, 0.0, 1.0]})
    model = jaxrel.fit(jaxrel.Regression(law, "load", [0.7]), parts).model
    assert_allclose(model.at(load=1.0).quantile(0.1), np.exp(0.7) * law.quantile(0.1))


def test_a_replacement_sets_the_trend_tests_clock_back():
    life, events = [6.0, 2.0, 1.0, 1.0], ["failure"] * 3 + ["replace"]
    test = jaxrel.trend_test(Events.from_gaps(life * 4, events=events * 4))
    assert_allclose(test.statistic, 4 * (6 + 8 + 9 - 15) / np.sqrt(12 * 100 / 12))


def test_nothing_is_known_before_the_first_unit_is_watched():
    log = Events.from_gaps([[5.0, 1, 2], [5.5, 2, 2]], events=["start", "failure", "end"])
    curve = jaxrel.mean_cumulative(log)
    assert curve.first_time == 5 and np.isnan(curve.interval(3.0)[1:]).all() and np.isnan(curve.stderr_at(3.0))
    assert curve.interval(7.5).estimate == 1
    assert np.isnan(jaxrel.kaplan_meier(Lifetimes([6.0, 7.0], entry=5.0)).interval(3.0)[1:]).all()


def maintained(first_wait, units=1):
    waits = np.random.default_rng(0).exponential(size=(units, 40, 6))
    waits[:, 1:, 0] *= first_wait
    gaps = np.diff(waits.reshape(units, -1).cumsum(axis=1) ** 0.25, prepend=0.0).reshape(units, 40, 6)
    gaps = np.pad(gaps, [(0, 0), (0, 0), (0, 1)]).reshape(units, -1)[:, :-1]
    return Events.from_gaps(gaps, events=((["failure"] * 6 + ["pm"]) * 40)[:-1])


def test_pms_that_seem_to_do_harm_get_a_caution():
    for first_wait, (least, most) in ((1.0, (0, 0.02)), (0.1, (0.95, 1))):
        fits = jaxrel.fit(jaxrel.PowerLaw(), maintained(first_wait, 200), by="unit")
        assert least <= np.mean(["soon after PMs" in " ".join(notes) for notes in fits.notes]) <= most


@pytest.mark.slow
def test_a_pm_test_with_a_statistic_of_zero_says_what_it_saw(cli, tmp_path):
    maintained(0.2).to_frame().write_csv(path := tmp_path / "log.csv")
    output = cli("test", "pm", path, "--replications", 39, "--json")
    (found,) = json.loads(output.out)["tests"]
    assert (found["statistic"], found["p_value"]) == (0, 1 / 40) and found["second_statistic"] > 3
    assert "more failures than that predicts" in found["note"] and "may do harm" in output.err


def test_the_other_tests_on_the_command_line(cli, tmp_path):
    log = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.3, 0.7], [0.7, 0.3]], "stationary").simulate(0, 8, 32)
    log.to_frame().write_csv(path := tmp_path / "log.csv")
    trends = json.loads(cli("test", "trend", path, "--by", "unit", "--json").out)["tests"]
    assert_allclose(trends[3]["p_value"], jaxrel.trend_test(log.take(np.array([3]))).p_value)
    (found,) = json.loads(cli("test", "independence", path, "--method", "wald", "--json").out)["tests"]
    expected = jaxrel.independence_test(jaxrel.fit(MarkovSwitching(), log), method="wald")
    assert_allclose(found["statistic"], expected.statistic, rtol=1e-3)
    assert "--null does not apply" in cli("test", "trend", path, "--null", "perfect", code=2).err


@pytest.mark.slow
def test_a_state_on_nearly_equal_gaps_is_a_spike_however_many_they_are():
    generator = np.random.default_rng(0)
    gaps = generator.permutation(np.append(generator.exponential(50, 156), 24 * generator.weibull(187, 100)))
    start = MarkovSwitching(2, Weibull([187, 1], [24, 50]), [[0.5, 0.5]] * 2, [0.5, 0.5])
    fit = jaxrel.fit(MarkovSwitching(2, Weibull()), Events.from_gaps(gaps), start=start, starts=1)
    assert fit.status == "unbounded"


def test_no_candidate_is_dropped():
    models = [MarkovSwitching(2), MarkovSwitching(2, initial="stationary"), MarkovSwitching(2, None, "independent")]
    assert len(set(map(repr, models))) == 3
    laws = [Exponential(1.0), Exponential(1.0 + 1e-9), Exponential(1.0)]
    assert jaxrel.compare(laws, Lifetimes([1.0, 2.0]), replications=0).table["model"].n_unique() == 3


@pytest.mark.parametrize("law", [jaxrel.Weibull(), jaxrel.LogLogistic(), jaxrel.Gamma()], ids=lambda law: law.name)
def test_a_solver_that_meets_overflow_has_not_converged(law):
    """Fewer parts have failed by the later inspection, so the law spreads without limit."""
    parts = jaxrel.Lifetimes([0.0, 2, 0, 3], [1, 0, 1, 0], [8, 4, 8, 6], upper=[2.0, 2, 3, 3])
    assert jaxrel.fit(law, parts, method="newton").status == "unbounded"


@pytest.mark.slow
def test_a_profile_along_an_endless_ridge_has_no_bound(reference, x64):
    """The strong parts never fail, so any shape suits them if their scale is vast enough."""
    parts = jaxrel.read_lifetimes(reference("lfp_ic"))
    fit = jaxrel.fit(jaxrel.MixedPopulation(), parts)
    far = fit.model.with_values({"shape": [fit.params["shape"][0], 0.015], "scale": [fit.params["scale"][0], 1e300]})
    assert fit.loglik - far.log_likelihood(parts) < 1.92
    assert fit.confint()["shape"][1].tolist() == [0, np.inf]


@pytest.mark.slow
def test_a_profile_that_overshoots_onto_the_first_failure_comes_back():
    parts = jaxrel.Threshold(jaxrel.Weibull(2.5, 1.0), 0.5).simulate(6, parts=25)
    fit = jaxrel.fit(jaxrel.Threshold(), parts)
    held = stats.weibull_min.fit(parts.time, f0=fit.confint()["shape"][0], loc=parts.time.min() - 0.05, scale=1)
    assert_allclose(fit.loglik - stats.weibull_min.logpdf(parts.time, *held).sum(), 1.9207, atol=2e-3)


@pytest.mark.slow
def test_a_small_share_has_its_own_lower_bound(reference):
    parts = jaxrel.read_lifetimes(reference("bearing_cage"))
    fit = jaxrel.fit(jaxrel.MixedPopulation(), parts)
    share = fit.confint()["share"][0, 0]

    def cost(x):
        laws = stats.weibull_min(np.exp(x[:2, None]), scale=np.exp(x[2:, None]))
        each = np.where(parts.failed, laws.pdf(parts.time), laws.sf(parts.time))
        return -parts.counts @ np.log([share, 1 - share] @ each)

    found = optimize.minimize(cost, np.log([*fit.params["shape"], *fit.params["scale"]]), method="Nelder-Mead")
    assert_allclose(fit.loglik + found.fun, 1.9207, atol=5e-3)


@pytest.mark.slow
def test_a_population_that_may_be_absent_has_no_bounds():
    """It is absent where one law alone lies within the likelihood ratio's limit."""
    lots = jaxrel.Weibull(2.0, 1.0).simulate(0, parts=800, until=1.5)
    parts = jaxrel.Lifetimes(lots.time.reshape(20, 40), lots.failed.reshape(20, 40))
    two, one = (jaxrel.fit(model, parts, by="group") for model in (jaxrel.MixedPopulation(), jaxrel.Weibull()))
    absent, needed = two.loglik - one.loglik < 1.92, two.loglik - one.loglik > 1.93
    bounds = two.confint()
    assert absent.sum() > 5 and np.all(bounds["share"][absent] == [0, 1])
    assert np.all(bounds["shape"][absent] == [0, np.inf]) and np.all(bounds["scale"][absent] == [0, np.inf])
    assert needed.any() and np.all(np.isfinite(bounds["scale"][needed]).any(axis=(1, 2)))
    assert np.all(two.confint(side="upper")["shape"][two.loglik - one.loglik < 1.35] == [0, np.inf])


@pytest.mark.slow
def test_a_jump_after_an_inspection_is_no_maximum(x64):
    """All that fail do so at once, just after age 0.5: a Weibull only nears that, as its shape goes to 0."""
    parts = Lifetimes([0, 0, 0.5, 5], [1, 1, 1, 0], [1, 6, 6, 4], upper=[1, 2, 1, 5])
    heights = [
        jaxrel.Threshold(Weibull(shape, np.log(17 / 4) ** (-1 / shape)), 0.5).log_likelihood(parts)
        for shape in (0.1, 0.01, 0.001)
    ]
    assert np.all(np.diff(heights) > 0) and abs(heights[-1] - (13 * np.log(13 / 17) + 4 * np.log(4 / 17))) < 0.02
    fit = jaxrel.fit(jaxrel.Threshold(), parts)
    assert fit.status == "unbounded" and "a jump in failures" in fit.notes[0]


@pytest.mark.slow
def test_given_shares_do_not_make_the_strong_parts_weak():
    parts = jaxrel.MixedPopulation(2, Weibull(3.0, [1.0, 6.0]), [0.8, 0.2]).simulate(0, parts=200)
    assert "80.0% of the parts are weak" in jaxrel.fit(jaxrel.MixedPopulation(share=[0.2, 0.8]), parts).summary()


def test_failures_at_the_same_time_all_count():
    fit = jaxrel.fit(jaxrel.MarkovSwitching(1), jaxrel.Events.from_gaps(np.array([2.0, 0.0, 3.0, 0.0, 5.0])))
    assert fit.failures == 5
    np.testing.assert_allclose(fit.params["rate"], 0.5)
