"""Covariates that stretch a model's time scale, or multiply its hazard (Nelson, "Accelerated Testing")."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...arrays import Amount, Given, Numbers, Scalar
from ...data import Data, Events, Lifetimes, Rows
from ...data.calendar import without_changes
from ...data.columns import as_arrays
from ...data.table import evolve, library_of
from ...errors import InputError, check_choice
from ...laws.distribution import Distribution
from ...laws.stepped import Stepped, SteppedLaw
from ...solvers.space import Domain, Slot, Values
from ..base.accelerators import ClosedForm, StartScreening
from ..base.course import Course, CovariatePath
from ..base.forecasting import Forecasting
from ..base.heterogeneity import Heterogeneity
from ..base.maxima import Maxima
from ..base.model import Model
from ..base.modes import FailureModes
from ..base.narration import Description
from ..base.parameters import Argument, Parametric, Value, as_parameter, numbers_and_gaps, parameter
from ..base.plans import LifePlan, Plan
from ..base.records import Compensator, Life, Residuals
from ..base.sample import Raw
from ..repairable.filtering import HiddenStates
from . import meeting
from .centring import ENDLESS
from .covariate_capabilities import CoefficientMaxima, CovariateForecasting, CovariateModes, Covariates, CovariateStates
from .design import Design, Levels, design_of
from .effects import EFFECTS, Effect
from .link import Link
from .steps import as_steps
from .terms import columns_in
from .weibull_lives import WeibullLives
from .wrapper import WrappedScreening, Wrapper


class Regression(Wrapper):
    """`base` with its times, or its hazard, multiplied by exp(coefficient · (x - reference)), for the covariates x.

    The `reference` is the covariates' mean, so the base parameters describe the average unit whatever the columns'
    offset or units. A text column gets a coefficient for each value but the alphabetically first that has failures.

    Args:
        base: A lifetime law, or a model of repairable units.
        covariates: The terms: columns, "factor(site, north)", "log(load)", "arrhenius(celsius)", "eyring(celsius)",
            "inverse_power(volts)", "errors>0", "season()", "trend()", and products such as "site:duty".
        coefficient: One for each of `term_names`: the change in log life, or in log hazard, per unit of it.
        effect: "time" for an accelerated life, by cumulative exposure where covariates change; or "hazard".
        link: An Equinox module from a unit's covariates, uncentred, to the log of its factor. Its weights, end to end,
            are then the `coefficient`.
    """

    name: ClassVar[str] = "regression"

    coefficient: Value = parameter(Domain.REAL)
    covariates: tuple[str, ...] = eqx.field(static=True, default=())
    effect: str = eqx.field(static=True, default="time")
    network: Link | None = eqx.field(static=True, default=None, repr=False)
    # The rest are settled when the model first meets data. `parsed` is empty if every term is a plain column.
    parsed: tuple[tuple[tuple[str, ...], ...], ...] = eqx.field(static=True, default=(), repr=False)
    levels: Levels = eqx.field(static=True, default=(), repr=False)
    reference: tuple[float, ...] = eqx.field(static=True, default=())
    means: tuple[tuple[str, float], ...] = eqx.field(static=True, default=(), repr=False)  # of products' factors
    spread: tuple[float, ...] = eqx.field(static=True, default=(), repr=False)
    # A solver's step in each coefficient; and the sign of an infinite one: nothing failed off its reference.
    steps: tuple[float, ...] = eqx.field(static=True, default=(), repr=False)
    endless: tuple[int, ...] = eqx.field(static=True, default=(), repr=False)
    # Where the covariates were traced, so is their mean: it is then a given parameter, in place of `reference`.
    traced_reference: Value = eqx.field(default=None, repr=False, metadata={"domain": Domain.REAL})
    met_traced: bool = eqx.field(static=True, default=False, repr=False)

    def __init__(
        self,
        base: Model,
        covariates: str | Sequence[str],
        coefficient: Given = None,
        *,
        effect: str = "time",
        link: eqx.Module | None = None,
    ) -> None:
        suits = isinstance(base, Model) and base.takes_covariates
        if not suits or (base.reads is Lifetimes and any(slot.derived for slot in base.slots())):
            raise InputError("covariates need a lifetime law without change points to find, or a model of ageing units")
        check_choice("effect", effect, tuple(EFFECTS))
        self.base, self.effect, self.network = base, effect, None
        if link is not None and coefficient is not None:
            raise InputError("give either link or coefficient: a link's weights are the coefficients")
        if link is not None:
            self.network, coefficient = Link.of(link)
        self.coefficient = as_parameter(coefficient)
        self.covariates = (covariates,) if isinstance(covariates, str) else tuple(covariates)
        self.parsed, self.levels, self.reference, self.means, self.spread, self.steps, self.endless = [()] * 7
        self.traced_reference, self.met_traced = as_parameter(None), False
        if not self.covariates or not all(isinstance(each, str) for each in self.covariates):
            raise InputError("covariates must name at least one column")

    @property
    def _design(self) -> Design:
        return design_of(self.parsed or tuple(((name, name),) for name in self.covariates), self.levels)

    @property
    def _effect(self) -> Effect:
        return EFFECTS[self.effect](self)

    @property
    def terms(self) -> list[tuple[str, str | None]]:
        """Each coefficient's term, and for a text column its value."""
        entries = self._design.entries if self.levels else []
        plain = [each.factors[0] if len(each.factors) == 1 and each.factors[0].is_level else None for each in entries]
        return [(f.variable.column, f.part) if f else (each.name, None) for each, f in zip(entries, plain, strict=True)]

    @property
    def term_names(self) -> list[str]:
        """The same as text, such as "site=north"."""
        return [name if level is None else f"{name}={level}" for name, level in self.terms]

    @property
    def link(self) -> Any:
        """The module that was given as `link`, with the weights that the model now has; or None."""
        return None if self.network is None else self.network.module(self.coefficient)

    @property
    def _origin(self) -> Sequence[float] | Value:
        return self.traced_reference if self.met_traced else self.reference

    def _own(self) -> dict[str, Domain]:
        return {name: each for name, each in super()._own().items() if self.met_traced or name != "traced_reference"}

    def arguments(self) -> dict[str, Argument]:
        return {name: value for name, value in super().arguments().items() if (name, self.effect) != ("effect", "time")}

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        if name == "base" or (name == "coefficient" and self.network is not None):
            return () if name == "base" else (cast(Link, self.network).size,)
        return None if not self.levels else (len(self.terms) if name == "coefficient" else self._design.width,)

    def slots(self, leading: tuple[int, ...] | None = ()) -> tuple[Slot, ...]:
        units = self.steps or tuple(1 / spread for spread in self.spread) or None
        slots = super().slots(leading)
        return tuple(
            dataclasses.replace(slot, units=units) if slot.path == ("coefficient",) else slot for slot in slots
        )

    def meet(self, data: Data) -> tuple[Self, Data]:
        arrays = as_arrays(data) if getattr(data, "columns", None) else {}
        again = isinstance(data, Data) and (not self.levels or meeting.can_be_read_again(self, data))
        model, data = super().meet(without_changes(data) if again else data)
        model.base.unit_heterogeneity().check_effect(self.effect)
        if arrays and (self.levels or data.columns is not None):
            model, data = meeting.meet_arrays(model, data, arrays)
        elif again or data.covariates is None:
            model, data = meeting.meet_table(model, data)
        if isinstance(data, Lifetimes) and data.batch is None and self.effect == "time":
            data = evolve(data, batch=data.part)  # a part's exposure builds up over its rows, so they stay together
        return model, data

    def _generic(self) -> Self:
        return evolve(super()._generic(), reference=(), means=(), spread=() if self.steps else self.spread)

    # ---- the linear predictor

    def _finite(self) -> Float[Array, "*batch terms"]:
        """The coefficients, with the infinite ones as large as makes no difference."""
        most = np.where(self.endless, np.abs(self.steps), np.inf) if any(self.endless) else np.inf
        return (
            library_of(self.coefficient).clip(self.coefficient, -most, most) if any(self.endless) else self.coefficient
        )

    def _predictor(self, covariates: Float[Array, "*rows covariates"] | None) -> Float[Array, "*rows"]:
        """The log of the factor on time, or on the hazard."""
        assert covariates is not None
        if self.network is not None:
            return self.network(self.coefficient, covariates)
        xp, sparing = library_of(covariates, self.coefficient), self._effect.sparing
        if not self.levels and covariates.shape[-1:] != (np.shape(self.coefficient) or (1,))[-1:]:
            raise InputError("these terms need the model that has met the data; first call model, _ = model.meet(data)")
        if self._design.eyring is None:
            total = xp.sum(covariates * self._finite(), axis=-1)
        else:
            total = xp.sum(covariates[..., :-1] * self._finite(), axis=-1) - sparing * covariates[..., -1]
        return sparing * xp.minimum(sparing * total, ENDLESS) if any(self.endless) else total

    def _outermost(self) -> Model | None:
        """A factor on the hazard goes inside a frailty's integral, so the two wrappers then change places."""
        return self.unit_heterogeneity().frailty() if self.effect == "hazard" else None

    # ---- at stated conditions

    def _offsets(self, covariates: Mapping[str, Numbers | str]) -> Float[Array, "*settings covariates"]:
        if not self.levels:
            raise InputError("the model has not met any data, so it has no reference; first call model.meet(data)")
        if self.network is not None and (left := set(self._design.columns) - set(self._design.spelled(covariates))):
            raise InputError(f"a link needs every covariate; give {', '.join(sorted(left))}")
        offsets = self._design.offsets(covariates, self._origin, dict(self.means))  # type: ignore[arg-type]
        xp = library_of(offsets)
        return xp.stack(xp.broadcast_arrays(*offsets), axis=-1)

    def _path(self, covariates: Mapping[str, Any]) -> CovariatePath:
        starts, settings = as_steps(covariates)
        offsets = [self._offsets(each) for each in settings]
        if any(each.ndim > 1 or not np.isfinite(each).all() for each in offsets):
            raise InputError(f"each covariate takes one finite value here, not {dict(covariates)}")
        return CovariatePath(starts, np.stack(offsets))  # type: ignore[arg-type]

    def _course(self, path: CovariatePath) -> Course:
        return self._effect.course(path.starts, self._predictor(path.covariates))

    def at(self, **covariates: Numbers | str | Mapping[float, float | str]) -> Model:
        """The plain model of one unit.

        Args:
            **covariates: Its values, by column. Those left out stay at the reference. For a part, a value may be a
                path: a dict from the age at which each step begins, such as `{0: 40, 500: 80}`.

        Returns:
            The base under those conditions.
        """
        self.require_filled()
        if not any(isinstance(each, Mapping) for each in covariates.values()):
            return self._effect.on(self.base, self._predictor(self._offsets(covariates)))  # type: ignore[arg-type]
        if self.reads is Events:
            raise InputError("a repairable unit has no plain model on a path; give that to a forecast or a plan")
        if (frail := self.unit_heterogeneity().frailty()) is not None:
            return cast(Wrapper, frail).around(cast(Regression, cast(Wrapper, frail).base).at(**covariates))
        path = self._path(covariates)
        return SteppedLaw.of(cast(Distribution, self.base.life()), self._course(path), spells=len(path.starts))

    def setting(self, covariates: Mapping[str, Numbers | str], without: Sequence[str]) -> Float[np.ndarray, "numbers"]:
        return np.append(np.column_stack(self._path(covariates)), self.base.setting({}, without))

    def life_in(self, setting: Float[Array, "numbers"]) -> Life:
        if (frail := self._outermost()) is not None:
            return frail.life_in(setting)
        own, inner = jnp.split(setting, [len(setting) - len(self.base.setting({}, ()))])
        steps, life = own.reshape(-1, 1 + self._design.width), self.base.life_in(inner)
        course = self._course(CovariatePath(steps[:, 0], steps[:, 1:]))
        if len(steps) == 1 and course.log_factor is None:
            return life.scale_time(jnp.exp(jnp.minimum(course.log_stretch[0], ENDLESS)))
        return Stepped.of(cast(Distribution, life), course)

    def scale_hazard(self, log_factor: Amount) -> Self:
        return self.around(self.base.scale_hazard(log_factor))

    # ---- likelihood, residuals and simulation

    def block_loglik(self, block: Raw) -> Scalar:
        return self._effect.loglik(block) if (frail := self._outermost()) is None else frail.block_loglik(block)

    def own_start(self) -> Values:
        if self.network is not None:  # equal weights would stay equal
            return {"coefficient": jnp.asarray(0.1 * np.sin(np.arange(self.network.size) ** 2.0))}
        return {"coefficient": jnp.asarray(np.where(self.endless or 0, self.steps or 0, np.zeros(len(self.terms))) / 2)}

    def residuals(self, block: Raw) -> Residuals:
        return self._effect.residuals(block) if (frail := self._outermost()) is None else frail.residuals(block)

    def compensator(self, block: Raw) -> Compensator:
        return self._effect.compensator(block) if (frail := self._outermost()) is None else frail.compensator(block)

    def plan(self, *args: object, **design: object) -> Plan:
        raise InputError("a regression takes its covariates from data: simulate it with like=")

    def design_like(self, data: Data) -> Plan:
        advice = "cannot be simulated; use profile or Wald intervals"
        if isinstance(data, Lifetimes) and data.part is not None:
            raise InputError(
                f"a part's covariates after its failure are unknown, so lives in which they change {advice}"
            )
        plan = self.base.design_like(data)
        if isinstance(plan, LifePlan) and plan.inspections is not None:
            raise InputError(f"interval-censored data with covariates {advice}")
        return plan

    def draw(self, key: Array, plan: Plan, capacity: int) -> Rows:
        return (self._outermost() or self._effect).draw(key, plan, capacity)

    # ---- among other models, and in words

    def restated(self, other: Parametric) -> Self | None:
        """Returns `other` with a coefficient of zero for each term that it lacks."""
        held: dict[str, float | None] = {}
        if isinstance(other, Regression):
            if (other.effect, other.network, other._design.eyring) != (self.effect, self.network, self._design.eyring):
                return None
            numbers, free = np.broadcast_arrays(*numbers_and_gaps(other.coefficient), np.empty(len(other.terms)))[:2]
            held, other = dict(zip(other.term_names, np.where(free, np.array(None), numbers), strict=True)), other.base
        elif self._design.eyring is not None:
            return None
        if not isinstance(other, Model) or held.keys() - set(self.term_names) or self.network is not None:
            return None
        return self.around(other).holding(coefficient=[held.get(name, 0.0) for name in self.term_names])

    def describe(self) -> Description:
        names = self.term_names if self.network is None else []
        labels = {f"coefficient[{n}]": f"coefficient[{name}]" for n, name in enumerate(names)}
        inner, reference = self.base.describe(), dict(zip(self.term_names, self._origin, strict=False))
        columns = inner.columns + columns_in(self.covariates)
        return inner._replace(labels={**inner.labels, **labels}, covariates=reference, columns=columns)

    def maxima(self) -> Maxima:
        return CoefficientMaxima(self)

    def closed_form(self) -> ClosedForm:
        return WeibullLives(self)

    def start_screening(self) -> StartScreening:
        return WrappedScreening(self)

    def failure_modes(self) -> FailureModes:
        return CovariateModes(self)

    def unit_heterogeneity(self) -> Heterogeneity:
        return Covariates(self)

    def hidden_states(self) -> HiddenStates:
        """Returns its filter of one event at a time, and its hidden paths."""
        frail: Any = self._outermost()
        return CovariateStates(self) if frail is None else frail.hidden_states()

    def forecasting(self) -> Forecasting:
        return CovariateForecasting(self) if (frail := self._outermost()) is None else frail.forecasting()


def regression_in(model: Model) -> Regression | None:
    """The one among a model's wrappers, if there is one."""
    return next((part for part in model.parts() if isinstance(part, Regression)), None)


def regressed(model: Model, covariates: str | Sequence[str], effect: str) -> Model:
    """The model with these covariates. Under a warranty they act on the life alone, and not on the waits."""
    if isinstance(model, Wrapper) and model.forecasting().counts_claims:
        return model.around(Regression(model.base, covariates, effect=effect))
    return Regression(model, covariates, effect=effect)
