"""A reading as a TOML file that the user can edit: every option, and each file's columns with their roles."""

import dataclasses
import datetime as dt
import json
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import UnionType
from typing import NamedTuple

from ..data.plain_events import PlainEvents
from ..data.plain_lifetimes import PlainLifetimes
from ..errors import InputError, check_choice
from .options import LAYOUTS, ROLES, Options, SavedTable
from .roles.finding import Roles
from .roles.vocabulary import AUTO, HELD, UNUSED

FORMAT = 1
NONE = "none"  # TOML has no null
OF_REGISTER = ("unit", "installed", "retired")
OTHER_TABLES = ("conditions", "lots")
_TYPES: dict[str, type | UnionType] = {
    "codes": dict,
    "grades": list,
    "where": dict,
    "drop_duplicates": bool,
    "exact_months": bool,
}
_TYPES |= dict.fromkeys(("merge_within", "warranty", "mileage_limit", "resolution"), int | float)
_TYPES |= dict.fromkeys(("start", "end"), str | int | float | dt.date)


class Read(NamedTuple):
    """Data, and how they came from their files."""

    data: PlainEvents | PlainLifetimes
    options: Options
    files: list[Roles]
    register: Roles | None = None
    remarks: Sequence[str] = ()  # of all files together
    conditions: Roles | None = None
    lots: Roles | None = None


def _loaded(path: "str | os.PathLike[str]") -> dict:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"reading must be the path of a file that jaxrel inspect saved, not {type(path).__name__}")
    try:
        saved = tomllib.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{Path(path).name} is not a saved reading: {error}") from None
    if saved.pop("format", FORMAT) != FORMAT:
        raise InputError(f"{Path(path).name} was saved by a later version of jaxrel; upgrade to read it")
    check_choice(f"reads in {Path(path).name}", saved.get("reads"), tuple(ROLES))
    return saved


def what_it_reads(path: str) -> str:
    return _loaded(path)["reads"]


def _checked(entries: object, known: Mapping[str, type | UnionType], where: str) -> dict:
    if not isinstance(entries, dict):
        raise InputError(f"{where} must be a table of keys and values")
    for key, value in entries.items():
        if key not in known:
            raise InputError(f"{where}: {key!r} is not known here; the keys are {', '.join(known)}")
        if not isinstance(value, known[key]):
            raise InputError(f"{where}: {key} cannot be {value!r}")
    return entries


def _table(entries: object, roles: tuple[str, ...], where: str, **more: type) -> SavedTable:
    entries = _checked(entries, {"columns": list, **dict.fromkeys(roles, str), **more}, where)
    if "columns" not in entries:
        raise InputError(f"{where} has no list of columns")
    check_choice(f"holds in {where}", entries.get("holds"), (None, *HELD))
    columns = [str(name) for name in entries["columns"]]
    named = {role: entries.get(role, None if role == "cost" else UNUSED) for role in roles}
    named |= {role: None for role, name in named.items() if name == NONE and NONE not in columns}
    return SavedTable(columns, named, entries.get("holds"), entries.get("codes"))


def options_of(reads: str, keywords: dict) -> Options:
    """From a reader's keywords. Those that are given take the place of a saved reading's."""
    roles = {r: keywords[r] for r in ROLES[reads] if keywords.get(r, AUTO) != AUTO and (r != "cost" or keywords[r])}
    given = {name: keywords[name] for name in Options.keywords(reads) if name in keywords}
    given = {name: value for name, value in given.items() if value is not None and value is not False}
    if (path := keywords.get("reading")) is None:
        return Options(reads, roles, **given)
    saved, name = _loaded(path), Path(path).name
    if saved.pop("reads") != reads:
        if reads == "events":
            raise InputError(f"{name} is the reading of a table of lives, and this needs a log")
        raise InputError(f"{name} is the reading of a log; use read_events(...).lifetimes()")
    known = {key: _TYPES.get(key, str) for key in (*Options.keywords(reads), *ROLES[reads])} | {"files": list}
    _checked(saved, known | ({"register": dict} if reads == "events" else {}), name)
    entries = saved.pop("files", ())
    for other in saved.keys() & OTHER_TABLES:
        saved[other] = Path(path).expanduser().parent / saved[other]
    files = tuple(_table(each, ROLES[reads], f"[[files]] of {name}", holds=str, codes=dict) for each in entries)
    assets = None
    if (register := saved.pop("register", None)) is not None:
        assets = _table(register, OF_REGISTER, f"[register] of {name}", path=str)
        if "path" in register:
            saved["register"] = Path(path).expanduser().parent / register["path"]
        elif "register" not in given:
            raise InputError(f"{name} was saved with a register; give one with register= (--register)")
    saved_roles = {role: saved.pop(role) for role in ROLES[reads] if role in saved}
    roles = {role: None if column == NONE else column for role, column in saved_roles.items()} | roles
    stale = "end" in saved and "end" not in given
    return Options(reads, roles, **(saved | given), saved=name, files=files, assets=assets, end_is_saved=stale)


def _settled(read: Read) -> dict:
    """The options that the cells decided. Other cells, such as next month's, may not show them."""
    tables = [each.table for each in (*read.files, read.register) if each]
    values: dict = {"layout": read.files[0].layout if read.files[0].layout in LAYOUTS[read.options.reads] else None}
    for name in ("date_order", "decimal"):
        if len(shown := {table.settled[name] for table in tables if name in table.settled}) == 1:
            values[name] = getattr(read.options, name) or shown.pop()
    return values


def pinned(read: Read) -> Options:
    """The options that read further rows of the one file as these were read."""
    roles, names = read.files[0], ROLES[read.options.reads]
    named = {role: roles.found.get(role, None if roles.asked.get(role, AUTO) is None else UNUSED) for role in names}
    saved = SavedTable(list(roles.table.columns), named, None, roles.codes)
    return dataclasses.replace(read.options, files=(saved,), saved="its first piece", **_settled(read))


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(str(key))} = {_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    # JSON's strings, numbers and flags are TOML's too.
    scalar = value if isinstance(value, bool | int | float) else str(value)
    return json.dumps(scalar, ensure_ascii=False).replace("\x7f", "\\u007f")


def _table_lines(roles: Roles, names: tuple[str, ...]) -> Iterator[str]:
    yield f"columns = {_toml(list(roles.table.columns))}"
    for role in (role for role in names if role in roles.found):
        yield f"{role} = {_toml(roles.found[role])}  # {roles.reasons.get(role, 'its name says so')}"
    yield from (f'{role} = "{NONE}"' for role in names if role != "cost" and roles.asked.get(role, AUTO) is None)
    if others := [role for role in names if role not in roles.found]:
        yield f"# No column plays: {', '.join(others)}"


def _relative(source: object, folder: Path) -> str | None:
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    return Path(os.path.relpath(Path(source).expanduser(), folder)).as_posix()


def as_toml(read: Read, folder: Path) -> str:
    """The text of a saved reading that will be written in `folder`."""
    options = read.options
    values = {name: getattr(options, name) for name in Options.keywords(options.reads) if name != "register"}
    values |= {name: _relative(getattr(options, name), folder) for name in OTHER_TABLES} | _settled(read)
    lines = [
        "# How jaxrel reads this export. Give it to any command with --reading, or to a reader with reading=.",
        "# Each key is a keyword of the reader. A flag or keyword that is given takes the place of the one here.",
        f"format = {FORMAT}",
        f'reads = "{options.reads}"',
        *(f"{name} = {_toml(value)}" for name, value in values.items() if value is not None and value is not False),
    ]
    apart = OF_REGISTER[1:] if read.register else ()
    for roles in read.files:
        lines += ["", "[[files]]", *[f'holds = "{roles.holds}"'] * bool(roles.holds)]
        lines += _table_lines(roles, tuple(role for role in ROLES[options.reads] if role not in apart))
        lines += [f"codes = {_toml(roles.codes)}"] * bool(roles.codes)
    if read.register is not None:
        lines += ["", "[register]"]
        if (relative := _relative(options.register, folder)) is not None:
            lines.append(f"path = {_toml(relative)}")
        lines += _table_lines(read.register, OF_REGISTER)
    return "\n".join([*lines, ""])
