"""Every group's likelihood at many points. The data are packed once, and the host asks again and again."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from ..data import Data
from ..data.groups import Groups
from ..data.table import Index
from ..fitting.batch import Batch
from ..fitting.problem import Flat, Problem, Settings
from ..fitting.waves import packed_batches
from ..kernels import loops
from ..models.base.sample import Sample, Tally
from ..runtime.devices import target
from ..runtime.jobs import Resources
from ..runtime.microbatches import end_to_end
from ..runtime.program import Program, program

CALL_CELLS = 1 << 14  # rows in all the lanes of one call, which then stay in cache
POINTS, COSTLY_POINTS = 128, 32  # in one lane


def _at_points(function: Callable, *arguments: PyTree) -> PyTree:
    """`function(*static, shared, sample, own, point)` at the first `count` of a lane's points."""
    *static, (shared, count), sample, (own, points) = arguments
    at = jax.jit(functools.partial(function, *static))  # so that it is traced once

    def step(n: Array, found: PyTree) -> PyTree:
        new = at(shared, sample, own, points[n])
        return jax.tree.map(lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, n, 0), found, new)

    shapes = jax.eval_shape(at, shared, sample, own, points[0])
    return loops.fori_loop(0, count, step, jax.tree.map(lambda v: jnp.zeros((len(points), *v.shape), v.dtype), shapes))


def _begin(problem: Problem, draws: Array, sample: Sample, given: Flat) -> tuple[Tally, Float[Array, "starts entries"]]:
    tally, _, points, _ = problem.begin(sample, given, draws, None)
    return tally, jax.vmap(problem.values, (0, None))(points, given)


def _width(batch: Batch, most: int) -> int:
    fitting = 1 if batch.problem.skeleton.integrates else max(CALL_CELLS // batch.cells, 1)
    return batch.width if target().accelerator else min(1 << fitting.bit_length() - 1, most) * len(target().devices)


class Likelihoods:
    """Call its methods with float64 enabled."""

    def __init__(self, problem: Problem, data: Data, groups: Groups, resources: Resources) -> None:
        self.problem, self.batches = problem, packed_batches(problem, data, groups, resources)
        self._batch, self._place = np.zeros((2, groups.size), int)
        for n, (members, _) in enumerate(self.batches):
            self._batch[members], self._place[members] = n, np.arange(len(members))

    def map(self, function: Program, shared: PyTree, groups: Index, lanes: PyTree, width: int = 64) -> PyTree:
        """`function` on each lane, with the sample of its group, and with at most `width` lanes in a call."""
        found, order = [], np.argsort(self._batch[groups], kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(self._batch[groups[order]])) + 1):
            batch = self.batches[self._batch[groups[chosen[0]]]][1]
            own = lanes if len(chosen) == len(order) else jax.tree.map(lambda leaf, c=chosen: leaf[c], lanes)
            found.append(batch.map(function, shared, self._place[groups[chosen]], own, _width(batch, width)))
        back = np.argsort(order)
        return found[0] if len(found) == 1 else jax.tree.map(lambda leaf: leaf[back], end_to_end(found))

    def at(
        self,
        function: functools.partial,
        shared: PyTree,
        groups: Index,
        own: PyTree,
        points: Float[np.ndarray, "groups points free"],
        costly: bool = False,
    ) -> PyTree:
        """`function(shared, sample, own, point)` for each of the `groups`, with its entry of `own`, at each point."""
        count, room = points.shape[1], COSTLY_POINTS if costly or self.problem.skeleton.integrates else POINTS
        lanes = -(-count // room)
        if count % room:
            points = np.pad(points, ((0, 0), (0, -count % room), (0, 0)), mode="edge")
        each = jax.tree.map(lambda leaf: leaf.repeat(lanes, axis=0), own), points.reshape(len(groups) * lanes, room, -1)
        compiled, used = program(_at_points, function.func, *function.args), np.asarray(min(count, room))
        found = self.map(compiled, (shared, used), groups.repeat(lanes), each, 16 if costly else 64)
        return jax.tree.map(lambda leaf: leaf.reshape(len(groups), lanes * room, *leaf.shape[2:])[:, :count], found)

    def starts(
        self, given: Float[np.ndarray, "groups entries"], settings: Settings
    ) -> tuple[Tally, Float[np.ndarray, "groups starts entries"]]:
        """Each group's tally, and the parameters from which a fit would start; NaN where it could not."""
        begin, draws = program(_begin, self.problem.generic), settings.draws(self.problem.space.size)
        return self.map(begin, draws, np.arange(len(given)), given, 16)
