"""The forms of hidden health that `analyze` tries on a log with inspections."""

import itertools
from collections.abc import Iterator

from ...data import Events
from ...data.kinds import FAILURE, INSPECTION, PM
from ..base.model import Model
from .hidden_health import HiddenHealth
from .signs import failures_are_final

MOST_STATES = 5


def graded_proposals(data: Events, free_pm: bool = True) -> Iterator[tuple[Model, str]]:
    """Each with its flags at the command line."""
    count = len(data.labels.grades) or int(data.kind.max()) - INSPECTION + 1
    forms: list[dict] = [{"states": 2, "generator": "progressive"}]
    own: dict = (
        {"states": count, "misreading": "adjacent"} if 2 < count <= MOST_STATES else {"states": min(max(count, 2), 3)}
    )
    forms += [own | {"generator": "progressive"}] * (count > 2) + [own]
    free_pm = free_pm and data.holds(PM)
    repairs = ["never"] if failures_are_final(data) else ["unchanged", *["perfect"] * data.holds(FAILURE)]
    for form, repair in itertools.product(forms, repairs):
        words = {
            name: word for name, word in (form | {"repair": repair}).items() if name != "states" and word != "unchanged"
        }
        flags = [
            HiddenHealth.name,
            f"--states {form['states']}",
            *(f"--fix {name}={word}" for name, word in words.items()),
        ]
        yield (
            HiddenHealth(form["states"], **words, pm=None if free_pm else "unchanged"),
            " ".join(flags + ["--free pm"] * free_pm),
        )
