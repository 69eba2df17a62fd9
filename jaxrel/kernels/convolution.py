"""Sums of independent times, on a grid."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int


class Grid(NamedTuple):
    """Cell i ends at (i + offset) * step. Times that are rounded to whole steps have an offset of a half."""

    step: float
    offset: float
    size: int

    @property
    def edges(self) -> Float[np.ndarray, "size"]:
        return (np.arange(self.size) + self.offset) * self.step

    def read(
        self, table: Float[Array, "rows size"], row: Int[Array, "*points"], time: Float[Array, "*points"]
    ) -> Float[Array, "*points"]:
        """A function that is known at the edges, is linear between them, and is zero at time zero."""
        place = jnp.clip(time / self.step - self.offset, -1.0, self.size - 1.0)
        cell = jnp.clip(jnp.floor(place), 0, self.size - 2).astype(int)
        share, flat = place - cell, row * self.size + cell
        left, right = table.reshape(-1)[flat], table.reshape(-1)[flat + 1]
        first = left * time / (self.offset * self.step) if self.offset else 0.0
        return jnp.where(time <= 0, 0.0, jnp.where(place < 0, first, left + share * (right - left)))


def convolve(first: Float[Array, "*batch size"], second: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
    """The chances of a sum, as far as the grid goes. Its error is the rounding of the largest chance."""
    size = first.shape[-1]
    return jnp.fft.irfft(jnp.fft.rfft(first, 2 * size) * jnp.fft.rfft(second, 2 * size), 2 * size)[..., :size]
