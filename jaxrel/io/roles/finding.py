"""Finding columns by their names or their contents."""

import copy
from collections.abc import Callable, Collection, Mapping

import polars as pl

from ...errors import InputError
from ..cells.measures import age_unit_in
from ..cells.table import Table, as_text
from .vocabulary import AUTO, KEYS, UNUSED, code, key, spellings

ASKED, BY_NAME, BY_WORDS = "it was asked for", "its name says so", "its words say so"
_SHARED_ROLES = ("where ", "returns ", "totals ")  # several columns may play these, each as "role column"


def option(role: str, name: str | None) -> str:
    """An option as messages show it: `time='age' (--time)`."""
    return f"{role}={name!r} (--{role}{f' {name}' * (role == 'layout')})"


def column_named(table: Table, name: str) -> str | None:
    """The column that a user means by `name`."""
    if name in table.columns:
        return name
    matches = [each for each in table.columns if key(name) in spellings(each)]
    return matches[0] if len(matches) == 1 else None


def words_in(column: pl.Series) -> set[str]:
    """The codes among a column's first cells."""
    if column.dtype != pl.String and not column.dtype.is_numeric() and column.dtype != pl.Boolean:
        return set()
    return {code(value or "") for value in as_text(column.head(1000).unique())}


class Roles:
    """Which column plays which part. Each column plays at most one."""

    def __init__(self, table: Table, asked: Mapping[str, str | None]) -> None:
        self.table, self.asked = table, asked
        named = {role: name for role, name in asked.items() if name and name not in (AUTO, UNUSED)}
        self.found = {role: self._named(role, name) for role, name in named.items()}
        self.reasons = dict.fromkeys(self.found, ASKED)
        self.layout, self.rows_used = "", table.lines
        self.holds: str | None = None  # in a file of one kind of event, that kind
        self.codes: dict[str, str] = {}  # the meanings of a column's flags, as inferred from its values
        self.unnamed = False  # the roles were guessed from values alone, so a doubt is an error and not a caution

    def copy(self) -> "Roles":
        """A copy on which roles can be tried without changing these."""
        other = copy.copy(self)
        other.found, other.reasons = dict(self.found), dict(self.reasons)
        return other

    def take(self, role: str, name: str, reason: str) -> str:
        self.found[role], self.reasons[role] = name, reason
        return name

    def _named(self, role: str, name: str) -> str:
        if (found := column_named(self.table, name)) is None:
            raise self.missing(f"column {name!r} for {role}")
        return found

    def age_unit(self) -> str | None:
        names = (self.found[role] for role in ("time", "gap", "lower", "upper") if role in self.found)
        return next((age_unit_in(self.table.measures.get(name, name)) for name in names), None)

    def wants(self, role: str) -> bool:
        """Whether the role is still to be filled."""
        return role not in self.found and self.asked.get(role) == AUTO

    def may_lack(self, role: str) -> bool:
        """Whether the role has no column, and the user has not said that it has none."""
        return role not in self.found and self.asked.get(role) in (AUTO, UNUSED)

    def unclaimed(self) -> list[str]:
        return [name for name in self.table.columns if name not in self.found.values()]

    def candidates(self, *vocabularies: str) -> list[str]:
        """Unclaimed columns with one of these names, the most usual name first."""
        keys = [each for vocabulary in vocabularies for each in KEYS[vocabulary]]
        ranks = {c: [keys.index(s) for s in spellings(c) if s in keys] for c in self.unclaimed()}
        return sorted((name for name in ranks if ranks[name]), key=lambda name: min(ranks[name]))

    def find(
        self, role: str, *vocabularies: str, only: bool = False, holding: Callable[[pl.Series], bool] | None = None
    ) -> str | None:
        """With `only`, a choice between synonyms is the user's to make. `holding` tests a candidate's cells."""
        if self.wants(role):
            names = self.candidates(*(vocabularies or (role,)))
            names = [name for name in names if holding is None or holding(self.table.columns[name])]
            exact = [n for n in names if key(n) == role] or [n for n in names if role in spellings(n)]
            if only and len(exact or names) > 1:
                raise self.ambiguous(role, names)
            if names:
                self.take(role, (exact or names)[0], BY_NAME)
        return self.found.get(role)

    def find_by_content(self, role: str, words: Collection[str], *vocabularies: str) -> str | None:
        """A column of text under any name whose cells are all among `words`. Of several, a usual name decides."""

        def suits(column: pl.Series) -> bool:
            known = {*words, ""} if 2 * column.null_count() < len(column) else set(words)
            return column.dtype == pl.String and words_in(column.head(8)) <= known and words_in(column) <= known

        columns = self.table.columns
        names = [name for name in self.unclaimed() if suits(columns[name])] if self.wants(role) else []
        named = self.candidates(*vocabularies)
        names = [n for n in names if not (named and columns[n].has_nulls())]
        names = [n for n in named if n in names][:1] or [n for n in names if len(words_in(columns[n])) > 1] or names
        if len({tuple(columns[name].head(1000).str.slice(0, 1).str.to_lowercase()) for name in names}) > 1:
            raise self.ambiguous(role, names)
        if names:
            self.take(role, names[0], BY_WORDS)
        return self.found.get(role)

    def ambiguous(self, role: str, names: Collection[str]) -> InputError:
        return InputError(f"{self.table.name}: {role} could be {' or '.join(names)}; choose with {role}= (--{role})")

    def refuse_faults(self) -> None:
        for role, name in self.found.items():
            self.table.refuse_faults(name, ["#N/A"] if role == "cause" else [])

    def missing(self, what: str) -> InputError:
        return InputError(f"{self.table.name} has no {what}; its columns are {', '.join(self.table.columns)}")

    def _explained(self, role: str) -> str:
        name, reason = self.found[role], self.reasons.get(role, BY_NAME)
        why = "" if reason in (ASKED, BY_NAME, BY_WORDS) else f" ({reason})"
        return role if name == role else f"{role} from {name!r}{why}"

    def line(self, summary: str, *remarks: str) -> str:
        """How the table was read, in a line."""
        played = ", ".join(self._explained(role) for role in self.found if not role.startswith(_SHARED_ROLES))
        unused = [f"not used: {', '.join(self.unclaimed())}"] if self.unclaimed() else []
        parts = [summary, played, *dict.fromkeys([*self.table.remarks, *remarks]), *unused]
        return f"Read {self.table.name}: {'; '.join(filter(None, parts))}."
