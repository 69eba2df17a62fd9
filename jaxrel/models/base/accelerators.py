"""Quicker ways to the maximum of a model's log-likelihood.

Each is for the likelihood of the class that returns it, and a subclass with another loses it: see `overrides`.
"""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Scalar
from ...data import Data
from ...data.table import Layout
from ...solvers.power_sums import PowerSums
from ...solvers.space import Space, Values
from .capability import Capability, M
from .overrides import is_as_shipped

Bounds = Int[np.ndarray, "groups+1"]  # group g has the units from bounds[g] to bounds[g + 1]
Role = Literal["final", "warm", "on request"] | None


class EMAlgorithm(Capability[M]):
    """Expectation and maximisation."""

    def role(self, space: Space, layout: Layout) -> Role:
        """Returns whether EM, for this `space` and `layout`, gives the answer, gives Newton's method its start, is
        slower than that and runs only under `method="em"`, or does not exist."""
        return None

    def is_scalar(self, layout: Layout) -> bool:
        """Returns whether, in this `layout`, the E step is loops over scalars, which run sooner compiled as one
        unit."""
        return True

    def e_step(self, block: Any, space: Space) -> tuple[Scalar, Any]:
        """Returns the log-likelihood of a `block` (NaN hands the lane to Newton's method), and the expected sufficient
        statistics for what is free in `space`. These add over blocks."""
        raise NotImplementedError

    def m_step(self, statistics: Any, space: Space) -> Values:
        """Returns new values for what is free in `space`, from the summed `statistics`."""
        raise NotImplementedError


class ClosedForm(Capability[M]):
    """A maximum that NumPy finds from a few sums."""

    def applies(self, data: Data) -> bool:
        """Returns whether it holds for this model and these `data`."""
        return False

    def solve(self, data: Any, bounds: Bounds) -> dict[str, np.ndarray]:
        """Returns the arrays of a fit to each run of units in `data` between `bounds`. A group whose status is RUNNING
        goes to the solvers."""
        raise NotImplementedError


class OnPowerSums(ClosedForm[M]):
    """For a Weibull hazard with a free shape and scale. The sums give profile likelihoods their derivatives too."""

    def sums(self, data: Any, bounds: Bounds) -> PowerSums:
        """Returns the power sums of each run of units in `data` between `bounds`."""
        raise NotImplementedError

    def applies(self, data: Data) -> bool:
        return is_as_shipped(type(self.model)) and all(value is None for value in self.model.values().values())

    def solve(self, data: Any, bounds: Bounds) -> dict[str, np.ndarray]:
        return self.sums(data, bounds).maximum()


class Separable(OnPowerSums[M]):
    """For a likelihood that is a product of such models', with each parameter an array over those."""

    def factors(self, data: Any) -> Iterator[tuple[Any, Any]]:
        """Returns each of those models, with `data` as it sees them."""
        raise NotImplementedError


class StartScreening(Capability[M]):
    """One cheap pass over the data that improves each start, and shows which are worth optimising."""

    available: bool = False

    def sums(self, block: Any) -> Float[Array, "sums"]:
        """Returns sums over a `block` at this starting point."""
        raise NotImplementedError

    def improved(self, sums: Float[Array, "sums"], space: Space) -> tuple[Values, Scalar]:
        """Returns better values for some parameters in `space`, from the `sums`; and about the log-likelihood there,
        or NaN."""
        raise NotImplementedError
