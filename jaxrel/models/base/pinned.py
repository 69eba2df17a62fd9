"""Derivatives in a parameter that a model's structure pins at one value.

A `BrownProschan` built with minimal repairs leaves them out of its recursion, which is much quicker. The slope in their
chance is not zero for that, so whoever asks for it gets it from the whole recursion.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from ...data.table import is_traced
from .parameters import Parametric

P = ParamSpec("P")
T = TypeVar("T")


def _is_model(part: PyTree) -> bool:
    return isinstance(part, Parametric)


def _pinned(tree: PyTree) -> list:
    models = filter(_is_model, jax.tree.leaves(tree, is_leaf=_is_model))
    return [value for model in models for part in model.parts() for value in part._pinned()]


def _unpinned(tree: T) -> T:
    return jax.tree.map(lambda part: part._unpinned() if _is_model(part) else part, tree, is_leaf=_is_model)


def with_pinned_slopes(function: Callable[P, T]) -> Callable[P, T]:
    """For a pure function that takes a model, and returns arrays."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        models = [each for each in (*args, *kwargs.values()) if isinstance(each, eqx.Module)]
        if not is_traced(_pinned(models)):
            return function(*args, **kwargs)
        traced, rest = eqx.partition((args, kwargs), is_traced)
        structures = []

        def leaves(traced: PyTree, whole: bool = False) -> list:
            args, kwargs = (_unpinned if whole else lambda each: each)(eqx.combine(traced, rest))
            found, structure = jax.tree.flatten(function(*args, **kwargs))
            structures.append(structure)
            return list(map(jax.numpy.asarray, found))

        def rule(primals: tuple, tangents: tuple) -> tuple[list, list]:
            moves = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[0])
            moving, still = eqx.partition(primals[0], moves)
            at = functools.partial(leaves, whole=any(_pinned(moves)))
            return jax.jvp(lambda moving: at(eqx.combine(moving, still)), (moving,), (eqx.filter(tangents[0], moves),))

        differentiable = jax.custom_jvp(lambda traced: leaves(traced))
        differentiable.defjvp(rule, symbolic_zeros=True)
        found = differentiable(traced)
        return jax.tree.unflatten(structures[0], found)

    return call
