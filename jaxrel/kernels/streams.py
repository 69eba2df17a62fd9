"""Random numbers by their place in a stream, for loops in which JAX's own generator would cost more than the work.

This is SplitMix64 (Steele, Lea and Flood, "Fast splittable pseudorandom number generators"). It needs 64-bit mode.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt64

STRIDE = np.uint64(0x9E3779B97F4A7C15)
ROUNDS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))


def stream_of(key: Array) -> UInt64[Array, ""]:
    words = jax.random.key_data(key).astype(jnp.uint64)
    return words[0] << 32 | words[-1]


def _bits_at(stream: UInt64[Array, ""], place: Int[Array, "*places"] | int) -> UInt64[Array, "*places"]:
    bits = stream + (jnp.asarray(place).astype(jnp.uint64) + 1) * STRIDE
    for shift, factor in ROUNDS:
        bits = (bits ^ bits >> shift) * factor
    return bits ^ bits >> 31


def uniform_at(stream: UInt64[Array, ""], place: Int[Array, "*places"] | int) -> Float[Array, "*places"]:
    return (_bits_at(stream, place) >> 11).astype(jnp.int64) * 2.0**-53


def keys_at(stream: UInt64[Array, ""], places: Int[Array, "places"]) -> Array:
    bits = _bits_at(stream, places)
    return jax.random.wrap_key_data(jnp.stack([bits >> 32, bits], axis=-1).astype(jnp.uint32), impl="threefry2x32")
