"""Modules whose fields are parameters: what is given is held fixed, and what is None is estimated."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from ...aliases import keep_released_members
from ...arrays import Given
from ...data.table import as_array, evolve, is_traced, numpy_unless_traced
from ...errors import InputError
from ...solvers.space import Domain, Path, Slot, Space, Values, names_of, renamed

# A parameter as formulas see it. Until a model is filled, its field may hold None, or tuples of numbers and None.
Value = Float[Array, "..."]

Argument: TypeAlias = "Parametric | Mapping[str, Parametric] | Given | str | Sequence[str]"  # of a constructor

CLASSES: dict[str, type["Parametric"]] = {}  # by name, for saved fits and the command line


def _has_gaps(value: Given) -> bool:
    return value is None or (isinstance(value, list | tuple) and any(map(_has_gaps, value)))


def as_parameter(value: Given) -> Value:
    if value is None or isinstance(value, jax.Array):
        return cast(Value, value)
    if isinstance(value, list | tuple) and _has_gaps(value):
        return cast(Value, tuple(as_parameter(list(v) if np.ndim(np.array(v, object)) else v) for v in value))
    return cast(Value, as_array("a parameter", value)[()])


def parameter(domain: Domain | str = Domain.POSITIVE) -> Any:
    """Declare a field of a model as a parameter.

    Args:
        domain: "positive", "real", "probability", "non-negative" or "at-most-one".

    Returns:
        The field, whose default is None: to be estimated.
    """
    return eqx.field(default=None, converter=as_parameter, metadata={"domain": Domain(domain)})


def numbers_and_gaps(value: Value) -> tuple[Float[np.ndarray, "..."], Bool[np.ndarray, "..."]]:
    """The given numbers (1 where free), and the mask of free entries."""
    if value is None:
        return np.ones(()), np.array(True)
    if not _has_gaps(value):
        known = cast(np.ndarray, value) if isinstance(value, jax.Array) else as_array("a parameter", value)
        return known, np.zeros(known.shape, bool)
    numbers, free = zip(*map(numbers_and_gaps, value), strict=True)
    xp = numpy_unless_traced(numbers)
    return xp.stack(xp.broadcast_arrays(*numbers)), np.stack(np.broadcast_arrays(*free))


def _check_domain(name: str, domain: Domain, value: Value) -> None:
    if value is None or is_traced(value):
        return
    numbers, free = numbers_and_gaps(value)
    numbers = np.asarray(numbers, float)
    given = numbers[~free]
    if not np.all(np.isfinite(given)):
        raise InputError(f"{name} must be finite (write None for an entry to estimate); got {numbers.tolist()}")
    if domain is Domain.POSITIVE and np.any(given <= 0):
        raise InputError(f"{name} must be positive; got {given.min():g}")
    if domain is Domain.NON_NEGATIVE and np.any(given < 0):
        raise InputError(f"{name} must not be negative; got {given.min():g}")
    if domain is Domain.AT_MOST_ONE and np.any(given > 1):
        raise InputError(f"{name} must be at most 1; got {given.max():g}")
    if domain in (Domain.PROBABILITY, Domain.SIMPLEX) and np.any((given < 0) | (given > 1)):
        raise InputError(f"{name} must lie between 0 and 1; got {given[(given < 0) | (given > 1)][0]:g}")
    if domain is Domain.SIMPLEX:
        totals = np.atleast_1d(np.where(free, 0, numbers)).sum(axis=-1)
        wrong = (totals > 1 + 1e-6) | ((totals < 1 - 1e-6) & ~np.atleast_1d(free).any(axis=-1))
        if np.any(wrong):
            where = f"row {int(np.argmax(wrong))} of {name}" if numbers.ndim > 1 else name
            raise InputError(f"{where} must sum to 1, but sums to {np.atleast_1d(totals)[np.argmax(wrong)]:g}")


@functools.lru_cache(maxsize=256)
def _whole(kind: type, fields: tuple[str, ...]) -> type:
    """`kind`, or a subclass if it came by value, as Dask sends what a script or a notebook defines.

    Such a class is registered with JAX while still empty, so as a tree it would lose its own fields.
    """
    probe: object = object.__new__(kind)
    vars(probe).update({name: name for name in fields})
    if vars(jax.tree.map(lambda leaf: leaf, probe)).keys() >= set(fields):
        return kind
    kept = ("name", "__init__", "__module__", "__qualname__", "__doc__")
    with warnings.catch_warnings(action="ignore"):  # Equinox takes the inherited __init__ for a custom one
        return type(kind)(kind.__name__, (kind,), {name: getattr(kind, name) for name in kept})


STRUCTURAL = frozenset(("shape_of", "slots", "space", "parts", "skeleton", "values", "with_values", "derived"))


class Parametric(eqx.Module):
    """Every field that is not static is a parameter (positive unless declared), or a part with parameters."""

    name: ClassVar[str]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "name" not in cls.__dict__:
            cls.name = cls.__name__
        CLASSES[cls.name] = cls
        keep_released_members(cls)

    def __new__(cls, *args: PyTree, **kwargs: PyTree) -> Self:
        ours = cls.__module__.startswith("jaxrel.")
        return super().__new__(cls if ours else _whole(cls, tuple(each.name for each in dataclasses.fields(cls))))

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            """Equinox makes a pytree of each method that is looked up, which takes longer than most of these run."""
            plain = name[0] == "_" or name in STRUCTURAL
            return object.__getattribute__(self, name) if plain else super().__getattribute__(name)

    def __check_init__(self) -> None:
        for name, domain in self._own().items():
            if not isinstance(self._field(name), Parametric):
                _check_domain(name, domain, self._field(name))
        self.slots()

    def _own(self) -> dict[str, Domain]:
        fields = [each for each in dataclasses.fields(self) if not each.metadata.get("static")]
        return {each.name: each.metadata.get("domain", Domain.POSITIVE) for each in fields}

    def _field(self, name: str) -> Any:
        """With `_own` and `_with_fields`, this lets a model hold any number of named parts."""
        return getattr(self, name)

    def _with_fields(self, fields: Mapping[str, Argument]) -> Self:
        return evolve(self, **fields)

    def _walk(self, above: Path = ()) -> Iterator[tuple[Path, "Parametric", Value]]:
        """Each parameter's path, the module that holds it, and its value."""
        for name in self._own():
            if isinstance(value := self._field(name), Parametric):
                yield from value._walk((*above, name))
            else:
                yield (*above, name), self, value

    def parts(self) -> Iterator["Parametric"]:
        """Yields this module, and every one inside it."""
        yield self
        for name in self._own():
            yield from part.parts() if isinstance(part := self._field(name), Parametric) else ()

    def _pinned(self) -> list[Value]:
        """Its own parameters whose value its structure takes for granted; see `pinned`."""
        return []

    def _unpinned(self) -> Self:
        parts = {name: self._field(name) for name in self._own()}
        return self._with_fields(
            {name: part._unpinned() for name, part in parts.items() if isinstance(part, Parametric)}
        )

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        """Returns the shape of the parameter `name`, or the leading one of that part's; None if not yet known."""
        return ()

    def slots(self, leading: tuple[int, ...] | None = ()) -> tuple[Slot, ...]:
        """Returns each parameter's name, path, domain, shape and free entries, with `leading` axes in front."""
        slots: list[Slot] = []
        for name, domain in self._own().items():
            value, shape = self._field(name), self.shape_of(name)
            shape = None if leading is None or shape is None else leading + shape
            if isinstance(value, Parametric):
                slots += [dataclasses.replace(slot, path=(name, *slot.path)) for slot in value.slots(shape)]
                continue
            free = numbers_and_gaps(value)[1]
            # A free-standing law may hold arrays of any shape, which broadcast.
            shape = free.shape if shape is None or (shape == () and self.broadcasts) else shape
            exact = domain is Domain.SIMPLEX and value is not None
            if free.shape != shape and (exact or free.shape != shape[len(shape) - free.ndim :]):
                raise InputError(f"{name} must have shape {shape}, not {free.shape}")
            entries = tuple(np.broadcast_to(free, shape).reshape(-1).tolist())
            slots.append(Slot(name, domain, shape, entries, path=(name,)))
        return renamed(slots)

    @property
    def broadcasts(self) -> bool:
        """Whether parameters may be arrays of any shape."""
        return False

    def space(self) -> Space:
        """Returns the map between the parameters and the solvers' coordinates."""
        return Space(self.slots())

    def values(self) -> dict[str, Value]:
        """Returns the parameters by name. Where two parts have one name, they go by paths such as "early.shape"."""
        found = {path: value for path, _, value in self._walk()}
        return {name: found[path] for path, name in names_of(found).items()}

    def given(self) -> Values:
        """Returns every parameter as a full array, with 1 in the entries that are free."""
        values = self.values()
        numbers = {slot: numbers_and_gaps(values[slot.name])[0] for slot in self.slots()}
        return {s.name: numpy_unless_traced(v).broadcast_to(v, s.shape) for s, v in numbers.items()}

    def with_values(self, values: Mapping[str, Given]) -> Self:
        """Returns a copy with these `values` in place of its own, unchecked."""
        names = names_of(path for path, _, _ in self._walk())
        return self._with_paths({path: values[name] for path, name in names.items() if name in values}, ())

    def _with_paths(self, values: Mapping[Path, Given], above: Path) -> Self:
        def new(path: Path, old: Argument) -> Argument:
            return old._with_paths(values, path) if isinstance(old, Parametric) else values.get(path, old)

        return self._with_fields({name: new((*above, name), self._field(name)) for name in self._own()})

    def derived(self) -> Values:
        """Returns the parameters that are computed from the others."""
        return {}

    def filled(self, values: Mapping[str, Given]) -> Self:
        """Returns a copy with these `values`, and the derived ones brought up to date."""
        model = self.with_values(values)
        return model.with_values(model.derived())

    def completed(self) -> Self:
        """Returns the form that formulas work on: every parameter a JAX array of its full shape."""
        return self.filled(jax.tree.map(lambda value: jnp.asarray(value, float), self.given()))

    def holding(self, **values: Given) -> Self:
        """Fix parameters at new values, or free them.

        Args:
            **values: By name: a number or an array to hold, or None to estimate.

        Returns:
            The changed copy.
        """
        for name in values.keys() - self.values().keys():
            raise InputError(f"{self.name} has no parameter {name!r}; it has {', '.join(self.values())}")
        changed = self.with_values({name: as_parameter(value) for name, value in values.items()})
        for slot in changed.slots():
            _check_domain(slot.name, Domain.NON_NEGATIVE if slot.vanishes else slot.domain, changed.values()[slot.name])
        return changed

    def skeleton(self) -> Self:
        """Returns the structure alone, which is hashable."""
        return self.with_values(dict.fromkeys(self.values()))

    def _generic(self) -> Self:
        """Without what only the host needs of the data that it has met."""
        return self

    def require_filled(self) -> None:
        """Refuse a model that still has something to estimate."""
        missing = [name for name, value in self.values().items() if _has_gaps(value)]
        if missing:
            derived = [slot.name for slot in self.skeleton().slots() if slot.derived]
            missing = [name for name in missing if name not in derived]
        if missing:
            raise InputError(f"{self.name} has no value for {', '.join(missing)}; give one, or use a fit's .model")

    def require_smooth(self) -> None:
        """Refuse parameters that only a search on the host can find."""
        for slot in (slot for slot in self.slots(None) if slot.searched):
            raise InputError(f"{slot.name} must be given here; only `fit` on the law by itself can find them")

    def arguments(self) -> dict[str, Argument]:
        """Returns all that defines the model, as it is printed."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self) if each.repr}

    def __repr__(self) -> str:
        def shown(value: Argument) -> str:
            if not isinstance(value, np.ndarray | np.generic | jax.Array) or is_traced(value):
                return repr(value)
            text = np.array2string(np.asarray(value), separator=", ", formatter={"float_kind": "{:.6g}".format})
            return " ".join(text.split())

        return f"{type(self).__name__}({', '.join(f'{name}={shown(v)}' for name, v in self.arguments().items())})"
