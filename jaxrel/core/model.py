"""What a model supplies to the engine. Restarts, batching, information, tests and saving are written once."""

import inspect
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..data import Data, Events
from ..data.groups import Groups
from ..data.packing import Extents, traced_layout, traced_stack
from ..data.table import Layout, as_array, check_amounts, evolve, is_traced
from ..errors import InputError
from ..solvers.driver import RUNNING, TOO_LITTLE_DATA, Scalar
from ..solvers.space import Space, Values
from .parameters import Parametric
from .precision import compiled
from .sample import Sample, Tally
from .simulation import simulate


class Findings(NamedTuple):
    """One group's result, from which a model writes its notes. The model itself holds the estimates."""

    status: str
    data: Any
    space: Space
    stderr: dict[str, np.ndarray]


class Model(Parametric):
    """A likelihood. `prepare`, `block_loglik`, `tally` and `start` are required; the rest have defaults.

    A block is a padded run of rows that holds whole units. Hooks that take a `space` use it to see what is free.
    """

    reads: ClassVar[type]
    drift_fails: ClassVar[bool] = True  # a parameter that runs to 0 or infinity makes the fit `unbounded`

    # ---- for users

    def log_likelihood(self, data: Data, weights: Float[Any, "units"] | None = None) -> Scalar:
        """The sum over units, each times its weight. Pure."""
        model, data = self.meet(data)
        model.require_filled()
        layout = traced_layout(data, model.known_extents(data))
        return _log_likelihood(model, data, checked_weights(weights, data), layout)

    def simulate(self, key: Array | int, *args: Any, like: Data | None = None, **design: Any) -> Any:
        """Simulated data, for the arguments of `design` or with the design of the data `like`.

        Pure when given a JAX key. A whole number as the key gives float64.
        """
        return simulate(self, key, args, design, like)

    def life(self) -> Any:
        """The law that reliability and B-lives refer to."""
        raise NotImplementedError

    def stretched(self, factor: Any) -> Self:
        """The same model with every time multiplied by `factor`."""
        if hasattr(self, "lifetime"):
            return evolve(self, lifetime=self.lifetime.stretched(factor))
        if "scale" not in self.values():
            raise InputError(f"{self.name} has no parameter named scale; define stretched(self, factor) for it")
        return self.with_values({"scale": self.values()["scale"] * factor})

    # ---- before tracing

    def default_starts(self) -> int:
        return 1

    def bind(self, data: Data) -> Self:
        """Refuse data that the model cannot describe, and settle any structure that depends on the data."""
        if not isinstance(data, self.reads):
            how = "read_events or Events.from_gaps" if self.reads is Events else "read_lifetimes or log.lifetimes()"
            raise InputError(f"{self.name} needs {self.reads.__name__} (from {how}), not {type(data).__name__}")
        return self

    def meet(self, data: Data) -> tuple[Self, Data]:
        """The model bound to the data, and the data with whatever the model takes from their columns."""
        return self.bind(data), data

    def search(self, data: Data, groups: Groups) -> tuple[Self, Values, Values] | None:
        """For parameters that no gradient finds: the settled model, with given and starting values for each group."""
        return None

    def extents(self, data: Any) -> Extents | None:
        """For a recursion whose size depends on the data's values: that size, for each unit."""
        return None

    def known_extents(self, data: Data) -> Extents | None:
        return self.extents(data) if isinstance(data, Events) and not is_traced(data.kind, data.offsets) else None

    def em(self, space: Space, layout: Layout) -> Literal["final", "warm", "on request"] | None:
        """Whether there is an EM step, and whether it gives the answer, gives Newton's method its start, or is
        slower than Newton's method and runs only under `method="em"`."""
        return None

    def can_spike(self, space: Space) -> bool:
        return False

    def notes(self, findings: Findings) -> Iterator[str]:
        """Cautions in plain words."""
        return iter(())

    # ---- on arrays

    def prepare(self, rows: Any, layout: Layout) -> Any:
        """Whatever can be worked out from a block before the parameters are known."""
        raise NotImplementedError

    def block_loglik(self, block: Any) -> Scalar:
        raise NotImplementedError

    def tally(self, block: Any) -> Tally:
        """Must include the sums "failures" and "observations"."""
        raise NotImplementedError

    def screen(self, tally: Tally, space: Space) -> Int[Array, ""]:
        """RUNNING, or the status of data that have no estimate."""
        return jnp.where(tally.sums["failures"] < space.size, TOO_LITTLE_DATA, RUNNING)

    def start(self, tally: Tally, space: Space) -> Values:
        raise NotImplementedError

    def second_start(self, tally: Tally, space: Space) -> Values | None:
        """For a maximum that scattered starts tend to miss."""
        return None

    def statistics(self, block: Any, space: Space) -> tuple[Scalar, Any]:
        """The E step: the log-likelihood (NaN hands the lane to log space) and sums that add over blocks."""
        raise NotImplementedError

    def maximize(self, statistics: Any, space: Space) -> Values:
        """The M step."""
        raise NotImplementedError

    def runaway(self, space: Space) -> Bool[Array, ""]:
        """A cheap sign that a solver is climbing a spike."""
        return jnp.array(False)

    def is_spike(self, sample: Sample, space: Space) -> Bool[Array, ""]:
        """Asked of each solution if `can_spike`."""
        raise NotImplementedError

    def canonical(self, tally: Tally, space: Space) -> Self:
        """The same law with its hidden states in the reported order."""
        return self

    # ---- simulation

    def design(self, *args: Any, **design: Any) -> Any:
        """The plan that `draw` follows."""
        raise NotImplementedError

    def plan(self, *args: Any, **design: Any) -> Any:
        try:
            inspect.signature(self.design).bind(*args, **design)
        except TypeError as error:
            known = ", ".join(inspect.signature(self.design).parameters)
            raise InputError(f"the design does not suit {self.name} ({error}); it takes {known}") from None
        return self.design(*args, **design)

    def design_like(self, data: Any) -> Any:
        raise NotImplementedError

    def draw(self, key: Array, plan: Any, capacity: int) -> Any:
        """Rows of one data set that follows `plan`, with at most `capacity` rows a unit."""
        raise NotImplementedError

    # ---- goodness of fit

    def prepare_residuals(self, rows: Any, layout: Layout) -> Any:
        return self.prepare(rows, layout)

    def residuals(self, block: Any) -> tuple[Float[Array, "rows"], Bool[Array, "rows"], Float[Array, "rows"]]:
        """(cumulative hazard spent, whether that ended in a failure, weight): unit exponential if the model holds."""
        raise NotImplementedError


def checked_weights(weights: Any, data: Data) -> Any:
    if weights is None:
        return None
    weights = as_array("weights", weights)
    if weights.shape != (data.size,):
        raise InputError(f"weights must have one entry per unit, shape ({data.size},), not {weights.shape}")
    check_amounts("the weight", weights, "weights[{}]".format)
    return weights


def traced_sample(model: Model, data: Data, layout: Layout, weights: Any = None) -> Sample:
    stack = traced_stack(jax.tree.map(jnp.asarray, data), layout, weights)
    return Sample.of(model.prepare, (stack,), (layout,))


def _sum_blocks(model: Model, data: Data, weights: Any, layout: Layout) -> Scalar:
    model = model.completed()
    return traced_sample(model, data, layout, weights).total(model.block_loglik)


_log_likelihood = compiled(_sum_blocks, static=("layout",))
