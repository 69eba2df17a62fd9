"""What each of a model's free coordinates is: its name and link, how it moves with the unit of time, and with life."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from ..fitting.problem import Problem
from ..models.base.model import Model
from ..solvers.space import Domain, Slot
from .coordinates import CUM_HAZARD, decoded, measured
from .marginals import Link

LINKS = {Domain.POSITIVE: Link("log"), Domain.NON_NEGATIVE: Link("log"), Domain.PROBABILITY: Link("logit")}
LINKS |= {Domain.AT_MOST_ONE: Link("log", -1.0, 1.0)}


class Role(NamedTuple):
    """Of one coordinate."""

    slot: Slot
    entry: int  # of the flat parameters
    label: str
    link: Link
    later: tuple[int, ...] = ()  # in a row of probabilities, the entries that share what this one leaves
    first: bool = True  # whether it is the first split of its row, and so a share of the whole
    shift: float = 0.0  # what it gains when all times grow by the factor e
    power: float = 0.0  # or the power of that factor by which it is multiplied


def labels_of(model: Model) -> list[str]:
    better = model.describe().labels
    return [better.get(label, label) for label in model.space().labels]


def _time_changes(model: Model) -> dict[str, tuple[float, float]] | None:
    """Each parameter's shift and power; None if no such change of them stretches time."""
    slots, found = model.slots(), {}
    trials = [model.with_values({slot.name: np.full(slot.shape, value) for slot in slots}) for value in (0.25, 0.5)]
    with contextlib.suppress(InputError, NotImplementedError):
        low, high = (each.stretched(math.e).values() for each in trials)
        for slot in (slot for slot in slots if slot.size and low.keys() == model.values().keys()):
            a, b = (float(np.ravel(each[slot.name])[0]) for each in (low, high))
            power = round(np.log((b - a) / 0.25), 6) + 0.0
            found[slot.name] = (round(2 * a - b, 6), power) if slot.domain is Domain.REAL else (power, 0.0)
    return found or None


def roles_of(model: Model) -> tuple[list[Role], bool]:
    """And whether it is known how they move with the unit of time."""
    changes, labels, given, roles, offset = _time_changes(model), labels_of(model), model.given(), [], 0
    for slot in model.slots():
        shift, power = (changes or {}).get(slot.name, (0.0, 0.0))
        for chain in slot.chains:
            entries = [offset + n for n in chain]
            if slot.domain is Domain.SIMPLEX:
                row = np.arange(slot.shape[-1]) + chain[0] - chain[0] % slot.shape[-1]
                left = 1 - float(np.ravel(given[slot.name])[np.setdiff1d(row, chain)].sum())
                for n, entry in enumerate(entries[:-1]):
                    link = Link("logit", left if n == 0 else 1.0)
                    roles.append(Role(slot, entry, labels[entry], link, tuple(entries[n + 1 :]), n == 0))
            else:
                link = LINKS.get(slot.domain) or Link("identity", 1.0 if slot.units is None else slot.units[chain[0]])
                roles.append(Role(slot, entries[0], labels[entries[0]], link, shift=shift, power=power))
        offset += len(slot.free)
    return roles, changes is not None


def slopes_of_life(
    problem: Problem, x: Float[np.ndarray, "free"], given: Float[np.ndarray, "entries"], age: float
) -> Float[np.ndarray, "2 free"]:
    """Of the log cumulative hazard of the model's life, at this `age` and at half of it. Zero if it has no life."""
    points = x + 0.1 * np.cos(np.arange(len(x))) + 1e-4 * np.eye(len(x) + 1, len(x), -1)
    try:
        values = decoded(problem, points[None], given[None])
        logs = measured(problem, (CUM_HAZARD,) * 2, values, np.array([[age, age / 2]]))[1][0]
    except InputError:
        return np.zeros((2, len(x)))
    with np.errstate(invalid="ignore"):
        return (logs[1:] - logs[0]).T / 1e-4


def moves_life(slopes: Float[np.ndarray, "2 free"]) -> Bool[np.ndarray, "free"]:
    return np.any(np.abs(slopes) > 1e-7, axis=0) | np.isnan(slopes).any(axis=0)
