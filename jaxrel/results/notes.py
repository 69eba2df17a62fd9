"""Cautions in plain words: the model's own, and those that any fit can earn."""

from typing import NamedTuple

import numpy as np

from ..data import Events
from ..data.calendar import as_recorded
from ..data.kinds import PM
from ..inference.diagnostics import Diagnostics
from ..inference.fitted import Fitted
from ..inference.information import Covariance, on_boundary, standard_errors
from ..inference.screens import failures_after_pm
from ..models.base.narration import Findings
from ..solvers.driver import CONVERGED, STATUS_WORDS, TOO_LITTLE_DATA

FEW_FAILURES, HARM = 10, 2.6  # a count; and a normal score that chance reaches in 0.5% of logs
HARMFUL = (
    "More failures come soon after PMs than if PM did nothing. The PMs may do harm, or bring faults to light; this "
    "model allows for neither. See virtual-age with harm=True (--harm)."
)
BOUNDARY = "On a boundary, so without a standard error (profile intervals still apply)"
STATUS_NOTES = {
    "max_steps": "The solver stopped at its step limit: these numbers are not a maximum. Raise max_steps.",
    "too_little_data": "There are too few failures to estimate this model.",
    "non_finite": "The likelihood is zero or not a number: do the given parameters rule the data out?",
}


class Notes(NamedTuple):
    """Group g has the notes `distinct[which[g]]`. In a large fleet most groups have the same."""

    distinct: list[list[str]]
    which: np.ndarray

    def by_group(self) -> list[list[str]]:
        return [list(self.distinct[n]) for n in self.which.tolist()]


def notes_on(fitted: Fitted, labels: list[str], covariance: Covariance, diagnostics: Diagnostics) -> Notes:
    space, names = fitted.problem.space, np.array(labels)
    stderr, edge = standard_errors(space, fitted.values, covariance), on_boundary(space, fitted.values)
    edge &= space.each_entry(lambda slot: slot.size > 0 or slot.derived)  # a lone state's chances can only be 1
    singular = np.isnan(np.diagonal(covariance, axis1=1, axis2=2)) & ~edge

    harmful = np.zeros(fitted.groups.size, bool)
    data, allowed = as_recorded(fitted.data), fitted.model.describe().allows_harm
    if isinstance(data, Events) and data.holds(PM) and data.labels.undated is None and not allowed:
        harmful = failures_after_pm(data, fitted.groups) > HARM

    def notes(group: int) -> list[str]:
        status = STATUS_WORDS[fitted.arrays["status"][group]]
        model = fitted.model.with_values(space.unflatten(fitted.values[group]))
        found = [STATUS_NOTES[status]] if status in STATUS_NOTES else []
        findings = Findings(status, fitted.data_of(np.array([group])), space, space.unflatten(stderr[group]))
        found += model.narrator().notes(findings)
        if status == "converged" and space.size and (count := fitted.arrays["failures"][group]) < FEW_FAILURES:
            few = "is only 1 failure" if count == 1 else f"are only {count:g} failures"
            found.append(f"There {few}, so the estimates are rough: go by their bounds.")
        found += [HARMFUL] * bool(harmful[group]) + diagnostics.in_words(group)
        if status == "converged" and edge[group].any():
            found.append(f"{BOUNDARY}: {', '.join(names[edge[group]])}.")
        if status == "converged" and singular[group].any():
            unknown = ", ".join(names[singular[group]])
            found.append(f"The information matrix is singular: the data do not determine {unknown}.")
        return [*found, *fitted.data.labels.cautions]

    count, keys = fitted.groups.size, None
    if count > 100 and fitted.problem.portable:
        findings = Findings("converged", fitted.data, space, space.unflatten(stderr))
        keys = fitted.model.with_values(space.unflatten(fitted.values)).narrator().note_keys(findings, fitted.groups)
    if keys is None:
        return Notes([notes(group) for group in range(count)], np.arange(count))
    status, few = fitted.arrays["status"], np.minimum(fitted.arrays["failures"], FEW_FAILURES)
    outcome = np.where(np.isin(status, (CONVERGED, TOO_LITTLE_DATA)), -1 - status, np.arange(count))
    keys += [outcome, few, harmful, *diagnostics]
    kind = np.zeros(count, int)
    for key in (each for each in (*keys, *edge.T, *singular.T) if np.any(each != np.ravel(each)[0])):
        kind = np.unique(kind * count + np.unique(key, return_inverse=True)[1], return_inverse=True)[1]
    _, first, which = np.unique(kind, return_index=True, return_inverse=True)
    return Notes([notes(group) for group in first], which)
