"""Turnbull's curve, costs, bounds without failures, and lives from an age or at covariates."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxrel
from jaxrel import Lifetimes, Weibull


def inspected(seed, size, late=False):
    generator = np.random.default_rng(seed)
    life, entry = 10 * generator.weibull(2, size), generator.integers(0, 6, size) * late
    lower = np.maximum(np.floor(life) - generator.integers(0, 3, size), entry)
    upper = np.where(generator.random(size) < 0.2, np.inf, np.ceil(life) + generator.integers(0, 3, size))
    return lower[life > entry], upper[life > entry], entry[life > entry]


@pytest.mark.parametrize("seed", range(4))
def test_turnbull_is_kaplan_meier_where_both_apply(seed):
    generator = np.random.default_rng(seed)
    time = generator.integers(3, 25, 60)
    parts = Lifetimes(
        time, generator.random(60) < 0.7, generator.integers(0, 4, 60), (time - 1) * generator.integers(0, 2, 60) // 2
    )
    assert_allclose(jaxrel.turnbull(parts).to_frame(), jaxrel.kaplan_meier(parts).to_frame(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("late", [False, True])
def test_turnbull_is_the_self_consistent_estimate_on_a_grid(seed, late):
    lower, upper, entry = inspected(seed, 80, late)
    ends = np.arange(1.0, 40)
    inside, seen = (ends > lower[:, None]) & (ends <= upper[:, None]), ends > entry[:, None]
    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(30_000):  # Turnbull's own iteration, with the parts that late entry hid
        mass = mass * ((1 / (inside @ mass)) @ inside + (1 / (seen @ mass)) @ ~seen)
        mass /= mass.sum()
    curve = jaxrel.turnbull(Lifetimes.from_intervals(lower, upper, entry=entry))
    assert_allclose(curve.estimate, (1 - np.cumsum(mass))[curve.time.astype(int) - 1], atol=5e-4)
    assert np.all((curve.lower <= curve.estimate) & (curve.estimate <= curve.upper))


def test_turnbull_agrees_with_lifelines():
    from lifelines import KaplanMeierFitter

    lower, upper, _ = inspected(0, 60)
    theirs = KaplanMeierFitter().fit_interval_censoring(lower + 1e-6, upper, tol=1e-13).survival_function_.min(axis=1)
    curve = jaxrel.turnbull(Lifetimes.from_intervals(lower, upper))
    assert_allclose(curve.estimate, theirs.asof(curve.time + 0.5e-6).to_numpy(), atol=1e-5)  # its EM stops short


def test_mean_cumulative_costs_and_the_difference_of_two_fleets():
    rows = [
        ("a", 2, "failure", 100),
        ("a", 3, "pm", 10),
        ("a", 9, "end", None),
        ("b", 4, "failure", 40),
        ("b", 9, "end", None),
    ]
    log = jaxrel.read_events(pl.DataFrame(rows, ["unit", "time", "event", "paid"], orient="row"), cost="paid")
    curve = jaxrel.mean_cumulative(log, costs=True)
    assert_allclose([curve([2, 3, 4]), curve.stderr], [[50, 55, 75], np.array([50, 55, 35]) / np.sqrt(2)])
    assert_allclose(jaxrel.mean_cumulative(log, costs=[100, 40])(9), 70)
    fleets = [jaxrel.PowerLaw(1.5, scale).simulate(n, units=30, until=10) for n, scale in enumerate((2, 3))]
    gap = jaxrel.mean_cumulative_difference(*fleets)
    one, other = (each.failures for each in fleets)
    assert_allclose([gap(10), gap.stderr_at(10)], [one.mean() - other.mean(), np.sqrt((one.var() + other.var()) / 30)])
    assert jaxrel.plot.fleet_difference(*fleets).lines and jaxrel.plot.mean_cumulative(log, costs=True).lines


def test_no_failures_and_a_known_shape_give_lower_bounds(cli, tmp_path):
    parts = Lifetimes([100, 300, 500], False, [4, 2, 1], [0, 100, 0])
    fit, scale = jaxrel.fit(Weibull(shape=2), parts), np.sqrt((4e4 + 16e4 + 25e4) / -np.log(0.1))
    assert fit.status == "too_little_data" and np.isnan(fit.b_life().estimate)
    assert_allclose(fit.confint(0.9, side="lower")["scale"], [scale, np.inf])
    assert_allclose(fit.b_life(10, 0.9)[1:], [scale * np.sqrt(-np.log(0.9)), np.inf])
    assert_allclose(fit.reliability(200, 0.9, side="lower")[1:], [np.exp(-((200 / scale) ** 2)), 1])
    assert_allclose(jaxrel.fit(jaxrel.Exponential(), parts).confint(0.9)["rate"], [0, -np.log(0.1) / 1300])
    assert "give the shape" in jaxrel.fit(Weibull(), parts).summary()
    parts.to_frame().write_csv(tmp_path / "parts.csv")
    printed = cli("fit", "weibull", tmp_path / "parts.csv", "--fix", "shape=2", "--level", 0.9).out
    assert "Weibayes" in printed and f"{scale:.5g}" in printed


@pytest.mark.slow
def test_lives_from_an_age_and_at_covariates(cli, tmp_path):
    load = np.linspace(1, 3, 40)
    time = np.exp(5 - load) * np.random.default_rng(0).weibull(2, 40)
    fit = jaxrel.fit(Weibull(), Lifetimes(time, columns={"load": load}), covariates="load")
    shifted = fit.model.at(load=2.5)
    law, part = stats.weibull_min(shifted.shape, scale=shifted.scale), {"age": 5, "covariates": {"load": 2.5}}
    assert fit.reliability(3, **part).estimate == pytest.approx(law.sf(8) / law.sf(5))
    assert fit.mean_life(**part).estimate == pytest.approx(integrate.quad(law.sf, 5, np.inf)[0] / law.sf(5), rel=1e-6)
    b10 = fit.b_life(10, method="profile", covariates={"load": 2.5})

    def fall(life):
        def misfit(x):
            scale = life / (-np.log(0.9)) ** (1 / x[0]) * np.exp(x[1] * (load - 2.5))
            return -stats.weibull_min.logpdf(time, x[0], scale=scale).sum()

        return fit.loglik + optimize.minimize(misfit, [2, -1], method="Nelder-Mead").fun

    assert_allclose([fall(end) for end in b10], [0, 1.9207, 1.9207], atol=5e-3)
    fit.save(tmp_path / "fit.jaxrel")
    printed = cli("predict", tmp_path / "fit.jaxrel", "--at", 3, "--age", 5, "--covariate", "load=2.5").out
    assert f"{law.sf(8) / law.sf(5):.5g}" in printed


@pytest.mark.slow
def test_modes_at_the_command_line_and_on_one_plot(optimised, cli, tmp_path):
    flags, file, saved = ["--fix", "shape=1.2,3.5", "--fix", "scale=300,150"], tmp_path / "a.csv", tmp_path / "a.jaxrel"
    cli("simulate", "competing-modes", *flags, "--parts", 90, "--until", 180, "--recorded", 0.7, "--out", file)
    assert (
        "mu[1]"
        in cli(
            "fit", "competing-modes", file, "--lifetime", "0=weibull,1=lognormal", "--save", saved, "--interval", "wald"
        ).out
    )
    assert (
        "without 1" in cli("predict", saved, "--without", 1).out and "mode" in cli("predict", saved, "--shares", 99).out
    )
    assert "estimate" in cli("predict", saved, "--causes").out
    assert "one population" in cli("test", "populations", file, "--replications", 4, "--components", 2).out
    by_cause = jaxrel.fit(Weibull(), jaxrel.read_lifetimes(file), by="cause")
    for fit in (jaxrel.load(saved), by_cause):
        assert sorted(each.get_text() for each in jaxrel.plot.probability(fit, method="wald").get_legend().texts) == [
            "0",
            "1",
        ]
