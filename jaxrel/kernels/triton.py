"""A traced function of one lane as one Pallas (Triton) kernel, with a thread for each lane.

On a GPU a `scan` launches its kernels once for every step. Here the loops run inside the thread. The function itself
stays the definition: it is what runs wherever this cannot.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import pallas
from jax.experimental.pallas import triton
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir, partial_eval
from jaxtyping import Float

from .scalars import Cells, Interpreter, Place, Unsupported, places
from .triton_rules import RULES

WARP = 32  # lanes in a block. They wait for each other, so a block is as small as it can be.
# Triton takes as long as the loads and stores times the square of all operations. This is up to a minute.
MOST_EFFORT = 6e8

# Operands and results have the axes of `lanes` last. An operand that all share along one has size 1 there.
kernel_p = Primitive("jaxrel_kernel")
kernel_p.multiple_results = True


class _Rehearsal:
    """A machine that only counts: operations, and the room in memory that each lane needs."""

    def __init__(self) -> None:
        self.operations, self.accesses, self.room = 0, 0, Counter[np.dtype]()

    def apply(self, *_: object) -> Any:
        self.operations += 1
        if max(self.accesses, 1) * self.operations**2 > MOST_EFFORT:
            raise Unsupported("too many operations")

    def load(self, *_: object) -> Any:
        self.accesses += 1
        self.apply()

    store = load

    def reserve(self, shape: tuple[int, ...], dtype: np.dtype) -> Cells:
        self.room[dtype] += math.prod(shape)
        return places(dtype, shape)

    def count(self, length: int, reverse: bool, body: Callable[[Any, list], list], carry: list) -> list:
        return [None] * len(body(0, [None] * len(carry)))

    def repeat(self, going: Callable[[list], object], body: Callable[[list], list], carry: list) -> list:
        going(unknown := [None] * len(carry))
        body(unknown)
        return unknown


class _Memory:
    """A flat array. A lane's cells begin at `first`, and lie `stride` apart, so that neighbours read together."""

    def __init__(self, ref: Any, first: Array, stride: int) -> None:
        self.ref, self.first, self.stride, self.used = ref, first, stride, 0

    def index(self, place: Place, shift: Any) -> Array:
        return self.first + (place.offset + shift) * np.int32(self.stride)


def _vector(value: Any) -> Any:
    return lax.full((WARP,), np.asarray(value)) if isinstance(value, np.generic) else value


class _Warp:
    """The machine that writes the kernel."""

    def __init__(self, scratch: dict[np.dtype, _Memory]) -> None:
        self.scratch = scratch

    def apply(self, primitive: Primitive, values: Sequence[object], params: dict) -> object:
        rule = RULES.get(primitive.name) or functools.partial(primitive.bind, **params)
        return rule(*map(_vector, values))

    def load(self, place: Any, shift: object = 0) -> object:
        return place.memory.ref[place.memory.index(place, shift)]

    def store(self, place: Any, value: object, shift: object = 0) -> None:
        place.memory.ref[place.memory.index(place, shift)] = _vector(value)

    def reserve(self, shape: tuple[int, ...], dtype: np.dtype) -> Cells:
        memory = self.scratch[dtype]
        memory.used += math.prod(shape)
        return places(memory, shape, memory.used - math.prod(shape))

    def count(self, length: int, reverse: bool, body: Callable[[Any, list], list], carry: list) -> list:
        def step(n: Array, values: list) -> list:
            return list(map(_vector, body(length - 1 - n if reverse else n, values)))

        return lax.fori_loop(np.int32(0), np.int32(length), step, list(map(_vector, carry)))

    def repeat(self, going: Callable[[list], Any], body: Callable[[list], list], carry: list) -> list:
        def step(state: tuple[Array, list]) -> tuple[Array, list]:
            values = [
                lax.select(state[0], _vector(new), old) for new, old in zip(body(state[1]), state[1], strict=True)
            ]
            return state[0] & going(values), values

        first = list(map(_vector, carry))
        return lax.while_loop(lambda state: state[0].astype(jnp.int32).max() > 0, step, (going(first), first))[1]


def _avals(variables: Sequence[Any]) -> list[Any]:
    return [each.aval for each in variables]


def _lane_by_lane(jaxpr: Jaxpr, lanes: tuple[int, ...], operands: Sequence[Array]) -> list[Array]:
    function = jaxpr_as_fun(ClosedJaxpr(jaxpr, ()))
    for _ in lanes:
        function = jax.vmap(function, -1, -1)
    shapes = (aval.shape + lanes for aval in _avals(jaxpr.invars))
    return function(*map(jnp.broadcast_to, operands, shapes))


def _launch(*operands: Array, jaxpr: Jaxpr, lanes: tuple[int, ...], room: tuple, interpret: bool) -> list[Array]:
    count, inputs, outputs = math.prod(lanes), _avals(jaxpr.invars), _avals(jaxpr.outvars)
    padded = -(-count // WARP) * WARP
    written = [(aval.dtype, aval.size) for aval in outputs] + list(room)
    if max(*(each.size for each in operands), *(size * padded for _, size in written), 0) >= 1 << 31:
        return _lane_by_lane(jaxpr, lanes, operands)  # offsets have 32 bits
    spans = [each.shape[each.ndim - len(lanes) :] for each in operands]

    def lanes_in_threads(*refs: Any) -> None:
        thread = pallas.program_id(0) * np.int32(WARP) + lax.iota(jnp.int32, WARP)
        lane = lax.min(thread, np.int32(count - 1))

        def operand(ref: Any, span: tuple[int, ...]) -> _Memory:
            first = lane * np.int32(span == lanes)
            for axis in (axis for axis, size in enumerate(span) if size > 1 and span != lanes):
                position = lax.rem(lax.div(lane, np.int32(math.prod(lanes[axis + 1 :]))), np.int32(lanes[axis]))
                first = first * np.int32(span[axis]) + position
            return _Memory(ref, first, math.prod(span))

        own = [_Memory(ref, thread, padded) for ref in refs[len(inputs) :]]
        machine = _Warp({dtype: memory for (dtype, _), memory in zip(room, own[len(outputs) :], strict=True)})
        given = [places(memory, aval.shape) for memory, aval in zip(map(operand, refs, spans), inputs, strict=True)]
        interpreter = Interpreter(machine)
        for memory, result in zip(own, interpreter.run(jaxpr, given), strict=False):
            for place, cell in zip(places(memory, result.shape).flat, result.flat, strict=True):
                machine.store(place, interpreter.value(cell))

    results = pallas.pallas_call(
        lanes_in_threads,
        [jax.ShapeDtypeStruct((max(size, 1) * padded,), dtype) for dtype, size in written],
        grid=(padded // WARP,),
        interpret=interpret,
        compiler_params=triton.CompilerParams(num_warps=1, num_stages=1),
    )(*(each.reshape(-1) if each.size else jnp.zeros(1, each.dtype) for each in operands))
    return [
        flat.reshape(-1, padded)[: aval.size, :count].reshape(aval.shape + lanes)
        for flat, aval in zip(results, outputs, strict=False)
    ]


def _with_more_lanes(operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[list, list[int]]:
    size = next(each.shape[axis] for each, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [
        v[..., None] if axis is None else jnp.moveaxis(v, axis, -1) for v, axis in zip(operands, axes, strict=True)
    ]
    results = kernel_p.bind(*moved, **params | {"lanes": (*params["lanes"], size)})
    return results, [each.ndim - 1 for each in results]


def _shapes(*_: object, jaxpr: Jaxpr, lanes: tuple[int, ...], room: tuple) -> list:
    return [jax.core.ShapedArray(aval.shape + lanes, aval.dtype) for aval in _avals(jaxpr.outvars)]


kernel_p.def_abstract_eval(_shapes)
kernel_p.def_impl(lambda *operands, **params: jax.jit(functools.partial(kernel_p.bind, **params))(*operands))
batching.primitive_batchers[kernel_p] = _with_more_lanes
mlir.register_lowering(kernel_p, mlir.lower_fun(functools.partial(_launch, interpret=False)), platform="cuda")
mlir.register_lowering(kernel_p, mlir.lower_fun(functools.partial(_launch, interpret=True)))


def _loops(jaxpr: Jaxpr) -> bool:
    inner = (getattr(each, "jaxpr", each) for equation in jaxpr.eqns for each in equation.params.values())
    return any(equation.primitive.name == "scan" for equation in jaxpr.eqns) or any(
        _loops(each) for each in inner if isinstance(each, Jaxpr)
    )


def as_kernel(function: Callable[..., Any], *args: object) -> Callable[..., Any] | None:
    """`function` as one kernel, for arguments like these and under any `vmap`. It has no derivative.

    None if it has no recursion to gain from that, or holds something that a kernel cannot.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    whole = closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])
    jaxpr, used = partial_eval.dce_jaxpr(whole, [True] * len(whole.outvars))
    if not _loops(jaxpr):
        return None
    try:
        Interpreter(rehearsal := _Rehearsal()).run(
            jaxpr, [places(n, a.shape) for n, a in enumerate(_avals(jaxpr.invars))]
        )
    except Unsupported:
        return None

    def call(*args: object) -> Any:
        operands = [each for each, needed in zip([*closed.consts, *jax.tree.leaves(args)], used, strict=True) if needed]
        results = kernel_p.bind(*map(jnp.asarray, operands), jaxpr=jaxpr, lanes=(), room=tuple(rehearsal.room.items()))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def derivatives_by_pairs(f: Callable[[Array], Array], x: Float[Array, "free"]) -> tuple[Array, Array, Array] | None:
    """The value, gradient and Hessian, from a thread for each pair of coordinates. Nothing is kept between steps."""

    def along(i: Array, j: Array) -> Float[Array, "3"]:
        first, second = ((jnp.arange(len(x)) == each).astype(x.dtype) for each in (i, j))
        (value, slope), (_, curvature) = jax.jvp(lambda x: jax.jvp(f, (x,), (first,)), (x,), (second,))
        return jnp.stack([value, slope, curvature])

    rows, columns = np.triu_indices(len(x))
    if (kernel := as_kernel(along, rows[0], columns[0])) is None:
        return None
    pair = np.zeros((len(x), len(x)), int)
    pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
    values, slopes, bends = jax.vmap(kernel, out_axes=1)(rows, columns)
    return values[0], slopes[np.diag(pair)], bends[pair]
