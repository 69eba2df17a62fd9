"""The integer programme: one calendar for each unit, within limits on what all of them use.

At given prices on those limits the units separate. HiGHS finds the prices by column generation (Dantzig and Wolfe,
"Decomposition Principle for Linear Programs"), which also bounds the least cost from below. It then solves the integer
programme for the units that are nearly indifferent at those prices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, sparse

BLOCKS, MOST_ROUNDS, CLOSE = 24, 300, 2e-5
CORES = (1500, 6000, 50_000)  # choices left to the integer solver, in turn until it finds a plan that is near the bound
GOOD_GAP, MOST_NODES, MOST_SECONDS, MOST_MOVES = 0.004, 200, 60.0, 20_000
Limits = Float[np.ndarray, "limits"]


class Choices(NamedTuple):
    """For units that share their calendars. A row may stand for several alike."""

    cost: Float[np.ndarray, "rows options"]  # infinite for what is not allowed
    counts: Float[np.ndarray, "rows"]
    amounts: Float[np.ndarray, "rows jobs resources"]  # of one job
    flags: Float[np.ndarray, "options jobs periods"]

    def use(self, rows: np.ndarray, options: np.ndarray) -> Float[np.ndarray, "chosen limits"]:
        """Each resource in each period, for one unit."""
        return np.einsum("njr,njp->nrp", self.amounts[rows], self.flags[options]).reshape(len(rows), -1)

    def priced(self, prices: Limits) -> Float[np.ndarray, "rows options"]:
        by_option = np.einsum("rp,ojp->jro", prices.reshape(self.amounts.shape[2], -1), self.flags)
        return self.cost + self.amounts.reshape(len(self.cost), -1) @ by_option.reshape(-1, len(self.flags))


class Relaxation(NamedTuple):
    bound: float
    prices: Limits  # what one more unit of each limit would save
    lacking: Limits  # by how much each must be raised for there to be any plan


class Solution(NamedTuple):
    kind: Int[np.ndarray, "chosen"]
    row: Int[np.ndarray, "chosen"]
    option: Int[np.ndarray, "chosen"]
    units: Float[np.ndarray, "chosen"]
    cost: float
    bound: float

    @property
    def gap(self) -> float:
        return max(1 - self.bound / self.cost, 0.0) if self.cost > 0 else 0.0


class Programme:
    def __init__(self, kinds: Sequence[Choices]) -> None:
        self.kinds = kinds
        self.columns: dict[bytes, np.ndarray] = {}  # each is a block's number, its cost, and what it uses
        self.size = kinds[0].amounts.shape[2] * kinds[0].flags.shape[2]
        self.scale = max(sum(float(each.counts @ each.cost.min(axis=1)) for each in kinds), 1e-300)
        # Resources are measured in their largest job, so that the solver's tolerances suit any currency.
        largest = np.max([each.amounts.max(axis=(0, 1)) for each in kinds], axis=0)
        self.units = np.where(largest > 0, largest, 1.0).repeat(kinds[0].flags.shape[2])
        dearest = max(np.max(each.cost, where=np.isfinite(each.cost), initial=0) for each in kinds)
        least = min(
            np.min(each.amounts / np.maximum(largest, 1e-300), where=each.amounts > 0, initial=1) for each in kinds
        )
        self.prohibitive = 100 * (dearest + 1e-300) / least / self.units

    def _respond(self, prices: Limits) -> float:
        """Add each block's cheapest plan at these prices, and return the cost of all at them."""
        total, blocks = 0.0, max(BLOCKS // len(self.kinds), 1)
        for number, kind in enumerate(self.kinds):
            rows, priced = np.arange(len(kind.cost)), kind.priced(prices)
            best = priced.argmin(axis=1)
            total += kind.counts @ priced[rows, best]
            each = kind.counts[:, None] * np.column_stack([kind.cost[rows, best], kind.use(rows, best)])
            for block in range(blocks):
                column = np.append(number * blocks + block, each[block::blocks].sum(axis=0))
                self.columns[column.tobytes()] = column
        return total

    def relaxed(self, limits: Limits) -> Relaxation:
        """With units that may be split among calendars."""
        held, best, prices = np.flatnonzero(np.isfinite(limits)), np.zeros(self.size), np.zeros(self.size)
        bound, lacking, upper = self._respond(best), np.zeros(self.size), np.inf
        self._respond(self.prohibitive * np.isfinite(limits))
        for _ in range(MOST_ROUNDS * bool(len(held))):
            table, count = np.array(list(self.columns.values())), len(self.columns)
            shares = sparse.csr_array((np.ones(count), (table[:, 0].astype(int), np.arange(count))))
            unit = self.scale / 1000
            master = optimize.linprog(
                np.append(table[:, 1], (self.prohibitive * self.units)[held]) / unit,
                np.hstack([(table[:, 2:] / self.units)[:, held].T, -np.eye(len(held))]),
                (limits / self.units)[held],
                sparse.hstack([shares, sparse.csr_array((shares.shape[0], len(held)))]),
                np.ones(shares.shape[0]),
                options={"presolve": False},
            )
            if not master.success:
                break
            prices[held], lacking[held] = (
                -master.ineqlin.marginals * unit / self.units[held],
                master.x[count:] * self.units[held],
            )
            stalled, upper = master.fun * unit >= upper * (1 - 1e-12), master.fun * unit
            # Halfway to the best prices so far is steadier (Wentges, "Weighted Dantzig-Wolfe Decomposition").
            for trial in [(prices + best) / 2, *[prices.copy()] * bool(stalled or count < 10 * BLOCKS)]:
                if (value := self._respond(trial) - trial[held] @ limits[held]) > bound:
                    bound, best = value, trial
            if upper - bound <= CLOSE * upper:
                break
        return Relaxation(bound, np.maximum(best, 0), np.where(lacking > 1e-7 * self.units, lacking, 0.0))

    def _core(self, prices: Limits, size: int) -> list[tuple[np.ndarray, ...]]:
        """For each kind, the rows and options in play: the cheapest, those nearly as cheap, and a way to use less."""
        priced = [each.priced(prices) for each in self.kinds]
        # Rows that are alike tie, so a few of each tie are let in before any more of them.
        generator = np.random.default_rng(0)
        extra = [
            (each - each.min(axis=1, keepdims=True) + 1e-9 * self.scale / len(each))
            * generator.uniform(1, 1.5, (len(each), 1))
            for each in priced
        ]
        for each, own in zip(extra, priced, strict=True):
            each[np.arange(len(each)), own.argmin(axis=1)] = -1
        rest = np.concatenate([each[(each > 0) & np.isfinite(each)] for each in extra])
        most = np.partition(rest, size)[size] if len(rest) > size else rest.max(initial=0)
        found = []
        for kind, each in zip(self.kinds, extra, strict=True):
            near, frugal = (
                each <= most,
                np.argmin(np.where(np.isfinite(kind.cost), kind.flags.sum(axis=(1, 2)), np.inf), axis=1),
            )
            undecided = np.flatnonzero(near.sum(axis=1) > 1)
            near[undecided, frugal[undecided]] = True
            found.append(np.nonzero(near))
        return found

    def _solved(self, limits: Limits, relaxation: Relaxation, size: int) -> Solution | None:
        core, held = self._core(relaxation.prices, size), np.isfinite(limits)
        kind = np.repeat(np.arange(len(core)), [len(rows) for rows, _ in core])
        row, option = (np.concatenate(each) for each in zip(*core, strict=True))
        pairs = list(zip(self.kinds, core, strict=True))
        cost, counts = (
            np.concatenate(each) for each in zip(*((k.cost[c], k.counts[c[0]]) for k, c in pairs), strict=True)
        )
        use = np.vstack([k.use(*c) for k, c in pairs])[:, held] / self.units[held]
        owner = np.cumsum((np.diff(row, prepend=-1) != 0) | (np.diff(kind, prepend=-1) != 0)) - 1
        free, taken, bound = np.bincount(owner)[owner] > 1, counts.copy(), relaxation.bound
        room = limits[held] / self.units[held] - counts[~free] @ use[~free] + 1e-9
        if np.any(room < 0):
            return None
        if free.any():
            whose, unit = np.unique(owner[free], return_inverse=True)[1], self.scale / 1000
            each, totals = (
                sparse.csr_array((np.ones(len(whose)), (whose, np.arange(len(whose))))),
                np.zeros(whose.max() + 1),
            )
            totals[whose] = counts[free]
            whole = len(cost) == sum(np.isfinite(k.cost).sum() for k in self.kinds)
            fixed, allowed = counts[~free] @ cost[~free], 1e-6 if whole and len(totals) <= 30 else GOOD_GAP / 2
            found = optimize.milp(
                cost[free] / unit,
                integrality=1,
                bounds=(0, counts[free]),
                constraints=[
                    (each, totals, totals),
                    *[(sparse.csr_array(use[free].T), -np.inf, room)] * bool(held.any()),
                ],
                options={
                    "mip_rel_gap": allowed * bound / max(bound - fixed, 0.1 * bound, 1e-300),
                    "node_limit": MOST_NODES * (100 if whole else 1),
                    "time_limit": MOST_SECONDS,
                },
            )
            if found.x is None:
                return None
            taken[free], bound = np.round(found.x), max(bound, fixed + unit * found.mip_dual_bound) if whole else bound
        kept = taken > 0
        return Solution(kind[kept], row[kept], option[kept], taken[kept], float(taken @ cost), bound)

    def solve(self, limits: Limits, relaxation: Relaxation) -> Solution | None:
        """None if whole jobs do not fit, though parts of them would."""
        best, choices = None, sum(np.isfinite(each.cost).sum() - len(each.cost) for each in self.kinds)
        for size in CORES if relaxation.prices.any() else (0, *CORES):
            found = self._solved(limits, relaxation, size)
            best = min(filter(None, (found, best)), key=lambda each: each.cost, default=None)
            if best is not None and (best.gap <= GOOD_GAP or size > CORES[0]) or size >= choices:
                break
        return best and self._topped_up(best, limits, relaxation.prices)

    def _topped_up(self, found: Solution, limits: Limits, prices: Limits) -> Solution:
        """The solver stops within its gap, and may leave room for work that pays. The best value goes first."""
        units = dict(zip(zip(*(each.tolist() for each in found[:3]), strict=True), found.units.tolist(), strict=True))
        room, cost, moves = limits + 1e-9 * self.units, found.cost, []
        for number, kind in enumerate(self.kinds):
            rows, options, counts = (each[found.kind == number] for each in found[1:4])
            room, priced = room - counts @ kind.use(rows, options), kind.priced(prices)
            chosen, better = np.nonzero(kind.cost[rows] < kind.cost[rows, options, None] * (1 - 1e-9))
            rows, options = rows[chosen], options[chosen]
            moves.append([priced[rows, better] - priced[rows, options], number + 0 * rows, rows, options, better])
        loss, *rest = np.hstack(moves)
        for number, row, old, new in (
            np.transpose(rest).astype(int)[np.argsort(loss, kind="stable")[:MOST_MOVES]].tolist()
        ):
            if units[number, row, old]:
                kind = self.kinds[number]
                more = np.subtract(*kind.use(np.array([row, row]), np.array([new, old])))
                if (
                    count := min(
                        units[number, row, old], np.min(np.floor(room[more > 0] / more[more > 0]), initial=np.inf)
                    )
                ) > 0:
                    units[number, row, old] -= count
                    units[number, row, new] = units.get((number, row, new), 0) + count
                    room, cost = room - count * more, cost + count * (kind.cost[row, new] - kind.cost[row, old])
        kept = np.array(sorted((*key, count) for key, count in units.items() if count), int)
        return Solution(kept[:, 0], kept[:, 1], kept[:, 2], kept[:, 3].astype(float), float(cost), found.bound)
