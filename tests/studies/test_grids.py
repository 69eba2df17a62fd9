"""Studies of several truths, of tests, and of derived quantities."""

import functools
import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxrel
from jaxrel import Exponential, InputError, LogNormal, PowerLaw, Weibull, study

Z = stats.norm.ppf(0.975)


def near(row, column, exact):
    return abs(row[column] - exact) < 3.5 * row[f"{column}_mcse"]


def rows_of(table, *keys):
    return {tuple(row[key] for key in keys): row for row in table.to_dicts()}


@pytest.mark.slow
def test_size_and_power_over_named_grids():
    def of_fit(fit):  # that the rate is at most 1, exactly
        return stats.gamma.cdf(fit.failures / fit.params["rate"], fit.failures)

    def of_data(data):
        return stats.gamma.cdf(data.time.sum(), data.size) if data.time[0] > data.time[1] else np.nan

    truths, designs = (
        {"null": Exponential(1.0), "twice": Exponential(2.0)},
        {"few": {"parts": 5}, "more": {"parts": 12}},
    )
    options = {"tests": {"fit": of_fit, "data": of_data}, "replications": 1500}
    table = study(truths, designs, **options)
    rows = rows_of(table, "true_model", "design", "parameter")
    for (truth, design, name), row in rows.items():
        if name != "rate":
            n = designs[design]["parts"]
            exact = stats.gamma.cdf(truths[truth].rate * stats.gamma.ppf(0.05, n), n)
            assert abs(row["rejection_rate"] - exact) < 3.5 * np.sqrt(exact * (1 - exact) / row["fits"])
            assert abs(row["failed_share"] - 0.5 * (name == "data")) < 3.5 * np.sqrt(0.25 / 1500)
    assert len(rows) == 12 and rows["twice", "few", "rate"]["truth"] == 2
    alone = study(truths["twice"], designs["more"], chunk=400, **options)
    assert_allclose(alone["rejection_rate"][1:], table["rejection_rate"][-2:])


@pytest.mark.slow
def test_the_shipped_tests_hold_their_size(optimised):
    table = study([PowerLaw(1.0, 1.0), PowerLaw(2.0, 5.0)], {"until": 30.0}, tests={"trend": jaxrel.trend_test})
    size, power = table.filter(parameter="trend").to_dicts()
    assert near(size, "rejection_rate", 0.05) and power["rejection_rate"] > 0.9
    pm = functools.partial(jaxrel.pm_test, replications=19)
    truths, design = [jaxrel.BrownProschan(Weibull(2.0, 1.0), p) for p in (0.0, 0.9)], {"pms": 6, "failures_per_pm": 4}
    table = study(truths, design, tests={"pm": pm}, replications=100, interval=None)
    size, power = table.filter(parameter="pm").to_dicts()
    assert stats.binomtest(round(size["rejection_rate"] * size["fits"]), size["fits"], 0.05).pvalue > 1e-3
    assert power["rejection_rate"] > 0.5 and size["failed_share"] < 0.1


@pytest.mark.slow
def test_the_coverage_of_derived_quantities_is_the_exact_one():
    quantities = {
        "text": "mean",
        "survival": "reliability(0.3)",
        "numpy": lambda p: np.reciprocal(p["rate"]),
        "params": lambda p: 1 / p["rate"],
        "model": lambda law: law.mean(),
    }
    run = functools.partial(study, Exponential(2.0), {"parts": 8}, quantities=quantities, replications=3000)
    rows, reach = rows_of(run(), "parameter"), Z / np.sqrt(8)
    on_log, plain = (
        np.diff(stats.gamma.cdf(ends, 8))[0]
        for ends in (8 * np.exp([-reach, reach]), 8 / (1 + reach * np.array([1, -1])))
    )
    for name in quantities:
        assert near(rows[name,], "coverage", on_log if name in ("text", "survival") else plain)
        if name != "survival":
            assert_allclose(rows[name,]["mean_stderr"], rows[name,]["mean"] / np.sqrt(8), rtol=1e-6)
    assert_allclose(rows["survival",]["truth"], np.exp(-0.6))
    exact = stats.gamma(8).expect(lambda total: (h := 4.8 / total) * np.exp(-h)) / np.sqrt(8)
    assert_allclose(rows["survival",]["mean_stderr"], exact, rtol=0.01)
    table = run(interval="profile", replications=300)  # these bounds do not depend on the scale
    assert table.filter(pl.col("parameter") != "numpy")["coverage"].n_unique() == 1
    assert table.filter(parameter="numpy")["intervals"].item() == 0


@pytest.mark.slow
def test_a_wrong_model_reports_what_is_defined():
    table = study(Weibull(2.0, 1.0), {"parts": 40}, [LogNormal(), Exponential()], quantities=["b_life(10)"])
    rows, sd = rows_of(table, "model", "parameter"), np.pi / np.sqrt(24)
    mu, b10 = rows["lognormal", "mu"], rows["exponential", "b_life(10)"]
    assert np.isnan([mu["bias"], mu["coverage"]]).all() and near(mu, "sd", sd / np.sqrt(40))
    assert abs(mu["mean"] + np.euler_gamma / 2) < 3.5 * mu["bias_mcse"]
    assert_allclose(mu["mean_stderr"], rows["lognormal", "sigma"]["mean"] / np.sqrt(40), rtol=1e-6)
    assert near(b10, "bias", -np.log(0.9) * special.gamma(1.5) - np.sqrt(-np.log(0.9))) and b10["coverage"] == 0


@pytest.mark.slow
def test_bad_input():
    run = functools.partial(study, Exponential(1.0), {"parts": 8}, replications=8)
    calls = {
        "tests must be a dict": lambda: run(tests=[jaxrel.pm_test]),
        "suits none": lambda: run(tests={"pm": jaxrel.pm_test}),
        "refused every data set": lambda: run(tests={"trend": jaxrel.trend_test}),
        "p-value between 0 and 1": lambda: run(tests={"one": lambda fit: 0.5}),
        "arrays of laws": lambda: study(Weibull([1.0, 2.0], 1.0), {"parts": 8}),
        "must be b_life": lambda: run(quantities=["median"]),
        "none of the fitted": lambda: run(quantities={"q": lambda law: law.shape}),
        "no value for": lambda: study([Exponential(1.0), Exponential()], {"parts": 8}),
    }
    for message, call in calls.items():
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.slow
def test_the_command(cli):
    flags = ("--fix", "scale=1", "--vary", "shape=1,2", "--until", 6, "--test", "trend", "--replications", 32)
    rows = json.loads(cli("study", "power-law", *flags, "--quantity", "b_life(10)", "--json").out)["rows"]
    assert [row["parameter"] for row in rows] == ["shape", "scale", "b_life(10)", "trend"] * 2
    assert [(row["true_model"], row["truth"]) for row in rows[::4]] == [("shape=1", 1), ("shape=2", 2)]
    assert "rejection_rate" in cli("study", "power-law", *flags).out
