"""The methods of `Events` that need no JAX, and a log without JAX for the readers to build."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from .kinds import END, FAILURE, INSPECTION
from .service import Silence, silence
from .table import Labels, running_sums


class BaseEvents:
    gap: Float[np.ndarray, "rows"]
    kind: Int[np.ndarray, "rows"]
    offsets: Int[np.ndarray, "units+1"]
    labels: Labels

    @property
    def size(self) -> int:
        """The number of units."""
        return len(self.offsets) - 1

    @property
    def units(self) -> np.ndarray:
        """The units' names."""
        return np.arange(self.size).astype(str) if self.labels.units is None else self.labels.units

    @property
    def failures(self) -> Int[np.ndarray, "units"]:
        """Each unit's number of failures."""
        return self.unit_sums(np.asarray(self.kind) == FAILURE)

    @property
    def counts(self) -> Float[np.ndarray, "units"]:
        """How many units each stands for: one."""
        return np.ones(self.size)

    @property
    def rows(self) -> int:
        """The number of events."""
        return len(self.gap)

    @property
    def in_service(self) -> Bool[np.ndarray, "units"]:
        """Which units are there at the end of the log's calendar. Without dates, all are.

        A unit is not if it was retired, if its record ended early, or if it has no end and has long been silent.
        """
        present = np.ones(self.size, bool) if self.labels.retired is None else ~self.labels.retired
        unended = self.unit_sums(np.asarray(self.kind) == END) == 0
        return present & ~(unended & self._silence().implausible) if unended.any() else present

    def _silence(self) -> Silence:
        reach, retired = self.labels.reach, self.labels.retired
        if reach is None or retired is None:
            return Silence(self.unit_ends(), np.zeros(self.size, bool))
        return silence(self.unit_of_rows(), self.ages(), np.asarray(self.kind), reach, retired)

    def unit_ends(self) -> Float[np.ndarray, "units"]:
        """Returns the age at which each unit's record ends."""
        return self.unit_sums(np.asarray(self.gap, float))

    def holds(self, kind: int) -> bool:
        """Returns whether any row is an event of this `kind`, such as `jaxrel.PM`."""
        return bool(np.any(np.minimum(np.asarray(self.kind), INSPECTION) == kind))

    def unit_sums(self, values: np.ndarray) -> np.ndarray:
        """Returns each unit's sum of `values`, which has one for each row."""
        lengths = np.diff(self.offsets)
        sums = np.zeros(self.size, float if values.dtype.kind == "f" else int)
        if len(values):
            sums[lengths > 0] = np.add.reduceat(values, np.asarray(self.offsets)[:-1][lengths > 0], dtype=sums.dtype)
        return sums

    def unit_of_rows(self) -> Int[np.ndarray, "rows"]:
        """Returns each row's unit, by position."""
        return np.repeat(np.arange(self.size), np.diff(self.offsets))

    def ages(self) -> Float[np.ndarray, "rows"]:
        """Returns each row's time since its unit's age zero."""
        return running_sums(np.asarray(self.gap, float), np.asarray(self.offsets))

    def place(self, row: int) -> str:
        """Returns where this `row` stood in its file, in words."""
        unit = int(np.searchsorted(self.offsets, row, side="right")) - 1
        if self.labels.lines is None or self.labels.lines[row] < 0:
            return f"unit {self.units[unit]}, event {row - self.offsets[unit]}"
        return f"row {self.labels.lines[row]} (unit {self.units[unit]})"


@dataclass(frozen=True)
class PlainEvents(BaseEvents):
    """The fields are those of `Events`."""

    gap: Float[np.ndarray, "rows"]
    kind: Int[np.ndarray, "rows"]
    offsets: Int[np.ndarray, "units+1"]
    cause: Int[np.ndarray, "rows"] | None
    resolution: float | None
    labels: Labels
