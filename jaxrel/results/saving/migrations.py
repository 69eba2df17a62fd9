"""Bringing an older saved fit up to date, a version at a time, before any object is built from it.

To change the format, add a step to `STEPS`, and keep a file of the old version among the tests' saved fits.
"""

from collections.abc import Callable

Json = dict[str, "Json"] | list["Json"] | str | float | None
Record = dict  # one node of a header, with "record" or "model", and "fields"


def _to_version_2(record: Record) -> Record:
    """Version 1 has no reader's cautions or fits by mode, and ran every start in full."""
    added: dict[str, dict] = {
        "Labels": {"cautions": [], "used": None, "cause_column": None, "copies": 1},
        "Settings": {"adaptive": False},
    }
    return record | {"fields": added.get(record.get("record", ""), {}) | record["fields"]}


def _to_version_3(record: Record) -> Record:
    """Version 2 has only plain columns that stretch time, which the new fields' defaults say. The number rose so that
    older releases refuse a fit whose effect or terms they would misread."""
    return record


# By the version that each reads.
STEPS: dict[int, Callable[[Record], Record]] = {1: _to_version_2, 2: _to_version_3}
VERSION = max(STEPS) + 1


def _everywhere(step: Callable[[Record], Record], node: Json) -> Json:
    if isinstance(node, list):
        return [_everywhere(step, each) for each in node]
    if not isinstance(node, dict):
        return node
    inner = {key: _everywhere(step, each) for key, each in node.items()}
    return step(inner) if inner.keys() in ({"record", "fields"}, {"model", "fields"}) else inner


def upgraded(content: Json, version: int) -> Json:
    for older in range(version, VERSION):
        content = _everywhere(STEPS[older], content)
    return content
