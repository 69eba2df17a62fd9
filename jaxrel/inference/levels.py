"""Checks of an accelerated test: whether each level of stress has the same shape, and lies on the fitted relation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import special

from ..data import Lifetimes
from ..data.groups import Groups
from ..data.table import Column, Labels, evolve
from ..errors import InputError
from ..fitting.fleet import fit_groups
from ..models.base.model import Model
from ..models.wrappers.regression import Regression, regression_in
from .fitted import Fitted
from .wald import TestResult

MOST_LEVELS, FEWEST_FAILURES = 30, 2


class LevelTests(NamedTuple):
    shape: TestResult
    relation: TestResult  # NaN if the relation has as many coefficients as the levels allow


def levels_in(fitted: Fitted) -> Int[np.ndarray, "rows"]:
    """Each row's level: the parts that share all their covariates."""
    data = fitted.data
    if not (isinstance(data, Lifetimes) and regression_in(fitted.model) is fitted.model) or data.covariates is None:
        raise InputError("levels need a lifetime law that was fitted with covariates= (--covariates)")
    if data.part is not None or data.batch is not None:
        raise InputError("levels need independent parts whose covariates do not change")
    found = np.unique(data.covariates[: 1 << 12], axis=0)
    found, level = (
        (found, None) if len(found) > MOST_LEVELS else np.unique(data.covariates, axis=0, return_inverse=True)
    )
    if level is None or len(found) > MOST_LEVELS:
        raise InputError(f"the covariates take over {MOST_LEVELS} values, so they are not levels")
    return level.reshape(-1)


def _loglik(fitted: Fitted, model: Model, data: Lifetimes, groups: Groups | None = None) -> np.ndarray:
    model, met = model.meet(data)
    groups = groups or Groups.of_size(data.size)
    arrays = fit_groups(model, met, groups, fitted.settings, fitted.resources.lasting())[1]
    return np.where(replace(fitted, arrays=arrays).converged, arrays["loglik"], np.nan)


def _chi_square(gain: float, df: int, note: str) -> TestResult:
    statistic = np.array([max(2 * gain, 0.0) if df > 0 and np.isfinite(gain) else np.nan])
    return TestResult("chi-square", statistic, special.chdtrc(max(df, 1), statistic), np.array([df]), note=note)


def level_tests(fitted: Fitted) -> LevelTests:
    """For a fit of one group. Only the levels that can be fitted alone take part."""
    model, data, level = regression_in(fitted.model), fitted.data, levels_in(fitted)
    assert model is not None and isinstance(data, Lifetimes)
    if (shapes := model.base.space().size - 1) < 1:
        raise InputError(f"this {model.base.name} law has no shape to estimate")
    failures, plain = np.bincount(level, data.counts * data.failed), evolve(data, covariates=None)
    alone = _loglik(fitted, model.base, plain, Groups.of_codes(level, len(failures)))
    used = np.flatnonzero(np.isfinite(alone) & (failures >= FEWEST_FAILURES))
    if len(used) < 2:
        raise InputError(
            f"the shape cannot be compared: fewer than two levels have {FEWEST_FAILURES} failures and a fit"
        )
    rows = np.flatnonzero(np.isin(level, used))
    labels = Labels(columns={"level": Column(level[rows], np.arange(len(failures)))})
    common = Regression(model.base, "factor(level)", effect=model.effect)
    shared = _loglik(fitted, common, evolve(plain.take(rows, labelled=False), labels=labels))[0]
    spare = len(used) - 1 - (fitted.problem.space.size - model.base.space().size)
    related = _loglik(fitted, model, data.take(rows, labelled=False))[0] if spare > 0 else np.nan
    note = f"It compares the {len(used)} levels that can be fitted alone."
    return LevelTests(
        _chi_square(alone[used].sum() - shared, shapes * (len(used) - 1), note),
        _chi_square(shared - related, spare, note),
    )
