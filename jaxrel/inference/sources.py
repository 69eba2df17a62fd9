"""What replications are drawn from."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..core.plans import Plan
from ..core.simulation import first_capacity
from ..data.table import Index
from ..fitting.problem import Problem

BATCH_CELLS = 1 << 20  # rows simulated and fitted at a time


class Sources(NamedTuple):
    """Models to simulate from, each with its plan and its own stream of random numbers. The plans share a shape."""

    problem: Problem
    values: Float[np.ndarray, "sources entries"]
    plans: Plan
    streams: Int[np.ndarray, "sources"]
    resolution: float | None = None
    tiled: bool = False  # whether units are drawn a few at a time, so that data of any size share one program

    @property
    def units(self) -> int:
        return self.plans[0].shape[1]

    @property
    def batch(self) -> int:
        """Replications to hold at a time."""
        return max(1, BATCH_CELLS // (self.units * max(first_capacity(self.plans), 1)))

    def take(self, index: Index) -> "Sources":
        plans = jax.tree.map(lambda leaf: leaf[index], self.plans)
        return self._replace(values=self.values[index], plans=plans, streams=self.streams[index])
