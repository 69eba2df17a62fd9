"""How a posterior stands to its prior. In the prior's normal scores, both questions have simple answers."""

from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from ..inference.fitted import Fitted
from .coordinates import (
    Scores,
    independent,
    positions_of,
    prior_draws,
    skew,
    table_scores,
    unwarped,
)
from .marginals import SCORES
from .prior import DEFAULT, Prior
from .updating import placement_in

CONFLICT, WITH_A_DEFAULT = 2.6, 3.5  # normal scores; chance reaches the first in 1% of data from the prior
MOST_DRAWS, FEW_GROUPS = 2000, 50  # more groups than that have their draws thinned


class Sensitivity:
    def __init__(self, fitted: Fitted) -> None:
        self.prior: Prior = fitted.law
        self.problem, self.placed = fitted.problem.with_logits(), placement_in(fitted.arrays)
        groups, count, _ = fitted.arrays["draws"].shape
        self.thinned = slice(None, None, 1 if groups <= FEW_GROUPS else -(-count // MOST_DRAWS))
        self.draws = fitted.arrays["draws"][:, self.thinned]

    @cached_property
    @jax.enable_x64(True)
    def positions(self) -> Scores:
        """Of each term, at the draws."""
        return positions_of(self.problem, self.prior.chart, self.placed, self.draws)

    @cached_property
    def table_scores(self) -> Scores:
        return np.nan_to_num(table_scores(self.prior.tables, self.placed, self.positions))

    @cached_property
    def scores(self) -> Scores:
        return unwarped(self.placed.warp, self.table_scores)

    def prior_positions(self, shares: list[float]) -> Float[np.ndarray, "groups shares free"]:
        normal, warp = special.ndtri(shares)[:, None], self.placed.warp[:, None]
        scores = np.moveaxis(warp[:, :, 0] + warp[:, :, 1] * normal + warp[:, :, 2] * skew(normal), -1, 0)
        columns = [np.interp(each, SCORES, table) for each, table in zip(scores, self.prior.tables, strict=True)]
        return np.stack(columns, axis=-1) + self.placed.shift[:, None]

    @jax.enable_x64(True)
    def prior_draws(self, group: int) -> Float[np.ndarray, "draws entries"]:
        return prior_draws(self.problem, self.prior.chart, self.prior.tables, self.placed.take(np.array(group)))

    @cached_property
    def surprise(self) -> Float[np.ndarray, "groups free"]:
        """How far the data moved each term, as a normal score. Over data from the prior, the variance of a posterior's
        mean is the prior's variance less the posterior's."""
        return self.scores.mean(axis=1) / np.sqrt(np.maximum(1 - self.scores.var(axis=1), 0.2))

    @cached_property
    def conflicts(self) -> Bool[np.ndarray, "groups free"]:
        """Jeffreys's prior and an improper one expect nothing of the data."""
        terms, replaced = self.prior.terms, self.prior.chart.replaced
        limit = [
            np.inf
            if term.improper
            else CONFLICT
            if term.source != DEFAULT
            else np.inf
            if n in replaced
            else WITH_A_DEFAULT
            for n, term in enumerate(terms)
        ]
        return np.abs(self.surprise) > limit

    def share(self, draws: Float[np.ndarray, "groups draws"]) -> Float[np.ndarray, "groups"]:
        """The prior's weight in a quantity with these draws. Under normal laws it is the prior's precision over the
        posterior's, and so the share of the way that the answer would follow if the prior were moved."""
        scores = independent(self.placed, self.scores)
        away, count = scores - scores.mean(axis=1, keepdims=True), scores.shape[1]
        normal = special.ndtri((np.argsort(np.argsort(draws, axis=1), axis=1) + 0.5) / count)
        moves = away.mT @ normal[..., None] / count
        with np.errstate(all="ignore"):
            found = (moves.mT @ moves / (moves.mT @ np.linalg.pinv(away.mT @ away / count) @ moves))[:, 0, 0]
            return np.where(np.ptp(np.nan_to_num(draws), axis=1) > 0, found.clip(0, 1), np.nan)
