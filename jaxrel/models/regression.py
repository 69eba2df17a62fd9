"""Covariates that stretch a model's time scale: an accelerated life."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..core.model import Findings, Model
from ..core.parameters import Value, as_parameter, parameter
from ..core.plans import EventPlan
from ..core.sample import Tally
from ..data import Data
from ..data.packing import Extents
from ..data.table import Layout, evolve, library_of
from ..errors import InputError
from ..laws.law import Law
from ..solvers.driver import Scalar
from ..solvers.space import Domain, Slot, Space, Values
from .brown_proschan import BrownProschan
from .power_law import PowerLaw

MOST_LEVELS = 100

Term = tuple[str, str | None]  # a column, and for a text column one of its values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Raw:
    """Rows stay unprepared, because their times move with the coefficients."""

    rows: Any
    layout: Layout = dataclasses.field(metadata={"static": True})


class Regression(Model):
    """`base` with every time multiplied by exp(coefficient · (x - reference)), where x are the named columns.

    The `reference` is the covariates' mean, so the base parameters describe the average unit whatever the columns'
    offset or units. A text column gets a coefficient for each value but the first in alphabetical order.
    """

    name: ClassVar[str] = "regression"

    base: Model
    coefficient: Value = parameter(Domain.REAL)
    covariates: tuple[str, ...] = eqx.field(static=True, default=())
    # For each covariate, its values if it is text. Settled, like the next two, when the model first meets data.
    levels: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True, default=(), repr=False)
    reference: tuple[float, ...] = eqx.field(static=True, default=())
    spread: tuple[float, ...] = eqx.field(static=True, default=(), repr=False)

    def __init__(self, base: Model, covariates: str | Sequence[str], coefficient: Any = None) -> None:
        if not isinstance(base, Law | BrownProschan | PowerLaw) or any(slot.derived for slot in base.slots()):
            raise InputError("covariates need a lifetime law without change points to find, BrownProschan or PowerLaw")
        self.base, self.coefficient = base, as_parameter(coefficient)
        self.covariates = (covariates,) if isinstance(covariates, str) else tuple(covariates)
        self.levels, self.reference, self.spread = (), (), ()
        if not self.covariates:
            raise InputError("covariates must name at least one column")

    @property
    def terms(self) -> list[Term]:
        return [(name, level) for name, levels in self.levels for level in (levels[1:] or (None,))]

    @property
    def term_names(self) -> list[str]:
        return [name if level is None else f"{name}={level}" for name, level in self.terms]

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        return () if name == "base" else (len(self.terms),) if self.terms else None

    def slots(self, leading: tuple[int, ...] | None = ()) -> tuple[Slot, ...]:
        *others, coefficient = super().slots(leading)
        return (*others, dataclasses.replace(coefficient, units=tuple(1 / s for s in self.spread) or None))

    def at(self, **covariates: Any) -> Model:
        """The plain model of a unit with these covariates. Those left out stay at the reference."""
        self.require_filled()
        for name in covariates.keys() - set(self.covariates):
            raise InputError(f"{name!r} is not a covariate; they are {', '.join(self.covariates)}")
        log_factor: Any = 0.0
        for n, (name, level) in enumerate(self.terms):
            if name in covariates:
                if level is not None and str(covariates[name]) not in dict(self.levels)[name]:
                    raise InputError(f"{name} must be one of {', '.join(dict(self.levels)[name])}")
                x = covariates[name] if level is None else float(str(covariates[name]) == level)
                log_factor = log_factor + self.coefficient[n] * (x - self.reference[n])
        return self.base.stretched(library_of(log_factor).exp(log_factor))

    def life(self) -> Any:
        """The law of a unit at the reference."""
        return self.base.life()

    # ---- meeting the data

    def meet(self, data: Data) -> tuple[Self, Data]:
        model = evolve(self, base=self.base.bind(data))
        if self.terms and data.covariates is not None and not data.labels.columns:
            return model, data
        model = evolve(model, levels=self.levels or tuple((name, _levels(data, name)) for name in self.covariates))
        for name, levels in model.levels:
            codes, values, _ = data.labels.column(name)
            for unknown in set(values[np.unique(codes)].tolist()) - set(levels) if levels else ():
                raise InputError(f"covariate {name!r} has the value {unknown!r}, which the model was not fitted to")
        matrix = np.stack([_values(data, *term) for term in model.terms], axis=1)
        if not self.terms:
            weights = getattr(data, "counts", None)
            reference = np.average(matrix, axis=0, weights=weights)
            spread = np.sqrt(np.average((matrix - reference) ** 2, axis=0, weights=weights))
            model = evolve(model, reference=tuple(reference.tolist()), spread=tuple(spread.tolist()))
            _check_independent(matrix, reference, spread, model.term_names)
        return model, evolve(data, covariates=matrix - np.array(model.reference))

    def default_starts(self) -> int:
        return self.base.default_starts()

    def extents(self, data: Any) -> Extents | None:
        return self.base.extents(data)

    # ---- the base model's hooks, on rescaled rows

    def _log_factor(self, covariates: Float[Array, "*rows terms"]) -> Float[Array, "*rows"]:
        return jnp.sum(covariates * self.coefficient, axis=-1)

    def _rescaled(self, block: Raw) -> Any:
        return block.rows.rescaled(jnp.exp(-self._log_factor(block.rows.covariates)))

    def prepare(self, rows: Any, layout: Layout) -> Raw:
        return Raw(rows, layout)

    def block_loglik(self, block: Raw) -> Scalar:
        loglik = self.base.block_loglik(self.base.prepare(self._rescaled(block), block.layout))
        return loglik - jnp.sum(block.rows.densities * self._log_factor(block.rows.covariates))

    def tally(self, block: Raw) -> Tally:
        return self.base.tally(self.base.prepare(block.rows, block.layout))

    def screen(self, tally: Tally, space: Space) -> Int[Array, ""]:
        return self.base.screen(tally, space)

    def start(self, tally: Tally, space: Space) -> Values:
        return self.base.start(tally, space) | {"coefficient": jnp.zeros(len(self.terms))}

    def second_start(self, tally: Tally, space: Space) -> Values | None:
        second = self.base.second_start(tally, space)
        return None if second is None else second | {"coefficient": jnp.zeros(len(self.terms))}

    def runaway(self, space: Space) -> Bool[Array, ""]:
        return self.base.runaway(space)

    def canonical(self, tally: Tally, space: Space) -> Self:
        return evolve(self, base=self.base.canonical(tally, space))

    def notes(self, findings: Findings) -> Iterator[str]:
        if findings.status == "unbounded":
            yield "A coefficient may be infinite: is there a covariate value at which nothing has failed?"
        yield from self.base.notes(findings)
        at = ", ".join(f"{name} at {x:.4g}" for name, x in zip(self.term_names, self.reference, strict=True))
        yield "Each coefficient is the change in log life per unit of its covariate."
        yield f"The other parameters hold for {at}."

    def _residual_block(self, block: Raw) -> Any:
        return self.base.prepare_residuals(self._rescaled(block), block.layout)

    def residuals(self, block: Raw) -> tuple[Array, Array, Array]:
        return self.base.residuals(self._residual_block(block))

    def excess_after_pm(self, block: Raw) -> Float[Array, "2"]:
        assert isinstance(self.base, BrownProschan)
        return self.base.excess_after_pm(self._residual_block(block))

    def design(self, *args: Any, **design: Any) -> Any:
        raise InputError("a regression takes its covariates from data: simulate it with like=")

    def design_like(self, data: Any) -> Any:
        plan = self.base.design_like(data)
        if getattr(plan, "inspections", None) is not None:
            raise InputError(
                "interval-censored data with covariates cannot be simulated; use profile or Wald intervals"
            )
        return plan

    def draw(self, key: Array, plan: Any, capacity: int) -> Any:
        factor = jnp.exp(self._log_factor(plan.covariates))
        if isinstance(plan, EventPlan):
            return self.base.draw(key, plan._replace(gap=plan.gap / factor[:, None]), capacity).rescaled(
                factor[:, None]
            )
        entry = None if plan.entry is None else plan.entry / factor
        return self.base.draw(key, plan._replace(until=plan.until / factor, entry=entry), capacity).rescaled(factor)


def _levels(data: Data, name: str) -> tuple[str, ...]:
    codes, values, _ = data.labels.column(name)
    levels = sorted(values[np.unique(codes)].tolist())
    if len(levels) == 1:
        raise InputError(f"covariate {name!r} is constant, so its effect cannot be told from the scale")
    if values.dtype.kind != "U":
        return ()
    words = [level for level in levels if not level.lstrip("+-").replace(".", "").replace(",", "").isdigit()]
    if 2 * len(words) < len(levels) and len(levels) > 2:
        odd = f"such as {words[0]!r}" if words else "or its decimal mark is unclear (decimal=)"
        raise InputError(f"covariate {name!r} holds numbers, but also text, {odd}")
    if len(levels) > MOST_LEVELS:
        raise InputError(f"covariate {name!r} is text with {len(levels)} values; at most {MOST_LEVELS} can be fitted")
    return tuple(levels)


def _values(data: Data, name: str, level: str | None) -> Float[np.ndarray, "units"]:
    codes, values, _ = data.labels.column(name)
    if level is not None:
        return (values == level)[codes].astype(float)
    if values.dtype.kind == "U" or not np.all(np.isfinite(values[codes])):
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
