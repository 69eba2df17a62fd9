"""A function of one unit's history, for every unit of a log."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..arrays import Numbers
from ..core.model import Model
from ..core.precision import precise_with
from ..core.sample import each_block
from ..data import Events
from ..data.packing import traced_layout, traced_stack
from ..data.table import Layout
from ..errors import InputError

T = TypeVar("T")


def each_unit(model: Model, function: Callable[..., T], data: Events, **arguments: Numbers) -> T:
    """See `Process.each_unit`."""
    values, shapes = model.values(), model.skeleton().space()
    batched = any(np.ndim(value) > len(shapes[name].shape) for name, value in values.items())
    if batched and any(len(value) != data.size for value in values.values()):
        raise InputError(f"the model's parameters must have one entry for each of the {data.size} units")
    model, met = model.meet(data)
    layout = traced_layout(met, model.known_extents(met), apart=True)
    return _each_unit(model, met, arguments, function, layout, batched)


@precise_with("function", "layout", "batched")
def _each_unit(model: Model, data: Events, extra: dict, function: Callable, layout: Layout, batched: bool) -> Any:
    stack = traced_stack(data, layout)
    if batched:
        return each_block(lambda pair: function(*pair, layout, **extra), (model, stack))
    model = model.completed()
    return each_block(lambda rows: function(model, rows, layout, **extra), stack)
