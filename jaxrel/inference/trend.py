"""Tests of a constant rate of failures."""

import numpy as np
from scipy import special

from ..data import Events
from ..errors import InputError, check_choice
from ..laws.recurrence import Windows
from .wald import TestResult


def trend_test(data: Events, method: str = "laplace") -> TestResult:
    """Two-sided test that each unit fails at its own constant rate, by "laplace" or "mil-hdbk-189".

    A replacement sets the age back to zero.

    Deterioration makes the Laplace statistic positive, and the MIL-HDBK-189 statistic small against its `df`.

    Args:
        data: The log.
        method: "laplace" or "mil-hdbk-189".

    Returns:
        The statistic and its p-value.
    """
    check_choice("method", method, ("laplace", "mil-hdbk-189"))
    Windows.check(data)
    start, end, time, unit = Windows.of(data.cut_at_replacements()[0])
    # A history that stops at a failure has that failure at its end by design, so it is no evidence.
    last = np.append(unit[1:] != unit[:-1], True)[: len(unit)]
    counted = ~(last & (time == end[unit]))
    since, length = (time - start[unit])[counted], (end - start)[unit][counted]
    if not len(since) or (method != "laplace" and np.any(since == 0)):
        raise InputError("a trend test needs failures after the start of observation and before its end")
    if method == "laplace":
        statistic = np.sum(since - length / 2) / np.sqrt(np.sum(length**2) / 12)
        return TestResult(method, statistic, 2 * special.ndtr(-abs(statistic)))
    statistic, df = 2 * np.sum(np.log(length / since)), 2 * len(since)
    return TestResult(method, statistic, 2 * min(special.chdtr(df, statistic), special.chdtrc(df, statistic)), df)
