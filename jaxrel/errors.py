"""The error for bad input, and the stated limits past which work is refused."""

import unicodedata
from typing import SupportsIndex

LIMITS = {
    "states": 16,
    "causes": 32,
    "grades": 32,
    "populations": 8,
    "events in a unit": 10_000_000,
    "hidden ages (periods times possible renewals) in a unit": 100_000_000,
    "cells in a unit's forecast": 300_000_000,
    "failures of one unit in a simulated forecast": 10_000,
    "planned acts on one unit in a forecast": 10_000,
    "PMs at set times in a forecast": 50_000_000,
    "events in a forecast far beyond the record": 500_000,
    "failures in a forecast": 10_000_000_000_000,
    "distinct covariates under a lag": 512,
    "cuts": 200,
    "periods in a plan": 60,
    "calendars times units in a plan": 50_000_000,
    "levels in a diagram": 100,
    "spells of covariates": 100_000_000,
    "changes of covariates in a forecast": 2_000,
    "parts in a simulated forecast": 2_000_000,
    "shipments or periods in a forecast": 10_000,
    "simulated rows": 500_000_000,
    "numbers in the draws": 1_000_000_000,
    "pooled parameters": 5,
    "starts": 10_000,
    "replications": 100_000_000,
    "pieces": 8,
    "stages": 20_000_000,
    "terms in one operation": 20_000_000_000,
    "components": 64,
    "bytes in a file": 4 << 30,
    "unpacked bytes": 512 << 20,
}


class InputError(ValueError):
    """Data or arguments that cannot be used. The message names the place and the cause."""


def check_limit(what: str, amount: float, advice: str = "") -> None:
    if not amount <= LIMITS[what]:
        raise InputError(f"{amount:,.0f} {what} is past the limit of {LIMITS[what]:,}. {advice}".strip())


def check_count(name: str, value: object, least: int = 1) -> None:
    try:
        enough = isinstance(value, SupportsIndex) and not isinstance(value, bool) and value.__index__() >= least
    except TypeError:  # an array that is not one whole number
        enough = False
    if not enough:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level!r}")


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}")


def printable(text: str) -> str:
    """Control characters from users' files are shown, never obeyed."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") else c for c in text)
