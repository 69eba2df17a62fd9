"""A block of rows as one matrix each, and the recursions of Markov switching over those."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ...data.events import EventRows
from ...data.kinds import FAILURE, PAD, START
from ...data.table import Layout
from ...kernels.exponential import log_exponential
from ...kernels.log_prob import LogProb
from ...kernels.markov import forward_recursion, trace_back
from ...kernels.two_states import Totals
from ...runtime.devices import target
from ..repairable import histories
from .rates import PerState, Rates

PerRow = Float[Array, "rows"]
ByRow = Float[Array, "rows states"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Steps:
    rows: EventRows
    totals: Totals
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, rows: EventRows, layout: Layout) -> "Steps":
        """Two failures in one tick of a coarse clock are, on average, a third of it apart."""
        if rows.tick is not None:
            rows = rows._replace(gap=jnp.where(rows.kind == FAILURE, jnp.maximum(rows.gap, rows.tick / 3), rows.gap))
        totals = Totals(jnp.sum(rows.kind != PAD), rows.gap.sum(), jnp.sum(rows.kind == FAILURE, dtype=rows.gap.dtype))
        return cls(rows._replace(cause=None, tick=None), totals, layout)

    @property
    def unwatched(self) -> Bool[Array, "rows"] | None:
        return self.rows.kind == START if START in self.layout.kinds else None

    def with_kind(self, kind: Int[Array, "rows"]) -> "Steps":
        return dataclasses.replace(self, rows=self.rows._replace(kind=kind))


def unseen_moves(rates: Rates) -> Float[Array, "... states states"]:
    """The generator before a late start. Units may have failed unseen; but if they fail only once, these did not."""
    return rates.silent if rates.final else rates.silent + rates.failure


def log_matrices(rates: Rates, steps: Steps) -> LogProb:
    gap, unwatched = steps.rows.gap, steps.unwatched
    waits = log_exponential(rates.silent, gap if unwatched is None else gap * ~unwatched)
    if unwatched is not None:
        waits = log_exponential(unseen_moves(rates), gap * unwatched).where(unwatched[:, None, None], waits)
    return waits.dot(LogProb.of(rates.at_event(steps.rows.kind)))


class Chain:
    """The states before the first row and after each are a hidden Markov chain with nothing more to emit."""

    def __init__(self, initial: PerState, matrices: LogProb, steps: Steps) -> None:
        self.initial, self.steps = initial, steps
        if steps.rows.first is not None:
            anew = LogProb.of(initial[None]).dot(matrices)
            matrices = anew.where(steps.rows.first[:, None, None], matrices)
        # The recursion takes a move out of its last step too, on which nothing depends.
        spare = LogProb.from_log(jnp.zeros_like(matrices.log[:1]))
        self.moves = jax.tree.map(lambda *both: jnp.concatenate(both), matrices, spare)
        self.no_emission = jnp.zeros_like(self.moves.log[:, 0])

    def _forward(self, log_emission: ByRow) -> tuple[LogProb, PerRow]:
        return forward_recursion(self.initial, self.moves, log_emission, None, None, target().accelerator)

    def filtered(self) -> tuple[LogProb, PerRow]:
        """The states' chances before the first row and after each; and each row's log-likelihood given the past."""
        filtered, terms = self._forward(self.no_emission)
        kind = self.steps.rows.kind
        # The recursion divided the first law by its total, which is 1 but has slopes.
        first = (
            jnp.zeros_like(terms[1:]) if self.steps.rows.first is not None else terms[0] * (jnp.arange(len(kind)) == 0)
        )
        return filtered, jnp.where((kind == PAD) | (kind == START), 0.0, terms[1:] + first)

    def before_rows(self) -> LogProb:
        filtered = self.filtered()[0].at(slice(-1))
        return LogProb.of(self.initial[None]).where(histories.opens_unit(self.steps.rows)[:, None], filtered)

    def smoothed(self) -> ByRow:
        """A posterior chance is the slope of the log-likelihood in the logarithm of the matching factor."""
        return jax.grad(lambda tilt: self._forward(tilt)[1].sum())(self.no_emission)[1:]

    def path(self, key: Array | None) -> Int[Array, "rows"]:
        found = trace_back(self.initial, self.moves, self.no_emission, None, None, key)[1:]
        return jnp.where(self.steps.rows.kind == PAD, -1, found)
