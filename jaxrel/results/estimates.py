"""The numbers of a fit, with names: estimates, their uncertainty, and groups."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
import polars as pl
from jaxtyping import Float, Shaped

from ..arrays import Numbers
from ..data import Data
from ..data.calendar import as_recorded
from ..data.groups import Groups
from ..data.table import as_array
from ..errors import InputError, check_choice
from ..fitting.fleet import fit_groups
from ..fitting.problem import Problem
from ..inference import information, wald
from ..inference.bounds import Request, Uncertainty
from ..inference.diagnostics import Diagnostics
from ..inference.fitted import Fitted
from ..inference.profile import profile_curve
from ..inference.quantities import Function, OfModel, Parameters, Quantity, entry_links, parameter_positions
from ..models.base.model import Model
from ..models.base.narration import Description, Interval
from ..runtime.paths import PATH_WORDS, UNKNOWN
from ..solvers.driver import STATUS_WORDS
from .notes import Notes, notes_on

if TYPE_CHECKING:
    from .summary import Grid

PerGroup = Shaped[np.ndarray, "*groups"]  # one value for a fit without groups
Named = dict[str, np.ndarray]


class Limits(dict):
    """Intervals by parameter; the last axis is lower, upper. `failed` counts a bootstrap's lost replications."""

    failed: PerGroup | None = None
    method: PerGroup | str = ""


class Bounds(Interval):
    """An interval that also says, for each group, by which `method` it was found."""

    method: PerGroup | str = ""


class Estimates:
    """The part of `Fit` that every answer is made from."""

    _uncertainty: ClassVar[type[Uncertainty]] = Uncertainty
    _status_words: ClassVar[tuple[str, ...]] = STATUS_WORDS
    _noun: ClassVar[str] = "fit"
    _method: ClassVar[str] = "by maximum likelihood"  # how it was fitted, as a report says
    _intervals: ClassVar[str] = "confidence"

    def __init__(self, fitted: Fitted, by: str | None, covariance: np.ndarray | None = None) -> None:
        self._fitted, self.by, self._space = fitted, by, fitted.problem.space
        self._errors = self._uncertainty(fitted, covariance)
        self._factors: dict[float, pl.DataFrame] = {}  # by level

    def _shaped(self, values: np.ndarray | list) -> Any:
        """One value for each group, without that axis if the fit has no groups."""
        return values if self.by is not None else values[0]

    def _shaped_words(self, words: np.ndarray) -> PerGroup | str:
        return words if self.by is not None else str(words[0])

    def _named(self, flat: Float[np.ndarray, "groups entries"]) -> Named:
        return {name: self._shaped(values) for name, values in self._space.unflatten(flat).items()}

    def _detached(self) -> Self:
        """The same fit, doing any further work here and in silence."""
        return type(self)(self._fitted.here(), self.by, self._errors.known_covariance)

    @cached_property
    def _description(self) -> Description:
        return self._fitted.model.describe()

    # ---- estimates

    @cached_property
    def data(self) -> Data:
        """The table that was fitted."""
        return as_recorded(self._fitted.data)

    @property
    def groups(self) -> list[str] | None:
        """The groups' names, in order of first appearance; None for a fit without groups."""
        return None if self.by is None or self._fitted.names is None else self._fitted.names.tolist()

    @property
    def params(self) -> Named:
        """Every parameter, given or estimated."""
        return self._named(self._fitted.values.copy())

    @property
    def model(self) -> Model:
        """The model that was fitted, filled in."""
        return self._fitted.model.with_values(self.params)

    @property
    def loglik(self) -> PerGroup:
        """The log-likelihood at the estimates."""
        return self._shaped(self._fitted.arrays["loglik"])

    @property
    def status(self) -> PerGroup | str:
        """One of "converged", "max_steps", "too_little_data", "unbounded" and "non_finite"."""
        return self._shaped_words(np.array(self._status_words)[self._fitted.arrays["status"]])

    @property
    def steps(self) -> PerGroup:
        """Passes over the data that the best start took."""
        return self._shaped(self._fitted.arrays["steps"])

    @property
    def path(self) -> PerGroup | str:
        """How the solvers ran: "closed form", "cpu", "gpu", or "gpu, sequential" if a step still loops over the rows.
        It is "unknown" in a fit that an earlier release saved."""
        codes = self._fitted.arrays.get("path", np.full(len(self), UNKNOWN))
        return self._shaped_words(np.array(PATH_WORDS)[codes])

    @property
    def failures(self) -> PerGroup:
        """The number of failures."""
        return self._shaped(self._fitted.arrays["failures"])

    @property
    def df(self) -> PerGroup:
        """The number of parameters estimated, found change points included."""
        values, count = self._fitted.values, np.full(self._fitted.groups.size, self._space.size)
        count -= np.where(self._fitted.converged, np.sum(np.isnan(values), axis=1), 0)
        count += np.sum(np.isfinite(values) & self._space.each_entry(lambda slot: slot.searched), axis=1)
        return self._shaped(count)

    @property
    def aic(self) -> PerGroup:
        """Akaike's criterion: lower is better."""
        return 2 * self.df - 2 * self.loglik

    @property
    def bic(self) -> PerGroup:
        """With the number of failures as the sample size."""
        return self.df * np.log(np.maximum(self.failures, 1)) - 2 * self.loglik

    @property
    def boundary(self) -> Named:
        """Which estimates lie on the edge of their range."""
        return self._named(information.on_boundary(self._space, self._fitted.values))

    # ---- uncertainty

    @property
    def labels(self) -> list[str]:
        """A name for each entry of the parameters, such as "rate[0]": the order of `covariance`."""
        return [self._description.labels.get(label, label) for label in self._space.labels]

    @property
    def covariance(self) -> np.ndarray:
        """The inverse of the observed information. Given and boundary parameters count as known."""
        return self._shaped(self._errors.covariance.copy())

    @property
    def stderr(self) -> Named:
        """Zero for a given parameter; NaN on a boundary, or where the data do not determine the parameter."""
        return self._named(self._errors.stderr.copy())

    @property
    def robust_stderr(self) -> Named:
        """Sandwich standard errors, which hold even if units differ."""
        return self._named(self._errors.robust_stderr.copy())

    def influence(self) -> Named:
        """Returns, for each unit (first axis), about how much the estimates would fall if it were left out."""
        return self._space.unflatten(self._errors.influence.copy())

    def _limits(
        self, level: float, method: str, wanted: np.ndarray | None = None
    ) -> Float[np.ndarray, "groups entries 2"]:
        wanted = self._space.estimated if wanted is None else wanted
        return self._errors.of_parameters(wanted, Request(level, method)).limits

    def _bounds(self, quantity: Quantity, arguments: np.ndarray, request: Request) -> Bounds:
        each = arguments.shape[-1:] if quantity.width else ()
        flat, shape = arguments.reshape(-1, *each).astype(float), (len(self), *arguments.shape[: -len(each) or None])
        found = self._errors.of(quantity, flat, request)
        columns = (self._errors.estimates(quantity, flat), found.limits[..., 0], found.limits[..., 1])
        bounds = Bounds(*(self._shaped(each.reshape(shape).copy()) for each in columns))
        bounds.method = self._shaped_words(found.method)
        return bounds

    def confint(
        self,
        level: float = 0.95,
        method: str = "auto",
        *,
        side: str = "both",
        parameters: str | Sequence[str] | None = None,
        replications: int = 999,
        seed: int = 0,
    ) -> Limits:
        """Bounds on the parameters.

        Args:
            level: The chance that they hold the truth.
            method: "wald", "profile" (likelihood ratio), "calibrated" (that, with thresholds from a bootstrap),
                "bootstrap" (percentiles), "robust" (sandwich errors); or "auto" for the quickest of the first three
                that holds its level.
            side: "both"; or "lower" or "upper" for that bound alone, with the end of the range for the other.
            parameters: Names; all by default.
            replications: Of a bootstrap.
            seed: Of a bootstrap.

        Returns:
            By name, arrays whose last axis is lower, upper. Its `method` says which was used.
        """
        names = [slot.name for slot in self._space.slots]
        chosen = names if parameters is None else [parameters] if isinstance(parameters, str) else list(parameters)
        for name in chosen:
            check_choice("parameters", name, tuple(names))
        wanted = self._space.each_entry(lambda slot: slot.name in chosen)
        limits, methods, failed = self._errors.of_parameters(wanted, Request(level, method, side, replications, seed))
        lower, upper = self._named(limits[..., 0]), self._named(limits[..., 1])
        result = Limits({name: np.stack([lower[name], upper[name]], axis=-1) for name in chosen})
        result.failed, result.method = None if failed is None else self._shaped(failed), self._shaped_words(methods)
        return result

    def profile(self, label: str, values: Numbers | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Points on one parameter's profile likelihood.

        Args:
            label: One of `labels`.
            values: Where to look; by default across its 99% interval.

        Returns:
            The values reached, and the log-likelihood at each.
        """
        check_choice("label", label, tuple(self._estimated_labels))
        if self.by is not None or self.status != "converged":
            raise InputError("a profile needs one converged fit; choose a group with fits[name]")
        entry = self.labels.index(label)
        entries = np.array([entry])
        logged = (link := entry_links(self._space)[entries]) == "log"
        if values is None:
            low, high = self._limits(0.99, "profile", np.arange(self._space.entries) == entry)[0, entry]
            centre = self._fitted.values[0, entry]
            if logged:
                values = np.geomspace(np.fmax(low, centre / 100), np.fmin(high, centre * 100), 48)
            else:
                centre = centre if np.isfinite(centre) else min(low, high, key=abs)
                low, high = np.nan_to_num([low, high], posinf=centre + 10, neginf=centre - 10)
                values = np.linspace(low, high, 48)
        targets = parameter_positions(link, as_array("values", values).reshape(-1))
        positions, loglik = profile_curve(self._fitted, Parameters(), entries, targets)
        return Parameters().value(self._space, entries, positions), loglik

    def interval(
        self,
        function: Function,
        level: float = 0.95,
        link: str = "identity",
        *,
        method: str = "auto",
        side: str = "both",
    ) -> Bounds:
        """Bounds on any function of the model.

        Args:
            function: From the filled model to a number or an array, written with `jax.numpy`.
            level: As for `confint`.
            link: "identity", "log" or "logit": a scale on which the function is unbounded. Wald bounds depend on it.
            method: As for `confint`.
            side: As for `confint`.

        Returns:
            The estimate and its bounds.
        """
        check_choice("link", link, ("identity", "log", "logit"))
        quantity = OfModel(function, link)
        with jax.enable_x64(True):
            shape = quantity.shape(self._fitted.problem)
        return self._bounds(quantity, np.arange(np.prod(shape)).reshape(shape), Request(level, method, side))

    def wald_test(self, restriction: Function) -> wald.TestResult:
        """Test that a function of the model is zero.

        Args:
            restriction: From the filled model to a number or an array, written with `jax.numpy`.

        Returns:
            The statistic and its p-value; NaN if the restriction touches a boundary estimate.
        """
        result = wald.wald_test(self._fitted.problem, restriction, self._fitted.values, self._errors.covariance)
        return self._shaped_test(result)

    def _shaped_test(self, result: wald.TestResult) -> wald.TestResult:
        arrays = {name: self._shaped(value) for name, value in vars(result).items() if isinstance(value, np.ndarray)}
        return dataclasses.replace(result, **arrays)

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return Diagnostics.of(self._fitted)

    @cached_property
    def _notes(self) -> Notes:
        return notes_on(self._fitted, self.labels, self._errors.covariance, self._diagnostics)

    @cached_property
    def notes(self) -> list[str] | list[list[str]]:
        """Cautions in plain words: a list, or one list per group."""
        return self._shaped(self._notes.by_group())

    def _further_grids(self, level: float) -> list["Grid"]:
        """For a summary and a report, beyond those of any fit."""
        return []

    def _further_tables(self, level: float) -> dict[str, pl.DataFrame]:
        """The same, for JSON."""
        return {}

    def _further_findings(self, level: float) -> Iterator[str]:
        return iter(())

    def _fitted_again(self, model: Model, data: Data, groups: Groups, names: np.ndarray | None) -> Fitted:
        """Other groups, fitted as this one was. Where each step is an integral, the first start is its estimates."""
        old = self._fitted
        resources = dataclasses.replace(old.resources.lasting(), progress=None)
        near = model.integrates and np.isfinite(old.values).all() and Problem.of(model).space == old.problem.space
        model, arrays = fit_groups(model, data, groups, old.settings, resources, warm=old.values if near else None)
        return Fitted(model, data, groups, names, arrays, old.settings, resources)

    # ---- groups

    def __len__(self) -> int:
        return self._fitted.groups.size

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: n for n, name in enumerate(self.groups or [])}

    def _some(self, groups: np.ndarray, by: str | None) -> Self:
        known = None if self._errors.known_covariance is None else self._errors.known_covariance[groups]
        return type(self)(self._fitted.select(groups), by, known)

    def _one(self, position: int) -> Self:
        return self._some(np.array([position]), None)

    def __getitem__(self, name: Hashable) -> Self:
        if str(name) not in self._positions:
            known = "this fit is pooled" if self.by is None else f"they begin {', '.join(list(self._positions)[:5])}"
            raise KeyError(f"there is no group {str(name)!r}; {known}")
        return self._one(self._positions[str(name)])

    def __iter__(self) -> Iterator[Self]:
        return map(self._one, range(len(self)))

    @property
    def group(self) -> str | None:
        """The name of the one group that `fits[name]` picked."""
        return None if self.by is not None or self._fitted.names is None else str(self._fitted.names[0])

    def _group_column(self) -> pl.Series:
        """The groups' names; one null for a fit without groups."""
        return pl.Series([None] if self._fitted.names is None else self._fitted.names, dtype=pl.String)

    @property
    def _estimated_labels(self) -> list[str]:
        return [label for label, estimated in zip(self.labels, self._space.estimated, strict=True) if estimated]

    def _unit_model(self, units: np.ndarray) -> Model:
        if self.by is None:
            return self.model
        groups = self._fitted.groups.of_units()[units]
        return jax.tree.map(lambda leaf: leaf[groups], self.model)

    def to_frame(self, stderr: bool = True) -> pl.DataFrame:
        """The estimates as a table.

        Args:
            stderr: Whether to add standard errors.

        Returns:
            A Polars frame with a row for each group.
        """
        columns: dict = {"group": self._group_column()}
        columns |= {name: np.atleast_1d(getattr(self, name)) for name in ("status", "failures", "loglik", "aic", "bic")}
        for entry, label in enumerate(self.labels):
            columns[label] = self._fitted.values[:, entry]
            if stderr:
                columns[f"stderr {label}"] = self._errors.stderr[:, entry]
        return pl.DataFrame(columns)
