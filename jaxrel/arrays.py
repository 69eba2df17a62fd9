"""The kinds of array and number that pass through the package."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float

EitherArray: TypeAlias = np.ndarray | Array
A = TypeVar("A", np.ndarray, Array)  # for a function that works on both, and returns the kind that it was given
Amount: TypeAlias = float | np.floating | EitherArray
Numbers: TypeAlias = Amount | Sequence[float] | Sequence[Sequence[float]]  # as a user may give them
# A parameter, with None for whatever is to be estimated.
Given: TypeAlias = Numbers | Sequence[float | None] | Sequence[Sequence[float | None]] | None
Scalar: TypeAlias = Float[Array, ""]
