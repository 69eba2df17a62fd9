"""`fit`: validate, group, schedule, and hand back NumPy with names."""

import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TypeVar

import jax
import numpy as np

from ..bayes.pooling import pool_groups
from ..data import Data, Lifetimes
from ..data.groups import Groups, group_by, mode_by_mode
from ..data.table import evolve
from ..errors import InputError
from ..fitting.fleet import fit_groups
from ..fitting.problem import Problem, Settings
from ..inference.fitted import Fitted
from ..models.base.model import Model
from ..models.base.precision import under_transformation
from ..models.wrappers.regression import regressed
from ..runtime.jobs import Progress, Resources
from .pooled import PooledFit
from .result import Fit
from .saving.identity import checkpoint_in

T = TypeVar("T")


def check_host_call(name: str, *models: object) -> None:
    if under_transformation():
        raise InputError(f"{name} runs on the host and cannot be traced; under jit, vmap or grad use jaxrel.estimate")
    for model in models:
        if not isinstance(model, Model):
            hint = f": write {model.__name__}()" if isinstance(model, type) else ""
            raise InputError(f"expected a model such as jaxrel.Weibull(), not {model!r}{hint}")


def named_models(caller: str, models: Model | Iterable[Model] | Mapping[str, Model]) -> dict[str, Model]:
    """From one model, several, or a dict: each under its name, or its full description where two share a name."""
    given = models.values() if isinstance(models, Mapping) else models
    listed: list = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise InputError("give at least one model")
    check_host_call(caller, *listed)
    if isinstance(models, Mapping):
        return dict(models)
    names = [model.name for model in listed]
    names = [name if names.count(name) == 1 else repr(model) for name, model in zip(names, listed, strict=True)]
    # Models can still print alike, if they differ past the sixth digit or not at all.
    names = [name + f" #{names[:n].count(name) + 1}" * (name in names[:n]) for n, name in enumerate(names)]
    return dict(zip(names, listed, strict=True))


def on_the_host(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float) if isinstance(leaf, jax.Array) else leaf, tree)


def met_and_grouped(
    model: Model, data: Data, by: str | None, covariates: str | Sequence[str] | None, effect: str
) -> tuple[Model, Data, Groups, np.ndarray | None]:
    """The model and the data once they have met, and the groups with their names."""
    if effect != "time" and not covariates:
        raise InputError("effect= (--effect) goes with covariates= (--covariates); a Regression has its own")
    model = on_the_host(regressed(model, covariates, effect) if covariates else model)
    if isinstance(data, Data):
        data = evolve(data, labels=data.labels.using(by, *model.describe().columns))
    model, data = model.meet(mode_by_mode(data, by) if isinstance(data, Lifetimes) else data)
    return model, data, *group_by(data, by)


def _check_pool(by: str | None, groups: Groups, others: dict[str, object]) -> None:
    if by is None or groups.size < 2:
        raise InputError("pool= (--pool) needs by= (--by), and at least two groups")
    for name in (name for name, given in others.items() if given):
        raise InputError(f"{name} does not apply to a pooled fit, whose groups are all fitted together in float64")


def fit(
    model: Model,
    data: Data,
    *,
    by: str | None = None,
    pool: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    effect: str = "time",
    starts: int | None = None,
    start: Model | None = None,
    tol: float = 1e-8,
    max_steps: int = 1500,
    seed: int = 0,
    method: str = "auto",
    dtype: str = "float64",
    workers: int | None = None,
    executor: Executor | None = None,
    chunk: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Estimate what `model` leaves out: one parameter set for all units, or one for each value of the column `by`.

    Args:
        model: What is given is held, and the rest is estimated.
        data: `Events` or `Lifetimes`.
        by: "unit", or a column.
        pool: With `by`: the parameters that each group draws from a law common to all. The groups share the rest, and
            the result is a `PooledFit`.
        covariates: Columns, or terms such as "arrhenius(celsius)"; see `Regression`.
        effect: Whether those act on "time" or on the "hazard".
        starts: How many starting points to run in full. By default they stop once the first few agree.
        start: A filled model that replaces the first of them.
        tol: The gain in log-likelihood at which a solver stops.
        max_steps: The most passes over the data from one start.
        seed: Scatters the starts.
        method: "auto", "em" or "newton".
        dtype: "float64" or "float32".
        workers: Threads; all cores by default.
        executor: In their place, anything with `submit`, such as a Dask client.
        chunk: The most groups in one piece of work.
        checkpoint: A folder in which finished pieces are kept, and from which they are resumed.
        progress: Called with the groups done, and their total.

    Returns:
        The estimates, with their uncertainty.
    """
    check_host_call("fit", model, *([] if start is None else [start]))
    model, data, groups, names = met_and_grouped(model, data, by, covariates, effect)
    most_starts = model.maxima().default_starts() if starts is None else starts
    settings = Settings(most_starts, tol, max_steps, seed, method, adaptive=starts is None)
    if pool is not None:
        apart = {"start": start, "executor": executor, "chunk": chunk, "checkpoint": checkpoint}
        _check_pool(
            by, groups, {name: each is not None for name, each in apart.items()} | {"dtype": dtype != "float64"}
        )
        model, resources = model.maxima().finite(), Resources(workers, progress=progress)
        population, arrays = pool_groups(model, data, groups, pool, settings, resources)
        return PooledFit(Fitted(model, data, groups, names, arrays, settings, resources.lasting(), population), by)
    store = checkpoint_in(checkpoint, (model, data, groups, settings, start, dtype, chunk), (model,))
    resources = Resources(workers, executor, chunk, dtype, progress, store)
    warm = None if start is None else Problem.of(model).start_from(on_the_host(start))
    model, arrays = fit_groups(model, data, groups, settings, resources, warm)
    return Fit(Fitted(model, data, groups, names, arrays, settings, resources.lasting()), by)
