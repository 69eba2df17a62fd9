"""What fitting asks of a model: a likelihood, and any help that it can give the solvers."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...arrays import Scalar
from ...data import Data, Events, Lifetimes
from ...data.groups import Groups
from ...data.packing import Extents
from ...data.table import Layout, evolve, is_traced
from ...errors import InputError
from ...solvers.driver import RUNNING, TOO_LITTLE_DATA
from ...solvers.space import Space, Values
from .overrides import drop_accelerators, warn_of_ignored_hooks
from .parameters import Parametric
from .sample import Summable, Tally

ACCELERATORS = ("local_loglik", "solves_directly", "em", "has_m_step", "surveys")


class Likelihood(Parametric):
    """A sum over units. A block is a padded run of rows that holds whole units, and each model has its own type of it.

    Methods that take a `space` use it to see what is free.
    """

    reads: ClassVar[type[Data]]
    _definition: ClassVar[tuple[str, ...]] = ("block_loglik",)  # the members that say what the likelihood is
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # a class's own members, and the hooks that they skip

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        drop_accelerators(cls, ACCELERATORS, cls._definition)
        if "_closed_forms" not in vars(cls):
            warn_of_ignored_hooks(cls)

    def bind(self, data: Data) -> Self:
        """Refuse `data` that the model cannot describe. Returns it with any structure that depends on them settled."""
        if not isinstance(data, self.reads):
            how = "read_events or Events.from_gaps" if self.reads is Events else "read_lifetimes or log.lifetimes()"
            raise InputError(f"{self.name} needs {self.reads.__name__} (from {how}), not {type(data).__name__}")
        return self

    def meet(self, data: Data) -> tuple[Self, Data]:
        """Returns the bound model, and `data` with whatever the model takes from their columns."""
        unbatched = isinstance(data, Lifetimes) and data.batch is not None
        return self.bind(data), evolve(data, batch=None) if unbatched else data

    def extents(self, data: Events) -> Extents | None:
        """For a recursion whose size depends on the values in `data`, returns that size for each unit."""
        return None

    def known_extents(self, data: Data) -> Extents | None:
        """Returns `extents`, unless `data` are traced."""
        return self.extents(data) if isinstance(data, Events) and not is_traced(data.kind, data.offsets) else None

    def prepare(self, rows: Any, layout: Layout) -> Any:
        """Returns the block: whatever can be worked out from `rows` in this `layout` before any parameter is known."""
        return rows

    def block_loglik(self, block: Any) -> Scalar:
        """Returns the log-likelihood of each unit in `block`, times its weight, summed."""
        raise NotImplementedError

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

    def tally(self, block: Any) -> Tally:
        """Returns what `start` and `estimability` need of a `block`: at least "failures", "exposure" and "observations"."""
        raise NotImplementedError

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        """Returns RUNNING, or the status of data that have no estimate, from their `tally` and the `space`."""
        return jnp.where(tally.sums["failures"] < space.size, TOO_LITTLE_DATA, RUNNING)

    def start(self, tally: Tally, space: Space) -> Values:
        """Returns starting values by name, from the data's `tally` and the `space`."""
        raise NotImplementedError


class Steps(Likelihood):
    """Quicker ways to the maximum, for a model that has them: a direct solution, or an EM step."""

    def solves_directly(self, data: Data) -> bool:
        """Returns whether `solve_directly` applies to this model and these `data`."""
        return False

    def solve_directly(self, data: Any, bounds: Int[np.ndarray, "groups+1"]) -> dict[str, np.ndarray]:
        """Returns the arrays of a fit to each run of units in `data` between `bounds`, worked out on the host. Its
        "values" hold the free parameters alone. A group whose status is RUNNING goes to the solvers."""
        raise NotImplementedError

    def em(self, space: Space, layout: Layout) -> Literal["final", "warm", "on request"] | None:
        """Returns whether EM, for this `space` and `layout`, gives the answer, gives Newton's method its start, is
        slower than that and runs only under `method="em"`, or does not exist."""
        return None

    def statistics(self, block: Any, space: Space) -> tuple[Scalar, Any]:
        """The E step on a `block`. Returns the log-likelihood (NaN hands the lane to Newton's method), and sums that
        add over blocks, for what is free in `space`."""
        raise NotImplementedError

    def maximize(self, statistics: Any, space: Space) -> Values:
        """The M step. Returns new values for what is free in `space`, from the summed `statistics`."""
        raise NotImplementedError


class Maxima(Likelihood):
    """Guidance for a likelihood with several maxima, spikes, or hidden states that can swap places."""

    drift_fails: ClassVar[bool] = True  # a parameter that runs to 0 or infinity makes the fit `unbounded`
    regular: ClassVar[bool] = True  # with enough failures, Wald bounds hold
    leaves_out: ClassVar[bool] = False  # whether it has `left_out`

    def default_starts(self) -> int:
        """Returns the number of starting points to try."""
        return 1

    def second_start(self, tally: Tally, space: Space) -> Values | None:
        """Returns a start, from `tally` and `space`, for a maximum that scattered starts tend to miss."""
        return None

    def scattered_start(self, tally: Tally, space: Space, uniform: Float[Array, "free"]) -> Values | None:
        """Returns a further start in `space` for this `tally`, placed by `uniform` from (0, 1). Without one, further
        starts lie around the first."""
        return None

    def left_out(self, tally: Tally, space: Space) -> dict[str, Bool[Array, "..."]]:
        """Returns, by name, the entries of `space` that data with this `tally` cannot estimate, though they can the
        rest. They become NaN, and the likelihood must then do without them."""
        return {}

    def off_zero(self) -> Self:
        """Returns the model with a negligible value for each parameter that has vanished."""
        return self

    @property
    def surveys(self) -> bool:
        """Whether each start is improved by `survey` and `surveyed_start`."""
        return False

    def survey(self, block: Any) -> Float[Array, "sums"]:
        """Returns sums over a `block` at this starting point."""
        raise NotImplementedError

    def surveyed_start(self, sums: Float[Array, "sums"], space: Space) -> tuple[Values, Scalar]:
        """Returns better values for some parameters in `space`, from the `sums` of `survey`; and about the
        log-likelihood there, or NaN. With that, starts that lie far below the others are not climbed."""
        raise NotImplementedError

    def search(self, data: Data, groups: Groups) -> tuple[Self, Values, Values] | None:
        """For parameters that no gradient finds in `data`, returns the settled model, with given and starting values
        for each of the `groups`."""
        return None

    def runaway(self, space: Space) -> Bool[Array, ""]:
        """Returns a cheap sign that a solver is climbing a spike in this `space`."""
        return jnp.array(False)

    def can_spike(self, space: Space) -> bool:
        """Returns whether solutions in this `space` must pass `is_spike`."""
        return False

    def is_spike(self, sample: Summable, space: Space) -> Bool[Array, ""]:
        """Returns whether this solution in `space` rests on a chance cluster in the `sample`."""
        raise NotImplementedError

    def canonical(self, tally: Tally, space: Space) -> Self:
        """Returns the same law as it is reported for data with this `tally`, moving nothing that `space` holds."""
        return self

    def in_order(self) -> Self:
        """Returns the same law with its hidden states in the order in which fits report them."""
        return self
