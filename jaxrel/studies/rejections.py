"""A study's hypothesis tests: how often each rejects, which is its size under its null and its power elsewhere."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..data import Data
from ..data.groups import Groups
from ..errors import InputError
from ..inference.wald import TestResult
from ..results.result import Fit

Test = Callable[[Any], Any]  # from a grouped fit, or from one data set, to p-values or a `TestResult`
PValues = Float[np.ndarray, "replications"]
DATA_NAMES = ("data", "log", "events", "lifetimes", "lives", "parts")


def named_tests(tests: object) -> dict[str, Test]:
    tests = {} if tests is None else tests
    if not (isinstance(tests, Mapping) and all(isinstance(k, str) and callable(v) for k, v in tests.items())):
        raise InputError('tests must be a dict of functions by name, such as {"pm": jaxrel.pm_test}')
    return dict(tests)


def takes_data(test: Test) -> bool:
    """As the name or the annotation of its first argument says."""
    first = next(iter(inspect.signature(test).parameters.values()), None)
    if first is None:
        raise InputError("a test must take a fit, or data, as its first argument")
    return first.name in DATA_NAMES or bool(re.search(r"\b(Events|Lifetimes)\b", str(first.annotation)))


def _p_values(name: str, result: object, count: int) -> PValues:
    found = np.asarray(result.p_value if isinstance(result, TestResult) else getattr(result, "pvalue", result))
    if found.dtype.kind not in "fiu" or found.size != count or np.any((found < 0) | (found > 1)):
        raise InputError(
            f"the test {name!r} must return a TestResult, or a p-value between 0 and 1 for each group of its fit. "
            "A test of one data set must call its argument `data`"
        )
    return found.astype(float).reshape(count)


def of_fit(name: str, test: Test, fit: Fit) -> tuple[PValues | None, str]:
    """None, and the reason, if the test is not for this model."""
    try:
        result = test(fit)
    except InputError as error:
        return None, f"{error} (a test of one data set must call its argument `data`)"
    return _p_values(name, result, len(fit)), ""


def of_data(name: str, test: Test, data: Data, groups: Groups) -> tuple[PValues, str]:
    """NaN for each data set that the test refuses, and the last reason."""
    found, reason = np.full(groups.size, np.nan), ""
    for group in range(groups.size):
        try:
            result = test(data.take(groups.members(np.array([group]))))
        except InputError as error:
            reason = str(error)
        else:
            found[group] = _p_values(name, result, 1)[0]
    return found, reason


def counts(p_values: PValues, level: float) -> Int[np.ndarray, "2"]:
    """The tests that gave an answer, and those that rejected."""
    # A bootstrap's p-value can equal 1 - level, which rounding must not decide.
    return np.array([np.sum(~np.isnan(p_values)), np.sum(p_values <= 1 - level + 1e-12)])


def columns(answered: int, rejected: int, replications: int) -> dict[str, float]:
    rate = rejected / answered if answered else np.nan
    return {
        "fits": answered,
        "failed": replications - answered,
        "rejection_rate": rate,
        "rejection_rate_mcse": float(np.sqrt(rate * (1 - rate) / max(answered, 1))),
        "failed_share": 1 - answered / replications,
    }
