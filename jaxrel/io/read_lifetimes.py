"""Reading the lives of parts that fail once."""

from typing import Any

import numpy as np

from ..data import Lifetimes
from ..data.table import Labels, check_amounts, evolve, plain_name, refuse
from ..errors import InputError
from .intake import Table, read_table
from .numbers import read_numbers
from .vocabulary import (
    AUTO,
    FAILED_WORDS,
    NO,
    SURVIVED_WORDS,
    YES,
    Roles,
    distinct,
    read_causes,
    read_column,
    recognizer,
)


def read_lifetimes(
    source: Any,
    *,
    time: str | None = AUTO,
    failed: str | None = AUTO,
    censored: str | None = AUTO,
    lower: str | None = AUTO,
    upper: str | None = AUTO,
    count: str | None = AUTO,
    entry: str | None = AUTO,
    cause: str | None = AUTO,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Lifetimes:
    """Read life data from a path ("-" for standard input), an open file, or a pandas or Polars frame.

    A row has a `time` with a `failed` or `censored` flag (default: failed), or bounds `lower` and `upper`, of which a
    blank one is open. The keywords name columns; by default they are found by their usual names, and None ignores
    one. `labels.reading` of the result says how the source was read.
    """
    asked = {"time": time, "failed": failed, "censored": censored, "lower": lower, "upper": upper}
    asked |= {"count": count, "entry": entry, "cause": cause}
    table = read_table(source, recognizer(asked), encoding, delimiter, sheet)
    roles = Roles(table, asked)
    if "time" not in roles.found and ("upper" in roles.found or roles.candidates("upper")):
        roles.find("lower"), roles.find("upper")
    if ("lower" in roles.found) != ("upper" in roles.found):
        raise roles.missing(f"{'upper' if 'lower' in roles.found else 'lower'} column to go with its other bound")
    if not (roles.find("time", only=True) or "lower" in roles.found or roles.find("time", "measure", only=True)):
        raise roles.missing("time column, nor lower and upper; name one with time= (--time)")
    roles.find("count"), roles.find("entry")
    amounts = {role: name for role, name in roles.found.items() if role in ("time", "lower", "upper", "count", "entry")}
    numbers = read_numbers(table, list(amounts.values()), decimal)
    values = {role: numbers[name] for role, name in amounts.items()}
    flags = _read_flags(table, roles)
    start, stop, flags = _bounds(table, values, flags, amounts.get("time", "time"))
    entries = np.where(np.isnan(values["entry"]), 0.0, values["entry"]) if "entry" in values else None
    recorded, causes = (
        read_causes(table.columns[roles.found["cause"]], table.remarks) if roles.find("cause") else (None, ())
    )

    counts = np.nan_to_num(values.get("count", np.ones(len(start))), posinf=0)
    summary = f"{len(start):,} rows, {counts[flags].sum():,.0f} failed and {counts[~flags].sum():,.0f} censored"
    reading = f"Read {table.name}: " + "; ".join([summary, roles.describe(), *table.remarks]) + "."
    labels = Labels(lines=table.lines, reading=reading)
    try:
        data = Lifetimes(
            start, flags, values.get("count"), entries, recorded if causes else None, upper=stop, labels=labels
        )
    except InputError as error:
        raise InputError(f"{table.name}, {error}") from None
    kept = roles.unclaimed() + ([roles.found["cause"]] if causes else [])
    columns = {name: read_column(table, name, decimal) for name in kept}
    if units := roles.candidates("unit"):
        columns.setdefault("unit", columns[units[0]])
    return evolve(data, labels=evolve(labels, columns=columns, causes=causes))


def _read_flags(table: Table, roles: Roles) -> np.ndarray:
    """1 for failed, 0 for censored, -1 for blank."""
    if {"failed", "censored"} <= roles.found.keys():
        raise InputError("give either failed or censored, not both")
    named = [plain_name(name) for name in table.columns]
    for role in ("censored", "failed") if "failed" not in named else ("failed", "censored"):
        if not {"failed", "censored"} & roles.found.keys():
            roles.find(role)
    role = "censored" if "censored" in roles.found else "failed"
    name = roles.found.get(role) or roles.find_by_content("failed", FAILED_WORDS + SURVIVED_WORDS)
    if name is None:
        if "lower" not in roles.found:
            others = f" (not used: {', '.join(roles.unclaimed())})" if roles.unclaimed() else ""
            table.remarks.append(f"no failed or censored column, so every row is a failure{others}")
        return np.ones(len(table.lines), np.int8)
    index, words = distinct(table.columns[name])
    plain = [word if word[0] == "-" else plain_name(word) for word in words]
    yes = int(role == "failed")
    meaning = dict.fromkeys(FAILED_WORDS, 1) | dict.fromkeys(SURVIVED_WORDS, 0)
    meaning |= dict.fromkeys([*YES, "1 00"], yes) | dict.fromkeys(NO + ["0 00"] + ["f"] * ("t" in plain), 1 - yes)
    flags = np.array([*(meaning.get(word, -2) for word in plain), -1], np.int8)[index]
    refuse(flags == -2, table.place, f"{name} is not a flag such as 1/0, yes/no or F/S", table.columns[name])
    table.remarks.append(
        ", ".join(f"{w} = {'failed' if meaning[p] else 'censored'}" for w, p in sorted(zip(words, plain, strict=True)))
    )
    return flags


def _bounds(table: Table, values: dict[str, np.ndarray], flags: np.ndarray, name: str) -> tuple:
    """(time or lower bound, upper bound or None, failed). One table may have rows of both forms."""
    nothing = np.full(len(flags), np.nan) if "lower" in values else None
    time = values.get("time", nothing)
    assert time is not None
    timed = np.ones(len(flags), bool) if nothing is None else np.isnan(values["lower"]) & np.isnan(values["upper"])
    check_amounts(name if "time" in values else "each bound", np.where(timed, time, 0.0), table.place)
    refuse(timed & (flags < 0), table.place, "the failed or censored flag is missing")
    if nothing is None:
        return time, None, flags == 1
    lower = np.where(np.isnan(values["lower"]) | (values["lower"] == -np.inf), 0.0, values["lower"])
    closed = ~np.isnan(values["upper"]) & (values["upper"] != np.inf)
    clash = ~timed & closed & (flags == 0) & (lower < values["upper"])
    refuse(clash, table.place, "the row has an upper bound but is marked censored; drop the flag with failed=None")
    start = np.where(timed, time, lower)
    return start, np.where(closed, values["upper"], start), np.where(timed, flags == 1, closed & (flags != 0))
