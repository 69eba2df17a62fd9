"""Covariates that stretch a model's time scale: an accelerated life."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from ...arrays import Amount, Given, Numbers, Scalar
from ...data import Data, Lifetimes, Rows
from ...data.columns import MOST_LEVELS, as_arrays
from ...data.events import EventRows
from ...data.lifetimes import LifeRows
from ...data.table import Layout, as_array, evolve, is_traced, library_of
from ...errors import InputError
from ...solvers.space import Domain, Slot, Space, Values
from ..base.accelerators import StartScreening
from ..base.capability import forwarded
from ..base.forecasting import Columns, Forecasting, Unwrapped
from ..base.heterogeneity import ConditionalTerms, Heterogeneity
from ..base.maxima import Maxima
from ..base.model import Model
from ..base.modes import FailureModes
from ..base.narration import Description
from ..base.parameters import Parametric, Value, as_parameter, numbers_and_gaps, parameter
from ..base.plans import EventPlan, LifePlan, Plan
from ..base.records import Compensator, Life, Residuals
from ..base.sample import Raw, Tally
from ..repairable.filtering import HiddenStates
from .wrapper import WrappedForecasting, WrappedHeterogeneity, WrappedMaxima, WrappedScreening, Wrapper

ENDLESS = 64.0  # a log life this much longer stands in for an infinite one

Term = tuple[str, str | None]  # a column, and for a text column one of its values


class Regression(Wrapper):
    """`base` with every time multiplied by exp(coefficient · (x - reference)), where x are the named columns.

    The `reference` is the covariates' mean, so the base parameters describe the average unit whatever the columns'
    offset or units. A text column gets a coefficient for each value but the alphabetically first that
    has failures.

    Args:
        base: A lifetime law, or a model of ageing units.
        covariates: The names of the columns.
        coefficient: One for each term: the change in log life per unit of it.
    """

    name: ClassVar[str] = "regression"

    coefficient: Value = parameter(Domain.REAL)
    covariates: tuple[str, ...] = eqx.field(static=True, default=())
    # For each covariate, its values if it is text. Settled, like the next two, when the model first meets data.
    levels: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True, default=(), repr=False)
    reference: tuple[float, ...] = eqx.field(static=True, default=())
    spread: tuple[float, ...] = eqx.field(static=True, default=(), repr=False)
    # A solver's step in each coefficient; and 1 or -1 for an infinite one: nothing failed off its reference.
    steps: tuple[float, ...] = eqx.field(static=True, default=(), repr=False)
    endless: tuple[int, ...] = eqx.field(static=True, default=(), repr=False)
    # Where the covariates were traced, so is their mean: it is then a given parameter, in place of `reference`.
    traced_reference: Value = eqx.field(default=None, repr=False, metadata={"domain": Domain.REAL})
    met_traced: bool = eqx.field(static=True, default=False, repr=False)

    def __init__(self, base: Model, covariates: str | Sequence[str], coefficient: Given = None) -> None:
        if not (isinstance(base, Model) and base.takes_covariates) or any(slot.derived for slot in base.slots()):
            raise InputError("covariates need a lifetime law without change points to find, or a model of ageing units")
        self.base, self.coefficient = base, as_parameter(coefficient)
        self.covariates = (covariates,) if isinstance(covariates, str) else tuple(covariates)
        self.levels, self.reference, self.spread, self.steps, self.endless = (), (), (), (), ()
        self.traced_reference, self.met_traced = as_parameter(None), False
        if not self.covariates:
            raise InputError("covariates must name at least one column")

    @property
    def terms(self) -> list[Term]:
        """Each coefficient's column, and for a text column its value."""
        return [(name, level) for name, levels in self.levels for level in (levels[1:] or (None,))]

    @property
    def term_names(self) -> list[str]:
        """The same as text, such as "site=north"."""
        return [name if level is None else f"{name}={level}" for name, level in self.terms]

    @property
    def _origin(self) -> Sequence[float] | Value:
        return self.traced_reference if self.met_traced else self.reference

    def _own(self) -> dict[str, Domain]:
        return {name: each for name, each in super()._own().items() if self.met_traced or name != "traced_reference"}

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        return () if name == "base" else (len(self.terms),) if self.terms else None

    def slots(self, leading: tuple[int, ...] | None = ()) -> tuple[Slot, ...]:
        units = self.steps or tuple(1 / spread for spread in self.spread) or None
        slots = super().slots(leading)
        return tuple(
            dataclasses.replace(slot, units=units) if slot.path == ("coefficient",) else slot for slot in slots
        )

    def at(self, **covariates: Numbers | str) -> Model:
        """The plain model of one unit.

        Args:
            **covariates: Its values, by column. Those left out stay at the reference.

        Returns:
            The base, stretched.
        """
        self.require_filled()
        log_factor: Amount = sum(self._finite()[n] * x for n, x in enumerate(self._offsets(covariates)))
        return self.base.stretched(library_of(log_factor).exp(log_factor))

    def _offsets(self, covariates: Mapping[str, Numbers | str]) -> Iterator[Amount]:
        """Each term's distance from the reference."""
        for name in covariates.keys() - set(self.covariates):
            raise InputError(f"{name!r} is not a covariate; they are {', '.join(self.covariates)}")
        for (name, level), reference in zip(self.terms, self._origin, strict=True):
            if name not in covariates:
                yield 0.0
            elif level is None:
                yield as_array(name, covariates[name]) - reference
            elif str(covariates[name]) in dict(self.levels)[name]:
                yield float(str(covariates[name]) == level) - reference
            else:
                raise InputError(f"{name} must be one of {', '.join(dict(self.levels)[name])}")

    def setting(self, covariates: Mapping[str, Numbers | str], without: Sequence[str]) -> Float[np.ndarray, "numbers"]:
        offsets = list(self._offsets(covariates))
        if any(np.ndim(each) or not np.isfinite(each) for each in offsets):
            raise InputError(f"each covariate takes one finite value here, not {dict(covariates)}")
        return np.append(np.array(offsets), self.base.setting({}, without))

    def life_in(self, setting: Float[Array, "numbers"]) -> Life:
        offsets, inner = jnp.split(setting, [len(self.terms)])
        return self.base.life_in(inner).scale_time(jnp.exp(jnp.minimum(offsets @ self._finite(), ENDLESS)))

    # ---- meeting the data

    def meet(self, data: Data) -> tuple[Self, Data]:
        arrays = as_arrays(data) if getattr(data, "columns", None) else {}
        model, data = super().meet(data)
        if arrays and (self.terms or data.columns is not None):
            return model._meet_arrays(data, arrays)
        if self.terms and data.covariates is not None and not data.labels.columns:
            return model, data
        model = evolve(model, levels=self.levels or tuple((name, _levels(data, name)) for name in self.covariates))
        for name, levels in model.levels:
            codes, values, _ = data.labels.column(name)
            for unknown in set(values[np.unique(codes)].tolist()) - set(levels) if levels else ():
                raise InputError(f"covariate {name!r} has the value {unknown!r}, which the model was not fitted to")
        matrix = np.stack([_values(data, *term) for term in model.terms], axis=1)
        if not self.terms:
            model = model._centred(matrix, data)
        return model, evolve(data, covariates=matrix - library_of(model._origin).asarray(model._origin))

    def _meet_arrays(self, data: Data, arrays: Mapping[str, np.ndarray]) -> tuple[Self, Data]:
        """For columns that may be traced, and so cannot be checked."""
        model = evolve(self, levels=self.levels or tuple((name, ()) for name in self.covariates))
        for name in (name for name in model.term_names if name not in arrays):
            raise InputError(
                f"there is no column of numbers {name!r}; the data have: {', '.join(arrays)}. For a text column, let "
                "the model meet the whole table first: model.meet(data)"
            )
        xp = library_of(arrays)
        matrix = xp.stack([arrays[name] for name in model.term_names], axis=1)
        if not self.terms:
            counts = data.count if isinstance(data, Lifetimes) else None
            model = evolve(model, met_traced=True, traced_reference=xp.average(matrix, axis=0, weights=counts))
        return model, evolve(data, covariates=matrix - library_of(model._origin).asarray(model._origin))

    def _centred(self, matrix: Float[np.ndarray, "units terms"], data: Data) -> Self:
        if is_traced(data.counts):
            raise InputError("traced counts cannot centre the covariates; first call model, _ = model.meet(data)")
        mean = np.average(matrix, axis=0, weights=data.counts)
        spread = np.sqrt(np.average((matrix - mean) ** 2, axis=0, weights=data.counts))
        _check_independent(matrix, mean, spread, self.term_names)
        failing, low, high = matrix[_failures(data) > 0], matrix.min(axis=0), matrix.max(axis=0)
        endless = 1 * np.all(failing == low, axis=0) - 1 * np.all(failing == high, axis=0)
        endless = endless * numbers_and_gaps(self.coefficient)[1]
        away = np.abs(matrix - np.where(endless > 0, low, high))
        telling = np.all((away == 0) | (endless == 0), axis=1)  # the others will never fail, and so say nothing more
        reference = np.average(matrix[telling], axis=0, weights=data.counts[telling])
        reference = np.select([endless > 0, endless < 0], [low, high], reference)
        # Steps that span half the range let a solver see any other coefficient run away.
        steps = np.where(endless, endless * ENDLESS / np.where(away > 0, away, np.inf).min(axis=0), 0.5 / (high - low))
        settled = {"reference": reference, "spread": spread, "steps": steps, "endless": endless}
        return evolve(self, **{name: tuple(each.tolist()) for name, each in settled.items()})

    def _finite(self) -> Float[Array, "*batch terms"]:
        """The coefficients, with the infinite ones as large as makes no difference."""
        most = np.where(self.endless, np.abs(self.steps), np.inf) if any(self.endless) else np.inf
        return (
            library_of(self.coefficient).clip(self.coefficient, -most, most) if any(self.endless) else self.coefficient
        )

    # ---- the base model, on rescaled rows

    def _log_factor(self, table: Rows | Plan | Data) -> Float[Array, "*rows"]:
        assert table.covariates is not None
        xp = library_of(table.covariates, self.coefficient)
        total = xp.sum(table.covariates * self._finite(), axis=-1)
        return xp.minimum(total, ENDLESS) if any(self.endless) else total

    def _rescaled(self, block: Raw) -> Any:
        return block.rows.rescaled(jnp.exp(-self._log_factor(block.rows)))

    def block_loglik(self, block: Raw) -> Scalar:
        loglik = self.base.block_loglik(self.base.prepare(self._rescaled(block), block.layout))
        return loglik - jnp.sum(block.rows.densities * self._log_factor(block.rows))

    def own_start(self) -> Values:
        return {"coefficient": jnp.asarray(np.where(self.endless or 0, self.steps or 0, np.zeros(len(self.terms))) / 2)}

    def residuals(self, block: Raw) -> Residuals:
        return self.base.residuals(self.base.prepare_residuals(self._rescaled(block), block.layout))

    def compensator(self, block: Raw) -> Compensator:
        return self.base.compensator(self.base.prepare_residuals(self._rescaled(block), block.layout))

    def plan(self, *args: object, **design: object) -> Plan:
        raise InputError("a regression takes its covariates from data: simulate it with like=")

    def design_like(self, data: Data) -> Plan:
        plan = self.base.design_like(data)
        if isinstance(plan, LifePlan) and plan.inspections is not None:
            raise InputError(
                "interval-censored data with covariates cannot be simulated; use profile or Wald intervals"
            )
        return plan

    def draw(self, key: Array, plan: Plan, capacity: int) -> Rows:
        factor = jnp.exp(self._log_factor(plan))
        if isinstance(plan, EventPlan):
            factor = factor[:, None]
            return self.base.draw(key, plan._replace(gap=plan.gap / factor), capacity).rescaled(factor)
        entry = None if plan.entry is None else plan.entry / factor
        return self.base.draw(key, plan._replace(until=plan.until / factor, entry=entry), capacity).rescaled(factor)

    # ---- among other models, and in words

    def restated(self, other: Parametric) -> Self | None:
        """Returns `other` with a coefficient of zero for each term that it lacks."""
        held: dict[Term, float | None] = {}
        if isinstance(other, Regression):
            numbers, free = np.broadcast_arrays(*numbers_and_gaps(other.coefficient), np.empty(len(other.terms)))[:2]
            held, other = dict(zip(other.terms, np.where(free, np.array(None), numbers), strict=True)), other.base
        if not isinstance(other, Model) or held.keys() - set(self.terms):
            return None
        return self.around(other).holding(coefficient=[held.get(term, 0.0) for term in self.terms])

    def describe(self) -> Description:
        labels = {f"coefficient[{n}]": f"coefficient[{name}]" for n, name in enumerate(self.term_names)}
        inner, reference = self.base.describe(), dict(zip(self.term_names, self._origin, strict=True))
        columns = inner.columns + self.covariates
        return inner._replace(labels={**inner.labels, **labels}, covariates=reference, columns=columns)

    def maxima(self) -> Maxima:
        return CoefficientMaxima(self)

    def start_screening(self) -> StartScreening:
        return WrappedScreening(self)

    def failure_modes(self) -> FailureModes:
        return StretchedModes(self)

    def unit_heterogeneity(self) -> Heterogeneity:
        return Covariates(self)

    def hidden_states(self) -> HiddenStates:
        """Returns its filter of one event at a time, and its hidden paths."""
        return StretchedStates(self)

    def forecasting(self) -> Forecasting:
        return StretchedForecasting(self)


class StretchedStates(HiddenStates[Regression]):
    """The base's, in the time of the average unit."""

    is_hidden, is_plain, first, summary = map(forwarded, ("is_hidden", "is_plain", "first", "summary"))

    @property
    def inner(self) -> HiddenStates:
        return self.model.base.hidden_states()  # type: ignore[attr-defined]

    def update(
        self, state: PyTree, row: EventRows, layout: Layout, log_factor: Scalar | float = 0.0
    ) -> tuple[PyTree, Scalar]:
        onward, term = self.inner.update(state, self.model._rescaled(Raw(row, layout)), layout, log_factor)
        return onward, term - row.densities * self.model._log_factor(row)

    def path(self, rows: EventRows, layout: Layout, key: Array | None, log_factor: Scalar | None = None) -> PyTree:
        return self.inner.path(self.model._rescaled(Raw(rows, layout)), layout, key, log_factor)


class CoefficientMaxima(WrappedMaxima[Regression]):
    def canonical(self, tally: Tally, space: Space) -> Regression:
        endless, found = np.array(self.model.endless or 0) != 0, self.model.coefficient
        return evolve(super().canonical(tally, space), coefficient=jnp.where(endless, jnp.inf * jnp.sign(found), found))


class StretchedModes(FailureModes[Regression]):
    names, ended_by, candidates = map(forwarded, ("names", "ended_by", "candidates"))

    @property
    def inner(self) -> FailureModes:
        return self.model.base.failure_modes()

    def log_responsibility(self, row: LifeRows) -> Float[Array, "modes"]:
        return self.inner.log_responsibility(row.rescaled(jnp.exp(-self.model._log_factor(row))))


class Covariates(WrappedHeterogeneity[Regression]):
    takes_frailty = forwarded("takes_frailty")

    def unit_models(self, data: Data) -> Model:
        if (frail := self.frailty()) is not None:
            return frail.unit_heterogeneity().unit_models(data)
        return self.inner.unit_models(data).stretched(np.exp(self.model._log_factor(self.model.meet(data)[1])))

    def conditional_terms(self, rows: Rows, layout: Layout, by_row: bool = False) -> ConditionalTerms:
        model = self.model
        inner = self.inner.conditional_terms(model._rescaled(Raw(rows, layout)), layout, by_row)
        return inner._replace(rest=inner.rest - jnp.sum(rows.densities * model._log_factor(rows)))


class StretchedForecasting(WrappedForecasting[Regression]):
    def predict(self, data: Data, horizon: Amount, pm_times: Numbers) -> Columns:
        model = self.model
        if (frail := model.unit_heterogeneity().frailty()) is not None:
            return frail.forecasting().predict(data, horizon, pm_times)
        if isinstance(data, Lifetimes):
            factor = np.exp(model._log_factor(data))
            return self.inner.predict(
                evolve(data, time=data.time / factor, covariates=None), horizon / factor, pm_times
            )
        each = Covariates(model).unit_models(data)
        return each.forecasting().predict(evolve(data, covariates=None), horizon, pm_times)

    def unwrapped(self, rows: Rows, layout: Layout) -> Unwrapped:
        model = self.model
        inner = self.inner.unwrapped(model._rescaled(Raw(rows, layout)), layout)
        return inner._replace(log_stretch=inner.log_stretch + model._log_factor(rows))


def _levels(data: Data, name: str) -> tuple[str, ...]:
    codes, values, _ = data.labels.column(name)
    levels = sorted(values[np.unique(codes)].tolist())
    if len(levels) == 1:
        raise InputError(f"covariate {name!r} is constant, so its effect cannot be told from the scale")
    if values.dtype.kind not in "UO":
        return ()
    words = [level for level in levels if not level.lstrip("+-").replace(".", "").replace(",", "").isdigit()]
    if 2 * len(words) < len(levels) and len(levels) > 2:
        odd = f"such as {words[0]!r}" if words else "or its decimal mark is unclear (decimal=)"
        raise InputError(f"covariate {name!r} holds numbers, but also text, {odd}")
    if len(levels) > MOST_LEVELS:
        raise InputError(f"covariate {name!r} is text with {len(levels)} values; at most {MOST_LEVELS} can be fitted")
    # Others are measured from the first level, so it must be one whose life can be told.
    first = min(values[codes[_failures(data) > 0]].tolist(), default=levels[0])
    return (first, *(level for level in levels if level != first))


def _failures(data: Data) -> Float[np.ndarray, "units"]:
    if is_traced(data.failed if isinstance(data, Lifetimes) else data.kind):
        return np.ones(data.size)  # any may have failed
    return data.counts * np.asarray(data.failed) if isinstance(data, Lifetimes) else data.failures


def _values(data: Data, name: str, level: str | None) -> Float[np.ndarray, "units"]:
    codes, values, _ = data.labels.column(name)
    if level is not None:
        return (values == level)[codes].astype(float)
    if values.dtype.kind in "UO" or not np.all(np.isfinite(values[codes])):
        raise InputError(f"covariate {name!r} must hold finite numbers")
    return values[codes].astype(float)


def _check_independent(matrix: np.ndarray, reference: np.ndarray, spread: np.ndarray, names: list[str]) -> None:
    for name in np.array(names)[spread == 0]:
        raise InputError(f"covariate {str(name)!r} is constant, so its effect cannot be told from the scale")
    standard = (matrix - reference) / spread
    sizes, directions = np.linalg.eigh(standard.T @ standard / len(matrix))
    if sizes[0] < 1e-11:
        involved = [name for name, weight in zip(names, directions[:, 0], strict=True) if abs(weight) > 1e-4]
        raise InputError(f"covariates {', '.join(map(repr, involved))} are collinear; leave one out")
