"""`analyze` on the fleets of fleets.py, which no model of jaxrel made: its verdicts, its drivers and its plans."""

import os
import sys
import tempfile
from collections import Counter

import fleets
import numpy as np
from harness import figure, run, timed

import jaxrel
from jaxrel.runtime.cache_folder import use_compilation_cache

FIRST, FLEETS = (int(os.environ.get(*each)) for each in (("FIRST", 0), ("FLEETS", 100)))  # the seeds
KINDS = fleets.KINDS | fleets.CONFOUNDED
# Fleets of the other kinds that have an effect often have too few failures to show it, so they have no target.
CLEAR = ("maintained", "follow-ups", "unequal with PMs", "drivers")


def _share(name: str, flags: list[bool], **target: float) -> None:
    figure(name, 100 * float(np.mean(flags)), "%", **target)


def _verdicts(what: str, answers: list[str], true: bool, clear: bool = False) -> None:
    target = {"at_least": 90} if true and clear else {} if true else {"at_most": 10}
    _share(f"  {what}, {'true' if true else 'false'} Yes", [each == "Yes." for each in answers], **target)
    print("    else:", dict(Counter(each for each in answers if each != "Yes.")), flush=True)


def _kept(found: "jaxrel.Analysis") -> list[str]:
    return found.drivers.filter(verdict="kept")["column"].to_list()


def _of_kind(name: str) -> None:
    kind, wear, pm, kept, losses = KINDS[name], [], [], [], []
    today = np.inf if kind.pm_every is None else kind.pm_every[0]
    for seed in range(FIRST, FIRST + FLEETS):
        log = jaxrel.read_events(**fleets.simulate(name, seed).reading())
        found = jaxrel.analyze(log, planned_cost=kind.costs[0], failure_cost=kind.costs[1], workers=1)
        wear.append(found.findings[0].answer)
        pm.append(found.findings[1].answer)
        kept.append(_kept(found))
        interval = today if found.plan is None else float(found.plan.interval)
        losses.append(fleets.true_cost_rate(kind, interval) / fleets.true_cost_rate(kind, today) - 1)
    print(name, flush=True)
    _verdicts("wear", wear, kind.shape > 1, name in CLEAR)
    if kind.pm_every is not None:
        _verdicts("PMs", pm, kind.pm_works > 0, name in CLEAR)
    _share("  plans over 5% worse than today's practice", [not each <= 0.05 for each in losses], at_most=10)
    figure("  their mean saving", -100 * float(np.mean(losses)), "%")
    if kind.drivers:
        _columns(kept)


def _columns(kept: list[list[str]]) -> None:
    for column in ("duty", "maker"):
        _share(f"  {column} kept", [column in each for each in kept], at_least=90)
    _share("  site kept", ["site" in each for each in kept], at_most=10)


def logs() -> None:
    """100 fleets of each kind, or of those that are named"""
    for name in [each for each in KINDS if each in sys.argv] or KINDS:
        _of_kind(name)


def charts() -> None:
    """100 warranty charts of each kind"""
    for name, wears, chart, cover in (
        ("lagged claims", False, fleets.lagged_chart, None),
        ("expired warranty, with its cover given", True, lambda seed: fleets.warranty_chart(seed)[0], 12),
    ):
        parts = (jaxrel.read_lifetimes(chart(seed), layout="nevada", warranty=cover) for seed in range(FLEETS))
        print(name)
        _verdicts("wear", [jaxrel.analyze(each, workers=1).findings[0].answer for each in parts], wears)


def search() -> None:
    """The search alone: with more units, among more columns, and where no column matters"""
    from jaxrel.auto.drivers import KEPT, find_drivers

    def kept(name: str, **changes: int) -> list[list[str]]:
        each = (jaxrel.read_events(**fleets.simulate(name, seed, **changes).reading()) for seed in range(3 * FLEETS))
        return [[driver.column for driver in find_drivers(log, None).those(KEPT)] for log in each]

    for units, innocent in ((120, 0), (150, 7)):
        print(f"drivers, {units} units and {3 + innocent} columns")
        _columns(kept("drivers", units=units, innocent=innocent))
    for name in ("control", "trend", "unequal with PMs"):
        _share(f"{name}, ten innocent columns: any kept", list(map(bool, kept(name, innocent=10))), at_most=10)


def ceiling() -> None:
    """How often the true model, told which columns to test, finds each at the 5% level"""
    found = []
    for seed in range(FIRST, FIRST + FLEETS):
        log = jaxrel.read_events(**fleets.simulate("drivers", seed).reading())
        both, *others = (
            jaxrel.fit(jaxrel.BrownProschan(), log, covariates=terms, effect="hazard", starts=1).loglik
            for terms in (["duty", "maker"], ["maker"], ["duty"])
        )
        found.append(2 * (both - np.array(others)) > [3.841, 5.991])
    for column, flags in zip(("duty", "maker"), np.transpose(found), strict=True):
        _share(column, flags)


def speed() -> None:
    """A later `jaxrel analyze --report` on the drivers fleet with ten columns"""
    import subprocess

    from jaxrel.auto.rivals import Rivals

    reading = fleets.simulate("drivers", 0, innocent=7).reading()
    with tempfile.TemporaryDirectory() as folder:
        reading["source"].write_csv(f"{folder}/orders.csv")
        reading["register"].write_csv(f"{folder}/assets.csv")
        command = [sys.executable, "-m", "jaxrel", "analyze", "orders.csv", "--register", "assets.csv", "--end"]
        command += [str(reading["end"]), "--report", "page.html"]

        def later(*flags: str) -> float:
            settings = {"cwd": folder, "env": os.environ | {"JAXREL_CACHE_DIR": f"{folder}/cache"}}
            return timed(lambda: subprocess.run([*command, *flags], check=True, capture_output=True, **settings), 4)[0]

        whole, plain = later(), later("--columns", "none")

    def checks() -> None:
        rivals = Rivals(jaxrel.read_events(**reading))
        rivals.of_wear(True, ["pm"]), rivals.of_maintenance("pm", ["pm"]), rivals.follow_ups

    figure("with the checks and the search", whole, "s")
    figure("  over the same without either", whole / (plain - timed(checks, 3)[0]), at_most=2)


if __name__ == "__main__":
    use_compilation_cache()
    run(logs, charts, search, ceiling, speed)
