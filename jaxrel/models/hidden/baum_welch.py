"""Fitting a Markov switching model: its EM algorithm, its starts and its spikes."""

from typing import TYPE_CHECKING, Literal

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...arrays import Scalar
from ...data.table import Layout
from ...kernels.markov import markov_smoother
from ...kernels.markov_scaled import Expected
from ...laws.families import Exponential
from ...solvers.space import Space, Values
from ..base.accelerators import EMAlgorithm
from ..base.maxima import MixtureMaxima
from .markov_gaps import FAILED, Gaps

if TYPE_CHECKING:
    from .markov_switching import MarkovSwitching  # noqa: F401


class BaumWelch(EMAlgorithm["MarkovSwitching"]):
    def role(self, space: Space, layout: Layout) -> Literal["final", "warm"] | None:
        model = self.model
        # On a coarse clock only the exponential law has an M step.
        if not model.lifetime.has_m_step or (
            layout.resolution is not None and not isinstance(model.lifetime, Exponential)
        ):
            return None
        return "warm" if model.stationary else "final"

    def e_step(self, block: Gaps, space: Space) -> tuple[Scalar, Expected]:
        expected = self.model._chain(block).expected(all(space["initial"].free) and not self.model.independent)
        return expected.log_likelihood, expected

    def m_step(self, statistics: Expected, space: Space) -> Values:
        model = self.model
        starts, moves = statistics.starts, statistics.moves
        laws = model.lifetime.m_step(statistics.measures, space.part("lifetime"))
        # A state that is never visited keeps its parameters.
        visited = statistics.measures[:, 0] > jnp.finfo(starts.dtype).tiny ** 0.5
        laws = {name: jnp.where(visited, value, model.lifetime.values()[name]) for name, value in laws.items()}
        chain = {"transition": moves, "initial": starts + moves.sum(axis=0) if model.independent else starts}
        return space.lift("lifetime", laws) | chain


class CauseMaxima(MixtureMaxima["MarkovSwitching"]):
    drift_fails = False  # a cause whose rate falls to zero is an estimate on the boundary

    @property
    def several(self) -> bool:  # type: ignore[override]
        return self.model.states > 1

    def default_starts(self) -> int:
        model = self.model
        return 12 * min(model.states, 4) if model.states > 1 else model.lifetime.maxima().default_starts()

    def responsibilities(self, gaps: Gaps) -> Float[Array, "states"]:
        smoothed = markov_smoother(*self.model._chain(gaps).arguments()).smoothed
        return jnp.sum(smoothed * gaps.has(FAILED)[:, None], axis=0)
