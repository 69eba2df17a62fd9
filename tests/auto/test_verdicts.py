"""Each word that `analyze` can answer with, on data whose right answer is known by construction.

Lives are the evenly spaced quantiles of a law, so they hold no chance at all. Clear words get effects far from any
threshold. A hedged word belongs to a band of evidence, and gets an effect that is worked out to lie in its middle.
"""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import jaxrel
from jaxrel import Lifetimes

pytestmark = pytest.mark.slow

PARTS = 400
SHARES = (np.arange(PARTS) + 0.5) / PARTS
WEAR, PM, CAUSES, UNITS = "Is it wearing out?", "Do the PMs work?", "Is more than one cause", "Do the units differ"
MODEL, RIVALS = "Which model describes the data?", "Would another model change the answer?"


def weibull(shape, shares=SHARES):
    return stats.weibull_min(shape, scale=100).ppf(shares)


def shape_with_deviance(deviance):
    """The Weibull shape that beats a constant hazard by this much: Var(log shape) is 6 / (π² n)."""
    return np.exp(np.sqrt(deviance * 6 / (np.pi**2 * PARTS)))


def answer(found, question):
    return next(each.answer for each in found.findings if each.question.startswith(question))


@pytest.fixture(scope="module")
def lots():
    """One analysis by group, so that each candidate is compiled and run once for all."""
    lives = {
        "rising": weibull(3),
        "falling": weibull(0.5),
        "constant": weibull(1),
        "humped": stats.lognorm(1, scale=100).ppf(SHARES),
        "gain of 4": weibull(shape_with_deviance(4)),
        "gain of 7.5": weibull(shape_with_deviance(7.5)),
        "clusters": np.outer([10, 30, 90, 270], np.linspace(0.95, 1.05, PARTS // 4)).ravel(),
    }
    parts = Lifetimes(np.concatenate(list(lives.values())), columns={"lot": np.repeat(list(lives), PARTS)})
    return jaxrel.analyze(parts, by="lot", seed=0)


def test_yes_for_a_hazard_that_rises_steeply(lots):
    assert answer(lots["rising"], WEAR) == "Yes."


def test_no_for_a_hazard_that_falls_steeply(lots):
    assert answer(lots["falling"], WEAR) == "No."


def test_no_sign_of_it_for_a_constant_hazard(lots):
    assert answer(lots["constant"], WEAR) == answer(lots["constant"], CAUSES) == "No sign of it."


def test_unclear_for_a_hazard_that_rises_and_then_falls(lots):
    assert [answer(lots["humped"], each) for each in (WEAR, MODEL)] == ["Unclear.", "A lognormal life."]


def test_a_candidate_without_a_maximum_is_named_and_does_not_count_as_agreeing(lots):
    (finding,) = (each for each in lots["humped"].findings if each.question == RIVALS)
    assert finding.answer == "The data cannot tell."
    assert finding.text.endswith("might differ: a Weibull life that begins after a threshold.")


def test_no_other_model_comes_near_a_steep_weibull_life(lots):
    assert answer(lots["rising"], RIVALS) == "No."


def test_not_clearly_for_a_gain_above_akaikes_price_of_2_and_below_ours_of_6(lots):
    assert answer(lots["gain of 4"], WEAR) == "Not clearly."


def test_perhaps_for_a_gain_within_3_above_the_price_and_the_rival_could_change_it(lots):
    assert [answer(lots["gain of 7.5"], each) for each in (WEAR, RIVALS)] == ["Perhaps.", "It could."]


def test_none_fits_well_for_four_tight_clusters(lots):
    assert [answer(lots["clusters"], each) for each in (MODEL, RIVALS)] == ["None fits well.", "It could."]


def test_none_when_nothing_has_failed():
    assert answer(jaxrel.analyze(Lifetimes(weibull(3), np.zeros(PARTS, bool)), seed=0), MODEL) == "None."


def test_in_part_when_one_mode_wears_out_and_the_other_does_not():
    lives = np.array([weibull(0.5), np.random.default_rng(0).permutation(weibull(4))])
    found = jaxrel.analyze(Lifetimes(lives.min(axis=0), cause=lives.argmin(axis=0)), seed=0)
    assert [answer(found, each) for each in (WEAR, CAUSES)] == ["In part.", "Yes."]


def test_on_record_yes_for_two_recorded_causes_with_one_law():
    found = jaxrel.analyze(Lifetimes(weibull(3), cause=np.arange(PARTS) % 2), seed=0)
    assert answer(found, CAUSES) == "On record, yes."


def test_hardly_when_the_rival_is_the_same_law_in_another_family():
    """A gamma law of shape 1.5 is within 0.02 of a Weibull law at every age, and its hazard rises too."""
    found = jaxrel.analyze(Lifetimes(stats.gamma(1.5, scale=100).ppf(SHARES)), extra=[jaxrel.Gamma()], seed=0)
    assert found.best.model.name == "gamma"
    assert [answer(found, each) for each in (WEAR, RIVALS)] == ["Yes.", "Hardly."]


@pytest.fixture(scope="module")
def fleets():
    """Each of 12 units has 10 cycles, of 4 failures on average, whose rate rises as age² until a PM renews it.

    In the fleet "unequal", every other unit fails four times as often. The fleet "pair" is two units without PMs.
    """
    generator, rows = np.random.default_rng(0), []
    for unit in range(12):
        for cycle in range(10):
            ages = np.sort(generator.random(generator.poisson((1.6, 6.4)[unit % 2]))) ** (1 / 3)
            rows += [("unequal", unit, cycle + age, "failure") for age in ages] + [("unequal", unit, cycle + 1.0, "pm")]
    for unit in (12, 13):
        rows += [("pair", unit, age, "failure") for age in np.cumsum(generator.exponential(size=30))]
    table = pl.DataFrame(rows, ["fleet", "unit", "age", "event"], orient="row")
    return jaxrel.analyze(jaxrel.read_events(table), by="fleet", seed=0)


def test_probably_when_units_differ_but_the_best_model_has_no_place_for_that(fleets):
    """By group, frailty is never added to a model of PMs, so only the check on its residuals can speak."""
    assert (answer(fleets["unequal"], PM), answer(fleets["unequal"], UNITS)) == ("Yes.", "Probably.")


def test_the_data_cannot_tell_of_pms_that_were_never_done(fleets):
    assert answer(fleets["pair"], PM) == "The data cannot tell."
