"""Lives of parts that fail once: exact, censored on either side or to an interval, with counts and truncation."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..arrays import EitherArray, Numbers
from ..errors import InputError
from .clock import in_unit, unit_of_durations
from .columns import split_columns
from .export import register_for_export
from .plain_lifetimes import BaseLifetimes
from .spells import next_spells
from .table import (
    NO_LABELS,
    Column,
    Labels,
    as_array,
    broadcast_flat,
    code_causes,
    evolve,
    is_traced,
    library_of,
    numpy_unless_traced,
    refuse,
    unpadded,
)
from .terms import Terms

if TYPE_CHECKING:
    import polars as pl


class Batches(NamedTuple):
    """Where parts share a batch, its rows stand together in one block."""

    first: Bool[Array, "*rows"]
    parts: Float[Array, "*rows"]
    weight: Float[Array, "*rows"] | None  # of the whole batch


class LifeRows(NamedTuple):
    """Rows as models see them. Padding has weight 0."""

    time: Float[Array, "*rows"]
    failed: Bool[Array, "*rows"]
    weight: Float[Array, "*rows"]
    upper: Float[Array, "*rows"] | None = None
    entry: Float[Array, "*rows"] | None = None
    cause: Int[Array, "*rows"] | None = None
    covariates: Float[Array, "*rows covariates"] | None = None
    batches: Batches | None = None
    part: Int[Array, "*rows"] | None = None
    limit: Float[Array, "*rows"] | None = None

    def rescaled(self, factor: Float[Array, "*rows"]) -> "LifeRows":
        time, upper, entry = jax.tree.map(lambda t: t * factor, (self.time, self.upper, self.entry))
        if self.limit is None:
            return self._replace(time=time, upper=upper, entry=entry)
        finite = self.limit < np.inf  # an infinite one would make the slope in the factor NaN
        limit = jnp.where(finite, jnp.where(finite, self.limit, 1.0) * factor, np.inf)
        return self._replace(time=time, upper=upper, entry=entry, limit=limit)

    @property
    def exact(self) -> Bool[Array, "*rows"]:
        return self.failed if self.upper is None else self.failed & (self.upper <= self.time)

    @property
    def densities(self) -> Float[Array, "*rows"]:
        """How many times each row's likelihood has the dimension 1 / time."""
        return jnp.where(self.exact, self.weight, 0.0)


class Lifetimes(BaseLifetimes, eqx.Module):
    """Parts that fail once. Traceable.

    Args:
        time: The age at failure, or when last seen working. The shape (groups, n) gives a column "group" for `by`.
        failed: 1 or 0.
        count: The parts in each row.
        entry: The age from which they were watched.
        cause: Names, or numbers from 0; None or -1 if unknown.
        upper: With this, a failure lies in (time, upper].
        columns: More values by name, for `by` and covariates.
        labels: Names, and how the table was read.
        time_unit: The unit in which durations become numbers.
        unit: The part that each row is of, if a life may be in several spells, each from its `entry`.
        limit: For a part that is known only because it failed by some age, that age; infinite for any other.
    """

    time: Float[np.ndarray, "rows"]
    failed: Bool[np.ndarray, "rows"]
    count: Float[np.ndarray, "rows"] | None
    entry: Float[np.ndarray, "rows"] | None
    cause: Int[np.ndarray, "rows"] | None
    upper: Float[np.ndarray, "rows"] | None  # equal to `time` for exact and right-censored rows
    covariates: Float[np.ndarray, "rows covariates"] | None
    labels: Labels = eqx.field(static=True)
    batch: Int[np.ndarray, "rows"] | None = None  # codes, once a model has said which parts are not independent
    columns: Mapping[str, Float[np.ndarray, "rows"]] | None = None  # those that are traced
    part: Int[np.ndarray, "rows"] | None = None  # codes, where covariates change; a part's rows are then in order
    limit: Float[np.ndarray, "rows"] | None = None
    terms: Terms | None = None  # once a model has said that its likelihood is a sum over few distinct ones
    longest: ClassVar[int] = 1  # rows in a unit
    resolution: ClassVar[None] = None  # a coarse clock shows as intervals

    def __init__(
        self,
        time: Numbers,
        failed: Numbers = True,
        count: Numbers | None = None,
        entry: Numbers | None = None,
        cause: Numbers | None = None,
        *,
        upper: Numbers | None = None,
        columns: Mapping[str, Numbers] | None = None,
        labels: Labels = NO_LABELS,
        time_unit: str | None = None,
        unit: Numbers | None = None,
        limit: Numbers | None = None,
    ) -> None:
        if (time_unit := unit_of_durations(time_unit, time, upper, entry, limit)) is not None:
            time = in_unit(time, time_unit)
            upper, entry, limit = (t if t is None else in_unit(t, time_unit) for t in (upper, entry, limit))
            labels = evolve(labels, time_unit=time_unit)
        time = as_array("time", time)
        if time.size == 0 or time.ndim > 2:
            raise InputError(f"time must be a non-empty array of shape (rows,) or (groups, rows), not {time.shape}")
        column = partial(broadcast_flat, like="time", shape=time.shape)
        flags = column("failed", failed if getattr(failed, "dtype", None) == np.bool_ else as_array("failed", failed))
        if flags.dtype != np.bool_:
            refuse((flags != 0) & (flags != 1), labels.place, "failed must be 0 or 1", flags)
        self.time, self.failed, self.covariates, self.batch = time.reshape(-1), flags.astype(bool), None, None
        self.count, self.entry, self.upper, self.limit = (
            None if values is None else column(name, as_array(name, values))
            for name, values in (("count", count), ("entry", entry), ("upper", upper), ("limit", limit))
        )
        codes, names = (None, ()) if cause is None else code_causes(cause)
        self.cause = None if codes is None else column("cause", codes)
        given = {name: as_array(name, v) if is_traced(v) else unpadded(v) for name, v in (columns or {}).items()}
        kept, traced = split_columns({name: column(name, values) for name, values in given.items()})
        self.columns = traced or None
        if time.ndim == 2 and not is_traced(time):
            codes = np.repeat(np.arange(len(time), dtype=np.int32), time.shape[1])
            kept.setdefault("group", Column(codes, np.arange(len(time))))
        self.labels = evolve(labels, columns=kept, causes=names) if kept or names else labels
        self.part, self.terms = None, None
        self._settle()
        if unit is not None:
            if is_traced(unit, self.time, self.entry, self.failed) or self.entry is None:
                raise InputError("unit= needs entry=, the start of each spell; and none of them may be traced")
            parts = Column.of(column("unit", unpadded(unit)))
            resumes = next_spells(parts.codes, self.entry, self.time, self.failed, labels.place)
            spells = {"part": parts.codes, "resumes": resumes, "retired": ~np.isnan(resumes)}
            self.labels = evolve(self.labels, columns={"unit": parts, **self.labels.columns}, **spells)

    @classmethod
    def from_intervals(
        cls,
        lower: Numbers,
        upper: Numbers,
        count: Numbers | None = None,
        entry: Numbers | None = None,
        cause: Numbers | None = None,
        **options: Any,
    ) -> "Lifetimes":
        """Failures in (lower, upper], which are exact if the two are equal.

        Args:
            lower: 0 for a left-censored failure.
            upper: Infinite for a survivor.
            count: The parts in each row.
            entry: The age from which they were watched.
            cause: Names, or numbers from 0; None or -1 if unknown.
            **options: As for the class.

        Returns:
            The lives.
        """
        xp = numpy_unless_traced(lower, upper)
        unit = options["time_unit"] = unit_of_durations(options.get("time_unit"), lower, upper, entry)
        lower, upper = as_array("lower", in_unit(lower, unit)), as_array("upper", in_unit(upper, unit))
        if lower.shape != upper.shape:
            raise InputError(f"upper has shape {upper.shape}, but lower has shape {lower.shape}")
        failed = upper != np.inf
        return cls(lower, failed, count, entry, cause, upper=xp.where(failed, upper, lower), **options)

    def rows_at(
        self, index: EitherArray, used: EitherArray, joined: bool = True, weights: EitherArray | None = None
    ) -> LifeRows:
        """Returns the rows at `index` with their `weights`, padded wherever `used` is False. A `joined` block may
        hold several units.
        """
        xp, batches = library_of(used), None
        if self.batch is not None:
            codes = xp.where(used, self.batch[index], np.iinfo(np.int32).max)
            order = xp.argsort(codes, axis=-1, stable=True)
            index, codes = (xp.take_along_axis(each, order, axis=-1) for each in (index, codes))
            weights = None if weights is None else _batch_means(weights, self.batch)
        weight = xp.asarray(used) * (1.0 if self.count is None else self.count[index])
        if self.batch is not None:
            first = used & (xp.diff(codes, axis=-1, prepend=-1) != 0)
            batches = Batches(first, weight, None if weights is None else weights[index])  # type: ignore[arg-type]
        columns = (self.time, self.failed, weights, self.upper, self.entry, self.cause, self.covariates)
        rows = LifeRows(*jax.tree.map(lambda values: values[index], columns))._replace(batches=batches)
        rows = rows._replace(limit=jax.tree.map(lambda values: values[index], self.limit))
        if self.part is not None and self.batch is not None:
            rows = rows._replace(part=xp.where(used, self.part[index], -1))
        return rows._replace(failed=rows.failed & used, weight=weight if weights is None else weight * rows.weight)

    def to_frame(self) -> "pl.DataFrame":
        """Returns the table that `read_lifetimes` reads back."""
        import polars as pl

        columns = {"time": self.time, "failed": np.asarray(self.failed).astype(int)}
        if self.upper is not None:
            columns = {"lower": self.time, "upper": np.where(self.failed, self.upper, np.inf)}
        optional = ("count", "entry", "limit", "batch")
        columns |= {name: getattr(self, name) for name in optional if vars(self)[name] is not None}
        if self.cause is not None:
            columns["cause"] = np.array([*(self.labels.causes or map(str, range(127))), ""])[np.asarray(self.cause)]
        return pl.DataFrame({name: np.asarray(values) for name, values in columns.items()})

    def __repr__(self) -> str:
        return f"Lifetimes({self.size:,} rows)"


def _batch_means(weights: EitherArray, batch: Int[np.ndarray, "rows"]) -> Float[Array, "rows"]:
    which = jnp.unique(batch, return_inverse=True, size=len(batch))[1]
    total, count = (jax.ops.segment_sum(each, which, len(batch))[which] for each in (weights, jnp.ones_like(weights)))
    return total / count


register_for_export(Lifetimes, lambda: Lifetimes([1.0]))
