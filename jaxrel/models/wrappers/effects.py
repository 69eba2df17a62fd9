"""The two ways in which covariates act. They differ once a covariate changes, even for a Weibull law."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...arrays import Amount, Scalar
from ...data import Rows
from ...data.events import EventRows
from ...data.kinds import FAILURE
from ...data.lifetimes import LifeRows
from ...data.table import Layout, library_of
from ...kernels.runs import running_sum
from ...laws.law import Law
from ...laws.lives import Lives
from ..base.course import Course
from ..base.heterogeneity import ConditionalTerms
from ..base.model import Model
from ..base.plans import EventPlan, LifePlan, Plan
from ..base.records import Compensator, Residuals
from ..base.sample import Raw
from ..repairable import histories

if TYPE_CHECKING:
    from .regression import Regression

PerRow = Float[Array, "*rows"]


class Effect:
    sparing: ClassVar[int]  # the sign of a predictor that lengthens life

    def __init__(self, model: "Regression") -> None:
        self.model, self.base = model, model.base

    def on(self, base: Model, predictor: Amount) -> Model:
        """The plain model of a unit whose covariates do not change."""
        raise NotImplementedError

    def course(self, starts: Float[Array, "spells"], predictor: Float[Array, "spells"]) -> Course:
        raise NotImplementedError

    def applied(self, rows: Any) -> tuple[Any, PerRow, PerRow | None]:
        """The rows as the base is to see them, the log of the stretch of their time, and that of any factor."""
        raise NotImplementedError

    def conditional_terms(self, rows: Rows, layout: Layout, by_row: bool) -> ConditionalTerms:
        raise NotImplementedError

    def loglik(self, block: Raw) -> Scalar:
        raise NotImplementedError

    def residuals(self, block: Raw) -> Residuals:
        raise NotImplementedError

    def compensator(self, block: Raw) -> Compensator:
        raise NotImplementedError

    def draw(self, key: Array, plan: Plan, capacity: int) -> Rows:
        raise NotImplementedError

    def _at_stops(self, plan: EventPlan) -> Float[Array, "units *stops"]:
        changing = plan.stop_covariates
        return self.model._predictor(plan.covariates if changing is None else changing)  # type: ignore[arg-type]


def _with_covariates(rows: EventRows, plan: EventPlan) -> EventRows:
    """Drawn rows, each with those of the stop that it leads up to."""
    if plan.stop_covariates is None:
        return rows
    reached = rows.kind != FAILURE
    stop = jnp.minimum(jnp.cumsum(reached, axis=-1) - reached, plan.kind.shape[-1] - 1)
    return rows._replace(covariates=jnp.take_along_axis(jnp.asarray(plan.stop_covariates), stop[..., None], axis=1))


def _in_exposure(rows: LifeRows, pace: PerRow) -> LifeRows:
    """A spell's pace holds until its part's next spell begins. The first one's holds from age zero."""
    assert rows.part is not None and rows.entry is not None
    opens = (jnp.diff(rows.part, prepend=-1) != 0) | (rows.part < 0)
    gained = jnp.where(opens, rows.entry * pace, jnp.diff(rows.entry, prepend=0.0) * jnp.roll(pace, 1))
    entry = running_sum(gained, opens)
    upper = None if rows.upper is None else entry + (rows.upper - rows.entry) * pace
    return rows._replace(time=entry + (rows.time - rows.entry) * pace, entry=entry, upper=upper)


class OnTime(Effect):
    """The age in effect is ∫ exp(-predictor) dt, and maintenance acts on that."""

    sparing = 1

    def on(self, base: Model, predictor: Amount) -> Model:
        return base.stretched(library_of(predictor).exp(predictor))

    def course(self, starts: Float[Array, "spells"], predictor: Float[Array, "spells"]) -> Course:
        return Course(starts, predictor)

    def applied(self, rows: Any) -> tuple[Any, PerRow, None]:
        predictor = self.model._predictor(rows.covariates)
        in_spells = isinstance(rows, LifeRows) and rows.part is not None
        return (
            _in_exposure(rows, jnp.exp(-predictor)) if in_spells else rows.rescaled(jnp.exp(-predictor)),
            predictor,
            None,
        )

    def conditional_terms(self, rows: Rows, layout: Layout, by_row: bool) -> ConditionalTerms:
        own, predictor, _ = self.applied(rows)
        inner = self.base.unit_heterogeneity().conditional_terms(own, layout, by_row)
        return inner._replace(rest=inner.rest - jnp.sum(rows.densities * predictor))

    def loglik(self, block: Raw) -> Scalar:
        own, predictor, _ = self.applied(block.rows)
        layout = dataclasses.replace(block.layout, resolution=None)  # each row now has a tick of its own
        return self.base.block_loglik(self.base.prepare(own, layout)) - jnp.sum(block.rows.densities * predictor)

    def residuals(self, block: Raw) -> Residuals:
        return self.base.residuals(self.base.prepare_residuals(self.applied(block.rows)[0], block.layout))

    def compensator(self, block: Raw) -> Compensator:
        return self.base.compensator(self.base.prepare_residuals(self.applied(block.rows)[0], block.layout))

    def draw(self, key: Array, plan: Plan, capacity: int) -> Rows:
        if isinstance(plan, LifePlan):
            factor = jnp.exp(self.model._predictor(plan.covariates))  # type: ignore[arg-type]
            entry = None if plan.entry is None else plan.entry / factor
            return self.base.draw(key, plan._replace(until=plan.until / factor, entry=entry), capacity).rescaled(factor)
        factor = jnp.exp(self._at_stops(plan)).reshape(len(plan.gap), -1)
        rows = _with_covariates(self.base.draw(key, plan._replace(gap=plan.gap / factor), capacity), plan)  # type: ignore[arg-type]
        return rows.rescaled(factor if rows.covariates is None else jnp.exp(self.model._predictor(rows.covariates)))


class OnHazard(Effect):
    """The base already knows its likelihood at any factor on its rate, because a frailty needs that too."""

    sparing = -1

    def on(self, base: Model, predictor: Amount) -> Model:
        return base.scale_hazard(predictor)

    def course(self, starts: Float[Array, "spells"], predictor: Float[Array, "spells"]) -> Course:
        return Course(starts, 0 * predictor, predictor)

    def applied(self, rows: Any) -> tuple[Any, PerRow, PerRow]:
        return rows, jnp.zeros_like(rows[0]), self.model._predictor(rows.covariates)

    def conditional_terms(self, rows: Rows, layout: Layout, by_row: bool = True) -> ConditionalTerms:
        inner = self.base.unit_heterogeneity().conditional_terms(rows, layout, by_row=True)
        predictor, terms = self.model._predictor(rows.covariates), inner.terms
        assert terms is not None
        return inner._replace(terms=lambda log_factor: terms(log_factor + predictor), at_nodes=None)

    def _terms(self, block: Raw) -> tuple[ConditionalTerms, PerRow, PerRow]:
        conditional = self.conditional_terms(block.rows, block.layout)
        assert conditional.terms is not None
        return conditional, *conditional.terms(jnp.zeros_like(block.rows[0]))

    def loglik(self, block: Raw) -> Scalar:
        conditional, terms, _ = self._terms(block)
        return conditional.rest + jnp.sum(terms if conditional.weight is None else terms * conditional.weight)

    def residuals(self, block: Raw) -> Residuals:
        if isinstance(block.rows, EventRows):
            return histories.residuals(self.compensator(block))
        if block.rows.limit is not None:
            scaled = Law.scale_hazard(cast(Law, self.base), self.model._predictor(block.rows.covariates))
            return scaled.residuals(Lives.of(block.rows))
        cum_hazard, failed, weight = self.base.residuals(self.base.prepare_residuals(block.rows, block.layout))
        return cum_hazard * jnp.exp(self.model._predictor(block.rows.covariates)), failed, weight

    def compensator(self, block: Raw) -> Compensator:
        assert isinstance(block.rows, EventRows)
        return histories.compensator(block.rows, self._terms(block)[2])

    def draw(self, key: Array, plan: Plan, capacity: int) -> Rows:
        own = self.model._predictor(plan.covariates) if isinstance(plan, LifePlan) else self._at_stops(plan)  # type: ignore[arg-type]
        factor = (
            jnp.exp(own)
            if plan.factor is None
            else (jnp.exp(own).T * plan.factor.reshape((1,) * (own.ndim - 1) + (-1,))).T
        )
        rows = self.base.draw(key, plan._replace(factor=factor), capacity)
        return _with_covariates(rows, plan) if isinstance(plan, EventPlan) else rows  # type: ignore[arg-type]


EFFECTS: dict[str, type[Effect]] = {"time": OnTime, "hazard": OnHazard}
