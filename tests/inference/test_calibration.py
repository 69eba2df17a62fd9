"""Quick, seeded versions of `make calibration` and `make tables`."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel
from jaxrel import BrownProschan, Events, Exponential, MarkovSwitching, UnderReporting, Weibull

pytestmark = [pytest.mark.usefixtures("optimised"), pytest.mark.slow]
PUBLISHED = Path(__file__).parents[2] / "benchmarks" / "published"
CHAIN = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.1, 0.9], [0.9, 0.1]], [0.0, 1.0])
SAMPLES = 1500
QUICK = {"replications": 19, "enough": 2}


def plausible_size(p_values):
    """With 1,500 samples, the band is 2.7 Monte Carlo errors wide on each side."""
    return len(p_values) == SAMPLES and np.isfinite(p_values).all() and 0.035 <= np.mean(p_values <= 0.05) <= 0.065


def test_state_count_holds_its_level_and_the_published_test_does_not():
    data = MarkovSwitching(1, Exponential(0.1), [[1.0]], [1.0]).simulate(0, units=SAMPLES, failures=32)
    options = {"by": "unit", "max_states": 2, "starts": 6}
    assert plausible_size(jaxrel.select_states(data, replications=19, **options).tests[2].p_value)
    assert np.mean(jaxrel.select_states(data, method="wald", **options).states > 1) > 0.15
    for method in ("bootstrap", "bic"):
        assert (
            np.mean(
                jaxrel.select_states(
                    CHAIN.simulate(0, units=200, failures=32), method=method, replications=19, **options
                ).states
                == 2
            )
            > 0.6
        )


def test_independence_holds_its_level_and_has_power():
    mixture = MarkovSwitching(2, CHAIN.lifetime, "independent", [0.5, 0.5])
    null, other = (
        jaxrel.fit(MarkovSwitching(), truth.simulate(0, units=units, failures=32), by="unit", starts=6)
        for truth, units in ((mixture, SAMPLES), (CHAIN, 200))
    )
    assert plausible_size(jaxrel.independence_test(null, **QUICK).p_value)
    assert np.mean(jaxrel.independence_test(other, **QUICK).p_value <= 0.05) > 0.5
    wald, (first, second) = jaxrel.independence_test(null, method="wald"), (2, 4)
    variance = (
        null.covariance[:, first, first] + null.covariance[:, second, second] - 2 * null.covariance[:, first, second]
    )
    made = np.isfinite(wald.statistic)
    assert made.sum() > 50
    assert_allclose(wald.statistic[made], (np.diff(null.params["transition"][made, :, 0])[:, 0] ** 2 / variance[made]))


def pm_fits(data):
    return jaxrel.fit(BrownProschan(), data, by="unit", starts=2)


def test_pm_tests_hold_their_level_and_have_power():
    never, always = (
        pm_fits(BrownProschan(Weibull(2.0, 1.0), chance).simulate(0, units=SAMPLES, pms=7, failures_per_pm=15))
        for chance in (0.0, 1.0)
    )
    for null, holds, fails in (("useless", never, always), ("perfect", always, never)):
        test = jaxrel.pm_test(holds, null, **QUICK)
        assert plausible_size(test.p_value) and np.mean(test.statistic == 0) > 0.9
        assert 0.45 < test.p_value.mean() < 0.7  # 0.59 for an exact test that stops early; 1 with the ties unbroken
        assert np.mean(jaxrel.pm_test(fails._some(np.arange(200), "unit"), null, **QUICK).p_value <= 0.05) > 0.8
    plain = jaxrel.pm_test(always._some(np.arange(200), "unit"), "perfect", break_ties=False, **QUICK)
    assert_allclose(plain.statistic, test.statistic[:200])
    assert_allclose(plain.p_value, np.where(test.statistic > 0, test.p_value, 1.0)[:200])


def test_every_history_of_useless_pm_has_a_fit():
    # In a few of these EM drives perfect_pm below 1e-150 before Newton's method takes over.
    data = BrownProschan(Weibull(2.0, 1.0), 0.0).simulate(7, units=2000, pms=7, failures_per_pm=15)
    assert set(jaxrel.fit(BrownProschan(), data, by="unit", starts=1).status) == {"converged"}


def test_a_pm_that_helps_without_renewing_is_noticed():
    # On the clock of expected failures, the first wait after each PM is three times as long as the rest.
    waits = np.random.default_rng(0).exponential(size=(200, 8, 15))
    waits[:, 1:, 0] *= 3
    gaps = np.diff(np.sqrt(waits.reshape(200, -1).cumsum(axis=1)), prepend=0.0).reshape(200, 8, 15)
    gaps = np.pad(gaps, [(0, 0), (0, 0), (0, 1)]).reshape(200, -1)[:, :-1]
    test = jaxrel.pm_test(pm_fits(Events.from_gaps(gaps, events=((["failure"] * 15 + ["pm"]) * 8)[:-1])), **QUICK)
    assert np.mean(test.p_value[test.statistic == 0] <= 0.05) > 0.15


@pytest.mark.parametrize(
    ("truth", "design", "model", "row", "columns", "replications"),
    [
        (
            CHAIN,
            {"failures": 50},
            MarkovSwitching(initial=CHAIN.initial),
            {"table": 1, "failures": 50},
            {"rate[0]": "rate1", "rate[1]": "rate2", "transition[0,0]": "stay1", "transition[1,1]": "stay2"},
            100,
        ),
        (
            BrownProschan(Weibull(2.0, 1.0), 0.5),
            {"pms": 20, "failures_per_pm": 5},
            BrownProschan(),
            {"table": 1, "pms": 20},
            {"shape": "shape", "scale": "scale", "perfect_pm": "perfect_pm"},
            1000,
        ),
        (
            UnderReporting(Weibull(3.0, 0.05 ** (-1 / 3)), 0.2),
            {"parts": 1000, "until": 5.0},
            UnderReporting(),
            {"table": 3, "true_reporting": 0.2},
            {"shape": "shape", "reporting": "reporting"},
            100,
        ),
    ],
    ids=["markov-switching", "brown-proschan", "under-reporting"],
)
def test_profile_intervals_cover_and_printed_means_reproduce(truth, design, model, row, columns, replications):
    table = jaxrel.study(truth, design, model, replications=128, interval="profile", from_truth=True)
    printed = pl.read_csv(PUBLISHED / f"study_{truth.name.replace('-', '_')}.csv", infer_schema_length=None).filter(
        **row
    )
    for label, column in columns.items():
        ours = table.row(by_predicate=pl.col("parameter") == label, named=True)
        assert ours["intervals"] == 128 and stats.binomtest(round(128 * ours["coverage"]), 128, 0.95).pvalue > 0.005
        assert abs(ours["mean"] - printed[column].item()) < 3 * ours["sd"] * np.sqrt(1 / 128 + 1 / replications)
