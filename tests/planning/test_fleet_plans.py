"""`plan` and its command, on fleets that NumPy simulated."""

import csv
import itertools
import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel
from jaxrel import Events, InputError, Lifetimes, PowerLaw, Weibull, plan

QUICK = {"uncertainty": "none"}
AGES = np.array([11.0, 9, 6.5, 4, 1])


@pytest.fixture(scope="module")
def parts():
    """Five in service, after 200 that failed."""
    lives = 10 * np.random.default_rng(0).weibull(3, 200)
    columns = {"price": np.append(np.full(200, np.nan), [3, 1, 2, 1, 1])}
    return jaxrel.fit(Weibull(), Lifetimes(np.append(lives, AGES), np.arange(205) < 200, columns=columns))


@pytest.fixture(scope="module")
def orders(tmp_path_factory):
    generator, rows = np.random.default_rng(1), []
    for number, end in enumerate([300.0, 260, 200, 120]):
        ages = 60 * np.cumsum(generator.exponential(size=200)) ** 0.4
        name = "=1+1" if number == 0 else f"<b>00{number}"
        rows += [(name, age, "failure") for age in ages[ages < end]] + [(name, end, "end")]
    pl.DataFrame(rows, ["unit", "time", "event"], orient="row").write_csv(
        path := tmp_path_factory.mktemp("f") / "a.csv"
    )
    return path


@pytest.fixture(scope="module")
def machines(orders):
    return jaxrel.fit(PowerLaw(), jaxrel.read_events(orders))


def simulated_failures(fit, age, flags, length):
    """In one place, where a failed part is replaced."""
    generator, shape, scale = np.random.default_rng(0), float(fit.model.shape), float(fit.model.scale)
    ages, total = np.full(100_000, age), 0.0
    for replaced in flags:
        ages, left = ages * (not replaced), np.full(len(ages), float(length))
        while left.any():
            wait = scale * ((ages / scale) ** shape + generator.exponential(size=len(ages))) ** (1 / shape) - ages
            fails = wait < left
            ages, left, total = np.where(fails, 0, ages + left), np.where(fails, left - wait, 0), total + fails.mean()
    return total


def test_a_plan_for_parts_is_the_best_of_all_by_simulation(parts):
    options, price = np.array(list(itertools.product([0, 1], repeat=2))), np.array([3, 1, 2, 1, 1])
    failures = np.array([[simulated_failures(parts, age, flags, 4) for flags in options] for age in AGES])
    cost, every = 12 * failures + price[:, None] * options.sum(1), np.array(list(itertools.product(range(4), repeat=5)))
    allowed = every[((price[:, None] * options[every]).sum(axis=1) <= [4, 2]).all(axis=1)]
    least = cost[np.arange(5), allowed].sum(axis=1).min()
    found = plan(parts, 8, "price", 12, budget=[4, 2], **QUICK)
    chosen = np.zeros(5, int)
    for unit, period in found.work.select("unit", "period").rows():
        chosen[int(unit.split()[1]) - 200] += 3 - period
    assert_allclose([cost[np.arange(5), chosen].sum(), found.cost.estimate], least, 4e-3)
    assert_allclose(found.comparison["failures"][2], failures[:, 0].sum(), 4e-3)
    assert found.gap < 1e-5
    assert (found.by_period["spent"] <= found.by_period["budget"]).all()
    assert found.cost.lower < found.cost.estimate < found.cost.upper


def test_a_plan_for_repairable_units_agrees_with_enumeration(machines):
    shape, scale = float(machines.model.shape), float(machines.model.scale)
    worth, options = np.exp(-0.001 * 50 * np.arange(0, 3, 0.5)), np.array(list(itertools.product([0, 1], repeat=3)))

    def cost(age, flags):
        total = 0.0
        for period, replaced in enumerate(flags):
            age = age * (not replaced) + 50
            failures = (age / scale) ** shape - ((age - 50) / scale) ** shape
            total += 9 * replaced * worth[2 * period] + failures * worth[2 * period + 1]
        return total

    table = np.array([[cost(age, flags) for flags in options] for age in (300, 260, 200, 120)])
    every = np.array(list(itertools.product(range(8), repeat=4)))
    least = table[np.arange(4), every[(options[every].sum(axis=1) <= 1).all(axis=1)]].sum(axis=1).min()
    found = plan(machines, 150, 9, 1, capacity=1, periods=3, discount=0.001, **QUICK)
    assert_allclose(found.cost.estimate, least, 1e-6)
    assert "discounted" in found.summary()


def test_doing_nothing_is_the_forecast_and_more_money_never_costs_more(parts):
    found = plan(parts, 8, 1, 12, budget=1, periods=4)
    ahead, idle = parts.forecast(8, replace=True), found.comparison.row(2, named=True)
    assert_allclose(idle["failures"], ahead.expected, 0.01)
    assert (idle["failures_lower"], idle["failures_upper"]) == (ahead.lower, ahead.upper)
    curve = found.cost_by_budget([0, 0.999, 1, 1.001, 50])["cost"].to_numpy()
    assert_allclose(curve[0], idle["cost"])
    assert (np.diff(curve) <= 1e-3).all()
    assert curve[2] <= found.cost.estimate * (1 + 1e-9)


def test_kinds_share_a_budget_by_what_their_jobs_save(parts):
    found = plan({"cheap": parts, "dear": parts}, 8, 1, {"cheap": 4, "dear": 400}, budget=3, **QUICK)
    assert found.work.select("kind", "unit").rows() == [("dear", f"row {n}") for n in (200, 201, 202)]


def test_a_row_of_many_parts_may_be_split():
    lives = 10 * np.random.default_rng(0).weibull(3, 200)
    data = Lifetimes(np.append(lives, [9, 2]), np.arange(202) < 200, np.append(np.ones(200), [50, 70]))
    found = plan(fit := jaxrel.fit(Weibull(), data), 4, 1, 12, budget=20, **QUICK)
    assert found.work.select("unit", "count").rows() == [("row 200", 20)]
    each = [simulated_failures(fit, age, [0], 4) for age in (0.0, 9.0, 2.0)]
    assert_allclose(found.failures.estimate, np.dot([20, 30, 70], each), 0.01)
    assert found.failures.lower < found.failures.estimate < found.failures.upper


def test_work_that_is_due_is_done_or_the_shortfall_is_named(parts):
    assert plan(parts, 8, 1, 12, budget=1, due={"row 204": 0}, **QUICK).work["unit"].to_list() == ["row 204"]
    with pytest.raises(InputError, match="the budget of period 1 is short by 1"):
        plan(parts, 8, 1, 12, budget=1, due={"row 204": 0, "row 203": 0}, **QUICK)


@pytest.mark.slow
def test_pms_keep_to_the_waits_that_the_data_cover():
    generator, gaps, events = np.random.default_rng(2), [], []
    for _ in range(30):  # every PM renews, and comes after 50
        periods = [np.sort(50 * generator.random(generator.poisson(0.6)) ** 0.5) for _ in range(12)]
        gaps.append(np.concatenate([np.diff([0, *each, 50]) for each in periods]).tolist())
        events.append([word for each in periods for word in ["failure"] * len(each) + ["pm"]])
    fit = jaxrel.fit(jaxrel.BrownProschan(perfect_pm=1.0), Events.from_gaps(gaps, events=events))
    kept, free = (plan(fit, 200, 50, 1, periods=4, extrapolate=each, **QUICK) for each in (False, True))
    assert kept.work["period"].to_list() == [2] * 30 + [3] * 30 + [4] * 30
    assert set(kept.work["job"]) == {"pm"}
    assert_allclose(kept.failures.estimate, 120 * float(fit.model.lifetime.cumulative_hazard(50.0)), 0.02)
    assert free.work.is_empty()
    assert "extrapolated" in " ".join(free.notes)
    assert "limits do not allow" in " ".join(plan(fit, 200, 50, 1, budget=50, periods=4, **QUICK).notes)


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ({"budget": [1, 2], "periods": 3}, "one for each of the 3"),
        ({"budget": -1}, "budget"),
        ({"planned_cost": "cost"}, "cost"),
        ({"planned_cost": {"paint": 1}}, "'paint', which is neither a kind of asset nor a job"),
        ({"planned_cost": {"pm": 1}}, "does not say what a PM does"),
        ({"failure_cost": [1, 2]}, "one for each of the data's 205"),
        ({"due": {"P-9": 0}}, "not in service: P-9"),
        ({"horizon": 0}, "horizon"),
        ({"periods": 10_000}, "periods"),
        ({"fit": Weibull(2, 3)}, "takes a fit"),
    ],
)
def test_bad_questions_are_named(parts, asked, said):
    with pytest.raises(InputError, match=said):
        plan(**{"fit": parts, "horizon": 8, "planned_cost": 1, "failure_cost": 12} | QUICK | asked)


def test_clashing_units_of_time_are_refused():
    fits = {
        unit: jaxrel.fit(Weibull(), Lifetimes([1, 2, 4, 5], [1, 1, 1, 0], time_unit=unit)) for unit in ("days", "hours")
    }
    with pytest.raises(InputError, match="days in days and hours in hours"):
        plan(fits, 1, 1, 5, **QUICK)


def test_the_command_writes_a_sheet_and_a_page_in_which_names_stay_text(cli, orders, machines, tmp_path):
    flags = "--horizon", 100, "--planned-cost", 9, "--failure-cost", 1, "--budget", "18,9"
    cli("plan", "power-law", orders, *flags, "--out", tmp_path / "work.csv", "--report", tmp_path / "page.html")
    with open(tmp_path / "work.csv", encoding="utf-8-sig") as sheet:
        assert [row["unit"] for row in csv.DictReader(sheet)] == ["'=1+1", "<b>001", "<b>002"]
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;001" in page
    assert "<b>001" not in page
    assert page.count("<img") == 2
    machines.save(saved := tmp_path / "fans.jaxrel")
    found = json.loads(cli("plan", f"a={saved}", f"b={saved}", *flags, "--json").out)
    assert [(each["kind"], each["unit"]) for each in found["work"][:2]] == [("a", "=1+1"), ("b", "=1+1")]


def test_work_that_is_due_after_the_horizon_is_not_forced(parts):
    assert plan(parts, 8, 1, 12, budget=1, due={"row 204": 50}, **QUICK).work["unit"].to_list() == ["row 200"]


def test_savings_add_up_and_finer_periods_cost_no_more(parts):
    coarse, fine = (plan(parts, 18, 1, 12, periods=each, **QUICK) for each in (6, 18))
    assert fine.work["unit"].is_duplicated().any()
    assert_allclose(fine.work["saving"].sum(), fine.comparison["cost"][2] - fine.cost.estimate)
    assert fine.cost.estimate < coarse.cost.estimate


def test_limits_too_small_for_any_job_are_said_to_be(parts):
    assert "not one of them fits" in " ".join(plan(parts, 8, 1, 12, budget=0.5, **QUICK).summary().split())


def test_units_of_time_are_not_taken_on_trust(parts):
    dated = jaxrel.fit(Weibull(), Lifetimes([100, 200, 400, 500], [1, 1, 1, 0], time_unit="days"))
    said = " ".join(plan({"plain": parts, "dated": dated}, 8, 1, 12, **QUICK).summary().split())
    assert "No unit of time is known for plain: unless it is days too" in said
    for ask in (
        lambda: plan(dated, 80, 1, 12, discount=0.04),
        lambda: jaxrel.best_interval(dated, 1, 12, discount=0.04),
    ):
        with pytest.raises(InputError, match="For 0.04 a year, give 0.0001095"):
            ask()


@pytest.mark.parametrize(("budget", "said"), [("200,000", "commas"), ("12,500", "one number")])
def test_thousands_are_not_taken_for_periods(cli, orders, budget, said):
    flags = "--horizon", 100, "--planned-cost", 9, "--failure-cost", 1, "--budget", budget
    assert said in cli("plan", "power-law", orders, *flags, code=2).err


def test_the_range_of_cost_follows_the_prices_of_the_failures_that_are_in_doubt():
    """Cheap parts are sure to fail, and none fails twice; so the cost is binomial in the dear ones."""
    ages, prices = np.repeat([16.0, 6.5], 200), np.repeat([1.0, 10.0], 200)
    fit = jaxrel.fit(Weibull(8, 10), Lifetimes(ages, ages < 0))
    found = plan(fit, 2, 1000, prices, budget=0, **QUICK)
    dear = stats.binom(200, -np.expm1(0.65**8 - 0.85**8))
    assert_allclose(found.cost[:3], 200 + 10 * np.array([dear.mean(), *dear.interval(0.9)]), atol=10)
