"""Every experimental XLA setting, in one place. They apply on the CPU only, and JAXREL_PLAIN=1 turns them all off."""

import functools
import os
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree

from .devices import target

T = TypeVar("T")
Options = dict
_WANTED: Options = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # library calls, which a loop compiled as one unit cannot hold
    # These two halve the time to compile, and the code runs no slower.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}


def tuned() -> bool:
    return not target().accelerator and not os.environ.get("JAXREL_PLAIN")


@functools.cache
def _accepted() -> Options:
    """Options come and go between JAX releases, and one that the user set in XLA_FLAGS stands."""
    lowered = jax.jit(lambda x: x).lower(np.int32(0))

    def known(options: Options) -> bool:
        try:
            return lowered.compile(compiler_options=options) is not None
        except jax.errors.JaxRuntimeError:
            return False

    wanted = {name: value for name, value in _WANTED.items() if name not in os.environ.get("XLA_FLAGS", "")}
    return wanted if known(wanted) else {name: value for name, value in wanted.items() if known({name: value})}


def compiler_options(brief: bool = False) -> Options | None:
    """For a `jit` that is not inside another. A `brief` program runs for less time than it would take to optimise."""
    if not tuned():
        return None
    level = "xla_backend_optimization_level"
    return _accepted() | {level: 0} if brief and level in _accepted() else _accepted()


def as_one_unit(function: Callable[..., T]) -> Callable[..., tuple[T, list]]:
    """Ask XLA to compile a loop whole, in place of dispatching each small operation in it.

    The result is (what `function` returns, a corner of each argument): JAX 0.10 aborts the process on such a unit if
    an argument goes unused.
    """

    def touching_all(*arguments: PyTree) -> tuple[T, list]:
        return function(*arguments), [leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(arguments)]

    return lambda *args: set_xla_metadata(jax.jit(touching_all)(*args), xla_cpu_small_call="true", inlineable="false")
