"""The readers' keywords as flags."""

import inspect
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from ..errors import InputError
from .options import flag, pair
from .terminal import say

if TYPE_CHECKING:
    from ..data import Data
    from ..data.events import Events
    from ..io.cells.table import Table

_OF_ONE_KIND = re.compile(r"(failure|pm|replace|install|start|end)=(.+)")
_ONLY_FOR_LOGS = ("gap", "event", "order", "register", "cost")
_ONLY_FOR_LIVES = ("failed", "censored", "lower", "upper", "entry", "removed", "layout")


def column(what: str) -> Any:
    return flag(f"The column of {what} (default: found by name; 'none' ignores it).", metavar="COLUMN")


def kind_and_path(file: str) -> tuple[str | None, str]:
    found = None if Path(file).exists() else _OF_ONE_KIND.fullmatch(file)
    return (None, file) if found is None else (found[1], found[2])


@dataclass
class Reading:
    unit: str | None = column("unit names")
    time: str | None = column("ages or dates")
    gap: str | None = column("times since the previous event")
    event: str | None = column("event words")
    order: str | None = column("the gaps' order")
    cause: str | None = column("recorded causes")
    failed: str | None = column("flags where 1 or yes means failed")
    censored: str | None = column("flags where 1 or yes means still working")
    lower: str | None = column("lower bounds")
    upper: str | None = column("upper bounds")
    count: str | None = column("parts or failures per row")
    entry: str | None = column("ages at entry")
    cost: str | None = flag("The column of each event's cost.", metavar="COLUMN")
    installed: str | None = column("install dates")
    removed: str | None = column("dates of failure or removal")
    retired: str | None = column("dates of leaving service without a failure")
    register: str | None = flag("The asset register to join to the log.", metavar="FILE")
    start: str | None = flag("The date or age from which the export is complete.", metavar="WHEN")
    end: str | None = flag("The date or age up to which everything was watched.", metavar="WHEN")
    where: list[str] | None = flag("Keep the rows with this value. Repeatable.", metavar="COLUMN=VALUE")
    codes: list[str] | None = flag(
        "The file's own words, as in 1=failure,0=end,*=ignore. Repeatable.", metavar="WORD=EVENT,..."
    )
    drop_duplicates: bool = flag("Drop rows that repeat another in every column.", False)
    layout: str | None = flag("nevada (a warranty chart) or inspections, for a table of counts.")
    exact_months: bool = flag("In a warranty chart, a return k months after shipment is at age k exactly.", False)
    warranty: float | None = flag("The age at which cover ends: failures past it are not counted.")
    time_unit: str | None = flag("seconds, minutes, hours, days, weeks, months or years: the unit of ages.")
    resolution: float | None = flag("The clock's tick, such as 1 for dates without clock times.")
    date_order: str | None = flag("dmy, mdy or ymd, for dates such as 03/04/2021.")
    decimal: str | None = flag("The decimal mark, '.' or ',', for numbers such as 1,234.")
    delimiter: str | None = flag("The character between cells, or 'tab'.")
    encoding: str | None = flag("The text's encoding, such as cp949.")
    sheet: str | None = flag("The workbook's sheet.")

    def paths(self, files: Sequence[str]) -> list[str]:
        """Everything that will be read."""
        return [kind_and_path(file)[1] for file in files] + ([self.register] if self.register else [])

    def _keywords(self) -> dict:
        given = {name: value for name, value in vars(self).items() if value not in (None, []) and value is not False}
        given = {name: None if value == "none" else value for name, value in given.items()}
        if self.codes:
            # A word may itself hold a comma, but a meaning cannot.
            entries = (each for text in self.codes for each in re.findall(r"[^=]*=[^,]*,?|[^=]+$", text))
            given["codes"] = dict(pair("codes", each.removesuffix(",")) for each in entries)
        if self.where:
            where: dict[str, list[str]] = {}
            for name, value in (pair("where", each) for each in self.where):
                where.setdefault(name, []).append(value)
            given["where"] = where
        return given

    def table(self, file: str) -> "Table":
        from ..io.cells.intake import Dialect, read_table
        from ..io.roles.vocabulary import recognizer

        given = self._keywords()
        dialect = Dialect(self.encoding, self.delimiter, self.sheet)
        return read_table(file, recognizer([*given.values(), *given.get("where", ())]), dialect)

    def must_be_log(self, files: Sequence[str]) -> bool:
        return len(files) > 1 or kind_and_path(files[0])[0] is not None or any(vars(self)[n] for n in _ONLY_FOR_LOGS)

    def read_log(self, files: Sequence[str], used: Sequence[str | None] = ()) -> "Events":
        return cast("Events", self.read(files, True, used))

    def read(
        self, files: Sequence[str], events: bool, used: Sequence[str | None] = (), cautions: bool = True
    ) -> "Data":
        """The files as a log, or as lives. `used` names the columns for groups and covariates."""
        import jaxrel

        from ..data.table import evolve
        from ..io.tables.kind import is_event_log

        given = self._keywords()
        source: Any = [{kind: path} if kind else path for kind, path in map(kind_and_path, files)]
        log = events or self.must_be_log(files)
        if not log:
            source = files[0]
            if not given.keys() & _ONLY_FOR_LIVES:
                source = self.table(files[0])
                log = bool(self.unit) or is_event_log(source, given, given.get("codes"))
        reader: Any = jaxrel.read_events if log else jaxrel.read_lifetimes
        for name in given.keys() - inspect.signature(reader).parameters.keys():
            kind = "an event log" if log else "a table of lifetimes"
            why = "what this model reads" if log == events else "how the other options have these files read"
            raise InputError(f"--{name.replace('_', '-')} does not apply to {kind}, which is {why}")
        data = reader(source, **given)
        data = data.lifetimes() if log and not events else data
        data = evolve(data, labels=data.labels.using(*used))
        say(data.labels.reading)
        for caution in data.labels.cautions * cautions:
            say(f"Caution: {caution}")
        return data

    def shows_a_log(self, files: Sequence[str]) -> bool:
        """For choosing candidates: a table in which units repeat, with no flag of failure, is taken as a log too."""
        from ..io.roles.finding import Roles
        from ..io.tables.kind import is_event_log

        if self.unit or self.must_be_log(files):
            return True
        if self.layout or self.failed or self.censored or self.removed:
            return False
        if files[0] == "-":
            raise InputError(
                "standard input can be read only once, so name the model, or its columns with --unit or --failed"
            )
        table = self.table(files[0])
        roles = Roles(table, {})
        repeated = any(table.columns[name].is_duplicated().any() for name in roles.candidates("unit")[:1])
        flagged = set(roles.candidates("failed", "censored", "upper", "installed")) - set(roles.candidates("event"))
        return bool(roles.candidates("gap")) or (repeated and not flagged) or is_event_log(table, {}, None)

    def as_flags(self, files: Sequence[str]) -> str:
        """The files and these flags, as they are typed."""
        words = list(files)
        for name, value in vars(self).items():
            for each in value if isinstance(value, list) else [value] * (value is not None and value is not False):
                words += [f"--{name.replace('_', '-')}", *[str(each)] * (each is not True)]
        return shlex.join(words)
