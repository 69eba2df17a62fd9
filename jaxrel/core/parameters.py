"""Modules whose fields are parameters: what is given is held fixed, and what is None is estimated."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..data.table import as_array, evolve, is_traced, numpy_unless_traced
from ..errors import InputError
from ..solvers.space import Domain, Slot, Space, Values

Value = Any  # an array, None (estimate it), or nested tuples of numbers and None (estimate some entries)

CLASSES: dict[str, type] = {}  # by name, so that saved fits can be opened


def _has_gaps(value: Any) -> bool:
    return value is None or (isinstance(value, list | tuple) and any(map(_has_gaps, value)))


def as_parameter(value: Any) -> Value:
    if value is None or isinstance(value, jax.Array):
        return value
    if _has_gaps(value):
        return tuple(as_parameter(list(each) if np.ndim(np.array(each, object)) else each) for each in value)
    return as_array("a parameter", value)[()]


def parameter(domain: Domain | str = Domain.POSITIVE) -> Any:
    """Declare a field as a parameter that is "positive", "real" or a "probability"."""
    return eqx.field(default=None, converter=as_parameter, metadata={"domain": Domain(domain)})


def _split(value: Value) -> tuple[Any, np.ndarray]:
    """The given numbers (1 where free), and the mask of free entries."""
    if value is None:
        return np.float64(1), np.array(True)
    if not _has_gaps(value):
        value = value if isinstance(value, jax.Array) else as_array("a parameter", value)
        return value, np.zeros(value.shape, bool)
    numbers, free = zip(*map(_split, value), strict=True)
    xp = numpy_unless_traced(numbers)
    return xp.stack(xp.broadcast_arrays(*numbers)), np.stack(np.broadcast_arrays(*free))


def _check_domain(name: str, domain: Domain, value: Value) -> None:
    if value is None or is_traced(value):
        return
    numbers, free = _split(value)
    numbers = np.asarray(numbers, float)
    given = numbers[~free]
    if not np.all(np.isfinite(given)):
        raise InputError(f"{name} must be finite (write None for an entry to estimate); got {numbers.tolist()}")
    if domain is Domain.POSITIVE and np.any(given <= 0):
        raise InputError(f"{name} must be positive; got {given.min():g}")
    if domain in (Domain.PROBABILITY, Domain.SIMPLEX) and np.any((given < 0) | (given > 1)):
        raise InputError(f"{name} must lie between 0 and 1; got {given[(given < 0) | (given > 1)][0]:g}")
    if domain is Domain.SIMPLEX:
        totals = np.atleast_1d(np.where(free, 0, numbers)).sum(axis=-1)
        wrong = (totals > 1 + 1e-6) | ((totals < 1 - 1e-6) & ~np.atleast_1d(free).any(axis=-1))
        if np.any(wrong):
            where = f"row {int(np.argmax(wrong))} of {name}" if numbers.ndim > 1 else name
            raise InputError(f"{where} must sum to 1, but sums to {np.atleast_1d(totals)[np.argmax(wrong)]:g}")


class Parametric(eqx.Module):
    """Every field that is not static is a parameter (positive unless declared), or a part with parameters."""

    name: ClassVar[str]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "name" not in cls.__dict__:
            cls.name = cls.__name__
        CLASSES[cls.name] = cls

    def __check_init__(self) -> None:
        for name, domain in self._own().items():
            if not isinstance(getattr(self, name), Parametric):
                _check_domain(name, domain, getattr(self, name))
        self.slots()

    def _own(self) -> dict[str, Domain]:
        fields = [each for each in dataclasses.fields(self) if not each.metadata.get("static")]
        return {each.name: each.metadata.get("domain", Domain.POSITIVE) for each in fields}

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        """The shape of a parameter, or the leading shape of a part's parameters; None if not yet known."""
        return ()

    def slots(self, leading: tuple[int, ...] | None = ()) -> tuple[Slot, ...]:
        slots: list[Slot] = []
        for name, domain in self._own().items():
            value, shape = getattr(self, name), self.shape_of(name)
            shape = None if leading is None or shape is None else leading + shape
            if isinstance(value, Parametric):
                slots += value.slots(shape)
                continue
            free = _split(value)[1]
            # A free-standing law may hold arrays of any shape, which broadcast.
            shape = free.shape if shape is None or (shape == () and self.broadcasts) else shape
            exact = domain is Domain.SIMPLEX and value is not None
            if free.shape != shape and (exact or free.shape != shape[len(shape) - free.ndim :]):
                raise InputError(f"{name} must have shape {shape}, not {free.shape}")
            slots.append(Slot(name, domain, shape, tuple(np.broadcast_to(free, shape).reshape(-1).tolist())))
        return tuple(slots)

    @property
    def broadcasts(self) -> bool:
        return False

    def space(self) -> Space:
        return Space(self.slots())

    def values(self) -> dict[str, Value]:
        """The parameters by name, with those of parts among them."""
        values: dict[str, Value] = {}
        for name in self._own():
            value = getattr(self, name)
            values |= value.values() if isinstance(value, Parametric) else {name: value}
        return values

    def given(self) -> Values:
        """Every parameter as a full array, with 1 in the entries that are free."""
        values = self.values()
        numbers = {slot: _split(values[slot.name])[0] for slot in self.slots()}
        return {s.name: numpy_unless_traced(v).broadcast_to(v, s.shape) for s, v in numbers.items()}

    def with_values(self, values: dict[str, Value]) -> Self:
        """A copy with these parameters replaced, unchecked."""
        parts = {name: getattr(self, name) for name in self._own()}
        changes = {
            n: p.with_values(values) if isinstance(p, Parametric) else values.get(n, p) for n, p in parts.items()
        }
        return evolve(self, **changes)

    def derived(self) -> Values:
        """The parameters that are computed from the others."""
        return {}

    def filled(self, values: Values) -> Self:
        """A copy with these parameters, and the derived ones brought up to date."""
        model = self.with_values(values)
        return model.with_values(model.derived())

    def completed(self) -> Self:
        """The form that formulas work on: every parameter a JAX array of its full shape."""
        return self.filled(jax.tree.map(lambda value: jnp.asarray(value, float), self.given()))

    def holding(self, **values: Value) -> Self:
        """A copy with these parameters fixed at new values, or freed by None."""
        for name in values.keys() - self.values().keys():
            raise InputError(f"{self.name} has no parameter {name!r}; it has {', '.join(self.values())}")
        changed = self.with_values({name: as_parameter(value) for name, value in values.items()})
        for slot in changed.slots():
            _check_domain(slot.name, slot.domain, changed.values()[slot.name])
        return changed

    def skeleton(self) -> Self:
        """The structure alone, which is hashable."""
        return self.with_values(dict.fromkeys(self.values()))

    def require_filled(self) -> None:
        missing = [name for name, value in self.values().items() if _has_gaps(value)]
        if missing:
            derived = [slot.name for slot in self.skeleton().slots() if slot.derived]
            missing = [name for name in missing if name not in derived]
        if missing:
            raise InputError(f"{self.name} has no value for {', '.join(missing)}; give one, or use a fit's .model")

    def require_smooth(self) -> None:
        """Refuse parameters that only a search on the host can find."""
        if self.values().get("change_points", ()) is None:
            raise InputError("change_points must be given here; only `fit` on the law by itself can find them")

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            plain = isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value)
            style: Any = {"float_kind": "{:.6g}".format}
            text = np.array2string(np.asarray(value), separator=", ", formatter=style) if plain else repr(value)
            return " ".join(text.split())

        fields = [each.name for each in dataclasses.fields(self) if each.repr]
        return f"{type(self).__name__}({', '.join(f'{name}={shown(getattr(self, name))}' for name in fields)})"
