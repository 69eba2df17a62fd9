"""The words people use for columns and events, and finding columns by them."""

import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from ..data.table import Column, plain_name
from ..errors import InputError
from .intake import Table
from .numbers import MISSING, read_numbers
from .text import Recognizer

AUTO = "auto"  # find the column by its name


def _words(text: str) -> list[str]:
    return [word.replace("_", " ") for word in text.split()]


MEASURES = _words("hours hour hrs hr h days day d weeks months years yrs cycles km miles minutes min seconds s 시간")
_THINGS = _words(
    "unit asset equipment machine device vehicle aircraft engine pump node item serial tag system 설비 장비"
)
_DATES = _words("date event_date datetime date_time timestamp failure_date datum fecha 날짜 일자 일시")
SYNONYMS = {
    "unit": [f"{thing} {end}".strip() for thing in _THINGS for end in ("", "id", "no", "number", "name", "tag", "code")]
    + _words("sn s_n id 설비명 설비번호 장비명"),
    "time": _words(
        "time age t event_time failure_time time_to_failure ttf life lifetime duration operating_time running_time "
        "run_time runtime operating running run cumulative cumulative_time odometer mileage meter_reading "
        "time_to_event time_in_service service_time state_end_time time_to_f_or_s zeit 고장시간 수명 가동시간"
    ),
    "date": _DATES,
    "measure": MEASURES,
    "gap": _words(
        "gap gaps tbf time_between_failures hours_between_failures days_between_failures interarrival "
        "interarrival_time inter_arrival_time interval time_since_last_failure time_since_last 고장간격"
    ),
    "order": _words("order sequence seq failure_number"),
    "event": _words(
        "event event_type type action activity work_type work_order_type maintenance_type maintenance kind status "
        "ereignis 이벤트 구분 유형"
    ),
    "cause": _words("cause failure_cause root_cause mode failure_mode cause_code ursache 원인 고장원인"),
    "failed": _words("failed failure fail is_failed is_failure event status state f_s f_or_s state_f_or_s observed "
        "outcome result delta 고장 고장여부 상태"),
    "censored": _words("censored censor cens censoring is_censored right_censored suspended suspension survived"),
    "lower": _words("lower lower_bound left interval_start last_inspected last_inspection lo"),
    "upper": _words("upper upper_bound right interval_end hi"),
    "count": _words("count counts n qty quantity number number_in_state frequency freq number_of_units anzahl 수량"),
    "entry": _words("entry entry_time entry_age age_at_entry truncation left_truncation truncation_time"),
}  # fmt: skip
EVENTS = {
    "failure": _words("failure failures failed fail f fault breakdown cm corrective corrective_maintenance repair "
        "unplanned unscheduled ausfall 고장"),
    "pm": _words("pm p_m preventive preventative preventive_maintenance preventative_maintenance planned scheduled "
        "planned_maintenance scheduled_maintenance service wartung 예방정비 예방보전"),
    "replace": _words("replace replaced replacement renewal renewed 교체"),
    "install": _words("install installed installation commissioned commissioning new 설치"),
    "start": _words("start begin start_of_observation observation_start 시작"),
    "end": _words("end censored censor suspension suspended s end_of_observation observation_end retired 종료"),
}  # fmt: skip
FAILED_WORDS = [*EVENTS["failure"], "dead", "broken", "event"]
SURVIVED_WORDS = EVENTS["end"] + _words("c right_censored survived survivor running working ok alive in_service 정상")
YES, NO = _words("1 1_0 yes y true t wahr ja vrai oui 예"), _words("0 0_0 no n false falsch nein faux non 아니오")


def _key(text: str) -> str:
    return plain_name(text).replace(" ", "")


def _spellings(header: str) -> list[str]:
    """A header as written, then without a bracketed or trailing unit of measure."""
    bare = re.sub(r"[(\[].*?[)\]]", "", header)
    words = plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare)).split()
    if len(words) > 1 and words[-1] in MEASURES:
        words = words[:-2] if len(words) > 2 and words[-2] == "in" else words[:-1]
    return [_key(header), _key(bare), "".join(words)]


_KEYS = {role: [_key(word) for word in words] for role, words in SYNONYMS.items()}
_ANY_KEY = {key for keys in _KEYS.values() for key in keys}


def recognizer(asked: Mapping[str, str | None]) -> Recognizer:
    keys = _ANY_KEY | {_key(name) for name in asked.values() if name is not None and name != AUTO}
    return lambda cells: sum(not keys.isdisjoint(_spellings(cell[:200])) for cell in cells[:500])


class Roles:
    """Which column plays which part. Each column plays at most one."""

    def __init__(self, table: Table, asked: Mapping[str, str | None]) -> None:
        self.table, self.asked = table, asked
        self.found = {role: self._named(role, name) for role, name in asked.items() if name and name != AUTO}

    def _named(self, role: str, name: str) -> str:
        columns = self.table.columns
        for matches in ([c for c in columns if c == name], [c for c in columns if _key(name) in _spellings(c)]):
            if len(matches) == 1:
                return matches[0]
        raise InputError(f"{self.table.name} has no column {name!r} for {role}; its columns are {', '.join(columns)}")

    def unclaimed(self) -> list[str]:
        return [name for name in self.table.columns if name not in self.found.values()]

    def candidates(self, *vocabularies: str) -> list[str]:
        """Unclaimed columns with one of these names, the most usual name first."""
        keys = [key for vocabulary in vocabularies for key in _KEYS[vocabulary]]
        ranks = {c: [keys.index(s) for s in _spellings(c) if s in keys] for c in self.unclaimed()}
        return sorted((name for name in ranks if ranks[name]), key=lambda name: min(ranks[name]))

    def find(self, role: str, *vocabularies: str, only: bool = False) -> str | None:
        """With `only`, a choice between synonyms is the user's to make."""
        if role not in self.found and self.asked.get(role) == AUTO:
            names = self.candidates(*(vocabularies or (role,)))
            exact = [name for name in names if _key(name) == role]
            if only and len(exact or names) > 1:
                raise InputError(
                    f"{self.table.name}: {role} could be {' or '.join(names)}; choose with {role}= (--{role})"
                )
            if names:
                self.found[role] = (exact or names)[0]
        return self.found.get(role)

    def find_by_content(self, role: str, words: list[str]) -> str | None:
        """A column under any name whose cells are all among `words`."""
        if role not in self.found and self.asked.get(role) == AUTO:
            for name in self.unclaimed():
                column = self.table.columns[name]
                if column.dtype == pl.String and {plain_name(v or "") for v in column.head(1000).unique()} <= set(
                    words
                ):
                    self.found.setdefault(role, name)
        return self.found.get(role)

    def missing(self, what: str) -> InputError:
        return InputError(f"{self.table.name} has no {what}; its columns are {', '.join(self.table.columns)}")

    def describe(self) -> str:
        return ", ".join(role if name == role else f"{role} from {name!r}" for role, name in self.found.items())


def distinct(column: pl.Series) -> tuple[np.ndarray, np.ndarray]:
    """Codes (-1 where blank) into the column's distinct values as text, in order of first appearance."""
    if column.dtype.is_float() and (column == column.round()).all() and column.is_finite().all():
        column = column.cast(pl.Int64, strict=False)
    text = column.cast(pl.String)
    # Most columns show all their values early, which saves a pass over the rest.
    for sample in (text.head(1000), text):
        values = sample.drop_nulls().unique(maintain_order=True)
        if len(values) < 100 or sample is text:
            codes = text.cast(pl.Enum(values), strict=False)
            if codes.null_count() == text.null_count():
                break
    return codes.to_physical().cast(pl.Int32).fill_null(-1).to_numpy(), np.array(values.to_list(), str)


def distinct_names(column: pl.Series, remarks: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """`distinct`, taking spellings that differ only in letter case, width, spacing or a final point as one name."""
    codes, values = distinct(column)
    keys = pl.Series(values, dtype=pl.String).str.normalize("NFKC").str.to_lowercase()
    keys = keys.str.replace_all(r"\s+", " ").str.replace(r"(.)\.$", "${1}")
    if keys.n_unique() == len(keys):
        return codes, values
    merged, first = distinct(keys)[0], keys.is_first_distinct().to_numpy()
    names, other = values[first], int(np.argmin(first))
    remarks.append(f"names spelled alike are one name, as {str(values[other])!r} and {str(names[merged[other]])!r}")
    return np.append(merged, -1)[codes], names


def read_causes(column: pl.Series, remarks: list[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Causes in alphabetical order. Words for "not known" count as blank."""
    codes, values = distinct_names(column, remarks)
    keys = [value.lower() for value in values]
    spelled = dict(zip(keys, values.tolist(), strict=True))
    known = sorted(set(keys) - {*MISSING, "unknown"}, key=lambda k: (not k.isdigit(), k.isdigit() and int(k), k))
    if len(known) > 127:
        raise InputError(
            f"the cause column has {len(known)} different values; ignore it with cause=None (--cause none)"
        )
    order = np.array([known.index(key) if key in known else -1 for key in keys] + [-1], np.int8)
    return order[codes], tuple(spelled[key] for key in known)


def read_column(table: Table, name: str, decimal: str | None) -> Column:
    """A column for `by` or for covariates: numbers if it plainly holds them, else text. 007 stays text."""
    column = table.columns[name]
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
        return Column(np.full(len(column), -1), np.empty(0, str))
    if column.dtype == pl.String:
        numeric = (
            column.head(100).str.contains(r"^[-+−.,\d]").any() and not column.str.contains(r"^0\d+$|^\d{16,}$").any()
        )
    else:
        numeric = not (column.dtype.is_integer() and (column.abs() > 2**53).any())
    if numeric:
        try:
            return Column.of(read_numbers(table, [name], decimal)[name])
        except InputError:
            pass
    return Column(*distinct_names(column, table.remarks))
