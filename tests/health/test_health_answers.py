"""From inspection records to units to pull."""

import json

import numpy as np
import polars as pl
import pytest
from scipy import linalg, optimize

import jaxrel
from jaxrel import INSPECTION, Events, HiddenHealth, InputError, read_events
from jaxrel.auto.health_findings import on_upkeep
from jaxrel.auto.inspections import inspections_in
from jaxrel.inference.fitted import spread_over
from jaxrel.results.health import DRAWS

RATE, WEAR, READ = np.array([0.02, 0.8]), 0.2, np.array([[0.85, 0.15], [0.2, 0.8]])
SILENT = np.array([[-RATE[0] - WEAR, WEAR], [0, -RATE[1]]])
RECORDS = """unit,time,event,condition
a,1,Inspection,Good
a,2,inspection,poor
a,2,failure,
a,3,replace,fair
a,4,end,
b,1,inspection,
b,5,inspection,good
"""


def model(repair):
    return HiddenHealth(2, RATE, [[0, WEAR], [0, 0]], [1, 0], READ, repair)


def read(tmp_path, text=RECORDS, **options):
    (tmp_path / "a.csv").write_text(text)
    return read_events(tmp_path / "a.csv", **options)


def test_grades_are_read_in_their_order_and_as_found(tmp_path):
    log = read(tmp_path)
    assert log.labels.grades == ("Good", "fair", "poor") and "1 inspection with no condition" in " ".join(
        log.labels.cautions
    )
    frame = log.to_frame()
    assert frame["event"].to_list() == [
        "inspection",
        "inspection",
        "failure",
        "inspection",
        "replace",
        "end",
        "inspection",
    ]
    assert frame["grade"].to_list() == ["Good", "poor", "", "fair", "", "", "Good"]
    assert np.array_equal(read_events(frame).kind, log.kind)
    assert read(tmp_path, grades=["poor", "fair", "good"]).kind[0] == INSPECTION + 2


def test_a_log_that_gave_inspections_another_meaning_keeps_it(tmp_path):
    for codes in ({"inspection": "ignore"}, {"*": "ignore"}):
        assert not read(tmp_path, codes=codes).holds(INSPECTION)


def test_an_unknown_grade_is_named_by_unit_and_row(tmp_path):
    with pytest.raises(InputError, match=r"row 5 \(unit a\): the grade is none of good, poor \(fair\)"):
        read(tmp_path, grades=["good", "poor"])
    with pytest.raises(InputError, match="order of the grades in condition is not known"):
        read(tmp_path, RECORDS.replace("poor", "rusty"))


def test_grades_that_run_the_other_way_are_doubted():
    frame = pl.DataFrame({"unit": np.arange(20).repeat(3), "time": [1, 2, 3] * 20, "rating": [9, 8, 7] * 20})
    assert "the other way" in " ".join(read_events(frame, grade="rating").labels.cautions)
    assert "grade='rating'" in " ".join(read_events(frame).labels.cautions)


def test_inspections_may_have_a_file_of_their_own_and_a_saved_reading(tmp_path, cli):
    (tmp_path / "i.csv").write_text("unit,time,state\na,1,2\na,3,1\n")
    (tmp_path / "f.csv").write_text("unit,time\na,2\n")
    log = read_events({"inspection": tmp_path / "i.csv", "failure": tmp_path / "f.csv"})
    assert log.kind.tolist() == [INSPECTION + 1, jaxrel.FAILURE, INSPECTION]
    read(tmp_path)
    assert (
        "inspection: poor"
        in cli("inspect", tmp_path / "a.csv", "--grades", "new,good,fair,poor", "--save", tmp_path / "r.toml").out
    )
    assert read(tmp_path, reading=tmp_path / "r.toml").labels.grades == ("new", "good", "fair", "poor")


def test_a_later_export_without_some_grades_keeps_their_meaning(tmp_path):
    known = HiddenHealth(3, [0.1, 0.2, 1], 0.1 * np.ones((3, 3)), [1, 0, 0], "exact").meet(read(tmp_path))[0]
    later = read(tmp_path, "unit,time,event,condition\na,1,inspection,poor\n")
    belief = known.belief(later)
    assert belief.probabilities.tolist() == [[0, 0, 1]]
    assert known.update(belief, 1.0, INSPECTION, grade="fair").probabilities.tolist() == [[0, 1, 0]]


def simulated_cost(interval, threshold, renews, costs, units=4000, periods=200):
    """Each unit runs the exact filter, with the times of its failures."""
    generator, total, time = np.random.default_rng(0), 0.0, 0.0
    state, belief, left = np.zeros(units, int), np.tile([1.0, 0.0], (units, 1)), np.full(units, interval)
    for turn in range(periods * 2):
        rate = RATE[state] + WEAR * (state == 0)
        wait = np.minimum(generator.exponential(1 / rate), left)
        seen = wait == left
        failed = ~seen & (generator.random(units) * rate < RATE[state])
        first, second = np.exp(np.diag(SILENT)[:, None] * wait)
        moved = WEAR * (first - second) / (SILENT[0, 0] - SILENT[1, 1])
        belief = np.column_stack([belief[:, 0] * first, belief[:, 0] * moved + belief[:, 1] * second])
        belief[failed] *= RATE
        belief[seen] *= READ[:, 1 * (generator.random(units) < READ[state, 1])].T[seen]
        belief /= belief.sum(axis=1, keepdims=True)
        state[~seen & ~failed], pulled = 1, seen & (belief[:, 1] >= threshold)
        new = pulled | (failed & renews)
        state[new], belief[new], left = 0, [1, 0], np.where(seen | new, interval, left - wait)
        if turn > 40:
            total, time = total + np.dot(costs, [seen.sum(), pulled.sum(), failed.sum()]), time + wait.sum()
    return total / time


@pytest.mark.parametrize("repair", ["never", pytest.param("unchanged", marks=pytest.mark.slow)])
def test_the_best_rule_costs_what_it_says_and_beats_its_neighbours(repair):
    costs, renews = (0.15, 1.0, 10.0), repair == "never"
    plan = jaxrel.best_inspection(model(repair), *costs)
    own = simulated_cost(plan.interval, plan.threshold, renews, costs)
    assert own == pytest.approx(plan.cost_rate, rel=0.01)
    for interval, threshold in ((0.5, plan.threshold), (2, plan.threshold), (1, 0.02), (1, 0.95)):
        assert simulated_cost(interval * plan.interval, threshold, renews, costs) > own

    def by_age(age):
        moves = SILENT + np.diag(RATE) * (not renews)
        ends = linalg.expm(age * np.block([[moves, np.column_stack([RATE, np.ones(2)])], [np.zeros((2, 4))]]))[0]
        return (ends[:2].sum() + 10 * ends[2]) / ends[3]

    best = optimize.minimize_scalar(by_age, bounds=(0.1, 20))
    assert (plan.by_age.interval, plan.worth.estimate) == pytest.approx((best.x, best.fun - plan.cost_rate), rel=1e-4)
    useless = jaxrel.best_inspection(model(repair), 5.0, *costs[1:])
    assert np.isinf(useless.interval) and "does not pay" in useless.summary()


@pytest.mark.slow
def test_the_command_line_goes_from_records_to_units_to_pull(tmp_path, cli):
    log = model("perfect").simulate(0, units=60, until=10.0, inspection_times=np.arange(1.0, 11))
    log.to_frame().write_csv(file := tmp_path / "a.csv")
    form = "--fix", "generator=progressive", "--fix", "repair=perfect", "--fix", "initial=1,0"
    said = cli(
        "fit",
        "hidden-health",
        file,
        *form,
        "--save",
        saved := tmp_path / "a.jaxrel",
        "--report",
        page := tmp_path / "a.html",
    )
    assert (
        "generator[0,0]" not in said.out
        and "Health over time" in page.read_text()
        and "with hindsight" in page.read_text()
    )
    costs = "--inspection-cost", 0.15, "--planned-cost", 1, "--failure-cost", 10
    plan = json.loads(cli("decide", saved, "--policy", "inspection", *costs, "--json", "--report", page).out)
    worn = dict(zip(log.units, jaxrel.load(saved).model.belief(log).probabilities[:, 1], strict=True))
    pulled = {each["unit"] for each in plan["units"] if each["action"] == "pull"}
    assert pulled and pulled == {name for name, chance in worn.items() if chance >= plan["threshold"]}
    assert plan["worth"]["lower"] < plan["worth"]["estimate"] < plan["worth"]["upper"]
    ranked = json.loads(cli("predict", saved, "--health", "--horizon", 1, "--json").out)["predictions"]
    assert worn[ranked[0]["unit"]] == pytest.approx(max(worn.values()))


@pytest.mark.slow
def test_analyze_uses_grades_only_if_they_foretell_failures(tmp_path):
    log = model("perfect").simulate(0, units=60, until=10.0, inspection_times=np.arange(0.5, 10, 0.5))
    found = jaxrel.analyze(log, horizon=1.0, cuts=0, planned_cost=1, failure_cost=10)
    said = {each.question: each for each in found.findings}
    assert said["Do repairs do more than restart a unit?"].answer == "Yes."
    assert said["Which model describes the data?"].answer.startswith("Hidden health: 2 states")
    assert "--policy inspection" in said["What should we do?"].command and found.plan is None
    assert found.findings[0].answer == "Yes." and "repair=perfect" in found.findings[0].command
    assert found.forecast.fit is found.health
    found.report(tmp_path / "a.html")
    assert "Health over time" in (tmp_path / "a.html").read_text()
    noise = np.where(log.kind >= INSPECTION, INSPECTION + np.random.default_rng(0).integers(2, size=log.rows), log.kind)
    assert not inspections_in(Events(log.gap, noise.astype(np.int8), log.offsets), {}).grades_help()


@pytest.mark.slow
def test_bursts_make_it_a_candidate_and_its_states_are_counted():
    bursty = HiddenHealth(2, [0.3, 12.0], [[0, 0.3], [1.5, 0]], "stationary").simulate(0, units=20, until=20.0)
    steady = jaxrel.PowerLaw(1.0, 1.0).simulate(0, units=20, until=20.0)
    assert [len(list(HiddenHealth.proposals(each))) for each in (bursty, steady)] == [1, 0]
    assert jaxrel.select_states(bursty, model=HiddenHealth, max_states=2, replications=19).states == 2


@pytest.mark.slow
@pytest.mark.parametrize(("pm", "answer"), [([[1, 0], [0.8, 0.2]], "Yes."), ("unchanged", "No sign of it.")])
def test_pms_are_judged_by_the_grades(pm, answer):
    truth = HiddenHealth(2, [0.05, 0.8], [[0, 0.25], [0, 0]], [1, 0], [[0.9, 0.1], [0.2, 0.8]], "perfect", pm)
    log = truth.simulate(0, units=60, until=10.0, inspection_times=np.arange(0.5, 10, 0.5), pm_times=[3.1, 6.1])
    assert on_upkeep(inspections_in(log, {}), "FILE")["pm"].answer == answer


def test_listed_grades_find_their_column_and_a_missing_unit_is_named(tmp_path):
    text = "Belt,time,event,Look\na,0,install,\na,1,inspection,tight\nb,0,install,\nb,2,inspection,torn\n"
    assert read(tmp_path, text, unit="Belt", grades=["tight", "torn"]).labels.grades == ("tight", "torn")
    with pytest.raises(InputError, match="no column of units was found"):
        read(tmp_path, text, grades=["tight", "torn"])


@pytest.mark.slow
def test_a_posterior_averages_health_over_its_draws():
    truth = HiddenHealth(2, [0.05, 0.8], [[0, 0.25], [0, 0]], [1, 0], [[0.9, 0.1], [0.2, 0.8]], "perfect")
    log = truth.simulate(0, units=10, until=6.0, inspection_times=np.arange(1.0, 7))
    post = jaxrel.posterior(
        HiddenHealth(2, [0.05, None], *[getattr(truth, n) for n in ("generator", "initial", "misreading")], "perfect"),
        log,
    )
    table = post.health(1.0).sort(pl.col("unit").cast(int))
    rates = spread_over(np.ravel(post.draws["rate[1]"]), DRAWS)  # the same draws, so no Monte Carlo error comes between
    laws = [truth.with_values({"rate": np.array([0.05, each])}).next_failure(log) for each in rates]
    np.testing.assert_allclose(table["chance_of_failure"], np.mean([law.cdf(1.0) for law in laws], axis=0), atol=1e-4)
    np.testing.assert_allclose(np.mean([law.cdf(table["upper"].to_numpy()) for law in laws], axis=0), 0.95, atol=1e-4)


@pytest.mark.slow
def test_a_slight_frailty_leaves_the_forecast_as_it_was():
    truth = HiddenHealth(2, [0.05, 0.8], [[0, 0.25], [0, 0]], [1, 0], [[0.9, 0.1], [0.2, 0.8]], "perfect")
    log = truth.simulate(0, units=16, until=4.0, inspection_times=np.arange(1.0, 5))
    ahead = jaxrel.fit(jaxrel.Frailty(truth, 1e-4), log).forecast(2.0)
    exact = truth.forecasting().predict(log, 2.0, [])["expected_failures"].sum()
    assert ahead.expected == pytest.approx(exact, rel=0.03)
