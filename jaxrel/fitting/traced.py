"""One group's fit inside a trace, without derivatives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ..arrays import Scalar
from ..data.table import Layout
from ..kernels import loops
from ..models.base.sample import Sample
from ..solvers.driver import CONVERGED, MAX_STEPS, PASSED_ON, UNBOUNDED, Solver, State, take_over
from ..solvers.em import AcceleratedEM
from .problem import Flat, Problem, Settings, best_start
from .repacking import solve_lanes
from .starts import SKIPPED, Flags, Race, Rules, Run, Stage


def _follow(stages: list[Stage], solvers: tuple[Solver, ...], solve: Callable[..., State], race: Race) -> Race:
    """As one loop over the runs, so that each solver is compiled once."""
    runs: list[Run] = []
    rules: list[list] = [[]]  # before each run, and after the last
    for stage in stages:
        if isinstance(stage, Run):
            runs, rules = [*runs, stage], [*rules, []]
        else:
            rules[-1].append(stage)

    def apply(some: list, race: Race) -> Race:
        onward = functools.reduce(lambda race, rule: rule(race), some, race)
        return loops.varying_with(jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), onward, race), race)

    def step(race: Race, row: tuple) -> tuple[Race, None]:
        number, until, pauses, working = row
        race = lax.switch(number, [functools.partial(apply, some) for some in rules[:-1]], race)
        for place, solver in enumerate(solvers):
            taken = race.chosen & (race.status == PASSED_ON) & working[place]
            status = jnp.where(taken, PASSED_ON, SKIPPED).astype(jnp.int32)
            states = State(status, race.steps, race.loglik, race.x, jax.vmap(solver.memory)(race.x))
            ended = solve(solver, until, jax.vmap(functools.partial(take_over, solver))(states))
            status = jnp.where(pauses & (ended.status == MAX_STEPS), PASSED_ON, ended.status)
            race = Race(jnp.where(taken, status, race.status), *ended[1:4], *race[4:])
        return race, None

    until, pauses = np.array([run.until for run in runs], np.int32), np.array([run.pauses for run in runs])
    working = np.array([[solver in run.solvers for solver in solvers] for run in runs])
    return apply(rules[-1], loops.scan(step, race, (np.arange(len(runs)), until, pauses, working))[0])


def maximize(
    problem: Problem, settings: Settings, layout: Layout, sample: Sample, given: Flat, warm: Flat | None
) -> tuple[Flat, Int[Array, ""], Scalar]:
    """The parameters, the status and the log-likelihood."""
    tally, status, points, screened = problem.begin(
        sample, given, jnp.asarray(settings.draws(problem.space.size)), warm
    )
    given, solvers = problem.leaving_out(given, tally), tuple(problem.solvers(layout, settings.method))
    spikes = problem.maxima.can_spike(problem.space)

    def conclude(x: Array, status: Array) -> tuple[Flat, Array]:
        return problem.conclude(x, status, given, tally, sample)

    def on_a_spike(race: Race) -> Flags:
        return race.chosen & (jax.vmap(conclude)(race.x, race.status)[1] == UNBOUNDED)

    def keep_the_best(race: Race) -> Race:
        """EM stops a little short of the maximum, and derivatives need it exactly, so Newton's method goes on."""
        status = jax.vmap(conclude)(race.x, race.status)[1] if spikes and settings.starts > 1 else race.status
        best = jnp.arange(settings.starts) == best_start(race.loglik, status)
        status = jnp.where(polishes & (status == CONVERGED), PASSED_ON, status)
        return race._replace(status=status, chosen=best)

    def solve(solver: Solver, until: Array, states: State) -> State:
        return solve_lanes(problem, solver, settings.tol, (sample, given, until), states)

    polishes = isinstance(solvers[0], AcceleratedEM) and solvers[0].final
    stages = Rules(problem, settings, solvers, tally, screened, on_a_spike if spikes else None).stages()
    stages += [keep_the_best, *[Run(solvers[1:], settings.max_steps)] * polishes]
    race = _follow(stages, solvers, solve, Race.of(status, points))
    best = jnp.argmax(race.chosen)
    return *conclude(race.x[best], race.status[best]), race.loglik[best]
