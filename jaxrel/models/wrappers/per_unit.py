"""Parameters that differ from unit to unit, as a network gives them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...arrays import Numbers, Scalar
from ...data import Data, Events, Lifetimes, Rows
from ...data.packing import traced_layout
from ...data.table import Layout, library_of
from ...errors import InputError
from ..base.likelihood import checked_weights
from ..base.model import Model
from ..base.pinned import with_pinned_slopes
from ..base.precision import precise_with
from ..repairable.online import Online
from ..repairable.units import each_unit, has_units


class PerUnit(eqx.Module, Online):
    """A filled model for each unit of a log, or for each row of parts.

    Args:
        models: One model whose parameters have a leading axis of units, as `jax.vmap` of a function that builds one
            returns, or the `model` of a fit by unit. A parameter without that axis is shared.
    """

    models: Model

    def __init__(self, models: Model) -> None:
        if not isinstance(models, Model):
            raise InputError(
                f"PerUnit takes one model whose parameters have an axis of units, not {type(models).__name__}"
            )
        models.require_filled()
        values, slots = models.values(), models.skeleton().slots()
        sizes = {len(values[slot.name]) for slot in slots if np.ndim(values[slot.name]) > len(slot.shape)}
        if len(sizes) != 1:
            raise InputError(
                f"the parameters must have a leading axis of units, of one length; they have {sorted(sizes)}"
            )
        units, xp = sizes.pop(), library_of(values)
        self.models = models.with_values({s.name: xp.broadcast_to(values[s.name], (units, *s.shape)) for s in slots})

    def _tracked(self) -> Any:
        return Online._tracked(self.models)  # type: ignore[arg-type]

    @with_pinned_slopes
    def unit_log_likelihood(self, data: Data) -> Float[Array, "units"]:
        """Each unit's log-likelihood under its own model. Pure.

        Args:
            data: `Events` or `Lifetimes`, with as many units or rows as there are models.

        Returns:
            One entry for each.
        """
        if isinstance(data, Events):
            return each_unit(self.models, _loglik, data)
        first, parts = jax.tree.map(lambda leaf: leaf[0], self.models).meet(data)
        models = first.with_values(self.models.values())
        if has_units(models, parts.size) and parts.batch is not None:
            raise InputError("parts that share a factor are not independent, and cannot each have a model")
        return _of_parts(models, parts, traced_layout(parts, None))

    def log_likelihood(self, data: Data, weights: Numbers | None = None) -> Scalar:
        """The sum of `unit_log_likelihood`. Pure.

        Args:
            data: `Events` or `Lifetimes`.
            weights: One for each unit, or row of parts.

        Returns:
            The sum over units, each times its weight.
        """
        terms, checked = self.unit_log_likelihood(data), checked_weights(weights, data)
        return terms.sum() if checked is None else terms @ checked


def _loglik(model: Model, rows: Rows, layout: Layout) -> Scalar:
    model = model.completed()
    return model.block_loglik(model.prepare(rows, layout))


@precise_with("layout")
def _of_parts(models: Model, parts: Lifetimes, layout: Layout) -> Float[Array, "rows"]:
    each = jnp.arange(parts.size)[:, None]
    return jax.vmap(lambda model, rows: _loglik(model, rows, layout))(models, parts.rows_at(each, each >= 0))
