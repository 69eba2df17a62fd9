"""The words people use for columns and events."""

import functools
import re
from collections.abc import Iterable

from ...data.table import plain_name
from ..cells.header import Recognizer

AUTO = "auto"  # find the column by its values and its name
UNUSED = "\0"  # a saved reading found none: look for none, but say if one could play the role


def _words(text: str) -> list[str]:
    return [word.replace("_", " ") for word in text.split()]


def _dated(text: str, bare: bool = True) -> list[str]:
    forms = ["{} date", "date {}", "date of {}", "{} on", "{} at", "{} dt", *["{}"] * bare]
    return [form.format(word) for word in _words(text) for form in forms]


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
        "order_type wo_type job_type "
        "ereignis 이벤트 구분 유형"
    ),
    "cause": _words("cause failure_cause root_cause mode failure_mode cause_code ursache 원인 고장원인"),
    "grade": _words("grade condition_grade condition condition_state condition_rating condition_score inspection_grade "
        "rating health as_found inspection_result zustand 등급"),
    "failed": _words("failed failure fail is_failed is_failure event status state f_s f_or_s state_f_or_s observed "
        "outcome result delta 고장 고장여부 상태"),
    "censored": _words("censored censor cens censoring censoring_type censor_type is_censored "
 "right_censored suspended suspension survived"),
    "lower": _words("lower lower_bound left interval_start last_inspected last_inspection lo"),
    "upper": _words("upper upper_bound right interval_end hi"),
    "count": _words("count counts n qty quantity number number_in_state frequency freq number_of_units anzahl 수량"),
    "entry": _words("entry entry_time entry_age age_at_entry truncation left_truncation truncation_time"),
    "limit": _words("limit right_truncation truncation_limit"),
    "events in a row": _words("count counts failures n_failures failure_count number_of_failures no_of_failures "
        "num_failures number_of_events events event_count occurrences"),
    "installed": _dated("install installed installation commissioned commissioning fitted in_service put_in_service "
        "startup start_up") + _words("einbau einbaudatum inbetriebnahme 설치일 설치일자"),
    "begun": _dated("start started sale sold ship shipped purchase purchased delivery delivered", bare=False),
    "failed on": _dated("failure failed fail breakdown claim") + _words("ausfalldatum 고장일 고장일자"),
    "removed": _dated("removal removed replaced replacement return returned") + _words("ausbau ausbaudatum 교체일"),
    "retired": _dated("retired retirement retire decommissioned decommissioning decommission disposal disposed "
        "scrapped scrap out_of_service") + _dated("end", bare=False) + _words("stilllegung 폐기일"),
    "produced": _dated("produced production made manufactured manufacture manufacturing built build mfg")
        + _words("production_month month_of_production build_month prod_date produktionsdatum 생산일 제조일"),
    "sold": _dated("sold sale sales registered registration purchased purchase delivered delivery retail "
        "warranty_start") + _words("sales_month sale_month month_of_sale verkaufsdatum erstzulassung 판매일"),
    "repaired": _dated("repaired repair") + _words("failure_month repair_month reparaturdatum 수리일"),
    "reported": _dated("reported report received filed submitted") + _dated("claim claimed", bare=False)
        + _words("claim_received claim_filed claim_month report_month meldedatum 접수일"),
    "mileage": _words("mileage odometer km miles kilometres kilometers mileage_at_failure mileage_at_claim "
        "odometer_reading kilometerstand 주행거리"),
    "made": _words("produced built made manufactured units_produced units_built vehicles"),
    "shipment": _words("ship_month shipment_month month_shipped sales_month production_month month_of_shipment "
        "ship_date month lot cohort"),
    "shipped": _words("shipped shipments units_shipped qty_shipped quantity_shipped number_shipped ship_qty sold sales "
        "units_sold quantity_in_service in_service quantity qty units volume"),
    "inspection": _words("inspection_age inspection_time age_at_inspection inspected_at month week year"),
    "found failed": _words("found_failed number_found_failed number_failed no_failed n_failed failed failures "
        "number_of_failures new_failures cracked cumulative_failures cumulative_failed total_failed"),
    "withdrawn": _words("removed_working removed withdrawn withdrawals suspended suspensions censored number_removed "
        "number_censored number_suspended"),
    "working": _words("still_working working survivors survived surviving remaining unfailed still_running"),
    "at risk": _words("at_risk number_at_risk inspected number_inspected"),
}  # fmt: skip
# Parts of names that make a role likelier. They count only where the values suit it too.
HINTS = {
    "opens": r"start|begin|\bfrom\b|entry|enter|\bt0\b|lower",
    "closes": r"stop|end\b|\bto\b|exit|until|upper",
    "age": r"\bage|time|hour|day|week|month|year|cycle|mile|\bkm\b",
    "count": r"number|count|quantity",
    "date": r"date|time|\bday\b|\bwhen\b|ed( on| at)?$",
    "found failed": r"(?<!not )(?<!un)(?<!no )(fail|crack|broke|dead|death|defect)",
    "withdrawn": r"susp|cens|withdr|remov|retir",
    "working": r"surviv|working|running|remain|unfail|not (fail|crack)|uncrack|\bok\b|\bgood\b|sound",
    "at risk": r"risk|inspected|examined|tested|checked|sample",
    "exposure": r"expos|risk|\w (years|months|days|hours)$",
}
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
# They are events only in a log with grades, since others have been read with these words as PMs, or ignored.
INSPECTION_WORDS = _words("inspection inspections inspected inspect insp survey condition_assessment inspektion 점검")
HELD = (*EVENTS, "inspection")  # what a file may have as its one kind of event
FAILED_WORDS = [*EVENTS["failure"], "dead", "broken", "event"]
SURVIVED_WORDS = EVENTS["end"] + _words(
    "c right_censored survived survivor running working ok alive in_service still_running not_failed 정상"
)
# In a column of modes, "C", "S" or "end" could well be a mode.
SURVIVOR_MODES = _words("censored censor right_censored suspension suspended susp survived survivor running working ok "
    "alive in_service still_running still_working no_failure not_failed unfailed none 정상")  # fmt: skip
SIDES = {
    "exact": _words("exact e exact_failure uncensored observed complete"),
    "left": _words("left l left_censored left_censoring"),
    "right": _words("right r right_censored right_censoring"),
    "interval": _words("interval i interval_censored interval_censoring"),
}
YES, NO = _words("1 yes y true t wahr ja vrai oui si sí sim 예"), _words("0 no n false falsch nein faux non não 아니오")


def key(text: str) -> str:
    return plain_name(text).replace(" ", "")


def code(word: str | float) -> str:
    """A word or code in one spelling: 1.0, 01 and 1 are the same, and so are "P.M." and "p m"."""
    if whole := re.fullmatch(r"\+?(-?)0*(\d+)(?:[.,]0*)?", text := str(word).strip()):
        return whole[1] + whole[2]
    return text if re.match(r"[-*]", text) else plain_name(text) or text


@functools.lru_cache(maxsize=4096)
def spellings(header: str) -> tuple[str, ...]:
    """A header as written, then without a bracketed or trailing unit of measure."""
    bare = re.sub(r"[(\[].*?[)\]]", "", header)
    words = plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare)).split()
    if len(words) > 1 and words[-1] in MEASURES:
        words = words[:-2] if len(words) > 2 and words[-2] == "in" else words[:-1]
    return key(header), key(bare), "".join(words)


def words_of(name: str) -> str:
    return plain_name(re.sub(r"(?<=[a-zA-Z])(?=[A-Z][a-z])", " ", name))


def hints_at(role: str, name: str) -> bool:
    return bool(re.search(HINTS[role], words_of(name)))


KEYS = {role: [key(word) for word in words] for role, words in SYNONYMS.items()}
_ANY_KEY = {each for role, keys in KEYS.items() for each in keys if role != "grade"}  # those are cells too


def recognizer(asked: Iterable[str | None]) -> Recognizer:
    """Knows the usual names of columns, and those that were asked for."""
    keys = _ANY_KEY | {key(name) for name in asked if isinstance(name, str) and name != AUTO}
    return lambda cells: sum(not keys.isdisjoint(spellings(cell[:200])) for cell in cells[:500])
