"""`jaxrel check-gpu`: the same simulated fleets on an accelerator and on the CPU."""

import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError, check_count
from .options import Output, Seed, gathered
from .terminal import say

if TYPE_CHECKING:
    from ..data import Data
    from ..models.base.model import Model
    from ..results.result import Fit
    from ..runtime.devices import Target

AGREEING = 0.995  # rounding can send one start in many to another maximum


def _fleets(units: int, seed: int) -> Iterator[tuple["Model", "Data", str]]:
    import jaxrel

    wear = {"shape": 2.0, "scale": 1.0}
    chain, maintained, reported = jaxrel.MarkovSwitching(), jaxrel.BrownProschan(), jaxrel.UnderReporting()
    truth = chain.holding(rate=[0.1, 0.01], transition=[[0.9, 0.1], [0.1, 0.9]], initial=[0.5, 0.5])
    yield chain, truth.simulate(seed, units=units, failures=100), "unit"
    log = maintained.holding(perfect_pm=0.5, **wear).simulate(seed, units=units, pms=20, failures_per_pm=5)
    yield maintained, log, "unit"
    parts = reported.holding(reporting=0.5, **wear).simulate(seed, parts=100 * units, until=2.0)
    assert isinstance(parts, jaxrel.Lifetimes)
    yield reported, jaxrel.Lifetimes(parts.time.reshape(units, -1), parts.failed.reshape(units, -1)), "group"


def _timed(where: "Target", model: "Model", data: "Data", by: str) -> tuple["Fit", float, float]:
    """The fit with its standard errors; and the seconds of a first run, which compiles, and of a second."""
    import jax

    import jaxrel

    from ..runtime.devices import targeting

    marks = [time.perf_counter()]
    with targeting(where), jax.default_device(where.devices[0]):
        for _ in range(2):
            (fit := jaxrel.fit(model, data, by=by)).stderr  # noqa: B018
            marks.append(time.perf_counter())
    return fit, marks[1] - marks[0], marks[2] - marks[1]


def _agreeing(ours: "Fit", theirs: "Fit") -> float:
    import numpy as np

    same = (ours.status == theirs.status) & np.isclose(ours.loglik, theirs.loglik, rtol=0, atol=1e-3, equal_nan=True)
    errors = np.isclose(ours._errors.stderr, theirs._errors.stderr, rtol=0.01, atol=0, equal_nan=True)
    return float(np.mean(same & errors.all(axis=1)))


@gathered
def check_gpu(
    units: Annotated[int, typer.Option(help="Groups to simulate for each model.")] = 10_000,
    seed: Seed = 0,
    *,
    output: Output,
) -> None:
    """Fit simulated fleets on the GPU and the CPU, time both, and exit with 1 if the answers differ."""
    import jax
    import polars as pl

    from ..runtime.devices import target, target_of

    output.check()
    check_count("--units", units)
    if not (card := target()).accelerator:
        raise InputError("JAX finds no GPU. Install jaxrel with its extra, as in pip install '.[cuda]'")
    host, rows = target_of(jax.devices("cpu")[0]), []
    for model, data, by in _fleets(units, seed):
        say(f"Fitting {model.name} ...")
        (ours, first, seconds), (theirs, _, on_cpu) = (_timed(where, model, data, by) for where in (card, host))
        times = {"gpu_first_seconds": first, "gpu_seconds": seconds, "cpu_seconds": on_cpu, "ratio": on_cpu / seconds}
        rows.append({"model": model.name, "path": max(ours.path), "share_agreeing": _agreeing(ours, theirs)} | times)
    table, kind = pl.DataFrame(rows), card.devices[0].device_kind
    output.table(table, "checks", f"{units:,} simulated groups, on {len(card.devices)} × {kind}:", device=kind)
    if (table["share_agreeing"] < AGREEING).any():
        say("The answers differ.")
        raise typer.Exit(1)
