"""What the laws that are built from other laws share."""

from collections.abc import Iterable, Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...arrays import Amount
from ...data import Data
from ...errors import InputError, check_choice
from ...laws.law import Law
from ..base.model import Model
from ..base.parameters import Value


class Composite(Law):
    goes_inside: ClassVar[bool] = False  # the outer model would not look for its spikes

    @property
    def broadcasts(self) -> bool:
        return False

    def bind(self, data: Data) -> Self:
        return Model.bind(self, data)  # type: ignore[return-value]

    def stretched(self, factor: Amount) -> Self:
        return Model.stretched(self, factor)  # type: ignore[return-value]


def _depths(law: Law) -> dict[str, int]:
    return {slot.name: len(slot.shape) for slot in law.skeleton().slots()}


def _axes(value: Value) -> int:
    return np.ndim(np.array(value, object) if isinstance(value, tuple) else value)


def listed_count(law: Law, others: Iterable[Value] = ()) -> int | None:
    """How many parts the given parameters show."""
    depths = _depths(law)
    listed = [value for name, value in law.values().items() if _axes(value) > depths[name]]
    return next((len(value) for value in (*listed, *filter(_axes, others))), None)


def one_of(law: Law, index: int) -> Law:
    """From parameters with an axis of parts, which may follow one of groups. A single value holds for all parts."""
    depths = _depths(law)
    return law.with_values(
        {
            name: value[(..., index, *[slice(None)] * depths[name])] if np.ndim(value) > depths[name] else value
            for name, value in law.values().items()
        }
    )


def log_failures(sums: dict[str, Array]) -> tuple[Array, Array]:
    """The mean and the standard deviation of the failures' log ages."""
    mean = sums["log"] / sums["failures"]
    return mean, jnp.sqrt(jnp.maximum(sums["square"] / sums["failures"] - mean**2, 1e-6))


def spread_out(uniform: Float[Array, "free"], rows: int, count: int) -> Float[Array, "rows count"]:
    """As many numbers from (0, 1) as a start needs, where few parameters are free."""
    return (
        jnp.resize(uniform, (rows, count)) + 0.618 * (np.arange(rows * count) // len(uniform)).reshape(rows, count)
    ) % 1


def kept_modes(names: Sequence[str], without: Sequence[str]) -> Float[np.ndarray, "modes"]:
    for name in without:
        check_choice("without", name, tuple(names))
    if set(without) == set(names):
        raise InputError("without names every mode, so nothing would ever fail")
    return np.array([float(name not in without) for name in names])
