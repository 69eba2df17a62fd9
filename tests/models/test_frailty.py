"""Frailty against closed forms, enumeration and published fits; each unit's factor; and the cautions that name it."""

import json

import jax
import numpy as np
import oracles
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxrel
from jaxrel import (
    BrownProschan,
    Events,
    Exponential,
    Frailty,
    InputError,
    Lifetimes,
    MarkovSwitching,
    PowerLaw,
    Weibull,
)
from jaxrel.inference.diagnostics import UNITS_DIFFER
from jaxrel.kernels.frailty import log_marginal

VARIANCES = [1e-4, 0.05, 0.5, 3.0, 20.0]
CALENDAR = {"units": 12, "pm_times": list(range(100, 1000, 100)), "until": 1000}
UNEQUAL = Frailty(BrownProschan(Weibull(1.5, 200), 0.0), 0.5)


def test_the_closed_form_is_the_gamma_integral_and_is_smooth_at_zero(x64):
    n, cum_hazard = np.array([0, 0, 1, 2.5, 7, 1000]), np.array([0, 40, 0.01, 2, 3, 800])
    for variance in [*VARIANCES, 0.1249, 0.1251]:
        assert_allclose(
            log_marginal(n, cum_hazard, jax.numpy.asarray(variance)),
            oracles.gamma_mixed(n, cum_hazard, variance),
            atol=1e-10,
        )
    value, slope = jax.jvp(lambda variance: log_marginal(n, cum_hazard, variance), (jax.numpy.zeros(()),), (1.0,))
    assert_allclose([value, slope], [-cum_hazard, ((n - cum_hazard) ** 2 - n) / 2], atol=1e-12)


def histories():
    generator = np.random.default_rng(0)
    words = [[*generator.choice(["failure", "pm", "replace"], n, p=[0.55, 0.4, 0.05]), "end"] for n in (0, 2, 6, 11)]
    words += [["pm"] * 9 + ["end"], (["failure"] * 334 + ["pm"]) * 2 + ["failure"] * 332]
    return [generator.uniform(0.1, 2, len(each)) / (1 + 40 * (len(each) > 99)) for each in words], words


@pytest.mark.parametrize(
    ("law", "peer", "perfect_repair", "long"),
    [
        (Weibull(2.5, 1.5), stats.weibull_min(2.5, scale=1.5), 0.0, True),
        (Weibull(2.5, 1.5), stats.weibull_min(2.5, scale=1.5), 0.0, False),
        (Weibull(0.7, 0.2), stats.weibull_min(0.7, scale=0.2), 0.3, False),
        (jaxrel.LogNormal(0.3, 0.5), stats.lognorm(0.5, scale=np.exp(0.3)), 0.0, False),
    ],
)
def test_over_brown_proschan_it_matches_enumeration(x64, law, peer, perfect_repair, long):
    gaps, words = (each[: None if long else -1] for each in histories())
    log = Events.from_gaps(gaps, events=words)
    paths = [oracles.renewal_paths(peer, 0.4, perfect_repair, *each) for each in zip(gaps, words, strict=True)]
    for variance in VARIANCES:
        model = Frailty(BrownProschan(law, 0.4, perfect_repair), variance)
        logs = [
            rates + oracles.gamma_mixed(n, cum_hazard, variance)
            for (rates, cum_hazard), n in zip(paths, log.failures, strict=True)
        ]
        assert_allclose(model.unit_log_likelihood(log), [special.logsumexp(each) for each in logs], atol=1e-6, rtol=0)
        means = [
            oracles.shares(each) @ ((1 + n * variance) / (1 + cum_hazard * variance))
            for each, (_, cum_hazard), n in zip(logs, paths, log.failures, strict=True)
        ]
        assert_allclose(model.unit_heterogeneity().factors(log).moment(1), means, rtol=1e-5)


def test_the_slope_at_variance_zero_is_the_score(x64):
    gaps, words = (each[:-1] for each in histories())
    log, base = Events.from_gaps(gaps, events=words), BrownProschan(Weibull(1.5, 1.5), 0.4)
    paths = [
        oracles.renewal_paths(stats.weibull_min(1.5, scale=1.5), 0.4, 0, *each)
        for each in zip(gaps, words, strict=True)
    ]
    score = sum(oracles.shares(r - s) @ ((n - s) ** 2 - n) / 2 for (r, s), n in zip(paths, log.failures, strict=True))
    value, slope = jax.value_and_grad(lambda variance: Frailty(base, variance).log_likelihood(log))(0.0)
    assert_allclose(value, base.log_likelihood(log), rtol=1e-13)
    assert_allclose(slope, score, rtol=1e-3)


@pytest.mark.slow
def test_over_markov_switching_it_matches_enumeration_and_finds_both_peaks(x64):
    rate, initial = np.array([1.0, 0.1]), [0.5, 0.5]
    for transition, count in (([[0.8, 0.2], [0.3, 0.7]], 10), (np.eye(2), 60), (np.eye(2), 1000)):
        gaps = np.random.default_rng(0).exponential(3, (2, count))
        expected = []
        for unit in gaps:
            paths, logs = (np.array([[0] * count, [1] * count]), np.log(initial))
            if count == 10:
                paths, logs = oracles.chain_paths(initial, np.array(transition), np.zeros((count, 2)))
            mixed = oracles.gamma_mixed(count, rate[paths] @ unit, 0.8)
            expected.append(special.logsumexp(logs + np.log(rate)[paths].sum(axis=1) + mixed))
        model = Frailty(MarkovSwitching(2, Exponential(rate), transition, initial), 0.8)
        assert_allclose(model.unit_log_likelihood(Events.from_gaps(gaps)), expected, atol=1e-5, rtol=0)


def test_over_virtual_age_and_covariates_in_either_order(x64):
    gaps, words = histories()
    load = np.linspace(-1, 1, len(gaps))
    log, base = (
        Events.from_gaps(gaps, events=words, columns={"load": load}),
        jaxrel.VirtualAge(Weibull(2.5, 1.5), 0.2, 0.7),
    )
    expected = []
    for x, n, *unit in zip(load, log.failures, gaps, words, strict=True):
        law = stats.weibull_min(2.5, scale=1.5 * np.exp(0.4 * x))
        rates, cum_hazard = oracles.virtual_age_sums(law, *unit, (0.2, 0.7), ("all", "all"))
        expected.append(rates + oracles.gamma_mixed(n, cum_hazard, 0.5))
    for model in (
        Frailty(jaxrel.Regression(base, "load", 0.4), 0.5),
        jaxrel.Regression(Frailty(base, 0.5), "load", 0.4),
    ):
        assert_allclose(model.unit_log_likelihood(log), expected, rtol=1e-10)


def test_batches_with_counts_intervals_and_late_entry_in_any_order(x64):
    lower, upper = np.array([1.0, 2, 0, 1.5, 3, 0.5]), np.array([1.0, np.inf, 1, 2.5, np.inf, 0.5])
    count, entry, lot = np.array([1, 30, 2, 1, 5, 3]), np.array([0, 0.5, 0, 1, 0, 0.2]), np.array([*"bacbac"])
    parts = Lifetimes.from_intervals(lower, upper, count, entry, columns={"lot": lot})

    def chance(z, rows):
        law = stats.weibull_min(2, scale=3 / np.sqrt(z))
        each = np.where(lower == upper, law.pdf(lower), law.sf(lower) - law.sf(upper)) / law.sf(entry)
        return stats.gamma.pdf(z, 2, scale=0.5) * np.prod((each**count)[rows])

    expected = [np.log(integrate.quad(chance, 0, 60, (lot == name,), epsabs=0)[0]) for name in lot]
    assert_allclose(2 * Frailty(Weibull(2, 3), 0.5, "lot").unit_log_likelihood(parts), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "columns", "values", "loglik"),
    [
        ("valve_seats", {}, [1.412472, 549.8797, 0.435506], -345.194164),
        ("lanl_fleet", {}, [1.040281, 8180.407, 0.458115], -71357.35651),
        ("proschan", {"unit": "aircraft", "gap": "hours"}, [1.206989, 152.8520, 0.050631], -1173.336119),
    ],
)
def test_reference_fits_directly_and_by_steps(reference, name, columns, values, loglik):
    log = jaxrel.read_events(reference(name), **columns)
    direct, stepped = (jaxrel.fit(Frailty(PowerLaw()), log, method=method) for method in ("auto", "newton"))
    for fit in (direct, stepped):
        assert_allclose(list(fit.params.values()), values, rtol=1e-5)
        assert_allclose(fit.loglik, loglik, atol=1e-5)
    assert_allclose(direct.covariance, stepped.covariance, rtol=1e-3)


def test_the_direct_solution_agrees_in_every_group():
    log = Frailty(PowerLaw(1.5, 2.0), 0.2).simulate(0, units=300, until=np.linspace(0.5, 9, 300))
    site = np.append(np.arange(297) % 33, [40, 41, 42])
    log = jaxrel.read_events(
        log.to_frame().with_columns(site=pl.col("unit").cast(int).replace_strict(range(300), site))
    )
    direct, stepped = (jaxrel.fit(Frailty(PowerLaw()), log, by="site", method=each) for each in ("auto", "newton"))
    assert (direct.status == stepped.status).all() and 0 < direct.boundary["variance"].sum() < 30
    assert_allclose(direct.loglik, stepped.loglik, atol=1e-5)
    assert "One unit cannot show" in " ".join(direct.notes[-1])


@pytest.mark.slow
def test_kidney_catheters(reference, cli):
    parts, model = jaxrel.read_lifetimes(reference("kidney"), time="time"), Frailty(Weibull(), shared="unit")
    fit = jaxrel.fit(model, parts)
    assert_allclose([*fit.params.values(), fit.loglik], [1.017868, 99.17184, 0.352436, -340.107680], rtol=2e-6)
    table, (shape, scale, variance) = fit.factors(), fit.params.values()
    own = pl.read_csv(reference("kidney")).filter(unit=int(table["unit"][0]))
    assert_allclose(
        table["factor"][0],
        (1 + variance * own["failed"].sum()) / (1 + variance * ((own["time"] / scale) ** shape).sum()),
    )
    assert_allclose(fit.influence()["shape"].sum(), 0, atol=1e-6)
    flags = "--time", "time", "--shared", "unit", "--covariates", "age,female", "--json"
    found = json.loads(cli("fit", "weibull", reference("kidney"), *flags).out)
    own = found["fits"][0]
    assert_allclose(
        [own["params"]["shape"], own["params"]["variance"], own["loglik"]], [1.215553, 0.510190, -332.187818], rtol=2e-6
    )
    assert found["factors"][-1]["unit"] == "21"  # the patient whom the literature singles out


@pytest.mark.slow
def test_a_large_shuffled_table_keeps_its_batches_whole():
    drawn = Frailty(Weibull(2, 3), 0.5, "batch").simulate(0, parts=35_000, until=3.0, batch_size=7)
    order = np.random.default_rng(0).permutation(drawn.size)
    parts = Lifetimes(drawn.time[order], drawn.failed[order], columns={"lot": drawn.batch[order]})
    fit = jaxrel.fit(Frailty(Weibull(), shared="lot"), parts)
    shape, scale, variance = fit.params.values()
    time, failed = drawn.time.reshape(-1, 7) / scale, drawn.failed.reshape(-1, 7)
    mixed = oracles.gamma_mixed(failed.sum(axis=1), (time**shape).sum(axis=1), variance).sum()
    assert_allclose(fit.loglik, mixed + np.log(shape / scale * time ** (shape - 1))[failed].sum(), rtol=1e-10)
    assert abs(variance - 0.5) < 3 * fit.stderr["variance"]


@pytest.mark.slow
def test_factors_predictions_plans_and_lives_follow_the_gamma_law():
    truth = Frailty(PowerLaw(2.0, 200.0), 0.5)
    log = truth.simulate(0, units=40, until=np.linspace(20, 900, 40))
    known, fit = jaxrel.fit(truth, log), jaxrel.fit(Frailty(PowerLaw()), log)
    ends = log.unit_ends()
    own = stats.gamma(log.failures + 2, scale=1 / (2 + (ends / 200) ** 2))
    table, wider = (each.factors().sort(pl.col("unit").cast(int)) for each in (known, fit))
    assert_allclose(table.select("factor", "lower", "upper").to_numpy().T, [own.mean(), *own.interval(0.95)], rtol=2e-3)
    assert fit.factors()["factor"].is_sorted(descending=True) and "The worst first" in fit.summary()
    shape, scale, variance = fit.params.values()
    plugged = stats.gamma(log.failures + 1 / variance, scale=1 / (1 / variance + (ends / scale) ** shape)).interval(
        0.95
    )
    assert (wider["lower"].to_numpy() < plugged[0] * 1.002).all() and wider["upper"][-1] > plugged[1][-1] * 1.02
    ahead = own.mean() * (((ends + 100) / 200) ** 2 - (ends / 200) ** 2)
    assert_allclose(known.predict(100)["expected_failures"], ahead, rtol=1e-7)
    assert_allclose(jaxrel.best_interval(known.unit_models(), 4, 1).interval, 400 / np.sqrt(own.mean()), rtol=1e-6)
    plan = jaxrel.best_interval(fit, 4, 1)
    assert_allclose(plan.interval, scale * (4 / (shape - 1)) ** (1 / shape), rtol=1e-6)
    assert plan.lower < plan.interval < plan.upper
    assert_allclose(known.reliability([100, 400]).estimate, (1 + 0.5 * np.array([0.25, 4])) ** -2)
    assert_allclose(known.b_life(50).estimate, 200 * np.sqrt(2 * (2**0.5 - 1)))
    assert len(jaxrel.plot.factors(fit).get_yticks()) == 20


def test_a_prediction_mixes_over_hidden_ages_and_the_factor_together():
    gaps, words = [0.5, 0.6, 0.9, 0.2, 0.7, 0.4], ["failure", "pm", "failure", "failure", "pm", "end"]
    law = stats.weibull_min(2.5, scale=1.5)
    (rates, cum_hazard), ages = (
        oracles.renewal_paths(law, 0.4, 0, gaps, words),
        oracles.maintenance_outcomes(law, 0.4, 0, gaps, words)[2],
    )
    ahead = (3 + 2) / (2 + cum_hazard) * (law.logsf(ages) - law.logsf(ages + 1))
    fit = jaxrel.fit(Frailty(BrownProschan(Weibull(2.5, 1.5), 0.4), 0.5), Events.from_gaps([gaps], events=[words]))
    expected = oracles.shares(rates + oracles.gamma_mixed(3, cum_hazard, 0.5)) @ ahead
    assert_allclose(fit.predict(1.0)["expected_failures"], expected, rtol=5e-3)


def test_a_variance_of_zero_is_a_boundary_with_an_upper_limit():
    ends = np.full(8, 10.0)
    log = Events.from_gaps([[4.0, 3, 2, 1]] * 8, events=[["failure"] * 3 + ["end"]] * 8)
    fit = jaxrel.fit(Frailty(PowerLaw()), log)
    lower, upper = fit.confint()["variance"]
    assert fit.params["variance"] == lower == 0 and fit.boundary["variance"] and np.isnan(fit.stderr["variance"])

    def misfit(x):
        shape, scale = np.exp(x)
        rates = 8 * np.log(shape / scale * (np.array([4, 7, 9]) / scale) ** (shape - 1)).sum()
        return -rates - oracles.gamma_mixed(3, (ends / scale) ** shape, upper).sum()

    assert_allclose(fit.loglik + optimize.minimize(misfit, [0.5, 1.5]).fun, stats.chi2.ppf(0.95, 1) / 2, atol=2e-3)
    factor, low, high = fit.factors().row(0)[2:]
    assert low < 0.8 and high > 1.2 and abs(factor - 1) < 1e-12 and "no clear difference" in fit.summary()
    assert_allclose(
        fit.predict(5)["expected_failures"], jaxrel.fit(PowerLaw(), log).predict(5)["expected_failures"], rtol=1e-4
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Frailty(Weibull()), "shared="),
        (lambda: Frailty(PowerLaw(), shared="site"), "is for parts"),
        (lambda: Frailty(Frailty(PowerLaw())), "has none"),
        (lambda: Frailty(jaxrel.UnderReporting(), shared="lot"), "needs a lifetime law"),
        (lambda: Frailty(PowerLaw(), -1), "not be negative"),
        (lambda: jaxrel.fit(Frailty(Weibull(), shared="lot"), Lifetimes([1, 2, 3])), "no column 'lot'"),
        (lambda: jaxrel.fit(Weibull(), Lifetimes([1, 2, 3])).factors(), "--frailty"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()


def fleets(truth, count, **design):
    frame = truth.simulate(0, **design | {"units": design["units"] * count}).to_frame()
    return jaxrel.read_events(frame.with_columns(fleet=pl.col("unit").cast(int) // design["units"]), end=1000)


@pytest.mark.slow
@pytest.mark.parametrize(("variance", "least", "most"), [(0.5, 0.9, 1.0), (0.0, 0.0, 0.07)])
def test_the_caution_comes_when_units_differ_and_seldom_otherwise(optimised, variance, least, most):
    fits = jaxrel.fit(BrownProschan(), fleets(UNEQUAL.holding(variance=variance), 200, **CALENDAR), by="fleet")
    assert least <= np.mean([UNITS_DIFFER in notes for notes in fits.notes]) <= most


@pytest.mark.slow
def test_tests_carry_the_caution_and_frailty_removes_the_finding(optimised, cli, tmp_path):
    log = UNEQUAL.simulate(0, **CALENDAR)
    fooled = jaxrel.pm_test(jaxrel.fit(BrownProschan(), log), replications=39)
    assert fooled.p_value <= 0.05 and "--frailty" in fooled.note
    fit = jaxrel.fit(Frailty(BrownProschan()), log)
    sound = jaxrel.pm_test(fit, replications=39, enough=3)
    assert sound.p_value > 0.05 and "--frailty" not in sound.note and UNITS_DIFFER not in fit.notes
    assert jaxrel.lr_test(jaxrel.fit(BrownProschan(), log), fit, replications=19).p_value == 0.05
    level = Frailty(PowerLaw(1.0, 50.0), 0.5).simulate(0, units=12, until=1000)
    plain, frail = (jaxrel.select_states(level, method="bic", max_states=2, frailty=each) for each in (False, True))
    assert plain.states == 2 and "Frailty" in plain.notes[0] and frail.states == 1 and not frail.notes
    log.to_frame().write_csv(path := tmp_path / "log.csv")
    assert "--frailty" in cli("select", path, "--method", "bic", "--max-states", 2).err
    flags = "--policy", "overhaul", "--frailty", "--planned-cost", 5, "--failure-cost", 1, "--json"
    assert len(json.loads(cli("decide", path, *flags).out)["decisions"]) == 13


@pytest.mark.slow
def test_markov_switching_is_cautioned_about_a_trend_but_not_about_its_own_persistence(optimised):
    def share(truth, **design):
        fits = jaxrel.fit(MarkovSwitching(), truth.simulate(0, units=400, **design), by="unit", starts=1)
        return np.mean(
            [any("more often with age" in note or "less often" in note for note in own) for own in fits.notes]
        )

    persistent = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.8, 0.2], [0.2, 0.8]], [0.5, 0.5])
    assert share(PowerLaw(3.0, 1.0), failures=100) > 0.7 and share(persistent, failures=100) < 0.05
    pooled = jaxrel.fit(MarkovSwitching(), PowerLaw(1.5, 200.0).simulate(0, units=12, until=1000))
    assert any("more often with age" in note and "--frailty" in note for note in pooled.notes)


@pytest.mark.slow
def test_a_profile_leaves_a_boundary_and_stays_on_the_highest_ridge(optimised):
    log = Frailty(PowerLaw(1.0, 50.0), 0.5).simulate(0, units=12, until=1000)
    fit = jaxrel.fit(Frailty(MarkovSwitching()), log)
    upper = fit.confint(parameters="transition")["transition"][0, 1, 1]
    held = jaxrel.fit(
        Frailty(MarkovSwitching(transition=[[1 - upper, upper], [None, None]])), log, start=fit.model, starts=1
    )
    assert fit.params["transition"][0, 1] == 0 and upper > 0.01
    assert_allclose(fit.loglik - held.loglik, stats.chi2.ppf(0.95, 1) / 2, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "base",
    [
        BrownProschan(Weibull(2.5, 90), 0.6, 0.1),
        jaxrel.VirtualAge(Weibull(2.5, 90), 0.2, 0.6),
        MarkovSwitching(2, Weibull([1.5, 1.0], [20.0, 50.0]), [[0.5, 0.5], [0.2, 0.8]], [0.5, 0.5]),
    ],
    ids=lambda base: base.name,
)
def test_a_fine_clock_gives_what_exact_times_give(base):
    frame = UNEQUAL.simulate(0, units=4, pm_times=[100, 200], until=400).to_frame()
    exact, ticked = (
        jaxrel.fit(Frailty(base, 0.4), jaxrel.read_events(frame, resolution=each)) for each in (None, 0.02)
    )
    assert_allclose(ticked.loglik, exact.loglik, atol=1e-3)
    assert_allclose(ticked.predict(10)[:, 1:].to_numpy(), exact.predict(10)[:, 1:].to_numpy(), rtol=1e-3)


@pytest.mark.slow
def test_a_users_own_process_takes_frailty():
    class Linear(jaxrel.Process):
        rate: float = jaxrel.parameter()

        def cumulative_hazard(self, age, memory):
            return (self.rate * age) ** 2

    log = Frailty(Linear(0.01), 0.5).simulate(0, units=5, until=400)
    own, built_in = (jaxrel.fit(Frailty(base, 0.5), log) for base in (Linear(0.01), PowerLaw(2, 100)))
    assert_allclose(own.loglik, built_in.loglik)
    assert_allclose(own.predict(10)[:, 1:].to_numpy(), built_in.predict(10)[:, 1:].to_numpy())


def test_a_fleets_cost_rate_is_the_mean_over_its_factors():
    factors = stats.gamma(2.5, scale=0.4).ppf((np.arange(4000) + 0.5) / 4000)
    each = jaxrel.cost_rate(Weibull(2.5, 90 * factors**-0.4), 50.0, 1, 5)
    assert_allclose(jaxrel.cost_rate(Frailty(Weibull(2.5, 90), 0.4, "lot"), 50.0, 1, 5), each.mean(), rtol=1e-3)


@pytest.mark.parametrize("wrap", [lambda model: model, Frailty])
def test_maintenance_held_at_nothing_is_the_power_law(wrap):
    log = Frailty(jaxrel.BrownProschan(Weibull(1.5, 200), 0.0), 0.5).simulate(0, units=30, pm_times=[300], until=900)
    closed, stepped = (jaxrel.fit(wrap(each), log) for each in (jaxrel.PowerLaw(), jaxrel.BrownProschan(perfect_pm=0)))
    assert "information" in closed._fitted.arrays and closed.loglik == pytest.approx(stepped.loglik, abs=1e-6)
    for name in closed.params:
        assert_allclose(*([each.params[name], each.stderr[name]] for each in (closed, stepped)), rtol=1e-4)


@pytest.mark.slow
def test_the_direct_solution_finds_the_solvers_maximum_where_units_are_alike(optimised):
    frame = PowerLaw(1.5, 300).simulate(0, units=4 * 100, until=1000).to_frame()
    log = jaxrel.read_events(frame.with_columns(fleet=frame["unit"].cast(int) // 4))
    direct, stepped = (jaxrel.fit(Frailty(PowerLaw()), log, by="fleet", method=m) for m in ("auto", "newton"))
    assert 0.3 < np.mean(direct.params["variance"] == 0) < 0.9
    np.testing.assert_allclose(direct.loglik, stepped.loglik, atol=1e-5)
    np.testing.assert_allclose(direct.stderr["shape"], stepped.stderr["shape"], rtol=1e-3)
