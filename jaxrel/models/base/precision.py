"""One rule for precision: NumPy in gives float64 NumPy out; JAX arrays in follow the caller's setting."""

import functools
import inspect
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import find_top_trace
from jaxtyping import PyTree

from ...data import Data
from ...data.table import NO_LABELS, as_array, evolve
from ...runtime.compiling import ahead_of_time, jit
from ...runtime.forks import refuse_after_fork
from ...runtime.tuning import compiler_options
from .parameters import Parametric

T = TypeVar("T")
# A wrapped function takes numbers and NumPy wherever it declares a JAX array, so only its result keeps its type.
Function = Callable[..., T]


def under_transformation() -> bool:
    """Whether `jit`, `vmap`, `grad` or the like is active, even if no tracer is in sight."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


def to_numpy(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()] if isinstance(leaf, jax.Array) else leaf, tree)


def dynamic(value: PyTree) -> PyTree:
    """`value` in the form that compiles once: numbers as arrays, and tables without their labels."""
    if isinstance(value, Data):
        return evolve(value, labels=NO_LABELS)
    if isinstance(value, list | tuple | range | np.ndarray) and not hasattr(value, "_fields"):
        return as_array("an argument", value)
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, float) if isinstance(leaf, int | float | np.integer) else leaf, value
    )


def as_key(key: jax.Array) -> jax.Array:
    """A JAX key from a key, or from a seed that `dynamic` has made a float."""
    return jax.random.key(key.astype(int)) if jax.numpy.issubdtype(key.dtype, jax.numpy.floating) else key


def compiled(function: Function[T], static: tuple[str, ...] = (), host_float64: bool = False) -> Function[T]:
    jitted, outermost = jit(function), jit(function, compiler_options)
    signature, on_host = inspect.signature(function), ahead_of_time(function, outermost)

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> T:
        refuse_after_fork()
        arguments = signature.bind(*args, **kwargs).arguments
        arguments = {name: value if name in static else dynamic(value) for name, value in arguments.items()}
        for value in arguments.values():
            if isinstance(value, Parametric):
                value.require_filled()
        if under_transformation():
            return jitted(**arguments)
        if not host_float64 or any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments)):
            return outermost(**arguments)
        with jax.enable_x64(True):
            return to_numpy(on_host(**arguments))

    return call


def precise(function: Function[T]) -> Function[T]:
    """Compile `function`, and run it in float64 when none of its arguments is a JAX array."""
    return compiled(function, host_float64=True)


def precise_with(*static: str) -> Callable[[Function[T]], Function[T]]:
    """`precise`, for a function some of whose arguments fix shapes or choose a method."""
    return lambda function: compiled(function, static, host_float64=True)
