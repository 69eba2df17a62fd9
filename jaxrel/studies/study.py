"""Simulation studies: how an estimator behaves when the truth is known."""

import functools
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor

import jax
import numpy as np
import polars as pl

from ..arrays import Numbers
from ..data import Data, Events
from ..errors import InputError, check_choice, check_level
from ..fitting.problem import Problem
from ..inference.bootstrap import check_replications
from ..inference.bounds import METHODS
from ..inference.replication import Sources, stream_of
from ..models.base.model import Model
from ..models.base.plans import Plan
from ..results.fit import check_host_call, named_models, on_the_host
from ..results.saving.identity import checkpoint_in, fingerprint
from ..runtime.jobs import Arrays, Job, Progress, Resources, run_jobs
from .batch import Protocol, Quantity, Sums, add_batch, columns, run_batch

Argument = Numbers | Data | str | None
Design = Mapping[str, Argument]  # the arguments of `simulate`
MOST_IN_BATCH, KEPT_PIECES = 8192, 16


def _grid(designs: Design | Sequence[Design]) -> list[Design]:
    def options(name: str, value: Argument) -> Sequence:
        if name == "pm_times" and not (isinstance(value, list) and any(map(np.ndim, value))):
            return [value]  # a list of numbers is one calendar
        return value if isinstance(value, list | range) else [value]

    if isinstance(designs, Mapping):
        choices = itertools.product(*itertools.starmap(options, designs.items()))
        designs = [dict(zip(designs, choice, strict=True)) for choice in choices]
    if not (isinstance(designs, Sequence) and designs and all(isinstance(design, Mapping) for design in designs)):
        raise InputError('designs must be a dict such as {"parts": [15, 30]}, or a list of one or more dicts')
    return [dict(design) for design in designs]


def _as_reported(truth: Model, hidden: bool) -> Model:
    """The truth with every parameter at its full shape, and hidden causes in the order in which fits report them."""
    with jax.enable_x64(True):
        return on_the_host(truth.completed().maxima().in_order() if hidden else truth.completed())


def _set_up(truth: Model, models: dict[str, Model], design: Design) -> tuple[Model, dict[str, Model], Plan]:
    """The truth and the models as they stand for one design, and its plan."""
    if not isinstance(like := design.get("like"), Data):
        plan = truth.plan(**design)
    elif len(design) > 1:
        raise InputError("give either like or a design, not both")
    else:
        truth, met = truth.meet(like)
        plan = truth.design_like(met)
        models = {name: each.meet(like)[0] if each.describe().columns else each for name, each in models.items()}
    for name, model in models.items():
        if model.describe().covariates not in (None, truth.describe().covariates):
            raise InputError(
                f"{name} needs a truth with the same covariates; give a coefficient of 0 to those without an effect"
            )
    # One at a time, because mapping over a dict would sort it.
    return truth, {name: on_the_host(model) for name, model in models.items()}, plan


def _sources(truth: Model, design: Design, plan: Plan) -> Sources:
    problem, like = Problem.of(truth), design.get("like")
    values, plans = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (problem.given(on_the_host(truth)), plan))
    stream = stream_of(fingerprint(sorted(design.items())))
    return Sources(problem, values, plans, np.array([stream]), like.resolution if isinstance(like, Data) else None)


def _jobs(key: int, protocol: Protocol, sources: Sources, replications: int, resources: Resources) -> Iterator[Job]:
    share = replications if replications < 256 else -(-replications // resources.slots)
    if resources.store:  # pieces that an interrupt can afford to lose, and that any number of workers will find again
        simulated = protocol.interval in ("auto", "calibrated", "bootstrap")
        share = max(-(-replications // KEPT_PIECES), 8 if simulated else 128)
    size = resources.chunk or min(sources.batch, MOST_IN_BATCH, share)
    for start in range(0, replications, size):
        numbers = range(start, min(start + size, replications))
        yield Job(f"{key}-{start}", len(numbers), run_batch, functools.partial(tuple, (protocol, sources, numbers)))


def _table(design: Design, models: Sequence[str], total: Arrays, replications: int) -> Iterator[pl.DataFrame]:
    for n, name in enumerate(models):
        heads = {key: _described(value) for key, value in design.items()} | {"model": name}
        measures = columns(Sums(*total[f"sums{n}"]), total[f"truth{n}"], replications)
        yield pl.DataFrame(heads | {"parameter": total[f"labels{n}"]} | measures).filter(total[f"shown{n}"])


def _described(value: Argument) -> Argument:
    if isinstance(value, Data):
        return f"{value.size:,} {'units' if isinstance(value, Events) else 'rows'}"
    return value if np.asarray(value).ndim == 0 else str(np.asarray(value).tolist())


def study(
    truth: Model,
    designs: Design | Sequence[Design],
    models: Model | Sequence[Model] | Mapping[str, Model] | None = None,
    *,
    replications: int = 1000,
    interval: str | None = "wald",
    level: float = 0.95,
    bootstrap: int = 199,
    quantities: Mapping[str, Quantity] | None = None,
    starts: int | None = None,
    from_truth: bool = False,
    seed: int = 0,
    dtype: str = "float64",
    workers: int | None = None,
    executor: Executor | None = None,
    chunk: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: Progress | None = None,
) -> pl.DataFrame:
    """Simulate from a known truth, fit, and measure bias, spread and coverage.

    Failed fits are counted and left out; so are missing intervals, from `coverage`.

    Args:
        truth: A filled model.
        designs: A list of arguments of `truth.simulate` (`like` too), or one dict whose list values form a grid.
        models: What to fit; by default the truth with its parameters free.
        replications: The data sets for each design.
        interval: A method of `confint`, or None.
        level: Of the intervals.
        bootstrap: Their replications, if they need any.
        quantities: By name, functions of `params` to study too.
        starts: For each fit.
        from_truth: Whether fits start at the truth.
        seed: Of the simulation.
        dtype: As for `fit`.
        workers: As for `fit`.
        executor: As for `fit`.
        chunk: The most replications held at a time. The result does not depend on it.
        checkpoint: As for `fit`.
        progress: As for `fit`.

    Returns:
        A row for each design, model and parameter. Columns ending in `_mcse` are Monte Carlo errors.
    """
    check_host_call("study", truth)
    truth.require_filled()
    check_replications(replications, seed)
    check_level(level)
    check_choice("interval", interval, (None, *METHODS))
    candidates = named_models("study", truth.freed() if models is None else models)
    grid, quantities = _grid(designs), dict(quantities or {})
    options = (starts, from_truth, interval, level, bootstrap, seed, dtype)
    identity = (truth, candidates, grid, list(quantities), replications, chunk, options)
    store = checkpoint_in(checkpoint, identity, (truth, candidates, quantities))
    resources = Resources(workers, executor, chunk, dtype, progress, store)

    jobs: list[tuple[int, Job]] = []
    for position, design in enumerate(grid):
        source, fitted, plan = _set_up(truth, candidates, design)
        hidden = plan.recorded is None or not np.any(plan.recorded)
        protocol = Protocol(_as_reported(source, hidden), fitted, quantities, *options)
        batches = _jobs(position, protocol, _sources(source, design, plan), replications, resources)
        jobs += [(position, job) for job in batches]
    totals: list[Arrays] = [{} for _ in grid]
    for finished, batch in run_jobs([job for _, job in jobs], resources):
        position = jobs[finished][0]
        totals[position] = add_batch(totals[position], batch)
    tables = (_table(design, list(candidates), total, replications) for design, total in zip(grid, totals, strict=True))
    return pl.concat(itertools.chain(*tables), how="diagonal_relaxed")
