"""A unit's hidden state as a Markovian arrival process (Neuts, "A Versatile Markovian Point Process")."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Amount, Scalar
from ...data.kinds import FAILURE, INSPECTION, PM, REPLACE
from ...kernels import loops
from ...kernels.exponential import Matrices, log_exponential, matrix_exponential, times
from ...kernels.log_prob import LogProb
from ...kernels.markov import long_run
from ...laws.distribution import Distribution, Result
from ..base.sample import Age

PerState = Float[Array, "*batch states"]


def off_diagonal(matrix: Matrices) -> Matrices:
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), 0.0, matrix)


def diagonal(values: PerState) -> Matrices:
    return values[..., None] * jnp.eye(values.shape[-1], dtype=values.dtype)


def bordered(matrix: Matrices, column: PerState) -> Matrices:
    """With one more state, which this `column` of rates leads to and nothing leaves. The exponential's last column is
    then ∫ exp(matrix × s) ds × column (Van Loan, "Computing Integrals Involving the Matrix Exponential")."""
    wide = jnp.concatenate([matrix, jnp.broadcast_to(column, matrix.shape[:-1])[..., None]], axis=-1)
    return jnp.concatenate([wide, jnp.zeros_like(wide[..., :1, :])], axis=-2)


def long_run_of(initial: PerState, jumps: Matrices) -> PerState:
    """For these rates between the states."""
    leaving = jumps.sum(axis=-1)
    pace = jax.lax.stop_gradient(jnp.where(leaving.sum() > 0, leaving.sum(), 1.0))
    return initial @ long_run(jumps / pace + diagonal(1 - leaving / pace))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rates:
    """A wait t multiplies the row of the states' chances by exp(`silent` × t), and an event by its own matrix."""

    initial: PerState
    silent: Matrices
    failure: Matrices  # the rates of failures from each state, by the state that the repair leaves
    pm: Matrices
    readings: Float[Array, "grades states states"]
    final: bool = dataclasses.field(default=False, metadata={"static": True})  # failures lead to a last state
    renews: bool = dataclasses.field(default=False, metadata={"static": True})  # or else start a new unit

    @property
    def hazards(self) -> PerState:
        return self.failure.sum(axis=-1)

    @property
    def failures_end_cycle(self) -> bool:
        return self.final or self.renews

    def scaled(self, factor: Amount) -> Self:
        """With every rate of failures multiplied by `factor`, whose axes come first."""
        factor = jnp.asarray(factor)[..., None, None]
        silent = self.silent - (factor - 1) * diagonal(self.hazards)
        return dataclasses.replace(self, silent=silent, failure=factor * self.failure)

    def at_event(self, kind: Int[Array, "*rows"]) -> Matrices:
        identity = jnp.eye(len(self.initial), dtype=self.initial.dtype)
        table = [identity, self.pm + 0 * identity, self.initial + 0 * identity, *self.readings]
        codes = [kind == code for code in (PM, REPLACE, *range(INSPECTION, INSPECTION + len(self.readings)))]
        failed = kind == FAILURE
        plain = (kind < INSPECTION) & ~(failed | codes[0] | codes[1])  # a grade that the model lacks cannot be
        chosen = jnp.stack([plain, *codes], axis=-1).astype(identity.dtype)
        # Covariates can give each row rates of failures of its own.
        return jnp.tensordot(chosen, jnp.stack(table), 1, precision="highest") + failed[..., None, None] * self.failure

    def step(self, gap: Scalar, kind: Int[Array, ""], grade: Int[Array, ""]) -> Matrices:
        kind = jnp.asarray(kind)
        return times(matrix_exponential(self.silent, gap), self.at_event(kind + grade * (kind == INSPECTION)))

    def _absorbed(self, moves: Matrices, chances: PerState, horizon: Scalar, pm_times: Float[Array, "pms"]) -> Scalar:
        edges = jnp.minimum(jnp.append(jnp.sort(pm_times), horizon), horizon)

        def period(chances: PerState, matrix: Matrices) -> tuple[PerState, Scalar]:
            onward = times(chances[None], matrix[:-1])
            return times(onward[:, :-1], self.pm)[0], onward[0, -1]

        each = matrix_exponential(bordered(moves, self.hazards), jnp.diff(edges, prepend=0.0))
        return loops.scan(period, chances, each)[1].sum()

    def failures_ahead(self, chances: PerState, horizon: Scalar, pm_times: Float[Array, "pms"]) -> Scalar:
        return self._absorbed(self.silent + self.failure, chances, horizon, pm_times)

    def first_failure(self, chances: PerState, horizon: Scalar, pm_times: Float[Array, "pms"]) -> Scalar:
        """The chance of one within the horizon."""
        return self._absorbed(self.silent, chances, horizon, pm_times)

    def life_from(self, chances: PerState) -> "NextFailure":
        return NextFailure(chances, self.silent, self.hazards)

    def long_run(self) -> PerState:
        """The share of its time that a unit spends in each state, if it is only ever repaired."""
        return long_run_of(self.initial, off_diagonal(self.silent + self.failure))


class NextFailure(Distribution):
    """The phase-type law of the time to a failure, from states with these chances."""

    weights: PerState
    silent: Matrices
    hazards: PerState

    def _reached(self, t: Result) -> LogProb:
        """Each state with no failure yet; and last, a failure."""
        moved = log_exponential(bordered(self.silent, self.hazards), t).at(..., slice(-1), slice(None))
        return LogProb.of(self.weights[..., None]).times(moved).sum(axis=-2)

    def cumulative_hazard_at(self, age: Age) -> Result:
        reached = self._reached(age.t)
        failed = reached.at(..., -1).exp()
        return jnp.where(failed < 0.5, -jnp.log1p(-jnp.minimum(failed, 0.5)), -reached.at(..., slice(-1)).sum(-1).plain)

    def log_hazard(self, age: Age) -> Result:
        alive = self._reached(age.t).at(..., slice(-1)).normalized(-1)[0]
        return alive.times(LogProb.of(self.hazards)).sum(-1).plain

    def log_anchor(self) -> Float[Array, "..."]:
        return -jnp.log(
            jnp.max(-jnp.diagonal(self.silent, axis1=-2, axis2=-1), axis=-1) + jnp.finfo(float).tiny ** 0.25
        )

    def expected_life(self) -> Float[Array, "..."]:
        """The time before a failure, up to a great age. If it has not settled by then, some units never fail."""
        ages = jnp.exp(jax.lax.stop_gradient(self.log_anchor())) * 2.0 ** (jnp.finfo(float).nmant // 2 + 8)
        spent = matrix_exponential(bordered(self.silent, 1 / ages[..., None]), ages)[..., :-1, :]
        spent = jnp.sum(self.weights[..., None] * spent, axis=-2)
        return jnp.where(spent[..., :-1].sum(axis=-1) < 1e-9, spent[..., -1] * ages, jnp.inf)
