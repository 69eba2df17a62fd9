"""Hidden health: its calibration, and its speed beside Numba and R's msm. The fleets are simulated without jaxrel."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
from harness import figure, in_own_process, run, timed

import jaxrel
from jaxrel import Events, HiddenHealth

RATES, WORSENING, MISREADING = np.array([0.05, 0.8]), 0.25, np.array([[0.85, 0.15], [0.2, 0.8]])
INSPECTED = HiddenHealth(generator="progressive", initial=[1, 0], repair="perfect")
CAV = Path(os.environ.get("JAXREL_REFERENCE_DATA", Path(__file__).parents[2] / "shared/data/public")) / "cav.csv"
MSM = """
suppressMessages(library(msm)); cav <- read.csv(commandArgs(TRUE)[1])
free <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0)
onward <- rbind(c(0, .148, 0, .0171), c(0, 0, .202, .081), c(0, 0, 0, .126), 0)
misread <- rbind(c(0, .1, 0, 0), c(.1, 0, .1, 0), c(0, .1, 0, 0), 0)
for (form in list(list(qmatrix = free), list(qmatrix = onward, ematrix = misread))) {
  for (scale in c(200, 1000, 4000)) for (tolerance in c(1e-8, 1e-10)) {
    settings <- list(state ~ time, subject = quote(unit), data = quote(cav), deathexact = 4, hessian = FALSE,
                     method = "BFGS", control = list(fnscale = scale, reltol = tolerance, maxit = 500))
    seconds <- system.time(found <- try(do.call(msm, c(settings, form)), silent = TRUE))[["elapsed"]]
    if (!inherits(found, "try-error")) cat(length(form), seconds, sprintf("%.6f", found$minus2loglik), "\\n")
  }
}
"""


def inspected_unit(generator: np.random.Generator, until: float, wear_shape: float = 1.0, state: int = 0) -> tuple:
    """A unit wears after a gamma time, is read about once a unit of time, and is renewed when it fails. Returns its
    gaps, its grades (-1 for a failure), and its last state."""

    def wears() -> float:
        return generator.gamma(wear_shape, 1 / (WORSENING * wear_shape))

    ages, grades, age, visit = [], [], 0.0, generator.uniform(0.5, 1.5)
    worn_at = -1.0 if state else wears()
    while age < until:
        state = int(age >= worn_at)
        fails, stop = age + generator.exponential(1 / RATES[state]), min(visit, until)
        if not state and worn_at < min(fails, stop):
            age = worn_at
            continue
        ages.append(age := min(fails, stop))
        if fails < stop:
            grades.append(-1)
            worn_at = age + wears()
        else:
            grades.append(int(generator.random() < MISREADING[state, 1]))
            visit = age + generator.uniform(0.5, 1.5)
    return np.diff(ages, prepend=0.0).tolist(), grades, state


def inspected_fleets(fleets: int, units: int, generator: np.random.Generator, wear_shape: float = 1.0) -> tuple:
    gaps, grades, states = zip(*(inspected_unit(generator, 10, wear_shape) for _ in range(fleets * units)), strict=True)
    columns = {"fleet": np.arange(fleets).repeat(units)}
    return Events.from_gaps(list(gaps), grades=list(grades), columns=columns), np.array(states)


def bursty_gaps(units: int, failures: int, generator: np.random.Generator) -> np.ndarray:
    """Rates of 1 and 10; the states are left at the rates 0.1 and 0.5."""
    rates, leaving = np.array([1.0, 10.0]), np.array([0.1, 0.5])
    gaps, state = np.zeros((units, failures)), generator.integers(2, size=units)
    for n in range(failures):
        waiting = np.arange(units)
        while len(waiting):
            total = (rates + leaving)[state[waiting]]
            gaps[waiting, n] += generator.exponential(1 / total)
            waiting = waiting[generator.random(len(waiting)) * total < leaving[state[waiting]]]
            state[waiting] ^= 1
    return gaps


def coverage() -> None:
    """95% bounds at the default method, on 400 fleets of 40 inspected units, and on 400 lone units of 300 failures"""
    generator = np.random.default_rng(0)
    inspected = jaxrel.fit(INSPECTED, inspected_fleets(400, 40, generator)[0], by="fleet")
    truth = {"rate[0]": RATES[0], "rate[1]": RATES[1], "generator[0,1]": WORSENING, "misreading[1,0]": MISREADING[1, 0]}
    bursty = jaxrel.fit(HiddenHealth(), Events.from_gaps(bursty_gaps(400, 300, generator)), by="unit")
    own = {"rate[0]": 1, "rate[1]": 10, "generator[0,1]": 0.1, "generator[1,0]": 0.5}
    for title, fits, values in (("inspected", inspected, truth), ("in bursts", bursty, own)):
        limits = fits._limits(0.95, "auto", np.isin(fits.labels, list(values)))
        figure(f"{title}: converged", 100 * np.mean(fits.status == "converged"), "%", at_least=99)
        for label, value in values.items():
            lower, upper = limits[:, fits.labels.index(label)].T
            figure(f"{title}, {label}", 100 * np.mean((lower <= value) & (value <= upper)), "%", 92, 98)


def probabilities() -> None:
    """each unit's chance of being worn, and its 90% range of life, from its own fleet's fit; 8,000 units"""
    cases = [("fleets of 400", 400, 1.0), ("fleets of 40", 40, 1.0), ("wear after a gamma time of shape 3", 40, 3.0)]
    for title, units, shape in cases:
        generator = np.random.default_rng(1)
        log, states = inspected_fleets(8000 // units, units, generator, shape)
        table = jaxrel.fit(INSPECTED, log, by="fleet").health()
        truth, chance = states[table["unit"].cast(int).to_numpy()], table["state[1]"].to_numpy()
        bands, target = np.digitize(chance, [0.05, 0.15, 0.4, 0.7, 0.9]), 5.0 if shape == 1 else None
        errors = [
            abs(truth[bands == n].mean() - chance[bands == n].mean()) for n in range(6) if np.sum(bands == n) > 200
        ]
        figure(f"{title}: largest error in a band of chances", 100 * max(errors), "points", at_most=target)
        if shape == 1:
            gaps, grades, _ = zip(*(inspected_unit(generator, 60, state=each) for each in truth), strict=True)
            lives = np.array([np.cumsum(own)[read.index(-1)] for own, read in zip(gaps, grades, strict=True)])
            held = (table["lower"].to_numpy() <= lives) & (lives <= table["upper"].to_numpy())
            figure("ranges of the remaining life hold", 100 * held.mean(), "%", 86, 95)


def forecasts() -> None:
    """90% ranges for the failures of 40 inspected units over 3 more units of time, in 200 fleets"""
    generator = np.random.default_rng(2)
    log, states = inspected_fleets(200, 40, generator)
    actual = np.reshape([inspected_unit(generator, 3, state=each)[1].count(-1) for each in states], (200, 40)).sum(1)
    fits = jaxrel.fit(INSPECTED, log, by="fleet")
    actual, ahead = actual[np.array(fits.groups, int)], fits.forecast(3.0, refits=100)
    figure("ranges hold", 100 * np.mean((ahead.lower <= actual) & (actual <= ahead.upper)), "%", 86, 95)
    figure("expected over actual", ahead.expected.sum() / actual.sum())


def level() -> None:
    """the test of the number of states at 5%, on 600 units of 100 failures"""
    generator = np.random.default_rng(3)
    settings = {"by": "unit", "model": HiddenHealth, "replications": 99, "max_states": 2}
    steady = jaxrel.select_states(Events.from_gaps(generator.exponential(1, (600, 100))), **settings)
    figure("one state is taken for two", 100 * np.mean(steady.states > 1), "%", 3, 7)
    bursty = jaxrel.select_states(Events.from_gaps(bursty_gaps(100, 100, generator)), **settings)
    figure("two are found, in 100 units", 100 * np.mean(bursty.states == 2), "%")


def speed() -> None:
    """10,000 two-state units of 100 failures, one by one"""
    from health_peers import squarem

    gaps, generator = bursty_gaps(10_000, 100, np.random.default_rng(4)), np.random.default_rng(0)
    log, draws = Events.from_gaps(gaps), np.vstack([np.zeros(4), generator.uniform(-1, 1, (23, 4))])
    first = timed(lambda: jaxrel.fit(HiddenHealth(), log, by="unit"))[0]
    seconds, fits = timed(lambda: jaxrel.fit(HiddenHealth(), log, by="unit"), 3)
    best = np.fmax(squarem(gaps, draws, 1e-8), fits.loglik)
    share = np.mean(fits.loglik >= best - 1e-3)
    figure("jaxrel", seconds, f"s ({first:.1f} s with compilation)")
    figure("within 0.001 of the best maximum known", 100 * share, "%", at_least=99)
    peers = {starts: timed(lambda: squarem(gaps, draws[:starts], 1e-8), 2) for starts in (1, 2, 3, 4, 6, 8, 12)}  # noqa: B023
    figure("ratio to Numba from all of jaxrel's 12 starts", peers[12][0] / seconds, at_least=2)
    fewest = next((n for n, (_, theirs) in peers.items() if np.mean(theirs >= best - 1e-3) >= share), 12)
    figure(f"ratio to Numba from {fewest}, the fewest that do as well", peers[fewest][0] / seconds, at_least=2)


def heart_transplants() -> None:
    """the pooled fits of cav.csv, once compiled; msm gets its quickest settings that reach the maximum"""
    if not CAV.exists() or not shutil.which("Rscript"):
        return print("skipped: it needs cav.csv in JAXREL_REFERENCE_DATA, and R with msm")
    lines = subprocess.run(["Rscript", "-e", MSM, CAV], capture_output=True, text=True, check=True).stdout.splitlines()
    theirs, log = np.loadtxt(lines), jaxrel.read_events(CAV, grade="state", codes={"4": "failure"})
    neighbours = [[0, None, 0], [None, 0, None], [0, None, 0]]
    forms = {"exact": neighbours, "adjacent": "progressive"}
    for form, (misreading, generator) in enumerate(forms.items(), 1):
        model = HiddenHealth(3, generator=generator, misreading=misreading, initial=[1, 0, 0])
        seconds, found = timed(lambda: jaxrel.fit(model, log), 7)  # noqa: B023
        peer = theirs[(theirs[:, 0] == form) & (np.abs(theirs[:, 2] / 2 + found.loglik) < 1e-3), 1].min()
        figure(
            f"{misreading} grades: ratio to msm", peer / seconds, f"({seconds:.3f} s against {peer:.2f} s)", at_least=10
        )


def one_fit(units: int, failures: int) -> dict:
    log = Events.from_gaps(bursty_gaps(units, failures, np.random.default_rng(5)))
    jaxrel.fit(HiddenHealth(), log)
    seconds, found = timed(lambda: jaxrel.fit(HiddenHealth(), log))
    return {"seconds": seconds, "status": found.status}


def scale() -> None:
    """one fit of 300,000 failures, and of 3,000,000"""
    small, large = (in_own_process(one_fit, units, 100) for units in (3_000, 30_000))
    figure("ratio of times", large["seconds"] / small["seconds"], f"({large['seconds']:.1f} s)", at_most=13)
    figure(
        "further memory", (large["gb"] - small["gb"]) / 2.7e6 * 1e9, f"bytes a failure ({large['gb']:.2f} GB in all)"
    )


if __name__ == "__main__":
    run(scale, speed, heart_transplants, coverage, probabilities, forecasts, level)
