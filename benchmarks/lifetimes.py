"""Weibull and under-reporting fits of simulated groups, against NumPy and the libraries."""

import warnings
from typing import Any

import numpy as np
from harness import figure, in_own_process, run, timed

import jaxrel

GROUPS, LIVES, COMPARED = 10_000, 100, 60


def _lives(reporting: float) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    life = 2.7 * generator.weibull(3, (GROUPS, LIVES))
    until = generator.uniform(2, 6, (GROUPS, LIVES))
    failed = (life <= until) & (generator.random(life.shape) < reporting)
    return np.where(failed, life, until), failed


def _against_surpyval(model: Any, reporting: float) -> None:
    """SurPyval always works out standard errors, so jaxrel does too."""
    import surpyval

    time, failed = _lives(reporting)

    def peer(group: int) -> list[float]:
        with warnings.catch_warnings(action="ignore"):
            found = surpyval.Weibull.fit(time[group], (~failed[group]).astype(int), lfp=reporting < 1)
        return [found.beta, found.alpha, *([found.lfp_p] if reporting < 1 else [])]

    def ours() -> jaxrel.Fit:
        fits = jaxrel.fit(model, jaxrel.Lifetimes(time, failed), by="group")
        assert fits.stderr
        return fits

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
    from compiled_peers import weibull_in_numpy

    time, failed = _lives(1.0)
    peer, theirs = timed(lambda: weibull_in_numpy(time, failed), 7)
    seconds, fits = timed(lambda: jaxrel.fit(jaxrel.Weibull(), jaxrel.Lifetimes(time, failed), by="group"), 7)
    figure("ratio to NumPy", peer / seconds, f"({seconds:.3f} s against {peer:.3f} s)", at_least=1)
    figure("largest relative difference", np.max(np.abs(np.divide(theirs, [*fits.params.values()]) - 1)), at_most=1e-6)
    _against_surpyval(jaxrel.Weibull(), 1.0)


def single() -> None:
    """one Weibull fit with standard errors, against the Rust `survival` package"""
    import survival

    for size in (100, 100_000):
        time, failed = (each.ravel()[:size] for each in _lives(1.0))
        table = {"time": time, "status": failed.astype(int)}
        peer, theirs = timed(lambda: survival.survreg("Surv(time, status) ~ 1", table), 7)  # noqa: B023

        def ours() -> tuple:
            fit = jaxrel.fit(jaxrel.Weibull(), jaxrel.Lifetimes(time, failed))  # noqa: B023
            return fit.params["shape"], fit.stderr

        seconds, (shape, _) = timed(ours, 7)
        figure(f"{size:,} lives: ratio", peer / seconds, f"({1e3 * seconds:.2f} ms against {1e3 * peer:.2f} ms)")
        figure("relative difference in the shape", abs(shape * np.ravel(theirs.scale)[0] - 1), at_most=1e-6)


def output() -> None:
    """the notes and the JSON of 10,000 groups, with standard errors known, over the time of their fits"""
    from markov_peers import true_model

    from jaxrel.cli.records import fit_json

    lives, log = jaxrel.Lifetimes(*_lives(1.0)), true_model().simulate(0, units=GROUPS, failures=LIVES)
    for model, data in ((jaxrel.Weibull(), lives), (jaxrel.MarkovSwitching(), log)):
        fits = [timed(lambda: jaxrel.fit(model, data, by="unit")) for _ in range(3)]  # noqa: B023
        seconds, errors = min(each for each, _ in fits), min(timed(lambda f=f: f.stderr)[0] for _, f in fits)
        cum_hazard = min(timed(lambda fit=fit: fit_json(fit, 0.95, "wald"))[0] for _, fit in fits)
        figure(model.name, cum_hazard / seconds, f"(and the standard errors {errors / seconds:.2f})", at_most=1)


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
    run(weibull, single, output, under_reporting, pooled)
