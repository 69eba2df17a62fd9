"""The time to a first answer, over that of a process that imports JAX and jits one addition."""

import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

from harness import figure, run, timed

BARE = "import jax; jax.jit(lambda x: x + 1)(1.0)"
REFERENCE = Path(os.environ.get("JAXREL_REFERENCE_DATA", Path(__file__).parents[2] / "shared/data/public"))
REPORT = "--report {folder}/page.html"
PROSCHAN = f"{REFERENCE / 'proschan.csv'} --unit aircraft --gap hours --by unit"
OF_LIVES = ("weibull", "exponential", "lognormal", "loglogistic", "gamma", "threshold", "under-reporting")
OF_LIVES += ("mixed-population", "competing-modes", "piecewise-weibull")
OF_LOGS = ("power-law", "virtual-age", "markov-switching")
LIVES = ("alloy", "aarset", "bearing_cage", "heat_exchanger", "lfp_ic", "circuit_breakers")
LOGS = ("offroad_engines", "valve_seats", "halfbeak", "amc_ambassador")


class Row(NamedTuple):
    name: str
    command: str  # in which {folder} is the cache's
    at_most: float | None = None


def in_turn(*rows: Row, rounds: int = 3) -> None:
    """Each round starts with an empty cache. The bare process runs among the commands, since a machine's speed
    drifts, and each counts with its median."""
    if not (REFERENCE / "offroad_engines.csv").exists():
        return print("skipped: the reference data are absent; set JAXREL_REFERENCE_DATA")
    compileall.compile_dir(Path(__file__).parents[1] / "jaxrel", quiet=1)  # as installing does

    def seconds(folder: str, *arguments: str) -> float:
        options = {"env": os.environ | {"JAXREL_CACHE_DIR": folder}, "check": True, "capture_output": True}
        return timed(lambda: subprocess.run([sys.executable, *arguments], **options))[0]

    bare: list[float] = []

    def one_round() -> Iterator[float]:
        with tempfile.TemporaryDirectory() as folder:
            for number, row in enumerate(rows):
                if number % 2 == 0 or len(rows) < 4:
                    bare.append(seconds("", "-c", BARE))
                yield seconds(folder, "-m", "jaxrel", *row.command.format(folder=folder).split())

    times = list(map(median, zip(*(list(one_round()) for _ in range(rounds)), strict=True)))
    baseline = median(bare)
    figure("the bare process", baseline, "s")
    for row, time in zip(rows, times, strict=True):
        figure(row.name, time / baseline, at_most=row.at_most)


def on(model: str, name: str, flags: str = "") -> str:
    return f"fit {model} {REFERENCE / name}.csv {flags}"


def fit() -> None:
    """`jaxrel fit` with the default bounds; each file after the first of a model is of another size"""
    in_turn(
        Row("brown-proschan on the engines, first run ever", on("brown-proschan", "offroad_engines"), 6),
        Row("the same again", on("brown-proschan", "offroad_engines"), 2.5),
        Row("then on the valve seats", on("brown-proschan", "valve_seats"), 2.5),
        Row("the valve seats with the first report", on("brown-proschan", "valve_seats", REPORT)),
        Row("then the engines with a report", on("brown-proschan", "offroad_engines", REPORT)),
        Row("weibull on the alloy, first run", on("weibull", "alloy")),
        Row("then the armature bars, with profile bounds", on("weibull", "armature_bars"), 2.5),
        Row("then the shock absorbers, with calibrated bounds", on("weibull", "shock_absorbers"), 2.5),
    )


def others() -> None:
    """Every other model on a first file, and then on files that need other bounds or have other columns"""
    for model in (*OF_LIVES, *OF_LOGS):
        first, *later = LIVES if model in OF_LIVES else LOGS
        later = [name for name in later if (model, name) != ("piecewise-weibull", "heat_exchanger")]  # it is refused
        rows = [Row(f"{model} on {first}, first run", on(model, first))]
        rows += [Row(f"{model}, then on {name}", on(model, name), 2.5) for name in later]
        rows += [Row(f"{model}, the first report", on(model, first, REPORT))]
        in_turn(*rows, Row(f"{model}, then a report on {later[1]}", on(model, later[1], REPORT)))


def select() -> None:
    """`jaxrel select` on the Proschan file by unit"""
    in_turn(Row("first run", f"select {PROSCHAN}"), Row("later runs", f"select {PROSCHAN}"))


def newest() -> None:
    """A first fit with the Python in JAXREL_NEWEST, which has the newest JAX, over the same with this one"""
    if not (other := os.environ.get("JAXREL_NEWEST")) or not REFERENCE.exists():
        return print("skipped: it needs JAXREL_NEWEST, and the reference data")

    def first(python: str, command: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            options = {"env": os.environ | {"JAXREL_CACHE_DIR": folder}, "check": True, "capture_output": True}
            return timed(lambda: subprocess.run([python, "-m", "jaxrel", *command.split()], **options))[0]

    for model in ("brown-proschan", "virtual-age", "markov-switching"):
        rounds = [[first(each, on(model, "offroad_engines")) for each in (sys.executable, other)] for _ in range(3)]
        here, there = map(median, zip(*rounds, strict=True))
        figure(model, there / here, f"({there:.1f} s against {here:.1f} s)", at_most=1.25)


if __name__ == "__main__":
    run(fit, select, others, newest)
