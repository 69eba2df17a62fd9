"""Replications whose units are drawn a few at a time, so that data of any size share one program, or need none.

Lives are drawn whole and watched on the host, so that every way of watching shares it too.
"""

import itertools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt32

from ..core.plans import EventPlan, LifePlan, Plan
from ..core.simulation import with_room
from ..data import Rows
from ..data.kinds import PAD
from ..data.lifetimes import LifeRows
from ..data.packing import doubled
from ..data.table import Index
from ..fitting.problem import Problem
from ..fitting.program import program
from ..kernels.target import target
from ..laws.lives import watch
from .quantities import OfLife, at_each, positions
from .sources import Sources

PARTS, CELLS = 64, 1 << 15  # that are drawn from one key; and in one call
QUANTILE, RUNGS = OfLife("quantile"), np.geomspace(1e-6, 10, 96)  # hazards whose ages tell which parts can fail


def with_spare_stops(plan: EventPlan, least: int) -> EventPlan:
    spare = [(0, 0)] * (plan.gap.ndim - 1) + [(0, doubled(plan.gap.shape[-1], least) - plan.gap.shape[-1])]
    return plan._replace(gap=np.pad(plan.gap, spare), kind=np.pad(plan.kind, spare, constant_values=PAD))


def _draw(problem: Problem, capacity: int, seed: jax.Array, _: None, lane: tuple) -> Rows:
    labels, values, plan, masks = lane
    key = jax.lax.fori_loop(0, len(labels), lambda n, key: jax.random.fold_in(key, labels[n]), jax.random.key(seed))
    if isinstance(plan, EventPlan):
        return problem.holding(values).draw(key, plan, capacity)
    rows = problem.holding(values).draw(key, plan._replace(until=jnp.full(PARTS, jnp.inf), masks=masks), capacity)
    return jax.tree.map(lambda _: None, rows)._replace(time=cast(LifeRows, rows).time, cause=rows.cause)


def _compiled(
    sources: Sources, plans: Plan, size: int, which: Index, labels: UInt32[np.ndarray, "copies 2"], seed: int
) -> Rows:
    """`plans` have only what goes by unit, and are cut into tiles of `size` units."""
    tiles, masks = -(-sources.units // size), getattr(sources.plans, "masks", None)
    places = np.minimum(np.arange(tiles * size), sources.units - 1).reshape(tiles, size)
    plans, lanes = jax.tree.map(lambda leaf: leaf[:, places], plans), len(which) * tiles

    def chunk(start: int, width: int, capacity: int) -> Rows:
        copy, tile = np.divmod(np.minimum(np.arange(start, start + width), lanes - 1), tiles)
        own, source = np.column_stack([labels[copy], tile]).astype(np.uint32), which[copy]
        plan = jax.tree.map(lambda leaf: leaf[source, tile], plans)
        lane = own, sources.values[source], plan, None if masks is None else masks[source]
        return program(_draw, sources.problem, capacity)(np.asarray(seed), None, lane)

    def draw(capacity: int) -> list[Rows]:
        width = max(1, CELLS // max(capacity, size)) * len(target().devices)
        return [chunk(start, width, capacity) for start in range(0, lanes, width)]

    rows = with_room(draw, plans, sources.units)
    return jax.tree.map(lambda leaf: leaf[:lanes].reshape(len(which), -1, *leaf.shape[2:])[:, : sources.units], rows)


def _watched(life: Float[np.ndarray, "copies parts"], plans: LifePlan, which: Index) -> LifeRows:
    def run(start: int, stop: int) -> LifeRows:
        return watch(life[start:stop], jax.tree.map(lambda leaf: leaf[which[start]], plans))

    runs = list(itertools.starmap(run, itertools.pairwise(np.flatnonzero(np.diff(which, prepend=-1, append=-1)))))
    return runs[0] if len(runs) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *runs)


def _by_quantiles(sources: Sources) -> bool:
    """Whether lives can come from the law's quantiles, whose program any summary has already."""
    plans = sources.plans
    return isinstance(plans, LifePlan) and plans.entry is None and sources.problem.skeleton.draws_from_life


def _inverted(sources: Sources, which: Index, spent: Float[np.ndarray, "copies parts"]) -> np.ndarray:
    """The lives that may end while they are watched, and infinity for the rest, which are most."""
    problem, plans, life = sources.problem, cast(LifePlan, sources.plans), np.full(spent.shape, np.inf)
    ages = np.exp(positions(problem, QUANTILE, -np.expm1(-RUNGS), sources.values))
    enough = np.append(RUNGS, np.inf)[
        [np.searchsorted(*each, side="right") for each in zip(ages, plans.until, strict=True)]
    ]
    if len((near := np.nonzero(spent < (enough[which] if plans.failures is None else np.inf)))[0]):
        life[near] = np.exp(at_each(problem, QUANTILE, sources.values[which[near[0]]], -np.expm1(-spent[near])))
    return life


def drawn_in_tiles(sources: Sources, which: Index, numbers: Index, seed: int) -> Rows:
    plans, labels = sources.plans, np.column_stack([sources.streams[which], numbers])

    def spent(rows: int = 1) -> Float[np.ndarray, "copies rows*units"]:
        """More rows only add to the same numbers."""
        found = np.empty((len(which), rows * sources.units))
        for row, label in zip(found, labels.tolist(), strict=True):
            np.random.default_rng([seed, *label]).standard_exponential(out=row)
        return found

    if isinstance(plans, EventPlan):
        if (histories := sources.problem.on_host.histories) is None or plans.recorded is not None:
            return _compiled(sources, with_spare_stops(plans, 8), 1, which, labels, seed)
        own = sources.take(which)

        def draw(rows: int) -> list[Rows]:
            by_row = spent(rows).reshape(len(which), rows, -1).swapaxes(0, 1)
            return [histories(own.values, cast(EventPlan, own.plans), by_row)]

        return with_room(draw, plans, sources.units)
    if (lives := sources.problem.on_host.lives) is not None:
        entry = None if plans.entry is None else plans.entry[which]
        return _watched(lives(sources.values[which], spent(), entry), plans, which)
    if _by_quantiles(sources):
        return _watched(_inverted(sources, which, spent()), plans, which)
    entry = np.zeros_like(plans.until) if plans.entry is None else plans.entry
    bare = LifePlan(cast(np.ndarray, None), entry, plans.recorded, covariates=plans.covariates)
    whole = cast(LifeRows, _compiled(sources, bare, PARTS, which, labels, seed))
    rows = _watched(np.asarray(whole.time), plans, which)
    return rows if whole.cause is None else rows._replace(cause=np.where(rows.failed, whole.cause, -1))  # type: ignore[arg-type]
