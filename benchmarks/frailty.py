"""Frailty on simulated fleets: its cost; and, for `make calibration`, its tests, its bounds and the cautions."""

import tracemalloc

import numpy as np
import polars as pl
from harness import figure, in_own_process, run, timed

import jaxrel
from jaxrel import BrownProschan, Exponential, Frailty, MarkovSwitching, PowerLaw, VirtualAge, Weibull
from jaxrel.data.kinds import END
from jaxrel.inference.diagnostics import UNITS_DIFFER

CALENDAR = {"pm_times": list(range(100, 1000, 100)), "until": 1000}
ROUNDS = 10
IDLE_PM = BrownProschan(Weibull(1.5, 200), 0.0)
PERSISTENT = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.8, 0.2], [0.2, 0.8]], [0.5, 0.5])


def poisson_fleet(units: int) -> tuple[jaxrel.Events, np.ndarray]:
    """With a power law of shape 1.5 and scale 200 to age 1,000 or so, and factors of variance 0.5."""
    generator = np.random.default_rng(units)
    factor, end = generator.gamma(2, 0.5, units), generator.uniform(800, 1200, units)
    rows = generator.poisson(factor * (end / 200) ** 1.5) + 1
    offsets, unit = np.append(0, np.cumsum(rows)), np.repeat(np.arange(units), rows)
    share, kind = generator.random(len(unit)), np.full(len(unit), jaxrel.FAILURE, np.int8)
    share[offsets[1:] - 1], kind[offsets[1:] - 1] = 1 - 1e-9, END
    ages = end[unit] * (np.sort(unit + share) - unit) ** (1 / 1.5)
    gap = np.diff(ages, prepend=0.0)
    gap[offsets[:-1]] = ages[offsets[:-1]]
    return jaxrel.Events(gap, kind, offsets), factor


def traced_peak(units: int) -> dict:
    log = poisson_fleet(units)[0]
    jaxrel.fit(Frailty(PowerLaw()), log.take(np.arange(50)))
    tracemalloc.start()  # this fit is all NumPy, which reports to it
    jaxrel.fit(Frailty(PowerLaw()), log)
    return {"bytes": tracemalloc.get_traced_memory()[1] / log.rows}


def pooled() -> None:
    """one power law for 100,000 units, with standard errors"""
    log = poisson_fleet(100_000)[0]
    plain, frail = (timed(lambda m=m: jaxrel.fit(m, log).stderr, 5)[0] for m in (PowerLaw(), Frailty(PowerLaw())))
    figure(f"time with frailty ({frail:.2f} s) over that without ({plain:.2f} s)", frail / plain, at_most=3)
    fit = jaxrel.fit(Frailty(PowerLaw()), log)
    figure(
        "standard errors from the true variance", abs(fit.params["variance"] - 0.5) / fit.stderr["variance"], at_most=4
    )
    small, large = (in_own_process(traced_peak, units)["bytes"] for units in (100_000, 1_000_000))
    figure(f"peak bytes a row at a million units ({large:.0f}) over those at 100,000", large / small, at_most=1.2)


def fleets(truth: jaxrel.Model, count: int, units: int = 12, seed: int = 0, **design: object) -> jaxrel.Events:
    frame = truth.simulate(seed, units=units * count, **design).to_frame()
    return jaxrel.read_events(frame.with_columns(fleet=pl.col("unit").cast(int) // units))


def cautions() -> None:
    """how often a plain fit to 12 units says that they differ, or that there is a trend, in 1,000 fleets"""
    working, partly, ends = (
        BrownProschan(Weibull(2.5, 120), 0.6),
        VirtualAge(Weibull(2.5, 150), 0.3, 0.6),
        {"until": 1000},
    )
    for name, model, truth, design, least in (
        ("Brown-Proschan, PMs that do nothing", BrownProschan(), IDLE_PM, CALENDAR, 90),
        ("Brown-Proschan, PMs that work", BrownProschan(), working, CALENDAR, None),
        ("power law", PowerLaw(), PowerLaw(1.5, 200), ends, 90),
        ("virtual age", VirtualAge(), partly, CALENDAR, None),
        ("Markov switching, a constant rate", MarkovSwitching(), PowerLaw(1.0, 50), ends, None),
        ("Markov switching, two causes", MarkovSwitching(), PERSISTENT, ends, None),
    ):
        for variance, bounds in ((0.5, {"at_least": least}), (0.0, {"at_most": 7})):
            notes = jaxrel.fit(model, fleets(Frailty(truth, variance), 1000, **design), by="fleet").notes
            figure(
                f"{name}, variance {variance}", 100 * np.mean([UNITS_DIFFER in each for each in notes]), "%", **bounds
            )
    for name, truth, units, design, most in (
        ("two causes", PERSISTENT, 12, ends, 7),
        ("two causes, one unit of 100 gaps", PERSISTENT, 1, {"failures": 100}, 7),
        ("shape 1.5", PowerLaw(1.5, 200), 12, ends, None),
        ("shape 2, one unit of 100 gaps", PowerLaw(2.0, 200), 1, {"failures": 100}, None),
    ):
        notes = jaxrel.fit(MarkovSwitching(), fleets(truth, 1000, units, **design), by="fleet").notes
        figure(
            f"a trend, under {name}",
            100 * np.mean(["often with age" in " ".join(each) for each in notes]),
            "%",
            at_most=most,
        )


def _rejections(model: jaxrel.Model, seed: int) -> float:
    fits = jaxrel.fit(model, fleets(Frailty(IDLE_PM, 0.5), 100, seed=seed, **CALENDAR), by="fleet")
    return 100 * np.mean(jaxrel.pm_test(fits, replications=19, enough=1, seed=seed).p_value <= 0.05)


def level() -> None:
    """how often `pm_test` rejects at 5%, for 12 units of variance 0.5 whose PMs do nothing; 100 fleets a round"""
    rounds = []
    for seed in range(ROUNDS):
        rounds.append(_rejections(Frailty(BrownProschan()), seed))
        print(f"round {seed}: {rounds[-1]:g}%", flush=True)
    figure("with frailty", np.mean(rounds), f"% of {100 * ROUNDS:,}", at_least=3.5, at_most=6.5)
    figure("without", _rejections(BrownProschan(), 0), "% of 100")


def coverage() -> None:
    """of the default 95% intervals, for fleets of 12 units of variance 0.5, and for 30 batches of 5 parts"""
    for truth, design, count in (
        (Frailty(PowerLaw(1.5, 200), 0.5), {"units": 12, "until": 1000}, 4000),
        (Frailty(Weibull(2, 100), 0.5, "batch"), {"parts": 150, "until": 120}, 2000),
    ):
        table = jaxrel.study(truth, design, replications=count, interval="auto")
        for name, share in table.select("parameter", "coverage").rows():
            figure(f"{truth.describe().title}, {name}", 100 * share, "%", at_least=92, at_most=98)


def own_factors() -> None:
    """coverage of each unit's own 95% interval, in 200 fleets of 12"""
    log, factor = poisson_fleet(12 * 200)
    held = []
    for units in np.arange(log.size).reshape(-1, 12):
        table = jaxrel.fit(Frailty(PowerLaw()), log.take(units)).factors()
        true = factor[table["unit"].cast(int).to_numpy()]
        held.append((table["lower"].to_numpy() <= true) & (true <= table["upper"].to_numpy()))
    figure("each unit's own factor", 100 * np.mean(held), "%", at_least=92, at_most=98)


if __name__ == "__main__":
    run(pooled, cautions, level, coverage, own_factors)
