"""The checks and the search behind `analyze`, on fleets that NumPy alone made; and then its answers on them."""

import fleets
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxrel
from jaxrel import Events, Lifetimes
from jaxrel.auto import rivals
from jaxrel.auto.drivers import find_drivers
from jaxrel.auto.rivals import Rivals
from jaxrel.data import tallies
from jaxrel.data.exposure import exposure, sampled
from jaxrel.data.follow_ups import merged
from jaxrel.solvers.log_linear import ALIKE, UNRELATED, log_linear

SEEDS = range(20)
WEAR, PM = 0, 1


def log_of(name, seed=0, **changes):
    return jaxrel.read_events(**fleets.simulate(name, seed, **changes).reading())


def verdicts(data, wanted=None):
    return {each.column: each.verdict for each in find_drivers(data, wanted).columns}


def test_the_screen_is_a_negative_binomial_regression():
    generator = np.random.default_rng(0)
    x, time = generator.normal(size=300), generator.uniform(1, 3, 300)
    counts = generator.poisson(time * np.exp(0.5 * x) * generator.gamma(2, 0.5, 300)).astype(float)

    def loss(p):
        return -stats.nbinom.logpmf(counts, 1 / p[2], 1 / (1 + p[2] * time * np.exp(p[0] + p[1] * x))).sum()

    want = optimize.minimize(loss, [0, 0, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9}).x
    found = log_linear(x[:, None], time, counts, np.arange(300), None)
    assert_allclose([found.coefficient[0], found.variance], want[1:], atol=2e-3)


def test_a_level_for_each_unit_gives_the_conditional_estimate():
    """Two periods in each of two units, whose own rates and times differ: a binomial share of 30 in 40."""
    x, time, counts = np.array([0.0, 1, 0, 1]), np.array([1.0, 1, 5, 5]), np.array([9.0, 21, 1, 9])
    found = log_linear(x[:, None], time, counts, np.array([0, 0, 1, 1]), UNRELATED)
    assert_allclose([found.coefficient[0], found.stderr[0]], [np.log(3), (1 / 30 + 1 / 10) ** 0.5], rtol=5e-3)
    pooled = log_linear(x[:, None], np.array([1.0, 1, 5, 1]), counts, np.array([0, 0, 1, 1]), ALIKE)
    assert_allclose(pooled.coefficient[0], np.log(15 / (10 / 6)), rtol=5e-3)


def test_points_of_exposure_integrate_each_clock():
    rows = [(1, "failure"), (3, "pm"), (4, "failure"), (6, "replace"), (9, "end")]
    points = exposure(jaxrel.read_events(pl.DataFrame(rows, ["age", "event"], orient="row")), np.array([2.0]), False)
    for name, spans in (("age", [6, 3]), ("pm", [3, 3, 3]), ("repair", [1, 3, 2, 3])):
        assert_allclose(points.time @ points.clocks[name], np.sum(np.square(spans)) / 2)
    assert_allclose([np.bincount(points.period, each) for each in (points.time, points.failures)], [[2, 7], [1, 1]])


def test_a_sample_of_many_lives_keeps_their_failures_and_their_number():
    generator = np.random.default_rng(0)
    parts = Lifetimes(generator.uniform(1, 2, 200_000), generator.random(200_000) < 0.01)
    some = sampled(parts)
    assert some.size < 40_000 and some.counts @ some.failed == parts.failed.sum()
    assert_allclose(some.counts.sum(), 200_000, rtol=0.02)


@pytest.mark.parametrize(
    ("name", "topics", "rival"),
    [("vintages", [], rivals.UNITS), ("trend", [], rivals.CALENDAR), ("found at PM", ["pm"], rivals.FOUND_AT_PMS)],
)
def test_false_wear_meets_its_own_rival(name, topics, rival):
    """Each check passes by chance once in 20, so more than 4 of 20 would have a chance of 0.3% to 4%."""
    assert sum(Rivals(log_of(name, seed)).of_wear(True, topics) == rival for seed in SEEDS) >= 16


def test_true_wear_and_true_pms_have_none():
    for seed in range(8):
        checks = Rivals(log_of("unequal with PMs", seed))
        assert checks.of_wear(True, ["pm"]) is checks.of_maintenance("pm", ["pm"]) is checks.at_pms is None


def test_time_in_stock_explains_the_wear_of_a_chart_but_not_steep_wear():
    charts = (jaxrel.read_lifetimes(fleets.lagged_chart(seed), layout="nevada") for seed in SEEDS)
    assert sum(Rivals(each).of_wear(True, []) == rivals.STOCK for each in charts) >= 16
    chart = fleets.warranty_chart(0, cover=24)[0]
    assert Rivals(jaxrel.read_lifetimes(chart, layout="nevada")).of_wear(True, []) is None


def test_follow_ups_are_noticed_and_merged_as_the_reader_would():
    reading = fleets.simulate("follow-ups", 0).reading()
    log, want = jaxrel.read_events(**reading), jaxrel.read_events(**reading, merge_within=5)
    assert Rivals(log).follow_ups.within == 5
    assert np.array_equal(merged(log, 5).kind, want.kind)
    assert_allclose(merged(log, 5).gap, want.gap, atol=1e-9)
    assert not any(Rivals(log_of(name, seed)).follow_ups for name in ("control", "found at PM") for seed in SEEDS)


def test_a_last_follow_up_still_ends_its_record():
    log = merged(Events.from_gaps([[10, 1, 20, 2]]), 3)
    assert (log.failures.tolist(), log.unit_ends().tolist()) == ([2], [33])


def test_causes_are_told_from_their_proxy():
    found = verdicts(log_of("drivers", units=400, innocent=2))
    assert [found[name] for name in ("duty", "maker", "site")] == ["kept", "kept", "proxy"]


def test_unequal_units_do_not_make_innocent_columns_guilty():
    assert sum("kept" in verdicts(log_of("unequal with PMs", seed, innocent=6)).values() for seed in SEEDS) <= 3


def test_stresses_are_recognised_and_outcomes_are_not_tried():
    generator = np.random.default_rng(0)
    heat, volts = np.tile([80.0, 100, 120], 40), np.repeat([10.0, 20, 40], 40)
    life = np.exp(0.7 * 11605 / (heat + 273.15) - 15) / volts * generator.weibull(3, 120)
    failed, time = life < 60, np.minimum(life, 60 + generator.random(120))
    columns = {"Oven temp": heat, "kV": volts, "state": np.where(failed, "broken", "fine"), "km": 30 * time}
    found = find_drivers(Lifetimes(time, failed, columns=columns | {"note": ["a", ""] * 60}), None)
    assert sorted(found.terms) == ["arrhenius(Oven temp)", "inverse_power(kV)"]
    notes = [each.note for each in found.those("not tried")]
    assert notes == ["it records the outcome", "it is another measure of age", "it is blank for 60 of 120"]
    with pytest.raises(jaxrel.InputError, match="no column 'duty'"):
        find_drivers(Lifetimes(time, failed, columns=columns), ["duty"])


def test_the_pareto_and_the_worst_units_add_up():
    rows = [("a", 1, "failure", "seal", 10), ("a", 2, "failure", "motor", 70), ("a", 3, "failure", "seal", 20)]
    rows += [("a", 4, "end", None, 0), ("b", 5, "pm", None, 999), ("b", 8, "end", None, 0)]
    frame = pl.DataFrame(rows, ["unit", "age", "event", "cause", "cost"], orient="row")
    log = jaxrel.read_events(frame, cost="cost")
    assert tallies.pareto(log).rows() == [("motor", 1, 70, pytest.approx(0.7)), ("seal", 2, 30, 0.3)]
    assert tallies.worst_units(log, []).rows() == [("a", 4, 3, 1, 100), ("b", 8, 0, 2, 0)]
    assert [bar.get_width() for bar in jaxrel.plot.pareto(log).patches][:2] == [30, 70]


# ---- the answers


def analysis(name, **changes):
    costs = (fleets.KINDS | fleets.CONFOUNDED)[name].costs
    return jaxrel.analyze(log_of(name, **changes), planned_cost=costs[0], failure_cost=costs[1])


def finding(found, question):
    return next(each for each in found.findings if each.question.startswith(question))


@pytest.mark.slow
def test_faults_found_at_pms_leave_both_verdicts_unclear_and_the_pms_as_they_are():
    found = analysis("found at PM")
    assert [found.findings[each].answer for each in (WEAR, PM)] == ["Unclear."] * 2
    assert "only found at PMs" in found.findings[PM].text and any("time of a PM" in each for each in found.cautions)
    assert found.plan.interval == pytest.approx(120, rel=0.02) and finding(found, "Would another").answer == "It could."
    assert not any("Shape" in each.label for each in found._page().figures)


@pytest.mark.slow
def test_a_vintage_takes_the_place_of_wear_and_of_overhauls():
    found = analysis("vintages")
    assert found.findings[WEAR].answer != "Yes." and found.best.model.term_names == ["vintage=old"]
    assert np.isinf(found.plan.interval) and "never" not in finding(found, "What should we do").text.lower()


@pytest.mark.slow
def test_follow_ups_hide_no_wear_and_are_no_second_cause():
    found = analysis("follow-ups")
    assert found.findings[WEAR].answer == "Yes." and finding(found, "Is more than one").answer == "Unclear."
    assert "--merge-within 5" in finding(found, "What if the follow-up").command


@pytest.mark.slow
def test_a_plan_stops_where_the_data_stop():
    found = analysis("beyond the data", units=120)
    assert "at least as long as now" in found.plan.note and "trial" in found.plan.note
    assert (found.plan.never, found.plan.upper) == (False, np.inf) and found.plan.interval == pytest.approx(
        120, rel=0.02
    )


@pytest.mark.slow
def test_pms_are_tried_in_units_that_differ_and_their_saving_is_near_the_truth():
    found, kind = analysis("unequal with PMs"), fleets.CONFOUNDED["unequal with PMs"]
    assert found.table["flags"][0].endswith("--frailty") and found.findings[PM].answer == "Yes."
    _, interval, today, _, lower, upper = found.plans.row(0)
    assert lower < 1 - fleets.true_cost_rate(kind, interval) / fleets.true_cost_rate(kind, today) < upper < 0.5


@pytest.mark.slow
def test_the_kept_columns_are_the_best_fits_and_each_group_has_its_plan(tmp_path):
    found = analysis("drivers", units=240)
    assert sorted(found.best.model.covariates) == ["duty", "maker"] and found.plans.height == 7
    shortest = found.plans.sort("interval")["group"][0]
    assert "duty = heavy" in shortest and "maker = C" in shortest
    found.report(tmp_path / "page.html")
    assert "The plan for the whole fleet" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_an_oven_test_is_not_pooled_and_unfitted_models_do_not_agree(reference):
    found = jaxrel.analyze(jaxrel.read_lifetimes(reference("class_b_insulation")))
    assert found.best.model.covariates == ("arrhenius(celsius)",) and found.findings[WEAR].answer == "Yes."
    assert found.best.params["shape"] == pytest.approx(3.07, abs=0.01)
    assert found.findings[-1].answer == "The data cannot tell." and "not fitted" in found.findings[-1].text


def written_up_late(name, seed):
    """A quarter of the PMs find a fault, which is logged up to three days later."""
    reading, generator = fleets.simulate(name, seed).reading(), np.random.default_rng(seed)
    orders = reading["source"]
    found = orders.filter(pl.col(orders.columns[2]) == "pm").sample(fraction=0.25, seed=seed)
    lags = pl.Series((generator.uniform(0, 3, found.height) * 86_400e6).astype("timedelta64[us]"))
    found = found.with_columns(pl.col(orders.columns[1]) + lags, pl.lit("failure").alias(orders.columns[2]))
    return jaxrel.read_events(**reading | {"source": pl.concat([orders, found])})


def test_faults_that_are_written_up_days_after_their_pm_are_left_out_with_their_time():
    checks = [Rivals(written_up_late("found at PM", seed)) for seed in SEEDS]
    assert np.mean([round(each.at_pms.lag) == 3 for each in checks]) > 0.8
    for rising in (True, False):
        assert np.mean([each.of_wear(rising, ["pm"]) is not None for each in checks]) > 0.8
    assert not any(Rivals(log_of("follow-ups", seed)).at_pms for seed in SEEDS)


def test_a_bad_spell_is_named_and_a_steady_fleet_has_none():
    def spells(name):
        return [[each for each in Rivals(log_of(name, seed)).cautions() if "as often as" in each] for seed in SEEDS]

    assert np.mean([bool(each) for each in spells("shock")]) > 0.8 and sum(map(len, spells("control"))) <= 1


@pytest.mark.slow
def test_suppliers_with_one_scale_and_two_shapes_get_their_own_answers():
    shapes = np.repeat([3.0, 1.0], 250)
    lives = 6000 * np.random.default_rng(0).weibull(shapes)
    parts = Lifetimes(np.minimum(lives, 8000), lives < 8000, columns={"maker": np.where(shapes > 1, "A", "B")})
    found = jaxrel.analyze(parts, planned_cost=1, failure_cost=10)
    assert finding(found, "What drives").answer == "maker." and found.findings[WEAR].answer == "In part."
    intervals = dict(found.plans.select("group", "interval").rows())
    assert intervals["maker = A"] == pytest.approx(2295, rel=0.1) and np.isinf(intervals["maker = B"])
