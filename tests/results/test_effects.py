"""What a regression says: ratios, acceleration factors, checks of the levels, figures, and plans."""

import json

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel
from jaxrel import InputError, Lifetimes, LogNormal, PowerLaw, Regression, Weibull, fit, plan_test

CELSIUS, PER_VOLT = np.repeat([80.0, 100.0, 120.0], 20), 11605


def lives(sigma=0.5, bend=0.0):
    logs = 0.6 * PER_VOLT / (CELSIUS + 273.15) - 12 + bend * (CELSIUS == 100)
    logs = logs + sigma * np.random.default_rng(0).normal(size=60)
    return logs, Lifetimes(np.exp(logs), columns={"celsius": CELSIUS, "lot": np.tile(["a", "b", "c"], 20)})


def squares(logs, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(logs)), *columns]), logs)[1][0]


def test_effects_of_a_linear_model():
    logs, parts = lives()
    found = fit(LogNormal(), parts, covariates=["arrhenius(celsius)", "lot"])
    table, x, lots = (
        found.effects(method="profile"),
        PER_VOLT / (CELSIUS + 273.15),
        [np.arange(60) % 3 == n for n in (1, 2)],
    )
    assert table["change"].to_list() == ["celsius from 100 to 110", "b, against a", "c, against a"]
    whole = squares(logs, x, *lots)
    assert_allclose(table["p_value"][1], stats.chi2.sf(60 * np.log(squares(logs, x, lots[1]) / whole), 1), rtol=1e-4)
    assert_allclose(table["term_p_value"][1:], stats.chi2.sf(60 * np.log(squares(logs, x) / whole), 2), rtol=1e-4)
    at_bound = squares(logs - np.log(table["upper"][2]) * lots[1], x, lots[0])
    assert_allclose(60 * np.log(at_bound / whole), stats.chi2.ppf(0.95, 1), rtol=1e-3)
    factor = found.acceleration_factor({"celsius": 100}, {"celsius": 110}, method="profile")
    assert_allclose(factor, table.select("ratio", "lower", "upper").row(0), rtol=1e-4)
    with pytest.warns(UserWarning, match="celsius = 40 lies far outside the data, which run from 80 to 120"):
        found.b_life(covariates={"celsius": 40}, method="wald")
    with pytest.warns(UserWarning, match="This is for celsius at 99.28"):
        found.b_life(method="wald")


@pytest.mark.slow
def test_a_term_in_a_product_has_its_effect_at_the_average():
    logs, generator = lives()[0], np.random.default_rng(1)
    acid, salt = generator.uniform(0.15, 0.6, 60), generator.uniform(5, 9, 60)
    crossed, centred = (
        fit(LogNormal(), Lifetimes(np.exp(logs), columns={"acid": acid, "salt": salt - shift}), covariates="acid*salt")
        for shift in (0, salt.mean())
    )
    row = crossed.effects(method="profile").row(0, named=True)
    assert row["change"] == "0.1 more; at the average salt"
    expected = [centred.params["coefficient"][0], *centred.confint(method="profile")["coefficient"][0]]
    assert_allclose([row["ratio"], row["lower"], row["upper"]], np.exp(0.1 * np.array(expected)), rtol=1e-4)


def test_the_levels_are_checked():
    logs, parts = lives(np.where(CELSIUS == 120, 1.3, 0.3), bend=1.0)
    found, each = fit(LogNormal(), parts, covariates="arrhenius(celsius)"), logs.reshape(3, 20).var(axis=1)
    test = jaxrel.equal_shape_test(found)
    assert_allclose([test.statistic, test.df], [60 * np.log(each.mean()) - 20 * np.log(each).sum(), 2], rtol=1e-6)
    assert_allclose(test.p_value, stats.chi2.sf(test.statistic, 2))
    assert "The shape differs between the levels" in found.summary() and "do not lie on the fitted" in found.summary()
    with pytest.raises(InputError, match="fitted with covariates"):
        jaxrel.equal_shape_test(fit(LogNormal(), parts))


def test_errors_allow_for_units_that_differ():
    generator = np.random.default_rng(0)
    counts, site = generator.poisson(10 * generator.gamma(1.0, size=40)), np.arange(40) % 2
    gaps = [np.diff(np.sort(generator.random(n)), prepend=0, append=1) for n in counts]
    log = jaxrel.Events.from_gaps(gaps, events=[["failure"] * n + ["end"] for n in counts], columns={"site": site})
    row = fit(PowerLaw(), log, covariates="site", effect="hazard").effects().row(0, named=True)
    groups = counts[site == 0], counts[site == 1]
    error = np.sqrt(sum(each.var() / 20 / each.mean() ** 2 for each in groups) * 40 / 37)
    assert row["method"] == "robust"
    assert_allclose(row["ratio"], groups[1].mean() / groups[0].mean(), rtol=1e-5)
    assert_allclose(np.log(row["upper"] / row["ratio"]), stats.t.ppf(0.975, 37) * error, rtol=1e-4)


def test_figures():
    found = fit(LogNormal(), lives()[1], covariates="arrhenius(celsius)")
    paper, against, ratios = Figure().subplots(3)
    jaxrel.plot.probability(found, ax=paper, method="wald", use={"celsius": 40})
    labels = [each.get_text() for each in paper.get_legend().get_texts()]
    assert labels == ["celsius = 80", "celsius = 100", "celsius = 120", "celsius = 40 (in use)"]
    celsius, b10 = jaxrel.plot.life_stress(found, {"celsius": 40}, ax=against, method="wald").lines[0].get_data()
    assert_allclose(b10, found.model.at(celsius=celsius).quantile(0.1))
    drawn = against.transData.transform(np.column_stack([celsius, b10]))
    assert_allclose(np.corrcoef(drawn.T)[0, 1], -1)
    assert_allclose(jaxrel.plot.effects(found, ax=ratios).lines[0].get_xdata(), found.effects()["ratio"])


BOND = Regression(Weibull(1 / 0.6, np.exp(-16.733194 + 0.726413 * PER_VOLT / 323.15)), "arrhenius(celsius)", 0.726413)
STRESS = {"use": {"celsius": 50}, "harshest": {"celsius": 120}}


def test_the_plan_for_meeker_and_escobars_adhesive_bond():
    on_hazard = Regression(BOND.base, "arrhenius(celsius)", -0.726413 / 0.6, effect="hazard")
    met = BOND.meet(Lifetimes([1.0, 1.0], columns={"celsius": [60, 90]}))[0]
    met = met.holding(scale=np.exp(-16.733194 + 0.726413 * met.reference[0]))
    for model in (BOND, on_hazard, met):
        plan = plan_test(model, "b_life(10)", parts=300, until=183, replications=0, **STRESS)
        assert [(each.parts, round(each.value, 2)) for each in plan.stresses] == [(212, 94.65), (88, 120)]
        assert_allclose(plan.large_sample.stderr, 0.379395, atol=3e-6)
    with pytest.raises(InputError, match="needs its one stress"):
        plan_test(BOND, "b_life(10)", parts=300, until=183)
    with pytest.raises(InputError, match="life is no shorter at celsius = 20"):
        plan_test(BOND, "b_life(10)", parts=300, until=183, use={"celsius": 50}, harshest={"celsius": 20})


@pytest.mark.slow
def test_an_accelerated_plan_keeps_its_promise():
    plan = plan_test(BOND, "b_life(10)", 2.5, until=183, levels=3, replications=200, **STRESS)
    low, middle, high = (1 / (each.value + 273.15) for each in plan.stresses)
    assert_allclose([middle, plan.stresses[1].share], [(low + high) / 2, 0.2], rtol=1e-6)
    assert plan.simulated.precision <= 2.5 and plan.simulated.coverage > 0.9
    longer = plan_test(BOND, "b_life(10)", 2.1035, parts=300, replications=0, **STRESS)
    assert_allclose(longer.until, 183, atol=0.2)


@pytest.mark.slow
def test_at_the_command_line(cli, tmp_path):
    logs, parts = lives()
    pl.DataFrame({"hours": np.exp(logs), "celsius": CELSIUS, "lot": np.tile(["a", "b", "c"], 20)}).write_csv(
        file := tmp_path / "test.csv"
    )
    terms, saved = ["--covariates", "arrhenius(celsius),factor(lot, b)", "--effect", "hazard"], tmp_path / "fit.jaxrel"
    found = fit(Weibull(), parts, covariates=["arrhenius(celsius)", "factor(lot, b)"], effect="hazard")
    said = json.loads(
        cli("fit", "weibull", file, *terms, "--save", saved, "--json", "--report", tmp_path / "fit.html").out
    )
    assert_allclose([each["ratio"] for each in said["effects"]], found.effects()["ratio"], rtol=1e-6)
    assert "What each change" in (tmp_path / "fit.html").read_text()
    answer = cli("predict", saved, "--covariate", "celsius=40", "--test", "celsius=120", "--json")
    with pytest.warns(UserWarning, match="far outside"):
        assert_allclose(
            json.loads(answer.out)["predictions"][0]["estimate"],
            found.acceleration_factor({"celsius": 120}, {"celsius": 40}).estimate,
            rtol=1e-6,
        )
    assert "far outside the data" in answer.err
    stepped = json.loads(cli("predict", saved, "--covariate", "celsius=0:80,100:120", "--b-life", "50", "--json").out)
    assert_allclose(
        stepped["predictions"][0]["estimate"], found.model.at(celsius={0: 80, 100: 120}).quantile(0.5), rtol=1e-6
    )
    costs = ["--policy", "replacement", "--planned-cost", 1, "--failure-cost", 9]
    plan = json.loads(cli("decide", file, *costs, *terms, "--covariate", "celsius=90", "--json").out)
    assert_allclose(
        plan["decisions"][0]["interval"], jaxrel.best_interval(found.model.at(celsius=90), 1, 9).interval, rtol=1e-6
    )
    assert plan["note"] == "The plan is for a unit with celsius = 90, and the data's average lot."
    assert "--policy pm, overhaul or replacement" in cli("decide", file, *terms, code=2).err
    ahead = cli(
        "forecast",
        saved,
        "--horizon",
        300,
        "--shipments",
        "0:50",
        "--covariate",
        "celsius=90",
        "--versus",
        "celsius=120",
        "--refits",
        100,
    )
    assert "As stated" in ahead.out and "With celsius=120, failures change by +" in ahead.out
    bond = [
        "--fix",
        f"shape={1 / 0.6}",
        "--fix",
        f"scale={BOND.base.scale}",
        "--covariates",
        "arrhenius(celsius)",
        "--coefficient",
        0.726413,
    ]
    size = [
        "--quantity",
        "b_life(10)",
        "--parts",
        300,
        "--until",
        183,
        "--replications",
        0,
        "--out",
        tmp_path / "plan.csv",
    ]
    cli("plan-test", "weibull", *bond, *size, "--use", "celsius=50", "--harshest", "celsius=120")
    assert pl.read_csv(tmp_path / "plan.csv")["stress_parts"].to_list() == [212, 88]


@pytest.mark.slow
def test_decide_gives_a_repairable_unit_a_plan_for_each_step(cli, tmp_path):
    generator, loads = np.random.default_rng(0), np.repeat([1.0, 2.0], 15)
    ages = np.sqrt(generator.exponential(size=(30, 6)).cumsum(axis=1) / loads[:, None])
    log = {"unit": np.repeat(np.arange(30), 6), "time": ages.ravel(), "event": "failure", "load": np.repeat(loads, 6)}
    pl.DataFrame(log).write_csv(file := tmp_path / "log.csv")
    asked = ["decide", file, "--policy", "overhaul", "--planned-cost", 1, "--failure-cost", 4, "--covariates", "load"]
    steps = json.loads(cli(*asked, "--covariate", "load=0:1,9:2", "--json").out)["decisions"]
    alone = json.loads(cli(*asked, "--covariate", "load=2", "--json").out)["decisions"]
    assert [each.pop("from") for each in steps] == [0, 9]
    assert steps[1:] == alone and steps[0]["interval"] > steps[1]["interval"]
