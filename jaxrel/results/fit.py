"""`fit`: validate, group, schedule, and hand back NumPy with names."""

import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TypeVar

import jax
import numpy as np

from ..data import Data, Lifetimes
from ..data.groups import group_by, mode_by_mode
from ..data.table import evolve
from ..errors import InputError
from ..fitting.fleet import fit_groups
from ..fitting.problem import Problem, Settings
from ..inference.fitted import Fitted
from ..models.base.model import Model
from ..models.base.precision import under_transformation
from ..models.wrappers.regression import regressed
from ..runtime.jobs import Progress, Resources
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


def fit(
    model: Model,
    data: Data,
    *,
    by: str | None = None,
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
    if effect != "time" and not covariates:
        raise InputError("effect= (--effect) goes with covariates= (--covariates); a Regression has its own")
    model = on_the_host(regressed(model, covariates, effect) if covariates else model)
    if isinstance(data, Data):
        data = evolve(data, labels=data.labels.using(by, *model.describe().columns))
    model, data = model.meet(mode_by_mode(data, by) if isinstance(data, Lifetimes) else data)
    groups, names = group_by(data, by)
    most_starts = model.maxima().default_starts() if starts is None else starts
    settings = Settings(most_starts, tol, max_steps, seed, method, adaptive=starts is None)
    store = checkpoint_in(checkpoint, (model, data, groups, settings, start, dtype, chunk), (model,))
    resources = Resources(workers, executor, chunk, dtype, progress, store)
    warm = None if start is None else Problem.of(model).start_from(on_the_host(start))
    model, arrays = fit_groups(model, data, groups, settings, resources, warm)
    return Fit(Fitted(model, data, groups, names, arrays, settings, resources.lasting()), by)
