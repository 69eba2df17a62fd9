"""A plan beside today's practice, and the cautions of a Bayesian repair, against closed forms."""

import json
import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel
from jaxrel import Events, Lifetimes, PowerLaw, PowerLawPrior, VirtualAge, Weibull
from jaxrel.data.groups import Groups
from jaxrel.decisions.advice import advise
from jaxrel.decisions.conflict import _tails
from jaxrel.decisions.edges import edges_of_parameters, slopes_between_edges
from jaxrel.decisions.evidence import evidence
from jaxrel.decisions.practice import practice_in
from jaxrel.decisions.words import plan_in_words


def maintained(units=30, cycles=4):
    """PMs every 10 renew a rate of 3 t² / 8³."""
    generator, rows = np.random.default_rng(0), []
    for unit, cycle in np.ndindex(units, cycles):
        ages = 10 * np.sort(generator.random(generator.poisson((10 / 8) ** 3))) ** (1 / 3)
        rows += [(unit, 10 * cycle + age, "failure") for age in ages] + [(unit, 10.0 * cycle + 10, "pm")]
    return pl.DataFrame(rows, ["unit", "age", "event"], orient="row")


def test_practice_is_read_from_the_log():
    rows = [(u, t, "pm") for u in range(8) for t in (10.0, 22.0 + u)] + [(u, 40.0, "end") for u in range(8)]
    log = jaxrel.read_events(pl.DataFrame(rows, ["unit", "age", "event"], orient="row"))
    # The fifth longest of the spans 10, 12 to 19, and 18 to 11.
    assert_allclose(np.ravel(practice_in(log, Groups.of_size(8), "pm")), [12.75, 17])
    assert_allclose(np.ravel(practice_in(log, Groups.of_size(8), "overhaul")), [np.inf, 40])


def test_the_saving_and_its_range_are_those_of_the_formula():
    fit = jaxrel.fit(VirtualAge(repair_effect=0.0, pm_effect=1.0), jaxrel.read_events(maintained()))
    advice = advise(fit, (1.0, 5.0), 0.95)

    def saving(model):
        new, old = ((1 + 5 * (t / model.lifetime.scale) ** model.lifetime.shape) / t for t in (advice.interval[0], 10))
        return 1 - new / old

    assert advice.followed[0] and advice.today.interval[0] == 10
    assert_allclose(np.ravel(advice.saving), np.array(fit.interval(saving, method="wald")[:3], float), atol=0.01)
    assert "over today's PMs, about every 10" in plan_in_words(fit, advice, 0.95)


def test_decide_never_says_never(cli, tmp_path):
    maintained().write_csv(file := tmp_path / "log.csv")
    asked = ["decide", file, "--policy", "pm", "--model", "virtual-age", "--fix", "repair_effect=0"]
    asked += ["--planned-cost", 50, "--failure-cost", 1]
    assert "at least as long as now" in (text := cli(*asked).out.split("\n\n")[0]) and "never" not in text.lower()
    row = json.loads(cli(*asked, "--json").out)["decisions"][0]
    assert row["interval"] > row["longest_seen"] == row["advised"] == 10 and row["saving"] == 0


def test_an_overhaul_is_set_beside_the_oldest_units_and_is_priced_as_one():
    ages = 100 * np.sqrt(np.random.default_rng(0).exponential(size=(20, 60)).cumsum(axis=1))
    rows = [(u, t, "failure") for u, own in enumerate(ages) for t in own[own < 400]] + [
        (u, 400.0, "end") for u in range(20)
    ]
    fit = jaxrel.fit(PowerLaw(), jaxrel.read_events(pl.DataFrame(rows, ["unit", "age", "event"], orient="row")))
    advice, (shape, scale) = advise(fit, (1.0, 2.0), 0.95), fit.params.values()
    oldest = 2 * ((400 / scale) ** shape - (360 / scale) ** shape) / 40
    assert_allclose(advice.saving.estimate[0], 1 - advice.best.cost_rate / oldest)
    assert "as good as new" in plan_in_words(fit, advice, 0.95)


def test_parts_are_set_beside_running_to_failure():
    fit = jaxrel.fit(Weibull(), Lifetimes(np.random.default_rng(0).weibull(3, 100)))
    advice = advise(fit, (1.0, 5.0), 0.95)
    assert_allclose(advice.saving.estimate[0], 1 - advice.best.cost_rate * fit.model.mean() / 5)


PRIOR = PowerLawPrior.from_moments(count_mean=1.0, shape_mean=1.5, shape_sd=0.2)


def watched(ages, until=4.0):
    return jaxrel.read_events(pl.DataFrame({"age": [*ages, until], "event": ["failure"] * len(ages) + ["end"]}))


def test_the_chances_of_conflict_are_those_of_draws_from_the_prior():
    log, drawn = watched([2.5, 3.0, 3.3, 3.9]), PRIOR.sample(0, 200_000)
    mean, logs = drawn["count"] * 4 ** drawn["shape"], np.log(4 / np.array([2.5, 3.0, 3.3, 3.9])).sum()
    later = stats.gamma.cdf(logs * drawn["shape"], 4).mean()
    want = [stats.poisson.sf(3, mean).mean(), stats.poisson.cdf(4, mean).mean(), later, 1 - later]
    assert_allclose(np.ravel(list(_tails(PRIOR.belief, evidence(log, None)[0]).values())), want, atol=3e-3)


@pytest.mark.slow
def test_a_conflict_and_pms_bring_cautions_and_agreement_does_not(cli, tmp_path):
    with warnings.catch_warnings(action="error"):
        PRIOR.update(watched(4 * (np.arange(1, 9) / 8.5) ** (1 / 1.5)))
    with pytest.warns(UserWarning, match="conflict with the prior: they show less wear"):
        PRIOR.update(watched(np.linspace(0.01, 0.3, 8)))
    maintained(units=1).write_csv(file := tmp_path / "log.csv")
    prior = ["--count-mean", 1, "--shape-mean", 1.5, "--shape-sd", 0.1, "--failure-cost", 1, "--exponent", 2]
    page = tmp_path / "page.html"
    said = cli("decide", file, *prior, "--replacement", 50, "--replacement-cost", 9, "--report", page).err
    for text in (said, page.read_text()):
        assert "4 PMs, which this decision takes to change nothing" in text and "show fewer failures" in text
    assert "what the beliefs expect" in page.read_text()


def test_a_long_timeline_shows_a_stretch_that_can_be_read():
    gaps = np.random.default_rng(0).exponential(np.repeat([1.0, 8.0] * 25, 20))
    ax = jaxrel.plot.timeline(jaxrel.fit(jaxrel.MarkovSwitching(2), Events.from_gaps(gaps), starts=1))
    assert "80 of its 1,000 events" in ax.get_title("left") and len(ax.lines[0].get_xdata()) == 81
    assert np.ptp(ax.get_xlim()) < gaps.sum() / 8


def test_slopes_between_edges_are_those_of_a_smooth_quantity():
    fit = jaxrel.fit(Weibull(), Weibull(2, 100).simulate(0, parts=20_000, until=60))
    shape, scale = fit.params["shape"], fit.params["scale"]
    edges = edges_of_parameters(fit, 0.95).transpose(2, 1, 0)
    slopes = slopes_between_edges(fit, np.array([shape**2 / scale]), edges[0] ** 2 / edges[1], 0.95)
    assert_allclose(slopes[0], [2 * shape / scale, -((shape / scale) ** 2)], rtol=0.01)
