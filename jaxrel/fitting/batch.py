"""Groups whose lanes are sent to compiled programs a chunk at a time, and solved in rounds."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, PyTree

from ..data import Events
from ..data.packing import doubled, padded
from ..data.table import Index, Layout
from ..models.base.sample import Sample, Summable
from ..runtime.devices import carried, target
from ..runtime.microbatches import MICROBATCH_WIDTH, MICROBATCHES, MicrobatchShape, end_to_end, runs_of
from ..runtime.program import SMALL, WHOLE, Program, Resident, dealt, on_devices, program
from ..solvers.driver import PASSED_ON, RUNNING, Objective, Solver, State, one_step, run, take_over
from ..solvers.em import AcceleratedEM
from ..solvers.newton import Newton
from .problem import Problem

T = TypeVar("T")
Piece = TypeVar("Piece")
# Between calls a lane's state is one row of floats, because each argument of a call costs time.
STATUS, STEPS, LOGLIK, POINT = 0, 1, 2, 3
NARROWER = 8
DEVICE_CELLS, NARROWEST = 1 << 23, 128  # on an accelerator: the most cells in a call, and the fewest lanes worth one
CALL_CELLS = 1 << 16  # over all the chunks of one call
BRIEF_CELLS = 32  # so short a lane spends more on waiting for many neighbours than it gains from them
States = Float[np.ndarray, "lanes 3+free"]


def chunk_width(groups: int, lanes: int, cells: int, layout: Layout) -> int:
    """Lanes per call, if memory allows: on a CPU what stays in cache, on an accelerator enough to fill it."""
    devices = len(target().devices)
    if target().accelerator:
        share = max(NARROWEST if cells <= SMALL else 1, -(-groups * lanes // devices))
        width = min(1 << (share - 1).bit_length(), max(1, DEVICE_CELLS >> (cells - 1).bit_length()))
    elif layout.common:
        width = 16 if cells <= 128 else 4 if cells <= SMALL else 1
    elif groups == 1 and cells > SMALL or cells > 1 << 17:
        width = 1
    else:
        width = 16 if cells > SMALL else 128 if cells <= 128 and lanes > 1 and groups * lanes >= 4096 else 64
    return width * devices


def _blank_state(problem: Problem, solver: Solver) -> State:
    x = jnp.zeros(problem.space.size)
    return State(jnp.int32(0), jnp.int32(0), jnp.zeros(()), x, solver.memory(x))


@functools.lru_cache(maxsize=256)
def _state_size(problem: Problem, solver: Solver) -> int:
    return POINT + problem.space.size + solver.memory_size(problem.space.size)


def _holding(objective: Objective, held: Bool[Array, "free"]) -> Objective:
    """Newton's method leaves the `held` coordinates where they are. They are data, so special cases share a program."""

    def derivatives(x: Array) -> tuple[Array, Array, Array]:
        loglik, gradient, hessian = objective.derivatives(x)
        hessian = jnp.where(held[:, None] | held[None, :], -jnp.eye(len(x), dtype=x.dtype), hessian)
        return loglik, jnp.where(held, 0.0, gradient), hessian

    return objective._replace(derivatives=derivatives)


def _resumed(problem: Problem, solver: Solver, shared: Array, sample: Summable, lane: Array) -> tuple[Objective, State]:
    """`shared` is the tolerance, the most steps in all, the steps of this round, and which coordinates are held."""
    size = _state_size(problem, solver)
    state = take_over(solver, ravel_pytree(_blank_state(problem, solver))[1](lane[:size]))
    return _holding(problem.objective(sample, lane[size:], shared[0]), shared[3:] > 0), state


def advance(problem: Problem, solver: Solver, shared: Array, sample: Summable, lane: Array) -> Array:
    light = isinstance(solver, AcceleratedEM) and not target().accelerator
    sample = sample.for_a_loop() if light and isinstance(sample, Sample) else sample
    objective, state = _resumed(problem, solver, shared, sample, lane)
    max_steps, steps = shared[1:3].astype(jnp.int32)
    return ravel_pytree(run(solver, objective, state, state.steps + steps, max_steps))[0]


def advance_once(problem: Problem, solver: Solver, shared: Array, sample: Summable, lane: Array) -> Array:
    return ravel_pytree(
        one_step(solver, *_resumed(problem, solver, shared, sample, lane), shared[1].astype(jnp.int32))
    )[0]


def prepare_lane(problem: Problem, layouts: tuple[Layout, ...], _: None, __: None, stacks: tuple) -> Sample:
    return problem.prepare(stacks, layouts)


@functools.cache
def thread_pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=thread_pool.cache_clear)


class Batch:
    """Groups stacked in one shape, and the solvers' rounds on them. A lane is one piece of work on one group."""

    def __init__(
        self, problem: Problem, stacks: tuple, layouts: tuple[Layout, ...], threads: int = 1, lanes: int = 1
    ) -> None:
        self.problem, self.layouts, self.groups, self.threads = problem, layouts, len(stacks[0][0]), threads
        self.cells = sum(
            stack[0].shape[1] * max(layout.length, layout.steps * layout.width)
            for stack, layout in zip(stacks, layouts, strict=True)
        )
        # One width for all of a batch's work, so that each program is compiled once.
        self.width = chunk_width(self.groups, lanes, self.cells, layouts[0])
        heavy = self.cells > SMALL and not problem.skeleton.em_algorithm().is_scalar(layouts[0])
        if (problem.skeleton.integrates or heavy) and not target().accelerator:
            self.width = len(target().devices)
        self._widths: dict[tuple[Program, int], int] = {}
        self.sample = self._prepared(stacks)

    def _prepared(self, stacks: tuple) -> PyTree:
        """Each group's sample, as one tree. Residuals are taken once, so their program prepares its own blocks."""
        common = self.layouts[0].common
        prepare = program(
            prepare_lane, self.problem.generic, self.layouts, whole=self.cells <= SMALL and not common, brief=common
        )
        sample = stacks if self.problem.for_residuals else self.map(prepare, None, None, stacks)
        if not target().resident:
            return sample
        # With room for more groups, so that waves of about one size share their programs.
        room = doubled(self.groups, self.width if common else 1)
        return jax.device_put(padded(sample, 0, room), on_devices(WHOLE))

    def solvers(self, method: str) -> list[Solver]:
        return self.problem.solvers(self.layouts[0], method)

    def _take(self, tree: PyTree, index: Index) -> PyTree:
        if index.shape == (1,):
            return jax.tree.map(lambda leaf: leaf[index[0] : index[0] + 1], tree)
        return jax.tree.map(lambda leaf: leaf.take(index, axis=0), tree)

    def _width_for(self, function: Program, shared: PyTree, data: PyTree, lanes: PyTree, width: int) -> int:
        """At most `width`: what fits in memory and, on an accelerator, is not mostly padding."""
        devices, count = len(target().devices), len(jax.tree.leaves(lanes)[0])

        def arguments(width: int) -> tuple:
            like = jax.tree.map(lambda v: jax.ShapeDtypeStruct((width, *v.shape[1:]), v.dtype), (data, lanes))
            resident = data is not None and target().resident
            return shared, Resident(data, np.zeros(width, np.int32)) if resident else like[0], like[1]

        while target().accelerator and width // NARROWER >= max(count, NARROWEST * devices):
            width //= NARROWER
        if (key := (function, width)) not in self._widths:
            self._widths[key] = function.width_within_memory(arguments, width)
        return self._widths[key]

    def map(self, function: Program, shared: PyTree, groups: Index | None, lanes: PyTree, width: int = 0) -> PyTree:
        """`function` on each lane, with the sample of its group (or with None, if `groups` is None)."""
        count, data = len(jax.tree.leaves(lanes)[0]), None if groups is None else self.sample
        width = self._width_for(function, shared, data, lanes, width or self.width)

        def chunk(start: int) -> PyTree:
            real = min(width, count - start)
            if not target().resident:
                index = np.minimum(np.arange(start, start + width), count - 1)
                found = function(
                    shared, None if groups is None else self._take(data, groups[index]), self._take(lanes, index)
                )
                return jax.tree.map(lambda leaf: leaf[:real], found)
            index, places = np.full(width, start + real - 1), dealt(real, width)
            index[places] = np.arange(start, start + real)
            chosen = None if groups is None else Resident(data, groups[index].astype(np.int32))
            return jax.tree.map(lambda leaf: leaf[places], function(shared, chosen, self._take(lanes, index)))

        return self._joined(chunk, range(0, count, width))

    def _each(self, work: Callable[[Piece], T], pieces: Sequence[Piece]) -> list[T]:
        """Batches share their pools, so one with a single thread works on its own."""
        if len(pieces) == 1 or self.threads == 1:
            return list(map(work, pieces))
        return list(thread_pool(self.threads).map(carried(work), pieces))

    def _joined(self, work: Callable[[Piece], T], pieces: Sequence[Piece]) -> T:
        return end_to_end(self._each(work, pieces))

    def _map_light(self, function: Program, shared: PyTree, groups: Index, lanes: np.ndarray, width: int) -> np.ndarray:
        """As `map`, for work that takes so little time a lane that a call should hold several chunks."""

        def take(places: np.ndarray) -> tuple[PyTree, np.ndarray]:
            return self._take(self.sample, groups[places]), lanes[places]

        def shapes(places: np.ndarray) -> tuple[PyTree, np.ndarray]:
            both = self.sample, lanes
            return jax.tree.map(lambda v: jax.ShapeDtypeStruct((*places.shape, *v.shape[1:]), v.dtype), both)

        if 2 * width * self.cells <= CALL_CELLS and not target().resident and not self.layouts[0].common:
            narrow, each = min(width, MICROBATCH_WIDTH) if self.cells <= BRIEF_CELLS else width, np.arange(len(lanes))
            shape = MicrobatchShape(min(MICROBATCHES, CALL_CELLS // (narrow * self.cells)), narrow)
            if function.within_memory(*shape.arguments(shared, shapes, each[:1])):
                size = narrow * min(shape.room, -(-len(lanes) // (narrow * self.threads)))
                return self._joined(lambda run: shape.call(function, shared, take, run), runs_of(size, each))
        return self.map(function, shared, groups, lanes, width)

    def _narrowest(self, narrow: bool) -> int:
        """With so few lanes there is nothing left to repack."""
        return NARROWEST * NARROWER if target().accelerator else self.width // (NARROWER if narrow else 1)

    @property
    def _broad(self) -> bool:
        """Whether a row's derivatives are so much work that two lanes are enough for a call."""
        model = self.problem.skeleton
        return model.breadth > 1 and model.reads is Events and not target().accelerator

    @property
    def _newton_width(self) -> int:
        return min(self.width, 2 * len(target().devices)) if self._broad else self.width

    def _advancing(self, solver: Solver) -> Program:
        # A loop compiled as one unit runs sooner but compiles on one core, which a small job would not repay.
        short = self.width > 1 and self.cells <= SMALL and not self.layouts[0].common and not self._broad
        whole = (
            self.problem.skeleton.em_algorithm().is_scalar(self.layouts[0])
            if isinstance(solver, AcceleratedEM)
            else short
        )
        return program(advance, self.problem.generic, solver, whole=whole)

    def derivatives(self, groups: Index, x: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each lane's log-likelihood (-inf if it is not finite), gradient and Hessian.

        They are read off one step of the fit's own Newton program, so that nothing more is compiled.
        """
        solver, (count, free) = Newton(self.problem.maxima.drift_fails), x.shape
        size, one_step = _state_size(self.problem, solver), np.array([-np.inf, 2, 1, *np.zeros(free)])
        work = np.zeros((count, size + given.shape[1]))
        work[:, STATUS], work[:, POINT : POINT + free], work[:, size:] = PASSED_ON, x, given
        ended = self.map(self._advancing(solver), one_step, groups, work, self._newton_width)
        return (
            ended[:, LOGLIK],
            ended[:, -free * (free + 1) : -free * free],
            ended[:, -free * free :].reshape(-1, free, free),
        )

    def solve(
        self,
        solvers: list[Solver],
        groups: Index,
        states: States,
        inputs: Float[np.ndarray, "lanes inputs"],
        tol: float,
        max_steps: int,
        held: Bool[np.ndarray, "free"] | bool = False,
    ) -> States:
        """Run each solver on the lanes passed on to it, in rounds between which the unfinished are repacked.

        A batched loop waits for its slowest lane, and step counts are very uneven.
        """
        states = states.copy()
        held = np.broadcast_to(held, self.problem.space.size)
        for solver in solvers:
            lanes = np.flatnonzero(states[:, STATUS] == PASSED_ON)
            if not len(lanes):
                break
            advancing, size = self._advancing(solver), _state_size(self.problem, solver)
            work = np.concatenate(
                [states[lanes], np.zeros((len(lanes), size - states.shape[1])), inputs[lanes]], axis=1
            )
            steps = float(solver.first_round)
            while len(lanes):
                # One chunk has nothing to repack, but still comes back now and then so that it can be interrupted.
                # A wide chunk is mostly padding for the last few lanes of a fleet, which can need a thousand steps.
                narrow = isinstance(solver, AcceleratedEM) and len(lanes) <= self.width
                narrow &= self.width >= 128 and not target().resident and not self.layouts[0].common
                steps = steps if len(lanes) > self._narrowest(narrow) else max(steps, 8 * solver.round)
                shared = np.array([tol, max_steps, steps, *held])
                wide = self.width if isinstance(solver, AcceleratedEM) else self._newton_width
                width = self.width // NARROWER if narrow else wide
                in_chunks = self._map_light if isinstance(solver, AcceleratedEM) and not narrow else self.map
                work[:, :size] = in_chunks(advancing, shared, groups[lanes], work, width)
                states[lanes] = work[:, : states.shape[1]]
                running = work[:, STATUS] == RUNNING
                steps = max(solver.round, np.median(work[:, STEPS]) // 3)
                lanes, work = lanes[running], work[running]
        return states
