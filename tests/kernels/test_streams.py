import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxrel.kernels.streams import stream_of, uniform_at


def test_a_stream_is_splitmix64(x64):
    first = [6457827717110365317, 3203168211198807973, 9817491932198370423]  # Vigna's splitmix64.c, seeded 1234567
    assert uniform_at(jnp.uint64(1234567), jnp.arange(3)).tolist() == [(bits >> 11) / 2**53 for bits in first]


def test_streams_are_uniform_and_unrelated(x64):
    keys = jax.random.split(jax.random.key(0), 20_000)
    drawn = np.asarray(jax.vmap(lambda key: uniform_at(stream_of(key), jnp.arange(8)))(keys))
    assert stats.kstest(drawn.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(drawn.T) - np.eye(8)).max() < 4 / np.sqrt(len(keys))
