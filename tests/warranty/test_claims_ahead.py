"""Forecasts of claims, early warnings and analyses, on claims that NumPy simulated."""

import json

import claims
import fleets
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import Exponential, InputError, LogNormal, Warranty, Weibull

TODAY = 500
COVER = {"warranty": claims.COVER, "mileage_limit": claims.MILEAGE_LIMIT}
LAWS = LogNormal(np.log(60), 0.7), LogNormal(np.log(20), 0.9), Weibull(2, 2500), LogNormal(np.log(45), 0.5)


def read(fleet, today=TODAY, **options):
    return jaxrel.read_lifetimes(fleet.export(today), end=claims.day(today), **COVER, **options)


@pytest.fixture(scope="module")
def known():
    """So many vehicles that their counts test the chances, with the true laws given."""
    fleet = claims.vehicles(0, 400_000, days=600, scale=1500, registered=0.6)
    return fleet, jaxrel.fit(Warranty(Weibull(1.5, 1500), *LAWS), read(fleet, cost="paid"))


def assert_within_chance(expected, seen):
    assert np.all(np.abs(np.asarray(expected) - seen) < 4 * np.sqrt(np.asarray(expected) + 1))


def test_claims_by_period_and_lot_and_those_that_have_already_failed(known):
    fleet, fit = known
    ahead, coming = fit.forecast(360, uncertainty="none", refits=1), fleet.coming(TODAY, 360)
    period, past = (fleet.reported[coming] - TODAY - 1) // 30, fleet.failed[coming] < TODAY + 1
    table = ahead.by_period(12)
    assert_within_chance(table["expected"], np.bincount(period.astype(int)))
    assert_within_chance(table["already_failed"], np.bincount(period.astype(int), past))
    assert_within_chance([ahead.expected, ahead.already_failed.estimate], [coming.sum(), past.sum()])
    months = (claims.FIRST + fleet.made[coming].astype(int)).astype("datetime64[M]")
    assert_within_chance(ahead.by_lot()["expected"], np.unique(months, return_counts=True)[1])
    assert (
        ahead.by_lot(12)["expected"].sum() == pytest.approx(ahead.expected) == fit.predict(360)["expected_failures"][0]
    )


def test_units_still_to_be_made_and_a_shorter_cover(known):
    fleet, fit = known
    days, made = np.unique(fleet.made[fleet.made >= TODAY + 1].astype(int) - TODAY - 0.5, return_counts=True)
    ahead = fit.forecast(360, shipments=dict(zip(days, made, strict=True)), uncertainty="none", refits=50)
    coming = (fleet.reported >= TODAY + 1) & (fleet.reported < TODAY + 361)
    assert_within_chance(ahead.expected, coming.sum())
    lost, change = np.sum(coming & (fleet.failed - fleet.sold > 600.5)), ahead.versus(warranty=600)
    assert_within_chance(-change.expected, lost)
    assert change.upper - change.lower == pytest.approx(2 * 1.645 * np.sqrt(lost), rel=0.35)


def test_the_reserve_allows_for_the_spread_of_costs(known):
    _, fit = known
    ahead, costs = fit.forecast(30, uncertainty="none", refits=1), fit.data.labels.claims.cost
    count, costs = ahead.expected, costs[np.isfinite(costs)]
    spread = np.sqrt(count * np.mean(costs**2) + count**2 * costs.var() / len(costs))
    assert ahead.reserve(0.95) - count * costs.mean() == pytest.approx(1.645 * spread, rel=0.03)
    stated = fit.forecast(30, cost=10, uncertainty="none", refits=1)
    assert stated.reserve(0.9) == 10 * stated.stock(0.9)
    with pytest.raises(InputError, match="replace does not apply"):
        fit.forecast(30, replace=True)


@pytest.mark.slow
@pytest.mark.parametrize("registered", [0.0, 1.0])
def test_a_cut_is_the_export_of_that_day(registered, tmp_path):
    fleet = claims.vehicles(1, 12_000, scale=1500, registered=registered)
    model = Warranty(Weibull(), LogNormal(), LogNormal(), usage=LogNormal())
    jaxrel.fit(model, read(fleet, TODAY - 90)).save(tmp_path / "then.jaxrel")
    then, past = jaxrel.load(tmp_path / "then.jaxrel"), jaxrel.fit(model, read(fleet)).backtest(90, uncertainty="none")
    assert past.forecast.fit.loglik == pytest.approx(then.loglik, abs=1e-5)
    assert past.forecast.expected == pytest.approx(then.forecast(90, uncertainty="none").expected, rel=1e-6)
    assert past.actual == fleet.coming(TODAY - 90, 90).sum() == then.forecast(30, data=read(fleet)).since.actual


def chart(seed, worse=1.0):
    """Twelve lots with the same lags, of which the seventh may fail more often."""
    generator, rates = np.random.default_rng(seed), 0.004 * np.array([0.2, 0.6, 0.9, *[1] * 9])
    counts = generator.poisson(3000 * rates * np.where(np.arange(12) == 6, worse, 1)[:, None]).astype(float)
    counts[np.arange(12) >= 12 - np.arange(12)[:, None]] = np.nan
    columns = {"lot": [f"2024-{n:02}" for n in range(1, 13)], "shipped": 3000}
    frame = pl.DataFrame(columns | {f"month {n + 1}": each for n, each in enumerate(counts.T)}).fill_nan(None)
    return jaxrel.read_lifetimes(frame, layout="nevada")


def test_alarms_are_rare_among_like_lots_and_find_a_bad_one():
    assert np.mean([jaxrel.early_warning(chart(seed), 0.2)["alarm"].any() for seed in range(60)]) <= 0.2
    table = jaxrel.early_warning(chart(0, worse=3))
    assert table.filter("alarm")["lot"].to_list() == ["2024-07"] and table["months"][6] <= 3
    assert table["ratio"][6] == pytest.approx(3, rel=0.25)


def test_an_alarm_from_dates():
    good, bad = (claims.vehicles(seed, 20_000, scale=scale).export(800) for seed, scale in ((2, 3000), (3, 1500)))
    in_may = pl.col("produced").dt.strftime("%Y-%m") == "2023-05"
    frame = pl.concat([good.filter(~in_may), bad.filter(in_may)])
    table = jaxrel.early_warning(jaxrel.read_lifetimes(frame, end=claims.day(800)))
    assert table.filter("alarm")["lot"].to_list() == ["2023-05"]
    assert table["claims"].sum() == frame.filter(pl.col("reported").dt.strftime("%Y-%m") < "2024-03").height


@pytest.mark.slow
def test_a_lag_is_not_taken_for_wear():
    data = jaxrel.read_lifetimes(fleets.lagged_chart(0), layout="nevada")
    blind = jaxrel.analyze(data).findings[0]
    assert blind.answer == "Unclear." and "--sales-lag" in blind.text
    found = jaxrel.analyze(data, horizon=12, sales_lag=Exponential(0.5), reporting_delay=Exponential(1.0))
    assert found.findings[0].answer == "No sign of it."
    assert_allclose(found.forecast.expected, 1051, rtol=0.1)


@pytest.mark.slow
def test_wear_is_found_once_the_lags_are_known_to_be_none():
    data = jaxrel.read_lifetimes(fleets.warranty_chart(0)[0], layout="nevada", warranty=12)
    found = jaxrel.analyze(data, horizon=3, cuts=2, sales_lag=None, reporting_delay=None)
    assert found.findings[0].answer == "Yes."
    assert found.forecast.expected == pytest.approx(fleets.warranty_chart(0)[1][:3].sum(), rel=0.2)


@pytest.mark.slow
def test_the_commands_that_analyze_prints_give_its_fit(cli, tmp_path):
    claims.vehicles(4, 8000, scale=1500).export(TODAY).drop("km").write_csv(path := tmp_path / "vehicles.csv")
    flags = (
        "--end",
        claims.day(TODAY),
        "--warranty",
        730,
        "--retirement",
        "weibull:shape=2:scale=2500",
        "--cost",
        "paid",
    )
    report = tmp_path / "report.html"
    found = json.loads(cli("analyze", path, *flags, "--horizon", 90, "--cuts", 2, "--json", "--report", report).out)
    wear = found["findings"][0]
    assert wear["answer"] == "Yes." and len(found["lots"]) == 17 and found["forecast"]["reserve"] > 0
    again = json.loads(cli(*wear["command"].split()[1:], "--json").out)
    assert again["fits"][0]["loglik"] == pytest.approx(found["best"]["loglik"])
    assert all(title in report.read_text() for title in ("Claims as they came", "Claims by lot", "Reserve"))
    ahead = json.loads(cli("forecast", "warranty", path, *flags, "--horizon", 90, "--periods", 3, "--json").out)
    assert len(ahead["lots"]) == 3 * 17


def test_failures_that_are_not_yet_reported_are_not_taken_for_good_months():
    frame = claims.vehicles(5, 150_000, days=600, scale=1500).export(TODAY).drop("reported", "km")
    data = jaxrel.read_lifetimes(frame, end=claims.day(TODAY), warranty=claims.COVER)
    fit = jaxrel.fit(Warranty(Weibull(1.5, 1500), *LAWS[:1]), data)
    ahead = fit.forecast(90, uncertainty="normal")
    assert any("Do not rely on this forecast" in each for each in ahead.notes)
    assert ahead.expected == pytest.approx(fit.predict(90)["expected_failures"][0])
    with pytest.raises(InputError, match="without the dates of reports"):
        fit.backtest(90)


def test_the_modes_add_up_with_units_that_are_dead_on_arrival():
    frame = claims.vehicles(6, 500, scale=1500).export(TODAY).with_columns(cause=pl.int_range(pl.len()) % 2)
    model = Warranty(jaxrel.CompetingModes(Weibull([1.5, 1], [2000, 9000])), *LAWS[:2], dead_on_arrival=0.05)
    ahead = jaxrel.fit(model, jaxrel.read_lifetimes(frame, end=claims.day(TODAY))).forecast(90, refits=1)
    assert ahead.by_mode()["expected"].sum() == pytest.approx(ahead.expected)
