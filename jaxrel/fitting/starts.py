"""Multistart optimisation. By default the first few starts settle a group if they agree; if not, the rest race."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..data.table import Index
from ..models.base.sample import Tally
from ..solvers.driver import CONVERGED, MAX_STEPS, PASSED_ON, TOO_LITTLE_DATA, Solver
from ..solvers.em import AcceleratedEM
from .batch import LOGLIK, STATUS, STEPS, Batch
from .problem import Settings

States = Float[np.ndarray, "groups starts 3+free"]
SKIPPED = TOO_LITTLE_DATA + 16  # ranks below every status, for a start that was not finished
AGREEING, ALIKE = 3, 0.01  # so many starts must end this near the best
LATE = 50  # steps; more than EM takes where it only starts Newton's method
FAR_BELOW = 3.0  # a start on which EM has settled so far below another is not polished
FIRST_CHECK = 14  # the steps after which a start that is that near may stop
LATER_CHECKS = (25, 39)  # where EM goes all the way, the last digits take most of its steps
AMPLE = 12  # failures per parameter. With fewer, a likelihood often has maxima that few starts find.
FLAT = 8.0  # a likelihood that gains less than this over a constant rate has such maxima too
RIVAL, NARROW = 0.02, 0.15  # per failure: how far below the highest a screened start, and the second, is still run
RACE_STEPS = 22  # the steps, for every five parameters, after which the lower half of the racing starts is dropped


class Starts:
    def __init__(
        self, batch: Batch, settings: Settings, states: States, given: Float[np.ndarray, "groups entries"]
    ) -> None:
        self.batch, self.settings, self.states, self.given = batch, settings, states, given
        self.solvers = batch.solvers(settings.method)

    def optimize(
        self,
        chosen: Bool[np.ndarray, "groups starts"],
        steps: int | None = None,
        solvers: list[Solver] | None = None,
    ) -> None:
        """To convergence; or only until the step count is `steps`, ready to go on."""
        chosen = chosen & (self.states[..., STATUS] == PASSED_ON)
        if not len(groups := np.nonzero(chosen)[0]):
            return
        limit, solvers = (
            (self.settings.max_steps, solvers or self.solvers) if steps is None else (steps, self.solvers[:1])
        )
        ended = self.batch.solve(solvers, groups, self.states[chosen], self.given[groups], self.settings.tol, limit)
        if steps is not None:
            ended[ended[:, STATUS] == MAX_STEPS, STATUS] = PASSED_ON
        self.states[chosen] = ended

    def _finish(self, chosen: Bool[np.ndarray, "groups starts"]) -> None:
        """As `optimize`; but a start that the first solver gave up on, late and below a finished one, is dropped."""
        self.optimize(chosen, self.settings.max_steps)
        status, steps = self.states[..., STATUS], self.states[..., STEPS]
        best = self._logliks(status == CONVERGED).max(axis=1, keepdims=True)
        beaten = chosen & (status == PASSED_ON) & (steps > LATE) & (self._logliks(chosen) < best + 1e-4)
        if isinstance(first := self.solvers[0], AcceleratedEM) and not first.final:
            logliks = self._logliks(chosen)
            beaten |= np.isfinite(logliks) & (logliks < best - FAR_BELOW) & (steps < first.budget)
        self._count_as_finished(chosen, best, 1e-9)
        status[beaten & (status == PASSED_ON)] = SKIPPED
        status[chosen & (status == PASSED_ON) & (steps >= self.settings.max_steps)] = MAX_STEPS
        self.optimize(chosen, solvers=self.solvers[1:])

    def _confirm(self, chosen: Bool[np.ndarray, "groups starts"]) -> None:
        """The highest start runs to convergence. The others only have to be heading for its maximum."""
        self.optimize(chosen, FIRST_CHECK)
        leader = np.arange(chosen.shape[1]) == np.argmax(self._logliks(chosen), axis=1, keepdims=True)
        self._finish(leader)
        logliks, status = self._logliks(chosen), self.states[..., STATUS]
        top = np.where(status[leader] == CONVERGED, logliks[leader], np.inf)[:, None]
        self._count_as_finished(chosen, top, ALIKE)
        em_is_final = isinstance(first := self.solvers[0], AcceleratedEM) and first.final
        for steps in LATER_CHECKS if em_is_final and self.settings.max_steps > LATER_CHECKS[-1] else ():
            self.optimize(chosen, steps)
            self._count_as_finished(chosen, top, ALIKE)
        self._finish(chosen)

    def _count_as_finished(self, chosen: np.ndarray, top: Float[np.ndarray, "groups 1"], within: float) -> None:
        """Starts this near a maximum agree with it. They are kept just below, so that it is the one reported."""
        logliks, status = self._logliks(chosen), self.states[..., STATUS]
        near = (logliks > top - within) & (logliks < top + 1e-9) & (status == PASSED_ON)
        status[near], self.states[..., LOGLIK][near] = CONVERGED, np.minimum(logliks, top - 2e-7)[near]

    def _logliks(self, chosen: Bool[np.ndarray, "groups starts"]) -> Float[np.ndarray, "groups starts"]:
        alive = chosen & np.isin(self.states[..., STATUS], (CONVERGED, MAX_STEPS, PASSED_ON))
        return np.where(alive, np.nan_to_num(self.states[..., LOGLIK], nan=-np.inf, neginf=-np.inf), -np.inf)

    @np.errstate(all="ignore")
    def _flat_and_scant(self, logliks: np.ndarray, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        failures = np.asarray(tally.sums["failures"])
        flat = logliks.max(axis=1) - failures * (np.log(failures / tally.sums["exposure"]) - 1) < FLAT
        return flat, failures < AMPLE * self.batch.problem.space.size

    def _verdict(
        self, first: np.ndarray, tally: Tally
    ) -> tuple[Bool[np.ndarray, "groups"], Bool[np.ndarray, "groups"]]:
        """Which groups need the other starts, and in which those may race."""
        logliks = self._logliks(first)
        near = (logliks > logliks.max(axis=1, keepdims=True) - ALIKE) & (self.states[..., STATUS] == CONVERGED)
        flat, scant = self._flat_and_scant(logliks, tally)
        # On a long history with a flat likelihood, the first steps say little of where a start will end.
        return (near.sum(axis=1) < AGREEING) | flat | scant, scant | ~flat

    def _optimize_the_highest(
        self, tally: Tally, logliks: Float[np.ndarray, "groups starts"]
    ) -> Bool[np.ndarray, "groups"]:
        """Where a model has screened its starts. Returns the groups that this settles."""
        failures, second = tally.sums["failures"][:, None], np.arange(logliks.shape[1]) == 1
        second &= self.batch.problem.maxima.has_second_start
        known = np.isfinite(logliks).all(axis=1, keepdims=True)
        # The second start may stand on its maximum, while the others are only somewhere near theirs.
        chosen = known & (
            logliks >= logliks[:, ~second].max(axis=1, keepdims=True) - failures * np.where(second, NARROW, RIVAL)
        )
        self.optimize(chosen)
        reached, status = self._logliks(chosen), self.states[..., STATUS]
        agreed = np.all(
            ~chosen | second | ((reached > reached.max(axis=1, keepdims=True) - ALIKE) & (status == CONVERGED)), axis=1
        )
        return known[:, 0] & agreed & ~np.logical_or(*self._flat_and_scant(reached, tally))

    def run(
        self,
        tally: Tally,
        logliks: Float[np.ndarray, "groups starts"],
        on_a_spike: Callable[[Index, Index], np.ndarray] | None,
    ) -> None:
        """`on_a_spike` tells which of these groups' starts ended on a spike, for a model that has any."""
        shape, count = self.states.shape[:2], AGREEING + self.batch.problem.maxima.has_second_start
        race_steps = RACE_STEPS * max(self.batch.problem.space.size, 5) // 5
        if not self.settings.adaptive or shape[1] <= count + 1 or self.settings.max_steps <= race_steps:
            return self.optimize(np.ones(shape, bool))
        if on_a_spike is None and np.isfinite(logliks).any():
            status, settled = self.states[..., STATUS], self._optimize_the_highest(tally, logliks)
            status[settled[:, None] & (status == PASSED_ON)] = SKIPPED
        first = np.broadcast_to(np.arange(shape[1]) < count, shape)
        (self._confirm if on_a_spike is None else self.optimize)(first)
        unsettled, may_race = self._verdict(first, tally)
        if on_a_spike is not None:  # a start on its way up a spike would win any race
            unsettled, may_race = (
                unsettled | on_a_spike(*np.nonzero(first)).reshape(-1, count).any(axis=1),
                np.zeros(shape[0], bool),
            )
        others = ~first & unsettled[:, None]
        if shape[1] > 12:
            self.optimize(racing := others & may_race[:, None], race_steps)
            places = np.argsort(np.argsort(-self._logliks(racing), axis=1, kind="stable"), axis=1)
            others &= ~racing | (places < (shape[1] - count) // 2)
        (self._finish if on_a_spike is None else self.optimize)(others)
        self.states[..., STATUS] = np.where(self.states[..., STATUS] == PASSED_ON, SKIPPED, self.states[..., STATUS])
        return None
