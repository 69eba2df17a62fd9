"""From a log's sources to its table, without JAX."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from ...errors import InputError, check_choice
from ..cells.intake import Source, read_table
from ..cells.numbers import duration_unit
from ..cells.table import Table
from ..evidence.counts import suggesting_layouts
from ..options import Options, SavedTable
from ..readings import Read
from ..roles.finding import Roles, column_named
from ..roles.selection import checked_where, doubt_unfiltered
from ..roles.vocabulary import AUTO, HELD, UNUSED
from .assembly import assembled
from .conditions import with_conditions
from .fleet import Fleet
from .log_file import LogFile
from .register import Register, register_keys
from .snapshot_records import log_of_snapshots

Sources: TypeAlias = "Source | Sequence[Source | Mapping[str, Source]] | Mapping[str, Source | Sequence[Source]]"


def _each_source(source: Sources, kind: str | None = None) -> Iterator[tuple[str | None, Source]]:
    if isinstance(source, Mapping):
        for word, files in source.items():
            check_choice("the kind of event in a file", word, HELD)
            yield from _each_source(files, word)
    elif isinstance(source, list | tuple):
        for each in source:
            yield from _each_source(each, kind)
    else:
        yield kind, source  # type: ignore[misc]


def _roles(table: Table, options: Options, saved: SavedTable | None, tables: list[Table], kind: str | None) -> Roles:
    """Of several files, only those that have a named column need use it."""
    asked = options.asked(saved) | ({} if kind is None else {"event": AUTO})
    for role, name in asked.items():
        if name and name != UNUSED and not column_named(table, name) and any(column_named(t, name) for t in tables):
            asked[role] = AUTO
    of_assets = ("installed", "retired") if options.register is not None else ()
    roles = Roles(table, {role: name for role, name in asked.items() if role not in of_assets})
    roles.holds, roles.codes = kind, dict(saved.codes or {}) if saved else {}
    return roles


def parse_log(source: Sources, options: Options) -> Read:
    sources, dialect, time_unit = list(_each_source(source)), options.dialect, options.time_unit
    if not sources:
        raise InputError("give at least one file to read")
    if options.layout == "snapshots":
        return with_conditions(log_of_snapshots([each for _, each in sources], options, parse_log))
    tables = [read_table(each, options.recognizer, dialect) for _, each in sources]
    assets = None
    if options.register is not None:
        assets = read_table(options.register, options.recognizer, dialect._replace(sheet=None))
    options = replace(options, where=checked_where([*tables, *filter(None, [assets])], options.where))
    doubt_unfiltered(tables, options.where)
    files = []
    for n, (table, (kind, _)) in enumerate(zip(tables, sources, strict=True)):
        saved = options.saved_like(table, options.files[n:] + options.files[:n], kind)
        with suggesting_layouts(table):
            roles = _roles(table, options, saved, tables, kind or (saved.holds if saved else None))
            file = LogFile.of(roles, options, None if assets is None else register_keys(assets))
        clocks = [roles.found[role] for role in ("time", "gap", "entry") if role in roles.found]
        time_unit = duration_unit(table, clocks, time_unit)
        file.select(time_unit)
        files.append(file)
    register = None if assets is None else Register.of(assets, files[0].roles, options)
    fleet = Fleet(files, register, replace(options, time_unit=time_unit))
    data = assembled(fleet, fleet.watched())
    roles = [each.roles for each in files]
    return with_conditions(Read(data, options, roles, register.roles if register else None, fleet.remarks))
