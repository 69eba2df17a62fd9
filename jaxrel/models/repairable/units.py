"""A function of one unit's history, for every unit of a log."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ...arrays import Numbers
from ...data import Events, Lifetimes
from ...data.events import EventRows
from ...data.packing import padded, traced_layout, traced_stack, unit_blocks
from ...data.table import Layout, library_of
from ...errors import InputError
from ..base.model import Model
from ..base.precision import precise_with
from ..base.sample import each_block

T = TypeVar("T")


class Each(NamedTuple):
    """An argument with an entry for each unit."""

    values: Numbers


def each_unit(model: Model, function: Callable[..., T], data: Events, **arguments: "Numbers | Each") -> T:
    """See `Process.each_unit`."""
    if not isinstance(data, Events | Lifetimes):
        raise InputError(f"expected a log of Events, not {type(data).__name__}")
    model, met = model.meet(data)
    batched = has_units(model, data.size)
    layout = traced_layout(met, model.known_extents(met), apart=True)
    return _each_unit(model, met, arguments, function, layout, batched)


def each_padded_unit(model: Model, function: Callable[..., T], data: Events, **arguments: Numbers) -> T:
    """The same, with any axis of rows or states left padded. Logs of about one size then share a program."""
    if library_of(model, data) is not np:
        return each_unit(model, function, data, **arguments)
    model, met = model.meet(data)
    batched = has_units(model, data.size)
    assert isinstance(met, Events)
    rows, layout = unit_blocks(met, model.known_extents(met))
    if batched:
        model = padded(model, 0, len(rows.gap))
    found = _each_unit(model, rows, arguments, function, layout, batched)
    return jax.tree.map(lambda leaf: leaf[: data.size], found)


def has_units(model: Model, units: int) -> bool:
    """Whether its parameters have a leading axis of these."""
    values, shapes = model.values(), model.skeleton().space()
    batched = any(np.ndim(value) > len(shapes[name].shape) for name, value in values.items())
    if batched and any(np.shape(value)[:1] != (units,) for value in values.values()):
        raise InputError(f"the model's parameters must have one entry for each of the {units} units")
    return batched


@precise_with("function", "layout", "batched")
def _each_unit(
    model: Model, data: Events | EventRows, extra: dict, function: Callable, layout: Layout, batched: bool
) -> Any:
    stack = traced_stack(data, layout) if isinstance(data, Events) else data
    own = {name: value.values for name, value in extra.items() if isinstance(value, Each)}
    if batched:
        return each_block(lambda each: function(*each[:2], layout, **extra | each[2]), (model, stack, own))
    model = model.completed()
    return each_block(lambda each: function(model, each[0], layout, **extra | each[1]), (stack, own))
