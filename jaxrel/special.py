"""Special functions on the host. SciPy's take a fifth of a second to import, and a plain fit needs only these."""

import statistics

import numpy as np


def normal_quantile(p: float) -> float:
    return statistics.NormalDist().inv_cdf(p)


@np.errstate(all="ignore")
def logit(p: np.ndarray) -> np.ndarray:
    return np.log(p) - np.log1p(-p)


@np.errstate(all="ignore")
def expit(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))
