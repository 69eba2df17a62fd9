"""A model: a likelihood, what else it may say of itself, and the pure functions that users call on it."""

import importlib
import inspect
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Amount, Numbers, Scalar
from ...data import Data, Events, Lifetimes, Rows
from ...data.calendar import without_inspections
from ...data.columns import with_columns_as_labels
from ...data.groups import Groups
from ...data.packing import Extents, traced_layout
from ...data.table import Layout, evolve, is_traced
from ...errors import InputError
from ...solvers.driver import RUNNING, TOO_LITTLE_DATA
from ...solvers.space import Space, Values
from .accelerators import ClosedForm, EMAlgorithm, StartScreening
from .cases import SpecialCases
from .forecasting import Forecasting
from .heterogeneity import Heterogeneity
from .likelihood import checked_weights, log_likelihood, unit_log_likelihood
from .maxima import Maxima
from .modes import FailureModes
from .narration import Description, Narrator, Proposal, narrator_of
from .overrides import drop_accelerators, owner, warn_of_ignored_hooks
from .pinned import with_pinned_slopes
from .plans import Plan
from .policy import Policy
from .records import Compensator, Life, Residuals
from .sample import Tally
from .simulation import simulate


class Model(SpecialCases):
    """An immutable module whose fields are its parameters. What you give is held fixed; what you omit is estimated.

    To write one, subclass `Law` for parts that fail once, or `Process` for repairable units. For anything else,
    subclass this, set `reads`, and write `block_loglik`, `tally` and `start`; every other member is optional.
    A block is a padded run of rows that holds whole units, and each model has its own type of it.
    """

    reads: eqx.AbstractClassVar[type[Data]]
    takes_covariates: ClassVar[bool] = False  # whether `Regression` may stretch its time
    usual_forms: ClassVar[tuple[str, ...]] = ("",)  # the settings with which `jaxrel compare` tries it unasked
    _reads_inspections: ClassVar[bool] = False
    _likelihood: ClassVar[tuple[str, ...]] = ("block_loglik",)  # the members that define it
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # a class's own members, and the hooks that they skip

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        drop_accelerators(cls, cls._likelihood)
        if "_closed_forms" not in vars(cls):
            warn_of_ignored_hooks(cls)

    # ---- the likelihood

    @abstractmethod
    def block_loglik(self, block: Any) -> Scalar:
        """Returns the log-likelihood of each unit in `block`, times its weight, summed. This defines the fit."""

    @abstractmethod
    def tally(self, block: Any) -> Tally:
        """Returns the sums over a `block` that `start` needs: at least "failures", "exposure" and "observations"."""

    @abstractmethod
    def start(self, tally: Tally, space: Space) -> Values:
        """Returns starting values by name, from the data's `tally`. The `space` shows which are free."""

    def bind(self, data: Data) -> Self:
        """Refuse `data` that the model cannot describe. Returns it with any structure that depends on them settled."""
        if not isinstance(data, self.reads):
            how = "read_events or Events.from_gaps" if self.reads is Events else "read_lifetimes or log.lifetimes()"
            raise InputError(f"{self.name} needs {self.reads.__name__} (from {how}), not {type(data).__name__}")
        heeds_limit = vars(owner(type(self), "block_loglik")).get("_heeds_limit")
        if isinstance(data, Lifetimes) and data.limit is not None and not heeds_limit:
            raise InputError(f"{self.name} cannot describe parts that are known only because they failed by a limit")
        return self

    def meet(self, data: Data) -> tuple[Self, Data]:
        """Returns the bound model, and `data` with whatever the model takes from their columns."""
        data = with_columns_as_labels(data) if isinstance(data, Data) else data
        data = data if self._reads_inspections else without_inspections(data)
        met_another = isinstance(data, Lifetimes) and (data.batch is not None or data.terms is not None)
        return self.bind(data), evolve(data, batch=None, terms=None) if met_another else data

    def extents(self, data: Events) -> Extents | None:
        """For a recursion whose size depends on the values in `data`, returns that size for each unit."""
        return None

    def known_extents(self, data: Data) -> Extents | None:
        """Returns `extents`; for traced `data`, a bound on them if there is one."""
        if not isinstance(data, Events):
            return None
        known = data._at_its_largest() if is_traced(data.kind, data.offsets) else data
        return None if known is None else self.extents(known)

    def prepare(self, rows: Any, layout: Layout) -> Any:
        """Returns the block: whatever can be worked out from `rows` in this `layout` before any parameter is known."""
        return rows

    @property
    def integrates(self) -> bool:
        """Whether each unit's recursion runs at many nodes at once, so that one fit is work enough for a core."""
        return False

    @property
    def breadth(self) -> int:
        """About how many times the usual memory a row needs."""
        return 16 if self.integrates else 1

    def local_loglik(self, block: Any) -> Scalar:
        """Returns `block_loglik` of `block`, or a cheaper stand-in with the same value and the same first and second
        derivatives in the parameters. Newton's method uses it."""
        return self.block_loglik(block)

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        """Returns RUNNING, or the status of data that have no estimate, from their `tally` and the `space`."""
        return jnp.where(tally.sums["failures"] < space.size, TOO_LITTLE_DATA, RUNNING)

    # ---- simulation and residuals

    def design(self, *args: Any, **design: Any) -> Plan:
        """Returns the plan that `draw` follows, from the `args` and `design` of `simulate`."""
        raise NotImplementedError

    def plan(self, *args: object, **design: object) -> Plan:
        """Returns `design` of these `args`, with a clear error if they do not suit it."""
        try:
            inspect.signature(self.design).bind(*args, **design)
        except TypeError as error:
            known = ", ".join(inspect.signature(self.design).parameters)
            raise InputError(f"the design does not suit {self.name} ({error}); it takes {known}") from None
        return self.design(*args, **design)

    def design_like(self, data: Any) -> Plan:
        """Returns the plan under which `data` were gathered."""
        raise NotImplementedError

    def draw(self, key: Array, plan: Any, capacity: int) -> Rows:
        """Returns the rows of one data set from `key` that follows `plan`, with at most `capacity` rows a unit."""
        raise NotImplementedError

    def prepare_residuals(self, rows: Any, layout: Layout) -> Any:
        """Returns the block that `residuals` and `compensator` take, from `rows` in this `layout`."""
        return self.prepare(rows, layout)

    def residuals(self, block: Any) -> Residuals:
        """Returns, for each row of `block`: its Cox-Snell residual, whether that ended in a failure, and a weight.
        If the model holds, the first is a censored unit exponential."""
        raise NotImplementedError

    def compensator(self, block: Any) -> Compensator:
        """For repairable units, returns the failures expected in each row of `block`."""
        raise NotImplementedError

    # ---- answers

    def life(self) -> Life:
        """Returns the law that reliability and B-lives refer to."""
        raise InputError(f"{self.name} has no law of life; define life(self) for it")

    def setting(self, covariates: Mapping[str, Numbers | str], without: Sequence[str]) -> Float[np.ndarray, "numbers"]:
        """Returns the numbers by which `life_in` knows a part with these `covariates`, and `without` these modes."""
        if covariates:
            raise InputError(f"this {self.name} fit has no covariates, so {', '.join(covariates)} cannot be set")
        if without:
            raise InputError(f"{self.name} has no modes to leave out; see competing-modes")
        return np.zeros(0)

    def life_in(self, setting: Float[Array, "numbers"]) -> Life:
        """Returns `life` in this `setting`."""
        return self.life()

    def shortest_life(self, data: Any, groups: Groups, risk: float) -> Self | None:
        """For each of the `groups` in `data`, returns the model under which no failure at all has the chance `risk`;
        or None, if that does not settle the parameters."""
        return None

    def stretched(self, factor: Amount) -> Self:
        """Change the unit of time.

        Args:
            factor: What every time is multiplied by.

        Returns:
            The model of the stretched times.
        """
        parts = {name: part for name in self._own() if isinstance(part := self._field(name), Model)}
        if parts:
            return self._with_fields({name: part.stretched(factor) for name, part in parts.items()})
        if "scale" not in self.values():
            raise InputError(f"{self.name} has no parameter named scale; define stretched(self, factor) for it")
        return self.with_values({"scale": self.values()["scale"] * factor})

    def policy(self) -> Policy:
        """Returns the planned work whose interval `best_interval` chooses."""
        raise InputError(f"maintenance plans need a lifetime law or a model of ageing units, not {type(self).__name__}")

    def scale_hazard(self, log_factor: Amount) -> "Model":
        """Returns the model with every rate of failures multiplied by exp(`log_factor`)."""
        raise NotImplementedError

    def describe(self) -> Description:
        """Returns the model's names, and how to show it."""
        return Description(self.name, self.name)

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        """Yields the forms of this model that `analyze` should try on `data` of the kind that it reads."""
        return iter(())

    # ---- capabilities

    def em_algorithm(self) -> EMAlgorithm:
        """Returns its E step and M step."""
        return EMAlgorithm(self)

    def closed_form(self) -> ClosedForm:
        """Returns its maximum by formula."""
        return ClosedForm(self)

    def start_screening(self) -> StartScreening:
        """Returns its cheap way to improve and rank starts."""
        return StartScreening(self)

    def maxima(self) -> Maxima:
        """Returns its starts, its spikes and the order of its hidden labels."""
        return Maxima(self)

    def failure_modes(self) -> FailureModes:
        """Returns its modes or populations."""
        return FailureModes(self)

    def unit_heterogeneity(self) -> Heterogeneity:
        """Returns how its units may differ."""
        return Heterogeneity(self)

    def forecasting(self) -> Forecasting:
        """Returns what lies ahead of its units."""
        return Forecasting(self)

    def narrator(self) -> Narrator:
        """Returns its sentences, cautions and pictures."""
        importlib.import_module("jaxrel.report.prose")  # which registers them
        return narrator_of(self)

    # ---- for users

    @with_pinned_slopes
    def log_likelihood(self, data: Data, weights: Numbers | None = None) -> Scalar:
        """The log-likelihood of a filled model. Pure.

        Args:
            data: `Events` or `Lifetimes`.
            weights: One for each unit, or row of parts.

        Returns:
            The sum over units, each times its weight.
        """
        model, data = self.meet(data)
        model.require_filled()
        layout = traced_layout(data, model.known_extents(data))
        return log_likelihood(model, data, checked_weights(weights, data), layout)

    @with_pinned_slopes
    def unit_log_likelihood(self, data: Data) -> Float[Array, "units"]:
        """Each unit's share of `log_likelihood`. Pure.

        Args:
            data: `Events` or `Lifetimes`.

        Returns:
            One entry for each unit, or for each row of parts with its count.
        """
        model, data = self.meet(data)
        model.require_filled()
        return unit_log_likelihood(model, data, traced_layout(data, model.known_extents(data)))

    def simulate(self, key: Array | int, *args: object, like: Data | None = None, **design: object) -> Data:
        """Draw data from a filled model.

        Args:
            key: A JAX key, with which this is pure; or a whole number, which gives float64.
            *args: The arguments of the model's `design`.
            like: In place of a design, data whose design is kept.
            **design: The same arguments, by name.

        Returns:
            `Events` or `Lifetimes`.
        """
        return simulate(self, key, args, design, like)
