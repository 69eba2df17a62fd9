"""What a regression settles when it first sees its covariates: where it is centred, and what cannot be estimated."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...errors import InputError

ENDLESS = 64.0  # a log life this much longer stands in for an infinite one
ROWS_AT_ONCE = 1 << 13

Matrix = Float[np.ndarray, "rows covariates"]
Rows = Float[np.ndarray, "rows"]


class Centring(NamedTuple):
    """See the fields of `Regression`."""

    reference: Float[np.ndarray, "covariates"]
    spread: Float[np.ndarray, "coefficients"]
    steps: Float[np.ndarray, "coefficients"]
    endless: Float[np.ndarray, "coefficients"]


def _covariance(matrix: Matrix, mean: np.ndarray, weights: Rows) -> Float[np.ndarray, "covariates covariates"]:
    pieces = (slice(n, n + ROWS_AT_ONCE) for n in range(0, len(matrix), ROWS_AT_ONCE))
    scaled = ((matrix[each].T - mean[:, None]) * np.sqrt(weights[each]) for each in pieces)
    return sum(each @ each.T for each in scaled) / weights.sum()


def _check_independent(covariance: np.ndarray, constant: Bool[np.ndarray, "coefficients"], names: list[str]) -> None:
    spread = np.sqrt(np.diag(covariance))
    for name in np.array(names)[constant | (spread == 0)]:
        raise InputError(f"covariate {str(name)!r} is constant, so its effect cannot be told from the scale")
    sizes, directions = np.linalg.eigh(covariance / np.outer(spread, spread))
    if sizes[0] < 1e-11:
        involved = [name for name, weight in zip(names, directions[:, 0], strict=True) if abs(weight) > 1e-4]
        raise InputError(f"covariates {', '.join(map(repr, involved))} are collinear; leave one out")


def centred(whole: Matrix, weights: Rows, failures: Rows, names: list[str], sparing: np.ndarray) -> Centring:
    """`sparing` is the sign of each coefficient that lengthens life, or 0 for one that cannot be infinite."""
    reference, matrix = weights @ whole / weights.sum(), whole[:, : len(names)]
    covariance = _covariance(matrix, reference[: len(names)], weights)
    failing, low, high = matrix[np.flatnonzero(failures > 0)], matrix.min(axis=0), matrix.max(axis=0)
    _check_independent(covariance, low == high, names)
    side = (1 * np.all(failing == low, axis=0) - 1 * np.all(failing == high, axis=0)) * (sparing != 0)
    # Steps that span half the range let a solver see a coefficient run away. Round ones let like data share code.
    steps = 2 ** np.ceil(np.log2(0.5 / (high - low)))
    if side.any():
        spared = np.flatnonzero(side)
        away = np.abs(matrix[:, spared] - np.where(side > 0, low, high)[spared])
        telling = weights * np.all(away == 0, axis=1)  # the others will never fail, and so say nothing more
        reference = telling @ whole / telling.sum()
        reference[spared] = np.where(side > 0, low, high)[spared]
        steps[spared] = (side * sparing)[spared] * ENDLESS / np.where(away > 0, away, np.inf).min(axis=0)
    return Centring(reference, np.sqrt(np.diag(covariance)), steps, side * sparing)


def separating(matrix: Matrix, failures: Rows) -> Float[np.ndarray, "covariates"] | None:
    """A combination of the covariates that is the same at every failure, and nowhere lower. With one, the likelihood
    has no finite maximum (Albert and Anderson, "On the existence of maximum likelihood estimates in logistic
    regression models")."""
    from scipy import linalg, optimize

    if not np.any(failures > 0):
        return None
    spread, failing = np.ptp(matrix, axis=0), matrix[failures > 0]
    spread[spread == 0] = 1.0
    moves = (failing - failing[0]) / spread
    if not (level := linalg.null_space(moves.T @ moves, rcond=1e-13)).size:
        return None
    rows = np.unique(np.round((matrix - failing[0]) / spread @ level, 10), axis=0)
    found = optimize.linprog(-rows.sum(axis=0), A_ub=-rows, b_ub=np.zeros(len(rows)), bounds=(-1, 1))
    return np.round(level @ found.x, 6) if found.success and found.fun < -1e-6 else None
