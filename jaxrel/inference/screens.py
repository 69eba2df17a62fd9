"""Cheap checks of a log that need no fit and compile nothing. Each gives a normal score for every group."""

import numpy as np
from jaxtyping import Float

from ..data import Events
from ..data.groups import Groups
from ..data.kinds import FAILURE, PAD, PM, START
from ..data.table import running_sums

Scores = Float[np.ndarray, "groups"]


@np.errstate(all="ignore")
def _expected_by_age_alone(data: Events, groups: Groups) -> Float[np.ndarray, "rows"]:
    """Each row's expected failures under a power law with a rate for each unit and a shape for each group."""
    (lives, _), kind, unit = data.cut_at_replacements(), np.asarray(data.kind), data.unit_of_rows()
    group, failures = groups.of_units()[unit], data.failures
    log_age = np.log(np.maximum(lives.ages() / data.unit_ends()[unit], 1e-12))
    # Watched time is a sum over the ages at which a life's record opens (-1) and closes (+1).
    sign = -1.0 * (kind == START)
    sign[lives.offsets[1:] - 1] += 1
    edges = np.flatnonzero((sign != 0) & np.isfinite(log_age))
    logs, count = np.bincount(group, np.where(kind == FAILURE, log_age, 0), groups.size), groups.reduce(failures)
    shape = np.full(groups.size, 2.0)
    for factor in 10**0.5 ** np.arange(1, 15):  # bisection on the score, between 0.2 and 20
        cum_hazard = sign[edges] * np.exp(shape[group[edges]] * log_age[edges])
        total, first = (np.bincount(unit[edges], each, data.size) for each in (cum_hazard, cum_hazard * log_age[edges]))
        shape *= factor ** np.sign(count / shape + logs - groups.reduce(failures * np.nan_to_num(first / total)))
    by_age = np.exp(shape[group] * log_age)
    cum_hazard = np.diff(by_age, prepend=0.0)
    cum_hazard[lives.offsets[:-1]] = by_age[lives.offsets[:-1]]
    cum_hazard = np.nan_to_num(np.where((kind == START) | (kind == PAD), 0.0, cum_hazard))
    return np.nan_to_num(cum_hazard * (failures / data.unit_sums(cum_hazard))[unit])


@np.errstate(all="ignore")
def failures_after_pm(data: Events, groups: Groups) -> Scores:
    """As `goodness.excess_after_pm`, in standard deviations, if PM did nothing. 0 where that cannot be told."""
    cum_hazard, kind, (lives, _) = (
        _expected_by_age_alone(data, groups),
        np.asarray(data.kind),
        data.cut_at_replacements(),
    )
    after_pm = np.roll(kind == PM, 1)
    after_pm[lives.offsets[:-1]] = False
    opens = after_pm.copy()
    opens[lives.offsets[:-1]] = True
    runs = np.append(np.flatnonzero(opens), len(kind))
    counts, last = np.repeat(after_pm[runs[:-1]], np.diff(runs)), np.exp(-running_sums(cum_hazard, runs))
    first = np.where(opens, 1.0, np.roll(last, 1))
    terms = ((kind == FAILURE) * last - (first - last), (first**2 - last**2) / 2)
    excess, variance = (groups.reduce(data.unit_sums(each * counts)) for each in terms)
    return np.where(variance > 1, excess / np.sqrt(variance), 0.0)
