"""What the words in a column of events or of flags mean."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from ...data.kinds import END, EVENT_WORDS, FAILURE, INSPECTION, PAD
from ...data.table import plain_name
from ...errors import InputError, check_choice
from ..cells.table import Integers, Mask, counted
from .finding import BY_WORDS, Roles, words_in
from .values import distinct, marks_survivor
from .vocabulary import EVENTS, FAILED_WORDS, INSPECTION_WORDS, NO, SIDES, SURVIVED_WORDS, SURVIVOR_MODES, YES, code

Codes = Mapping[str, str]

INSTALL, IGNORE, UNKNOWN = PAD, -1, -2  # an install sorts first, and leaves no row behind
KINDS = {"ignore": IGNORE} | {name: INSTALL if name == "install" else EVENT_WORDS.index(name) for name in EVENTS}
RENEWING = END + 2  # a failure at which the unit was replaced
KINDS |= {"failure+replace": RENEWING, "inspection": INSPECTION}
NAMES = {kind: name for name, kind in KINDS.items()}
USUAL_KINDS = {word: KINDS[name] for name, words in EVENTS.items() for word in words}

# What a row of life data says. A blank flag leaves it to the row's dates or bounds.
CENSORED, FAILED, BEFORE, BETWEEN, BLANK = range(5)
_STATES = {CENSORED: "censored", FAILED: "failed", BEFORE: "failed before", BETWEEN: "failed between", IGNORE: "ignore"}
_SIDES = {w: state for side, state in zip(SIDES, (FAILED, BEFORE, CENSORED, BETWEEN), strict=True) for w in SIDES[side]}


def _own_codes(codes: Codes | None, meanings: Mapping[str, int]) -> dict[str, int]:
    if codes is not None and not isinstance(codes, Mapping):
        raise InputError(f"codes must be a dict such as {{'CM': 'failure'}}, not {codes!r}")
    for word, meaning in (codes or {}).items():
        check_choice(f"the meaning of code {word!r}", meaning, tuple(meanings))
    return {code(word): meanings[meaning] for word, meaning in (codes or {}).items()}


def _column_with(roles: Roles, role: str, own: Mapping[str, int], named: list[str]) -> None:
    """The user's codes point to the column that has them, if none of the `named` ones does."""
    words = {word for word in own if word != "*"}
    if words and roles.wants(role):
        having = [name for name in roles.unclaimed() if words & words_in(roles.table.columns[name])]
        textual = not all(word.lstrip("-").isdigit() for word in words)
        if chosen := [name for name in named if name in having] or (having if textual and len(having) == 1 else []):
            roles.take(role, chosen[0], "it has the words of the codes")


def find_event_column(roles: Roles, codes: Codes | None) -> str | None:
    own = _own_codes(codes, KINDS)
    if not any(plain_name(name) == "event" for name in roles.table.columns):
        roles.find_by_content("event", [*USUAL_KINDS, *own], "event", "failed", "censored")
        _column_with(roles, "event", own, roles.candidates("event", "failed", "censored"))
    return roles.find("event", "event", "failed", "censored")


def kinds_of_words(words: Iterable[str], codes: Codes | None) -> list[int]:
    own = _own_codes(codes, KINDS)
    return [(USUAL_KINDS | own).get(code(word), own.get("*", UNKNOWN)) for word in words]


def read_kinds(roles: Roles, codes: Codes | None, wanted: Mask) -> Integers:
    """Each row's kind of event. Only the `wanted` rows must have a word that is known."""
    table, own, name = roles.table, _own_codes(codes, KINDS), find_event_column(roles, codes)
    if name is None:
        if own:
            raise roles.missing("event column for the codes to translate; name one with event= (--event)")
        ended = np.zeros(table.height, bool)
        if (cause := roles.find("cause")) is not None:  # in a log, "none" is a failure with no cause given
            modes = table.columns[cause]
            ended = marks_survivor(modes) & ~modes.cast(str).str.to_lowercase().eq_missing("none").to_numpy()
        but = f" but the {ended.sum():,} whose {cause} marks an end" * bool(ended.any())
        table.remarks.append(f"no event column, so every row is a failure{but}")
        return np.where(ended, np.int8(END), np.int8(FAILURE))
    table.refuse_faults(name)
    index, words = distinct(table.columns[name])
    meanings = kinds_of_words(words, codes)
    blank = own.get("", own.get("*", FAILURE))
    kind = np.array([*meanings, blank], np.int8).take(index)
    if UNKNOWN in meanings:
        advice = "translate it with codes= (--codes WORD=failure,WORD=pm,WORD=ignore; * stands for all other words)"
        if any(code(word) in INSPECTION_WORDS for word in words):
            advice += ". For inspections, name the column of their grades with grade= (--grade)"
        cause = f"{name} is none of {', '.join(EVENTS)}; {advice}"
        table.refuse((kind == UNKNOWN) & wanted, cause, table.columns[name])
    read = [(word, k) for word, k in zip(words.tolist(), meanings, strict=True) if k != UNKNOWN]
    shown = [f"{word!r} = {NAMES[k]}" for word, k in read if word.lower() != NAMES[k]]
    table.remarks += shown[:20] + [f"and {counted(len(shown) - 20, 'more word')}"] * (len(shown) > 20)
    if blanks := table.columns[name].null_count():
        table.remarks.append(f"{counted(blanks, 'blank event')} = {NAMES[blank]}")
        if not own.keys() & {"", "*"} and len(words) and (unsaid := np.count_nonzero(wanted & (index < 0))):
            table.cautions.append(
                f"In {counted(unsaid, 'row')}, {name} is blank, and each was counted as a failure. Say what a blank "
                "means with codes={'': 'ignore'} (--codes =ignore), or =failure or =pm."
            )
    listed = {k for word, k in own.items() if word != "*"} - {own.get("*")} if "*" in own else set()
    for word, k in ((word, k) for word, k in read if k in listed and code(word) not in own):
        table.cautions.append(
            f"{word!r} kept its usual meaning, {NAMES[k]}: * stands only for words that have none. If that is wrong, "
            "give it its own entry in codes= (--codes)."
        )
    return kind


def find_flag_column(roles: Roles, codes: Codes | None = None) -> tuple[str, str | None]:
    """The role, "failed" or "censored", and the column that plays it."""
    if {"failed", "censored"} <= roles.found.keys():
        raise InputError("give either failed or censored, not both")
    own = _own_codes(codes, KINDS)
    if "censored" not in roles.found:
        _column_with(roles, "failed", own, roles.candidates("failed", "censored"))
    named = [plain_name(name) for name in roles.table.columns]
    for role in ("censored", "failed") if "failed" not in named else ("failed", "censored"):
        if not {"failed", "censored"} & roles.found.keys():
            roles.find(role)
    if "censored" in roles.found:
        return "censored", roles.found["censored"]
    sides = [word for word in _SIDES if len(word) > 1]
    if roles.find_by_content("failed", FAILED_WORDS + SURVIVED_WORDS, "failed") is None and roles.wants("failed"):
        # Left and Right alone may be the sides of a machine.
        for name in roles.unclaimed():
            words = words_in(roles.table.columns[name])
            if words <= {*sides, *FAILED_WORDS, *SURVIVED_WORDS} and not words <= {"left", "right"}:
                roles.take("failed", roles.found.get("failed", name), BY_WORDS)
    return "failed", roles.found.get("failed")


def _find_modes(roles: Roles) -> str | None:
    """A column under any name in which a word such as "Suspended" stands among others."""
    for name in roles.unclaimed() if roles.wants("cause") and roles.wants("failed") else ():
        words = words_in(roles.table.columns[name]) & set(SURVIVOR_MODES)
        if any(re.search("susp|cens|surviv|fail", word) for word in words):
            return roles.take("cause", name, "it marks the survivors")
    return None


def read_states(roles: Roles, codes: Codes | None) -> Integers | None:
    """What each row's flag, or failing that its mode, says of the part. None if the table has neither."""
    table, (role, name) = roles.table, find_flag_column(roles, codes)
    own = _own_codes(codes, {"failure": FAILED, "end": CENSORED, "ignore": IGNORE})
    cause = roles.find("cause") or (_find_modes(roles) if name is None else None)
    survivors = np.zeros(table.height, bool) if cause is None else marks_survivor(table.columns[cause])
    if name is None:
        if own:
            raise roles.missing("column of flags for the codes to translate; name one with failed= (--failed)")
        if survivors.any():
            words = distinct(table.columns[cause or ""].filter(survivors))[1]
            table.remarks.append(f"{', '.join(words)} in {cause} = censored")
        return np.where(survivors, CENSORED, FAILED).astype(np.int8) if survivors.any() else None
    table.refuse_faults(name)
    index, words = distinct(table.columns[name])
    plain, yes = [code(word) for word in words], int(role == "failed")
    meaning = _SIDES | dict.fromkeys(FAILED_WORDS, FAILED) | dict.fromkeys(SURVIVED_WORDS, CENSORED)
    meaning |= dict.fromkeys(YES, yes) | dict.fromkeys(NO + ["f"] * ("t" in plain), 1 - yes) | own
    meanings = [meaning.get(word, own.get("*", UNKNOWN)) for word in plain]
    states = np.array([*meanings, own.get("", BLANK)], np.int8)[index]
    advice = "translate it with codes= (--codes WORD=failure,WORD=end,WORD=ignore)"
    table.refuse(states == UNKNOWN, f"{name} is not a flag such as 1/0, yes/no or F/S; {advice}", table.columns[name])
    table.remarks.append(", ".join(f"{w} = {_STATES[m]}" for w, m in sorted(zip(words, meanings, strict=True))[:20]))
    return np.where((states == BLANK) & survivors, np.int8(CENSORED), states)
