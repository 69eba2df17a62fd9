"""Warranty claims as they arrive."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...arrays import Amount, Given, Numbers, Scalar
from ...data import Data, Lifetimes
from ...data.cover import last_covered
from ...data.lifetimes import LifeRows
from ...data.table import Layout, evolve
from ...data.terms import TermRows
from ...errors import InputError, check_choice
from ...kernels.convolution import Grid
from ...laws.distribution import unit_exponentials
from ...laws.families import Weibull
from ...laws.law import Law, check_law
from ...laws.lives import watch
from ...solvers.space import Domain, Space, Values
from ..base.forecasting import Forecasting
from ..base.maxima import Maxima
from ..base.model import Model
from ..base.narration import Description
from ..base.parameters import Argument, Value, as_parameter, parameter
from ..base.plans import LifePlan
from ..base.precision import precise
from ..base.records import Life
from ..base.sample import Tally
from ..lifetimes.under_reporting import UnderReporting
from ..wrappers.regression import Regression
from ..wrappers.wrapper import Wrapper
from . import likelihood, meeting, starts
from .forecasts import ClaimForecasting
from .terms import Shape

LAWS = ("sales_lag", "reporting_delay", "retirement", "usage")
AUTO = "auto"
COVER_CELLS = 2048


class Warranty(Wrapper):
    """A life under a warranty. A unit waits to be sold, fails, and is claimed after a delay; unless by then it has
    been scrapped, or has passed the age or the mileage at which its cover ends. The reader says where that is.

    Each law is estimated, but for what you give of it. None means that there is no such thing, and "auto" the family
    that suits such dates or mileages, if the data have any. Parameters go by names such as "sales_lag.mu".

    Args:
        lifetime: A law, competing modes, `UnderReporting`, or a `Regression` of a law; Weibull by default.
        sales_lag: The law of the time from production to sale.
        reporting_delay: That of the time from a failure to its report.
        retirement: That of the age at which a unit is scrapped, unseen.
        usage: That of an owner's mileage in one unit of time.
        dead_on_arrival: The share of units that fail at their sale; None to estimate it.
        wears_by: Whether `lifetime` is in "age", or in "mileage".
    """

    name: ClassVar[str] = "warranty"
    usual_forms: ClassVar[tuple[str, ...]] = ()

    sales_lag: Law | None = None
    reporting_delay: Law | None = None
    retirement: Law | None = None
    usage: Law | None = None
    dead_on_arrival: Value = parameter(Domain.PROBABILITY)
    registered: Value = parameter(Domain.PROBABILITY)  # the share of sales that are on record without a claim
    wears_by: str = eqx.field(static=True, default="age")
    # The rest are settled when the model meets data.
    automatic: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)
    registers: bool | None = eqx.field(static=True, default=None, repr=False)  # whether it has `registered`
    cover: float | None = eqx.field(static=True, default=None, repr=False)
    mileage_limit: float | None = eqx.field(static=True, default=None, repr=False)
    tick: float = eqx.field(static=True, default=0.0, repr=False)
    settled: tuple[tuple, ...] = eqx.field(static=True, default=(), repr=False)  # the grid, and the terms' shape

    def __init__(
        self,
        lifetime: Model | None = None,
        sales_lag: Law | str | None = None,
        reporting_delay: Law | str | None = None,
        retirement: Law | str | None = None,
        usage: Law | str | None = None,
        *,
        dead_on_arrival: Given = 0.0,
        wears_by: str = "age",
    ) -> None:
        self.base = Weibull() if lifetime is None else lifetime
        if not isinstance(self.base.base if isinstance(self.base, Regression) else self.base, Law | UnderReporting):
            raise InputError(
                f"lifetime must be a law such as jaxrel.Weibull(), or a model of one life, not {lifetime!r}"
            )
        self.base.require_smooth()
        check_choice("wears_by", wears_by, ("age", "mileage"))
        laws = dict(zip(LAWS, (sales_lag, reporting_delay, retirement, usage), strict=True))
        self.automatic = tuple(name for name, law in laws.items() if isinstance(law, str) and law == AUTO)
        for name, law in laws.items():
            if law is not None and name not in self.automatic:
                if not isinstance(law, Law):
                    raise InputError(f'{name} must be a law such as jaxrel.LogNormal(), "auto" or None, not {law!r}')
                check_law(law)
            setattr(self, name, None if name in self.automatic else law)
        if wears_by == "mileage" and usage is None:
            raise InputError('wears_by="mileage" needs the law of the owners\' usage')
        self.dead_on_arrival, self.registered, self.wears_by = (
            as_parameter(dead_on_arrival),
            as_parameter(None),
            wears_by,
        )
        self.registers, self.cover, self.mileage_limit, self.tick, self.settled = None, None, None, 0.0, ()

    # ---- parameters

    @property
    def lifetime(self) -> Model:
        """The model of a life from its sale."""
        return self.base

    @property
    def laws(self) -> dict[str, Law]:
        """Those of the four laws beside the life that it has, by name."""
        return {name: law for name in LAWS if (law := getattr(self, name)) is not None}

    def _own(self) -> dict[str, Domain]:
        shares = ["dead_on_arrival", *["registered"] * bool(self.registers)]
        parts = dict.fromkeys(["base", *(f"{name}." for name in self.laws)], Domain.POSITIVE)
        return parts | dict.fromkeys(shares, Domain.PROBABILITY)

    def _field(self, name: str) -> Any:
        return getattr(self, name.removesuffix("."))

    def _with_fields(self, fields: Mapping[str, Argument]) -> Self:
        return evolve(self, **{name.removesuffix("."): value for name, value in fields.items()})

    def arguments(self) -> dict[str, Argument]:
        more: dict[str, Argument] = {"dead_on_arrival": self.dead_on_arrival}
        more |= {"wears_by": self.wears_by} if self.wears_by != "age" else {}
        return {"lifetime": self.base, **self.laws, **dict.fromkeys(self.automatic, AUTO), **more}

    def held_by_default(self) -> tuple[str, ...]:
        return ("dead_on_arrival",) if np.any(np.equal(self.dead_on_arrival, 0)) else ()

    def freed(self) -> Self:
        return evolve(super().freed(), registers=None)

    def stretched(self, factor: Amount) -> Self:
        """Change the unit of time.

        Args:
            factor: What every time is multiplied by. Mileages stay as they are.

        Returns:
            The model of the stretched times.
        """
        laws = {name: law.stretched(1 / factor if name == "usage" else factor) for name, law in self.laws.items()}
        base = self.base.stretched(factor) if self.wears_by == "age" else self.base
        return evolve(self, base=base, **laws, cover=self.cover and self.cover * factor, tick=self.tick * factor)

    # ---- likelihood

    @property
    def on_a_grid(self) -> bool:
        """Whether anything is added to the life, or taken from it."""
        return bool(self.laws)

    @property
    def grid(self) -> Grid:
        """That on which the chances of claims are found, once the model has met data."""
        return Grid(*self.settled[0])

    @property
    def shape(self) -> Shape:
        """That of the likelihood's terms, likewise."""
        return Shape(*self.settled[1])

    @property
    def integrates(self) -> bool:
        return False

    @property
    def breadth(self) -> int:
        return 4096  # a lane takes a transform of the whole grid, so none is added as padding

    def meet(self, data: Data) -> tuple[Self, Data]:
        Model.bind(self, data)
        return meeting.meet(self, cast(Lifetimes, data))

    def prepare(self, rows: TermRows, layout: Layout) -> TermRows:  # type: ignore[override]
        if not isinstance(rows, TermRows):
            raise InputError("a warranty's data must first meet it on the host: model, data = model.meet(data)")
        return rows

    def prepare_residuals(self, rows: Any, layout: Layout) -> Any:
        raise NotImplementedError

    def block_loglik(self, block: TermRows) -> Scalar:
        return likelihood.loglik(self, block)

    def _inner(self, block: TermRows) -> Any:  # type: ignore[override]
        rows = starts.rough_lives(self, block)
        return self.base.prepare(rows, Layout(len(rows.time), joined=True))

    def tally(self, block: TermRows) -> Tally:  # type: ignore[override]
        sums, peaks = self.base.tally(self._inner(block))
        return Tally(sums | starts.sums_of_laws(self, block), peaks)

    def start(self, tally: Tally, space: Space) -> Values:
        return space.lift("base", self.base.start(tally, space.part("base"))) | starts.own_start(self, tally, space)

    def maxima(self) -> Maxima:
        return starts.WarrantyMaxima(self)

    # ---- simulation

    def design(self, parts: int = 1000, until: Numbers | None = None) -> LifePlan:
        """The arguments of `simulate`, which draws the times from production to report.

        Args:
            parts: How many units.
            until: The time since they were made: one number, or one for each.

        Returns:
            The plan.
        """
        if until is None:
            raise InputError("give until, the time since the units were made")
        if isinstance(self.base, Regression):
            raise InputError("a warranty with covariates cannot be simulated")
        return LifePlan.of(parts, until)

    def design_like(self, data: Data) -> LifePlan:
        raise InputError("warranty claims cannot be simulated like the data; use profile or Wald intervals")

    def draw(self, key: Array, plan: LifePlan, capacity: int) -> LifeRows:
        *keys, lives, dead = jax.random.split(key, len(LAWS) + 2)
        shape, drawn = (
            plan.until.shape,
            dict[str, Any](sales_lag=0.0, reporting_delay=0.0, retirement=np.inf, usage=0.0),
        )
        for (name, law), own in zip(self.laws.items(), keys, strict=False):
            drawn[name] = law.inverse_cumulative_hazard(unit_exponentials(own, shape))
        rows: Any = self.base.draw(lives, plan._replace(until=np.full(shape, np.finfo(np.float32).max)), capacity)
        life = jnp.where(rows.failed, rows.time, jnp.inf) / (drawn["usage"] if self.wears_by == "mileage" else 1.0)
        life = jnp.where(jax.random.uniform(dead, shape) < self.dead_on_arrival, 0.0, life)
        lost = (life > jnp.minimum(drawn["retirement"], self.cover or np.inf)) | (
            life * drawn["usage"] > (self.mileage_limit or np.inf)
        )
        return watch(jnp.where(lost, jnp.inf, drawn["sales_lag"] + life + drawn["reporting_delay"]), plan)

    # ---- answers

    def life_in(self, setting: Float[Array, "numbers"]) -> Life:
        return self.base.life_in(setting)

    @precise
    def share_claimed(self) -> Scalar:
        """Returns the share of new units that will ever be claimed: those that fail within the cover before they are
        scrapped, and are reported. With covariates, it is of the average unit. The model must have met data."""
        if self.cover is None:
            raise InputError("the cover has no end; give the reader warranty= (--warranty), and use a fit's .model")
        model = self.completed()
        grid = Grid(last_covered(self.cover, self.tick) / COVER_CELLS, 0.0, COVER_CELLS + 2)
        width = self.base._design.width if isinstance(self.base, Regression) else 0
        return likelihood.masses(model, grid, jnp.zeros((1, width)), (-1,)).sum()

    def describe(self) -> Description:
        inner = self.base.describe()
        laws = [f"{law.name} {name.replace('_', ' ')}" for name, law in self.laws.items()]
        title = f"{self.name} ({', '.join([f'{inner.title} lives by {self.wears_by}', *laws])})"
        labels = dict(zip(self.base.space().labels, self.space().labels, strict=False))
        renamed = {labels.get(old, old): new for old, new in inner.labels.items()}
        return inner._replace(
            name=self.name, title=title, labels=renamed, laws=tuple(self.laws), in_mileage=self.wears_by == "mileage"
        )

    def forecasting(self) -> Forecasting:
        return ClaimForecasting(self)
