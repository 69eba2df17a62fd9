"""A solver's rounds inside a trace. Step counts are uneven, and a batched loop waits for its slowest lane; so under
`vmap` the lanes of the whole batch are pooled, and only the unfinished ones are gathered for each round."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jaxtyping import Int, PyTree

from ..kernels import loops
from ..runtime.devices import target
from ..solvers.driver import RUNNING, Solver, State, run
from ..solvers.em import AcceleratedEM
from .problem import Problem

CHUNK_CELLS, DEVICE_CELLS = 1 << 16, 1 << 23  # in the lanes of one chunk: what stays in cache, or fills an accelerator
WIDEST, NARROWER = 256, 16


def _round(problem: Problem, solver: Solver, tol: float, inputs: tuple, state: State) -> State:
    sample, given, max_steps = inputs
    light = isinstance(solver, AcceleratedEM) and not target().accelerator
    objective = problem.objective(sample.for_a_loop() if light else sample, given, jnp.asarray(tol, float))
    return run(solver, objective, state, state.steps + solver.round, max_steps)


def _widths(solver: Solver, groups: int, starts: int, cells: int) -> list[int]:
    """Of chunks. The last few lanes can need a thousand steps of EM, and get a narrow one."""
    if target().accelerator:
        return [max(1, min(groups * starts, DEVICE_CELLS // cells))]
    most = CHUNK_CELLS // cells // (1 if isinstance(solver, AcceleratedEM) else 4)
    width = max(1, min(max(groups, min(starts, 4)), WIDEST, most))
    return [width, width // NARROWER] if isinstance(solver, AcceleratedEM) and width >= 4 * NARROWER else [width]


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _solve_all(problem: Problem, solver: Solver, tol: float, _: object, inputs: PyTree, states: State) -> State:
    """`states` has axes of groups and starts. Each of the `inputs` has one of groups, of length 1 if shared."""
    groups, starts = states.status.shape
    count, one_round = groups * starts, functools.partial(_round, problem, solver, tol)

    def chunk(lanes: Int[Array, "width"], states: State) -> State:
        own = jax.tree.map(lambda leaf: leaf.at[lanes].get(mode="clip"), states)
        if len(lanes) == 1:
            alone = jax.tree.map(lambda leaf: leaf.at[lanes[0] // starts].get(mode="clip"), inputs)
            ended = jax.tree.map(lambda leaf: leaf[None], one_round(alone, jax.tree.map(lambda leaf: leaf[0], own)))
        else:

            def taken(leaf: Array) -> Array:  # with lanes last, each step of a recursion reads contiguous memory
                return leaf[0] if len(leaf) == 1 else jnp.moveaxis(leaf.at[lanes // starts].get(mode="clip"), 0, -1)

            axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else -1, inputs)
            own = own._replace(status=jnp.where(lanes < count, own.status, 0))  # spare places take no steps
            ended = jax.vmap(one_round, (axes, 0))(jax.tree.map(taken, inputs), own)
        return jax.tree.map(lambda old, new: old.at[lanes].set(new, mode="drop"), states, ended)

    def sweep(width: int, states: State) -> State:
        running = states.status == RUNNING
        order = jnp.nonzero(running, size=count + -count % width, fill_value=count)[0].reshape(-1, width)
        return loops.fori_loop(0, -(-running.sum() // width), lambda n, states: chunk(order[n], states), states)

    def more_than(few: int, states: State) -> Array:
        return jnp.sum(states.status == RUNNING) > few

    states = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), states)
    cells = max(leaf.size // len(leaf) for leaf in jax.tree.leaves(inputs)) * problem.skeleton.breadth
    for width in (widths := _widths(solver, groups, starts, cells)):
        few = 0 if width == widths[-1] else width // 4
        states = loops.while_loop(functools.partial(more_than, few), functools.partial(sweep, width), states)
    return jax.tree.map(lambda leaf: leaf.reshape(groups, starts, *leaf.shape[1:]), states)


def _pooling(solve: Callable[[PyTree, State], State]) -> Callable[[PyTree, State], State]:
    """Under `vmap`, the batch joins the axis of groups."""
    pooled = custom_vmap(solve)

    @pooled.def_vmap
    def rule(size: int, batched: list, inputs: PyTree, states: State) -> tuple[State, State]:
        groups = states.status.shape[-2]

        def joined(leaf: Array, has_batch: bool) -> Array:
            own = leaf.shape[1 + has_batch :]
            return jnp.broadcast_to(leaf if has_batch else leaf[None], (size, groups, *own)).reshape(
                size * groups, *own
            )

        inputs = jax.tree.map(lambda v, own: joined(v, own) if own or len(v) > 1 else v, inputs, batched[0])
        ended = pooled(inputs, jax.tree.map(joined, states, batched[1]))
        ended = jax.tree.map(lambda leaf: leaf.reshape(size, groups, *leaf.shape[1:]), ended)
        return ended, jax.tree.map(lambda _: True, ended)

    return pooled


def solve_lanes(problem: Problem, solver: Solver, tol: float, inputs: tuple, states: State) -> State:
    """Run the solver from each of one group's `states`. The `inputs` are its sample, its given values and the most
    steps. It has no derivative."""
    solve = _pooling(lambda inputs, states: _solve_all(problem, solver, tol, target(), inputs, states))
    as_one_group = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (inputs, states))
    return jax.tree.map(lambda leaf: leaf[0], solve(*loops.varying_with(as_one_group)))
