"""Do tests hold their level, and do intervals cover? All data are simulated; this takes under an hour.

A Monte Carlo test is as exact with 39 bootstrap replications as with 999; fewer only cost a little power.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from harness import figure, run

import jaxrel
from jaxrel import BrownProschan, Exponential, MarkovSwitching, UnderReporting, Weibull

REPLICATIONS, FOR_POWER, BOOTSTRAP = 2000, 300, 39
QUICKLY = {"replications": BOOTSTRAP, "enough": 3}  # three as large as the statistic rule out p <= 0.05
CENTRAL = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.1, 0.9], [0.9, 0.1]], [0.0, 1.0])


def _rejections(name: str, p_values: np.ndarray, null: bool, published: bool = False) -> None:
    made = ~np.isnan(p_values)
    bounds = {"at_least": 3.5, "at_most": 6.5} if null and not published else {}
    figure(
        f"{name}: {'size' if null else 'power'}",
        100 * np.mean(p_values[made] <= 0.05),
        f"% of {made.sum():,}",
        **bounds,
    )


def _size_and_power(null: Any, other: Any, design: dict, tests: Callable[[jaxrel.Events], dict], label: str) -> None:
    for truth, count in ((null, REPLICATIONS), (other, FOR_POWER)):
        for name, p_values in tests(truth.simulate(1, units=count, **design)).items():
            _rejections(f"{label}, {name}", p_values, truth is null, published=name == "wald")


def state_count() -> None:
    """one cause against two; power at rates 0.1 and 0.01 with staying 0.1"""

    def tests(data: jaxrel.Events) -> dict:
        options: dict[str, Any] = {"by": "unit", "max_states": 2, "replications": BOOTSTRAP}
        return {
            method: jaxrel.select_states(data, method=method, **options).tests[2].p_value
            for method in ("bootstrap", "wald")
        }

    for failures in (25, 100):
        one = MarkovSwitching(1, Exponential(0.1), [[1.0]], [1.0])
        _size_and_power(one, CENTRAL, {"failures": failures}, tests, f"{failures} failures")


def independence() -> None:
    """an even mixture of rates 0.1 and 0.01 against a chain; power at staying 0.1"""

    def tests(data: jaxrel.Events) -> dict:
        fits = jaxrel.fit(MarkovSwitching(), data, by="unit")
        return {
            method: jaxrel.independence_test(fits, method=method, **QUICKLY).p_value for method in ("bootstrap", "wald")
        }

    for failures in (25, 100):
        mixture = MarkovSwitching(2, CENTRAL.lifetime, "independent", [0.5, 0.5])
        _size_and_power(mixture, CENTRAL, {"failures": failures}, tests, f"{failures} failures")


def _pm_test(label: str, null: str, data: jaxrel.Events, holds: bool) -> None:
    test = jaxrel.pm_test(jaxrel.fit(BrownProschan(), data, by="unit"), null, **QUICKLY)
    _rejections(f"{label}, PM is {null}", test.p_value, holds)
    # Breaking ties changes no other p-value.
    figure("  with break_ties=False", 100 * np.mean((test.p_value <= 0.05) & (test.statistic > 0)), "%")
    figure("  samples whose statistic is 0", 100 * np.mean(test.statistic == 0), "%")


def _spread_pms(failures: int, chance: float, units: int) -> jaxrel.Events:
    counts = np.diff(np.round(np.linspace(0, failures, 22))).astype(int)
    events = np.array([word for count in counts for word in ["failure"] * count + ["pm"]][:-1])
    design = jaxrel.Events.from_gaps(np.tile(events == "failure", (units, 1)), events=events)
    return BrownProschan(Weibull(2.0, 1.0), chance).simulate(1, like=design)


def _pm_after_failures(null: str, chance: float) -> None:
    for failures in (25, 100):
        for p, units in ((chance, REPLICATIONS), (0.5, FOR_POWER)):
            _pm_test(f"{failures} failures", null, _spread_pms(failures, p, units), holds=p == chance)


def pm_useless() -> None:
    """20 PMs, each after an even share of the failures as in the paper; shape 2; power at perfect_pm 0.5"""
    _pm_after_failures("useless", 0.0)


def pm_perfect() -> None:
    """the same design"""
    _pm_after_failures("perfect", 1.0)


def pm_calendar() -> None:
    """20 PMs on a calendar, with as many failures as stated to be expected; shape 2; power at perfect_pm 0.5"""
    for failures in (25, 100):
        for p, nulls in ((0.0, ["useless"]), (1.0, ["perfect"]), (0.5, ["useless", "perfect"])):
            # Period i starts at age k with chance p (1 - p)^k, or (1 - p)^i if k = i, and expects 2k + 1 failures.
            expected = sum(1 + 2 * sum((1 - p) ** k for k in range(1, i + 1)) for i in range(21))
            truth, holds = BrownProschan(Weibull(2.0, (expected / failures) ** 0.5), p), p != 0.5
            data = truth.simulate(
                1, units=REPLICATIONS if holds else FOR_POWER, pm_times=np.arange(1.0, 21), until=21.0
            )
            for null in nulls:
                _pm_test(f"{failures} failures", null, data, holds)


def coverage() -> None:
    """95% intervals at the papers' central designs; profile intervals are the recommended ones"""
    cases = [
        (CENTRAL, {"failures": 50}, ["rate[0]", "rate[1]", "transition[0,0]", "transition[1,1]"]),
        (BrownProschan(Weibull(2.0, 1.0), 0.5), {"pms": 20, "failures_per_pm": 5}, ["shape", "scale", "perfect_pm"]),
        (
            UnderReporting(Weibull(3.0, 0.05 ** (-1 / 3)), 0.5),
            {"parts": 1000, "until": 5.0},
            ["shape", "scale", "reporting"],
        ),
    ]
    for method in ("profile", "wald", "bootstrap"):
        for truth, design, labels in cases:
            starts = 1 if method == "bootstrap" else None
            table = jaxrel.study(truth, design, replications=REPLICATIONS, interval=method, bootstrap=79, starts=starts)
            bounds = {"at_least": 93.0, "at_most": 97.0} if method == "profile" else {}
            for row in table.filter(pl.col("parameter").is_in(labels)).iter_rows(named=True):
                name = f"{truth.name}, {method}, {row['parameter']}"
                figure(name, 100 * row["coverage"], f"% of {row['intervals']:,} intervals", **bounds)


def reporting() -> None:
    """shares 0.3 and 0.7, reporting 0.2 and 0.8; 1,000 parts watched to age 5"""
    truth = UnderReporting(Weibull(3.0, np.array([0.05, 0.1]) ** (-1 / 3)), [0.2, 0.8], [0.3, 0.7])
    table = jaxrel.study(truth, {"parts": 1000, "until": 5.0}, replications=REPLICATIONS, interval=None, starts=1)
    for row in table.filter(pl.col("parameter").str.starts_with("reporting")).iter_rows(named=True):
        figure(
            f"{row['parameter']}: mean",
            row["mean"],
            f"(bias {row['bias']:.4f}, Monte Carlo error {row['bias_mcse']:.4f})",
        )


def piece_count() -> None:
    """how often the default splits a true Weibull sample (shape 1.5), complete or with 40% censored at random"""
    generator = np.random.default_rng(1)
    for size, count in ((50, 1000), (500, 400)):
        for censored in (False, True):
            life, until = (
                generator.weibull(1.5, (count, size)) * scale for scale in (1.0, 1.31 if censored else np.inf)
            )
            fits = jaxrel.fit(
                jaxrel.PiecewiseWeibull(), jaxrel.Lifetimes(np.minimum(life, until), life <= until), by="group"
            )
            split = np.isfinite(fits.params["change_points"]).any(axis=1)
            figure(
                f"{size} lives, {'censored' if censored else 'complete'}",
                100 * split.mean(),
                f"% of {count:,}",
                at_most=8,
            )


if __name__ == "__main__":
    run(state_count, independence, pm_useless, pm_perfect, pm_calendar, coverage, reporting, piece_count)
