"""What each kind of evidence is worth, and the choice between readings."""

from collections.abc import Iterable
from typing import NamedTuple

from ...errors import InputError
from ..roles.finding import Roles, option

# For the column that holds the time. A reading that comes within MARGIN of the best one is as plausible.
ASKED = 100.0
OWN_NAME, OWN_NAME_WITH_UNIT, USUAL_NAME = 16.0, 14.0, 12.0  # "time", "Time (h)", "odometer"
CHAIN = 11.0  # each spell starts where the last one stopped
GAP_NAME = 8.0
BOUNDS = 6.0  # start and stop by their names and values, with no chain
MEASURE_NAME = 5.0  # "hours"
DATES, RISING, NUMBERS = 3.0, 2.0, 0.0
CONTRADICTED = -50.0
HINT, MARGIN = 1.0, 0.5

# For the column of units.
ENDS, REGISTERED, UNIT_NAME, RESTARTS = 8.0, 6.0, 4.0, 2.0


class Candidate(NamedTuple):
    """One way to read a table."""

    layout: str
    roles: dict[str, tuple[str, str]]  # each role's column, and why
    score: float

    def column(self, role: str) -> str | None:
        return self.roles[role][0] if role in self.roles else None

    def columns(self) -> dict[str, str]:
        return {role: name for role, (name, _) in self.roles.items()}

    def fill(self, roles: Roles) -> None:
        roles.layout = self.layout
        for role, (name, reason) in self.roles.items():
            if role not in roles.found:
                roles.take(role, name, reason)


def best(candidates: Iterable[Candidate], roles: Roles) -> Candidate | None:
    """If another is as plausible, a refusal with the options for each."""
    ranked = sorted(candidates, key=lambda each: -each.score)
    if not ranked or ranked[0].score < NUMBERS:
        return None
    rivals = [each for each in ranked if each.score > ranked[0].score - MARGIN]
    ways = [each.columns().items() - ranked[0].columns().items() for each in rivals[1:]]
    if not any(ways):
        return ranked[0]
    shared = set.intersection(*(set(each.columns().items()) for each in rivals))
    differing = [[pair for pair in each.columns().items() if pair not in shared] for each in rivals]
    named = list(dict.fromkeys(name for pairs in differing for _, name in pairs))
    kinds = {role for pairs in differing for role, _ in pairs}
    doubt = f"{min(kinds)} could be {' or '.join(named)}" if len(kinds) == 1 else "it can be read in more than one way"

    def flags(candidate: Candidate, pairs: list[tuple[str, str]]) -> str:
        layout = [("layout", "intervals")] * (candidate.layout == "intervals")
        return " with ".join(option(*pair) for pair in layout + pairs)

    choices = dict.fromkeys(flags(*each) for each in zip(rivals[:8], differing, strict=False))
    raise InputError(f"{roles.table.name}: {doubt}; choose with {', or '.join(choices)}")
