"""Baek, Lim and Lie's test for the number of causes."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ...data import Events
from ...data.groups import Groups
from ...data.kinds import FAILURE


def smallest_wald(
    model_of_units: Callable, data: Events, groups: Groups, rate: Float[np.ndarray, "groups states"]
) -> Float[np.ndarray, "groups"]:
    """The smallest pairwise Wald statistic, whose variances ignore that the causes are hidden."""
    owned, pieces = np.zeros((data.size, rate.shape[1])), min(data.size, -(-data.size * data.longest // 2**18))
    for units in np.array_split(np.argsort(np.diff(data.offsets)), pieces):
        part = data.take(units, labelled=False)
        failed = np.arange(part.longest) < np.diff(part.offsets)[:, None]
        failed[failed] = part.kind == FAILURE
        owned[units] = np.sum(model_of_units(units).smooth(part) * failed[..., None], axis=1)
    first, second = np.triu_indices(rate.shape[1], 1)
    with np.errstate(all="ignore"):
        variance = rate**2 / groups.reduce(owned)
        return np.min((rate[:, first] - rate[:, second]) ** 2 / (variance[:, first] + variance[:, second]), axis=1)
