"""Which rows of a log are inspections, and the grades that they read."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from ...data.kinds import FAILURE, INSPECTION
from ...data.table import refuse, unused_column
from ...errors import InputError, check_limit
from ..cells.numbers import MISSING
from ..cells.table import Integers, Mask, counted
from .finding import BY_NAME, BY_WORDS, Roles, option, words_in
from .meanings import IGNORE, UNKNOWN, USUAL_KINDS, Codes, kinds_of_words
from .values import distinct
from .vocabulary import INSPECTION_WORDS, code

# Each from the best to the worst.
SCALES = [
    "new, as new, excellent, very good, good, satisfactory, fair, poor, very poor, bad, severe, serious, critical",
    "ok, normal, healthy, good, watch, monitor, worn, degraded, warning, alert, alarm, bad, critical",
    "none, minor, light, low, moderate, medium, major, heavy, high, severe, critical",
    "green, yellow, amber, orange, red",
    "pass, marginal, fail",
    "a, b, c, d, e, f",
    "i, ii, iii, iv, v",
]
GRADES_FALL = (
    "Grades were taken to run from {} (the best) to {} (the worst), but units seem to worsen the other way. If "
    "that order is wrong, list them with grades= (--grades), the best first."
)


def find_by_grades(roles: Roles, given: Sequence[str | float] | None) -> None:
    """Under any name, the one column of text that has several of the grades that were listed."""
    if given is None or isinstance(given, str) or not roles.wants("grade") or roles.candidates("grade"):
        return
    columns, words = roles.table.columns, {code(each) for each in given}
    texts = (name for name in roles.unclaimed() if columns[name].dtype == pl.String)
    if len(names := [name for name in texts if len(words_in(columns[name].head(5000)) & words) > 1]) == 1:
        roles.take("grade", names[0], BY_WORDS)


def with_inspection_words(roles: Roles, codes: Codes | None) -> Codes | None:
    """In a table with a column of grades, the usual words for an inspection need no codes."""
    asked = "grade" in roles.found
    if roles.holds or not (asked or (roles.wants("grade") and roles.candidates("grade"))):
        return codes
    if codes is not None and (not isinstance(codes, dict) or ("*" in codes and not asked)):
        return codes
    columns = [each for name, each in roles.table.columns.items() if each.dtype == pl.String]
    few = (each.unique() for each in columns if each.head(1000).n_unique() <= 50)
    words = {word for each in few for word in words_in(each)} & set(INSPECTION_WORDS)
    words -= {code(word) for word in codes or ()}
    return dict.fromkeys(sorted(words), "inspection") | dict(codes or {}) if words else codes


def kinds_by_grade(roles: Roles, codes: Codes | None) -> Integers:
    """Without a column of events, each row is an inspection, unless its grade is the word or code of an event."""
    table, name = roles.table, roles.found["grade"]
    index, words = distinct(table.columns[name])
    own = {code(word) for word in codes or ()}
    plain = [
        code(word) in own or (USUAL_KINDS.get(code(word)) and len(word) > 1 and code(word) != "fail") for word in words
    ]
    meanings = [
        k if known and k != UNKNOWN else INSPECTION
        for k, known in zip(kinds_of_words(words, codes), plain, strict=True)
    ]
    others = [f"{word!r}" for word, k in zip(words.tolist(), meanings, strict=True) if k != INSPECTION]
    table.remarks.append(
        f"no event column, so every row is an inspection{' but those of grade ' + ', '.join(others) if others else ''}"
    )
    return np.array([*meanings, kinds_of_words([""], codes)[0] if "" in own else INSPECTION], np.int8)[index]


def _blank(column: pl.Series) -> Mask:
    index, words = distinct(column)
    return np.array([*(word.lower() in MISSING and word.lower() != "none" for word in words), True])[index]


def with_grade_column(roles: Roles, kind: Integers) -> Integers:
    """Find that column, if there are inspections. One without a grade tells nothing, and is ignored."""
    inspected, table = kind == INSPECTION, roles.table
    if not inspected.any():
        return kind
    if roles.find("grade") is None and roles.wants("grade") and roles.holds:
        for name in roles.candidates("failed")[:1]:  # such as "state" or "result"
            roles.take("grade", name, BY_NAME)
    if (name := roles.found.get("grade")) is None:
        raise roles.missing("column of grades for its inspections; name one with grade= (--grade)")
    if (blank := inspected & _blank(table.columns[name])).any():
        table.cautions.append(
            f"{counted(blank.sum(), 'inspection')} with no {name} had nothing to tell, and so left no row."
        )
    return np.where(blank, np.int8(IGNORE), kind)


def graded_rows(roles: Roles) -> Mask:
    return ~_blank(roles.table.columns[roles.found["grade"]])


def _in_order(words: list[str], name: str) -> list[str]:
    """Numbers rise from the best to the worst."""
    keys = [code(word) for word in words]
    if all(re.fullmatch(r"-?\d+", key) for key in keys):
        return sorted(keys, key=int)
    for scale in (each.split(", ") for each in SCALES):
        if set(keys) <= set(scale):
            return sorted(words, key=lambda word: scale.index(code(word)))  # noqa: B023
    raise InputError(
        f"the order of the grades in {name} is not known ({', '.join(words[:12])}). List them with grades= (--grades), "
        "the best first; measurements must first be cut into a few grades."
    )


def read_grades(
    column: pl.Series, place: Callable[[int], str], given: Sequence[str | float] | None, remarks: list[str]
) -> tuple[Integers, tuple[str, ...]]:
    """The position of each inspection's grade, and the grades from the best to the worst."""
    index, words = distinct(column)
    keys = [code(word) for word in words]
    spelled = dict(zip(keys[::-1], words.tolist()[::-1], strict=True))
    if given is None:
        check_limit("grades", len(spelled), "Cut measurements into a few grades.")
        _refuse_stray(index, keys, place, column)
        names = _in_order(list(spelled.values()), column.name)
    elif isinstance(given, str) or len({code(each) for each in given}) < max(len(given), 2):
        raise InputError(f"grades must list two or more different grades, the best first; got {given!r}")
    else:
        check_limit("grades", len(names := [code(each) if not isinstance(each, str) else each for each in given]))
    places = {code(name): n for n, name in enumerate(names)}
    grade = np.array([places.get(key, -1) for key in keys], np.int8)[index]
    refuse(grade < 0, place, f"the grade is none of {', '.join(names)}", column)
    remarks.append(f"grades {', '.join(names)}, from the best to the worst")
    return grade, tuple(names)


def _refuse_stray(index: Integers, keys: list[str], place: Callable[[int], str], column: pl.Series) -> None:
    """If nearly all the grades are on one known scale, name the rows of the rest."""
    scales = [[key for key in keys if re.fullmatch(r"-?\d+", key)], *(each.split(", ") for each in SCALES)]
    known = max((np.isin(keys, each)[index] for each in scales), key=np.sum)
    if known.mean() >= 0.9:
        refuse(
            ~known, place, "the grade is not like the others; mend it, or list them all with grades= (--grades)", column
        )


def doubt_order(kind: Integers, unit: Integers, names: tuple[str, ...]) -> list[str]:
    """`kind` has the grades in it."""
    follows = (kind[1:] >= INSPECTION) & (kind[:-1] >= INSPECTION) & (unit[1:] == unit[:-1])
    rises, falls = (np.sum(follows & (sign * np.diff(kind) > 0)) for sign in (1, -1))
    before = kind[:-1][(kind[1:] == FAILURE) & (kind[:-1] >= INSPECTION) & (unit[1:] == unit[:-1])]
    better = (
        len(before) >= 10 and before.mean() < kind[kind >= INSPECTION].mean() - 3 * before.std() / len(before) ** 0.5
    )
    return [GRADES_FALL.format(names[0], names[-1])] * bool(falls - rises > 2 * (falls + rises) ** 0.5 or better)


def doubt_unused(roles: Roles, has_events: bool) -> None:
    for name in roles.candidates("grade")[:1] if roles.may_lack("grade") and not has_events else ():
        roles.table.cautions.append(
            f"{unused_column(name)}. If the rows are inspections and it has their grades, give {option('grade', name)}."
        )
