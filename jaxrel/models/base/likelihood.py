"""A model's log-likelihood of a whole table, as pure functions."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...arrays import Numbers, Scalar
from ...data import Data
from ...data.packing import traced_stack
from ...data.table import Layout, as_array, check_amounts
from ...errors import InputError
from .precision import compiled
from .sample import Sample

if TYPE_CHECKING:
    from .model import Model

Weights = Float[np.ndarray | Array, "units"]


def checked_weights(weights: Numbers | None, data: Data) -> Weights | None:
    if weights is None:
        return None
    weights = as_array("weights", weights)
    if weights.shape != (data.size,):
        raise InputError(f"weights must have one entry per unit, shape ({data.size},), not {weights.shape}")
    check_amounts("the weight", weights, "weights[{}]".format)
    return weights


def traced_sample(model: "Model", data: Data, layout: Layout, weights: Weights | None = None) -> Sample:
    return Sample.of(model.prepare, (traced_stack(jax.tree.map(jnp.asarray, data), layout, weights),), (layout,))


def _sum_blocks(model: "Model", data: Data, weights: Weights | None, layout: Layout) -> Scalar:
    model = model.completed()
    return traced_sample(model, data, layout, weights).total(model.block_loglik)


def unit_terms(model: "Model", data: Data, layout: Layout) -> Float[Array, "units"]:
    """The likelihood is linear in the weights, so its slope in each is that unit's term."""
    return jax.grad(lambda weights: _sum_blocks(model, data, weights, layout))(jnp.ones(data.size))


log_likelihood = compiled(_sum_blocks, static=("layout",))

unit_log_likelihood = compiled(unit_terms, static=("layout",))
