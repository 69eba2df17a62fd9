"""The lives of parts, cut from the histories of the units that held them."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from .kinds import FAILURE, PAD, REPLACE, START
from .lifetimes import Lifetimes
from .table import SAME_DAY, Column, Index, Labels, evolve, running_sums

if TYPE_CHECKING:
    from .events import Events


def first_failures(log: "Events") -> Lifetimes:
    """See `Events.lifetimes`."""
    labels = evolve(log.labels, units=log.units, retired=~log.in_service)
    rows = np.flatnonzero(np.asarray(log.kind) != PAD)
    kind, unit = np.asarray(log.kind)[rows], log.unit_of_rows()[rows]
    opens_unit = np.diff(unit, prepend=-1) != 0
    opens = np.flatnonzero(opens_unit | (np.roll(kind, 1) == REPLACE))
    edges = np.append(opens, len(rows))
    age = running_sums(np.asarray(log.gap, float)[rows], edges)
    failures = np.append(np.flatnonzero(kind == FAILURE), len(rows))
    last = np.minimum(failures[np.searchsorted(failures, opens)], edges[1:] - 1)
    failed, entry = kind[last] == FAILURE, np.where(kind[opens] == START, age[opens], 0.0)
    used = np.full(log.size, labels.undated is not None) if labels.used is None else labels.used
    known = ~(opens_unit[opens] & used[unit[opens]]) & (failed | (age[last] > entry))
    if not known.any():
        raise InputError(
            "the log has no life that begins at a known renewal. Give install dates (install rows, or register=), or "
            "mark the renewals as replace."
        )
    standing = _standing(labels, unit[opens], age[edges[1:] - 1], kind[edges[1:] - 1] == REPLACE, known, failed)
    last, failed, entry = last[known], failed[known], entry[known]
    reading = (
        f"{labels.reading} From this event log, {len(last):,} lives run from a known renewal to the first failure: "
        f"{failed.sum():,} failed, {np.sum(~failed):,} are censored, and {np.count_nonzero(entry):,} enter late."
    )
    cautions = [each for each in labels.cautions if not each.startswith(SAME_DAY)]
    if later := len(failures) - 1 - failed.sum():
        cautions.append(
            f"{later:,} of the log's {len(failures) - 1:,} failures are not the first after a known renewal, and are "
            "in no life. A model of repairable units uses them all; if each repair renews, that is markov-switching "
            "with one state."
        )
    own = labels.take(unit[last], rows[last])
    columns = {**own.columns, "unit": Column(unit[last], log.units)}
    cause = None if log.cause is None else np.where(failed, np.asarray(log.cause)[rows[last]], -1)
    if cause is not None:
        columns[labels.cause_column or "cause"] = Column(cause, np.array(labels.causes or range(127)))
    own = evolve(own, units=None, undated=None, used=None, **standing)
    own = evolve(own, columns=columns, reading=reading.strip(), cautions=tuple(cautions))
    late = entry if entry.any() else None
    return Lifetimes.on_a_clock(age[last], failed, entry=late, cause=cause, labels=own, resolution=log.resolution)


def _standing(
    labels: Labels,
    unit: Index,
    length: Float[np.ndarray, "spells"],
    replaced: Bool[np.ndarray, "spells"],
    known: Bool[np.ndarray, "spells"],
    failed: Bool[np.ndarray, "spells"],
) -> dict[str, np.ndarray | None]:
    """The present state of the `known` lives, as fields of `Labels`. A spell runs from one renewal to the next."""
    assert labels.retired is not None
    firsts = np.flatnonzero(np.diff(unit, prepend=-1))
    born = running_sums(length, np.append(firsts, len(unit))) - length
    reach = None if labels.reach is None else labels.reach[unit] - born
    # A part that was fitted in a unit's last row, or at its very end, is in service but has no life to show.
    final = np.diff(unit, append=-1) != 0
    new = final & ~labels.retired[unit] & (replaced | (~known & (length == 0) & (np.diff(unit, prepend=-1) == 0)))
    holder = np.maximum(np.cumsum(known)[new] - 1, 0)  # the life before it, whose columns it shares
    unlisted = np.zeros((known.sum(), 2))
    np.add.at(unlisted[:, 0], holder, 1)
    unlisted[holder, 1] = 0.0 if reach is None else np.maximum(reach - length, 0)[new]
    return {
        "origin": None if labels.origin is None else (labels.origin[unit] + born)[known],
        "reach": None if reach is None else reach[known],
        "retired": (~failed & (replaced | labels.retired[unit]))[known],
        "replaced": replaced[known],
        "unlisted": unlisted if new.any() else None,
    }
