"""Finding columns by their names or their contents."""

from collections.abc import Callable, Collection, Mapping

import polars as pl

from ...errors import InputError
from ..cells.measures import age_unit_in
from ..cells.table import Table, as_text
from .vocabulary import AUTO, KEYS, code, key, spellings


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
        self.found = {role: self._named(role, name) for role, name in asked.items() if name and name != AUTO}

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
                raise InputError(
                    f"{self.table.name}: {role} could be {' or '.join(names)}; choose with {role}= (--{role})"
                )
            if names:
                self.found[role] = (exact or names)[0]
        return self.found.get(role)

    def find_by_content(self, role: str, words: Collection[str]) -> str | None:
        """A column of text under any name whose cells are all among `words`."""
        for name in self.unclaimed() if self.wants(role) else ():
            column = self.table.columns[name]
            if column.dtype == pl.String and words_in(column.head(8)) <= set(words) and words_in(column) <= set(words):
                self.found.setdefault(role, name)
        return self.found.get(role)

    def refuse_faults(self) -> None:
        for role, name in self.found.items():
            self.table.refuse_faults(name, ["#N/A"] if role == "cause" else [])

    def missing(self, what: str) -> InputError:
        return InputError(f"{self.table.name} has no {what}; its columns are {', '.join(self.table.columns)}")

    def describe(self) -> str:
        shown = {
            role: name for role, name in self.found.items() if not role.startswith(("where ", "returns ", "totals "))
        }
        return ", ".join(role if name == role else f"{role} from {name!r}" for role, name in shown.items())

    def line(self, summary: str) -> str:
        """How the table was read, in a line."""
        unused = [f"not used: {', '.join(self.unclaimed())}"] if self.unclaimed() else []
        parts = [summary, self.describe(), *dict.fromkeys(self.table.remarks), *unused]
        return f"Read {self.table.name}: {'; '.join(filter(None, parts))}."
