"""Forecasts beside their own past: rolling cuts, good and bad periods, and newer files."""

import json

import fleets
import numpy as np
import polars as pl
import pytest
from fleets import END
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel
from jaxrel import BrownProschan, InputError, PowerLaw, Weibull
from jaxrel.fitting import waves
from jaxrel.forecasting import periods

STEADY = PowerLaw(shape=1.0)


def log_of(fleet, end=END):
    return jaxrel.read_events(**fleet.reading(end))


def poisson_width(ahead):
    return np.ptp(stats.poisson.interval(0.9, ahead.expected))


@pytest.mark.parametrize("kind, model", [("culled", PowerLaw()), ("vanished", STEADY), ("maintained", BrownProschan())])
@pytest.mark.slow
def test_each_cut_is_the_forecast_of_an_export_made_that_day(kind, model):
    fleet = fleets.simulate(kind, 0)
    table = jaxrel.fit(model, log_of(fleet)).backtest(180, cuts=4, uncertainty="normal").table
    assert table["cut"].to_list()[-1] == -180 and table.height == 4
    for row in table.rows(named=True):
        day = END + row["cut"]
        earlier = log_of(fleet, day)
        ahead = jaxrel.fit(model, earlier).forecast(180, plan="as-before", uncertainty="normal")
        assert row["expected"] == pytest.approx(ahead.expected, rel=1e-5 if kind == "vanished" else 0.03)
        assert row["in_service"] == ahead.to_frame()["in_service"][0]
        theirs = fleet._replace(orders=fleet.orders.filter(pl.col("unit").is_in(earlier.units.tolist())))
        assert (row["actual"], row["naive"]) == (theirs.count(day), fleet.count(day - 180))
        assert row["held"] == (row["lower"] <= row["actual"] <= row["upper"])


def test_cuts_of_a_chart_fall_between_its_months():
    chart, _ = fleets.warranty_chart(0)
    table = jaxrel.fit(Weibull(), jaxrel.read_lifetimes(chart, layout="nevada", warranty=12)).backtest(2, cuts=3).table
    assert_allclose(table["cut"], [-6, -4, -2])
    assert table["date"].to_list() == ["2023-07-31", "2023-09-30", "2023-11-30"]
    earlier = jaxrel.read_lifetimes(chart[:20, :22], layout="nevada", warranty=12)
    assert table["expected"][1] == pytest.approx(jaxrel.fit(Weibull(), earlier).forecast(2).expected, rel=1e-4)
    assert table["actual"][1] == chart[:20, 22:24].sum_horizontal().sum()
    assert table["naive"][1] == chart[:, 20:22].sum_horizontal().sum()


def test_a_log_without_dates_is_cut_by_age():
    ages = np.sort(np.random.default_rng(0).uniform(0, 1000, (10, 20)))
    rows = {"unit": np.repeat(np.arange(10), 20), "time": ages.ravel(), "event": "failure"}
    table = jaxrel.fit(STEADY, jaxrel.read_events(pl.DataFrame(rows), end=1000)).backtest(100, cuts=3).table
    assert table["cut"].to_list() == [700, 800, 900]
    assert table["actual"].to_list() == [np.sum((ages > cut) & (ages <= cut + 100)) for cut in (700, 800, 900)]
    assert_allclose(table["expected"], [np.sum(ages <= cut) / cut * 100 for cut in (700, 800, 900)], rtol=1e-6)


def test_a_steady_fleet_keeps_its_models_forecast_and_a_narrow_range():
    fleet = fleets.simulate("control", 0, units=160)
    ahead = jaxrel.fit(STEADY, log := log_of(fleet)).forecast(180)
    assert ahead.expected == pytest.approx(160 * 180 * log.failures.sum() / log.unit_ends().sum(), rel=1e-6)
    assert 1 <= (ahead.upper - ahead.lower) / poisson_width(ahead) < 1.5
    assert ahead.recent == fleet.count(END - 180)


def test_a_steady_chart_keeps_its_models_mean():
    fit = jaxrel.fit(Weibull(), jaxrel.read_lifetimes(fleets.warranty_chart(0)[0], layout="nevada", warranty=12))
    assert fit.forecast(6).expected == pytest.approx(fit.forecast(6, uncertainty="none").expected, rel=1e-9)


def test_a_level_that_has_moved_moves_the_forecast():
    fleet = fleets.simulate("control", 0, units=160, calendar=lambda day: np.where(day > END - 400, 3.0, 1.0))
    ahead = jaxrel.fit(STEADY, log_of(fleet)).forecast(180)
    assert ahead.expected == pytest.approx(3 * 160, rel=0.12)
    assert "the recent past counts most" in " ".join(ahead.assumptions)


def test_a_season_is_carried_forward():
    def wave(day):
        return 1 + 0.6 * np.cos(2 * np.pi * (day - END - 45) / 365.25)

    ahead = jaxrel.fit(STEADY, log_of(fleets.simulate("control", 0, units=160, calendar=wave))).forecast(90)
    assert ahead.expected == pytest.approx(80 * wave(END + np.arange(90)).mean(), rel=0.15)
    assert "with the season" in " ".join(ahead.assumptions)


def test_good_and_bad_months_widen_the_range_as_much_as_they_should():
    months = np.random.default_rng(0).gamma(4, 1 / 4, 100)
    fleet = fleets.simulate("control", 0, units=400, calendar=lambda day: months[(day // 30).astype(int)])
    ahead = jaxrel.fit(STEADY, log_of(fleet)).forecast(60)
    mean = 400 * 60 / 180
    assert ahead.upper - ahead.lower == pytest.approx(2 * 1.645 * np.sqrt(mean + mean**2 / 8), rel=0.3)


def test_a_forecast_far_from_the_last_period_says_why():
    fleet = fleets.simulate("control", 0, units=160)
    gone = pl.when(pl.int_range(pl.len()) < 100).then(pl.lit(fleets.dates(END - 1e-3)[()].item()))
    fleet = fleet._replace(register=fleet.register.with_columns(retired=gone))
    fleet = fleet._replace(orders=fleet.orders.filter(pl.col("date") < fleets.dates(END - 1e-3)[()].item()))
    text = jaxrel.fit(STEADY, log_of(fleet)).forecast(180).summary()
    assert "The forecast is lower: " in text and "on units that are no longer in service" in text


@pytest.mark.slow
def test_analyze_shows_its_record_everywhere(cli, tmp_path):
    reading = fleets.simulate("maintained", 0).reading()
    reading["source"].write_csv(tmp_path / "orders.csv"), reading["register"].write_csv(tmp_path / "assets.csv")
    options = tmp_path / "orders.csv", "--register", tmp_path / "assets.csv", "--end", reading["end"], "--horizon", 180
    found = json.loads(cli("analyze", *options, "--json").out)["forecast"]
    held = sum(row["held"] for row in found["cuts"]["table"])
    terminal = " ".join(cli("analyze", *options, "--report", tmp_path / "page.html").out.split())
    for text in terminal, (tmp_path / "page.html").read_text():
        assert f"held {held} of 8" in text and f"just past there were {found['recent']:.0f}" in text
        assert "60 units are in service" in text and "PMs go on as before" in text
    assert any("PMs go on as before" in each for each in found["assumptions"])


def test_a_fit_forecasts_from_next_months_file(cli, tmp_path):
    fleet = fleets.simulate("control", 1)
    old, new = log_of(fleet, 900), log_of(fleet, 1200)
    fit = jaxrel.fit(PowerLaw(), old)
    ahead, (shape, scale) = fit.forecast(100, data=new, uncertainty="none"), fit.params.values()

    def due(log, horizon):
        return np.sum(((log.unit_ends() + horizon) / scale) ** shape - (log.unit_ends() / scale) ** shape)

    assert new.size > old.size and ahead.expected == pytest.approx(due(new, 100))
    theirs = fleet._replace(orders=fleet.orders.filter(pl.col("unit").is_in(old.units.tolist())))
    assert (ahead.since.actual, ahead.since.forecast.expected) == pytest.approx(
        (theirs.count(900, 1200), due(old, 300))
    )
    with pytest.raises(InputError, match="end before those of the fit"):
        jaxrel.fit(PowerLaw(), new).forecast(100, data=old)

    fit.save(tmp_path / "fit.jaxrel")
    worse = fleets.simulate("control", 1, calendar=lambda day: np.where(day > 900, 3.0, 1.0)).reading(1200)
    worse["source"].write_csv(tmp_path / "orders.csv"), worse["register"].write_csv(tmp_path / "assets.csv")
    options = "--data", tmp_path / "orders.csv", "--register", tmp_path / "assets.csv", "--end", worse["end"]
    output = cli("forecast", tmp_path / "fit.jaxrel", "--horizon", 100, *options)
    assert "outside its 90% range" in output.out and "Fit the newer data afresh" in output.err
    assert "periods" in cli("forecast", tmp_path / "fit.jaxrel", "--horizon", 100, "--periods", 0, code=2).err


def test_next_months_chart():
    chart, _ = fleets.warranty_chart(0)
    old, new = (
        jaxrel.read_lifetimes(chart[:21, :23], layout="nevada", warranty=12),
        jaxrel.read_lifetimes(chart, layout="nevada"),
    )
    fit = jaxrel.fit(Weibull(), old)
    ahead = fit.forecast(3, data=new, uncertainty="none")
    assert ahead.since.actual == chart[:21, 23:].sum_horizontal().sum()
    assert ahead.since.forecast.expected == pytest.approx(fit.forecast(3, uncertainty="none").expected)
    known = jaxrel.fit(Weibull(*fit.params.values()), jaxrel.read_lifetimes(chart, layout="nevada", warranty=12))
    assert ahead.expected == pytest.approx(known.forecast(3).expected)


def test_the_last_period_gets_the_weight_that_it_has_earned():
    """The rate rose with age and then levelled off, so a power law overshoots. One that goes on rising is trusted."""
    generator, weights = np.random.default_rng(0), {}
    for name, top in (("levelled", 500), ("rising", 1000)):
        ages = np.arange(1000) + 0.5
        times = np.repeat(ages, generator.poisson(6 * (np.minimum(ages, top) / top) ** 2))
        rows = pl.DataFrame({"unit": generator.integers(20, size=len(times)), "time": times})
        ahead = jaxrel.fit(jaxrel.PowerLaw(), jaxrel.read_events(rows, end=1000)).forecast(100, cuts=8)
        correction, truth = ahead._groups[0].basis.correction, 600 if top == 500 else 662
        assert correction.carried_on == pytest.approx(np.sum(times > 900))
        assert ahead.expected == pytest.approx(truth, rel=0.08) and "of the weight" in " ".join(ahead.assumptions)
        weights[name] = correction.weight
    assert weights["levelled"] > 0.7 and weights["rising"] < 0.2


@pytest.mark.parametrize("perfect_repair", [0.0, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_parameter_without_an_estimate_does_not_spoil_the_refits(perfect_repair):
    log = jaxrel.PowerLaw(2, 100).simulate(0, units=4, until=300)
    ahead = jaxrel.fit(jaxrel.BrownProschan(perfect_repair=perfect_repair), log).forecast(50, refits=40)
    assert ahead.failed <= 2 and ahead.lower < 4 * (3.5**2 - 3**2) < ahead.upper


def test_new_units_are_not_charged_at_the_old_ones_rate():
    """Every unit's rate climbs for two years, and then stays at 4 a year. Half the fleet is a month old."""
    generator, born = np.random.default_rng(0), np.repeat([0, 1795], 100)
    days = np.arange(1825)
    unit, day = np.nonzero(generator.random((200, 1825)) < np.clip((days - born[:, None]) / 730, 0, 1) * 4 / 365)
    register = pl.DataFrame({"unit": np.arange(200), "installed": fleets.dates(born)})
    orders = pl.DataFrame({"unit": unit, "date": fleets.dates(day + 0.5)})
    log = jaxrel.read_events(orders, register=register, end=fleets.dates(1825)[()].item())
    ahead = jaxrel.fit(PowerLaw(), log).forecast(365, cuts=8)
    due = 400 + 400 * (30 + 365 / 2) / 730
    assert ahead.lower < due < ahead.upper and ahead.expected == pytest.approx(due, rel=0.2)


@pytest.mark.parametrize("horizon", [50, 500])
def test_failures_that_end_their_records_do_not_swell_the_forecast(horizon):
    """Each of 300 units, at a rate of 0.01, is watched until its 20th failure."""
    times = np.random.default_rng(0).exponential(100, (300, 20)).cumsum(axis=1)
    log = jaxrel.read_events(pl.DataFrame({"unit": np.repeat(np.arange(300), 20), "time": times.ravel()}))
    ahead = jaxrel.fit(jaxrel.PowerLaw(shape=1), log).forecast(horizon, cuts=2)
    correction = ahead._groups[0].basis.correction
    assert ahead.expected == pytest.approx(3 * horizon, rel=0.1)
    assert correction.weight == 0 if horizon == 50 else correction.carried_on == pytest.approx(1500, rel=0.06)


def test_periods_cut_into_blocks_give_the_same_forecast(monkeypatch):
    fit = jaxrel.fit(PowerLaw(), log_of(fleets.simulate("shock", 0)))
    whole = fit.forecast(365, plan="as-before", uncertainty="normal")
    monkeypatch.setattr(periods, "LARGE", 100)
    cut = fit.forecast(365, plan="as-before", uncertainty="normal")
    assert_allclose([cut.expected, cut.lower, cut.upper], [whole.expected, whole.lower, whole.upper])


@pytest.mark.slow
def test_tiles_give_the_maximum_of_the_whole_group(monkeypatch):
    chain = jaxrel.MarkovSwitching(2, jaxrel.Exponential([0.1, 0.01]), [[0.8, 0.2], [0.2, 0.8]], [0.5, 0.5])
    log = jaxrel.Frailty(chain, 0.3).simulate(0, units=300, failures=10)
    model, used = jaxrel.Frailty(chain.holding(rate=None)), []
    monkeypatch.setattr(waves, "_tiles", lambda *given, real=waves._tiles: used.append(real(*given)) or used[-1])
    tiled = jaxrel.fit(model, log)
    monkeypatch.setattr(waves, "_tiles", lambda *given: 0)
    assert max(used) > 1 and tiled.loglik == pytest.approx(jaxrel.fit(model, log).loglik, abs=1e-5)
