"""Running a traced function of one lane as operations on single numbers, which is what a GPU thread can do.

An array is a NumPy array of objects, so reshaping and slicing it cost nothing. Each object is a constant, a place in
memory, or a value of the `Machine`. A scan becomes a loop that reads and writes memory a row at a time.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive

T = TypeVar("T")
Cells = np.ndarray  # of objects
MOST_CELLS = 1 << 14  # in one array
_ARITHMETIC = """
abs add add_any and bitcast_convert_type ceil convert_element_type digamma div eq erfc exp expm1 floor ge gt
integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or polygamma pow rem round rsqrt select_n
shift_left shift_right_arithmetic sign sqrt square sub
"""
ARITHMETIC = frozenset(_ARITHMETIC.split())
_FOLDS = {"sum": lax.add_p, "max": lax.max_p, "min": lax.min_p, "and": lax.and_p, "or": lax.or_p}
_ON_CONSTANTS: dict[str, Callable] = {
    **{"add": np.add, "sub": np.subtract, "eq": np.equal, "ne": np.not_equal, "lt": np.less, "gt": np.greater},
    **{"le": np.less_equal, "ge": np.greater_equal, "convert_element_type": lambda value: value},
    **{"rem": np.fmod, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
}


class Unsupported(Exception):
    """The function cannot be a kernel, or is too large to be a good one."""


@dataclass(frozen=True)
class Place:
    memory: object
    offset: int


class Machine(Protocol):
    def apply(self, primitive: Primitive, values: Sequence[object], params: dict) -> object: ...

    def load(self, place: Place, shift: object = 0) -> object: ...

    def store(self, place: Place, value: object, shift: object = 0) -> None: ...

    def reserve(self, shape: tuple[int, ...], dtype: np.dtype) -> Cells: ...

    def count(self, length: int, reverse: bool, body: Callable[[Any, list], list], carry: list) -> list:
        """`body(row, carry)` for each row."""

    def repeat(self, going: Callable[[list], object], body: Callable[[list], list], carry: list) -> list:
        """`body(carry)` for as long as the lane is `going`."""


def cells(values: Sequence[object], shape: tuple[int, ...]) -> Cells:
    return np.fromiter(values, object, len(values)).reshape(shape)


def places(memory: object, shape: tuple[int, ...], first: int = 0) -> Cells:
    if math.prod(shape) > MOST_CELLS:
        raise Unsupported(f"an array of shape {shape}")
    return cells([Place(memory, first + n) for n in range(math.prod(shape))], shape)


def constants(values: np.ndarray) -> Cells:
    return cells(list(values.flat), values.shape)


def _known(array: Cells) -> bool:
    return all(isinstance(each, np.generic) for each in array.flat)


def _stride(array: Cells) -> int | None:
    """The distance in memory from each row to the next, if the array lies there evenly."""
    if not array.size or not all(isinstance(each, Place) for each in array.flat):
        return None
    steps = {b.offset - a.offset if a.memory is b.memory else None for a, b in zip(array[:-1].flat, array[1:].flat)}  # noqa: B905
    return steps.pop() if len(steps) == 1 else None


def _padded(array: Cells, value: Cells, config: Sequence[tuple[int, int, int]]) -> Cells:
    if any(low < 0 or high < 0 or between for low, high, between in config):
        raise Unsupported("padding that cuts or spreads")
    result = np.broadcast_to(value, [size + sum(each) for size, each in zip(array.shape, config, strict=True)]).copy()
    result[tuple(slice(each[0], each[0] + size) for size, each in zip(array.shape, config, strict=True))] = array
    return result


def _dynamic_slice(array: Cells, starts: Sequence[Cells], sizes: Sequence[int]) -> Cells:
    if not all(map(_known, starts)):
        raise Unsupported("an index that is not known")
    firsts = [int(np.clip(at[()], 0, whole - size)) for at, whole, size in zip(starts, array.shape, sizes, strict=True)]
    return array[tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))]


def _rearranged(name: str, args: list[Cells], params: dict, shape: tuple[int, ...]) -> list[Cells] | None:
    """The results of an operation that only moves numbers about; None for any other."""
    match name:
        case "copy" | "stop_gradient" | "reshard" | "pvary" | "squeeze" | "reshape" if (
            name != "reshape" or not params["dimensions"]
        ):
            return [args[0].reshape(shape)]
        case "transpose":
            return [args[0].transpose(params["permutation"])]
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], args[0].shape, strict=True))
            return [np.broadcast_to(args[0].reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)]
        case "slice":
            strides = params["strides"] or itertools.repeat(1)
            return [args[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides)) or ...]]
        case "dynamic_slice":
            return [_dynamic_slice(args[0], args[1:], params["slice_sizes"])]
        case "concatenate":
            return [np.concatenate(args, params["dimension"])]
        case "stack":
            return [np.stack(args, params["axis"])]
        case "split":
            return np.split(args[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            return [part.reshape(shape) for part in np.split(args[0], args[0].shape[params["axis"]], params["axis"])]
        case "tile":
            return [np.tile(args[0], params["reps"])]
        case "pad":
            return [_padded(args[0], args[1], params["padding_config"])]
        case "iota":
            return [constants(np.indices(shape, params["dtype"])[params["dimension"]])]
    return None


class Interpreter:
    def __init__(self, machine: Machine) -> None:
        self.machine, self.loaded = machine, dict[Place, object]()

    def value(self, cell: object) -> object:
        if isinstance(cell, Place) and cell not in self.loaded:
            self.loaded[cell] = self.machine.load(cell)
        return self.loaded[cell] if isinstance(cell, Place) else cell

    def _in_a_loop(self, body: Callable[..., T]) -> Callable[..., T]:
        """What is loaded inside a loop does not outlive it."""

        def scoped(*args: object) -> T:
            outer, self.loaded = self.loaded, dict(self.loaded)
            result, self.loaded = body(*args), outer
            return result

        return scoped

    def run(self, function: Jaxpr | ClosedJaxpr, args: Sequence[Cells]) -> list[Cells]:
        jaxpr, given = (function.jaxpr, function.consts) if isinstance(function, ClosedJaxpr) else (function, ())
        found = dict(zip(jaxpr.invars, args, strict=True))
        found |= {var: constants(np.asarray(each)) for var, each in zip(jaxpr.constvars, given, strict=True)}

        def read(var: Any) -> Cells:
            return constants(np.asarray(var.val, var.aval.dtype)) if hasattr(var, "val") else found[var]

        for equation in jaxpr.eqns:
            found.update(zip(equation.outvars, self._results(equation, list(map(read, equation.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def _results(self, equation: JaxprEqn, args: list[Cells]) -> list[Cells]:
        name, params = equation.primitive.name, equation.params
        avals: list[Any] = [var.aval for var in equation.outvars]
        if any(aval.size > MOST_CELLS for aval in avals):
            raise Unsupported(f"a large result of {name}")
        if name == "scan":
            return self._scan(args, avals, **params)
        if name == "while":
            return self._while(args, **params)
        inner = params.get("jaxpr", params.get("call_jaxpr", params.get("call")))
        if isinstance(inner, Jaxpr | ClosedJaxpr) and not params.get("lanes"):
            return self.run(inner, args)
        shape, dtype = avals[0].shape, avals[0].dtype
        if name == "polygamma" and not (_known(args[0]) and all(order == 1 for order in args[0].flat)):
            raise Unsupported("a higher derivative of log-gamma")
        if name == "dynamic_slice" and args[0].ndim == 1 and shape == (1,) and not _known(args[1]):
            return [cells([self._chosen(args[0], args[1][()], equation.invars[1].aval.dtype)], shape)]  # type: ignore[attr-defined]
        if name == "convert_element_type" and equation.invars[0].aval.dtype == dtype:  # type: ignore[attr-defined]
            return args
        if name in ARITHMETIC:
            rows = zip(*(np.broadcast_to(each, shape).flat for each in args), strict=True)
            return [cells([self._apply(equation.primitive, row, params, dtype) for row in rows], shape)]
        if name == "argmax" or name.removeprefix("reduce_") in _FOLDS:
            return [cells([self._reduce(name, row, dtype) for row in _lines(args[0], params["axes"])], shape)]
        if name == "dot_general" and not params["dimension_numbers"][1][0]:
            pairs = itertools.product(*map(_lines, args, params["dimension_numbers"][0]))
            products = ([self._apply(lax.mul_p, both, {}, dtype) for both in zip(a, b, strict=True)] for a, b in pairs)
            return [cells([self._reduce("sum", each, dtype) for each in products], shape)]
        if (moved := _rearranged(name, args, params, shape)) is None:
            raise Unsupported(name)
        return moved

    def _apply(self, primitive: Primitive, row: Sequence[Any], params: dict, dtype: np.dtype) -> object:
        if primitive.name == "select_n" and isinstance(row[0], np.generic):
            return row[1 + int(row[0])]
        if primitive.name in _ON_CONSTANTS and all(isinstance(each, np.generic) for each in row):
            with np.errstate(all="ignore"):
                return _ON_CONSTANTS[primitive.name](*row).astype(dtype)
        return self.machine.apply(primitive, list(map(self.value, row)), params)

    def _chosen(self, row: Cells, index: object, dtype: np.dtype) -> object:
        found = row[0]
        for position, each in enumerate(row[1:], 1):
            reached = self._apply(lax.ge_p, (index, dtype.type(position)), {}, np.dtype(bool))
            found = self._apply(lax.select_n_p, (reached, found, each), {}, dtype)
        return found

    def _reduce(self, name: str, row: Sequence[object], dtype: np.dtype) -> object:
        def apply(primitive: Primitive, *values: object) -> object:
            return self._apply(primitive, values, {}, np.dtype(bool) if primitive is lax.gt_p else dtype)

        if not len(row):
            raise Unsupported("a reduction of nothing")
        if name != "argmax":
            return functools.reduce(functools.partial(apply, _FOLDS[name.removeprefix("reduce_")]), row)
        best, top = dtype.type(0), row[0]
        for position, each in enumerate(row[1:], 1):
            higher = apply(lax.gt_p, each, top)
            best, top = (
                apply(lax.select_n_p, higher, best, dtype.type(position)),
                apply(lax.select_n_p, higher, top, each),
            )
        return best

    def _flat(self, arrays: Sequence[Cells]) -> list:
        return [self.value(cell) for array in arrays for cell in array.flat]

    def _in_memory(self, array: Cells, dtype: np.dtype) -> Cells:
        if _stride(array) is None:
            for place, cell in zip((kept := self.machine.reserve(array.shape, dtype)).flat, array.flat, strict=True):
                self.machine.store(place, self.value(cell))
            return kept
        return array

    def _scan(self, args: list[Cells], avals: list[Any], **params: Any) -> list[Cells]:
        if "num_consts" not in params:
            raise Unsupported("this version's scan")
        body, length, held, size = params["jaxpr"], params["length"], params["num_consts"], params["num_carry"]
        fixed, carry, rows = args[:held], args[held:][:size], args[held + size :]
        self._flat([each for each in fixed if each.size == 1])  # loaded once, before the loop
        if length == 1 or (rows and all(map(_known, rows))):  # written out, so that the rows can serve as indices
            outputs = {}
            for n in range(length)[:: -1 if params["reverse"] else 1]:
                results = self.run(body, [*fixed, *carry, *(each[n, ...] for each in rows)])
                carry, outputs[n] = results[:size], results[size:]
            return [*carry, *map(np.stack, zip(*(outputs[n] for n in range(length)), strict=True))]
        rows = [
            self._in_memory(each, aval.dtype) for each, aval in zip(rows, body.in_avals[held + size :], strict=True)
        ]
        written = [self.machine.reserve(aval.shape, aval.dtype) for aval in avals[size:]]

        @self._in_a_loop
        def step(n: Any, values: list) -> list:
            shifts = [n * _stride(each) for each in rows]
            read = [[self.machine.load(p, by) for p in each[:1].flat] for each, by in zip(rows, shifts, strict=True)]
            row = [cells(found, each.shape[1:]) for found, each in zip(read, rows, strict=True)]
            results = self.run(body, [*fixed, *_shaped(values, carry), *row])
            for array, result in zip(written, results[size:], strict=True):
                for place, cell in zip(array[:1].flat, result.flat, strict=True):
                    self.machine.store(place, self.value(cell), n * result.size)
            return self._flat(results[:size])

        return [*_shaped(self.machine.count(length, params["reverse"], step, self._flat(carry)), carry), *written]

    def _while(self, args: list[Cells], cond_nconsts: int, body_nconsts: int, **parts: ClosedJaxpr) -> list[Cells]:
        of_test, of_body = args[:cond_nconsts], args[cond_nconsts:][:body_nconsts]
        carry = args[cond_nconsts + body_nconsts :]

        @self._in_a_loop
        def going(values: list) -> object:
            return self._flat(self.run(parts["cond_jaxpr"], [*of_test, *_shaped(values, carry)]))[0]

        @self._in_a_loop
        def body(values: list) -> list:
            return self._flat(self.run(parts["body_jaxpr"], [*of_body, *_shaped(values, carry)]))

        return _shaped(self.machine.repeat(going, body, self._flat(carry)), carry)


def _lines(array: Cells, axes: Sequence[int]) -> list[list]:
    """For each entry of the other axes, the cells along these."""
    length = math.prod(array.shape[axis] for axis in axes)
    count = math.prod(size for axis, size in enumerate(array.shape) if axis not in axes)
    return np.moveaxis(array, tuple(axes), range(-len(axes), 0)).reshape(count, length).tolist()


def _shaped(values: list, like: Sequence[Cells]) -> list[Cells]:
    remaining = iter(values)
    return [cells(list(itertools.islice(remaining, each.size)), each.shape) for each in like]
