"""The answers on a log with follow-up orders, beside those on the same log once they are merged."""

from ..report.page import Finding
from .verdicts import LIKELY, NO, ON_RECORD, UNCLEAR

IF_MERGED = "What if the follow-up orders are merged?"
MERGED = "With the follow-up orders merged:"
FOLLOW_UPS = "Follow-up orders explain that as well. The orders' own texts would settle whether they are new faults."


def reconciled(topic: str, own: Finding, merged: Finding) -> Finding:
    """Follow-ups can only blur wear and PMs, so there the merged log decides. The rest they can mimic."""
    if own.answer == merged.answer:
        return own
    if topic in ("wear", "pm") or merged.answer == ON_RECORD:
        return merged._replace(text=f"{MERGED} {merged.text}")
    if own.answer in (*LIKELY, NO):
        return own._replace(answer=UNCLEAR, text=f"{own.text} {FOLLOW_UPS} {MERGED} {merged.answer}")
    return own._replace(text=f"{own.text} {MERGED} {merged.answer}")
