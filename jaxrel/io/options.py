"""The readers' options, from keywords or from a saved reading."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..data.clock import TIME_UNITS, check_resolution
from ..errors import InputError, check_choice
from .cells.header import Recognizer
from .cells.intake import Dialect, Source
from .cells.table import Table
from .evidence.counts import is_period
from .roles.meanings import Codes
from .roles.selection import Where
from .roles.vocabulary import AUTO, recognizer
from .tables.window import When

LOG_ROLES = (
    "unit",
    "time",
    "gap",
    "entry",
    "event",
    "cause",
    "grade",
    "order",
    "count",
    "cost",
    "installed",
    "retired",
)
LIFE_DATES = ("installed", "removed", "retired")
CLAIM_ROLES = ("produced", "reported", "mileage", "cost")
LIFE_ROLES = (
    "time",
    "failed",
    "censored",
    "lower",
    "upper",
    "count",
    "entry",
    "limit",
    "cause",
    *LIFE_DATES,
    "unit",
    *CLAIM_ROLES,
)
ROLES = {"events": LOG_ROLES, "lifetimes": LIFE_ROLES}
LAYOUTS = {
    "events": ("intervals", "snapshots"),
    "lifetimes": ("nevada", "inspections", "inspected-once", "exposure", "intervals", "snapshots"),
}
ONLY_FOR = {
    "events": ("register", "merge_within", "grades"),
    "lifetimes": ("exact_months", "warranty", "mileage_limit", "lots"),
}


@dataclass(frozen=True)
class SavedTable:
    """One file of a saved reading."""

    columns: list[str]
    roles: dict[str, str | None]
    holds: str | None = None  # the one kind of event in it
    codes: Codes | None = None  # the meanings of its flags, as inferred from their values

    def lacks_and_adds(self, table: Table, layout: str | None) -> tuple[list[str], list[str]]:
        """The saved columns that `table` lacks, and those that it adds. A warranty chart's months do not count."""
        then, now = self.columns, list(table.columns)
        if layout == "nevada":
            then, now = ([name for name in names if not is_period(name)] for names in (then, now))
        return [name for name in then if name not in now], [name for name in now if name not in then]


@dataclass(frozen=True)
class Options:
    """The readers' keywords."""

    reads: str  # "events" or "lifetimes"
    roles: Mapping[str, str | None] = field(default_factory=dict)  # those that are not left to the evidence
    layout: str | None = None
    codes: Codes | None = None
    grades: Sequence[str | float] | None = None
    register: "Source | None" = None
    conditions: "Source | None" = None
    start: When | None = None
    end: When | None = None
    where: Where | None = None
    drop_duplicates: bool = False
    unmatched: str | None = None
    undated: str | None = None
    merge_within: When | None = None
    exact_months: bool = False
    warranty: float | None = None
    mileage_limit: float | None = None
    lots: "Source | None" = None
    time_unit: str | None = None
    resolution: float | None = None
    date_order: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    # From a saved reading:
    saved: str | None = None  # its file's name
    files: tuple[SavedTable, ...] = ()
    assets: SavedTable | None = None
    end_is_saved: bool = False

    def __post_init__(self) -> None:
        check_choice("time_unit", self.time_unit, (None, *TIME_UNITS))
        check_choice("layout", self.layout, (None, *LAYOUTS[self.reads]))
        for name in ("unmatched", "undated"):
            check_choice(name, getattr(self, name), (None, "refuse", "drop"))
        check_resolution(self.resolution)
        if self.mileage_limit is not None and not 0 < self.mileage_limit < float("inf"):
            raise InputError(f"mileage_limit must be a positive number, not {self.mileage_limit!r}")
        if self.lots is not None and self.layout is not None:
            raise InputError(f"lots go with a table of claims, and not with layout={self.layout!r}")
        if self.exact_months and self.layout != "nevada":
            raise InputError("exact_months applies only to layout='nevada'")

    @classmethod
    def keywords(cls, reads: str) -> list[str]:
        """The names of a reader's options, other than those that choose a column."""
        names = [each.name for each in dataclasses.fields(cls)]
        others = [name for kind, own in ONLY_FOR.items() if kind != reads for name in own]
        return [name for name in names[names.index("layout") : names.index("saved")] if name not in others]

    @property
    def dialect(self) -> Dialect:
        return Dialect(self.encoding, self.delimiter, self.sheet, self.decimal, self.date_order)

    @property
    def recognizer(self) -> Recognizer:
        saved = [name for each in (*self.files, self.assets) if each for name in each.columns]
        return recognizer([*self.roles.values(), *saved, *(self.where if isinstance(self.where, Mapping) else ())])

    def asked(self, saved: SavedTable | None) -> dict[str, str | None]:
        """For each role, a column's name, None, or AUTO. Costs are read only if they are named."""
        usual = {role: None if role == "cost" else AUTO for role in ROLES[self.reads]}
        return usual | ({} if saved is None else saved.roles) | dict(self.roles)

    def saved_like(self, table: Table, choices: tuple[SavedTable, ...], holds: str | None = None) -> SavedTable | None:
        """The first of the `choices` that has this table's columns. Without one, the table is refused."""
        if not choices:
            return None

        def distance(saved: SavedTable) -> tuple[int, bool]:
            return sum(map(len, saved.lacks_and_adds(table, self.layout))), holds is not None and saved.holds != holds

        nearest = min(choices, key=distance)
        changes = zip(("lacks", "adds"), nearest.lacks_and_adds(table, self.layout), strict=True)
        if said := [f"{verb} {', '.join(map(repr, names))}" for verb, names in changes if names]:
            raise InputError(
                f"the columns of {table.name} have changed since {self.saved} was saved: it {' and '.join(said)}. Edit "
                f"the columns there, or save a new reading with jaxrel inspect."
            )
        return nearest
