"""Forecasts under covariates that change, against formulas and plain simulations."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxrel
from jaxrel import BrownProschan, Events, InputError, Lifetimes, PowerLaw, Regression, VirtualAge, Weibull, fit

EFFECTS = pytest.mark.parametrize("effect", ["time", "hazard"])
KNOWN = {"uncertainty": "none", "refits": 64}
PATH = {"load": {0.4: 2.0, 0.9: -1.0}}
LOADS, EDGES = np.array([1.0, 2.0, -1.0]), np.array([0, 0.4, 0.9, 1.5])


def steps(found, effect, loads=LOADS):
    """Each spell's pace, and its factor on the hazard."""
    factor = np.exp(0.5 * (loads - found.model.reference[0]))
    return (1 / factor, 1 + 0 * factor) if effect == "time" else (1 + 0 * factor, factor)


def ahead_of(age, pace, factor):
    """The cumulative hazard of Weibull(2, 2) over `EDGES`."""
    return factor @ np.diff(((age + np.append(0, np.cumsum(pace * np.diff(EDGES)))) / 2) ** 2)


def in_two_spells(base, effect, size=400):
    """All have had a load of 0 and then of 1, each for half of their age of 1."""
    frame = pl.DataFrame({"unit": np.repeat(np.arange(size), 2), "start": [0.0, 0.5] * size, "stop": [0.5, 1] * size})
    frame, how = frame.with_columns(load=2 * pl.col("start")), {"layout": "intervals", "entry": "start", "time": "stop"}
    if base.reads is Events:
        data = jaxrel.read_events(frame.with_columns(event=pl.lit("end")), **how)
    else:
        data = jaxrel.read_lifetimes(frame.with_columns(failed=0), failed="failed", **how)
    found = fit(Regression(base, "load", [0.5], effect=effect), data)
    return found, steps(found, effect, np.array([0.0, 1.0]))[0].mean()


@EFFECTS
@pytest.mark.parametrize(
    "base", [Weibull(2.0, 2.0), PowerLaw(2.0, 2.0), VirtualAge(Weibull(2.0, 2.0), 0.0, 1.0)], ids=lambda m: m.name
)
@pytest.mark.slow
def test_the_expected_count_on_a_path(base, effect):
    found, age = in_two_spells(base, effect)
    for covariates, loads in ((PATH, LOADS), (None, np.ones(3)), ({"load": 2}, np.full(3, 2.0))):
        hazard, ahead = ahead_of(age, *steps(found, effect, loads)), found.forecast(1.5, covariates=covariates, **KNOWN)
        assert_allclose(ahead.expected, 400 * (hazard if base.reads is Events else -np.expm1(-hazard)), rtol=1e-6)
        assert ahead.lower < ahead.expected < ahead.upper
        said = " ".join(ahead.assumptions)
        assert ("As stated" if covariates else "keeps its last reading of load") in said and "Left out" not in said
    assert_allclose(found.predict(1.5)["expected_failures"].sum(), found.forecast(1.5, **KNOWN).expected)
    change = found.forecast(1.5, **KNOWN).versus(covariates=PATH)
    assert change.lower < change.expected < change.upper


def renewals(age, pace, factor, planned, size=200_000):
    """Parts that are replaced when they fail, and at a `planned` time in service; in small steps."""
    generator, step, count = np.random.default_rng(0), 0.0025, 0
    effective, real = np.full(size, age), np.ones(size)
    for spell in np.searchsorted(EDGES, np.arange(step / 2, 1.5, step)) - 1:
        later = effective + step * pace[spell]
        fails = generator.random(size) < -np.expm1(factor[spell] * (effective**2 - later**2) / 4)
        new, count = fails | (real + step >= planned - 1e-9), count + fails.mean()
        effective, real = np.where(new, 0, later), np.where(new, 0, real + step)
    return count


@pytest.mark.slow
@EFFECTS
@pytest.mark.parametrize("planned", [None, 1.6])
def test_replacements_on_a_path(effect, planned):
    found, age = in_two_spells(Weibull(2.0, 2.0), effect)
    ahead = found.forecast(1.5, covariates=PATH, replace=True, replace_at=planned, **KNOWN)
    assert_allclose(ahead.expected / 400, renewals(age, *steps(found, effect), planned or np.inf), rtol=0.01)


@pytest.mark.slow
@EFFECTS
def test_a_pm_on_a_path_keeps_its_own_time(effect):
    found, age = in_two_spells(BrownProschan(Weibull(2.0, 2.0), 1.0), effect)
    pace, factor = steps(found, effect)
    after = np.cumsum([0, 0.3 * pace[1], 0.6 * pace[2]])
    exact = factor[:2] @ np.diff((age + np.cumsum([0, 0.4 * pace[0], 0.2 * pace[1]])) ** 2) + factor[1:] @ np.diff(
        after**2
    )
    assert_allclose(found.forecast(1.5, covariates=PATH, pm_times=[0.6], **KNOWN).expected, 100 * exact, rtol=1e-6)


@pytest.mark.slow
def test_past_covariates_bear_on_a_hidden_state():
    # A long quiet spell under a high load shows that the PM worked; under today's load it would not.
    rows = [(f"U{n}", *row) for n in range(200) for row in [(0, 2, "pm", 0), (2, 2.5, "end", 6), (2.5, 2.6, "end", 0)]]
    log = jaxrel.read_events(
        pl.DataFrame(rows, ["unit", "start", "stop", "event", "load"], orient="row", strict=False), layout="intervals"
    )
    found = fit(Regression(BrownProschan(Weibull(2.0, 2.0), 0.3), "load", [0.5], effect="hazard"), log)
    high, low = np.exp(0.5 * (np.array([6, 0]) - found.model.reference[0]))
    ages = np.array([0.0, 2.0])
    odds = [0.3, 0.7] * np.exp(
        -(high * ((ages + 0.5) ** 2 - ages**2) + low * ((ages + 0.6) ** 2 - (ages + 0.5) ** 2)) / 4
    )
    exact = low * odds @ ((ages + 1.6) ** 2 - (ages + 0.6) ** 2) / 4 / odds.sum()
    assert_allclose(found.forecast(1.0, **KNOWN).expected / 200, exact, rtol=0.01)


@pytest.mark.slow
@EFFECTS
def test_modes_on_a_path(effect):
    found, age = in_two_spells(jaxrel.CompetingModes(Weibull(2.0, [2 * 4**0.5, 2 * (4 / 3) ** 0.5])), effect)
    total = -400 * np.expm1(-ahead_of(age, *steps(found, effect)))
    assert_allclose(
        found.forecast(1.5, covariates=PATH, **KNOWN).by_mode()["expected"], [total / 4, 3 * total / 4], rtol=1e-5
    )


def seasonal(day):
    return np.exp(0.8 * np.cos(2 * np.pi * (day - 15) / 365.25)) / 60


@pytest.fixture(scope="module")
def winters():
    """Failures of 60 units in four years, by thinning."""
    generator, first = np.random.default_rng(0), dt.datetime(2020, 1, 1)
    days, units = generator.uniform(0, 1430, 60 * 72), generator.integers(60, size=60 * 72)
    kept = generator.random(len(days)) < seasonal(days) / (72 / 1430)
    orders = pl.DataFrame({"unit": units[kept], "date": [first + dt.timedelta(each) for each in days[kept]]})
    register = pl.DataFrame({"unit": range(60), "installed": [first] * 60})
    return jaxrel.read_events(orders, register=register, end=first + dt.timedelta(1430)), days[kept]


@EFFECTS
def test_a_season_is_a_poisson_regression_by_month(winters, effect):
    log, days = winters
    found = fit(PowerLaw().holding(shape=1.0), log, covariates=["season()", "trend()"], effect=effect)
    edges = np.clip((np.arange(599, 649) / 12 - 18262 / 365.25) * 365.25, 0, 1430)
    middle = (np.arange(599, 648) + 0.5) / 12
    x = np.column_stack([1 + 0 * middle, np.cos(2 * np.pi * middle), np.sin(2 * np.pi * middle), middle - 52])
    counts, watched = np.histogram(days, edges)[0], 60 * np.diff(edges)
    slopes = optimize.root(lambda b: (counts - watched * np.exp(x @ b)) @ x, [-4, 0, 0, 0]).x
    assert_allclose(found.params["coefficient"] * (-1 if effect == "time" else 1), slopes[1:], atol=1e-5)
    season = found.effects().row(0, named=True)
    assert season["change"] == "January, against July" and season["p_value"] < 1e-9
    assert season["lower"] < np.exp(1.6 * (-1 if effect == "time" else 1)) < season["upper"]


@pytest.mark.slow
def test_a_season_carries_forward(winters, tmp_path):
    fit(PowerLaw(), winters[0], covariates="season()", effect="hazard").save(tmp_path / "fit.jaxrel")
    found = jaxrel.load(tmp_path / "fit.jaxrel")
    ahead = found.forecast(360, refits=200)
    truth = 60 * seasonal(1430.5 + np.arange(360)).reshape(4, 90).sum(axis=1)
    assert_allclose(ahead.by_period(4)["expected"], truth, rtol=0.15)
    assert "The fitted season comes round again." in ahead.assumptions
    assert "just past" in found.forecast(90, refits=200).summary()  # a winter, after an autumn with far fewer
    tried = found.backtest(90, cuts=4).table
    assert_allclose(tried["expected"], tried["actual"], rtol=0.35)
    assert tried["expected"].max() > 2.5 * tried["expected"].min()


def test_bad_paths():
    found, _ = in_two_spells(Weibull(2.0, 2.0), "time")
    for covariates, message in (
        ({"wind": 1}, "not a covariate"),
        ({"load": {-1: 1}}, "negative"),
        ({"load": "x"}, "numbers"),
        ([1], "must be a dict"),
    ):
        with pytest.raises(InputError, match=message):
            found.forecast(1.0, covariates=covariates)
    with pytest.raises(InputError, match="has no covariates"):
        fit(Weibull(), Lifetimes([1.0, 2.0, 3.0])).forecast(1.0, covariates={"load": 1})
    assert any("far outside" in note for note in found.forecast(1.0, covariates={"load": 3}, **KNOWN).notes)


@pytest.mark.slow
@EFFECTS
def test_a_back_test_of_snapshots_knows_nothing_of_later_days(effect):
    rows = pl.read_csv(jaxrel.datasets.path("simulated_fans"))
    rows = rows.filter((pl.col("date") != "2024-03-20") | (pl.col("unit") > "F40") | (pl.col("failed") == 1))

    def fitted(end=None):
        fans = jaxrel.read_lifetimes(rows, layout="snapshots", end=end)
        return fit(Weibull(), fans, covariates=["alarms>0", "celsius", "trend()"], effect=effect)

    found = fitted()
    assert found.model.meet(found.data)[1].size == found.data.size
    assert_allclose(found.model.log_likelihood(found.data), found.loglik, rtol=1e-5)
    tried = found.backtest(10, cuts=2, uncertainty="none")
    for row, (last, first) in zip(tried.table.rows(named=True), [("04-09", "04-10"), ("04-19", "04-20")], strict=True):
        after = rows.filter(pl.col("date") >= f"2024-{first}")
        assert (
            row["actual"]
            == after.filter(pl.col("date").is_in(after["date"].unique().sort()[:10].implode()))["failed"].sum()
        )
        assert_allclose(row["expected"], fitted(f"2024-{last}").forecast(10, uncertainty="none").expected, rtol=1e-3)
