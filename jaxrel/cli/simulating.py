"""`jaxrel simulate`, `jaxrel study` and `jaxrel demo`."""

import itertools
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jaxrel

from ..errors import InputError, check_choice
from ..io.output import delimited, write_table
from .models import ModelName, Structure, candidate
from .options import Level, Output, Replications, Seed, as_flag, flag, gathered, given_flags, numbers, pair
from .running import Resuming, Running
from .terminal import say

LONG_STUDY = 200  # replications from which a study keeps a checkpoint unasked
TESTS = {name: f"{name.removesuffix('s')}_test" for name in ("pm", "repair", "independence", "populations", "trend")}


@dataclass
class Design:
    """In a study, a list such as 25,50,100 makes a grid."""

    units: str | None = flag("Repairable units.", metavar="N")
    parts: str | None = flag("Parts that fail once.", metavar="N")
    failures: str | None = flag("Failures of each unit.", metavar="N")
    until: str | None = flag("The age to which each is watched.", metavar="T")
    pms: str | None = flag("PMs of each unit, with --failures-per-pm.", metavar="N")
    failures_per_pm: str | None = flag("Failures before each PM.", metavar="N")
    pm_times: str | None = flag("A calendar of PMs, with --until.", metavar="T,...")
    batch_size: str | None = flag("Parts in a batch, with --shared (default 5).", metavar="N")
    recorded: str | None = flag("The share of failures whose cause is recorded.", metavar="SHARE")

    def grid(self) -> dict[str, list]:
        grid = {}
        for name, text in given_flags(vars(self)).items():
            values = numbers(as_flag(name), f"[{text}]")
            if name == "pm_times":
                values = [tuple(values)]
            elif name not in ("until", "recorded"):  # the rest are counts
                values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
            grid[name] = values
        return grid


def filled(model: str, structure: Structure) -> "jaxrel.Model":
    truth = structure.build(model)
    try:
        truth.require_filled()
    except InputError as error:
        raise InputError(f"{str(error).split(';')[0]}; give each true value with --fix NAME=VALUE") from None
    return truth


def _truths(model: str, structure: Structure, vary: list[str]) -> dict[str, "jaxrel.Model"]:
    """One for each combination of the values in --vary."""
    axes = [[f"{key}={each.strip()}" for each in text.split(",")] for key, text in (pair("vary", v) for v in vary)]
    return {
        ", ".join(fixed): filled(model, replace(structure, fix=[*(structure.fix or []), *fixed]))
        for fixed in itertools.product(*axes)
    }


@gathered
def simulate(
    model: ModelName,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write here in place of stdout.")] = None,
    seed: Seed = 0,
    *,
    structure: Structure,
    design: Design,
) -> None:
    """Write simulated data that `jaxrel fit` reads. Give every parameter with --fix."""
    Output(out=out).check()
    truth, grid = filled(model, structure), design.grid()
    for name in (name for name, values in grid.items() if len(values) > 1):
        raise InputError(f"--{name} takes one value here; lists are for `jaxrel study`")
    frame = truth.simulate(seed, **{name: values[0] for name, values in grid.items()}).to_frame()
    frame = frame.rename({"batch": structure.shared}) if structure.shared else frame
    say(f"Simulated {frame.height:,} rows from {truth}.")
    if out is None:
        print(delimited(frame), end="")
    else:
        write_table(frame, out)


@gathered
def study(
    model: ModelName,
    fit: Annotated[
        list[str] | None, typer.Option(metavar="MODEL", help="A model to fit, written as for compare. Repeatable.")
    ] = None,
    replications: Replications = 1000,
    interval: Annotated[str, typer.Option(help="As for fit, or none.")] = "wald",
    level: Level = 0.95,
    starts: Annotated[int | None, typer.Option(help="Starting points for each fit.")] = None,
    from_truth: Annotated[bool, typer.Option("--from-truth", help="Start each fit at the truth.")] = False,
    seed: Seed = 0,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME=V,...", help="True values of a parameter, for a grid. Repeatable.")
    ] = None,
    quantity: Annotated[
        list[str] | None, typer.Option(help="'b_life(10)', 'reliability(500)' or mean, to study too. Repeatable.")
    ] = None,
    test: Annotated[
        list[str] | None, typer.Option(help=f"Measure the size or power of: {', '.join(TESTS)}. Repeatable.")
    ] = None,
    *,
    structure: Structure,
    design: Design,
    output: Output,
    running: Running,
    resuming: Resuming,
) -> None:
    """Measure bias, spread and coverage by simulation. Give the truth with --fix; lists in the design make a grid."""
    output.check()
    truths, grid = _truths(model, structure, vary or []), design.grid()
    truth = next(iter(truths.values()))
    for name in test or []:
        check_choice("--test", name, tuple(TESTS))
    tests = {name: getattr(jaxrel, TESTS[name]) for name in test or []}
    models = {text: candidate(text) for text in fit} if fit else None
    settings: dict = {"replications": replications, "interval": None if interval == "none" else interval}
    settings |= {"level": level, "starts": starts, "from_truth": from_truth, "seed": seed, "quantities": quantity}
    long = replications >= LONG_STUDY
    with resuming.folder(long, (truths, models), grid, settings, test, running.dtype, running.chunk) as checkpoint:
        with running.options("simulating and fitting") as options:
            table = jaxrel.study(
                truths if vary else truth, grid, models, tests=tests, checkpoint=checkpoint, **settings, **options
            )
        heading = f"{replications:,} simulated data sets for each design, from {truth.name if vary else truth}"
        heading += "" if interval == "none" else f"; coverage is of {interval} bounds (--interval)"
        output.table(table, "rows", heading, model=truth.name)


@gathered
def demo(
    units: Annotated[int, typer.Option(help="Units to simulate.")] = 10_000,
    failures: Annotated[int, typer.Option(help="Failures of each.")] = 100,
    seed: Seed = 0,
    *,
    running: Running,
) -> None:
    """Simulate a fleet with two hidden causes of failure, fit every unit, and show what was found and how fast."""
    from ..results.summary import Cell, Grid, as_text, findings

    law = jaxrel.Exponential().holding(rate=[0.1, 0.01])
    truth = jaxrel.MarkovSwitching(2, law, [[0.1, 0.9], [0.9, 0.1]], [0.5, 0.5])
    seconds = []
    with running.options("fitting") as options:
        fleet = truth.simulate(seed, units=units, failures=failures)
        for _ in range(2):
            began = time.perf_counter()
            fits = jaxrel.fit(jaxrel.MarkovSwitching(), fleet, by="unit", **options)
            seconds.append(time.perf_counter() - began)
    print(f"Simulated {units:,} units of {failures:,} failures each, with two causes that nobody recorded.")
    print(*findings(fits), end="\n\n")
    table = fits.to_frame(stderr=False).filter(status="converged")
    true = {"rate[0]": 0.1, "rate[1]": 0.01, "transition[0,0]": 0.1, "transition[1,1]": 0.1}
    rows: list[list[Cell]] = []
    for name, value in true.items() if table.height else ():
        rows.append([name, value, *np.quantile(table[name], [0.5, 0.05, 0.95])])
    print(as_text(Grid("", ["parameter", "truth", "median", "5% of units", "95% of units"], rows)))
    print(
        f"\n{units:,} fits took {seconds[1]:.2f} s: {units / seconds[1]:,.0f} a second "
        f"({seconds[0]:.1f} s the first time, with compilation)."
    )
