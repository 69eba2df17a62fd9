"""Cautions on a belief that is updated with a log: data that it did not expect, and PMs for which it has no place.

The checks are the prior predictive ones of Evans and Moshonov, "Checking for prior-data conflict".
"""

from collections.abc import Iterator

import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from ..data import Events
from ..data.kinds import PM
from ..models.base.precision import precise
from ..wording import listed
from .belief import Belief

SURPRISE, MOST_CHECKED, MOST_NAMED = 0.005, 10_000, 5  # the first is the chance in one tail
SCORES = np.linspace(-4.5, 4.5, 61)
ByShape = Float[np.ndarray, "shapes *groups"]


@precise
def _shapes(belief: Belief, shares: Float[Array, "shapes"]) -> Float[Array, "shapes"]:
    return belief.shape_quantile(shares)


def _exposure(belief: Belief, shapes: Float[np.ndarray, "shapes"]) -> tuple[ByShape, ByShape, ByShape]:
    """log D(b); and given b, the mean and variance of a failure's log age below the oldest."""
    edges = np.where(belief.log_start < belief.log_stop, [belief.log_stop, belief.log_start], -np.inf)
    oldest = edges[0].max(axis=-1)
    below, b = np.clip(oldest[..., None] - edges, 0, 1e100), shapes.reshape(-1, *[1] * edges.ndim)
    total, first, second = (-np.diff((np.exp(-b * below) * below**n).sum(-1), axis=1)[:, 0] for n in range(3))
    b, mean = b[:, 0, ..., 0], first / total
    return b * oldest + np.log(total), mean + 1 / b, second / total - mean**2 + 1 / b**2


@np.errstate(all="ignore")
def _tails(prior: Belief, data: Belief) -> dict[str, np.ndarray]:
    """For each way to be surprised, the chance under the prior of data at least as far out."""
    shapes, weights = np.asarray(_shapes(prior, special.ndtr(SCORES))), special.softmax(-(SCORES**2) / 2)
    data = Belief(*np.atleast_1d(*data[:2]), *np.atleast_2d(*data[2:]))  # type: ignore[arg-type]
    (log_exposure, mean, variance), count = _exposure(data, shapes), data.count
    share = special.expit(_exposure(prior, shapes)[0][:, None] - log_exposure)
    fewer, at_most = (special.betainc(prior.count, np.maximum(count + n, 1e-300), share) for n in (0, 1))
    # Given the count, the sum of those log ages is near a gamma law, and exactly so for one unit watched from new.
    below = count * np.where(data.log_start < data.log_stop, data.log_stop, -np.inf).max(axis=-1) - data.log_sum
    later = np.where(count > 1, special.gammainc(count * mean**2 / variance, below * mean / variance), 0.5)
    chances = {
        "more failures": np.where(count > 0, 1 - fewer, 1.0),
        "fewer failures": at_most,
        "more wear": np.where(below > 0, later, 0.5),
        "less wear": 1 - later,
    }
    return {name: weights @ each for name, each in chances.items()}


def cautions(prior: Belief, data: Belief, log: Events, names: np.ndarray | None) -> Iterator[str]:
    if log.holds(PM):
        yield (
            f"The log has {np.sum(log.kind == PM):,} PMs, which this decision takes to change nothing. If they make a "
            "unit younger, it misjudges the wear: see whether they work with jaxrel analyze."
        )
    if np.ndim(prior.count) or np.size(data.log_stop) > MOST_CHECKED:
        return
    for what, chances in _tails(prior, data).items():
        if len(odd := np.flatnonzero(chances < SURPRISE / len(chances))):
            whose = "" if names is None else f" of {listed(names[odd[:MOST_NAMED]].tolist())}"
            yield (
                f"The data{whose}{' and others' * (len(odd) > MOST_NAMED)} conflict with the prior: they show {what} "
                f"than it gives any real chance (p < {2 * SURPRISE:g}). The answer lies between the two, and may suit "
                "neither. Check the prior's unit of time, and that it is for this kind of unit."
            )
