"""Who is in service today, and what is done to them: against closed forms and simulations in NumPy."""

import json

import fleets
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel
from jaxrel import BrownProschan, Exponential, InputError, PowerLaw, Weibull

LIFE = stats.weibull_min(2, scale=120)
RENEWING = BrownProschan(Weibull(2, 120), 1.0)
DAY_ZERO = np.datetime64("2020-01-01")


def days(numbers):
    return [None if each is None else (DAY_ZERO + int(each)).item() for each in numbers]


def log_of(rows, end=None, retired=None, **options):
    """Of (unit, day, event), with every unit installed on day 0."""
    unit, day, event = zip(*rows, strict=True)
    names = sorted(set(unit))
    dates = {"installed": days([0] * len(names)), "retired": days(map((retired or {}).get, names))}
    register = pl.DataFrame({"unit": names} | dates, schema_overrides={"retired": pl.Date})
    orders = pl.DataFrame({"unit": unit, "date": days(day), "event": event})
    return jaxrel.read_events(orders, register=register, end=days([end])[0], **options)


def every(unit, step, last, event="failure", first=None):
    return [(unit, day, event) for day in range(first or step, last + 1, step)]


def hazard(*ages):
    return float(np.sum((np.array(ages) / 120) ** 2))


def said(ahead):
    return " ".join(ahead.assumptions)


def test_retired_units_and_records_that_ended_count_in_the_fit_alone():
    rows = [*every("a", 50, 1000), *every("b", 50, 400), *every("c", 50, 600), ("c", 610, "end"), *every("d", 50, 950)]
    log = log_of(rows, end=1000, retired={"b": 420})
    assert log.in_service.tolist() == [True, False, False, True]
    ahead = jaxrel.fit(PowerLaw(shape=1.0), log).forecast(100, uncertainty="none")
    assert ahead.expected == pytest.approx(2 * 100 * 59 / (1000 + 420 + 610 + 1000))
    assert sorted(ahead.units["unit"]) == ["a", "d"] and ahead.recent == 3
    assert ahead.fit.predict(100).filter("in_service")["expected_failures"].sum() == pytest.approx(ahead.expected)
    assert "2022-09-27, when 2 units are in service" in said(ahead) and "ended early (b, c)" in said(ahead)


def test_a_unit_without_an_end_has_aged_since_its_last_row():
    log = log_of([*every("a", 50, 1000), *every("b", 50, 950)])
    ahead = jaxrel.fit(PowerLaw(2, 120), log).forecast(100)
    assert ahead.expected == pytest.approx(2 * (hazard(1100) - hazard(1000)))


def test_units_without_a_calendar_stay_in_service_where_their_records_end():
    log = jaxrel.read_events(pl.DataFrame({"unit": ["a", "a", "b"], "time": [10, 500, 40], "event": "failure"}))
    ahead = jaxrel.fit(PowerLaw(2, 120), log).forecast(100)
    assert log.in_service.all() and ahead.expected == pytest.approx(hazard(600, 140) - hazard(500, 40))


@pytest.mark.parametrize("end", [None, 1000])
def test_a_silent_unit_is_named_with_the_forecast_both_ways(end):
    log = log_of(
        [*every("a", 20, 1000), *every("b", 20, 1000), *every("quiet", 20, 400), ("rare", 500, "failure")], end
    )
    fit = jaxrel.fit(PowerLaw(1, 20), log)
    without, kept = fit.forecast(100), fit.forecast(100, keep_silent=True)
    assert (without.expected, kept.expected) == pytest.approx((15, 20))
    for ahead in without, kept:
        (note,) = ahead.notes
        assert "quiet (600 days). If they are gone, expect 15 " in note and "in service, 20 " in note


def test_a_stray_last_row_does_not_move_today():
    rows = [*every("a", 4, 1000), *every("b", 4, 1000, first=2), *every("gone", 4, 300), ("a", 1400, "failure")]
    log = log_of(rows)
    assert log.in_service.tolist()[:2] == [True, True] and "all but stops after 2022-09-27" in log.labels.cautions[-1]
    ahead = jaxrel.fit(PowerLaw(shape=1.0), log).forecast(100, plan="as-before", cuts=4)
    assert ahead.recent == 50 and ahead.expected == pytest.approx(50, rel=0.05)
    assert ahead.backtest.table["actual"].to_list() == [50] * 4
    assert jaxrel.fit(PowerLaw(shape=1.0), log_of(rows, end=1400)).forecast(100).recent == 1
    seasons = [row for year in range(4) for row in every("a", 1, 365 * year + 100, first=365 * year + 1)]
    assert not any("all but stops" in each for each in log_of([*seasons, ("a", 1461, "failure")]).labels.cautions)


@pytest.mark.slow
def test_the_excavators_that_still_work(reference):
    log = jaxrel.read_events(reference("excavators"), codes={"PM01": "failure", "*": "ignore"}, drop_duplicates=True)
    ahead = jaxrel.analyze(log, horizon=365).forecast
    assert log.units[log.in_service].tolist() == ["C", "D", "E"]
    assert ahead.lower < 388 < ahead.expected < 551 < ahead.upper


@pytest.mark.slow
def test_a_unit_that_misses_its_planned_work_is_silent_and_failures_before_it_are_no_practice():
    rows = [row for unit in "abc" for row in every(unit, 100, 1500, "replace")]
    rows += [*every("gone", 100, 300, "replace"), *every("a", 100, 1500, first=50), ("b", 199, "failure")]
    ahead = jaxrel.fit(PowerLaw(2, 120), log_of(rows, 1520)).forecast(100, plan="as-before")
    assert "gone (1220 days)" in ahead.notes[0] and "fit again" in ahead.notes[0]
    assert ahead.expected == pytest.approx(3 * hazard(100), rel=0.02) and "is repaired, and goes on" in said(ahead)
    assert ahead.units["since_new"].to_list() == [20] * 3


@pytest.mark.slow
def test_replacements_show_by_their_dates_alone():
    generator, rows = np.random.default_rng(0), []
    for _ in range(30):
        day = 0
        while (due := day + int(np.ceil(LIFE.rvs(random_state=generator)))) <= 1000:
            rows, day = [*rows, (day, due)], due
        rows.append((day, None))
    fitted, removed = map(days, zip(*rows, strict=True))
    parts = jaxrel.read_lifetimes(pl.DataFrame({"installed": fitted, "removed": removed}), end=days([1000])[0])
    fit = jaxrel.fit(Weibull(2, 120), parts)
    assert fit.forecast(300, plan="as-before").expected == pytest.approx(fit.forecast(300, replace=True).expected)
    assert fit.backtest(300, cuts=1).actual == sum(due is not None and due > 700 for _, due in rows)


def test_sound_fleets_seldom_have_a_unit_called_silent():
    logs = [jaxrel.read_events(**fleets.simulate("control", seed).reading()) for seed in range(40)]
    assert sum(log._silence().implausible.any() for log in logs) <= 4


@pytest.mark.slow
def test_parts_that_were_taken_out_are_not_at_risk():
    dates = {"installed": days([0, 0, 100, 200, 50]), "removed": days([80, 150, None, None, None])}
    parts = jaxrel.read_lifetimes(pl.DataFrame(dates | {"failed": [1, 0, 0, 0, 0], "lot": "x"}), end=days([300])[0])
    assert parts.in_service.tolist() == [False, False, True, True, True]
    ages = np.array([200, 100, 250])
    ahead = jaxrel.fit(Weibull(2, 120), parts).forecast(30)
    assert ahead.expected == pytest.approx(np.sum(1 - LIFE.sf(ages + 30) / LIFE.sf(ages)))
    assert ahead.fit.predict(30).row(0)[1:] == pytest.approx((3, ahead.expected))
    for model in jaxrel.UnderReporting(Weibull(2, 120), 1.0), jaxrel.Frailty(Weibull(2, 120), 1e-9, shared="lot"):
        assert jaxrel.fit(model, parts).predict(30)["expected_failures"][0] == pytest.approx(ahead.expected)


def maintained():
    """Today, `a` had its last PM 20 days ago, and `b` 70."""
    rows = [*every("a", 100, 1000, "pm", 80), *every("b", 100, 1000, "pm", 30), ("a", 333, "failure")]
    return jaxrel.fit(RENEWING, log_of([*rows, ("b", 555, "failure")], end=1000))


@pytest.mark.parametrize(
    "plan, spells",
    [
        ({"plan": "as-before"}, (100, 70, 100, 100, 20)),
        ({"pm_every": 100, "pm_from": "last"}, (100, 70, 100, 100, 20)),
        ({"pm_every": 60, "pm_from": "last"}, (60, 60, 50, 70, 60, 60, 30)),  # b is overdue
        ({"pm_every": 100, "plan": "as-before"}, (100, 70, 100, 100, 20)),
        ({"pm_every": 100}, (120, 50, 170, 50)),
        ({"replace_at": 1040}, (60, 110, 110, 110)),
        ({}, (170, 220)),
    ],
)
@pytest.mark.slow
def test_maintenance_runs_from_each_units_own_clock(plan, spells):
    ahead = maintained().forecast(150, **plan)
    assert ahead.expected == pytest.approx(hazard(*spells) - hazard(20, 70), rel=0.02)
    assert any("PMs, but the forecast has none" in note for note in ahead.notes) == (plan.keys() <= {"replace_at"})


def test_as_before_says_what_goes_on_and_prices_it():
    ahead = maintained().forecast(150, plan="as-before", cost=0, pm_cost=10)
    assert "about every 100 days from each unit's last one: about 3 in all" in said(ahead)
    assert ahead.cost.estimate == pytest.approx(30)


@pytest.mark.slow
def test_as_before_follows_the_latest_practice_and_each_units_own_interval():
    rows = [*every("a", 200, 1000, "pm"), *every("a", 40, 2000, "pm", 1040), ("a", 5, "failure")]
    assert jaxrel.fit(RENEWING, log_of(rows, 2010)).forecast(80, plan="as-before").expected == pytest.approx(
        hazard(40, 40), rel=0.02
    )
    rows = [*every("a", 50, 1000, "pm"), *every("b", 200, 1000, "pm"), ("a", 5, "failure")]
    units = jaxrel.fit(RENEWING, log_of(rows, 1000)).forecast(400, plan="as-before").units
    assert_allclose(units.sort("unit")["expected"], [8 * hazard(50), 2 * hazard(200)], rtol=0.03)


def test_pms_that_were_given_up_do_not_come_back():
    rows = [*every("a", 50, 500, "pm"), *every("a", 30, 1000, first=15)]
    ahead = jaxrel.fit(RENEWING, log_of(rows, 1000)).forecast(100, plan="as-before")
    assert ahead.expected == pytest.approx(hazard(600) - hazard(500), rel=0.02)
    assert "No PM is done" in said(ahead)


def renewals(ages, horizon, limit, generator):
    """The mean failures of parts that are replaced when they fail, or at the age `limit`."""
    age, failures = np.tile(np.asarray(ages, float), 20_000), 0
    clock = np.zeros(len(age))
    while (clock < horizon).any():
        life = LIFE.isf(generator.random(len(age)) * LIFE.sf(age))
        clock += np.maximum(np.minimum(life, limit) - age, 0)
        failures, age = failures + np.sum((life < limit) & (clock < horizon)), 0 * age
    return failures / 20_000


def test_units_go_on_being_retired_after_failures():
    rows = [row for n in range(30) for row in every(f"u{n:02d}", 200, 1000 if n < 10 else 400)]
    log = log_of(rows, 1000, retired={f"u{n}": 401 for n in range(10, 30)})
    ahead, share = jaxrel.fit(PowerLaw(1, 200), log).forecast(600, plan="as-before"), 20 / 90
    assert ahead.expected == pytest.approx(10 * -np.expm1(-3 * share) / share, rel=0.02)
    assert "After 22% of failures the unit is retired" in said(ahead)
    closed = log_of(rows, 1000, retired={f"u{n}": 550 for n in range(10, 30)})
    assert jaxrel.fit(PowerLaw(1, 200), closed).forecast(600, plan="as-before").expected == pytest.approx(30)


@pytest.mark.slow
def test_a_variance_near_zero_has_sound_normal_draws():
    log = jaxrel.read_events(**fleets.simulate("culled", 1010).reading())
    table = jaxrel.fit(jaxrel.Frailty(PowerLaw()), log).backtest(180, cuts=8, uncertainty="normal").table
    assert (table["upper"] < 3 * table["expected"]).all()


def test_parts_replaced_at_an_age():
    parts = jaxrel.Lifetimes([10, 50, 90, 30], [0, 0, 0, 1], [20, 20, 20, 1])
    ahead = jaxrel.fit(Weibull(2, 120), parts).forecast(200, replace_at=70)
    assert ahead.expected == pytest.approx(20 * renewals([10, 50, 90], 200, 70, np.random.default_rng(0)), rel=0.01)


def test_the_count_of_renewing_units_grows_more_slowly_than_their_hazard():
    def ahead(factor):
        log = log_of([("a", 5, "failure"), *every("a", 100, 1000, "replace")], 1000)
        return jaxrel.fit(PowerLaw(3, 100 / factor ** (1 / 3)), log).forecast(1000, replace=True)

    slope = np.log(ahead(1.2).expected / ahead(1 / 1.2).expected) / np.log(1.2**2)
    assert slope < 0.4 and ahead(1)._groups[0].model_expected.elasticity == pytest.approx(slope, abs=0.06)


@pytest.mark.slow
def test_parts_of_a_log_go_on_being_replaced_as_they_were():
    generator, rows, ages = np.random.default_rng(1), [], []
    for unit in range(40):
        day = 0
        while (due := day + min(life := int(np.ceil(LIFE.rvs(random_state=generator))), 90)) <= 1000:
            day = due
            rows += [(f"u{unit}", day, "failure")] * (life < 90) + [(f"u{unit}", day, "replace")]
        ages.append(1000 - day)
    log = log_of(rows, 1000)
    for model, data in (Weibull(2, 120), log.lifetimes()), (PowerLaw(2, 120), log):
        fit = jaxrel.fit(model, data)
        ahead = fit.forecast(300, plan="as-before")
        assert ahead.expected == pytest.approx(renewals(ages, 300, 90, generator), rel=0.02)
        assert ahead.to_frame()["in_service"][0] == 40 and "at an age of about 90 days" in said(ahead)
        assert "planned replacements and replacements after failures" in fit.forecast(300).notes[0]


@pytest.mark.slow
def test_the_forecasts_of_a_raw_export(cli, reference):
    files = f"failure={reference('PdM_failures')}", f"replace={reference('PdM_maint')}"
    options = *files, "--where", "failure=comp2", "--where", "comp=comp2", "--horizon", 365, "--json"
    options += "--start", "2015-01-01 06:00", "--end", "2016-01-01 06:00"
    known = json.loads(cli("forecast", "weibull", *options, "--replace", "--uncertainty", "none").out)
    (row,) = known["forecasts"]
    assert (row["in_service"], known["recent"]) == (100, 259)
    assert_allclose([row["expected"], row["lower"], row["upper"]], [338, 317, 357], atol=2)
    found = json.loads(cli("analyze", *options).out)["forecast"]
    assert found["expected"] == pytest.approx(259, rel=0.05) and found["lower"] < 259 < found["upper"]


def test_an_expired_warranty():
    chart, later = fleets.warranty_chart(0)
    assert "Claims stop at age 12" in jaxrel.read_lifetimes(chart, layout="nevada").labels.cautions[-1]
    parts = jaxrel.read_lifetimes(chart, layout="nevada", warranty=12)
    life, ages = stats.weibull_min(1.5, scale=100), np.arange(24, 0, -1)
    working = 1000 - chart[:, 2:].sum_horizontal().to_numpy()
    due = working @ np.maximum(1 - life.sf(np.minimum(ages + 6, 12)) / life.sf(ages), 0)
    assert jaxrel.fit(Weibull(1.5, 100), parts).forecast(6).expected == pytest.approx(due)
    fit = jaxrel.fit(Weibull(), parts)
    ahead = fit.forecast(6)
    assert fit.params["shape"] == pytest.approx(1.5, abs=3 * fit.stderr["shape"])
    assert ahead.lower <= later[:6].sum() <= ahead.upper and "end of the warranty, at an age of 12" in said(ahead)
    assert set(ahead.units["unit"]) == set(chart["Ship month"])


def test_a_saved_fit_keeps_its_calendar(tmp_path):
    log = jaxrel.read_events(**fleets.simulate("culled", 0).reading())
    chart = jaxrel.read_lifetimes(fleets.warranty_chart(0)[0], layout="nevada", warranty=12)
    for fit in jaxrel.fit(PowerLaw(), log), jaxrel.fit(Exponential(), chart):
        fit.save(tmp_path / "fit.jaxrel")
        own, loaded = (each.forecast(6, uncertainty="normal") for each in (fit, jaxrel.load(tmp_path / "fit.jaxrel")))
        assert (own.expected, own.upper, own.assumptions) == (loaded.expected, loaded.upper, loaded.assumptions)


@pytest.mark.parametrize(
    "plan, words",
    [
        ({"plan": "usual"}, "as-before"),
        ({"pm_from": "last"}, "pm_every"),
        ({"replace_at": 0}, "replace_at must be positive"),
        ({"cuts": 0}, "cuts"),
        ({"horizon": 1e12, "plan": "as-before"}, "Shorten the horizon"),
        ({"horizon": 1e7, "pm_every": 1}, "pm_every longer"),
        ({"horizon": 1e7}, "Shorten the horizon"),
        ({"shipments": 1e12}, "Ship fewer"),
    ],
)
def test_refusals(plan, words):
    with pytest.raises(InputError, match=words):
        maintained().forecast(**{"horizon": 100} | plan).summary()


def test_parts_far_ahead_get_an_answer_or_a_refusal():
    fit = jaxrel.fit(Weibull(2, 120), jaxrel.Lifetimes([10, 30], [0, 1], [50, 1]))
    assert fit.forecast(1e12).expected == 50
    shipped = fit.forecast(1, shipments=1e12)
    assert shipped.expected == pytest.approx(1e12 * LIFE.cdf(1))
    assert shipped.upper - shipped.lower == pytest.approx(2 * 1.645 * np.sqrt(shipped.expected), rel=0.02)
    with pytest.raises(InputError, match="Shorten the horizon"):
        fit.forecast(1e12, replace=True).summary()
