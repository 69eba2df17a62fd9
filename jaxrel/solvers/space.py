"""The map between a model's constrained parameters and the vector of free coordinates that solvers move.

Solvers write a probability as z² / (z² + (1 - z)²). Both 0 and 1 are then reached exactly, and a maximum on either
is an ordinary stationary point that Newton steps converge to. A row of probabilities is a chain of such splits,
and a parameter with one closed end, such as a variance, lies the odds of one away from that end.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

Values = dict[str, Float[Array, "..."]]
Coordinates = Float[Array, "free"]
Path = tuple[str, ...]  # the fields that lead from a model to one of its parameters


class Domain(enum.Enum):
    POSITIVE = "positive"
    REAL = "real"
    PROBABILITY = "probability"
    SIMPLEX = "simplex"  # the last axis sums to 1
    NON_NEGATIVE = "non-negative"
    AT_MOST_ONE = "at-most-one"


HALF_OPEN = (Domain.NON_NEGATIVE, Domain.AT_MOST_ONE)
EDGES = {Domain.PROBABILITY: (0, 1), Domain.SIMPLEX: (0, 1), Domain.NON_NEGATIVE: (0,), Domain.AT_MOST_ONE: (1,)}


@dataclass(frozen=True)
class Slot:
    """One named parameter: where it lives, and which of its entries are estimated."""

    name: str
    domain: Domain
    shape: tuple[int, ...]
    free: tuple[bool, ...]
    units: tuple[float, ...] | None = None  # the size of one solver step in each entry of a real parameter
    derived: bool = False  # reported, but computed from the other parameters
    searched: bool = False  # derived too, but by a search of the data on the host
    path: Path = ()
    vanishes: bool = False  # a time that solvers move by its logarithm, and whose estimate may be 0

    @property
    def mask(self) -> Bool[np.ndarray, "..."]:
        return np.array(self.free, bool).reshape(self.shape)

    @property
    def bounded(self) -> bool:
        return self.domain in EDGES

    @cached_property
    def chains(self) -> list[list[int]]:
        """The free entries, grouped so that each group shares one total."""
        width = self.shape[-1] if self.domain is Domain.SIMPLEX else 1
        rows = [range(start, start + width) for start in range(0, len(self.free), width)]
        return [chain for row in rows if (chain := [i for i in row if self.free[i]])]

    @property
    def size(self) -> int:
        return sum(self.free) - (len(self.chains) if self.domain is Domain.SIMPLEX else 0)


def names_of(paths: Iterable[Path]) -> dict[Path, str]:
    """A parameter goes by its field's name, unless another of that name lies as near the top: then by its path.

    A part whose field ends in a dot is always named, as in "sales_lag.mu", and so leaves the plain names to the rest.
    """
    depths: dict[str, list[int]] = {}
    paths = list(paths)
    marked = {p: p[-2] + p[-1] for p in paths if p[:-1] and p[-2].endswith(".")}
    for path in (path for path in paths if path not in marked):
        depths.setdefault(path[-1], []).append(len(path))

    def name(path: Path) -> str:
        return path[-1] if sum(depth <= len(path) for depth in depths[path[-1]]) == 1 else ".".join(path)

    return {path: marked.get(path) or name(path) for path in paths}


def renamed(slots: list[Slot]) -> tuple[Slot, ...]:
    names = names_of(slot.path for slot in slots)
    return tuple(s if s.name == names[s.path] else dataclasses.replace(s, name=names[s.path]) for s in slots)


def _fold(z: Array) -> Array:
    return jnp.abs(z - 2 * jnp.round(z / 2))


def _split(z: Array, logit: bool) -> tuple[Array, Array]:
    if logit:
        return jax.nn.sigmoid(z), jax.nn.sigmoid(-z)
    z = _fold(z)
    part, rest = z * z, (1 - z) * (1 - z)
    return part / (part + rest), rest / (part + rest)


def _join(part: Array, rest: Array, logit: bool) -> Array:
    if logit:
        return jnp.log(part) - jnp.log(rest)
    part, rest = jnp.sqrt(part), jnp.sqrt(rest)
    return jnp.where(part + rest == 0, 0.5, part / (part + rest))


def _decode(slot: Slot, z: Array, given: Array, logit: bool) -> Array:
    entries = dict[int, Array]()
    flat = given.reshape(-1)
    if slot.domain is Domain.SIMPLEX:
        part, rest = _split(z, logit)
        width, used = slot.shape[-1], 0
        for chain in slot.chains:
            row = chain[0] - chain[0] % width
            held = [flat[i] for i in range(row, row + width) if not slot.free[i]]
            left = jnp.maximum(1 - sum(held), 0.0) if held else jnp.ones((), z.dtype)
            for i in chain[:-1]:
                entries[i], left, used = left * part[used], left * rest[used], used + 1
            entries[chain[-1]] = left
    else:
        if slot.domain is Domain.REAL:
            free = z if slot.units is None else z * np.array(slot.units, z.dtype)[np.array(slot.free)]
        elif slot.domain in HALF_OPEN:
            odds = jnp.divide(*_split(z, logit))
            free = odds if slot.domain is Domain.NON_NEGATIVE else 1 - odds
        else:
            free = jnp.exp(z) if slot.domain is Domain.POSITIVE else _split(z, logit)[0]
        if all(slot.free):
            return free.reshape(slot.shape)
        entries = {chain[0]: free[n] for n, chain in enumerate(slot.chains)}
    return jnp.stack([entries[i] if i in entries else flat[i] for i in range(len(slot.free))]).reshape(slot.shape)


def _encode(slot: Slot, value: Array, logit: bool) -> Array:
    flat = jnp.broadcast_to(value, slot.shape).reshape(-1)
    if slot.domain is Domain.SIMPLEX:
        splits = [(flat[c[n]], sum(flat[i] for i in c[n + 1 :])) for c in slot.chains for n in range(len(c) - 1)]
        return _join(jnp.array([part for part, _ in splits]), jnp.array([rest for _, rest in splits]), logit)
    if slot.units is not None:
        flat = flat / np.array(slot.units, flat.dtype)
    free = flat if all(slot.free) else jnp.stack([flat[chain[0]] for chain in slot.chains])
    if slot.domain is Domain.PROBABILITY:
        return _join(free, jnp.maximum(1 - free, 0.0), logit)
    if slot.domain in HALF_OPEN:
        return _join(free if slot.domain is Domain.NON_NEGATIVE else 1 - free, jnp.ones_like(free), logit)
    return jnp.log(free) if slot.domain is Domain.POSITIVE else free


@dataclass(frozen=True)
class Space:
    """All parameters of a model. `logit` selects the usual open map (logits) in place of the solvers' closed one."""

    slots: tuple[Slot, ...]
    logit: bool = False

    @property
    def size(self) -> int:
        return sum(slot.size for slot in self.slots)

    @property
    def entries(self) -> int:
        return sum(len(slot.free) for slot in self.slots)

    def __getitem__(self, name: str) -> Slot:
        return {slot.name: slot for slot in self.slots}[name]

    def part(self, field: str) -> "Space":
        """The parameters of the model in `field`, under the names that it knows them by."""
        inside = [dataclasses.replace(slot, path=slot.path[1:]) for slot in self.slots if slot.path[0] == field]
        return Space(renamed(inside), self.logit)

    def names_in(self, field: str) -> dict[str, str]:
        """From those names to the ones here."""
        outer = [slot.name for slot in self.slots if slot.path[0] == field]
        return {slot.name: name for slot, name in zip(self.part(field).slots, outer, strict=True)}

    def lift(self, field: str, values: Values) -> Values:
        """Values that the model in `field` has named, under their names here."""
        return {outer: values[inner] for inner, outer in self.names_in(field).items() if inner in values}

    def each_entry(self, fact: Callable[[Slot], bool | str]) -> np.ndarray:
        return np.array([fact(slot) for slot in self.slots for _ in slot.free])

    @property
    def bounded(self) -> Bool[np.ndarray, "free"]:
        return np.array([slot.bounded for slot in self.slots for _ in range(slot.size)], bool)

    @property
    def vanishing(self) -> Bool[np.ndarray, "free"]:
        return np.array([slot.vanishes for slot in self.slots for _ in range(slot.size)], bool)

    @property
    def half_open(self) -> Bool[np.ndarray, "free"]:
        return np.array([slot.domain in HALF_OPEN for slot in self.slots for _ in range(slot.size)], bool)

    @property
    def estimated(self) -> Bool[np.ndarray, "entries"]:
        """The entries of the flattened parameters that were not given."""
        return np.array([free or slot.derived for slot in self.slots for free in slot.free])

    @property
    def labels(self) -> list[str]:
        """A name for each entry of the flattened parameters, such as "transition[0,1]"."""
        return [
            slot.name + (f"[{','.join(map(str, index))}]" if index else "")
            for slot in self.slots
            for index in np.ndindex(slot.shape)
        ]

    def decode(self, x: Coordinates, given: Values) -> Values:
        values, used = {}, 0
        for slot in self.slots:
            held = given[slot.name]
            values[slot.name] = _decode(slot, x[used : used + slot.size], held, self.logit) if any(slot.free) else held
            used += slot.size
        return values

    def encode(self, values: Mapping[str, Array]) -> Coordinates:
        """Coordinates of the free entries. Rows of a simplex need not be normalised."""
        parts = [_encode(slot, jnp.asarray(values[slot.name], float), self.logit) for slot in self.slots if slot.size]
        return jnp.concatenate(parts) if parts else jnp.zeros(0)

    def flatten(self, values: Mapping[str, Array]) -> Float[Array, "entries"]:
        return jnp.concatenate([jnp.broadcast_to(values[slot.name], slot.shape).reshape(-1) for slot in self.slots])

    def unflatten(self, flat: Float[Array | np.ndarray, "*batch entries"]) -> dict:
        values, used = {}, 0
        for slot in self.slots:
            count = math.prod(slot.shape)
            values[slot.name] = flat[..., used : used + count].reshape(flat.shape[:-1] + slot.shape)
            used += count
        return values

    def edge_distance(self, x: Coordinates) -> Coordinates:
        """How far each coordinate is from its nearest boundary; 1 for coordinates that have none."""
        return jnp.where(self.bounded, jnp.abs(x - jnp.round(x)), 1.0)

    def snap(self, x: Coordinates, negligible: Float[Array, ""]) -> Coordinates:
        """Put probabilities within `negligible` of 0 or 1 exactly there."""
        return jnp.where(self.edge_distance(x) ** 2 < negligible, jnp.round(x), x)

    def nudge(self, x: Coordinates, margin: float) -> Coordinates:
        """Move off the boundaries, where a solver could not tell whether to leave them."""
        return jnp.where(self.bounded, jnp.clip(_fold(x), margin, 1 - margin), x)

    def movable(self, x: Coordinates) -> Bool[Array, "free"]:
        """False on a boundary, and for the later splits of a row that has no probability left."""
        inside = self.edge_distance(x) > 0
        earlier = np.zeros((self.size, self.size), bool)
        used = 0
        for slot in self.slots:
            if slot.domain is not Domain.SIMPLEX:
                used += slot.size
                continue
            for chain in slot.chains:
                span = slice(used, used + len(chain) - 1)
                earlier[span, span] = np.tri(len(chain) - 1, k=-1, dtype=bool)
                used = span.stop
        return inside & ~jnp.any(earlier & (_fold(x) == 1)[None, :], axis=1)
