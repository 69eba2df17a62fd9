"""Lives of parts that fail once: exact, censored on either side or to an interval, with counts and late entry."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..errors import InputError
from .clock import check_resolution, in_unit, unit_of_durations
from .table import (
    NO_LABELS,
    Column,
    Index,
    Labels,
    as_array,
    check_amounts,
    code_causes,
    evolve,
    is_traced,
    numpy_unless_traced,
    refuse,
)

if TYPE_CHECKING:
    import polars as pl


class LifeRows(NamedTuple):
    """Rows as models see them. Padding has weight 0."""

    time: Float[Array, "*rows"]
    failed: Bool[Array, "*rows"]
    weight: Float[Array, "*rows"]
    upper: Float[Array, "*rows"] | None = None
    entry: Float[Array, "*rows"] | None = None
    cause: Int[Array, "*rows"] | None = None
    covariates: Float[Array, "*rows covariates"] | None = None

    def rescaled(self, factor: Float[Array, "*rows"]) -> "LifeRows":
        time, upper, entry = jax.tree.map(lambda t: t * factor, (self.time, self.upper, self.entry))
        return self._replace(time=time, upper=upper, entry=entry)

    @property
    def exact(self) -> Bool[Array, "*rows"]:
        return self.failed if self.upper is None else self.failed & (self.upper <= self.time)

    @property
    def densities(self) -> Float[Array, "*rows"]:
        """How many times each row's likelihood has the dimension 1 / time."""
        return jnp.where(self.exact, self.weight, 0.0)


class Lifetimes(eqx.Module):
    """Parts that fail once. Traceable.

    A row stands for `count` parts, watched from age `entry`, that `failed` at `time` or were still working then.
    With `upper`, a failure lies in (time, upper]. `cause` holds names or numbers from 0 (None or -1 if unknown).
    Arrays of shape (groups, n) give a column "group" for `by`; `columns` adds others. Durations become numbers in
    `time_unit`.
    """

    time: Float[Any, "rows"]
    failed: Bool[Any, "rows"]
    count: Float[Any, "rows"] | None
    entry: Float[Any, "rows"] | None
    cause: Int[Any, "rows"] | None
    upper: Float[Any, "rows"] | None  # equal to `time` for exact and right-censored rows
    covariates: Float[Any, "rows covariates"] | None
    labels: Labels = eqx.field(static=True)

    def __init__(
        self,
        time: Any,
        failed: Any = True,
        count: Any = None,
        entry: Any = None,
        cause: Any = None,
        *,
        upper: Any = None,
        columns: Mapping[str, Any] | None = None,
        labels: Labels = NO_LABELS,
        time_unit: str | None = None,
    ) -> None:
        if (time_unit := unit_of_durations(time_unit, time, upper, entry)) is not None:
            time, upper, entry = (in_unit(each, time_unit) for each in (time, upper, entry))
            labels = evolve(labels, time_unit=time_unit)
        time = as_array("time", time)
        if time.size == 0 or time.ndim > 2:
            raise InputError(f"time must be a non-empty array of shape (rows,) or (groups, rows), not {time.shape}")

        def column(name: str, values: Any) -> Any:
            try:
                return numpy_unless_traced(values).broadcast_to(values, time.shape).reshape(-1)
            except ValueError:
                raise InputError(f"{name} has shape {np.shape(values)}, but time has shape {time.shape}") from None

        flags = column("failed", failed if getattr(failed, "dtype", None) == np.bool_ else as_array("failed", failed))
        refuse((flags != 0) & (flags != 1), labels.place, "failed must be 0 or 1", flags)
        self.time, self.failed, self.covariates = time.reshape(-1), flags != 0, None
        self.count, self.entry, self.upper = (
            None if values is None else column(name, as_array(name, values))
            for name, values in (("count", count), ("entry", entry), ("upper", upper))
        )
        if self.upper is not None and self.entry is not None:
            # Found failed at the first look: the part was working when it entered.
            found = self.failed & (self.time == 0) & (self.upper > self.entry)
            self.time = numpy_unless_traced(found).where(found, self.entry, self.time)
        codes, names = (None, ()) if cause is None else code_causes(cause)
        self.cause = None if codes is None else column("cause", codes)
        kept = {name: Column.of(column(name, np.asarray(values))) for name, values in (columns or {}).items()}
        if time.ndim == 2 and not is_traced(time):
            kept.setdefault("group", Column(np.repeat(np.arange(len(time)), time.shape[1]), np.arange(len(time))))
        self.labels = evolve(labels, columns=kept, causes=names) if kept or names else labels
        self._check()

    def _check(self) -> None:
        place = self.labels.place
        for name in ("time", "count", "entry", "upper"):
            if getattr(self, name) is not None:
                check_amounts(name, getattr(self, name), place)
        if self.upper is not None:
            refuse(self.upper < self.time, place, "the interval's bounds are reversed: upper is below lower")
        if self.entry is not None:
            last = self.time if self.upper is None else self.upper
            refuse(self.entry > last, place, "entry is after the part's exit", self.entry)
            refuse(self.entry > self.time, place, "entry is after the interval's lower bound", self.entry)
            instant = self.failed & (self.entry == last) & (self.entry > 0)
            refuse(instant, place, "the part fails at its entry, so it was never at risk", self.entry)

    @classmethod
    def from_intervals(
        cls, lower: Any, upper: Any, count: Any = None, entry: Any = None, cause: Any = None, **options: Any
    ) -> "Lifetimes":
        """Failures in (lower, upper]: exact if equal, left-censored if lower is 0, right-censored if upper is inf."""
        xp = numpy_unless_traced(lower, upper)
        unit = options["time_unit"] = unit_of_durations(options.get("time_unit"), lower, upper, entry)
        lower, upper = as_array("lower", in_unit(lower, unit)), as_array("upper", in_unit(upper, unit))
        if lower.shape != upper.shape:
            raise InputError(f"upper has shape {upper.shape}, but lower has shape {lower.shape}")
        failed = upper != np.inf
        return cls(lower, failed, count, entry, cause, upper=xp.where(failed, upper, lower), **options)

    @classmethod
    def on_a_clock(
        cls,
        time: Float[np.ndarray, "rows"],
        failed: Bool[np.ndarray, "rows"],
        count: Float[np.ndarray, "rows"] | None = None,
        *,
        entry: Float[np.ndarray, "rows"] | None,
        cause: Int[np.ndarray, "rows"] | None,
        labels: Labels,
        resolution: float | None,
        upper: Float[np.ndarray, "rows"] | None = None,
    ) -> "Lifetimes":
        """Lives worked out from readings of a clock. With a `resolution`, a failure lies within half a tick."""
        if resolution is not None:
            check_resolution(resolution)
            exact = failed if upper is None else failed & (upper == time)
            upper = np.where(exact, time + resolution / 2, time if upper is None else upper)
            earliest = np.minimum(0.0 if entry is None else entry, time)
            time = np.where(exact, np.maximum(time - resolution / 2, earliest), time)
        elif entry is not None:  # a failure on the first day of a window lies inside it
            entry = np.where(failed & (entry == (time if upper is None else upper)), np.nextafter(entry, 0), entry)
        return cls(time, failed, count, entry, cause, upper=upper, labels=labels)

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.time)

    @property
    def counts(self) -> Float[np.ndarray, "rows"]:
        return np.ones(self.size) if self.count is None else np.asarray(self.count, float)

    @property
    def intervals(self) -> Bool[np.ndarray, "rows"]:
        """The rows whose failure time is known only to lie in an interval."""
        return np.asarray(self.failed) & (False if self.upper is None else np.asarray(self.upper > self.time))

    def place(self, row: int) -> str:
        return self.labels.place(row)

    def take(self, units: Index, labelled: bool = True) -> "Lifetimes":
        """These rows, in this order."""
        taken = jax.tree.map(lambda values: values[units], self)
        return evolve(taken, labels=evolve(self.labels.take(units, units), units=None) if labelled else NO_LABELS)

    def rows_at(self, index: Any, used: Any, joined: bool = True, weights: Any = None) -> LifeRows:
        """The rows at `index`, with padding wherever `used` is False."""
        weight = used * (1.0 if self.count is None else self.count[index])
        rows = LifeRows(self.time, self.failed, weights, self.upper, self.entry, self.cause, self.covariates)
        rows = jax.tree.map(lambda values: values[index], rows)
        return rows._replace(failed=rows.failed & used, weight=weight if weights is None else weight * rows.weight)

    def to_frame(self) -> "pl.DataFrame":
        """The table that `read_lifetimes` reads back."""
        import polars as pl

        columns = {"time": self.time, "failed": np.asarray(self.failed).astype(int)}
        if self.upper is not None:
            columns = {"lower": self.time, "upper": np.where(self.failed, self.upper, np.inf)}
        columns |= {name: getattr(self, name) for name in ("count", "entry") if getattr(self, name) is not None}
        if self.cause is not None:
            columns["cause"] = np.array([*(self.labels.causes or map(str, range(127))), ""])[np.asarray(self.cause)]
        return pl.DataFrame({name: np.asarray(values) for name, values in columns.items()})

    def __repr__(self) -> str:
        return f"Lifetimes({self.size:,} rows)"
