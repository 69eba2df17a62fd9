"""Do bounds hold their level with few failures, and what do they cost? All data are simulated."""

from collections.abc import Callable

import numpy as np
from harness import figure, run, timed

import jaxrel
from jaxrel import Lifetimes, UnderReporting, Weibull

SAMPLES, PARTS, BOOTSTRAP = 1000, 50, 199
TRUTH = Weibull(2.0, 1.0)


def _samples(failures: int, fixed_count: bool, parts: int = PARTS, samples: int = SAMPLES) -> jaxrel.Fit:
    """So many failures, or as many to be expected. As is usual, a sample needs two."""
    life = np.random.default_rng(failures).weibull(2.0, (2 * samples, parts))
    until = np.sort(life)[:, [failures - 1]] if fixed_count else TRUTH.quantile(failures / parts)
    usable = np.flatnonzero(np.sum(life <= until, axis=1) >= 2)[:samples]
    return jaxrel.fit(Weibull(), Lifetimes(np.minimum(life, until)[usable], (life <= until)[usable]), by="group")


def _cover(label: str, fits: jaxrel.Fit, truth: Weibull, method: str, **target: float) -> None:
    b10, asked = truth.quantile(0.1), {"method": method, "replications": BOOTSTRAP}
    quantities: dict[str, tuple[float, Callable]] = {
        "shape": (truth.shape, lambda: fits.confint(parameters="shape", **asked)["shape"].T),
        "B10": (b10, lambda: fits.b_life(10, **asked)[1:]),
        "reliability at B5": (0.95, lambda: fits.reliability(truth.quantile(0.05), **asked)[1:]),
    }
    for name, (value, bounds) in quantities.items():
        lower, upper = np.array(bounds())[:, fits.status == "converged"]
        errors = f"% (lower bound too high {np.mean(lower > value):.1%}, upper too low {np.mean(upper < value):.1%})"
        figure(f"{label}, {method}, {name}", 100 * np.mean((lower <= value) & (value <= upper)), errors, **target)


def few_failures() -> None:
    """95% default bounds from 50 Weibull parts, watched to a fixed end or to a fixed count of failures"""
    for failures in (3, 5, 10, 30):
        for design, fixed_count in (("fixed end", False), ("fixed count", True)):
            _cover(
                f"{failures} failures, {design}",
                _samples(failures, fixed_count),
                TRUTH,
                "auto",
                at_least=92,
                at_most=98,
            )


def choice_of_method() -> None:
    """where the quicker methods begin to hold their level: the rule of auto"""
    for failures in (3, 5, 8, 12, 30, 50, 100):
        fits = _samples(failures, True, parts=max(PARTS, 2 * failures), samples=4 * SAMPLES)
        for method in ("wald", "profile"):
            _cover(f"{failures} failures", fits, TRUTH, method)


def under_reporting() -> None:
    """1,000 parts to age 5; shape 3, scale 10, reporting 0.5"""
    truth = UnderReporting(Weibull(3.0, 10.0), 0.5)
    drawn = truth.simulate(0, parts=1000 * SAMPLES, until=5.0)
    time, failed = drawn.time.reshape(SAMPLES, -1), drawn.failed.reshape(SAMPLES, -1)
    # The failures first, and then the silent parts as one row.
    time = np.sort(time, axis=1)[:, : failed.sum(axis=1).max() + 1]
    count = np.where(time < 5, 1, 0)
    count[:, -1] = 1000 - count.sum(axis=1)
    fits = jaxrel.fit(UnderReporting(), Lifetimes(time, time < 5, count), by="group")
    _cover("under-reporting", fits, truth.lifetime, "wald")
    _cover("under-reporting", fits, truth.lifetime, "auto", at_least=90)


def cost() -> None:
    """bounds on B10 for 10,000 groups of 50 parts with 5 failures, over the time of their fits"""
    data = _samples(5, True, samples=10_000).data
    seconds = timed(lambda: jaxrel.fit(Weibull(), data, by="group"), 3)[0]
    figure("the fits", seconds, "s")
    for method, repeats in (("wald", 2), ("profile", 2), ("calibrated", 1)):
        fits = [jaxrel.fit(Weibull(), data, by="group") for _ in range(repeats)]
        cum_hazard = timed(lambda: fits.pop().b_life(10, method=method, replications=BOOTSTRAP), repeats)[0]  # noqa: B023
        figure(method, cum_hazard / seconds, f"times the fits ({cum_hazard:.2f} s)")


if __name__ == "__main__":
    run(few_failures, choice_of_method, under_reporting, cost)
