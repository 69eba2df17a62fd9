"""Draws from every group's posterior: by importance sampling where that holds, and else by Markov chains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..data.table import Index
from ..errors import InputError, check_choice, check_count, check_limit
from ..runtime.jobs import Arrays, Job, Resources, run_jobs
from ..runtime.microbatches import runs_of
from ..solvers.ascent import ascend
from ..solvers.driver import CONVERGED, MAX_STEPS, NON_FINITE
from . import importance
from .chains import mixing, run_chains
from .density import Density
from .importance import Proposal

SAMPLERS = ("importance", "nuts")
MOST_RHAT, FEWEST_EFFECTIVE = 1.01, 400  # as Vehtari and others advise
LEAST_SHARE, HEAVIEST = 0.25, 0.005  # of importance draws: that are effective, and that may rest on one point
MOST_WEIGHED = 16  # parameters, past which importance sampling is not tried
RIVAL = 8.0  # how far below the highest mode another may lie, in log density, and still matter
# Chains run so many times as long, with this acceptance, and have mixed only if at most this share of them diverged.
# The few divergences that such short steps leave come from cliffs in the likelihood; they are reported.
ATTEMPTS = ((1, 0.8, 0.002), (4, 0.95, 0.025))
WORKING_DRAWS, CHAIN_GROUPS = 1 << 19, 64


@dataclass(frozen=True)
class Sampling:
    draws: int = 4000
    chains: int = 4
    method: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", *SAMPLERS))
        check_count("chains", self.chains, least=2)
        check_count("draws", self.draws, least=max(2 * FEWEST_EFFECTIVE, 100 * self.chains))
        check_count("seed", self.seed, least=0)
        if self.draws % self.chains:
            raise InputError(f"draws is the total of all chains, so it must be a multiple of {self.chains}")


class Modes(NamedTuple):
    """For each group, the highest first."""

    scores: Float[np.ndarray, "groups starts free"]
    height: Float[np.ndarray, "groups starts"]
    hessian: Float[np.ndarray, "groups free free"]  # at the highest

    @property
    def rivals(self) -> Bool[np.ndarray, "groups starts"]:
        """Those that are high enough to matter, and so far from the highest that its proposal would miss them."""
        root = Proposal.laplace(self.scores[:, 0], self.hessian).root
        away = importance.squares((self.scores - self.scores[:, :1]) @ np.linalg.inv(root).mT)
        return (self.height > self.height[:, :1] - RIVAL) & (away > 9 * self.scores.shape[-1])


@np.errstate(invalid="ignore")
def _modes(
    density: Density, groups: Index, starts: Float[np.ndarray, "groups starts entries"], spare: np.ndarray
) -> Modes:
    """From a fit's starts, and from the best of the `spare` points, which are the prior's."""

    def climbed(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lanes = groups.repeat(scores.shape[1])
        found = ascend(lambda some, x: density.derivatives(lanes[some], x), scores.reshape(len(lanes), -1), 1e-4, 80, 2)
        return found.x.reshape(scores.shape), found.hessian.reshape(*scores.shape, -1)

    scores = np.nan_to_num(density.scores_of(groups, starts)).clip(-6, 6)
    best = np.argmax(density.at(groups, np.broadcast_to(spare, (len(groups), *spare.shape)))[0], axis=1)
    scores, hessians = climbed(np.concatenate([scores, spare[best][:, None]], axis=1))
    height, ordered = density.at(groups, scores)
    if np.any(swapped := np.isinf(height) & np.isfinite(ordered).all(axis=-1)):
        scores, hessians = climbed(
            np.where(swapped[..., None], np.nan_to_num(density.scores_of(groups, ordered)), scores)
        )
        # A mode may lie where two states are alike, and so on the very edge of the ordered ones.
        scores[:, -1] = np.where(
            np.isinf(density.at(groups, scores)[0]).all(axis=1)[:, None], spare[best], scores[:, -1]
        )
        height = density.at(groups, scores)[0]
    each, order = np.arange(len(groups)), np.argsort(-height, axis=1, kind="stable")
    return Modes(scores[each[:, None], order], height[each[:, None], order], hessians[each, order[:, 0]])


class _Sampler:
    """It fills in `arrays`, which have a row for each group."""

    def __init__(self, density: Density, settings: Sampling, resources: Resources) -> None:
        self.density, self.settings, self.progress, self.workers = (
            density,
            settings,
            resources.progress,
            resources.workers,
        )
        self.generator, (self.count, entries) = np.random.default_rng(settings.seed), density.placed.given.shape
        check_limit("numbers in the draws", self.count * settings.draws * entries, "Ask for fewer draws, or groups.")
        self.arrays: Arrays = {
            "draws": np.full((self.count, settings.draws, entries), np.nan),
            "status": np.full(self.count, NON_FINITE, np.int8),
            "chains": np.full(self.count, settings.chains),
            "sampler": np.zeros(self.count, np.int8),
            "divergent": np.zeros((self.count, settings.draws), bool),
            "ess": np.full((self.count, entries), np.nan),
            "rhat": np.full((self.count, entries), np.nan),
        }
        self.starts = np.zeros((self.count, settings.chains, density.problem.space.size))
        self.roots = np.zeros((self.count, *[density.problem.space.size] * 2))

    def _telling(self, groups: Index) -> Callable[[float], None]:
        done, progress = int(np.sum(self.arrays["status"] != MAX_STEPS)), self.progress or (lambda *_: None)
        return lambda share: progress(
            int((done + share * len(groups)) * self.settings.draws), self.count * self.settings.draws
        )

    def _weigh(self, groups: Index, modes: Modes, generator: np.random.Generator) -> None:
        """Importance sampling. If it does not hold, its draws start the chains."""
        arrays, (draws, chains, method, _) = self.arrays, vars(self.settings).values()
        tried = method == "importance" or (method == "auto" and modes.scores.shape[-1] <= MOST_WEIGHED)
        found = importance.resample(
            lambda some, scores: self.density.at(groups[some], scores),
            Proposal.laplace(modes.scores[:, 0], modes.hessian),
            draws // chains if tried else 64,
            chains,
            generator,
        )
        rivals, starts = modes.rivals, found.points[:, :: found.points.shape[1] // chains].copy()
        possible = np.isfinite(self.density.at(groups, starts)[0])
        starts = np.where(possible[..., None], starts, modes.scores[:, :1])
        for group in np.flatnonzero(rivals.any(axis=1)):  # chains that then disagree show that the modes are apart
            others = modes.scores[group, rivals[group]][: chains // 2]
            starts[group, : len(others)] = others
        self.starts[groups], self.roots[groups] = starts, found.proposal.root
        if tried:
            holds = (found.ess >= max(LEAST_SHARE * draws, FEWEST_EFFECTIVE)) & (
                found.heaviest <= max(HEAVIEST, 12 / draws)
            )
            arrays["status"][groups[holds & possible.all(axis=1) & ~rivals.any(axis=1)]] = CONVERGED
            arrays["draws"][groups] = found.kept
            arrays["ess"][groups] = np.where(self.density.problem.space.estimated, found.ess[:, None], np.nan)

    def _walk(self, groups: Index, longer: int, acceptance: float, most_divergent: float) -> None:
        arrays, (draws, chains, *_) = self.arrays, vars(self.settings).values()
        begun = self.starts[groups], self.roots[groups], longer * draws // chains, acceptance
        run = run_chains(self.density, groups, *begun, self.generator, self._telling(groups))
        values = self.density.at(groups, run.scores[:, :, ::longer].reshape(len(groups), draws, -1))[1]
        divergent = run.divergent[:, :, ::longer].reshape(len(groups), draws)
        rhat, ess = mixing(values, chains)
        mixed = (np.fmax.reduce(rhat, axis=1) <= MOST_RHAT) & (np.fmin.reduce(ess, axis=1) >= FEWEST_EFFECTIVE)
        mixed &= run.divergent.mean(axis=(1, 2)) <= most_divergent
        found = {"draws": values, "divergent": divergent, "rhat": rhat, "ess": ess, "sampler": SAMPLERS.index("nuts")}
        for name, value in (found | {"status": np.where(mixed, CONVERGED, MAX_STEPS)}).items():
            arrays[name][groups] = value

    def run(self, starts: Float[np.ndarray, "groups starts entries"]) -> Arrays:
        status, size = self.arrays["status"], self.density.problem.space.size
        spare = np.vstack([np.zeros(size), self.generator.normal(size=(127, size))])
        status[:] = MAX_STEPS
        self._telling(np.zeros(0, int))(0)

        def begin(groups: Index, generator: np.random.Generator) -> Arrays:
            modes = _modes(self.density, groups, starts[groups], spare)
            status[groups[(lost := np.isinf(modes.height[:, 0]))]] = NON_FINITE
            if not lost.all():
                self._weigh(groups[~lost], Modes(*(each[~lost] for each in modes)), generator)
            return {}

        # Side by side, since a third of this is NumPy's work between the compiled calls.
        pieces = runs_of(max(WORKING_DRAWS // self.settings.draws, 1), np.arange(self.count))
        works = map(partial(partial, begin), pieces, self.generator.spawn(len(pieces)))
        for _ in run_jobs([Job("", 1, each, tuple) for each in works], Resources(self.workers)):
            self._telling(np.zeros(0, int))(0)
        for attempt in ATTEMPTS * (self.settings.method != "importance"):
            for groups in runs_of(CHAIN_GROUPS, np.flatnonzero(status == MAX_STEPS)):
                self._walk(groups, *attempt)
        self._telling(np.flatnonzero(status == MAX_STEPS))(1)
        return self.arrays


def sample(
    density: Density, starts: Float[np.ndarray, "groups starts entries"], settings: Sampling, resources: Resources
) -> Arrays:
    """Each group's "draws", with its "status" and diagnostics. MAX_STEPS stands for draws that have not mixed."""
    return _Sampler(density, settings, resources).run(starts)
