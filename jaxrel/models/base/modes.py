"""What tables and figures by mode ask of a model whose failures are of several kinds."""

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ...arrays import Scalar
from ...data import Lifetimes
from ...data.lifetimes import LifeRows
from .capability import Capability, M


class FailureModes(Capability[M]):
    """Parts that fail in one of several modes, or that belong to one of several populations."""

    ranks_with_causes: bool = False  # whether it has `causes_by_chance`

    def names(self) -> tuple[str, ...]:
        """Returns their names, or none."""
        return ()

    def ended_by(self, age: Scalar) -> Float[Array, "modes"]:
        """Returns the share of all new parts that each has ended by this `age`."""
        raise NotImplementedError

    def candidates(self, data: Lifetimes) -> Bool[np.ndarray, "rows modes"]:
        """Returns those to which each row of `data` may belong."""
        raise NotImplementedError

    def log_responsibility(self, row: LifeRows) -> Float[Array, "modes"]:
        """Returns the log of the chance that one `row` belongs to each, but for a constant."""
        raise NotImplementedError

    def causes_by_chance(self, data: Lifetimes) -> tuple[float, int]:
        """Returns the log-likelihood of the causes in `data` if they had nothing to do with age, and its parameters.
        With these added, a model that ignores causes can be ranked beside this one."""
        raise NotImplementedError
