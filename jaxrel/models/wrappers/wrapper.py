"""The base of models that are built around another."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...arrays import Amount, Numbers, Scalar
from ...data import Data, Events, Lifetimes, Rows
from ...data.groups import Groups
from ...data.lifetimes import LifeRows
from ...data.packing import Extents
from ...data.table import Layout, evolve
from ...solvers.space import Space, Values
from ..base.cases import SpecialCase
from ..base.forecasting import Unwrapped
from ..base.heterogeneity import Columns, Compensator, Life, Policy, Residuals
from ..base.model import Model
from ..base.narration import Description, Findings
from ..base.plans import Plan
from ..base.sample import Raw, Summable, Tally

T = TypeVar("T")


class _Inside(NamedTuple):
    """A wrapper's sample, as its base sees it."""

    sample: Summable
    inner: Callable[[object], object]

    def total(self, function: Callable[[object], T]) -> T:
        return self.sample.total(lambda block: function(self.inner(block)))


class Wrapper(Model):
    """Every question goes to `base`, with the parameters under the names that it knows. Wrappers nest.

    An EM step does not carry over, because it maximises the base's likelihood and not the wrapper's.
    """

    base: Model

    @property
    def reads(self) -> type[Data]:  # type: ignore[override]
        """The kind of table that the base reads."""
        return self.base.reads

    @property
    def drift_fails(self) -> bool:  # type: ignore[override]
        """As for the base."""
        return self.base.drift_fails

    @property
    def regular(self) -> bool:  # type: ignore[override]
        """As for the base."""
        return self.base.regular

    @property
    def leaves_out(self) -> bool:  # type: ignore[override]
        """As for the base."""
        return self.base.leaves_out

    def around(self, base: Model) -> Self:
        """Returns the same wrapper around another `base`."""
        return evolve(self, base=base)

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

    def prepare(self, rows: Rows, layout: Layout) -> object:
        return self.base.prepare(rows, layout)

    def block_loglik(self, block: Any) -> Scalar:
        return self.base.block_loglik(block)

    @property
    def integrates(self) -> bool:
        return self.base.integrates

    @property
    def hides_state(self) -> bool:
        return self.base.hides_state

    def _inner(self, block: object) -> object:
        return self.base.prepare(block.rows, block.layout) if isinstance(block, Raw) else block

    def tally(self, block: Any) -> Tally:
        return self.base.tally(self._inner(block))

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        inner = space.part("base")
        return self.base.estimability(tally, inner) if inner.size else super().estimability(tally, space)

    def start(self, tally: Tally, space: Space) -> Values:
        return space.lift("base", self.base.start(tally, space.part("base"))) | self.own_start()

    def second_start(self, tally: Tally, space: Space) -> Values | None:
        second = self.base.second_start(tally, space.part("base"))
        return None if second is None else space.lift("base", second) | self.own_start()

    def scattered_start(self, tally: Tally, space: Space, uniform: Float[Array, "free"]) -> Values | None:
        inner = self.base.scattered_start(tally, space.part("base"), uniform)
        return None if inner is None else space.lift("base", inner) | self.own_start()

    def left_out(self, tally: Tally, space: Space) -> dict[str, Bool[Array, "..."]]:
        return space.lift("base", self.base.left_out(tally, space.part("base")))

    def off_zero(self) -> Self:
        return self.around(self.base.off_zero())

    @property
    def surveys(self) -> bool:
        return self.base.surveys

    def survey(self, block: object) -> Float[Array, "sums"]:
        return self.base.survey(self._inner(block))

    def surveyed_start(self, sums: Float[Array, "sums"], space: Space) -> tuple[Values, Scalar]:
        values, loglik = self.base.surveyed_start(sums, space.part("base"))
        return space.lift("base", values), loglik * np.nan

    def default_starts(self) -> int:
        return self.base.default_starts()

    def runaway(self, space: Space) -> Bool[Array, ""]:
        return self.base.runaway(space.part("base"))

    def can_spike(self, space: Space) -> bool:
        return self.base.can_spike(space.part("base"))

    def is_spike(self, sample: Summable, space: Space) -> Bool[Array, ""]:
        return self.base.is_spike(_Inside(sample, self._inner), space.part("base"))

    def canonical(self, tally: Tally, space: Space) -> Self:
        return self.around(self.base.canonical(tally, space.part("base")))

    def in_order(self) -> Self:
        return self.around(self.base.in_order())

    def plan(self, *args: object, **design: object) -> Plan:
        return self.base.plan(*args, **design)

    def design_like(self, data: Data) -> Plan:
        return self.base.design_like(data)

    def draw(self, key: Array, plan: Plan, capacity: int) -> Rows:
        return self.base.draw(key, plan, capacity)

    def prepare_residuals(self, rows: Rows, layout: Layout) -> object:
        return self.base.prepare_residuals(rows, layout)

    def residuals(self, block: Any) -> Residuals:
        return self.base.residuals(block)

    def compensator(self, block: Any) -> Compensator:
        return self.base.compensator(block)

    def life(self) -> Life:
        return self.base.life()

    def setting(self, covariates: Mapping[str, Numbers | str], without: Sequence[str]) -> Float[np.ndarray, "numbers"]:
        return self.base.setting(covariates, without)

    def life_in(self, setting: Float[Array, "numbers"]) -> Life:
        return self.base.life_in(setting)

    def mode_names(self) -> tuple[str, ...]:
        return self.base.mode_names()

    def ended_by(self, age: Scalar) -> Float[Array, "modes"]:
        return self.base.ended_by(age)

    def candidates(self, data: Lifetimes) -> Bool[np.ndarray, "rows modes"]:
        return self.base.candidates(data)

    def log_responsibility(self, row: LifeRows) -> Float[Array, "modes"]:
        return self.base.log_responsibility(row)

    @property
    def forecasts(self) -> bool:
        return self.base.forecasts

    def kinds(self) -> tuple[str, ...]:
        return self.base.kinds()

    @property
    def hides_failures(self) -> bool:
        return self.base.hides_failures

    @property
    def minimal(self) -> bool:
        return self.base.minimal

    @property
    def takes_pm(self) -> bool:
        return self.base.takes_pm

    def own(self, rows: Rows, layout: Layout) -> Unwrapped:
        return self.base.own(rows, layout)

    def outlook(self, data: Data, horizon: Amount, pm_times: Numbers) -> Columns:
        return self.base.outlook(data, horizon, pm_times)

    def policy(self) -> Policy:
        return self.base.policy()

    def frailty(self) -> Model | None:  # type: ignore[override]
        inner = cast(Wrapper | None, self.base.frailty())
        return None if inner is None else inner.around(self.around(inner.base))

    def special_cases(self) -> dict[str, SpecialCase[Self]]:
        def wrapped(case: SpecialCase) -> SpecialCase[Self]:
            inner = case.restriction
            return case._replace(model=self.around(case.model), restriction=inner and (lambda each: inner(each.base)))

        return {key: wrapped(case) for key, case in self.base.special_cases().items()}

    def describe(self) -> Description:
        return self.base.describe()

    def sentences(self, findings: Findings) -> Iterator[str]:
        return self.base.sentences(findings.part("base"))

    def notes(self, findings: Findings) -> Iterator[str]:
        return self.base.notes(findings.part("base"))

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray] | None:
        return self.base.note_keys(findings.part("base"), groups)
