"""`analyze`: how often it names the kind of a simulated fleet; and its time and memory on the public files."""

import resource

import jax
import numpy as np
import polars as pl
from frailty import PERSISTENT, fleets
from harness import figure, run
from start_up import REFERENCE, REPORT, Row, in_turn

import jaxrel
from jaxrel import BrownProschan, Frailty, PowerLaw, VirtualAge, Weibull

FLEETS = 100
TO_AGE, CALENDAR = {"until": 1000}, {"pm_times": list(range(100, 1000, 100)), "until": 1000}
PARTS = {  # by the flags that name the kind: a truth, and the age to which 400 parts are watched
    "exponential": (jaxrel.Exponential(0.01), 120),
    "weibull": (Weibull(2, 100), 110),
    "lognormal": (jaxrel.LogNormal(4, 0.8), 300),
    "threshold": (jaxrel.Threshold(Weibull(1.6, 60), 50), 200),
    "mixed-population": (jaxrel.MixedPopulation(2, Weibull([2.5, 4], [20, 200]), [0.3, 0.7]), 250),
    "competing-modes": (jaxrel.CompetingModes(Weibull([1.2, 3.5], [300, 150])), 180),
}
UNITS = {  # likewise, for 24 units
    "power-law --fix shape=1": (PowerLaw(1, 90), TO_AGE),
    "power-law": (PowerLaw(2, 300), TO_AGE),
    "power-law --frailty": (Frailty(PowerLaw(1.5, 170), 0.5), TO_AGE),
    "markov-switching": (PERSISTENT, {"until": 800}),
    "brown-proschan": (BrownProschan(Weibull(2.5, 150), 0.6), CALENDAR),
    "virtual-age --fix repair_effect=0": (VirtualAge(Weibull(3, 150), 0.0, 0.5), CALENDAR),
}


def _named(kind: str, data: jaxrel.Events | jaxrel.Lifetimes, by: str) -> None:
    table = jaxrel.analyze(data, by=by).table
    chosen, truth = (t.unique("group", keep="first").sort("group") for t in (table, table.filter(flags=kind)))
    failures = np.sum(data.failed if isinstance(data, jaxrel.Lifetimes) else data.failures) / FLEETS
    figure(f"{kind} ({failures:.0f} failures): named", 100 * (chosen["flags"] == kind).mean(), "%", at_least=85)
    figure("  with more parameters", 100 * (chosen["df"] > truth["df"]).mean(), "%", at_most=10)
    print("  else:", dict(chosen.filter(pl.col("flags") != kind)["flags"].value_counts().rows()), flush=True)


def parts() -> None:
    """100 simulated fleets of each kind of part"""
    for kind, (truth, until) in PARTS.items():
        lives = truth.simulate(0, parts=400 * FLEETS, until=until)
        time, failed, cause = jax.tree.map(lambda v: v.reshape(FLEETS, -1), (lives.time, lives.failed, lives.cause))
        _named(kind, jaxrel.Lifetimes(time, failed, cause=cause), "group")


def units() -> None:
    """and of each kind of repairable unit"""
    for kind, (truth, design) in UNITS.items():
        _named(kind, fleets(truth, FLEETS, 24, **design), "fleet")


def speed() -> None:
    """`jaxrel analyze` with a horizon and a report, over a process that imports JAX and jits one addition"""
    engines = f"analyze {REFERENCE}/offroad_engines.csv {REPORT} --horizon 5000 --planned-cost 1 --failure-cost 5"
    in_turn(Row("the engines with costs, first run", engines, 30), Row("again", engines, 8))
    nodes = f"analyze {REFERENCE}/lanl_fleet.csv {REPORT} --horizon 5000"
    in_turn(Row("the 2,048 computer nodes, first run", nodes, 50), Row("again", nodes), rounds=1)
    figure("peak memory", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6, "GB", at_most=2)


if __name__ == "__main__":
    run(parts, units, speed)
