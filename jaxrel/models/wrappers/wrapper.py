"""The base of models that are built around another. Each capability is built around the base model's likewise."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...arrays import Numbers, Scalar
from ...data import Data, Events, Rows
from ...data.packing import Extents
from ...data.table import Layout, evolve
from ...solvers.space import Space, Values
from ..base.accelerators import StartScreening
from ..base.capability import forwarded
from ..base.cases import SpecialCase
from ..base.forecasting import Forecasting
from ..base.heterogeneity import Heterogeneity
from ..base.maxima import Maxima
from ..base.model import Model
from ..base.modes import FailureModes
from ..base.plans import Plan
from ..base.policy import Policy
from ..base.records import Life
from ..base.sample import Raw, Summable, Tally
from ..repairable.online import Online

T = TypeVar("T")
W = TypeVar("W", bound="Wrapper", covariant=True)


class Wrapper(Model, Online):
    """A model with parameters of its own beside those of its `base`. Wrappers nest.

    Its blocks are raw rows, since the base must prepare them anew at each value of those parameters. An EM step or a
    closed form does not carry over, because it maximises the base's likelihood and not the wrapper's.
    """

    base: Model

    @property
    def reads(self) -> type[Data]:  # type: ignore[override]
        """The kind of table that the base reads."""
        return self.base.reads

    @property
    def integrates(self) -> bool:
        return self.base.integrates

    def around(self, base: Model) -> Self:
        """Returns the same wrapper around another `base`."""
        return evolve(self, base=base)

    def _generic(self) -> Self:
        return self.around(self.base._generic())

    def own_start(self) -> Values:
        """Returns starting values for the wrapper's own parameters."""
        raise NotImplementedError

    def derived(self) -> Values:
        return self.space().lift("base", derived) if (derived := self.base.derived()) else {}

    def bind(self, data: Data) -> Self:
        return self.around(self.base.bind(data))

    def meet(self, data: Data) -> tuple[Self, Data]:
        base, data = self.base.meet(data)
        return self.around(base).bind(data), data

    def extents(self, data: Events) -> Extents | None:
        return self.base.extents(data)

    def prepare(self, rows: Rows, layout: Layout) -> Raw:
        return Raw(rows, layout, self.breadth)

    def _inner(self, block: Raw) -> Any:
        return self.base.prepare(block.rows, block.layout)

    def tally(self, block: Raw) -> Tally:
        return self.base.tally(self._inner(block))

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        inner = space.part("base")
        return self.base.estimability(tally, inner) if inner.size else super().estimability(tally, space)

    def start(self, tally: Tally, space: Space) -> Values:
        return space.lift("base", self.base.start(tally, space.part("base"))) | self.own_start()

    def design_like(self, data: Data) -> Plan:
        return self.base.design_like(data)

    def life(self) -> Life:
        return self.base.life()

    def setting(self, covariates: Mapping[str, Numbers | str], without: Sequence[str]) -> Float[np.ndarray, "numbers"]:
        return self.base.setting(covariates, without)

    def policy(self) -> Policy:
        return self.base.policy()

    def special_cases(self) -> dict[str, SpecialCase[Self]]:
        def wrapped(case: SpecialCase) -> SpecialCase[Self]:
            inner = case.restriction
            return case._replace(model=self.around(case.model), restriction=inner and (lambda each: inner(each.base)))

        return {key: wrapped(case) for key, case in self.base.special_cases().items()}

    def maxima(self) -> Maxima:
        return WrappedMaxima(self)

    def failure_modes(self) -> FailureModes:
        return self.base.failure_modes()


class _Inside(NamedTuple):
    """A wrapper's sample, as its base sees it."""

    sample: Summable
    inner: Callable[[Raw], Any]

    def total(self, function: Callable[[Any], T]) -> T:
        return self.sample.total(lambda block: function(self.inner(block)))


class WrappedMaxima(Maxima[W]):
    """The base's, with its parameters under the names that it knows."""

    drift_fails, regular, has_second_start = map(forwarded, ("drift_fails", "regular", "has_second_start"))
    leaves_out, creeps, default_starts = map(forwarded, ("leaves_out", "creeps", "default_starts"))

    @property
    def inner(self) -> Maxima:
        return self.model.base.maxima()

    def _lifted(self, start: Values | None, space: Space) -> Values | None:
        return None if start is None else space.lift("base", start) | self.model.own_start()

    def second_start(self, tally: Tally, space: Space) -> Values | None:
        return self._lifted(self.inner.second_start(tally, space.part("base")), space)

    def scattered_start(self, tally: Tally, space: Space, uniform: Float[Array, "free"]) -> Values | None:
        return self._lifted(self.inner.scattered_start(tally, space.part("base"), uniform), space)

    def left_out(self, tally: Tally, space: Space) -> dict[str, Bool[Array, "..."]]:
        return space.lift("base", self.inner.left_out(tally, space.part("base")))

    def runaway(self, space: Space) -> Bool[Array, ""]:
        return self.inner.runaway(space.part("base"))

    def can_spike(self, space: Space) -> bool:
        return self.inner.can_spike(space.part("base"))

    def is_spike(self, sample: Summable, space: Space) -> Bool[Array, ""]:
        return self.inner.is_spike(_Inside(sample, self.model._inner), space.part("base"))

    def canonical(self, tally: Tally, space: Space) -> W:
        return self.model.around(self.inner.canonical(tally, space.part("base")))

    def in_order(self) -> W:
        return self.model.around(self.inner.in_order())

    def finite(self) -> W:
        return self.model.around(self.inner.finite())

    def off_zero(self) -> W:
        return self.model.around(self.inner.off_zero())


class WrappedScreening(StartScreening[Wrapper]):
    """It improves the base's parameters, but the likelihood that it sees is not the wrapper's, so it ranks nothing."""

    available = forwarded("available")

    @property
    def inner(self) -> StartScreening:
        return self.model.base.start_screening()

    def sums(self, block: Raw) -> Float[Array, "sums"]:
        return self.inner.sums(self.model._inner(block))

    def improved(self, sums: Float[Array, "sums"], space: Space) -> tuple[Values, Scalar]:
        values, loglik = self.inner.improved(sums, space.part("base"))
        return space.lift("base", values), loglik * np.nan


class WrappedHeterogeneity(Heterogeneity[W]):
    hides_state, check_effect = map(forwarded, ("hides_state", "check_effect"))

    @property
    def inner(self) -> Heterogeneity:
        return self.model.base.unit_heterogeneity()

    def frailty(self) -> Model | None:
        frail = cast(Wrapper | None, self.inner.frailty())
        return None if frail is None else frail.around(self.model.around(frail.base))


class WrappedForecasting(Forecasting[W]):
    """A forecast asks for the model that is `unwrapped`, and then for that one's chances and paths."""

    available, kinds, hides_failures = map(forwarded, ("available", "kinds", "hides_failures"))
    is_poisson, repairs_matter, takes_pm = map(forwarded, ("is_poisson", "repairs_matter", "takes_pm"))
    course = forwarded("course")

    @property
    def inner(self) -> Forecasting:
        return self.model.base.forecasting()
