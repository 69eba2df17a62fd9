"""`load`."""

import os

from ..bayes.pooling import Population
from ..bayes.prior import Prior
from .pooled import PooledFit
from .posterior import Posterior
from .result import Fit
from .saving import records


def load(path: str | os.PathLike) -> Fit:
    """Open a fit or a posterior that was saved in this or any earlier release.

    Args:
        path: The file.

    Returns:
        The fit, with its data.
    """
    fitted, by, covariance = records.load_fit(path)
    kinds: dict[type, type[Fit]] = {Prior: Posterior, Population: PooledFit}
    return kinds.get(type(fitted.law), Fit)(fitted, by, covariance)
