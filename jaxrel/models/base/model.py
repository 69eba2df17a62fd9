"""A model: the small interfaces together, and the pure functions that users call on it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...arrays import Numbers, Scalar
from ...data import Data
from ...data.packing import traced_layout, traced_stack
from ...data.table import Layout, as_array, check_amounts
from ...errors import InputError
from .accelerators import Likelihood, Maxima, Steps
from .cases import SpecialCases
from .forecasting import Prospects
from .heterogeneity import Simulator, Unequal
from .narration import Describing
from .narration import Findings as Findings
from .precision import compiled
from .sample import Sample
from .simulation import simulate

Weights = Float[np.ndarray | Array, "units"]


class Model(Steps, Maxima, Simulator, Unequal, Prospects, SpecialCases, Describing):
    """An immutable module whose fields are its parameters. What you give is held fixed; what you omit is estimated.

    To write one, subclass `Law` for parts that fail once, or `Process` for repairable units. For anything else,
    subclass this, set `reads`, and write `block_loglik`, `tally` and `start`; every other method is optional.
    """

    def log_likelihood(self, data: Data, weights: Numbers | None = None) -> Scalar:
        """The log-likelihood of a filled model. Pure.

        Args:
            data: `Events` or `Lifetimes`.
            weights: One for each unit, or row of parts.

        Returns:
            The sum over units, each times its weight.
        """
        model, data = self.meet(data)
        model.require_filled()
        layout = traced_layout(data, model.known_extents(data))
        return _log_likelihood(model, data, checked_weights(weights, data), layout)

    def unit_log_likelihood(self, data: Data) -> Float[Array, "units"]:
        """Each unit's share of `log_likelihood`. Pure.

        Args:
            data: `Events` or `Lifetimes`.

        Returns:
            One entry for each unit, or for each row of parts with its count.
        """
        model, data = self.meet(data)
        model.require_filled()
        return _unit_log_likelihood(model, data, traced_layout(data, model.known_extents(data)))

    def simulate(self, key: Array | int, *args: object, like: Data | None = None, **design: object) -> Data:
        """Draw data from a filled model.

        Args:
            key: A JAX key, with which this is pure; or a whole number, which gives float64.
            *args: The arguments of the model's `design`.
            like: In place of a design, data whose design is kept.
            **design: The same arguments, by name.

        Returns:
            `Events` or `Lifetimes`.
        """
        return simulate(self, key, args, design, like)


def checked_weights(weights: Numbers | None, data: Data) -> Weights | None:
    if weights is None:
        return None
    weights = as_array("weights", weights)
    if weights.shape != (data.size,):
        raise InputError(f"weights must have one entry per unit, shape ({data.size},), not {weights.shape}")
    check_amounts("the weight", weights, "weights[{}]".format)
    return weights


def traced_sample(model: Likelihood, data: Data, layout: Layout, weights: Weights | None = None) -> Sample:
    return Sample.of(model.prepare, (traced_stack(jax.tree.map(jnp.asarray, data), layout, weights),), (layout,))


def _sum_blocks(model: Likelihood, data: Data, weights: Weights | None, layout: Layout) -> Scalar:
    model = model.completed()
    return traced_sample(model, data, layout, weights).total(model.block_loglik)


def unit_terms(model: Likelihood, data: Data, layout: Layout) -> Float[Array, "units"]:
    """The likelihood is linear in the weights, so its slope in each is that unit's term."""
    return jax.grad(lambda weights: _sum_blocks(model, data, weights, layout))(jnp.ones(data.size))


_log_likelihood = compiled(_sum_blocks, static=("layout",))
_unit_log_likelihood = compiled(unit_terms, static=("layout",))
