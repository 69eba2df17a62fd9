"""The methods of `Lifetimes` that need no JAX, and a table without JAX for the readers to build."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .clock import check_resolution
from .table import NO_LABELS, Index, Labels, check_amounts, evolve, numpy_unless_traced, refuse

_PER_ROW = ("time", "failed", "count", "entry", "cause", "upper", "covariates", "batch", "part", "limit")


class BaseLifetimes:
    time: Float[np.ndarray, "rows"]
    failed: Bool[np.ndarray, "rows"]
    count: Float[np.ndarray, "rows"] | None
    entry: Float[np.ndarray, "rows"] | None
    cause: Int[np.ndarray, "rows"] | None
    upper: Float[np.ndarray, "rows"] | None
    limit: Float[np.ndarray, "rows"] | None
    labels: Labels

    def _settle(self) -> None:
        """Check the fields, once they are set."""
        if self.upper is not None and self.entry is not None:
            # Found failed at the first look: the part was working when it entered.
            found = self.failed & (self.time == 0) & (self.upper > self.entry)
            self.time = numpy_unless_traced(found).where(found, self.entry, self.time)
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
        if self.limit is not None:
            refuse(self.limit != self.limit, place, "limit is missing; for a part without one, give infinity")
            working = ~self.failed & (self.limit < np.inf)
            refuse(working, place, "the part has a limit, so it is known only because it failed; but it has not")
            last = self.time if self.upper is None else self.upper
            refuse(last > self.limit, place, "the part fails after its limit, so it could not be known", self.limit)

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
        limit: Float[np.ndarray, "rows"] | None = None,
    ) -> Self:
        """Returns the lives with this `time`, `failed`, `count`, `entry`, `cause`, `upper`, `limit` and `labels`,
        worked out from readings of a clock. With a `resolution`, a failure lies within half a tick.
        """
        if resolution is not None:
            check_resolution(resolution)
            exact = failed if upper is None else failed & (upper == time)
            upper = np.where(exact, time + resolution / 2, time if upper is None else upper)
            earliest = np.minimum(0.0 if entry is None else entry, time)
            time = np.where(exact, np.maximum(time - resolution / 2, earliest), time)
            limit = None if limit is None else limit + resolution / 2
        elif entry is not None:  # a failure on the first day of a window lies inside it
            entry = np.where(failed & (entry == (time if upper is None else upper)), np.nextafter(entry, 0), entry)
        return cls(time, failed, count, entry, cause, upper=upper, labels=labels, limit=limit)  # type: ignore[call-arg]

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.time)

    @property
    def counts(self) -> Float[np.ndarray, "rows"]:
        """The parts in each row."""
        return np.ones(self.size) if self.count is None else np.asarray(self.count, float)

    @property
    def intervals(self) -> Bool[np.ndarray, "rows"]:
        """The rows whose failure time is known only to lie in an interval."""
        return np.asarray(self.failed) & (False if self.upper is None else np.asarray(self.upper > self.time))

    @property
    def rows(self) -> int:
        """The same as `size`."""
        return self.size

    @property
    def in_service(self) -> Bool[np.ndarray, "rows"]:
        """Which rows' parts are there at the end of the record: they have not failed, and were not taken out."""
        retired, reach = self.labels.retired, self.labels.reach
        if retired is None:  # fits saved before `retired` was kept have only their `reach` to tell
            retired = np.zeros(self.size, bool) if reach is None else self.time < reach * (1 - 1e-9)
        return ~np.asarray(self.failed) & ~retired

    def unit_ends(self) -> Float[np.ndarray, "rows"]:
        """Returns the last age at which each row's parts were seen."""
        return np.asarray(self.time if self.upper is None else self.upper)

    def holds(self, kind: int) -> bool:
        """Returns False: parts have no event of any `kind`."""
        return False

    def place(self, row: int) -> str:
        """Returns where this `row` stood in its file, in words."""
        return self.labels.place(row)

    def take(self, units: Index, labelled: bool = True) -> Self:
        """Some of the table.

        Args:
            units: Positions of units, or of rows of parts.
            labelled: Whether to keep names and columns.

        Returns:
            A table of those, in that order.
        """
        taken = {name: values[units] for name in _PER_ROW if (values := getattr(self, name, None)) is not None}
        if (columns := getattr(self, "columns", None)) is not None:
            taken["columns"] = {name: values[units] for name, values in columns.items()}
        if (terms := vars(self).get("terms")) is not None:
            taken["terms"] = terms.take(units)
        labels = self.labels.take(units, units, named=False) if labelled else NO_LABELS
        return evolve(self, labels=labels, **taken)


@dataclass
class PlainLifetimes(BaseLifetimes):
    """The fields are those of `Lifetimes`."""

    time: Float[np.ndarray, "rows"]
    failed: Bool[np.ndarray, "rows"]
    count: Float[np.ndarray, "rows"] | None
    entry: Float[np.ndarray, "rows"] | None
    cause: Int[np.ndarray, "rows"] | None
    upper: Float[np.ndarray, "rows"] | None
    labels: Labels
    limit: Float[np.ndarray, "rows"] | None = None

    def __post_init__(self) -> None:
        self._settle()


def count_parts(parts: BaseLifetimes) -> float:
    """A part with several rows counts once."""
    return float(np.sum(parts.counts * ~parts.labels.continued))
