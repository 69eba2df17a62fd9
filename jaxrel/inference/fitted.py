"""The arrays behind a fit: what every method of inference starts from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from ..data import Data
from ..data.groups import Groups
from ..data.table import Index, Layout
from ..fitting.batch import Batch
from ..fitting.closed_forms import WORKING_ROWS, closed_form_for, map_runs, on_power_sums
from ..fitting.fleet import fit_groups
from ..fitting.problem import Flat, Problem, Settings
from ..fitting.waves import Task, map_groups
from ..models.base.accelerators import OnPowerSums, Separable
from ..models.base.model import Model
from ..models.base.sample import Sample
from ..runtime.jobs import Arrays, Resources
from ..runtime.program import program
from ..solvers.driver import CONVERGED, Scalar

Diagnostic = Callable[[Model, Sample], Scalar]  # of a filled model, and blocks from its `prepare_residuals`


def _diagnose(
    function: Diagnostic, problem: Problem, layouts: tuple[Layout, ...], _: None, stacks: tuple, values: Flat
) -> Scalar:
    return function(problem.holding(values), problem.prepare(stacks, layouts))


def _diagnose_batch(function: Diagnostic, batch: Batch, inputs: Arrays) -> Arrays:
    lane = program(_diagnose, function, batch.problem.generic, batch.layouts, brief=batch.layouts[0].common)
    return {"diagnostic": batch.map(lane, None, np.arange(batch.groups), inputs["values"])}


def spread_over(draws: Float[np.ndarray, "draws entries"], count: int) -> Float[np.ndarray, "count entries"]:
    """So many, such that even the first few come from every chain."""
    if count > len(draws):
        return np.resize(spread_over(draws, len(draws)), (count, draws.shape[1]))
    return draws[np.random.default_rng(0).permutation(len(draws))[:count]]


@dataclass(frozen=True)
class Fitted:
    model: Model  # as it was asked for, with None for what was estimated
    data: Data
    groups: Groups
    names: np.ndarray | None  # of the groups
    arrays: Arrays
    settings: Settings
    resources: Resources
    law: Any = None  # from which the parameters are taken to be drawn: a posterior's prior, or a pooled fit's fleet

    @cached_property
    def problem(self) -> Problem:
        return Problem.of(self.model)

    @property
    def values(self) -> Float[np.ndarray, "groups entries"]:
        return self.arrays["values"]

    @property
    def converged(self) -> np.ndarray:
        return self.arrays["status"] == CONVERGED

    def centres(self, most: int) -> Float[np.ndarray, "points entries"]:
        """Over which one group's expected values are averaged: the estimates, or so many of its draws."""
        return self.values[:1] if "draws" not in self.arrays else spread_over(self.arrays["draws"][0], most)

    @property
    def has_frailty(self) -> bool:
        return self.model.unit_heterogeneity().frailty() is not None

    def map(self, task: Task, lanes: int = 1, problem: Problem | None = None, **inputs: np.ndarray) -> Arrays:
        """Run a task on every group's data, with its estimates as the input "values"."""
        resources = self.resources.lasting()
        return map_groups(
            task, problem or self.problem, self.data, self.groups, {"values": self.values, **inputs}, resources, lanes
        )

    def map_derivatives(self, task: Task, lanes: int = 1, **inputs: np.ndarray) -> Arrays:
        """As `map`, for a task that asks its batch for nothing but derivatives. Power sums may give those."""
        resources, form = self.resources.lasting(), closed_form_for(self.model, self.data, self.groups, self.resources)
        if not isinstance(form, OnPowerSums) or self.groups.sizes.max() > WORKING_ROWS:
            return self.map(task, lanes, None, **inputs)
        work = partial(on_power_sums, task, self.problem, self.model)
        return map_runs(work, self.data, self.groups, {"values": self.values, **inputs}, resources, passes=16)

    @property
    def separates(self) -> bool:
        return isinstance(closed_form_for(self.model, self.data, self.groups, self.resources.lasting()), Separable)

    def factors(self) -> Iterator["Fitted"]:
        """If it `separates`: the fit of each factor of the likelihood."""
        here = self.here()
        for model, data in cast(Separable, self.model.closed_form()).factors(self.data):
            model, arrays = fit_groups(model, data, self.groups, Settings(1), here.resources.lasting())
            yield replace(here, model=model, data=data, arrays=arrays)

    def here(self) -> "Fitted":
        """The same, doing any further work in this process and in silence."""
        return replace(self, resources=replace(self.resources, executor=None, progress=None))

    def diagnostic(self, function: Diagnostic) -> Float[np.ndarray, "groups"]:
        """`function` at each group's estimates; NaN where the fit did not converge."""
        problem = replace(self.problem, for_residuals=True)
        found = self.map(partial(_diagnose_batch, function), problem=problem)["diagnostic"]
        return np.where(self.converged, found, np.nan)

    def refitted(self, model: Model) -> "Fitted":
        """A special case of the model on the same groups, with no more starts than it needs."""
        model = model.meet(self.data)[0]
        settings = replace(self.settings, starts=min(self.settings.starts, model.maxima().default_starts()))
        model, arrays = fit_groups(model, self.data, self.groups, settings, self.resources.lasting())
        return replace(self, model=model, arrays=arrays, settings=settings)

    def data_of(self, groups: Index, labelled: bool = True) -> Data:
        return (
            self.data if self.groups.size == len(groups) == 1 else self.data.take(self.groups.members(groups), labelled)
        )

    def select(self, groups: Index, labelled: bool = True) -> "Fitted":
        sizes = self.groups.bounds[groups + 1] - self.groups.bounds[groups]
        return replace(
            self,
            data=self.data_of(groups, labelled),
            groups=Groups(np.append(0, np.cumsum(sizes))),
            names=None if self.names is None else self.names[groups],
            arrays={name: values[groups] for name, values in self.arrays.items()},
        )
