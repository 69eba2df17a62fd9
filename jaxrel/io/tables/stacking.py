"""Several files as one log."""

import numpy as np

from ...errors import InputError
from ..cells.table import Table, stacked
from ..roles.finding import Roles
from .log_file import LogFile

_SHARED = ("unit", "cause", "grade")  # roles whose columns are stacked under one name


def joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def all_dated(files: list[LogFile], time_unit: str | None) -> bool:
    dated = {file.is_dated(time_unit): file.table.name for file in files if file.table.height}
    if len(dated) > 1:
        raise InputError(f"{dated[True]} has dates and {dated[False]} has ages, so they cannot be one log")
    return any(dated) if dated else files[0].shows_dates


def stacked_roles(files: list[LogFile]) -> Roles:
    if len(files) == 1:
        return files[0].roles
    if len({"unit" in file.roles.found for file in files}) > 1:
        lacking = next(file for file in files if "unit" not in file.roles.found)
        raise lacking.roles.missing("unit column, as the other files have")
    titles = {role: f.roles.found[role] for f in reversed(files) for role in _SHARED if role in f.roles.found}
    tables = []
    for file in files:
        renamed = {file.roles.found[role]: title for role, title in titles.items() if role in file.roles.found}
        columns = {renamed.get(name, name): column for name, column in file.table.columns.items()}
        tables.append(Table(columns, file.table.lines, file.table.name, file.table.delimiter))
    return Roles(stacked(tables), titles)
