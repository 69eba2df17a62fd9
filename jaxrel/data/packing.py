"""Padding: from ragged units to stacks of equal blocks, in few enough shapes that little has to be compiled.

A small group is one block. A large one is cut into stacks of blocks, each holding whole units of similar cost.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..arrays import EitherArray
from .events import EventRows, Events
from .groups import Groups
from .kinds import END, FAILURE, PM, REPLACE, START
from .lifetimes import LifeRows, Lifetimes
from .table import Index, Layout, library_of
from .terms import Terms

Data = Events | Lifetimes
Rows = EventRows | LifeRows
T = TypeVar("T")
BLOCK = 512  # rows in a block of a large group
LARGE = 32_768  # cells (rows times width) past which a group of several units is cut into blocks
MODEST_LANES, MODEST_CELLS = 1024, 1 << 21  # a job that is no larger takes a common layout
WORKING_ROWS = 1 << 18
MANY_UNITS = 256  # whose padding costs more than compiling for a shorter block
CHEAP = 250_000  # padded rows that cost less than compiling one more shape
USUAL_WIDTH = 32
WIDE = 8  # cells in a row, up to which its cost hardly grows


class Extents(NamedTuple):
    """For each unit, the steps and the width of the model's recursion."""

    steps: Int[np.ndarray, "units"]
    width: Int[np.ndarray, "units"]


class Bucket(NamedTuple):
    """Groups that pack to one shape."""

    groups: Index
    layout: Layout | None  # None for a large group, which is cut by `large_stacks`


def round_up(size: int, fine: bool = False) -> int:
    """The next size on a ladder with 2 (or, if `fine`, 16) rungs to the doubling."""
    rung = max(1, (1 << max(int(size) - 1, 1).bit_length()) // (32 if fine else 4))
    return max(1, -(-int(size) // rung) * rung)


def doubled(size: int, least: int) -> int:
    """The next power of two, or `least`."""
    return max(least, 1 << (int(size) - 1).bit_length())


def padded(tree: T, start: int, width: int) -> T:
    """So many entries from `start`, with the last repeated to fill up."""
    return jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(start, start + width), len(leaf) - 1)], tree)


def _facts(data: Events | Lifetimes, length: int, **facts: Any) -> Layout:
    if isinstance(data, Events):
        facts |= {"kinds": data.kinds, "resolution": data.resolution}
    elif data.entry is not None or data.limit is not None:
        facts["kinds"] = frozenset([START])
    return Layout(length, **facts)


def _unit_rows(data: Events | Lifetimes) -> Index:
    return np.diff(data.offsets) if isinstance(data, Events) else np.broadcast_to(1, data.size)


def _terms_of(data: Events | Lifetimes) -> Terms | None:
    return data.terms if isinstance(data, Lifetimes) else None


def buckets(
    data: Events | Lifetimes, groups: Groups, extents: Extents | None, breadth: int = 1, work: int = 1
) -> Iterator[Bucket]:
    """`breadth` is how many times the usual memory the model needs for a row, and `work` likewise for a fit's time."""
    if (terms := _terms_of(data)) is not None:
        yield Bucket(np.arange(groups.size), Layout(len(terms.table), width=breadth, joined=True))
        return
    rows = groups.reduce(_unit_rows(data)) if isinstance(data, Events) else groups.sizes
    steps = np.ones_like(rows) if extents is None else groups.reduce(extents.steps)
    width = np.ones_like(rows) if extents is None else groups.reduce(extents.width, np.maximum)
    alone = groups.sizes == 1
    large = (rows * np.maximum(width, breadth) > LARGE) & ~alone
    for group in np.flatnonzero(large):
        yield Bucket(np.array([group]), None)
    classes = [(True, alone), (False, ~alone & ~large)] if isinstance(data, Events) else [(False, ~large)]
    for lone, chosen in classes:
        cost = np.maximum(rows, 1) * width
        left = np.flatnonzero(chosen)
        left = left[np.argsort(-cost[left], kind="stable")]
        while len(left):
            # Take in smaller groups for as long as their padding is cheaper than another compilation.
            costs = cost[left]
            waste, cheap = np.cumsum(costs[0] - costs), CHEAP * min(width[left[0]], WIDE) // work
            count = max(np.searchsorted(waste, cheap, side="right"), np.sum(costs > 0.7 * costs[0]))
            taken, left = np.sort(left[:count]), left[count:]
            fine = costs[0] * len(taken) > cheap
            length, most_steps, most_width = (round_up(each[taken].max(), fine) for each in (rows, steps, width))
            if isinstance(data, Lifetimes) and not fine:  # so that the bootstraps of small tables share their programs
                length = doubled(length, 64)
            if extents is not None and len(taken) * most_steps * USUAL_WIDTH <= WIDE * CHEAP:  # and so of small logs
                most_width = max(most_width, USUAL_WIDTH) if len(taken) > 1 and not lone else most_width
            layout = _facts(data, max(length, 32), steps=most_steps, width=most_width, joined=not lone, lone=lone)
            yield Bucket(taken, layout)


def common_layout(data: Events | Lifetimes, groups: Groups, extents: Extents | None, lanes: int) -> Layout | None:
    """For a job so small that compiling is nearly all of its cost: a roomy layout that other such jobs will share."""
    if groups.size * lanes > MODEST_LANES or _terms_of(data) is not None:
        return None
    rows = groups.reduce(_unit_rows(data)).max()
    steps, width = (1, 1) if extents is None else (groups.reduce(extents.steps).max(), extents.width.max())
    few = groups.size <= 2
    length = next((each for each in ((1024,) if few else (32, 128, 1024)) if each >= rows), 0)
    if extents is not None:
        steps = length if 4 * steps > length or length < 1024 else length // 4
        width = next((each for each in (32, 128) if each >= width), 0)
    if not length or not width or groups.size * lanes * max(length, steps * width) > MODEST_CELLS:
        return None
    layout = _facts(data, length, steps=steps, width=width, joined=True, lone=None, common=True)
    return (
        dataclasses.replace(layout, kinds=layout.kinds | {FAILURE, PM, REPLACE, END})
        if isinstance(data, Events)
        else layout
    )


def with_every_column(rows: Rows) -> Rows:
    """The same rows, with a column that says nothing in place of each that is absent."""
    hidden = np.full(rows[0].shape, -1, np.int8) if rows.cause is None else rows.cause
    if isinstance(rows, EventRows):
        return rows._replace(cause=hidden)  # type: ignore[arg-type]
    upper, entry = rows.time if rows.upper is None else rows.upper, 0 * rows.time if rows.entry is None else rows.entry
    upper = upper if rows.batches is None else rows.upper  # type: ignore[assignment]  # intervals would need quadrature
    return rows._replace(cause=hidden, upper=upper, entry=entry)  # type: ignore[arg-type]


def _blocks(
    data: Events | Lifetimes,
    starts: EitherArray,
    stops: EitherArray,
    layout: Layout,
    weights: EitherArray | None = None,
) -> Rows:
    xp = library_of(starts)
    index = starts[..., None] + xp.arange(layout.length).reshape((1,) * starts.ndim + (-1,))
    return data.rows_at(xp.minimum(index, data.rows - 1), index < stops[..., None], layout.joined, weights)


def small_stacks(data: Events | Lifetimes, bounds: Index, layout: Layout) -> tuple[tuple[Rows], tuple[Layout]]:
    """Consecutive groups of units, as rows of shape (groups, 1, length)."""
    if isinstance(data, Lifetimes) and data.terms is not None:
        return (cast(Rows, data.terms.of_groups(data.count, bounds)),), (layout,)
    edges = np.asarray(data.offsets)[bounds] if isinstance(data, Events) else bounds
    equal = layout.lone and data.rows == data.size * layout.length == data.size * data.longest
    if isinstance(data, Events) and equal and data.covariates is None and data.resolution is None:
        gap, kind, cause = jax.tree.map(lambda v: v.reshape(-1, 1, layout.length), (data.gap, data.kind, data.cause))
        return (EventRows(gap, kind, cause=cause),), (layout,)  # equal histories are their own blocks
    return (_blocks(data, edges[:-1, None], edges[1:, None], layout),), (layout,)


def _shared_out(edges: Index, parts: int) -> tuple[Index, Index]:
    """The first and last rows of the blocks between `edges`, dealt to `parts`, with empty blocks to fill up."""
    each = round_up(-(-(len(edges) - 1) // parts), fine=True)
    edges = np.pad(edges, (0, each * parts + 1 - len(edges)), mode="edge")
    return edges[:-1].reshape(each, parts).T, edges[1:].reshape(each, parts).T


def block_cuts(offsets: Index, length: int) -> list[int]:
    """The units at which blocks of at most `length` rows begin, and the number of units. A longer unit is alone."""
    cuts = [0]
    while cuts[-1] < len(offsets) - 1:
        cuts.append(max(int(np.searchsorted(offsets, offsets[cuts[-1]] + length, side="right")) - 1, cuts[-1] + 1))
    return cuts


def large_stacks(
    data: Events | Lifetimes, extents: Extents | None, parts: int = 1
) -> tuple[tuple[Rows, ...], tuple[Layout, ...]]:
    """One group, as stacks of rows of shape (parts, blocks, length)."""
    if isinstance(data, Lifetimes):
        edges, length = np.append(np.arange(0, data.size, BLOCK), data.size), BLOCK
        if data.batch is not None:
            data = data.take(np.argsort(data.batch, kind="stable"), labelled=False)
            offsets = np.flatnonzero(np.diff(np.asarray(data.batch), prepend=-1, append=-1))
            length = max(BLOCK, round_up(np.diff(offsets).max(), fine=True))
            edges = offsets[block_cuts(offsets, length)]
        layout = _facts(data, length, joined=True)
        return (_blocks(data, *_shared_out(edges, parts), layout),), (layout,)
    rows = _unit_rows(data)
    steps, width = extents or (np.ones_like(rows), np.ones_like(rows))
    length_class = np.ceil(np.log(np.maximum(2 * rows / BLOCK, 1)) / np.log(4))
    width_class = np.ceil(np.log2(np.maximum(width / 16, 1)))
    classes = 64 * length_class + width_class
    stacks, layouts = [], []
    for each in np.unique(classes):
        units = np.flatnonzero(classes == each)
        part = data.take(units, labelled=False)
        length = max(BLOCK, round_up(part.longest, fine=True))
        cuts = block_cuts(part.offsets, length)
        most_steps = round_up(np.add.reduceat(steps[units], cuts[:-1]).max(), fine=True) if extents else 1
        layout = _facts(data, length, steps=most_steps, width=round_up(width[units].max(), fine=True), joined=True)
        stacks.append(_blocks(part, *_shared_out(part.offsets[cuts], parts), layout))
        layouts.append(layout)
    return tuple(stacks), tuple(layouts)


def traced_layout(data: Events | Lifetimes, extents: Extents | None, apart: bool = False) -> Layout:
    """The layout for pure functions, which may know no more than the data's shapes.

    Each unit gets a block of its own if `apart`, or if that wastes little; otherwise all share one.
    """
    if isinstance(data, Lifetimes):
        return _facts(data, min(data.size, 8 * BLOCK) if data.batch is None else data.size, joined=True)
    joined = not apart and data.size * data.longest > 4 * len(data.gap)
    length = len(data.gap) if joined else data.longest
    layout = _facts(data, length, steps=length, width=data.longest, joined=joined, lone=data.size == 1)
    if extents is None:
        return layout
    steps = extents.steps.sum() if joined else extents.steps.max()
    return dataclasses.replace(layout, steps=max(int(steps), 1), width=max(int(extents.width.max()), 1))


def traced_stack(data: Events | Lifetimes, layout: Layout, weights: EitherArray | None = None) -> Rows:
    """The data as rows of shape (blocks, length). Traceable."""
    if isinstance(data, Lifetimes) and data.terms is not None:
        each = jnp.ones(data.size) if weights is None else jnp.asarray(weights)
        return cast(Rows, data.terms.weighted(each if data.count is None else each * data.count))
    if isinstance(data, Lifetimes):
        starts = jnp.arange(0, data.size, layout.length)
        return _blocks(data, starts, jnp.minimum(starts + layout.length, data.size), layout, weights)
    edges = jnp.array([0, len(data.gap)]) if layout.joined else jnp.asarray(data.offsets)
    return _blocks(data, edges[:-1], edges[1:], layout, weights)


def unit_layout(data: Events, extents: Extents | None) -> Layout:
    """Sizes are rounded up, so that other logs share what is compiled for them."""
    steps, width = (1, 1) if extents is None else (round_up(max(each.max(), 4)) for each in extents)
    length = doubled(data.longest, 32 if data.size < MANY_UNITS else 8)
    return _facts(data, length, steps=steps, width=width, lone=False)


def unit_blocks(data: Events, extents: Extents | None, layout: Layout | None = None) -> tuple[EventRows, Layout]:
    """A block for each unit, on the host: in this `layout`, or the least that holds them."""
    few, layout = data.size < MANY_UNITS, layout or unit_layout(data, extents)
    units = np.minimum(np.arange(doubled(data.size, 4) if few else round_up(data.size)), data.size - 1)
    rows = _blocks(data, data.offsets[units], data.offsets[units + 1], layout)
    assert isinstance(rows, EventRows)
    return rows, layout


def of_like_length(lengths: Index) -> list[Index]:
    """Units in pieces that are worked on together, so that a long one does not pad all the rest."""
    shortest = 256 if len(lengths) < 2 * MANY_UNITS else 16
    classes, pieces = np.ceil(np.log2(np.maximum(lengths, shortest)) / 2), []
    for each in np.unique(classes):
        alike = np.flatnonzero(classes == each)
        pieces += np.array_split(alike, min(len(alike), -(-len(alike) * max(lengths[alike].max(), 1) // WORKING_ROWS)))
    return pieces
