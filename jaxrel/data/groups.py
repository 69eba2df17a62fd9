"""The division of a table's units into the groups that are fitted apart."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from ..errors import InputError
from .events import Events
from .lifetimes import Lifetimes
from .table import NO_LABELS, WINDOWS_OF, Column, Index, evolve, plain_name, ranges, value_names, with_labels


class Groups(NamedTuple):
    """Group g holds `units[bounds[g]:bounds[g + 1]]`; `units` is None when they already stand in that order."""

    bounds: Int[np.ndarray, "groups+1"]
    units: Int[np.ndarray, "units"] | None = None

    @classmethod
    def of_size(cls, size: int, count: int = 1) -> "Groups":
        return cls(np.arange(count + 1) * size)

    @classmethod
    def of_codes(cls, codes: Index, count: int) -> "Groups":
        bounds = np.concatenate([[0], np.cumsum(np.bincount(codes, minlength=count))])
        return cls(bounds, None if np.all(codes[1:] >= codes[:-1]) else np.argsort(codes, kind="stable"))

    @property
    def size(self) -> int:
        return len(self.bounds) - 1

    @property
    def sizes(self) -> Int[np.ndarray, "groups"]:
        return np.diff(self.bounds)

    def members(self, groups: Index) -> Index:
        places = ranges(self.bounds[groups], self.bounds[groups + 1] - self.bounds[groups])
        return places if self.units is None else self.units[places]

    def part(self, data: Events | Lifetimes, groups: Index) -> Events | Lifetimes:
        """These groups' units, without labels. A run of neighbours shares the table's memory."""
        if self.units is not None or np.any(np.diff(groups) != 1):
            return data.take(self.members(groups), labelled=False)
        units = slice(self.bounds[groups[0]], self.bounds[groups[-1] + 1])
        if isinstance(data, Lifetimes):
            terms = None if data.terms is None else data.terms.take(units)
            some = jax.tree.map(lambda values: values[units], evolve(data, terms=None))
            return evolve(some, labels=NO_LABELS, terms=terms)
        offsets = data.offsets[units.start : units.stop + 1]
        by_row = data.gap, data.kind, data.cause, data.row_covariates
        gap, kind, cause, changing = jax.tree.map(lambda v: v[offsets[0] : offsets[-1]], by_row)
        part = Events(gap, kind, offsets - offsets[0], cause, kinds=data.kinds, resolution=data.resolution)
        return evolve(
            part, covariates=None if data.covariates is None else data.covariates[units], row_covariates=changing
        )

    def holding(self, data: Events | Lifetimes, kind: int) -> np.ndarray:
        """Which groups have an event of this kind."""
        if isinstance(data, Lifetimes) or kind not in data.kinds:
            return np.zeros(self.size, bool)
        return self.reduce(data.unit_sums(data.kind == kind)) > 0

    def of_units(self) -> Int[np.ndarray, "units"]:
        codes = np.repeat(np.arange(self.size), self.sizes)
        return codes if self.units is None else codes[np.argsort(self.units)]

    def reduce(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """One value per group from one per unit."""
        return operation.reduceat(values if self.units is None else values[self.units], self.bounds[:-1])


def group_by(data: Events | Lifetimes, by: str | None) -> tuple[Groups, np.ndarray | None]:
    """The groups, in the order in which they first appear, and their names (None for one pooled group)."""
    if by is None:
        return Groups.of_size(data.size), None
    if not isinstance(by, str):
        raise InputError(f"by must be the name of a column, not {by!r}")
    if by == "unit" and isinstance(data, Events):
        if WINDOWS_OF not in data.labels.columns:
            return Groups.of_size(1, data.size), data.units
        by = WINDOWS_OF
    if by == "unit" and "unit" not in data.labels.columns and "group" in data.labels.columns:
        by = "group"
    codes, values, _ = data.labels.column(by)
    opens = np.append(0, np.flatnonzero(codes[1:] != codes[:-1]) + 1)
    if len(opens) <= len(values) and np.bincount(codes[opens]).max() == 1:  # each group's rows stand together
        return Groups(np.append(opens, len(codes))), value_names(values[codes[opens]])
    first = np.full(len(values), len(codes))
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    order = np.argsort(first)[: np.sum(first < len(codes))]
    rank = np.zeros(len(values), int)
    rank[order] = np.arange(len(order))
    return Groups.of_codes(rank[codes], len(order)), value_names(values[order])


def mode_by_mode(parts: Lifetimes, by: str | None) -> Lifetimes:
    """If `by` is the cause column: every part once for each mode, in which failures from other modes are survivors."""
    labels = parts.labels
    name = labels.cause_column or "cause"
    if parts.cause is None or not isinstance(by, str) or plain_name(by) not in (plain_name(name), "cause"):
        return parts
    if plain_name(by) != plain_name(name) and any(plain_name(each) == "cause" for each in labels.columns):
        return parts
    cause, failed = np.asarray(parts.cause), np.asarray(parts.failed)
    if np.all(cause >= 0) and not failed.all():
        caution = f"Survivors have a {name} too, so it was taken as a kind of part: each was fitted to its own rows."
        kinds = {by: Column(cause, np.array(labels.causes or range(127))), **labels.columns}
        return with_labels(parts, columns=kinds, cautions=(*labels.cautions, caution))
    modes, first = np.unique(np.where(failed, cause, -1), return_index=True)
    modes = modes[np.argsort(first)]
    modes = modes[modes >= 0]
    if not len(modes):
        raise InputError(f"no failure has a {name}, so there are no modes to fit")
    cautions = list(labels.cautions)
    if masked := parts.counts[failed & (cause < 0)].sum():
        cautions.append(
            f"{masked:,.0f} failures have no {name}, and count as survivors of every mode: lives come out long."
        )
    if parts.intervals.any():
        cautions.append("A failure in an interval counts as a survivor of other modes only up to the interval's start.")
    copies, mode = parts.take(np.tile(np.arange(parts.size), len(modes))), np.repeat(modes, parts.size)
    own = np.tile(failed, len(modes)) & (np.tile(cause, len(modes)) == mode)
    column = Column(mode, np.array(labels.causes or range(127)))
    columns = {**copies.labels.columns, name: column, by: column}
    upper = None if copies.upper is None else np.where(own, copies.upper, copies.time)
    retired = ~copies.in_service & ~own  # a part that another mode ended is gone
    split = evolve(copies, failed=own, cause=None, upper=upper)
    if (claims := split.labels.claims) is not None:
        split = with_labels(split, claims=claims.ended_by_others(~own))
    return with_labels(split, columns=columns, causes=(), cautions=tuple(cautions), copies=len(modes), retired=retired)
