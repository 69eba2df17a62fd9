"""Virtual age against a plain loop, published fits and long simulations; and late starts in both maintenance models."""

import json

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxrel
from jaxrel import BrownProschan, Events, InputError, VirtualAge, Weibull
from jaxrel.data.packing import traced_layout
from jaxrel.fitting.problem import Problem
from jaxrel.kernels.logspace import quick_log
from jaxrel.models.base.likelihood import traced_sample

MEMORIES = [("all", "all"), ("last", "last"), ("last", "all"), ("all", "last")]
LAW = stats.weibull_min(2.5, scale=3.0)


def histories(seed, lengths=(1, 7, 12, 3)):
    generator = np.random.default_rng(seed)
    words = [[*generator.choice(["failure", "pm", "replace"], n, p=[0.6, 0.3, 0.1]), "end"] for n in lengths]
    return [generator.uniform(0.1, 2, len(each)) for each in words], words


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize("effects", [(0.3, 0.8), (1.0, 0.0), (-0.2, 1.0)])
def test_likelihood_and_current_age_follow_the_definition(x64, memory, effects):
    gaps, words = histories(0)
    model, log = VirtualAge(Weibull(2.5, 3.0), *effects, memory, harm=True), Events.from_gaps(gaps, events=words)
    sums = np.array([oracles.virtual_age_sums(LAW, *each, effects, memory) for each in zip(gaps, words, strict=True)])
    assert_allclose(model.unit_log_likelihood(log), sums @ [1, -1], rtol=1e-12)
    ages = [oracles.virtual_ages(*each, effects, memory)[-1] for each in zip(gaps, words, strict=True)]
    assert_allclose(model.current_age(log), ages)


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.slow
def test_the_kernels_derivatives_are_those_of_the_likelihood(x64, memory):
    gaps, words = histories(1)
    words[1][0] = "start"
    model, log = VirtualAge(memory=memory, late_start="no-renewal"), Events.from_gaps(gaps, events=words)
    problem, x, given = Problem.of(model), np.array([0.7, 1.2, 0.35, 0.6]), np.ones(4)
    sample = traced_sample(model, log, traced_layout(log, None), np.array([1.0, 2.0, 0.5, 3.0]))
    found = jax.jit(problem.derivatives)(x, given, sample)
    for own, order in zip(found, (lambda f: f, jax.grad, jax.hessian), strict=True):
        assert_allclose(own, jax.jit(order(problem.loglik))(x, given, sample), rtol=1e-10)


def test_the_quick_logarithm_is_exact_to_rounding(x64):
    x = np.append(np.exp(np.random.default_rng(0).uniform(-600, 600, 1000)), np.linspace(0.5, 2, 1001))
    assert_allclose(jax.jit(quick_log)(x), np.log(x), rtol=1e-15, atol=1e-16)


@pytest.mark.parametrize(
    ("name", "settings", "values", "loglik"),
    [
        ("amc_ambassador", {"memory": "last"}, [3.101860, 165.7930, 0.898122, np.nan], -91.995911),
        ("halfbeak", {"memory": "last"}, [3.115743, 3648.872, 0.591027, np.nan], -460.814895),
        ("amc_ambassador", {}, [3.582881, 263.5323, 0.245793, np.nan], -92.677775),
        ("halfbeak", {}, [2.760310, 5447.256, 0, np.nan], -461.985806),
        ("offroad_engines", {}, [2.649683, 16240.24, 0.476248, 0.830216], -2112.409089),
        ("offroad_engines", {"memory": ("last", "all")}, [2.680566, 16098.91, 0.546919, 0.851641], -2110.631838),
        ("offroad_engines", {"repair_effect": 0}, [2.265113, 17512.19, 0, 0.815571], -2121.480881),
    ],
)
def test_reference_fits(reference, name, settings, values, loglik):
    fit = jaxrel.fit(VirtualAge(**settings), jaxrel.read_events(reference(name)))
    assert_allclose(list(fit.params.values()), values, rtol=3e-6)
    assert_allclose(fit.loglik, loglik, atol=2e-6)


@pytest.mark.slow
def test_halfbeak_from_any_seed_and_with_harm(reference):
    log = jaxrel.read_events(reference("halfbeak"))
    assert_allclose(jaxrel.fit(VirtualAge(), log, starts=1).loglik, -464.304883, atol=2e-6)  # the trap is real
    assert_allclose([jaxrel.fit(VirtualAge(), log, seed=seed).loglik for seed in range(10)], -461.985806, atol=2e-6)
    fit = jaxrel.fit(VirtualAge(harm=True), log)
    assert_allclose([fit.params["repair_effect"], fit.loglik], [-0.016644, -459.813922], atol=2e-6)
    assert "That is harm" in fit.summary()
    gaps, words = log.gap, ["failure" if kind == jaxrel.FAILURE else "end" for kind in log.kind]

    def misfit(x, effect):
        law = stats.weibull_min(np.exp(x[0]), scale=np.exp(x[1]))
        return np.dot(oracles.virtual_age_sums(law, gaps, words, (effect, 0), ("all", "all")), [-1, 1])

    for limit in fit.confint(method="profile")["repair_effect"]:
        best = optimize.minimize(misfit, [0.7, 8.3], (limit,), method="Nelder-Mead", options={"fatol": 1e-8})
        assert_allclose(fit.loglik + best.fun, stats.chi2.ppf(0.95, 1) / 2, atol=2e-3)


@pytest.mark.slow
def test_harm_that_adds_up_past_all_precision_is_no_fit(optimised):
    truth = VirtualAge(Weibull(2.0, 1.0), 0.3, -0.1, harm=True)
    log = truth.simulate(1, units=20, pms=19, failures_per_pm=4)
    fits = jaxrel.fit(truth.freed(), log, by="unit", starts=24)
    with jax.enable_x64(True):
        gain = fits.loglik - np.asarray(truth.unit_log_likelihood(log))
    assert (fits.status == "converged").all() and gain.min() > 0 and gain.max() < 12


@pytest.mark.slow
def test_special_cases_are_the_simpler_models_and_are_tested():
    log = VirtualAge(Weibull(2.5, 80), 0.0, 0.7).simulate(0, units=8, pm_times=[100, 200, 300, 400], until=500)
    fit, plain = jaxrel.fit(VirtualAge(), log), jaxrel.fit(jaxrel.PowerLaw(), log)
    assert_allclose(jaxrel.fit(VirtualAge(None, 0, 0), log).loglik, plain.loglik)
    assert_allclose(jaxrel.fit(VirtualAge(None, 0, 1), log).loglik, jaxrel.fit(BrownProschan(None, 1), log).loglik)
    for null in ("useless", "perfect"):
        assert jaxrel.pm_test(fit, null, replications=39).p_value == 1 / 40
    assert jaxrel.repair_test(fit, "perfect", replications=39).p_value == 1 / 40
    assert jaxrel.repair_test(fit, replications=39).p_value > 0.05
    assert jaxrel.lr_test(plain, fit, replications=39).p_value == 1 / 40
    line = jaxrel.plot.timeline(fit, 0).lines[0]
    assert_allclose(line.get_ydata()[-1], fit.model.current_age(log)[0])


def long_run_failures(effects, memories, interval, periods, paths=4000):
    """In each period, for a Weibull(2.5, 3) unit that starts new."""
    generator, age, since, counts = np.random.default_rng(0), np.zeros(paths), np.zeros(paths), np.zeros(periods)
    for period in range(periods):
        left = np.full(paths, float(interval))
        while (going := left > 0).any():
            wait = 3 * ((age / 3) ** 2.5 + generator.exponential(size=paths)) ** 0.4 - age
            failed, gap = going & (wait < left), np.minimum(wait, left)
            age, since, left, counts[period] = age + gap, since + gap, left - gap, counts[period] + failed.mean()
            age, since = age - failed * effects[0] * (age if memories[0] == "all" else since), since * ~failed
        age, since = age - effects[1] * (age if memories[1] == "all" else since), 0 * since
    return counts


@pytest.mark.parametrize("memory", [("all", "all"), ("last", "all")])
def test_expected_failures_and_cost_rates_match_a_long_simulation(memory):
    model, counts = VirtualAge(Weibull(2.5, 3.0), 0.3, 0.4, memory), long_run_failures((0.3, 0.4), memory, 2, 100)
    new = Events.from_gaps([[1.0]], events=[["replace"]])
    assert_allclose(model.expected_failures(new, 20, np.arange(2, 20, 2)), counts[:10].sum(), rtol=0.015)
    assert_allclose(jaxrel.cost_rate(model, 2.0, 1, 3), (1 + 3 * counts[20:].mean()) / 2, rtol=0.005)


@pytest.mark.slow
def test_plans(optimised):
    minimal = VirtualAge(Weibull(2.5, 3.0), 0.0, 0.4)
    best = 3 * (1 / (1.5 * 3 * (0.4**-2.5 - 1.5**2.5))) ** 0.4
    assert_allclose(jaxrel.best_interval(minimal, 1, 3).interval, best, rtol=1e-6)
    assert_allclose(jaxrel.best_interval(minimal.holding(repair_effect=1e-9), 1, 3).interval, best, rtol=0.01)
    assert jaxrel.best_interval(minimal.holding(pm_effect=0.0), 1, 3).never
    renewal = jaxrel.best_interval(minimal.holding(repair_effect=1.0), 10, 1)
    assert renewal.never and abs(renewal.cost_rate * LAW.mean() - 1) < 0.005
    overhauls = jaxrel.best_interval(VirtualAge(Weibull(2.5, 3.0), 0.0, 0.4, "last"), 1, 3)
    assert "overhaul" in overhauls.note and abs(overhauls.interval / (3 * (1 / 4.5) ** 0.4) - 1) < 1e-3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: VirtualAge(memory="some"), "memory must be"),
        (lambda: VirtualAge(pm_effect=-0.1), "harm=True"),
        (lambda: VirtualAge(pm_effect=1.1, harm=True), "at most 1"),
        (lambda: VirtualAge(late_start="new"), "late_start must be"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.slow
def test_ties_are_named_unless_the_clock_is_coarse():
    gaps = [[30.0, 12, 0, 25, 9, 14, 6, 11]]
    fit = jaxrel.fit(VirtualAge(), Events.from_gaps(gaps))
    assert fit.status == "unbounded" and "unit 0, event 2" in " ".join(fit.notes)
    assert jaxrel.fit(VirtualAge(), Events.from_gaps(gaps, resolution=1.0)).status == "converged"


LATE_GAPS = [[2.5, 0.2, 0.5, 0.4, 0.6, 0.3], [1.5, 0.3, 0.9], [0.7, 0.4]]
LATE_WORDS = [["start", "failure", "pm", "failure", "pm", "end"], ["start", "failure", "end"], ["failure", "end"]]
LATE = Events.from_gaps(LATE_GAPS, events=LATE_WORDS)
EARLIER = [[0.2, 1.0, 1.0, 0.3], [1.0, 0.5], [0.0]]  # between the assumed PMs, and on to the start


@pytest.mark.parametrize("kind", [BrownProschan, VirtualAge])
def test_a_late_start_is_refused_with_the_option_named(kind):
    with pytest.raises(InputError, match=r"late_start= \(--late-start\).*no-renewal.*same-calendar"):
        jaxrel.fit(kind(), LATE)


@pytest.mark.parametrize("assumed", ["no-renewal", "same-calendar"])
def test_late_starts_match_enumeration(x64, assumed):
    by_chance, by_share, worked = [], [], []
    for gaps, words, earlier in zip(LATE_GAPS, LATE_WORDS, EARLIER, strict=True):
        earlier, late = earlier if assumed == "same-calendar" else [sum(earlier)], words[0] == "start"
        before = ["pm"] * (len(earlier) - 1) + ["start"]
        gaps, words = [*earlier, *gaps[late:]], [*before, *words[late:]]
        outcomes, logs, _ = oracles.maintenance_outcomes(LAW, 0.6, 0.0, gaps, words)
        ages = np.zeros(len(logs))
        for gap, renewed in zip(earlier, outcomes.T, strict=False):  # nobody saw it survive that time
            logs, ages = logs + LAW.logsf(ages) - LAW.logsf(ages + gap), (ages + gap) * (1 - renewed)
        by_chance.append(special.logsumexp(logs))
        worked.append(oracles.shares(logs) @ outcomes[:, len(earlier) - late :])
        ages = oracles.virtual_ages(gaps, words, (0.3, 0.6), ("all", "all"))[len(earlier) : -1]
        ends, failed = ages + gaps[len(earlier) :], np.array(words[len(earlier) :]) == "failure"
        by_share.append(np.sum(np.where(failed, LAW.logpdf(ends), LAW.logsf(ends)) - LAW.logsf(ages)))
    model = BrownProschan(Weibull(2.5, 3.0), 0.6, late_start=assumed)
    assert_allclose(model.unit_log_likelihood(LATE), by_chance)
    for row, expected in zip(model.smooth(LATE), worked, strict=True):
        assert_allclose(row[: len(expected)], expected, atol=1e-12)
    assert_allclose(VirtualAge(Weibull(2.5, 3.0), 0.3, 0.6, late_start=assumed).unit_log_likelihood(LATE), by_share)


@pytest.mark.slow
def test_an_assumed_calendar_recovers_the_truth_and_stays_out_of_the_data(optimised, cli, tmp_path):
    whole = BrownProschan(Weibull(2.5, 80), 0.6).simulate(0, units=12, pm_times=range(100, 1000, 100), until=1000)
    whole.to_frame().write_csv(path := tmp_path / "log.csv")
    log = jaxrel.read_events(path, start=450)
    fit = jaxrel.fit(BrownProschan(late_start="same-calendar"), log)
    assert abs(fit.params["perfect_pm"] - 0.6) < 3 * fit.stderr["perfect_pm"]
    assert abs(fit.params["shape"] - 2.5) < 3 * fit.stderr["shape"]
    assert "as often as after it" in " ".join(fit.notes) and fit.data.to_frame().equals(log.to_frame())
    drawn = fit.model.simulate(1, like=log).to_frame()
    assert drawn["time"].min() == 450 and drawn.filter(event="pm").height == 12 * 5
    assert jaxrel.pm_test(fit, replications=19).p_value == 0.05 and fit.predict(100)["effective_age"].max() < 1000
    flags = "--start", 450, "--late-start", "same-calendar", "--json"
    assert_allclose(json.loads(cli("fit", "brown-proschan", path, *flags).out)["fits"][0]["loglik"], fit.loglik)
