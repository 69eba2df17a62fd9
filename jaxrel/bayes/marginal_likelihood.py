"""The likelihood of a fleet whose groups draw some of their coordinates from a normal law.

A group's coordinates are x = mean + spread * η, with η standard normal in those that are pooled, and its likelihood is
the integral over η. That is even in each spread, so a spread of zero is an ordinary stationary point. The integrals are
by Gauss-Hermite quadrature about each group's own mode (Liu and Pierce, "A Note on Gauss-Hermite Quadrature").

A fleet's point is its `mean` in every free coordinate, and then its `spread` in each pooled one.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from ..arrays import Scalar
from ..data.table import Index
from ..fitting.problem import Flat, Problem
from ..kernels.log_prob import interior
from ..models.base.sample import Sample
from ..runtime.microbatches import runs_of
from ..solvers.ascent import ascend
from ..solvers.space import Coordinates
from .importance import Proposal, squares
from .likelihoods import Likelihoods

NODES = (40, 13, 7, 5, 3)  # along each coordinate, by the number that are pooled
ROUGH_NODES = (12, 5, 3, 3, 2)  # for the weights of the fleet's draws
WORKING_POINTS = 1 << 19
Fleets = Float[np.ndarray, "fleets free+pooled"]
Effects = Float[np.ndarray, "groups fleets *points pooled"]


@interior()
def _loglik(problem: Problem, _: None, sample: Sample, given: Flat, x: Coordinates) -> Scalar:
    return problem.loglik(x, given, sample)


def _derivatives(problem: Problem, _: None, sample: Sample, given: Flat, x: Coordinates) -> tuple[Scalar, Array, Array]:
    return problem.derivatives(x, given, sample)


@functools.cache
def gauss_hermite(count: int, size: int) -> tuple[Float[np.ndarray, "nodes size"], Float[np.ndarray, "nodes"]]:
    """A product rule's nodes, and the logs of its weights over the standard normal density."""
    nodes, weights = special.roots_hermitenorm(count)
    places = np.indices([count] * size).reshape(size, -1).T
    return nodes[places], np.sum(np.log(weights / weights.sum())[places] + nodes[places] ** 2 / 2, axis=1)


class Expansion(NamedTuple):
    """Each group's log-likelihood to second order, about one point."""

    x: Float[np.ndarray, "groups free"]
    gradient: Float[np.ndarray, "groups free"]
    hessian: Float[np.ndarray, "groups free free"]


class MarginalLikelihood:
    def __init__(self, likelihoods: Likelihoods, problem: Problem, given: np.ndarray, pooled: tuple[int, ...]) -> None:
        self.likelihoods, self.problem, self.given, self.pooled = likelihoods, problem, given, list(pooled)
        self.size, self._modes = problem.space.size, np.zeros((len(given), len(pooled)))

    def coordinates(self, fleets: Fleets, effects: Effects) -> Float[np.ndarray, "groups fleets *points free"]:
        fleets = fleets.reshape(len(fleets), *[1] * (effects.ndim - 3), -1)
        x = np.broadcast_to(fleets[..., : self.size], (*effects.shape[:-1], self.size)).copy()
        for n, coordinate in enumerate(self.pooled):
            x[..., coordinate] += fleets[..., self.size + n] * effects[..., n]
        return x

    def _at(self, groups: Index, x: np.ndarray, derivatives: bool = False) -> list[np.ndarray]:
        function = functools.partial(_derivatives if derivatives else _loglik, self.problem.generic)
        points = x.reshape(len(groups), -1, self.size)
        found = self.likelihoods.at(function, None, groups, self.given[groups], points, derivatives)
        return [each.reshape(*x.shape[:-1], *each.shape[2:]) for each in (found if derivatives else [found])]

    def possible(self, starts: Float[np.ndarray, "groups free"]) -> Index:
        """The groups whose data have a likelihood, at their own start or at a typical one."""
        known = np.isfinite(starts).all(axis=1)
        typical = np.median(starts[known], axis=0) if known.any() else np.zeros(self.size)
        points = np.stack([np.where(known[:, None], starts, typical), 0 * self._modes[:, :1] + typical], axis=1)
        return np.flatnonzero(np.isfinite(self._at(np.arange(len(starts)), points)[0]).any(axis=1) | ~known.any())

    def log_joint(self, groups: Index, fleets: Fleets, effects: Effects) -> Float[np.ndarray, "groups fleets points"]:
        """Of a group's data and its effects, up to the normal law's constant."""
        found = self._at(groups, self.coordinates(fleets, effects))[0] - squares(effects) / 2
        return np.where(np.isfinite(found), found, -np.inf)

    def _in_effects(self, spread: np.ndarray, effects: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> tuple:
        """The log joint's gradient and Hessian in the effects, from the log-likelihood's in the coordinates."""
        own = hessian[..., self.pooled, :][..., self.pooled] * spread[..., None] * spread[..., None, :]
        return spread * gradient[..., self.pooled] - effects, own - np.eye(len(self.pooled))

    def modes(self, groups: Index, fleet: Float[np.ndarray, "free+pooled"]) -> Proposal:
        """Laplace's approximation for each group's effects."""

        def derivatives(some: Index, effects: np.ndarray) -> tuple:
            x = self.coordinates(fleet[None], effects[:, None])
            loglik, *slopes = (each[:, 0] for each in self._at(groups[some], x, True))
            return loglik - squares(effects) / 2, *self._in_effects(fleet[self.size :], effects, *slopes)

        start = self._modes[groups] / np.where(fleet[self.size :] == 0, np.inf, fleet[self.size :])
        found = ascend(derivatives, start.clip(-6, 6), 1e-8, 100)
        self._modes[groups] = np.nan_to_num(found.x * fleet[self.size :])  # from which the next search starts
        return Proposal.laplace(found.x, found.hessian)

    def _nodes(
        self, groups: Index, fleet: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each group's log-likelihood; and at its nodes their shares of it, the effects, gradients and Hessians."""
        about, (nodes, log_weights) = (
            self.modes(groups, fleet),
            gauss_hermite(NODES[len(self.pooled) - 1], len(self.pooled)),
        )
        effects = about.points(nodes)
        loglik, gradient, hessian = (
            each[:, 0] for each in self._at(groups, self.coordinates(fleet[None], effects[:, None]), True)
        )
        logs = np.where(np.isfinite(loglik), loglik - squares(effects) / 2 + log_weights, -np.inf)
        total = special.logsumexp(logs, axis=1)
        shares = np.exp(logs - total[:, None])
        counts = shares > 1e-30  # the rest may have overflowed
        slopes = np.where(counts[..., None], gradient, 0.0), np.where(counts[..., None, None], hessian, 0.0)
        return total + about.log_volume, shares, effects, *slopes

    def pieces(self, groups: Index, points: int) -> list[Index]:
        return runs_of(max(WORKING_POINTS // points, 1), groups)

    @np.errstate(all="ignore")
    def expectations(self, groups: Index, fleet: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each group's log-likelihood and mean coordinates; and the gradient and Hessian of their sum, by Louis's
        identity ("Finding the Observed Information Matrix when Using the EM Algorithm")."""
        found, along = [], [*range(self.size), *self.pooled]
        for some in self.pieces(groups, NODES[len(self.pooled) - 1] ** len(self.pooled) * len(along) ** 2 // 2):
            loglik, shares, effects, gradient, hessian = self._nodes(some, fleet)
            slopes = np.concatenate([np.ones(gradient.shape), effects], axis=-1)  # of x, in the fleet's point
            scores = gradient[..., along] * slopes
            mean = np.einsum("gn,gni->gi", shares, scores)
            away = scores - mean[:, None]
            second = np.einsum("gn,gni,gnj,gnij->ij", shares, slopes, slopes, hessian[..., along, :][..., along])
            x = self.coordinates(fleet[None], np.einsum("gn,gni->gi", shares, effects)[:, None])[:, 0]
            found.append((loglik, x, mean.sum(axis=0), second + np.einsum("gn,gni,gnj->ij", shares, away, away)))
        logliks, means, gradients, hessians = zip(*found, strict=True)
        return np.concatenate(logliks), np.concatenate(means), np.sum(gradients, axis=0), np.sum(hessians, axis=0)

    def expansion(self, groups: Index, fleet: np.ndarray) -> Expansion:
        x = self.coordinates(fleet[None], self.modes(groups, fleet).centre[:, None])
        return Expansion(x[:, 0], *(each[:, 0] for each in self._at(groups, x, True)[1:]))

    @np.errstate(all="ignore")
    def conditionals(self, groups: Index, near: Expansion, fleets: Fleets, refined: bool) -> Proposal:
        """Laplace's approximation for each group under each of these `fleets`, from the expansion `near` them all.
        If they lie far apart it is `refined` by damped Newton steps."""
        spread, effects = fleets[:, self.size :], np.zeros((len(groups), len(fleets), len(self.pooled)))
        hessian = near.hessian[:, None]
        gradient = near.gradient[:, None] + (fleets[:, : self.size] - near.x[:, None]) @ near.hessian
        for step in range(1 + 6 * refined):
            if step:
                _, gradient, hessian = self._at(groups, self.coordinates(fleets, effects), True)
            slope, curvature = self._in_effects(spread, effects, gradient, hessian)
            root = Proposal.laplace(effects, curvature).root
            white = np.nan_to_num(np.einsum("...ij,...i->...j", root, slope), posinf=0, neginf=0)
            change = np.einsum("...ij,...j->...i", root, white)
            effects = effects + change / (
                np.maximum(np.abs(spread * change).max(axis=-1, keepdims=True), 1) if step else 1
            )
            if step and np.mean(squares(white) > 0.25) < 1e-3:
                break
        return Proposal(effects, root)

    @np.errstate(all="ignore")
    def rough(self, groups: Index, near: Expansion, fleets: Fleets) -> Float[np.ndarray, "fleets"]:
        """The fleet's log-likelihood at many points, by fewer nodes."""
        nodes, log_weights = gauss_hermite(ROUGH_NODES[len(self.pooled) - 1], len(self.pooled))
        total = np.zeros(len(fleets))
        for some in self.pieces(np.arange(len(groups)), len(fleets) * len(nodes)):
            about = self.conditionals(groups[some], Expansion(*(each[some] for each in near)), fleets, True)
            logs = self.log_joint(groups[some], fleets, about.points(nodes)) + log_weights
            total += np.sum(special.logsumexp(logs, axis=-1) + about.log_volume, axis=0)
        return total
