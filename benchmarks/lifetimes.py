"""Weibull and under-reporting fits of simulated groups, against SurPyval."""

import warnings
from typing import Any

import numpy as np
from harness import figure, in_own_process, run, timed

import jaxrel

GROUPS, LIVES, COMPARED = 10_000, 100, 60


def _against_surpyval(model: Any, reporting: float) -> None:
    import surpyval

    generator = np.random.default_rng(0)
    life = 2.7 * generator.weibull(3, (GROUPS, LIVES))
    until = generator.uniform(2, 6, (GROUPS, LIVES))
    failed = (life <= until) & (generator.random(life.shape) < reporting)
    time = np.where(failed, life, until)

    def peer(group: int) -> list[float]:
        with warnings.catch_warnings(action="ignore"):
            found = surpyval.Weibull.fit(time[group], (~failed[group]).astype(int), lfp=reporting < 1)
        return [found.beta, found.alpha, *([found.lfp_p] if reporting < 1 else [])]

    def ours() -> jaxrel.Fit:
        return jaxrel.fit(model, jaxrel.Lifetimes(time, failed), by="group")

    first, fits = timed(ours)
    seconds = timed(ours, 3)[0]
    peer(0)
    peer_seconds, theirs = timed(lambda: np.array([peer(group) for group in range(COMPARED)]))
    figure(f"SurPyval, from {COMPARED} groups", peer_seconds * GROUPS / COMPARED, "s")
    figure("jaxrel", seconds, f"s ({first:.1f} s with compilation)")
    figure("ratio", peer_seconds * GROUPS / COMPARED / seconds, at_least=1000)
    estimates = np.column_stack(list(fits.params.values()))[:COMPARED]
    figure("largest relative difference in an estimate", np.max(np.abs(theirs / estimates - 1)), at_most=1e-3)
    figure("share converged", np.mean(fits.status == "converged"))


def weibull() -> None:
    """10,000 groups of 100 censored lives"""
    _against_surpyval(jaxrel.Weibull(), 1.0)


def under_reporting() -> None:
    """the same with half the failures unreported"""
    _against_surpyval(jaxrel.UnderReporting(), 0.5)


def pooled_fit(name: str) -> dict:
    generator = np.random.default_rng(0)
    time = 2.7 * generator.weibull(3, 10_000_000)
    failed = (time < 4) & (generator.random(len(time)) < (1 if name == "Weibull" else 0.5))
    time[~failed] = 4
    seconds, fit = timed(lambda: jaxrel.fit(getattr(jaxrel, name)(), jaxrel.Lifetimes(time, failed)))
    return {"seconds": seconds, "z": float((fit.params["shape"] - 3) / fit.stderr["shape"])}


def pooled() -> None:
    """one fit of 10 million rows, with standard errors"""
    for name in ("Weibull", "UnderReporting"):
        found = in_own_process(pooled_fit, name)
        figure(f"{name}: peak memory", found["gb"], f"GB ({found['seconds']:.0f} s)", at_most=2)
        figure("standard errors from the true shape", abs(found["z"]), at_most=4)


if __name__ == "__main__":
    run(weibull, under_reporting, pooled)
