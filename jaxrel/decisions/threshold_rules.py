"""The long-run cost of inspecting at a fixed interval, and renewing a unit once its chance of being worn passes a
threshold.

A cycle runs from one renewal to the next. Its histories are followed from inspection to inspection, each with the
chances of it and of each state; those that lead to nearly the same belief are merged. Between two inspections, a belief
knows only whether there were no failures, one, or more.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

MOST_INSPECTIONS, SETTLED, NEGLIGIBLE = 400, 1e-3, 1e-10
Totals = Float[np.ndarray, "rules models"]


class Rules(NamedTuple):
    worn_from: Int[np.ndarray, "rules"]  # the first state that counts as worn
    threshold: Float[np.ndarray, "rules"]


class Cycle(NamedTuple):
    inspections: Totals
    planned: Totals
    failures: Totals
    length: Totals

    def cost_rate(self, costs: tuple[float, ...]) -> Totals:
        return sum(cost * count for cost, count in zip(costs, self, strict=False)) / self.length


def _one_interval(rates: Any, interval: float) -> tuple[np.ndarray, np.ndarray]:
    """By model: a matrix for each thing that can be seen; and from each state, the failures and the time."""
    (models, size), counts = rates.initial.shape, 1 if rates.failures_end_cycle else 3
    whole, hazards = np.zeros((models, counts * size + 2, counts * size + 2)), rates.failure.sum(axis=-1)
    for count in range(counts):
        own, later = (slice(n * size, (n + 1) * size) for n in (count, min(count + 1, counts - 1)))
        whole[:, own, own], whole[:, own, -2], whole[:, own, -1] = rates.silent, hazards, 1 / interval
        whole[:, own, later] += 0 if rates.failures_end_cycle else rates.failure
    found = np.maximum(linalg.expm(whole * interval)[:, :size], 0)
    waits = found[..., :-2].reshape(models, size, counts, size).swapaxes(1, 2)
    seen = waits[:, :, None] @ rates.readings[:, None] if rates.readings.shape[1] else waits
    return seen.reshape(models, -1, size, size), found[..., -2:] * [1, interval]


def cycles(rates: Any, interval: float, rules: Rules) -> Cycle:
    """`rates` has a leading axis of models. The first is the one that is believed, and each in turn is the truth."""
    (seen, gained), (models, size), count = _one_interval(rates, interval), rates.initial.shape, len(rules.threshold)
    mass, rule = np.tile(rates.initial[:, None], (1, count, 1)), np.arange(count)
    onward, cells = (
        seen.swapaxes(1, 2).reshape(models, size, -1),
        48 if size <= 2 + rates.final else 28 if size <= 3 + rates.final else 12,
    )
    totals, before, steady = np.zeros((4, count, models)), np.inf, 0

    def by_rule(values: np.ndarray, rule: np.ndarray) -> Totals:
        return values @ (rule[:, None] == np.arange(count)) if models > 1 else np.bincount(rule, values[0], count)[None]

    for _ in range(MOST_INSPECTIONS):
        entering, (failures, length) = (
            by_rule(mass.sum(axis=-1), rule),
            (by_rule(each, rule) for each in np.moveaxis(mass @ gained, -1, 0)),
        )
        mass, rule = (mass @ onward).reshape(models, -1, size), rule.repeat(seen.shape[1])
        kept = mass.sum(axis=-1).max(axis=0) > NEGLIGIBLE
        mass, rule = mass[:, kept], rule[kept]
        belief = mass[0] + 1e-12 * mass.mean(axis=0)  # what is believed impossible may yet be seen
        belief, chances = belief / belief.sum(axis=1, keepdims=True), mass.sum(axis=-1)
        acts = np.sum(belief * (np.arange(size) >= rules.worn_from[rule, None]), axis=1) >= rules.threshold[rule]
        latest = np.array([by_rule(chances, rule), by_rule(chances * acts, rule), failures, length]).swapaxes(1, 2)
        totals += latest
        keys = np.round(np.sqrt(belief[~acts]) * cells) @ (cells + 1.0) ** np.arange(size) * count + rule[~acts]
        order = np.flatnonzero(~acts)[np.argsort(keys)]
        if not len(order):
            return Cycle(*totals)
        firsts = np.flatnonzero(np.diff(np.sort(keys), prepend=-1))
        mass, rule = np.add.reduceat(mass[:, order], firsts, axis=1), rule[order[firsts]]
        entering, left = np.maximum(entering.T, 1e-300), (latest[0] - latest[1])
        shares = latest[:3] / entering
        # Once each interval is like the last, the rest of the cycle is a geometric series.
        alike = np.abs(shares - before) <= SETTLED * (1 - left / entering + shares[2])
        steady, before = (steady + 1) * bool(np.all(alike | (left < 1e-5))), shares
        if steady > 3:
            break
    going = np.minimum(left / entering, 1 - 1e-12)
    return Cycle(*totals + latest * going / (1 - going))
