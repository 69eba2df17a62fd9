"""Profile-likelihood intervals.

Maximising the log-likelihood less a quadratic pull of one parameter towards a target lands exactly on that
parameter's profile, however stiff the pull. So one compiled program profiles every parameter, derived ones too.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..core.sample import Sample
from ..fitting.batch import LOGLIK, POINT, STATUS, Batch
from ..fitting.problem import Flat, Problem
from ..fitting.program import program
from ..fitting.scheduler import Arrays
from ..laws.nonparametric import normal_point
from ..solvers.driver import MAX_STEPS, PASSED_ON, Objective, Scalar
from ..solvers.newton import Newton, value_gradient_hessian
from ..solvers.space import Coordinates, Space
from .fitted import Fitted
from .information import bounded_entries
from .wald import Table, entry_links

ROUNDS = 30
STIFFNESS = 30.0  # of the pull, against the likelihood's own curvature
FAR = 60.0  # a logarithm this far from the estimate counts as infinite


def _position(problem: Problem, x: Coordinates, inputs: Array) -> Scalar:
    """The profiled parameter: its logarithm if it is positive, else itself."""
    entry = inputs[-3].astype(int)
    value = problem.values(x, inputs[:-3])[entry]
    logged = jnp.asarray(entry_links(problem.space) == "log")[entry]
    return jnp.where(logged, jnp.log(jnp.where(logged, value, 1.0)), value)


def _pull(problem: Problem, x: Coordinates, inputs: Array) -> Scalar:
    return -inputs[-1] * (_position(problem, x, inputs) - inputs[-2]) ** 2 / 2


def _pulled(problem: Problem, sample: Sample, inputs: Array, tol: Scalar) -> Objective:
    plain = problem.objective(sample, inputs[:-3], tol)

    def derivatives(x: Coordinates) -> tuple:
        pull = value_gradient_hessian(lambda x: _pull(problem, x, inputs), x)
        return tuple(map(jnp.add, plain.derivatives(x), pull))

    return plain._replace(derivatives=derivatives)


def _begin(problem: Problem, _: None, __: None, values: Flat) -> Coordinates:
    return jnp.nan_to_num(problem.coordinates(values), nan=0.5)


def _locate(problem: Problem, _: None, __: None, lane: tuple) -> Scalar:
    return _position(problem, *lane)


class _Walker:
    """Lanes that each move one parameter of one group away from its estimate."""

    def __init__(self, batch: Batch, inputs: Arrays, groups: np.ndarray, entries: np.ndarray) -> None:
        self.batch, self.groups, self.entries = batch, groups, entries
        self.space = batch.problem.space
        self.values, self.top = inputs["values"][groups], inputs["loglik"][groups]
        self.origin = batch.map(program(_begin, batch.problem), None, None, inputs["values"])[groups].astype(float)
        self.centre = to_position(self.space, inputs["values"])[groups, entries]
        self.bounded = bounded_entries(self.space)[entries]
        self.logged = entry_links(self.space)[entries] == "log"
        with np.errstate(all="ignore"):
            spread = inputs["stderr"][groups, entries] / np.where(
                self.logged, self.values[np.arange(len(groups)), entries], 1
            )
        usual = np.where(self.bounded, 0.2, np.where(self.logged, 1.0, np.inf))
        self.spread = np.where(spread > 0, np.minimum(spread, usual), np.minimum(usual, 1.0) / 2)

    def visit(self, lanes: np.ndarray, start: np.ndarray, target: np.ndarray, reach: np.ndarray) -> tuple:
        """The point reached, its position, the fall in log-likelihood there, and the profile's slope."""
        stiffness = STIFFNESS / reach**2
        inputs = np.column_stack([self.values[lanes], self.entries[lanes], target, stiffness])
        states = np.zeros((len(lanes), POINT + self.space.size))
        edge = self.space.bounded & (np.abs(start - np.round(start)) < 0.01)
        states[:, STATUS], states[:, POINT:] = PASSED_ON, np.where(edge, np.round(start) + 0.01, start)
        states = self.batch.solve([Newton(drift_fails=False)], self.groups[lanes], states, inputs, 1e-7, 150, _pulled)
        position = self.batch.map(program(_locate, self.batch.problem), None, None, (states[:, POINT:], inputs))
        fall = self.top[lanes] - (states[:, LOGLIK] + stiffness * (position - target) ** 2 / 2)
        good = np.isfinite(fall) & (states[:, STATUS] <= MAX_STEPS)
        return (
            states[:, POINT:],
            np.where(good, position, target),
            np.where(good, fall, np.inf),
            stiffness * (target - position),
        )


def to_position(space: Space, values: Table) -> Table:
    with np.errstate(all="ignore"):
        return np.where(entry_links(space) == "log", np.log(values), values)


def _lanes(inputs: Arrays, entries: np.ndarray, each: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    groups, chosen = np.nonzero(np.isfinite(inputs["loglik"])[:, None] & np.isfinite(inputs["values"][:, entries]))
    return np.repeat(groups, each), np.repeat(entries[chosen], each), np.tile(np.arange(each), len(groups))


def _limits_batch(point: float, entries: np.ndarray, batch: Batch, inputs: Arrays) -> Arrays:
    space = batch.problem.space
    limits = np.full((batch.groups, space.entries, 2), np.nan)
    groups, entries, side = _lanes(inputs, entries, 2)
    if not len(groups):
        return {"limits": limits}
    walker, sign = _Walker(batch, inputs, groups, entries), 2.0 * side - 1
    # Distances are from the estimate, outwards. The signed root of twice the fall is nearly linear in them.
    room = np.where(
        walker.bounded,
        np.where(side, 1 - walker.centre, walker.centre),
        np.where(walker.logged, FAR, FAR * np.maximum(walker.spread, 1e-300) * 1e3),
    )
    inside, inside_root, start = np.zeros(len(side)), np.zeros(len(side)), walker.origin.copy()
    outside, outside_root = np.full(len(side), np.inf), np.full(len(side), np.inf)
    wanted, lead = np.minimum(point * walker.spread, room), np.zeros(len(side))
    answer = np.where(room == 0, 0.0, np.nan)
    for _ in range(ROUNDS):
        n = np.flatnonzero(np.isnan(answer))
        if not len(n):
            break
        reach = np.maximum(wanted[n], 1e-9) / point
        x, position, fall, slope = walker.visit(n, start[n], walker.centre[n] + sign[n] * (wanted[n] + lead[n]), reach)
        distance, root = sign[n] * (position - walker.centre[n]), np.sqrt(2 * np.maximum(fall, 0.0))
        within = root < point
        further, nearer = n[within & (distance > inside[n])], n[~within & (distance < outside[n])]
        start[further] = x[np.isin(n, further)]
        for chosen, place, height in ((further, inside, inside_root), (nearer, outside, outside_root)):
            place[chosen], height[chosen] = distance[np.isin(n, chosen)], root[np.isin(n, chosen)]
        with np.errstate(all="ignore"):
            newton = distance + (point - root) * root / (sign[n] * slope)
        bracketed, width = np.isfinite(outside[n]), outside[n] - inside[n]
        sound = (newton > inside[n]) & (newton < outside[n]) & (newton < 3 * np.maximum(distance, wanted[n]))
        fallback = np.where(
            bracketed, inside[n] + np.where(bracketed, width, 0) / 2, 3 * np.maximum(inside[n], wanted[n])
        )
        at_end = within & (room[n] - distance < 1e-7 + 0.02 * FAR * ~walker.bounded[n])
        close = sound & (np.abs(root - point) < 2e-3)
        tight = bracketed & (width < 1e-4 * outside[n])
        answer[n] = np.select([at_end, close, tight], [np.inf, newton, inside[n]], np.nan)
        wanted[n] = np.minimum(np.where(sound, newton, fallback), room[n])
        # The pull stops short of its target by the slope over the stiffness; aiming past makes up for that.
        lead[n] = np.clip(np.nan_to_num(sign[n] * slope), 0, 10 * point / reach) * (wanted[n] / point) ** 2 / STIFFNESS
        lead[n] += np.where(wanted[n] == room[n], 0.05 * room[n], 0.0)
    # Where the profile jumps between two local maxima, the far side of the jump is the safe answer.
    answer = np.where(np.isnan(answer) & np.isfinite(outside), outside, answer)
    position = walker.centre + sign * answer
    with np.errstate(over="ignore"):
        limits[groups, entries, side] = np.where(
            walker.logged, np.exp(position), np.where(walker.bounded, np.clip(position, 0, 1), position)
        )
    return {"limits": limits}


def _curve_batch(entry: int, batch: Batch, inputs: Arrays) -> Arrays:
    targets = inputs["targets"][0]
    walker = _Walker(batch, inputs, np.zeros(len(targets), int), np.full(len(targets), entry))
    reach = np.full(len(targets), np.ptp(targets) / 40)
    _, position, fall, _ = walker.visit(np.arange(len(targets)), walker.origin, targets, reach)
    return {"value": np.where(walker.logged, np.exp(position), position)[None], "loglik": (walker.top - fall)[None]}


def profile_limits(
    fitted: Fitted, stderr: Table, level: float, wanted: np.ndarray
) -> Float[np.ndarray, "groups entries 2"]:
    """For `wanted` entries: where the log-likelihood has fallen by half the χ²(1) point, or the range ends."""
    entries = np.flatnonzero(wanted)
    task = functools.partial(_limits_batch, normal_point(level), entries)
    loglik = np.where(fitted.converged, fitted.arrays["loglik"], np.nan)
    return fitted.map(task, lanes=max(2 * len(entries), 1), loglik=loglik, stderr=stderr)["limits"]


def profile_curve(fitted: Fitted, stderr: Table, entry: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one group: points of the profile near these values of one parameter, and the log-likelihood at each."""
    targets = np.log(values) if entry_links(fitted.problem.space)[entry] == "log" else values
    found = fitted.map(
        functools.partial(_curve_batch, entry), loglik=fitted.arrays["loglik"], stderr=stderr, targets=targets[None]
    )
    return found["value"][0], found["loglik"][0]
