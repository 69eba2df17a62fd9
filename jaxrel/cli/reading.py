"""The readers' keywords as flags."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import jaxrel

from ..data.table import evolve
from ..errors import InputError
from ..io.cells.intake import Dialect, read_table
from ..io.evidence.claims import lists_unclaimed_units
from ..io.evidence.kind import is_event_log
from ..io.options import ROLES, Options
from ..io.readings import what_it_reads
from ..io.roles.vocabulary import recognizer
from .options import as_flag, flag, given_flags, pair, refuse_flags
from .terminal import say

if TYPE_CHECKING:
    from ..data import Data
_OF_ONE_KIND = re.compile(r"(failure|inspection|pm|replace|install|start|end)=(.+)")
_ONLY_FOR_LOGS = ("gap", "event", "grade", "grades", "order", "register", "merge_within")
_ONLY_FOR_LIVES = (
    "failed",
    "censored",
    "lower",
    "upper",
    "limit",
    "removed",
    "produced",
    "reported",
    "mileage",
    "lots",
    "mileage_limit",
)


def column(what: str) -> Any:
    return flag(f"The column of {what} (default: found by name; 'none' ignores it).", metavar="COLUMN")


def kind_and_path(file: str) -> tuple[str | None, str]:
    found = None if Path(file).exists() else _OF_ONE_KIND.fullmatch(file)
    return (None, file) if found is None else (found[1], found[2])


@dataclass
class Reading:
    reading: str | None = flag("A reading that `jaxrel inspect --save` wrote. Other flags override it.", metavar="FILE")
    unit: str | None = column("unit names")
    time: str | None = column("ages or dates")
    gap: str | None = column("times since the previous event")
    event: str | None = column("event words")
    order: str | None = column("the gaps' order")
    cause: str | None = column("recorded causes")
    grade: str | None = column("the grades that inspections read")
    grades: str | None = flag("All the grades, from the best to the worst.", metavar="BEST,...,WORST")
    failed: str | None = column("flags where 1 or yes means failed")
    censored: str | None = column("flags where 1 or yes means still working")
    lower: str | None = column("lower bounds")
    upper: str | None = column("upper bounds")
    count: str | None = column("parts or failures per row")
    entry: str | None = column("ages at entry, or of the starts of spells")
    limit: str | None = column("ages by which parts had to fail to be known at all")
    cost: str | None = flag("The column of each event's cost, or each claim's.", metavar="COLUMN")
    installed: str | None = column("install dates")
    removed: str | None = column("dates of failure or removal")
    retired: str | None = column("dates of leaving service without a failure")
    produced: str | None = column("dates of production, in warranty records")
    reported: str | None = column("dates on which claims were reported")
    mileage: str | None = column("mileages at the claims")
    lots: str | None = flag("For a table of claims alone: the numbers made or sold, by month.", metavar="FILE")
    register: str | None = flag("The asset register to join to the log.", metavar="FILE")
    conditions: str | None = flag("Readings by date or age, to join as covariates that change.", metavar="FILE")
    start: str | None = flag("The date or age from which the export is complete.", metavar="WHEN")
    end: str | None = flag("The date or age up to which everything was watched.", metavar="WHEN")
    where: list[str] | None = flag("Keep the rows with this value. Repeatable.", metavar="COLUMN=VALUE")
    codes: list[str] | None = flag(
        "The file's own words, as in 1=failure,0=end,*=ignore. Repeatable.", metavar="WORD=EVENT,..."
    )
    drop_duplicates: bool = flag("Drop rows that repeat another in every column.", False)
    unmatched: str | None = flag(
        "drop: leave out the rows of assets that are not in the register, and the time before a unit's first reading."
    )
    undated: str | None = flag("drop: leave out units and parts with no install date, and rows with no date.")
    merge_within: float | None = flag("Merge a failure with its unit's last one, if it comes within this time.")
    layout: str | None = flag(
        "intervals (a row for each spell) or snapshots (one for each unit and period); or, for counts, nevada (a "
        "warranty "
        "chart), inspections, inspected-once or exposure."
    )
    exact_months: bool = flag("In a warranty chart, a return k months after shipment is at age k exactly.", False)
    warranty: float | None = flag("The age at which cover ends: failures past it are not counted.")
    mileage_limit: float | None = flag("The mileage at which cover ends, if that comes first.")
    time_unit: str | None = flag("seconds, minutes, hours, days, weeks, months or years: the unit of ages.")
    resolution: float | None = flag("The clock's tick, such as 1 for dates without clock times.")
    date_order: str | None = flag("dmy, mdy or ymd, for dates such as 03/04/2021.")
    decimal: str | None = flag("The decimal mark, '.' or ',', for numbers such as 1,234.")
    delimiter: str | None = flag("The character between cells, or 'tab'.")
    encoding: str | None = flag("The text's encoding, such as cp949.")
    sheet: str | None = flag("The workbook's sheet.")

    def paths(self, files: Sequence[str]) -> list[str]:
        """Everything that will be read."""
        return [kind_and_path(file)[1] for file in files] + [
            path for path in (self.register, self.conditions, self.lots, self.reading) if path
        ]

    def keywords(self) -> dict:
        given: dict = {name: None if value == "none" else value for name, value in given_flags(vars(self)).items()}
        if self.codes:
            # A word may itself hold a comma, but a meaning cannot.
            entries = (each for text in self.codes for each in re.findall(r"[^=]*=[^,]*,?|[^=]+$", text))
            given["codes"] = dict(pair("codes", each.removesuffix(",")) for each in entries)
        if self.grades:
            given["grades"] = [each.strip() for each in self.grades.split(",")]
        if self.where:
            where: dict[str, list[str]] = {}
            for name, value in (pair("where", each) for each in self.where):
                where.setdefault(name, []).append(value)
            given["where"] = where
        return given

    def _told_kind(self, files: Sequence[str]) -> bool | None:
        """Whether the files are a log, if the flags alone say."""
        if self.reading:
            return what_it_reads(self.reading) == "events"
        if self.layout == "snapshots":
            return self.event is not None
        if len(files) > 1 or kind_and_path(files[0])[0] or any(vars(self)[n] is not None for n in _ONLY_FOR_LOGS):
            return True
        if any(vars(self)[name] for name in _ONLY_FOR_LIVES) or self.layout not in (None, "intervals"):
            return False
        return False if self.entry and not self.layout and not self.cost else True if self.unit else None

    def sources(self, files: Sequence[str], events: bool, leaning: bool = False) -> tuple[Any, bool, dict]:
        """The source to give a reader, whether that reader is `read_events`, and its keyword arguments."""
        given, table = self.keywords(), None
        if (log := events or self._told_kind(files)) is None:
            dialect = Dialect(self.encoding, self.delimiter, self.sheet, self.decimal, self.date_order)
            table = read_table(files[0], recognizer([*given.values(), *given.get("where", ())]), dialect)
            lives = Options("lifetimes", codes=given.get("codes"), undated=self.undated)
            claims = self.layout is None and lists_unclaimed_units(table, lives)
            log = not claims and (self.cost is not None or is_event_log(table, given, dialect, leaning))
        reads = "events" if log else "lifetimes"
        kind = "an event log" if log else "a table of lifetimes"
        why = "what this model reads" if log == events else "how the other options have these files read"
        foreign = given.keys() - {"reading", *ROLES[reads], *Options.keywords(reads)}
        refuse_flags(sorted(foreign), f"{kind}, which is {why}")
        if (several := len(files) > 1) and not log and self.layout != "snapshots" and not self.reading:
            raise InputError("a table of lifetimes is one file")
        sources = [{kind: path} if kind else path for kind, path in map(kind_and_path, files)]
        return table or (sources if log or several else files[0]), log, given

    def read_log(self, files: Sequence[str], used: Sequence[str | None] = ()) -> "jaxrel.Events":
        return cast("jaxrel.Events", self.read(files, True, used))

    def read(
        self, files: Sequence[str], events: bool, used: Sequence[str | None] = (), cautions: bool = True
    ) -> "Data":
        """The files as a log, or as lives. `used` names the columns for groups and covariates."""
        source, log, given = self.sources(files, events)
        data = (jaxrel.read_events if log else jaxrel.read_lifetimes)(source, **given)
        data = data.lifetimes() if isinstance(data, jaxrel.Events) and not events else data
        data = evolve(data, labels=data.labels.using(*used))
        say(data.labels.reading)
        for caution in data.labels.cautions * cautions:
            say(f"Caution: {caution}")
        return data

    def shows_a_log(self, files: Sequence[str]) -> bool:
        """For choosing candidates: a table in which units repeat, with no flag of failure, is taken as a log too."""
        if (
            self.unit
            and not (self.reading or self.produced or self.reported or self.lots)
            and self.layout != "snapshots"
        ):
            return True
        if files[0] == "-" and self._told_kind(files) is None:
            raise InputError(
                "standard input can be read only once, so name the model, or its columns with --unit or --failed"
            )
        return self.sources(files, False, leaning=True)[1]

    def as_flags(self, files: Sequence[str]) -> str:
        """The files and these flags, as they are typed."""
        words = list(files)
        for name, value in given_flags(vars(self)).items():
            for each in value if isinstance(value, list) else [value]:
                words += [as_flag(name)] if each is True else [as_flag(name), str(each)]
        return shlex.join(words)
