"""Multistart optimisation. By default the first few starts settle a group if they agree; if not, the rest race.

The rules are a list of stages, on NumPy or JAX arrays whose last axis is the starts. `fit` follows it on the host, and
`estimate` inside a trace.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..data.table import library_of
from ..models.base.sample import Tally
from ..solvers.driver import CONVERGED, MAX_STEPS, PASSED_ON, TOO_LITTLE_DATA, Solver
from ..solvers.em import AcceleratedEM
from .problem import Problem, Settings

Either = Any  # NumPy's array or JAX's, and the same throughout a race
Flags = Bool[Either, "*groups starts"]
Logliks = Float[Either, "*groups starts"]
SKIPPED = TOO_LITTLE_DATA + 16  # ranks below every status, for a start that was not finished
AGREEING, ALIKE = 3, 0.01  # so many starts must end this near the best
JURY, QUORUM, MANY_STARTS = 12, 11, 36  # of so many starts, a jury goes next; a quorum settles even scant data
LATE = 50  # steps; more than EM takes where it only starts Newton's method
FAR_BELOW = 3.0  # a start on which EM has settled so far below another is not polished
FIRST_CHECK = 14  # the steps after which a start that is that near may stop
LATER_CHECKS = (25, 39)  # where EM goes all the way, the last digits take most of its steps
AMPLE = 12  # failures per parameter. With fewer, a likelihood often has maxima that few starts find.
FLAT = 8.0  # a likelihood that gains less than this over a constant rate has such maxima too
RIVAL, NARROW = 0.02, 0.15  # per failure: how far below the highest a screened start, and the second, is still run
SPRINT, BEHIND, SAME_HILL = 4, 0.04, 0.2  # steps; log-likelihood per failure; and distance in every coordinate
RACE_STEPS = 22  # the steps, for every five parameters, after which the lower half of the racing starts is dropped


class Race(NamedTuple):
    status: Int[Either, "*groups starts"]
    steps: Int[Either, "*groups starts"]
    loglik: Logliks
    x: Float[Either, "*groups starts free"]
    chosen: Flags  # for the next run
    waiting: Flags  # for a later one
    top: Float[Either, "*groups 1"]  # the maximum that the leader reached

    @classmethod
    def of(cls, status: Int[Either, "*groups"], x: Float[Either, "*groups starts free"]) -> "Race":
        xp = library_of(x)
        zeros = xp.zeros(x.shape[:-1], x.dtype)
        return cls(
            status[..., None] + zeros.astype("int32"),
            zeros.astype("int32"),
            zeros,
            x,
            zeros == 0,
            zeros > 0,
            zeros[..., :1],
        )

    def choosing(self, starts: Flags) -> "Race":
        return self._replace(chosen=library_of(self.status).broadcast_to(starts, self.status.shape))

    def ending(self, starts: Flags | bool, status: int) -> "Race":
        """Those of these starts that are unfinished get this status."""
        unfinished = starts & (self.status == PASSED_ON)
        return self._replace(status=library_of(self.status).where(unfinished, status, self.status))

    def logliks(self, starts: Flags) -> Logliks:
        """-inf for the other starts, and for those that failed."""
        alive = starts & ((self.status <= MAX_STEPS) | (self.status == PASSED_ON)) & (self.loglik > -np.inf)
        return library_of(self.status).where(alive, self.loglik, -np.inf)

    def agreeing(self, top: Float[Either, "*groups 1"], within: float) -> "Race":
        """Chosen starts this near a maximum count as finished. They are kept just below, so that it is reported."""
        xp, logliks = library_of(self.status), self.logliks(self.chosen)
        near = (logliks > top - within) & (logliks < top + 1e-9) & (self.status == PASSED_ON)
        return self.ending(near, CONVERGED)._replace(
            loglik=xp.where(near, xp.minimum(logliks, top - 2e-7), self.loglik)
        )


class Run(NamedTuple):
    """A stage in which these `solvers` work in turn on the chosen starts that are unfinished."""

    solvers: tuple[Solver, ...]
    until: int  # the step count
    pauses: bool = False  # whether a start that reaches it can go on later


Stage = Run | Callable[[Race], Race]


def _highest(logliks: Logliks) -> Float[Either, "*groups 1"]:
    return logliks.max(axis=-1, keepdims=True)


def _compare(race: Race) -> Race:
    return race.agreeing(race.top, ALIKE)


@dataclass
class Rules:
    problem: Problem
    settings: Settings
    solvers: tuple[Solver, ...]
    tally: Tally
    screened: Logliks  # about how high each start lies, or NaN
    on_a_spike: Callable[[Race], Flags] | None  # which of the chosen starts ended on one, for a model that has any

    @property
    def xp(self) -> Any:
        return library_of(self.screened)

    @property
    def first(self) -> Bool[np.ndarray, "starts"]:
        return np.arange(self.settings.starts) < AGREEING + self.problem.maxima.has_second_start

    @property
    def _jury(self) -> Bool[np.ndarray, "starts"]:
        many = self.settings.starts >= MANY_STARTS and self.on_a_spike is None
        return np.arange(self.settings.starts) < JURY if many else self.first

    def stages(self) -> list[Stage]:
        in_full = Run(self.solvers, self.settings.max_steps)
        race_steps = RACE_STEPS * max(self.problem.space.size, 5) // 5
        if not self.settings.adaptive or np.sum(~self.first) <= 1 or self.settings.max_steps <= race_steps:
            return [in_full]
        if self.problem.maxima.sprints and isinstance(self.solvers[0], AcceleratedEM):
            return self._sprint()
        stages: list[Stage] = []
        if self.on_a_spike is None and self.problem.skeleton.start_screening().available:
            stages += [self._choose_the_highest, in_full, self._settle_the_highest]
        stages += [lambda race: race.choosing(self.first), *([in_full] if self.on_a_spike else self._confirm())]
        stages += [self._choose_the_others]
        if self._jury.sum() > self.first.sum():
            stages += [self._choose_the_jury, *self._heading_for_the_top(), self._hear_the_jury]
        if self.settings.starts > 12 and self.on_a_spike is None:  # a start on its way up a spike would win any race
            stages += [self._briefly(race_steps), self._drop_the_lower_half]
        stages += [lambda race: race.choosing(race.chosen | race.waiting)]
        return [*stages, *([in_full] if self.on_a_spike else self._finish()), lambda race: race.ending(True, SKIPPED)]

    def _briefly(self, steps: int) -> Run:
        return Run(self.solvers[:1], steps, pauses=True)

    def _finish(self) -> list[Stage]:
        most = self.settings.max_steps
        return [self._briefly(most), self._drop_the_beaten, Run(self.solvers[1:] or self.solvers, most)]

    def _drop_the_beaten(self, race: Race) -> Race:
        """A start that the first solver gave up on, late and below a finished one, goes no further."""
        best, logliks = _highest(race.logliks(race.status == CONVERGED)), race.logliks(race.chosen)
        beaten = race.chosen & (race.steps > LATE) & (logliks < best + 1e-4)
        if isinstance(first := self.solvers[0], AcceleratedEM) and not first.final:
            beaten |= (logliks > -np.inf) & (logliks < best - FAR_BELOW) & (race.steps < first.budget)
        race = race.agreeing(best, 1e-9).ending(beaten, SKIPPED)
        return race.ending(race.chosen & (race.steps >= self.settings.max_steps), MAX_STEPS)

    def _choose_the_leader(self, race: Race) -> Race:
        return race.choosing(np.arange(self.settings.starts) == race.logliks(race.chosen).argmax(-1, keepdims=True))

    def _note_the_top(self, race: Race) -> Race:
        top = _highest(race.logliks(race.chosen & (race.status == CONVERGED)))
        return race._replace(top=self.xp.where(top > -np.inf, top, np.inf))

    def _sprint(self) -> list[Stage]:
        """All starts take a few steps of EM, and the leader runs to convergence."""

        def choose_the_rivals(race: Race) -> Race:
            """Those that are not far behind, and on another hill; or all, where the likelihood may have many."""
            xp, logliks = self.xp, race.logliks(~race.chosen)
            flat, scant = self._flat_and_scant(race.top)
            doubtful = flat | scant | (race.top == np.inf)
            summit = xp.where(race.chosen[..., None], race.x, 0.0).sum(axis=-2, keepdims=True)
            apart = ~(xp.abs(race.x - summit).max(axis=-1) < SAME_HILL) | (logliks > race.top)
            behind = (logliks > -np.inf) & (logliks < race.top - BEHIND * self.tally.sums["failures"][..., None])
            return race.choosing(doubtful | (apart & ~behind))._replace(top=xp.where(doubtful, np.inf, race.top))

        in_em, *polish = self._finish()
        leader = [self._briefly(SPRINT), self._choose_the_leader, in_em, *polish, self._note_the_top]
        return [*leader, choose_the_rivals, in_em, _compare, *polish, lambda race: race.ending(True, SKIPPED)]

    def _confirm(self) -> list[Stage]:
        """The highest of the first starts runs to convergence. The others only have to be heading for its maximum."""
        stages = [self._briefly(FIRST_CHECK), self._choose_the_leader, *self._finish(), self._note_the_top]
        return [*stages, lambda race: race.choosing(self.first), _compare, *self._heading_for_the_top()]

    def _heading_for_the_top(self) -> list[Stage]:
        stages: list[Stage] = []
        em_is_final = isinstance(first := self.solvers[0], AcceleratedEM) and first.final
        for steps in LATER_CHECKS if em_is_final and self.settings.max_steps > LATER_CHECKS[-1] else ():
            stages += [self._briefly(steps), _compare]
        return [*stages, *self._finish()]

    def _choose_the_jury(self, race: Race) -> Race:
        return race.choosing((race.chosen | race.waiting) & self._jury)

    def _hear_the_jury(self, race: Race) -> Race:
        logliks = race.logliks(self._jury)
        near = (logliks > _highest(logliks) - ALIKE) & (race.status == CONVERGED)
        settled = (near.sum(axis=-1, keepdims=True) >= QUORUM) & ~self._flat_and_scant(logliks)[0]
        others = ~self._jury & race.chosen.any(axis=-1, keepdims=True) & ~settled
        waiting = race.waiting & others
        return race._replace(chosen=others & ~waiting, waiting=waiting)

    def _flat_and_scant(self, logliks: Logliks) -> tuple[Flags, Flags]:
        failures, exposure = (self.tally.sums[name][..., None] for name in ("failures", "exposure"))
        flat = _highest(logliks) - failures * (self.xp.log(failures / exposure) - 1) < FLAT
        return flat, failures < AMPLE * self.problem.space.size

    def _choose_the_others(self, race: Race) -> Race:
        """Where the first starts leave a doubt. They race, or else wait to be run in full."""
        logliks = race.logliks(self.first)
        near = (logliks > _highest(logliks) - ALIKE) & (race.status == CONVERGED)
        flat, scant = self._flat_and_scant(logliks)
        unsettled = (near.sum(axis=-1, keepdims=True) < AGREEING) | flat | scant
        if self.on_a_spike is not None:
            unsettled |= self.on_a_spike(race).any(axis=-1, keepdims=True)
        # On a long history with a flat likelihood, the first steps say little of where a start will end.
        others, may_race = ~self.first & unsettled, scant | ~flat
        return race._replace(chosen=others & may_race, waiting=others & ~may_race)

    def _drop_the_lower_half(self, race: Race) -> Race:
        places = self.xp.argsort(self.xp.argsort(-race.logliks(race.chosen), axis=-1, stable=True), axis=-1)
        return race.choosing(race.chosen & (places < np.sum(~self._jury) // 2))

    @property
    def _second(self) -> Bool[np.ndarray, "starts"]:
        return (np.arange(self.settings.starts) == 1) & self.problem.maxima.has_second_start

    def _choose_the_highest(self, race: Race) -> Race:
        """Of screened starts. The second may stand on its maximum, while the others are only near theirs."""
        margin = self.tally.sums["failures"][..., None] * np.where(self._second, NARROW, RIVAL)
        known = self.xp.isfinite(self.screened).all(axis=-1, keepdims=True)
        return race.choosing(known & (self.screened >= _highest(self.screened[..., ~self._second]) - margin))

    def _settle_the_highest(self, race: Race) -> Race:
        reached = race.logliks(race.chosen)
        at_the_top = (reached > _highest(reached) - ALIKE) & (race.status == CONVERGED)
        agreed = (~race.chosen | self._second | at_the_top).all(axis=-1, keepdims=True)
        flat, scant = self._flat_and_scant(reached)
        return race.ending(race.chosen.any(axis=-1, keepdims=True) & agreed & ~flat & ~scant, SKIPPED)
