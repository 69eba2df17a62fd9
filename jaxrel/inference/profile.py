"""Profile likelihood bounds on any quantity. Every parameter stays free, even one whose estimate is on a boundary."""

import functools
from collections.abc import Callable

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..fitting.batch import Batch
from ..fitting.problem import Problem
from ..runtime.jobs import Arrays
from ..runtime.program import map_lanes, program
from ..solvers.newton import BOUNDED_STEP
from ..solvers.penalized import Lanes, PenalizedMaximum, Penalty, Point, Scalars, Vectors, WillDo, maximize_penalized
from .fitted import Fitted
from .held import roots_at_the_ends
from .information import FLAT, local_coordinates
from .quantities import BOUNDED, Arguments, OfLife, Parameters, Quantity, expand

ROUNDS, CREEPING = 40, 20  # the second counts the steps of one landing
STIFFNESS = 30.0  # of the penalty, against the likelihood's own curvature
FAR = 60.0  # a logarithm this far from the estimate counts as infinite
RISE, SUSPECT = 0.01, 3.0  # a log-likelihood that is more than rounding; and a distance in a logarithm
MOST_EFFORT = 1e6  # a quantity that so many times the usual penalty cannot move has reached the end of its range


class ProfileLikelihood:
    """The profile likelihood max {loglik(θ) : g(θ) = ψ}, with a lane for each quantity g of each group."""

    def __init__(
        self, batch: Batch, inputs: Arrays, quantity: Quantity, arguments: Arguments, which: np.ndarray
    ) -> None:
        """`which` marks the (group, argument) pairs that get a lane; a further axis repeats them."""
        self.batch, self.quantity, self.values, space = batch, quantity, inputs["values"], batch.problem.space
        self.index = np.nonzero(which)
        self.group, self.argument = self.index[0], arguments[self.index[1]]
        self.scale, self.top = quantity.scales(space, arguments)[self.index[1]], inputs["loglik"][self.group]
        self.unit = np.where(space.bounded, BOUNDED_STEP, 1.0)
        x, movable, _ = local_coordinates(batch.problem, self.values)
        # Exactly on a boundary, a solver could not tell whether to leave it.
        x = np.where(space.bounded, np.clip(x, 1e-5, 1 - 1e-5), x).astype(float)
        top = batch.derivatives(np.arange(batch.groups), x, self.values)
        self.origin = self._point(slice(None), x[self.group], *(each[self.group] for each in top))
        self.spread = self._spreads(-top[2], movable)

    def _point(self, lanes: Lanes | slice, x: Vectors, *likelihood: np.ndarray) -> Point:
        where = expand(self.batch.problem, self.quantity, x, self.values[self.group[lanes]], self.argument[lanes])
        return Point(x, *(each.astype(float) for each in (*likelihood, *where)))

    def _spreads(self, information: np.ndarray, movable: np.ndarray) -> Scalars:
        """Delta-method standard errors of the quantities, clipped: a first guess at each profile's width."""
        usable = movable[:, :, None] & movable[:, None, :] & np.isfinite(information)
        sizes, directions = np.linalg.eigh(np.where(usable, information, np.eye(len(self.unit))))
        loadings = np.einsum("li,lij->lj", np.nan_to_num(self.origin.position_gradient), directions[self.group])
        spread = np.sqrt(np.sum(loadings**2 / np.where(sizes < FLAT, 1.0, sizes)[self.group], axis=1))
        usual = np.select([np.isin(self.scale, BOUNDED), self.scale == "identity"], [0.2, np.inf], 1.0)
        pinned = np.where(movable[self.group], np.abs(self.origin.position_gradient), 0.0).sum(axis=1) == 0
        return np.where(pinned | ~(spread > 0), np.minimum(usual, 1.0) / 2, np.minimum(spread, usual))

    def visit(
        self, lanes: Lanes, start: Point, penalty: Penalty, tol: float = 1e-5, will_do: WillDo | None = None
    ) -> PenalizedMaximum:
        def evaluate(some: Lanes, x: Vectors) -> Point:
            group = self.group[lanes[some]]
            return self._point(lanes[some], x, *self.batch.derivatives(group, x, self.values[group]))

        return maximize_penalized(evaluate, start, penalty, self.unit, tol, will_do)

    def root(self, lanes: Lanes | slice, solution: PenalizedMaximum | Point) -> Scalars:
        """The root of twice the fall in log-likelihood, which is nearly linear in the distance from the estimate."""
        return np.sqrt(2 * np.maximum(self.top[lanes] - solution.loglik, 0.0))


class LikelihoodRatioLimits:
    """For each lane, the distance from the estimate in `direction` at which the root reaches `threshold`.

    Newton's method on the root picks each distance to try. A bracket keeps it safe.
    """

    def __init__(self, profile: ProfileLikelihood, direction: Scalars, threshold: Scalars) -> None:
        self.profile, self.direction, self.threshold = profile, direction, threshold
        self.centre, count = profile.origin.position, len(threshold)
        self.start, self.last_inside = (profile.origin.take(np.arange(count)) for _ in range(2))
        self.bounded = np.isin(profile.scale, BOUNDED)
        to_the_end = np.where(direction > 0, 1 - self.centre, self.centre)
        steep = isinstance(profile.quantity, OfLife)  # such a law has vast log hazards
        far = FAR + (2 * np.abs(self.centre) if steep else 0.0)
        self.room = np.select(
            [self.bounded, profile.scale == "identity"], [to_the_end, 1e3 * FAR * profile.spread], far
        )
        problem = profile.batch.problem
        self.wary = problem.maxima.can_spike(problem.space) & ~self.bounded
        if isinstance(profile.quantity, Parameters):  # a threshold's range ends at its spike, which so is its bound
            self.wary &= ~problem.space.each_entry(lambda slot: slot.vanishes)[profile.argument.astype(int)]
        self.lowest = profile.top.copy()  # of the points that were found on the profile so far
        self.astray = np.full(count, np.inf)  # the nearest distance at which the profile was off its own mode
        self.inside, self.outside = np.zeros(count), np.full(count, np.inf)  # the bracket
        self.wanted, self.effort = np.minimum(threshold * profile.spread, self.room), np.ones(count)
        self.wanted = np.minimum(self.wanted, self._stride(slice(None)))
        self.multiplier = threshold**2 / np.maximum(self.wanted, 1e-300)  # the profile's slope, as expected there
        self.answer = np.select([~np.isfinite(self.centre), self.room < 1e-9], [0.0, np.inf], np.nan)

    def _stride(self, lanes: Lanes | slice) -> Scalars:
        """The furthest distance to try. Where there are spikes, a long step could cross the valley before one."""
        inside = self.inside[lanes]
        stride = np.minimum(
            inside + np.maximum(self.profile.spread[lanes], inside / 2), (inside + self.astray[lanes]) / 2
        )
        return np.where(self.wary[lanes], stride, np.inf)

    def _strayed(self, lanes: Lanes, solution: PenalizedMaximum) -> np.ndarray:
        """Whether the profile has risen again, on its way to a spike or to another mode.

        A quantity of the whole law may pass through another mode, but not through one above the fit's.
        """
        before = self.lowest if isinstance(self.profile.quantity, Parameters) else self.profile.top
        return self.wary[lanes] & (solution.loglik > before[lanes] + RISE)

    def _turn_back(self, lanes: Lanes, distance: Scalars) -> None:
        """To look for the bound in the valley between. If it is not there, the mode has none on that side."""
        self.astray[lanes] = np.minimum(self.astray[lanes], np.fmax(distance, self.inside[lanes]))
        self.wanted[lanes] = np.maximum(self._stride(lanes), 1e-300)
        self.start.put(lanes, self.last_inside.take(lanes))

    def _penalty(self, lanes: Lanes) -> Penalty:
        wanted, threshold, effort = self.wanted[lanes], self.threshold[lanes], self.effort[lanes]
        stiffness = STIFFNESS * effort * (threshold / wanted) ** 2
        # A penalty stops short of its target by the multiplier over the stiffness, so it aims past by that much.
        lead = np.minimum(self.multiplier[lanes] / stiffness, wanted / 3) + 0.05 * wanted * (wanted == self.room[lanes])
        target = self.centre[lanes] + self.direction[lanes] * (wanted + lead)
        return Penalty(target, stiffness, effort * np.maximum(threshold**2 / wanted, self.multiplier[lanes]))

    def _round(self, lanes: Lanes) -> None:
        def will_do(some: Lanes, point: Point, steps: int) -> np.ndarray:
            """Any point well inside shows that the limit lies beyond it, and flat ridges take many steps."""
            own = lanes[some]
            gained = self.direction[own] * (point.position - self.centre[own]) - self.inside[own]
            far = gained > (0.8 if steps < CREEPING else 0.0) * (self.wanted[own] - self.inside[own])
            return far & (self.profile.root(own, point) < 0.7 * self.threshold[own])

        solution = self.profile.visit(lanes, self.start.take(lanes), self._penalty(lanes), will_do=will_do)
        if (strayed := self._strayed(lanes, solution)).any():
            self._turn_back(lanes[strayed], (self.direction[lanes] * (solution.position - self.centre[lanes]))[strayed])
            lanes, point = lanes[~strayed], solution.point.take(~strayed)
            solution = PenalizedMaximum(point, *(each[~strayed] for each in solution[1:]))
        threshold = self.threshold[lanes]
        distance, multiplier = self.direction[lanes] * np.array(
            [solution.position - self.centre[lanes], solution.multiplier]
        )
        root, inside, outside = self.profile.root(lanes, solution), self.inside[lanes], self.outside[lanes]

        within = root < threshold
        stuck = within & ~(distance - inside > 1e-3 * (self.wanted[lanes] - inside))
        # Where the profile is convex, a soft penalty slips past its target, and cannot come back from there.
        slipped = ~within & (self.wanted[lanes] < 0.99 * outside) & (distance > outside - 1e-3 * (outside - inside))
        inside = np.where(within, np.fmax(distance, inside), inside)
        # A point that seemed outside, but is inside when reached from nearer by, had been found on a lower ridge.
        refuted = within & (inside > 0.97 * outside) & (root < 0.9 * threshold)
        outside = np.select([refuted, within], [np.inf, outside], np.fmin(distance, outside))
        newton, furthest = distance + (threshold - root) * root / multiplier, 3 * np.maximum(inside, self.wanted[lanes])
        sound = (newton >= inside) & (newton <= outside) & (newton < furthest) & ~stuck & ~slipped
        sound &= root > 0.02 * threshold  # where the profile is level, Newton's step is 0 over 0

        at_the_end = within & (
            self.room[lanes] - distance < np.where(self.bounded[lanes], 1e-7, 0.02 * self.room[lanes])
        )
        # Along a ridge on which another parameter has run off, a profile that no longer falls never will.
        run_off = np.abs(solution.point.x - self.profile.origin.x[lanes])[:, ~self.profile.batch.problem.space.bounded]
        level = (distance > self.inside[lanes]) & (solution.loglik >= self.start.loglik[lanes])
        at_the_end |= within & level & np.any(run_off > FAR, axis=1)
        endings: dict[str, tuple[np.ndarray, np.ndarray | float]] = {
            "the range ends first": (at_the_end, np.inf),
            "Newton's step is exact": (sound & (np.abs(root - threshold) < 2e-3), newton),
            "the bracket has closed": (inside > (1 - 1e-4) * outside, outside),
            "the quantity goes no further": (stuck & (self.effort[lanes] >= MOST_EFFORT), inside),
        }
        self.answer[lanes] = np.select(
            [each[0] for each in endings.values()], [each[1] for each in endings.values()], np.nan
        )

        safe = np.where(np.isfinite(outside), (inside + outside) / 2, furthest)
        safe = np.where(within & (newton > 1.2 * outside), outside, safe)
        wanted = np.where(stuck, self.wanted[lanes], np.where(sound, newton, safe))
        self.wanted[lanes] = np.clip(wanted, 1e-300, self.room[lanes])
        effort = np.where(stuck | slipped, 100, 1 / 3) * self.effort[lanes]  # a steep profile will need it again
        self.effort[lanes] = np.clip(effort, 1, MOST_EFFORT)
        self.inside[lanes], self.outside[lanes], self.multiplier[lanes] = (
            inside,
            outside,
            np.where(stuck | slipped, 0, np.fmax(multiplier, 0)),
        )
        self.wanted[lanes] = np.minimum(self.wanted[lanes], self._stride(lanes))
        onward = within | (sound & (root < 1.3 * threshold))  # from far outside, the way back may end on another ridge
        self.start.put(lanes[onward], solution.point.take(onward))
        exact = within & np.isfinite(multiplier)
        self.lowest[lanes[exact]] = np.minimum(self.lowest[lanes], solution.loglik)[exact]
        self.last_inside.put(lanes[within], solution.point.take(within))
        self.start.put(lanes[slipped], self.last_inside.take(lanes[slipped]))

    def _ran_off(self, lanes: Lanes) -> np.ndarray:
        """A component that has become a spike, or has vanished, meets only the limits of arithmetic."""
        profile, x = self.profile, self.last_inside.x[lanes]
        sharp = program(_runs_away, profile.batch.problem.generic, brief=True)
        vanished = np.abs(x - profile.origin.x[lanes]).max(axis=1) > FAR
        return vanished | map_lanes(sharp, np.column_stack([x, profile.values[profile.group[lanes]]]))

    @np.errstate(all="ignore")
    def positions(self) -> Scalars:
        for _ in range(ROUNDS):
            if len(lanes := np.flatnonzero(np.isnan(self.answer))):
                self._round(lanes)
                ended = np.isfinite(self.astray) & (self.astray - self.inside < self.profile.spread / 10)
                self.answer[ended & np.isnan(self.answer)] = np.inf
        # Where the profile jumps between two local maxima, the far side of the jump is the safe answer.
        found = np.where(np.isnan(self.answer), self.outside, self.answer)
        if len(far := np.flatnonzero(self.wary & (found > SUSPECT) & np.isfinite(found))):
            found[far[self._ran_off(far)]] = np.inf
        return self.centre + self.direction * found


def _runs_away(problem: Problem, _: None, __: None, lane: Array) -> Array:
    return problem.model(lane[: problem.space.size], lane[problem.space.size :]).maxima().runaway(problem.space)


def _limits_batch(quantity: Quantity, arguments: Arguments, batch: Batch, inputs: Arrays) -> Arrays:
    thresholds, limits = inputs["thresholds"], np.full(inputs["thresholds"].shape, np.nan)
    if (which := np.isfinite(thresholds) & np.isfinite(inputs["loglik"])[:, None, None]).any():
        profile = ProfileLikelihood(batch, inputs, quantity, arguments, which)
        direction = np.copysign(1.0, thresholds[which]) * (2 * profile.index[2] - 1)
        limits[which] = LikelihoodRatioLimits(
            profile, direction, np.maximum(np.abs(thresholds[which]), 1e-3)
        ).positions()
    return {"limits": limits}


def _on_converged(fitted: Fitted, task: functools.partial, lanes: int, **inputs: np.ndarray) -> Arrays:
    fitted = fitted if task.args[0].portable else fitted.here()
    loglik = np.where(fitted.converged, fitted.arrays["loglik"], np.nan)
    return fitted.map_derivatives(task, lanes, loglik=loglik, **inputs)


def _by_factor(find: Callable, fitted: Fitted, arguments: Arguments, wanted: np.ndarray) -> np.ndarray:
    """Where the likelihood is a product, a parameter's profile is that in its own factor."""
    entries, found = arguments.astype(int), np.full(wanted.shape, np.nan)
    for number, factor in enumerate(fitted.factors()):
        place, owner = np.divmod(entries, fitted.values.shape[1] // factor.values.shape[1])
        if (own := owner == number).any():
            found[:, own] = find(factor, Parameters(), place[own].astype(arguments.dtype), wanted[:, own])
    found[np.isnan(fitted.values[:, entries]) | ~fitted.converged[:, None]] = np.nan
    return found


def profile_limits(
    fitted: Fitted, quantity: Quantity, arguments: Arguments, thresholds: Float[np.ndarray, "groups arguments 2"]
) -> Float[np.ndarray, "groups arguments 2"]:
    """The positions below and above the estimate at which the root reaches `thresholds`, or the range ends."""
    if isinstance(quantity, Parameters) and fitted.separates:
        return _by_factor(profile_limits, fitted, arguments, thresholds)
    endless = np.zeros(thresholds.shape, bool)
    if isinstance(quantity, Parameters) and fitted.model.describe().rests_on:
        endless = roots_at_the_ends(fitted)[:, arguments.astype(int)] < thresholds
    task = functools.partial(_limits_batch, quantity, arguments)
    found = _on_converged(fitted, task, -(-len(arguments) // 2), thresholds=np.where(endless, np.nan, thresholds))
    return np.where(endless, [-np.inf, np.inf], found["limits"])


@np.errstate(all="ignore")
def _roots_batch(quantity: Quantity, arguments: Arguments, batch: Batch, inputs: Arrays) -> Arrays:
    roots = np.full(inputs["targets"].shape, np.nan)
    if not (which := np.isfinite(inputs["targets"]) & np.isfinite(inputs["loglik"])[:, None]).any():
        return {"roots": roots}
    profile, target = ProfileLikelihood(batch, inputs, quantity, arguments, which), inputs["targets"][which]
    lanes, point, away = np.arange(len(target)), profile.origin, target - profile.origin.position
    reach = np.maximum(np.abs(away) / 3, np.minimum(profile.spread, 2 * np.abs(away)) + 1e-12)
    stiffness, multiplier = STIFFNESS / reach**2, away / reach**2
    for _ in range(2):  # the second penalty makes up for what the first fell short
        penalty = Penalty(target + multiplier / stiffness, stiffness, np.abs(multiplier) + 1e-300)
        point, _, _, multiplier = solution = profile.visit(lanes, point, penalty, tol=3e-3)
    fall = profile.top - solution.loglik + multiplier * (target - solution.position)
    roots[which] = -np.sign(away) * np.sqrt(2 * np.maximum(fall, 0.0))
    return {"roots": roots}


def signed_roots(
    fitted: Fitted, quantity: Quantity, arguments: Arguments, targets: Float[np.ndarray, "groups arguments"]
) -> Float[np.ndarray, "groups arguments"]:
    """The likelihood ratio's root at these positions: positive where the estimate lies above them."""
    if isinstance(quantity, Parameters) and fitted.separates:
        return _by_factor(signed_roots, fitted, arguments, targets)
    return _on_converged(fitted, functools.partial(_roots_batch, quantity, arguments), 1, targets=targets)["roots"]


def _curve_batch(quantity: Quantity, arguments: Arguments, batch: Batch, inputs: Arrays) -> Arrays:
    targets = inputs["targets"][0]
    profile = ProfileLikelihood(batch, inputs, quantity, arguments, np.ones((1, 1, len(targets)), bool))
    stiffness = np.full(len(targets), STIFFNESS * (40 / (np.ptp(targets) or 40 * profile.spread[0])) ** 2)
    solution = profile.visit(np.arange(len(targets)), profile.origin, Penalty(targets, stiffness, stiffness**0.5), 1e-8)
    return {"position": solution.position[None], "loglik": solution.loglik[None]}


def profile_curve(
    fitted: Fitted, quantity: Quantity, argument: Int[np.ndarray, "1"], targets: Float[np.ndarray, "points"]
) -> tuple[Float[np.ndarray, "points"], Float[np.ndarray, "points"]]:
    """For one group: positions on the profile near these, and the log-likelihood at each."""
    found = _on_converged(fitted, functools.partial(_curve_batch, quantity, argument), 1, targets=targets[None])
    return found["position"][0], found["loglik"][0]
