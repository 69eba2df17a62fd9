"""Histories of repairable units, stored end to end so that a long unit costs the short ones nothing."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..arrays import EitherArray, Numbers
from ..errors import InputError, check_count, check_limit
from .clock import check_resolution, in_unit, unit_of_durations
from .columns import as_arrays, split_columns
from .export import register_for_export
from .grades import grades_of, kinds_in, with_grades
from .kinds import END, EVENT_WORDS, FAILURE, INSPECTION, PAD, REPLACE, START
from .kinds import PM as PM  # for models written against the first release
from .lifetimes import Lifetimes
from .plain_events import BaseEvents
from .renewals import first_failures
from .table import (
    NO_LABELS,
    Index,
    Labels,
    as_array,
    broadcast_flat,
    check_amounts,
    code_causes,
    evolve,
    is_traced,
    library_of,
    numpy_unless_traced,
    ranges,
    refuse,
)

if TYPE_CHECKING:
    import polars as pl


class EventRows(NamedTuple):
    """Rows as models see them. Padding has kind PAD and gap 0."""

    gap: Float[Array, "*rows"]
    kind: Int[Array, "*rows"]
    first: Bool[Array, "*rows"] | None = None  # the row opens a unit; None where each block is one unit
    cause: Int[Array, "*rows"] | None = None
    weight: Float[Array, "*rows"] | None = None
    covariates: Float[Array, "*rows covariates"] | None = None
    tick: Float[Array, "*rows"] | None = None  # the clock's resolution

    def rescaled(self, factor: Float[Array, "*rows"]) -> "EventRows":
        return self._replace(gap=self.gap * factor, tick=None if self.tick is None else self.tick * factor)

    @property
    def densities(self) -> Float[Array, "*rows"]:
        """How many times each row's likelihood has the dimension 1 / time."""
        return jnp.where(self.kind == FAILURE, 1.0 if self.weight is None else self.weight, 0.0)


def _in_order(
    gap: Float[np.ndarray, "rows"],
    kind: Int[np.ndarray, "rows"],
    firsts: Int[np.ndarray, "units"],
    place: Callable,
    graded: bool,
) -> tuple[Float[np.ndarray, "rows"], Int[np.ndarray, "rows"]]:
    """Refuses an event that cannot be. A trace cannot, so there it becomes a failure at a time of NaN."""
    xp, later = numpy_unless_traced(kind), np.ones(len(kind), bool)
    later[firsts] = False
    faults = {
        "a start must be its unit's first event": later & (kind == START),
        "an event after its unit's end": later & (kind != PAD) & (xp.roll(kind, 1) == END),
        "an event after its unit's padding": later & (kind != PAD) & (xp.roll(kind, 1) == PAD),
    }
    for cause, rows in faults.items():
        refuse(rows, place, cause)
    if xp is np:
        return gap, kind
    bad = sum(faults.values(), (kind < PAD) | ((kind > END) & ((kind < INSPECTION) | (not graded))))
    return xp.where(bad, np.nan, gap), xp.where(bad, np.int8(FAILURE), kind)


def _coded(events: Sequence | np.ndarray, shape: tuple[int, ...], place: Callable) -> Int[np.ndarray, "rows"]:
    kind = broadcast_flat("events", numpy_unless_traced(events).asarray(events), "gaps", shape)
    codes = {word: np.int8(code) for code, word in enumerate(EVENT_WORDS) if word}
    if kind.dtype.kind in "iuf":
        refuse(
            ~library_of(kind).isin(kind, np.array([PAD, *codes.values()])), place, "this is the code of no event", kind
        )
        return kind.astype(np.int8)
    refuse(~np.isin(kind, list(codes)), place, f"the event is none of {tuple(codes)}", kind)
    return np.select([kind == word for word in codes], list(codes.values())).astype(np.int8)


class Events(BaseEvents, eqx.Module):
    """Failures and maintenance of repairable units. Build one with `read_events` or `Events.from_gaps`.

    Args:
        gap: Each row's time since the row before.
        kind: Each row's event, such as `jaxrel.PM`.
        offsets: Unit u owns rows `offsets[u]` to `offsets[u + 1]`.
        cause: Each row's recorded cause, or -1.
        kinds: The events that may occur; by default those that do.
        resolution: The tick of the clock that the times were read from.
        labels: Names, and how the table was read.
    """

    gap: Float[np.ndarray, "rows"]
    kind: Int[np.ndarray, "rows"]
    offsets: Int[np.ndarray, "units+1"]
    cause: Int[np.ndarray, "rows"] | None  # -1 where not recorded
    covariates: Float[np.ndarray, "units covariates"] | None
    longest: int = eqx.field(static=True)
    kinds: frozenset[int] = eqx.field(static=True)  # the kinds of event that may occur
    resolution: float | None = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    columns: Mapping[str, Float[np.ndarray, "units"]] | None = None  # of numbers, kept as arrays that may be traced
    most_pms: int | None = eqx.field(static=True, default=None)  # with replacements, in a unit whose events are traced
    # Where covariates change, those in force during each row; `covariates` then has each unit's latest.
    row_covariates: Float[np.ndarray, "rows covariates"] | None = None
    batch: ClassVar[None] = None  # units are independent

    def __init__(
        self,
        gap: Float[np.ndarray, "rows"],
        kind: Int[np.ndarray, "rows"],
        offsets: Int[np.ndarray, "units+1"],
        cause: Int[np.ndarray, "rows"] | None = None,
        *,
        kinds: frozenset[int] | None = None,
        resolution: float | None = None,
        labels: Labels = NO_LABELS,
    ) -> None:
        if len(offsets) < 2:
            raise InputError("the data hold no units")
        check_resolution(resolution)
        if kinds is None:
            kinds = kinds_in(kind)
        self.gap, self.kind, self.offsets, self.cause, self.covariates = gap, kind, offsets, cause, None
        self.longest = max(int(np.max(np.diff(offsets))), 1)
        self.kinds, self.resolution, self.labels = kinds, resolution, labels
        self.columns, self.most_pms, self.row_covariates = None, None, None
        check_limit("events in a unit", self.longest)

    @classmethod
    def from_gaps(
        cls,
        gaps: Float[np.ndarray, "units n"] | Sequence[Sequence[float]],
        lengths: Int[np.ndarray, "units"] | None = None,
        *,
        events: Sequence | np.ndarray | None = None,
        causes: Sequence | np.ndarray | None = None,
        grades: Sequence | np.ndarray | None = None,
        resolution: float | None = None,
        columns: Mapping[str, Numbers] | None = None,
        time_unit: str | None = None,
    ) -> "Events":
        """Units from the times between their events. Traceable.

        Args:
            gaps: Of shape (units, n), (n,) for one unit, or a list of lists of any lengths.
            lengths: Entries past these are ignored.
            events: The word that ends each gap, or its code, such as `jaxrel.PM`; shaped like `gaps`. By default all
                are failures.
            causes: The recorded cause of each: a state number or a name; -1 or None if hidden.
            grades: What each "inspection" read, from 0 for the best; -1 or None in other rows. Without `events`, the
                rows that have one are the inspections.
            resolution: The tick of the clock that the times were read from.
            columns: A value for each unit by name, for `by` and covariates.
            time_unit: The unit in which durations become numbers.

        Returns:
            The log.
        """
        time_unit = unit_of_durations(time_unit, gaps)
        if isinstance(gaps, list | tuple) and not is_traced(gaps) and len({np.size(unit) for unit in gaps}) > 1:
            if lengths is not None:
                raise InputError("lengths cannot be given with lists of different lengths")
            sizes = np.array([len(unit) for unit in gaps])
            gap = as_array("gaps", np.concatenate([in_unit(unit, time_unit) for unit in gaps]))
            events, causes, grades = (
                None if each is None else [v for unit in each for v in unit] for each in (events, causes, grades)
            )
            shape: tuple[int, ...] = gap.shape
        else:
            gap = as_array("gaps", in_unit(gaps, time_unit))
            if gap.ndim not in (1, 2) or gap.size == 0:
                raise InputError(f"gaps must be a non-empty array of shape (units, n) or (n,), not {gap.shape}")
            shape = gap.shape if gap.ndim == 2 else (1, len(gap))
            sizes = np.full(shape[0], shape[1])
        offsets = np.concatenate([[0], np.cumsum(sizes)])

        def place(row: int) -> str:
            unit = int(np.searchsorted(offsets, row, side="right")) - 1
            return f"gaps[{unit}, {row - offsets[unit]}]"

        kind = np.full(gap.size, FAILURE, np.int8) if events is None else _coded(events, shape, place)
        kinds = kinds_in(kind)
        gap = gap.reshape(-1)
        if lengths is not None:
            xp = numpy_unless_traced(lengths)
            lengths = xp.reshape(as_array("lengths", lengths), -1)
            if lengths.shape != (shape[0],):
                raise InputError(f"lengths has {lengths.size} entries for {shape[0]} units")
            wrong = (lengths < 0) | (lengths > shape[1]) | (lengths != xp.floor(lengths))
            refuse(wrong, "lengths[{}]".format, f"not a whole number from 0 to {shape[1]}", lengths)
            used = (np.arange(shape[1])[None, :] < lengths[:, None]).reshape(-1)
            kind = numpy_unless_traced(used, kind).where(used, kind, np.int8(PAD))
        if grades is not None or INSPECTION in kinds:
            kind = with_grades(kind, grades, shape, place, by_grade=events is None)
            kinds = kinds_in(kind) | {INSPECTION} if is_traced(kind) else kinds_in(kind)
        if lengths is not None or events is not None:
            gap = numpy_unless_traced(gap, kind).where(kind != PAD, gap, 0.0)
        check_amounts("the gap", gap, place)
        if events is not None:
            gap, kind = _in_order(gap, kind, offsets[:-1][sizes > 0], place, INSPECTION in kinds)
        cause, names = (None, ()) if causes is None else code_causes(causes)
        if cause is not None:
            cause = broadcast_flat("causes", cause, "gaps", shape)
        kept, traced = split_columns(columns)
        for name, size in ({n: len(c.codes) for n, c in kept.items()} | {n: len(v) for n, v in traced.items()}).items():
            if size != len(sizes):
                raise InputError(f"column {name!r} has {size} values for {len(sizes)} units")
        labels = Labels(columns=kept, causes=names, time_unit=time_unit) if kept or names or time_unit else NO_LABELS
        return evolve(
            cls(gap, kind, offsets, cause, kinds=kinds, resolution=resolution, labels=labels), columns=traced or None
        )

    @classmethod
    def padded(
        cls,
        gap: Float[np.ndarray, "units n"],
        kind: Int[np.ndarray, "units n"],
        lengths: Int[np.ndarray, "units"],
        columns: Mapping[str, Numbers] | None = None,
        *,
        most_pms: int | None = None,
        grades: Int[np.ndarray, "units n"] | None = None,
    ) -> "Events":
        """Units of unequal lengths, from arrays of one shape. Any of them may be traced, and logs of one shape share
        a compiled program.

        Args:
            gap: The time before each event, of shape (units, n), or (n,) for one unit.
            kind: Each event: `jaxrel.FAILURE`, `jaxrel.PM`, `jaxrel.REPLACE`, or `jaxrel.END` for the end of a record.
            lengths: The events of each unit. Entries past these are ignored.
            columns: A number for each unit by name, for covariates.
            most_pms: The most PMs and replacements that a unit has. It makes `BrownProschan` much quicker where
                `kind` is traced; a unit with more then has a log-likelihood of NaN.
            grades: What each `jaxrel.INSPECTION` read, from 0 for the best.

        Returns:
            The log.
        """
        used = np.arange(np.shape(gap)[-1] if np.ndim(gap) else 0) < as_array("lengths", lengths)[..., None]
        if not is_traced(kind, used) and np.shape(kind) == used.shape and np.asarray(kind).dtype.kind in "iuf":
            unnamed = (used & (np.asarray(kind) == PAD)).reshape(-1, used.shape[-1]).any(axis=1)
            refuse(unnamed, "unit {}".format, "0 is the code of no event; use jaxrel.FAILURE, PM, REPLACE and END")
            kind = np.where(used, kind, PAD)  # the padding may hold anything
        log = cls.from_gaps(gap, lengths, events=kind, grades=grades, columns=columns)
        log = evolve(log, columns=as_arrays(log) or None, labels=NO_LABELS)
        if most_pms is None:
            return log
        check_count("most_pms", most_pms, least=0)
        excess = log._planned_acts() > most_pms
        refuse(excess, "unit {}".format, f"it has over {most_pms} PMs and replacements")
        gap = library_of(excess, log.gap).where(excess.repeat(log.longest), np.nan, log.gap)
        return evolve(log, gap=gap, most_pms=most_pms)

    def _planned_acts(self) -> Int[np.ndarray, "units"]:
        """For units of one length."""
        return ((self.kind == PM) | (self.kind == REPLACE)).reshape(self.size, -1).sum(axis=1)

    def _at_its_largest(self) -> "Events | None":
        """For traced events, a log whose recursions are at least as large; None if nothing bounds them."""
        if self.most_pms is None:
            return None
        kind = np.where(np.arange(self.longest) < self.most_pms, PM, FAILURE).astype(np.int8)
        return Events(
            np.ones(self.size * self.longest), np.tile(kind, self.size), np.arange(self.size + 1) * self.longest
        )

    def batches(self, size: int, key: Array | int) -> Iterator["Events"]:
        """One pass over the units in random order, for stochastic gradients. Every batch has one shape, so a jitted
        step compiles once.

        Args:
            size: The units in a batch. The last is filled up with empty ones, which add nothing to a likelihood.
            key: A JAX key or a seed, for the order.

        Yields:
            Logs padded to the longest unit. Their `columns` hold this log's as arrays, and "index": each unit's
            position here, or -1 for an empty one.
        """
        check_count("size", size)
        if is_traced(self, key):
            raise InputError("batches are cut on the host; inside a trace, index your arrays and use Events.padded")
        order = np.asarray(
            jax.random.permutation(jax.random.key(key) if isinstance(key, int | np.integer) else key, self.size)
        )
        log, places = jax.tree.map(np.asarray, self), np.arange(self.longest)
        columns = as_arrays(log) | {"index": np.arange(self.size)}
        most_pms = int(log.unit_sums(np.isin(log.kind, (PM, REPLACE))).max())
        for units in np.append(order, np.full(-self.size % size, -1)).reshape(-1, size):
            used = (units >= 0)[:, None] & (places < np.diff(log.offsets)[units, None])
            rows = log.rows_at(
                np.where(used, log.offsets[units, None] + places, 0).reshape(-1), used.reshape(-1), False
            )
            batch = Events(
                rows.gap,
                rows.kind,
                np.arange(size + 1) * self.longest,
                rows.cause,
                kinds=self.kinds,
                resolution=self.resolution,
            )  # type: ignore[arg-type]
            own = {name: values[units] for name, values in columns.items()} | {"index": units}
            yield evolve(
                batch,
                columns=own,
                most_pms=most_pms,
                covariates=None if log.covariates is None else log.covariates[units],
                row_covariates=None if log.row_covariates is None else rows.covariates,
            )

    def cut_at_replacements(self) -> tuple["Events", Int[np.ndarray, "lives"]]:
        """Returns the log with each life between replacements as a unit of its own, and the unit that held it."""
        kind, unit = np.asarray(self.kind), self.unit_of_rows()
        opens = np.flatnonzero((np.diff(unit, prepend=-1) != 0) | (np.roll(kind, 1) == REPLACE))
        return Events(self.gap, kind, np.append(opens, len(kind)), kinds=self.kinds), unit[opens]

    def take(self, units: Index, labelled: bool = True) -> "Events":
        """Some of the table.

        Args:
            units: Positions of units, or of rows of parts.
            labelled: Whether to keep names and columns.

        Returns:
            A table of those, in that order.
        """
        offsets = np.asarray(self.offsets)
        if not (isinstance(units, np.ndarray) and units.dtype.kind in "iu" and units.min(initial=0) >= 0):
            units = np.atleast_1d(np.arange(self.size)[units])  # a list, a mask, or positions from the end
        lengths = offsets[units + 1] - offsets[units]
        return self._gathered(units, ranges(offsets[units], lengths), lengths, labelled)

    def _gathered(self, units: Index, rows: Index, lengths: Index, labelled: bool) -> "Events":
        """A log of these `units`, made of these `rows`, of which each unit has so many as `lengths` says."""
        return evolve(
            self,
            gap=self.gap[rows],
            kind=self.kind[rows],
            offsets=np.concatenate([[0], np.cumsum(lengths)]),
            cause=None if self.cause is None else self.cause[rows],
            covariates=None if self.covariates is None else self.covariates[units],
            row_covariates=None if self.row_covariates is None else self.row_covariates[rows],
            columns=jax.tree.map(lambda values: values[units], self.columns),
            longest=max(int(lengths.max()), 1),
            most_pms=None,
            labels=self.labels.take(units, rows) if labelled else NO_LABELS,
        )

    def rows_at(
        self, index: EitherArray, used: EitherArray, joined: bool, weights: EitherArray | None = None
    ) -> EventRows:
        """Returns the rows at `index` with their `weights`, padded wherever `used` is False. A `joined` block may
        hold several units.
        """
        xp = library_of(index)
        first = unit = None
        if joined or weights is not None or self.covariates is not None:
            unit = xp.searchsorted(self.offsets, index, side="right") - 1
            unit = xp.minimum(unit, self.size - 1)
            first = used & (self.offsets[unit] == index) if joined else None
        covariates, place = (self.covariates, unit) if self.row_covariates is None else (self.row_covariates, index)
        return EventRows(
            gap=xp.where(used, self.gap[index], 0.0),
            kind=xp.where(used, self.kind[index], np.int8(PAD)),
            first=first,
            cause=None if self.cause is None else xp.where(used, self.cause[index], np.int8(-1)),
            weight=None if weights is None else xp.asarray(weights)[unit],
            covariates=None if covariates is None else xp.asarray(covariates)[place],
            tick=None if self.resolution is None else xp.full(index.shape, float(self.resolution)),
        )

    def lifetimes(self) -> Lifetimes:
        """The lives from each known renewal (a new unit, or a `replace`) to the first failure after it.

        A life with no failure is censored at the next renewal or where the record stops, and one that began before its
        unit's `start` enters late. A PM does not end a life. Each life keeps its unit's columns and its cause.

        Returns:
            The lives.
        """
        return first_failures(self)

    def to_frame(self) -> "pl.DataFrame":
        """Returns the table that `read_events` reads back: unit, time, event, and any cause or grade."""
        import polars as pl

        kind, unit = np.asarray(self.kind), self.unit_of_rows()
        columns = {
            "unit": self.units[unit],
            "time": self.ages(),
            "event": np.array(EVENT_WORDS)[np.minimum(kind, INSPECTION)],
        }
        if INSPECTION in self.kinds:
            columns["grade"] = np.array([*(self.labels.grades or map(str, range(127))), ""])[grades_of(kind)]
        if self.cause is not None:
            columns["cause"] = np.array([*(self.labels.causes or map(str, range(127))), ""])[np.asarray(self.cause)]
        return pl.DataFrame(columns).filter(pl.Series(kind != PAD))

    def __repr__(self) -> str:
        return f"Events({self.size:,} units, {len(self.gap):,} rows)"


register_for_export(Events, lambda: Events.from_gaps(np.ones(1)))
