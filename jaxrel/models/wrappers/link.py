"""A network in place of a linear predictor. Its weights are the coefficients, so the model is like any other."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ...data.table import numpy_unless_traced
from ...errors import InputError


@dataclass(frozen=True)
class Link:
    """A module without its weights."""

    structure: Any
    others: tuple  # its leaves, with None for each array of weights
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, module: eqx.Module) -> tuple["Link", Float[Array, "weights"]]:
        leaves, structure = jax.tree.flatten(module)
        weights = [leaf for leaf in leaves if eqx.is_inexact_array(leaf)]
        if not (isinstance(module, eqx.Module) and callable(module) and weights):
            raise InputError(f"link must be an Equinox module with weights, such as eqx.nn.MLP, not {module!r}")
        others = tuple(None if eqx.is_inexact_array(leaf) else _hashable(leaf) for leaf in leaves)
        xp = numpy_unless_traced(weights)
        flat = xp.concatenate([xp.ravel(xp.asarray(each, float)) for each in weights])
        return cls(structure, others, tuple(each.shape for each in weights)), flat

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    def module(self, flat: Float[Array, "weights"]) -> Any:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])
        weights = (flat[end - np.prod(s, dtype=int) : end].reshape(s) for end, s in zip(ends, self.shapes, strict=True))
        leaves = [next(weights) if e is None else e.array() if isinstance(e, _Fixed) else e for e in self.others]
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, flat: Float[Array, "weights"], covariates: Float[Array, "*rows covariates"]) -> Array:
        found = jax.vmap(self.module(flat))(jax.numpy.reshape(covariates, (-1, covariates.shape[-1])))
        if found.size != len(found):
            raise InputError(f"link must give one number for a unit's covariates, not an array of {found.shape[1:]}")
        return found.reshape(covariates.shape[:-1])


@dataclass(frozen=True)
class _Fixed:
    """An array of whole numbers or flags in a module."""

    content: bytes
    dtype: str
    shape: tuple[int, ...]

    def array(self) -> np.ndarray:
        return np.frombuffer(self.content, self.dtype).reshape(self.shape)


def _hashable(leaf: object) -> object:
    if not eqx.is_array(leaf):
        return leaf
    array = np.asarray(leaf)
    return _Fixed(array.tobytes(), array.dtype.str, array.shape)
