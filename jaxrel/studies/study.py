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
from ..inference.bootstrap import check_replications
from ..inference.bounds import METHODS
from ..inference.replication import Sources, planned, stream_of
from ..models.base.model import Model
from ..models.base.plans import Plan
from ..results.fit import named_models, on_the_host
from ..results.saving.identity import checkpoint_in, fingerprint
from ..runtime.jobs import Arrays, Job, Progress, Resources, run_jobs
from . import rejections
from .batch import Protocol, Sums, add_batch, columns, run_batch
from .derived import Derived, named_quantities

Argument = Numbers | Data | str | None
Design = Mapping[str, Argument]  # the arguments of `simulate`
Models = Model | Sequence[Model] | Mapping[str, Model]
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


def _named_designs(designs: Design | Sequence[Design] | Mapping[str, Design]) -> list[tuple[dict[str, str], Design]]:
    """Each design, with the column that names it if it has a name."""
    if isinstance(designs, Mapping) and designs and all(isinstance(each, Mapping) for each in designs.values()):
        return [({"design": str(name)}, design) for name, each in designs.items() for design in _grid(each)]  # type: ignore[arg-type]
    return [({}, design) for design in _grid(designs)]  # type: ignore[arg-type]


def as_reported(truth: Model, plan: Plan) -> Model:
    """The truth with every parameter at its full shape, and hidden causes in the order in which fits report them."""
    hidden = plan.recorded is None or not np.any(plan.recorded)
    with jax.enable_x64(True):
        return on_the_host(truth.completed().maxima().in_order() if hidden else truth.completed())


def _set_up(truth: Model, models: dict[str, Model], design: Design) -> tuple[Model, dict[str, Model], Plan]:
    """The truth and the models as they stand for one design, and its plan."""
    truth, plan = planned(truth, design)
    if isinstance(like := design.get("like"), Data):
        models = {name: each.meet(like)[0] if each.describe().columns else each for name, each in models.items()}
    for name, model in models.items():
        if model.describe().covariates not in (None, truth.describe().covariates):
            raise InputError(
                f"{name} needs a truth with the same covariates; give a coefficient of 0 to those without an effect"
            )
    # One at a time, because mapping over a dict would sort it.
    return truth, {name: on_the_host(model) for name, model in models.items()}, plan


def _sources(truth: Model, design: Design, plan: Plan) -> Sources:
    like, stream = design.get("like"), stream_of(fingerprint(sorted(design.items())))
    return Sources.of(on_the_host(truth), plan, stream, like.resolution if isinstance(like, Data) else None)


def _jobs(key: int, protocol: Protocol, sources: Sources, replications: int, resources: Resources) -> Iterator[Job]:
    share = replications if replications < 256 else -(-replications // resources.slots)
    if resources.store:  # pieces that an interrupt can afford to lose, and that any number of workers will find again
        simulated = protocol.interval in ("auto", "calibrated", "bootstrap") or bool(protocol.tests)
        share = max(-(-replications // KEPT_PIECES), 8 if simulated else 128)
    size = resources.chunk or min(sources.batch, MOST_IN_BATCH, share)
    for start in range(0, replications, size):
        numbers = range(start, min(start + size, replications))
        yield Job(f"{key}-{start}", len(numbers), run_batch, functools.partial(tuple, (protocol, sources, numbers)))


def _table(heads: dict[str, Argument], protocol: Protocol, total: Arrays, replications: int) -> Iterator[pl.DataFrame]:
    def test_rows(place: int | str, model: str | None) -> Iterator[pl.DataFrame]:
        for k, name in enumerate(protocol.tests):
            if (key := f"sums{place}_{k}") in total:
                answered, rejected = total[key].tolist()
                if not answered and (reason := str(total[f"reason{k}"][0])) and model is None:
                    raise InputError(f"the test {name!r} refused every data set: {reason}")
                measures = rejections.columns(answered, rejected, replications)
                yield pl.DataFrame([heads | {"model": model, "parameter": name} | measures])

    for n, name in enumerate(protocol.models):
        measures = columns(Sums(*total[f"sums{n}"]), total[f"truth{n}"], replications)
        yield pl.DataFrame(heads | {"model": name, "parameter": total[f"labels{n}"]} | measures).filter(
            total[f"shown{n}"]
        )
        yield from test_rows(n, name)
    yield from test_rows("", None)


def _described(value: Argument) -> Argument:
    if isinstance(value, Data):
        return f"{value.size:,} {'units' if isinstance(value, Events) else 'rows'}"
    return value if np.asarray(value).ndim == 0 else str(np.asarray(value).tolist())


def study(
    truth: Models,
    designs: Design | Sequence[Design] | Mapping[str, Design],
    models: Models | None = None,
    *,
    replications: int = 1000,
    interval: str | None = "wald",
    level: float = 0.95,
    bootstrap: int = 199,
    quantities: Sequence[str] | Mapping[str, Derived] | None = None,
    tests: Mapping[str, rejections.Test] | None = None,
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
    """Simulate from a known truth, fit, and measure bias, spread and coverage, and the size or power of tests.

    Failed fits are counted and left out; so are missing intervals, from `coverage`.

    Args:
        truth: A filled model; or several, as a list or a dict by name.
        designs: A list of arguments of `truth.simulate` (`like` too), or one dict whose list values form a grid;
            or a dict of such dicts by name.
        models: What to fit; by default each truth with its parameters free.
        replications: The data sets for each design.
        interval: A method of `confint`, or None.
        level: Of the intervals. Tests reject at a p-value of 1 - level or less.
        bootstrap: Their replications, if they need any.
        quantities: To study too: a list of "b_life(10)", "reliability(500)" or "mean"; or, by name, such texts, or
            functions of `params` or of the model.
        tests: By name, functions that return p-values or a `TestResult`. Each gets a fit with a group for each
            replication; or one data set at a time, if its first argument is called `data` or `log`.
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
        A row for each truth, design, model, and parameter, quantity or test.
        Columns ending in `_mcse` are Monte Carlo errors.
    """
    truths = named_models("study", truth)
    for each in truths.values():
        each.require_filled()
        if each.broadcasts and any(np.ndim(value) for value in each.values().values()):
            raise InputError("a truth is one model, and a study takes no arrays of laws; give several truths as a list")
    check_replications(replications, seed)
    check_level(level)
    check_choice("interval", interval, (None, *METHODS))
    candidates = None if models is None else named_models("study", models)
    grid, derived, tests = _named_designs(designs), named_quantities(quantities), rejections.named_tests(tests)
    options = (starts, from_truth, interval, level, bootstrap, seed, dtype)
    texts = [(name, each if isinstance(each, str) else None) for name, each in derived.items()]
    identity = (list(truths.items()), candidates, grid, texts, list(tests), replications, chunk, options)
    store = checkpoint_in(checkpoint, identity, (truths, candidates, derived, tests))
    resources = Resources(workers, executor, chunk, dtype, progress, store)

    cells: list[tuple[dict[str, Argument], Protocol]] = []
    jobs: list[tuple[int, Job]] = []
    for (name, each), (title, design) in itertools.product(truths.items(), grid):
        source, fitted, plan = _set_up(each, candidates or named_models("study", each.freed()), design)
        protocol = Protocol(as_reported(source, plan), fitted, derived, tests, *options)
        batches = _jobs(len(cells), protocol, _sources(source, design, plan), replications, resources)
        jobs += [(len(cells), job) for job in batches]
        heads: dict[str, Argument] = {} if isinstance(truth, Model) else {"true_model": str(name)}
        cells.append((heads | title | {key: _described(value) for key, value in design.items()}, protocol))
    totals: list[Arrays] = [{} for _ in cells]
    for finished, batch in run_jobs([job for _, job in jobs], resources):
        position = jobs[finished][0]
        totals[position] = add_batch(totals[position], batch)
    tables = (_table(*cell, total, replications) for cell, total in zip(cells, totals, strict=True))
    return pl.concat(itertools.chain(*tables), how="diagonal_relaxed")
