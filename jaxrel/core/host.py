"""What a model can work out in NumPy, so that its bounds and notes compile nothing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..data import Events
from ..data.events import EventRows
from .plans import EventPlan

Bounds = Int[np.ndarray, "groups+1"]
FlatValues = Float[np.ndarray, "lanes entries"]
PerLane = Float[np.ndarray, "lanes"]
PerPart = Float[np.ndarray, "lanes parts"]
# From each lane's group and coordinates, to its log-likelihood, gradient and Hessian.
Derivatives = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class HostForms(NamedTuple):
    """What is absent, or returns None, is left to compiled code.

    Attributes:
        likelihood: Of each run of the data between the bounds, wherever `solve_directly` applies.
        log_of: A life's "quantile", "hazard", "cumulative_hazard" or "mean" at an argument, with the log's slopes.
        lives: The ages at which parts have used up these hazards, counted from any entry.
        histories: The rows of units under a plan, in each of which so much hazard leads to a failure.
        expected: The failures of each unit while it was watched, at its own parameters.
    """

    likelihood: Callable[..., Derivatives] | None = None
    log_of: Callable[[str, FlatValues, PerLane], tuple[PerLane, FlatValues] | None] | None = None
    lives: Callable[[FlatValues, PerPart, PerPart | None], PerPart] | None = None
    histories: Callable[[FlatValues, EventPlan, Float[np.ndarray, "rows lanes units"]], EventRows] | None = None
    expected: Callable[[Events, FlatValues], PerLane | None] | None = None
