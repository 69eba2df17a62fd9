"""Laplace's approximation, corrected by importance sampling.

The proposal is a Student law, which short trial runs move to the target's own mean and covariance. Its points are
scrambled Sobol' points, so the error is less than that of as many independent draws.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..data.table import Index

FREEDOM, TRIAL_POINTS, MOST_TRIALS = 5.0, 512, 6
SETTLED = 0.4  # the share of a trial's points that count, at which its proposal is good enough
DEFENCE = 16  # one point in so many is drawn from the prior, so that no weight can be unbounded
Points = Float[np.ndarray, "groups points free"]
Weights = Float[np.ndarray, "groups points"]
# From some of the groups and their points, to the log density and the numbers that are wanted of each point.
Target = Callable[[Index, Points], tuple[Weights, Float[np.ndarray, "groups points kept"]]]


class Proposal(NamedTuple):
    centre: Float[np.ndarray, "groups free"]
    root: Float[np.ndarray, "groups free free"]  # of the scale matrix

    @classmethod
    def laplace(cls, mode: np.ndarray, hessian: np.ndarray, widest: float = 1.5) -> "Proposal":
        """No standard deviation exceeds `widest`, even where the density is level or curves upward."""
        curvature = -np.where(np.isfinite(hessian), hessian, 0.0)
        one = curvature.shape[-1] == 1  # LAPACK would take a microsecond for each of millions of numbers
        sizes, directions = (curvature[..., 0], np.ones(curvature.shape)) if one else np.linalg.eigh(curvature)
        return cls(mode.copy(), directions / np.sqrt(np.maximum(sizes, widest**-2))[..., None, :])

    def points(self, standard: Float[np.ndarray, "*groups points free"]) -> Points:
        one = standard.shape[-1] == 1
        return self.centre[..., None, :] + (standard * self.root if one else standard @ self.root.mT)

    @property
    def log_volume(self) -> Float[np.ndarray, "groups"]:
        return np.log(np.abs(self.root[..., 0, 0])) if self.root.shape[-1] == 1 else np.linalg.slogdet(self.root)[1]


class Resampled(NamedTuple):
    points: Float[np.ndarray, "groups draws free"]
    kept: Float[np.ndarray, "groups draws kept"]
    ess: Float[np.ndarray, "groups"]  # Kish's, of the points that were drawn, counted with their repeats
    heaviest: Float[np.ndarray, "groups"]  # the share of the draws that one point has
    proposal: Proposal


def sobol(count: int, size: int, generator: np.random.Generator) -> Float[np.ndarray, "count size"]:
    from scipy.stats import qmc

    points = qmc.Sobol(size, seed=generator).random_base2(max(count - 1, 1).bit_length())[:count]
    return points.clip(1e-12, 1 - 1e-12)


def student_points(uniform: Float[np.ndarray, "... free+1"]) -> Float[np.ndarray, "... free"]:
    if uniform.shape[-1] == 2:  # one coordinate keeps its strata
        return special.stdtrit(FREEDOM, uniform[..., :1])
    return special.ndtri(uniform[..., :-1]) * np.sqrt(FREEDOM / special.chdtri(FREEDOM, uniform[..., -1:]))


def squares(points: Float[np.ndarray, "... free"]) -> Float[np.ndarray, "..."]:
    return np.einsum("...i,...i", points, points)


def log_student(standard: Float[np.ndarray, "... free"]) -> Float[np.ndarray, "..."]:
    size = standard.shape[-1]
    constant = special.gammaln((FREEDOM + size) / 2) - special.gammaln(FREEDOM / 2) - size / 2 * np.log(FREEDOM * np.pi)
    return constant - (FREEDOM + size) / 2 * np.log1p(squares(standard) / FREEDOM)


@np.errstate(invalid="ignore")
def normalised(logs: Float[np.ndarray, "... points"]) -> Float[np.ndarray, "... points"]:
    """Weights that sum to 1. Where no point is possible, the first has them all."""
    weights = np.exp(np.fmax(logs - np.fmax.reduce(logs, axis=-1, keepdims=True), -np.inf))
    weights[..., 0] += weights.sum(axis=-1) == 0
    return weights / weights.sum(axis=-1, keepdims=True)


def systematic(
    weights: Float[np.ndarray, "... points"], count: int, generator: np.random.Generator
) -> tuple[Int[np.ndarray, "... count"], Int[np.ndarray, "... points"]]:
    """Systematic resampling: the points that are drawn, in random order; and how often each is."""
    reached = np.floor(np.cumsum(weights, axis=-1) * count + generator.random((*weights.shape[:-1], 1))).astype(int)
    reached[..., -1] = count
    repeats = np.diff(np.minimum(reached, count), prepend=0)
    drawn = np.repeat(np.broadcast_to(np.arange(weights.shape[-1]), weights.shape).reshape(-1), repeats.reshape(-1))
    return generator.permuted(drawn.reshape(*weights.shape[:-1], count), axis=-1), repeats


def _weighed(
    target: Target, groups: Index, proposal: Proposal, uniform: np.ndarray, defended: bool
) -> tuple[Points, Weights, np.ndarray]:
    """Points, their log weights, and what is kept of them."""
    standard = student_points(uniform)
    points, log_proposal = proposal.points(standard), log_student(standard) - proposal.log_volume[:, None]
    if defended:  # the last of a run of Sobol' points are as evenly spread as all of them
        guard = len(uniform) // DEFENCE
        points[:, -guard:] = special.ndtri(uniform[-guard:, :-1])
        away = (points[:, -guard:] - proposal.centre[:, None]) @ np.linalg.inv(proposal.root).mT
        log_proposal[:, -guard:] = log_student(away) - proposal.log_volume[:, None]
        log_prior = -(squares(points) + points.shape[-1] * np.log(2 * np.pi)) / 2
        log_proposal += np.log(DEFENCE - 1 + np.exp(np.minimum(log_prior - log_proposal, 700)))
    log_density, kept = target(groups, points)
    return points, log_density - log_proposal, kept


def adapted(target: Target, proposal: Proposal, generator: np.random.Generator, defended: bool) -> Proposal:
    """After trials, each of which moves a proposal the further the more of its points count."""
    (centre, root), groups = map(np.array, proposal), np.arange(len(proposal.centre))
    for _ in range(MOST_TRIALS):
        uniform = sobol(TRIAL_POINTS, centre.shape[1] + 1, generator)
        points, logs, _ = _weighed(target, groups, Proposal(centre[groups], root[groups]), uniform, defended)
        ess = 1 / np.sum((weights := normalised(logs)) ** 2, axis=1)
        mean, trust = np.einsum("gp,gpi->gi", weights, points), (ess / (ess + 4 * centre.shape[1]))[:, None, None]
        away, moved = (points - mean[:, None]) * np.sqrt(weights)[..., None], mean - centre[groups]
        old = root[groups] @ root[groups].mT + trust * moved[:, None] * moved[..., None]
        root[groups] = np.linalg.cholesky(trust * (away.mT @ away) + (1 - trust) * old)
        centre[groups] += trust[:, 0] * moved
        if not len(groups := groups[ess < SETTLED * TRIAL_POINTS]):
            break
    return Proposal(centre, root)


def resample(
    target: Target, proposal: Proposal, draws: int, runs: int, generator: np.random.Generator, defended: bool = True
) -> Resampled:
    """So many `draws` from each of several independent `runs`, end to end. A `defended` target's prior is N(0, I)."""
    proposal, groups, found = adapted(target, proposal, generator, defended), np.arange(len(proposal.centre)), []
    for _ in range(runs):
        uniform = sobol(1 << (2 * draws - 1).bit_length(), proposal.centre.shape[1] + 1, generator)
        points, logs, kept = _weighed(target, groups, proposal, uniform, defended)
        drawn, repeats = systematic(normalised(logs), draws, generator)
        found.append((points[groups[:, None], drawn], kept[groups[:, None], drawn], repeats / (draws * runs)))
    points, kept, shares = (np.concatenate(each, axis=1) for each in zip(*found, strict=True))
    return Resampled(points, kept, 1 / np.sum(shares**2, axis=1), shares.max(axis=1), proposal)
