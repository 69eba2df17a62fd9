"""Partial pooling: the fleet's law by maximum marginal likelihood, and each group's draws under its errors."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from ..data import Data
from ..data.groups import Groups
from ..data.table import Index
from ..errors import InputError, check_limit
from ..fitting.fleet import fit_groups
from ..fitting.problem import Problem, Settings
from ..models.base.model import Model
from ..runtime.jobs import Arrays, Resources
from ..runtime.paths import CPU
from ..solvers.ascent import ascend
from ..solvers.driver import CONVERGED, MAX_STEPS, NON_FINITE, UNBOUNDED
from . import importance
from .coordinates import decoded, measured
from .importance import Proposal
from .likelihoods import Likelihoods
from .marginal_likelihood import Expansion, Fleets, MarginalLikelihood
from .roles import Role, roles_of

FLEETS, PROPOSALS, KEPT = 500, 16, 4  # draws of the fleet's law; and under each, points tried and kept for a group
FIRST_SPREAD, EDGE = 0.5, 12.0  # the second is a logit past which a chance is on its boundary
# Standard errors of a mean, and of the log of a spread, up to which the fleet's posterior is normal.
CLEAR_MEAN, CLEAR_SPREAD = 0.25, 0.15
OF_MEAN, OF_SPREAD = 5.0, 2.0  # the scales of their weak priors


class Population(NamedTuple):
    """The law of a fleet's groups. Its points are those of `marginal_likelihood`."""

    pooled: tuple[int, ...]  # coordinates
    estimate: Float[np.ndarray, "free+pooled"]
    draws: Fleets
    ess: float  # of those
    groups: int
    gain: float  # in log-likelihood, over one fit for all


def pooled_coordinates(model: Model, roles: list[Role], pool: str | Sequence[str]) -> tuple[int, ...]:
    names = [pool] if isinstance(pool, str) else list(pool) if isinstance(pool, list | tuple) else []
    known = list(dict.fromkeys(each for role in roles for each in (role.slot.name, role.label)))
    for name in names or [pool]:
        if name not in known:
            raise InputError(
                f"pool must name parameters that {model.name} estimates ({', '.join(known[:12])}), not {name!r}"
            )
    found = tuple(n for n, role in enumerate(roles) if role.slot.name in names or role.label in names)
    check_limit("pooled parameters", len(found), "Pool those that differ most.")
    return found


class _Pooling:
    """Of the `groups` whose data are possible under the model."""

    def __init__(self, marginal: MarginalLikelihood, groups: Index, unit: np.ndarray, seed: int) -> None:
        self.marginal, self.groups, self.size, self.space = marginal, groups, marginal.size, marginal.problem.space
        self.unit, self.generator = np.append(unit, unit[marginal.pooled]), np.random.default_rng(seed)

    def derivatives(self, fleet: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Here a fleet's point is in its `unit`."""
        logliks, _, gradient, hessian = self.marginal.expectations(self.groups, fleet * self.unit)
        return logliks.sum(), gradient * self.unit, hessian * np.outer(self.unit, self.unit)

    def maximum(self, lumped: np.ndarray, settings: Settings) -> tuple[np.ndarray, int]:
        """The fleet's point, and its status."""
        count, bounded = len(self.marginal.pooled), np.append(self.space.bounded, [False] * len(self.marginal.pooled))
        alike = np.append(lumped, np.zeros(count)) / self.unit
        start = np.append(np.where(self.space.bounded, lumped.clip(-3, 3), alike[: self.size]), [FIRST_SPREAD] * count)
        found = ascend(
            lambda _, x: tuple(np.array(each)[None] for each in self.derivatives(x[0])),  # type: ignore[arg-type, return-value]
            start[None],
            max(settings.tol, 1e-7),
            min(settings.max_steps, 200),
            2.0,
        )
        fleet, status, step = found.x[0], int(found.status[0]), np.abs(found.step[0])
        if status == MAX_STEPS and step.max() < 1e-6:  # the quadrature's own error is all that is left
            _, gradient, hessian = self.derivatives(fleet)
            status = CONVERGED if abs(gradient @ np.linalg.pinv(hessian) @ gradient) < 0.02 else status
        if status == CONVERGED and (np.any(step[~bounded] > 0.1) or fleet[self.size :].max() > 30):
            status = UNBOUNDED
        if status <= MAX_STEPS and self.derivatives(alike)[0] > found.value[0] - 1e-6:
            return alike * self.unit, CONVERGED
        spread = np.abs(fleet[self.size :])
        return np.append(fleet[: self.size], np.where(spread < 1e-3, 0.0, spread)) * self.unit, status

    def _log_prior(self, points: np.ndarray, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With its gradient and the diagonal of its Hessian, at points whose spreads are logarithms.

        Chances are uniform, other means all but flat, and spreads half-normal.
        """
        mean, log_spread = points[..., : self.size], points[..., self.size :]
        away, chance = (mean - estimate[: self.size]) / OF_MEAN, special.expit(mean)
        logistic = special.log_expit(mean) + special.log_expit(-mean), 1 - 2 * chance, -2 * chance * (1 - chance)
        of_mean = np.where(self.space.bounded, logistic, [-(away**2) / 2, -away / OF_MEAN, 0 * away - OF_MEAN**-2])
        ratio = np.exp(2 * log_spread) / (OF_SPREAD * np.maximum(estimate[self.size :], 1)) ** 2
        value, gradient, curvature = np.concatenate([of_mean, [log_spread - ratio / 2, 1 - ratio, -2 * ratio]], axis=-1)
        return value.sum(axis=-1), gradient, curvature

    def _fleets(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([points[..., : self.size], np.exp(points[..., self.size :])], axis=-1)

    def fleet_draws(self, estimate: np.ndarray) -> tuple[Fleets, float, Expansion, bool]:
        """From its posterior; their effective number; the likelihoods near them; and whether they lie far apart."""
        estimate, logged = estimate / self.unit, np.arange(len(estimate)) >= self.size

        def derivatives(_: Index, points: np.ndarray) -> tuple:
            fleet, prior = self._fleets(points[0]), self._log_prior(points[0], estimate)
            (value, gradient, hessian), slope = self.derivatives(fleet), np.where(logged, fleet, 1.0)
            hessian = hessian * np.outer(slope, slope) + np.diag(logged * gradient * slope + prior[2])
            return tuple(np.array(each)[None] for each in (value + prior[0], gradient * slope + prior[1], hessian))

        start = np.where(logged, np.log(np.maximum(estimate, 0.1)), estimate)
        start[: self.size] = np.where(self.space.bounded, start[: self.size].clip(-3, 3), start[: self.size])
        mode = ascend(derivatives, start[None], 1e-3, 50, 2.0)
        laplace, near = (
            Proposal.laplace(mode.x, mode.hessian, OF_MEAN),
            self.marginal.expansion(self.groups, self._fleets(mode.x[0]) * self.unit),
        )
        if np.all(np.linalg.norm(laplace.root[0], axis=1) <= np.where(logged, CLEAR_SPREAD, CLEAR_MEAN)):
            points = laplace.points(special.ndtri(importance.sobol(FLEETS, len(estimate), self.generator)))[0]
            return self._fleets(points) * self.unit, FLEETS, near, False

        def target(_: Index, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            fleets = self._fleets(points[0].clip(None, np.where(logged, 5.0, np.inf))) * self.unit
            return (self.marginal.rough(self.groups, near, fleets) + self._log_prior(points[0], estimate)[0])[
                None
            ], fleets[None]

        found = importance.resample(target, laplace, FLEETS, 1, self.generator, defended=False)
        return found.kept[0], float(found.ess[0]), near, True

    def group_draws(self, some: Index, near: Expansion, fleets: Fleets, far: bool, standard: np.ndarray) -> np.ndarray:
        """The coordinates of `some` of the groups: `KEPT` for each of the `fleets`, by importance resampling."""
        about = self.marginal.conditionals(self.groups[some], Expansion(*(each[some] for each in near)), fleets, far)
        effects = about.points(standard)
        logs = self.marginal.log_joint(self.groups[some], fleets, effects) - importance.log_student(standard)
        drawn = importance.systematic(importance.normalised(logs), KEPT, self.generator)[0]
        x = self.marginal.coordinates(fleets, np.take_along_axis(effects, drawn[..., None], axis=2))
        return x.reshape(len(some), -1, self.size)


def new_group(population: Population, size: int) -> Float[np.ndarray, "draws free"]:
    """The coordinates of a group of which nothing is known."""
    fleets = population.draws.repeat(KEPT, axis=0)
    effects = special.ndtri(importance.sobol(len(fleets), len(population.pooled), np.random.default_rng(0)))
    fleets[:, list(population.pooled)] += fleets[:, size:] * effects
    return fleets[:, :size]


def on_edges(problem: Problem, x: np.ndarray) -> np.ndarray:
    """A logit that has run far out stands for a chance of 0 or 1."""
    return np.where(problem.space.bounded & ~problem.space.half_open & (np.abs(x) > EDGE), np.inf * np.sign(x), x)


def _lumped(
    model: Model, data: Data, groups: Groups, usable: Index, settings: Settings, resources: Resources
) -> Arrays:
    data = data if len(usable) == groups.size else data.take(groups.members(usable))
    return fit_groups(model, data, Groups.of_size(data.size), settings, dataclasses.replace(resources, progress=None))[
        1
    ]


@jax.enable_x64(True)
def pool_groups(
    model: Model, data: Data, groups: Groups, pool: str | Sequence[str], settings: Settings, resources: Resources
) -> tuple[Population, Arrays]:
    """The fleet's law; and as `fit_groups`, with each group's marginal log-likelihood, and its "draws"."""
    model.require_smooth()
    problem, (roles, _), count = Problem.of(model).with_logits(), roles_of(model), groups.size
    pooled, tell = pooled_coordinates(model, roles, pool), resources.progress or (lambda *_: None)
    check_limit("numbers in the draws", count * FLEETS * KEPT * problem.space.entries, "Pool fewer groups.")
    tell(0, count)
    likelihoods, given = (
        Likelihoods(Problem.of(model), data, groups, resources),
        np.tile(problem.given(model), (count, 1)),
    )
    marginal, (tally, starts) = (
        MarginalLikelihood(likelihoods, problem, given, pooled),
        likelihoods.starts(given, Settings()),
    )
    usable = marginal.possible(measured(problem, (), starts, given[:, :0])[0][:, 0])
    arrays: Arrays = {
        "values": np.where(problem.space.estimated, np.nan, given),
        "draws": np.full((count, FLEETS * KEPT, problem.space.entries), np.nan),
        "loglik": np.full(count, np.nan),
        "status": np.full(count, NON_FINITE, np.int8),
        "steps": np.zeros(count),
        "path": np.full(count, CPU, np.int8),
        **{name: np.asarray(tally.sums[name], float) for name in ("failures", "observations")},
    }
    nothing = np.full((FLEETS, problem.space.size + len(pooled)), np.nan)
    population = Population(pooled, nothing[0], nothing, 0.0, len(usable), np.nan)
    if len(usable) < 2:
        return population, arrays
    lumped = _lumped(model, data, groups, usable, settings, resources)
    arrays["status"][usable] = lumped["status"][0]
    if lumped["status"][0] != CONVERGED:
        return population, arrays
    x = measured(problem, (), lumped["values"][None], given[:1, :0])[0][0, 0]
    x = np.where(problem.space.bounded, np.nan_to_num(x).clip(-2 * EDGE, 2 * EDGE), np.nan_to_num(x, neginf=-50))
    unit = np.array([abs(each) if role.power and each else 1.0 for role, each in zip(roles, x, strict=True)])
    pooling = _Pooling(marginal, usable, unit, settings.seed)
    estimate, arrays["status"][usable] = pooling.maximum(x, settings)
    if arrays["status"][usable[0]] != CONVERGED:
        return population, arrays
    arrays["loglik"][usable], means, *_ = marginal.expectations(usable, estimate)
    unknown = np.isnan(lumped["values"][0])  # such as the effect of PMs, in a log without any
    arrays["values"][usable] = np.where(
        unknown, np.nan, decoded(problem, on_edges(problem, means)[:, None], given[usable])[:, 0]
    )

    fleets, ess, near, far = pooling.fleet_draws(estimate)
    uniform = importance.sobol(FLEETS * PROPOSALS, len(pooled) + 1, pooling.generator).reshape(FLEETS, PROPOSALS, -1)
    standard = importance.student_points(np.take_along_axis(uniform, np.argsort(uniform[..., :1], axis=1), axis=1))
    for some in marginal.pieces(np.arange(len(usable)), FLEETS * PROPOSALS):
        draws = decoded(problem, pooling.group_draws(some, near, fleets, far, standard), given[usable[some]])
        arrays["draws"][usable[some]] = np.where(unknown, np.nan, draws)
        tell(count - len(usable) + int(some[-1]) + 1, count)
    gain = max(float(arrays["loglik"][usable].sum() - lumped["loglik"][0]), 0.0)
    return Population(pooled, estimate, fleets, ess, len(usable), gain), arrays
