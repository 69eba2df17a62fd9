"""Many simulated data sets as one table, each a group of it, for bootstraps and studies."""

import zlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, Int

from ..data import Data, Lifetimes, Rows
from ..data.groups import Groups
from ..data.kinds import PAD
from ..data.packing import doubled
from ..data.table import Index, evolve
from ..errors import InputError
from ..fitting.problem import Problem
from ..models.base.model import Model
from ..models.base.plans import EventPlan, LifePlan, Plan
from ..models.base.simulation import assemble, first_capacity, with_room
from ..runtime.devices import target
from ..runtime.program import SMALL, program
from .fitted import Fitted

BATCH_CELLS = 1 << 20  # rows simulated and fitted at a time
DRAW_CELLS = 1 << 17  # rows drawn in one call
SHARED = ("inspections", "masks")  # by all the parts of a plan


class Sources(NamedTuple):
    """Models to simulate from, each with its plan and its own stream of random numbers. The plans share a shape."""

    problem: Problem
    values: Float[np.ndarray, "sources entries"]
    plans: Plan
    streams: Int[np.ndarray, "sources"]
    resolution: float | None = None

    @classmethod
    def of(cls, truth: Model, plan: Plan, stream: int = 0, resolution: float | None = None) -> "Sources":
        """One filled model under one plan."""
        problem = Problem.of(truth)
        values = np.asarray(problem.given(truth), float)[None]
        plans = jax.tree.map(lambda leaf: np.asarray(leaf)[None], plan)
        return cls(problem, values, plans, np.array([stream]), resolution)

    @property
    def units(self) -> int:
        return self.plans[0].shape[1]

    @property
    def batch(self) -> int:
        """Replications to hold at a time."""
        return max(1, BATCH_CELLS // (self.units * max(first_capacity(self.plans), 1)))

    def take(self, index: Index) -> "Sources":
        plans = jax.tree.map(lambda leaf: leaf[index], self.plans)
        return self._replace(values=self.values[index], plans=plans, streams=self.streams[index])


def planned(truth: Model, design: Mapping[str, object]) -> tuple[Model, Plan]:
    """The truth as it stands for these arguments of `simulate`, and their plan."""
    if not isinstance(like := design.get("like"), Data):
        return truth, truth.plan(**design)
    if len(design) > 1:
        raise InputError("give either like or a design, not both")
    truth, met = truth.meet(like)
    return truth, truth.design_like(met)


def _draw(problem: Problem, capacity: int, seed: jax.Array, _: None, lane: tuple) -> Rows:
    stream, number, values, plan = lane
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), stream), number)
    return problem.holding(values).draw(key, plan, capacity)


def _roomy(sources: Sources) -> Sources:
    """With spare parts at the end, so that small tables share one program. Each part's draw is as without them."""
    plans, size = sources.plans, doubled(sources.units, 64)
    alone = isinstance(plans, LifePlan) and plans.failures is None and plans.batch is None
    if not (alone and sources.problem.as_shipped and size <= SMALL):
        return sources
    parts = np.minimum(np.arange(size), sources.units - 1)
    each = {name: leaf[:, parts] for name, leaf in plans._asdict().items() if leaf is not None and name not in SHARED}
    return sources._replace(plans=plans._replace(**each))


def _drawn(sources: Sources, which: Index, numbers: Index, seed: int) -> Rows:
    def chunk(start: int, width: int, capacity: int) -> Rows:
        index = np.minimum(np.arange(start, start + width), len(which) - 1)
        part = roomy.take(which[index])
        lane = (part.streams.astype(np.uint32), numbers[index].astype(np.uint32), part.values, part.plans)
        return program(_draw, sources.problem.generic, capacity)(np.asarray(seed), None, lane)

    def draw(capacity: int) -> list[Rows]:
        width = int(np.clip(DRAW_CELLS // (roomy.units * max(capacity, 1)), 1, 256))
        width = -(-width // len(target().devices)) * len(target().devices)
        return [chunk(start, width, capacity) for start in range(0, len(which), width)]

    roomy = _roomy(sources)
    return jax.tree.map(lambda leaf: leaf[: len(which), : sources.units], with_room(draw, sources.plans, sources.units))


def replicate(sources: Sources, which: Index, numbers: Index, seed: int) -> tuple[Data, Groups]:
    """Replication `numbers[i]` of source `which[i]`. It depends on nothing else, so batches can be cut anywhere."""
    with jax.enable_x64(True):
        rows = _drawn(sources, which, numbers, seed)
    plans = sources.plans._replace(covariates=jax.tree.map(lambda leaf: leaf[which], sources.plans.covariates))
    if isinstance(plans, LifePlan) and plans.batch is not None:
        plans = plans._replace(batch=plans.batch[which])
    data = assemble(rows, plans, sources.resolution)
    groups = Groups.of_size(sources.units, len(which))
    return _counted(data, groups) if isinstance(data, Lifetimes) and sources.units > 64 else (data, groups)


def _counted(parts: Lifetimes, groups: Groups) -> tuple[Lifetimes, Groups]:
    """Neighbouring survivors that are alike as one row with a count. Most parts in the field are such."""
    opens = parts.failed | np.roll(parts.failed, 1)
    opens[groups.bounds[:-1]] = True
    for column in (each for each in (parts.time, parts.entry, parts.covariates, parts.batch) if each is not None):
        opens[1:] |= (column[1:] != column[:-1]).reshape(parts.size - 1, -1).any(axis=1)
    if 4 * len(rows := np.flatnonzero(opens)) > parts.size:
        return parts, groups
    counted = evolve(parts.take(rows, labelled=False), count=np.diff(rows, append=parts.size).astype(float))
    return counted, Groups(np.searchsorted(rows, groups.bounds))


def stream_of(name: object) -> int:
    return zlib.crc32(str(name).encode())


def fitted_sources(fitted: Fitted, chosen: Index) -> Iterator[tuple[Index, Sources]]:
    """The chosen groups' fits with their data's designs, gathered by shape. Streams follow the groups' names."""
    for start in range(0, len(chosen), 4096):
        alike: dict[tuple, list] = {}
        for group in chosen[start : start + 4096]:
            plan = fitted.model.design_like(fitted.data_of(np.array([group]), labelled=False))
            timed = isinstance(plan, EventPlan) and bool(np.any(plan.gap > 0))
            shape = (timed, *(None if leaf is None else leaf.shape for leaf in plan))
            alike.setdefault(shape, []).append((group, plan))
        for members in alike.values():
            groups = np.array([group for group, _ in members])
            plans = jax.tree.map(lambda *leaves: np.stack(leaves), *(plan for _, plan in members))
            streams = np.array([stream_of(None if fitted.names is None else fitted.names[g]) for g in groups])
            yield groups, Sources(fitted.problem, fitted.values[groups], plans, streams, fitted.data.resolution)


def copies_of_log(fitted: Fitted, copies: int, seed: int) -> Data:
    """So many copies of one group's log. Each unit is drawn alone, so that logs of any size share a program."""
    plan = cast(EventPlan, fitted.model.design_like(fitted.data))
    spare = (0, 0), (0, doubled(plan.gap.shape[1], 16) - plan.gap.shape[1])
    plan = plan._replace(gap=np.pad(plan.gap, spare), kind=np.pad(plan.kind, spare, constant_values=PAD))
    plan = plan._replace(
        stop_covariates=jax.tree.map(lambda leaf: np.pad(leaf, (*spare, (0, 0))), plan.stop_covariates)
    )
    count, plans = len(plan.gap), jax.tree.map(lambda leaf: leaf[:, None], plan)
    values = np.broadcast_to(fitted.values, (count, fitted.values.shape[1]))
    sources = Sources(fitted.problem, values, plans, np.arange(count), fitted.data.resolution)
    return replicate(sources, *np.divmod(np.arange(count * copies), copies), seed)[0]
