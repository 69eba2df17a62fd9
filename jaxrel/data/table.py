"""What both kinds of table share: names for units and columns, checks, and the layout of a padded block."""

import dataclasses
import re
import sys
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ..errors import InputError

if TYPE_CHECKING:
    from jaxtyping import PyTree

    from ..arrays import Numbers
    from .claims import Claims
    from .plain_events import BaseEvents
    from .plain_lifetimes import BaseLifetimes

T = TypeVar("T")
L = TypeVar("L", bound="BaseEvents | BaseLifetimes")
Index = Int[np.ndarray, "..."]
MANY_ROWS = 1 << 15


def texts(values: Sequence[str]) -> np.ndarray:
    """Text as an array. NumPy pads every entry to the longest, so very uneven ones stay Python objects."""
    lengths = np.fromiter(map(len, values), int, len(values))
    even = len(values) * lengths.max(initial=0) <= 4 * lengths.sum() + (1 << 20)
    return np.array(values, str if even else object)


def unpadded(values: "Numbers | Sequence[str]") -> np.ndarray:
    """`np.asarray`, except that it does not pad a list of text."""
    is_text = isinstance(values, list | tuple) and any(isinstance(each, str) for each in values)
    return np.array(values, object) if is_text else np.asarray(values)


class Column(NamedTuple):
    """A column reduced to one value per unit, as codes into its distinct values."""

    codes: Int[np.ndarray, "units"]  # -1 where blank
    values: np.ndarray  # text or numbers
    varies_in: str | None = None  # a unit whose rows disagree, if there is one

    @classmethod
    def of(cls, values: "Numbers") -> "Column":
        values = unpadded(values).reshape(-1)
        if values.dtype.kind not in "fiub":
            values = texts(["" if v is None or v != v else str(v) for v in values])
        if values.dtype.kind == "f" and len(values) > MANY_ROWS and _are_measurements(values[:: len(values) >> 12]):
            codes = np.arange(len(values), dtype=np.int32)
            codes[np.isnan(values)] = -1
            return Measurements(codes, values.astype(float))
        if values.dtype.kind == "i" and len(values) > MANY_ROWS and np.all(values[1:] >= values[:-1]):
            opens = np.append(True, values[1:] != values[:-1])
            return cls(np.cumsum(opens, dtype=np.int32) - 1, values[opens])
        blank = values == "" if values.dtype.kind in "UO" else np.isnan(values)
        distinct, codes = np.unique(values[~blank], return_inverse=True)
        full = np.full(len(values), -1)
        full[~blank] = codes
        return cls(full, distinct)


class Measurements(Column):
    """A long column of numbers that hardly repeat. Its `values` are left as they came, since sorting takes long."""

    __slots__ = ()


def _are_measurements(sample: Float[np.ndarray, "some"]) -> bool:
    return len(np.unique(sample)) > 0.9 * len(sample) and bool(np.any(sample % 1 > 0))


Cells = Float[np.ndarray, "rows"] | Column  # numbers, with NaN for blanks; or text


def is_everything(index: Index, size: int) -> bool:
    """Whether it takes every entry, in order."""
    return len(index) == size and bool(np.all(index[1:] > index[:-1]))


def blanks_in(cells: Cells) -> Bool[np.ndarray, "rows"]:
    return cells.codes < 0 if isinstance(cells, Column) else np.isnan(cells)


def cells_at(cells: Cells, index: Index) -> Cells:
    return cells._replace(codes=cells.codes[index]) if isinstance(cells, Column) else cells[index]


class Conditions(NamedTuple):
    """Columns that change. A reading holds from just after its time until the next, and blanks are already filled.

    Series s has the readings `offsets[s]` to `offsets[s + 1]`, in order of time. Units may share one.
    """

    series: Int[np.ndarray, "units"]
    offsets: Int[np.ndarray, "series+1"]
    time: Float[np.ndarray, "readings"]  # on the clock of `Labels.origin`
    columns: Mapping[str, Cells]


_PER_UNIT = ("used", "reach", "retired", "replaced", "unlisted", "origin", "part", "resumes")


@dataclass(frozen=True, eq=False)
class Labels:
    """The text that goes with a table. It is compared by identity, so JAX never hashes a million names."""

    units: np.ndarray | None = None
    columns: Mapping[str, Column] = field(default_factory=dict)
    causes: tuple[str, ...] = ()
    grades: tuple[str, ...] = ()  # of inspections, the best first
    lines: Int[np.ndarray, "rows"] | None = None  # where each row stood in its file; -1 for a row that was added
    reading: str = ""  # how the file was read, in a line
    time_unit: str | None = None
    undated: str | None = None  # a unit whose age is unknown, because it has dates but no install row
    cautions: tuple[str, ...] = ()  # what the reader assumed, or may have misread
    used: Bool[np.ndarray, "units"] | None = None  # its record opens on a part of unknown age, or one that had failed
    cause_column: str | None = None
    copies: int = 1  # in a fit by mode, each part stands once in each mode's group
    costs: Float[np.ndarray, "rows"] | None = None  # of each event
    reach: Float[np.ndarray, "units"] | None = None  # the age that each would have today, if there is a calendar
    measure: str | None = None  # the unit that the header of the ages names
    today: float | None = None  # the end of a calendar of dates, in microseconds since 1970
    retired: Bool[np.ndarray, "units"] | None = None  # on record as having left service, other than by failing
    replaced: Bool[np.ndarray, "units"] | None = None  # for lives, whether a new part took each one's place
    unlisted: Float[np.ndarray, "units 2"] | None = None  # parts too new to have a row: their number and age today
    warranty: float | None = None  # the age past which failures were not recorded
    conditions: tuple[Conditions, ...] = ()
    origin: Float[np.ndarray, "units"] | None = None  # the clock at age zero; for dates, the time since 1970
    part: Int[np.ndarray, "units"] | None = None  # where a part's life may be in several rows, whose each is
    resumes: Float[np.ndarray, "units"] | None = None  # the age at which that part's next row begins; NaN if none does
    claims: "Claims | None" = None  # of a warranty export or chart: each row's dates, before any lag is ignored

    @property
    def age_unit(self) -> str | None:
        return self.time_unit or self.measure

    @property
    def continued(self) -> Bool[np.ndarray, "units"] | np.bool_:
        """The rows of parts that go on in a later row."""
        return np.False_ if self.resumes is None else ~np.isnan(self.resumes)

    def take(self, units: Index, rows: Index, named: bool = True) -> "Labels":
        return dataclasses.replace(
            self,
            units=None if not named else units.astype(str) if self.units is None else self.units[units],
            conditions=tuple(each._replace(series=each.series[units]) for each in self.conditions),
            columns={name: column._replace(codes=column.codes[units]) for name, column in self.columns.items()},
            lines=None if self.lines is None else self.lines[rows],
            costs=None if self.costs is None else self.costs[rows],
            claims=None if self.claims is None else self.claims.take(units),
            **{name: each[units] for name in _PER_UNIT if (each := getattr(self, name)) is not None},
        )

    def using(self, *names: str | None) -> "Labels":
        """A copy without the notes that these columns were not used, for when they serve as groups or covariates."""
        wanted = {plain_name(name) for name in names if isinstance(name, str)}
        openings = tuple(unused_column(name) for name in self.column_names if plain_name(name) in wanted)
        kept = tuple(caution for caution in self.cautions if not caution.startswith(openings))

        def still_unused(listed: re.Match) -> str:
            left = [name for name in listed[1].split(", ") if plain_name(name) not in wanted]
            return f"; not used: {', '.join(left)}" * bool(left)

        reading = re.sub(r"; not used: (.*?)(?=;|\. |\.$)", still_unused, self.reading) if wanted else self.reading
        same = (kept, reading) == (self.cautions, self.reading)
        return self if same else dataclasses.replace(self, cautions=kept, reading=reading)

    @property
    def column_names(self) -> list[str]:
        return [*self.columns, *(name for each in self.conditions for name in each.columns)]

    def spelling(self, name: str) -> str | None:
        """The column that a user means by `name`."""
        names = self.column_names
        return name if name in names else next((key for key in names if plain_name(key) == plain_name(name)), None)

    def column(self, name: str) -> Column:
        """With distinct values."""
        if not isinstance(column := self.cells(name), Measurements):
            return column
        return Column(*np.unique(column.values[column.codes], return_inverse=True)[::-1])

    def cells(self, name: str) -> Column:
        if (key := self.spelling(name)) is None:
            known = ", ".join(dict.fromkeys(["unit", *self.column_names]))
            raise InputError(f"there is no column {name!r}; the data have: {known}")
        if key not in self.columns:
            raise InputError(f"column {name!r} changes with time; it needs one value per unit")
        column = self.columns[key]
        if column.varies_in is not None:
            raise InputError(
                f"column {name!r} varies within unit {column.varies_in}; it needs one value per unit. For a covariate "
                "that changes, give its readings with conditions= (--conditions), or a row for each spell"
            )
        if column.codes.min() < 0:
            unit = int(np.argmax(column.codes < 0))
            where = f"unit {self.units[unit]}" if self.units is not None else self.place(unit)
            raise InputError(f"column {name!r} is missing for {where}")
        return column

    def place(self, row: int) -> str:
        return f"row {row}" if self.lines is None else f"row {self.lines[row]}"


NO_LABELS = Labels()
SAME_DAY = "The log keeps dates without clock times"  # how a caution begins that does not bear on first failures
UNDATED = "To leave such units out, read the log with undated='drop' (--undated drop)."
WINDOWS_OF = "windows of"  # the column that says whose window of observation each unit is


def unused_column(name: str) -> str:
    """How a caution about a column that was not read begins."""
    return f"The column {name!r} was not used"


@dataclass(frozen=True)
class Layout:
    """Facts about a padded block that are fixed at compile time."""

    length: int
    steps: int = 1  # most steps of the model's recursion in a block
    width: int = 1  # most hidden states at one step, where that depends on the data
    joined: bool = False  # a block may hold several units
    lone: bool | None = False  # the whole sample is one unit; None if it is one block, whose rows tell
    kinds: frozenset[int] = frozenset()  # of event; for lifetimes, START stands for truncation
    resolution: float | None = None
    common: bool = False  # shared by small jobs of many sizes


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def _holds(kind: str, trees: "PyTree") -> bool:
    """Whether any leaf is a JAX "array", or a "tracer". None is until JAX has been loaded."""
    if "jax" not in sys.modules:
        return False
    import jax

    wanted = jax.Array if kind == "array" else jax.core.Tracer
    return any(isinstance(leaf, wanted) for leaf in jax.tree.leaves(trees))


def is_traced(*trees: "PyTree") -> bool:
    return _holds("tracer", trees)


def numpy_unless_traced(*trees: "PyTree") -> ModuleType:
    """The array library for input: NumPy keeps float64, whatever JAX's setting."""
    return sys.modules["jax.numpy"] if is_traced(*trees) else np


def library_of(*trees: "PyTree") -> ModuleType:
    """The array library for a result that should be of the same kind as these arrays."""
    return sys.modules["jax.numpy"] if _holds("array", trees) else np


def as_array(name: str, value: object, dtype: type = float) -> np.ndarray:
    """Concrete input becomes NumPy, so that it keeps float64 whatever JAX's setting. A tracer stands in for that."""
    if is_traced(value):
        return cast(np.ndarray, numpy_unless_traced(value).asarray(value, dtype))
    try:
        return np.asarray(value, dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of numbers ({error})") from None


def refuse(
    bad: Bool[np.ndarray, "..."], place: Callable[[int], str], cause: str, values: ArrayLike | None = None
) -> None:
    """Raise for the first flagged row, and say how many more there are."""
    if is_traced(bad) or not np.any(bad):
        return
    first, more = int(np.argmax(bad)), int(np.sum(bad)) - 1
    # As an array, a column of text would have every cell as long as its longest.
    flat = values if hasattr(values, "to_list") else np.ravel(values)  # type: ignore[arg-type]
    shown = "" if values is None else f" ({str(flat[first])[:200]})"  # type: ignore[index]
    raise InputError(f"{place(first)}: {cause}{shown}" + (f"; {more:,} more like it" if more else ""))


def check_amounts(name: str, values: Float[np.ndarray, "..."], place: Callable[[int], str]) -> None:
    if is_traced(values) or values.size == 0 or (values.min() >= 0 and values.max() < np.inf):
        return
    refuse(np.isnan(values), place, f"{name} is missing")
    refuse(np.isinf(values), place, f"{name} is infinite")
    refuse(values < 0, place, f"{name} is negative", values)


def checked_amount(name: str, value: object) -> np.ndarray:
    """An argument that must be finite and not negative, as an array."""
    values = as_array(name, value)
    check_amounts(name, values.reshape(-1), lambda n: f"entry {n}" if values.ndim else "bad argument")
    return values


def one_number(name: str, value: object) -> np.ndarray:
    """As `checked_amount`, with no axes. It may be traced."""
    if (amount := checked_amount(name, value)).ndim:
        raise InputError(f"{name} must be one number")
    return amount


def code_causes(cause: "Numbers") -> tuple[np.ndarray, tuple[str, ...]]:
    """Cause codes (-1 where not recorded) and names. Whole numbers are taken as codes, anything else as names."""
    if is_traced(cause):
        return as_array("cause", cause, np.int8), ()
    cause = unpadded(cause)
    if cause.dtype.kind in "iu":
        codes, names = np.maximum(cause, -1), ()
    else:
        column = Column.of(cause)
        codes, names = column.codes.reshape(cause.shape), tuple(value_names(column.values))
    if codes.size and codes.max() > 126:
        raise InputError(f"cause has {codes.max() + 1} distinct values; at most 127 can be kept")
    return codes.astype(np.int8), names


def value_names(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return texts(list(map(str, values)))
    whole = values.dtype.kind == "f" and np.all(values == np.round(values))
    if whole or values.dtype.kind == "i":
        return np.array(list(map(str, values.astype(np.int64).tolist())), str)
    return values.astype(str)


def evolve(module: T, **changes: object) -> T:
    """A copy of a frozen module with some fields changed, without running its checks again."""
    copy = object.__new__(type(module))
    for each in dataclasses.fields(module):  # type: ignore[arg-type]
        object.__setattr__(copy, each.name, changes[each.name] if each.name in changes else getattr(module, each.name))
    return copy


def with_labels(data: L, **changes: object) -> L:
    """A copy of a table with these fields of its labels changed."""
    return evolve(data, labels=evolve(data.labels, **changes))


def with_cautions(data: L, *cautions: str) -> L:
    return with_labels(data, cautions=(*data.labels.cautions, *cautions))


def broadcast_flat(name: str, values: "Numbers", like: str, shape: tuple[int, ...]) -> np.ndarray:
    """The argument `name`, broadcast to the `shape` of the argument `like`, and flattened."""
    try:
        return numpy_unless_traced(values).broadcast_to(values, shape).reshape(-1)
    except ValueError:
        raise InputError(f"{name} has shape {np.shape(values)}, but {like} has shape {shape}") from None


def ranges(starts: Index, lengths: Index) -> Index:
    """The concatenation of arange(start, start + length) for each pair."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1] if len(ends) else 0)


def distinct_rows(*columns: np.ndarray) -> tuple[Index, Index]:
    """One row for each distinct combination of these numbers, and each row's place among those. NaN equals NaN.

    Whole numbers in a short range need no sort, and take a tenth of the time.
    """
    key, size, rows = np.zeros(len(columns[0]), np.int64), 1, len(columns[0])
    for column in columns if rows else ():
        if (low := column.min()) == (high := column.max()):
            continue
        if column.dtype.kind in "bi" and int(high) - int(low) < 8 * rows:
            codes, count = column - int(low) if low else column, int(high) - int(low) + 1
        else:
            codes, count = _ranks(column)
        key *= count
        key += codes
        key, size = _ranks(key) if size * count > 8 * rows else (key, size * count)
    chosen = np.full(size, -1)
    chosen[key] = np.arange(rows)
    return chosen[chosen >= 0], (np.cumsum(chosen >= 0) - 1)[key]


def _ranks(values: np.ndarray) -> tuple[Index, int]:
    distinct = np.unique(values)
    return np.searchsorted(distinct, values), len(distinct)


def running_sums(values: Float[np.ndarray, "rows"], offsets: Index) -> Float[np.ndarray, "rows"]:
    """Cumulative sums that begin again at each offset. Runs are summed apart, so none takes on another's rounding."""
    lengths = np.diff(offsets)
    sums, classes = np.empty(len(values)), np.frexp(lengths)[1]
    for runs in (np.flatnonzero(classes == each) for each in np.unique(classes)):
        used = np.arange(lengths[runs].max()) < lengths[runs, None]
        table, rows = np.zeros(used.shape), ranges(offsets[runs], lengths[runs])
        table[used] = values[rows]
        sums[rows] = np.cumsum(table, axis=1)[used]
    return sums
